//! The request head that a backend receives. It is built afresh from what may pass, plus what Doorward adds.

use std::sync::Arc;

use http::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CONNECTION, CONTENT_LENGTH, COOKIE, EXPECT, HOST, ORIGIN, TE, TRAILER, UPGRADE,
};
use http::uri::PathAndQuery;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Method, Version};

use super::connection_auth::signs_in_connection;
use super::head::Head;
use super::passing::Passing;
use super::private::{PrivateConnections, Sender};
use super::sink::HeaderSink;
use crate::config::{Routing, Upstream};
use crate::identity::authority::Signer;
use crate::identity::callers::{Carrier, VerifiedCredential};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::web::headers::{
    self, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PREFIX, X_FORWARDED_PROTO, X_REQUEST_ID,
};
use crate::platform::web::{Client, RequestInfo, Target, cookies, is_grpc};
use crate::policy::FixedHeaders;
use crate::policy::{Permit, Route};

/// For backends that were written for another gateway.
pub trait HeaderAdapter: Send + Sync {
    /// To a request that already has the claims headers.
    fn add_to_request(&self, _: &VerifiedCredential, _: &mut dyn HeaderSink) {}

    /// Headers that say how a request came in, and that pass if a trusted proxy sent them.
    fn proxy_headers(&self) -> &[&'static str] {
        &[]
    }

    /// Whether backends take `Authorization` for the gateway's, so that a client's must not pass.
    fn owns_authorization(&self) -> bool {
        false
    }
}

pub struct Outbound<'a> {
    adapters: &'a [Arc<dyn HeaderAdapter>],
    permit: Permit<'a>,
    config: &'a Routing,
    pub upstream: &'a Upstream,
    pub target: &'a Target,
    headers: &'a HeaderMap,
    pub(super) client: &'a Client,
    /// The upstream's place among the upstreams.
    pub(super) place: usize,
    /// A profile's.
    pub(super) credentials: &'a [(HeaderName, HeaderValue)],
    pub(super) who: Option<&'a VerifiedCredential>,
    pub(super) sender: Sender<'a>,
    /// Where the credential that Doorward used up was.
    consumed: Option<Carrier>,
    pub path: PathAndQuery,
    /// With the name of its header.
    assertion: Option<(&'a HeaderName, HeaderValue)>,
    /// Tells hyper which capitals to write header names with.
    pub(super) spelling: Option<&'a Extensions>,
    /// Names this request's span, when requests are traced.
    pub traceparent: Option<HeaderValue>,
    pub is_mcp: bool,
    pub has_body: bool,
}

impl<'a> Outbound<'a> {
    #[inline]
    pub(super) fn new(
        permit: Permit<'a>,
        config: &'a Routing,
        adapters: &'a [Arc<dyn HeaderAdapter>],
        request: RequestInfo<'a>,
        credential: Option<(Carrier, &'a VerifiedCredential)>,
        connections: &'a Arc<PrivateConnections>,
    ) -> Result<Self, Refusal> {
        let RequestInfo { headers, target, client } = request;
        let route = permit.route();
        let consumed = credential.map(|(carrier, _)| carrier);
        let found = config.upstream_for(route, credential.map(|(_, who)| &who.caller));
        let (place, upstream, profile) = found.ok_or_else(|| Refusal::internal("the route has no upstream"))?;
        Ok(Self {
            upstream,
            place,
            credentials: profile.map_or(&[], |profile| &profile.headers),
            path: path(target, route, consumed)?,
            who: credential.map(|(_, who)| who).filter(|_| permit.names_caller()),
            sender: Sender { connections, client, who: credential.map(|(_, who)| who) },
            assertion: None,
            spelling: None,
            traceparent: None,
            is_mcp: false,
            has_body: false,
            permit,
            config,
            target,
            headers,
            adapters,
            client,
            consumed,
        })
    }

    /// Adds what may have to be waited for: the signed assertion, and the capitals of header names. `received` are the
    /// request's extensions, which have the client's capitals if some upstream wants those.
    pub async fn complete(&mut self, signer: &Signer, received: &'a Extensions, now: Time) -> Result<(), Refusal> {
        if let (Some(who), Some(header)) = (self.who, &self.upstream.jwt_header) {
            let assertion = who.assertion((&self.config.site.origin, &self.upstream.name), header, signer, now).await?;
            self.assertion = Some((header, assertion));
        }
        if self.upstream.preserve_header_case {
            self.spelling = Some(received);
        } else if self.target.is_websocket {
            self.spelling = Some(Box::pin(super::spelling::for_handshakes()).await);
        }
        Ok(())
    }

    /// The upstream's, and then the route's, which win.
    pub(super) fn fixed_headers(&self) -> [&'a FixedHeaders; 2] {
        [&self.upstream.headers, &self.route().headers]
    }

    /// The headers that the config sets or removes for this request, beside those that it does for all.
    pub(super) fn configured_names(&self) -> Vec<HeaderName> {
        let fixed = self.fixed_headers().into_iter().flat_map(|fixed| &fixed.request).map(|(name, _)| name);
        fixed.chain(&self.upstream.jwt_header).cloned().collect()
    }

    pub fn route(&self) -> &'a Route {
        self.permit.route()
    }

