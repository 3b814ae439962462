//! The one way to withdraw: a single write, which holds from then on because every use of a credential looks for it.
//!
//! Its key is `withdrawn.` and the key of what it names, so it outdates the stamp that a cached caller has anyway. It
//! does not depend on that record: it can name one that is gone, and it outlasts one that a restore brings back.

use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use super::{CredentialId, UserKey};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::store::{Marks, OnRestore, Owner, Record, Records, SinceBackup, Stamp};

const CACHED: usize = 20_000;

#[derive(Clone, Serialize, Deserialize)]
pub enum Withdraw {
    /// `until` is when it and all that came of it will have expired.
    Credential { id: CredentialId, owner: Option<(UserKey, String)>, reach: Reach, until: Option<Time> },
    /// Sessions of every kind, and the sign-ins that wait for a factor.
    Sessions { user: UserKey, except: Option<CredentialId> },
    /// With all that any of the user's tokens has made.
    Tokens { user: UserKey },
    /// Without what they have made.
    OwnTokens { user: UserKey },
    /// For a reset as compromised. Nobody signs in to the account until its record has reached `epoch`.
    Everything { user: UserKey, epoch: u32 },
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Reach {
    Itself,
    ItselfAndDescendants,
    /// Stops it until it is activated again.
    Pause,
    /// The same for it and for each of its descendants.
    PauseWithDescendants,
    /// Ends nothing. It keeps the owner of a credential that is erased, so that its descendants can be revoked later.
    Nothing,
}

/// What has been withdrawn by naming one credential.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Withdrawal {
    /// Their key, and their id at the time.
    pub owner: Option<(UserKey, String)>,
    /// Each of these two names the change that did it.
    pub(super) itself: Option<String>,
    pub(super) descendants: Option<String>,
    pub(super) pause: Pause,
    pub(super) descendants_pause: Pause,
    pub until: Option<Time>,
}

/// A credential's pauses are numbered from 1.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Pause {
    pub number: u32,
    pub change: String,
}

impl Record for Withdrawal {
    const KIND: &'static str = "withdrawn";
    const RESTORE: OnRestore<Self> = OnRestore::Merge(Self::restored);
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        self.until
    }
}

impl Withdrawal {
    fn restored(self, stored: Option<Self>, _: SinceBackup) -> Option<Self> {
        let Some(stored) = stored else { return Some(self) };
        Some(Self {
            itself: stored.itself.or(self.itself),
            descendants: stored.descendants.or(self.descendants),
            pause: stored.pause.max(self.pause),
            descendants_pause: stored.descendants_pause.max(self.descendants_pause),
            ..stored
        })
    }

    fn extend(&mut self, reach: Reach, change: &str) {
        let name = |slot: &mut Option<String>| _ = slot.get_or_insert_with(|| change.into());
        match reach {
            Reach::Itself => name(&mut self.itself),
            Reach::ItselfAndDescendants => {
                name(&mut self.itself);
                name(&mut self.descendants);
            }
            Reach::Pause | Reach::PauseWithDescendants if self.pause.change == change => {}
            Reach::Pause => self.pause = Pause { number: self.pause.number + 1, change: change.into() },
            Reach::PauseWithDescendants => {
                self.extend(Reach::Pause, change);
                self.descendants_pause = self.pause.clone();
            }
            Reach::Nothing => {}
        }
    }

    /// Whether this change was the first to end the credential.
    pub fn is_by(&self, change: &str) -> bool {
        self.itself.as_deref() == Some(change)
    }

    pub fn has_ended_descendants(&self) -> bool {
        self.descendants.is_some()
    }
}

/// Ends what was made before it. `at` is later than every earlier cut of the account, even if a clock is behind.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Cut {
    pub at: Time,
    pub change: String,
    /// It is spared this cut, but not the one at the time beside it, nor any before.
    except: Option<(CredentialId, Time)>,
}

impl Cut {
    fn followed_by(&self, at: Time, change: &str, except: Option<&CredentialId>) -> Self {
        Self { at, change: change.into(), except: except.map(|id| (id.clone(), self.latest_for(Some(id)))) }
    }

    fn latest_for(&self, id: Option<&CredentialId>) -> Time {
        self.except.as_ref().filter(|(spared, _)| Some(spared) == id).map_or(self.at, |(_, earlier)| *earlier)
    }

    /// The change that ends a credential which has `seen` the cuts up to then.
    pub fn ends(&self, id: Option<&CredentialId>, seen: Time) -> Option<&String> {
        (seen < self.latest_for(id)).then_some(&self.change)
    }
}

/// What has been withdrawn by naming an account. It has the latest cut of each sort, so it never grows.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct AccountWithdrawals {
    pub(super) sessions: Cut,
    pub(super) tokens: Cut,
    pub(super) own_tokens: Cut,
    pub(super) everything: Cut,
    /// The user's epoch after their last reset as compromised.
    pub reset_epoch: u32,
    /// A change that is resumed after a later one must not cut again, and end what was made since.
    #[serde(default)]
    marks: Marks,
}

