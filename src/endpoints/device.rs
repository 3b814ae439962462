//! Doorward as an OAuth server for terminals: metadata (RFC 8414), the device flow (RFC 8628), refresh, and revocation
//! (RFC 7009). All clients are public, and none is registered.

use http::StatusCode;
use serde::Deserialize;
use serde_json::json;

use super::{Answer, Call, Use, json};
use crate::audit::EventKind;
use crate::authority::Authority;
use crate::base::refusal::{Reason, Refusal};
use crate::config::Config;
use crate::pages::{self, Consent};
use crate::policy::Destination;
use crate::policy::Scope;
use crate::rate::address_key;
use crate::session::Sessions;
use crate::session::device::{DeviceRequest, LIFE, Stage, UserCode};
use crate::sign_in::{Proof, SignIn};
use crate::store::Records;
use crate::web::Target;

pub const WELL_KNOWN: &str = "/.well-known/oauth-authorization-server";
const DEVICE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";
const INTERVAL_SECONDS: u64 = 2;
/// Stock clients ask for these out of habit. They name no permission.
const HABITUAL_SCOPES: [&str; 4] = ["openid", "profile", "email", "offline_access"];

/// Whether a path outside the prefix asks for our metadata. The bare one is left to a backend that can serve it.
pub fn asks_for_metadata(config: &Config, target: &Target) -> bool {
    let is_the_backends = || {
        config
            .routes
            .find(&target.host, &target.method, target.path())
            .is_ok_and(|found| found.is_public() && !matches!(found.route().destination, Destination::Named(_)))
    };
    target
        .path()
        .strip_prefix(WELL_KNOWN)
        .filter(|_| config.has_builtin_authority())
        .is_some_and(|rest| rest == config.site.prefix || (rest.is_empty() && !is_the_backends()))
}

/// Where the endpoints are. A terminal goes on to use the API there.
fn base(call: &Call) -> String {
    let config = &call.config;
    format!("{}{}", call.api_origin(), config.site.prefix)
}

fn require_device_flow(call: &Call, authority: &Authority) -> Result<(), Refusal> {
    authority.builtin()?;
    let off = || {
        Reason::NotFound.says("Signing in from a terminal is turned off here.").because("`api.device_flow` is false")
    };
    call.config.api.device_flow.then_some(()).ok_or_else(off)
}

