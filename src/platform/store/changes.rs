//! Tells whether a key may have changed since it was read.
//!
//! Keys hash onto a fixed table of counters, and each change adds one to its key's counter. Whoever keeps something
//! derived from a record takes a [`Stamp`] *before* reading it; the result is good while the counter stands. So a
//! change that overtakes a read cannot leave an old value in a cache. If the counter has moved, the list of recent
//! changes tells whether that was for this key. A stamp that is older than that list is out of date.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, Hasher, RandomState};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_util::future::select_all;
use parking_lot::Mutex;
use tokio::sync::Notify;

const COUNTERS: usize = 1 << 16;
const SHARDS: usize = 1 << 8;
const KINDS: usize = 1 << 10;
/// A change is listed for one to two periods. A period also ends when a shard has had this many keys changed.
const PERIOD: Duration = Duration::from_secs(30 * 60);
const KEYS_A_PERIOD: usize = 16 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    hash: u64,
    count: u32,
    period: u32,
}

impl Stamp {
    /// Keeps one stamp for each key: the earliest, which is the first to be out of date.
    pub fn condense(stamps: &mut Vec<Self>) {
        stamps.sort_unstable_by_key(|stamp| stamp.hash);
        stamps.dedup_by(|next, kept| {
            if next.hash == kept.hash && next.count.wrapping_sub(kept.count).cast_signed() < 0 {
                *kept = *next;
            }
            next.hash == kept.hash
        });
        stamps.shrink_to_fit();
    }
}

/// For keys that are hashes already.
#[derive(Default)]
struct Unhashed(u64);

impl Hasher for Unhashed {
    fn write(&mut self, bytes: &[u8]) {
        self.0 ^= bytes.first_chunk().map_or(0, |first| u64::from_ne_bytes(*first));
    }

    /// The low bits have chosen the shard.
    fn finish(&self) -> u64 {
        self.0.rotate_right(16)
    }
}

struct Recent {
    /// By a key's hash: its counter after its last change, and the period of that.
    changes: HashMap<u64, (u32, u32), BuildHasherDefault<Unhashed>>,
    since: Instant,
    added: usize,
}

struct Shard {
    period: AtomicU32,
    recent: Mutex<Recent>,
    waker: Notify,
}

pub struct Changes {
    hasher: RandomState,
    counters: Box<[AtomicU32]>,
    shards: Box<[Shard]>,
    /// Counters for the first words of keys.
    kinds: Box<[AtomicU32]>,
}

impl Default for Changes {
    fn default() -> Self {
        let recent = || Mutex::new(Recent { changes: HashMap::default(), since: Instant::now(), added: 0 });
        Self {
            hasher: RandomState::new(),
            counters: (0..COUNTERS).map(|_| AtomicU32::new(0)).collect(),
            kinds: (0..KINDS).map(|_| AtomicU32::new(0)).collect(),
            shards: (0..SHARDS)
                .map(|_| Shard { period: AtomicU32::new(0), recent: recent(), waker: Notify::new() })
                .collect(),
        }
    }
}

impl Changes {
    #[expect(clippy::indexing_slicing, reason = "each index is taken modulo its table's length")]
    fn place(&self, hash: u64) -> (&AtomicU32, &Shard) {
        (&self.counters[hash as usize % COUNTERS], &self.shards[hash as usize % SHARDS])
    }

    /// A withdrawal counts as a change to the record that it names, so looking out for one costs a cache nothing.
    fn hash(&self, key: &str) -> u64 {
        self.hasher.hash_one(key.strip_prefix("withdrawn.").unwrap_or(key))
    }

    #[expect(clippy::indexing_slicing, reason = "the index is taken modulo the table's length")]
    fn kind(&self, key: &str) -> &AtomicU32 {
        &self.kinds[self.hasher.hash_one(key.split('.').next()) as usize % KINDS]
    }

    /// While this stands, no record of this kind has been written or removed.
    pub(super) fn count_of_kind(&self, kind: &str) -> u32 {
        self.kind(kind).load(SeqCst)
    }

