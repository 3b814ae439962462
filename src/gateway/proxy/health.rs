//! Active health checks. A server that fails one gets requests only when no healthy server can be reached.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::forward::Proxy;
use super::head::Head;
use super::pool::{NoAnswer, Pool};
use super::probe::Probe;
use crate::config::Server;

const LONGEST_CHECK: Duration = Duration::from_secs(5);
/// New upstreams begin their checks in batches. Thousands at once would overload a server that they share.
const BATCH: u32 = 100;
const BETWEEN_BATCHES: Duration = Duration::from_millis(100);
/// Each takes a thread for as long as DNS does.
const LOOK_UPS_AT_ONCE: usize = 4;

/// For an upstream with no `health`, it only connects.
async fn check(pool: &Pool, place: usize, server: &Server) -> Result<(), String> {
    let upstream = &pool.upstream;
    let Some(health) = &upstream.health else {
        let connected = pool.try_server(place, None::<&Probe<'_>>).await;
        return connected.map(drop).map_err(|(NoAnswer::Unreachable(cause) | NoAnswer::Unusable(cause))| cause);
    };
    let probe = Probe::new(upstream, server, &health.path);
    let time = health.interval.min(LONGEST_CHECK);
    let outcome = timeout(time, pool.try_server(place, Some(&probe))).await;
    let with_advice = |cause: String| {
        let host = String::from_utf8_lossy(probe.host().as_bytes());
        let key = format!("upstreams.{}.health.host", upstream.name);
        format!("{cause}; the check named the host {host}, so if the server answers only to another name, set `{key}`")
    };
    match outcome.map_err(|_| format!("{} did not answer within {time:?}", health.path))? {
        Ok(Some(status)) if !status.is_success() && !status.is_redirection() => {
            let cause = format!("{} answered {status}", health.path);
            Err(if status == StatusCode::SERVICE_UNAVAILABLE { cause } else { with_advice(cause) })
        }
        Ok(_) => Ok(()),
        Err(NoAnswer::Unreachable(cause)) => Err(cause),
        Err(NoAnswer::Unusable(cause)) => Err(with_advice(cause)),
    }
}

async fn watch(pool: &Pool, place: usize, server: &Server) {
    let upstream = &pool.upstream;
    let Some(health) = &upstream.health else { return };
    let mut ticks = interval(health.interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let outcome = check(pool, place, server).await;
        if pool.set_healthy(place, outcome.is_ok()) {
            match outcome {
                Ok(()) => tracing::info!(upstream = upstream.name, server = server.url, "a server is healthy again"),
                Err(reason) => {
                    tracing::warn!(upstream = upstream.name, server = server.url, reason, "a server is unhealthy")
                }
            }
        }
    }
}

async fn watch_all(pool: Arc<Pool>, delay: Duration) {
    sleep(delay).await;
    let servers = pool.upstream.servers.iter().enumerate();
    join_all(servers.map(|(place, server)| watch(&pool, place, server)).collect::<Vec<_>>()).await;
}

/// The checks that are running, by pool.
#[derive(Default)]
pub struct HealthChecks(HashMap<u64, AbortOnDropHandle<()>>);

impl HealthChecks {
    /// Starts those of new pools, and stops those of pools that are gone. The others keep their pace.
    pub fn follow(&mut self, proxy: &Proxy) {
        let mut running = std::mem::take(&mut self.0);
        let mut started = 0;
        for pool in proxy.pools.iter().filter(|pool| pool.upstream.health.is_some()) {
            let start = || {
                let checks = tokio::spawn(watch_all(pool.clone(), BETWEEN_BATCHES * (started / BATCH)));
                started += 1;
                AbortOnDropHandle::new(checks)
            };
            self.0.insert(pool.id, running.remove(&pool.id).unwrap_or_else(start));
        }
    }
}

impl Proxy {
    /// Each server's upstream, its URL, and whether its last connection worked.
    pub fn servers(&self) -> impl Iterator<Item = (&str, &str, bool)> {
        self.pools.iter().flat_map(|pool| pool.servers().map(|(url, is_up)| (&*pool.upstream.name, url, is_up)))
    }

    /// Connects to each server, and makes its health check if it has one.
    pub async fn check_online(&self) -> Vec<(&str, &str, Result<(), String>)> {
        let mut outcomes = Vec::new();
        for pool in &self.pools {
            for (place, server) in pool.upstream.servers.iter().enumerate() {
                outcomes.push((&*pool.upstream.name, &*server.url, check(pool, place, server).await));
            }
        }
        outcomes
    }

    /// Closes the idle connections that are of no more use.
    pub fn tidy(&self) {
        let now = Instant::now();
        self.pools.iter().for_each(|pool| pool.tidy(now));
    }

    /// Retires the connections to each server whose name has moved.
    pub async fn follow_names(&self) {
        for pools in self.pools.chunks(LOOK_UPS_AT_ONCE) {
            let look_ups: Vec<_> = pools.iter().map(|pool| pool.follow_names()).collect();
            join_all(look_ups).await;
        }
    }
}
