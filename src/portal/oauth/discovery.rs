//! What clients read first: the server's metadata (RFC 8414, OpenID Connect Discovery), its keys, WebFinger (RFC 7033),
//! and an MCP server's metadata (RFC 9728).

use axum::response::IntoResponse;
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use serde_json::{Value, json};

use super::device::DEVICE_GRANT;
use super::require_on;
use crate::config::{Config, Routing};
use crate::identity::authority::Authority;
use crate::identity::oauth::{OPENID_SCOPES, PROFILE_CLAIMS};
use crate::platform::base::refusal::Reason;
use crate::platform::web::Target;
use crate::policy::{Destination, Matched, Resource};
use crate::portal::{Answer, Call, Use, json, no_such_endpoint};

pub const SERVER: &str = "/.well-known/oauth-authorization-server";
pub const OPENID: &str = "/.well-known/openid-configuration";
pub const RESOURCE: &str = "/.well-known/oauth-protected-resource";
pub const WEBFINGER: &str = "/.well-known/webfinger";
const ISSUER_RELATION: &str = "http://openid.net/specs/connect/1.0/issuer";
const MAX_RESOURCE: usize = 1024;

/// The endpoint that a path outside the prefix stands for.
pub fn alias(config: &Config, target: &Target) -> Option<&'static str> {
    let path =
        Some(target.path()).filter(|path| path.starts_with("/.well-known/") && config.has_builtin_authority())?;
    let bare = path.strip_suffix('/').unwrap_or(path);
    let to_backend = config.routes.find(&target.host, &target.method, path).ok();
    let to_backend = to_backend.filter(|found| !matches!(found.route().destination, Destination::Named(_)));
    let is_public = to_backend.as_ref().is_some_and(Matched::is_public);
    let names_it = |found: &Matched<'_>| found.route().path.leading("/.well-known").is_some();
    let is_the_backends = is_public || to_backend.as_ref().is_some_and(names_it);
    // A path that ends in the prefix is ours alone. Any other is left to a backend that can serve it.
    let is_for_issuer =
        |document: &str| bare.strip_prefix(document) == Some(&config.site.prefix) && (bare == path || !is_the_backends);
    let all = [
        (is_for_issuer(SERVER) || (path == SERVER && !is_public) || (bare == SERVER && !is_the_backends), SERVER),
        (config.oauth.is_on && is_for_issuer(OPENID), OPENID),
        (resource_at(config, target).is_some(), RESOURCE),
        (!config.oauth.clients.is_empty() && bare == WEBFINGER && !is_the_backends, WEBFINGER),
    ];
    all.into_iter().find_map(|(is_it, endpoint)| is_it.then_some(endpoint))
}

/// Names the issuer for any account, so it does not tell which ones exist (OpenID Connect Discovery, section 2).
pub async fn webfinger(call: Call) -> Answer {
    require_on(&call)?;
    let subject = call.query("resource").filter(|resource| (1..=MAX_RESOURCE).contains(&resource.len()));
    let subject = subject.ok_or_else(|| Reason::BadRequest.says("Give a `resource`, such as acct:ana@example.com."))?;
    let pairs = form_urlencoded::parse(call.target.uri.query().unwrap_or_default().as_bytes());
    let wanted: Vec<_> = pairs.filter(|(name, _)| name == "rel").map(|(_, relation)| relation).collect();
    let is_wanted = wanted.is_empty() || wanted.iter().any(|relation| relation == ISSUER_RELATION);
    let link = is_wanted.then(|| json!({ "rel": ISSUER_RELATION, "href": call.config.site.url("") }));
    let answer = json(StatusCode::OK, &json!({ "subject": subject, "links": link.as_slice() }))?;
    Ok(([(CONTENT_TYPE, "application/jrd+json")], answer).into_response())
}

/// The MCP server whose metadata is asked for, and its path as the client knows it.
fn resource_at<'a>(config: &'a Config, target: &'a Target) -> Option<(&'a Resource, &'a str)> {
    let path = target.path().strip_prefix(RESOURCE).filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
    match config.mcp_route(&target.host, path) {
        Some(route) => Some((&route.mcp.as_ref()?.resource, path)),
        None => {
            let route = config.only_mcp_route(Some(&target.host)).filter(|_| matches!(path, "" | "/"))?;
            let resource = &route.mcp.as_ref()?.resource;
            Some((resource, &resource.path))
        }
    }
}

pub async fn resource(call: Call) -> Answer {
    let config = &call.config;
    let (resource, path) = resource_at(config, &call.target).ok_or_else(no_such_endpoint)?;
    let metadata = json!({
        "resource": config.mcp_origin(resource, &call.target.host) + path,
        "authorization_servers": [config.site.url("")],
        "scopes_supported": config.scopes_of(resource),
        "bearer_methods_supported": ["header"],
    });
    json(StatusCode::OK, &metadata)
}

