//! Checks the keys of `[clients.NAME]` that say what its tokens hold, and how long they last.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::client_claims::{ClientClaims, PROFILE_CLAIMS};
use super::oauth::{ClientSection, ListedClient};
use super::{OAuth, Settings};
use crate::config::parser::{Checker, Diagnostic};
use crate::policy::{Resource, Roles, Scope};

pub const OPENID_SCOPES: [&str; 5] = ["openid", "profile", "email", "groups", "offline_access"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum AccessTokenFormat {
    #[default]
    Opaque,
    Jwt,
}

pub struct TokenRules {
    /// Whether an included file has set these.
    pub is_included: bool,
    pub format: AccessTokenFormat,
    pub claims: ClientClaims,
    pub default_scopes: Vec<Scope>,
    pub lifetimes: Lifetimes,
}

/// Each replaces one key of `[session]`.
#[derive(Clone, Copy, Default)]
pub struct Lifetimes {
    pub token: Option<Duration>,
    pub grant: Option<Duration>,
    pub idle: Option<Duration>,
}

impl TokenRules {
    pub(super) fn check(
        section: &str,
        client: &ClientSection,
        roles: &Roles,
        checker: &Checker,
    ) -> Result<Self, Diagnostic> {
        check_scopes(&format!("{section}.default_scopes"), &client.default_scopes)?;
        let is_included = checker.folder.is_some();
        let grant = client.refresh_lifetime.map(|life| life.0);
        let token = client.token_lifetime.map(|life| life.0);
        Ok(Self {
            is_included,
            format: client.access_token_format,
            claims: ClientClaims::check(&format!("{section}.claims"), &client.claims, roles)?,
            default_scopes: client.default_scopes.clone(),
            lifetimes: Lifetimes { token, grant, idle: grant.filter(|_| !is_included) },
        })
    }
}

fn check_scopes(key: &str, scopes: &[Scope]) -> Result<(), Diagnostic> {
    Scope::check_list(scopes).map_err(|_| Diagnostic::new(key, "the list is too long", "keep 100 at most"))?;
    let is_known = |name: &&str| OPENID_SCOPES.contains(name) || name.contains(':');
    match scopes.iter().map(Scope::as_str).find(|name| !is_known(name)) {
        Some(name) => Err(Diagnostic::unknown(key, "scope", name, OPENID_SCOPES.into_iter())),
        None => Ok(()),
    }
}

impl ListedClient {
    /// The `aud` of each JWT access token that it can get for an API.
    pub(super) fn jwt_audiences(&self) -> impl Iterator<Item = &str> {
        self.audiences.iter().filter(|_| self.tokens.format == AccessTokenFormat::Jwt).filter_map(Resource::audience)
    }

    pub(super) fn gets_id_tokens(&self) -> bool {
        !self.redirect_uris.is_empty() || self.has_device_flow
    }
}

/// The same keys sign ID tokens and access tokens, and many verifiers look at no more than `aud`.
pub(super) fn check_jwt_audiences(clients: &[Arc<ListedClient>]) -> Result<(), Diagnostic> {
    let apps: HashSet<_> = clients.iter().filter(|app| app.gets_id_tokens()).map(|app| app.id.as_str()).collect();
    for client in clients {
        if let Some(app) = client.jwt_audiences().find(|audience| apps.contains(audience)) {
            let cause = format!("{app:?} is also a client, so a JWT for this API would pass for its ID token");
            let fix = r#"give the API an audience such as "https://orders.example.com""#;
            return Err(Diagnostic::new(format!("clients.{}.audiences", client.id), cause, fix));
        }
    }
    Ok(())
}

impl OAuth {
    /// Only the main file's clients can have a longer one than `session.token_lifetime`.
    pub(super) fn longest_token_lifetime(&self) -> Duration {
        self.clients.iter().filter_map(|client| client.tokens.lifetimes.token).max().unwrap_or_default()
    }
}

/// An included file's client stays within the main file's lifetimes, and learns no more of a user than any app can.
pub(super) fn check_included(client: &ListedClient, main: &Settings) -> Result<(), Diagnostic> {
    let key = |key: &str| format!("clients.{}.{key}", client.id);
    if client.tokens.format == AccessTokenFormat::Jwt {
        let cause = "only the main file can choose JWTs, since any outside API would believe their claims";
        return Err(Diagnostic::new(key("access_token_format"), cause, "remove it: an API behind Doorward needs none"));
    }
    let Lifetimes { token, grant, .. } = client.tokens.lifetimes;
    for (own_key, own, main_key, limit) in [
        ("token_lifetime", token, "session.token_lifetime", main.session.token_lifetime.0),
        ("refresh_lifetime", grant, "session.lifetime", main.session.lifetime.0),
    ] {
        if own.is_some_and(|own| own > limit) {
            let cause = format!("in an included file, this cannot be longer than `{main_key}`");
            return Err(Diagnostic::new(key(own_key), cause, "shorten it, or move the client to the main file"));
        }
    }
    let is_shared = |name: &str| {
        PROFILE_CLAIMS.contains(&name)
            || matches!(name, "preferred_username" | "email")
            || main.headers.iter().any(|(_, claim)| claim == name)
    };
    match client.tokens.claims.passed_on().find(|(_, theirs)| !is_shared(theirs)) {
        Some((name, _)) => Err(Diagnostic::new(
            key(&format!("claims.{name}.claim")),
            "an included file can read only the standard profile claims, and those in the main file's [headers]",
            "add it there for all apps, or move the client to the main file",
        )),
        None => Ok(()),
    }
}
