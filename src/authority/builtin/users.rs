//! User records. Sessions and tokens only point at one, so a change to it holds for all of them at once.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Builtin;
use crate::authority::{Holder, Standing, inactive};
use crate::config::Config;
use crate::keys;
use crate::login::Provider;
use crate::policy::{Admitted, Caller, Identity};
use crate::refusal::{Reason, Refusal};
use crate::store::Record;
use crate::time::Time;

/// A hash of the provider and its stable id for the user.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UserKey(String);

impl UserKey {
    /// The server counts too: user 42 of one GitLab is not user 42 of the next one to be given that name.
    pub fn external(provider: &str, server: &str, subject: &str) -> Self {
        Self(keys::fingerprint(&[provider, server, subject]))
    }

    pub fn local(username: &str) -> Self {
        Self(keys::fingerprint(&["", &username.to_lowercase()]))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for UserKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct User {
    /// `None` for a password account.
    pub provider: Option<String>,
    /// The provider's issuer or URL.
    pub server: String,
    pub identity: Identity,
    /// Those that an admin assigned. Mapped roles are worked out from the config on each use.
    pub roles: Vec<String>,
    pub password_hash: Option<String>,
    pub disabled: bool,
    pub created_at: Time,
    /// When the provider last confirmed the user; `None` since it refused them.
    pub vouched_at: Option<Time>,
}

impl Record for User {
    const KIND: &'static str = "user";
}

impl User {
    /// Who this user is under today's config, if it still lets them in.
    pub fn caller(&self, config: &Config) -> Result<Caller, Refusal> {
        let gone = |cause: &str| inactive().because(format!("user {:?}: {cause}", self.identity.subject));
        if self.disabled {
            return Err(gone("they are disabled"));
        }
        let mut admitted = match &self.provider {
            Some(name) => {
                let provider = config
                    .provider(name)
                    .and_then(|provider| provider.oauth())
                    .filter(|own| own.server() == self.server);
                provider
                    .ok_or_else(|| gone("their provider is no longer configured"))?
                    .admission
                    .judge(&self.identity)?
            }
            None if config.password_provider().is_none() => {
                return Err(gone("password accounts are no longer configured"));
            }
            None => Admitted { user: self.identity.subject.clone(), roles: Vec::new(), forwarded_groups: Vec::new() },
        };
        admitted.roles.extend(self.roles.iter().cloned());
        Ok(config.caller(&self.identity, admitted))
    }

    /// Until when something of theirs that cannot ask the provider itself, such as a token, may be used.
    pub(super) fn check_confirmed(&self, config: &Config, now: Time) -> Result<Time, Refusal> {
        let until = match self.provider.as_ref().and_then(|name| config.provider(name)?.oauth()) {
            Some(provider) => self.vouched_at.map_or(Time::default(), |at| at + provider.confirm_within),
            None => Time::NEVER,
        };
        if now < until {
            Ok(until)
        } else {
            Err(Reason::AuthInvalid.says("This token is suspended until its owner signs in again."))
        }
    }
}

impl Builtin {
    pub async fn user(&self, key: &UserKey) -> Result<User, Refusal> {
        self.records.get(key.as_str()).await?.ok_or_else(inactive)
    }

    pub(in crate::authority) async fn standing(&self, holder: Holder<'_>, now: Time) -> Result<Standing, Refusal> {
        let stamps = vec![self.records.stamp::<User>(holder.user.as_str())];
        let user = self.user(holder.user).await?;
        let fresh_until = if holder.has_grant { Time::NEVER } else { user.check_confirmed(&self.config, now)? };
        Ok(Standing::new(user.caller(&self.config)?, stamps, fresh_until))
    }

    /// Records what a provider has just said of someone, and refuses them if that does not get them in.
    pub async fn vouch(&self, provider: &Provider, identity: Identity, now: Time) -> Result<UserKey, Refusal> {
        let key = UserKey::external(&provider.name, provider.settings.server(), &identity.subject);
        if let Err(refusal) = provider.settings.admission.judge(&identity) {
            // Strangers get no record. Someone known loses their other sessions and their tokens too.
            let withdraw = |user: &mut User| {
                (user.identity, user.vouched_at) = (identity.clone(), None);
                true
            };
            self.records.update(key.as_str(), withdraw).await?;
            return Err(refusal);
        }
        let next = |known: Option<User>| match known {
            Some(user) => User { identity: identity.clone(), vouched_at: Some(now), ..user },
            None => User {
                provider: Some(provider.name.clone()),
                server: provider.settings.server().into(),
                identity: identity.clone(),
                roles: Vec::new(),
                password_hash: None,
                disabled: false,
                created_at: now,
                vouched_at: Some(now),
            },
        };
        if self.records.upsert(key.as_str(), next).await?.disabled {
            return Err(Reason::Forbidden
                .says(format!("You signed in as {}, and that account is disabled.", identity.display_name())));
        }
        Ok(key)
    }

    /// Their provider refused a session of theirs: their tokens pause until it vouches for them again. If it has done
    /// so since that session went `stale_at`, it was the session that was too old, and not the user who was refused.
    pub async fn suspend(&self, key: &UserKey, stale_at: Time) -> Result<(), Refusal> {
        self.records
            .update(key.as_str(), |user: &mut User| user.vouched_at.take_if(|at| *at <= stale_at).is_some())
            .await
            .map(drop)
    }
}
