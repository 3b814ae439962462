//! The token endpoint with its grants, and revocation (RFC 7009).

use std::borrow::Cow;

use axum::extract::State;
use http::StatusCode;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::client_auth::{authenticate, authenticate_service, claimed_id, guarded, record_denial};
use super::{OAuthAnswer, app_device, device, exchange};
use crate::config::ListedClient;
use crate::identity::actions::sessions::{GiveUpAccessToken, SignOut};
use crate::identity::authority::builtin::service_accounts::AccessWish;
use crate::identity::credentials::{Issued, Kind};
use crate::identity::oauth::{OAuthError, Redemption, one_resource, unknown_resource};
use crate::identity::session::{self, AppGrant, SessionId, TokenPair};
use crate::identity::sign_in::Proof;
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::policy::{Resource, Scope};
use crate::portal::{Call, KeptAnswer, Services, json};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Form {
    grant_type: String,
    client_id: String,
    code: String,
    code_verifier: String,
    redirect_uri: String,
    device_code: String,
    refresh_token: String,
    scope: String,
    token: String,
}

#[derive(Serialize)]
pub(super) struct Tokens {
    access_token: String,
    token_type: &'static str,
    expires_in: u64,
    scope: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    refresh_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    id_token: Option<String>,
}

pub(super) fn filled(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

pub(super) fn form<T: DeserializeOwned>(call: &Call) -> Result<T, OAuthError> {
    call.form().map_err(|_| OAuthError::new("invalid_request", "The form is malformed."))
}

/// What the form names as `resource`; or as `audience`, which is ignored unless the sender `has_apis` to choose from.
pub(super) fn named_resource(call: &Call, has_apis: bool) -> Result<Option<Cow<'_, str>>, OAuthError> {
    let pairs = form_urlencoded::parse(call.bytes());
    one_resource(pairs.filter(|(name, _)| name == "resource" || (has_apis && name == "audience")).map(|(_, it)| it))
}

/// The API or MCP server that the form names. With no `client`, only the latter.
pub(super) fn resource<'a>(
    call: &'a Call,
    client: Option<&'a ListedClient>,
) -> Result<Option<&'a Resource>, OAuthError> {
    let name = named_resource(call, client.is_some_and(|client| !client.audiences.is_empty()))?;
    name.map(|name| call.config.resource_for(client, &name).ok_or_else(unknown_resource)).transpose()
}

pub(super) fn check_resource(call: &Call, grant: &AppGrant) -> Result<(), OAuthError> {
    let named = resource(call, call.config.oauth.client(&grant.client))?;
    let is_granted = named.is_none_or(|named| grant.resource.as_ref().is_some_and(|own| own.includes(named)));
    is_granted.then_some(()).ok_or_else(|| OAuthError::new("invalid_target", "This grant is for another `resource`."))
}

pub(super) fn parse_scopes(text: &str) -> Result<Vec<Scope>, OAuthError> {
    let scopes = text.split_whitespace().map(|scope| Scope::try_from(scope.to_owned())).collect::<Result<Vec<_>, _>>();
    let scopes = scopes.ok().filter(|scopes| Scope::check_list(scopes).is_ok());
    scopes.ok_or_else(|| OAuthError::new("invalid_scope", "`scope` must be up to 100 patterns, such as `app:read`."))
}

pub async fn issue(call: Call, services: State<Services>) -> OAuthAnswer {
    let form: Form = form(&call)?;
    let tokens = match form.grant_type.as_str() {
        device::DEVICE_GRANT if device::is_for_app(&call, &claimed_id(&call)) => {
            app_device::collect(&call, &services, &form.device_code).await?
        }
        device::DEVICE_GRANT => {
            return device::collect(&call, &services.sign_in, &form.client_id, &form.device_code).await;
        }
        "refresh_token" if !session::is_app_refresh_token(&form.refresh_token) => {
            call.limit_sign_ins()?;
            let pair = services.sessions.rotate(&form.refresh_token, None, &call.client, call.now).await;
            if let Some(refusal) = pair.as_ref().err().filter(|refusal| refusal.account.is_some()) {
                record_denial(&call, refusal);
            }
            return Ok(json(StatusCode::OK, &pair?)?);
        }
        "refresh_token" => guarded(&call, refresh(&call, &services, &form)).await?,
        "authorization_code" if call.config.oauth.is_on => guarded(&call, redeem(&call, &services, &form)).await?,
        "client_credentials" => guarded(&call, for_service(&call, &services, &form)).await?,
        exchange::EXCHANGE_GRANT if call.config.oauth.is_on => {
            // Only this can be a guess. A backend's own address must not be held up for its users' ended sessions.
            let client = guarded(&call, authenticate(&call, &services)).await?;
            let answer = exchange::exchange(&call, &services.oauth, &client).await.inspect_err(|error| {
                error.code.inspect(|_| record_denial(&call, &error.refusal));
            });
            return Ok(json(StatusCode::OK, &answer?)?);
        }
        _ => {
            return Err(OAuthError::new(
                "unsupported_grant_type",
                "This `grant_type` is not offered. The server's metadata lists those that are.",
            ));
        }
    };
    Ok(json(StatusCode::OK, &tokens)?)
}

pub(super) fn for_app(call: &Call, pair: TokenPair, grant: &AppGrant, id_token: Option<String>) -> Tokens {
    let TokenPair { access_token, refresh_token, token_type, expires_in } = pair;
    // Without `offline_access` it ends with the browser's session.
    let is_confidential = call.config.oauth.client(&grant.client).is_some_and(ListedClient::is_confidential);
    Tokens {
        access_token,
        token_type,
        expires_in,
        scope: grant.scope_text(),
        refresh_token: (grant.is_offline || is_confidential).then_some(refresh_token),
        id_token,
    }
}

