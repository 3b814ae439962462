//! The signing keys that all replicas share through the store. Whoever finds them missing makes new ones.

use std::sync::Arc;

use arc_swap::ArcSwapOption;

use crate::config::Settings;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::{Schedule, Sealer, SigningAlgorithm, SigningKeys, StoredKeys, UnverifiedJwt};
use crate::platform::store::{OnRestore, Owner, Record, Records, Stamp, StoreError};

/// An upstream's name has no colon, so no assertion has this audience.
pub const ACCESS_AUDIENCE: &str = "doorward:session";
pub const ACCESS_TYPE: &str = "at+jwt";

impl Record for StoredKeys {
    const KIND: &'static str = "keys";
    const RESTORE: OnRestore<Self> = OnRestore::KeepLive;
    const OWNER: Owner = Owner::Installation;
}

pub struct Signer {
    /// Its record's.
    pub id: &'static str,
    pub algorithm: SigningAlgorithm,
    records: Arc<Records>,
    schedule: Schedule,
    current: ArcSwapOption<(Stamp, Arc<SigningKeys>)>,
}

impl Signer {
    /// For access tokens and assertions.
    pub fn new(config: &Settings, records: Arc<Records>) -> Self {
        let schedule = Schedule::new(config.keys.rotate_every.0, config.session.token_lifetime.0);
        Self { id: "signing", algorithm: SigningAlgorithm::ES256, records, schedule, current: ArcSwapOption::empty() }
    }

    /// ID tokens have keys of their own, so that no backend can take one for an assertion.
    pub fn for_id_tokens(self, algorithm: SigningAlgorithm, config: &Settings) -> Self {
        let id = match algorithm {
            SigningAlgorithm::RS256 => "id-tokens-rs256",
            SigningAlgorithm::ES256 => "id-tokens-es256",
        };
        let schedule = Schedule::new(config.keys.rotate_every.0, config.longest_app_token);
        Self { id, algorithm, schedule, ..self }
    }

    async fn generate(&self, now: Time) -> Result<StoredKeys, Refusal> {
        let algorithm = self.algorithm;
        tokio::task::spawn_blocking(move || StoredKeys::generate(algorithm, now)).await.map_err(Refusal::internal)?
    }

    /// A key that signs from `now`, and the next one.
    async fn generate_set(&self, now: Time) -> Result<StoredKeys, Refusal> {
        let mut keys = self.generate(now).await?;
        keys.advance(&self.generate(now).await?, self.schedule, now);
        Ok(keys)
    }

    /// Fails when the store holds keys that these master secrets cannot open.
    pub async fn check_secret(&self, sealer: &Sealer) -> Result<(), StoreError> {
        let key = StoredKeys::key(self.id);
        let opened = self.records.store.get(&key).await?.map(|entry| sealer.open_bytes(&key, &entry.value));
        opened.transpose().map(drop).map_err(|error| StoreError::unreadable(&key, &error))
    }

    pub async fn has_keys(&self) -> Result<bool, StoreError> {
        Ok(self.records.store.get(&StoredKeys::key(self.id)).await?.is_some())
    }

    /// For whatever is kept that a key signed or verified. Take it before the keys.
    pub fn stamp(&self) -> Stamp {
        self.records.stamp::<StoredKeys>(self.id)
    }

    pub fn is_current(&self, stamp: Stamp) -> bool {
        self.records.store.changes().are_current(&[stamp])
    }

    /// While the store is down the keys last read stay in use, so callers who need no store still get assertions.
    pub async fn keys(&self) -> Result<Arc<SigningKeys>, Refusal> {
        let known = self.current.load_full();
        match known.as_deref() {
            Some((stamp, keys)) if self.is_current(*stamp) => Ok(keys.clone()),
            Some((_, keys)) => Ok(Box::pin(self.load()).await.unwrap_or_else(|_| keys.clone())),
            None => Box::pin(self.load()).await,
        }
    }

    /// To verify this JWT with. After a rotation elsewhere, a token can arrive before the news of its key.
    pub async fn keys_for(&self, jwt: &UnverifiedJwt<'_>) -> Result<Arc<SigningKeys>, Refusal> {
        let keys = self.keys().await?;
        if keys.knows(jwt) { Ok(keys) } else { self.load().await }
    }

    /// Reads them from the store.
    pub async fn load(&self) -> Result<Arc<SigningKeys>, Refusal> {
        let stamp = self.stamp();
        let now = Time::now();
        let stored = match self.records.get::<StoredKeys>(self.id).await? {
            Some(stored) => stored,
            None => {
                let first = self.generate_set(now).await?;
                self.records.get_or_create(self.id, || Ok(first.clone())).await?
            }
        };
        let keys = Arc::new(SigningKeys::new(&stored, self.algorithm, self.schedule, now)?);
        self.current.store(Some(Arc::new((stamp, keys.clone()))));
        Ok(keys)
    }

    /// Does what is due by the schedule. If one key has taken over from another, it leaves `mark`.
    pub(in crate::identity) async fn advance(&self, mark: &str, now: Time) -> Result<(), Refusal> {
        let next = self.generate(now).await?;
        let advance = |keys: &mut StoredKeys| {
            let is_due = now >= keys.due_at(self.schedule, now);
            if keys.advance(&next, self.schedule, now) {
                keys.mark_newest(mark);
            }
            is_due
        };
        self.records.update(self.id, advance).await.map(drop)
    }

    pub(in crate::identity) async fn has_advanced(&self, mark: &str) -> Result<bool, Refusal> {
        Ok(self.records.get::<StoredKeys>(self.id).await?.is_some_and(|keys| keys.has_mark(mark)))
    }

    /// The next key signs from now on, and the old ones still verify what they signed. `revoke` replaces them all, since
    /// the next key was stored with the one that leaked.
    pub async fn rotate(&self, revoke: bool, mark: &str, now: Time) -> Result<Arc<SigningKeys>, Refusal> {
        if revoke {
            self.records.store.check_intact().await?;
            self.records.put(self.id, &self.generate_set(now).await?).await?;
            return self.load().await;
        }
        let next = self.generate(now).await?;
        // Without a next key, the one that signs would go on.
        if now >= self.load().await?.due_at {
            self.advance(mark, now).await?;
        }
        let mut outcome = Ok(());
        let replace = |keys: &mut StoredKeys| {
            outcome = keys.rotate(&next, mark, self.schedule, now);
            outcome.is_ok()
        };
        self.records.update(self.id, replace).await?;
        outcome?;
        self.load().await
    }
}
