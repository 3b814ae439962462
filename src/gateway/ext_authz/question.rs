//! The request that Envoy asks about. Its method, host, path and address are Envoy's word; its headers are the client's.

use std::net::IpAddr;

use bytes::Bytes;
use http::header::{COOKIE, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request};

use super::wire::{CheckRequest, HttpRequest, ReceivedHeader};
use crate::config::Config;
use crate::gateway::original::parse_uri;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::headers::{self, X_API_KEY, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO};
use crate::platform::web::{Client, Peer, cookies};

/// Envoy itself takes 100 by default.
const MAX_HEADERS: usize = 1000;

pub struct Question {
    pub request: Request<()>,
    pub client: Client,
    /// If not, `request` has as much as could be read, for the log.
    pub is_readable: Result<(), Refusal>,
}

impl Question {
    /// `None` if it is not about an HTTP request.
    pub fn of(message: CheckRequest, config: &Config, envoy: &Peer) -> Option<Self> {
        let attributes = message.attributes?;
        let source = attributes.source.and_then(|source| source.address?.socket_address?.address.parse().ok());
        let http = attributes.request?.http?;
        let is_https = http.scheme == "https";
        let mut request = Request::new(());
        let is_readable = restore(http, config, &mut request);
        let source = source.as_ref().map(IpAddr::to_canonical);
        let client = client(request.headers_mut(), source, is_https, config, envoy);
        Some(Self { request, client, is_readable })
    }
}

fn malformed(part: &str) -> Refusal {
    Reason::BadRequest.says(format!("The request's {part} is malformed."))
}

fn restore(http: HttpRequest, config: &Config, request: &mut Request<()>) -> Result<(), Refusal> {
    *request.method_mut() = Method::from_bytes(&http.method).map_err(|_| malformed("method"))?;
    let uri = parse_uri(&http.path).filter(|_| http.path.starts_with(b"/"));
    *request.uri_mut() = uri.ok_or_else(|| malformed("path"))?;

    let is_joined = http.header_map.is_none();
    let lines = http.header_map.map_or(http.headers, |map| map.headers);
    if lines.len() > MAX_HEADERS {
        return Err(Reason::HeadTooLarge.says(format!("The request has more than {MAX_HEADERS} headers.")));
    }
    let headers = request.headers_mut();
    headers.reserve(lines.len() + 1);
    for line in lines.into_iter().filter(|line| !line.key.starts_with(b":")) {
        add(headers, line, is_joined)?;
    }

    let host = HeaderValue::from_maybe_shared(http.host).ok().filter(|host| !host.as_bytes().contains(&b','));
    let host = host.ok_or_else(|| malformed("host"))?;
    headers.insert(X_FORWARDED_HOST, host.clone());
    headers.insert(HOST, host);
    if is_joined && headers.get(COOKIE).is_some_and(|line| cookies::hides_ours(line, &config.site)) {
        return Err(Reason::BadRequest.says("This request has several Cookie headers. Send all cookies in one."));
    }
    Ok(())
}

fn add(headers: &mut HeaderMap, line: ReceivedHeader, is_joined: bool) -> Result<(), Refusal> {
    let name = HeaderName::from_bytes(&line.key).map_err(|_| malformed("header"))?;
    let value = if line.raw_value.is_empty() { line.value } else { line.raw_value };
    let parse = |value: Bytes| HeaderValue::from_maybe_shared(value).map_err(|_| malformed("header"));
    // Only its start tells a token of ours from the backend's own key.
    if is_joined && name == X_API_KEY {
        for key in value.splitn(MAX_HEADERS, |byte| *byte == b',') {
            headers.append(&name, parse(value.slice_ref(key))?);
        }
    } else {
        headers.append(name, parse(value)?);
    }
    Ok(())
}

/// `source` connected to Envoy. Envoy may be set to leave the forwarding headers as they came, so they count only if
/// `source` is a trusted proxy too.
fn client(headers: &mut HeaderMap, source: Option<IpAddr>, is_https: bool, config: &Config, envoy: &Peer) -> Client {
    let is_proxy = source.is_some_and(|source| config.trusted_proxies.iter().any(|network| network.contains(&source)));
    let source = source.map(|source| headers::value(source.to_string()));
    if !is_proxy {
        headers.remove(X_FORWARDED_FOR);
    }
    let last_hop = headers::items(headers, &X_FORWARDED_FOR).next_back();
    if let Some(source) = source.filter(|source| last_hop.is_none_or(|hop| source != hop)) {
        headers.append(X_FORWARDED_FOR, source);
    }
    // Over HTTP/2 the client chooses the scheme, so for https the header must agree.
    if !headers.contains_key(X_FORWARDED_PROTO) || !(is_proxy || is_https) {
        headers.insert(X_FORWARDED_PROTO, HeaderValue::from_static(if is_https { "https" } else { "http" }));
    }
    let named_in = config.client_ip_header.as_ref().filter(|_| is_proxy);
    let mut client = Client::of(headers, envoy, &config.trusted_proxies, named_in);
    client.via_trusted_proxy = is_proxy;
    // The last hop is Envoy, which is the backend's own peer.
    if let Some(comma) = memchr::memrchr(b',', client.forwarded_for.as_bytes()) {
        client.forwarded_for = headers::value(client.forwarded_for.as_bytes().split_at(comma).0);
    }
    client
}
