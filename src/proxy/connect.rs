//! Opens a connection to one server of an upstream. It is driven by the thread that opened it.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::body::Upload;
use super::paced::Paced;
use crate::config::{Address, Server, Transport};

/// Each stream has this window and the connection has all there is, so a client that stops reading stalls only itself.
pub(super) const STREAM_WINDOW: u32 = 256 * 1024;

pub(super) enum Connection {
    Http1(Http1),
    Http2(http2::SendRequest<Upload>),
}

pub(super) struct Http1 {
    pub sender: http1::SendRequest<Upload>,
    /// The size of the latest read from the backend.
    pub last_read: Arc<AtomicUsize>,
}

pub(super) struct Connector {
    ca: Vec<CertificateDer<'static>>,
    http1: OnceLock<TlsConnector>,
    http2: OnceLock<TlsConnector>,
}

impl Connector {
    pub fn new(ca: &[CertificateDer<'static>]) -> Self {
        Self { ca: ca.to_vec(), http1: OnceLock::new(), http2: OnceLock::new() }
    }

    pub async fn connect(&self, server: &Server, is_http2: bool) -> io::Result<Connection> {
        let (host, port) = match &server.address {
            Address::Unix(path) => return handshake(UnixStream::connect(path).await?, is_http2).await,
            Address::Tcp { host, port } => (host.as_str(), *port),
        };
        let stream = TcpStream::connect((host, port)).await?;
        stream.set_nodelay(true)?;
        if server.transport != Transport::Https {
            return handshake(stream, is_http2).await;
        }
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let stream = self.tls(is_http2).connect(name, stream).await?;
        let agreed_on_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        handshake(stream, agreed_on_http2).await
    }

    fn tls(&self, is_http2: bool) -> &TlsConnector {
        (if is_http2 { &self.http2 } else { &self.http1 }).get_or_init(|| {
            let mut config = crate::web::client::tls_config(&self.ca);
            config.alpn_protocols.extend(is_http2.then(|| b"h2".to_vec()));
            config.alpn_protocols.push(b"http/1.1".to_vec());
            Arc::new(config).into()
        })
    }
}

/// A connection's own errors are dropped here: the request that was using it gets them too.
async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    is_http2: bool,
) -> io::Result<Connection> {
    if is_http2 {
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .initial_connection_window_size(i32::MAX.cast_unsigned())
            .initial_stream_window_size(STREAM_WINDOW)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(io::Error::other)?;
        tokio::spawn(connection);
        return Ok(Connection::Http2(sender));
    }
    let stream = Paced::new(stream);
    let last_read = stream.last_read.clone();
    let (sender, connection) =
        http1::Builder::new().writev(true).handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    tokio::spawn(connection.with_upgrades());
    Ok(Connection::Http1(Http1 { sender, last_read }))
}
