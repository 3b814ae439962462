//! Where Doorward is, as browsers see it: its URL, its hosts, its prefix and its cookie.

use std::net::SocketAddr;

use bytes::Bytes;
use url::Url;

use super::checker::{self, Checker};
use super::{Problem, file};
use crate::policy::Routes;

/// Its clients know it by exactly this name, so it gets no `__Host-`.
const K8SHELL_COOKIE: &str = "k8shell-session";

#[derive(Clone)]
pub struct Site {
    /// `public_url`, with no final slash.
    pub origin: String,
    pub is_https: bool,
    /// `public_url`'s host, then those that routes name, each with its origin.
    hosts: Vec<(String, String)>,
    pub prefix: String,
    /// `__Host-` over https, so that no other host can plant our cookies.
    pub cookie_prefix: &'static str,
    pub session_cookie: String,
    pub cookie_domain: Option<String>,
    /// The operator's name for it, on pages and in emails.
    pub name: String,
    /// A content type and an image.
    pub logo: Option<(&'static str, Bytes)>,
}

impl Site {
    pub fn new<'a>(url: &Url, other_hosts: impl Iterator<Item = &'a str>, prefix: &str, cookie: &str) -> Self {
        let is_https = url.scheme() == "https";
        let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
        let with_origin =
            |host: &str| (host.trim_end_matches('.').to_owned(), format!("{}://{host}{port}", url.scheme()));
        let cookie_prefix = if is_https { "__Host-" } else { "" };
        Self {
            origin: url.origin().ascii_serialization(),
            is_https,
            hosts: url.host_str().map(with_origin).into_iter().chain(other_hosts.map(with_origin)).collect(),
            prefix: prefix.to_owned(),
            cookie_prefix,
            name: "Doorward".into(),
            logo: None,
            cookie_domain: None,
            session_cookie: if cookie == K8SHELL_COOKIE { cookie.into() } else { format!("{cookie_prefix}{cookie}") },
        }
    }

    pub(super) fn check(
        file: &file::File,
        listen: SocketAddr,
        routes: &Routes,
        is_k8shell: bool,
        checker: &mut Checker,
    ) -> Result<Self, Problem> {
        let scheme = if file.tls.is_some() { "https" } else { "http" };
        let fallback = match listen.ip().is_unspecified() {
            true => format!("{scheme}://localhost:{}", listen.port()),
            false => format!("{scheme}://{listen}"),
        };
        let url = checker::origin("public_url", file.public_url.as_deref().unwrap_or(&fallback))?;
        if url.scheme() == "http" && !checker::is_loopback(&url) {
            checker.warn("public_url", "over plain http, cookies and passwords can be read on the way", "use https");
        }
        if url.scheme() == "https" && file.tls.is_none() && file.trusted_proxies.is_empty() {
            let cause = "something else ends TLS, but it is not trusted: every client will seem to have its address";
            checker.warn("public_url", cause, "list that proxy in `trusted_proxies`");
        }
        if let Some(at) = file.trusted_proxies.iter().position(|network| network.0.prefix_len() == 0) {
            checker.warn(
                format!("trusted_proxies[{at}]"),
                "any client can claim any address",
                "list only your proxies",
            );
        }
        let prefix = file.prefix.as_deref().unwrap_or("/_auth");
        let is_word = |word: &str| checker::is_name(word.strip_prefix('.').unwrap_or(word));
        if !prefix.strip_prefix('/').is_some_and(|rest| rest.split('/').all(is_word)) {
            let fix = r#"write a plain path with no final slash, such as "/_auth""#;
            return Err(Problem::new("prefix", format!("{prefix:?} cannot be the prefix"), fix));
        }
        let cookie =
            file.session.cookie.as_deref().unwrap_or(if is_k8shell { K8SHELL_COOKIE } else { "doorward_session" });
        if !checker::is_name(cookie) || cookie.starts_with("__") {
            let fix = "use letters, digits, `-` and `_`; over https `__Host-` is added for you";
            return Err(Problem::new("session.cookie", format!("{cookie:?} cannot be the cookie's name"), fix));
        }
        let mut site = Self::new(&url, routes.all().iter().filter_map(|route| route.host.as_deref()), prefix, cookie);
        if let Some(route) = routes.all().iter().find(|route| site.own_path(&route.path.to_string()).is_some()) {
            let cause = format!("paths under {prefix} are Doorward's own, so this route would never match");
            return Err(Problem::new(format!("routes[{}].path", route.index), cause, "change this path, or `prefix`"));
        }
        for (at, text) in file.hosts.iter().enumerate() {
            let key = format!("hosts[{at}]");
            let port = url.port().filter(|_| !text.contains(':')).map(|port| format!(":{port}")).unwrap_or_default();
            let own = checker::origin(
                &key,
                &if text.contains("://") { text.clone() } else { format!("{}://{text}{port}", url.scheme()) },
            )?;
            if own.scheme() != url.scheme() {
                return Err(Problem::new(key, "its scheme is not that of `public_url`", "use the same for all hosts"));
            }
            let Some(host) = own.host_str().and_then(crate::target::parse_host) else {
                let fix = r#"write one name with no wildcard, such as "wiki.example.com""#;
                return Err(Problem::new(key, format!("{text:?} is not a host"), fix));
            };
            // After the main host, and before the routes' own, which have no port to name.
            site.hosts.insert(1, (host.into_owned(), own.origin().ascii_serialization()));
        }
        if let Some(domain) = &file.session.cookie_domain {
            site.cookie_domain = Some(domain.trim_start_matches('.').to_ascii_lowercase());
            if !url.host_str().is_some_and(|host| site.shares_cookie(host)) {
                return Err(Problem::new(
                    "session.cookie_domain",
                    "`public_url` is not under it",
                    "write a domain that it is under",
                ));
            }
            site.session_cookie = cookie.into();
        }
        if let Some(name) = &file.branding.name {
            if !(1..=64).contains(&name.chars().count()) || name.contains(char::is_control) {
                return Err(Problem::new(
                    "branding.name",
                    "this cannot be shown",
                    "use one line of 1 to 64 characters",
                ));
            }
            site.name.clone_from(name);
        }
        site.logo = file.branding.logo.as_deref().map(|path| logo(&checker.watched(path))).transpose()?;
        Ok(site)
    }

