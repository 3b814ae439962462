//! Locks out someone who is guessing a password. The counts are in the store, so they hold across replicas.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::config::Limits;
use crate::keys;
use crate::rate::address_key;
use crate::refusal::Refusal;
use crate::store::{Record, Records};
use crate::time::Time;

/// Wrong passwords for one name from one address. The name need not exist.
#[derive(Serialize, Deserialize)]
struct Failures {
    count: u32,
    until: Time,
}

impl Record for Failures {
    const KIND: &'static str = "failures";

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

/// An attempt that counts as failed until it is cleared. So guesses that are sent all at once count too.
pub(super) struct Lockout<'a> {
    records: &'a Records,
    id: String,
}

impl<'a> Lockout<'a> {
    /// Failures count by account and address together, so that a stranger's guesses do not lock the owner out.
    pub async fn count(
        records: &'a Records,
        limits: &Limits,
        username: &str,
        address: IpAddr,
    ) -> Result<Self, Refusal> {
        let (id, now) = (keys::fingerprint(&[&username.to_lowercase(), &address_key(address)]), Time::now());
        let check = |count: u32, until| match count > limits.login_attempts.get() {
            true => Err(Refusal::rate_limited("Too many failed sign-ins. Wait, then try again.", now.until(until))),
            false => Ok(()),
        };
        // Read first, so that knocking on a locked account neither writes nor lengthens the lockout.
        if let Some(old) = records.get::<Failures>(&id).await? {
            check(old.count.saturating_add(1), old.until)?;
        }
        let count = |old: Option<Failures>| old.map_or(0, |old| old.count).saturating_add(1);
        let new = records.upsert(&id, |old| Failures { count: count(old), until: now + limits.lockout.0 }).await?;
        check(new.count, new.until)?;
        Ok(Self { records, id })
    }

    /// The password was right.
    pub async fn clear(self) -> Result<(), Refusal> {
        Ok(self.records.delete::<Failures>(&self.id).await?)
    }

    /// The password could not be checked, which is not the user's failure.
    pub async fn excuse(self, fault: Refusal) -> Refusal {
        let uncount = |failures: &mut Failures| {
            failures.count = failures.count.saturating_sub(1);
            true
        };
        _ = self.records.update(&self.id, uncount).await;
        fault
    }
}
