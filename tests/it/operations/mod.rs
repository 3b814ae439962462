//! Running it: TLS, automatic certificates, reloads, restarts and backups.

mod acme;
mod backup;
mod lost_store;
mod pebble;
mod reload;
mod reload_keeps;
mod reload_text;
mod restore;
mod tls;
mod upgrade;

use std::process::Command;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::backends::soon;
use crate::support::{Gateway, eventually};

const RELOADED: &str = "\"reloaded\"";
const REFUSED: &str = "the old one stays";

fn der(pem: &str) -> CertificateDer<'static> {
    CertificateDer::from_pem_slice(pem.as_bytes()).unwrap()
}

/// The certificate that a loopback port serves for `name`, if a client that trusts only `root` accepts it.
async fn served(port: u16, name: &str, root: &str) -> Option<CertificateDer<'static>> {
    let mut roots = RootCertStore::empty();
    roots.add(der(root)).unwrap();
    let builder = ClientConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
    let connector = TlsConnector::from(Arc::new(builder.unwrap().with_root_certificates(roots).with_no_client_auth()));
    let stream = TcpStream::connect(("127.0.0.1", port)).await.ok()?;
    let stream = soon("the handshake", connector.connect(ServerName::try_from(name.to_owned()).unwrap(), stream)).await;
    stream.ok()?.get_ref().1.peer_certificates()?.first().cloned()
}

fn hang_up(gateway: &Gateway) {
    assert!(Command::new("sh").arg("-c").arg(format!("kill -HUP {}", gateway.pid())).status().unwrap().success());
}

fn write(gateway: &Gateway, file: &str, contents: impl AsRef<[u8]>) {
    std::fs::write(gateway.dir().join(file), contents).unwrap();
}

pub async fn reconfigure(gateway: &mut Gateway, config: &str) {
    answered(gateway, RELOADED, |gateway| gateway.configure(config)).await;
}

/// Makes a change, and gives the new log line that has `answer`.
async fn answered(gateway: &mut Gateway, answer: &str, change: impl FnOnce(&mut Gateway)) -> String {
    let before = gateway.stderr().matches(answer).count();
    change(gateway);
    eventually(&format!("the log says {answer}"), async || gateway.stderr().matches(answer).count() > before).await;
    gateway.stderr().lines().rfind(|line| line.contains(answer)).unwrap().into()
}
