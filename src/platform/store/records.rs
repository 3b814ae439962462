//! Typed, sealed records on top of the store.

use std::collections::HashSet;
use std::sync::Arc;

use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};

use super::{Entry, Expect, Mark, OnRestore, Owner, Page, Record, RecordKind, Revision, Stamp, Store, StoreError};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::Sealer;

/// How often a change is tried again after losing a race.
const ATTEMPTS: usize = 50;
pub(super) const STRETCH: usize = 500;
const MAX_SCAN: usize = 2000;

pub struct Stored<R> {
    pub record: R,
    pub revision: Revision,
}

pub struct Records {
    pub store: Store,
    sealer: ArcSwap<Sealer>,
}

/// Marks something as used, for as long as it could be presented again.
#[derive(Serialize, Deserialize)]
pub struct Spent(pub Time);

impl Record for Spent {
    const KIND: &'static str = "spent";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.0)
    }
}

/// The last few changes that a record has had, so that one which is resumed is not made twice.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Marks(Vec<String>);

impl Marks {
    const KEPT: usize = 8;

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, change: &str) -> bool {
        self.0.iter().any(|mark| mark == change)
    }

    /// False if it has that mark already.
    pub fn add(&mut self, change: &str) -> bool {
        let is_new = !self.has(change);
        if is_new {
            self.0.insert(0, change.into());
            self.0.truncate(Self::KEPT);
        }
        is_new
    }
}

/// What one stretch of resealing found.
#[derive(Default, Serialize, Deserialize)]
pub struct Resealed {
    pub resealed: usize,
    /// Each key, and why.
    pub unreadable: Vec<String>,
    pub next: Option<String>,
}

impl Records {
    pub fn new(store: Store, sealer: Sealer) -> Self {
        Self { store, sealer: ArcSwap::from_pointee(sealer) }
    }

    pub fn sealer(&self) -> Arc<Sealer> {
        self.sealer.load_full()
    }

    pub fn set_sealer(&self, sealer: Sealer) {
        self.sealer.store(Arc::new(sealer));
    }

    /// Marks the store as in use, unless it is already.
    pub async fn mark(&self) -> Result<Mark, Refusal> {
        let mark = self.get_or_create(Mark::ID, || Ok(Mark::random())).await?;
        self.store.expect_mark();
        Ok(mark)
    }

    pub async fn replaced_at(&self) -> Result<Time, StoreError> {
        Ok(self.get::<super::Replaced>(super::Replaced::ID).await?.unwrap_or_default().0)
    }

    /// The keys in a stretch of the store that are not sealed under the first secret, and what resealing them comes to.
    pub async fn plan_reseal(&self, after: Option<&str>) -> Result<(Vec<String>, Resealed), Refusal> {
        let page = self.store.page(None, after, STRETCH).await?;
        let sealer = self.sealer();
        let mut due = Vec::new();
        let mut unreadable = Vec::new();
        for (key, entry, _) in page.items {
            match sealer.open_bytes(&key, &entry.value) {
                Err(error) => unreadable.push(format!("{key}: {error}")),
                Ok(_) if sealer.is_current(&entry.value) => {}
                Ok(_) => due.push(key),
            }
        }
        let outcome = Resealed { resealed: due.len(), unreadable, next: page.next };
        Ok((due, outcome))
    }