    pub(super) fn version(&self) -> Version {
        self.target.version
    }

    /// Whether a header holds a credential that Doorward added.
    pub fn is_secret(&self, name: &HeaderName) -> bool {
        self.assertion.as_ref().is_some_and(|(header, _)| *header == name)
            || self.credentials.iter().any(|(header, _)| header == name)
            || self
                .fixed_headers()
                .iter()
                .flat_map(|fixed| &fixed.request)
                .any(|(header, value)| header == name && value.as_ref().is_some_and(HeaderValue::is_sensitive))
            || (self.who.is_some_and(|who| who.provider_tokens.is_some())
                && (name == AUTHORIZATION || name == headers::X_FORWARDED_ACCESS_TOKEN))
    }
}

impl Head for Outbound<'_> {
    fn method(&self) -> &http::Method {
        &self.target.method
    }

    fn path(&self) -> &PathAndQuery {
        &self.path
    }

    fn host(&self) -> &HeaderValue {
        self.upstream
            .host
            .as_ref()
            .or_else(|| self.route().mcp.as_ref()?.host.as_ref())
            .unwrap_or(&self.target.authority)
    }

    fn is_idempotent(&self) -> bool {
        self.target.method.is_idempotent() && self.target.overrides.all().all(Method::is_idempotent)
    }

    fn is_grpc(&self) -> bool {
        is_grpc(self.headers)
    }

    fn is_websocket(&self) -> bool {
        self.target.is_websocket
    }

    /// A backend takes a body that it leaves unread for the next request, and many expect none with these methods.
    fn is_last(&self) -> bool {
        let is_unusual = || match self.target.method {
            Method::GET | Method::HEAD | Method::OPTIONS | Method::TRACE => true,
            Method::DELETE => !signs_in_connection(self.headers),
            _ => false,
        };
        !self.upstream.reuse_connections || (self.has_body && is_unusual())
    }

    fn spelling(&self) -> Option<&Extensions> {
        self.spelling
    }

    fn header_count(&self) -> usize {
        self.headers.len() + OWN_HEADERS
    }

    fn write_headers(&self, ours: &mut impl HeaderSink) {
        // None of these can have another's name: `Passing` holds back the client's, and the config refuses its own.
        ours.add(&HOST, self.host());
        self.add_passing(ours);
        self.add_forwarding(ours);
        if let Some(who) = self.who {
            ours.add_claims(who, &self.config.headers, self.upstream.header_encoding);
        }
        if let Some((name, assertion)) = &self.assertion {
            ours.add(name, assertion);
        }

        // These can, so each one says whether it gives way or wins.
        if let Some(traceparent) = &self.traceparent {
            ours.add_if_missing(&TRACEPARENT, traceparent);
        }
        if self.client.via_trusted_proxy {
            self.add_from_proxy(ours);
        }
        for fixed in self.fixed_headers() {
            ours.apply(&fixed.request);
        }
        for (name, value) in self.credentials {
            ours.set(name, value);
        }
        if let Some(who) = self.who {
            self.adapt(who, ours);
        }
    }

    fn states_length(&self) -> bool {
        self.headers.contains_key(CONTENT_LENGTH)
    }

    fn trailers(&self) -> Vec<HeaderName> {
        headers::items(self.headers, &TRAILER).filter_map(|name| name.parse().ok()).collect()
    }
}

