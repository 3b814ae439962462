//! Makes a backend's redirect lead to the public address, with the route's prefix once.

use http::header::{LOCATION, REFRESH};
use http::{Method, Response};
use url::{Position, Url};

use super::outbound::Outbound;
use crate::config::Routing;
use crate::config::parser::checker::is_loopback;
use crate::platform::web::headers;

pub(super) fn rewrite<B>(response: &mut Response<B>, outbound: &Outbound<'_>, config: &Routing) {
    let has_location = matches!(response.status().as_u16(), 201 | 202 | 300..400);
    for (name, value) in response.headers_mut() {
        let is_refresh = name == REFRESH;
        if is_refresh || (has_location && name == LOCATION) {
            let text = str::from_utf8(value.as_bytes()).unwrap_or_default();
            let address = if is_refresh { refresh_address(text) } else { text };
            if let Some(public) = public_address(address, outbound, config) {
                *value = headers::value(text.replacen(address, &public, 1));
            }
        }
    }
}

/// From `5; url='/next'`, where the `url=` and the quotes are optional.
fn refresh_address(text: &str) -> &str {
    let rest = text.split_once([';', ',']).unwrap_or_default().1;
    let named = rest.split_once('=').filter(|(name, _)| name.trim().eq_ignore_ascii_case("url"));
    named.map_or(rest, |(_, address)| address).trim().trim_matches(['\'', '"'])
}

/// `None` if it is to stay as it is.
fn public_address(location: &str, outbound: &Outbound<'_>, config: &Routing) -> Option<String> {
    if location.starts_with('/') && !location.starts_with("//") && !location.starts_with("/\\") {
        return Some(format!("{}{location}", missing_prefix(location, outbound, config)?));
    }
    let url = Url::parse(location)
        .or_else(|error| {
            location.strip_prefix("//").ok_or(error).and_then(|rest| Url::parse(&format!("http://{rest}")))
        })
        .ok()?;
    let parse = |authority: &str| Url::parse(&format!("{}://{authority}", url.scheme())).ok();
    let is_local = |url: &Url| is_loopback(url) || matches!(url.host_str(), Some("0.0.0.0" | "[::]"));
    let is_it =
        |other: Url| (other.host() == url.host() || (is_local(&other) && is_local(&url))) && other.port() == url.port();

    let upstream = outbound.upstream;
    let target = outbound.target;
    let asked = target.authority.to_str().ok()?;
    // An upstream's `host` may be a public name too, which a redirect is free to mean.
    let host = upstream.host.as_ref().and_then(|host| parse(host.to_str().ok()?));
    let host = host.filter(|host| host.host_str().is_some_and(|name| config.site.origin_of(name).is_none()));
    let servers = || upstream.servers.iter().filter_map(|server| parse(&server.authority()));
    // nginx takes the name from `Host`, and adds the port that it listens on.
    let has_its_port = url.host_str() == Some(&target.host)
        && url.port().is_some_and(|port| servers().any(|server| server.port() == Some(port)));
    let is_backends = has_its_port || servers().chain(host).any(is_it);
    let is_public = parse(asked).is_some_and(|asked| asked.origin() == url.origin());
    let rest = &url[Position::BeforePath..];
    let prefix = missing_prefix(rest, outbound, config);
    if !matches!(url.scheme(), "http" | "https") || !(if is_public { prefix.is_some() } else { is_backends }) {
        return None;
    }
    // A proxy in front may have left the port out of `Host`.
    let scheme = if outbound.client.is_https || config.site.is_https || (is_public && url.scheme() == "https") {
        "https"
    } else {
        "http"
    };
    let origin = config
        .site
        .origin_of(&target.host)
        .filter(|origin| asked == target.host && origin.starts_with(&format!("{scheme}:")));
    Some(format!(
        "{}{}{rest}",
        origin.unwrap_or_else(|| format!("{scheme}://{asked}").into()),
        prefix.unwrap_or_default()
    ))
}

/// The prefix that the route strips, unless the backend has added it, or means a path of Doorward's or of another route.
fn missing_prefix<'a>(rest: &str, outbound: &Outbound<'a>, config: &Routing) -> Option<&'a str> {
    let ((prefix, _), path) = (outbound.route().strip_prefix.as_ref()?, rest.split(['?', '#']).next()?);
    if outbound.is_mcp {
        return ServerPrefix::of(outbound)?.is_missing_from(path).then_some(prefix);
    }
    let has_it = below(prefix, path).is_some();
    let other = config.routes.find(&outbound.target.host, &Method::GET, path).ok().map(|matched| matched.route());
    let is_anothers = other.is_some_and(|other| {
        other.path.start(None).as_deref() != Some("/") && other.destination != outbound.route().destination
    });
    (!has_it && !is_anothers && config.site.own_path(path).is_none()).then_some(prefix)
}

/// What follows `prefix`, if the path starts with those segments.
fn below<'a>(prefix: &str, path: &'a str) -> Option<&'a str> {
    path.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
}

/// The prefix that an MCP server's route strips. Such a server names only its own paths, and never another route's.
pub struct ServerPrefix {
    prefix: String,
    /// Whether the server's own paths start with it too, as when `/mcp/mcp` becomes `/mcp`.
    is_doubled: bool,
}

impl ServerPrefix {
    pub fn of(outbound: &Outbound<'_>) -> Option<Self> {
        let (prefix, _) = outbound.route().strip_prefix.as_ref()?;
        Some(Self { prefix: prefix.clone(), is_doubled: below(prefix, outbound.path.path()).is_some() })
    }

    pub fn as_str(&self) -> &str {
        &self.prefix
    }

    pub fn is_missing_from(&self, path: &str) -> bool {
        below(&self.prefix, path).is_none_or(|rest| self.is_doubled && below(&self.prefix, rest).is_none())
    }
}