async fn redeem(call: &Call, services: &Services, form: &Form) -> Result<Tokens, OAuthError> {
    let (Services { oauth, sign_in, .. }, client) = (services, authenticate(call, services).await?);
    let code = filled(&form.code).ok_or_else(|| OAuthError::new("invalid_request", "`code` is missing."))?;
    let given = Redemption {
        code,
        client: &client,
        redirect_uri: filled(&form.redirect_uri),
        verifier: filled(&form.code_verifier),
    };
    let id = SessionId::of_code(code);
    let code = oauth.redeem(&given, call.now).await?;
    if let Some(answer) = &code.kept_answer {
        // If the consent form is sent again now, it must get a new code. A second use of this one would end the grant.
        services.records.discard::<KeptAnswer>(answer).await.map_err(Refusal::from)?;
    }
    check_resource(call, &code.grant)?;
    let proof = Proof::Authorization(code.browser.clone(), id.clone(), Box::new(code.grant.clone()));
    let who = sign_in.advance(call.attempt(None), proof, call.now).await?.into_result()?;
    let mut pair = sign_in.start_with_pair(call.note_sign_in(who), call.request()).await?;
    oauth.confirm(&given, &code, call.now).await?;
    pair.access_token = oauth.in_format_of(&client, pair.access_token, &call.credentials, call.now).await?;
    let id_token = oauth.id_token(&id, &pair.access_token, code.nonce.as_deref(), call.now).await?;
    oauth.watch(&id, call.now).await?;
    Ok(for_app(call, pair, &code.grant, id_token))
}

/// The new token has the grant's scopes, whatever `scope` says, and the answer names them.
async fn refresh(call: &Call, services: &Services, form: &Form) -> Result<Tokens, OAuthError> {
    let (Services { oauth, sessions, .. }, client) = (services, authenticate(call, services).await?);
    let (id, session, _) = sessions.of_refresh_token(&form.refresh_token, call.now).await?;
    let grant = session.holder.grant().cloned().ok_or_else(session::ended)?;
    check_resource(call, &grant)?;
    let mut pair = sessions.rotate(&form.refresh_token, Some(&client), &call.client, call.now).await?;
    oauth.keep_client(&client, call.now).await?;
    pair.access_token = oauth.in_format_of(&client, pair.access_token, &call.credentials, call.now).await?;
    let id_token = oauth.id_token(&id, &pair.access_token, None, call.now).await?;
    Ok(for_app(call, pair, &grant, id_token))
}

async fn for_service(call: &Call, services: &Services, form: &Form) -> Result<Tokens, OAuthError> {
    let (account, secret, accounts) = authenticate_service(call, services).await?;
    let held = secret.scopes.as_ref().map(|held| held.iter().map(Scope::as_str).collect::<Vec<_>>().join(" "));
    let scope = filled(form.scope.trim()).or(held.as_deref()).unwrap_or("*");
    let scopes = parse_scopes(scope)?;
    let unknown = || OAuthError::new("invalid_target", "`resource` must be an API's audience, or an MCP server's URL.");
    let is_meant = |audience: &str| call.config.has_main_api() || call.config.apis().any(|api| api.is_named(audience));
    let mut fields = form_urlencoded::parse(call.bytes());
    let name = named_resource(call, fields.any(|(name, value)| name == "audience" && is_meant(&value)))?;
    let resource = name.map(|name| call.config.any_resource(&name).cloned().ok_or_else(unknown)).transpose()?;
    let life = call.config.session.token_lifetime.0.min(call.now.until(secret.expires_at.unwrap_or(Time::NEVER)));
    let wish = AccessWish { scopes, resource, until: call.now + life };
    let issued = accounts.issue_token(&account, &secret, wish, &services.authority.minter, call.now).await;
    let access_token = issued.map_err(|no| match no.reason {
        Reason::InsufficientScope => {
            OAuthError::new("invalid_scope", "This secret has only the scopes of the token that made it.")
        }
        _ => no.into(),
    })?;
    let secret = secret.id;
    let event = Event::new(EventKind::Refresh).by(&account.user.id(&call.config)).on(format!("secret {secret}"));
    call.audit.record(event.detail(format!("client credentials, with scopes: {scope}")).from(&call.client));
    Ok(Tokens {
        access_token,
        token_type: "Bearer",
        expires_in: life.as_secs(),
        scope: scope.into(),
        refresh_token: None,
        id_token: None,
    })
}

/// Either token of a pair ends its session. One that is not good is no error: it is as revoked as it can be.
pub async fn revoke(call: Call, services: State<Services>) -> OAuthAnswer {
    let form: Form = form(&call)?;
    let token = filled(&form.token).ok_or_else(|| OAuthError::new("invalid_request", "`token` is missing."))?;
    let token = &call.credentials.unwrapped(token).await?;
    let another = || OAuthError::of("invalid_grant", Reason::AuthInvalid.says("This token is another client's."));
    if let Some(kind) = Issued::kind_of(token) {
        let holder = match kind {
            Kind::ServiceToken => guarded(&call, authenticate_service(&call, &services)).await?.0.user.id(&call.config),
            _ => guarded(&call, authenticate(&call, &services)).await?,
        };
        call.act_as_visitor(GiveUpAccessToken { holder, token: token.into() })
            .await?
            .then_some(())
            .ok_or_else(another)?;
        return Ok(json(StatusCode::OK, &json!({}))?);
    }
    let client = match session::is_clients_token(token) {
        true => Some(guarded(&call, authenticate(&call, &services)).await?),
        false => call.limit_sign_ins().map(|()| None)?,
    };
    call.act_as_visitor(SignOut::Pair { token: token.into(), client }).await?;
    Ok(json(StatusCode::OK, &json!({}))?)
}
