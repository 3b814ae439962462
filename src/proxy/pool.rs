//! An upstream's servers, taken in turn, and each worker thread's own idle connections to them.

use http::StatusCode;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri, Version};
use hyper::body::{Body as _, Incoming};
use hyper::client::conn::http2;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::body::Upload;
use super::connect::{Connection, Connector, Http1};
use super::private::{self, Sender, asks_to_sign_in_connection, signs_in_connection};
use crate::base::refusal::{Reason, Refusal, with_sources};
use crate::base::time::Time;
use crate::config::{Server, Transport, Upstream};

/// For each server and worker.
const MAX_IDLE: usize = 256;
const MAX_IDLE_TIME: Duration = Duration::from_secs(50);
/// A server that refused a connection is tried last for this long.
const PASSED_OVER: Duration = Duration::from_secs(5);

/// The head of a request to a backend. It is built anew for each try.
pub trait Head {
    fn method(&self) -> &Method;
    fn path(&self) -> &PathAndQuery;
    fn host(&self) -> &HeaderValue;
    fn headers(&self) -> HeaderMap;

    fn is_grpc(&self) -> bool {
        false
    }

    fn is_websocket(&self) -> bool {
        false
    }

    fn spelling(&self) -> Option<&http::Extensions> {
        None
    }
    /// `None` for a request of Doorward's own.
    fn sender(&self) -> Option<Sender<'_>> {
        None
    }
}

pub(super) struct Pool {
    /// No other pool has had it, under this config or an earlier one.
    id: u64,
    members: Vec<Member>,
    turn: AtomicUsize,
    connect_timeout: Duration,
}

struct Member {
    server: Server,
    connector: Connector,
    /// Whether it failed its last health check.
    is_unhealthy: AtomicBool,
    /// Zero unless its last connection failed.
    down_until: AtomicU64,
    /// By worker.
    idle: Vec<Arc<Idle>>,
}

#[derive(Default)]
struct Idle {
    http1: Mutex<Vec<(Http1, Time)>>,
    /// Shared by all requests. The lock is held while it is being opened.
    http2: tokio::sync::Mutex<Option<http2::SendRequest<Upload>>>,
}

/// An HTTP/1 connection in use. Dropping this makes it idle again.
pub(super) struct Lease {
    link: Option<Http1>,
    /// With none, it is closed.
    home: Option<Home>,
}

enum Home {
    Shared(Arc<Idle>, Time),
    Private(Box<private::PrivateSlot>),
}

impl Lease {
    pub fn last_read(&self) -> usize {
        self.link.as_ref().map_or(0, |link| link.last_read.load(Ordering::Relaxed))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        match (self.link.take().filter(|link| !link.sender.is_closed()), self.home.take()) {
            (Some(link), Some(Home::Shared(idle, since))) => idle.keep_http1(link, since),
            (Some(link), Some(Home::Private(home))) => home.keep(link),
            _ => {}
        }
    }
}

type Answer = (Response<Incoming>, Option<Lease>);

/// One server, and the connections to it that a request may use.
struct Way<'a> {
    place: usize,
    member: &'a Member,
    idle: &'a Arc<Idle>,
    /// The sender's own.
    own: Option<Http1>,
}

enum Failure {
    /// Nothing was sent, so another server may have the request.
    Unreachable(io::Error, Upload),
    Final(Refusal),
}