impl Record for AccountWithdrawals {
    const KIND: &'static str = "withdrawn.user";
    const RESTORE: OnRestore<Self> = OnRestore::Merge(Self::restored);
    const OWNER: Owner = Owner::Installation;
}

impl AccountWithdrawals {
    fn restored(self, stored: Option<Self>, _: SinceBackup) -> Option<Self> {
        let stored = stored.unwrap_or_default();
        Some(Self {
            sessions: self.sessions.max(stored.sessions),
            tokens: self.tokens.max(stored.tokens),
            own_tokens: self.own_tokens.max(stored.own_tokens),
            everything: self.everything.max(stored.everything),
            reset_epoch: self.reset_epoch.max(stored.reset_epoch),
            marks: stored.marks,
        })
    }

    /// What a credential that is made now has seen.
    pub fn latest(&self) -> Time {
        self.sessions.at.max(self.tokens.at).max(self.own_tokens.at).max(self.everything.at)
    }

    /// When the account was last reset as compromised.
    pub fn reset_at(&self) -> Option<Time> {
        (self.reset_epoch > 0).then_some(self.everything.at)
    }
}

/// A record or its absence, with the stamp from before it was read.
pub(super) type Known<R> = (Stamp, Option<Arc<R>>);

pub struct Withdrawals {
    pub(super) records: Arc<Records>,
    pub(super) credentials: Cache<String, Known<Withdrawal>>,
    pub(super) accounts: Cache<String, Known<AccountWithdrawals>>,
}

impl Withdrawals {
    pub fn new(records: Arc<Records>) -> Self {
        Self { records, credentials: Cache::new(CACHED), accounts: Cache::new(CACHED) }
    }

    /// Recording it again for the same `change` does nothing more.
    pub async fn record(&self, what: &Withdraw, change: &str, now: Time) -> Result<(), Refusal> {
        type Slot = fn(&mut AccountWithdrawals) -> &mut Cut;
        let (user, sort, slot, except, epoch): (_, _, Slot, _, _) = match what {
            Withdraw::Credential { id, owner, reach, until } => {
                let extend = |old: Option<Withdrawal>| {
                    let mut next = old.unwrap_or_else(|| Withdrawal { until: *until, ..Withdrawal::default() });
                    next.owner = next.owner.or_else(|| owner.clone());
                    next.extend(*reach, change);
                    next
                };
                return self.records.upsert(id.as_str(), extend).await.map(drop);
            }
            Withdraw::Sessions { user, except } => (user, "sessions", |all| &mut all.sessions, except.as_ref(), 0),
            Withdraw::Tokens { user } => (user, "tokens", |all| &mut all.tokens, None, 0),
            Withdraw::OwnTokens { user } => (user, "own", |all| &mut all.own_tokens, None, 0),
            Withdraw::Everything { user, epoch } => (user, "all", |all| &mut all.everything, None, *epoch),
        };
        let cut = |old: Option<AccountWithdrawals>| {
            let mut next = old.unwrap_or_default();
            let at = now.max(next.latest() + Duration::from_millis(1));
            if slot(&mut next).change != change && next.marks.add(&format!("{change}.{sort}")) {
                *slot(&mut next) = slot(&mut next).followed_by(at, change, except);
            }
            next.reset_epoch = next.reset_epoch.max(epoch);
            next
        };
        self.records.upsert(user.as_str(), cut).await.map(drop)
    }

    /// Gives a credential that a wider withdrawal has ended one of its own. False if another change has done so first.
    pub async fn claim(&self, what: &Withdraw, change: &str, now: Time) -> Result<bool, Refusal> {
        self.record(what, change, now).await?;
        let Withdraw::Credential { id, .. } = what else { return Ok(true) };
        Ok(self.of_credential(id).await?.is_none_or(|found| found.is_by(change)))
    }

    pub async fn of_credential(&self, id: &CredentialId) -> Result<Option<Withdrawal>, Refusal> {
        Ok(self.records.get(id.as_str()).await?)
    }

    pub async fn of_account(&self, user: &UserKey) -> Result<AccountWithdrawals, Refusal> {
        Ok(self.records.get(user.as_str()).await?.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::credentials::Place;

    #[test]
    fn a_session_that_is_spared_by_one_cut_stays_ended_by_another() {
        let at = |seconds| Time::default() + Duration::from_secs(seconds);
        let own = CredentialId::new(Place::Session, "own");
        let spared = Cut::default().followed_by(at(1), "a", Some(&own)).followed_by(at(2), "b", Some(&own));
        assert_eq!(spared.ends(Some(&own), at(0)), None);
        assert!(spared.ends(Some(&CredentialId::new(Place::Session, "other")), at(1)).is_some());

        let overtaken = spared.followed_by(at(3), "admin", None).followed_by(at(4), "c", Some(&own));
        assert!(overtaken.ends(Some(&own), at(0)).is_some());
        assert_eq!(overtaken.ends(Some(&own), at(3)), None);
    }
}
