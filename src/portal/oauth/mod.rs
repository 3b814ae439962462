//! The OAuth server's endpoints, for terminals, apps, agents and service accounts.

mod app_device;
pub mod authorize;
mod client_auth;
pub mod device;
pub mod device_page;
pub mod discovery;
pub mod end_session;
mod exchange;
pub mod introspect;
pub mod token;

use axum::response::{IntoResponse, Response};
use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, Method, StatusCode};
use serde_json::json;

use super::{Answer, Call, Use, json};
use crate::identity::callers::{Carrier, Credential, CredentialSource};
use crate::identity::oauth::{OAuthError, OAuthServer};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::rate::address_key;
use crate::platform::web::SameSite;
use crate::policy::AuthMethod;
use crate::portal::pages;

type OAuthAnswer = Result<Response, OAuthError>;

/// OAuth has an error shape of its own. The refusal rides along for the log.
impl IntoResponse for OAuthError {
    fn into_response(self) -> Response {
        let Some(code) = self.code else { return self.refusal.into_response() };
        let status = if code == "invalid_client" { StatusCode::UNAUTHORIZED } else { StatusCode::BAD_REQUEST };
        let mut response =
            json(status, &json!({ "error": code, "error_description": self.description() })).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="doorward""#));
        }
        response.extensions_mut().insert(self.refusal);
        response
    }
}

/// Whether any site's page may call an endpoint. None of these looks at a cookie.
pub fn is_for_any_page(endpoint: &str) -> bool {
    endpoint.starts_with("/.well-known/")
        || matches!(
            endpoint,
            "/oauth/token" | "/oauth/revoke" | "/oauth/register" | "/oauth/userinfo" | "/oauth/jwks.json"
        )
}

/// Some clients add a final slash to an endpoint's address, or keep the issuer's before `/.well-known`.
pub fn without_extra_slashes(endpoint: &str) -> &str {
    let single = endpoint.strip_prefix('/').filter(|rest| rest.starts_with("/.well-known/")).unwrap_or(endpoint);
    let bare = single.strip_suffix('/').unwrap_or(single);
    let is_oauth = bare.starts_with("/oauth/")
        || bare.starts_with("/.well-known/")
        || matches!(bare, "/device" | "/jwks.json" | "/callback" | "/backchannel-logout");
    if is_oauth { bare } else { endpoint }
}

fn require_on(call: &Call) -> Result<(), Refusal> {
    let detail = match call.config.has_builtin_authority() {
        true => {
            "No app can sign in here yet. Add a [clients.NAME] section with the app's `redirect_uris` to the config."
        }
        false => "Another service keeps the accounts here, so Doorward is no OpenID provider.",
    };
    let off = || Reason::NotFound.says(detail).because("the config has no [clients], and no route with `mcp`");
    call.config.oauth.is_on.then_some(()).ok_or_else(off)
}

/// This request's address, with one parameter of our own set.
fn here_with(call: &Call, name: &str, value: &str) -> String {
    let pairs =
        call.target.uri.query().unwrap_or_default().split('&').filter(|pair| pair.split('=').next() != Some(name));
    format!("{}?{}{name}={value}", call.target.path(), pairs.map(|pair| format!("{pair}&")).collect::<String>())
}

/// Another site's form brings no cookie, nor does its link if the cookie is strict. This asks again in a way that does.
fn ask_with_cookie(call: &Call, max_query: usize) -> Result<Option<Response>, Refusal> {
    let site = &call.config.site;
    let query = call.target.uri.query().unwrap_or_default();
    let is_own_form = call.form::<pages::Decision>().is_ok();
    let moved = (call.target.method == Method::POST && !is_own_form).then(|| {
        let pairs = form_urlencoded::parse(query.as_bytes()).chain(form_urlencoded::parse(call.bytes()));
        form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
    });
    if moved.as_deref().unwrap_or(query).len() > max_query {
        return Err(Reason::BadRequest.says(format!("The app's request is longer than {max_query} bytes.")));
    }
    let is_withheld =
        site.same_site == SameSite::Strict && call.query("moved").is_none() && call.credential()?.is_none();
    Ok(match moved {
        Some(query) => Some(pages::redirect(StatusCode::SEE_OTHER, &format!("{}?{query}", call.target.path()))),
        None => is_withheld.then(|| pages::move_on(site, &here_with(call, "moved", "1"))),
    })
}

pub async fn register(call: Call, server: Use<OAuthServer>) -> OAuthAnswer {
    if !call.config.oauth.is_open {
        let refusal =
            super::no_such_endpoint().because("there is no route with `mcp`, or `oauth.registration` is false");
        return Ok(refusal.into_response());
    }
    let [each, all] = &call.rates.registrations;
    let limited = each.take(&address_key(call.client.address)).and_then(|()| all.take(""));
    limited.map_err(|refusal| refusal.because("past `oauth.registration_rate`"))?;
    let metadata = call.json().map_err(|refusal| OAuthError::of("invalid_client_metadata", refusal))?;
    Ok(json(StatusCode::CREATED, &server.register(metadata, call.now).await?)?)
}

/// For an app's token. One that is for an API or an MCP server needs `openid`.
pub async fn userinfo(call: Call, server: Use<OAuthServer>) -> Answer {
    require_on(&call)?;
    let in_form = form_urlencoded::parse(call.bytes()).filter(|(name, _)| name == "access_token");
    let in_form =
        in_form.map(|(_, token)| Credential::presented(Carrier::Authorization, token.as_bytes(), &call.config));
    let mut given = call.credential()?.filter(|credential| !credential.is_ambient()).into_iter().chain(in_form);
    let credential = match (given.next(), given.next()) {
        (Some(only), None) => only,
        (None, _) => return Err(Reason::AuthRequired.says("Send an app's access token.")),
        _ => return Err(Reason::BadRequest.says("This request has two credentials. Send only one.")),
    };
    let who = call.identify_any(&credential).await?;
    let has_openid = who.caller.scopes.iter().flatten().any(|scope| scope.as_str() == "openid");
    match (&who.source, &who.caller.delegation) {
        (CredentialSource::Session { user, .. }, Some(delegation))
            if who.caller.method == AuthMethod::OAuth && (delegation.resource.is_none() || has_openid) =>
        {
            json(StatusCode::OK, &server.user_claims(user, &who.caller).await?)
        }
        _ => Err(Refusal::other_audience()),
    }
}
