//! Finds routes that work, and admit more or less than they seem to. What is said of a request is found by routing it.

use std::cell::Cell;
use std::collections::HashMap;

use http::Method;

use super::route_groups::{self, Groups, Rules, covers, entrance, stripped};
use crate::config::parser::Diagnostic;
use crate::platform::base::refusal::Requirement;
use crate::policy::{self, ADMIN, Allow, Destination, Matched, OWN_PERMISSIONS, PathRegex, Roles, Route, Routes, USER};

/// Stands for any host that no route names.
const OTHER_HOST: &str = "other.example";
/// With a few more for each route, the most comparisons that the checks may make. Only hundreds of hosts that share a
/// backend and all differ in their rules need that many, or as many routes that the index cannot tell apart.
const MAX_TRIES: usize = 500_000;
/// So many of the routes that could fit a request cost no tries.
const FREE_CANDIDATES: usize = 8;

pub(super) fn find(routes: &Routes, roles: &Roles) -> Vec<Diagnostic> {
    let site = RouteCheck { routes, roles, tries_left: Cell::new(MAX_TRIES + 16 * routes.all().len()) };
    let destinations = route_groups::by_destination(routes);
    let mut ways = Ways::new();
    let mut warnings = Vec::new();
    for route in routes.all() {
        let had_tries = site.tries_left.get() > 0;
        if let Some(hidden) = site.hidden(route) {
            warnings.push(hidden);
        } else {
            if let Some(groups) = destinations.get(&route.destination) {
                let examples = site.examples(route);
                warnings.extend(site.open_below(route, &examples));
                warnings.extend(site.way_around(route, &examples, groups, &mut ways));
            }
            warnings.extend(site.websockets(route));
            warnings.extend(own_scope(route));
        }
        if had_tries && site.tries_left.get() == 0 {
            let cause = "so many routes share an upstream, or a host and a `path`, that this one and those below it \
                         were not checked against all the others";
            let fix = "give each app an upstream of its own, and each regular expression a `path` that narrows it";
            warnings.push(Diagnostic::new(key(route, ""), cause, fix));
        }
    }
    warnings
}

/// The weaker route, if any, that was found to a path of a backend. Many hosts often guard the same one.
type Ways<'a> = HashMap<(&'a Destination, Rules<'a>, Method, String), Option<&'a Route>>;

struct RouteCheck<'a> {
    routes: &'a Routes,
    roles: &'a Roles,
    tries_left: Cell<usize>,
}

struct Request<'a> {
    method: Method,
    host: &'a str,
    path: String,
}

impl<'a> Request<'a> {
    /// The one that would take a route to this path of its backend.
    fn by(route: &'a Route, method: &Method, at_backend: &str) -> Self {
        Self { method: method.clone(), host: host_of(route), path: [stripped(route), at_backend].concat() }
    }
}

impl std::fmt::Display for Request<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}{}", self.method, self.host, self.path)
    }
}

fn name(route: &Route) -> String {
    format!("routes[{}] ({}{})", route.place.number, route.host.as_deref().unwrap_or_default(), route.path)
}

fn key(route: &Route, key: &str) -> String {
    format!("routes[{}]{key}", route.place.number)
}

impl<'a> RouteCheck<'a> {
    fn hidden(&self, route: &Route) -> Option<Diagnostic> {
        // A pattern that covers this one fits its text, with a `{name}` or `*` taken for a segment.
        let candidates = self.routes.candidates(route.host.as_deref().unwrap_or_default(), route.path.as_str());
        let earlier = candidates.take_while(|earlier| earlier.place.number < route.place.number).enumerate();
        let mut affordable = earlier.take_while(|(at, _)| *at < FREE_CANDIDATES || self.may_try());
        let (_, earlier) = affordable.find(|(_, earlier)| covers(earlier, route))?;
        let cause = format!(
            "this route never matches, because routes[{}] ({}) comes first",
            earlier.place.number, earlier.path
        );
        Some(Diagnostic::new(key(route, ""), cause, "the first match wins, so move it above that one"))
    }

