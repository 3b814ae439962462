//! Where Doorward is, as browsers see it: its URL, its hosts, its prefix and its cookie.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet, VecDeque};

use bytes::Bytes;
use http::HeaderValue;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SameSite {
    Lax,
    Strict,
    None,
}

#[derive(Clone)]
pub struct Site {
    /// `public_url`, with no final slash.
    pub origin: String,
    pub is_https: bool,
    /// `public_url`'s host, then those that `hosts` and routes name. One may come more than once.
    hosts: VecDeque<String>,
    /// The origin of each of those.
    origins: BTreeMap<String, String>,
    /// `public_url`'s, with its colon. Empty for the scheme's own.
    port: String,
    pub prefix: String,
    /// `__Host-` over https, so that no other host can plant our cookies.
    pub cookie_prefix: &'static str,
    pub session_cookie: String,
    pub cookie_domain: Option<String>,
    pub same_site: SameSite,
    /// There is no `public_url`: browsers sign in on whichever host they asked.
    pub follows_host: bool,
    /// Others' hosts that a browser may be sent to after it signs in, as [`is_in_domain`] reads them.
    pub return_hosts: Vec<String>,
    /// The operator's name for it, on pages and in emails.
    pub name: String,
    /// A content type and an image.
    pub logo: Option<(&'static str, Bytes)>,
}

impl Site {
    pub const DEFAULT_NAME: &str = "Doorward";

    pub fn new<'a>(url: &Url, other_hosts: impl Iterator<Item = &'a str>, prefix: &str, cookie: &str) -> Self {
        let is_https = url.scheme() == "https";
        let cookie_prefix = if is_https { "__Host-" } else { "" };
        let mut site = Self {
            origin: url.origin().ascii_serialization(),
            is_https,
            hosts: VecDeque::new(),
            origins: BTreeMap::new(),
            port: url.port().map(|port| format!(":{port}")).unwrap_or_default(),
            prefix: prefix.to_owned(),
            cookie_prefix,
            name: Self::DEFAULT_NAME.into(),
            logo: None,
            cookie_domain: None,
            same_site: SameSite::Lax,
            follows_host: false,
            return_hosts: Vec::new(),
            session_cookie: format!("{cookie_prefix}{cookie}"),
        };
        site.add_route_hosts(url.host_str().into_iter());
        site.add_route_hosts(other_hosts);
        site
    }

    /// Adds hosts that routes name, with the scheme and port of `public_url`.
    pub fn add_route_hosts<'a>(&mut self, hosts: impl Iterator<Item = &'a str>) {
        let scheme = if self.is_https { "https://" } else { "http://" };
        for host in hosts {
            self.origins.entry(host.trim_end_matches('.').to_owned()).or_insert_with_key(|name| {
                self.hosts.push_back(name.clone());
                [scheme, host, &self.port].concat()
            });
        }
    }

    /// Adds a host with an origin of its own. It comes before those that routes name, which have no port to give.
    pub fn add_origin(&mut self, host: String, origin: String) {
        if !self.is_main(&host) {
            self.hosts.insert(1, host.clone());
            self.origins.insert(host, origin);
        }
    }

    /// Makes a name one of ours, with the scheme and port of `public_url`. A local name or an address is left out,
    /// since it is reached at some other port, and no CA issues a certificate for it.
    pub fn add_host(&mut self, host: &str) {
        let Ok(mut url) = Url::parse(&self.origin) else { return };
        if self.origin_of(host).is_none()
            && url.set_host(Some(host)).is_ok()
            && url.domain().is_some_and(|name| name != "localhost")
        {
            self.hosts.push_back(host.into());
            self.origins.insert(host.into(), url.origin().ascii_serialization());
        }
    }

    /// The origin of one of our hosts. Its scheme and port are `public_url`'s, never the request's.
    pub fn origin_of(&self, host: &str) -> Option<Cow<'_, str>> {
        self.origins.get(host).map(Cow::from).or_else(|| {
            let pattern = ["*.", host.split_once('.')?.1].concat();
            let origin = self.origins.get(&pattern)?;
            // The host goes into links and redirects, so it must be a plain name.
            (parse_host(host)? == host).then(|| origin.replacen(&pattern, host, 1).into())
        })
    }

    /// Each once, the main one first.
    pub fn hosts(&self) -> impl Iterator<Item = &str> {
        let mut seen = HashSet::new();
        self.hosts.iter().map(String::as_str).filter(move |host| seen.insert(*host))
    }

    /// Whether it is `public_url`'s host, where browsers sign in.
    pub fn is_main(&self, host: &str) -> bool {
        self.hosts.front().is_some_and(|main| main == host)
    }

    /// Whether it is under `cookie_domain`.
    pub fn shares_cookie(&self, host: &str) -> bool {
        self.cookie_domain
            .as_ref()
            .and_then(|domain| host.strip_suffix(domain))
            .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    }

    /// Whether it is one of ours that gets a cookie of its own, by a handoff.
    pub fn has_own_cookie(&self, host: &str) -> bool {
        !self.is_main(host) && self.origin_of(host).is_some() && !self.shares_cookie(host) && !self.follows_host
    }

    /// Where a browser that asked for `authority` signs in.
    pub fn sign_in_origin(&self, authority: &HeaderValue) -> Cow<'_, str> {
        match authority.to_str().ok().filter(|_| self.follows_host) {
            Some(asked) => format!("{}://{asked}", if self.is_https { "https" } else { "http" }).into(),
            None => (&self.origin).into(),
        }
    }

    /// What follows the prefix, if the path is under it.
    pub fn own_path<'a>(&self, path: &'a str) -> Option<&'a str> {
        path.strip_prefix(&self.prefix).filter(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// The public URL of one of Doorward's own endpoints.
    pub fn url(&self, endpoint: &str) -> String {
        format!("{}{}{endpoint}", self.origin, self.prefix)
    }
}

