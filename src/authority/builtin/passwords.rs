//! Password accounts: making one, checking a password, and locking out a guesser.

use std::net::IpAddr;

use serde::Deserialize;

use super::{Builtin, User, UserKey};
use crate::authority::{Lockout, Proven, wrong_password};
use crate::policy::{Claims, Identity, Username, check_email, check_password};
use crate::refusal::{Reason, Refusal};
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

    pub(in crate::authority) async fn check_password(
        &self,
        username: &str,
        password: &str,
        address: IpAddr,
    ) -> Result<Proven, Refusal> {
        let key = UserKey::local(username);
        // The turn comes first, so that a crowd of right passwords waiting in line does not count as failures.
        let turn = self.hasher.turn().await?;
        let attempt = Lockout::count(&self.records, &self.config.limits, username, address).await?;
        let user = self.records.get::<User>(key.as_str()).await?;
        let is_right = turn.verify(password, user.as_ref().and_then(|user| user.password_hash.as_deref())).await?;
        Err(wrong_password(&match user {
            Some(user) if is_right && !user.disabled => return attempt.clear().await.map(|()| self.by_password(key)),
            Some(user) if is_right => format!("{:?} is disabled", user.identity.subject),
            Some(user) => format!("wrong password for {:?}", user.identity.subject),
            // The name stays out of the log: people type passwords into that field.
            None => "no such user".into(),
        }))
    }

    pub fn by_password(&self, user: UserKey) -> Proven {
        let provider = self.config.password_provider().map(|(provider, _)| provider.name.clone());
        Proven { user, provider: provider.unwrap_or_default(), jwt: None }
    }
}