pub async fn metadata(call: Call, authority: Use<Authority>) -> Answer {
    authority.builtin()?;
    let (site, base, has_flow) = (&call.config.site, base(&call), call.config.api.device_flow);
    let origin = site
        .origin_of(&call.target.host)
        .filter(|_| !site.follows_host)
        .unwrap_or_else(|| site.sign_in_origin(&call.target.authority));
    let mut metadata = json!({
        // A client checks this against the address that it derived the metadata's from.
        "issuer": format!("{origin}{}", if call.target.path() == WELL_KNOWN { "" } else { &site.prefix }),
        "token_endpoint": format!("{base}/oauth/token"),
        "revocation_endpoint": format!("{base}/oauth/revoke"),
        "jwks_uri": format!("{base}/jwks.json"),
        "grant_types_supported": has_flow.then_some(DEVICE_GRANT).into_iter().chain(["refresh_token"]).collect::<Vec<_>>(),
        "response_types_supported": [],
        "token_endpoint_auth_methods_supported": ["none"],
        "revocation_endpoint_auth_methods_supported": ["none"],
    });
    if let Some(fields) = metadata.as_object_mut().filter(|_| has_flow) {
        fields.insert("device_authorization_endpoint".into(), format!("{base}/oauth/device").into());
    }
    json(StatusCode::OK, &metadata)
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Form {
    client_id: String,
    scope: String,
    grant_type: String,
    device_code: String,
    refresh_token: String,
    token: String,
}

/// OAuth has an error shape of its own. The refusal rides along for the log.
fn error(code: &str, refusal: Refusal) -> Answer {
    let mut response = json(StatusCode::BAD_REQUEST, &json!({ "error": code, "error_description": refusal.detail }))?;
    response.extensions_mut().insert(refusal);
    Ok(response)
}

fn bad(code: &str, detail: &'static str) -> Answer {
    error(code, Reason::BadRequest.says(detail))
}

pub async fn open(call: Call, authority: Use<Authority>, records: Use<Records>) -> Answer {
    require_device_flow(&call, &authority)?;
    call.limit_sign_ins()?;
    let Ok(form) = call.form::<Form>() else { return bad("invalid_request", "The form is malformed.") };
    if !(1..=64).contains(&form.client_id.len()) || !form.client_id.bytes().all(|b| b.is_ascii_graphic()) {
        return bad("invalid_request", "`client_id` must be 1 to 64 visible ASCII characters. Any name will do.");
    }
    let named = form.scope.split_whitespace().filter(|scope| !HABITUAL_SCOPES.contains(scope));
    let scopes = named.map(|scope| Scope::try_from(scope.to_owned())).collect::<Result<Vec<_>, _>>();
    let Some(scopes) = scopes.ok().filter(|scopes| Scope::check_list(scopes).is_ok()) else {
        return bad("invalid_scope", "`scope` must be up to 100 patterns, such as `app:read`.");
    };
    let wanted = (form.client_id, (!scopes.is_empty()).then_some(scopes));
    let (user_code, device_code) = DeviceRequest::open(&records, wanted, call.client.address, call.now).await?;
    let page = format!("{}/device", base(&call));
    let opened = json!({
        "device_code": device_code,
        "user_code": user_code.to_string(),
        "verification_uri": page,
        "verification_uri_complete": format!("{page}?user_code={user_code}"),
        "expires_in": LIFE.as_secs(),
        "interval": INTERVAL_SECONDS,
    });
    json(StatusCode::OK, &opened)
}

pub async fn token(call: Call, sessions: Use<Sessions>, sign_in: Use<SignIn>, records: Use<Records>) -> Answer {
    let Ok(form) = call.form::<Form>() else { return bad("invalid_request", "The form is malformed.") };
    let pair = match form.grant_type.as_str() {
        "refresh_token" => {
            call.limit_sign_ins()?;
            sessions.rotate(&form.refresh_token, &call.client, call.now).await
        }
        DEVICE_GRANT if !call.config.api.device_flow => {
            return bad("unsupported_grant_type", "The device flow is turned off.");
        }
        DEVICE_GRANT => {
            let key = crate::keys::fingerprint(&[&form.device_code]);
            if call.limit_sign_ins().and_then(|()| call.rates.device_polls.take(&key)).is_err() {
                return bad("slow_down", "Ask less often.");
            }
            let Some(request) = DeviceRequest::collect(&records, &form.device_code, &form.client_id).await? else {
                return bad("expired_token", "This code is not known, or has expired. Start again.");
            };
            match request.stage {
                Stage::Waiting => return bad("authorization_pending", "The user has not answered yet."),
                Stage::Denied => return bad("access_denied", "The sign-in was denied."),
                Stage::Collected => return bad("invalid_grant", "This code has been used."),
                Stage::Approved { by, .. } => {
                    let step =
                        sign_in.advance(call.attempt(None), Proof::Approval(by, request.scopes), call.now).await?;
                    async { sign_in.start_with_pair(call.note_sign_in(step.into_result()?), call.request()).await }
                        .await
                }
            }
        }
        _ => return bad("unsupported_grant_type", "The grants here are the device code and the refresh token."),
    };
    match pair {
        Ok(pair) => json(StatusCode::OK, &pair),
        Err(refusal) if refusal.is_fault() => Err(refusal),
        Err(refusal) => error("invalid_grant", refusal),
    }
}

/// Either token of a pair ends its session. One that is not good is no error: it is as revoked as it can be.
pub async fn revoke(call: Call, sessions: Use<Sessions>) -> Answer {
    call.limit_sign_ins()?;
    let Some(form) = call.form::<Form>().ok().filter(|form| !form.token.is_empty()) else {
        return bad("invalid_request", "`token` is missing.");
    };
    if let Some(id) = call.credentials.session_of_pair(&form.token, call.now).await?
        && let Some(session) = sessions.end(&id).await?
    {
        call.audit.record(session.event(EventKind::Logout, &id).from(&call.client));
    }
    json(StatusCode::OK, &json!({}))
}

/// Looks up the code that the user gave. Codes are short, so wrong guesses are few.
async fn find(call: &Call, records: &Records, user: &str, text: &str) -> Result<(UserCode, DeviceRequest), Refusal> {
    call.rates.device_guesses.take(user)?;
    call.rates.device_guesses.take(&address_key(call.client.address))?;
    let unknown = || Reason::NotFound.says("That code is not known, or has expired. Check the terminal.");
    let code = UserCode::parse(text).ok_or_else(unknown)?;
    let request = DeviceRequest::waiting(records, &code).await?.ok_or_else(unknown)?;
    Ok((code, request))
}

pub async fn ask(call: Call, authority: Use<Authority>, records: Use<Records>) -> Answer {
    require_device_flow(&call, &authority)?;
    let (site, (account, _)) = (&call.config.site, call.browser_session().await?);
    call.require_own_factor(&account.who, &authority).await?;
    let Some(text) = call.query("user_code") else { return Ok(pages::device_code(site, None)) };
    match find(&call, &records, account.user.as_str(), &text).await {
        Ok((code, request)) => Ok(Consent::for_device(site, &account.who.caller, &code, &request).show()),
        Err(refusal) if refusal.is_fault() => Err(refusal),
        Err(refusal) => Ok(pages::device_code(site, Some(refusal))),
    }
}

pub async fn answer(call: Call, authority: Use<Authority>, records: Use<Records>) -> Answer {
    require_device_flow(&call, &authority)?;
    let (account, by) = call.browser_session().await?;
    call.require_own_factor(&account.who, &authority).await?;
    let decision = call.form::<pages::Decision>()?;
    let text = decision.user_code.clone().or(call.query("user_code")).unwrap_or_default();
    let (code, request) = find(&call, &records, account.user.as_str(), &text).await?;
    let answer = if decision.is_yes() { Stage::Approved { user: account.user, by } } else { Stage::Denied };
    if !DeviceRequest::answer(&records, &code, answer).await? {
        return Err(Reason::Conflict.says("This request has already been answered."));
    }
    if decision.is_yes() {
        call.audit(EventKind::TerminalApproved, &request.client, format!("asked from {}", request.address));
    }
    Ok(pages::consent_given(&call.config.site, decision.is_yes()))
}
