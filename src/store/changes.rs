//! Tells whether a key may have changed since it was read.
//!
//! Keys hash onto a fixed table of counters, and each change adds one to its key's counter. Whoever keeps something
//! derived from a record takes a [`Stamp`] *before* reading it; the result is good while the counter stands. So a
//! change that overtakes a read cannot leave an old value in a cache, and checking costs one atomic load. Two keys
//! that share a counter cost each other a needless read, and nothing more.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU32, Ordering};

use futures_util::future::select_all;
use tokio::sync::Notify;

const COUNTERS: usize = 1 << 16;
const WAKERS: usize = 1 << 8;

#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    slot: usize,
    count: u32,
}

pub struct Changes {
    hasher: RandomState,
    counters: Box<[AtomicU32]>,
    wakers: Box<[Notify]>,
}

impl Default for Changes {
    fn default() -> Self {
        Self {
            hasher: RandomState::new(),
            counters: (0..COUNTERS).map(|_| AtomicU32::new(0)).collect(),
            wakers: (0..WAKERS).map(|_| Notify::new()).collect(),
        }
    }
}

#[expect(clippy::indexing_slicing, reason = "every index is taken modulo its table's length")]
impl Changes {
    fn slot(&self, key: &str) -> usize {
        self.hasher.hash_one(key) as usize % COUNTERS
    }

    pub fn stamp(&self, key: &str) -> Stamp {
        let slot = self.slot(key);
        Stamp { slot, count: self.counters[slot].load(Ordering::SeqCst) }
    }

    pub fn are_current(&self, stamps: &[Stamp]) -> bool {
        stamps.iter().all(|stamp| self.counters[stamp.slot].load(Ordering::SeqCst) == stamp.count)
    }

    /// Resolves once one of the stamps is out of date; never, if there are none.
    pub async fn changed(&self, stamps: &[Stamp]) {
        if stamps.is_empty() {
            return std::future::pending().await;
        }
        loop {
            let woken: Vec<_> =
                stamps.iter().map(|stamp| Box::pin(self.wakers[stamp.slot % WAKERS].notified())).collect();
            if !self.are_current(stamps) {
                return;
            }
            select_all(woken).await;
        }
    }

    pub(super) fn announce(&self, key: &str) {
        let slot = self.slot(key);
        self.counters[slot].fetch_add(1, Ordering::SeqCst);
        self.wakers[slot % WAKERS].notify_waiters();
    }

    /// For when changes may have been missed.
    pub(super) fn announce_all(&self) {
        for counter in &self.counters {
            counter.fetch_add(1, Ordering::SeqCst);
        }
        self.wakers.iter().for_each(Notify::notify_waiters);
    }

    /// Announces however the write ends, since one that failed may still have happened.
    pub(super) fn announce_on_drop<'a>(&'a self, key: &'a str) -> impl Drop + 'a {
        struct Announce<'a>(&'a Changes, &'a str);
        impl Drop for Announce<'_> {
            fn drop(&mut self) {
                self.0.announce(self.1);
            }
        }
        Announce(self, key)
    }
}
