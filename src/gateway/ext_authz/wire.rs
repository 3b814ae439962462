//! The fields of `envoy.service.auth.v3` that Doorward uses, under Envoy's numbers. Decoding skips all others.

use bytes::Bytes;
use prost::Message;

/// `google.rpc.Code`. To Envoy, any other than `OK` is a denial.
pub const OK: i32 = 0;
pub const PERMISSION_DENIED: i32 = 7;

/// `HeaderAppendAction`, which Envoy reads only for the headers of a backend's response. Elsewhere a header replaces.
pub const APPEND: i32 = 0;
pub const ADD_IF_ABSENT: i32 = 1;
pub const OVERWRITE: i32 = 2;

#[derive(Message)]
pub struct CheckRequest {
    #[prost(message, optional, tag = "1")]
    pub attributes: Option<AttributeContext>,
}

#[derive(Message)]
pub struct AttributeContext {
    #[prost(message, optional, tag = "1")]
    pub source: Option<Peer>,
    #[prost(message, optional, tag = "4")]
    pub request: Option<Request>,
}

#[derive(Message)]
pub struct Peer {
    #[prost(message, optional, tag = "1")]
    pub address: Option<Address>,
}

#[derive(Message)]
pub struct Address {
    #[prost(message, optional, tag = "1")]
    pub socket_address: Option<SocketAddress>,
}

#[derive(Message)]
pub struct SocketAddress {
    #[prost(string, tag = "2")]
    pub address: String,
}

#[derive(Message)]
pub struct Request {
    #[prost(message, optional, tag = "2")]
    pub http: Option<HttpRequest>,
}

/// Its strings are read as bytes, which are slices of the message.
#[derive(Message)]
pub struct HttpRequest {
    #[prost(bytes = "bytes", tag = "2")]
    pub method: Bytes,
    /// A map, which on the wire is a list of keys and values. Envoy joins a header's lines with commas.
    #[prost(message, repeated, tag = "3")]
    pub headers: Vec<ReceivedHeader>,
    /// With the query.
    #[prost(bytes = "bytes", tag = "4")]
    pub path: Bytes,
    #[prost(bytes = "bytes", tag = "5")]
    pub host: Bytes,
    #[prost(bytes = "bytes", tag = "6")]
    pub scheme: Bytes,
    /// In place of `headers`, with `encode_raw_headers`: each line as it came.
    #[prost(message, optional, tag = "13")]
    pub header_map: Option<HeaderMap>,
}

#[derive(Message)]
pub struct HeaderMap {
    #[prost(message, repeated, tag = "1")]
    pub headers: Vec<ReceivedHeader>,
}

#[derive(Message)]
pub struct ReceivedHeader {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub value: Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    pub raw_value: Bytes,
}

#[derive(Message)]
pub struct CheckResponse {
    #[prost(message, optional, tag = "1")]
    pub status: Option<Status>,
    #[prost(message, optional, tag = "2")]
    pub denied_response: Option<DeniedHttpResponse>,
    #[prost(message, optional, tag = "3")]
    pub ok_response: Option<OkHttpResponse>,
}

/// Both `google.rpc.Status` and `envoy.type.v3.HttpStatus`.
#[derive(Message)]
pub struct Status {
    #[prost(int32, tag = "1")]
    pub code: i32,
}

#[derive(Message)]
pub struct DeniedHttpResponse {
    #[prost(message, optional, tag = "1")]
    pub status: Option<Status>,
    #[prost(message, repeated, tag = "2")]
    pub headers: Vec<HeaderValueOption>,
    #[prost(string, tag = "3")]
    pub body: String,
}

/// Envoy sets `headers` first, and then removes.
#[derive(Message)]
pub struct OkHttpResponse {
    #[prost(message, repeated, tag = "2")]
    pub headers: Vec<HeaderValueOption>,
    #[prost(string, repeated, tag = "5")]
    pub headers_to_remove: Vec<String>,
    #[prost(message, repeated, tag = "6")]
    pub response_headers_to_add: Vec<HeaderValueOption>,
    #[prost(string, repeated, tag = "8")]
    pub query_parameters_to_remove: Vec<String>,
}

#[derive(Message)]
pub struct HeaderValueOption {
    #[prost(message, optional, tag = "1")]
    pub header: Option<HeaderValue>,
    #[prost(int32, tag = "3")]
    pub append_action: i32,
}

#[derive(Message)]
pub struct HeaderValue {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, tag = "2")]
    pub value: String,
}

impl HeaderValueOption {
    /// The filter does not read `raw_value`, and fails a whole answer for one string that is not UTF-8.
    pub fn new(name: &http::HeaderName, value: &http::HeaderValue, append_action: i32) -> Self {
        let value = String::from_utf8_lossy(value.as_bytes()).into_owned();
        Self { header: Some(HeaderValue { key: name.as_str().into(), value }), append_action }
    }
}
