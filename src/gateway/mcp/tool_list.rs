//! Takes tools out of the answer to `tools/list`, which is JSON or one of a stream of server-sent events.

use futures_util::{StreamExt, stream};
use http::Response;
use http::header::{CONTENT_LENGTH, ETAG};
use http_body_util::BodyExt;
use serde_json::value::{RawValue, to_raw_value};

use super::events::{self, Events, MAX_MESSAGE};
use super::object::Object;
use crate::gateway::proxy::Body;
use crate::platform::base::refusal::{Reason, Refusal};

/// `None` for a message that is no list of tools.
pub fn rewrite(text: &[u8], is_shown: &impl Fn(&str) -> bool) -> Option<Vec<u8>> {
    let mut message: Object<'_> = serde_json::from_slice(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text)).ok()?;
    let mut result = message.object("result")?;
    let mut tools: Vec<&RawValue> = serde_json::from_str(result.get("tools")?.get()).ok()?;
    tools.retain(|tool| {
        serde_json::from_str::<Object<'_>>(tool.get())
            .ok()
            .and_then(|tool| tool.text("name"))
            .is_some_and(|name| is_shown(&name))
    });
    let tools = to_raw_value(&tools).ok()?;
    let private = to_raw_value("private").ok()?;
    result.replace("tools", &tools);
    // The list is now one caller's.
    result.replace("cacheScope", &private);
    let result = to_raw_value(&result).ok()?;
    message.replace("result", &result);
    serde_json::to_vec(&message).ok()
}

/// `is_asked` says that the request was `tools/list`.
pub fn filter(
    mut response: Response<Body>,
    is_asked: bool,
    is_shown: impl Fn(&str) -> bool + Send + 'static,
) -> Result<Response<Body>, Refusal> {
    let headers = response.headers_mut();
    let is_stream = events::is_stream(headers);
    if !is_stream && !is_asked {
        return Ok(response);
    }
    if events::is_compressed(headers) {
        let refusal = Reason::UpstreamUnavailable.says("The MCP server's answer cannot be read.");
        return Err(refusal.because("it is compressed, though that was not asked for"));
    }
    headers.remove(CONTENT_LENGTH);
    headers.remove(ETAG);
    let mut events = Events::default();
    let mut whole = Vec::new();
    let pass_on = move |chunk: Option<Result<bytes::Bytes, axum::BoxError>>| {
        let out = match chunk.transpose()? {
            Some(chunk) if is_stream => events.push(&chunk, &|_, data| rewrite(data, &is_shown)),
            Some(chunk) => {
                whole.extend_from_slice(&chunk);
                Vec::new()
            }
            None if is_stream => Vec::new(),
            None => rewrite(&whole, &is_shown).unwrap_or(std::mem::take(&mut whole)),
        };
        let is_within = events.held() + whole.len() <= MAX_MESSAGE;
        is_within.then_some(out).ok_or_else(events::too_large)
    };
    Ok(response.map(|body| {
        let chunks = body.into_data_stream().map(Some).chain(stream::iter([None])).map(pass_on);
        Body::Own(axum::body::Body::from_stream(
            chunks.filter(|out| std::future::ready(!out.as_ref().is_ok_and(Vec::is_empty))),
        ))
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_filtered_alike_however_it_is_cut_and_its_lines_end() {
        let stream = ": ping\n\nid: 1\ndata: {\"result\":\ndata:{\"tools\":[{\"name\":\"a\"},{\"name\":\"b\"}]}}\n\ndata: x\ndata\n\n";
        let wanted = ": ping\n\nid: 1\ndata: {\"result\":{\"tools\":[{\"name\":\"a\"}]}}\n\ndata: x\ndata: \n\n";
        for text in ["\n", "\r\n", "\r"].map(|end| stream.replace('\n', end)) {
            for size in 1..text.len() {
                let mut events = Events::default();
                let out: Vec<_> = text
                    .as_bytes()
                    .chunks(size)
                    .flat_map(|chunk| events.push(chunk, &|_, data| rewrite(data, &|name| name == "a")))
                    .collect();
                assert_eq!(String::from_utf8(out).unwrap(), wanted, "{text:?} in pieces of {size}");
            }
        }
    }
}
