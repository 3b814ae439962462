//! The pages that ask whether a terminal may act as the user.

use askama::Template;
use axum::response::Response;
use serde::Deserialize;

use super::app_consent::facts_of;
use super::{FormError, Heading, Message, render, render_form, sign_in_address};
use crate::config::Config;
use crate::identity::session::device::{DeviceRequest, UserCode};
use crate::identity::session::{AppGrant, MAX_NAME};
use crate::platform::base::refusal::Refusal;
use crate::platform::web::Site;
use crate::policy::{Caller, Scope};

/// What a consent page's form sends.
#[derive(Deserialize)]
pub struct Decision {
    decision: String,
    pub user_code: Option<String>,
    shown_scopes: Option<String>,
    name: Option<String>,
}

impl Decision {
    pub fn is_yes(&self) -> bool {
        self.decision == "allow"
    }

    /// Whether its page showed other scopes than these, as when a role has been given since.
    pub fn is_for_other_scopes(&self, scopes: &str) -> bool {
        self.shown_scopes.as_ref().is_some_and(|shown| shown != scopes)
    }

    /// The name that was typed, with nothing in it that could reorder or hide the text around it.
    pub fn name(&self) -> Option<String> {
        let is_hidden = |c: &char| {
            c.is_control()
                || matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
        };
        let name: String = self.name.as_ref()?.chars().filter(|c| !is_hidden(c)).take(MAX_NAME).collect();
        Some(name.trim().to_owned()).filter(|name| !name.is_empty())
    }
}

/// What the consent pages of terminals and apps share.
pub struct Question {
    /// The name that is suggested for the terminal or agent. An app has none.
    pub name: Option<String>,
    /// The page's own address.
    pub here: String,
    /// Whether an outdated answer has just been given.
    pub is_asked_again: bool,
}

impl Question {
    pub(super) fn other_account(&self, site: &Site) -> String {
        sign_in_address(site, None, &self.here, None, true)
    }
}

#[derive(Template)]
#[template(path = "consent.html")]
pub struct Consent<'a> {
    site: &'a Site,
    code: Option<String>,
    question: Option<Question>,
    /// What a listed client would get.
    grant: Option<&'a AppGrant>,
    facts: Vec<(&'static str, String)>,
}

impl<'a> Consent<'a> {
    pub fn for_device(
        config: &'a Config,
        caller: &Caller,
        code: &UserCode,
        (request, grant): (&DeviceRequest, Option<&'a AppGrant>),
        question: Question,
    ) -> Self {
        let mut facts = match grant {
            Some(grant) => [vec![("App", grant.title.clone())], facts_of(config, caller, grant)].concat(),
            None => terminal_facts(config, caller, request),
        };
        facts.push(("Asked from", request.address.to_string()));
        Self { site: &config.site, code: Some(code.to_string()), question: Some(question), grant, facts }
    }

    pub fn for_cli(site: &'a Site, username: &str) -> Self {
        let facts = vec![
            ("Signs in as", username.into()),
            ("Gets", "A personal access token, which lasts until it expires or is revoked".into()),
        ];
        Self { site, code: None, question: None, grant: None, facts }
    }

    pub fn show(self) -> Response {
        render(&self)
    }
}

fn terminal_facts(config: &Config, caller: &Caller, request: &DeviceRequest) -> Vec<(&'static str, String)> {
    let scopes = request.grant.scopes().map(|all| all.iter().map(Scope::as_str).collect::<Vec<_>>().join(", "));
    let mut facts = vec![("Signs in as", caller.username.clone().unwrap_or_else(|| caller.user.clone()))];
    facts.extend(request.grant.resource().map(|server| ("Opens only", config.mcp_url(server, ""))));
    facts.extend([
        ("May do", scopes.map_or("Everything that you can".into(), |scopes| format!("Only {scopes}"))),
        ("Calls itself", request.client.clone()),
    ]);
    facts
}

fn answered<'a>(site: &'a Site, is_allowed: bool, text: &'a str) -> Message<'a> {
    let heading = if is_allowed { Heading::TerminalSignedIn } else { Heading::TerminalNotSignedIn };
    Message::new(site, heading, text, ("My account", format!("{}/account", site.prefix)))
}

pub fn consent_given(site: &Site, is_allowed: bool) -> Response {
    let text = if is_allowed { "You can close this page and go back to it." } else { "The sign-in was denied." };
    answered(site, is_allowed, text).show()
}

pub fn terminal_refused(site: &Site, why: &str) -> Response {
    answered(site, false, why).show()
}

/// For a code that has its answer. `refusal` is for a form that gives the other answer.
pub fn answered_before(site: &Site, is_allowed: bool, refusal: Option<Refusal>) -> Response {
    let text = match is_allowed {
        true => "This code has already been allowed. To undo that, end the terminal's session on the account page.",
        false => "This code has already been denied. To sign in, start again in the terminal.",
    };
    render_form(&answered(site, is_allowed, text), refusal)
}

#[derive(Template)]
#[template(path = "device-code.html")]
struct DeviceCode<'a> {
    site: &'a Site,
    typed: &'a str,
    error: FormError,
}

pub fn device_code(site: &Site, typed: &str, refusal: Option<Refusal>) -> Response {
    let error = refusal.map(|refusal| FormError::at("user_code", refusal)).unwrap_or_default();
    let page = DeviceCode { site, typed, error };
    page.error.render(&page)
}
