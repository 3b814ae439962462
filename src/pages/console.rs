//! The account page and the admin's pages.

use askama::Template;
use axum::response::Response;

use super::render_form;
use crate::base::refusal::Refusal;
use crate::config::Config;
use crate::config_parser::Period;
use crate::pages::views::{AuditRecords, CallerView, SessionList, TokenList, TokenView, UserList, UserView};
use crate::policy::{Caller, USER};
use crate::web::Site;

/// What came of a form, shown above the page.
#[derive(Default)]
pub struct Outcome {
    text: String,
    /// Each with a label, and a button that copies it.
    secrets: Vec<(&'static str, String)>,
    refusal: Option<Refusal>,
}

impl Outcome {
    pub fn done(text: String) -> Self {
        Self { text, ..Self::default() }
    }

    pub fn secrets(text: String, secrets: Vec<(&'static str, String)>) -> Self {
        Self { text, secrets, refusal: None }
    }

    pub fn refused(refusal: Refusal) -> Self {
        Self { text: refusal.detail.to_string(), secrets: Vec::new(), refusal: Some(refusal) }
    }
}

/// The tabs that a caller may open: each one's path and label.
pub fn admin_tabs(config: &Config, caller: &Caller) -> Vec<(&'static str, &'static str)> {
    let tabs = [("users", "Users"), ("sessions", "Sessions"), ("tokens", "Tokens"), ("audit", "Audit")].into_iter();
    let exist = tabs.filter(|(name, _)| config.has_builtin_authority() || matches!(*name, "sessions" | "audit"));
    exist.filter(|(name, _)| caller.require(&format!("admin:{name}"), false).is_ok()).collect()
}

/// What all these pages have around them.
pub struct Frame<'a> {
    config: &'a Config,
    me: CallerView,
    tabs: Vec<(&'static str, &'static str)>,
    query: Vec<(String, String)>,
    outcome: Outcome,
}

impl<'a> Frame<'a> {
    pub fn new(config: &'a Config, caller: &Caller, query: &str, outcome: Outcome) -> Self {
        let query = form_urlencoded::parse(query.as_bytes()).into_owned().filter(|(name, _)| name != "after").collect();
        Self { config, me: caller.into(), tabs: admin_tabs(config, caller), query, outcome }
    }

    fn asked(&self, name: &str) -> &str {
        self.query.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    /// This page's query, with one more parameter.
    fn query_with(&self, name: &str, value: &str) -> String {
        form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.query).append_pair(name, value).finish()
    }

    /// The address of an admin page, with one parameter.
    fn admin_link(&self, tab: &str, name: &str, value: &str) -> String {
        format!(
            "{}/admin/{tab}?{}",
            self.config.site.prefix,
            form_urlencoded::Serializer::new(String::new()).append_pair(name, value).finish()
        )
    }

    fn has_tab(&self, name: &str) -> bool {
        self.tabs.iter().any(|(tab, _)| *tab == name)
    }

    fn assignable_roles(&self) -> Vec<&str> {
        self.config.roles.names().filter(|role| *role != USER).collect()
    }

    /// The usual ones, as far as `tokens.max_lifetime` allows them, and then the longest.
    fn token_lifetimes(&self) -> Vec<Choice> {
        let max = self.config.max_token_lifetime;
        let usual = [7, 30, 90, 365].into_iter().filter(|days| max.is_none_or(|max| Period::days(*days).0 < max));
        let choice = |days| Choice {
            value: format!("{days}d"),
            label: if days == 365 { "In a year".into() } else { format!("In {days} days") },
            is_default: days == 30,
        };
        let label = max.map_or("Never".into(), |max| format!("In {}", Period(max)));
        usual.map(choice).chain([Choice { value: String::new(), label, is_default: false }]).collect()
    }

    fn scope_examples(&self) -> String {
        let first = self.config.upstreams.first().map_or("app", |upstream| &upstream.name);
        format!("{first}:read, {first}:* or * for all that you can do")
    }
}

struct Choice {
    value: String,
    label: String,
    is_default: bool,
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
            let refusal = frame.outcome.refusal.clone();
            render_form(&$name { site: &frame.config.site, tab: $tab, frame, $($field),* }, refusal)
        }
    };
}

page!(account, AccountPage, "account.html", "account" { sessions: SessionList, tokens: Option<TokenList>, has_password: bool });
page!(users, UsersPage, "admin-users.html", "users" { list: UserList });
page!(user, UserPage, "admin-user.html", "users" { user: UserView });
page!(sessions, SessionsPage, "admin-sessions.html", "sessions" { list: SessionList });
page!(tokens, TokensPage, "admin-tokens.html", "tokens" { list: TokenList });
page!(audit, AuditPage, "admin-audit.html", "audit" { list: AuditRecords });
