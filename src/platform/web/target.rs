//! What a request asks for and who sent it, worked out once. Nothing that an untrusted peer says of itself counts.

use http::HeaderName;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use http::header::{CONNECTION, HOST, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Uri, Version};
use ipnet::IpNet;
use tokio::sync::Notify;

use super::{MethodOverrides, Site, parse_host};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::backlog::Waiter;
use crate::platform::web::headers::{self, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO, X_REQUEST_ID};
use crate::policy::{Action, Matched, Routes};

const MAX_HOPS: usize = 32;

/// The other end of a connection.
pub struct Peer {
    pub address: IpAddr,
    text: HeaderValue,
    pub is_tls: bool,
    /// It may be so with no TLS here, behind a load balancer that speaks the PROXY protocol.
    pub is_https: bool,
    /// The thread that serves it.
    pub worker: usize,
    /// Closes the connection.
    pub hang_up: Arc<Notify>,
    /// Whether its answers go to a caller with a good credential.
    is_known: AtomicBool,
}

impl Peer {
    pub fn new(address: SocketAddr, is_tls: bool, worker: usize) -> Self {
        let address = address.ip().to_canonical();
        let (hang_up, is_known) = Default::default();
        Self { address, text: headers::value(address.to_string()), is_tls, is_https: is_tls, worker, hang_up, is_known }
    }

    pub fn waiter(&self) -> Waiter {
        Waiter { hang_up: self.hang_up.clone(), is_known: self.is_known.load(Relaxed) }
    }

    /// The streams of an HTTP/2 connection are cut off together, so one with no credential must not expose the others.
    pub fn note_answer(&self, version: Version, is_known: bool) {
        if is_known || version != Version::HTTP_2 {
            self.is_known.store(is_known, Relaxed);
        }
    }
}

/// Where a request comes from: the peer, or whoever a trusted proxy says stands behind it.
#[derive(Clone)]
pub struct Client {
    pub address: IpAddr,
    pub forwarded_for: HeaderValue,
    pub is_https: bool,
    pub request_id: HeaderValue,
    pub via_trusted_proxy: bool,
    /// Whether a trusted proxy named it, and did so readably.
    pub is_reported: bool,
    pub worker: usize,
}

impl Client {
    pub fn of(headers: &HeaderMap, peer: &Peer, trusted: &[IpNet], named_in: Option<&HeaderName>) -> Self {
        let is_trusted = |address: &IpAddr| trusted.iter().any(|network| network.contains(address));
        let mut client = Self {
            address: peer.address,
            forwarded_for: peer.text.clone(),
            is_https: peer.is_https,
            request_id: new_request_id(),
            via_trusted_proxy: is_trusted(&peer.address),
            is_reported: false,
            worker: peer.worker,
        };
        if !client.via_trusted_proxy {
            return client;
        }
        // Each proxy appends to the list, so it is true from the right up to the first address that is not a proxy's.
        let mut chain = peer.address.to_string();
        for hop in headers::items(headers, named_in.unwrap_or(&X_FORWARDED_FOR)).rev().take(MAX_HOPS).map(parse_address)
        {
            client.is_reported = hop.is_some();
            let Some(hop) = hop else { break };
            (client.address, chain) = (hop, format!("{hop}, {chain}"));
            if !is_trusted(&hop) {
                break;
            }
        }
        client.forwarded_for = headers::value(chain);
        if let Some(scheme) = headers::items(headers, &X_FORWARDED_PROTO).next_back() {
            client.is_https = scheme.eq_ignore_ascii_case("https") || scheme.eq_ignore_ascii_case("wss");
        }
        let is_sane =
            |id: &&HeaderValue| (1..=200).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic);
        if let Some(id) = headers.get(X_REQUEST_ID).filter(is_sane) {
            client.request_id = id.clone();
        }
        client
    }

    /// The address that a route's `from` judges. A proxy's own must not stand in for its clients'.
    pub fn known_address(&self) -> Option<IpAddr> {
        (self.is_reported || !self.via_trusted_proxy).then_some(self.address)
    }
}

fn parse_address(text: &str) -> Option<IpAddr> {
    let address = text.parse().or_else(|_| text.parse::<SocketAddr>().map(|with_port| with_port.ip()));
    address.ok().map(|address| address.to_canonical())
}

fn new_request_id() -> HeaderValue {
    headers::value(uuid::Uuid::from_u128(fastrand::u128(..)).simple().encode_lower(&mut [0; 32]))
}

#[derive(Clone)]
pub struct Target {
    pub method: Method,
    pub overrides: MethodOverrides,
    pub uri: Uri,
    pub version: Version,
    /// The host as it was sent, with any port.
    pub authority: HeaderValue,
    /// In lower case, with no port and no final dot.
    pub host: String,
    pub is_websocket: bool,
}

