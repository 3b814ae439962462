//! Checks a route's `mcp` and `tools`, and gives MCP servers their addresses.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use http::Method;
use url::Url;

use super::{Routing, Upstream, file};
use crate::config::parser::{Checker, Diagnostic, checker};
use crate::platform::web::{headers, parse_host};
use crate::policy::{Allow, Mcp, Resource, Route, Routes, Tools};

pub(super) fn check(
    index: usize,
    route: &file::Route,
    upstream: Option<&Upstream>,
    checker: &mut Checker,
) -> Result<Option<Mcp>, Diagnostic> {
    let key = |key: &str| format!("routes[{index}].{key}");
    if !route.mcp {
        let stray = route
            .tools
            .as_ref()
            .map(|_| Diagnostic::new(key("tools"), "only an MCP server has tools", "add `mcp = true`"));
        return stray.map_or(Ok(None), Err);
    }
    let path = route.path.start(None);
    let conflicts = [
        (
            "allow",
            route.allow.as_ref().is_some_and(|allow| allow.contains(&Allow::Anyone)),
            "`anyone` would open the MCP server to all",
        ),
        (
            "pass_authorization",
            route.pass_authorization,
            "an MCP client's token is Doorward's, and the server must not get it",
        ),
        ("signed", route.signed, "MCP clients do not sign their requests"),
        ("profiles", route.profiles.is_some(), "an MCP client has no profile"),
        ("websockets", route.websockets == Some(true), "the calls in a WebSocket cannot be checked"),
        (
            "host",
            route.host.as_ref().is_some_and(|host| host.contains('*')),
            "a token is for one address, and a wildcard is many",
        ),
        ("path", path.is_none(), "a token is for one address, and a {parameter} makes many"),
    ];
    if let Some((name, _, cause)) = conflicts.into_iter().find(|(_, is_set, _)| *is_set) {
        return Err(Diagnostic::new(key(name), cause, "change it, or remove `mcp`"));
    }
    if route.tools.as_ref().is_some_and(|tools| tools.is_empty()) {
        return Err(Diagnostic::new(
            key("tools"),
            "an empty table could mean all or none",
            "fill it, or remove the key",
        ));
    }
    if upstream.is_none() {
        let cause = "with forward-auth Doorward does not see the body, so tool calls are neither checked nor audited";
        let fix = "give the route an `upstream`, and have the ingress send its requests to Doorward";
        if route.tools.is_some() {
            return Err(Diagnostic::new(key("tools"), cause, fix));
        }
        checker.warn(key("mcp"), cause, fix);
    }
    let local = upstream.and_then(|upstream| upstream.servers.first()).map(super::Server::authority);
    let local = local
        .filter(|authority| Url::parse(&format!("http://{authority}")).is_ok_and(|url| checker::is_loopback(&url)));
    Ok(Some(Mcp {
        resource: Resource {
            host: route.host.as_ref().map(|host| super::route::host(&key("host"), host)).transpose()?,
            path: path.unwrap_or_default().trim_end_matches('/').into(),
            server: route.upstream.clone().or(route.name.clone()).unwrap_or_default(),
        },
        tools: route.tools.clone().map(Tools::new),
        host: local.map(headers::value),
    }))
}

/// Servers answer at more paths than their route's, such as `/sse` and `/messages`.
pub(super) fn ways_around(routes: &Routes) -> impl Iterator<Item = Diagnostic> {
    let mut unchecked = HashMap::new();
    if routes.mcp().any(|route| route.tools().is_some()) {
        for route in routes.all().iter().filter(|route| route.tools().is_none() && route.path.is_prefix()) {
            unchecked.entry(&route.destination).or_insert(route);
        }
    }
    routes.all().iter().filter(|route| route.tools().is_some()).filter_map(move |route| {
        let other = unchecked.get(&route.destination)?;
        let cause = format!(
            "routes[{}] ({}) leads to the same server, and tool calls that take it are not checked",
            other.place.number, other.path
        );
        Some(Diagnostic::new(
            format!("routes[{}].tools", route.place.number),
            cause,
            "give it `mcp` and `tools` too, unless the server takes no calls there",
        ))
    })
}

