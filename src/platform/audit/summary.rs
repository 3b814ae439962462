//! Summaries of the journals, by which a search for a user or a time reads only the entries that may fit. They are made
//! in the background, and a search reads all the entries that have none yet.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::{Audit, Event, Filter, JOURNALS};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{Journal, OnRestore, Owner, Record};

/// The entries of one summary.
pub(super) const BLOCK: u64 = 1 << PLACE_BITS;
const PLACE_BITS: u32 = 12;
/// A summary grows by this many entries at a time, and has one span of time for them.
pub(super) const CHUNK: u64 = 64;
const CACHED_BYTES: u64 = 8 << 20;
const PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Summary {
    /// For each chunk: its earliest and its latest record.
    times: Vec<(Time, Time)>,
    /// For each name in each entry, 32 bits: the top of the name's hash, and the entry's place in the block.
    #[serde(serialize_with = "pack", deserialize_with = "unpack")]
    names: Vec<u32>,
    until: Time,
}

fn pack<S: serde::Serializer>(names: &[u32], to: S) -> Result<S::Ok, S::Error> {
    keys::encode(names.iter().flat_map(|name| name.to_le_bytes()).collect::<Vec<_>>()).serialize(to)
}

fn unpack<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<u32>, D::Error> {
    let bytes = keys::decode(&String::deserialize(from)?).ok_or_else(|| serde::de::Error::custom("not base64"))?;
    Ok(bytes.as_chunks().0.iter().map(|name| u32::from_le_bytes(*name)).collect())
}

impl Record for Summary {
    const KIND: &'static str = "audit-summary";
    /// It numbers the entries of this store's journals, and a restore numbers them anew.
    const RESTORE: OnRestore<Self> = OnRestore::LeaveOut;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

/// `None` for a target such as `session 12ab`. Those are most of them, and nobody's name.
fn name_hash(name: &str) -> Option<u32> {
    let hash = (!name.contains(' ')).then(|| keys::sha256(name.to_ascii_lowercase()))?;
    Some(u32::from_le_bytes(*hash.first_chunk()?) >> PLACE_BITS << PLACE_BITS)
}

impl Summary {
    /// How many of the block's entries it covers.
    pub fn covered(&self) -> u64 {
        self.times.len() as u64 * CHUNK
    }

    /// The places in the block of the entries that may fit, in order.
    pub fn candidates(&self, filter: &Filter, since: Time) -> Vec<u64> {
        let is_in_time = |place: &u64| {
            let times = self.times.get((place / CHUNK) as usize);
            times.is_some_and(|(first, last)| since <= *last && filter.until.is_none_or(|until| *first < until))
        };
        let hashes: Option<Vec<u32>> = filter.names().map(|name| name_hash(name)).collect();
        let Some(hashes) = hashes.filter(|_| filter.user.is_some()) else {
            return (0..self.covered()).filter(is_in_time).collect();
        };
        let place = |name: &u32| hashes.iter().map(|hash| u64::from(name ^ hash)).find(|place| *place < BLOCK);
        let mut places: Vec<u64> = self.names.iter().filter_map(place).filter(is_in_time).collect();
        places.dedup();
        places
    }

    fn add_chunk(&mut self, entries: &[(u64, Vec<Event>)]) {
        let times = || entries.iter().flat_map(|(_, events)| events).map(|event| event.at);
        self.times.push((times().min().unwrap_or(Time::NEVER), times().max().unwrap_or_default()));
        for (number, events) in entries {
            let names = events.iter().flat_map(|event| [&event.user, &event.target]).flatten();
            let mut hashes: Vec<_> = names.filter_map(|name| name_hash(name)).collect();
            hashes.sort_unstable();
            hashes.dedup();
            self.names.extend(hashes.into_iter().map(|hash| hash | (number % BLOCK) as u32));
        }
    }
}

#[derive(Clone)]
struct Size;

impl quick_cache::Weighter<String, Arc<Summary>> for Size {
    fn weight(&self, _: &String, summary: &Arc<Summary>) -> u64 {
        1200 + 4 * summary.names.len() as u64
    }
}

pub(super) struct Summaries {
    /// Complete ones, which never change.
    known: Cache<String, Arc<Summary>, Size>,
    written: AtomicUsize,
    is_due: Notify,
}

impl Default for Summaries {
    fn default() -> Self {
        Self {
            known: Cache::with_weighter(500, CACHED_BYTES, Size),
            written: AtomicUsize::new(0),
            is_due: Notify::new(),
        }
    }
}

impl Summaries {
    pub fn note_written(&self, count: usize) {
        if self.written.fetch_add(count, Relaxed) + count >= CHUNK as usize {
            self.ask();
        }
    }

    pub fn ask(&self) {
        self.written.store(0, Relaxed);
        self.is_due.notify_one();
    }
}

pub(super) fn id_of(journal: Journal, made: i64, block: u64) -> String {
    format!("{}.{made}-{block}", journal.name)
}

impl Audit {
    pub(super) async fn summary(&self, id: String) -> Result<Arc<Summary>, Refusal> {
        if let Some(known) = self.summaries.known.get(&id) {
            return Ok(known);
        }
        let summary = Arc::new(self.records.get::<Summary>(&id).await?.unwrap_or_default());
        if summary.covered() == BLOCK {
            self.summaries.known.insert(id, summary.clone());
        }
        Ok(summary)
    }

    /// Every replica runs this, and goes on from where any other has stopped.
    pub async fn summarize_forever(self: Arc<Self>) {
        loop {
            self.summaries.is_due.notified().await;
            tokio::time::sleep(PAUSE.mul_f32(0.5 + fastrand::f32())).await;
            for journal in JOURNALS {
                // A fault here costs only speed, and is reported where it matters.
                _ = self.summarize(journal).await;
            }
        }
    }

    async fn summarize(&self, journal: Journal) -> Result<(), Refusal> {
        let (span, made) = self.records.store.journal_state(journal).await?;
        if span.end().saturating_sub(*span.start()) < 4 * CHUNK {
            return Ok(());
        }
        let stored = async |block| self.records.get::<Summary>(&id_of(journal, made, block)).await;
        let sealer = self.sealer().await?;
        let mut first = span.end() / BLOCK;
        while first > span.start() / BLOCK && stored(first - 1).await?.is_none_or(|summary| summary.covered() < BLOCK) {
            first -= 1;
        }
        for block in first..=span.end() / BLOCK {
            let mut summary = stored(block).await?.unwrap_or_default();
            let before = summary.covered();
            while summary.covered() < BLOCK && block * BLOCK + summary.covered() + CHUNK <= span.end() + 1 {
                let from = block * BLOCK + summary.covered();
                summary
                    .add_chunk(&self.read(journal, &sealer, (from.max(*span.start())..from + CHUNK).collect()).await?);
            }
            if summary.covered() > before {
                summary.until = Time::now() + **self.retention.load();
                let longer = |old: Option<Summary>| {
                    old.filter(|old| old.covered() > summary.covered()).unwrap_or_else(|| summary.clone())
                };
                self.records.upsert(&id_of(journal, made, block), longer).await?;
            }
        }
        Ok(())
    }
}
