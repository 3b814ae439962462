//! How a client proves who it is, at every endpoint that asks.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::AUTHORIZATION;
use serde::Deserialize;

use super::token::{filled, form};
use crate::identity::authority::ServiceAccount;
use crate::identity::authority::builtin::service_accounts::{ClientSecret, ServiceAccounts};
use crate::identity::oauth::{ClientAssertion, ClientProof, OAuthError};
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::portal::{Call, Services};

const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

#[derive(Default, Deserialize)]
#[serde(default)]
struct Form {
    client_id: String,
    client_secret: String,
    client_assertion_type: String,
    client_assertion: String,
}

fn client_proof(call: &Call) -> Result<ClientProof, OAuthError> {
    let form: Form = form(call)?;
    let proof = secret_proof(call, &form)?;
    if form.client_assertion.is_empty() {
        return Ok(proof);
    }
    if !proof.secrets.is_empty() {
        return Err(OAuthError::new("invalid_request", "Send a secret or a `client_assertion`, not both."));
    }
    if form.client_assertion_type != JWT_BEARER {
        let refusal = Reason::AuthInvalid.says(format!("`client_assertion_type` must be {JWT_BEARER}."));
        return Err(OAuthError::of("invalid_client", refusal));
    }
    let assertion = ClientAssertion { text: form.client_assertion, audiences: own_addresses(call) };
    let id = filled(&proof.id).map(Into::into).or_else(|| assertion.claimed_client()).unwrap_or_default();
    Ok(ClientProof { id, secrets: Vec::new(), assertion: Some(assertion) })
}

/// The id that the request gives, in the form or else in its proof. Nothing has been checked.
pub(super) fn claimed_id(call: &Call) -> String {
    let in_form = form::<Form>(call).ok().map(|form| form.client_id).filter(|id| !id.is_empty());
    in_form.or_else(|| Some(client_proof(call).ok()?.id)).unwrap_or_default()
}

/// The issuer, the token endpoint and this endpoint, in each way that the metadata gives them.
fn own_addresses(call: &Call) -> Vec<String> {
    let site = &call.config.site;
    let mut origins = vec![site.origin.clone(), call.api_origin().into()];
    origins.extend(site.origin_of(&call.target.host).map(String::from));
    origins.sort();
    origins.dedup();
    let token_endpoint = format!("{}/oauth/token", site.prefix);
    let paths = ["", &site.prefix, &token_endpoint, call.target.path()];
    origins.iter().flat_map(|origin| paths.map(|path| format!("{origin}{path}"))).collect()
}

/// From `Authorization: Basic`, or from the form.
fn secret_proof(call: &Call, form: &Form) -> Result<ClientProof, OAuthError> {
    let header = call.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, encoded)) = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic")) else {
        return Ok(ClientProof {
            id: form.client_id.clone(),
            secrets: filled(&form.client_secret).map(Into::into).into_iter().collect(),
            assertion: None,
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
        assertion: None,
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
    services.oauth.authenticate(&proof, call.now).await.map(|()| proof.id)
}

/// Returns the account, the secret that it gave, and where both are kept.
pub(super) async fn authenticate_service<'a>(
    call: &Call,
    services: &'a Services,
) -> Result<(ServiceAccount, ClientSecret, &'a ServiceAccounts), OAuthError> {
    let proof = client_proof(call)?;
    let Some(name) = ServiceAccount::name_in(&proof.id) else {
        services.oauth.authenticate(&proof, call.now).await?;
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