    pub fn stamp(&self, key: &str) -> Stamp {
        let hash = self.hash(key);
        let (counter, shard) = self.place(hash);
        Stamp { hash, period: shard.period.load(SeqCst), count: counter.load(SeqCst) }
    }

    pub fn are_current(&self, stamps: &[Stamp]) -> bool {
        stamps.iter().all(|stamp| {
            let (counter, shard) = self.place(stamp.hash);
            counter.load(SeqCst) == stamp.count || {
                let recent = shard.recent.lock();
                let is_before = |(count, _): &(u32, u32)| stamp.count.wrapping_sub(*count).cast_signed() >= 0;
                shard.period.load(SeqCst).wrapping_sub(stamp.period) <= 1
                    && recent.changes.get(&stamp.hash).is_none_or(is_before)
            }
        })
    }

    /// Resolves once one of the stamps is out of date; never, if there are none.
    pub async fn changed(&self, stamps: &[Stamp]) {
        if stamps.is_empty() {
            return std::future::pending().await;
        }
        loop {
            let woken: Vec<_> =
                stamps.iter().map(|stamp| Box::pin(self.place(stamp.hash).1.waker.notified())).collect();
            if !self.are_current(stamps) {
                return;
            }
            select_all(woken).await;
        }
    }

    pub(super) fn announce(&self, key: &str) {
        let hash = self.hash(key);
        let (counter, shard) = self.place(hash);
        let mut recent = shard.recent.lock();
        if recent.added >= KEYS_A_PERIOD || recent.since.elapsed() >= PERIOD {
            let ending = shard.period.fetch_add(1, SeqCst);
            recent.changes.retain(|_, (_, period)| *period == ending);
            recent.changes.shrink_to_fit();
            (recent.since, recent.added) = (Instant::now(), 0);
        }
        let count = counter.fetch_add(1, SeqCst).wrapping_add(1);
        let period = shard.period.load(SeqCst);
        recent.added +=
            usize::from(recent.changes.insert(hash, (count, period)).is_none_or(|(_, earlier)| earlier != period));
        drop(recent);
        self.kind(key).fetch_add(1, SeqCst);
        shard.waker.notify_waiters();
    }

    /// For when changes may have been missed.
    pub(super) fn announce_all(&self) {
        self.shards.iter().for_each(|shard| _ = shard.period.fetch_add(2, SeqCst));
        self.counters.iter().chain(&self.kinds).for_each(|counter| _ = counter.fetch_add(1, SeqCst));
        self.shards.iter().for_each(|shard| shard.waker.notify_waiters());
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_outdates_its_own_key_alone_however_many_share_its_counter() {
        let changes = Changes::default();
        let stamps: Vec<_> = (0..2000).map(|number| changes.stamp(&format!("kept.{number}"))).collect();
        (0..300_000).for_each(|number| changes.announce(&format!("other.{number}")));
        changes.announce("kept.7");
        let outdated: Vec<_> = (0..stamps.len()).filter(|at| !changes.are_current(&stamps[*at..=*at])).collect();
        assert_eq!(outdated, [7]);
        let again = changes.stamp("kept.7");
        (0..300_000).for_each(|number| changes.announce(&format!("other.{number}")));
        assert!(changes.are_current(&[again]));
        changes.announce_all();
        assert!(stamps.iter().chain([&again]).all(|stamp| !changes.are_current(&[*stamp])));
    }

    #[test]
    fn a_change_that_has_left_the_list_still_counts() {
        let changes = Changes::default();
        let stamp = changes.stamp("key");
        changes.announce("key");
        let shard = changes.place(stamp.hash).1;
        let neighbours = (0..)
            .map(|number| number.to_string())
            .filter(|key| std::ptr::eq(changes.place(changes.stamp(key).hash).1, shard));
        for key in neighbours.take(3) {
            shard.recent.lock().added = KEYS_A_PERIOD;
            changes.announce(&key);
            assert!(!changes.are_current(&[stamp]));
        }
        assert!(!shard.recent.lock().changes.contains_key(&stamp.hash));
    }
}
