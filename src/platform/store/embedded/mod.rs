//! The store for a single replica: one redb file. All disk work runs on blocking threads.

mod disk;
mod journal;

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

use disk::{Access, Disk};

use super::presence::lost;
use super::{Changes, Entry, Expect, ExpectedStore, Mark, Page, Record, Revision, StoreError};
use crate::platform::base::time::Time;

/// Revision, expiry in milliseconds, value.
type Row<'a> = (u64, u64, &'a [u8]);

const RECORDS: TableDefinition<&str, Row> = TableDefinition::new("records");
const EXPIRIES: TableDefinition<(u64, &str), ()> = TableDefinition::new("expiries");
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");

const FILE: &str = "doorward.redb";
const FORMAT: u64 = 1;
const SWEEP_EVERY: Duration = Duration::from_secs(1);
const SWEEP_BATCH: usize = 10_000;

pub struct Embedded {
    disk: Arc<Disk>,
    pub(super) changes: Arc<Changes>,
    pub(super) write_fault: super::write_fault::WriteFault,
    /// Whether anything had been written before this start.
    pub had_data: bool,
}

impl Embedded {
    pub fn exists(data_dir: &Path) -> bool {
        data_dir.join(FILE).metadata().is_ok_and(|file| file.len() > 0)
    }

    /// Whether another process has it open.
    pub fn is_in_use(data_dir: &Path) -> bool {
        Self::exists(data_dir) && matches!(disk::create(&data_dir.join(FILE)), Err(DatabaseError::DatabaseAlreadyOpen))
    }

    /// Fails, and creates nothing, if the store is not as expected.
    pub async fn open_expecting(data_dir: &Path, expected: ExpectedStore) -> Result<Self, StoreError> {
        let lost = || lost(&data_dir.join(FILE).display().to_string());
        let must_exist = matches!(expected, ExpectedStore::Existing | ExpectedStore::Marked);
        if must_exist && !Self::exists(data_dir) {
            return Err(lost());
        }
        let store = Self::open(data_dir)?;
        let lacks_mark = expected == ExpectedStore::Marked && store.get(&Mark::key(Mark::ID)).await?.is_none();
        if lacks_mark || (must_exist && !store.had_data) { Err(lost()) } else { Ok(store) }
    }

    pub(super) fn check_present(&self) -> Result<(), StoreError> {
        self.disk.check_present()
    }

    pub fn open(data_dir: &Path) -> Result<Self, StoreError> {
        let path = data_dir.join(FILE);
        let failed = |cause: &dyn std::fmt::Display| {
            StoreError::Misconfigured(format!("cannot open {}: {cause}", path.display()))
        };
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(data_dir)
            .and_then(|()| File::options().append(true).create(true).mode(0o600).open(&path))
            .map_err(|error| failed(&format!("{error}; set `data_dir` to a folder that this user can write")))?;
        let database = disk::create(&path).map_err(|error| match error {
            DatabaseError::DatabaseAlreadyOpen => {
                failed(&"another Doorward is using it; stop that one, or give replicas a NATS server with `store.url`")
            }
            error => failed(&error),
        })?;
        let (format, had_data) = prepare(&database).map_err(|error| failed(&error))?;
        if format != FORMAT {
            return Err(failed(&format!("it has format version {format}, which needs a newer Doorward")));
        }
        let changes = Arc::<Changes>::default();
        let disk = Arc::new(Disk::new(path, database, changes.clone()));
        tokio::spawn(sweep_forever(Arc::downgrade(&disk)));
        Ok(Self { disk, changes, had_data, write_fault: Default::default() })
    }

