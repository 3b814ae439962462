//! A backend that speaks HTTP/1.1 and h2c. By default it answers with what it received, and echoes WebSockets.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use http::{Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::free_port;

pub type Body = UnsyncBoxBody<Bytes, std::io::Error>;

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}

/// A request as the backend received it.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Echo {
    pub method: String,
    /// The path and query, untouched.
    pub target: String,
    /// Such as `HTTP/1.1`.
    pub version: String,
    /// Every header line, with its name in lower case.
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Echo {
    fn head_of(request: &Request<Incoming>) -> Self {
        let headers = request.headers().iter();
        Self {
            method: request.method().to_string(),
            target: request.uri().path_and_query().map(ToString::to_string).unwrap_or_default(),
            version: format!("{:?}", request.version()),
            headers: headers.map(|(n, v)| (n.to_string(), String::from_utf8_lossy(v.as_bytes()).into())).collect(),
            body: String::new(),
        }
    }

    /// A header's value. Fails the test if the header came twice.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let values = self.all(name);
        assert!(values.len() <= 1, "{name} came more than once: {values:?}");
        values.first().copied()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers.iter().filter(|(n, _)| n.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str()).collect()
    }
}

pub struct Backend {
    /// Such as `http://127.0.0.1:20002`.
    pub url: String,
    seen: Arc<Mutex<Vec<Echo>>>,
    /// Dropping it closes the listener and the connections.
    _server: JoinSet<()>,
}

impl Backend {
    pub async fn start() -> Self {
        Self::with(Self::echo).await
    }

    /// A backend with answers of its own.
    pub async fn with<F>(handler: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        Self::on(free_port(), handler).await
    }

    pub async fn on<F>(port: u16, handler: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        let seen = Arc::new(Mutex::new(Vec::new()));
        let (record, handler) = (Arc::clone(&seen), Arc::new(handler));
        let service = service_fn(move |request| {
            record.lock().push(Echo::head_of(&request));
            let response = handler(request);
            async { Ok::<_, Infallible>(response.await) }
        });
        let mut server = JoinSet::new();
        server.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let (builder, service) = (auto::Builder::new(TokioExecutor::new()), service.clone());
                connections.spawn(async move {
                    // Tests hang up on purpose.
                    let _ = builder.serve_connection_with_upgrades(TokioIo::new(stream), service).await;
                });
            }
        });
        Self { url: format!("http://127.0.0.1:{port}"), seen, _server: server }
    }

    /// The default handler.
    pub async fn echo(mut request: Request<Incoming>) -> Response<Body> {
        if let Some(key) = request.headers().get("sec-websocket-key") {
            let response = Response::builder()
                .status(101)
                .header("connection", "upgrade")
                .header("upgrade", "websocket")
                .header("sec-websocket-accept", derive_accept_key(key.as_bytes()));
            tokio::spawn(echo_messages(hyper::upgrade::on(&mut request)));
            return response.body(full("")).unwrap();
        }
        let mut echo = Echo::head_of(&request);
        let Ok(body) = request.into_body().collect().await else {
            return Response::builder().status(400).body(full("the body broke off")).unwrap();
        };
        echo.body = String::from_utf8_lossy(&body.to_bytes()).into();
        let json = serde_json::to_vec(&echo).unwrap();
        Response::builder().header("content-type", "application/json").body(full(json)).unwrap()
    }

    /// Configuration that makes this the upstream `app`. More of the upstream's keys can follow it.
    pub fn upstream(&self) -> String {
        format!("\n[upstreams.app]\nservers = [\"{}\"]\n", self.url)
    }

    pub fn hits(&self) -> usize {
        self.seen.lock().len()
    }

    /// The head of the latest request.
    pub fn last(&self) -> Echo {
        self.seen.lock().last().expect("no request reached the backend").clone()
    }
}

async fn echo_messages(upgrade: OnUpgrade) {
    let Ok(stream) = upgrade.await else { return };
    let mut socket = WebSocketStream::from_raw_socket(TokioIo::new(stream), Role::Server, None).await;
    while let Some(Ok(message)) = socket.next().await {
        if (message.is_text() || message.is_binary()) && socket.send(message).await.is_err() {
            return;
        }
    }
}
