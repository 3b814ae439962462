//! Ending sessions: withdrawing them, and then deleting their records and having their apps told.

use std::collections::HashSet;

use futures_util::future::try_join_all;

use super::record::sid_group;
use super::{
    AT_ONCE, BY_PROVIDER_SID, BY_USER, Plan, Planned, Session, SessionId, SessionRecord, SessionWrite, Sessions, ended,
};
use crate::identity::credentials::{Reach, UserKey, Verdict, Withdraw};
use crate::identity::providers::{GrantAccess, LogoutToken, Provider};
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;

type Many = Vec<(SessionId, Session)>;

/// What was refused in a refresh. Each takes those before it along.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Refused {
    Session,
    /// By the provider, so it is dead.
    Grant,
    User,
}

impl Sessions {
    /// With no `session`, it is kept for as long as any session could last.
    pub fn withdrawal(&self, id: &SessionId, session: Option<&Session>, now: Time) -> Withdraw {
        Withdraw::Credential {
            id: id.credential(),
            owner: session.map(|session| (session.user.clone(), session.name.clone())),
            reach: Reach::Itself,
            until: Some(session.map_or(now + self.config.session.lifetime.0, |session| session.ends_at)),
        }
    }

    /// Deletes the records of a session that has been withdrawn. The delete is written even if there seem to be none.
    pub(in crate::identity) async fn remove(&self, id: &SessionId, now: Time) -> Result<(), Refusal> {
        let read = async || self.records.get::<SessionRecord>(id.as_str()).await;
        let mut found = read().await?;
        if let Some(SessionRecord(session)) = &found
            && self.adopt_old_grant(session, now).await
        {
            found = read().await?;
        }
        match found {
            Some(SessionRecord(session)) => self.remove_records(id, &session, now).await,
            None => Ok(self.records.delete::<Session>(id.as_str()).await?),
        }
    }

    async fn remove_records(&self, id: &SessionId, session: &Session, now: Time) -> Result<(), Refusal> {
        let end = |SessionRecord(stored): &mut SessionRecord| {
            stored.ends_at = Time::default();
            stored.jwt.clear();
            stored.key = None;
            true
        };
        self.check_app_sign_in_now(id, session, now).await?;
        // If its grant cannot be kept, the record goes all the same.
        if session.grant_needed_until.is_none() || self.records.update(id.as_str(), end).await.is_err() {
            self.records.delete::<Session>(id.as_str()).await?;
        }
        BY_USER.remove(&self.records, session.user.as_str(), id.as_str()).await;
        if let Some(group) = session.provider_sid() {
            BY_PROVIDER_SID.remove(&self.records, &group, id.as_str()).await;
        }
        Ok(())
    }

    /// Gives each of these ended sessions a withdrawal of its own, which also tells the audit trail who tries it again.
    /// Returns those that no other change has taken first.
    pub(in crate::identity) async fn claim_all(
        &self,
        sessions: &[(SessionId, Session)],
        change: &str,
        now: Time,
    ) -> Result<Many, Refusal> {
        let claim = async |(id, session): &(SessionId, Session)| {
            let is_ours =
                self.authority.withdrawals.claim(&self.withdrawal(id, Some(session), now), change, now).await?;
            Ok::<_, Refusal>(is_ours.then(|| (id.clone(), session.clone())))
        };
        let mut claimed = Vec::new();
        for some in sessions.chunks(AT_ONCE) {
            claimed.extend(try_join_all(some.iter().map(&claim).collect::<Vec<_>>()).await?.into_iter().flatten());
        }
        Ok(claimed)
    }

    pub(in crate::identity) async fn remove_all(
        &self,
        sessions: &[(SessionId, Session)],
        now: Time,
    ) -> Result<(), Refusal> {
        for some in sessions.chunks(AT_ONCE) {
            let removals: Vec<_> = some.iter().map(|(id, session)| self.remove_records(id, session, now)).collect();
            try_join_all(removals).await?;
        }
        Ok(())
    }

    /// Those of a user's sessions that a change has withdrawn, and that are still stored.
    pub(in crate::identity) async fn withdrawn_by(&self, change: &str, user: &UserKey) -> Result<Many, Refusal> {
        let all = self.stored(&BY_USER, user.as_str()).await?;
        let standings = self.judge_all(&all).await?;
        let verdict = Verdict::Ended(change.into());
        Ok(all.into_iter().zip(standings).filter_map(|(one, own)| (own.verdict == verdict).then_some(one)).collect())
    }

    /// For browsers' sessions that have ended: removes the grants that went with them, and has all their apps told.
    pub(in crate::identity) async fn sign_out_of_apps(
        &self,
        user: &UserKey,
        browsers: &HashSet<SessionId>,
        change: &str,
        now: Time,
    ) -> Result<(), Refusal> {
        let mut grants = self.grants_from(browsers, user).await?;
        for (id, grant) in grants.iter().filter(|(_, grant)| !grant.holder.kind().ends_with_its_source()) {
            self.check_app_sign_in_now(id, grant, now).await?;
        }
        grants.retain(|(_, grant)| grant.holder.kind().ends_with_its_source());
        self.claim_all(&grants, change, now).await?;
        self.remove_all(&grants, now).await
    }

