//! The page that asks whether an app or agent may act as the user.

use askama::Template;
use axum::response::Response;

use super::Question;
use crate::config::Config;
use crate::config::OPENID_SCOPES;
use crate::identity::session::AppGrant;
use crate::platform::web::{RedirectUri, Site};
use crate::policy::{Caller, Scope};

#[derive(Template)]
#[template(path = "app-consent.html")]
pub struct AppConsent<'a> {
    site: &'a Site,
    grant: &'a AppGrant,
    redirect_uri: &'a RedirectUri,
    asked: Question,
    facts: Vec<(&'static str, String)>,
}

impl<'a> AppConsent<'a> {
    pub fn new(
        config: &'a Config,
        user: &Caller,
        grant: &'a AppGrant,
        redirect_uri: &'a RedirectUri,
        asked: Question,
    ) -> Self {
        let mut facts = facts_of(config, user, grant);
        facts.push(("Code goes to", redirect_uri.as_str().into()));
        Self { site: &config.site, grant, redirect_uri, asked, facts }
    }

    pub fn show(self) -> Response {
        super::render(&self)
    }
}

pub(super) fn facts_of(config: &Config, user: &Caller, grant: &AppGrant) -> Vec<(&'static str, String)> {
    let join = |items: Vec<&str>| Some(items.join(", ")).filter(|text| !text.is_empty());
    let seen = [("profile", "name"), ("email", "email address"), ("groups", "groups and roles")];
    let seen = seen.into_iter().filter_map(|(scope, what)| grant.has_scope(scope).then_some(what));
    let seen = seen.chain(config.oauth.client(&grant.client).into_iter().flat_map(|it| it.tokens.claims.names()));
    let used = grant.scopes.iter().map(Scope::as_str).filter(|scope| !OPENID_SCOPES.contains(scope));
    let used = used.map(|scope| if scope == "*" { "All that you may do there" } else { scope });
    let home = url::Url::parse(&grant.client).ok().filter(|_| !grant.is_listed);
    let facts = [
        ("Acts as", Some(user.username.as_ref().unwrap_or(&user.user).clone())),
        ("Described by", home.map(|url| url.authority().into())),
        ("Sees your", join(seen.collect())),
        (if grant.is_for_mcp() { "MCP server" } else { "API" }, grant.resource.as_ref().map(|it| config.name_of(it))),
        ("May do", join(used.collect()).or(grant.resource.as_ref().map(|_| "Nothing there".into()))),
        (
            "Lasts",
            grant
                .is_offline
                .then(|| "Until it expires, or you revoke it on your account page. Signing out does not end it".into()),
        ),
    ];
    facts.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}
