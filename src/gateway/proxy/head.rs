//! What the clients for HTTP/1.1 and HTTP/2 need to know of a request.

use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::sink::HeaderSink;
use crate::config::Routing;
use crate::platform::web::headers;

/// The head of a request to a backend. It is built anew for each try.
pub trait Head {
    fn method(&self) -> &Method;
    fn path(&self) -> &PathAndQuery;
    fn host(&self) -> &HeaderValue;

    fn write_headers(&self, ours: &mut impl HeaderSink);

    /// About how many headers it has.
    fn header_count(&self) -> usize {
        0
    }

    fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::with_capacity(self.header_count());
        self.write_headers(&mut headers);
        headers
    }

    fn states_length(&self) -> bool {
        false
    }

    fn trailers(&self) -> Vec<http::HeaderName> {
        Vec::new()
    }

    fn is_idempotent(&self) -> bool {
        self.method().is_idempotent()
    }

    fn is_grpc(&self) -> bool {
        false
    }

    fn is_websocket(&self) -> bool {
        false
    }

    /// Whether its HTTP/1 connection must close after it.
    fn is_last(&self) -> bool {
        false
    }

    fn spelling(&self) -> Option<&http::Extensions> {
        None
    }
}

/// Whether a backend would take this header as coming from a gateway.
pub(super) fn is_spoofable(name: &HeaderName, config: &Routing) -> bool {
    headers::is_trusted(name)
        || config.own_headers.iter().any(|header| headers::same_name(header.as_ref(), name.as_ref()))
}
