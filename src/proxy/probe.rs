//! A request of Doorward's own to an upstream, to learn whether it answers.

use http::header::HOST;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::Proxy;
use super::body::Upload;
use super::pool::Head;
use crate::config::Address;
use crate::refusal::{Reason, Refusal};
use crate::time::Time;

struct Probe<'a> {
    host: HeaderValue,
    path: &'a PathAndQuery,
    headers: &'a [(HeaderName, HeaderValue)],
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

    fn headers(&self) -> HeaderMap {
        [(HOST, self.host.clone())].into_iter().chain(self.headers.iter().cloned()).collect()
    }
}

impl Proxy {
    /// GETs `path`, with `headers`, and returns only the status.
    pub async fn probe(
        &self,
        upstream: usize,
        path: &PathAndQuery,
        headers: &[(HeaderName, HeaderValue)],
        worker: usize,
    ) -> Result<StatusCode, Refusal> {
        let (pool, settings) = self
            .pools
            .get(upstream)
            .zip(self.config.upstreams.get(upstream))
            .ok_or_else(|| Refusal::internal("there is no such upstream"))?;
        let own_host = match settings.servers.first().map(|server| &server.address) {
            None => return Ok(StatusCode::OK),
            Some(Address::Tcp { host, port }) if host.contains(':') => format!("[{host}]:{port}"),
            Some(Address::Tcp { host, port }) => format!("{host}:{port}"),
            Some(Address::Unix(_)) => "localhost".into(),
        };
        let probe =
            Probe { host: settings.host.clone().unwrap_or_else(|| crate::headers::value(own_host)), path, headers };
        let time = settings.response_timeout.min(self.config.limits.provider_timeout.0);
        let answer = tokio::time::timeout(time, pool.send(&probe, Upload::default(), worker, Time::now())).await;
        Ok(answer.map_err(|_| Reason::UpstreamTimeout.says("The backend did not answer in time."))??.0.status())
    }
}
