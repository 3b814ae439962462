//! An authorization request: whether it is well-formed, and what it would grant.

use std::collections::HashSet;
use std::time::Duration;

use serde::Deserialize;

use super::{OAuthClient, OAuthError, OPENID_SCOPES};
use crate::config::Routing;
use crate::identity::session::AppGrant;
use crate::platform::base::refusal::{Demand, Reason, Refusal, Requirement};
use crate::platform::keys;
use crate::platform::web::RedirectUri;
use crate::policy::{Action, Caller, Resource, Route, Scope};

/// A parameter that comes twice is refused, and one that is not known is ignored.
#[derive(Deserialize)]
pub struct AuthorizationRequest {
    pub client_id: Option<String>,
    redirect_uri: Option<String>,
    response_type: Option<String>,
    response_mode: Option<String>,
    scope: Option<String>,
    pub state: Option<String>,
    pub nonce: Option<String>,
    pub code_challenge: Option<String>,
    code_challenge_method: Option<String>,
    resource: Option<String>,
    audience: Option<String>,
    prompt: Option<String>,
    max_age: Option<String>,
    acr_values: Option<String>,
    pub login_hint: Option<String>,
    pub id_token_hint: Option<String>,
    request: Option<String>,
    request_uri: Option<String>,
}

/// What a grant is to open.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    Api(&'a Resource),
    /// By the route that was named.
    Mcp(&'a Route),
}

impl<'a> Target<'a> {
    fn resource(self) -> Option<&'a Resource> {
        match self {
            Self::Api(api) => Some(api),
            Self::Mcp(route) => route.mcp.as_ref().map(|mcp| &mcp.resource),
        }
    }
}

/// Of the values of `resource` and `audience`. Some clients send both.
pub fn one_resource<T: AsRef<str> + PartialEq>(values: impl Iterator<Item = T>) -> Result<Option<T>, OAuthError> {
    let mut named = values.filter(|value| !value.as_ref().is_empty());
    let first = named.next();
    match named.all(|other| Some(&other) == first.as_ref()) {
        true => Ok(first),
        false => Err(OAuthError::new("invalid_target", "A token is for one API, so name only one.")),
    }
}

pub fn unknown_resource() -> OAuthError {
    let detail = "`resource` must be one of this client's `audiences`, or the URL of an MCP server here.";
    OAuthError::new("invalid_target", detail)
}

fn words(text: &Option<String>) -> impl Iterator<Item = &str> {
    text.iter().flat_map(|text| text.split_whitespace())
}

impl AuthorizationRequest {
    pub fn redirect_uri(&self, client: &OAuthClient<'_>) -> Result<RedirectUri, Refusal> {
        let given = self.redirect_uri.as_deref().unwrap_or_default();
        RedirectUri::among(&client.redirect_uris, given).ok_or_else(|| {
            Reason::BadRequest
                .says("The app asked for the answer at an address that is not one of its `redirect_uris`.")
                .because(format!(
                    "the client {:?} has no redirect_uri \"{given:.300}\"; it must match exactly",
                    client.id
                ))
        })
    }

    pub fn check(&self, client: &OAuthClient<'_>, redirect_uri: &RedirectUri) -> Result<(), OAuthError> {
        let challenge = self.code_challenge.as_deref();
        let method = self.code_challenge_method.as_deref();
        let has_pkce = challenge.is_some_and(keys::is_secret) && method == Some("S256");
        let needs_pkce = client.needs_pkce() || challenge.is_some();
        let faults = [
            (self.request.is_some(), "request_not_supported", "Send the parameters in the query."),
            (self.request_uri.is_some(), "request_uri_not_supported", "Send the parameters in the query."),
            (self.response_type.is_none(), "invalid_request", "`response_type` is missing."),
            (
                self.response_type.as_deref() != Some("code"),
                "unsupported_response_type",
                "`response_type` must be code.",
            ),
            (
                words(&self.response_mode).any(|mode| mode != "query") && !self.wants_form_post(redirect_uri),
                "invalid_request",
                "`response_mode` must be query, or form_post for an http or https address.",
            ),
            (
                needs_pkce && !has_pkce,
                "invalid_request",
                "Send a `code_challenge`, with the `code_challenge_method` S256.",
            ),
            (
                self.prompts("none") && words(&self.prompt).count() > 1,
                "invalid_request",
                "The `prompt` none must stand alone.",
            ),
            (
                self.max_age.is_some() && self.max_age().is_none(),
                "invalid_request",
                "`max_age` must be a number of seconds.",
            ),
        ];
        faults
            .into_iter()
            .find(|(is_so, ..)| *is_so)
            .map_or(Ok(()), |(_, code, detail)| Err(OAuthError::new(code, detail)))
    }

    /// From now on it asks for its client's `default_scopes` too.
    pub fn add_scopes(&mut self, client: &OAuthClient<'_>) {
        let defaults = client.listed.iter().flat_map(|listed| &listed.tokens.default_scopes).map(Scope::as_str);
        self.scope = Some(words(&self.scope).chain(defaults).collect::<Vec<_>>().join(" "));
    }

    /// A browser cannot post to an app's own scheme.
    pub fn wants_form_post(&self, redirect_uri: &RedirectUri) -> bool {
        self.response_mode.as_deref() == Some("form_post") && redirect_uri.is_web()
    }

