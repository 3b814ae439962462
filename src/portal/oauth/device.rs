//! The device flow (RFC 8628), for terminals. They are public, and need not be listed.

use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use serde_json::json;

use super::client_auth::claimed_id;
use super::{OAuthAnswer, app_device, token};
use crate::identity::oauth::{OAuthError, OPENID_SCOPES};
use crate::identity::session::TerminalGrant;
use crate::identity::session::device::{Approval, DeviceRequest, DeviceWish, LIFE, Stage};
use crate::identity::sign_in::{Proof, SignIn};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::store::Records;
use crate::policy::Scope;
use crate::portal::{Call, Services, json};

pub const DEVICE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";
const INTERVAL_SECONDS: u64 = 2;

/// Where the endpoints are. A terminal goes on to use the API there.
pub fn base(call: &Call) -> String {
    let config = &call.config;
    format!("{}{}", call.api_origin(), config.site.prefix)
}

pub(super) fn require_device_flow(call: &Call) -> Result<(), Refusal> {
    let off = || {
        Reason::NotFound.says("Signing in from a terminal is turned off here.").because("`api.device_flow` is false")
    };
    call.config.api.device_flow.then_some(()).ok_or_else(off)
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Form {
    client_id: String,
    scope: String,
}

fn bad<T>(code: &'static str, detail: &'static str) -> Result<T, OAuthError> {
    Err(OAuthError::new(code, detail))
}

pub(super) fn is_for_app(call: &Call, client: &str) -> bool {
    call.config.oauth.client(client).is_some_and(|listed| listed.has_device_flow)
}

/// For a terminal's code that an app collects, or the other way round.
pub(super) fn changed_client() -> OAuthError {
    OAuthError::new("invalid_grant", "This client's config has changed since it got the code. Start again.")
}

fn terminal_grant(call: &Call) -> Result<TerminalGrant, OAuthError> {
    let Ok(form) = call.form::<Form>() else { return bad("invalid_request", "The form is malformed.") };
    if !(1..=64).contains(&form.client_id.len()) || !form.client_id.bytes().all(|b| b.is_ascii_graphic()) {
        return bad("invalid_request", "`client_id` must be 1 to 64 visible ASCII characters. Any name will do.");
    }
    if call.config.oauth.client(&form.client_id).is_some() {
        return bad(
            "unauthorized_client",
            "This app must use the authorization code flow, unless it has `device_flow = true`.",
        );
    }
    if form_urlencoded::parse(call.bytes())
        .any(|(name, value)| name == "audience" && call.config.apis().any(|api| api.is_named(&value)))
    {
        return bad("invalid_target", "Only a listed client with `device_flow = true` can get a token for an API.");
    }
    // Stock clients ask for OpenID's scopes out of habit.
    let named = form.scope.split_whitespace().filter(|scope| *scope == "groups" || !OPENID_SCOPES.contains(scope));
    let scopes = named.map(|scope| Scope::try_from(scope.to_owned())).collect::<Result<Vec<_>, _>>();
    let Some(scopes) = scopes.ok().filter(|scopes| Scope::check_list(scopes).is_ok()) else {
        return bad("invalid_scope", "`scope` must be up to 100 patterns, such as `app:read`.");
    };
    let mut grant = TerminalGrant::new((!scopes.is_empty()).then_some(scopes));
    if let Some(resource) = token::resource(call, None)? {
        grant.bind(&form.client_id, resource);
    }
    Ok(grant)
}

pub async fn open(call: Call, services: State<Services>) -> OAuthAnswer {
    require_device_flow(&call).map_err(|refusal| OAuthError { code: None, refusal })?;
    call.limit_sign_ins()?;
    let client = claimed_id(&call);
    let wish = match is_for_app(&call, &client) {
        true => DeviceWish::App(app_device::checked_parameters(&call, &services).await?),
        false => DeviceWish::Terminal(terminal_grant(&call)?),
    };
    let (user_code, device_code) =
        DeviceRequest::open(&services.records, client, wish, call.client.address, call.now).await?;
    let page = format!("{}/device", base(&call));
    let opened = json!({
        "device_code": device_code,
        "user_code": user_code.to_string(),
        "verification_uri": page,
        "verification_uri_complete": format!("{page}?user_code={user_code}"),
        "expires_in": LIFE.as_secs(),
        "interval": INTERVAL_SECONDS,
    });
    Ok(json(StatusCode::OK, &opened)?)
}

/// An approval is given out once.
pub(super) async fn poll(
    call: &Call,
    records: &Records,
    client: &str,
    device_code: &str,
) -> Result<(DeviceRequest, Approval), OAuthError> {
    if !call.config.api.device_flow {
        return bad("unsupported_grant_type", "The device flow is turned off.");
    }
    if call
        .limit_sign_ins()
        .and_then(|()| call.rates.device_polls.take(&crate::platform::keys::fingerprint(&[device_code])))
        .is_err()
    {
        return bad("slow_down", "Ask less often.");
    }
    let Some(request) = DeviceRequest::collect(records, device_code, client).await? else {
        return bad("expired_token", "This code is not known, or has expired. Start again.");
    };
    match request.stage.clone() {
        Stage::Waiting => bad("authorization_pending", "The user has not answered yet."),
        Stage::Denied => bad("access_denied", "The sign-in was denied."),
        Stage::Collected => bad("invalid_grant", "This code has been used."),
        Stage::Approved(approval) => Ok((request, approval)),
    }
}

pub async fn collect(call: &Call, sign_in: &SignIn, client: &str, device_code: &str) -> OAuthAnswer {
    let resource = token::resource(call, None)?;
    let (request, approval) = poll(call, sign_in.records(), client, device_code).await?;
    if request.app_parameters.is_some() {
        return Err(changed_client());
    }
    let mut grant = request.grant;
    grant.name = approval.name.or(Some(request.client));
    if resource.is_some_and(|resource| !grant.bind(client, resource)) {
        return bad("invalid_target", "This code is for another `resource`.");
    }
    let step = sign_in.advance(call.attempt(None), Proof::Approval(approval.by, grant), call.now).await?;
    let pair = sign_in.start_with_pair(call.note_sign_in(step.into_result()?), call.request()).await?;
    Ok(json(StatusCode::OK, &pair)?)
}
