//! Doorward's cookies: finding them, setting them, and keeping them apart from the backends'.
//!
//! The `Cookie` header is split as bytes and never re-encoded, because other apps' cookies may be malformed and must
//! pass exactly as they came.

use std::time::Duration;

use cookie::{Cookie, SameSite};
use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

use super::{Site, headers};
use crate::platform::base::refusal::{Reason, Refusal};

/// With three random characters, the name of a cookie that binds sign-in attempts to a browser.
pub const BINDING: &str = "dwl_";
pub const BINDING_SUFFIX: usize = 3;

fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    lines.flat_map(pieces).map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

/// What stands between a line's semicolons. Browsers send kilobytes of these with every request.
fn pieces(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(line.as_bytes());
    std::iter::from_fn(move || {
        let (piece, after) = rest.map(|rest| rest.split_at(memchr::memchr(b';', rest).unwrap_or(rest.len())))?;
        rest = after.get(1..);
        Some(piece)
    })
}

fn split(pair: &[u8]) -> (&[u8], &[u8]) {
    let (name, rest) = pair.split_at(memchr::memchr(b'=', pair).unwrap_or(pair.len()));
    (name.trim_ascii(), rest.get(1..).unwrap_or_default().trim_ascii())
}

/// Every value sent for the session cookie.
pub fn sessions<'a>(headers: &'a HeaderMap, site: &Site) -> impl Iterator<Item = &'a [u8]> {
    pairs(headers).filter_map(|pair| session_in(pair, site))
}

/// Another app's cookie is passed over at its first bytes.
fn session_in<'a>(pair: &'a [u8], site: &Site) -> Option<&'a [u8]> {
    let rest = pair.trim_ascii_start().strip_prefix(site.session_cookie.as_bytes())?;
    let [b'=', value @ ..] = rest.trim_ascii_start() else { return None };
    Some(value.trim_ascii()).filter(|value| !value.is_empty())
}

/// The session cookie's value.
pub fn only_session<'a>(headers: &'a HeaderMap, site: &Site) -> Result<Option<&'a [u8]>, Refusal> {
    let mut found = None;
    for line in headers.get_all(COOKIE) {
        for pair in pieces(line) {
            let Some(value) = session_in(pair, site) else { continue };
            if found.replace(value).is_some_and(|earlier| earlier != value) {
                let detail =
                    "This request has two session cookies; another site may have set one. Clear this site's cookies.";
                return Err(Reason::BadRequest.says(detail));
            }
        }
    }
    Ok(found)
}

/// Every binding cookie, as name and value.
pub fn bindings<'a>(headers: &'a HeaderMap, site: &Site) -> impl Iterator<Item = (&'a str, &'a str)> {
    let text =
        pairs(headers).map(split).filter_map(|(name, value)| str::from_utf8(name).ok().zip(str::from_utf8(value).ok()));
    text.filter(|(name, _)| name.strip_prefix(site.cookie_prefix).is_some_and(|name| is_binding(name.as_bytes())))
}

fn is_binding(name: &[u8]) -> bool {
    let suffix = name.strip_prefix(BINDING.as_bytes());
    suffix.is_some_and(|rest| {
        rest.len() == BINDING_SUFFIX && rest.iter().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(b))
    })
}

/// With or without `__Host-`, since a browser may hold both after a move to https.
fn is_ours(name: &[u8], site: &Site) -> bool {
    let [name, session] = [name, site.session_cookie.as_bytes()].map(|x| x.strip_prefix(b"__Host-").unwrap_or(x));
    is_binding(name) || name == session
}

/// For lines that were joined with commas. After one, our cookie would reach the backend inside another's value. To
/// split there instead would let that other cookie's site supply a session.
pub fn hides_ours(line: &HeaderValue, site: &Site) -> bool {
    let mut after_commas = pieces(line).flat_map(|pair| pair.split(|byte| *byte == b',').skip(1));
    after_commas.any(|pair| pair.contains(&b'=') && is_ours(split(pair).0, site))
}

/// The `Cookie` header for a backend: one line, as HTTP/1.1 wants it, without ours.
pub fn for_backend(headers: &HeaderMap, site: &Site) -> Option<HeaderValue> {
    let mut kept = Vec::new();
    for line in headers.get_all(COOKIE) {
        let mut separator: &[u8] = b"; ";
        for pair in pieces(line) {
            if session_in(pair, site).is_some() || is_ours(split(pair).0, site) {
                continue;
            }
            if !kept.is_empty() {
                kept.extend_from_slice(separator);
            }
            kept.extend_from_slice(if separator == b";" { pair } else { pair.trim_ascii_start() });
            separator = b";";
        }
    }
    (!kept.is_empty()).then(|| headers::value(kept))
}

/// Whether a backend's `Set-Cookie` would set one of ours.
pub fn sets_ours(line: &HeaderValue, site: &Site) -> bool {
    let (name, value) = split(pieces(line).next().unwrap_or_default());
    // A cookie with no name is sent back as its bare value, so `=name=x` returns as `name=x`.
    is_ours(if name.is_empty() { split(value).0 } else { name }, site)
}

fn build<'a>(name: &'a str, value: &'a str, life: Duration, site: &Site) -> Cookie<'a> {
    let life = life.try_into().unwrap_or(cookie::time::Duration::MAX);
    Cookie::build((name, value))
        .path("/")
        .http_only(true)
        .same_site(if site.same_site == super::SameSite::None { SameSite::None } else { SameSite::Lax })
        .secure(site.is_https)
        .max_age(life)
        .build()
}

/// A `Set-Cookie` value for a binding cookie.
pub fn binding(name: &str, value: &str, life: Duration, site: &Site) -> HeaderValue {
    headers::value(build(name, value, life, site).to_string())
}

/// A `Set-Cookie` value for the session cookie on `host`. A zero `life` removes it.
pub fn session(value: &str, life: Duration, site: &Site, host: &str) -> HeaderValue {
    let mut cookie = build(&site.session_cookie, value, life, site);
    // A binding cookie is never strict, since it must come along when the provider sends the browser back.
    if site.same_site == super::SameSite::Strict {
        cookie.set_same_site(SameSite::Strict);
    }
    if let Some(domain) = site.cookie_domain.as_ref().filter(|_| site.shares_cookie(host)) {
        cookie.set_domain(domain);
    }
    headers::value(cookie.to_string())
}
