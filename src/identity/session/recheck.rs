//! Asks a provider about a user again: for a session, and for tokens and terminals, which have no grant of their own.
//!
//! For those it is asked with the user's newest offline grant. A refresh token must never be in two places, so that
//! grant stays in its session's record and is refreshed under that record's lease. When the session ends, the
//! record stays for the grant's sake, for as long as the user has a token, a terminal or a link that they made.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BY_USER, Session, SessionId, SessionRecord, Sessions};
use crate::identity::authority::builtin::users::Users;
use crate::identity::authority::{Subject, User, UserKey, older};
use crate::identity::providers::{Checkpoint, GrantAccess, Provider, Recheck, RedirectFlow, UserLookup};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::store::{OnRestore, Owner, Record};
use crate::policy::Identity;

/// How many of a user's grants one request tries, when the provider refuses one after another.
const MAX_GRANTS: usize = 3;

/// Which session's grant is kept for a user.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct KeptGrant {
    session: SessionId,
    until: Time,
}

impl Record for KeptGrant {
    const KIND: &'static str = "offline-grant";
    const RESTORE: OnRestore<Self> = OnRestore::KeepLive;
    const OWNER: Owner = Owner::Session;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

impl Sessions {
    /// Records what a provider has just said of someone, and refuses them if that does not get them in.
    pub async fn confirm_user(&self, provider: &str, identity: Identity, now: Time) -> Result<Subject, Refusal> {
        let (key, user) = self.record_identity(provider, identity, now).await?;
        if user.disabled {
            let name = user.identity.display_name();
            let refusal = Reason::Forbidden.says(format!("You signed in as {name}, and that account is disabled."));
            return Err(refusal.because(format!("the account of {name} is disabled")).for_user(&user.id(&self.config)));
        }
        Ok(self.authority.builtin()?.users.subject(key, &user))
    }

    /// Records the provider's answer, and leaves the session's state as it must be stored whatever the outcome.
    pub(super) async fn recheck_session(&self, session: &mut Session, at: &dyn Checkpoint) -> Result<Recheck, Refusal> {
        let provider = self.config.provider(&session.provider).filter(|_| !session.state.is_empty());
        let Some(provider) = provider else { return Ok(Recheck::Unknown) };
        let builtin = self.authority.builtin()?;
        let user = builtin.users.user(&session.user).await?;
        if user.deleted || (session.epoch < user.epoch && session.grant_needed_until.is_none()) {
            return Ok(Recheck::Unknown);
        }
        let now = Time::now();
        let answer = provider.recheck(&mut session.state, &user.identity, at, now).await?;
        if let Recheck::Confirmed(identity) = &answer {
            self.record_identity(&provider.name, identity.clone(), now).await?;
        }
        Ok(answer)
    }

    /// Brings the user's record up to date with their provider, if that is due. The caller then checks that record.
    /// Returns when it is next due.
    pub async fn recheck_user(self: &Arc<Self>, key: &UserKey, now: Time) -> Result<Time, Refusal> {
        let has_providers = self.config.providers.iter().any(|provider| provider.external().is_some());
        let Some(builtin) = self.authority.builtin().ok().filter(|_| has_providers) else { return Ok(Time::NEVER) };
        let user = builtin.users.user(key).await?;
        let provider =
            user.provider.as_ref().filter(|_| !user.is_service_account()).and_then(|name| self.config.provider(name));
        let Some(provider) = provider.filter(|_| user.caller(&self.config).is_ok()) else { return Ok(Time::NEVER) };
        match provider.directory() {
            Some(directory) => self.look_up(&provider.name, directory, key, user, now).await,
            None => self.recheck_with_grant(&builtin.users, provider, key, now).await,
        }
    }

    async fn recheck_with_grant(
        self: &Arc<Self>,
        users: &Users,
        provider: &Provider,
        key: &UserKey,
        mut now: Time,
    ) -> Result<Time, Refusal> {
        let may_find_one = provider.redirect().is_some_and(RedirectFlow::may_grant_offline);
        for _ in 0..MAX_GRANTS {
            let kept = match self.kept_grant(key).await?.filter(|(_, session)| session.grant_needed_until.is_some()) {
                None if may_find_one => self.keep_grant(key, None, now).await?,
                kept => kept,
            };
            let Some((id, session)) = kept else { return Ok(now + self.config.session.token_lifetime.0) };
            if now < session.jwt_expires_at {
                if users.user(key).await?.check_confirmed(&self.config, now).is_ok() {
                    return Ok(session.jwt_expires_at);
                }
                // Another grant of theirs was refused, or `confirm_within` is the shorter time. This one decides.
                let make_due = |SessionRecord(stored): &mut SessionRecord| {
                    std::mem::replace(&mut stored.jwt_expires_at, now) == session.jwt_expires_at
                };
                self.records.update(id.as_str(), make_due).await?;
            }
            match self.refresh(&id).await {
                Err(fault) if fault.is_fault() => return Err(fault),
                // It has waited for the provider.
                _ => now = Time::now(),
            }
        }
        match users.user(key).await?.confirmed_at {
            Some(at) if now >= at + self.config.session.token_lifetime.0 => {
                Err(Refusal::provider_unavailable("the provider has neither confirmed nor refused the user"))
            }
            _ => Ok(now),
        }
    }

