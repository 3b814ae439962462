//! How a client proves who it is, at every endpoint that asks.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::AUTHORIZATION;
use serde::Deserialize;

use super::token::{filled, form};
use crate::identity::authority::ServiceAccount;
use crate::identity::authority::builtin::service_accounts::{ClientSecret, ServiceAccounts};
use crate::identity::oauth::{ClientProof, OAuthError};
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::refusal::Refusal;
use crate::portal::{Call, Services};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Form {
    client_id: String,
    client_secret: String,
}

/// From `Authorization: Basic`, or from the form.
fn client_proof(call: &Call) -> Result<ClientProof, OAuthError> {
    let form: Form = form(call)?;
    let header = call.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, encoded)) = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic")) else {
        return Ok(ClientProof {
            id: form.client_id.clone(),
            secrets: filled(&form.client_secret).map(Into::into).into_iter().collect(),
        });
    };
    let pair =
        BASE64_STANDARD.decode(encoded.trim()).ok().and_then(|pair| String::from_utf8(pair).ok()).unwrap_or_default();
    let (id, secret) = pair.split_once(':').unwrap_or_default();
    // RFC 6749 has both parts form-encoded first, and many clients skip that.
    let decode =
        |text: &str| percent_encoding::percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned();
    let proof = ClientProof {
        id: decode(id),
        secrets: filled(secret).into_iter().flat_map(|raw| [raw.into(), decode(raw)]).collect(),
    };
    let agrees = filled(&form.client_id).is_none_or(|id| id == proof.id)
        && filled(&form.client_secret).is_none_or(|secret| proof.secrets.iter().any(|own| own == secret));
    agrees
        .then_some(proof)
        .ok_or_else(|| OAuthError::new("invalid_request", "The header and the form name different client credentials."))
}

/// Counts what a client gets wrong as any other bad credential.
pub(super) async fn guarded<T>(
    call: &Call,
    check: impl Future<Output = Result<T, OAuthError>>,
) -> Result<T, OAuthError> {
    let guesses = &call.rates.bad_credentials;
    let address = call.client.address;
    guesses.check(address)?;
    check.await.inspect_err(|error| {
        if error.code.is_some() {
            guesses.count(address);
            record_denial(call, &error.refusal);
        }
    })
}

pub(super) fn record_denial(call: &Call, refusal: &Refusal) {
    call.audit.record_denial(|| {
        let event = Event::new(EventKind::Denied).by(refusal.account.as_deref().unwrap_or_default());
        event.on(call.target.describe()).detail(refusal).from(&call.client)
    });
}

/// Returns the client's id.
pub(super) async fn authenticate(call: &Call, services: &Services) -> Result<String, OAuthError> {
    let proof = client_proof(call)?;
    services.oauth.authenticate(&proof).await.map(|()| proof.id)
}

/// Returns the account, the secret that it gave, and where both are kept.
pub(super) async fn authenticate_service<'a>(
    call: &Call,
    services: &'a Services,
) -> Result<(ServiceAccount, ClientSecret, &'a ServiceAccounts), OAuthError> {
    let proof = client_proof(call)?;
    let Some(name) = ServiceAccount::name_in(&proof.id) else {
        services.oauth.authenticate(&proof).await?;
        return Err(OAuthError::new("unauthorized_client", "Only a service account may do this."));
    };
    let unknown = || proof.refused("there is no such service account");
    let accounts = &services.authority.builtin().map_err(|_| unknown())?.services;
    let account = match accounts.get(name, call.now).await {
        Err(refusal) if !refusal.is_fault() => return Err(unknown()),
        found => found?,
    };
    let refused = |cause: &str| {
        let error = proof.refused(cause);
        OAuthError { refusal: error.refusal.for_user(&account.user.id(&call.config)), ..error }
    };
    let secret = proof
        .secrets
        .iter()
        .find_map(|secret| account.find_secret(secret))
        .ok_or_else(|| refused("its secret is wrong or missing"))?
        .clone();
    account
        .user
        .caller(&call.config)
        .and_then(|caller| caller.require_login())
        .map_err(|no| refused(&no.to_string()))?;
    accounts.note_use(&account.user.key(), &secret, call.client.address, call.now).await;
    Ok((account, secret, accounts))
}
