//! The echoing backend on other transports, with a count of its connections.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::task::JoinSet;

use super::certificates::Identity;
use crate::support::{Backend, free_port};

pub struct Server {
    /// An item for an upstream's `servers`.
    pub url: String,
    connections: Arc<AtomicUsize>,
    _server: JoinSet<()>,
}

impl Server {
    /// The scheme is `http` or `h2c`.
    pub async fn plain(scheme: &str) -> Self {
        let (listener, url) = listen(scheme).await;
        Self::run(url, |count| async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, Arc::clone(&count)));
            }
        })
    }

    pub async fn tls(identity: &Identity) -> Self {
        let ((listener, url), acceptor) = (listen("https").await, identity.acceptor());
        Self::run(url, |count| async move {
            while let Ok((stream, _)) = listener.accept().await {
                if let Ok(stream) = acceptor.accept(stream).await {
                    tokio::spawn(serve(stream, Arc::clone(&count)));
                }
            }
        })
    }

    pub fn unix() -> Self {
        let dir = TempDir::new().unwrap();
        let path = dir.path().join("app.sock");
        let listener = UnixListener::bind(&path).unwrap();
        Self::run(format!("unix:{}", path.display()), |count| async move {
            let _dir = dir;
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, Arc::clone(&count)));
            }
        })
    }

    /// How many connections got as far as HTTP.
    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }

    fn run<F: Future<Output = ()> + Send + 'static>(url: String, accept: impl FnOnce(Arc<AtomicUsize>) -> F) -> Self {
        let (connections, mut server) = (Arc::default(), JoinSet::new());
        server.spawn(accept(Arc::clone(&connections)));
        Self { url, connections, _server: server }
    }
}

async fn listen(scheme: &str) -> (TcpListener, String) {
    let address = format!("127.0.0.1:{}", free_port());
    (TcpListener::bind(&address).await.unwrap(), format!("{scheme}://{address}"))
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static, count: Arc<AtomicUsize>) {
    count.fetch_add(1, Ordering::Relaxed);
    let service = service_fn(|request| async { Ok::<_, Infallible>(Backend::echo(request).await) });
    // The gateway is killed at the end of a test, which breaks its connections.
    let _ =
        auto::Builder::new(TokioExecutor::new()).serve_connection_with_upgrades(TokioIo::new(stream), service).await;
}
