//! APIs: the `audience` of an upstream or a route, and which clients may get and exchange tokens for one.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::{Config, ListedClient, Routing, Upstream, file};
use crate::config::parser::{Checker, Diagnostic};
use crate::platform::web::RedirectUri;
use crate::policy::{Destination, Resource, Route};

const MAX_LENGTH: usize = 255;
/// For each of a client's two lists.
const MAX_LISTED: usize = 100;

pub(super) fn check(key: &str, text: &str) -> Result<Resource, Diagnostic> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\#*".contains(&byte));
    if !is_plain || !(1..=MAX_LENGTH).contains(&text.len()) || text.starts_with("doorward:") {
        let fix = r#"write a URL or a name of up to 255 visible characters, such as "https://orders.example.com""#;
        return Err(Diagnostic::new(key, format!("{text:.300?} cannot be an audience"), fix));
    }
    Ok(Resource::api(text))
}

pub(super) fn check_list(key: &str, texts: &[String]) -> Result<Vec<Resource>, Diagnostic> {
    if texts.len() > MAX_LISTED {
        return Err(Diagnostic::new(
            key,
            format!("the list can have {MAX_LISTED} items at most"),
            "add another client",
        ));
    }
    texts.iter().map(|text| check(key, text)).collect()
}

/// The API that a route belongs to.
pub(super) fn of_route(
    index: usize,
    route: &file::Route,
    upstream: Option<&Upstream>,
    checker: &mut Checker,
) -> Result<Option<Resource>, Diagnostic> {
    let key = |key: &str| format!("routes[{index}].{key}");
    let api = match (&route.audience, &route.name) {
        (Some(text), Some(_)) => Some(check(&key("audience"), text)?),
        (Some(_), None) => {
            let cause = "only a forward-auth route has an audience of its own";
            return Err(Diagnostic::new(key("audience"), cause, "move it to the route's upstream"));
        }
        (None, _) => upstream.filter(|_| route.profiles.is_none()).and_then(|upstream| upstream.api.clone()),
    };
    if api.is_some() && route.pass_authorization {
        let cause = "Doorward does not read `Authorization` here, so the API's tokens work only in `X-API-Key`";
        checker.warn(key("pass_authorization"), cause, "remove it");
    }
    Ok(api)
}

/// An included file's client names only that file's backends. Otherwise its authors could act for any visitor at another
/// team's API.
pub(super) fn check_included(
    clients: &[Arc<ListedClient>],
    routes: &[Arc<Route>],
    upstreams: &[Upstream],
) -> Result<(), Diagnostic> {
    let of_routes = routes.iter().map(|route| (route.name(), route.api.as_ref()));
    let of_upstreams = upstreams.iter().map(|upstream| (upstream.name.as_str(), upstream.api.as_ref()));
    let own: Vec<_> = of_upstreams.chain(of_routes).collect();
    let is_own = |name: &str| own.iter().any(|(_, api)| api.is_some_and(|api| api.is_named(name)));
    for client in clients {
        let key = |key: &str| format!("clients.{}.{key}", client.id);
        if let Some(other) = client.audiences.iter().filter_map(Resource::audience).find(|name| !is_own(name)) {
            let cause = format!("no upstream or route of this file has the audience {other:?}");
            return Err(Diagnostic::new(
                key("audiences"),
                cause,
                "a client of another file's API goes in the main file",
            ));
        }
        let is_known = |name: &str| is_own(name) || own.iter().any(|(own, _)| *own == name);
        if let Some(unknown) = client.exchange_from.iter().find(|name| !is_known(name)) {
            let names = own.iter().map(|(name, _)| *name).collect::<BTreeSet<_>>();
            return Err(Diagnostic::unknown(key("exchange_from"), "upstream", unknown, names.into_iter()));
        }
    }
    Ok(())
}

