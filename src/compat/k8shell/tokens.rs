//! `k8sh_` tokens. Identity keeps them, and only Identity knows that one was revoked.

use std::time::Duration;

use async_trait::async_trait;
use prost_types::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tonic::Code;

use super::client::{fault, is_about_the_users_token, wire};
use super::{K8shell, is_active, user_key};
use crate::identity::authority::{
    ExternalTokens, NewToken, ResolvedToken, TokenInfo, TokenSecrets, inactive, invalid_token,
};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::store::{OnRestore, Owner, Record};
use crate::policy::{AuthMethod, Identity, Scope};

/// With no cache, how often an open stream's token is shown to Identity again.
const STREAM_CHECK: Duration = Duration::from_secs(60);
const LATEST: &str = "latest";

/// Written when a token is revoked through Doorward, so that every replica drops its cached tokens and checks their
/// streams again. A resolved token comes with no id, so it cannot name just the one.
#[derive(Serialize, Deserialize)]
pub struct Revocation(Time);

impl Record for Revocation {
    const KIND: &'static str = "k8shell-revocation";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;
}

/// A scope that Doorward cannot read allows nothing.
fn scopes(texts: Vec<String>) -> Vec<Scope> {
    texts.into_iter().filter_map(|text| text.try_into().ok()).collect()
}

fn time(stamp: Option<Timestamp>) -> Option<Time> {
    u64::try_from(stamp?.seconds).ok().map(Time::from_seconds)
}

#[async_trait]
impl ExternalTokens for K8shell {
    async fn resolve_token(&self, secret: &str, now: Time) -> Result<ResolvedToken, Refusal> {
        let revocations = self.records.stamp::<Revocation>(LATEST);
        let shown = wire::TokenShown { token: secret.into(), expiry: None };
        let resolved =
            self.client.call(shown, async |mut stub, request| stub.resolve_access_token(request).await).await;
        let resolved = resolved.map_err(|status| match is_about_the_users_token(&status) {
            true => invalid_token(),
            false => fault("ResolveAccessToken", &status),
        })?;
        let user = resolved.user.filter(is_active).ok_or_else(inactive)?;
        let claims = [
            ("sub", json!(user.username)),
            ("uid", json!(user.uid)),
            ("gid", json!(user.gid)),
            ("email", json!(user.email)),
            ("name", json!(user.fullname)),
            ("roles", json!(user.roles)),
            ("org", json!(user.organization)),
            ("source", json!(user.source)),
            ("shell", json!(user.shell)),
            ("sudo", json!(user.sudo)),
        ];
        let identity = Identity::new(claims.into_iter().map(|(name, value)| (name.to_owned(), value)).collect());
        let mut snapshot = self
            .snapshot_of(identity.map_err(Refusal::provider_unavailable)?, &resolved.user_token, Time::NEVER)
            .await?;
        (snapshot.caller.method, snapshot.caller.scopes) = (AuthMethod::Token, Some(scopes(resolved.scopes)));
        snapshot.stamps.push(revocations);
        snapshot.is_cacheable = !self.settings.token_cache.is_zero();
        snapshot.fresh_until = now + if snapshot.is_cacheable { self.settings.token_cache } else { STREAM_CHECK };
        // Identity does not say when the token expires, so one that it created could outlive it. It may create none.
        Ok(ResolvedToken {
            snapshot,
            user: user_key(&user.username),
            expires_at: Some(now),
            touch_at: Time::NEVER,
            signing_secret: None,
        })
    }

    async fn create_token(
        &self,
        username: &str,
        new: NewToken,
        now: Time,
    ) -> Result<(TokenInfo, TokenSecrets), Refusal> {
        let wanted = wire::TokenWanted {
            username: username.into(),
            name: new.name.clone(),
            scopes: new.scopes.iter().map(Scope::to_string).collect(),
            expires_at: new.expires_at.map(|at| Timestamp { seconds: at.seconds().cast_signed(), nanos: 0 }),
            renew: false,
            active: Some(true),
        };
        let created = self.client.call(wanted, async |mut stub, request| stub.create_access_token(request).await).await;
        let created = created.map_err(|status| match status.code() {
            Code::InvalidArgument => {
                Reason::BadRequest.says(format!("Identity refuses this token: {:.300}", status.message()))
            }
            // Its database's word for a duplicate comes through as Internal.
            code if code == Code::AlreadyExists || status.message().contains("SQLSTATE 23505") => {
                Reason::Conflict.says("You have used that name for a token before. Choose another.")
            }
            Code::NotFound => inactive(),
            _ => fault("CreateAccessToken", &status),
        })?;
        let NewToken { name, scopes, expires_at } = new;
        Ok((
            TokenInfo {
                id: created.id.to_string(),
                user: username.into(),
                parent: None,
                active: true,
                name,
                scopes,
                created_at: now,
                expires_at,
                last_used_at: None,
                addresses: Default::default(),
                roles: None,
            },
            TokenSecrets { token: created.token, signing_secret: None },
        ))
    }

    async fn tokens(&self, username: &str) -> Result<Vec<TokenInfo>, Refusal> {
        let name = wire::Name { username: username.into() };
        let listed = self.client.call(name, async |mut stub, request| stub.list_access_tokens(request).await).await;
        let tokens = listed.map_err(|status| fault("ListAccessTokens", &status))?.tokens;
        let info = |token: wire::Token| TokenInfo {
            id: token.id.to_string(),
            user: username.into(),
            parent: None,
            active: true,
            name: token.name,
            scopes: scopes(token.scopes),
            created_at: time(token.created_at).unwrap_or_default(),
            expires_at: time(token.expires_at),
            last_used_at: time(token.last_used_at),
            addresses: Default::default(),
            roles: None,
        };
        Ok(tokens.into_iter().filter(|token| token.is_active).map(info).collect())
    }

    async fn revoke_token(&self, username: &str, id: &str, was_listed: bool, now: Time) -> Result<bool, Refusal> {
        let Ok(id) = id.parse() else { return Ok(false) };
        let named = wire::TokenNamed { id, username: username.into() };
        let answer = self.client.call(named, async |mut stub, request| stub.revoke_access_token(request).await).await;
        let was_revoked = match answer {
            Ok(revoked) => revoked.success,
            Err(status) if status.code() == Code::NotFound => false,
            Err(status) => return Err(fault("RevokeAccessToken", &status)),
        };
        // Also if it is gone: an earlier try may have been cut off before this.
        if was_revoked || was_listed {
            self.records.put(LATEST, &Revocation(now)).await?;
        }
        Ok(was_revoked || was_listed)
    }
}
