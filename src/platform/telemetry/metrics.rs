//! Prometheus metrics. Every label's values come from the code or the config, never from a request.

use std::sync::OnceLock;
use std::time::Duration;

use prometheus_client::encoding::{EncodeLabelSet, prometheus_text};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use crate::platform::base::refusal::Reason;
use crate::platform::base::time::Time;

pub const CONTENT_TYPE: &str = prometheus_text::CONTENT_TYPE;
const BUCKETS: [f64; 14] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

/// Empty unless `metrics.listen` is set, and then nothing is counted.
static METRICS: OnceLock<Metrics> = OnceLock::new();

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct Request {
    upstream: String,
    auth: &'static str,
    status: &'static str,
}

type Label<T> = [(&'static str, T); 1];

pub struct Metrics {
    registry: Registry,
    requests: Family<Request, Counter>,
    durations: Family<Label<String>, Histogram, fn() -> Histogram>,
    refusals: Family<Label<&'static str>, Counter>,
    refreshes: Family<Label<&'static str>, Counter>,
    reloads: Family<Label<&'static str>, Counter>,
    pub cache_hits: Counter,
    pub cache_misses: Counter,
    pub origin_withheld: Counter,
    pub connections: Gauge,
    pub config_ok: Gauge,
    included_ok: Family<Label<String>, Gauge>,
    store_up: Gauge,
    store_writable: Gauge,
    servers_up: Family<[(&'static str, String); 2], Gauge>,
    certificate_expiry: Family<[(&'static str, &'static str); 0], Gauge>,
}

pub fn get() -> Option<&'static Metrics> {
    METRICS.get()
}

pub fn enable() {
    METRICS.get_or_init(|| {
        let mut registry = Registry::with_prefix("doorward");
        macro_rules! register {
            ($name:literal, $help:literal, $kind:ty) => {
                register!($name, $help, <$kind>::default(),)
            };
            ($name:literal, $help:literal, $metric:expr,) => {{
                let metric = $metric;
                registry.register($name, $help, metric.clone());
                metric
            }};
        }
        let histograms = Family::new_with_constructor((|| Histogram::new(BUCKETS)) as fn() -> Histogram);
        let metrics = Metrics {
            requests: register!("requests", "Requests, by where they went, the credential and the class of the status", Family<Request, Counter>),
            durations: register!("request_duration_seconds", "Time until the answer's head", histograms,),
            refusals: register!("refusals", "Requests that Doorward refused or failed, by code", Family<Label<&str>, Counter>),
            refreshes: register!("refreshes", "Session refreshes: ok, refused or failed", Family<Label<&str>, Counter>),
            reloads: register!("reloads", "Reloads of the config: ok or failed", Family<Label<&str>, Counter>),
            cache_hits: register!("cache_hits", "Credentials that were found in the cache", Counter),
            cache_misses: register!("cache_misses", "Credentials that had to be worked out", Counter),
            origin_withheld: register!("origin_withheld", "Writes by cookie for which an ingress seems to have withheld Origin", Counter),
            connections: register!("connections", "Open client connections", Gauge),
            config_ok: register!("config_ok", "0 while the config on disk has been refused", Gauge),
            included_ok: register!("included_file_ok", "0 while an included file on disk has been refused", Family<Label<String>, Gauge>),
            store_up: register!("store_up", "Whether the store has answered within max_staleness", Gauge),
            store_writable: register!("store_writable", "0 while the store refuses writes, as when it is full", Gauge),
            servers_up: register!("upstream_up", "0 when the last connection to a server failed", Family<[(&str, String); 2], Gauge>),
            certificate_expiry: register!("certificate_expiry_timestamp_seconds", "When the first certificate expires", Family<[(&str, &str); 0], Gauge>),
            registry,
        };
        metrics.config_ok.set(1);
        // Prometheus sees no increase in a series that first appears above zero, so those that alerts read start here.
        for outcome in ["ok", "refused", "failed"] {
            drop(metrics.refreshes.get_or_create(&[("outcome", outcome)]));
        }
        for outcome in ["ok", "failed"] {
            drop(metrics.reloads.get_or_create(&[("outcome", outcome)]));
        }
        for reason in [Reason::AuthInvalid, Reason::Internal, Reason::ProviderUnavailable] {
            drop(metrics.refusals.get_or_create(&[("reason", reason.code())]));
        }
        metrics
    });
}

impl Metrics {
    pub fn request(
        &self,
        upstream: &str,
        auth: &'static str,
        status: u16,
        refusal: Option<&'static str>,
        duration: Duration,
    ) {
        let status = ["1xx", "2xx", "3xx", "4xx"].get(usize::from(status / 100).wrapping_sub(1)).unwrap_or(&"5xx");
        self.requests.get_or_create(&Request { upstream: upstream.into(), auth, status }).inc();
        self.durations.get_or_create(&[("upstream", upstream.into())]).observe(duration.as_secs_f64());
        refusal.map(|reason| self.refusals.get_or_create(&[("reason", reason)]).inc());
    }

    pub fn refresh(&self, outcome: &'static str) {
        self.refreshes.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub fn reload(&self, is_ok: bool) {
        self.reloads.get_or_create(&[("outcome", if is_ok { "ok" } else { "failed" })]).inc();
    }
}

/// What is looked up at each scrape instead of being counted.
pub struct State {
    pub is_store_up: bool,
    pub is_store_writable: bool,
    /// Each one's upstream, URL and health.
    pub servers: Vec<(String, String, bool)>,
    /// Each included file, and whether it is in force as it is on disk.
    pub included: Vec<(String, bool)>,
    pub certificates_end: Option<Time>,
}

pub fn render(state: State) -> String {
    let mut text = String::new();
    if let Some(metrics) = get() {
        metrics.store_up.set(state.is_store_up.into());
        metrics.store_writable.set(state.is_store_writable.into());
        metrics.servers_up.clear();
        for (upstream, server, is_up) in state.servers {
            metrics.servers_up.get_or_create(&[("upstream", upstream), ("server", server)]).set(is_up.into());
        }
        metrics.included_ok.clear();
        for (file, is_ok) in state.included {
            metrics.included_ok.get_or_create(&[("file", file)]).set(is_ok.into());
        }
        state
            .certificates_end
            .map(|end| metrics.certificate_expiry.get_or_create(&[]).set(end.seconds().cast_signed()));
        _ = prometheus_text::encode(&mut text, &metrics.registry);
    }
    text
}