    /// In nginx, a location is a prefix.
    fn open_below(&self, route: &'a Route, examples: &[Request<'a>]) -> Option<Diagnostic> {
        let below = route.path.and_all_below()?;
        examples.iter().find_map(|direct| {
            let request = Request { method: direct.method.clone(), host: direct.host, path: below.example() };
            let other = self.weaker_route_for(&request, route)?;
            // A route of its own for what is below shows that the difference is meant.
            (!below.covers(&other.path)).then(|| {
                let cause = format!(
                    "{} is matched exactly, so {request} passes by {}, which asks for less",
                    route.path,
                    name(other)
                );
                let fix =
                    format!("write \"{below}\" to guard all below it too; or give \"{below}\" a route of its own");
                Diagnostic::new(key(route, ".path"), cause, fix)
            })
        })
    }

    /// Another host or another prefix can lead to the same path of the same backend.
    fn way_around(
        &self,
        route: &'a Route,
        examples: &[Request<'a>],
        groups: &Groups<'a>,
        ways: &mut Ways<'a>,
    ) -> Option<Diagnostic> {
        if matches!(route.destination, Destination::Profiles(_)) || self.tries_left.get() == 0 {
            return None;
        }
        examples.iter().find_map(|Request { method, path, .. }| {
            let at_backend = path.strip_prefix(stripped(route)).filter(|rest| !rest.is_empty()).unwrap_or("/");
            let way = ways.entry((&route.destination, Rules::of(route), method.clone(), at_backend.into()));
            let other = (*way.or_insert_with(|| self.weaker_way(route, method, at_backend, groups)))?;
            let cause = format!(
                "{} guards {at_backend} of its upstream, but {} gets there by {}, which asks for less",
                name(route),
                Request::by(other, method, at_backend),
                name(other)
            );
            let fix = "guard that request too, with a route above that one; or, if the backend tells the two apart, \
                       give each an upstream of its own";
            Some(Diagnostic::new(key(route, ""), cause, fix))
        })
    }

    /// Pays for routing a request.
    fn may_route(&self, host: &str, path: &str) -> bool {
        self.routes.candidates(host, path).skip(FREE_CANDIDATES).all(|_| self.may_try())
    }

    /// `None` also when the tries are used up.
    fn route_for(&self, host: &str, method: &Method, path: &str) -> Option<Matched<'a>> {
        self.may_route(host, path).then(|| self.routes.find(host, method, path).ok())?
    }

    fn may_try(&self) -> bool {
        self.tries_left.replace(self.tries_left.get().saturating_sub(1)) > 0
    }

    fn weaker_way(&self, guard: &Route, method: &Method, at_backend: &str, groups: &Groups<'a>) -> Option<&'a Route> {
        let could_pass = |other: &Route| {
            (other.path_regex.is_some() || self.is_weaker(other, guard))
                && other.path.matches(&Request::by(other, method, at_backend).path)
        };
        let enter_by = |other: &&Route| {
            if other.place.number > guard.place.number
                && guard.serves(host_of(other))
                && stripped(other) == stripped(guard)
            {
                return None;
            }
            let found = self.weaker_route_for(&Request::by(other, method, at_backend), guard)?;
            (entrance(found) == entrance(other)).then_some(found)
        };
        let mut way = None;
        groups.along(at_backend, &mut |groups| {
            let groups = groups.iter().take_while(|_| self.may_try());
            let weaker = groups.filter(|group| group.first().is_some_and(|first| could_pass(first)));
            way = way.or_else(|| weaker.flatten().take_while(|_| self.may_try()).find_map(enter_by));
        });
        way
    }

    fn websockets(&self, route: &'a Route) -> Option<Diagnostic> {
        if !route.defers_websockets() || !self.may_route(host_of(route), &route.path.example()) {
            return None;
        }
        let post = self.routes.find(host_of(route), &Method::POST, &route.path.example()).ok();
        let rule = post.map_or("whoever may GET here may open one".into(), |post| {
            format!("a handshake must also pass {}, as a POST does", name(post.route()))
        });
        let cause = format!("this route takes GET and not POST, but a WebSocket starts as a GET and can write: {rule}");
        let fix = "add `websockets = true` if all who may read here may open one, or else `websockets = false`";
        Some(Diagnostic::new(key(route, ".methods"), cause, fix))
    }

    /// Requests that do get this route, if it guards anything.
    fn examples(&self, route: &'a Route) -> Vec<Request<'a>> {
        let methods = match route.methods.as_slice() {
            _ if route.is_public() && route.from.is_empty() => return Vec::new(),
            [] => &[Method::GET, Method::POST],
            listed => listed,
        };
        let host = host_of(route);
        let path = route.path_regex.as_ref().and_then(PathRegex::example).unwrap_or_else(|| route.path.example());
        let gets_it = |method: &&Method| {
            self.route_for(host, method, &path).is_some_and(|found| found.route().place.number == route.place.number)
        };
        methods
            .iter()
            .filter(gets_it)
            .map(|method| Request { method: method.clone(), host, path: path.clone() })
            .collect()
    }

    fn weaker_route_for(&self, request: &Request<'_>, guard: &Route) -> Option<&'a Route> {
        let found = self.route_for(request.host, &request.method, &request.path)?;
        let is_weaker = found.routes().all(|route| self.is_weaker(route, guard));
        (is_weaker && found.route().destination == guard.destination).then(|| found.route())
    }

    /// Whether some caller passes `route` whom `guard` refuses. It may read only what is in [`Rules`].
    fn is_weaker(&self, route: &Route, guard: &Route) -> bool {
        let is_in_from = |network: &ipnet::IpNet| guard.from.iter().any(|allowed| allowed.contains(network));
        let sources =
            if route.from.is_empty() && route.allow == [Allow::Network] { &route.networks } else { &route.from };
        let is_wider = !guard.from.is_empty() && (sources.is_empty() || !sources.iter().all(is_in_from));
        if is_wider || guard.is_public() {
            return is_wider;
        }
        let all_roles = |test: &dyn Fn(&String) -> bool| !route.roles.is_empty() && route.roles.iter().all(test);
        let lacks_permission = guard.permission.as_ref().is_some_and(|needed| {
            let grants = |role: &String| {
                let granted = self.roles.permissions(std::slice::from_ref(role));
                granted.iter().any(|scope| scope.allows(needed.as_str(), false))
            };
            route.permission.as_ref().is_none_or(|held| held.as_str() != needed.as_str())
                && !grants(&USER.into())
                && !all_roles(&grants)
        });
        let needs_role = !guard.roles.is_empty() && !guard.roles.iter().any(|role| role == USER);
        let is_within = |network: &ipnet::IpNet| guard.networks.iter().any(|allowed| allowed.contains(network));
        let (own, wanted) = (route.demand, guard.demand);
        let needs_less_proof = (wanted.require.is_some()
            && ![wanted.require, Some(Requirement::Passkey)].contains(&own.require))
            || wanted.max_age.is_some_and(|wanted| own.max_age.is_none_or(|own| own > wanted));
        needs_less_proof
            || route.allow.iter().any(|way| *way == Allow::Anyone || !guard.allow.contains(way))
            || !route.networks.iter().all(is_within)
            || (needs_role && !all_roles(&|role| guard.roles.contains(role)))
            || lacks_permission
            || (guard.owner.is_some() && route.owner.is_none() && !all_roles(&|role| role == ADMIN))
            || (guard.signed && !route.signed && route.allows(policy::AuthMethod::Token))
    }
}

fn host_of(route: &Route) -> &str {
    route.host.as_deref().unwrap_or(OTHER_HOST)
}

/// A scope or a role that is meant for the route would open Doorward's own API too.
fn own_scope(route: &Route) -> Option<Diagnostic> {
    let needed = route.needs(policy::Action::Write);
    let first_word = needed.split_once(':')?.0;
    let builtin = OWN_PERMISSIONS
        .into_iter()
        .filter(|permission| permission.split_once(':').is_some_and(|(word, _)| word == first_word));
    let builtin: Vec<_> = builtin.collect();
    if builtin.is_empty() || (route.permission.is_some() && builtin.contains(&needed)) {
        return None;
    }
    let shared = if builtin.contains(&needed) { needed.to_owned() } else { format!("{first_word}:*") };
    let cause = format!(
        "`{first_word}` also names Doorward's own permissions ({}), so the scope {shared} for this route opens its API too",
        builtin.join(", ")
    );
    let fix = match route.permission {
        Some(_) => "start the permission with another word",
        None => {
            "rename the upstream (or the route's `name`), or give the route a `permission` that starts with another word"
        }
    };
    Some(Diagnostic::new(key(route, ""), cause, fix))
}
