//! An upstream's servers, taken in turn, and each worker thread's own idle connections to them.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::{Response, StatusCode};
use hyper::body::Body as _;
use tokio::time::{Instant, timeout};

use super::by_hyper::{self, Sent, Tried};
use super::capacity::Capacity;
use super::connect::{Connection, Connector, Http1};
use super::connection_auth::{asks_to_sign_in_connection, signs_in_connection};
use super::download::Download;
use super::head::Head;
use super::http1::Failed;
use super::idle::{Home, Idle, Lease};
use super::keep_alive;
use super::private::Sender;
use super::upload::Upload;
use crate::config::{Server, Transport, Upstream};
use crate::platform::base::refusal::{Reason, Refusal, with_sources};

/// A server that refused a connection is tried last for this long.
const PASSED_OVER: Duration = Duration::from_secs(5);

/// An instant in a form that fits an atomic: milliseconds since the first call.
fn ticks(at: Instant) -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    u64::try_from(at.saturating_duration_since(*START).as_millis()).unwrap_or(u64::MAX)
}

pub(super) struct Pool {
    /// No other pool has had it, under this config or an earlier one.
    pub id: u64,
    /// What it was built from. A reload that leaves this as it is keeps the pool.
    pub upstream: Upstream,
    pub capacity: Option<Capacity>,
    members: Vec<Arc<Member>>,
    turn: AtomicUsize,
}

struct Member {
    server: Server,
    connector: Connector,
    /// Whether it failed its last health check.
    is_unhealthy: AtomicBool,
    /// In `ticks`. Zero unless its last connection failed.
    down_until: AtomicU64,
    /// By worker.
    idle: Vec<Arc<Idle>>,
}

type Answer = Response<Download>;

/// One server, and the connections to it that a request may use.
struct Way<'a> {
    place: usize,
    member: &'a Member,
    idle: &'a Arc<Idle>,
    sender: Option<&'a Sender<'a>>,
    /// The sender's own.
    own: Option<Http1>,
}

enum Failure {
    /// Nothing was sent, so another server may have the request.
    Unreachable(io::Error, Upload),
    Final(Refusal),
}

/// Why a server gave no answer to a check.
pub(super) enum NoAnswer {
    Unreachable(String),
    /// It took the connection, and then closed it or sent something else than HTTP.
    Unusable(String),
}

