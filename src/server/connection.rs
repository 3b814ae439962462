//! One client connection: TLS, HTTP/1.1 or HTTP/2, and the WebSocket that it may turn into.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, Version};
use hyper::body::{Body as _, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::sync::CancellationToken;

use super::acme;
use super::activity::{Activity, Phase};
use super::answer::{Counted, MAX_UNSENT};
use super::socket::Watched;
use crate::config::Limits;
use crate::gateway;
use crate::gateway::app::{App, Base};
use crate::gateway::proxy::PrivateConnections;
use crate::platform::telemetry::metrics;
use crate::platform::web::Peer;
use crate::platform::web::budget::{HEADS, MAX_HEAD, Share, UPLOADS};

const MAX_STREAMS: u32 = 250;
/// At shutdown a request may already be on the wire, and closing at once would fail it.
const LINGER: Duration = Duration::from_millis(250);

pub(super) struct Connection {
    base: Arc<Base>,
    /// As they were when it opened. Each request gets the config that holds then.
    pub limits: Limits,
    pub peer: Peer,
    pub activity: Arc<Activity>,
    backends: Arc<PrivateConnections>,
    upload_buffer: Share,
    stop: CancellationToken,
    tunnel: Mutex<Option<BoxFuture<'static, ()>>>,
    keeps_case: bool,
    /// Whether its latest HTTP/1 request had a body, of which more may be on its way.
    is_uploading: AtomicBool,
}

pub async fn serve(
    app: Arc<App>,
    stream: std::net::TcpStream,
    mut peer: Peer,
    activity: Arc<Activity>,
    stop: CancellationToken,
) {
    let Ok(mut stream) = stream.set_nodelay(true).and_then(|()| tokio::net::TcpStream::from_std(stream)) else {
        return;
    };
    if app.config.proxy_protocol && app.config.trusted_proxies.iter().any(|network| network.contains(&peer.address)) {
        match timeout(app.config.limits.header_timeout.0, Box::pin(super::proxy_protocol::read(&mut stream))).await {
            Ok(Ok(Some(client))) => {
                peer = Peer::new(client, peer.is_tls, peer.worker);
                peer.is_https |= app.config.site.is_https;
            }
            Ok(Ok(None)) => {}
            // A health check may connect and leave.
            Ok(Err(error)) if !error.is::<std::io::Error>() => {
                return tracing::warn!(address = %peer.address, reason = error.to_string(), "the PROXY protocol was not read");
            }
            _ => return,
        }
    }
    let keeps_case = app.proxy.keeps_case;
    let base = app.base.clone();
    let limits = app.config.limits.clone();
    let tls = app.config.tls.as_ref().map(|tls| (tls.server.clone(), tls.acme.is_some()));
    if let Some(metrics) = metrics::get() {
        metrics.connections.inc();
    }
    drop(app);
    let backends = Arc::default();
    let upload_buffer = UPLOADS.share();
    let tunnel = Mutex::new(None);
    let connection = Arc::new(Connection {
        base,
        limits,
        peer,
        activity,
        backends,
        upload_buffer,
        stop,
        tunnel,
        keeps_case,
        is_uploading: AtomicBool::new(false),
    });
    let limits = &connection.limits;
    let activity = &connection.activity;
    let stream = Watched::new(stream, connection.clone());
    // Boxed, so that a WebSocket does not keep the HTTP state's memory for its whole life.
    let http: BoxFuture<'_, bool> = match tls {
        None => Box::pin(connection.speak_http(stream)),
        Some(tls) => {
            let handshake = Box::pin(connection.shake_hands(stream, tls));
            let Ok(Some(stream)) = timeout(limits.header_timeout.0, handshake).await else { return };
            Box::pin(connection.speak_http(stream))
        }
    };
    let ended_well = http.await;
    let tunnel = connection.tunnel.lock().take();
    if let Some(tunnel) = tunnel.filter(|_| ended_well) {
        let _under_way = activity.begin(false);
        tokio::select! {
            () = tunnel => {}
            () = connection.peer.hang_up.notified() => {}
            _ = activity.overdue(limits) => {}
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        metrics::get().map(|metrics| metrics.connections.dec());
    }
}

impl Connection {
    pub fn may_be_uploading(&self) -> bool {
        self.is_uploading.load(Relaxed) && !self.stop.is_cancelled()
    }

    /// `None` if it fails, and for an ACME challenge, which is over with the handshake.
    async fn shake_hands(
        &self,
        stream: Watched,
        (config, has_acme): (Arc<rustls::ServerConfig>, bool),
    ) -> Option<TlsStream<Watched>> {
        let start = LazyConfigAcceptor::new(Default::default(), stream).await.ok()?;
        if has_acme && start.client_hello().alpn().is_some_and(|offered| offered.eq([acme::ALPN])) {
            let name = start.client_hello().server_name()?.to_owned();
            _ = start.into_stream(acme::challenge_config(&self.base.records, &name).await?).await;
            return None;
        }
        start.into_stream(config).await.ok()
    }

    async fn speak_http(self: &Arc<Self>, stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> bool {
        let mut builder = auto::Builder::new(TokioExecutor::new());
        builder
            .http1()
            .max_buf_size(MAX_HEAD)
            .writev(true)
            .header_read_timeout(None)
            .preserve_header_case(self.keeps_case);
        builder
            .http2()
            .max_header_list_size(MAX_HEAD as u32)
            .max_concurrent_streams(MAX_STREAMS)
            .max_send_buf_size(MAX_UNSENT);
        let this = self.clone();
        let service = service_fn(move |request| this.clone().answer(request));
        let mut http = pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));
        let limits = &self.limits;
        let is_time_to_close = async {
            tokio::select! {
                phase = self.activity.overdue(limits) => phase == Phase::Idle,
                () = self.peer.hang_up.notified() => false,
                () = self.stop.cancelled() => {
                    tokio::time::sleep(LINGER).await;
                    true
                }
            }
        };
        // In a set of its own it is polled only when its timer or the signal fires, and not with every request.
        let mut is_time_to_close = FuturesUnordered::from_iter([is_time_to_close]);
        tokio::select! {
            biased;
            result = &mut http => return self.ended(result),
            is_orderly = is_time_to_close.next() => if is_orderly != Some(true) { return false },
        }
        http.as_mut().graceful_shutdown();
        tokio::select! {
            result = http => self.ended(result),
            _ = self.activity.overdue(limits) => false,
            () = self.peer.hang_up.notified() => false,
        }
    }

    /// hyper answers a head that it cannot parse by itself, so that request's log line is written here.
    fn ended(&self, result: Result<(), Box<dyn std::error::Error + Send + Sync>>) -> bool {
        let error = result.as_ref().err().and_then(|error| error.downcast_ref::<hyper::Error>());
        if let Some(error) = error.filter(|error| error.is_parse() && self.base.app().config.log.access) {
            let (status, code) = if error.is_parse_too_large() { (431, "too_large") } else { (400, "bad_request") };
            tracing::info!(status, address = %self.peer.address, code, reason = error.to_string(), "request");
        }
        result.is_ok()
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<Counted>, Infallible> {
        let is_http2 = request.version() == Version::HTTP_2;
        let under_way = self.activity.begin(is_http2);
        let share = HEADS.share();
        let admitted = share.admit(&request);
        if !is_http2 {
            self.is_uploading.store(!request.body().is_end_stream(), Relaxed);
            let size = request.body().size_hint().upper().and_then(|size| size.try_into().ok());
            self.upload_buffer.grow_to(size.unwrap_or(MAX_HEAD).min(MAX_HEAD));
        }
        let is_last = admitted.is_err() || self.upload_buffer.is_too_much();
        let app = self.base.app();
        let mut response = gateway::handle(&app, request, &self.peer, &self.backends, admitted).await;
        if let Some(tunnel) = response.body_mut().take_tunnel() {
            *self.tunnel.lock() = Some(tunnel);
        } else if !is_http2 && (is_last || self.stop.is_cancelled()) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response.map(|body| Counted::new(body, is_http2, || self.peer.waiter(), (under_way, share))))
    }
}
