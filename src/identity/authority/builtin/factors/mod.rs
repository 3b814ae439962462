//! A user's second factors, in a record of their own: listing, adding and removing them.

mod codes;
mod passkeys;

use std::net::IpAddr;
use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

pub use codes::{NewTotp, new_recovery_codes};
pub use passkeys::{PasskeyAnswer, PasskeyPrompt};

use super::users::Users;
use crate::config::Settings;
use crate::identity::authority::Addresses;
use crate::identity::credentials::{Provenance, SecondFactorLookup, UserKey};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::passkey::Passkey;
use crate::platform::keys::{self, TotpSecret};
use crate::platform::store::{Marks, OnRestore, Owner, Record, Records, SinceBackup};
use crate::policy::Assurance;

const MAX_FACTORS: usize = 20;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Factors {
    /// Which password account of that name they belong to.
    account: Option<Time>,
    pub all: Vec<Factor>,
    /// Hashes of the recovery codes that are left.
    recovery: Vec<String>,
    /// Of a deleted user: the ids and hashes of those that they still had, which alone a restore brings back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    held_at_deletion: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Marks::is_empty")]
    marks: Marks,
}

/// It is emptied and never deleted, so that a restore can tell that the store's is the later one.
impl Record for Factors {
    const KIND: &'static str = "factors";
    const RESTORE: OnRestore<Self> = OnRestore::Merge(Self::restored);
    const OWNER: Owner = Owner::User;

