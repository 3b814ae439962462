//! k8shell's Identity service as the authority. It knows the users; Doorward keeps only their sessions.

mod client;
mod endpoints;
mod handover;
mod locks;
mod tokens;
mod web_flow;

use std::sync::Arc;

use async_trait::async_trait;
use serde_json::{Value, json};
use tonic::Code;

use client::{Client, fault, wire};
use locks::Locks;
pub use {endpoints::Waiting, handover::Handover, tokens::Revocation};

use crate::config::{self, Settings};
use crate::identity::authority::{
    CallerSnapshot, ExternalAuthority, IssuerJwt, Jwt, SessionOwner, UserKey, inactive, invalid_jwt,
};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::{Claims, ExpectedClaims, UnverifiedJwt, VerifiedJwt};
use crate::platform::store::{Records, Stamp, StoreError};
use crate::policy::{Admitted, AuthMethod, Caller, Identity};

pub struct K8shell {
    settings: Arc<config::K8shell>,
    config: Arc<Settings>,
    records: Arc<Records>,
    client: Client,
    locks: Locks,
}

fn user_key(username: &str) -> UserKey {
    // No provider has an empty name.
    UserKey::external("", "k8shell", username)
}

impl K8shell {
    pub(super) async fn new(
        settings: Arc<config::K8shell>,
        config: Arc<Settings>,
        records: Arc<Records>,
    ) -> Result<Self, String> {
        Ok(Self {
            client: Client::new(settings.clone())?,
            locks: Locks::new(records.clone()).await,
            settings,
            config,
            records,
        })
    }

    fn verify(&self, jwt: &UnverifiedJwt<'_>, now: Time) -> Result<VerifiedJwt, String> {
        let verified = jwt
            .verify(std::slice::from_ref(&self.settings.key))
            .map_err(|cause| format!("{cause} (`k8shell.public_key`)"))?;
        verified.check(
            &ExpectedClaims { issuer: &self.settings.issuer, audiences: &self.settings.audiences, section: "k8shell" },
            now,
        )?;
        Ok(verified)
    }

    async fn snapshot_of(&self, mut identity: Identity, jwt: &str, issued_at: Time) -> Result<CallerSnapshot, Refusal> {
        let stamps = self.locks.check(&identity.subject, issued_at).await?;
        identity.claims.insert("preferred_username".into(), identity.subject.clone().into());
        let roles = identity.claims.get("roles").and_then(Value::as_array).into_iter().flatten();
        let roles = roles.filter_map(Value::as_str).map(str::to_owned).collect();
        let caller: Caller = self
            .config
            .caller(&identity, Admitted { user: identity.subject.clone(), roles, forwarded_groups: Vec::new() });
        Ok(CallerSnapshot { user_jwt: Some(jwt.into()), ..CallerSnapshot::new(caller, stamps, Time::NEVER) })
    }

    /// A JWT that Identity has just sent is checked like any other. If it is bad, the fault is not the user's.
    fn accept(&self, text: String, username: Option<&str>) -> Result<(Identity, Jwt), Refusal> {
        let now = Time::now();
        let checked = UnverifiedJwt::parse(&text).and_then(|jwt| self.verify(&jwt, now)).and_then(|verified| {
            match (verified.expires_at()?, Identity::new(verified.into_claims())?) {
                (expires_at, _) if expires_at <= now => Err("it has already expired; check both clocks".into()),
                (_, identity) if username.is_some_and(|name| name != identity.subject) => {
                    Err("it is for another user".into())
                }
                good => Ok(good),
            }
        });
        let (expires_at, identity) =
            checked.map_err(|cause| Refusal::provider_unavailable(format!("Identity's JWT is refused: {cause}")))?;
        Ok((identity, Jwt { text, expires_at }))
    }

    async fn issue(&self, username: &str, source: &str) -> Result<Jwt, Refusal> {
        let wanted = wire::JwtWanted { username: username.into(), source: source.into() };
        let status =
            match self.client.call(wanted, async |mut stub, request| stub.issue_user_token(request).await).await {
                Ok(issued) => return Ok(self.accept(issued.user_token, Some(username))?.1),
                Err(status) => status,
            };
        Err(match status.code() == Code::NotFound || is_deactivated(&status) {
            true => shut_out(username),
            false => fault("IssueUserToken", &status),
        })
    }

