//! Checks `[upstreams]` and `[headers]`.

use http::uri::PathAndQuery;
use rustls::pki_types::ServerName;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};
use rustls::pki_types::CertificateDer;
use url::Url;

use super::{Flags, HeaderEncoding, file};
use crate::config::parser::{Checker, Diagnostic, checker};
use crate::platform::web::headers::is_reserved;
use crate::policy::{FixedHeaders, Resource};

const WHOAMI: &str = "builtin:whoami";

#[derive(Clone, PartialEq)]
pub struct Upstream {
    pub name: String,
    pub api: Option<Resource>,
    /// Empty for `builtin:whoami`.
    pub servers: Vec<Server>,
    pub ca: Vec<CertificateDer<'static>>,
    pub host: Option<HeaderValue>,
    pub jwt_header: Option<HeaderName>,
    pub header_encoding: HeaderEncoding,
    pub security_headers: bool,
    pub connect_timeout: Duration,
    pub response_timeout: Duration,
    pub server_name: Option<ServerName<'static>>,
    pub preserve_header_case: bool,
    pub rewrite_redirects: bool,
    pub health: Option<Health>,
    pub max_connections: Option<std::num::NonZeroU32>,
    pub reuse_connections: bool,
    pub headers: FixedHeaders,
}

#[derive(Clone, PartialEq)]
pub struct Health {
    pub path: PathAndQuery,
    pub host: Option<HeaderValue>,
    pub interval: Duration,
}

#[derive(Clone, PartialEq)]
pub struct Server {
    /// As it was written, for messages.
    pub url: String,
    pub address: Address,
    pub transport: Transport,
}