    async fn look_up(
        &self,
        name: &str,
        directory: &dyn UserLookup,
        key: &UserKey,
        user: User,
        now: Time,
    ) -> Result<Time, Refusal> {
        let life = self.config.session.token_lifetime.0;
        let Some(confirmed_at) = user.confirmed_at else { return Ok(Time::NEVER) };
        let due_at = confirmed_at.max(self.memory.unanswered_at.get(name).unwrap_or_default()) + life;
        if now < due_at {
            return Ok(due_at);
        }
        match directory.recheck_user(&user.identity, now).await? {
            Recheck::Confirmed(identity) => drop(self.record_identity(name, identity, now).await?),
            Recheck::Refused(no) => self.shut_out(key, &no, now).await?,
            Recheck::Unknown => self.memory.unanswered_at.insert(name.into(), now),
        }
        Ok(now + life)
    }

    pub(super) fn access(&self, session: &Session) -> GrantAccess {
        let flow = self.config.provider(&session.provider).and_then(|provider| provider.redirect());
        flow.zip(session.state.grant.as_ref()).map_or(GrantAccess::Online, |(flow, grant)| flow.access(grant))
    }

    async fn kept_grant(&self, user: &UserKey) -> Result<Option<(SessionId, Session)>, Refusal> {
        let Some(KeptGrant { session: id, .. }) = self.records.get(user.as_str()).await? else { return Ok(None) };
        Ok(self.records.get(id.as_str()).await?.map(|SessionRecord(session)| (id, session)))
    }

    /// Keeps the user's newest offline grant if their tokens, terminals or links need it, and lets go of any other. `also_until`
    /// is for a token that is about to be made.
    pub async fn keep_grant(
        &self,
        user: &UserKey,
        also_until: Option<Time>,
        now: Time,
    ) -> Result<Option<(SessionId, Session)>, Refusal> {
        let has_grants = self.config.providers.iter().any(|provider| provider.redirect().is_some());
        let Some(builtin) = self.authority.builtin().ok().filter(|_| has_grants) else {
            return Ok(None);
        };
        let old = self.kept_grant(user).await?;
        let live = self.stored(&BY_USER, user.as_str()).await?;
        let terminals =
            live.iter().filter(|(_, session)| session.holder.browser().is_some()).map(|(_, session)| session.ends_at);
        let others = [builtin.tokens.last_expiry(user).await?, builtin.links.last_expiry(user).await?, also_until];
        let until = terminals.chain(others.into_iter().flatten()).max();
        let offline = live.iter().filter(|(_, session)| self.access(session) != GrantAccess::Online).chain(&old);
        let newest = offline.max_by_key(|(_, session)| session.created_at).map(|(id, _)| id);
        let mut kept = None;
        if let Some((id, until)) = newest.zip(until.filter(|until| now < *until)) {
            let keep =
                |SessionRecord(stored): &mut SessionRecord| stored.grant_needed_until.replace(until) != Some(until);
            kept = self.records.update(id.as_str(), keep).await?.map(|SessionRecord(session)| (id.clone(), session));
            let pointer = KeptGrant { session: id.clone(), until };
            if self.records.get(user.as_str()).await?.as_ref() != Some(&pointer) {
                self.records.put(user.as_str(), &pointer).await?;
            }
        }
        if let Some((id, _)) = old.filter(|(id, _)| kept.as_ref().is_none_or(|(kept, _)| kept != id)) {
            self.release_grant(&id).await?;
        }
        Ok(kept)
    }

    /// Keeps a grant that may be needed, before its session ends. Returns whether this is such a session.
    pub(super) async fn adopt_old_grant(&self, session: &Session, now: Time) -> bool {
        let is_due = older::may_have_unkept_grant(&session.state) && session.grant_needed_until.is_none();
        if is_due {
            _ = self.keep_grant(&session.user, None, now).await;
        }
        is_due
    }

    /// A session that has ended goes with its grant.
    pub(super) async fn release_grant(&self, id: &SessionId) -> Result<(), Refusal> {
        let release = |session: &mut Session| session.grant_needed_until.take().is_some();
        if self.records.update(id.as_str(), release).await?.is_none() {
            self.records.delete::<Session>(id.as_str()).await?;
        }
        Ok(())
    }

    /// After the user has signed out at the provider, a grant that may not be offline would be refused for that alone.
    pub async fn forget_unless_offline(&self, id: &SessionId, session: &Session) -> Result<(), Refusal> {
        if session.grant_needed_until.is_some() && self.access(session) != GrantAccess::Offline {
            self.records.delete::<Session>(id.as_str()).await?;
        }
        Ok(())
    }

    /// The user's kept grant, if a logout with this `sid` could be meant for it. Its session may have ended here.
    pub(super) async fn kept_grant_named(
        &self,
        user: &UserKey,
        sid: Option<&str>,
    ) -> Result<Option<(SessionId, Session)>, Refusal> {
        let is_named = |session: &Session| {
            let stored = session.state.grant.as_ref().and_then(|grant| grant.sid.as_deref());
            sid.is_none() || stored.is_none() || stored == sid
        };
        Ok(self.kept_grant(user).await?.filter(|(_, session)| is_named(session)))
    }
}