/// The host of `host[:port]`, in the form that routes compare.
pub fn parse_host(authority: &str) -> Option<Cow<'_, str>> {
    let mut name = authority.as_bytes();
    for _ in 0..5 {
        let [rest @ .., b'0'..=b'9'] = name else { break };
        name = rest;
    }
    name = if let [host @ .., b':'] = name { host } else { authority.as_bytes() };
    if let [b'[', ..] = name {
        let address = authority.get(1..name.len())?.strip_suffix(']')?;
        return Some(format!("[{}]", address.parse::<std::net::Ipv6Addr>().ok()?).into());
    }
    if let [host @ .., b'.'] = name {
        name = host;
    }
    let mut previous = b'.';
    let mut has_capitals = false;
    for &byte in name {
        match byte {
            b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' => {}
            b'A'..=b'Z' => has_capitals = true,
            b'.' if previous != b'.' => {}
            _ => return None,
        }
        previous = byte;
    }
    let host = authority.get(..name.len()).filter(|host| host.len() <= 253 && previous != b'.')?;
    Some(if has_capitals { host.to_ascii_lowercase().into() } else { host.into() })
}

/// `.x` and `*.x` stand for `x` and all below it. A port must be given in both, and `:*` is any or none.
pub fn is_in_domain(authority: &str, wanted: &str) -> bool {
    let (host, wanted) = match wanted.strip_suffix(":*") {
        Some(wanted) => (parse_host(authority).unwrap_or_default(), wanted),
        None => (authority.into(), wanted),
    };
    match wanted.strip_prefix("*.").or_else(|| wanted.strip_prefix('.')) {
        Some(parent) => host.strip_suffix(parent).is_some_and(|rest| rest.is_empty() || rest.ends_with('.')),
        None => host == wanted,
    }
}

#[cfg(test)]
mod tests {
    use super::parse_host;

    #[test]
    fn a_host_has_one_spelling() {
        let longest = "a".repeat(253);
        for (authority, host) in [
            ("App.Example.com.:8443", "app.example.com"),
            ("a_b-1:", "a_b-1"),
            ("10.0.0.1", "10.0.0.1"),
            ("123456", "123456"),
            ("[0:0::1]:80", "[::1]"),
            (&longest, &longest),
        ] {
            assert_eq!(parse_host(authority).as_deref(), Some(host), "{authority}");
        }
        let too_long = longest.clone() + "a";
        for wrong in ["", ".", ":80", ".a", "a..b", "a..", "a:123456", "a:b", "a b", "é", "[", "[::1", "[a]", &too_long]
        {
            assert_eq!(parse_host(wrong), None, "{wrong}");
        }
    }
}
