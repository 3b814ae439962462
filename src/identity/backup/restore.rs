//! Writes a verified backup over a store, which may be empty, in use, or another installation's.
//!
//! What only the store has stays. Each kind of record declares what becomes of the backup's copy. Withdrawals are never
//! rolled back, so a credential that was withdrawn stays so even if its record returns.

use std::collections::HashSet;
use std::io::BufRead;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{Part, Reader, Row};
use crate::identity::authority::older::{self, History};
use crate::identity::authority::{Authority, Builtin, Directory, User, UserKey};
use crate::identity::credentials::{AccountWithdrawals, Reach};
use crate::identity::session::{KeptGrant, Sessions};
use crate::platform::audit::{Audit, Event, JOURNALS};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::{self, Sealer};
use crate::platform::store::{
    Expect, Mark, Owner, Record, RecordKind, Records, Replaced, Restored, Rule, SinceBackup, StoreError,
};

const AT_ONCE: usize = 64;

pub struct Restore<'a> {
    pub records: &'a Records,
    pub kinds: &'a [RecordKind],
    pub audit: &'a Audit,
    pub authority: &'a Authority,
    pub sessions: &'a Sessions,
    /// Leaves the sessions out.
    pub sign_out: bool,
}

#[derive(Default)]
pub struct Outcome {
    /// Whether the store is the one that the backup was made of, and was never lost.
    pub was_live: bool,
    /// The names whose accounts in the store were not those in the backup.
    pub replaced_accounts: Vec<String>,
    /// Whether the backup has offline grants for users' tokens.
    pub has_grants: bool,
    /// The keys of users who have been deleted since.
    deleted: HashSet<String>,
    /// The keys of users who have been reset as compromised since.
    compromised: HashSet<String>,
}

/// A row's id and record, if it is of this kind and can be opened.
fn read<R: Record>((key, value, _): &Row, sealer: &Sealer) -> Option<(String, R)> {
    let id = key.strip_prefix(R::KIND)?.strip_prefix('.')?;
    Some((id.into(), sealer.open(key, &keys::decode(value)?).ok()?))
}