/// Runs once the included files are in, since the main file's clients may name their backends. Returns warnings.
pub(super) fn check_names(config: &Config) -> Result<Vec<Diagnostic>, Diagnostic> {
    let mut warnings = Vec::new();
    let clients = || config.oauth.clients.iter().filter(|client| !client.audiences.is_empty());
    if clients().next().is_none() {
        return Ok(warnings);
    }
    let routes: BTreeMap<_, _> = config.routes.all().iter().map(|route| (route.name(), route)).collect();
    for client in clients() {
        let key = |key: &str| format!("clients.{}.{key}", client.id);
        for name in client.audiences.iter().filter_map(Resource::audience) {
            if routes.get(name).is_some_and(|route| !route.api.as_ref().is_some_and(|api| api.is_named(name))) {
                let cause =
                    format!("{name:?} is an upstream's name and not its `audience`, so such a token does not open it");
                warnings.push(Diagnostic::new(
                    key("audiences"),
                    cause,
                    "give the upstream an `audience`, and list that",
                ));
            }
        }
        for name in client.exchange_from.iter().filter(|name| client.audience(name).is_none()) {
            let key = key("exchange_from");
            match routes.get(name.as_str()) {
                // A profile may lead to it.
                None if config.upstreams.iter().any(|upstream| upstream.name == *name) => {}
                None if !config.included.is_on() => {
                    return Err(Diagnostic::unknown(key, "upstream", name, routes.into_keys()));
                }
                None => {
                    let cause = format!("no file has the upstream {name:?}, so any included file can take that name");
                    warnings.push(Diagnostic::new(key, cause, "remove it, unless its file is still to come"));
                }
                Some(route) if !is_sent_assertions(config, route) => {
                    let cause = format!("{name:?} is sent no assertion to exchange");
                    warnings.push(Diagnostic::new(key, cause, "give it a `jwt_header`"));
                }
                Some(_) => {}
            }
        }
    }
    Ok(warnings)
}

fn is_sent_assertions(config: &Config, route: &Route) -> bool {
    match config.upstream_for(route, None) {
        Some((_, upstream, _)) => upstream.jwt_header.is_some(),
        None => config.forward_auth.jwt_header.is_some() || !matches!(route.destination, Destination::Named(_)),
    }
}

/// By audience: where the pages are of the clients that may get its tokens.
#[derive(Default)]
pub struct ApiPages(HashMap<String, Vec<RedirectUri>>);

impl ApiPages {
    pub(super) fn new(clients: &[Arc<ListedClient>]) -> Self {
        let mut all = HashMap::<_, Vec<_>>::new();
        for client in clients {
            for audience in client.audiences.iter().filter_map(Resource::audience) {
                all.entry(audience.trim_end_matches('/').to_owned())
                    .or_default()
                    .extend(client.redirect_uris.iter().filter_map(RedirectUri::root));
            }
        }
        Self(all)
    }

    /// Whether a page of this origin may call a route with a token.
    pub fn allow(&self, route: &Route, origin: &str) -> bool {
        let roots = route.api.as_ref().and_then(|api| self.0.get(api.audience()?.trim_end_matches('/')));
        roots.is_some_and(|roots| RedirectUri::among(roots, &format!("{origin}/")).is_some())
    }
}

impl ListedClient {
    /// Clients disagree on a URL's final slash.
    pub fn audience(&self, name: &str) -> Option<&Resource> {
        self.audiences.iter().find(|api| api.is_named(name))
    }
}

impl Routing {
    /// The API or MCP server that a client means by `resource` or `audience`, if it may have it.
    pub fn resource_for<'a>(&'a self, client: Option<&'a ListedClient>, name: &str) -> Option<&'a Resource> {
        let of_mcp = || Some(&self.mcp_route_at(name)?.mcp.as_ref()?.resource);
        client.and_then(|client| client.audience(name)).or_else(of_mcp)
    }

    /// Those of routes, and those that only a client names. One may come more than once.
    pub fn apis(&self) -> impl Iterator<Item = &Resource> {
        let of_routes = self.routes.all().iter().filter_map(|route| route.api.as_ref());
        self.oauth.clients.iter().flat_map(|client| &client.audiences).chain(of_routes)
    }

    /// Whether the main file has one. An included file must not change how another team's requests are read.
    pub fn has_main_api(&self) -> bool {
        self.oauth.clients.iter().any(|client| !client.tokens.is_included && !client.audiences.is_empty())
            || self.routes.all().iter().any(|route| route.api.is_some() && route.place.file.is_none())
    }

    /// For a service account, which may narrow its token to any API.
    pub fn any_resource(&self, name: &str) -> Option<&Resource> {
        self.resource_for(None, name).or_else(|| self.apis().find(|api| api.is_named(name)))
    }

    /// Whether a token for this resource is one that the client's own backend is sent.
    pub fn may_exchange(&self, client: &ListedClient, resource: &Resource) -> bool {
        let is_listed = |name: &str| client.exchange_from.iter().any(|listed| listed == name);
        resource.audience().is_some_and(is_listed) || self.routes_of(resource).any(|route| is_listed(route.name()))
    }

    /// For people to read: an API's audience, or an MCP server's URL.
    pub fn name_of(&self, resource: &Resource) -> String {
        resource.audience().map_or_else(|| self.mcp_url(resource, ""), Into::into)
    }
}
