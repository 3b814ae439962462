//! The store: a small key-value interface with revisions and expiry, on NATS JetStream KV or in an embedded file.

mod changes;
mod embedded;
mod index;
mod journal;
mod kinds;
mod lease;
mod nats;
mod presence;
mod records;
mod sorted;
mod write_fault;

use std::sync::Arc;

use bytes::Bytes;

pub use changes::{Changes, Stamp};
pub use embedded::Embedded;
pub use index::{Index, Pointer};
pub use journal::Journal;
pub use kinds::{OnRestore, Owner, Record, RecordKind, Restored, Rule, SinceBackup};
pub use lease::{Lease, LeaseRecord};
pub use nats::{Foreign, Nats, NatsOptions, Secret};
pub use presence::{ExpectedStore, Mark, Replaced, SeenFile};
pub use records::{Marks, Records, Resealed, Spent, Stored};
pub use sorted::{Row, Rows, Slice, Sorted, Start, Window, place_by_age};
pub use write_fault::WriteProbe;

use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;

/// Below NATS's default message size of 1 MiB, and the same for both stores.
pub const MAX_VALUE: usize = 960 * 1024;

/// Changes with every write to a key, and never comes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revision {
    number: u64,
    /// On NATS, what replaces this one must be kept at least as long.
    kept_until: Time,
}

impl Revision {
    fn new(number: u64) -> Self {
        Self { number, kept_until: Time::default() }
    }
}

#[derive(Debug)]
pub struct Entry {
    pub value: Bytes,
    pub revision: Revision,
    pub expires_at: Option<Time>,
}

/// A stretch of a long list.
pub struct Page<T> {
    pub items: Vec<T>,
    /// Where to go on from. A page may be short, even empty, and still not be the last.
    pub next: Option<String>,
}

/// What a write requires of the key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Expect {
    Anything,
    Absent,
    Revision(Revision),
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// It may pass. A write that ends this way may or may not have happened.
    #[error("{0}")]
    Unavailable(String),
    /// It will not pass until the operator changes something.
    #[error("{0}")]
    Misconfigured(String),
}

impl StoreError {
    pub fn unreadable(key: &str, error: &crate::platform::keys::OpenError) -> Self {
        Self::Misconfigured(format!("cannot open the record {key}: {error}"))
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        Reason::StoreUnavailable.says("The session store cannot be used right now. Try again shortly.").because(error)
    }
}

/// Keys are words of `[A-Za-z0-9_-]` joined by dots.
pub enum Store {
    Embedded(Embedded),
    Nats(Arc<Nats>),
}

