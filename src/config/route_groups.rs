//! Groups routes that are alike, so that the warnings need not compare each route with every other.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::policy::{Allow, Destination, PathTree, Route, Routes};

/// All that decides whether one route asks for less than another.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Rules<'a> {
    allow: &'a [Allow],
    networks: &'a [ipnet::IpNet],
    from: &'a [ipnet::IpNet],
    roles: &'a [String],
    permission: Option<&'a str>,
    require: Option<&'a str>,
    max_age: Option<Duration>,
    has_owner: bool,
    signed: bool,
}

impl<'a> Rules<'a> {
    pub fn of(route: &'a Route) -> Self {
        Self {
            allow: &route.allow,
            networks: &route.networks,
            from: &route.from,
            roles: &route.roles,
            permission: route.permission.as_ref().map(|permission| permission.as_str()),
            require: route.demand.require.map(|requirement| requirement.as_str()),
            max_age: route.demand.max_age,
            has_owner: route.owner.is_some(),
            signed: route.signed,
        }
    }
}

/// The routes to one destination, under the path that its backend sees. A group has one such path, and either the same
/// rules or a `path_regex` each. Of its routes with the same host and `strip_prefix`, it holds only the first.
pub(super) type Groups<'a> = PathTree<Vec<Vec<&'a Route>>>;

/// Leaves out a destination whose routes all have the same rules.
pub(super) fn by_destination(routes: &Routes) -> HashMap<&Destination, Groups<'_>> {
    let mut all = HashMap::<_, Vec<&Route>>::new();
    routes.all().iter().for_each(|route| all.entry(&route.destination).or_default().push(route));
    all.retain(|_, routes| routes.iter().zip(routes.iter().skip(1)).any(|(a, b)| Rules::of(a) != Rules::of(b)));
    all.into_iter().map(|(destination, routes)| (destination, groups(&routes))).collect()
}

fn groups<'a>(routes: &[&'a Route]) -> Groups<'a> {
    let mut tree = Groups::default();
    let mut places = HashMap::new();
    let mut entrances = HashSet::new();
    for route in routes {
        let at_backend = route.path.as_str().strip_prefix(stripped(route));
        let kind = || (route.path_regex.is_none().then(|| Rules::of(route)), at_backend);
        if !entrances.insert((kind(), entrance(route))) {
            continue;
        }
        let groups = tree.entry(&route.path, route.strip_prefix.as_ref().map_or(0, |(_, segments)| *segments));
        let place = *places.entry(kind()).or_insert(groups.len());
        match groups.get_mut(place) {
            Some(group) => group.push(*route),
            None => groups.push(vec![*route]),
        }
    }
    tree
}

/// Whether `wide` surely fits every request that `route` does.
pub(super) fn covers(wide: &Route, route: &Route) -> bool {
    let has_its_methods =
        || !route.methods.is_empty() && route.methods.iter().all(|method| wide.methods.contains(method));
    wide.path_regex.is_none()
        && wide.except_path_regex.is_none()
        && (wide.host.is_none() || route.host.as_ref().is_some_and(|host| wide.serves(host)))
        && (wide.methods.is_empty() || has_its_methods())
        && (wide.websockets != Some(false) || route.websockets == Some(false))
        && wide.path.covers(&route.path)
}

/// Two routes that have the same take the same request to a path of their backend.
pub(super) fn entrance(route: &Route) -> (Option<&str>, &str) {
    (route.host.as_deref(), stripped(route))
}

/// The prefix that a route's backend does not see.
pub(super) fn stripped(route: &Route) -> &str {
    route.strip_prefix.as_ref().map_or("", |(prefix, _)| prefix)
}