    /// Seals these records again under the first secret. One that cannot be opened is left as it is.
    pub async fn reseal(&self, keys: &[String]) -> Result<(), Refusal> {
        let sealer = self.sealer();
        for key in keys {
            while let Some(entry) = self.store.get(key).await?.filter(|entry| !sealer.is_current(&entry.value))
                && let Ok(plain) = sealer.open_bytes(key, &entry.value)
            {
                let sealed = sealer.seal_bytes(key, plain)?.into();
                if self.store.put(key, sealed, Expect::Revision(entry.revision), entry.expires_at).await?.is_some() {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Up to `limit` records of one kind that are `wanted`, with their ids. It looks at a bounded number.
    pub async fn page<R: Record>(
        &self,
        after: Option<&str>,
        limit: usize,
        wanted: impl Fn(&str, &R) -> bool,
    ) -> Result<Page<(String, R)>, StoreError> {
        let mut found = Page { items: Vec::new(), next: after.map(str::to_owned) };
        let stretch = (limit + 1).clamp(50, STRETCH);
        for _ in 0..MAX_SCAN / stretch {
            let page = self.store.page(Some(R::KIND), found.next.as_deref(), stretch).await?;
            for (key, entry, cursor) in page.items {
                if found.items.len() >= limit {
                    return Ok(found);
                }
                let id = key.get(R::KIND.len() + 1..).unwrap_or_default();
                match self.open::<R>(&key, &entry) {
                    Ok(stored) => found.items.extend(
                        stored.filter(|stored| wanted(id, &stored.record)).map(|stored| (id.to_owned(), stored.record)),
                    ),
                    Err(error) => tracing::error!(reason = error.to_string(), "a record is left out of a list"),
                }
                found.next = Some(cursor);
            }
            found.next = page.next;
            if found.next.is_none() {
                break;
            }
        }
        Ok(found)
    }

    /// The ids of one kind, and perhaps some that have been removed. `None` if there are more than `most`.
    pub(super) async fn ids<R: Record>(&self, most: usize) -> Result<Option<HashSet<String>>, StoreError> {
        let keys = self.store.some_keys(R::KIND, most).await?;
        let ids = keys.iter().filter_map(|key| key.get(R::KIND.len() + 1..)).map(str::to_owned);
        Ok((keys.len() <= most).then(|| ids.collect()))
    }

    /// One record that cannot be opened must not hide the rest of its list.
    pub async fn get_for_list<R: Record>(&self, id: &str) -> Result<Option<R>, StoreError> {
        let key = R::key(id);
        let Some(entry) = self.store.get(&key).await? else { return Ok(None) };
        match self.open::<R>(&key, &entry) {
            Err(StoreError::Misconfigured(reason)) => {
                tracing::error!(reason, "a record is left out of a list");
                Ok(None)
            }
            opened => Ok(opened?.map(|stored| stored.record)),
        }
    }

    pub async fn get_or_create<R: Record>(
        &self,
        id: &str,
        make: impl Fn() -> Result<R, Refusal>,
    ) -> Result<R, Refusal> {
        for _ in 0..ATTEMPTS {
            if let Some(record) = self.get(id).await? {
                return Ok(record);
            }
            self.create(id, &make()?).await?;
        }
        Err(contended::<R>())
    }

    /// Take it before the read that it guards.
    pub fn stamp<R: Record>(&self, id: &str) -> Stamp {
        self.store.changes().stamp(&R::key(id))
    }

    pub async fn get<R: Record>(&self, id: &str) -> Result<Option<R>, StoreError> {
        Ok(self.get_stored(id).await?.map(|stored| stored.record))
    }

    pub async fn get_stored<R: Record>(&self, id: &str) -> Result<Option<Stored<R>>, StoreError> {
        let key = R::key(id);
        self.store.get(&key).await?.map_or(Ok(None), |entry| self.open(&key, &entry))
    }

    /// The records whose ids start with `group` and a dot, each with the rest of its id.
    pub async fn list<R: Record>(&self, group: &str) -> Result<Vec<(String, R)>, StoreError> {
        let prefix = R::key(group);
        let mut records = Vec::new();
        for (key, entry) in self.store.list(&prefix).await? {
            let rest = key.get(prefix.len() + 1..).unwrap_or_default();
            records.extend(self.open(&key, &entry)?.map(|stored| (rest.to_owned(), stored.record)));
        }
        Ok(records)
    }

    /// A record that cannot be opened is an error and never "absent": nobody is signed out or overwritten for it.
    fn open<R: Record>(&self, key: &str, entry: &Entry) -> Result<Option<Stored<R>>, StoreError> {
        let record = self.sealer().open::<R>(key, &entry.value).map_err(|error| StoreError::unreadable(key, &error))?;
        // NATS expires by whole seconds, so a record can outstay its time a little.
        let is_live = record.expires_at().is_none_or(|end| Time::now() < end);
        if !is_live {
            // After a jump of the clock it would only seem to have expired.
            self.store.check_clock()?;
        }
        Ok(is_live.then_some(Stored { record, revision: entry.revision }))
    }

    /// False when the key was not as expected.
    pub async fn write<R: Record>(&self, id: &str, record: &R, expect: Expect) -> Result<bool, Refusal> {
        // A user or a key that is missing from an emptied store must not be made anew.
        if expect == Expect::Absent && record.expires_at().is_none() {
            self.store.check_intact().await?;
        }
        let key = R::key(id);
        let sealed = self.sealer().seal(&key, record)?;
        Ok(self.store.put(&key, sealed.into(), expect, record.stored_until()).await?.is_some())
    }

    pub async fn put<R: Record>(&self, id: &str, record: &R) -> Result<(), Refusal> {
        self.write(id, record, Expect::Anything).await.map(drop)
    }

    /// False when the id is taken.
    pub async fn create<R: Record>(&self, id: &str, record: &R) -> Result<bool, Refusal> {
        self.write(id, record, Expect::Absent).await
    }

    pub async fn delete<R: Record>(&self, id: &str) -> Result<(), StoreError> {
        self.store.delete(&R::key(id)).await
    }

    /// A delete that leaves not even its key behind, for a record that would do no harm if a crash brought it back.
    pub async fn discard<R: Record>(&self, id: &str) -> Result<(), StoreError> {
        self.store.discard(&R::key(id)).await
    }

    /// Removes a record whose owner has been deleted, but for what its kind keeps.
    pub async fn erase(&self, kind: &RecordKind, id: &str) -> Result<(), Refusal> {
        let key = format!("{}.{id}", kind.name);
        let sealer = self.sealer();
        let Some(entry) = self.store.get(&key).await? else { return Ok(()) };
        let value = sealer.open_bytes(&key, &entry.value).map_err(|error| StoreError::unreadable(&key, &error))?;
        match (kind.remains)(&value).map_err(Refusal::internal)? {
            Some(rest) => {
                let sealed = sealer.seal_bytes(&key, rest)?.into();
                self.store.put(&key, sealed, Expect::Anything, entry.expires_at).await?;
            }
            None => self.store.delete(&key).await?,
        }
        Ok(())
    }

    /// Changes a record if it exists, and returns it as it then is. `change` says whether there is anything to write.
    pub async fn update<R: Record>(
        &self,
        id: &str,
        mut change: impl FnMut(&mut R) -> bool,
    ) -> Result<Option<R>, Refusal> {
        for _ in 0..ATTEMPTS {
            let Some(Stored { mut record, revision }) = self.get_stored(id).await? else { return Ok(None) };
            if !change(&mut record) || self.write(id, &record, Expect::Revision(revision)).await? {
                return Ok(Some(record));
            }
        }
        Err(contended::<R>())
    }

    /// For a time of last use: an `update` that outdates no cache, and that gives way to any other write.
    pub async fn touch<R: Record>(&self, id: &str, change: impl FnOnce(&mut R) -> bool) -> Result<Option<R>, Refusal> {
        let Some(Stored { mut record, revision }) = self.get_stored::<R>(id).await? else { return Ok(None) };
        let key = R::key(id);
        let is_lost = change(&mut record)
            && self
                .store
                .put_quietly(&key, self.sealer().seal(&key, &record)?.into(), revision, record.stored_until())
                .await?
                .is_none();
        Ok((!is_lost).then_some(record))
    }

    /// Fails while the store refuses writes, as on a full disk.
    pub async fn check_writable(&self) -> Result<(), Refusal> {
        self.store.check_writable(false, |key, filler| self.sealer().seal_bytes(key, filler)).await
    }

    pub(crate) async fn try_writing(&self) -> Result<(), Refusal> {
        self.store.check_writable(true, |key, filler| self.sealer().seal_bytes(key, filler)).await
    }

    /// Writes what `next` makes of the record, or of its absence.
    pub async fn upsert<R: Record>(&self, id: &str, mut next: impl FnMut(Option<R>) -> R) -> Result<R, Refusal> {
        self.rewrite(id, |current| Ok(Some(next(current)))).await?.ok_or_else(contended::<R>)
    }

    /// The same, but `next` may find nothing to write. Returns what was written.
    pub async fn rewrite<R: Record>(
        &self,
        id: &str,
        mut next: impl FnMut(Option<R>) -> Result<Option<R>, Refusal>,
    ) -> Result<Option<R>, Refusal> {
        let key = R::key(id);
        for _ in 0..ATTEMPTS {
            let (current, expect) = match self.store.get(&key).await? {
                Some(entry) => (self.open(&key, &entry)?.map(|stored| stored.record), Expect::Revision(entry.revision)),
                None => (None, Expect::Absent),
            };
            let Some(record) = next(current)? else { return Ok(None) };
            if self.write(id, &record, expect).await? {
                return Ok(Some(record));
            }
        }
        Err(contended::<R>())
    }
}

fn contended<R: Record>() -> Refusal {
    StoreError::Unavailable(format!("too many writers at once on one {} record", R::KIND)).into()
}
