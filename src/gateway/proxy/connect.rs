//! Opens a connection to one server of an upstream. It is driven by the thread that opened it.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::dns::AddressesInUse;
use super::http1::response::{MAX_HEAD, MAX_HEADERS};
use super::http1::{Link, Socket};
use super::upload::Upload;
use crate::config::Upstream;
use crate::config::{Address, Server, Transport};
use crate::platform::keys::Trust;
use crate::platform::web::parse_host;

/// Each stream has this window and the connection has all there is, so a client that stops reading stalls only itself.
pub(super) const STREAM_WINDOW: u32 = 256 * 1024;

pub(super) enum Connection {
    Http1(Http1),
    Http2(http2::SendRequest<Upload>),
}

pub(super) enum Http1 {
    Own(Box<Link>),
    /// With the size of the latest read. Only hyper can keep the capitals of a client's headers, or hand a connection on.
    Hyper(http1::SendRequest<Upload>, Arc<AtomicUsize>),
}

impl Http1 {
    /// For an idle one: whether it can take a request. `None` while it is still busy with the last.
    pub fn is_ready(&mut self) -> Option<bool> {
        match self {
            Self::Own(link) => link.is_ready(),
            Self::Hyper(sender, _) => (sender.is_ready() || sender.is_closed()).then(|| sender.is_ready()),
        }
    }

    pub async fn until_ready(&mut self) -> bool {
        match self {
            Self::Own(link) => std::future::poll_fn(|cx| link.poll_ready(cx)).await,
            Self::Hyper(sender, _) => sender.ready().await.is_ok(),
        }
    }
}

/// For one server.
pub(super) struct Connector {
    ca: Vec<CertificateDer<'static>>,
    /// The name to ask for, and another that its certificate may have.
    names: (Option<ServerName<'static>>, Option<ServerName<'static>>),
    preserve_case: bool,
    http1: OnceLock<TlsConnector>,
    http2: OnceLock<TlsConnector>,
    pub addresses: AddressesInUse,
}

impl Connector {
    pub fn new(upstream: &Upstream, server: &Server) -> Self {
        let name =
            |authority: &str| ServerName::try_from(parse_host(authority)?.trim_matches(['[', ']']).to_owned()).ok();
        let own = name(&server.authority());
        let host = upstream.host.as_ref().and_then(|host| name(host.to_str().ok()?));
        let names = match (&upstream.server_name, &own) {
            (Some(name), _) => (Some(name.clone()), None),
            (None, Some(ServerName::IpAddress(_))) if host.is_some() => (host, own),
            (None, _) => (own, host),
        };
        let ca = upstream.ca.clone();
        let preserve_case = upstream.preserve_header_case;
        Self {
            ca,
            names,
            preserve_case,
            http1: OnceLock::new(),
            http2: OnceLock::new(),
            addresses: AddressesInUse::default(),
        }
    }

    /// Whether a connection that one has opened would do for the other.
    pub fn is_like(&self, other: &Self) -> bool {
        let Self { ca, names, preserve_case, http1: _, http2: _, addresses: _ } = self;
        *ca == other.ca && *names == other.names && *preserve_case == other.preserve_case
    }

    pub async fn connect(&self, server: &Server, is_http2: bool) -> io::Result<Connection> {
        let (host, port) = match &server.address {
            Address::Unix(path) => {
                return handshake(UnixStream::connect(path).await?, is_http2).await;
            }
            Address::Tcp { host, port } => (host.as_str(), *port),
        };
        let stream = TcpStream::connect((host, port)).await?;
        stream.set_nodelay(true)?;
        self.addresses.add(stream.peer_addr()?.ip());
        if server.transport != Transport::Https {
            return handshake(stream, is_http2).await;
        }
        let name = self.names.0.clone().ok_or_else(|| io::Error::other("its host is not a valid name"))?;
        let advise = |error: io::Error| match error.to_string().contains("not valid for name") {
            true => io::Error::other(format!("{error}; set the upstream's `server_name` to the certificate's name")),
            false => error,
        };
        let stream = self.tls(is_http2).connect(name, stream).await.map_err(advise)?;
        let agreed_on_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        handshake(stream, agreed_on_http2).await
    }

    pub async fn hand_to_hyper(&self, link: Box<Link>) -> io::Result<Http1> {
        let ((stream, last_read), mut builder) = (link.into_socket()?, http1::Builder::new());
        builder
            .writev(true)
            .max_headers(MAX_HEADERS)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .preserve_header_case(self.preserve_case)
            .title_case_headers(self.preserve_case);
        let (sender, connection) = builder.handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        tokio::spawn(connection.with_upgrades());
        Ok(Http1::Hyper(sender, last_read))
    }

    fn tls(&self, is_http2: bool) -> &TlsConnector {
        (if is_http2 { &self.http2 } else { &self.http1 }).get_or_init(|| {
            let mut config = Trust::new(&self.ca).or_named(self.names.1.clone()).client_config();
            config.alpn_protocols.extend(is_http2.then(|| b"h2".to_vec()));
            config.alpn_protocols.push(b"http/1.1".to_vec());
            Arc::new(config).into()
        })
    }
}

/// A connection's own errors are dropped here: the request that was using it gets them too.
async fn handshake(stream: impl Socket, is_http2: bool) -> io::Result<Connection> {
    if is_http2 {
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .initial_connection_window_size(i32::MAX.cast_unsigned())
            .initial_stream_window_size(STREAM_WINDOW)
            .max_header_list_size(MAX_HEAD as u32)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(io::Error::other)?;
        tokio::spawn(connection);
        return Ok(Connection::Http2(sender));
    }
    Ok(Connection::Http1(Http1::Own(Link::new(stream))))
}
