//! Connections that an HTTP client does not offer: exact bytes, and WebSockets.

use futures_util::{SinkExt, StreamExt};
use http::{HeaderMap, HeaderName, HeaderValue};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, Message};

use super::{DEADLINE, Reply};

/// Sends exactly these bytes to a loopback port and reads one HTTP/1 reply. The status is 0 if the server hangs up
/// without one.
pub async fn raw(port: u16, request: impl AsRef<[u8]>) -> Reply {
    let mut stream = BufReader::new(TcpStream::connect(("127.0.0.1", port)).await.unwrap());
    let url = format!("http://127.0.0.1:{port}").parse().unwrap();
    let mut reply = Reply { status: 0, url, headers: HeaderMap::new(), body: Vec::new() };
    let exchange = async {
        // A server may refuse and hang up before it has read everything. What it said until then is the result.
        let _ = stream.write_all(request.as_ref()).await;
        read_reply(&mut stream, &mut reply, request.as_ref().starts_with(b"HEAD ")).await
    };
    timeout(DEADLINE, exchange).await.expect("the server neither answered nor hung up");
    reply
}

async fn read_reply(stream: &mut BufReader<TcpStream>, reply: &mut Reply, head_only: bool) -> Option<()> {
    reply.status = read_line(stream).await?.split(' ').nth(1)?.parse().ok()?;
    while let Some((name, value)) = read_line(stream).await?.split_once(':') {
        reply.headers.append(name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value.trim().as_bytes()).ok()?);
    }
    if head_only || matches!(reply.status, 100..200 | 204 | 304) {
        return Some(());
    }
    if reply.header("transfer-encoding") == Some("chunked") {
        while let size @ 1.. = u64::from_str_radix(&read_line(stream).await?, 16).ok()? {
            stream.take(size).read_to_end(&mut reply.body).await.ok()?;
            read_line(stream).await?;
        }
    } else {
        let size = reply.header("content-length").map_or(u64::MAX, |size| size.parse().unwrap());
        stream.take(size).read_to_end(&mut reply.body).await.ok()?;
    }
    Some(())
}

async fn read_line(stream: &mut BufReader<TcpStream>) -> Option<String> {
    let mut line = Vec::new();
    stream.read_until(b'\n', &mut line).await.ok().filter(|read| *read > 0)?;
    Some(String::from_utf8_lossy(&line).trim_end().into())
}

/// An open WebSocket.
#[derive(Debug)]
pub struct Socket(pub WebSocketStream<TcpStream>);

impl Socket {
    /// Opens a WebSocket to a loopback port, or gives the status that refused the handshake.
    pub async fn open(port: u16, target: &str, headers: &[(&str, &str)]) -> Result<Self, u16> {
        let mut request = format!("ws://127.0.0.1:{port}{target}").into_client_request().unwrap();
        for (name, value) in headers {
            request.headers_mut().insert(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        }
        let stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        match timeout(DEADLINE, tokio_tungstenite::client_async(request, stream)).await.expect("no handshake") {
            Ok((socket, _)) => Ok(Self(socket)),
            Err(Error::Http(response)) => Err(response.status().as_u16()),
            Err(error) => panic!("the handshake broke: {error}"),
        }
    }

    /// Whether a message sent now comes back.
    pub async fn echoes(&mut self) -> bool {
        let message = Message::text(format!("message {}", fastrand::u32(..)));
        self.0.send(message.clone()).await.is_ok()
            && matches!(timeout(DEADLINE, self.0.next()).await, Ok(Some(Ok(answer))) if answer == message)
    }

    /// Waits, sending nothing, until the other side ends the connection.
    pub async fn closed(mut self) {
        let end =
            async { while self.0.next().await.is_some_and(|next| next.is_ok_and(|message| !message.is_close())) {} };
        timeout(DEADLINE, end).await.expect("the WebSocket stayed open");
    }
}
