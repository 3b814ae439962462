//! The token endpoint's grant of RFC 8693.

use serde::Deserialize;
use serde_json::{Value, json};

use super::token::{filled, form, named_resource, parse_scopes};
use crate::identity::callers::{Carrier, Credential};
use crate::identity::oauth::{Exchange, OAuthError, OAuthServer};
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::time::Time;
use crate::policy::Scope;
use crate::portal::Call;

pub const EXCHANGE_GRANT: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

#[derive(Default, Deserialize)]
#[serde(default)]
struct Form {
    subject_token: String,
    subject_token_type: String,
    requested_token_type: String,
    actor_token: String,
    scope: String,
}

impl Form {
    fn check(&self) -> Result<(), OAuthError> {
        let faults = [
            (self.subject_token.is_empty(), "`subject_token` is missing."),
            (
                ![JWT, ACCESS_TOKEN].contains(&self.subject_token_type.as_str()),
                "`subject_token_type` must be RFC 8693's URN for `jwt` or for `access_token`.",
            ),
            (
                filled(&self.requested_token_type).is_some_and(|wanted| wanted != ACCESS_TOKEN),
                "An exchange gives only access tokens.",
            ),
            (!self.actor_token.is_empty(), "Send no `actor_token`: the client that authenticates is the actor."),
        ];
        let fault = faults.into_iter().find(|(is_so, _)| *is_so);
        fault.map_or(Ok(()), |(_, detail)| Err(OAuthError::new("invalid_request", detail)))
    }
}

/// `client` has authenticated.
pub async fn exchange(call: &Call, oauth: &OAuthServer, client: &str) -> Result<Value, OAuthError> {
    let client = call.config.oauth.client(client).filter(|client| !client.exchange_from.is_empty());
    let client = client.ok_or_else(|| OAuthError::new("unauthorized_client", "This client has no `exchange_from`."))?;
    let form: Form = form(call)?;
    form.check()?;
    let api = named_resource(call, true)?.and_then(|name| client.audience(&name));
    let api = api.ok_or_else(|| OAuthError::new("invalid_target", "Name one of this client's `audiences`."))?;
    let scopes = filled(form.scope.trim()).map(parse_scopes).transpose()?;

    // Libraries call any token an access token, and an access token may be a JWT. So the token itself decides.
    let presented = Credential::presented(Carrier::Authorization, form.subject_token.as_bytes(), &call.config);
    let (id, until) = match presented.is_for_one_server() {
        true => {
            let who = call.credentials.inspect(&presented, call.now).await;
            let who = who.map_err(|no| OAuthError::of("invalid_request", no))?;
            (oauth.credential_behind(client, &who)?, who.expires_at)
        }
        false => (oauth.asserted_credential(client, &form.subject_token, call.now).await?, Time::NEVER),
    };
    let subject = oauth.subject_of_exchange(&call.credentials, &id, call.now).await?;
    let user = &subject.caller.user;
    call.rates.exchanges.take(&format!("{} {user}", client.id))?;
    let made = oauth.exchange(&subject, Exchange { client, api, scopes, until }, call.now).await?;

    let detail = format!("exchanged by {} for a token to {}", client.id, call.config.name_of(api));
    let event = Event::new(EventKind::Refresh).by(user).on(id.as_str().replacen('.', " ", 1));
    call.audit.record(event.detail(detail).from(&call.client));
    let scope = made.scopes.map_or("*".into(), |scopes| scopes.iter().map(Scope::as_str).collect::<Vec<_>>().join(" "));
    Ok(json!({
        "access_token": oauth.in_format_of(&client.id, made.token, &call.credentials, call.now).await?,
        "issued_token_type": ACCESS_TOKEN,
        "token_type": "Bearer",
        "expires_in": call.now.until(made.expires_at).as_secs(),
        "scope": scope,
    }))
}
