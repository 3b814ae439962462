//! The account page and the admin's pages.

use askama::Template;
use axum::response::Response;

use super::token_form::{self, Choice};
use super::{Fields, Nav, Outcome};
use crate::config::Config;
use crate::platform::web::{Site, Target};
use crate::policy::{Caller, USER};
use crate::portal::pages::views::{AuditRecords, CallerView, SessionList, TokenList, TokenView, UserList, UserView};
use crate::portal::pages::views::{FactorList, ServiceAccountList, ServiceAccountView, SessionView};

/// The parameter that brings a form back after a step-up.
pub const RESUME: &str = "resume";

/// The address of the page that was asked for.
pub fn address_of(target: &Target) -> String {
    let pairs = target.uri.query().unwrap_or_default().split('&');
    let pairs: Vec<_> = pairs.filter(|pair| !pair.is_empty() && pair.split('=').next() != Some(RESUME)).collect();
    if pairs.is_empty() { target.path().into() } else { format!("{}?{}", target.path(), pairs.join("&")) }
}

/// What the reader may do to the account that a page is about.
#[derive(Default)]
pub struct Offers {
    /// Each as its form's `do`.
    pub forms: Vec<&'static str>,
    /// Why they may not change the account at all.
    pub obstacle: Option<String>,
    pub is_last_admin: bool,
}

impl Offers {
    fn has(&self, form: &str) -> bool {
        self.forms.contains(&form)
    }
}

/// Asked before a step that is hard to undo.
pub struct Question {
    pub title: String,
    pub text: String,
    pub button: &'static str,
}

/// What all these pages have around them.
pub struct Frame<'a> {
    config: &'a Config,
    caller: &'a Caller,
    me: CallerView,
    nav: Nav,
    query: Vec<(String, String)>,
    /// Where the page's forms go.
    pub here: String,
    /// Those that have a checkbox.
    pub roles: Vec<String>,
    /// Whose token the page can make, if not the reader's.
    pub token_owner: Option<Caller>,
    pub outcome: Outcome,
}

impl<'a> Frame<'a> {
    pub fn new(config: &'a Config, caller: &'a Caller, target: &Target, outcome: Outcome) -> Self {
        let query = form_urlencoded::parse(target.uri.query().unwrap_or_default().as_bytes()).into_owned();
        let roles = config.roles.names().filter(|role| *role != USER).map(String::from);
        Self {
            config,
            caller,
            me: caller.into(),
            nav: Nav::new(config, caller, &target.host),
            query: query.filter(|(name, _)| name != "after" && name != RESUME).collect(),
            here: address_of(target),
            roles: roles.filter(|role| caller.may_give(std::slice::from_ref(role), &config.roles).is_ok()).collect(),
            token_owner: None,
            outcome,
        }
    }

    fn asked(&self, name: &str) -> &str {
        self.query.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    /// The address of an admin page, with one parameter.
    pub fn admin_link(&self, tab: &str, name: &str, value: &str) -> String {
        format!(
            "{}/admin/{tab}?{}",
            self.config.site.prefix,
            form_urlencoded::Serializer::new(String::new()).append_pair(name, value).finish()
        )
    }

    fn has_tab(&self, name: &str) -> bool {
        self.nav.admin.iter().any(|link| link.is_named(name))
    }

    fn has_untold_apps(&self) -> bool {
        self.config.oauth.clients.iter().any(|client| client.backchannel_logout.is_none())
    }

    fn token_lifetimes(&self) -> Vec<Choice> {
        token_form::lifetimes(self.config)
    }

    fn scopes(&self) -> Vec<Choice> {
        token_form::scopes(self.config, self.token_owner.as_ref().unwrap_or(self.caller))
    }

    /// What this form sent, if it is the one that was not carried out.
    fn typed(&self, form: &str) -> Option<&Fields> {
        Some(&self.outcome.typed).filter(|typed| typed.kind() == form)
    }

    fn value(&self, form: &str, name: &str, otherwise: impl AsRef<str>) -> String {
        self.typed(form).and_then(|typed| typed.get(name)).unwrap_or(otherwise.as_ref()).into()
    }

    fn is_scope_ticked(&self, form: &str, scope: &str) -> bool {
        self.typed(form).is_some_and(|typed| typed.0.iter().any(|(name, value)| name == "scopes" && value == scope))
    }

    fn is_role_ticked(&self, form: &str, role: &str, assigned: &[String]) -> bool {
        let ticked = self.typed(form).map_or_else(|| assigned.to_vec(), |typed| typed.all("roles"));
        ticked.iter().any(|one| one == role)
    }

    fn problem(&self, form: &str, name: &str) -> Option<&str> {
        self.typed(form).and(self.outcome.error.text_for(name))
    }

    /// Those of an account's roles that have a checkbox.
    fn shown_roles(&self, assigned: &[String]) -> String {
        assigned.iter().filter(|role| self.roles.contains(role)).cloned().collect::<Vec<_>>().join(" ")
    }
}

/// Says which roles a secret or a token is limited to.
fn role_limit(roles: &[String]) -> String {
    match roles.iter().filter(|role| *role != USER).cloned().collect::<Vec<_>>().join(", ") {
        none if none.is_empty() => "Limited to the role user".into(),
        some => format!("Limited to the roles {some} and user"),
    }
}

fn token_name<'a>(listed: &'a [TokenView], id: &str) -> &'a str {
    listed.iter().find(|token| token.id == id).map_or("another token", |token| &token.name)
}

/// `2026-01-31T09:30:00Z` as `2026-01-31 09:30 UTC`. The page's script turns it into local time.
fn plain_time(time: &str) -> String {
    format!("{:.16} UTC", time.replace('T', " "))
}

/// Declares a page, and the function that renders it in its frame.
macro_rules! page {
    ($function:ident, $name:ident, $path:literal, $tab:literal { $($field:ident: $kind:ty),* }) => {
        #[derive(Template)]
        #[template(path = $path)]
        struct $name<'a> {
            site: &'a Site,
            tab: &'static str,
            frame: Frame<'a>,
            $($field: $kind,)*
        }

        pub fn $function(frame: Frame<'_>, $($field: $kind),*) -> Response {
            let page = $name { site: &frame.config.site, tab: $tab, frame, $($field),* };
            page.frame.outcome.error.render(&page)
        }
    };
}

page!(account, AccountPage, "account.html", "account" { sessions: SessionList, apps: Vec<SessionView>, tokens: Option<TokenList>, factors: Option<FactorList>, has_password: bool });
page!(users, UsersPage, "admin-users.html", "users" { list: UserList });
page!(user, UserPage, "admin-user.html", "users" { user: UserView, groups: Vec<String>, factors: FactorList, offers: Offers });
page!(service_accounts, ServiceAccountsPage, "admin-service-accounts.html", "service-accounts" { list: ServiceAccountList });
page!(service_account, ServiceAccountPage, "admin-service-account.html", "service-accounts" { account: ServiceAccountView, list: TokenList, offers: Offers });
page!(sessions, SessionsPage, "admin-sessions.html", "sessions" { list: SessionList });
page!(tokens, TokensPage, "admin-tokens.html", "tokens" { list: TokenList });
page!(audit, AuditPage, "admin-audit.html", "audit" { list: AuditRecords });
page!(question, QuestionPage, "question.html", "" { question: Question, fields: Vec<(String, String)> });
