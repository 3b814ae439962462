//! Where a backend's HTTP/1 response begins and ends (RFC 9112). It does no I/O, and agrees with hyper's client.

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use httparse::{Header, Status};
use hyper::body::Frame;
use smallvec::SmallVec;

/// hyper's default is 100, which a sign-out that clears many cookies can pass.
pub const MAX_HEADERS: usize = 500;
pub const MAX_HEAD: usize = 408 << 10;
const MAX_TRAILERS: usize = 16 << 10;

pub type Malformed = &'static str;

/// What is left of a body.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Length(u64),
    UntilClose,
    ChunkSize,
    /// This much data, and then a line end.
    Chunk(u64),
    Trailers,
}

pub struct ResponseHead {
    pub response: Response<()>,
    pub framing: Framing,
    pub keeps_alive: bool,
}

type Fields = SmallVec<[(HeaderName, std::ops::Range<usize>); 12]>;

fn items(value: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

fn field(header: &Header<'_>, whole: &[u8]) -> Result<(HeaderName, std::ops::Range<usize>), Malformed> {
    let start = header.value.as_ptr().addr().saturating_sub(whole.as_ptr().addr()).min(whole.len());
    let name = HeaderName::from_bytes(header.name.as_bytes()).map_err(|_| "a header's name is malformed")?;
    Ok((name, start..start + header.value.len()))
}

/// The values stay in the buffer that they were read into.
fn header_map(fields: &mut Fields, whole: &Bytes) -> Result<HeaderMap, Malformed> {
    let mut map = HeaderMap::with_capacity(fields.len());
    for (name, place) in fields.drain(..) {
        let value = HeaderValue::from_maybe_shared(whole.slice(place.clone()));
        let value = value.or_else(|_| HeaderValue::from_bytes(&unfolded(&whole.slice(place))));
        map.append(name, value.map_err(|_| "a header's value is malformed")?);
    }
    Ok(map)
}

/// A value that goes on over several lines, as one line.
fn unfolded(value: &[u8]) -> Vec<u8> {
    let lines: Vec<_> = value.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).collect();
    lines.join(&b' ')
}

fn length(value: &[u8], known: Option<u64>) -> Option<u64> {
    let add = |sum: u64, digit: &u8| sum.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into());
    let mut all = items(value)
        .map(|digits| digits.iter().try_fold(0, add).filter(|sum| !digits.is_empty() && *sum < u64::MAX - 1));
    let first = all.next()??;
    (all.all(|other| other == Some(first)) && known.is_none_or(|known| known == first)).then_some(first)
}

/// Takes the final head from the buffer, past any interim ones. `None` until all of it is there.
pub fn parse_head(buffer: &mut BytesMut, is_for_head: bool) -> Result<Option<ResponseHead>, Malformed> {
    // A proxy repairs these two in a response (sections 5.1 and 5.2).
    let mut parser = httparse::ParserConfig::default();
    parser.allow_spaces_after_header_name_in_responses(true).allow_obsolete_multiline_headers_in_responses(true);
    loop {
        let mut space = [const { MaybeUninit::uninit() }; MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut []);
        let size = match parser.parse_response_with_uninit_headers(&mut parsed, buffer, &mut space) {
            Ok(Status::Complete(size)) => size,
            Ok(Status::Partial) if buffer.len() < MAX_HEAD => return Ok(None),
            Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                return Err("the message head is too large");
            }
            Err(_) => return Err("the message head is not HTTP/1"),
        };
        let status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or("the status is malformed")?;
        if status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS {
            buffer.advance(size);
            continue;
        }
        let is_http11 = parsed.version == Some(1);
        let mut fields = Fields::new();
        let mut stated = Ok(None);
        let mut is_chunked = None;
        let mut says_keep = false;
        let mut says_close = false;
        for header in &*parsed.headers {
            if header.value.eq_ignore_ascii_case(b"keep-alive") && header.name.eq_ignore_ascii_case("connection") {
                says_keep = true;
                continue;
            }
            let (name, place) = field(header, buffer)?;
            if name == CONTENT_LENGTH {
                stated =
                    stated.and_then(|known| length(header.value, known).map(Some).ok_or("Content-Length is malformed"));
            } else if name == TRANSFER_ENCODING {
                is_chunked = Some(
                    header.value.is_ascii()
                        && items(header.value).next_back().is_some_and(|last| last.eq_ignore_ascii_case(b"chunked")),
                );
                if header.value.eq_ignore_ascii_case(b"chunked") {
                    continue;
                }
            } else if name == CONNECTION {
                says_keep |= items(header.value).any(|item| item.eq_ignore_ascii_case(b"keep-alive"));
                says_close |= items(header.value).any(|item| item.eq_ignore_ascii_case(b"close"));
            }
            fields.push((name, place));
        }
        let framing = match is_chunked {
            _ if is_for_head || matches!(status.as_u16(), 101 | 204 | 304) => Framing::Length(0),
            Some(_) if !is_http11 => return Err("HTTP/1.0 has no Transfer-Encoding"),
            Some(true) => Framing::ChunkSize,
            Some(false) => Framing::UntilClose,
            None => stated?.map_or(Framing::UntilClose, Framing::Length),
        };
        // With both, something between may have framed it the other way, so the connection is not used again.
        let is_ambiguous = is_chunked.is_some() && stated != Ok(None);
        if is_ambiguous {
            fields.retain(|(name, _)| *name != CONTENT_LENGTH);
        }
        let is_last = says_close || is_ambiguous || framing == Framing::UntilClose || status.is_informational();
        let mut response = Response::new(());
        if let Some(reason) = parsed.reason.filter(|reason| Some(*reason) != status.canonical_reason()) {
            _ = hyper::ext::ReasonPhrase::try_from(reason.as_bytes())
                .map(|reason| response.extensions_mut().insert(reason));
        }
        (*response.status_mut(), *response.headers_mut()) =
            (status, header_map(&mut fields, &buffer.split_to(size).freeze())?);
        return Ok(Some(ResponseHead { response, framing, keeps_alive: (is_http11 || says_keep) && !is_last }));
    }
}

