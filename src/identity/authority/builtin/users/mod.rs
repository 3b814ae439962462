//! User records. Sessions and tokens only point at one, so a change to it holds for all of them at once.

mod accounts;
mod admins;
mod argon;
mod directory;
mod edit;
mod first_admin;
mod hasher;
mod import;
mod list;
mod lookup;
mod mailed;
mod named;
mod names;
mod passwords;
mod prefixes;
mod record;
mod registration;
mod revision;
mod search;
mod status;
pub mod user_file;

use std::sync::Arc;

use quick_cache::sync::Cache;

pub use accounts::{EmailClaim, NewUser};
pub use admins::Admins;
pub use directory::{Complete, Directory};
pub use edit::{Edit, UserChange};
pub use first_admin::{Claim, FirstAdmin};
use hasher::Hasher;
pub use lookup::{Lookup, Person};
pub use mailed::Mailed;
pub(super) use mailed::email_mark;
pub use passwords::{LinkProof, NewPassword, PasswordCheck, PasswordWay, dead_link};
pub use record::{SERVICE, User};
pub use revision::{Answer, Revised, Revision};
pub use status::Status;

use crate::config::Settings;
use crate::identity::authority::older::History;
use crate::identity::authority::{CallerSnapshot, SessionOwner, inactive};
use crate::identity::credentials::{UserKey, Withdrawals};
use crate::identity::providers::ExternalUsers;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::store::{Records, Sorted};
use crate::policy::Identity;

pub struct Users {
    pub(super) config: Arc<Settings>,
    pub(super) records: Arc<Records>,
    pub(super) withdrawals: Arc<Withdrawals>,
    hasher: Hasher,
    pub directory: Directory,
    statuses: Cache<String, named::UserStatus>,
    sorted: Sorted<list::Listed>,
}

impl Users {
    pub(super) fn new(config: Arc<Settings>, records: Arc<Records>, withdrawals: Arc<Withdrawals>) -> Self {
        let cost = config.password_provider().map(|(_, password)| password.argon2.clone()).unwrap_or_default();
        let directory = Directory::new(config.clone(), records.clone());
        let hasher = Hasher::new(cost, config.limits.password_hashes.get());
        let sorted = Sorted::new(config.limits.sorted_list_size);
        Self { hasher, directory, sorted, statuses: Cache::new(10_000), config, records, withdrawals }
    }

    /// What apps know a user by. It outlasts a rename, and whoever gets a deleted or lost account's name has another.
    pub async fn subject_for_apps(&self, key: &UserKey, user: &User) -> Result<String, Refusal> {
        let since = user.account().or(History::of(&self.records, key).await?.deleted_at).unwrap_or_default();
        Ok(record::subject_for_apps(key, since))
    }

    pub async fn user(&self, key: &UserKey) -> Result<User, Refusal> {
        self.records.get(key.as_str()).await?.ok_or_else(inactive)
    }

    pub(in crate::identity::authority) async fn snapshot(
        &self,
        owner: SessionOwner<'_>,
        now: Time,
    ) -> Result<CallerSnapshot, Refusal> {
        let stamps = vec![self.records.stamp::<User>(owner.user.as_str())];
        let user = self.user(owner.user).await?;
        let named = |refusal: Refusal| refusal.for_user(&user.id(&self.config));
        if (owner.epoch < user.epoch && !user.disabled) || !user.is_account(owner.account) {
            return Err(named(Reason::AuthInvalid.says("This session has ended. Sign in again.")));
        }
        let fresh_until = if owner.has_grant { Time::NEVER } else { user.check_confirmed(&self.config, now)? };
        Ok(CallerSnapshot::new(user.caller(&self.config)?, stamps, fresh_until))
    }

    /// Adds what a directory knows of someone whom a provider has named. The inner error is why they may not come in.
    pub(in crate::identity) async fn admit(
        &self,
        provider: &str,
        identity: &mut Identity,
        now: Time,
    ) -> Result<(UserKey, Result<(), Refusal>), Refusal> {
        let ExternalUsers { admission, server, groups_from, .. } = self.settings_of(provider)?;
        let key = UserKey::external(provider, server, &identity.subject);
        let mut admitted = Ok(());
        if let Some(directory) = groups_from.as_ref().and_then(|name| self.config.provider(name)?.search()) {
            admitted = directory
                .find_user(identity.username().unwrap_or_default(), now)
                .await
                .map(|entry| identity.take_details(entry));
            admitted.clone().err().filter(Refusal::is_fault).map_or(Ok(()), Err)?;
        }
        let admitted = admitted.and_then(|()| admission.admit(identity).map(drop));
        let account = admission.user_id(identity).map(Into::into);
        Ok((key, admitted.map_err(|refusal| Refusal { account, ..refusal })))
    }

    fn settings_of(&self, provider: &str) -> Result<&ExternalUsers, Refusal> {
        self.config.provider(provider).and_then(|provider| provider.external()).ok_or_else(inactive)
    }

    pub(in crate::identity) async fn is_confirmed(&self, key: &UserKey) -> Result<bool, Refusal> {
        Ok(self.records.get::<User>(key.as_str()).await?.is_some_and(|user| user.confirmed_at.is_some()))
    }
}
