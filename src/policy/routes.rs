//! All the routes, and which one a request is for.

use std::sync::Arc;

use super::index::RouteIndex;
use super::pattern::Fit;
use super::route::Rule;
use super::{Hosts, Matched, Readings, Route};
use crate::platform::base::refusal::{Reason, Refusal};

/// In all of a config's files together.
pub const MAX_ROUTES: usize = 50_000;

pub struct Routes {
    all: Vec<Arc<Route>>,
    index: RouteIndex,
    /// The places of the MCP routes, sorted by host and then by server.
    mcp: Vec<usize>,
    has_methods: bool,
    /// Hosts that have lost their routes, and must not get those that have no host.
    pub closed: Hosts,
}

impl Routes {
    pub fn new(routes: Vec<Arc<Route>>) -> Self {
        let mut mcp: Vec<_> = (0..routes.len()).filter(|place| server_at(&routes, *place).is_some()).collect();
        mcp.sort_by_key(|place| server_at(&routes, *place));
        let has_methods = routes.iter().any(|route| !route.methods.is_empty());
        Self { index: RouteIndex::new(&routes), mcp, has_methods, all: routes, closed: Hosts::default() }
    }

    pub fn into_all(self) -> Vec<Arc<Route>> {
        self.all
    }

    pub fn all(&self) -> &[Arc<Route>] {
        &self.all
    }

    /// In order, all that could fit, and perhaps a few more.
    pub fn candidates<'r>(&'r self, host: &str, path: &str) -> impl Iterator<Item = &'r Route> + use<'r> {
        self.index.candidates(host, path).filter_map(|place| self.all.get(place).map(Arc::as_ref))
    }

    /// False only if every method would get the same routes here.
    pub fn may_depend_on_method(&self, host: &str, path: &str) -> bool {
        let lists_methods = |path: &str| {
            let decides =
                |route: &&Route| !route.methods.is_empty() || route.fit(host, &http::Method::POST, path) == Fit::Exact;
            self.candidates(host, path).find(decides).is_some_and(|route| !route.methods.is_empty())
        };
        let any = |all: Readings<'_>| lists_methods(&all.literal) || all.others.iter().any(|path| lists_methods(path));
        self.has_methods && Readings::of(path).ok().is_none_or(any)
    }

    pub fn mcp(&self) -> impl Iterator<Item = &Route> {
        self.mcp.iter().filter_map(|place| self.all.get(*place).map(Arc::as_ref))
    }

    /// The MCP routes that have just this `host`, and that lead to `server` if one is given.
    pub fn mcp_on<'r>(&'r self, host: Option<&str>, server: Option<&str>) -> impl Iterator<Item = &'r Route> + use<'r> {
        let order = |place: &usize| {
            server_at(&self.all, *place)
                .map(|(its_host, name)| (its_host, server.and(Some(name))))
                .cmp(&Some((host, server)))
        };
        let start = self.mcp.partition_point(|place| order(place).is_lt());
        let end = self.mcp.partition_point(|place| order(place).is_le());
        self.mcp.get(start..end).unwrap_or_default().iter().filter_map(|place| self.all.get(*place).map(Arc::as_ref))
    }

    /// The first route that fits, along with those that any other reading of the path would get.
    pub fn find(&self, host: &str, method: &http::Method, path: &str) -> Result<Matched<'_>, Refusal> {
        self.find_request(host, method, path, false)
    }

    /// The same for a request that may be a WebSocket handshake.
    pub fn find_request(
        &self,
        host: &str,
        method: &http::Method,
        path: &str,
        is_websocket: bool,
    ) -> Result<Matched<'_>, Refusal> {
        let readings = Readings::of(path)?;
        let mut others = Vec::new();
        let route_of = |path: &str, others: &mut _| match is_websocket {
            true => self.first_for_handshake(host, method, path, others),
            false => self.first(host, method, path, false, others),
        };
        let Some(first) = route_of(&readings.literal, &mut others) else {
            return Err(match others.iter().any(|rule| is_websocket && rule.route.websockets == Some(false)) {
                true => Reason::Forbidden.says("This route takes no WebSockets."),
                false => Reason::NotFound.says("No route matches this request."),
            });
        };
        if !self.closed.is_empty() && first.route.host.is_none() && self.closed.has(host) {
            let cause = "the host has been removed from its included file";
            return Err(Reason::NotFound.says("No route matches this request.").because(cause));
        }
        for reading in &readings.others {
            let Some(rule) = route_of(reading, &mut others) else {
                let detail = format!("A backend could read this path as {reading:?}, which no route matches.");
                let cause = format!("{detail} To allow that, end the path of {} in /*", first.route.place);
                return Err(Reason::BadRequest.says(detail).because(cause));
            };
            others.push(rule);
        }
        Ok(Matched { first, others })
    }

    /// For a request of which nothing is known. It must be one that every route would let pass, and an owner's route
    /// is then an admin's.
    pub fn strictest(&self) -> Result<Matched<'_>, Refusal> {
        let mut guarded = self.all.iter().rev().filter(|route| !route.is_public()).map(|route| Rule::new(route, ""));
        let first = guarded.next().ok_or_else(|| {
            let cause = "the request is not known, and no route guards anything; set `forward_auth.ingress`";
            Reason::Forbidden.says("This route cannot be reached this way.").because(cause)
        })?;
        let narrowed = self.all.iter().filter(|route| route.is_public() && !route.from.is_empty());
        Ok(Matched { first, others: guarded.chain(narrowed.map(|route| Rule::new(route, ""))).collect() })
    }

    /// Adds to `also` the earlier routes that a server which ignores case or a final slash would choose.
    fn first<'r>(
        &'r self,
        host: &str,
        method: &http::Method,
        path: &str,
        is_websocket: bool,
        also: &mut Vec<Rule<'r>>,
    ) -> Option<Rule<'r>> {
        // An MCP server may redirect `/mcp` to `/mcp/`, or the reverse. Its route takes both, unless another names the path.
        let mut server = None;
        for route in self.candidates(host, path) {
            match route.fit(host, method, path) {
                Fit::No => {}
                // A handshake goes past a route that takes none, but must not get in more easily than a GET by that.
                Fit::Exact if !is_websocket || route.websockets != Some(false) => {
                    let chosen = server.filter(|_| !route.path.starts_at(path)).unwrap_or(route);
                    return Some(Rule::new(chosen, path));
                }
                Fit::Exact | Fit::Loose => {
                    also.push(Rule::new(route, path));
                    if !is_websocket && route.is_server_at(path) {
                        server.get_or_insert(route);
                    }
                }
            }
        }
        server.map(|route| Rule::new(route, path))
    }

    fn first_for_handshake<'r>(
        &'r self,
        host: &str,
        method: &http::Method,
        path: &str,
        also: &mut Vec<Rule<'r>>,
    ) -> Option<Rule<'r>> {
        let known = also.len();
        let first = self.first(host, method, path, true, also)?;
        if also.iter().skip(known).chain([&first]).any(|rule| rule.route.defers_websockets()) {
            let post = self.first(host, &http::Method::POST, path, false, also);
            also.extend(post);
        }
        Some(first)
    }
}