    pub(super) async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        let key = key.to_owned();
        self.run(Access::Read, move |database| {
            let records = database.begin_read()?.open_table(RECORDS)?;
            Ok(records.get(key.as_str())?.and_then(|row| live(row.value())))
        })
        .await
    }

    pub(super) async fn list(&self, prefix: &str) -> Result<Vec<(String, Entry)>, StoreError> {
        // `/` is the character after `.`.
        let from = format!("{prefix}.");
        let to = format!("{prefix}/");
        self.run(Access::Read, move |database| {
            let mut entries = Vec::new();
            for pair in database.begin_read()?.open_table(RECORDS)?.range(from.as_str()..to.as_str())? {
                let (key, row) = pair?;
                entries.extend(live(row.value()).map(|entry| (key.value().to_owned(), entry)));
            }
            Ok(entries)
        })
        .await
    }

    pub(super) async fn page(
        &self,
        prefix: Option<&str>,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<(String, Entry, String)>, StoreError> {
        let start = prefix.map(|prefix| format!("{prefix}.")).unwrap_or_default();
        let from = after.map_or(start.clone(), |key| format!("{key}\0")).max(start.clone());
        self.run(Access::Read, move |database| {
            let mut page = Page { items: Vec::new(), next: None };
            let mut last = None;
            for (seen, pair) in database.begin_read()?.open_table(RECORDS)?.range(from.as_str()..)?.enumerate() {
                let (key, row) = pair?;
                if !key.value().starts_with(&start) {
                    break;
                }
                if seen == limit {
                    page.next = last;
                    break;
                }
                page.items
                    .extend(live(row.value()).map(|entry| (key.value().to_owned(), entry, key.value().to_owned())));
                last = Some(key.value().to_owned());
            }
            Ok(page)
        })
        .await
    }

    async fn run<T: Send + 'static>(
        &self,
        access: Access,
        work: impl FnOnce(&Database) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T, StoreError> {
        let outcome = blocking(self.disk.clone(), access, work).await;
        outcome.inspect_err(|error| {
            if access == Access::Write {
                self.write_fault.note(error)
            }
        })
    }

    pub(super) async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        expires_at: Option<Time>,
    ) -> Result<Option<Revision>, StoreError> {
        self.put_with(Some(self.changes.clone()), key, value, expect, expires_at).await
    }

    pub(super) async fn put_quietly(
        &self,
        key: &str,
        value: Bytes,
        old: Revision,
        expires_at: Option<Time>,
    ) -> Result<Option<Revision>, StoreError> {
        self.put_with(None, key, value, Expect::Revision(old), expires_at).await
    }

    async fn put_with(
        &self,
        changes: Option<Arc<Changes>>,
        key: &str,
        value: Bytes,
        expect: Expect,
        expires_at: Option<Time>,
    ) -> Result<Option<Revision>, StoreError> {
        self.write(changes, key, move |transaction, key| {
            let current = transaction.open_table(RECORDS)?.get(key)?.and_then(|row| live(row.value()));
            let found = current.map_or(Expect::Absent, |entry| Expect::Revision(entry.revision));
            if expect != Expect::Anything && expect != found {
                return Ok(None);
            }
            remove(transaction, key)?;
            let mut meta = transaction.open_table(META)?;
            let revision = meta.get("revision")?.map_or(0, |last| last.value()) + 1;
            meta.insert("revision", revision)?;
            let expiry = expires_at.map_or(u64::MAX, Time::millis);
            transaction.open_table(RECORDS)?.insert(key, (revision, expiry, &value[..]))?;
            if expires_at.is_some() {
                transaction.open_table(EXPIRIES)?.insert((expiry, key), ())?;
            }
            Ok(Some(Revision::new(revision)))
        })
        .await
    }

    pub(super) async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.write(Some(self.changes.clone()), key, remove).await
    }

    async fn write<T: Send + 'static>(
        &self,
        changes: Option<Arc<Changes>>,
        key: &str,
        change: impl FnOnce(&WriteTransaction, &str) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T, StoreError> {
        let key = key.to_owned();
        self.run(Access::Write, move |database| {
            // This thread goes on when the request that started it is cancelled, so it announces the change itself.
            let _announce = changes.as_ref().map(|changes| changes.announce_on_drop(&key));
            let transaction = database.begin_write()?;
            let result = change(&transaction, &key)?;
            transaction.commit()?;
            Ok(result)
        })
        .await
    }
}

