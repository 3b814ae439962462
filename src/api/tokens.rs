//! `/tokens`: one's own personal access tokens.

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::call::{Call, Named};
use super::{Answer, done, json};
use crate::authority::{NewToken, TokenInfo};
use crate::config::Period;
use crate::credential::{Identified, Source};
use crate::policy::Scope;
use crate::refusal::{Reason, Refusal};
use crate::time::Time;

const MAX_NAME: usize = 100;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    name: String,
    scopes: Vec<Scope>,
    /// Seconds, or a duration such as `90d`.
    #[serde(default)]
    expires_in: Value,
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

#[derive(Serialize)]
struct View {
    id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
    name: String,
    scopes: Vec<Scope>,
    created_at: String,
    expires_at: Option<String>,
    last_used_at: Option<String>,
}

impl From<TokenInfo> for View {
    fn from(token: TokenInfo) -> Self {
        Self {
            id: token.id,
            token: None,
            name: token.name,
            scopes: token.scopes,
            created_at: token.created_at.to_string(),
            expires_at: token.expires_at.map(|at| at.to_string()),
            last_used_at: token.last_used_at.map(|at| at.to_string()),
        }
    }
}

pub async fn create(call: Call) -> Answer {
    let account = call.account("tokens:write").await?;
    let new = within_parent(call.json::<Request>()?.check(call.now)?, &account.who, call.now)?;
    let (token, secret) = call.app.authority.create_token(account.owner(), new, call.now).await?;
    json(StatusCode::CREATED, &View { token: Some(secret), ..token.into() })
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

pub async fn list(call: Call) -> Answer {
    let account = call.account("tokens:read").await?;
    let tokens: Vec<View> = call.app.authority.tokens(account.owner()).await?.into_iter().map(View::from).collect();
    json(StatusCode::OK, &serde_json::json!({ "tokens": tokens }))
}

pub async fn revoke(call: Call, Named(id): Named) -> Answer {
    let account = call.account("tokens:write").await?;
    match call.app.authority.revoke_token(account.owner(), &id).await? {
        true => done(),
        false => Err(Reason::NotFound.says("You have no such token.")),
    }
}