impl Restore<'_> {
    /// It reads the backup twice. Doing it again does no harm.
    pub async fn run<R: BufRead>(
        &self,
        open: impl Fn() -> Result<R, String>,
        mut progress: impl FnMut(usize),
    ) -> Result<Outcome, Refusal> {
        let sealer = self.records.sealer();
        let reader = || open().and_then(|source| Reader::new(source, &sealer)).map_err(Refusal::internal);
        let (outcome, mark) = self.compare(reader()?).await?;
        let mut reader = reader()?;
        let mut known = None;
        loop {
            match reader.part().map_err(Refusal::internal)? {
                Part::Records(rows) => {
                    let mut writes = stream::iter(&rows).map(|row| self.put(row, &outcome)).buffered(AT_ONCE);
                    while writes.try_next().await?.is_some() {
                        progress(1);
                    }
                }
                Part::Audit(mut events) => {
                    progress(events.len());
                    // The records come first, and with them the keys to the journals that have outlived the store.
                    let known = match &mut known {
                        Some(known) => known,
                        None => known.insert(self.known_events().await?),
                    };
                    events.retain(|event| !known.contains(&event.fingerprint()));
                    self.audit.put_back(events).await?;
                }
                Part::End { .. } => break,
            }
        }
        if let Ok(builtin) = self.authority.builtin() {
            for name in &outcome.replaced_accounts {
                older::void_unnamed_links(self.records, &UserKey::local(name)).await?;
            }
            for user in outcome.compromised.iter().filter_map(|key| UserKey::parse(key)) {
                self.remove_from_before_reset(builtin, &user).await?;
            }
        }
        self.audit.reload_keys().await?;
        Directory::outdate(self.records).await?;
        if !outcome.was_live {
            self.records.put(Replaced::ID, &Replaced(Time::now())).await?;
        }
        // Last, since replicas that wait for a lost store take it up as soon as it has its mark.
        match mark {
            Some(mark) => self.records.put(Mark::ID, &mark).await?,
            None => drop(self.records.mark().await?),
        }
        Ok(outcome)
    }

    /// Finds out how the store relates to the backup, and takes from each account that is to be replaced all that it has.
    async fn compare(&self, mut reader: Reader<'_, impl BufRead>) -> Result<(Outcome, Option<Mark>), Refusal> {
        let mut outcome = Outcome::default();
        let mut mark = None;
        let mut shares_accounts = false;
        while let Part::Records(rows) = reader.part().map_err(Refusal::internal)? {
            mark = mark.or_else(|| rows.iter().find_map(|row| read::<Mark>(row, reader.sealer)).map(|(_, mark)| mark));
            outcome.has_grants |= rows.iter().any(|(key, ..)| key.starts_with(&KeptGrant::key("")));
            let users = rows.iter().filter_map(|row| read::<User>(row, reader.sealer));
            let with_stored = |(id, user): (String, User)| async move {
                self.stored::<User>(&id).await.map(|stored| stored.map(|stored| (user, stored)))
            };
            let mut pairs = stream::iter(users).map(with_stored).buffered(AT_ONCE);
            while let Some(pair) = pairs.try_next().await? {
                let Some((user, stored)) = pair else { continue };
                shares_accounts |= user.created_at == stored.created_at;
                let key = user.key();
                if stored.deleted {
                    outcome.deleted.insert(key.to_string());
                }
                if user.epoch < stored.epoch
                    && stored.is_account(user.account())
                    && user.epoch < self.reset_epoch(&key).await?
                {
                    outcome.compromised.insert(key.to_string());
                }
                if user.provider.is_none() && !user.deleted && user.account() != stored.account() {
                    self.strip(&UserKey::local(&stored.identity.subject)).await?;
                    outcome.replaced_accounts.push(stored.identity.subject);
                }
            }
        }
        let stored = self.stored::<Mark>(Mark::ID).await?;
        // An older backup has no mark.
        outcome.was_live = if mark.is_some() { mark == stored } else { shares_accounts };
        Ok((outcome, mark))
    }

    /// The user's epoch after their last reset as compromised.
    async fn reset_epoch(&self, user: &UserKey) -> Result<u32, StoreError> {
        let withdrawals = self.stored::<AccountWithdrawals>(user.as_str()).await?.unwrap_or_default();
        let history = self.stored::<History>(user.as_str()).await?.unwrap_or_default();
        Ok(withdrawals.reset_epoch.max(history.compromised_before_epoch))
    }

    /// An older credential names only its account's name. What that account has withdrawn concerns the backup's no more.
    async fn strip(&self, user: &UserKey) -> Result<(), Refusal> {
        let now = Time::now();
        let why = "a restore replaced its account with another of the same name";
        self.sessions.end_with_reason(&self.sessions.of_user(user).await?, why, now).await?;
        if let Ok(builtin) = self.authority.builtin() {
            for judged in builtin.tokens.stored_for(user).await? {
                let withdraw = judged.token.withdrawal(Reach::ItselfAndDescendants);
                self.authority.withdrawals.record(&withdraw, "restore", now).await?;
                builtin.tokens.remove(&judged.token, Reach::ItselfAndDescendants, now).await?;
            }
        }
        Ok(self.records.delete::<AccountWithdrawals>(user.as_str()).await?)
    }

    async fn remove_from_before_reset(&self, builtin: &Builtin, user: &UserKey) -> Result<(), Refusal> {
        for account in builtin.origins.accounts_reached_by(user).await? {
            for judged in builtin.tokens.stored_for(&account).await? {
                if older::was_reset_since(self.records, &judged.provenance, judged.token.created_at).await? {
                    builtin.tokens.remove(&judged.token, Reach::Itself, Time::now()).await?;
                }
            }
            for judged in builtin.services.stored_secrets(&account).await? {
                if older::was_reset_since(self.records, &judged.provenance, judged.secret.created_at).await? {
                    builtin.services.remove_secret(&account, &judged.secret.id).await?;
                }
            }
        }
        Ok(())
    }

    /// A record that cannot be opened is as good as none here, since replacing those is what a restore is for.
    async fn stored<R: Record>(&self, id: &str) -> Result<Option<R>, StoreError> {
        let key = R::key(id);
        Ok(self.records.store.get(&key).await?.and_then(|entry| self.records.sealer().open(&key, &entry.value).ok()))
    }

    async fn put(&self, (key, sealed, expires_at): &Row, outcome: &Outcome) -> Result<(), Refusal> {
        let kind = RecordKind::find(self.kinds, key);
        let is_left_out = kind.is_some_and(|(kind, _)| self.sign_out && kind.owner == Owner::Session);
        if is_left_out || expires_at.is_some_and(|end| end <= Time::now()) || *key == Mark::key(Mark::ID) {
            return Ok(());
        }
        let store = &self.records.store;
        let sealed = keys::decode(sealed).unwrap_or_default();
        if kind.is_some_and(|(kind, _)| kind.rule == Rule::Replace) {
            return Ok(store.put(key, sealed.into(), Expect::Anything, *expires_at).await.map(drop)?);
        }
        let sealer = self.records.sealer();
        let value = sealer.open_bytes(key, &sealed).ok();
        // If a replica writes it meanwhile, it is compared again.
        loop {
            let entry = store.get(key).await?;
            let stored = entry.as_ref().and_then(|entry| sealer.open_bytes(key, &entry.value).ok());
            let restored = match (kind, &value) {
                (Some((kind, id)), Some(value)) => {
                    let since = SinceBackup {
                        is_live: outcome.was_live,
                        was_deleted: outcome.deleted.contains(id) && kind.owner == Owner::User,
                        was_reset: outcome.compromised.contains(id),
                    };
                    (kind.restore)(value, stored.as_deref(), since)
                        .map_err(|error| Refusal::internal(format!("{key}: {error}")))?
                }
                // What is of a later release, or cannot be opened, rolls nothing back.
                _ if stored.is_some() => Restored::Nothing,
                _ => Restored::TheBackups,
            };
            let (next, until) = match restored {
                Restored::Nothing => return Ok(()),
                Restored::TheBackups => (sealed.clone(), *expires_at),
                Restored::Merged(merged, until) => (sealer.seal_bytes(key, merged)?, until),
            };
            let expect = entry.map_or(Expect::Absent, |entry| Expect::Revision(entry.revision));
            if store.put(key, next.into(), expect, until).await?.is_some() {
                return Ok(());
            }
        }
    }

    async fn known_events(&self) -> Result<HashSet<[u8; 12]>, Refusal> {
        self.audit.reload_keys().await?;
        let mut known = HashSet::new();
        for journal in JOURNALS {
            let mut stretches = std::pin::pin!(self.audit.read_all(journal));
            while let Some(events) = stretches.try_next().await? {
                known.extend(events.iter().map(Event::fingerprint));
            }
        }
        Ok(known)
    }
}
