//! The open file. After an I/O error, such as a full disk, redb refuses all work until it is opened again.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use redb::{Builder, Database, DatabaseError};

use crate::platform::store::presence::lost;
use crate::platform::store::{Changes, StoreError};

const PAGE_CACHE: usize = 8 << 20;
const SHORTEST_REST: Duration = Duration::from_secs(1);
/// Opening after an error checks the whole file, and reads wait for that. So writes rest this many times as long.
const REST_FACTOR: u32 = 4;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    Write,
}

pub(super) struct Disk {
    path: PathBuf,
    inode: Option<u64>,
    /// The open file was deleted or replaced. What is written to it would be gone at the next start.
    is_gone: AtomicBool,
    changes: Arc<Changes>,
    state: RwLock<State>,
}

struct State {
    database: Option<Database>,
    /// Until then nothing is written, and a closed file stays closed. It also tells one opening from the next.
    rests_until: Instant,
    fault: String,
}

fn builder() -> Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(PAGE_CACHE);
    builder
}

pub(super) fn create(path: &Path) -> Result<Database, DatabaseError> {
    builder().create(path)
}

fn inode(path: &Path) -> Option<u64> {
    path.metadata().ok().map(|file| file.ino())
}

pub(super) fn failed(cause: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(format!("the embedded store failed: {cause}"))
}

impl Disk {
    pub fn new(path: PathBuf, database: Database, changes: Arc<Changes>) -> Self {
        let state = State { database: Some(database), rests_until: Instant::now(), fault: String::new() };
        Self { inode: inode(&path), is_gone: false.into(), path, changes, state: RwLock::new(state) }
    }

    pub fn check_present(&self) -> Result<(), StoreError> {
        if self.is_gone.load(Ordering::SeqCst) { Err(lost(&self.path.display().to_string())) } else { Ok(()) }
    }

    /// It blocks.
    fn look_for_file(&self) {
        let is_gone = inode(&self.path) != self.inode;
        if !self.is_gone.swap(is_gone, Ordering::SeqCst)
            && let Err(error) = self.check_present()
        {
            self.changes.announce_all();
            tracing::error!(reason = format!("{error}; then restart Doorward"), "the store is unavailable");
        }
    }

    /// It blocks.
    pub fn run<T>(
        &self,
        access: Access,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        if access == Access::Write {
            self.look_for_file();
        }
        self.check_present()?;
        let mut state = self.state.read();
        let is_resting = |state: &State| Instant::now() < state.rests_until;
        if state.database.is_none() && !is_resting(&state) {
            let opening = state.rests_until;
            let fault = state.fault.clone();
            drop(state);
            self.reopen(opening, fault);
            state = self.state.read();
        }
        let database = state.database.as_ref().filter(|_| access == Access::Read || !is_resting(&state));
        let result = work(database.ok_or_else(|| failed(&state.fault))?);
        let opening = state.rests_until;
        drop(state);
        if let Err(error @ (redb::Error::Io(_) | redb::Error::PreviousIo)) = &result {
            self.reopen(opening, error.to_string());
        }
        result.map_err(failed)
    }

    fn reopen(&self, failed_opening: Instant, fault: String) {
        let mut state = self.state.write();
        if state.rests_until != failed_opening {
            return;
        }
        let start = Instant::now();
        // The old handle holds the file's lock.
        state.database = None;
        (state.database, state.fault) = match builder().open(&self.path) {
            Ok(database) => {
                // A write that was reported as failed may turn out to be in the file.
                self.changes.announce_all();
                (Some(database), fault)
            }
            Err(error) => (None, error.to_string()),
        };
        state.rests_until = Instant::now() + SHORTEST_REST.max(start.elapsed() * REST_FACTOR);
        tracing::error!(
            reason = state.fault,
            readable = state.database.is_some(),
            "the embedded store had an I/O error"
        );
    }
}
