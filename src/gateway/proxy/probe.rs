//! Learning whether upstreams answer.

use async_trait::async_trait;
use http::header::HOST;
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Method};
use tokio::time::Instant;

use super::forward::Proxy;
use super::head::Head;
use super::sink::HeaderSink;
use super::upload::Upload;
use crate::config::Profile;
use crate::config::{Server, Upstream};
use crate::identity::sign_in::ProfileProbe;
use crate::platform::base::refusal::{Reason, Refusal};

/// A GET of Doorward's own.
pub(super) struct Probe<'a> {
    host: HeaderValue,
    path: &'a PathAndQuery,
    upstream: &'a Upstream,
    headers: &'a [(HeaderName, HeaderValue)],
}

impl<'a> Probe<'a> {
    pub fn new(upstream: &'a Upstream, server: &Server, path: &'a PathAndQuery) -> Self {
        let named = upstream.health.as_ref().and_then(|health| health.host.as_ref()).or(upstream.host.as_ref());
        let host = named.cloned().unwrap_or_else(|| crate::platform::web::headers::value(server.authority()));
        Self { host, path, upstream, headers: &[] }
    }
}

impl Head for Probe<'_> {
    fn method(&self) -> &Method {
        &Method::GET
    }

    fn path(&self) -> &PathAndQuery {
        self.path
    }

    fn host(&self) -> &HeaderValue {
        &self.host
    }

    fn write_headers(&self, ours: &mut impl HeaderSink) {
        ours.add(&HOST, &self.host);
        ours.apply(&self.upstream.headers.request);
        for (name, value) in self.headers {
            ours.set(name, value);
        }
    }
}

#[async_trait]
impl ProfileProbe for Proxy {
    async fn probe(&self, profile: &Profile, worker: usize) -> Result<(), Refusal> {
        let Profile { name, upstream, headers, probe: Some(path), .. } = profile else { return Ok(()) };
        let pool = self.pools.get(*upstream).ok_or_else(|| Refusal::internal("there is no such upstream"))?;
        let settings = &pool.upstream;
        let Some(server) = settings.servers.first() else { return Ok(()) };
        let probe = Probe { headers, ..Probe::new(settings, server, path) };
        let time = settings.response_timeout.min(self.config.limits.provider_timeout.0);
        let answer =
            tokio::time::timeout(time, pool.send(&probe, None, Upload::default(), worker, Instant::now())).await;
        let status = answer.map_err(|_| Reason::UpstreamTimeout.says("The backend did not answer in time."))??.status();
        status.is_success().then_some(()).ok_or_else(|| {
            let cause = format!("profiles.{name}: the probe {path} answered {status}; check its `headers`");
            Reason::UpstreamUnavailable
                .says(format!("The backend of the profile {name} refused Doorward."))
                .because(cause)
        })
    }
}