    /// Makes a name one of ours, with the scheme and port of `public_url`. A local name or an address is left out,
    /// since it is reached at some other port, and no certificate can be had for it.
    pub(super) fn add_host(&mut self, host: &str) {
        let Ok(mut url) = Url::parse(&self.origin) else { return };
        if self.origin_of(host).is_none()
            && url.set_host(Some(host)).is_ok()
            && url.domain().is_some_and(|own| own != "localhost")
        {
            self.hosts.push((host.into(), url.origin().ascii_serialization()));
        }
    }

    /// The origin of one of our hosts. Its scheme and port are `public_url`'s, never the request's.
    pub fn origin_of(&self, host: &str) -> Option<&str> {
        self.hosts.iter().find(|(own, _)| own == host).map(|(_, origin)| origin.as_str())
    }

    /// Each once, the main one first.
    pub fn hosts(&self) -> impl Iterator<Item = &str> {
        let firsts = self
            .hosts
            .iter()
            .enumerate()
            .filter(|(at, (host, _))| !self.hosts.iter().take(*at).any(|(earlier, _)| earlier == host));
        firsts.map(|(_, (host, _))| host.as_str())
    }

    /// Whether it is `public_url`'s host, where browsers sign in.
    pub fn is_main(&self, host: &str) -> bool {
        self.hosts.first().is_some_and(|(main, _)| main == host)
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
        !self.is_main(host) && self.origin_of(host).is_some() && !self.shares_cookie(host)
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

fn logo(path: &std::path::Path) -> Result<(&'static str, Bytes), Problem> {
    let wrong =
        |cause: String| Problem::new("branding.logo", cause, "name an SVG, PNG, JPEG or WebP file of at most 4 MiB");
    let content_type = match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
        Some("svg") => "image/svg+xml",
        Some("png") => "image/png",
        Some("jpg" | "jpeg") => "image/jpeg",
        Some("webp") => "image/webp",
        _ => return Err(wrong(format!("{} is not named like an image", path.display()))),
    };
    Ok((content_type, crate::text::read_bytes(path).map_err(wrong)?.into()))
}
