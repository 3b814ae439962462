//! Header names and the rules about them: which are Doorward's to set, and which end at each hop.

use http::header::{AUTHORIZATION, CONNECTION, CONTENT_LENGTH, COOKIE, HOST};
use http::{HeaderMap, HeaderName, HeaderValue};

pub const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");
pub const X_FORWARDED_ACCESS_TOKEN: HeaderName = HeaderName::from_static("x-forwarded-access-token");
pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub const X_FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
pub const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub const USER: HeaderName = HeaderName::from_static("x-forwarded-user");
pub const USERNAME: HeaderName = HeaderName::from_static("x-forwarded-preferred-username");
pub const EMAIL: HeaderName = HeaderName::from_static("x-forwarded-email");
pub const GROUPS: HeaderName = HeaderName::from_static("x-forwarded-groups");
pub const ROLES: HeaderName = HeaderName::from_static("x-forwarded-roles");
pub const SCOPES: HeaderName = HeaderName::from_static("x-forwarded-scopes");
pub const TOKEN_ID: HeaderName = HeaderName::from_static("x-forwarded-token-id");
pub const SESSION_KEY: HeaderName = HeaderName::from_static("x-forwarded-session-key");
pub const AUTH_METHOD: HeaderName = HeaderName::from_static("x-forwarded-auth-method");
pub const ACTOR: HeaderName = HeaderName::from_static("x-forwarded-actor");
pub const AMR: HeaderName = HeaderName::from_static("x-forwarded-amr");
pub const TRUNCATED: HeaderName = HeaderName::from_static("x-forwarded-truncated");

pub const CLAIMS: [HeaderName; 12] =
    [USER, USERNAME, EMAIL, GROUPS, ROLES, SCOPES, TOKEN_ID, SESSION_KEY, AUTH_METHOD, AMR, ACTOR, TRUNCATED];

/// On the API's responses since release 0.2.0. Release 0.1.0 ignores options that it does not know, and reports success.
pub const API_LEVEL: HeaderName = HeaderName::from_static("x-doorward-api");

/// For this host alone: its subdomains may not be ours.
pub const HSTS: &str = "max-age=31536000";

/// Backends trust these when they come from a gateway: ours, other gateways', and those that change what a request
/// means after it was authorized. A final `-` makes a prefix.
const TRUSTED: [&str; 33] = [
    "x-forwarded-",
    "x-forwarded",
    "forwarded",
    "x-request-id",
    "x-real-ip",
    "x-client-ip",
    "true-client-ip",
    "remote-user",
    "remote-groups",
    "remote-email",
    "remote-name",
    "x-remote-",
    "x-auth-request-",
    "x-webauth-",
    "x-pomerium-",
    "x-authentik-",
    "x-vouch-",
    "x-goog-authenticated-user-",
    "x-goog-iap-",
    "x-amzn-oidc-",
    "x-ms-client-principal",
    "x-ms-client-principal-",
    "cf-access-authenticated-user-email",
    "tailscale-user-",
    "gap-auth",
    "x-original-url",
    "x-original-uri",
    "x-original-method",
    "x-rewrite-url",
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
    "proxy",
];

/// The response headers that suit nearly any app. A content security policy must be the app's own.
pub fn for_security(is_https: bool) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
    let usual = [
        (http::header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (http::header::X_FRAME_OPTIONS, "SAMEORIGIN"),
        (http::header::REFERRER_POLICY, "strict-origin-when-cross-origin"),
    ];
    let all = usual.into_iter().chain(is_https.then_some((http::header::STRICT_TRANSPORT_SECURITY, HSTS)));
    all.map(|(name, value)| (name, HeaderValue::from_static(value)))
}

/// CGI-style backends turn every character that is not a letter or digit into `_`, so `X_Org` and `X.Org` are `X-Org`.
pub fn same_name(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len()
        && a.iter().zip(b).all(|(a, b)| a == b || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric()))
}

/// Whether a client must never be able to send this header to a backend.
pub fn is_trusted(name: &HeaderName) -> bool {
    let name = name.as_str().as_bytes();
    matches!(name.first(), Some(b'x' | b'f' | b't' | b'r' | b'c' | b'g' | b'p'))
        && TRUSTED.iter().any(|entry| {
            let compared = if entry.ends_with('-') { name.get(..entry.len()) } else { Some(name) };
            compared.is_some_and(|compared| same_name(compared, entry.as_bytes()))
        })
}

/// Whether it is another spelling of a header that a backend trusts. An ingress removes only the spellings that its
/// rules list.
pub fn is_disguised(name: &HeaderName, own_headers: &[HeaderName]) -> bool {
    let is_odd = name.as_str().bytes().any(|b| !b.is_ascii_alphanumeric() && b != b'-');
    let is_own = |reserved: &HeaderName| reserved != name && same_name(reserved.as_ref(), name.as_ref());
    (is_odd && is_trusted(name)) || own_headers.iter().any(is_own)
}

pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

/// Whether the config may not use this name for a header of its own.
pub fn is_reserved(name: &HeaderName) -> bool {
    let forwarding = [X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO, X_FORWARDED_PREFIX, X_REQUEST_ID];
    let mut ours = [HOST, COOKIE, AUTHORIZATION, CONTENT_LENGTH, X_API_KEY].into_iter().chain(forwarding).chain(CLAIMS);
    is_hop_by_hop(name) || ours.any(|reserved| same_name(reserved.as_ref(), name.as_ref()))
}

/// The items of a comma-separated header, over all its lines. One that is not UTF-8 comes as U+FFFD.
pub fn items<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl DoubleEndedIterator<Item = &'a str> + use<'a> {
    let parts = headers.get_all(name).into_iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    parts.map(|part| str::from_utf8(part.trim_ascii()).unwrap_or("\u{fffd}")).filter(|item| !item.is_empty())
}

/// The headers that `Connection` says end at this hop, beyond the usual one.
pub fn named_for_this_hop(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(CONNECTION).into_iter().map(HeaderValue::as_bytes);
    let lines = lines.filter(|line| !line.eq_ignore_ascii_case(b"keep-alive"));
    lines.flat_map(|line| line.split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
}

pub fn has_item(headers: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    items(headers, name).any(|item| item.eq_ignore_ascii_case(wanted))
}

/// For text that is known to hold no control characters. Were there any, the value would be empty.
pub fn value(text: impl AsRef<[u8]>) -> HeaderValue {
    HeaderValue::from_bytes(text.as_ref()).unwrap_or(HeaderValue::from_static(""))
}

/// As HTTP/1 has it. Neither a `HeaderName` nor a `HeaderValue` can hold a line end.
#[inline]
pub fn write_line(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    // Pushing a byte costs far less than copying a slice of two.
    out.extend_from_slice(name.as_bytes());
    out.push(b':');
    out.push(b' ');
    out.extend_from_slice(value);
    out.push(b'\r');
    out.push(b'\n');
}

/// A JWT as the value of `header`.
pub fn carrying(header: &HeaderName, jwt: &str) -> HeaderValue {
    if header == AUTHORIZATION { value(format!("Bearer {jwt}")) } else { value(jwt) }
}
