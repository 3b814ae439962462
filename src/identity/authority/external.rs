//! The interface of a service that keeps the users in place of the built-in authority.

use async_trait::async_trait;

use super::{
    CallerSnapshot, IssuerJwt, Jwt, NewToken, ResolvedToken, SessionOwner, Subject, TokenInfo, TokenSecrets, UserKey,
};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::UnverifiedJwt;
use crate::platform::store::{Stamp, StoreError};

#[async_trait]
pub trait ExternalAuthority: ExternalSignIn + ExternalTokens {
    /// For messages.
    fn label(&self) -> &'static str;

    fn check_live(&self) -> Result<(), StoreError>;

    fn user_key(&self, id: &str) -> UserKey;

    async fn snapshot(&self, owner: SessionOwner<'_>) -> Result<CallerSnapshot, Refusal>;

    async fn reissue(&self, old_jwt: &str) -> Result<Jwt, Refusal>;

    async fn check_named_user(&self, jwt: IssuerJwt<'_>) -> Result<Vec<Stamp>, Refusal>;

    /// Whether a bearer JWT names it as its issuer.
    fn issued(&self, jwt: &UnverifiedJwt<'_>) -> bool;

    /// Also returns the JWT's expiry.
    async fn resolve_jwt(&self, jwt: &UnverifiedJwt<'_>, now: Time) -> Result<(CallerSnapshot, Time), Refusal>;
}

#[async_trait]
pub trait ExternalSignIn: Send + Sync {
    /// The `kind` that its providers are listed with.
    fn provider_kind(&self) -> &'static str;

    /// The names of those that a browser can use.
    async fn web_providers(&self) -> Result<Vec<String>, Refusal>;

    /// Whether the sign-in page has a password form beside those.
    fn has_password_form(&self) -> bool;

    /// The inner error says why the password is refused.
    async fn check_password(&self, username: &str, password: &str) -> Result<Result<Subject, String>, Refusal>;

    async fn finish_redirect(&self, state: &str, code: &str, now: Time) -> Result<Subject, Refusal>;
}

#[async_trait]
pub trait ExternalTokens {
    async fn resolve_token(&self, secret: &str, now: Time) -> Result<ResolvedToken, Refusal>;

    async fn create_token(&self, user: &str, new: NewToken, now: Time) -> Result<(TokenInfo, TokenSecrets), Refusal>;

    async fn tokens(&self, user: &str) -> Result<Vec<TokenInfo>, Refusal>;

    /// False if there is no such token. But one that `was_listed` a moment ago, and is gone, counts as revoked.
    async fn revoke_token(&self, user: &str, id: &str, was_listed: bool, now: Time) -> Result<bool, Refusal>;
}