impl Pool {
    pub fn new(upstream: &Upstream, workers: usize) -> Self {
        let member = |server: &Server| Member {
            server: server.clone(),
            connector: Connector::new(upstream, server),
            is_unhealthy: AtomicBool::new(false),
            down_until: AtomicU64::new(0),
            idle: (0..workers).map(|_| Arc::default()).collect(),
        };
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: LAST_ID.fetch_add(1, Ordering::Relaxed),
            members: upstream.servers.iter().map(member).collect(),
            turn: AtomicUsize::new(0),

            connect_timeout: upstream.connect_timeout,
        }
    }

    pub async fn send(
        &self,
        outbound: &impl Head,
        mut upload: Upload,
        worker: usize,
        now: Time,
    ) -> Result<Answer, Refusal> {
        let mut order: smallvec::SmallVec<[_; 8]> = self.members.iter().enumerate().collect();
        let mut own = match outbound.sender() {
            Some(sender) => sender.take(self.id, || signs_in_connection(&outbound.headers())).await,
            None => None,
        };
        if let Some((place, _)) = &own {
            order.rotate_left(*place);
        } else if order.len() > 1 {
            order.rotate_left(self.turn.fetch_add(1, Ordering::Relaxed) % self.members.len());
            let is_down = |member: &Member| now.millis() < member.down_until.load(Ordering::Relaxed);
            order.sort_by_cached_key(|(_, member)| (member.is_unhealthy.load(Ordering::Relaxed), is_down(member)));
        }
        let mut causes = Vec::new();
        for (place, member) in order {
            let Some(idle) = member.idle.get(worker) else { continue };
            let own = own.take().map(|(_, link)| link);
            match self.send_to(Way { place, member, idle, own }, outbound, upload, now).await {
                Ok(answer) => {
                    if member.down_until.load(Ordering::Relaxed) != 0 {
                        member.down_until.store(0, Ordering::Relaxed);
                    }
                    return Ok(answer);
                }
                Err(Failure::Final(refusal)) => return Err(refusal),
                Err(Failure::Unreachable(error, unsent)) => {
                    member.down_until.store((Time::now() + PASSED_OVER).millis(), Ordering::Relaxed);
                    causes.push(format!("cannot connect to {}: {}", member.server.url, with_sources(&error)));
                    upload = unsent;
                }
            }
        }
        Err(Reason::UpstreamUnavailable.says("The backend cannot be reached.").because(causes.join("; ")))
    }

    async fn send_to(
        &self,
        Way { place, member, idle, mut own }: Way<'_>,
        outbound: &impl Head,
        mut upload: Upload,
        now: Time,
    ) -> Result<Answer, Failure> {
        let server = &member.server;
        let wants_http2 = match server.transport {
            Transport::Http => false,
            Transport::Https => outbound.is_grpc(),
            Transport::H2c => !outbound.is_websocket(),
        };
        let is_repeatable = upload.is_end_stream() && outbound.method().is_idempotent();
        // An HTTP/2 connection is shared from the start, so a request that may sign one in gets a new one for itself.
        let unshared = (wants_http2 && signs_in_connection(&outbound.headers())).then(Arc::<Idle>::default);
        let (idle, mut may_reuse) = (unshared.as_ref().unwrap_or(idle), true);
        loop {
            let was_private = own.is_some();
            let kept = (may_reuse && !wants_http2).then(|| own.take().or_else(|| idle.take_http1(now))).flatten();
            let (connection, is_reused) = match kept {
                Some(link) => (Connection::Http1(link), true),
                None => match Box::pin(self.open(member, idle, wants_http2, may_reuse)).await {
                    Ok(opened) => opened,
                    Err(error) => return Err(Failure::Unreachable(error, upload)),
                },
            };
            let sent = match connection {
                Connection::Http1(mut link) => {
                    let request = http1_request(outbound, upload);
                    let is_private = was_private || signs_in_connection(request.headers());
                    link.sender.try_send_request(request).await.map(|response| {
                        let home = match is_private || asks_to_sign_in_connection(&response) {
                            true => outbound.sender().map(|sender| Home::Private(sender.home(self.id, place).into())),
                            false => Some(Home::Shared(idle.clone(), now)),
                        };
                        (response, Some(Lease { link: Some(link), home }))
                    })
                }
                Connection::Http2(mut sender) => {
                    let request = http2_request(outbound, server, upload).map_err(Failure::Final)?;
                    Box::pin(sender.try_send_request(request)).await.map(|response| (response, None))
                }
            };
            let mut failed = match sent {
                Ok(answer) => return Ok(answer),
                Err(failed) => failed,
            };
            // A second try is harmless if nothing was written, or if the request can be repeated and the server had
            // merely closed a connection that was idle.
            upload = match (failed.take_message(), failed.into_error()) {
                (Some(unsent), _) if is_reused => unsent.into_body(),
                (Some(unsent), error) => return Err(Failure::Unreachable(io::Error::other(error), unsent.into_body())),
                (None, error) if is_reused && is_repeatable && !error.is_parse() => Upload::default(),
                (None, error) => return Err(Failure::Final(broken(server, &error))),
            };
            may_reuse = false;
        }
    }

    /// Each server's URL, and whether its last connection and health check worked.
    pub fn servers(&self) -> impl Iterator<Item = (&str, bool)> {
        let is_up = |member: &Member| {
            member.down_until.load(Ordering::Relaxed) == 0 && !member.is_unhealthy.load(Ordering::Relaxed)
        };
        self.members.iter().map(move |member| (member.server.url.as_str(), is_up(member)))
    }

    /// Opens a new connection to the server at `place`. With a request, returns the status of its answer.
    pub async fn try_server(&self, place: usize, request: Option<&impl Head>) -> Result<Option<StatusCode>, String> {
        let (member, idle) = (self.members.get(place).ok_or("there is no such server")?, Arc::default());
        let Some(request) = request else {
            let opened = self.open(member, &idle, member.server.transport == Transport::H2c, false).await;
            return opened.map(|_| None).map_err(|error| with_sources(&error));
        };
        match self.send_to(Way { place, member, idle: &idle, own: None }, request, Upload::default(), Time::now()).await
        {
            Ok((response, _)) => Ok(Some(response.status())),
            Err(Failure::Unreachable(error, _)) => Err(with_sources(&error)),
            Err(Failure::Final(refusal)) => Err(refusal.to_string()),
        }
    }

    /// Returns whether that is a change.
    pub fn set_healthy(&self, place: usize, is_healthy: bool) -> bool {
        self.members.get(place).is_some_and(|member| {
            if is_healthy {
                member.down_until.store(0, Ordering::Relaxed);
            }
            member.is_unhealthy.swap(!is_healthy, Ordering::Relaxed) == is_healthy
        })
    }

    /// After a timeout: a shared connection may have died without closing, and would take every later request along.
    pub fn forget_http2(&self, worker: usize) {
        let slots = self.members.iter().filter_map(|member| member.idle.get(worker)?.http2.try_lock().ok());
        slots.for_each(|mut shared| *shared = None);
    }

    /// Also says whether the connection is an old one.
    async fn open(
        &self,
        Member { server, connector, .. }: &Member,
        idle: &Idle,
        wants_http2: bool,
        may_reuse: bool,
    ) -> io::Result<(Connection, bool)> {
        let open = async {
            if !wants_http2 {
                return Ok((connector.connect(server, false).await?, false));
            }
            let mut shared = idle.http2.lock().await;
            if let Some(sender) = shared.as_ref().filter(|sender| may_reuse && !sender.is_closed()) {
                return Ok((Connection::Http2(sender.clone()), true));
            }
            let connection = connector.connect(server, true).await?;
            if let Connection::Http2(sender) = &connection {
                *shared = Some(sender.clone());
            }
            Ok((connection, false))
        };
        timeout(self.connect_timeout, open)
            .await
            .map_err(|_| io::Error::other("no connection within `connect_timeout`"))?
    }
}

