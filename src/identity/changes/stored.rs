//! A change while it is unfinished, and its outcome for a while after.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Change, Changes, Step};
use crate::identity::session::SessionWrite;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::store::{OnRestore, Owner, Record, Store};

/// How long a change waits for a replica to finish it.
const UNFINISHED_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);
/// NATS keeps the delete marker of a change for as long as it could have waited, and sign-ins are many.
const SIGN_IN_LIFE_ON_NATS: Duration = Duration::from_secs(24 * 3600);
/// How long a repeat gets the first outcome.
pub const REPEAT_WITHIN: Duration = Duration::from_secs(3600);
/// An import does not fit in one record. Quoted as JSON, a part can double.
const PART_BYTES: usize = 400 << 10;

/// Part 0 is written last, and deleted first, so a change is either all there or not at all.
#[derive(Serialize, Deserialize)]
pub struct ChangePart {
    text: String,
    parts: usize,
    until: Time,
}

impl Record for ChangePart {
    const KIND: &'static str = "change";
    const RESTORE: OnRestore<Self> = OnRestore::LeaveOut;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub(super) change: String,
    pub(super) value: Value,
    pub(super) has_happened: bool,
    pub(super) until: Time,
}

impl Record for Outcome {
    const KIND: &'static str = "outcome";
    const RESTORE: OnRestore<Self> = OnRestore::LeaveOut;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

impl Change {
    fn is_sign_in(&self) -> bool {
        matches!(self.steps.first(), Some(Step::Session(SessionWrite::Start(_))))
    }
}

impl Changes {
    pub(super) fn waits_until(&self, change: &Change) -> Time {
        match self.records.store {
            Store::Nats(_) if change.is_sign_in() => change.author.at + SIGN_IN_LIFE_ON_NATS,
            _ => change.author.at + UNFINISHED_LIFE,
        }
    }

    /// Returns how many parts it has.
    pub(super) async fn store(&self, change: &Change) -> Result<usize, Refusal> {
        let mut rest = serde_json::to_string(change).map_err(Refusal::internal)?;
        let parts = rest.len().div_ceil(PART_BYTES);
        let until = self.waits_until(change);
        for place in (0..parts).rev() {
            let text = rest.split_off(rest.floor_char_boundary(place * PART_BYTES));
            self.records.put(&format!("{}.{place}", change.id), &ChangePart { text, parts, until }).await?;
        }
        Ok(parts)
    }

    pub(super) async fn load(&self, id: &str) -> Result<Option<(Change, usize)>, Refusal> {
        let part = async |place: usize| self.records.get::<ChangePart>(&format!("{id}.{place}")).await;
        let Some(ChangePart { mut text, parts, .. }) = part(0).await? else { return Ok(None) };
        for place in 1..parts {
            text += &part(place).await?.map(|part| part.text).unwrap_or_default();
        }
        let mut change: Change = serde_json::from_str(&text).map_err(Refusal::internal)?;
        if change.is_sign_in() {
            // If its other steps were not all taken, nobody was given the session, so it must replace no other.
            let undone = change.steps.split_off(1).into_iter().filter_map(|step| match step {
                Step::Session(SessionWrite::MoveApps { user, from, to }) => {
                    Some(Step::Session(SessionWrite::MoveApps { user, from: to, to: from }))
                }
                _ => None,
            });
            change.steps.extend(undone);
        }
        Ok(Some((Change { is_resumed: true, ..change }, parts)))
    }

    pub(super) async fn forget(&self, id: &str, parts: usize) -> Result<(), Refusal> {
        for place in 0..parts {
            self.records.delete::<ChangePart>(&format!("{id}.{place}")).await?;
        }
        Ok(())
    }
}