impl Outbound<'_> {
    /// What passes of the client's headers, and our own for this hop.
    fn add_passing(&self, ours: &mut impl HeaderSink) {
        let theirs = self.headers;
        let has_connection = theirs.keys().any(|name| name == CONNECTION);
        let this_hop: Vec<_> = if has_connection { headers::named_for_this_hop(theirs).collect() } else { Vec::new() };
        let is_for_this_hop =
            |name: &HeaderName| this_hop.iter().any(|named| named.eq_ignore_ascii_case(name.as_ref()));
        let passing = self.passing();
        let mut has_cookie = false;
        let mut has_te = false;
        for (name, value) in theirs {
            match *name {
                HOST => {}
                COOKIE => has_cookie = true,
                TE => has_te = true,
                _ if self.takes_over(name) || !passing.allows(name, value) || is_for_this_hop(name) => {}
                CONTENT_LENGTH => ours.add_stated_length(value),
                _ => ours.add(name, value),
            }
        }
        if has_cookie && let Some(cookie) = cookies::for_backend(theirs, &self.config.site) {
            ours.add(&COOKIE, &cookie);
        }
        if self.target.is_websocket {
            ours.add(&CONNECTION, &HeaderValue::from_static("upgrade"));
            ours.add(&UPGRADE, &HeaderValue::from_static("websocket"));
            return;
        }
        if self.is_last() {
            ours.add(&CONNECTION, &HeaderValue::from_static("close"));
        }
        if has_te && headers::has_item(theirs, &TE, "trailers") {
            ours.add(&TE, &HeaderValue::from_static("trailers"));
        }
    }

    fn add_forwarding(&self, ours: &mut impl HeaderSink) {
        static NAMES: [HeaderName; 4] = [X_FORWARDED_FOR, X_FORWARDED_PROTO, X_FORWARDED_HOST, X_REQUEST_ID];
        let scheme = if self.client.is_https { &HTTPS } else { &HTTP };
        let values = [&self.client.forwarded_for, scheme, &self.target.authority, &self.client.request_id];
        for (name, value) in NAMES.iter().zip(values) {
            ours.add(name, value);
        }
        if let Some((prefix, _)) = &self.route().strip_prefix {
            ours.add(&X_FORWARDED_PREFIX, &headers::value(prefix));
        }
    }

    /// What a trusted proxy has said of the way in.
    fn add_from_proxy(&self, ours: &mut impl HeaderSink) {
        for name in self.adapters.iter().flat_map(|adapter| adapter.proxy_headers()) {
            if let Some(value) = self.headers.get(*name) {
                ours.add_if_missing(&HeaderName::from_static(name), value);
            }
        }
    }

    fn adapt(&self, who: &VerifiedCredential, ours: &mut impl HeaderSink) {
        for adapter in self.adapters {
            adapter.add_to_request(who, ours);
            // It may have put a token of its own in the assertion's header.
            if let Some((name, assertion)) = &self.assertion {
                ours.set(name, assertion);
            }
        }
    }

    fn passing(&self) -> Passing<'_> {
        Passing {
            config: self.config,
            route: self.route(),
            fixed: self.fixed_headers(),
            jwt_header: self.upstream.jwt_header.as_ref(),
            who: self.who,
            consumed: self.consumed,
            is_authorization_ours: self.adapters.iter().any(|adapter| adapter.owns_authorization()),
        }
    }

    /// Whether the proxy sets this header of the client's anew, or answers it itself.
    fn takes_over(&self, name: &HeaderName) -> bool {
        name == EXPECT
            || self.assertion.as_ref().is_some_and(|(header, _)| *header == name)
            || (self.traceparent.is_some() && name == TRACEPARENT)
            || self.credentials.iter().any(|(header, _)| headers::same_name(header.as_ref(), name.as_ref()))
            // Doorward has judged the origin, and must be able to read a list of tools.
            || (self.is_mcp && (name == ORIGIN || name == ACCEPT_ENCODING))
    }
}

/// About how many headers Doorward adds, so that a map seldom has to grow.
const OWN_HEADERS: usize = 14;

static TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
static HTTP: HeaderValue = HeaderValue::from_static("http");
static HTTPS: HeaderValue = HeaderValue::from_static("https");

/// The path and query as they came, less the route's prefix and a credential in the query.
fn path(target: &Target, route: &Route, consumed: Option<Carrier>) -> Result<PathAndQuery, Refusal> {
    let credential = route.websocket_query.as_deref().filter(|_| consumed == Some(Carrier::Query));
    if let (None, None, Some(all)) = (&route.strip_prefix, credential, target.uri.path_and_query())
        // A whole URL may have a query and no path.
        && !all.as_str().starts_with('?')
    {
        return Ok(all.clone());
    }
    let stripped = route.strip_prefix.as_ref().map_or(0, |(_, segments)| *segments);
    let rest = target.path().splitn(stripped + 2, '/').nth(stripped + 1).unwrap_or_default();
    // What is left would be read as a host and a path, which is a reading that no route has authorized.
    let start = percent_encoding::percent_decode_str(rest).find(|byte| !byte.is_ascii_whitespace());
    if stripped > 0 && matches!(start, Some(b'/' | b'\\')) {
        return Err(Reason::BadRequest.says("The path has a doubled slash after its prefix."));
    }
    let is_credential =
        |pair: &str| form_urlencoded::parse(pair.as_bytes()).any(|(name, _)| Some(&*name) == credential);
    let pairs: Vec<_> =
        target.uri.query().into_iter().flat_map(|query| query.split('&')).filter(|x| !is_credential(x)).collect();
    let query = if pairs.is_empty() { String::new() } else { format!("?{}", pairs.join("&")) };
    format!("/{rest}{query}").try_into().map_err(Refusal::internal)
}
