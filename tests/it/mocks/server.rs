//! A small HTTP server on loopback that answers from a function, with or without TLS.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

pub type Answer = Response<Full<Bytes>>;

/// A mock's whole behaviour: its state, and how it answers.
pub trait Site: Send + 'static {
    fn answer(&mut self, call: &Call) -> Answer;
}

pub struct Call {
    /// The scheme and authority that the server is reached at.
    pub origin: String,
    pub method: Method,
    pub path: String,
    headers: HeaderMap,
    params: HashMap<String, String>,
}

impl Call {
    /// A parameter from the query or the form body; empty when absent.
    pub fn param(&self, name: &str) -> &str {
        self.params.get(name).map_or("", String::as_str)
    }

    /// Empty when absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

pub fn json(status: u16, body: Value) -> Answer {
    let response = Response::builder().status(status).header("content-type", "application/json; charset=utf-8");
    response.body(body.to_string().into()).unwrap()
}

pub fn text(status: u16, body: impl Into<String>) -> Answer {
    Response::builder().status(status).body(body.into().into()).unwrap()
}

pub struct Server<S> {
    pub origin: String,
    pub site: Arc<Mutex<S>>,
    task: JoinHandle<()>,
}

impl<S: Site> Server<S> {
    pub async fn start(site: S, tls: Option<TlsAcceptor>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let origin = format!("{scheme}://{}", listener.local_addr().unwrap());
        let site = Arc::new(Mutex::new(site));
        let task = tokio::spawn(accept(listener, tls, origin.clone(), site.clone()));
        Self { origin, site, task }
    }
}

impl<S> Drop for Server<S> {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept<S: Site>(listener: TcpListener, tls: Option<TlsAcceptor>, origin: String, site: Arc<Mutex<S>>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        let (tls, origin, site) = (tls.clone(), origin.clone(), site.clone());
        connections.spawn(async move {
            match tls {
                None => serve(stream, &origin, &site).await,
                Some(tls) => {
                    if let Ok(stream) = tls.accept(stream).await {
                        serve(stream, &origin, &site).await;
                    }
                }
            }
        });
    }
}

async fn serve<S: Site>(stream: impl AsyncRead + AsyncWrite + Unpin, origin: &str, site: &Mutex<S>) {
    let service = hyper::service::service_fn(|request: http::Request<Incoming>| async move {
        let (head, body) = request.into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        let query = head.uri.query().unwrap_or_default().as_bytes();
        let params = [query, &body].into_iter().flat_map(|part| form_urlencoded::parse(part).into_owned()).collect();
        let path = head.uri.path().to_owned();
        let call = Call { origin: origin.to_owned(), method: head.method, path, headers: head.headers, params };
        Ok::<_, Infallible>(site.lock().answer(&call))
    });
    // A client that hangs up is not the mock's failure.
    let _ = hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service).await;
}

/// A new certificate authority in PEM, and an acceptor with a certificate from it for 127.0.0.1.
pub fn private_ca() -> (String, TlsAcceptor) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "Private test CA");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let leaf = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    let config = rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![leaf.der().clone()], PrivateKeyDer::Pkcs8(key.serialize_der().into()))
        .unwrap();
    (authority.pem(), Arc::new(config).into())
}
