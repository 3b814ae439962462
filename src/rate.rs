//! Rate limits by key, counted in this replica's memory.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use quick_cache::sync::Cache;

use crate::refusal::Refusal;

/// Past this many keys the least used are forgotten, and start afresh.
const KEYS: usize = 50_000;

pub struct RateLimit {
    quota: Quota,
    buckets: Cache<String, Arc<DefaultDirectRateLimiter>>,
}

impl RateLimit {
    pub fn new(quota: Quota) -> Self {
        Self { quota, buckets: Cache::new(KEYS) }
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
