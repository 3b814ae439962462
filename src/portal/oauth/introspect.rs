//! `/oauth/introspect` (RFC 7662): an API that is not behind Doorward asks whether a token is good now.

use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use serde_json::json;

use super::client_auth::{authenticate, guarded};
use super::token::{filled, form};
use super::{OAuthAnswer, require_on};
use crate::identity::oauth::OAuthError;
use crate::identity::session;
use crate::platform::base::refusal::Reason;
use crate::portal::{Call, Services, json};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Form {
    token: String,
    token_type_hint: String,
}

pub async fn introspect(call: Call, services: State<Services>) -> OAuthAnswer {
    require_on(&call).map_err(|refusal| OAuthError { code: None, refusal })?;
    let form: Form = form(&call)?;
    // Only this can be a guess. An API passes on whatever it is sent, so strangers could use up its allowance.
    let client = guarded(&call, authenticate(&call, &services)).await?;
    let client = call.config.oauth.client(&client).filter(|client| client.is_confidential()).ok_or_else(|| {
        OAuthError::of("invalid_client", Reason::AuthInvalid.says("Only a confidential client in [clients] may ask."))
    })?;
    let token = filled(&form.token).ok_or_else(|| OAuthError::new("invalid_request", "`token` is missing."))?;
    // Without the hint, an app that is its own API would take its refresh tokens for access tokens.
    let found = match form.token_type_hint == "refresh_token" && session::is_app_refresh_token(token) {
        true => services.oauth.introspect_refresh_token(client, token, call.now).await,
        false => services.oauth.introspect(client, token, &call.credentials, call.now).await,
    };
    let answer = match found {
        Ok(Some(mut claims)) => {
            claims.insert("active".into(), true.into());
            claims.into()
        }
        Err(fault) if fault.is_fault() => return Err(fault.into()),
        Ok(None) | Err(_) => json!({ "active": false }),
    };
    Ok(json(StatusCode::OK, &answer)?)
}
