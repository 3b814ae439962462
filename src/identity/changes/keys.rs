//! Rotating the signing keys on schedule.

use std::sync::Arc;

use super::{Change, Changes, Step};
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;

impl Changes {
    /// Every replica may do this at once. The next key begins to sign at its own time: this makes the one after it.
    pub async fn advance_keys(self: &Arc<Self>, now: Time) -> Result<(), Refusal> {
        let mut change = Change::new(None, None, now);
        let signers: Vec<_> = self.authority.id_signers(&self.config.oauth).chain([&self.authority.signer]).collect();
        for signer in signers {
            if now >= signer.keys().await?.due_at {
                change.then(Step::AdvanceKeys(signer.id.into()));
                change.audit_if_first(Event::new(EventKind::KeysRotated).detail("on schedule"));
            }
        }
        self.commit(change, None).await
    }
}