#[derive(Clone, PartialEq)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl Server {
    /// Its host and port, as in a URL.
    pub fn authority(&self) -> String {
        match &self.address {
            Address::Tcp { host, port } if host.contains(':') => format!("[{host}]:{port}"),
            Address::Tcp { host, port } => format!("{host}:{port}"),
            Address::Unix(_) => "localhost".into(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Http,
    Https,
    H2c,
}

pub(super) fn check_all(
    mut upstreams: BTreeMap<String, file::Upstream>,
    flags: &Flags,
    claims_headers: &[(HeaderName, String)],
    checker: &Checker,
) -> Result<Vec<Upstream>, Diagnostic> {
    if upstreams.is_empty() {
        let whoami = toml::toml! { servers = WHOAMI }.try_into::<file::Upstream>();
        let whoami = whoami.map_err(|error| Diagnostic::from_serde("upstreams".into(), error.message()))?;
        upstreams.insert("app".into(), whoami);
    }
    if flags.upstream.is_some() && upstreams.len() > 1 {
        return Err(Diagnostic::new(
            "--upstream",
            "the config has several upstreams",
            "change `servers` in the config instead",
        ));
    }
    let check = |(name, upstream): (String, file::Upstream)| {
        checker::name("upstreams", &name)?;
        let section = format!("upstreams.{name}");
        let key = |key: &str| format!("{section}.{key}");
        let servers = match &flags.upstream {
            Some(url) => servers("--upstream", std::slice::from_ref(url), &Checker::new("".as_ref()))?,
            None => servers(&key("servers"), &upstream.servers.0, checker)?,
        };
        let host = upstream.host.map(|host| host_header(&key("host"), &host));
        let jwt_header = upstream.jwt_header.map(|name| jwt_header(&key("jwt_header"), &name, claims_headers));
        let jwt_header = jwt_header.transpose()?;
        let taken: Vec<_> = claims_headers.iter().map(|(name, _)| name).chain(&jwt_header).cloned().collect();
        let server_name = upstream.server_name.map(|name| {
            let wrong =
                Diagnostic::new(key("server_name"), format!("{name:?} is not a host"), "write a name with no port");
            ServerName::try_from(name).map_err(|_| wrong)
        });
        let health = upstream.health.map(|file::Health { path, host, interval }| {
            let wrong = || {
                Diagnostic::new(
                    key("health.path"),
                    format!("{path:?} is not a path"),
                    r#"write one such as "/healthz""#,
                )
            };
            let path = path.parse().ok().filter(|_| path.starts_with('/')).ok_or_else(wrong)?;
            let host = host.map(|host| host_header(&key("health.host"), &host)).transpose()?;
            Ok(Health { path, host, interval: interval.0 })
        });
        Ok(Upstream {
            api: upstream.audience.map(|text| super::audience::check(&key("audience"), &text)).transpose()?,
            headers: super::fixed_headers::check(
                &section,
                [&upstream.request_headers, &upstream.response_headers],
                &taken,
                checker,
            )?,
            server_name: server_name.transpose()?,
            preserve_header_case: upstream.preserve_header_case,
            rewrite_redirects: upstream.rewrite_redirects,
            health: health.transpose()?,
            max_connections: upstream.max_connections,
            reuse_connections: upstream.reuse_connections,
            servers,
            ca: checker.ca(&section, upstream.ca.as_deref())?,
            host: host.transpose()?,
            jwt_header,
            header_encoding: upstream.header_encoding,
            security_headers: upstream.security_headers,
            connect_timeout: upstream.connect_timeout.0,
            response_timeout: upstream.response_timeout.0,
            name,
        })
    };
    upstreams.into_iter().map(check).collect()
}

fn host_header(key: &str, host: &str) -> Result<HeaderValue, Diagnostic> {
    let value = crate::platform::web::parse_host(host).and_then(|_| HeaderValue::from_str(host).ok());
    value.ok_or_else(|| Diagnostic::new(key, format!("{host:?} is not a host"), "write a name, and perhaps a port"))
}

fn servers(key: &str, urls: &[String], checker: &Checker) -> Result<Vec<Server>, Diagnostic> {
    match urls {
        [] => Err(Diagnostic::new(key, "the list is empty", r#"add a server, such as "http://127.0.0.1:3000""#)),
        [only] if only == WHOAMI => Ok(Vec::new()),
        _ => urls
            .iter()
            .map(|url| server(url, checker).map_err(|(cause, fix)| Diagnostic::new(key, cause, fix)))
            .collect(),
    }
}

fn server(text: &str, checker: &Checker) -> Result<Server, (String, &'static str)> {
    if let Some(path) = text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
        let address = Address::Unix(checker.path(path.strip_prefix("//").unwrap_or(path)));
        return Ok(Server { url: text.into(), address, transport: Transport::Http });
    }
    let fix = r#"write "http://host:port", "https://..", "h2c://..", "unix:/path", or "builtin:whoami" on its own"#;
    let wrong = || (format!("{text:?} is not a server's address"), fix);
    let url = Url::parse(text).map_err(|_| wrong())?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err(("the URL holds a login".into(), fix));
    }
    let transport = match url.scheme() {
        "http" => Transport::Http,
        "https" => Transport::Https,
        "h2c" => Transport::H2c,
        _ => return Err(wrong()),
    };
    if !matches!(url.path(), "" | "/") || url.query().is_some() || url.fragment().is_some() {
        return Err((format!("{text:?} has a path, but requests keep their own"), "remove all that follows the port"));
    }
    let host = url.host_str().ok_or_else(wrong)?.trim_matches(['[', ']']).to_owned();
    Ok(Server {
        url: text.into(),
        address: Address::Tcp { host, port: url.port_or_known_default().unwrap_or(80) },
        transport,
    })
}

pub(super) fn check_claims_headers(
    headers: &BTreeMap<String, String>,
) -> Result<Vec<(HeaderName, String)>, Diagnostic> {
    let mut all = Vec::new();
    for (name, claim) in headers {
        all.push((header_name(&format!("headers.{name}"), name, &all)?, claim.clone()));
    }
    Ok(all)
}

pub struct ForwardAuth {
    pub ingress: Option<file::Ingress>,
    pub grpc: bool,
    pub jwt_header: Option<HeaderName>,
    pub header_encoding: HeaderEncoding,
}

impl ForwardAuth {
    pub(super) fn check(section: file::ForwardAuth, taken: &[(HeaderName, String)]) -> Result<Self, Diagnostic> {
        let jwt_header =
            section.jwt_header.map(|name| jwt_header("forward_auth.jwt_header", &name, taken)).transpose()?;
        Ok(Self { ingress: section.ingress, grpc: section.grpc, jwt_header, header_encoding: section.header_encoding })
    }
}

fn jwt_header(key: &str, name: &str, taken: &[(HeaderName, String)]) -> Result<HeaderName, Diagnostic> {
    if name.eq_ignore_ascii_case("authorization") { Ok(AUTHORIZATION) } else { header_name(key, name, taken) }
}

fn header_name(key: &str, name: &str, taken: &[(HeaderName, String)]) -> Result<HeaderName, Diagnostic> {
    let wrong = |cause: &str| Diagnostic::new(key, format!("{name:?} {cause}"), "choose another name, such as X-Org");
    let name = HeaderName::try_from(name).map_err(|_| wrong("is not a header's name"))?;
    if is_reserved(&name) || taken.iter().any(|(other, _)| *other == name) {
        return Err(wrong("already has a meaning"));
    }
    Ok(name)
}

/// An upstream and its place, by name. They must be in the order of their names, as `check_all` gives them.
pub(super) fn find<'a>(key: &str, name: &str, upstreams: &'a [Upstream]) -> Result<(usize, &'a Upstream), Diagnostic> {
    let at = upstreams.binary_search_by_key(&name, |upstream| &upstream.name).ok();
    at.and_then(|at| Some((at, upstreams.get(at)?))).ok_or_else(|| {
        Diagnostic::unknown(key, "upstream", name, upstreams.iter().map(|upstream| upstream.name.as_str()))
    })
}
