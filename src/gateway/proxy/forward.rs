//! Forwards a permitted request to its upstream, and streams the answer back.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::header::{CONTENT_LENGTH, LOCATION, REFRESH, SET_COOKIE, UPGRADE};
use http::{HeaderMap, HeaderName, Response, StatusCode};
use hyper::upgrade::OnUpgrade;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::body::{Body, Relay};
use super::capacity::{Capacity, Place};
use super::content::Content;
use super::download::Download;
use super::outbound::{HeaderAdapter, Outbound};
use super::pool::Pool;
use super::private::PrivateConnections;
use super::sink::HeaderSink;
use super::stream::Guard;
use super::upload::Upload;
use super::{framing, quick, redirect, tunnel};
use crate::config::{Routing, Upstream};
use crate::identity::callers::{Carrier, VerifiedCredential};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::{RequestInfo, cookies, headers, is_grpc};
use crate::policy::Permit;

/// Most answers come sooner than this, and so never pay for a guard or a second timer.
const QUICK: Duration = Duration::from_secs(1);

pub struct Proxy {
    pub(super) config: Arc<Routing>,
    /// By upstream.
    pub(super) pools: Vec<Arc<Pool>>,
    /// Whether some upstream wants the capitals of a client's header names.
    pub keeps_case: bool,
    adapters: Vec<Arc<dyn HeaderAdapter>>,
}

/// The parts of a request that are used up by forwarding it.
pub struct Payload {
    pub body: Content,
    pub upgrade: Option<OnUpgrade>,
}

impl Proxy {
    pub fn new(
        config: &Arc<Routing>,
        workers: usize,
        adapters: Vec<Arc<dyn HeaderAdapter>>,
        old: Option<&Self>,
    ) -> Self {
        let earlier = old.iter().flat_map(|old| &old.pools);
        let earlier: HashMap<_, _> = earlier.map(|pool| (pool.upstream.name.as_str(), pool)).collect();
        let pool = |upstream: &Upstream| match earlier.get(upstream.name.as_str()).copied() {
            Some(pool) if pool.upstream == *upstream => pool.clone(),
            old => Arc::new(Pool::new(upstream, workers, old.map(Arc::as_ref))),
        };
        Self {
            config: config.clone(),
            pools: config.upstreams.iter().map(pool).collect(),
            keeps_case: config.upstreams.iter().any(|upstream| upstream.preserve_header_case),
            adapters,
        }
    }

    /// Call this when its config takes effect.
    pub fn activate(&self) {
        self.pools.iter().filter_map(|pool| pool.capacity.as_ref()).for_each(Capacity::apply);
    }

