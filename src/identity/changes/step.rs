//! The writes that a change is made of. Each does nothing more when the same change makes it again.

use serde::{Deserialize, Serialize};

use super::{BuiltinStep, Change, Changes};
use crate::identity::authority::builtin::users::dead_link;
use crate::identity::authority::older;
use crate::identity::credentials::{Place, Reach, Withdraw};
use crate::identity::session::device::{DeviceRequest, Stage, UserCode};
use crate::identity::session::{SessionId, SessionWrite};
use crate::platform::audit::Event;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::store::Spent;

#[derive(Serialize, Deserialize)]
pub enum Step {
    Withdraw {
        what: Withdraw,
        why: String,
    },
    Builtin(BuiltinStep),
    /// `until` is this change's alone, so it tells who has used the link.
    SpendLink {
        id: String,
        until: Time,
    },
    RevokeExternalToken {
        owner: String,
        id: String,
        was_listed: bool,
    },
    Session(SessionWrite),
    /// Lets a session outlive the password change that it is making.
    KeepSession {
        id: SessionId,
        epoch: u32,
    },
    BindKey {
        id: SessionId,
        key: String,
    },
    AnswerTerminal(UserCode, Stage),
    /// If one that revokes is resumed, it replaces the keys again.
    RotateKeys {
        revoke: bool,
    },
    /// Does what is due by the schedule, for the signer that has this id.
    AdvanceKeys(String),
    /// These keys of the store.
    Reseal(Vec<String>),
}

impl Changes {
    pub(super) async fn take(&self, step: &Step, of: &Change, place: usize, now: Time) -> Result<(), Refusal> {
        let change = &of.id;
        let mark = &of.mark(place);
        match step {
            Step::Withdraw { what, .. } => {
                self.authority.withdrawals.record(what, change, now).await?;
                self.remove_named(what, now).await
            }
            Step::Builtin(step) => self.take_builtin(self.authority.builtin()?, step, of, mark, now).await,
            Step::SpendLink { id, until } => {
                let Spent(stored) = self.records.get_or_create(id, || Ok(Spent(*until))).await?;
                (stored == *until).then_some(()).ok_or_else(dead_link)
            }
            Step::RevokeExternalToken { owner, id, was_listed } => {
                let was_found = match self.authority.external() {
                    Some(external) => external.revoke_token(owner, id, *was_listed, now).await?,
                    None => false,
                };
                was_found.then_some(()).ok_or_else(|| Reason::NotFound.says("You have no such token."))
            }
            Step::Session(write) => self.sessions.make(write, now).await,
            Step::KeepSession { id, epoch } => self.sessions.keep_through_epoch(id, *epoch).await,
            Step::BindKey { id, key } => self.sessions.bind_key(id, key).await,
            Step::AnswerTerminal(code, answer) => DeviceRequest::answer(&self.records, code, answer, mark).await,
            Step::RotateKeys { revoke } => self.authority.rotate_keys(*revoke, mark, now).await,
            Step::AdvanceKeys(signer) => self.authority.signer_named(signer).advance(mark, now).await,
            Step::Reseal(keys) => self.records.reseal(keys).await,
        }
    }

    /// For a change whose steps have been taken. The store says which it was the first to make, so a resumed one knows too.
    pub(super) async fn records_of(&self, change: &Change) -> Result<Vec<Event>, Refusal> {
        let mut records = change.events.clone();
        for (place, record) in &change.claims {
            let mark = &change.mark(*place);
            let was_first = match change.steps.get(*place) {
                Some(Step::Withdraw { what: Withdraw::Credential { id, .. }, .. }) => {
                    self.authority.withdrawals.of_credential(id).await?.is_none_or(|found| found.is_by(&change.id))
                }
                Some(Step::Builtin(BuiltinStep::ReviseUser(revision))) => {
                    self.authority.builtin()?.users.has_mark(&revision.user, mark).await?
                }
                Some(Step::AdvanceKeys(signer)) => self.authority.signer_named(signer).has_advanced(mark).await?,
                _ => true,
            };
            records.extend(was_first.then(|| record.clone()));
        }
        Ok(records)
    }

    /// The record of a credential that is withdrawn by name goes at once, which is how an older replica learns of it.
    async fn remove_named(&self, what: &Withdraw, now: Time) -> Result<(), Refusal> {
        let Withdraw::Credential { id, owner, reach: reach @ (Reach::Itself | Reach::ItselfAndDescendants), until } =
            what
        else {
            return Ok(());
        };
        let builtin = self.authority.builtin();
        let name = id.within_place();
        match (id.place(), owner) {
            (Some(Place::Session), _) => match SessionId::parse(name) {
                Some(id) => self.sessions.remove(&id, now).await,
                None => Ok(()),
            },
            (Some(Place::Token), _) => builtin?.tokens.remove_named(name, *reach, now).await,
            (Some(Place::Secret), Some((user, _))) => builtin?.services.remove_secret(user, name).await,
            (Some(Place::Issued), _) => older::end_issued(&self.records, id, until.unwrap_or(Time::NEVER)).await,
            (Some(Place::Secret), None) | (None, _) => Ok(()),
        }
    }
}
