//! The audit trail: who did what, when, and from where. Each record goes to the log at once, and to the store soon.
//!
//! Strangers can cause failures and denials at will, and refreshes and tool calls are many. Each of those has a queue and a journal
//! of its own, so that none can crowd out the record of an action.

mod batch;
mod durable;
mod event;
mod key;
mod search;
mod summary;

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use futures_util::Stream;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use batch::{Batch, Message};
pub use event::{Event, EventKind};
pub use key::{AuditKey, backup_name};
pub use search::Filter;
pub use summary::Summary;

use crate::platform::base::refusal::Refusal;
use crate::platform::keys::{self, Sealer};
use crate::platform::store::{Journal, Records, Stamp};

const ACTIONS: Journal = Journal { name: "audit", capacity: 10_000_000 };
const REFRESHES: Journal = Journal { name: "audit-refreshes", capacity: 1_000_000 };
const FAILURES: Journal = Journal { name: "audit-failures", capacity: 1_000_000 };
const DENIALS: Journal = Journal { name: "audit-denials", capacity: 200_000 };
/// There is one for each request, so an entry here holds several.
const TOOL_CALLS: Journal = Journal { name: "audit-tool-calls", capacity: 500_000 };
pub const JOURNALS: [Journal; 5] = [ACTIONS, REFRESHES, FAILURES, DENIALS, TOOL_CALLS];
const EVENTS_AN_ENTRY: usize = 32;

const QUEUE: usize = 10_000;
const BATCH: usize = 500;
const DENIALS_A_SECOND: NonZeroU32 = NonZeroU32::new(20).unwrap();
const DENIAL_BURST: NonZeroU32 = NonZeroU32::new(200).unwrap();
/// Records that arrive this close together share one write.
const GATHER: Duration = Duration::from_millis(10);
const RETRY: Duration = Duration::from_millis(500);
const TRIM_EVERY: Duration = Duration::from_secs(600);
const CONTEXT: &str = "purpose:audit";

struct Queue {
    journal: Journal,
    sender: mpsc::Sender<Message>,
    /// Records that were left out since the last one that was kept.
    skipped: AtomicU64,
}

pub struct Audit {
    records: Arc<Records>,
    retention: ArcSwap<Duration>,
    sealer: ArcSwapOption<(Stamp, Arc<Sealer>)>,
    queues: Vec<Queue>,
    denials: DefaultDirectRateLimiter,
    summaries: summary::Summaries,
    pending: durable::Pending,
}

impl Audit {
    pub fn start(records: Arc<Records>, retention: Duration) -> Arc<Self> {
        let queue = |journal| {
            let (sender, receiver) = mpsc::channel(QUEUE);
            (Queue { journal, sender, skipped: AtomicU64::new(0) }, receiver)
        };
        let (queues, receivers): (Vec<_>, Vec<_>) = JOURNALS.map(queue).into_iter().unzip();
        let denials = RateLimiter::direct(Quota::per_second(DENIALS_A_SECOND).allow_burst(DENIAL_BURST));
        let retention = ArcSwap::from_pointee(retention);
        let audit = Arc::new(Self {
            records,
            retention,
            sealer: ArcSwapOption::empty(),
            queues,
            denials,
            summaries: Default::default(),
            pending: Default::default(),
        });
        for (journal, receiver) in JOURNALS.into_iter().zip(receivers) {
            tokio::spawn(audit.clone().write_forever(journal, receiver));
        }
        audit
    }

    /// Sets the journals up, or changes how long they keep records.
    pub async fn prepare(&self, retention: Duration, needs_tool_calls: bool) -> Result<(), Refusal> {
        self.retention.store(Arc::new(retention));
        self.sealer().await?;
        let open = |journal| self.records.store.open_journal(journal, retention);
        futures_util::future::try_join_all([ACTIONS, REFRESHES, FAILURES, DENIALS].map(open)).await?;
        // A NATS account that was sized for fewer journals may have no room for this one.
        Ok(open(TOOL_CALLS).await.or_else(|error| if needs_tool_calls { Err(error) } else { Ok(()) })?)
    }

    fn queue(&self, kind: EventKind) -> Option<&Queue> {
        let journal = kind.journal();
        self.queues.iter().find(|queue| queue.journal.name == journal.name)
    }

    /// Never waits, and never fails: the log has the record even when the store cannot take it.
    pub fn record(&self, mut event: Event) {
        let Some(queue) = self.queue(event.event) else { return };
        event.skipped = queue.skipped.swap(0, Ordering::Relaxed);
        event.log();
        let lost = event.skipped + 1;
        if queue.sender.try_send(Message::Event(Box::new(event))).is_err() {
            queue.skipped.fetch_add(lost, Ordering::Relaxed);
        }
    }

    /// In a flood only some denials are kept, and the next one says how many were not. The rest are never built.
    pub fn record_denial(&self, event: impl FnOnce() -> Event) {
        match (self.denials.check(), self.queue(EventKind::Denied)) {
            (Ok(()), _) => self.record(event()),
            (Err(_), Some(queue)) => _ = queue.skipped.fetch_add(1, Ordering::Relaxed),
            (Err(_), None) => {}
        }
    }