    /// The request that a backend will get for a permitted one.
    #[inline]
    pub fn outbound<'a>(
        &'a self,
        permit: Permit<'a>,
        request: RequestInfo<'a>,
        credential: Option<(Carrier, &'a VerifiedCredential)>,
        connections: &'a Arc<PrivateConnections>,
    ) -> Result<Outbound<'a>, Refusal> {
        Outbound::new(permit, &self.config, &self.adapters, request, credential, connections)
    }

    /// It may wait. `None` for an upstream with no limit.
    pub async fn take_place(&self, outbound: &Outbound<'_>) -> Result<Option<Place>, Refusal> {
        match self.pools.get(outbound.place).and_then(|pool| pool.capacity.as_ref()) {
            Some(capacity) => Box::pin(capacity.take(outbound.upstream)).await.map(Some),
            None => Ok(None),
        }
    }

    pub async fn forward(
        &self,
        outbound: &Outbound<'_>,
        payload: Payload,
        place: Option<Place>,
        make_guard: impl Fn() -> Guard,
    ) -> Result<Response<Body>, Refusal> {
        let pool = self.pools.get(outbound.place).ok_or_else(|| Refusal::internal("the route has no upstream"))?;
        let make_guard = || match &place {
            Some(place) => place.clone().held_by(make_guard()),
            None => make_guard(),
        };
        let mut guard = None;
        let configured_names = || outbound.configured_names();
        let (upload, uploaded) = Upload::new(payload.body, &self.config, configured_names, || {
            let shared = make_guard().shared();
            guard = Some(shared.clone().boxed());
            shared
        });
        let now = Instant::now();
        let mut exchange = pin!(pool.send(outbound, Some(&outbound.sender), upload, outbound.client.worker, now));
        let answer = match quick::before(now + QUICK, exchange.as_mut()).await {
            Some(answer) => answer,
            None => tokio::select! {
                biased;
                refusal = Box::pin(give_up(outbound.upstream, uploaded, guard.get_or_insert_with(&make_guard))) => Err(refusal),
                answer = exchange => answer,
            },
        };
        let mut response = answer.map_err(|refusal| match refusal.reason {
            Reason::UpstreamTimeout => {
                pool.forget_http2(outbound.client.worker);
                refusal
            }
            // An upload that the guard cut off looks like one that broke off.
            Reason::BadRequest => guard.take().and_then(FutureExt::now_or_never).unwrap_or(refusal),
            _ => refusal,
        })?;
        let is_websocket = outbound.target.is_websocket && headers::has_item(response.headers(), &UPGRADE, "websocket");
        if !is_plain(&response) {
            framing::check(&mut response)?;
            self.clean(response.headers_mut());
            if outbound.upstream.rewrite_redirects {
                redirect::rewrite(&mut response, outbound, &self.config);
            }
        }
        for (name, credential) in outbound.credentials {
            // Some backends echo what they were sent.
            if response.headers().get_all(name).iter().any(|value| value == credential) {
                response.headers_mut().remove(name);
            }
        }
        if outbound.upstream.security_headers {
            for (name, value) in headers::for_security(self.config.site.is_https) {
                response.headers_mut().entry(name).or_insert(value);
            }
        }
        for fixed in outbound.fixed_headers() {
            response.headers_mut().apply(&fixed.response);
        }
        *response.version_mut() = outbound.version();
        let last_guard = || guard.unwrap_or_else(make_guard);
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            if let Some(spelling) = outbound.spelling.filter(|_| !outbound.upstream.preserve_header_case) {
                response.extensions_mut().extend(spelling.clone());
            }
            return tunnel::open(response, payload.upgrade.filter(|_| is_websocket), last_guard());
        }
        let (head, body) = response.into_parts();
        let body = match body {
            Download::Whole(bytes) => Body::Whole(bytes),
            body => Body::Upstream(Relay::new(body, last_guard, is_grpc(&head.headers))),
        };
        Ok(Response::from_parts(head, body))
    }

    /// Removes from a backend's answer what ends at this hop, and any attempt to set one of our cookies.
    fn clean(&self, headers: &mut HeaderMap) {
        let named = headers::named_for_this_hop(headers).filter_map(|name| HeaderName::from_bytes(name).ok());
        let doomed: smallvec::SmallVec<[_; 4]> =
            headers.keys().filter(|name| headers::is_hop_by_hop(name)).cloned().chain(named).collect();
        for name in doomed {
            headers.remove(name);
        }
        let site = &self.config.site;
        if headers.get_all(SET_COOKIE).iter().any(|line| cookies::sets_ours(line, site)) {
            let kept: Vec<_> =
                headers.get_all(SET_COOKIE).iter().filter(|line| !cookies::sets_ours(line, site)).cloned().collect();
            headers.remove(SET_COOKIE);
            headers.extend(kept.into_iter().map(|line| (SET_COOKIE, line)));
        }
    }
}

/// Whether it has none of the headers that a proxy must repair, remove or rewrite. Most have none, which one pass shows.
fn is_plain(answer: &Response<Download>) -> bool {
    let mut may_state_length = answer.status() != StatusCode::NO_CONTENT;
    for (name, value) in answer.headers() {
        match *name {
            CONTENT_LENGTH if may_state_length && framing::is_number(value.as_bytes()) => may_state_length = false,
            CONTENT_LENGTH | SET_COOKIE | LOCATION | REFRESH => return false,
            _ if headers::is_hop_by_hop(name) => return false,
            _ => {}
        }
    }
    true
}

/// Resolves when an answer is no longer worth waiting for. The time that an upload takes does not count.
async fn give_up(upstream: &Upstream, uploaded: Option<oneshot::Receiver<()>>, guard: &mut Guard) -> Refusal {
    let too_slow = async {
        let mut remaining = upstream.response_timeout.saturating_sub(QUICK);
        if let Some(uploaded) = uploaded {
            _ = uploaded.await;
            remaining = upstream.response_timeout;
        }
        sleep(remaining).await;
    };
    tokio::select! {
        refusal = guard => refusal,
        () = too_slow => Reason::UpstreamTimeout
            .says("The backend did not answer in time.")
            .because(format!("no answer within `upstreams.{}.response_timeout`", upstream.name)),
    }
}
