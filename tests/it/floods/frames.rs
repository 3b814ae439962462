//! HTTP/2 by hand, since no client library will misbehave like this.

use tokio::io::{AsyncRead, AsyncReadExt};

pub const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const CONTINUATION: u8 = 9;
pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

pub fn preface() -> Vec<u8> {
    [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(), frame(SETTINGS, 0, 0, &[])].concat()
}

/// An HPACK string, with no Huffman coding.
fn string(text: &str) -> Vec<u8> {
    let mut length = vec![text.len().min(127) as u8];
    if let Some(mut rest) = text.len().checked_sub(127) {
        while rest >= 128 {
            length.push(rest as u8 | 128);
            rest >>= 7;
        }
        length.push(rest as u8);
    }
    [&length, text.as_bytes()].concat()
}

/// The head of a connection's request `number`, with one header of the caller's.
pub fn head(number: u32, (method, path): (&str, &str), header: (&str, &str), flags: u8) -> Vec<u8> {
    let fields = [(":method", method), (":scheme", "http"), (":authority", "127.0.0.1"), (":path", path), header];
    let block = fields.map(|(name, value)| [vec![0], string(name), string(value)].concat()).concat();
    let pieces: Vec<_> = block.chunks(16 * 1024).collect();
    let framed = pieces.iter().enumerate().map(|(at, piece)| {
        let (kind, first) = if at == 0 { (HEADERS, flags & END_STREAM) } else { (CONTINUATION, 0) };
        let last = if at + 1 == pieces.len() { flags & END_HEADERS } else { 0 };
        frame(kind, first | last, 2 * number + 1, piece)
    });
    framed.collect::<Vec<_>>().concat()
}

pub fn cancel(number: u32) -> Vec<u8> {
    frame(RST_STREAM, 0, 2 * number + 1, &8_u32.to_be_bytes())
}

pub fn ping() -> Vec<u8> {
    frame(PING, 0, 0, &[0; 8])
}

/// Reads until a ping is answered, which shows that all before it was taken in. False if the connection ends first.
pub async fn pong(stream: &mut (impl AsyncRead + Unpin)) -> bool {
    read_until(stream, PING).await
}

pub async fn read_until(stream: &mut (impl AsyncRead + Unpin), kind: u8) -> bool {
    let mut head = [0; 9];
    while stream.read_exact(&mut head).await.is_ok() {
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        if stream.read_exact(&mut payload).await.is_ok() && head[3] == kind {
            return true;
        }
    }
    false
}