    pub fn prompts(&self, prompt: &str) -> bool {
        words(&self.prompt).any(|word| word == prompt)
    }

    pub fn max_age(&self) -> Option<Duration> {
        self.max_age.as_ref()?.parse().ok().map(Duration::from_secs)
    }

    /// The weakest of the `acr_values` that are ours.
    pub fn demand(&self) -> Demand {
        let is_named = |require: &Requirement| words(&self.acr_values).any(|word| word == require.as_str());
        Demand { require: [Requirement::SecondFactor, Requirement::Passkey].into_iter().find(is_named), max_age: None }
    }

    /// The API or MCP server that is asked for. A client that is not listed can be given only an MCP server.
    pub fn target<'a>(
        &self,
        client: &OAuthClient<'a>,
        config: &'a Routing,
        host: &str,
    ) -> Result<Option<Target<'a>>, OAuthError> {
        // Some clients send every server an `audience`.
        let audience = self.audience.iter().filter(|_| client.listed.is_some_and(|it| !it.audiences.is_empty()));
        let server = match one_resource(self.resource.iter().chain(audience))? {
            Some(name) => match client.listed.and_then(|client| client.audience(name)) {
                Some(api) => return Ok(Some(Target::Api(api))),
                None => config.mcp_route_at(name),
            },
            None if client.listed.is_some() => return Ok(None),
            None => config
                .only_mcp_route(None)
                .or_else(|| config.only_mcp_route(Some(host)))
                .or_else(|| config.only_mcp_route_with(&words(&self.scope).collect())),
        };
        server.map(|route| Some(Target::Mcp(route))).ok_or_else(unknown_resource)
    }

    /// What was asked for, as far as the user has it.
    pub fn grant(
        &self,
        client: &OAuthClient<'_>,
        target: Option<Target<'_>>,
        user: &Caller,
        config: &Routing,
    ) -> Result<AppGrant, Refusal> {
        let is_asked = |name: &&str| words(&self.scope).any(|word| word == *name);
        let mut names: Vec<_> = OPENID_SCOPES.into_iter().filter(is_asked).collect();
        let resource = target.and_then(Target::resource);
        match resource {
            Some(server) if server.is_mcp() => names.extend(self.scopes_for(server, user, config)?),
            Some(_) => names.extend(self.api_scopes(user, config)),
            None => {}
        }
        let scopes = names.iter().map(|name| Scope::try_from((*name).to_owned()));
        let scopes = scopes.collect::<Result<Vec<_>, _>>().map_err(Refusal::internal)?;
        Scope::check_list(&scopes).map_err(|_| Reason::BadRequest.says("The app asked for over 100 scopes."))?;
        Ok(AppGrant {
            client: client.id.clone(),
            title: client.title.clone(),
            is_listed: client.listed.is_some(),
            is_offline: resource.is_some_and(Resource::is_mcp) || names.contains(&"offline_access"),
            scopes,
            resource: resource.cloned(),
            name: None,
        })
    }

    /// With none named, the token may do at its API all that its user may. It may name the scopes of another API, for
    /// what its own backend does there on the user's behalf.
    fn api_scopes(&self, user: &Caller, config: &Routing) -> Vec<&str> {
        let is_openid = |word: &str| OPENID_SCOPES.contains(&word) || ["address", "phone"].contains(&word);
        let mut asked: Vec<_> = words(&self.scope).filter(|word| !is_openid(word)).collect();
        if asked.is_empty() {
            return vec!["*"];
        }
        asked.sort_unstable();
        asked.dedup();
        let unguarded = config.routes.all().iter().filter(|route| route.permission.is_none());
        let implied: HashSet<_> =
            unguarded.flat_map(|route| [Action::Read, Action::Write].map(|it| route.needs(it))).collect();
        let is_held = |word: &str| {
            word.ends_with('*') || implied.contains(word) || user.require(word.trim_end_matches(":self"), true).is_ok()
        };
        asked.retain(|word| Scope::try_from((*word).to_owned()).is_ok() && is_held(word));
        asked
    }

    /// Many clients ask for scopes of their own making, or for none. They are offered all.
    fn scopes_for<'a>(&self, resource: &Resource, user: &Caller, config: &'a Routing) -> Result<Vec<&'a str>, Refusal> {
        let asked: Vec<_> = words(&self.scope).filter_map(|word| Scope::try_from(word.to_owned()).ok()).collect();
        let is_asked = |name: &str| asked.iter().any(|scope| scope.allows(name, false));
        let routes = || config.routes_of(resource);
        let is_entry =
            |name: &str| routes().any(|route| route.permission.as_ref().is_some_and(|own| own.as_str() == name));
        let is_implied = |name: &str| {
            routes().any(|route| {
                route.permission.is_none()
                    && [Action::Read, Action::Write].map(|action| route.needs(action)).contains(&name)
            })
        };
        let mut names = config.scopes_of(resource);
        if names.iter().any(|name| is_asked(name)) {
            names.retain(|name| is_asked(name) || is_entry(name));
        }
        let wanted = names.join(" or ");
        names.retain(|name| is_implied(name) || user.require(name, false).is_ok());
        match names.is_empty() {
            true => Err(Refusal::lacks("permission", &wanted)),
            false => Ok(names),
        }
    }
}
