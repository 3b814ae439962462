//! What follows when a provider refuses a user or changes their groups: suspending them, and the audit records.

use super::{Plan, Planned, Session, Sessions};
use crate::identity::authority::builtin::users::{Answer, Revised, Revision};
use crate::identity::authority::{User, UserKey, inactive};
use crate::identity::providers::{AccountName, Provider, Recheck};
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::policy::Identity;

/// How often a confirmation is planned again after another has come first.
const ATTEMPTS: usize = 10;

impl Plan {
    fn revise(&mut self, revision: Box<Revision>) {
        let record = |detail| Event::new(EventKind::UserUpdated).on(&revision.name).detail(detail);
        let records: Vec<_> = revision.news.iter().map(record).collect();
        self.add(Planned::Revise(revision), records);
    }
}

impl Sessions {
    /// Records what a provider has just said of someone. Whoever it refuses loses their sessions.
    pub(super) async fn record_identity(
        &self,
        provider: &str,
        mut identity: Identity,
        now: Time,
    ) -> Result<(UserKey, User), Refusal> {
        let users = &self.authority.builtin()?.users;
        let (key, admitted) = users.admit(provider, &mut identity, now).await?;
        if let Err(refusal) = admitted {
            let mut plan = Plan::new(now);
            if users.is_confirmed(&key).await? {
                plan.end_all_of(&key, "the user is no longer admitted");
            }
            self.plan_refusal(&mut plan, &key, Answer::NotAdmitted { identity, why: refusal.to_string() }).await?;
            return self.commit(plan).await.and(Err(refusal));
        }
        let answer = Answer::Confirmed { provider: provider.into(), identity };
        for _ in 0..ATTEMPTS {
            let mut plan = Plan::new(now);
            match users.revise(&key, &answer, now).await? {
                Revised::Quietly(user) => return Ok((key, *user.ok_or_else(inactive)?)),
                Revised::NotYet(revision) => plan.revise(revision),
            }
            self.commit(plan).await?;
        }
        Err(Refusal::provider_unavailable("the provider's answers about the user keep changing"))
    }

    /// For a provider that has refused a session. If it looked its user up for that, it has refused the user.
    pub(super) async fn plan_suspension(
        &self,
        plan: &mut Plan,
        session: &Session,
        no: &Refusal,
    ) -> Result<(), Refusal> {
        let directory = self.config.provider(&session.provider).and_then(|provider| provider.directory());
        if directory.is_some_and(|directory| directory.session_state().is_some()) {
            return self.plan_shutting_out(plan, &session.user, no).await;
        }
        // The kept grant is the user's newest, so it is not merely too old.
        let stale_at = if session.grant_needed_until.is_some() { Time::NEVER } else { session.jwt_expires_at };
        let answer = Answer::Refused { stale_at: stale_at.min(plan.at), why: no.to_string() };
        self.plan_refusal(plan, &session.user, answer).await
    }

    /// For a password sign-in that a provider has refused. If its directory has deleted or disabled the user, they are
    /// suspended at once. Returns what the audit trail is to call them, if they are known to be someone.
    pub async fn note_refused_password(
        &self,
        provider: &Provider,
        typed: &str,
        found: &AccountName,
        now: Time,
    ) -> Result<Option<String>, Refusal> {
        let Some(directory) = provider.directory().filter(|_| found.subject.is_some() || found.is_closed) else {
            return Ok(None);
        };
        let users = self.authority.builtin()?.users.meant_by(&provider.name, typed, found).await?;
        for user in users.iter().filter(|user| found.is_closed && !user.is_refused()) {
            // They may only have been renamed.
            if let Recheck::Refused(no) = directory.recheck_user(&user.identity, now).await? {
                self.shut_out(&user.key(), &no, now).await?;
            }
        }
        let stranger = || found.subject.as_ref().map(|_| format!("{}:{}", provider.name, found.name));
        Ok(users.first().map(|user| user.id(&self.config)).or_else(stranger))
    }

    /// A directory has refused the user. Their sessions end, and their tokens pause until they sign in again.
    pub(in crate::identity) async fn shut_out(&self, user: &UserKey, no: &Refusal, now: Time) -> Result<(), Refusal> {
        let mut plan = Plan::new(now);
        self.plan_shutting_out(&mut plan, user, no).await?;
        self.commit(plan).await
    }

    async fn plan_shutting_out(&self, plan: &mut Plan, user: &UserKey, no: &Refusal) -> Result<(), Refusal> {
        plan.end_all_of(user, "the directory has refused the user");
        self.plan_refusal(plan, user, Answer::Refused { stale_at: plan.at, why: no.to_string() }).await
    }

    async fn plan_refusal(&self, plan: &mut Plan, user: &UserKey, answer: Answer) -> Result<(), Refusal> {
        if let Revised::NotYet(revision) = self.authority.builtin()?.users.revise(user, &answer, plan.at).await? {
            plan.revise(revision);
        }
        Ok(())
    }
}
