//! Says that a replica is at some work. The holder keeps the lease counting, and another takes over once it has watched
//! it stand still, so no two clocks are ever compared.

use std::sync::LazyLock;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::{Expect, OnRestore, Owner, Record, Records, Store, StoreError};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;

const BEAT: Duration = Duration::from_secs(1);
const TAKE_OVER_AFTER: Duration = Duration::from_secs(4);

static PROCESS: LazyLock<u64> = LazyLock::new(|| u64::from_be_bytes(keys::random()));

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct LeaseRecord {
    process: u64,
    holder: u64,
    beat: u32,
    until: Time,
}

impl Record for LeaseRecord {
    const KIND: &'static str = "lease";
    const RESTORE: OnRestore<Self> = OnRestore::LeaveOut;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

pub struct Lease<'a> {
    records: &'a Records,
    id: String,
    own: LeaseRecord,
    taken_at: Instant,
}

impl<'a> Lease<'a> {
    fn new(records: &'a Records, group: &str, id: &str, until: Time) -> Self {
        let own = LeaseRecord { process: *PROCESS, holder: u64::from_be_bytes(keys::random()), beat: 0, until };
        Self { records, id: format!("{group}.{id}"), own, taken_at: Instant::now() }
    }

    /// The ids that are leased in a group.
    pub async fn all(records: &Records, group: &str) -> Result<Vec<String>, StoreError> {
        Ok(records.list::<LeaseRecord>(group).await?.into_iter().map(|(id, _)| id).collect())
    }

    /// Waits until whoever holds it has released it, or has died. If nobody comes for it, it is dropped at `until`.
    pub async fn take(records: &'a Records, group: &str, id: &str, until: Time) -> Result<Self, Refusal> {
        loop {
            let lease = Self::new(records, group, id, until);
            if records.create(&lease.id, &lease.own).await? {
                return Ok(lease);
            }
            if let Some(lease) = Self::inherit(records, group, id).await? {
                return Ok(lease);
            }
            sleep(BEAT / 100).await;
        }
    }

    /// Takes it over if its holder has died. `None` once it has been released.
    pub async fn inherit(records: &'a Records, group: &str, id: &str) -> Result<Option<Self>, Refusal> {
        let name = format!("{group}.{id}");
        let mut watched: Option<(LeaseRecord, Instant)> = None;
        loop {
            let stamp = records.stamp::<LeaseRecord>(&name);
            let Some(stored) = records.get_stored::<LeaseRecord>(&name).await? else { return Ok(None) };
            let since = watched.filter(|(seen, _)| *seen == stored.record).map_or_else(Instant::now, |(_, at)| at);
            watched = Some((stored.record, since));
            // Only one process can have the embedded store open.
            let is_of_earlier_run = matches!(records.store, Store::Embedded(_)) && stored.record.process != *PROCESS;
            if is_of_earlier_run || since.elapsed() >= TAKE_OVER_AFTER {
                let lease = Self::new(records, group, id, stored.record.until);
                if records.write(&name, &lease.own, Expect::Revision(stored.revision)).await? {
                    return Ok(Some(lease));
                }
            }
            // Reading at each beat fails in an outage of the store, which must not pass for the holder's death.
            _ = timeout(BEAT, records.store.changes().changed(&[stamp])).await;
        }
    }

    /// False when another replica has taken over, even if that has finished the work and released it since.
    async fn beat(&self) -> Result<bool, Refusal> {
        let count = |stored: &mut LeaseRecord| {
            stored.beat = stored.beat.wrapping_add(1);
            stored.holder == self.own.holder
        };
        Ok(self.records.update(&self.id, count).await?.is_some_and(|stored| stored.holder == self.own.holder))
    }

    /// Fails if this process has stalled, and another has taken over meanwhile.
    pub async fn confirm(&self) -> Result<(), Refusal> {
        match self.taken_at.elapsed() < BEAT || self.beat().await? {
            true => Ok(()),
            false => Err(taken_over()),
        }
    }

    /// Keeps the lease counting while the work runs, and drops the work if the lease is lost.
    pub async fn hold<T>(&self, work: impl Future<Output = Result<T, Refusal>>) -> Result<T, Refusal> {
        let keep = async {
            sleep(BEAT).await;
            while self.beat().await.unwrap_or(true) {
                sleep(BEAT).await;
            }
        };
        tokio::select! {
            outcome = work => outcome,
            () = keep => Err(taken_over()),
        }
    }

    /// If this fails, the lease stands still, and whoever takes it over finds the work done.
    pub async fn release(self) {
        _ = self.records.discard::<LeaseRecord>(&self.id).await;
    }
}

fn taken_over() -> Refusal {
    StoreError::Unavailable("another replica has taken this work over".into()).into()
}
