//! Finds providers' users by id and by email. Their records are keyed by neither, and their ids depend on the config.
//!
//! Entries are written whenever a provider confirms someone. Users whom that misses, after a change of the config,
//! an upgrade or a restore, are entered by one walk through all users, when an answer first depends on it.

use std::sync::Arc;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::{User, UserKey};
use crate::config::Settings;
use crate::identity::providers::ExternalUsers;
use crate::platform::base::refusal::Refusal;
use crate::platform::keys;
use crate::platform::store::{Index, OnRestore, Owner, Record, Records, Stamp, StoreError};

const BY_EMAIL: Index = Index("user-emails");
const STATE: &str = "state";
const SWEPT: &str = "swept";
const STRETCH: usize = 500;

/// Stored under an id that its user's key cannot be worked out from.
impl Record for UserKey {
    const KIND: &'static str = "user-id";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;
}

/// Says that every user has been entered, and under which way of naming them.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Complete(String);

impl Record for Complete {
    const KIND: &'static str = "directory";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;
}

type Found = ([Stamp; 2], Option<UserKey>);

#[derive(Clone)]
pub struct Directory {
    pub(super) config: Arc<Settings>,
    pub(super) records: Arc<Records>,
    walking: Arc<Mutex<()>>,
    /// A program may make a new JWT for each request, and each names a user by id.
    by_id: Arc<Cache<String, Found>>,
}

pub(super) fn email_id(email: &str) -> String {
    keys::fingerprint(&[&email.to_lowercase()])
}

impl User {
    /// Many providers' usernames are addresses too.
    fn email_addresses(&self) -> impl Iterator<Item = &str> {
        self.identity.email().into_iter().chain(self.identity.username().filter(|name| name.contains('@')))
    }
}

impl Directory {
    pub(super) fn new(config: Arc<Settings>, records: Arc<Records>) -> Self {
        Self { config, records, walking: Arc::default(), by_id: Cache::new(10_000).into() }
    }

    /// The keys that follow from an id itself: that of a password or service account, then those of providers' users.
    pub(super) fn keys_of(&self, id: &str) -> Vec<UserKey> {
        let mut keys = vec![UserKey::local(id)];
        keys.extend(id.strip_prefix("service:").map(UserKey::service));
        for provider in &self.config.providers {
            let Some(ExternalUsers { admission, server, .. }) = provider.external() else { continue };
            for prefix in [&admission.user_prefix, &format!("{}:", provider.name)] {
                keys.extend(id.strip_prefix(prefix).map(|subject| UserKey::external(&provider.name, server, subject)));
            }
        }
        keys.dedup();
        keys
    }

    /// The user who has this id, or last had it, among those whom `keys_of` does not give.
    pub(super) async fn key_by_id(&self, id: &str) -> Result<(Stamp, Option<UserKey>), Refusal> {
        self.records.store.check_live()?;
        if let Some(([stamp, _], key)) =
            self.by_id.get(id).filter(|(stamps, _)| self.records.store.changes().are_current(stamps))
        {
            return Ok((stamp, key));
        }
        let entry = keys::fingerprint(&[id]);
        let state = self.records.stamp::<Complete>(STATE);
        self.complete().await?;
        let stamp = self.records.stamp::<UserKey>(&entry);
        let key = self.records.get(&entry).await?;
        self.by_id.insert(id.into(), ([stamp, state], key.clone()));
        Ok((stamp, key))
    }

    /// The same, as far as users have been entered.
    pub(super) async fn entered_key(&self, id: &str) -> Result<Option<UserKey>, StoreError> {
        self.records.get_for_list(&keys::fingerprint(&[id])).await
    }

    /// What `key_by_id` last found, for when the store is out.
    pub(super) fn last_key_by_id(&self, id: &str) -> Option<UserKey> {
        self.by_id.get(id)?.1
    }

    /// Whether a provider's user has this email.
    pub(super) async fn has_email(&self, email: &str) -> Result<bool, Refusal> {
        self.complete().await?;
        let id = email_id(email);
        let entered = BY_EMAIL.records::<User>(&self.records, &email_id(email)).await?;
        Ok(entered.iter().any(|(_, user)| user.email_addresses().any(|email| email_id(email) == id)))
    }

    pub(super) async fn add(&self, key: &UserKey, user: &User) -> Result<(), Refusal> {
        let id = user.id(&self.config);
        let by_claim = |name| self.config.provider(name)?.external()?.admission.user_claim.as_ref();
        if user.provider.as_deref().and_then(by_claim).is_some() || !self.keys_of(&id).contains(key) {
            let entry = keys::fingerprint(&[&id]);
            if self.records.get::<UserKey>(&entry).await?.as_ref() != Some(key) {
                self.records.put(&entry, key).await?;
            }
        }
        for email in user.email_addresses() {
            BY_EMAIL.ensure(&self.records, &email_id(email), key.as_str()).await?;
        }
        Ok(())
    }

