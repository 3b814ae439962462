//! Holds another issuer's JWT to the state of the user whom it names.

use super::{User, UserKey, Users};
use crate::identity::authority::older::History;
use crate::identity::authority::{IssuerJwt, inactive};
use crate::identity::providers::ExternalUsers;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::store::Stamp;
use crate::policy::Username;

/// What decides whether another issuer's JWT may name a user.
#[derive(Clone, Copy)]
pub(super) struct UserStatus {
    stamps: [Stamp; 2],
    disabled: bool,
    compromised_at: Option<Time>,
}

impl Users {
    /// Refuses a JWT that names a user who is disabled, or was compromised since. Returns what the yes rests on: nothing,
    /// for an issuer whose callers cannot be users here, so those need no store.
    pub(in crate::identity::authority) async fn check_named_user(
        &self,
        jwt: IssuerJwt<'_>,
    ) -> Result<Vec<Stamp>, Refusal> {
        let mut keys = Vec::new();
        let mut stamps = Vec::new();
        if self.config.password_provider().is_some() && Username::try_from(jwt.user.to_owned()).is_ok() {
            keys.push(UserKey::local(jwt.user));
        }
        keys.extend(jwt.user.strip_prefix("service:").map(UserKey::service));
        for provider in &self.config.providers {
            let Some(ExternalUsers { admission, server, .. }) = provider.external() else { continue };
            let key = |subject| UserKey::external(&provider.name, server, subject);
            keys.extend((server == jwt.issuer).then(|| key(jwt.subject)));
            match (jwt.user.strip_prefix(&admission.user_prefix), &admission.user_claim) {
                (None, _) => {}
                (Some(subject), None) => keys.push(key(subject)),
                (Some(_), Some(_)) => {
                    let (stamp, key) = self.directory.key_by_id(jwt.user).await?;
                    stamps.push(stamp);
                    keys.extend(key);
                }
            }
        }
        // A removed provider's users keep their ids. None can be added, so finding none rests on no record.
        if keys.is_empty() && jwt.user.contains(':') {
            keys.extend(match self.records.store.check_live() {
                Ok(()) => self.directory.key_by_id(jwt.user).await?.1,
                Err(_) => self.directory.last_key_by_id(jwt.user),
            });
        }
        keys.dedup();
        for key in keys {
            let user = self.status(&key).await?;
            stamps.extend(user.stamps);
            if user.disabled {
                let cause = format!("the JWT names {:?}, who is disabled or deleted", jwt.user);
                return Err(inactive().because(cause).for_user(jwt.user));
            }
            // `iat` is in whole seconds, so one from the second of the reset counts as before it.
            if user.compromised_at.is_some_and(|at| jwt.issued_at <= at) {
                return Err(Reason::AuthInvalid
                    .says("This token is from before its account was reset. Get a new one, with an `iat`.")
                    .for_user(jwt.user));
            }
        }
        Ok(stamps)
    }

    /// It is cached, since a program may make a new JWT for each request.
    async fn status(&self, key: &UserKey) -> Result<UserStatus, Refusal> {
        let id = key.as_str();
        let store = &self.records.store;
        store.check_live()?;
        if let Some(known) = self.statuses.get(id).filter(|known| store.changes().are_current(&known.stamps)) {
            return Ok(known);
        }
        let stamps = [self.records.stamp::<User>(id), self.records.stamp::<History>(id)];
        let (disabled, compromised_at) = match self.records.get::<User>(id).await? {
            Some(user) => {
                let reset_at = self.withdrawals.of_account(key).await?.reset_at();
                (user.disabled, reset_at.max(History::of(&self.records, key).await?.compromised_at))
            }
            None => (false, None),
        };
        let status = UserStatus { stamps, disabled, compromised_at };
        self.statuses.insert(id.to_owned(), status);
        Ok(status)
    }
}