impl Target {
    pub fn parse(head: &Parts, client: &Client, site: &Site) -> Result<Self, Refusal> {
        let headers = &head.headers;
        if !is_forwardable(&head.method) {
            return Err(Reason::MethodNotAllowed.says("TRACE, CONNECT and methods in lower case are never forwarded."));
        }
        if headers.contains_key(TRANSFER_ENCODING)
            && !headers::items(headers, &TRANSFER_ENCODING).map(str::to_lowercase).eq(["chunked"])
        {
            return Err(Reason::BadRequest.says("The only Transfer-Encoding that is accepted is chunked."));
        }
        let authority = authority(head, client, site)?;
        let host = authority.to_str().ok().and_then(parse_host);
        let host = host.ok_or_else(|| Reason::BadRequest.says("The Host header is not a host and port."))?.into_owned();
        let is_websocket = head.method == Method::GET
            && head.version == Version::HTTP_11
            && headers::has_item(headers, &UPGRADE, "websocket")
            && headers::has_item(headers, &CONNECTION, "upgrade");
        Ok(Self {
            method: head.method.clone(),
            overrides: MethodOverrides::of(head)?,
            uri: head.uri.clone(),
            version: head.version,
            authority,
            host,
            is_websocket,
        })
    }

    /// A copy that lets go of the buffer that the request was read into, which a long stream would otherwise keep.
    pub fn detached(&self) -> Self {
        let uri = Uri::try_from(self.uri.to_string()).unwrap_or_else(|_| self.uri.clone());
        Self { uri, authority: headers::value(self.authority.as_bytes()), ..self.clone() }
    }

    pub fn path(&self) -> &str {
        self.uri.path()
    }

    /// For the audit trail, as in `GET /reports on app.example.com`.
    pub fn describe(&self) -> String {
        let host = self.authority.to_str().unwrap_or(&self.host);
        format!("{:.20} {:.220} on {host}", self.method.as_str(), self.path())
    }

    /// Its own route, along with those of the methods that a backend may take it for.
    pub fn route<'r>(&self, routes: &'r Routes) -> Result<Matched<'r>, Refusal> {
        let mut matched = routes.find_request(&self.host, &self.method, self.path(), self.is_websocket)?;
        for method in self.overrides.all() {
            match routes.find(&self.host, method, self.path()) {
                Ok(other) => matched.include(other),
                Err(refusal) if refusal.reason != Reason::NotFound => return Err(refusal),
                // An HTML form has no other way to DELETE, so a route for forms need not list that method.
                Err(_) if self.method == Method::POST && self.overrides.in_header.as_ref() != Some(method) => {}
                Err(_) => {
                    let detail = format!("This request overrides its method with {method}, which no route here takes.");
                    return Err(Reason::BadRequest.says(detail));
                }
            }
        }
        Ok(matched)
    }

    pub fn action(&self) -> Action {
        let may_write = self.overrides.all().any(|method| Action::of(method, false) == Action::Write);
        if may_write { Action::Write } else { Action::of(&self.method, self.is_websocket) }
    }
}

fn authority(head: &Parts, client: &Client, site: &Site) -> Result<HeaderValue, Refusal> {
    let mut hosts = head.headers.get_all(HOST).iter();
    let received = match (head.uri.authority(), hosts.next(), hosts.next()) {
        (None, Some(host), None) => host.clone(),
        // Load balancers' health checks often name no host.
        (None, None, _) if head.version == Version::HTTP_10 && site.own_path(head.uri.path()).is_some() => {
            HeaderValue::from_static("localhost")
        }
        (Some(named), host, None)
            if host.is_none_or(|host| host.as_bytes().eq_ignore_ascii_case(named.as_str().as_bytes())) =>
        {
            headers::value(named.as_str())
        }
        _ => return Err(Reason::BadRequest.says("A request must name exactly one host.")),
    };
    let forwarded = client.via_trusted_proxy.then(|| headers::items(&head.headers, &X_FORWARDED_HOST).next_back());
    Ok(forwarded.flatten().map_or(received, headers::value))
}

/// Some backends put a method into upper case before they route it, so `delete` must not pass as an unknown one.
pub fn is_forwardable(method: &Method) -> bool {
    !matches!(method.as_str(), "TRACE" | "TRACK" | "CONNECT")
        && !method.as_str().bytes().any(|b| b.is_ascii_lowercase())
}
/// A request's head, with what has been worked out from it.
#[derive(Clone, Copy)]
pub struct RequestInfo<'a> {
    pub headers: &'a HeaderMap,
    pub target: &'a Target,
    pub client: &'a Client,
}
