//! What the checks of all sections share: files, secrets, URLs, certificates and the list of warnings.

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use secrecy::{ExposeSecret, SecretString};
use url::{Host, Url};

use super::Diagnostic;
use super::secret::{LiveSecret, SecretSource};
use crate::policy::Roles;

pub struct Checker {
    /// The config file's folder.
    base: PathBuf,
    pub warnings: Vec<Diagnostic>,
    pub advice: Vec<Diagnostic>,
    /// Every file that was named, so that a change to one can be noticed.
    pub files: RefCell<Vec<PathBuf>>,
    /// Each key that names a file, with a hash of what was read from it.
    pub contents: RefCell<Vec<(String, [u8; 32])>>,
}

impl Checker {
    pub fn new(base: &Path) -> Self {
        Self {
            base: base.to_owned(),
            warnings: Vec::new(),
            advice: Vec::new(),
            files: RefCell::default(),
            contents: RefCell::default(),
        }
    }

    pub fn warn(&mut self, key: impl Into<String>, cause: impl Into<String>, fix: impl Into<String>) {
        self.warnings.push(Diagnostic::new(key, cause, fix));
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.base.join(path)
    }

    fn note_contents(&self, key: &str, contents: impl AsRef<[u8]>) {
        self.contents.borrow_mut().push((key.into(), crate::platform::keys::sha256(contents)));
    }

    pub fn bytes(&self, key: &str, path: &Path) -> Result<Vec<u8>, String> {
        crate::platform::base::text::read_bytes(&self.watched(path)).inspect(|bytes| self.note_contents(key, bytes))
    }

    fn watched(&self, path: &Path) -> PathBuf {
        self.files.borrow_mut().push(self.path(path));
        self.path(path)
    }

    pub fn secret(&self, key: &str, source: &SecretSource) -> Result<SecretString, Diagnostic> {
        if let SecretSource::File(path) = source {
            self.watched(path);
        }
        source
            .read(&self.base)
            .inspect(|secret| self.note_contents(key, secret.expose_secret()))
            .map_err(|cause| Diagnostic::new(key, cause, "put the secret there, or name another source"))
    }

    pub fn live_secret(&self, key: &str, source: SecretSource) -> Result<LiveSecret, Diagnostic> {
        // It reads its file by itself, so a change to that needs no reload.
        let value = Self::new(&self.base).secret(key, &source)?;
        Ok(LiveSecret::new(source, &self.base, value))
    }

    pub fn text(&self, key: &str, path: &Path) -> Result<String, Diagnostic> {
        let fix = "name a readable file; a relative path starts at the config file's folder";
        crate::platform::base::text::read(&self.watched(path))
            .inspect(|text| self.note_contents(key, text))
            .map_err(|cause| Diagnostic::new(key, cause, fix))
    }

    pub fn certificates(&self, key: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, Diagnostic> {
        let text = self.text(key, path)?;
        let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
        found.ok().filter(|found| !found.is_empty()).ok_or_else(|| {
            let fix = "name a PEM file, which has a line `-----BEGIN CERTIFICATE-----`";
            Diagnostic::new(key, format!("{} holds no readable certificate", path.display()), fix)
        })
    }

    /// The `ca` key of `section`. Empty means the system's roots.
    pub fn ca(&self, section: &str, path: Option<&Path>) -> Result<Vec<CertificateDer<'static>>, Diagnostic> {
        path.map_or(Ok(Vec::new()), |path| self.certificates(&format!("{section}.ca"), path))
    }

    /// Networks whose addresses stand for a credential.
    pub fn local_networks(&mut self, key: &str, networks: &[super::values::Network]) -> Vec<ipnet::IpNet> {
        if networks.iter().any(|network| network.0.prefix_len() == 0) {
            self.warn(key, "this lets the whole internet in", "list only the networks that you control");
        } else if !networks.is_empty() {
            let cause = "a proxy or tunnel in these networks that adds no forwarding headers cannot be detected, and all its clients would pass";
            self.warn(key, cause, "make sure that there is none, or that it sets X-Forwarded-For");
        }
        networks.iter().map(|network| network.0).collect()
    }

    /// A URL that secrets go to, or that keys come from.
    pub fn trusted_url(&mut self, key: &str, text: &str) -> Result<Url, Diagnostic> {
        let url = web_url(key, text)?;
        if url.scheme() == "http" && !is_loopback(&url) {
            self.warn(key, "over plain http, anyone on the network path can sign in as anyone", "use https");
        }
        Ok(url)
    }
}

pub fn web_url(key: &str, text: &str) -> Result<Url, Diagnostic> {
    let fix = r#"write an http or https URL with no password, such as "https://app.example.com""#;
    match Url::parse(text) {
        Ok(url) if !url.username().is_empty() || url.password().is_some() => {
            Err(Diagnostic::new(key, "the URL holds a login", fix))
        }
        Ok(url) if matches!(url.scheme(), "http" | "https") && url.fragment().is_none() => Ok(url),
        _ => Err(Diagnostic::new(key, format!("{text:?} is not a web address"), fix)),
    }
}

/// A scheme, host and port, with nothing after them.
pub fn origin(key: &str, text: &str) -> Result<Url, Diagnostic> {
    let url = web_url(key, text)?;
    if url.path() != "/" || url.query().is_some() || text.contains('*') {
        let fix = r#"write just a scheme, a host and perhaps a port, such as "https://app.example.com""#;
        return Err(Diagnostic::new(key, format!("{text:?} has a path, a query or a wildcard"), fix));
    }
    Ok(url)
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

pub fn is_name(text: &str) -> bool {
    (1..=64).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
}

/// The name of a provider, upstream or role. These appear in URLs, permissions and headers.
pub fn name(section: &str, name: &str) -> Result<(), Diagnostic> {
    let diagnostic = || {
        Diagnostic::new(
            format!("{section}.{name}"),
            "this name cannot be used",
            "use 1 to 64 letters, digits, `-` or `_`",
        )
    };
    is_name(name).then_some(()).ok_or_else(diagnostic)
}

pub fn role(key: &str, role: &str, roles: &Roles) -> Result<(), Diagnostic> {
    roles.contains(role).then_some(()).ok_or_else(|| Diagnostic::unknown(key, "role", role, roles.names()))
}
