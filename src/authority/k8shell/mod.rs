//! k8shell's Identity service as the authority. It knows the users; Doorward keeps only their sessions.

mod client;
mod locks;
mod tokens;
mod web_flow;

use std::net::IpAddr;
use std::sync::Arc;

use serde_json::{Value, json};
use tonic::Code;

use client::{Client, fault, wire};
use locks::Locks;

use super::lockout::{Guess, Lockout};
use super::{CallerSnapshot, IssuerJwt, Jwt, SessionOwner, Subject, UserKey, inactive, wrong_password};
use crate::audit::Audit;
use crate::base::refusal::Refusal;
use crate::base::time::Time;
use crate::config::{self, Config};
use crate::keys::{ExpectedClaims, Unverified, Verified};
use crate::policy::{Admitted, AuthMethod, Caller, Claims, Identity};
use crate::store::{Records, Stamp, StoreError};

pub struct K8shell {
    settings: Arc<config::K8shell>,
    config: Arc<Config>,
    records: Arc<Records>,
    audit: Arc<Audit>,
    client: Client,
    locks: Locks,
}

pub(super) fn user_key(username: &str) -> UserKey {
    // No provider has an empty name.
    UserKey::external("", "k8shell", username)
}

impl K8shell {
    pub(super) async fn new(
        settings: Arc<config::K8shell>,
        config: Arc<Config>,
        records: Arc<Records>,
        audit: Arc<Audit>,
    ) -> Result<Self, String> {
        Ok(Self {
            client: Client::new(settings.clone())?,
            locks: Locks::new(records.clone()).await,
            settings,
            config,
            records,
            audit,
        })
    }

    pub async fn check_online(settings: Arc<config::K8shell>) -> Result<(), Refusal> {
        let client = Client::new(settings).map_err(Refusal::internal)?;
        let call = client
            .call(wire::Nothing {}, async |mut stub, request| stub.get_available_identity_providers(request).await);
        call.await.map(drop).map_err(|status| fault("GetAvailableIdentityProviders", &status))
    }

    pub fn check_live(&self) -> Result<(), StoreError> {
        self.locks.check_live()
    }

    pub fn signed(&self, jwt: &Unverified<'_>) -> bool {
        jwt.issuer() == Some(&self.settings.issuer)
    }

    fn verify(&self, jwt: &Unverified<'_>, now: Time) -> Result<Verified, String> {
        let verified = jwt
            .verify(std::slice::from_ref(&self.settings.key))
            .map_err(|cause| format!("{cause} (`k8shell.public_key`)"))?;
        verified.check(
            &ExpectedClaims { issuer: &self.settings.issuer, audiences: &self.settings.audiences, section: "k8shell" },
            now,
        )?;
        Ok(verified)
    }

    /// A bearer JWT's standing, user and expiry, with no call to Identity. `bad` words the refusal of a bad one.
    pub async fn resolve_jwt(
        &self,
        jwt: &Unverified<'_>,
        now: Time,
        bad: fn(String) -> Refusal,
    ) -> Result<(CallerSnapshot, UserKey, Time), Refusal> {
        let verified = self.verify(jwt, now).map_err(bad)?;
        let (expires_at, issued_at) = (verified.expires_at().map_err(bad)?, verified.time("iat").map_err(bad)?);
        let mut snapshot = self
            .snapshot_of(Identity::new(verified.claims).map_err(bad)?, jwt.text(), issued_at.unwrap_or_default())
            .await?;
        snapshot.caller.method = AuthMethod::Jwt;
        let user = user_key(&snapshot.caller.user);
        Ok((snapshot, user, expires_at))
    }

    pub(super) async fn snapshot(&self, owner: SessionOwner<'_>) -> Result<CallerSnapshot, Refusal> {
        self.snapshot_of(stored_identity(owner.jwt)?, owner.jwt, owner.since).await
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
        let checked = Unverified::parse(&text).and_then(|jwt| self.verify(&jwt, now)).and_then(|verified| {
            match (verified.expires_at()?, Identity::new(verified.claims)?) {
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

    pub(super) async fn reissue(&self, old_jwt: &str) -> Result<Jwt, Refusal> {
        let identity = stored_identity(old_jwt)?;
        let jwt = self.issue(&identity.subject, source(&identity)).await?;
        self.active_user(&identity.subject).await.map(|_| jwt)
    }

    /// Identity's usernames have no colon, so an issuer with the usual prefix names none of them.
    pub(super) async fn check_named_user(&self, jwt: IssuerJwt<'_>) -> Result<Vec<Stamp>, Refusal> {
        if jwt.user.contains(':') { Ok(Vec::new()) } else { self.locks.check(jwt.user, jwt.issued_at).await }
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

    pub(super) async fn check_password(
        &self,
        username: &str,
        password: &str,
        address: IpAddr,
    ) -> Result<Subject, Refusal> {
        if username.is_empty() || password.is_empty() {
            return Err(wrong_password("the username or password is empty"));
        }
        // Identity has a lockout of its own for an account, wherever the guesses come from.
        let guess = Guess { account: username, typed_the_email: false, address, is_from_known_address: true };
        let attempt = Lockout::count(&self.records, &self.config.limits, guess).await?;
        let given = wire::Password { username: username.into(), password: password.into() };
        let checked =
            match self.client.call(given, async |mut stub, request| stub.auth_user_password(request).await).await {
                Ok(checked) => checked,
                Err(status) if status.code() == Code::NotFound => Default::default(),
                Err(status) => return Err(attempt.cancel(fault("AuthUserPassword", &status)).await),
            };
        let Some(user) = checked.user.filter(|user| checked.valid && !checked.locked && is_active(user)) else {
            let cause = if checked.locked { "Identity has locked the account" } else { "Identity says no" };
            return Err(attempt.fail(&self.audit, None, wrong_password(cause)).await);
        };
        match self.locks.check(&user.username, Time::NEVER).await {
            Err(refusal) if !refusal.is_fault() => return Err(wrong_password(&refusal.to_string())),
            other => other?,
        };
        attempt.clear().await?;
        let jwt = self.issue(&user.username, &user.source).await?;
        Ok(Subject { user: user_key(&user.username), provider: user.source, epoch: 0, account: None, jwt: Some(jwt) })
    }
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
