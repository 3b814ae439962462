//! For the records of a change, which must reach the store exactly once even if its replica dies.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, timeout_at};

use super::batch::Awaited;
use super::{ACTIONS, Audit, BATCH, Event, Message};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::StoreError;

/// How far the journal may be out of the order of time, as when replicas' clocks differ.
const DISORDER: Duration = Duration::from_secs(120);
/// How long a change waits for its records, before it is left to be resumed.
const PATIENCE: Duration = Duration::from_secs(10);

/// Work on this replica that has more to record.
#[derive(Default)]
pub(super) struct Pending(Mutex<Vec<Weak<watch::Sender<()>>>>);

impl Pending {
    /// Waits for what is under way now, and not for what starts later.
    pub async fn wait(&self) {
        let all: Vec<_> = self.0.lock().iter().filter_map(|work| Some(work.upgrade()?.subscribe())).collect();
        for mut work in all {
            _ = work.changed().await;
        }
    }
}

impl Audit {
    /// Has `flush` wait until the result is dropped.
    pub fn expect_more(&self) -> impl Send + use<> {
        let work = Arc::new(watch::Sender::new(()));
        let mut pending = self.pending.0.lock();
        pending.retain(|work| work.strong_count() > 0);
        pending.push(Arc::downgrade(&work));
        work
    }

    /// Queues records of actions at once, and resolves when they are stored. If that fails or is no longer waited for,
    /// they leave the queue, so that whoever resumes their change can store them without a duplicate.
    pub fn record_all(&self, events: &[Event]) -> impl Future<Output = Result<(), Refusal>> + use<> {
        events.iter().for_each(Event::log);
        let queue = self.queues.iter().find(|queue| queue.journal.name == ACTIONS.name);
        let until = Instant::now() + PATIENCE;
        let mut copies = HashMap::<_, usize>::new();
        let mut name = |event: &Event| {
            let fingerprint = event.fingerprint();
            let copy = copies.entry(fingerprint).and_modify(|count| *count += 1).or_default();
            (format!("{}.{copy}", keys::encode(fingerprint)), event.clone())
        };
        let send = |some: &[Event]| {
            let (done, stored) = oneshot::channel();
            let awaited = Awaited { events: some.iter().map(&mut name).collect(), until, done };
            queue.map(|queue| queue.sender.try_send(Message::Awaited(awaited)));
            stored
        };
        let all: Vec<_> = events.chunks(BATCH).map(send).collect();
        async move {
            let stored = timeout_at(until, try_join_all(all)).await.ok().and_then(Result::ok);
            stored.map(drop).ok_or_else(|| StoreError::Unavailable("the audit trail takes no records".into()).into())
        }
    }

    /// The fingerprints of the stored actions that are dated `at`.
    pub async fn recorded_at(&self, at: Time) -> Result<HashSet<[u8; 12]>, Refusal> {
        let sealer = self.sealer().await?;
        let (first, mut last) = self.records.store.journal_span(ACTIONS).await?.into_inner();
        let mut known = HashSet::new();
        while last >= first {
            let from = last.saturating_sub(BATCH as u64).max(first);
            let entries = self.read(ACTIONS, &sealer, (from..=last).collect()).await?;
            let events: Vec<_> = entries.into_iter().flat_map(|(_, events)| events).collect();
            known.extend(events.iter().filter(|event| event.at == at).map(Event::fingerprint));
            if events.iter().all(|event| event.at + DISORDER < at) {
                break;
            }
            last = from - 1;
        }
        Ok(known)
    }
}