    /// Waits, for a few seconds at most, until what this replica has recorded is in the store.
    pub async fn flush(&self) {
        let flush = async |queue: &Queue| {
            let (done, flushed) = oneshot::channel();
            if queue.sender.send(Message::Flush(done)).await.is_ok() {
                _ = flushed.await;
            }
        };
        let all: Vec<_> = self.queues.iter().map(flush).collect();
        let stored = async {
            self.pending.wait().await;
            futures_util::future::join_all(all).await
        };
        _ = timeout(Duration::from_secs(3), stored).await;
    }

    /// All of one journal, oldest first, a stretch at a time.
    pub fn read_all(&self, journal: Journal) -> impl Stream<Item = Result<Vec<Event>, Refusal>> + Send {
        let store = &self.records.store;
        futures_util::stream::try_unfold(None, move |left: Option<(u64, u64)>| async move {
            let (from, last) = match left {
                Some(left) => left,
                None => store.journal_span(journal).await?.into_inner(),
            };
            if from > last {
                return Ok(None);
            }
            let to = last.min(from + BATCH as u64);
            let sealer = self.sealer().await?;
            let entries = self.read(journal, &sealer, (from..=to).collect()).await?;
            Ok(Some((entries.into_iter().flat_map(|(_, events)| events).collect(), Some((to + 1, last)))))
        })
    }

    /// Those of these entries that exist, each with its records.
    async fn read(
        &self,
        journal: Journal,
        sealer: &Sealer,
        numbers: Vec<u64>,
    ) -> Result<Vec<(u64, Vec<Event>)>, Refusal> {
        let open = |(number, sealed): (u64, bytes::Bytes)| {
            let events = match journal.name == TOOL_CALLS.name {
                true => sealer.open(CONTEXT, &sealed),
                false => sealer.open(CONTEXT, &sealed).map(|event| vec![event]),
            };
            (number, events.unwrap_or_else(|error| vec![Event::unreadable(journal, number, &error)]))
        };
        Ok(self.records.store.read_entries(journal, numbers).await?.into_iter().map(open).collect())
    }

    /// For a restore: stores records of one journal as they were, without logging them.
    pub async fn put_back(&self, events: Vec<Event>) -> Result<(), Refusal> {
        let Some(journal) = events.first().map(|event| event.event.journal()) else { return Ok(()) };
        self.store(journal, &keys::random_secret(), &events).await
    }

    /// For a restore: has every replica take up the keys that it has added.
    pub async fn reload_keys(&self) -> Result<(), Refusal> {
        AuditKey::announce(&self.records).await
    }

    async fn sealer(&self) -> Result<Arc<Sealer>, Refusal> {
        if let Some((stamp, sealer)) = self.sealer.load().as_deref()
            && self.records.store.changes().are_current(&[*stamp])
        {
            return Ok(sealer.clone());
        }
        let (stamp, sealer) = AuditKey::load(&self.records).await?;
        let sealer = Arc::new(sealer);
        self.sealer.store(Some(Arc::new((stamp, sealer.clone()))));
        Ok(sealer)
    }

    async fn write_forever(self: Arc<Self>, journal: Journal, mut queue: mpsc::Receiver<Message>) {
        let mut trim = tokio::time::interval_at(tokio::time::Instant::now() + TRIM_EVERY, TRIM_EVERY);
        loop {
            let first = tokio::select! {
                Some(first) = queue.recv() => first,
                _ = trim.tick() => {
                    _ = self.records.store.open_journal(journal, **self.retention.load()).await;
                    continue;
                }
            };
            if !matches!(first, Message::Flush(_)) && queue.len() < BATCH {
                sleep(GATHER).await;
            }
            let mut batch = Batch::default();
            batch.add(first);
            while batch.len() < BATCH
                && let Ok(message) = queue.try_recv()
            {
                batch.add(message);
            }
            let count = batch.len();
            let id = keys::encode(keys::random::<12>());
            while self.store_batch(journal, &id, &mut batch).await.is_err() {
                sleep(RETRY).await;
                _ = self.records.store.open_journal(journal, **self.retention.load()).await;
            }
            self.summaries.note_written(count);
            batch.tell_flushes();
        }
    }

    async fn store_batch(&self, journal: Journal, id: &str, batch: &mut Batch) -> Result<(), Refusal> {
        batch.drop_abandoned();
        if !batch.awaited.is_empty() {
            let sealer = self.sealer().await?;
            let seal = |(id, event): &(String, Event)| Ok((id.clone(), sealer.seal(CONTEXT, event)?.into()));
            let entries: Result<_, Refusal> = batch.awaited.iter().flat_map(|it| &it.events).map(seal).collect();
            self.records.store.append(journal, entries?).await?;
            batch.tell_changes();
        }
        if batch.plain.is_empty() { Ok(()) } else { self.store(journal, id, &batch.plain).await }
    }

    /// The same `id` for the same records lets NATS drop what a second try repeats.
    async fn store(&self, journal: Journal, id: &str, events: &[Event]) -> Result<(), Refusal> {
        let sealer = self.sealer().await?;
        let sealed: Result<Vec<_>, _> = match journal.name == TOOL_CALLS.name {
            true => events.chunks(EVENTS_AN_ENTRY).map(|events| sealer.seal(CONTEXT, &events)).collect(),
            false => events.iter().map(|event| sealer.seal(CONTEXT, event)).collect(),
        };
        let entries = sealed?.into_iter().enumerate().map(|(place, entry)| (format!("{id}.{place}"), entry.into()));
        Ok(self.records.store.append(journal, entries.collect()).await?)
    }
}
