//! Narrows many routes down to the few that could fit a request. It only leaves out; the routes' own test decides.

use std::borrow::Cow;
use std::collections::HashMap;

use smallvec::SmallVec;

use super::Route;

/// A tree of the words that paths start with, in lower case.
#[derive(Default)]
struct Node {
    routes: Vec<usize>,
    below: HashMap<String, Node>,
}

#[derive(Default)]
pub(super) struct RouteIndex {
    by_host: HashMap<String, Node>,
    /// For `*.example.com`, under `example.com`.
    by_parent: HashMap<String, Node>,
    any_host: Node,
    count: usize,
}

impl RouteIndex {
    pub fn new(routes: &[Route]) -> Self {
        let mut index = Self { count: routes.len(), ..Self::default() };
        for (place, route) in routes.iter().enumerate() {
            let root = match &route.host {
                Some(host) => match host.strip_prefix("*.") {
                    Some(parent) => index.by_parent.entry(parent.into()).or_default(),
                    None => index.by_host.entry(host.clone()).or_default(),
                },
                None => &mut index.any_host,
            };
            let words = route.path.leading_words().take_while(|word| word.is_ascii());
            words.fold(root, |node, word| node.below.entry(word.to_ascii_lowercase()).or_default()).routes.push(place);
        }
        index
    }

    /// Their places, in order.
    pub fn candidates(&self, host: &str, path: &str) -> SmallVec<[usize; 8]> {
        // Outside ASCII, a word can equal a route's under another idea of letter case.
        if !path.is_ascii() {
            return (0..self.count).collect();
        }
        let has_capitals = path.bytes().any(|byte| byte.is_ascii_uppercase());
        let path = if has_capitals { Cow::Owned(path.to_ascii_lowercase()) } else { Cow::Borrowed(path) };
        let mut places = SmallVec::new();
        let by_parent = (!self.by_parent.is_empty()).then(|| self.by_parent.get(host.split_once('.')?.1)).flatten();
        for root in self.by_host.get(host).into_iter().chain(by_parent).chain([&self.any_host]) {
            let mut words = path.split('/').skip(1);
            let mut node = Some(root);
            while let Some(Node { routes, below }) = node {
                places.extend_from_slice(routes);
                node = if below.is_empty() { None } else { words.next().and_then(|word| below.get(word)) };
            }
        }
        places.sort_unstable();
        places
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::pattern::Fit;
    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, ..crate::seeded() })]

        #[test]
        fn no_route_that_fits_is_left_out(
            routes in prop::collection::vec((prop::option::of("[gh]"), r"(/[asSſ]){0,2}(/\{x\})?(/s)?(/|/\*)"), 1..8),
            path in "(/[asSſ]){1,4}/?",
        ) {
            let route = |(host, path): (_, String)| Route { host, path: path.try_into().unwrap(), ..Route::default() };
            let routes: Vec<_> = routes.into_iter().map(route).collect();
            let candidates = RouteIndex::new(&routes).candidates("h", &path);
            prop_assert!(candidates.is_sorted());
            for (place, route) in routes.iter().enumerate() {
                let fits = route.host.as_deref() != Some("g") && route.path.fit(&path) != Fit::No;
                prop_assert!(!fits || candidates.contains(&place), "{} is left out for {path}", route.path);
            }
        }
    }
}
