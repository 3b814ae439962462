//! Groups routes that are alike, so that the warnings need not compare each route with every other.

use std::collections::HashMap;
use std::time::Duration;

use crate::policy::{Allow, Destination, PathTree, Route, Routes};

/// All that decides whether one route asks for less than another.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Rules<'a> {
    allow: &'a [Allow],
    networks: &'a [ipnet::IpNet],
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
            roles: &route.roles,
            permission: route.permission.as_ref().map(|permission| permission.as_str()),
            require: route.demand.require.map(|requirement| requirement.as_str()),
            max_age: route.demand.max_age,
            has_owner: route.owner.is_some(),
            signed: route.signed,
        }
    }
}

/// The routes to one destination, under the path that its backend sees. A group has one such path, and the same rules.
pub(super) type Groups<'a> = PathTree<Vec<Vec<&'a Route>>>;

/// Leaves out a destination whose routes all have the same rules.
pub(super) fn by_destination(routes: &Routes) -> HashMap<&Destination, Groups<'_>> {
    let mut all = HashMap::<_, Vec<_>>::new();
    routes.all().iter().for_each(|route| all.entry(&route.destination).or_default().push(route));
    all.retain(|_, routes| routes.iter().zip(routes.iter().skip(1)).any(|(a, b)| Rules::of(a) != Rules::of(b)));
    all.into_iter().map(|(destination, routes)| (destination, groups(&routes))).collect()
}

fn groups<'a>(routes: &[&'a Route]) -> Groups<'a> {
    let mut tree = Groups::default();
    let mut places = HashMap::new();
    for route in routes {
        let groups = tree.entry(&route.path, route.strip_prefix.as_ref().map_or(0, |(_, segments)| *segments));
        let at_backend = route.path.as_str().strip_prefix(stripped(route));
        let place = *places.entry((Rules::of(route), at_backend)).or_insert(groups.len());
        match groups.get_mut(place) {
            Some(group) => group.push(*route),
            None => groups.push(vec![*route]),
        }
    }
    tree
}

/// The prefix that a route's backend does not see.
pub(super) fn stripped(route: &Route) -> &str {
    route.strip_prefix.as_ref().map_or("", |(prefix, _)| prefix)
}
