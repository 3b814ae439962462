//! The changes that come of signing in and of using a session. They are planned here, and `changes/` carries them out.

use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::store_new::Start;
use super::{SessionId, Sessions};
use crate::identity::authority::builtin::users::Revision;
use crate::identity::credentials::{UserKey, Withdraw};
use crate::platform::audit::Event;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::store::Spent;
use crate::policy::Assurance;

/// It is handed the sessions and does not hold them. So there is no cycle, and it works after a reload has replaced them.
#[async_trait]
pub trait Commit: Send + Sync {
    async fn commit(&self, sessions: Arc<Sessions>, plan: Plan) -> Result<(), Refusal>;
}

pub struct Plan {
    pub at: Time,
    /// Each with its audit records, which are stored only if this change is the one that makes it happen.
    pub steps: Vec<(Planned, Vec<Event>)>,
}

pub enum Planned {
    /// With the reason, for the records of the sessions that it ends without naming them.
    Withdraw(Withdraw, &'static str),
    Revise(Box<Revision>),
    Write(SessionWrite),
}

#[derive(Serialize, Deserialize)]
pub enum SessionWrite {
    Start(Start),
    StepUp { id: SessionId, more: Assurance, password_at: Option<Time> },
    MoveApps { user: UserKey, from: SessionId, to: SessionId },
    KeepGrant(UserKey),
    ReleaseGrant(SessionId),
    LimitSessions(UserKey),
    LimitGrants(UserKey),
    SpendLogoutToken { id: String, until: Time },
}

impl Plan {
    pub(super) fn new(at: Time) -> Self {
        Self { at, steps: Vec::new() }
    }

    pub(super) fn add(&mut self, step: Planned, records: impl IntoIterator<Item = Event>) {
        self.steps.push((step, records.into_iter().collect()));
    }

    pub(super) fn write(&mut self, write: SessionWrite) {
        self.add(Planned::Write(write), None);
    }

    pub(super) fn end_all_of(&mut self, user: &UserKey, why: &'static str) {
        self.add(Planned::Withdraw(Withdraw::Sessions { user: user.clone(), except: None }, why), None);
    }
}

impl Sessions {
    /// It goes on if the caller stops waiting.
    pub(super) async fn commit(&self, plan: Plan) -> Result<(), Refusal> {
        let this = self.this.upgrade().ok_or_else(|| Refusal::internal("the sessions are gone"))?;
        self.changes.commit(this, plan).await
    }

    /// Making one again does no harm.
    pub(in crate::identity) async fn make(&self, write: &SessionWrite, now: Time) -> Result<(), Refusal> {
        match write {
            SessionWrite::Start(start) => self.start(start, now).await,
            SessionWrite::StepUp { id, more, password_at } => self.add_proof(id, more, *password_at).await,
            SessionWrite::MoveApps { user, from, to } => self.move_apps(user, from, to, now).await,
            SessionWrite::KeepGrant(user) => self.keep_grant(user, None, now).await.map(drop),
            SessionWrite::ReleaseGrant(id) => self.release_grant(id).await,
            SessionWrite::LimitSessions(user) => self.limit_sessions(user, now).await,
            SessionWrite::LimitGrants(user) => self.limit_grants(user, now).await,
            SessionWrite::SpendLogoutToken { id, until } => self.records.put(id, &Spent(*until)).await,
        }
    }
}
