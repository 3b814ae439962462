//! Checks `[tls]`, and chooses a certificate for each handshake.

use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use rustls::ServerConfig;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::file;
use crate::config::parser::{Checker, Diagnostic};
use crate::platform::keys::tls_provider;
use crate::platform::web::Site;

pub struct Tls {
    pub server: Arc<ServerConfig>,
    pub certificates: Arc<Certificates>,
    /// Where plain HTTP is answered with a redirect.
    pub redirect: Option<SocketAddr>,
    pub acme: Option<Acme>,
}

pub struct Acme {
    pub directory: String,
    pub email: Option<String>,
    pub ca: Vec<CertificateDer<'static>>,
    pub domains: Vec<String>,
}

#[derive(Debug)]
pub struct Certificates {
    files: Vec<Arc<CertifiedKey>>,
    pub automatic: ArcSwapOption<CertifiedKey>,
}

impl Certificates {
    pub fn all(&self) -> impl Iterator<Item = Arc<CertifiedKey>> {
        self.files.iter().cloned().chain(self.automatic.load_full())
    }
}

impl ResolvesServerCert for Certificates {
    /// The first that has the name asked for, or else the first.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let has_name = |key: &Arc<CertifiedKey>| {
            let parsed = key.cert.first().and_then(|leaf| ParsedCertificate::try_from(leaf).ok());
            parsed
                .zip(name.as_ref())
                .is_some_and(|(leaf, name)| rustls::client::verify_server_name(&leaf, name).is_ok())
        };
        self.all().find(has_name).or_else(|| self.all().next())
    }
}

pub fn server_config(
    resolver: Arc<dyn ResolvesServerCert>,
    protocols: &[&[u8]],
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let builder = ServerConfig::builder_with_provider(tls_provider()).with_safe_default_protocol_versions()?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(resolver);
    config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
    Ok(Arc::new(config))
}

impl Tls {
    pub(super) fn check(tls: file::Tls, site: &Site, checker: &mut Checker) -> Result<Self, Diagnostic> {
        let mut files = match (&tls.certificate, &tls.key) {
            (Some(certificate), Some(key)) => vec![checker.key_pair("tls", (certificate, key))?],
            (None, None) if tls.acme.is_some() || !tls.certificates.is_empty() => Vec::new(),
            (certificate, _) => {
                let missing = if certificate.is_some() { "key" } else { "certificate" };
                return Err(Diagnostic::new(
                    "tls",
                    format!("`{missing}` is missing"),
                    format!("add `{missing}`; or give neither `certificate` nor `key`, and add [tls.acme]"),
                ));
            }
        };
        for (at, entry) in tls.certificates.iter().enumerate() {
            files.push(checker.key_pair(&format!("tls.certificates[{at}]"), (&entry.certificate, &entry.key))?);
        }
        let acme = tls.acme.map(|acme| {
            let domains = acme.domains.unwrap_or_else(|| {
                let (wildcards, names): (Vec<_>, Vec<_>) =
                    site.hosts().map(String::from).partition(|host| host.starts_with('*'));
                if let Some(wildcard) = wildcards.first().filter(|_| files.is_empty()) {
                    let fix = "add a wildcard certificate to `tls.certificates`, or list each name in `domains`";
                    checker.warn("tls.acme", format!("ACME will not get a certificate for {wildcard}"), fix);
                }
                names
            });
            let is_name = |domain: &&String| {
                crate::platform::web::parse_host(domain).is_some_and(|host| host == **domain)
                    && domain.parse::<std::net::IpAddr>().is_err()
            };
            if domains.is_empty() || !domains.iter().all(|domain| is_name(&domain)) {
                let fix = "set `public_url` or `domains` to names in lower case, with no wildcard";
                return Err(Diagnostic::new(
                    "tls.acme.domains",
                    format!("ACME cannot issue a certificate for {domains:?}"),
                    fix,
                ));
            }
            let directory = acme.directory;
            if super::checker::web_url("tls.acme.directory", &directory)?.scheme() != "https" {
                let fix = "use https, with `ca` for a private server";
                return Err(Diagnostic::new("tls.acme.directory", "ACME needs https", fix));
            }
            Ok(Acme { directory, email: acme.email, ca: checker.ca("tls.acme", acme.ca.as_deref())?, domains })
        });
        let certificates = Arc::new(Certificates { files, automatic: ArcSwapOption::empty() });
        let server = server_config(certificates.clone(), &[b"h2", b"http/1.1"]);
        let server = server.map_err(|error| Diagnostic::new("tls", error.to_string(), "remove [tls]"))?;
        Ok(Self { server, certificates, redirect: tls.redirect, acme: acme.transpose()? })
    }
}