    /// Takes out the addresses that a user had, but for those that they have `now`.
    pub(super) async fn remove_emails(&self, key: &UserKey, old: &User, now: Option<&User>) -> Result<(), Refusal> {
        let kept: Vec<_> = now.into_iter().flat_map(User::email_addresses).map(email_id).collect();
        let gone: Vec<_> = old.email_addresses().map(email_id).filter(|id| !kept.contains(id)).collect();
        for id in gone {
            BY_EMAIL.erase(&self.records, &id, key.as_str()).await?;
        }
        Ok(())
    }

    /// An older store has entries for addresses that their users no longer have. This takes them out, once.
    pub async fn sweep_emails(&self) -> Result<(), Refusal> {
        if self.records.get::<Complete>(SWEPT).await?.is_some() {
            return Ok(());
        }
        for (id, key) in BY_EMAIL.entries(&self.records).await? {
            let user = self.records.get::<User>(&key).await?;
            if !user.is_some_and(|user| user.email_addresses().any(|email| email_id(email) == id)) {
                BY_EMAIL.erase(&self.records, &id, &key).await?;
            }
        }
        self.records.create(SWEPT, &Complete(String::new())).await.map(drop)
    }

    /// Calls `visit` with each provider's user until it returns true, and says whether it did.
    pub(super) async fn walk<F: Future<Output = Result<bool, Refusal>>>(
        &self,
        visit: impl Fn(UserKey, User) -> F,
    ) -> Result<bool, Refusal> {
        self.walk_over(|user| user.provider.is_some(), visit).await
    }

    async fn walk_over<F: Future<Output = Result<bool, Refusal>>>(
        &self,
        is_wanted: fn(&User) -> bool,
        visit: impl Fn(UserKey, User) -> F,
    ) -> Result<bool, Refusal> {
        let mut after = None;
        loop {
            let is_wanted = |_: &str, user: &User| is_wanted(user) && !user.deleted;
            let page = self.records.page(after.as_deref(), STRETCH, is_wanted).await?;
            for (_, user) in page.items {
                if visit(user.key(), user).await? {
                    return Ok(true);
                }
            }
            let Some(next) = page.next else { return Ok(false) };
            after = Some(next);
        }
    }

    fn naming(&self) -> Complete {
        let rules = self.config.providers.iter().filter_map(|provider| {
            let ExternalUsers { admission, server, .. } = provider.external()?;
            Some([&provider.name, server, &admission.user_prefix, admission.user_claim.as_deref().unwrap_or_default()])
        });
        Complete(keys::fingerprint(&rules.flatten().collect::<Vec<_>>()))
    }

    async fn is_complete(&self) -> Result<bool, StoreError> {
        Ok(self.records.get(STATE).await? == Some(self.naming()))
    }

    pub(super) async fn complete(&self) -> Result<(), Refusal> {
        if self.is_complete().await? {
            return Ok(());
        }
        // It goes on if the request gives up, or a large store might never be finished.
        let walking = self.walking.clone().lock_owned().await;
        let this = self.clone();
        let walk = tokio::spawn(async move {
            let _walking = walking;
            let this = &this;
            if !this.is_complete().await? {
                this.walk_over(
                    |_| true,
                    move |key, user| async move { this.add_unless_taken(&key, &user).await.map(|()| false) },
                )
                .await?;
                this.records.put(STATE, &this.naming()).await?;
            }
            Ok(())
        });
        walk.await.map_err(Refusal::internal)?
    }

    /// Of two users with one id, it stays with the one whom the provider last gave it.
    async fn add_unless_taken(&self, key: &UserKey, user: &User) -> Result<(), Refusal> {
        self.add_prefixes(key, user).await?;
        if user.provider.is_none() {
            return Ok(());
        }
        let id = user.id(&self.config);
        let rival = match self.records.get::<UserKey>(&keys::fingerprint(&[&id])).await? {
            Some(rival) => self.records.get::<User>(rival.as_str()).await?,
            None => None,
        };
        self.add(key, user).await?;
        match rival.filter(|rival| rival.id(&self.config) == id && rival.confirmed_at > user.confirmed_at) {
            Some(rival) => self.add(&rival.key(), &rival).await,
            None => Ok(()),
        }
    }

    /// Users who come meanwhile are not entered under the earlier names, should the config go back to those.
    pub async fn outdate_if_renamed(&self) -> Result<(), StoreError> {
        match self.records.get::<Complete>(STATE).await? {
            Some(state) if state != self.naming() => Self::outdate(&self.records).await,
            _ => Ok(()),
        }
    }

    pub async fn outdate(records: &Records) -> Result<(), StoreError> {
        records.delete::<Complete>(STATE).await
    }
}
