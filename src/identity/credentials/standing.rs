//! Whether any withdrawal concerns a credential: its own, its account's, or that of anything that it came of.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use quick_cache::sync::Cache;

use super::kind::{Group, Tie};
use super::withdrawal::Known;
use super::{AccountWithdrawals, CredentialId, Hop, Provenance, Withdrawal, Withdrawals};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::store::{Record, Stamp, StoreError};

const READS_AT_ONCE: usize = 16;
/// Beyond this many, sources are looked up in the cache, so that a long line costs few reads.
const NEAR: usize = 4;

/// A withdrawal names the change that made it, which then does the tidying.
#[derive(Clone, PartialEq)]
pub enum Verdict {
    Good,
    Paused(String),
    Ended(String),
}

pub struct Standing {
    pub verdict: Verdict,
    /// What the verdict rests on.
    pub stamps: Vec<Stamp>,
    /// The latest withdrawal of its account.
    pub seen: Time,
    /// How often it and each of its sources have been paused.
    pub pauses: BTreeMap<CredentialId, u32>,
}

impl Standing {
    pub fn is_good(&self) -> bool {
        self.verdict == Verdict::Good
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.verdict, Verdict::Ended(_))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Ask {
    Store,
    Cache,
}

impl Withdrawals {
    /// For a credential that is being used.
    pub async fn check(&self, credential: &Provenance) -> Result<Standing, Refusal> {
        Box::pin(self.judge(credential, Ask::Store)).await
    }

    /// For going through many. It may lag behind another replica as the cache of callers does.
    pub async fn check_in_list(&self, credential: &Provenance) -> Result<Standing, Refusal> {
        Box::pin(self.judge(credential, Ask::Cache)).await
    }

    async fn read<R: Record>(
        &self,
        cache: &Cache<String, Known<R>>,
        id: &str,
        ask: Ask,
    ) -> Result<Known<R>, StoreError> {
        let store = &self.records.store;
        if ask == Ask::Cache {
            store.check_live()?;
            if let Some(known) = cache.get(id).filter(|(stamp, _)| store.changes().are_current(&[*stamp])) {
                return Ok(known);
            }
        }
        let stamp = self.records.stamp::<R>(id);
        let known = (stamp, self.records.get(id).await?.map(Arc::new));
        if ask == Ask::Cache {
            cache.insert(id.into(), known.clone());
        }
        Ok(known)
    }

    async fn judge(&self, credential: &Provenance, ask: Ask) -> Result<Standing, Refusal> {
        let Provenance { id: own_id, account, lineage, .. } = credential;
        let how = |at: usize| if at < NEAR { ask } else { Ask::Cache };
        // Only a token can be withdrawn with its descendants.
        let is_tied = credential.kind.rules().tie == Tie::Lifelong;
        let sources = lineage.all().map(|(_, id)| id).filter(|id| is_tied || id.as_token().is_some());
        let ids: Vec<_> = own_id.iter().chain(sources).collect();
        let mut users = vec![&account.user];
        for hop in &lineage.sources {
            users.extend((!users.contains(&&hop.user)).then_some(&hop.user));
        }
        let named: Vec<_> =
            ids.iter().enumerate().map(|(at, id)| self.read(&self.credentials, id.as_str(), how(at))).collect();
        let accounts: Vec<_> =
            users.iter().enumerate().map(|(at, user)| self.read(&self.accounts, user.as_str(), how(at))).collect();
        let (named, accounts): (Vec<_>, Vec<_>) = tokio::try_join!(
            stream::iter(named).buffered(READS_AT_ONCE).try_collect(),
            stream::iter(accounts).buffered(READS_AT_ONCE).try_collect()
        )?;

        let withdrawals: Vec<_> =
            ids.iter().zip(&named).filter_map(|(id, (_, found))| Some((*id, found.as_deref()?))).collect();
        let of = |user| users.iter().zip(&accounts).find(|(own, _)| **own == user)?.1.1.as_deref();
        let ended_by = withdrawals
            .iter()
            .find_map(|(id, withdrawal)| withdrawal.ends(credential, id))
            .or_else(|| of(&account.user)?.ends_own(credential))
            .or_else(|| lineage.sources.iter().find_map(|hop| of(&hop.user)?.ends_descendants(hop)));
        let paused_by = withdrawals.iter().find_map(|(id, withdrawal)| withdrawal.pauses(credential, id)).cloned();
        let paused = withdrawals.iter().filter(|(_, withdrawal)| withdrawal.pause.number > 0);
        Ok(Standing {
            verdict: ended_by.cloned().map(Verdict::Ended).or(paused_by.map(Verdict::Paused)).unwrap_or(Verdict::Good),
            stamps: named.iter().map(|(stamp, _)| *stamp).chain(accounts.iter().map(|(stamp, _)| *stamp)).collect(),
            seen: of(&account.user).map(AccountWithdrawals::latest).unwrap_or_default(),
            pauses: paused.map(|(id, withdrawal)| ((*id).clone(), withdrawal.pause.number)).collect(),
        })
    }
}

impl Withdrawal {
    /// `named` is what this withdrawal is of: the credential, or one of its sources.
    fn ends(&self, credential: &Provenance, named: &CredentialId) -> Option<&String> {
        let is_parent = credential.lineage.parent() == Some(named);
        let goes_with_it =
            credential.id.as_ref() == Some(named) || (is_parent && credential.kind.rules().tie == Tie::Lifelong);
        if goes_with_it { self.itself.as_ref() } else { self.descendants.as_ref() }
    }

    fn pauses(&self, credential: &Provenance, named: &CredentialId) -> Option<&String> {
        let pause = if credential.id.as_ref() == Some(named) { &self.pause } else { &self.descendants_pause };
        (pause.number > credential.lineage.pauses.get(named).copied().unwrap_or(0)).then_some(&pause.change)
    }
}

impl AccountWithdrawals {
    fn ends_own(&self, credential: &Provenance) -> Option<&String> {
        let id = credential.id.as_ref();
        let seen = credential.lineage.seen;
        let by_group = match credential.kind.rules().group {
            Group::Sessions => self.sessions.ends(id, seen),
            Group::Tokens => self.tokens.ends(id, seen).or(self.own_tokens.ends(id, seen)),
            Group::Neither => None,
        };
        let is_from_before_reset = credential.account.epoch.is_some_and(|epoch| epoch < self.reset_epoch);
        by_group.or(self.everything.ends(id, seen)).or(is_from_before_reset.then_some(&self.everything.change))
    }

    fn ends_descendants(&self, hop: &Hop) -> Option<&String> {
        self.tokens.ends(None, hop.seen).filter(|_| hop.has_token()).or(self.everything.ends(None, hop.seen))
    }
}
