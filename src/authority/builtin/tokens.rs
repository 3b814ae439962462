//! Personal access tokens. Only a hash is stored, and the first half of that hash is the token's id.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Builtin, User, UserKey};
use crate::authority::{NewToken, Owner, ResolvedToken, Secrets, Standing, TokenInfo, invalid_token};
use crate::keys;
use crate::keys::webhook::SigningSecret;
use crate::policy::{Caller, Method, Scope};
use crate::refusal::{Reason, Refusal};
use crate::store::{Index, Page, Record, Stamp};
use crate::time::Time;

const MAX_PER_USER: usize = 500;
const TOUCH_EVERY: Duration = Duration::from_secs(60);
const BY_USER: Index = Index("user-tokens");

#[derive(Serialize, Deserialize)]
pub struct Token {
    pub id: String,
    hash: String,
    signing_secret: SigningSecret,
    pub user: UserKey,
    owner: String,
    active: bool,
    pub name: String,
    pub scopes: Vec<Scope>,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    pub last_used_at: Option<Time>,
}

impl Token {
    /// When its next use is worth writing down.
    pub fn touch_at(&self) -> Time {
        self.last_used_at.map_or(Time::default(), |last| last + TOUCH_EVERY)
    }
}

impl From<Token> for TokenInfo {
    fn from(Token { id, owner, active, name, scopes, created_at, expires_at, last_used_at, .. }: Token) -> Self {
        Self { id, user: owner, active, name, scopes, created_at, expires_at, last_used_at }
    }
}

impl Record for Token {
    const KIND: &'static str = "token";

    /// It is kept a week longer, so that its holder is told "expired" and its owner can see which one it was.
    fn expires_at(&self) -> Option<Time> {
        self.expires_at.map(|end| end + Duration::from_secs(7 * 24 * 3600))
    }
}

fn id_and_hash(secret: &str) -> (String, String) {
    let hash = hex::encode(keys::sha256(secret));
    (hash.chars().take(32).collect(), hash)
}

impl Builtin {
    pub async fn create_token(
        &self,
        Owner { key: user, name: owner }: Owner<'_>,
        new: NewToken,
        now: Time,
    ) -> Result<(TokenInfo, Secrets), Refusal> {
        if BY_USER.has_at_least::<Token>(&self.records, user.as_str(), MAX_PER_USER).await? {
            return Err(
                Reason::Conflict.says(format!("You have {MAX_PER_USER} tokens, which is the most. Revoke one first."))
            );
        }
        let secret =
            format!("{}{}", self.config.token_prefixes.first().map_or("", String::as_str), keys::random_secret());
        let (id, hash) = id_and_hash(&secret);
        let NewToken { name, scopes, expires_at } = new;
        let token = Token {
            id,
            hash,
            signing_secret: SigningSecret::generate(),
            user: user.clone(),
            owner: owner.into(),
            active: true,
            name,
            scopes,
            created_at: now,
            expires_at,
            last_used_at: None,
        };
        BY_USER.add(&self.records, user.as_str(), &token.id, Record::expires_at(&token)).await?;
        self.records.put(&token.id, &token).await?;
        let secrets = Secrets { token: secret, signing_secret: Some(token.signing_secret.clone()) };
        Ok((token.into(), secrets))
    }

    pub async fn tokens(&self, user: &UserKey) -> Result<Vec<TokenInfo>, Refusal> {
        Ok(BY_USER
            .records::<Token>(&self.records, user.as_str())
            .await?
            .into_iter()
            .map(|(_, token)| token.into())
            .collect())
    }

    /// Everyone's.
    pub async fn all_tokens(&self, after: Option<&str>, limit: usize) -> Result<Page<TokenInfo>, Refusal> {
        let page = self.records.page(after, limit, |_, _: &Token| true).await?;
        Ok(Page { items: page.items.into_iter().map(|(_, token)| token.into()).collect(), next: page.next })
    }

    pub async fn token(&self, id: &str) -> Result<Option<(UserKey, TokenInfo)>, Refusal> {
        let token = if keys::is_hex(id, 32) { self.records.get::<Token>(id).await? } else { None };
        Ok(token.map(|token| (token.user.clone(), token.into())))
    }

    pub async fn set_token_active(&self, id: &str, active: bool) -> Result<Option<TokenInfo>, Refusal> {
        let set = |token: &mut Token| std::mem::replace(&mut token.active, active) != active;
        Ok(if keys::is_hex(id, 32) { self.records.update(id, set).await?.map(Into::into) } else { None })
    }

    /// False when the user has no such token.
    pub async fn revoke_token(&self, user: &UserKey, id: &str) -> Result<bool, Refusal> {
        if self.token(id).await?.is_none_or(|(owner, _)| owner != *user) {
            return Ok(false);
        }
        self.records.delete::<Token>(id).await?;
        BY_USER.remove(&self.records, user.as_str(), id).await;
        Ok(true)
    }

    pub async fn resolve_token(&self, secret: &str, now: Time) -> Result<ResolvedToken, Refusal> {
        let (id, hash) = id_and_hash(secret);
        let stamp = self.records.stamp::<Token>(&id);
        let token = self
            .records
            .get::<Token>(&id)
            .await?
            .filter(|token| keys::same(&token.hash, &hash))
            .ok_or_else(invalid_token)?;
        self.judge_token(token, vec![stamp], now).await
    }

    /// For signing a callback to a token's holder, which is done only while the token itself would be let in.
    pub async fn signing_secret(&self, id: &str, now: Time) -> Result<Option<SigningSecret>, Refusal> {
        let token = if keys::is_hex(id, 32) { self.records.get::<Token>(id).await? } else { None };
        let Some(token) = token else { return Ok(None) };
        self.judge_token(token, Vec::new(), now)
            .await
            .map(|good| good.signing_secret)
            .or_else(|no| if no.is_fault() { Err(no) } else { Ok(None) })
    }

    async fn judge_token(&self, token: Token, mut stamps: Vec<Stamp>, now: Time) -> Result<ResolvedToken, Refusal> {
        let expires_at = token.expires_at.unwrap_or(Time::NEVER);
        if now >= expires_at {
            return Err(Refusal::expired());
        }
        if !token.active {
            return Err(Reason::AuthInvalid.says("An administrator has deactivated this token."));
        }
        stamps.push(self.records.stamp::<User>(token.user.as_str()));
        let user = self.user(&token.user).await?;
        let confirmed_until = user.check_confirmed(&self.config, now)?;
        let caller = Caller {
            method: Method::Token,
            scopes: Some(token.scopes.clone()),
            token_id: Some(token.id.clone()),
            ..user.caller(&self.config)?
        };
        caller.require_login()?;
        let standing = Standing::new(caller, stamps, expires_at.min(confirmed_until));
        Ok(ResolvedToken {
            standing,
            touch_at: token.touch_at(),
            user: token.user,
            expires_at: token.expires_at,
            signing_secret: Some(token.signing_secret),
        })
    }

    pub async fn touch_token(&self, id: &str, now: Time) -> Result<(), Refusal> {
        let touch = |token: &mut Token| {
            let is_due = now >= token.touch_at();
            token.last_used_at = Some(now);
            is_due
        };
        self.records.update(id, touch).await.map(drop)
    }
}
