//! What follows when a provider refuses a user or changes their groups: suspending them, and the audit records.

use super::{Session, Sessions};
use crate::identity::authority::UserKey;
use crate::identity::authority::builtin::users::Revised;
use crate::identity::providers::{AccountName, Provider, Recheck};
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;

impl Sessions {
    /// For a provider that has refused a session. If it looked its user up for that, it has refused the user.
    pub(super) async fn suspend_user_of(&self, session: &Session, no: &Refusal, now: Time) -> Result<(), Refusal> {
        let directory = self.config.provider(&session.provider).and_then(|provider| provider.directory());
        if directory.is_some_and(|directory| directory.session_state().is_some()) {
            return self.shut_out(&session.user, no, now).await;
        }
        // The kept grant is the user's newest, so it is not merely too old.
        let stale_at = if session.grant_needed_until.is_some() { Time::NEVER } else { session.jwt_expires_at };
        self.suspend(&session.user, stale_at.min(now), no).await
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
        self.end_all_of(user, "the directory has refused the user", now).await?;
        self.suspend(user, now, no).await
    }

    async fn suspend(&self, user: &UserKey, stale_at: Time, no: &Refusal) -> Result<(), Refusal> {
        if let Some(revised) = self.authority.builtin()?.users.suspend(user, stale_at, no).await? {
            self.audit_revision(&revised);
        }
        Ok(())
    }

    /// Only the write that made a difference sees it, so each is recorded once among all replicas.
    pub(super) fn audit_revision(&self, Revised { before, after }: &Revised) {
        let Some(before) = before else { return };
        let record = |detail: String| {
            self.audit.record(Event::new(EventKind::UserUpdated).on(after.id(&self.config)).detail(detail));
        };
        match (before.is_refused(), after.is_refused()) {
            (false, true) => record(format!("suspended: {}", after.why_suspended(&self.config).unwrap_or_default())),
            (true, false) => record("no longer suspended: their provider has confirmed them".into()),
            (false, false) | (true, true) => {}
        }
        let old = before.current_roles(&self.config).join(" ");
        let new = after.current_roles(&self.config).join(" ");
        if old != new {
            record(format!("roles, by their provider's groups: from [{old}] to [{new}]"));
        }
    }
}