pub async fn server(call: Call, authority: Use<Authority>) -> Answer {
    let site = &call.config.site;
    let origin = site
        .origin_of(&call.target.host)
        .filter(|_| !site.follows_host)
        .unwrap_or_else(|| site.sign_in_origin(&call.target.authority));
    // A client checks the issuer against the address that it derived the metadata's from.
    let is_bare = call.target.path().trim_end_matches('/') == SERVER;
    let issuer = format!("{origin}{}", if is_bare { "" } else { &site.prefix });
    json(StatusCode::OK, &metadata(&call, &authority, issuer))
}

pub async fn openid(call: Call, authority: Use<Authority>) -> Answer {
    require_on(&call)?;
    json(StatusCode::OK, &metadata(&call, &authority, call.config.site.url("")))
}

fn metadata(call: &Call, authority: &Authority, issuer: String) -> Value {
    let Routing { oauth, site, .. } = &*call.config.routing;
    let api = &call.config.api;
    let base = super::device::base(call);
    let grants = [
        (api.device_flow, DEVICE_GRANT),
        (true, "refresh_token"),
        (oauth.is_on, "authorization_code"),
        (true, "client_credentials"),
        (oauth.clients.iter().any(|client| !client.exchange_from.is_empty()), super::exchange::EXCHANGE_GRANT),
    ];
    let methods = ["none", "client_secret_basic", "client_secret_post", "private_key_jwt"];
    let algorithms = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"];
    let mut metadata = json!({
        "issuer": issuer,
        "token_endpoint": format!("{base}/oauth/token"),
        "revocation_endpoint": format!("{base}/oauth/revoke"),
        "device_authorization_endpoint": api.device_flow.then(|| format!("{base}/oauth/device")),
        "jwks_uri": format!("{base}/jwks.json"),
        "grant_types_supported": grants.into_iter().filter_map(|(is_on, grant)| is_on.then_some(grant)).collect::<Vec<_>>(),
        "response_types_supported": [],
        "token_endpoint_auth_methods_supported": methods,
        "token_endpoint_auth_signing_alg_values_supported": algorithms,
        "revocation_endpoint_auth_methods_supported": methods,
        "revocation_endpoint_auth_signing_alg_values_supported": algorithms,
    });
    let claims =
        ["sub", "preferred_username", "email", "email_verified", "groups", "roles", "auth_time", "acr", "amr", "sid"];
    let for_apps = json!({
        "authorization_endpoint": format!("{base}/oauth/authorize"),
        "userinfo_endpoint": format!("{base}/oauth/userinfo"),
        "introspection_endpoint": format!("{base}/oauth/introspect"),
        "introspection_endpoint_auth_methods_supported": methods.iter().filter(|method| **method != "none").collect::<Vec<_>>(),
        "introspection_endpoint_auth_signing_alg_values_supported": algorithms,
        "end_session_endpoint": site.url("/oauth/logout"),
        "registration_endpoint": oauth.is_open.then(|| format!("{base}/oauth/register")),
        "client_id_metadata_document_supported": oauth.is_open,
        "jwks_uri": format!("{base}/oauth/jwks.json"),
        "response_types_supported": ["code"],
        "response_modes_supported": ["query", "form_post"],
        "code_challenge_methods_supported": ["S256"],
        "authorization_response_iss_parameter_supported": issuer == site.url(""),
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": authority.id_signers(&call.config.oauth).map(|signer| signer.algorithm).collect::<Vec<_>>(),
        "scopes_supported": OPENID_SCOPES,
        "claims_supported": claims.iter().chain(&PROFILE_CLAIMS).collect::<Vec<_>>(),
        "acr_values_supported": ["single_factor", "second_factor", "passkey"],
        "prompt_values_supported": ["none", "login", "consent", "select_account"],
        "request_uri_parameter_supported": false,
        "backchannel_logout_supported": true,
        "backchannel_logout_session_supported": true,
    });
    if let Some((fields, more)) = metadata.as_object_mut().zip(for_apps.as_object()) {
        fields.extend(more.clone().into_iter().filter(|_| oauth.is_on));
        fields.retain(|_, value| !value.is_null());
    }
    metadata
}

/// The keys of ID tokens, and then those of a terminal's tokens, since a terminal reads the same metadata.
pub async fn jwks(call: Call, authority: Use<Authority>) -> Answer {
    require_on(&call)?;
    let mut keys = Vec::new();
    for signer in authority.id_signers(&call.config.oauth).chain([&authority.signer]).collect::<Vec<_>>() {
        keys.extend_from_slice(&signer.keys().await?.jwks.keys);
    }
    Ok(([(CACHE_CONTROL, "public, max-age=300")], json(StatusCode::OK, &json!({ "keys": keys }))?).into_response())
}
