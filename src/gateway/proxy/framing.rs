//! What a backend's answer says of its body's length and coding, made fit to pass on.

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, Response, StatusCode};

use super::download::Download;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::headers;

pub(super) fn check(response: &mut Response<Download>) -> Result<(), Refusal> {
    if !response.body().is_end_stream() {
        refuse_unknown_coding(response.headers())?;
    }
    if response.status() == StatusCode::NO_CONTENT {
        // An HTTP/2 client would wait for that many bytes.
        response.headers_mut().remove(CONTENT_LENGTH);
    } else {
        state_length_once(response.headers_mut());
    }
    Ok(())
}

/// The header ends at this hop, so the client would take the coded bytes for the content.
fn refuse_unknown_coding(answer: &HeaderMap) -> Result<(), Refusal> {
    let is_known = |coding: &str| coding.eq_ignore_ascii_case("chunked") || coding.eq_ignore_ascii_case("identity");
    headers::items(answer, &TRANSFER_ENCODING).find(|coding| !is_known(coding)).map_or(Ok(()), |coding| {
        let cause = format!("the backend sent Transfer-Encoding: {coding:.40}; have it use Content-Encoding for that");
        Err(Reason::UpstreamUnavailable.says("The backend's answer cannot be forwarded.").because(cause))
    })
}

pub(super) fn is_number(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(u8::is_ascii_digit)
}

/// A length that is repeated becomes one number (RFC 9110, section 8.6). Any other that is no number is removed: that
/// is left only on an answer with no body.
fn state_length_once(answer: &mut HeaderMap) {
    let mut lines = answer.get_all(CONTENT_LENGTH).iter();
    if lines.next().is_none_or(|first| is_number(first.as_bytes()) && lines.next().is_none()) {
        return;
    }
    let stated: Vec<_> = headers::items(answer, &CONTENT_LENGTH).collect();
    let agreed = stated.first().filter(|first| is_number(first.as_bytes()) && stated.iter().all(|one| one == *first));
    match agreed.map(headers::value) {
        Some(length) => _ = answer.insert(CONTENT_LENGTH, length),
        None => _ = answer.remove(CONTENT_LENGTH),
    }
}