    fn remains(self) -> Option<Self> {
        let held = self.all.into_iter().map(|factor| factor.id).chain(self.recovery);
        Some(Self { held_at_deletion: self.held_at_deletion.or_else(|| Some(held.collect())), ..Self::default() })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Factor {
    pub id: String,
    pub name: String,
    pub created_at: Time,
    pub last_used_at: Option<Time>,
    #[serde(default)]
    pub addresses: Addresses,
    secret: Secret,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Secret {
    Totp(TotpSecret),
    Passkey(Box<Passkey>),
}

/// A factor that its user has just shown they hold, and that is not stored yet.
pub struct NewFactor(Factor);

/// Shows that a user has just given a second factor. Only this module makes one.
#[derive(Serialize, Deserialize)]
pub struct FactorProof {
    user: UserKey,
    assurance: Assurance,
}

/// A change to a user's factors.
#[derive(Serialize, Deserialize)]
pub enum FactorChange {
    /// `by` is the session or the waiting sign-in that adds it. With `recovery` hashes, it must be the first.
    Add {
        factor: Factor,
        recovery: Option<Vec<String>>,
        by: Box<Provenance>,
    },
    Remove {
        id: String,
        keeps_one: bool,
    },
    NewRecoveryCodes(Vec<String>),
    Reset,
}

impl NewFactor {
    pub fn added_from(mut self, address: IpAddr) -> Self {
        self.0.addresses.created_from = Some(address);
        self
    }

    pub fn describe(&self) -> String {
        self.0.describe()
    }

    /// Adds a number to its name, if one of `others` has that name.
    pub fn number_among(&mut self, others: &Factors) {
        let is_free = |name: &String| others.all.iter().all(|other| other.name != *name);
        let numbered = (2..=MAX_FACTORS + 1).map(|number| format!("{} {number}", self.0.name));
        let name = std::iter::once(self.0.name.clone()).chain(numbered).find(is_free);
        self.0.name = name.unwrap_or_default();
    }

    /// Also returns the recovery codes that come with a first factor, and the proof that counts once it is stored.
    pub(in crate::identity) fn into_change(
        self,
        by: Provenance,
        is_first: bool,
        now: Time,
    ) -> (FactorChange, Vec<String>, FactorProof) {
        let (codes, recovery) = is_first.then(new_recovery_codes).unzip();
        let proof = self.0.proof(&by.account.user, now);
        (FactorChange::Add { factor: self.0, recovery, by: by.into() }, codes.unwrap_or_default(), proof)
    }
}

impl FactorProof {
    pub fn assurance_of(&self, user: &UserKey) -> Result<&Assurance, Refusal> {
        (self.user == *user)
            .then_some(&self.assurance)
            .ok_or_else(|| Reason::AuthInvalid.says("This passkey is another account's."))
    }
}

impl Factor {
    pub fn check_name(name: &str) -> Result<(), Refusal> {
        let name = name.trim();
        let is_good = name.chars().count() <= 64 && !name.contains(char::is_control);
        is_good
            .then_some(())
            .ok_or_else(|| Reason::BadRequest.says("Enter a name of up to 64 characters, on one line."))
    }

    fn named(id: String, name: &str, default: &str, secret: Secret, now: Time) -> Result<NewFactor, Refusal> {
        Self::check_name(name)?;
        let name = Some(name.trim()).filter(|name| !name.is_empty()).unwrap_or(default);
        let addresses = Addresses::default();
        Ok(NewFactor(Self { id, name: name.into(), created_at: now, last_used_at: None, addresses, secret }))
    }

    fn note_use(&mut self, from: IpAddr, now: Time) {
        self.last_used_at = Some(now);
        self.addresses.last_used_from = Some(from);
    }

    fn new_id() -> String {
        hex::encode(keys::random::<16>())
    }

    fn passkey(&self) -> Option<&Passkey> {
        if let Secret::Passkey(passkey) = &self.secret { Some(passkey) } else { None }
    }

    pub fn kind(&self) -> &'static str {
        if self.passkey().is_some() { "passkey" } else { "totp" }
    }

    pub fn describe(&self) -> String {
        format!("The second factor {:?} ({})", self.name, self.kind())
    }

    fn proof(&self, user: &UserKey, now: Time) -> FactorProof {
        let method = self.passkey().map_or("otp", |passkey| if passkey.backup_eligible { "swk" } else { "hwk" });
        FactorProof { user: user.clone(), assurance: Assurance::second_factor(method, self.passkey().is_some(), now) }
    }
}

impl Factors {
    fn restored(mut self, stored: Option<Self>, since: SinceBackup) -> Option<Self> {
        let Some(stored) = stored.filter(|_| since.is_live) else { return Some(self) };
        if !since.was_deleted || since.was_reset {
            return None;
        }
        if let Some(held) = stored.held_at_deletion {
            self.all.retain(|factor| held.contains(&factor.id));
            self.recovery.retain(|hash| held.contains(hash));
            // For a restore that is cut off, and run again.
            self.held_at_deletion = Some(held);
        }
        Some(self)
    }

    pub fn apply(&mut self, change: &FactorChange) -> Result<(), Refusal> {
        let conflict = |detail: String| Err(Reason::Conflict.says(detail));
        match change {
            FactorChange::Add { recovery: Some(_), .. } if !self.is_empty() => {
                return conflict("This account has just been given a second factor. Sign in with that.".into());
            }
            FactorChange::Add { recovery: None, .. } if self.is_empty() => {
                return conflict("This account's second factors have just been removed. Start again.".into());
            }
            FactorChange::Add { factor, .. } if self.all.iter().any(|known| known.id == factor.id) => {
                return conflict("This factor has been added already.".into());
            }
            FactorChange::Add { .. } if self.all.len() >= MAX_FACTORS => {
                return conflict(format!("You have {MAX_FACTORS} factors, which is the most. Remove one first."));
            }
            FactorChange::Add { factor, recovery, .. } => {
                self.all.push(factor.clone());
                self.recovery = recovery.clone().unwrap_or_else(|| self.recovery.clone());
                self.held_at_deletion = None;
            }
            FactorChange::Remove { id, keeps_one } => {
                self.find(id)?;
                self.all.retain(|factor| factor.id != *id);
                if self.is_empty() && *keeps_one {
                    return conflict("Your role needs a second factor. Add another before you remove this one.".into());
                }
            }
            FactorChange::NewRecoveryCodes(_) if self.is_empty() => {
                return conflict("Recovery codes come with your first factor. Add one.".into());
            }
            FactorChange::NewRecoveryCodes(hashes) => self.recovery.clone_from(hashes),
            FactorChange::Reset => self.all.clear(),
        }
        if self.is_empty() {
            self.recovery.clear();
        }
        Ok(())
    }

    pub fn find(&self, id: &str) -> Result<&Factor, Refusal> {
        self.all.iter().find(|factor| factor.id == id).ok_or_else(|| Reason::NotFound.says("You have no such factor."))
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn has_passkey(&self) -> bool {
        self.all.iter().any(|factor| factor.passkey().is_some())
    }

    pub fn has_totp(&self) -> bool {
        self.all.iter().any(|factor| factor.passkey().is_none())
    }

    pub fn recovery_codes_left(&self) -> usize {
        self.recovery.len()
    }
}

pub struct SecondFactors {
    config: Arc<Settings>,
    records: Arc<Records>,
    users: Arc<Users>,
}

#[async_trait]
impl SecondFactorLookup for SecondFactors {
    async fn has_second_factor(&self, user: &UserKey) -> Result<bool, Refusal> {
        Ok(!self.of(user).await?.is_empty())
    }
}

impl SecondFactors {
    pub(super) fn new(users: Arc<Users>) -> Self {
        Self { config: users.config.clone(), records: users.records.clone(), users }
    }

    pub async fn of(&self, user: &UserKey) -> Result<Factors, Refusal> {
        match self.records.get::<Factors>(user.as_str()).await?.filter(|factors| !factors.is_empty()) {
            Some(factors) if factors.account == self.users.user(user).await?.account() => Ok(factors),
            _ => Ok(Factors::default()),
        }
    }

    /// Changes them in one step for all replicas. Nothing is written if `change` refuses.
    async fn change_factors<T>(
        &self,
        user: &UserKey,
        change: impl Fn(&mut Factors) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let account = self.users.user(user).await?.account();
        self.records.get_or_create(user.as_str(), || Ok(Factors::default())).await?;
        let mut outcome = Err(crate::identity::authority::inactive());
        let apply = |factors: &mut Factors| {
            if factors.account != account {
                *factors = Factors { account, ..Factors::default() };
            }
            outcome = change(factors);
            outcome.is_ok()
        };
        self.records.update(user.as_str(), apply).await?;
        outcome
    }

    pub(in crate::identity) async fn change(
        &self,
        user: &UserKey,
        what: &FactorChange,
        change: &str,
    ) -> Result<(), Refusal> {
        let once = |factors: &mut Factors| match factors.marks.add(change) {
            true => factors.apply(what).map(|()| true),
            false => Ok(false),
        };
        let is_first_time = self.change_factors(user, once).await?;
        // Whoever has just withdrawn that session, and reset the factors, may have missed this one.
        if let FactorChange::Add { factor, by, .. } = what
            && is_first_time
            && !self.users.withdrawals.check(by).await?.is_good()
        {
            let undo = FactorChange::Remove { id: factor.id.clone(), keeps_one: false };
            self.change_factors(user, |factors| factors.apply(&undo)).await?;
            return Err(Reason::AuthInvalid.says("This session has ended. Sign in again."));
        }
        Ok(())
    }
}
