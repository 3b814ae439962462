//! An address at which an OAuth client takes a browser back.

use serde::{Deserialize, Serialize};
use url::Url;

const MAX_LENGTH: usize = 1024;
const LOOPBACK: [&str; 3] = ["http://127.0.0.1", "http://[::1]", "http://localhost"];
/// A browser handles these itself, or hands them on to an address that their rest names.
const NOT_AN_APP: [&str; 17] = [
    "about",
    "blob",
    "chrome",
    "data",
    "file",
    "filesystem",
    "ftp",
    "googlechrome",
    "googlechromes",
    "intent",
    "javascript",
    "mailto",
    "microsoft-edge",
    "vbscript",
    "view-source",
    "ws",
    "wss",
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RedirectUri(String);

impl RedirectUri {
    /// The error ends a sentence that starts with the address.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let is_plain = text.len() <= MAX_LENGTH && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
        let url = Url::parse(text)
            .ok()
            .filter(|_| is_plain)
            .ok_or("is not a whole URL of up to 1024 visible ASCII characters")?;
        let is_web = matches!(url.scheme(), "http" | "https");
        if url.fragment().is_some() || text.contains('*') || !url.username().is_empty() || url.password().is_some() {
            Err("has a fragment, a wildcard or a login")
        } else if NOT_AN_APP.contains(&url.scheme()) || (is_web && !text.starts_with(&format!("{}://", url.scheme()))) {
            Err("does not start with https://, http:// or an app's own scheme")
        } else {
            Ok(Self(text.into()))
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// For one on loopback: what stands before its port, and after.
    fn around_port(&self) -> Option<(&str, &str)> {
        let (origin, rest) = LOOPBACK.into_iter().find_map(|origin| Some((origin, self.0.strip_prefix(origin)?)))?;
        let rest = rest.strip_prefix(':').map_or(rest, |port| port.trim_start_matches(|c: char| c.is_ascii_digit()));
        (rest.is_empty() || rest.starts_with(['/', '?'])).then_some((origin, rest))
    }

    pub fn is_loopback(&self) -> bool {
        self.around_port().is_some()
    }

    pub fn is_web(&self) -> bool {
        self.0.starts_with("https://") || self.0.starts_with("http://")
    }

    /// Plain http that leaves the machine.
    pub fn is_unprotected(&self) -> bool {
        self.0.starts_with("http://") && !self.is_loopback()
    }

    /// The address that a request names, if it is one of these. Only on loopback may the port differ (RFC 8252).
    pub fn among(registered: &[Self], given: &str) -> Option<Self> {
        let given = Self::parse(given).ok()?;
        let fits =
            |known: &Self| *known == given || (known.is_loopback() && known.around_port() == given.around_port());
        registered.iter().any(fits).then_some(given)
    }

    /// The first page of its site, if it is on the web.
    pub fn root(&self) -> Option<Self> {
        let origin = Url::parse(&self.0).ok().filter(|_| self.is_web())?.origin();
        Some(Self(origin.ascii_serialization() + "/"))
    }

    pub fn with_query<'a>(&self, pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
        match form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish() {
            query if query.is_empty() => self.0.clone(),
            query => format!("{}{}{query}", self.0, if self.0.contains('?') { '&' } else { '?' }),
        }
    }

    /// Its host, or for an app's own scheme that.
    pub fn place(&self) -> String {
        let url = Url::parse(&self.0).ok();
        url.map(|url| if self.is_web() { url.authority().into() } else { format!("{}:", url.scheme()) })
            .unwrap_or_default()
    }
}
