//! Where the headers of a request to a backend are written: into a map for hyper, or as lines for the wire.

use std::ops::Range;

use http::header::{AUTHORIZATION, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::connection_auth::has_connection_scheme;
use crate::config::HeaderEncoding;
use crate::identity::callers::VerifiedCredential;
use crate::platform::web::headers;

/// Both kinds end up with the same headers. Only `add` is cheap for both: the others search the lines so far.
pub trait HeaderSink {
    /// The first value of that name.
    fn first(&self, name: &HeaderName) -> Option<&[u8]>;

    /// Beside any earlier one.
    fn add(&mut self, name: &HeaderName, value: &HeaderValue);

    fn remove_all(&mut self, name: &HeaderName);

    /// In place of any earlier one.
    fn set(&mut self, name: &HeaderName, value: &HeaderValue) {
        self.remove_all(name);
        self.add(name, value);
    }

    fn add_if_missing(&mut self, name: &HeaderName, value: &HeaderValue) {
        if self.first(name).is_none() {
            self.add(name, value);
        }
    }

    /// The client's `Content-Length`.
    fn add_stated_length(&mut self, value: &HeaderValue) {
        self.add(&CONTENT_LENGTH, value);
    }

    /// `more` is the config's `[headers]`.
    fn add_claims(&mut self, who: &VerifiedCredential, more: &[(HeaderName, String)], encoding: HeaderEncoding) {
        for (name, value) in who.headers.get(&who.caller, more, encoding) {
            self.add(name, value);
        }
    }

    /// `request_headers` or `response_headers`, where no value means none at all.
    fn apply(&mut self, fixed: &[(HeaderName, Option<HeaderValue>)]) {
        for (name, value) in fixed {
            match value {
                Some(value) => self.set(name, value),
                None => self.remove_all(name),
            }
        }
    }
}

impl HeaderSink for HeaderMap {
    fn first(&self, name: &HeaderName) -> Option<&[u8]> {
        self.get(name).map(HeaderValue::as_bytes)
    }

    fn add(&mut self, name: &HeaderName, value: &HeaderValue) {
        self.append(name, value.clone());
    }

    fn remove_all(&mut self, name: &HeaderName) {
        self.remove(name);
    }

    fn set(&mut self, name: &HeaderName, value: &HeaderValue) {
        self.insert(name, value.clone());
    }
}

/// The header lines of an HTTP/1.1 head.
pub(super) struct Lines<'a> {
    out: &'a mut Vec<u8>,
    /// Where the first of them is.
    start: usize,
    /// Saves a search in the many requests that have none.
    had_authorization: bool,
}

impl<'a> Lines<'a> {
    /// They go after what `out` holds.
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Self { start: out.len(), out, had_authorization: false }
    }

    /// Whether these headers may sign their connection in.
    pub fn sign_in_connection(&self) -> bool {
        self.had_authorization && self.named(&AUTHORIZATION).any(|(_, value)| has_connection_scheme(value))
    }

    /// Where each line of that name is, and its value. No name or value can hold a line end.
    fn named<'s, 'n>(&'s self, name: &'n HeaderName) -> impl Iterator<Item = (Range<usize>, &'s [u8])> + use<'s, 'n> {
        let out = self.out.as_slice();
        let start = self.start;
        let name = name.as_str().as_bytes();
        let mut next = start;
        memchr::memchr_iter(b'\n', out.get(start..).unwrap_or_default()).filter_map(move |at| {
            let place = next..start + at + 1;
            next = place.end;
            let (found, rest) = out.get(place.clone())?.split_at_checked(name.len())?;
            let value = rest.strip_prefix(b": ")?.strip_suffix(b"\r\n")?;
            (found == name).then_some((place, value))
        })
    }

    fn place_of(&self, name: &HeaderName) -> Option<Range<usize>> {
        self.named(name).next().map(|(place, _)| place)
    }
}

impl HeaderSink for Lines<'_> {
    fn first(&self, name: &HeaderName) -> Option<&[u8]> {
        self.named(name).next().map(|(_, value)| value)
    }

    #[inline]
    fn add(&mut self, name: &HeaderName, value: &HeaderValue) {
        let name = name.as_str();
        self.had_authorization |= name == "authorization";
        headers::write_line(self.out, name, value.as_bytes());
    }

    fn remove_all(&mut self, name: &HeaderName) {
        while let Some(place) = self.place_of(name) {
            self.out.drain(place);
        }
    }

    /// Whoever writes the body states its length.
    fn add_stated_length(&mut self, _: &HeaderValue) {}

    fn add_claims(&mut self, who: &VerifiedCredential, more: &[(HeaderName, String)], encoding: HeaderEncoding) {
        self.out.extend_from_slice(who.headers.lines(&who.caller, more, encoding));
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::gateway::proxy::connection_auth::signs_in_connection;

    const REQUEST_LINE: &[u8] = b"a: /a HTTP/1.1\r\n";
    const NAMES: [&str; 5] = ["a", "ab", "b", "authorization", "x-authorization"];
    const VALUES: [&str; 6] = ["", "1", "a: 1", ": ", "NTLM x", "Basic x, negotiate"];

    fn edit(sink: &mut impl HeaderSink, (kind, name, value): (u8, &'static str, &'static str)) {
        let name = HeaderName::from_static(name);
        let value = HeaderValue::from_static(value);
        match kind {
            0 => sink.set(&name, &value),
            1 => sink.remove_all(&name),
            2 => sink.add_if_missing(&name, &value),
            _ => sink.add(&name, &value),
        }
    }

    proptest! {
        #[test]
        fn lines_and_a_map_agree_after_any_edits(edits in vec((0..5_u8, select(&NAMES), select(&VALUES)), 0..12)) {
            let mut wire = REQUEST_LINE.to_vec();
            let mut lines = Lines::new(&mut wire);
            let mut map = HeaderMap::new();
            for one in edits {
                edit(&mut lines, one);
                edit(&mut map, one);
            }
            for name in NAMES.map(HeaderName::from_static) {
                prop_assert_eq!(lines.first(&name), map.first(&name));
            }
            prop_assert_eq!(lines.sign_in_connection(), signs_in_connection(&map));

            wire.extend_from_slice(b"\r\n");
            let mut space = [httparse::EMPTY_HEADER; 12];
            let (_, parsed) = httparse::parse_headers(wire.strip_prefix(REQUEST_LINE).unwrap(), &mut space)?.unwrap();
            let mut read = HeaderMap::new();
            for header in parsed {
                read.append(header.name.parse::<HeaderName>()?, HeaderValue::from_bytes(header.value.trim_ascii())?);
            }
            map.values_mut().for_each(|value| *value = headers::value(value.as_bytes().trim_ascii()));
            prop_assert_eq!(read, map);
        }
    }
}