    /// Identity issues JWTs to a user whom it has locked, so the user's own record must be looked at.
    async fn active_user(&self, username: &str) -> Result<wire::User, Refusal> {
        let wanted = wire::UserWanted { username: username.into(), email: String::new() };
        match self.client.call(wanted, async |mut stub, request| stub.find_user(request).await).await {
            Ok(user) if is_active(&user) => Ok(user),
            Ok(_) => Err(shut_out(username)),
            Err(status) if status.code() == Code::NotFound => Err(shut_out(username)),
            // This call gives the same error for a deactivated user as for a fault. The other one tells them apart.
            Err(status) if status.code() == Code::Internal => {
                let refusal = self.issue(username, "").await.err().filter(|refusal| !refusal.is_fault());
                Err(refusal.unwrap_or_else(|| fault("FindUser", &status)))
            }
            Err(status) => Err(fault("FindUser", &status)),
        }
    }

    /// In the form that k8shell's clients read.
    pub async fn profile(&self, username: &str) -> Result<Value, Refusal> {
        let user = self.active_user(username).await?;
        Ok(json!({
            "username": user.username,
            "organization": user.organization,
            "fullname": user.fullname,
            "email": user.email,
            "uid": user.uid,
            "gid": user.gid,
            "shell": user.shell,
            "sudo": user.sudo,
            "source": user.source,
            "roles": user.roles,
            "blueprints": user.blueprints,
            "is_valid": user.is_valid,
            "account_locked": user.locked,
        }))
    }
}

#[async_trait]
impl ExternalAuthority for K8shell {
    fn label(&self) -> &'static str {
        "k8shell Identity"
    }

    fn check_live(&self) -> Result<(), StoreError> {
        self.locks.check_live()
    }

    fn user_key(&self, id: &str) -> UserKey {
        user_key(id)
    }

    fn issued(&self, jwt: &UnverifiedJwt<'_>) -> bool {
        jwt.issuer() == Some(&self.settings.issuer)
    }

    async fn resolve_jwt(&self, jwt: &UnverifiedJwt<'_>, now: Time) -> Result<(CallerSnapshot, Time), Refusal> {
        let verified = self.verify(jwt, now).map_err(invalid_jwt)?;
        let expires_at = verified.expires_at().map_err(invalid_jwt)?;
        let issued_at = verified.time("iat").map_err(invalid_jwt)?;
        let mut snapshot = self
            .snapshot_of(
                Identity::new(verified.into_claims()).map_err(invalid_jwt)?,
                jwt.text(),
                issued_at.unwrap_or_default(),
            )
            .await?;
        snapshot.caller.method = AuthMethod::Jwt;
        Ok((snapshot, expires_at))
    }

    async fn snapshot(&self, owner: SessionOwner<'_>) -> Result<CallerSnapshot, Refusal> {
        self.snapshot_of(stored_identity(owner.jwt)?, owner.jwt, owner.since).await
    }

    async fn reissue(&self, old_jwt: &str) -> Result<Jwt, Refusal> {
        let identity = stored_identity(old_jwt)?;
        let jwt = self.issue(&identity.subject, source(&identity)).await?;
        self.active_user(&identity.subject).await.map(|_| jwt)
    }

    /// Identity's usernames have no colon, so an issuer with the usual prefix names none of them.
    async fn check_named_user(&self, jwt: IssuerJwt<'_>) -> Result<Vec<Stamp>, Refusal> {
        if jwt.user.contains(':') { Ok(Vec::new()) } else { self.locks.check(jwt.user, jwt.issued_at).await }
    }
}

pub async fn check_online(settings: Arc<config::K8shell>) -> Result<(), Refusal> {
    web_flow::providers(&Client::new(settings).map_err(Refusal::internal)?).await.map(drop)
}

fn is_active(user: &wire::User) -> bool {
    user.is_valid && !user.locked
}

/// Identity says Internal for a deactivated user as well as for its own faults. Only the text tells them apart.
fn is_deactivated(status: &tonic::Status) -> bool {
    status.code() == Code::Internal && status.message().ends_with("user is not valid")
}

fn shut_out(username: &str) -> Refusal {
    inactive().because(format!("Identity has removed, locked or deactivated {username:?}"))
}

fn source(identity: &Identity) -> &str {
    identity.claims.get("source").and_then(Value::as_str).unwrap_or_default()
}

/// A session's JWT was verified before it was sealed into the store.
fn stored_identity(jwt: &str) -> Result<Identity, Refusal> {
    let claims: Claims = jsonwebtoken::dangerous::insecure_decode_claims(jwt).map_err(Refusal::internal)?;
    Identity::new(claims).map_err(Refusal::internal)
}
