//! The signing keys that all replicas share through the store. The first to start creates them.

use std::sync::Arc;

use arc_swap::ArcSwapOption;

use crate::keys::{SigningKeys, StoredKeys};
use crate::refusal::Refusal;
use crate::store::{Record, Records, Stamp};
use crate::time::Time;

/// An upstream's name has no colon, so no assertion has this audience.
pub const ACCESS_AUDIENCE: &str = "doorward:session";
pub const ACCESS_TYPE: &str = "at+jwt";
const ID: &str = "signing";

impl Record for StoredKeys {
    const KIND: &'static str = "keys";
}

pub struct Signer {
    records: Arc<Records>,
    current: ArcSwapOption<(Stamp, Arc<SigningKeys>)>,
}

impl Signer {
    pub fn new(records: Arc<Records>) -> Self {
        Self { records, current: ArcSwapOption::empty() }
    }

    /// Fails when the store holds keys that this master secret cannot open.
    pub async fn check_secret(&self) -> Result<(), crate::store::StoreError> {
        self.records.get::<StoredKeys>(ID).await.map(drop)
    }

    /// While the store is down the keys last read stay in use, so callers who need no store still get assertions.
    pub async fn keys(&self) -> Result<Arc<SigningKeys>, Refusal> {
        let known = self.current.load_full();
        match known.as_deref() {
            Some((stamp, keys)) if self.records.store.changes().are_current(&[*stamp]) => Ok(keys.clone()),
            Some((_, keys)) => Ok(Box::pin(self.load()).await.unwrap_or_else(|_| keys.clone())),
            None => Box::pin(self.load()).await,
        }
    }

    async fn load(&self) -> Result<Arc<SigningKeys>, Refusal> {
        let stamp = self.records.stamp::<StoredKeys>(ID);
        let mut stored = self.records.get(ID).await?;
        if stored.is_none() {
            self.records.create(ID, &StoredKeys::generate(Time::now())?).await?;
            stored = self.records.get(ID).await?;
        }
        let keys = Arc::new(SigningKeys::new(&stored.ok_or_else(|| Refusal::internal("the signing keys vanished"))?)?);
        self.current.store(Some(Arc::new((stamp, keys.clone()))));
        Ok(keys)
    }
}
