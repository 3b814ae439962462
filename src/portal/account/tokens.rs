//! `/tokens`: personal access tokens.

use std::collections::HashMap;

use http::StatusCode;
use serde::Deserialize;
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use crate::config::parser::{Period, checker};
use crate::identity::actions::Actor;
use crate::identity::actions::tokens::{CreateToken, RevokeAllTokens, RevokeToken, SetTokenActive};
use crate::identity::authority::{Authority, NewToken, TokenInfo, TokenOwner};
use crate::platform::base::refusal::{Input, Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::webhook::Signed;
use crate::platform::store::Slice;
use crate::policy::Scope;
use crate::portal::listing::{OwnerFilter, Paging};
use crate::portal::pages::views::{TokenList, TokenStatus, TokenView};
use crate::portal::{Answer, Call, Named, Use, done, json};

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
    pub fn check(self, call: &Call) -> Result<CreateToken, Refusal> {
        let bad = |detail: &'static str| Reason::BadRequest.says(detail);
        let name = self.name.trim();
        if name.is_empty() || name.chars().count() > MAX_NAME || name.contains(char::is_control) {
            return Err(bad("`name` must have 1 to 100 characters, and no control characters.").about(Input::Name));
        }
        Scope::check_list(&self.scopes).map_err(|detail| bad(detail).about(Input::Scopes))?;
        let life = match &self.expires_in {
            Value::Null => None,
            Value::String(text) => Some(Period::parse(text)),
            seconds => Some(Period::parse(&format!("{seconds}s"))),
        };
        let life = life.transpose().map_err(|_| {
            bad("`expires_in` must be seconds, or a duration such as \"90d\": 1s to 3650d.").about(Input::Lifetime)
        })?;
        let new = NewToken { name: name.into(), scopes: self.scopes, expires_at: life.map(|life| call.now + life.0) };
        Ok(CreateToken { new, message: (call.headers.clone(), call.bytes().to_vec().into()) })
    }
}

/// Create a token. Its secret is in this answer alone
#[utoipa::path(post, path = "/tokens", operation_id = "createToken", request_body = Request, responses((status = 201, body = TokenView)))]
pub async fn create(call: Call) -> Answer {
    let created = call.act_on(call.json().and_then(|request: Request| request.check(&call))).await?;
    json(StatusCode::CREATED, &TokenView::with_secrets(created, call.now))
}

/// One's own tokens or, with `admin:tokens`, others'
#[utoipa::path(get, path = "/tokens", operation_id = "listTokens", params(OwnerFilter, Paging), responses((status = 200, body = TokenList)))]
pub async fn list(call: Call, authority: Use<Authority>) -> Answer {
    json(StatusCode::OK, &find(&call, &authority, &call.parameters()?).await?)
}

pub async fn find(call: &Call, authority: &Authority, filter: &OwnerFilter) -> Result<TokenList, Refusal> {
    let paging = call.parameters::<Paging>()?;
    let window = paging.window()?;
    let who = call.caller(if filter.user().is_some() || filter.all { "admin:tokens" } else { "tokens:read" }).await?;
    let owner = filter.owner(authority, call.now).await?;
    let page = match &owner {
        Some((key, found)) => paging.cut(authority.tokens(TokenOwner { key, name: &found.id }).await?, place).await?,
        None if filter.all => authority.builtin()?.tokens.all(window).await?,
        None => paging.cut(authority.tokens(Actor::of(who)?.owner()).await?, place).await?,
    };
    let tokens = views(call, authority, page.items).await?;
    let mut list = TokenList::new(Slice { items: tokens, next: page.next, previous: page.previous }, |view| view);
    let people = authority.people(list.user_ids()).await?;
    list.add_names(&people);
    Ok(TokenList { others: owner.map(|(_, found)| found.others).unwrap_or_default(), ..list })
}

fn place(token: &TokenInfo) -> (Time, &str) {
    (token.created_at, &token.id)
}

/// A token that is good in itself does not work while its owner is shut out.
pub async fn views(call: &Call, authority: &Authority, tokens: Vec<TokenInfo>) -> Result<Vec<TokenView>, Refusal> {
    let mut views: Vec<TokenView> = tokens.into_iter().map(|token| TokenView::new(token, call.now)).collect();
    let Ok(builtin) = authority.builtin() else { return Ok(views) };
    let mut by_owner = HashMap::new();
    for view in views.iter_mut().filter(|view| view.status == TokenStatus::Active) {
        if !by_owner.contains_key(&view.user) {
            let status = match builtin.users.find(&view.user).await {
                Ok((_, owner)) => TokenStatus::by_owner(&owner, &call.config),
                Err(fault) if fault.is_fault() => return Err(fault),
                Err(_) => TokenStatus::OwnerSuspended,
            };
            by_owner.insert(view.user.clone(), status);
        }
        view.status = by_owner.get(&view.user).copied().unwrap_or(view.status);
    }
    Ok(views)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Reach {
    /// Also the tokens that were made with it, and with those.
    #[serde(default)]
    descendants: bool,
}

/// Revoke one's own token or, with `admin:tokens`, anyone's
#[utoipa::path(delete, path = "/tokens/{id}", operation_id = "revokeToken", params(("id" = String, Path), Reach), responses((status = 204)))]
pub async fn revoke(call: Call, Named(id): Named) -> Answer {
    call.act_on(call.parameters().map(|Reach { descendants }| RevokeToken { id, descendants }))
        .await
        .and_then(|()| done())
}

/// Revoke all of one's own tokens or, with `admin:tokens`, all of anyone's
#[utoipa::path(delete, path = "/users/{id}/tokens", operation_id = "revokeUserTokens", params(("id" = String, Path)), responses((status = 204)))]
pub async fn revoke_users(call: Call, Named(id): Named) -> Answer {
    call.act(RevokeAllTokens(id)).await.and_then(|()| done())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TokenChange {
    active: bool,
}

/// Deactivate a token, or activate it again
#[utoipa::path(patch, path = "/tokens/{id}", operation_id = "updateToken", params(("id" = String, Path), Reach), request_body = TokenChange, responses((status = 200, body = TokenView)))]
pub async fn update(call: Call, Named(id): Named) -> Answer {
    let read = || {
        let TokenChange { active } = call.json()?;
        Ok(SetTokenActive { id, active, descendants: call.parameters::<Reach>()?.descendants })
    };
    json(StatusCode::OK, &TokenView::new(call.act_on(read()).await?, call.now))
}

/// Sign a callback to a token's holder, with that token's signing secret
#[utoipa::path(post, path = "/tokens/{id}/sign", operation_id = "signCallback",
    params(("id" = String, Path), ("message" = Option<String>, Query, nullable = false, pattern = "^[A-Za-z0-9_-]{1,64}$", description = "Your id for it, the same on each retry")),
    request_body(content = String, content_type = "text/plain", description = "The payload, exactly as it will be sent"), responses((status = 200, body = Signed)))]
pub async fn sign(call: Call, Named(id): Named) -> Answer {
    call.caller("callbacks:sign").await?;
    let message = call.query("message").unwrap_or_else(|| hex::encode(crate::platform::keys::random::<16>()));
    if !checker::is_name(&message) {
        return Err(Reason::BadRequest.says("`message` must be 1 to 64 letters, digits, `-` or `_`."));
    }
    let secret = call.credentials.callback_secret(&id, call.now).await?;
    let secret = secret.ok_or_else(|| Reason::NotFound.says("There is no such token, or it no longer works."))?;
    json(StatusCode::OK, &secret.sign(&message, call.bytes(), call.now))
}
