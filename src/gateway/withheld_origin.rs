//! Notices an ingress that passes on `Cookie` but neither `Origin` nor `Sec-Fetch-Site`, which turns the cross-site
//! check off. A script with a cookie sends neither too, so such a request is only reported, and not refused.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use http::HeaderMap;
use http::header::{ORIGIN, USER_AGENT};
use quick_cache::sync::Cache;

use crate::platform::base::time::Time;
use crate::platform::telemetry::metrics;
use crate::platform::web::Target;
use crate::policy::Action;

const SECONDS_BETWEEN_WARNINGS: u64 = 600;
/// Old browsers, and programs, that call themselves Mozilla and may write with no `Origin`.
const WITHOUT_ORIGIN: [&str; 4] = ["Trident/", " Edge/", "compatible;", "PowerShell"];
const FIRST_FIREFOX_WITH_ORIGIN: u32 = 70;

/// The hosts whose ingress withholds `User-Agent`, and has been seen to pass one of the two headers.
static CLEARED: LazyLock<Cache<String, ()>> = LazyLock::new(|| Cache::new(10_000));
static NEXT_WARNING: AtomicU64 = AtomicU64::new(0);

/// For an auth request that passed by its session cookie.
pub fn watch(headers: &HeaderMap, target: &Target, now: Time) {
    if !is_withheld(headers, target) {
        return;
    }
    metrics::get().map(|metrics| metrics.origin_withheld.inc());
    let postpone = |due| (due <= now.seconds()).then(|| now.seconds() + SECONDS_BETWEEN_WARNINGS);
    if NEXT_WARNING.fetch_update(Relaxed, Relaxed, postpone).is_ok() {
        let message = "the ingress does not send Origin or Sec-Fetch-Site with a browser's Cookie, so other sites' \
                       pages can write as the user; have it send both, and User-Agent, with each auth request";
        tracing::warn!(host = target.host, "{message}");
    }
}

/// Only a write is evidence: a browser need not say where a read comes from.
fn is_withheld(headers: &HeaderMap, target: &Target) -> bool {
    let is_told = headers.contains_key(ORIGIN) || headers.contains_key("sec-fetch-site");
    let is_suspect = !is_told && Action::of(&target.method, target.is_websocket) == Action::Write;
    if let Some(agent) = headers.get(USER_AGENT) {
        return is_suspect && agent.to_str().is_ok_and(writes_with_origin);
    }
    // Nearly every client names itself, so this ingress passes only the headers that it is told to.
    if is_told && !CLEARED.contains_key(&target.host) {
        CLEARED.insert(target.host.clone(), ());
    }
    is_suspect && !CLEARED.contains_key(&target.host)
}

fn writes_with_origin(agent: &str) -> bool {
    let firefox = agent.split_once("Firefox/").and_then(|(_, version)| version.split('.').next()?.parse::<u32>().ok());
    agent.starts_with("Mozilla/5.0")
        && !WITHOUT_ORIGIN.iter().any(|word| agent.contains(word))
        && firefox.is_none_or(|version| version >= FIRST_FIREFOX_WITH_ORIGIN)
}
