//! Keeps a flood of made-up credentials from becoming a flood of store reads and signature checks.
//!
//! Only failures count, and only a credential that the cache has never seen is held back. So a user who shares an
//! address with a flood is still served.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use governor::Quota;
use quick_cache::sync::Cache;

use super::{KEYS, RateLimit, address_key};
use crate::platform::base::refusal::Refusal;

const PAUSE: Duration = Duration::from_secs(1);
/// When all addresses together fail as often as this many are allowed to, every failure pauses its address.
const CROWD: std::num::NonZeroU32 = std::num::NonZeroU32::new(10).unwrap();

pub struct Guesses {
    pub(super) each: RateLimit,
    all: RateLimit,
    paused_until: Cache<String, Instant>,
}

impl Guesses {
    pub(super) fn new(quota: Quota) -> Self {
        let all = Quota::with_period(quota.replenish_interval() / CROWD.get()).unwrap_or(quota);
        Self {
            each: RateLimit::new(quota),
            all: RateLimit::new(all.allow_burst(quota.burst_size().saturating_mul(CROWD))),
            paused_until: Cache::new(KEYS),
        }
    }

    pub fn check(&self, address: IpAddr) -> Result<(), Refusal> {
        match self.paused_until.get(&address_key(address)) {
            Some(until) if Instant::now() < until => Err(Refusal::rate_limited(
                "Too many bad credentials came from your address. Wait, then try again.",
                PAUSE,
            )
            .because("past `limits.bad_credential_rate`")),
            _ => Ok(()),
        }
    }

    pub fn count(&self, address: IpAddr) {
        let key = address_key(address);
        if self.each.take(&key).and_then(|()| self.all.take("")).is_err() {
            self.paused_until.insert(key, Instant::now() + PAUSE);
        }
    }
}