/// The first of these routes whose server includes all the others.
fn only_server<'a>(routes: impl Iterator<Item = &'a Route>) -> Option<&'a Route> {
    let mut servers: Vec<(&Route, &Resource)> = Vec::new();
    for route in routes {
        let resource = &route.mcp.as_ref()?.resource;
        if servers.first().is_some_and(|(_, first)| first.host != resource.host || first.server != resource.server) {
            return None;
        }
        servers.push((route, resource));
    }
    let (route, widest) = servers.iter().min_by_key(|(_, resource)| resource.path.len())?;
    servers.iter().all(|(_, other)| widest.includes(other)).then_some(*route)
}

impl Routing {
    /// The MCP server at a path, with or without its final slash.
    pub fn mcp_route(&self, host: &str, path: &str) -> Option<&Route> {
        let bare = path.trim_end_matches('/');
        let at = |path: &str| {
            Some(self.routes.find(host, &Method::POST, path).ok()?.route()).filter(|route| route.mcp.is_some())
        };
        [path, bare, &format!("{bare}/")].into_iter().filter(|path| !path.is_empty()).find_map(at)
    }

    /// The MCP server that a client's `resource` names. An origin, or a path above a server's, will do for an only one.
    pub fn mcp_route_at(&self, resource: &str) -> Option<&Route> {
        let url = Url::parse(resource).ok().filter(|url| url.fragment().is_none() && url.username().is_empty())?;
        let host = parse_host(url.host_str()?)?;
        self.site.origin_of(&host).filter(|origin| *origin == url.origin().ascii_serialization())?;
        let path = url.path().trim_end_matches('/');
        let is_below = |route: &&Route| path.is_empty() || route.path.leading(path).is_some();
        let is_whole_site = path.is_empty() && self.site.is_main(&host);
        self.mcp_route(&host, url.path())
            .or_else(|| only_server(self.mcp_routes_serving(&host).filter(is_below)))
            .or_else(|| self.only_mcp_route(None).filter(|_| is_whole_site))
    }

    /// The route of the one MCP server on a host, or on any, if there is only one.
    pub fn only_mcp_route(&self, host: Option<&str>) -> Option<&Route> {
        match host {
            Some(host) => only_server(self.mcp_routes_serving(host)),
            None => only_server(self.routes.mcp()),
        }
    }

    /// The route of the one MCP server that has any of these scopes, if there is only one.
    pub fn only_mcp_route_with(&self, scopes: &HashSet<&str>) -> Option<&Route> {
        only_server(self.routes.mcp().filter(|route| route.scopes().iter().any(|scope| scopes.contains(scope))))
    }

    fn mcp_routes_serving<'a>(&'a self, host: &str) -> impl Iterator<Item = &'a Route> + use<'a> {
        self.routes.mcp_on(Some(host), None).chain(self.routes.mcp_on(None, None))
    }

    /// The routes that a token for this API or server opens.
    pub fn routes_of<'a>(&'a self, resource: &Resource) -> impl Iterator<Item = &'a Route> {
        let of_server = self.routes.mcp_on(resource.host.as_deref(), Some(&resource.server));
        let of_api = resource.audience().into_iter().flat_map(|_| self.routes.all()).map(Arc::as_ref);
        of_server.chain(of_api).filter(move |route| route.is_opened_by(resource))
    }

    /// All that a token for this server may need.
    pub fn scopes_of(&self, resource: &Resource) -> Vec<&str> {
        let mut scopes: Vec<_> = self.routes_of(resource).flat_map(Route::scopes).collect();
        scopes.sort_unstable();
        scopes.dedup();
        scopes
    }

    /// The origin of an MCP server, for a client that has asked at `host`.
    pub fn mcp_origin(&self, resource: &Resource, host: &str) -> String {
        self.site
            .origin_of(resource.host.as_deref().unwrap_or(host))
            .map_or_else(|| self.site.origin.clone(), Into::into)
    }

    pub fn mcp_url(&self, resource: &Resource, host: &str) -> String {
        self.mcp_origin(resource, host) + &resource.path
    }
}