impl Idle {
    fn keep_http1(&self, link: Http1, since: Time) {
        let mut idle = self.http1.lock();
        if idle.len() >= MAX_IDLE {
            idle.retain(|(link, _)| !link.sender.is_closed());
        }
        if idle.len() < MAX_IDLE {
            idle.push((link, since));
        }
    }

    /// The most recently used, so that the others can age out.
    fn take_http1(&self, now: Time) -> Option<Http1> {
        let mut idle = self.http1.lock();
        if idle.first().is_some_and(|(_, since)| *since + MAX_IDLE_TIME <= now) {
            idle.retain(|(_, since)| now < *since + MAX_IDLE_TIME);
        }
        let ready = idle.iter().rposition(|(link, _)| link.sender.is_ready())?;
        Some(idle.remove(ready).0)
    }
}

fn http1_request(outbound: &impl Head, upload: Upload) -> Request<Upload> {
    let mut headers = outbound.headers();
    if upload.size_hint().exact().is_none() {
        // Said outright, or a GET's body of unknown length would be dropped.
        headers.remove(CONTENT_LENGTH);
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    let mut request = Request::new(upload);
    *request.method_mut() = outbound.method().clone();
    *request.uri_mut() = outbound.path().clone().into();
    *request.headers_mut() = headers;
    if let Some(spelling) = outbound.spelling() {
        request.extensions_mut().clone_from(spelling);
    }
    request
}

fn http2_request(outbound: &impl Head, server: &Server, upload: Upload) -> Result<Request<Upload>, Refusal> {
    let scheme = if server.transport == Transport::Https { "https" } else { "http" };
    let uri =
        Uri::builder().scheme(scheme).authority(outbound.host().as_bytes()).path_and_query(outbound.path().clone());
    let mut request = http1_request(outbound, upload);
    *request.uri_mut() = uri.build().map_err(|_| Reason::BadRequest.says("The Host header is not a host and port."))?;
    *request.version_mut() = Version::HTTP_2;
    request.headers_mut().remove(HOST);
    request.headers_mut().remove(TRANSFER_ENCODING);
    Ok(request)
}

fn broken(server: &Server, error: &hyper::Error) -> Refusal {
    // To hyper's client, the body that we hand it is "the user's".
    match error.is_user() {
        true => Reason::BadRequest.says("The request's body is malformed or broke off.").because(with_sources(error)),
        false => Reason::UpstreamUnavailable.says("The backend did not give a usable answer.").because(format!(
            "{}: {}",
            server.url,
            with_sources(error)
        )),
    }
}
