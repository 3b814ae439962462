//! Watches the body of a POST for `_method`, so that the backend gets that field only once its method is authorized.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, Method};

use super::headers;
use super::method_field::{Json, Multipart, Reader, UrlEncoded};
use super::part_heads::PartHeads;
use crate::platform::base::refusal::{Reason, Refusal};

/// How much padding may follow a refused method before it counts as the whole value.
const MAX_HELD: usize = 256;

/// Says whether the caller may use a method. It may be asked again about the same one.
pub type Judge = Box<dyn FnMut(&Method) -> Result<(), Refusal> + Send + Sync>;

/// The ways in which some backend may read a body.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct FormKinds {
    url_encoded: bool,
    multipart: bool,
    json: bool,
}

impl FormKinds {
    /// `None` for a body that is no form.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        // Rack takes a body with no type for a form. A header that `Connection` names does not reach it.
        let is_untyped = !headers.contains_key(CONTENT_TYPE) || headers::has_item(headers, &CONNECTION, "content-type");
        let mut kinds = Self { url_encoded: is_untyped, ..Self::default() };
        for text in content_types(headers) {
            let is_multipart = text.contains("multipart/");
            // It does the same with a multipart body that has no boundary.
            let boundary = text.split_once("boundary=").map(|(_, rest)| rest.strip_prefix('"').unwrap_or(rest));
            let has_boundary = boundary.is_some_and(|rest| rest.starts_with(|c| !matches!(c, '"' | ';' | ',')));
            kinds.url_encoded |= text.contains("urlencoded") || !text.contains('/') || (is_multipart && !has_boundary);
            kinds.multipart |= is_multipart;
            // Laravel looks for these anywhere in the header.
            kinds.json |= text.contains("/json") || text.contains("+json");
        }
        (kinds != Self::default()).then_some(kinds)
    }

    /// Express inflates a form, and would then find a field that Doorward could not see.
    pub fn refuse_compressed(self, headers: &HeaderMap) -> Result<(), Refusal> {
        let is_plain =
            |value: &http::HeaderValue| value.is_empty() || value.as_bytes().eq_ignore_ascii_case(b"identity");
        let is_compressed = !headers.get_all(CONTENT_ENCODING).iter().all(is_plain);
        if self.url_encoded && is_compressed && headers.contains_key(CONTENT_TYPE) {
            let detail = "A compressed form cannot be checked for `_method`. Send it uncompressed, or, if it is not a \
                          form, with its own Content-Type.";
            return Err(Reason::BadRequest.says(detail));
        }
        Ok(())
    }
}

/// In any spelling, and in lower case.
fn content_types(headers: &HeaderMap) -> impl Iterator<Item = String> {
    let lines = headers.iter().filter(|(name, _)| headers::same_name(b"content-type", name.as_ref()));
    lines.map(|(_, value)| String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase())
}

pub struct FormWatch {
    readers: Vec<Box<dyn Reader>>,
    judge: Judge,
    /// The end of a value that is refused unless more follows. A backend may act on a body that breaks off.
    held: Bytes,
    /// Why it has stopped the body. To the proxy, that only seems to have broken off.
    pub stopped: Arc<OnceLock<Refusal>>,
}

impl FormWatch {
    pub fn new(kinds: FormKinds, headers: &HeaderMap, judge: Judge) -> Self {
        let mut readers: Vec<Box<dyn Reader>> = Vec::new();
        if kinds.url_encoded {
            readers.push(Box::<UrlEncoded>::default());
        }
        if kinds.multipart {
            readers.push(Box::new(Multipart::new(PartHeads::new(content_types(headers)))));
        }
        if kinds.json {
            readers.push(Box::<Json>::default());
        }
        Self { readers, judge, held: Bytes::new(), stopped: Arc::default() }
    }

