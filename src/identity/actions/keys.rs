//! Rotating the signing keys, and resealing under a new master secret.

use super::{Action, Context};
use crate::identity::changes::{Change, Step};
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::Refusal;
use crate::platform::store::Resealed;

pub const PERMISSION: &str = "admin:keys";

pub struct RotateKeys {
    /// The older keys stop verifying at once.
    pub revoke: bool,
}

impl Action for RotateKeys {
    type Actor = ();
    type Context = Context;
    type Outcome = ();

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.caller(PERMISSION).map(drop)
    }

    async fn plan(self, (): Self::Actor, _: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        change.decide(Step::RotateKeys { revoke: self.revoke });
        let detail = if self.revoke { "on command, revoking the older keys" } else { "on command" };
        change.audit(EventKind::KeysRotated, "", detail);
        Ok(())
    }
}

/// One stretch of the store, from this cursor on.
pub struct Reseal(pub Option<String>);

impl Action for Reseal {
    type Actor = ();
    type Context = Context;
    type Outcome = Resealed;

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.caller(PERMISSION).map(drop)
    }

    async fn plan(self, (): Self::Actor, cx: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let (keys, done) = cx.actions.changes.records.plan_reseal(self.0.as_deref()).await?;
        if done.resealed > 0 || !done.unreadable.is_empty() || done.next.is_none() {
            let detail = format!("{} resealed, {} unreadable", done.resealed, done.unreadable.len());
            change.then(Step::Reseal(keys));
            change.audit(EventKind::RecordsResealed, "", detail);
        }
        Ok(done)
    }
}
