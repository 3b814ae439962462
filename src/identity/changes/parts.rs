//! Builds the changes and the sessions, each of which needs the other.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;

use super::{BuiltinStep, Change, Changes, Step};
use crate::config::Config;
use crate::identity::authority::Authority;
use crate::identity::session::{Commit, Plan, Planned, SessionStarter, SessionWrite, Sessions, SessionsMemory};
use crate::platform::audit::Audit;
use crate::platform::base::background::Background;
use crate::platform::base::refusal::Refusal;
use crate::platform::mail::Mailer;
use crate::platform::store::{RecordKind, Records};

/// All of [`Changes`] but the sessions.
#[derive(Clone)]
pub struct Parts {
    pub config: Arc<Config>,
    pub records: Arc<Records>,
    pub kinds: &'static [RecordKind],
    pub audit: Arc<Audit>,
    pub authority: Arc<Authority>,
    pub mailer: Arc<Mailer>,
    pub background: Background,
    pub own: Arc<Mutex<HashSet<String>>>,
}

impl Parts {
    pub fn assemble(self, memory: Arc<SessionsMemory>) -> (Arc<Changes>, SessionStarter) {
        let Self { config, records, audit, authority, background, .. } = self.clone();
        let starter = Sessions::start_up(
            config.routing.clone(),
            records,
            audit,
            authority,
            background,
            memory,
            Box::new(self.clone()),
        );
        (self.with(starter.sessions()), starter)
    }

    fn with(self, sessions: Arc<Sessions>) -> Arc<Changes> {
        let Self { config, records, kinds, audit, authority, mailer, background, own } = self;
        Arc::new(Changes { config, records, kinds, audit, authority, sessions, mailer, background, own })
    }
}

#[async_trait]
impl Commit for Parts {
    async fn commit(&self, sessions: Arc<Sessions>, plan: Plan) -> Result<(), Refusal> {
        let mut change = Change::new(None, None, plan.at);
        for (step, records) in plan.steps {
            match step {
                Planned::Withdraw(what, why) => change.withdraw(what, why),
                Planned::Revise(revision) => change.then(BuiltinStep::ReviseUser(revision)),
                Planned::Write(start @ SessionWrite::Start(_)) => change.decide(Step::Session(start)),
                Planned::Write(write) => change.then(Step::Session(write)),
            }
            records.into_iter().for_each(|record| change.audit_if_first(record));
        }
        self.clone().with(sessions).commit(change, None).await
    }
}