/// An MCP route's host and server.
fn server_at(routes: &[Arc<Route>], place: usize) -> Option<(Option<&str>, &str)> {
    let resource = &routes.get(place)?.mcp.as_ref()?.resource;
    Some((resource.host.as_deref(), &resource.server))
}

#[cfg(test)]
mod tests {
    use percent_encoding::percent_decode_str;
    use proptest::prelude::*;

    use super::super::{Action, Allow};
    use super::*;

    /// `/admin/*` and `/key` need a caller; all else is public.
    fn site() -> Routes {
        let route = |path: &str, allow| {
            Arc::new(Route { path: path.to_owned().try_into().unwrap(), allow: vec![allow], ..Route::default() })
        };
        Routes::new(vec![route("/admin/*", Allow::Session), route("/key", Allow::Session), route("/*", Allow::Anyone)])
    }

    fn is_open(path: &str) -> bool {
        site()
            .find("h", &http::Method::GET, path)
            .and_then(|matched| matched.authorize(None, None, Action::Read, Default::default()))
            .is_ok()
    }

    /// A backend with the given habits, written apart from the code under test.
    fn backend_reads(path: &str, habits: &[u8]) -> String {
        let mut path = path.to_owned();
        for habit in habits {
            path = match habit {
                0 => percent_decode_str(&path).decode_utf8_lossy().into_owned(),
                1 => url::Url::parse("http://h").unwrap().join(&path).map_or(path.clone(), |url| url.path().to_owned()),
                2 => path.split('/').map(|s| s.split(';').next().unwrap()).collect::<Vec<_>>().join("/"),
                3 => path.replace('\\', "/"),
                4 => path.split('/').filter(|s| !s.is_empty()).fold(String::new(), |all, s| all + "/" + s),
                _ => path.to_lowercase(),
            };
        }
        path
    }

    const PIECES: &[&str] = &[
        "/", "/", "/", "admin", "admin", "ADMIN", "%61dmin", "key", "x", "..", ".", "%2e", "%2f", "%252F", "\\", "%5C",
        ";", "%3b", "%3f", "%09",
    ];

    #[test]
    fn a_tab_or_line_end_inside_a_word_does_not_hide_it() {
        assert!(["/ad%09min", "/ad%0Amin/x", "/k%0dey"].into_iter().all(|path| !is_open(path)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 4000, ..crate::seeded() })]

        #[test]
        fn no_backend_reads_an_open_path_as_a_guarded_one(
            pieces in prop::collection::vec(prop::sample::select(PIECES), 1..6),
            habits in prop::collection::vec(0u8..6, 0..5),
        ) {
            let path = format!("/{}", pieces.concat());
            let read = backend_reads(&path, &habits);
            if read == "/key" || read == "/admin" || read.starts_with("/admin/") {
                prop_assert!(!is_open(&path), "{path} is open, and can be read as {read}");
            }
        }

        #[test]
        fn ordinary_public_paths_stay_open(path in r"/x(/[a-zA-Z0-9_~-]{1,5}(\.js|%2Fb|%20b|%C3%A9|;v=1)?){0,4}/?") {
            prop_assert!(is_open(&path));
        }
    }
}