impl Pool {
    /// A server that `old` reaches in the same way keeps its connections and its health.
    pub fn new(upstream: &Upstream, workers: usize, old: Option<&Self>) -> Self {
        let member = |server: &Server| {
            let connector = Connector::new(upstream, server);
            let mut earlier = old.iter().flat_map(|old| &old.members);
            let kept = earlier.find(|member| member.server == *server && member.connector.is_like(&connector));
            kept.cloned().unwrap_or_else(|| {
                Arc::new(Member {
                    server: server.clone(),
                    connector,
                    is_unhealthy: AtomicBool::new(false),
                    down_until: AtomicU64::new(0),
                    idle: (0..workers).map(|_| Arc::default()).collect(),
                })
            })
        };
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: LAST_ID.fetch_add(1, Ordering::Relaxed),
            upstream: upstream.clone(),
            capacity: Capacity::of(upstream, old.and_then(|old| old.capacity.as_ref())),
            members: upstream.servers.iter().map(member).collect(),
            turn: AtomicUsize::new(0),
        }
    }

    /// Once an upstream has no health check, nothing would clear the result of its last.
    fn is_unhealthy(&self, member: &Member) -> bool {
        self.upstream.health.is_some() && member.is_unhealthy.load(Ordering::Relaxed)
    }

    /// `sender` is `None` for a request of Doorward's own.
    pub async fn send(
        &self,
        outbound: &impl Head,
        sender: Option<&Sender<'_>>,
        mut upload: Upload,
        worker: usize,
        now: Instant,
    ) -> Result<Answer, Refusal> {
        let mut order: smallvec::SmallVec<[_; 8]> = self.members.iter().enumerate().collect();
        let generation_of = |place: usize| Some(self.members.get(place)?.idle.get(worker)?.generation());
        let mut own = match sender.filter(|sender| sender.has_any()) {
            Some(sender) => {
                Box::pin(sender.take(self.id, generation_of, || signs_in_connection(&outbound.headers()))).await
            }
            None => None,
        };
        if let Some((place, _)) = &own {
            order.rotate_left(*place);
        } else if order.len() > 1 {
            order.rotate_left(self.turn.fetch_add(1, Ordering::Relaxed) % self.members.len());
            let is_down = |member: &Member| match member.down_until.load(Ordering::Relaxed) {
                0 => false,
                until => ticks(now) < until,
            };
            order.sort_by_cached_key(|(_, member)| (self.is_unhealthy(member), is_down(member)));
        }
        let mut causes = Vec::new();
        for (place, member) in order {
            let Some(idle) = member.idle.get(worker) else { continue };
            let own = own.take().map(|(_, link)| link);
            match self.send_to(Way { place, member, idle, sender, own }, outbound, upload, now).await {
                Ok(answer) => {
                    if member.down_until.load(Ordering::Relaxed) != 0 {
                        member.down_until.store(0, Ordering::Relaxed);
                    }
                    return Ok(answer);
                }
                Err(Failure::Final(refusal)) => return Err(refusal),
                Err(Failure::Unreachable(error, unsent)) => {
                    member.down_until.store(ticks(Instant::now() + PASSED_OVER), Ordering::Relaxed);
                    causes.push(format!("cannot connect to {}: {}", member.server.url, with_sources(&error)));
                    upload = unsent;
                }
            }
        }
        Err(Reason::UpstreamUnavailable.says("The backend cannot be reached.").because(causes.join("; ")))
    }

    async fn send_to(
        &self,
        Way { place, member, idle, sender, mut own }: Way<'_>,
        outbound: &impl Head,
        mut upload: Upload,
        now: Instant,
    ) -> Result<Answer, Failure> {
        let server = &member.server;
        let wants_http2 = match server.transport {
            Transport::Http => false,
            Transport::Https => outbound.is_grpc(),
            Transport::H2c => !outbound.is_websocket(),
        };
        let has_body = !upload.is_end_stream();
        let is_repeatable = !has_body && outbound.is_idempotent();
        let mut headers = wants_http2.then(|| Box::new(outbound.headers()));
        // An HTTP/2 connection is shared from the start, so a request that may sign one in gets a new one for itself.
        let unshared = headers.as_deref().is_some_and(signs_in_connection).then(Arc::<Idle>::default);
        let idle = unshared.as_ref().unwrap_or(idle);
        let mut may_reuse = true;
        loop {
            let was_private = own.is_some();
            let generation = idle.generation();
            let kept = (may_reuse && !wants_http2).then(|| own.take().or_else(|| idle.take_http1(now))).flatten();
            let (connection, is_reused) = match kept {
                Some(link) => (Connection::Http1(link), true),
                None => match Box::pin(self.open(member, idle, wants_http2, may_reuse)).await {
                    Ok(opened) => opened,
                    Err(error) => return Err(Failure::Unreachable(error, upload)),
                },
            };
            let home = |answer: &Response<()>, sent: Sent| {
                if outbound.is_last() {
                    None
                } else if was_private || sent.signs_in || asks_to_sign_in_connection(answer) {
                    sender.map(|sender| Home::Private(sender.home(self.id, place, generation).into()))
                } else {
                    // What the backend has not read of this body would become the start of someone else's request.
                    let may_be_unread = has_body && (sent.is_unfinished || !answer.status().is_success());
                    // The server counts from when it has sent its answer, which cannot be before the request began.
                    let until = now + keep_alive::idle_time(answer).filter(|_| !may_be_unread)?;
                    Some(Home::Shared { idle: idle.clone(), generation, until })
                }
            };
            let tried = match connection {
                Connection::Http1(Http1::Own(mut link)) if outbound.spelling().is_none() => {
                    match link.send(outbound, upload).await {
                        Ok(answer) => {
                            let whole = link.take_whole();
                            let home =
                                home(&answer, Sent { signs_in: link.signs_in(), is_unfinished: link.is_sending() });
                            let lease = Lease::new(Http1::Own(link), home);
                            Ok(answer.map(|()| whole.map_or_else(|| Download::Own(lease), Download::Whole)))
                        }
                        Err(failed) => Err(Tried::Sent(failed)),
                    }
                }
                connection => {
                    let headers = headers.take().map_or_else(|| outbound.headers(), |built| *built);
                    Box::pin(by_hyper::send(connection, server, &member.connector, outbound, headers, upload, home))
                        .await
                }
            };
            // A second try is harmless if nothing was written, or if the request can be repeated and the server had
            // merely closed a connection that was idle. Some servers announce that with a 408.
            let may_repeat = is_reused && is_repeatable;
            upload = match tried {
                Ok(answer) if may_repeat && !wants_http2 && answer.status() == StatusCode::REQUEST_TIMEOUT => {
                    Upload::default()
                }
                Ok(answer) => return Ok(answer),
                Err(Tried::Unsent(_, unsent)) if is_reused => unsent,
                Err(Tried::Unsent(error, unsent)) => return Err(Failure::Unreachable(error, unsent)),
                Err(Tried::Sent(Failed::Closed(_))) if may_repeat => Upload::default(),
                Err(Tried::Sent(failed)) => return Err(Failure::Final(broken(server, &failed))),
                Err(Tried::Refused(refusal)) => return Err(Failure::Final(refusal)),
            };
            may_reuse = false;
        }
    }

    /// Closes the idle connections that are old, or that their backend has closed.
    pub fn tidy(&self, now: Instant) {
        self.members.iter().flat_map(|member| &member.idle).for_each(|idle| idle.tidy(now));
    }

    /// Retires the connections to each server whose name has moved, so that the next request connects anew.
    pub async fn follow_names(&self) {
        for Member { server, connector, idle, .. } in self.members.iter().map(Arc::as_ref) {
            let Some(address) = connector.addresses.take_outdated(server).await else { continue };
            tracing::debug!(server = server.url, %address, "a server's name has left an address");
            for idle in idle {
                idle.retire_all().await;
            }
        }
    }

    /// Each server's URL, and whether its last connection and health check worked.
    pub fn servers(&self) -> impl Iterator<Item = (&str, bool)> {
        let is_up = |member: &Member| member.down_until.load(Ordering::Relaxed) == 0 && !self.is_unhealthy(member);
        self.members.iter().map(move |member| (member.server.url.as_str(), is_up(member)))
    }

    /// Opens a new connection to the server at `place`. With a request, returns the status of its answer.
    pub async fn try_server(&self, place: usize, request: Option<&impl Head>) -> Result<Option<StatusCode>, NoAnswer> {
        let member = self.members.get(place).ok_or_else(|| NoAnswer::Unreachable("there is no such server".into()))?;
        let idle = Arc::default();
        let Some(request) = request else {
            let opened = self.open(member, &idle, member.server.transport == Transport::H2c, false).await;
            return opened.map(|_| None).map_err(|error| NoAnswer::Unreachable(with_sources(&error)));
        };
        let way = Way { place, member, idle: &idle, sender: None, own: None };
        match self.send_to(way, request, Upload::default(), Instant::now()).await {
            Ok(response) => Ok(Some(response.status())),
            Err(Failure::Unreachable(error, _)) => Err(NoAnswer::Unreachable(with_sources(&error))),
            Err(Failure::Final(refusal)) => Err(NoAnswer::Unusable(refusal.to_string())),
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
        timeout(self.upstream.connect_timeout, open)
            .await
            .map_err(|_| io::Error::other("no connection within `connect_timeout`"))?
    }
}

fn broken(server: &Server, error: &Failed) -> Refusal {
    match matches!(error, Failed::Upload(_)) {
        true => Reason::BadRequest.says("The request's body is malformed or broke off.").because(with_sources(error)),
        false => Reason::UpstreamUnavailable.says("The backend did not give a usable answer.").because(format!(
            "{}: {}",
            server.url,
            with_sources(error)
        )),
    }
}
