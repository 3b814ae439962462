//! A count of wrong passwords or codes, which all replicas share.
//!
//! A try counts as failed from its start, so guesses that are sent all at once get no more than their allowance. When
//! tries that are still being checked fill the allowance, the next one waits for their outcome, since they may be right.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use crate::config::Limits;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::store::{Expect, OnRestore, Owner, Record, Records};

/// Added to `provider_timeout`. A try with no outcome by then was cut off, and nobody waits for it any longer.
const CHECK_MARGIN: Duration = Duration::from_secs(10);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
const MAX_CHECKS: usize = 500;

#[derive(Default, Serialize, Deserialize)]
pub struct Failures {
    by_name: u32,
    by_email: u32,
    pub(super) until: Time,
    /// The counted tries that have no outcome yet. If an older replica drops this, they are plain failures.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    checks: Vec<Check>,
}

#[derive(Serialize, Deserialize)]
struct Check {
    id: u64,
    until: Time,
}

impl Record for Failures {
    const KIND: &'static str = "failures";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

/// How an account was named. Each has its own count, or a 429 would tell that a name and an email belong together.
#[derive(Clone, Copy)]
pub(super) enum Typed {
    Name,
    Email,
}

impl Failures {
    /// One more, in a window that starts with the first.
    pub(super) fn add_to(old: Option<Self>, window_end: Time) -> Self {
        let old = old.unwrap_or(Self { until: window_end, ..Self::default() });
        Self { by_name: old.by_name.saturating_add(1), ..old }
    }

    pub(super) fn total(&self) -> u32 {
        self.by_name.saturating_add(self.by_email)
    }

    fn of(&mut self, typed: Typed) -> &mut u32 {
        match typed {
            Typed::Name => &mut self.by_name,
            Typed::Email => &mut self.by_email,
        }
    }

    /// False if it has no such check, as after another try has cleared the count.
    fn end_check(&mut self, id: u64) -> bool {
        self.checks.iter().position(|check| check.id == id).map(|at| self.checks.remove(at)).is_some()
    }
}

/// A try that has been counted.
pub(super) struct Try<'a> {
    records: &'a Records,
    key: String,
    typed: Typed,
    check: u64,
    allowed: u32,
    /// Of the tries in the count, from 1.
    place: u32,
}

impl<'a> Try<'a> {
    /// The inner error is how long the lockout still lasts. `before_waiting` gives up what others should not have to wait for.
    pub async fn count(
        records: &'a Records,
        limits: &Limits,
        key: String,
        typed: Typed,
        before_waiting: impl Fn(),
        now: Time,
    ) -> Result<Result<Self, Duration>, Refusal> {
        let allowed = limits.login_attempts.get();
        let started = Instant::now();
        while started.elapsed() < LONGEST_WAIT {
            let stamp = records.stamp::<Failures>(&key);
            let (mut failures, expect) = match records.get_stored::<Failures>(&key).await? {
                Some(stored) => (stored.record, Expect::Revision(stored.revision)),
                None => (Failures::default(), Expect::Absent),
            };
            // It may have waited for other tries.
            let now = now + started.elapsed();
            if failures.total() >= allowed && failures.checks.iter().any(|check| now < check.until) {
                before_waiting();
                _ = timeout(Duration::from_secs(1), records.store.changes().changed(&[stamp])).await;
                continue;
            }
            // Knocking on a locked account neither writes nor lengthens the lockout.
            if *failures.of(typed) >= allowed {
                return Ok(Err(now.until(failures.until)));
            }
            let check = fastrand::u64(..);
            *failures.of(typed) += 1;
            failures.until = failures.until.max(now + limits.lockout.0);
            failures.checks.insert(0, Check { id: check, until: now + limits.provider_timeout.0 + CHECK_MARGIN });
            failures.checks.truncate(MAX_CHECKS);
            if records.write(&key, &failures, expect).await? {
                return Ok(Ok(Self { records, key, typed, check, allowed, place: failures.total() }));
            }
            sleep(Duration::from_millis(fastrand::u64(..20))).await;
        }
        Err(Refusal::rate_limited("Too many sign-ins are under way. Try again shortly.", Duration::from_secs(5)))
    }

    /// Tries with the account's other name have used the allowance up.
    pub fn is_past_allowance(&self) -> bool {
        self.place > self.allowed
    }

    /// It was right.
    pub async fn clear(&self) -> Result<(), Refusal> {
        Ok(self.records.delete::<Failures>(&self.key).await?)
    }

    /// It was wrong, and stays counted even if this cannot be written. Says whether it has caused a lockout.
    pub async fn fail(&self) -> bool {
        let left = self.records.update(&self.key, |failures: &mut Failures| failures.end_check(self.check)).await;
        self.place == self.allowed && left.ok().flatten().is_some_and(|failures| failures.total() >= self.allowed)
    }

    /// It could not be checked, which is not the user's failure.
    pub async fn cancel(&self) {
        let uncount = |failures: &mut Failures| {
            let is_counted = failures.end_check(self.check);
            let count = failures.of(self.typed);
            *count = count.saturating_sub(1);
            is_counted
        };
        _ = self.records.update(&self.key, uncount).await;
    }
}
