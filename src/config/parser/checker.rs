//! What the checks of all sections share: files, secrets, URLs, certificates and the list of warnings.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use secrecy::SecretString;
use url::{Host, Url};

use super::secret::{LiveSecret, SecretSource};
use super::{Diagnostic, Files, Folder, Purpose, stand_in};
use crate::platform::base::text;
use crate::policy::Roles;

pub struct Checker {
    /// The config file's folder.
    base: PathBuf,
    pub warnings: Vec<Diagnostic>,
    pub advice: Vec<Diagnostic>,
    /// A file that is in it already is not read again.
    pub files: RefCell<Files>,
    /// For an included file, all that it may read.
    pub folder: Option<Folder>,
    /// For `check --no-secrets`.
    pub skips_missing: bool,
    /// The keys whose secrets are missing, and have been made up.
    pub stand_ins: RefCell<Vec<String>>,
}

impl Checker {
    pub fn new(base: &Path) -> Self {
        Self {
            base: base.to_owned(),
            warnings: Vec::new(),
            advice: Vec::new(),
            files: RefCell::default(),
            folder: None,
            skips_missing: false,
            stand_ins: RefCell::default(),
        }
    }

    pub fn warn(&mut self, key: impl Into<String>, cause: impl Into<String>, fix: impl Into<String>) {
        self.warnings.push(Diagnostic::new(key, cause, fix));
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.base.join(path)
    }

    pub fn bytes(&self, key: &str, path: &Path) -> Result<Vec<u8>, String> {
        if self.folder.is_some() {
            return Err("only the main file can name this kind of file".into());
        }
        self.read(key, path, Purpose::Other).map(|bytes| bytes.to_vec())
    }

    /// Whether `check --no-secrets` is to do without this file.
    pub fn lacks(&self, path: &Path) -> bool {
        self.skips_missing && (self.folder.is_none() || Folder::is_within(path)) && !self.path(path).exists()
    }

    fn lacks_secret(&self, source: &SecretSource) -> bool {
        match source {
            SecretSource::Text(_) => false,
            // Where a CI job may not have a secret, its variable is empty.
            SecretSource::Env(name) => self.skips_missing && std::env::var_os(name).is_none_or(|text| text.is_empty()),
            SecretSource::File(path) => self.lacks(path),
        }
    }

    pub fn secret(&self, key: &str, source: &SecretSource) -> Result<SecretString, Diagnostic> {
        self.secret_for(key, source, Purpose::Secret)
    }

    pub fn live_secret(&self, key: &str, source: SecretSource) -> Result<LiveSecret, Diagnostic> {
        let value = self.secret_for(key, &source, Purpose::LiveSecret)?;
        Ok(LiveSecret::new(source, &self.base, value))
    }

    fn secret_for(&self, key: &str, source: &SecretSource, purpose: Purpose) -> Result<SecretString, Diagnostic> {
        if matches!(source, SecretSource::Env(_)) && self.folder.is_some() {
            let fix = r#"put the secret in a file beside this one, and write { file = "NAME" }"#;
            return Err(Diagnostic::new(key, "an included file cannot read an environment variable", fix));
        }
        if self.lacks_secret(source) {
            if let SecretSource::File(path) = source {
                self.files.borrow_mut().note(&self.path(path), key, purpose);
            }
            self.stand_ins.borrow_mut().push(key.into());
            return stand_in::secret(key);
        }
        let secret = source.read_by(&self.base, |path| self.read_text(key, path, purpose));
        secret.map_err(|cause| Diagnostic::new(key, cause, "put the secret there, or name another source"))
    }

    fn read(&self, key: &str, name: &Path, purpose: Purpose) -> Result<Arc<[u8]>, String> {
        let mut files = self.files.borrow_mut();
        let path = self.path(name);
        match &self.folder {
            Some(folder) => folder.read(&mut files, name, key, purpose),
            None => files.read(&path, key, purpose, |_| text::read_bytes(&path)),
        }
    }

    pub fn read_text(&self, key: &str, name: &Path, purpose: Purpose) -> Result<String, String> {
        text::decode(&self.read(key, name, purpose)?).map_err(|cause| format!("{}: {cause}", self.path(name).display()))
    }

    /// A file of certificates or keys.
    pub fn text(&self, key: &str, path: &Path) -> Result<String, Diagnostic> {
        if self.lacks(path) {
            return stand_in::pem(key);
        }
        let fix = "name a readable file; a relative path starts at the config file's folder";
        self.read_text(key, path, Purpose::Other).map_err(|cause| Diagnostic::new(key, cause, fix))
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
