//! Locks out someone who is guessing passwords. The counts are in the store, so they hold across replicas.
//!
//! | Failures | Allowed | Then |
//! |---|---|---|
//! | One account, one address | `login_attempts` | 429 |
//! | One address, all accounts | ten times that | 429 |
//! | One account, all addresses | ten times that | Only addresses that it has signed in from can sign in |
//!
//! A 429 depends only on what was typed and from where, never on whether the account exists. Where knowing the
//! account is what locks it, the answer is that of a wrong password.

use std::net::IpAddr;
use std::time::Duration;

use super::failures::{Failures, Try, Typed};
use crate::config::Limits;
use crate::identity::authority::UserKey;
use crate::platform::audit::{Audit, Event, EventKind};
use crate::platform::base::refusal::Reason;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::rate::address_key;
use crate::platform::store::Records;
use crate::platform::web::Client;

const WIDER: u32 = 10;

pub(super) struct Guess<'a> {
    /// The account's username; or what was typed, when there is no such account.
    pub account: &'a str,
    pub typed: Typed,
    pub address: IpAddr,
    pub is_from_known_address: bool,
}

/// An attempt at a password.
pub(super) struct Lockout<'a> {
    records: &'a Records,
    limits: &'a Limits,
    guess: Guess<'a>,
    attempt: Try<'a>,
    /// Even the right password must be refused.
    pub is_barred: bool,
}

fn id(account: Option<&str>, address: Option<IpAddr>) -> String {
    let kind = if account.is_some() { "account" } else { "address" };
    keys::fingerprint(&[
        kind,
        &account.unwrap_or_default().to_lowercase(),
        &address.map(address_key).unwrap_or_default(),
    ])
}

fn locked(left: Duration) -> Refusal {
    Refusal::rate_limited("Too many failed sign-ins. Wait, then try again.", left)
}

impl<'a> Lockout<'a> {
    pub async fn count(
        records: &'a Records,
        limits: &'a Limits,
        guess: Guess<'a>,
        before_waiting: impl Fn(),
        now: Time,
    ) -> Result<Self, Refusal> {
        let of_address = id(None, Some(guess.address));
        let of_account = id(Some(guess.account), None);
        let (of_address, of_account) =
            tokio::try_join!(records.get::<Failures>(&of_address), records.get::<Failures>(&of_account))?;
        let is_spent = |failures: &Failures| failures.total() >= limits.login_attempts.get().saturating_mul(WIDER);
        if let Some(spent) = of_address.filter(is_spent) {
            return Err(locked(now.until(spent.until)));
        }
        let here = id(Some(guess.account), Some(guess.address));
        let attempt = Try::count(records, limits, here, guess.typed, before_waiting, now).await?.map_err(locked)?;
        let is_barred =
            attempt.is_past_allowance() || (of_account.as_ref().is_some_and(is_spent) && !guess.is_from_known_address);
        Ok(Self { records, limits, guess, attempt, is_barred })
    }

    /// The password was right.
    pub async fn clear(self) -> Result<(), Refusal> {
        self.attempt.clear().await
    }

    pub async fn reset(records: &Records, account: &str, address: IpAddr) -> Result<(), Refusal> {
        Ok(records.delete::<Failures>(&id(Some(account), Some(address))).await?)
    }

    /// The password was wrong. `name` is for the audit trail, and is given only if the account exists.
    pub async fn fail(self, audit: &Audit, name: Option<&str>, refusal: Refusal, now: Time) -> Refusal {
        let allowed = self.limits.login_attempts.get();
        let lockout = |name: Option<&str>, what: &str| {
            let event = Event::new(EventKind::Lockout).on(name.unwrap_or_default()).detail(what);
            audit.record(Event { address: Some(self.guess.address), ..event });
        };
        if self.attempt.fail().await {
            lockout(name, "this account is locked for this address");
        }
        // These two count in a fixed window, or an office's typing mistakes would add up for ever.
        let window_end = now + self.limits.lockout.0;
        let add = |old: Option<Failures>| Failures::add_to(old, window_end);
        let wider = [
            (id(None, Some(self.guess.address)), None, "this address is locked for all accounts"),
            (id(Some(self.guess.account), None), name, "this account is locked for addresses that it has not used"),
        ];
        for (id, name, what) in wider {
            match self.records.upsert(&id, add).await {
                Ok(new) if new.total() == allowed.saturating_mul(WIDER) => lockout(name, what),
                Ok(_) => {}
                Err(fault) => return fault,
            }
        }
        Refusal { account: name.map(Into::into), ..refusal }
    }

    /// The password could not be checked, which is not the user's failure.
    pub async fn cancel(self, fault: Refusal) -> Refusal {
        self.attempt.cancel().await;
        fault
    }
}

/// The same for second-factor codes, in a count that a right password does not reset. Whoever guesses them has the
/// password, and a code has few digits. So one count holds for all addresses.
pub(super) struct CodeLockout<'a>(Try<'a>);

impl<'a> CodeLockout<'a> {
    fn id(user: &UserKey) -> String {
        keys::fingerprint(&["codes", user.as_str()])
    }

    pub async fn reset(records: &Records, user: &UserKey) -> Result<(), Refusal> {
        Ok(records.delete::<Failures>(&Self::id(user)).await?)
    }

    pub async fn count(records: &'a Records, limits: &Limits, user: &UserKey, now: Time) -> Result<Self, Refusal> {
        let locked = |left| Refusal::rate_limited("Too many wrong codes. Wait, then try again.", left);
        Try::count(records, limits, Self::id(user), Typed::Name, || (), now).await?.map(Self).map_err(locked)
    }

    pub async fn clear(self) -> Result<(), Refusal> {
        self.0.clear().await
    }

    pub async fn fail(self, audit: &Audit, name: &str, client: &Client) -> Refusal {
        if self.0.fail().await {
            audit
                .record(Event::new(EventKind::Lockout).on(name).detail("this account's codes are locked").from(client));
        }
        Reason::AuthInvalid
            .says("That code is wrong, or has been used.")
            .because(format!("wrong second-factor code for {name:?}"))
    }
}
