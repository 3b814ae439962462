//! `/tokens`: personal access tokens.

use http::StatusCode;
use serde::Deserialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::call::{Account, Call, Named};
use super::listing::{Paging, Whose};
use super::{Answer, done, json};
use crate::audit::Kind;
use crate::authority::{NewToken, Owner};
use crate::config::Period;
use crate::credential::{Identified, Source};
use crate::keys::webhook::Signed;
use crate::policy::Scope;
use crate::refusal::{Reason, Refusal};
use crate::store::Page;
use crate::time::Time;
use crate::views::{TokenView, Tokens};

const MAX_NAME: usize = 100;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = NewToken)]
pub struct Request {
    #[schema(min_length = 1, max_length = 100)]
    pub name: String,
    #[schema(max_items = 100)]
    pub scopes: Vec<Scope>,
    /// Seconds, or a duration such as `90d`.
    #[serde(default)]
    pub expires_in: Value,
}

impl Request {
    fn check(self, now: Time) -> Result<NewToken, Refusal> {
        let bad = |detail: &'static str| Reason::BadRequest.says(detail);
        let name = self.name.trim();
        if name.is_empty() || name.chars().count() > MAX_NAME || name.contains(char::is_control) {
            return Err(bad("`name` must have 1 to 100 characters, and no control characters."));
        }
        Scope::check_list(&self.scopes).map_err(bad)?;
        let life = match &self.expires_in {
            Value::Null => None,
            Value::String(text) => Some(Period::parse(text)),
            seconds => Some(Period::parse(&format!("{seconds}s"))),
        };
        let life = life
            .transpose()
            .map_err(|_| bad("`expires_in` must be seconds, or a duration such as \"90d\": 1s to 3650d."))?;
        Ok(NewToken { name: name.into(), scopes: self.scopes, expires_at: life.map(|life| now + life.0) })
    }
}

/// Create a token. Its secret is in this answer alone
#[utoipa::path(post, path = "/tokens", operation_id = "createToken", request_body = Request, responses((status = 201, body = TokenView)))]
pub async fn create(call: Call) -> Answer {
    let account = call.account("tokens:write").await?;
    json(StatusCode::CREATED, &add(&call, &account, call.json()?).await?)
}

pub async fn add(call: &Call, account: &Account, request: Request) -> Result<TokenView, Refusal> {
    let new = within_parent(request.check(call.now)?, &account.who, call.now)?;
    let (token, secrets) = call.app.authority.create_token(account.owner(), new, call.now).await?;
    let scopes = token.scopes.iter().map(Scope::as_str).collect::<Vec<_>>().join(" ");
    call.audit(Kind::TokenCreated, format!("token {}", token.id), format!("{}, with scopes: {scopes}", token.name));
    Ok(TokenView {
        token: Some(secrets.token),
        signing_secret: secrets.signing_secret.map(|own| own.expose().into()),
        ..token.into()
    })
}

/// A token cannot make one that is wider or lives longer than itself.
fn within_parent(mut new: NewToken, parent: &Identified, now: Time) -> Result<NewToken, Refusal> {
    if let Some(own) = &parent.caller.scopes
        && let Some(wider) = new.scopes.iter().find(|wanted| !own.iter().any(|scope| scope.covers(wanted)))
    {
        return Err(
            Reason::InsufficientScope.says(format!("This token cannot create one with the wider scope {wider}."))
        );
    }
    if matches!(parent.source, Source::Token { expires_at: Some(end), .. } if end <= now) {
        return Err(
            Reason::Forbidden.says("This token's expiry is not known, so it cannot create another. Use a session.")
        );
    }
    if let Source::Token { expires_at: Some(end), .. } = parent.source
        && *new.expires_at.get_or_insert(end) > end
    {
        return Err(
            Reason::Forbidden.says(format!("This token expires at {end}, and cannot create one that lives longer."))
        );
    }
    Ok(new)
}

/// One's own tokens or, with `admin:tokens`, others'
#[utoipa::path(get, path = "/tokens", operation_id = "listTokens", params(Whose, Paging), responses((status = 200, body = Tokens)))]
pub async fn list(call: Call) -> Answer {
    json(StatusCode::OK, &find(&call, &call.parameters()?).await?)
}

