//! Follows the bucket's changes, and proves that none was missed.
//!
//! The server announces every write with its place in the stream. A gap in those numbers means a lost announcement.
//! A lost *last* one leaves no gap, so the leader is also asked, again and again, for the latest number. Either doubt
//! makes everything cached out of date. Caches are trusted for `max_staleness` after the last answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use async_nats::Subscriber;
use async_nats::header::NATS_SEQUENCE;
use async_nats::jetstream::stream::Info;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{Link, Nats, unavailable};
use crate::platform::store::StoreError;

const RETRY: Duration = Duration::from_millis(200);
const POLL: Duration = Duration::from_millis(10);

pub(super) struct Liveness {
    start: Instant,
    max_staleness: Duration,
    /// Milliseconds after `start`.
    trusted_until: AtomicU64,
    fault: Mutex<Option<String>>,
}

impl Liveness {
    pub fn new(max_staleness: Duration) -> Self {
        Self { start: Instant::now(), max_staleness, trusted_until: AtomicU64::new(0), fault: Mutex::new(None) }
    }

    fn remaining(&self) -> Duration {
        Duration::from_millis(self.trusted_until.load(Ordering::SeqCst)).saturating_sub(self.start.elapsed())
    }

    pub fn check(&self) -> Result<(), StoreError> {
        if self.remaining().is_zero() {
            let fault = self.fault.lock().clone();
            return Err(StoreError::Unavailable(
                fault.unwrap_or_else(|| "NATS has not answered within `store.max_staleness`".into()),
            ));
        }
        Ok(())
    }

    /// Every change made before `asked` has been announced here.
    pub fn prove(&self, asked: Instant) {
        let until = asked.saturating_duration_since(self.start) + self.max_staleness;
        self.trusted_until.store(u64::try_from(until.as_millis()).unwrap_or(u64::MAX), Ordering::SeqCst);
        if self.fault.lock().take().is_some() {
            tracing::info!("the store answers again");
        }
    }

    pub fn fail(&self, error: &StoreError) {
        let reason = error.to_string();
        if self.fault.lock().replace(reason.clone()).is_none() {
            tracing::error!(reason, "the store is unavailable");
        }
    }

    /// Ends the trust now. Says whether there was any.
    pub fn end(&self, error: &StoreError) -> bool {
        // It is news even when it follows another fault.
        self.fault.lock().take_if(|earlier| *earlier != error.to_string());
        self.fail(error);
        self.trusted_until.swap(0, Ordering::SeqCst) != 0
    }
}

pub(super) struct Watch {
    announcements: Subscriber,
    bucket: Info,
}

pub(super) async fn begin(store: &Nats) -> Result<Watch, StoreError> {
    let link = match store.link.get() {
        Some(link) => link,
        None => {
            let link = Link::connect(&store.options).await?;
            store.link.get_or_init(|| link)
        }
    };
    let announcements =
        link.client.subscribe(format!("{}>", store.options.changes_prefix())).await.map_err(unavailable)?;
    let asked = Instant::now();
    let bucket = store.inspect(link).await?;
    store.changes.announce_all();
    store.liveness.prove(asked);
    Ok(Watch { announcements, bucket })
}

pub(super) async fn forever(store: Arc<Nats>, mut watch: Result<Watch, StoreError>) {
    loop {
        match (watch, store.link.get()) {
            (Ok(Watch { announcements, bucket }), Some(link)) => {
                let seen = AtomicU64::new(bucket.state.last_sequence);
                tokio::select! {
                    () = listen(&store, announcements, &seen) => {}
                    () = probe(&store, link, bucket, &seen) => {}
                    () = end_streams_when_stale(&store) => {}
                }
            }
            (Err(error), _) => store.liveness.fail(&error),
            (Ok(_), None) => {}
        }
        sleep(RETRY).await;
        watch = begin(&store).await;
    }
}

async fn listen(store: &Nats, mut announcements: Subscriber, seen: &AtomicU64) {
    let prefix = store.options.changes_prefix();
    while let Some(message) = announcements.next().await {
        let header = message.headers.as_ref().and_then(|headers| headers.get(NATS_SEQUENCE));
        let Some(sequence) = header.and_then(|value| value.as_str().parse::<u64>().ok()) else { continue };
        if sequence > seen.fetch_max(sequence, Ordering::SeqCst).saturating_add(1) {
            store.changes.announce_all();
        } else if let Some(key) = message.subject.strip_prefix(&prefix)
            && message.headers.as_ref().is_some_and(|headers| headers.get(super::message::QUIET).is_none())
        {
            store.changes.announce(key);
        }
    }
}

async fn probe(store: &Nats, link: &Link, mut bucket: Info, seen: &AtomicU64) {
    let interval = (store.options.max_staleness / 4).min(Duration::from_secs(1));
    let patience = (store.options.max_staleness / 2).min(Duration::from_secs(3));
    let connections = || link.client.statistics().connects.load(Ordering::SeqCst);
    let mut pause = interval;
    let mut connection = connections();
    loop {
        sleep(pause).await;
        let asked = Instant::now();
        let seen_before = seen.load(Ordering::SeqCst);
        let latest = match store.inspect(link).await {
            Ok(latest) => latest,
            Err(error) => {
                store.liveness.fail(&error);
                pause = RETRY;
                continue;
            }
        };
        let last = latest.state.last_sequence;
        let answered = Instant::now();
        let was_replaced = last < seen_before || latest.created != bucket.created;
        let has_reconnected = std::mem::replace(&mut connection, connections()) != connection;
        // A busy server's announcements trail its answer. Taking them for lost would send it every session's read too,
        // and keep it busy. The wait leaves half of this answer's trust for asking again.
        let may_still_come =
            || !was_replaced && !has_reconnected && asked.elapsed() < patience && store.liveness.remaining() > interval;
        while seen.load(Ordering::SeqCst) < last && may_still_come() {
            sleep(POLL).await;
        }
        if was_replaced || seen.load(Ordering::SeqCst) < last {
            store.changes.announce_all();
            seen.store(last, Ordering::SeqCst);
        }
        // An answer that sat out an outage proves little, and would make readiness flap. Ask again at once.
        if answered - asked < store.options.max_staleness / 2 {
            store.liveness.prove(asked);
        }
        (bucket, pause) = (latest, interval.saturating_sub(asked.elapsed()));
    }
}

/// An open stream waits for changes. Once none can be heard, it must be authorized again like any request.
async fn end_streams_when_stale(store: &Nats) {
    let mut was_live = true;
    loop {
        let remaining = store.liveness.remaining();
        if was_live && remaining.is_zero() {
            store.changes.announce_all();
        }
        was_live = !remaining.is_zero();
        sleep(if was_live { remaining } else { RETRY }).await;
    }
}
