//! The device flow of a listed client with `device_flow`. It ends in that client's grant, as a code does.

use super::authorize::admit;
use super::client_auth::{authenticate, guarded};
use super::token::{self, Tokens};
use super::{OAuthError, device};
use crate::identity::callers::VerifiedCredential;
use crate::identity::oauth::{AuthorizationRequest, OAuthClient};
use crate::identity::session::device::DeviceRequest;
use crate::identity::session::{AppGrant, SessionId};
use crate::identity::sign_in::Proof;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::portal::{Call, Services};

/// The parameters of an authorization request that mean something here.
const KEPT: [&str; 5] = ["scope", "resource", "audience", "acr_values", "nonce"];
const MAX_KEPT: usize = 3500;

fn parse(parameters: &str, client: &OAuthClient<'_>) -> Result<AuthorizationRequest, Refusal> {
    let parsed = serde_urlencoded::from_str::<AuthorizationRequest>(parameters);
    let mut request = parsed.map_err(|error| Reason::BadRequest.says(format!("In the form: {error}.")))?;
    request.add_scopes(client);
    Ok(request)
}

/// Authenticates the client, and returns what it asks for. What it gets depends on who allows it.
pub(super) async fn checked_parameters(call: &Call, services: &Services) -> Result<String, OAuthError> {
    let id = guarded(call, authenticate(call, services)).await?;
    let client = services.oauth.client(&id).await?;
    let given = form_urlencoded::parse(call.bytes());
    let kept = given.filter(|(name, value)| KEPT.contains(&&**name) && !value.is_empty());
    let parameters = form_urlencoded::Serializer::new(String::new()).extend_pairs(kept).finish();
    if parameters.len() > MAX_KEPT {
        return Err(OAuthError::new("invalid_request", format!("The request is longer than {MAX_KEPT} bytes.")));
    }
    let request = parse(&parameters, &client).map_err(|refusal| OAuthError::of("invalid_request", refusal))?;
    request.target(&client, &call.config, &call.target.host)?;
    Ok(parameters)
}

/// What this user would grant, if the client's rules let them. `None` for a terminal's request.
pub(super) async fn grant_by(
    call: &Call,
    services: &Services,
    who: &VerifiedCredential,
    asked: &DeviceRequest,
) -> Result<Option<AppGrant>, Refusal> {
    let Some(parameters) = &asked.app_parameters else { return Ok(None) };
    if !device::is_for_app(call, &asked.client) {
        return Err(Reason::Forbidden.says("This app can no longer sign in from a terminal."));
    }
    let client = services.oauth.client(&asked.client).await?;
    let request = parse(parameters, &client)?;
    let target = request.target(&client, &call.config, &call.target.host).map_err(|error| error.refusal)?;
    admit(call, who, &request, &client, target).await.map(Some)
}

pub(super) async fn collect(call: &Call, services: &Services, device_code: &str) -> Result<Tokens, OAuthError> {
    let Services { oauth, sign_in, records, .. } = services;
    let client = guarded(call, authenticate(call, services)).await?;
    let (asked, approval) = device::poll(call, records, &client, device_code).await?;
    let (parameters, grant) = asked.app_parameters.zip(approval.grant).ok_or_else(device::changed_client)?;
    let request = parse(&parameters, &oauth.client(&client).await?)?;
    token::check_resource(call, &grant)?;
    let id = SessionId::of_code(device_code);
    let proof = Proof::Authorization(approval.by, id.clone(), grant.clone());
    let who = sign_in.advance(call.attempt(None), proof, call.now).await?.into_result()?;
    let mut pair = sign_in.start_with_pair(call.note_sign_in(who), call.request()).await?;
    pair.access_token = oauth.in_format_of(&client, pair.access_token, &call.credentials, call.now).await?;
    let id_token = oauth.id_token(&id, &pair.access_token, request.nonce.as_deref(), call.now).await?;
    oauth.watch(&id, call.now).await?;
    Ok(token::for_app(call, pair, &grant, id_token))
}