pub async fn find(call: &Call, whose: &Whose) -> Result<Tokens, Refusal> {
    let (authority, paging) = (&call.app.authority, call.parameters::<Paging>()?);
    let limit = paging.limit()?;
    let who = call.caller(if whose.user().is_some() || whose.all { "admin:tokens" } else { "tokens:read" }).await?;
    let page = match whose.user() {
        Some(name) => {
            Page { items: authority.tokens(Owner { key: &authority.key_of(name).await?, name }).await?, next: None }
        }
        None if whose.all => authority.builtin()?.all_tokens(paging.after(), limit).await?,
        None => Page { items: authority.tokens(Call::account_of(who)?.owner()).await?, next: None },
    };
    Ok(Tokens { tokens: page.items.into_iter().map(Into::into).collect(), next: page.next })
}

fn missing() -> Refusal {
    Reason::NotFound.says("You have no such token.")
}

/// Revoke one's own token or, with `admin:tokens`, anyone's
#[utoipa::path(delete, path = "/tokens/{id}", operation_id = "revokeToken", params(("id" = String, Path)), responses((status = 204)))]
pub async fn revoke(call: Call, Named(id): Named) -> Answer {
    remove(&call, &id).await.and_then(|()| done())
}

pub async fn remove(call: &Call, id: &str) -> Result<(), Refusal> {
    let authority = &call.app.authority;
    let (key, name) = match (call.own_or_all("tokens:write", "admin:tokens").await?, authority.builtin()) {
        (None, Ok(builtin)) => builtin.token(id).await?.map(|(key, token)| (key, token.user)).ok_or_else(missing)?,
        _ => call.account("tokens:write").await.map(|own| (own.user, own.who.caller.user.clone()))?,
    };
    authority.revoke_token(Owner { key: &key, name: &name }, id).await?.then_some(()).ok_or_else(missing)?;
    call.audit(Kind::TokenRevoked, name, format!("token {id}"));
    Ok(())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TokenChange {
    active: bool,
}

/// Deactivate a token, or activate it again
#[utoipa::path(patch, path = "/tokens/{id}", operation_id = "updateToken", params(("id" = String, Path)), request_body = TokenChange, responses((status = 200, body = TokenView)))]
pub async fn update(call: Call, Named(id): Named) -> Answer {
    call.caller("admin:tokens").await?;
    json(StatusCode::OK, &set_active(&call, &id, call.json::<TokenChange>()?.active).await?)
}

pub async fn set_active(call: &Call, id: &str, active: bool) -> Result<TokenView, Refusal> {
    call.caller("admin:tokens").await?;
    let token = call.app.authority.builtin()?.set_token_active(id, active).await?.ok_or_else(missing)?;
    call.audit(if active { Kind::TokenActivated } else { Kind::TokenDeactivated }, &token.user, format!("token {id}"));
    Ok(token.into())
}

/// Sign a callback to a token's holder, with that token's signing secret
#[utoipa::path(post, path = "/tokens/{id}/sign", operation_id = "signCallback",
    params(("id" = String, Path), ("message" = Option<String>, Query, nullable = false, pattern = "^[A-Za-z0-9_-]{1,64}$", description = "Your id for it, the same on each retry")),
    request_body(content = String, content_type = "text/plain", description = "The payload, exactly as it will be sent"), responses((status = 200, body = Signed)))]
pub async fn sign(call: Call, Named(id): Named) -> Answer {
    call.caller("callbacks:sign").await?;
    let message = call.query("message").unwrap_or_else(|| hex::encode(crate::keys::random::<16>()));
    if !crate::config::is_name(&message) {
        return Err(Reason::BadRequest.says("`message` must be 1 to 64 letters, digits, `-` or `_`."));
    }
    let secret = call.app.authority.builtin()?.signing_secret(&id, call.now).await?;
    let secret = secret.ok_or_else(|| Reason::NotFound.says("There is no such token, or it no longer works."))?;
    json(StatusCode::OK, &secret.sign(&message, call.bytes(), call.now))
}
