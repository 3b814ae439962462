//! One client connection in a chosen protocol, with bodies that are written and read a frame at a time.

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

use super::{Authority, soon};
use crate::support::Body;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Http1,
    Http2,
}

impl Protocol {
    pub const BOTH: [Self; 2] = [Self::Http1, Self::Http2];
}

pub struct Link {
    sender: Sender,
    scheme: &'static str,
    authority: String,
}

enum Sender {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

impl Link {
    pub async fn open(port: u16, protocol: Protocol) -> Self {
        Self::over(connect(port).await, "http", port, protocol).await
    }

    /// Asserts that the server chooses `protocol`. For HTTP/2 the client offers both, as a browser does.
    pub async fn open_tls(port: u16, protocol: Protocol, trusted: &Authority) -> Self {
        let offer: &[&str] = if protocol == Protocol::Http2 { &["h2", "http/1.1"] } else { &["http/1.1"] };
        let handshake = trusted.connector(offer).connect("127.0.0.1".try_into().unwrap(), connect(port).await);
        let stream = soon("the TLS handshake", handshake).await.unwrap();
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(offer[0].as_bytes()));
        Self::over(stream, "https", port, protocol).await
    }

    async fn over<S>(stream: S, scheme: &'static str, port: u16, protocol: Protocol) -> Self
    where
        S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let sender = match protocol {
            Protocol::Http1 => {
                let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.unwrap();
                tokio::spawn(connection);
                Sender::Http1(sender)
            }
            Protocol::Http2 => {
                let (sender, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
                tokio::spawn(connection);
                Sender::Http2(sender)
            }
        };
        Self { sender, scheme, authority: format!("127.0.0.1:{port}") }
    }

    /// Sends a request whose URI is a bare path, and waits for the response's head.
    pub async fn send(&mut self, request: Request<Body>) -> Response<Incoming> {
        self.try_send(request).await.unwrap()
    }

    pub async fn try_send(&mut self, mut request: Request<Body>) -> hyper::Result<Response<Incoming>> {
        match &mut self.sender {
            Sender::Http1(sender) => {
                request.headers_mut().insert("host", self.authority.parse().unwrap());
                sender.ready().await?;
                soon("a response", sender.send_request(request)).await
            }
            Sender::Http2(sender) => {
                *request.uri_mut() = format!("{}://{}{}", self.scheme, self.authority, request.uri()).parse().unwrap();
                soon("a response", sender.send_request(request)).await
            }
        }
    }

    pub fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_closed(),
            Sender::Http2(sender) => sender.is_closed(),
        }
    }
}

async fn connect(port: u16) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// The writing end of a body, which ends when this is dropped.
pub struct Feed(mpsc::Sender<std::io::Result<Frame<Bytes>>>);

/// A body that holds one frame at a time, so that its writer feels back-pressure.
pub fn channel() -> (Feed, Body) {
    let (sender, mut receiver) = mpsc::channel(1);
    let frames = futures_util::stream::poll_fn(move |context| receiver.poll_recv(context));
    (Feed(sender), StreamBody::new(frames).boxed_unsync())
}

impl Feed {
    pub async fn data(&self, data: impl Into<Bytes>) {
        self.0.send(Ok(Frame::data(data.into()))).await.expect("the body's reader is gone");
    }

    pub async fn trailers(self, trailers: &[(&'static str, &str)]) {
        let map = trailers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        self.0.send(Ok(Frame::trailers(map))).await.expect("the body's reader is gone");
    }

    pub async fn break_off(self) {
        self.0.send(Err(std::io::ErrorKind::BrokenPipe.into())).await.expect("the body's reader is gone");
    }

    /// Waits until the connection that carries the body lets go of it.
    pub async fn abandoned(&self) {
        soon("the body's reader to leave", self.0.closed()).await;
    }
}

/// The next piece of a body, or nothing if it has ended or broken off.
pub async fn next_data(body: &mut Incoming) -> Option<Bytes> {
    loop {
        let data = soon("more of a body", body.frame()).await?.ok()?.into_data().ok()?;
        if !data.is_empty() {
            return Some(data);
        }
    }
}

/// All the rest of a body, which must end cleanly.
pub async fn text(body: Incoming) -> String {
    String::from_utf8(soon("the end of a body", body.collect()).await.unwrap().to_bytes().into()).unwrap()
}
