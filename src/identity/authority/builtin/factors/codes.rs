//! The factors that are typed: codes from an authenticator app, and recovery codes.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Factor, FactorProof, Factors, NewFactor, SecondFactors, Secret, UserKey};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, TotpSecret};
use crate::platform::store::{OnRestore, Owner, Record, Spent};
use crate::policy::Assurance;

const TIME_TO_CONFIRM: Duration = Duration::from_secs(30 * 60);
/// Well past the last moment at which a code is good, even on a replica whose clock is behind.
const USED_CODE_LIFE: Duration = Duration::from_secs(10 * 60);
const RECOVERY_CODES: usize = 10;

/// An authenticator app's secret, until a code from the app confirms it.
#[derive(Serialize, Deserialize)]
pub struct NewTotp {
    pub id: String,
    pub secret: TotpSecret,
    user: UserKey,
    until: Time,
}

impl Record for NewTotp {
    const KIND: &'static str = "new-totp";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Session;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

impl NewTotp {
    pub fn new(user: &UserKey, now: Time) -> Self {
        Self { id: Factor::new_id(), secret: TotpSecret::generate(), user: user.clone(), until: now + TIME_TO_CONFIRM }
    }

    pub fn is_for(&self, user: &UserKey, now: Time) -> bool {
        self.user == *user && now < self.until
    }
}

/// Apps and printouts group a code with spaces or dashes.
fn plain(typed: &str) -> String {
    typed.chars().take(200).filter(|c| c.is_alphanumeric()).collect::<String>().to_lowercase()
}

fn recovery_hash(code: &str) -> String {
    keys::fingerprint(&["recovery code", &plain(code)])
}

/// The codes, and their hashes. Each has 80 random bits, so a fast hash is enough.
pub fn new_recovery_codes() -> (Vec<String>, Vec<String>) {
    let code = || [(); 5].map(|()| hex::encode(keys::random::<2>())).join("-");
    let codes: Vec<_> = std::iter::repeat_with(code).take(RECOVERY_CODES).collect();
    let hashes = codes.iter().map(|code| recovery_hash(code)).collect();
    (codes, hashes)
}

impl Factors {
    /// Changes whenever the recovery codes do, and tells nothing about them.
    pub fn recovery_mark(&self) -> String {
        keys::fingerprint(&["recovery codes", &self.recovery.concat()])
    }
}

fn offer_id(viewer: &str) -> String {
    keys::fingerprint(&["offered totp", viewer])
}

impl SecondFactors {
    /// The key for an enrolment page, which stays the same when the page is loaded again. `viewer` names one session or
    /// sign-in: whoever else has the password must not see the key that the user is about to add.
    pub async fn offer_totp(&self, user: &UserKey, viewer: &str, now: Time) -> Result<NewTotp, Refusal> {
        let factors = self.of(user).await?;
        let is_unused = |old: &NewTotp| old.is_for(user, now) && factors.find(&old.id).is_err();
        let next = |old: Option<NewTotp>| match old.filter(is_unused) {
            Some(old) => NewTotp { until: now + TIME_TO_CONFIRM, ..old },
            None => NewTotp::new(user, now),
        };
        self.records.upsert(&offer_id(viewer), next).await
    }

    /// For when a factor has been added, so that its key is not offered again once it is removed.
    pub async fn forget_offer(&self, viewer: &str) -> Result<(), Refusal> {
        Ok(self.records.delete::<NewTotp>(&offer_id(viewer)).await?)
    }

    /// Whether the code is right, and this is its first use on any replica.
    async fn use_totp(&self, id: &str, secret: &TotpSecret, code: &str, now: Time) -> Result<bool, Refusal> {
        let Some(step) = secret.step_of(&plain(code), now) else { return Ok(false) };
        self.records.create(&keys::fingerprint(&["totp", id, &step.to_string()]), &Spent(now + USED_CODE_LIFE)).await
    }

    pub async fn confirm_totp(&self, new: &NewTotp, code: &str, name: &str, now: Time) -> Result<NewFactor, Refusal> {
        let factor = Factor::named(new.id.clone(), name, "Authenticator app", Secret::Totp(new.secret.clone()), now)?;
        let wrong = || Reason::BadRequest.says("That code is wrong. Check the key, and your phone's clock.");
        self.use_totp(&new.id, &new.secret, code, now).await?.then_some(factor).ok_or_else(wrong)
    }

    /// Uses up a code of either kind. `None` if it is wrong.
    pub async fn use_code(
        &self,
        user: &UserKey,
        code: &str,
        from: IpAddr,
        now: Time,
    ) -> Result<Option<FactorProof>, Refusal> {
        let factors = self.of(user).await?;
        let hash = recovery_hash(code);
        let mut used = None;
        for factor in &factors.all {
            if let Secret::Totp(secret) = &factor.secret
                && used.is_none()
                && self.use_totp(&factor.id, secret, code, now).await?
            {
                used = Some(&factor.id);
            }
        }
        let note = |factors: &mut Factors| {
            match (
                factors.all.iter_mut().find(|factor| Some(&factor.id) == used),
                factors.recovery.iter().position(|left| keys::same(left, &hash)),
            ) {
                (Some(factor), _) => factor.note_use(from, now),
                (None, Some(at)) => drop(factors.recovery.remove(at)),
                (None, None) => return Err(Reason::AuthInvalid.says("")),
            }
            Ok(FactorProof { user: user.clone(), assurance: Assurance::second_factor("otp", false, now) })
        };
        self.change_factors(user, note).await.map(Some).or_else(|no| if no.is_fault() { Err(no) } else { Ok(None) })
    }
}
