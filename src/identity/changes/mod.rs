//! Changes that always finish. A change is stored, with its audit records, before its first step is taken, and is
//! forgotten only when it is made, recorded and tidied up after. Its replica holds a lease on it meanwhile. If that lease
//! stands still, any replica resumes the change from the start.

mod builtin_step;
mod change;
mod keys;
mod parts;
mod step;
mod stored;
mod tidy;

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::oneshot;

pub use builtin_step::BuiltinStep;
pub use change::Change;
pub use parts::Parts;
pub use step::Step;
pub use stored::{ChangePart, Outcome, REPEAT_WITHIN};

use crate::config::Config;
use crate::identity::authority::Authority;
use crate::identity::session::Sessions;
use crate::platform::audit::{Audit, Event};
use crate::platform::base::background::Background;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::mail::Mailer;
use crate::platform::store::{Lease, RecordKind, Records};

const LEASES: &str = "change";
const RESUMED_AT_ONCE: usize = 64;

pub struct Changes {
    pub config: Arc<Config>,
    pub records: Arc<Records>,
    pub kinds: &'static [RecordKind],
    pub audit: Arc<Audit>,
    pub authority: Arc<Authority>,
    pub sessions: Arc<Sessions>,
    pub mailer: Arc<Mailer>,
    pub background: Background,
    /// The ids of those that this replica is at.
    pub own: Arc<Mutex<HashSet<String>>>,
}

/// Stores a change's audit records, but for those that an earlier try has stored.
struct Recorder<'a> {
    audit: &'a Audit,
    lease: &'a Lease<'a>,
    known: HashSet<[u8; 12]>,
}

impl Recorder<'_> {
    /// The records are in the log and the queue when this returns. The result resolves once they are stored.
    async fn queue(&self, mut events: Vec<Event>) -> Result<impl Future<Output = Result<(), Refusal>>, Refusal> {
        self.lease.confirm().await?;
        events.retain(|event| !self.known.contains(&event.fingerprint()));
        Ok(self.audit.record_all(&events))
    }

    async fn record(&self, events: Vec<Event>) -> Result<(), Refusal> {
        self.queue(events).await?.await
    }
}

/// Tells whoever waits for a change how it went, once.
struct Waiting(Option<oneshot::Sender<Result<(), Refusal>>>);

impl Waiting {
    fn tell(&mut self, outcome: Result<(), Refusal>) {
        self.0.take().map(|sender| sender.send(outcome));
    }
}

impl Changes {
    /// Returns once the change has been made, and goes on if the caller stops waiting. After a fault it may still be
    /// made later. `once` is the id to keep this outcome under, for a repeat.
    pub async fn commit(self: &Arc<Self>, mut change: Change, once: Option<(String, Value)>) -> Result<(), Refusal> {
        if change.steps.is_empty() && change.events.is_empty() {
            return Ok(());
        }
        let (sender, made) = oneshot::channel();
        let this = self.clone();
        let is_recording = self.audit.expect_more();
        self.own.lock().insert(change.id.clone());
        self.background.spawn(async move {
            let _is_recording = is_recording;
            let mut waiting = Waiting(Some(sender));
            let outcome = Box::pin(this.begin(&mut change, once, &mut waiting)).await;
            this.own.lock().remove(&change.id);
            waiting.tell(outcome.inspect_err(note_unfinished));
        });
        made.await.map_err(Refusal::internal)?
    }

    async fn begin(
        &self,
        change: &mut Change,
        once: Option<(String, Value)>,
        waiting: &mut Waiting,
    ) -> Result<(), Refusal> {
        let now = change.author.at;
        let lease = Lease::take(&self.records, LEASES, &change.id, self.waits_until(change)).await?;
        let work = async {
            if let Some((id, value)) = once {
                let outcome =
                    Outcome { change: change.id.clone(), value, has_happened: false, until: now + REPEAT_WITHIN };
                self.records.put(&id, &outcome).await?;
                change.once = Some(id);
            }
            let parts = self.store(change).await?;
            let recorder = Recorder { audit: &self.audit, lease: &lease, known: HashSet::new() };
            self.carry_out(change, parts, &recorder, waiting).await
        };
        lease.hold(work).await?;
        lease.release().await;
        Ok(())
    }

    /// An error is a fault, which leaves the change to be resumed.
    async fn carry_out(
        &self,
        change: &Change,
        parts: usize,
        recorder: &Recorder<'_>,
        waiting: &mut Waiting,
    ) -> Result<(), Refusal> {
        let now = Time::now();
        for (place, step) in change.steps.iter().enumerate() {
            match Box::pin(self.take(step, change, place, now)).await {
                Ok(()) => {}
                Err(fault) if fault.is_fault() => return Err(fault),
                Err(refusal) if place < change.refusable => {
                    // Forgotten first, or it could be resumed and made after its caller has heard a no.
                    self.forget(&change.id, parts).await?;
                    waiting.tell(Err(refusal));
                    return Ok(());
                }
                Err(refusal) => tracing::warn!(reason = refusal.to_string(), "a later change has overtaken a step"),
            }
        }
        if let Some(id) = &change.once {
            let confirm = |outcome: &mut Outcome| {
                outcome.has_happened = true;
                outcome.change == change.id
            };
            self.records.update(id, confirm).await?;
        }
        let stored = recorder.queue(self.records_of(change).await?).await?;
        waiting.tell(Ok(()));
        let (recorded, tidied) = tokio::join!(stored, Box::pin(self.tidy(change, recorder)));
        recorded.and(tidied)?;
        self.forget(&change.id, parts).await
    }

    /// Waits until the change is finished, and resumes it if its replica has died.
    async fn see_through(&self, id: &str) -> Result<(), Refusal> {
        let Some(lease) = Lease::inherit(&self.records, LEASES, id).await? else { return Ok(()) };
        let _is_recording = self.audit.expect_more();
        let work = async {
            let Some((change, parts)) = self.load(id).await? else { return Ok(()) };
            tracing::info!(request_id = change.author.request_id, "resuming a change that was cut off");
            let known = self.audit.recorded_at(change.author.at).await?;
            let recorder = Recorder { audit: &self.audit, lease: &lease, known };
            self.carry_out(&change, parts, &recorder, &mut Waiting(None)).await
        };
        lease.hold(work).await?;
        lease.release().await;
        Ok(())
    }

    /// The outcome of the change that was made under this id, if one was.
    pub async fn earlier_outcome(&self, once: &str) -> Result<Option<Value>, Refusal> {
        let mut outcome = self.records.get::<Outcome>(once).await?;
        if let Some(unsure) = outcome.as_ref().filter(|outcome| !outcome.has_happened) {
            Box::pin(self.see_through(&unsure.change)).await?;
            outcome = self.records.get(once).await?;
        }
        Ok(outcome.filter(|outcome| outcome.has_happened).map(|outcome| outcome.value))
    }

    /// Sees all changes through that others have begun.
    pub async fn resume_all(self: &Arc<Self>) -> Result<(), Refusal> {
        let mut ids = Lease::all(&self.records, LEASES).await?;
        ids.retain(|id| !self.own.lock().contains(id));
        let resume = |id: String| {
            let this = self.clone();
            self.background.spawn(async move { Box::pin(this.see_through(&id)).await.inspect_err(note_unfinished) })
        };
        stream::iter(ids).map(resume).buffer_unordered(RESUMED_AT_ONCE).count().await;
        Ok(())
    }
}

fn note_unfinished(fault: &Refusal) {
    tracing::warn!(reason = fault.to_string(), "a change is not finished; if it was stored, it will be resumed");
}