/// Whether there is a CR or an LF that is not half of a CRLF. Parsers differ on those.
fn has_stray_line_end(text: &[u8]) -> bool {
    text.first() == Some(&b'\n')
        || text.iter().zip(text.iter().skip(1)).any(|(one, next)| (*one == b'\r') != (*next == b'\n'))
}

impl Framing {
    pub fn is_done(self) -> bool {
        self == Self::Length(0)
    }

    /// Takes the next piece from the buffer. `None` when the body is done, or more must be read.
    pub fn next(&mut self, buffer: &mut BytesMut) -> Result<Option<Frame<Bytes>>, Malformed> {
        while !buffer.is_empty() {
            match self {
                Self::Length(0) => break,
                Self::UntilClose => return Ok(Some(Frame::data(buffer.split().freeze()))),
                Self::Chunk(0) if *buffer == b"\r"[..] => break,
                Self::Chunk(0) if buffer.starts_with(b"\r\n") => {
                    buffer.advance(2);
                    *self = Self::ChunkSize;
                }
                Self::Chunk(0) => return Err("a chunk is longer than it says"),
                Self::Length(left) | Self::Chunk(left) => {
                    let size = usize::try_from(*left).unwrap_or(usize::MAX).min(buffer.len());
                    *left -= size as u64;
                    return Ok(Some(Frame::data(buffer.split_to(size).freeze())));
                }
                Self::ChunkSize => {
                    let Some(line) = take_through(buffer, b"\n")? else { break };
                    *self = match httparse::parse_chunk_size(&line) {
                        _ if !line.first().is_some_and(u8::is_ascii_hexdigit) => return Err("a chunk has no size"),
                        Ok(Status::Complete((_, 0))) => Self::Trailers,
                        Ok(Status::Complete((_, size))) => Self::Chunk(size),
                        _ => return Err("a chunk's size is malformed"),
                    };
                }
                Self::Trailers if buffer.starts_with(b"\r\n") => {
                    buffer.advance(2);
                    *self = Self::Length(0);
                }
                Self::Trailers => {
                    let Some(block) = take_through(buffer, b"\r\n\r\n")? else { break };
                    let mut space = [httparse::EMPTY_HEADER; 100];
                    let Ok(Status::Complete((_, trailers))) = httparse::parse_headers(&block, &mut space) else {
                        return Err("the trailers are malformed");
                    };
                    let mut fields = trailers.iter().map(|trailer| field(trailer, &block)).collect::<Result<_, _>>()?;
                    *self = Self::Length(0);
                    return Ok(Some(Frame::trailers(header_map(&mut fields, &block)?)));
                }
            }
        }
        Ok(None)
    }
}

/// All up to and with `end`, once that is there.
fn take_through(buffer: &mut BytesMut, end: &[u8]) -> Result<Option<Bytes>, Malformed> {
    let size = memchr::memmem::find(buffer, end).map(|at| at + end.len());
    let seen = buffer.get(..size.unwrap_or(buffer.len())).unwrap_or_default();
    if seen.len() >= MAX_TRAILERS || has_stray_line_end(seen) {
        return Err("a chunk's size or the trailers are malformed, or too long");
    }
    Ok(size.map(|size| buffer.split_to(size).freeze()))
}