impl Store {
    pub async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        check_key(key)?;
        match self {
            Self::Embedded(store) => store.get(key).await,
            Self::Nats(store) => store.get(key).await,
        }
    }

    /// `None` when the key was not as expected. The store removes the value once `expires_at` has passed.
    pub async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        expires_at: Option<Time>,
    ) -> Result<Option<Revision>, StoreError> {
        check_key(key)?;
        if value.len() > MAX_VALUE {
            return Err(StoreError::Unavailable(format!("the record {key} is larger than 960 KiB")));
        }
        let _announce = self.changes().announce_on_drop(key);
        match self {
            Self::Embedded(store) => store.put(key, value, expect, expires_at).await,
            Self::Nats(store) => store.put(key, value, expect, expires_at).await,
        }
    }

    /// A `put` that changes nothing that a cache holds, and so outdates no stamp.
    async fn put_quietly(
        &self,
        key: &str,
        value: Bytes,
        old: Revision,
        expires_at: Option<Time>,
    ) -> Result<Option<Revision>, StoreError> {
        match self {
            Self::Embedded(store) => store.put_quietly(key, value, old, expires_at).await,
            Self::Nats(store) => store.put_quietly(key, value, old, expires_at).await,
        }
    }

    pub async fn delete(&self, key: &str) -> Result<(), StoreError> {
        check_key(key)?;
        let _announce = self.changes().announce_on_drop(key);
        match self {
            Self::Embedded(store) => store.delete(key).await,
            Self::Nats(store) => store.delete(key).await,
        }
    }

    /// A delete that leaves nothing behind, for a value that would do no harm if a crash brought it back.
    async fn discard(&self, key: &str) -> Result<(), StoreError> {
        check_key(key)?;
        let _announce = self.changes().announce_on_drop(key);
        match self {
            Self::Embedded(store) => store.delete(key).await,
            Self::Nats(store) => store.discard(key).await,
        }
    }

    /// The entries whose keys start with `prefix` and a dot, in order of key.
    pub async fn list(&self, prefix: &str) -> Result<Vec<(String, Entry)>, StoreError> {
        check_key(prefix)?;
        match self {
            Self::Embedded(store) => store.list(prefix).await,
            Self::Nats(store) => store.list(prefix).await,
        }
    }

    /// The keys under `prefix`, and perhaps some that have been removed.
    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        check_key(prefix)?;
        match self {
            Self::Embedded(store) => Ok(store.list(prefix).await?.into_iter().map(|(key, _)| key).collect()),
            Self::Nats(store) => store.keys(prefix, usize::MAX).await,
        }
    }

    /// The same, but it stops soon after it has more than `most`.
    async fn some_keys(&self, prefix: &str, most: usize) -> Result<Vec<String>, StoreError> {
        check_key(prefix)?;
        if let Self::Nats(store) = self {
            return store.keys(prefix, most.saturating_add(1)).await;
        }
        let mut keys = Vec::new();
        let mut after = None;
        loop {
            let page = self.page(Some(prefix), after.as_deref(), records::STRETCH).await?;
            keys.extend(page.items.into_iter().map(|(key, ..)| key));
            after = page.next;
            if after.is_none() || keys.len() > most {
                return Ok(keys);
            }
        }
    }

    /// Walks the entries under `prefix`, or all of them, in an order of the store's own. One that is written
    /// meanwhile may come twice, but none that stays is missed. Each comes with the cursor that goes on after it.
    pub async fn page(
        &self,
        prefix: Option<&str>,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<(String, Entry, String)>, StoreError> {
        prefix.map(check_key).transpose()?;
        match self {
            Self::Embedded(store) => store.page(prefix, after, limit).await,
            Self::Nats(store) => store.page(prefix, after, limit).await,
        }
    }

    /// The watch: it tells of every write and delete, by this replica or another.
    pub fn changes(&self) -> &Arc<Changes> {
        match self {
            Self::Embedded(store) => &store.changes,
            Self::Nats(store) => &store.changes,
        }
    }

    /// Fails when the watch may have missed something, so that nothing cached can be trusted.
    pub fn check_live(&self) -> Result<(), StoreError> {
        match self {
            Self::Embedded(store) => store.check_present(),
            Self::Nats(store) => store.check_live(),
        }
    }

    /// Fails if the store has been emptied or replaced, even a moment ago. Only then is an absent record really absent.
    pub async fn check_intact(&self) -> Result<(), StoreError> {
        match self {
            Self::Embedded(store) => store.check_present(),
            Self::Nats(store) => store.check_mark().await,
        }
    }

    /// Fails while nothing can be said to have expired, since this machine's clock has jumped.
    pub(crate) fn check_clock(&self) -> Result<(), StoreError> {
        if let Self::Nats(store) = self { store.check_clock() } else { Ok(()) }
    }

    /// After a failed write, this tries one once a second. With `at_once`, it tries one in any case.
    async fn check_writable(
        &self,
        at_once: bool,
        seal: impl Fn(&str, Vec<u8>) -> Result<Vec<u8>, Refusal>,
    ) -> Result<(), Refusal> {
        let fault = match self {
            Self::Embedded(store) => &store.write_fault,
            Self::Nats(store) => &store.write_fault,
        };
        if at_once || fault.take_turn() {
            let filler = seal(write_fault::PROBE_KEY, vec![0; write_fault::PROBE_SIZE])?.into();
            let until = Time::now() + std::time::Duration::from_secs(1);
            self.put(write_fault::PROBE_KEY, filler, Expect::Anything, Some(until)).await?;
            fault.clear();
        }
        Ok(fault.check()?)
    }

    /// From now on, a store with no mark is a lost one.
    fn expect_mark(&self) {
        if let Self::Nats(store) = self {
            store.expect_mark();
        }
    }
}

/// Users' text is hashed before it becomes a key. This keeps a slip from turning into a NATS wildcard.
fn check_key(key: &str) -> Result<(), StoreError> {
    let is_word =
        |word: &str| !word.is_empty() && word.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_');
    if key.len() <= 512 && key.split('.').all(is_word) {
        Ok(())
    } else {
        Err(StoreError::Unavailable(format!("{key:?} is not a valid store key")))
    }
}
