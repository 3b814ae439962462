//! Rate limits by key, counted in this replica's memory.

mod guesses;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU32;
use std::sync::Arc;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use quick_cache::sync::Cache;

pub use guesses::Guesses;

use crate::config::Limits;
use crate::platform::base::refusal::Refusal;
use crate::policy::{RouteId, Routes};

/// Past this many keys the least used are forgotten, and start afresh.
const KEYS: usize = 50_000;
/// All addresses together may register as many clients as this many could, which bounds what strangers can store.
const REGISTERING_ADDRESSES: NonZeroU32 = NonZeroU32::new(20).unwrap();

pub struct Rates {
    /// By address.
    pub api: RateLimit,
    pub sign_ins: RateLimit,
    pub bad_credentials: Arc<Guesses>,
    /// By device code.
    pub device_polls: RateLimit,
    /// By user, and by address.
    pub device_guesses: RateLimit,
    /// By address, and those of all addresses together.
    pub registrations: [RateLimit; 2],
    /// Of all addresses together.
    pub unknown_cookies: RateLimit,
    /// By client and user.
    pub exchanges: RateLimit,
    /// For each route that has a limit: by caller, or by address.
    routes: HashMap<RouteId, RateLimit>,
}

impl Rates {
    /// A limit that a reload leaves as it was keeps its counts.
    pub fn new(limits: &Limits, registration_rate: Quota, routes: &Routes, old: Option<&Self>) -> Self {
        let kept = |quota, old: Option<&RateLimit>| {
            old.filter(|old| old.quota == quota).cloned().unwrap_or_else(|| RateLimit::new(quota))
        };
        let limited = routes.all().iter().filter_map(|route| route.rate_limit.map(|quota| (route.id(), quota)));
        // Of two routes for the same requests, the first is the one that matches.
        let routes = limited.rev().map(|(id, quota)| (id, kept(quota, old.and_then(|old| old.routes.get(&id)))));
        let polls = Quota::per_second(NonZeroU32::MIN).allow_burst(const { NonZeroU32::new(3).unwrap() });
        let each = registration_rate;
        let all = Quota::with_period(each.replenish_interval() / REGISTERING_ADDRESSES.get())
            .map_or(each, |all| all.allow_burst(each.burst_size().saturating_mul(REGISTERING_ADDRESSES)));
        let guesses = limits.bad_credential_rate.0;
        let same_guesses = old.map(|old| &old.bad_credentials).filter(|old| old.each.quota == guesses);
        Self {
            bad_credentials: same_guesses.cloned().unwrap_or_else(|| Arc::new(Guesses::new(guesses))),
            api: kept(limits.api_rate.0, old.map(|old| &old.api)),
            sign_ins: kept(limits.sign_in_rate.0, old.map(|old| &old.sign_ins)),
            device_polls: kept(polls, old.map(|old| &old.device_polls)),
            device_guesses: kept(
                Quota::per_minute(const { NonZeroU32::new(20).unwrap() }),
                old.map(|old| &old.device_guesses),
            ),
            unknown_cookies: kept(
                Quota::per_hour(const { NonZeroU32::new(600).unwrap() }),
                old.map(|old| &old.unknown_cookies),
            ),
            exchanges: kept(Quota::per_minute(const { NonZeroU32::new(6000).unwrap() }), old.map(|old| &old.exchanges)),
            registrations: [
                kept(each, old.map(|Self { registrations: [each, _], .. }| each)),
                kept(all, old.map(|Self { registrations: [_, all], .. }| all)),
            ],
            routes: routes.collect(),
        }
    }

    /// Counts a request against the limits of these routes.
    pub fn take_for_routes(&self, ids: &[RouteId], key: &str) -> Result<(), Refusal> {
        ids.iter().filter_map(|id| self.routes.get(id)).try_for_each(|limit| limit.take(key))
    }
}

#[derive(Clone)]
pub struct RateLimit {
    quota: Quota,
    buckets: Arc<Cache<String, Arc<DefaultDirectRateLimiter>>>,
}

impl RateLimit {
    pub fn new(quota: Quota) -> Self {
        Self { quota, buckets: Arc::new(Cache::new(KEYS)) }
    }

    pub fn take(&self, key: &str) -> Result<(), Refusal> {
        let fresh = || Ok::<_, Refusal>(Arc::new(RateLimiter::direct(self.quota)));
        let bucket = self.buckets.get_or_insert_with(key, fresh)?;
        bucket.check().map_err(|until| {
            Refusal::rate_limited(
                "Too many requests. Wait, then try again.",
                until.wait_time_from(bucket.clock().now()),
            )
        })
    }
}

/// What counts as one address. An IPv6 customer holds a whole /64, so that is one.
pub fn address_key(address: IpAddr) -> String {
    match address {
        IpAddr::V4(v4) => v4.to_string(),
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::address_key;

    #[test]
    fn an_ipv6_network_counts_as_one_address() {
        let key = |text: &str| address_key(text.parse().unwrap());
        assert_eq!(key("2001:db8:1:2::1"), key("2001:db8:1:2:ffff::9"));
        assert_ne!(key("2001:db8:1:2::1"), key("2001:db8:1:3::1"));
        assert_ne!(key("192.0.2.1"), key("192.0.2.2"));
    }
}