/// Creates the tables. Returns the file's format version, and whether it was ever written to.
fn prepare(database: &Database) -> Result<(u64, bool), redb::Error> {
    let transaction = database.begin_write()?;
    let mut meta = transaction.open_table(META)?;
    let format = meta.get("format")?.map(|format| format.value());
    let had_data = meta.get("revision")?.is_some();
    if let Some(format) = format {
        return Ok((format, had_data));
    }
    meta.insert("format", FORMAT)?;
    drop(meta);
    transaction.open_table(RECORDS)?;
    transaction.open_table(EXPIRIES)?;
    transaction.open_table(journal::JOURNALS)?;
    transaction.commit()?;
    Ok((FORMAT, false))
}

fn live((revision, expiry, value): Row<'_>) -> Option<Entry> {
    let expires_at = (expiry != u64::MAX).then(|| Time::default() + Duration::from_millis(expiry));
    (Time::now().millis() < expiry).then(|| Entry {
        value: Bytes::copy_from_slice(value),
        revision: Revision::new(revision),
        expires_at,
    })
}

fn remove(transaction: &WriteTransaction, key: &str) -> Result<(), redb::Error> {
    if let Some(row) = transaction.open_table(RECORDS)?.remove(key)? {
        transaction.open_table(EXPIRIES)?.remove((row.value().1, key))?;
    }
    Ok(())
}

async fn blocking<T: Send + 'static>(
    disk: Arc<Disk>,
    access: Access,
    work: impl FnOnce(&Database) -> Result<T, redb::Error> + Send + 'static,
) -> Result<T, StoreError> {
    tokio::task::spawn_blocking(move || disk.run(access, work)).await.map_err(disk::failed)?
}

async fn sweep_forever(disk: Weak<Disk>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let Some(disk) = disk.upgrade() else { return };
        let swept = blocking(disk.clone(), Access::Write, |database| sweep(database, Time::now())).await;
        if let (Err(error), Ok(())) = (swept, disk.check_present()) {
            tracing::warn!(reason = error.to_string(), "cannot remove expired records");
        }
    }
}

fn sweep(database: &Database, now: Time) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    let mut expired = Vec::new();
    for pair in transaction.open_table(EXPIRIES)?.range(..(now.millis(), ""))?.take(SWEEP_BATCH) {
        expired.push(pair?.0.value().1.to_owned());
    }
    if !expired.is_empty() {
        expired.iter().try_for_each(|key| remove(&transaction, key))?;
        transaction.commit()?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use redb::ReadableTableMetadata;

    use super::*;

    #[tokio::test]
    async fn a_sweep_takes_expired_records_out_of_the_file_and_spares_renewed_ones() {
        let folder = tempfile::tempdir().unwrap();
        let store = Embedded::open(folder.path()).unwrap();
        let after = |hours: u64| Time::now() + Duration::from_secs(hours * 3600);
        for (key, expiry) in
            [("gone", Some(after(1))), ("renewed", Some(after(1))), ("renewed", Some(after(3))), ("kept", None)]
        {
            store.put(key, Bytes::new(), Expect::Anything, expiry).await.unwrap();
        }
        store.disk.run(Access::Write, |database| sweep(database, after(2))).unwrap();
        let file = store.disk.run(Access::Read, |database| Ok(database.begin_read()?)).unwrap();
        let records = file.open_table(RECORDS).unwrap();
        let keys: Vec<_> = records.iter().unwrap().map(|pair| pair.unwrap().0.value().to_owned()).collect();
        assert_eq!(keys, ["kept", "renewed"]);
        assert_eq!(file.open_table(EXPIRIES).unwrap().len().unwrap(), 1);
    }
}