    /// Takes the body's next piece, and returns what may go on to the backend.
    pub fn pass(&mut self, piece: Bytes, is_last: bool) -> Result<Bytes, Refusal> {
        let undecided = self.read(&piece, is_last).map_err(|refusal| self.stopped.get_or_init(|| refusal).clone())?;
        let mut ready = if self.held.is_empty() { piece } else { [&self.held[..], &piece[..]].concat().into() };
        self.held = ready.split_off(ready.len().saturating_sub(undecided));
        Ok(ready)
    }

    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// Returns how many of the last bytes must be held back.
    fn read(&mut self, piece: &[u8], is_last: bool) -> Result<usize, Refusal> {
        let mut undecided = 0;
        for reader in &mut self.readers {
            let mut pending_for = self.held.len();
            for byte in piece {
                reader.push(*byte).map_or(Ok(()), &mut self.judge)?;
                pending_for = if reader.pending().is_some() { pending_for + 1 } else { 0 };
            }
            match reader.pending().map_or(Ok(()), &mut self.judge) {
                Ok(()) => {}
                Err(refusal) if is_last || pending_for > MAX_HELD => return Err(refusal),
                Err(_) => undecided = undecided.max(pending_for),
            }
        }
        Ok(undecided)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORM: &str = "application/x-www-form-urlencoded";
    const PARTS: &str = "multipart/form-data; boundary=b";
    const JSON: &str = "application/json";

    /// What the backend gets, and whether that is all, when DELETE is refused.
    fn watch(content_type: &str, body: &[u8], piece_size: usize) -> (Vec<u8>, bool) {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, headers::value(content_type))]);
        let judge = |method: &Method| if method == Method::DELETE { Err(Refusal::sign_in_required()) } else { Ok(()) };
        let mut watch = FormWatch::new(FormKinds::of(&headers).unwrap(), &headers, Box::new(judge));
        let mut passed = Vec::new();
        for piece in body.chunks(piece_size) {
            match watch.pass(Bytes::copy_from_slice(piece), false) {
                Ok(ready) => passed.extend(ready),
                Err(_) => return (passed, false),
            }
        }
        (passed, watch.pass(Bytes::new(), true).is_ok())
    }

    fn part(headers: &str, value: &str) -> String {
        format!("--b\r\nContent-Disposition: form-data; {headers}\r\n\r\n{value}\r\n--b--\r\n")
    }

    #[test]
    fn a_refused_method_is_stopped_however_it_is_written_and_cut_up() {
        let padded = format!("_method=DELETE{}", "+".repeat(2 * MAX_HELD));
        let forms = [
            "_method=DELETE",
            "a=1&_method=PUT&_method=delete&b=2",
            "a=1;%5Fmethod=D%45LETE",
            "+.method=+DELETE%20",
            "[_method]=DELETE",
            "_method[0]=DELETE",
            "_method%00;x=DELETE",
            "a=%&_method=DELETE",
            &padded,
        ];
        let parts = [
            part("name=\"_method\"", "DELETE"),
            part("name=_method", " delete "),
            part("name='_m\\ethod'; x=\"--b\"\r\nContent-Type: text/plain", "DELETE"),
            part("name=_me\0=x\r\nthod", "DELETE"),
            part("x=\0; name=_method", "DELETE"),
            part("\r\nContent-ID: _method", "DELETE"),
            part("x=y\n\nContent-Disposition: form-data; name=_method", "DELETE--b"),
            part("name=\"\x1b(B_method\"\r\nContent-Type: text/plain; charset=ISO-2022-JP", "DEL\x1b(BETE"),
            part("name=\"_method\"", "PUT") + &part("name=\"_method\"", "DELETE"),
            part("name=\"_method\"", "DELETE").replace('\r', ""),
            "--b\r\n\r\nContent-Disposition: form-data; name=_method\r\n\r\nDELETE".into(),
            part("name=a", "x").replace("\r\n--b--\r\n", "") + &part("name=_method", "DELETE"),
            "--b\r\nContent-Disposition: form-data; name=_method\r\n\0\r\nDELETE".into(),
        ];
        let objects = [
            r#"{"_method":"DELETE"}"#,
            r#"{"a":["\\", "\"]", {"b":1}], "\u005fmethod" : "\u0044elete\n"}"#,
            r#"{"_method":["DELETE"]}"#,
        ];
        let others = [("multipart/form-data", forms[0]), ("", forms[0]), ("text/plain; a=+json", objects[0])];
        let ambiguous = [
            "multipart/form-data; boundary=a; boundary=b",
            "multipart/form-data; BOUNDARY=aboundary; x=b",
            "multipart/form-data; boundary=a; boundary*=utf-8''b",
            "multipart/form-data; boundary=\"\\b\"",
        ];
        let all = (forms.into_iter().map(|body| (FORM, body)))
            .chain(parts.iter().map(|body| (PARTS, body.as_str())))
            .chain(objects.map(|body| (JSON, body)))
            .chain(others)
            .chain(ambiguous.map(|content_type| (content_type, parts[0].as_str())));
        for (content_type, body) in all {
            for size in 1..=body.len() {
                let (passed, is_whole) = watch(content_type, body.as_bytes(), size);
                assert!(!is_whole, "{body:?} in pieces of {size}");
                assert!(watch(content_type, &passed, body.len()).1, "{body:?} in pieces of {size} gave {passed:?}");
            }
        }
    }

    #[test]
    fn other_bodies_pass_unchanged() {
        for (content_type, body) in [
            (FORM, "_method=PUT&action=delete".into()),
            (FORM, "_method=deleted&_method=delete+all".into()),
            (FORM, "http_method=DELETE&hook[_method]=DELETE&note=_method=DELETE".into()),
            (PARTS, part("name=\"_method\"", "PUT") + &part("name=\"action\"", "delete")),
            (PARTS, part("name=\"_method\"", "") + &part("name=\"action\"", "delete")),
            (PARTS, part("name=\"http_method\"", "DELETE") + &part("name=\"hook[_method]\"", "DELETE")),
            (
                PARTS,
                part("name=\"f\"; filename=\"a.html\"", "<input name=\"_method\" value=\"DELETE\">\n&_method=DELETE&"),
            ),
            (PARTS, part("name=\"f\"", "<input name=\"_method\" value=\"PUT\">\nDelete\n")),
            (PARTS, part("name=\"f\"", "# ------\nself.method = _method\n\"DELETE\"\n")),
            (PARTS, part("name=\"f\"", "<input name=\"_method\">\n") + &part("name=\"old\"", "delete")),
            (JSON, r#"{"items":[{"_method":"DELETE"}],"a":"_method","b":"DELETE"}"#.into()),
            (JSON, r#"{"_method":"PUT","text":"\"_method\":\"DELETE\""}"#.into()),
        ] {
            let body: String = body;
            for size in 1..=body.len() {
                assert_eq!(watch(content_type, body.as_bytes(), size), (body.clone().into(), true), "{body:?}");
            }
        }
    }
}
