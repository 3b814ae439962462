//! What follows a withdrawal: recording and deleting each credential that it has ended, and having apps told. Access has
//! ended before this starts. Each change tidies only what it is the first to claim, so nothing is recorded twice.

use std::collections::{HashMap, HashSet};

use futures_util::future::try_join_all;

use super::{Change, Changes, Recorder, Step};
use crate::identity::authority::builtin::tokens::JudgedToken;
use crate::identity::credentials::{Reach, UserKey, Verdict, Withdraw};
use crate::identity::session::SessionId;
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;

/// How many credentials are recorded, and then deleted, at a time.
const BATCH: usize = 64;

impl Changes {
    pub(super) async fn tidy(&self, change: &Change, recorder: &Recorder<'_>) -> Result<(), Refusal> {
        let now = Time::now();
        let mut ended_sessions = HashMap::<_, HashSet<_>>::new();
        let mut may_need_no_grant = HashSet::new();
        for step in &change.steps {
            let Step::Withdraw { what, why } = step else { continue };
            let (user, ends_sessions, ends_tokens) = match what {
                Withdraw::Credential { id, owner: Some((user, _)), reach, .. } => {
                    if let Some(session) = SessionId::of_credential(id) {
                        ended_sessions.entry(user).or_default().insert(session);
                        continue;
                    }
                    (user, false, matches!(reach, Reach::ItselfAndDescendants | Reach::PauseWithDescendants))
                }
                Withdraw::Credential { owner: None, .. } => continue,
                Withdraw::Sessions { user, .. } => (user, true, false),
                Withdraw::Tokens { user } | Withdraw::OwnTokens { user } => (user, false, true),
                Withdraw::Everything { user, .. } => (user, true, true),
            };
            if ends_tokens {
                self.tidy_tokens(user, change, recorder, now).await?;
            }
            if ends_sessions {
                self.tidy_sessions(user, why, change, recorder, now).await?;
            }
            may_need_no_grant.insert(user);
        }
        for (user, browsers) in ended_sessions {
            self.sessions.sign_out_of_apps(user, &browsers, &change.id, now).await?;
        }
        for user in may_need_no_grant {
            self.sessions.keep_grant(user, None, now).await?;
        }
        Ok(())
    }

    async fn tidy_sessions(
        &self,
        user: &UserKey,
        why: &str,
        change: &Change,
        recorder: &Recorder<'_>,
        now: Time,
    ) -> Result<(), Refusal> {
        for some in self.sessions.withdrawn_by(&change.id, user).await?.chunks(BATCH) {
            let some = &self.sessions.claim_all(some, &change.id, now).await?;
            let events = some.iter().map(|(id, session)| session.end_event(id, change.author.clone(), why));
            recorder.record(events.collect()).await?;
            self.sessions.remove_all(some, now).await?;
        }
        Ok(())
    }

    async fn tidy_tokens(
        &self,
        user: &UserKey,
        change: &Change,
        recorder: &Recorder<'_>,
        now: Time,
    ) -> Result<(), Refusal> {
        let builtin = self.authority.builtin()?;
        let is_ours =
            |verdict: &Verdict| matches!(verdict, Verdict::Ended(by) | Verdict::Paused(by) if *by == change.id);
        let event = |JudgedToken { token, standing, .. }: &JudgedToken| {
            let kind = if standing.has_ended() { EventKind::TokenRevoked } else { EventKind::TokenDeactivated };
            change.event(kind, &token.owner, format!("token {}", token.id))
        };
        // A request or a backup may read a token before it goes and its origin after, and an admin may yet name it.
        let claim = async |JudgedToken { token, standing, .. }: &JudgedToken| match standing.has_ended() {
            true => self.authority.withdrawals.claim(&token.withdrawal(Reach::Itself), &change.id, now).await,
            false => Ok(true),
        };
        let put_away = async |JudgedToken { token, standing, .. }: &JudgedToken| {
            if !standing.has_ended() {
                return builtin.tokens.set_active(&token.id, false, &change.id).await;
            }
            builtin.tokens.remove(token, Reach::ItselfAndDescendants, now).await
        };
        for account in builtin.origins.accounts_reached_by(user).await? {
            let mut tokens = builtin.tokens.stored_for(&account).await?;
            tokens.retain(|it| is_ours(&it.standing.verdict) && (it.token.active || it.standing.has_ended()));
            for some in tokens.chunks(BATCH) {
                let claims = try_join_all(some.iter().map(&claim).collect::<Vec<_>>()).await?;
                let ours: Vec<_> = some.iter().zip(claims).filter_map(|(it, is_ours)| is_ours.then_some(it)).collect();
                recorder.record(ours.iter().copied().map(event).collect()).await?;
                try_join_all(ours.into_iter().map(&put_away).collect::<Vec<_>>()).await?;
            }
            // A secret cannot be activated again, so a pause removes it.
            for judged in builtin.services.stored_secrets(&account).await? {
                if is_ours(&judged.standing.verdict) {
                    let user = builtin.users.user(&account).await?;
                    let name = user.id(&self.config);
                    let id = &judged.secret.id;
                    recorder
                        .record(vec![change.event(EventKind::UserUpdated, name, format!("secret {id} removed"))])
                        .await?;
                    builtin.services.put_away(&user, &judged, now).await?;
                }
            }
        }
        Ok(())
    }
}