    pub(super) fn plan_end(&self, plan: &mut Plan, id: &SessionId, session: &Session, record: Option<Event>) {
        plan.add(Planned::Withdraw(self.withdrawal(id, Some(session), plan.at), ""), record);
    }

    /// For sessions that Doorward ends by itself. A change takes its steps in turn, so many are shared among several.
    pub async fn end_with_reason(
        &self,
        sessions: &[(SessionId, Session)],
        why: &str,
        now: Time,
    ) -> Result<(), Refusal> {
        let end = |some: &[(SessionId, Session)]| {
            let mut plan = Plan::new(now);
            for (id, session) in some {
                self.plan_end(&mut plan, id, session, Some(end_record(id, session, why)));
            }
            self.commit(plan)
        };
        let changes: Vec<_> = sessions.chunks(sessions.len().div_ceil(AT_ONCE).max(AT_ONCE)).map(end).collect();
        try_join_all(changes).await.map(drop)
    }

    /// Ends a session whose refresh was refused, and returns what its holder is told.
    pub(super) async fn end_after_refusal(
        &self,
        id: &SessionId,
        session: &Session,
        what: Refused,
        no: &Refusal,
        now: Time,
    ) -> Result<Refusal, Refusal> {
        let mut plan = Plan::new(now);
        // It may have been withdrawn meanwhile, or have ended long ago and be stored only for its grant.
        if !self.authority.withdrawals.check(&session.provenance(id)).await?.has_ended() {
            let record = end_record(id, session, &format!("its refresh was refused: {no}"));
            self.plan_end(&mut plan, id, session, (now < self.deadline(session)).then_some(record));
        }
        if what != Refused::Session {
            plan.write(SessionWrite::ReleaseGrant(id.clone()));
        }
        if what == Refused::User {
            self.plan_suspension(&mut plan, session, no).await?;
        }
        self.commit(plan).await?;
        Ok(ended().because(format!("the refresh was refused, which ends the session: {no}")))
    }

    /// Ends the sessions that a logout token names at these providers, and spends the token.
    pub async fn end_for_providers(
        &self,
        providers: &[&Provider],
        token: &LogoutToken,
        now: Time,
    ) -> Result<(), Refusal> {
        let mut plan = Plan::new(now);
        for provider in providers {
            self.plan_logout(&mut plan, provider, token).await?;
        }
        plan.write(SessionWrite::SpendLogoutToken { id: token.replay_id.clone(), until: token.expires_at });
        self.commit(plan).await
    }

    async fn plan_logout(&self, plan: &mut Plan, provider: &Provider, token: &LogoutToken) -> Result<(), Refusal> {
        const WHY: &str = "the user signed out at the provider";
        let mut named = Vec::new();
        let mut kept = None;
        if let Some(sid) = &token.sid {
            named = self.keep_good(self.stored(&BY_PROVIDER_SID, &sid_group(&provider.name, sid)).await?).await?;
        }
        if let Some((subject, users)) = token.subject.as_ref().zip(provider.external()) {
            let user = UserKey::external(&provider.name, &users.server, subject);
            if token.sid.is_some() {
                // A session whose ID token had no `sid` could be the one that is meant. A terminal or an app had no ID token.
                let could_be_it =
                    |session: &Session| session.provider_sid().is_none() && session.holder.browser().is_none();
                named.extend(self.of_user(&user).await?.into_iter().filter(|(_, session)| could_be_it(session)));
            } else if BY_USER.count(&self.records, user.as_str()).await? > 0 {
                plan.end_all_of(&user, WHY);
            }
            kept = self.kept_grant_named(&user, token.sid.as_deref()).await?;
        }
        for (id, session) in &named {
            self.plan_end(plan, id, session, Some(end_record(id, session, WHY)));
        }
        // A grant that may not be offline would now be refused for this logout alone.
        for (id, session) in named.into_iter().chain(kept) {
            if self.access(&session) != GrantAccess::Offline {
                plan.write(SessionWrite::ReleaseGrant(id));
            }
        }
        Ok(())
    }

    /// Keeps a user within `session.single` and `session.max_per_user`. Counting costs more the more they have, so with a
    /// limit above 100 only some sign-ins count, and the number can be about a hundredth over.
    pub(super) async fn limit_sessions(&self, user: &UserKey, now: Time) -> Result<(), Refusal> {
        if self.config.session.single {
            // Of two sign-ins at the same moment, both agree on which one is the older.
            let mut all = self.of_user(user).await?;
            all.retain(|(_, session)| session.holder.grant().is_none());
            if let Some((_, newest)) = all.pop() {
                all.retain(|(id, _)| Some(id) != newest.holder.browser());
            }
            self.end_with_reason(&all, "a newer sign-in replaced it", now).await?;
        }
        let most = self.config.session.max_per_user.get() as usize;
        if fastrand::usize(..most) >= 100 || BY_USER.count(&self.records, user.as_str()).await? <= most {
            return Ok(());
        }
        let mut all = self.of_user(user).await?;
        all.sort_by_key(|(_, session)| session.last_used_at);
        all.truncate(all.len().saturating_sub(most));
        self.end_with_reason(&all, "the user has more sessions than `session.max_per_user`", now).await
    }
}

fn end_record(id: &SessionId, session: &Session, why: &str) -> Event {
    session.end_event(id, Event::new(EventKind::SessionEnded), why)
}
