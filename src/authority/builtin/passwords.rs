//! Password accounts: making one, checking a password, and locking out a guesser.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Builtin, User, UserKey};
use crate::keys;
use crate::policy::{Claims, Identity, MAX_PASSWORD, Username, check_email, check_password};
use crate::rate::address_key;
use crate::refusal::{Reason, Refusal};
use crate::store::Record;
use crate::time::Time;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    pub username: Username,
    pub password: Option<String>,
    pub email: Option<String>,
    #[serde(default)]
    pub roles: Vec<String>,
}

/// Wrong passwords for one name from one address. The name need not exist.
#[derive(Serialize, Deserialize)]
struct Failures {
    count: u32,
    until: Time,
}

impl Record for Failures {
    const KIND: &'static str = "failures";

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

impl Builtin {
    pub async fn create_user(&self, new: NewUser, now: Time) -> Result<User, Refusal> {
        let user = self.prepare_user(new, now).await?;
        self.insert_user(&user).await?;
        Ok(user)
    }

    pub(super) async fn prepare_user(&self, mut new: NewUser, now: Time) -> Result<User, Refusal> {
        let bad = |detail: String| Reason::BadRequest.says(detail);
        if self.config.password_provider().is_none() {
            return Err(bad(
                "There are no password accounts here: the config has no provider of kind \"password\".".into()
            ));
        }
        new.email.as_deref().map(check_email).transpose().map_err(bad)?;
        new.password.as_deref().map(check_password).transpose().map_err(bad)?;
        if let Some(unknown) = new.roles.iter().find(|role| !self.config.roles.contains(role)) {
            let known = self.config.roles.names().collect::<Vec<_>>().join(", ");
            return Err(bad(format!("`roles` has \"{unknown:.64}\", which is not one of: {known}.")));
        }
        new.roles.sort();
        new.roles.dedup();
        let password_hash = match &new.password {
            Some(password) => Some(self.hasher.turn().await?.hash(password).await?),
            None => None,
        };
        let subject = new.username.as_str().to_owned();
        let mut claims =
            Claims::from_iter(["sub", "preferred_username"].map(|name| (name.into(), subject.clone().into())));
        claims.extend(new.email.map(|email| ("email".into(), email.into())));
        let identity = Identity { subject, claims };
        Ok(User {
            provider: None,
            server: String::new(),
            identity,
            roles: new.roles,
            password_hash,
            disabled: false,
            created_at: now,
            vouched_at: None,
        })
    }

    pub(super) async fn insert_user(&self, user: &User) -> Result<UserKey, Refusal> {
        let key = UserKey::local(&user.identity.subject);
        match self.records.create(key.as_str(), user).await? {
            true => Ok(key),
            false => Err(Reason::Conflict.says("That username is taken.")),
        }
    }

    /// Failures count by account and address together, so that a stranger's guesses do not lock the owner out.
    pub async fn check_password(&self, username: &str, password: &str, address: IpAddr) -> Result<UserKey, Refusal> {
        let wrong = |cause: &str| {
            Reason::AuthInvalid.says("The username or password is wrong.").because(format!("password sign-in: {cause}"))
        };
        if password.len() > MAX_PASSWORD || username.len() > MAX_PASSWORD {
            return Err(wrong("the username or password is too long"));
        }
        let key = UserKey::local(username.trim());
        let failures_id = keys::fingerprint(&[key.as_str(), &address_key(address)]);
        // Counted before it is checked, so that guesses sent all at once count too; and within the turn, so that a
        // crowd of right passwords waiting in line does not.
        let turn = self.hasher.turn().await?;
        self.count_attempt(&failures_id).await?;
        let user = self.records.get::<User>(key.as_str()).await?;
        let is_right = turn.verify(password, user.as_ref().and_then(|user| user.password_hash.as_deref())).await?;
        let cause = match user {
            Some(user) if is_right && !user.disabled => {
                self.records.delete::<Failures>(&failures_id).await?;
                return Ok(key);
            }
            Some(user) if is_right => format!("{:?} is disabled", user.identity.subject),
            Some(user) => format!("wrong password for {:?}", user.identity.subject),
            // The name stays out of the log: people type passwords into that field.
            None => "no such user".into(),
        };
        Err(wrong(&cause))
    }

    async fn count_attempt(&self, id: &str) -> Result<(), Refusal> {
        let (limits, now) = (&self.config.limits, Time::now());
        let check = |count: u32, until| match count > limits.login_attempts.get() {
            true => Err(Refusal::rate_limited("Too many failed sign-ins. Wait, then try again.", now.until(until))),
            false => Ok(()),
        };
        // Read first, so that knocking on a locked account neither writes nor lengthens the lockout.
        if let Some(old) = self.records.get::<Failures>(id).await? {
            check(old.count.saturating_add(1), old.until)?;
        }
        let count = |old: Option<Failures>| old.map_or(0, |old| old.count).saturating_add(1);
        let new = self.records.upsert(id, |old| Failures { count: count(old), until: now + limits.lockout.0 }).await?;
        check(new.count, new.until)
    }
}
