//! Narrows many routes down to the few that could fit a request. It only leaves out; the routes' own test decides.

use std::collections::HashMap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::regex_index::RegexIndex;
use super::{PathTree, Route};

/// The routes that share a host and the segments of a path.
#[derive(Default)]
struct Shelf {
    /// The places of those that are not in `by_regex`, in order.
    places: Vec<usize>,
    by_regex: Option<Box<RegexIndex>>,
}

impl Shelf {
    fn index_regexes(&mut self, routes: &[Arc<Route>]) {
        let regex = |place: &usize| Some((*place, routes.get(*place)?.path_regex.as_ref()?));
        if self.places.iter().filter_map(regex).nth(1).is_some() {
            self.by_regex = Some(Box::new(RegexIndex::new(self.places.iter().filter_map(regex))));
            self.places.retain(|place| regex(place).is_none());
        }
    }
}

#[derive(Default)]
pub(super) struct RouteIndex {
    by_host: HashMap<String, PathTree<Shelf>>,
    /// For `*.example.com`, under `example.com`.
    by_parent: HashMap<String, PathTree<Shelf>>,
    any_host: PathTree<Shelf>,
}

impl RouteIndex {
    pub fn new(routes: &[Arc<Route>]) -> Self {
        let mut index = Self::default();
        for (place, route) in routes.iter().enumerate() {
            let tree = match &route.host {
                Some(host) => match host.strip_prefix("*.") {
                    Some(parent) => index.by_parent.entry(parent.into()).or_default(),
                    None => index.by_host.entry(host.clone()).or_default(),
                },
                None => &mut index.any_host,
            };
            tree.entry(&route.path, 0).places.push(place);
        }
        for tree in index.by_host.values_mut().chain(index.by_parent.values_mut()).chain([&mut index.any_host]) {
            tree.for_each(&mut |shelf| shelf.index_regexes(routes));
        }
        index
    }

    pub fn candidates(&self, host: &str, path: &str) -> Candidates<'_> {
        let mut lists = SmallVec::new();
        let by_parent = (!self.by_parent.is_empty()).then(|| self.by_parent.get(host.split_once('.')?.1)).flatten();
        for tree in self.by_host.get(host).into_iter().chain(by_parent).chain([&self.any_host]) {
            tree.along(path, &mut |shelf| {
                if !shelf.places.is_empty() {
                    lists.push(shelf.places.as_slice());
                }
                if let Some(index) = &shelf.by_regex {
                    index.search(path, |places| lists.push(places));
                }
            });
        }
        Candidates(lists)
    }
}

/// Routes' places, in order and each once. Their lists are merged only as far as they are read.
pub(super) struct Candidates<'a>(SmallVec<[&'a [usize]; 4]>);

impl Iterator for Candidates<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let least = *self.0.iter().filter_map(|list| list.first()).min()?;
        for list in &mut self.0 {
            *list = list.strip_prefix(&[least]).unwrap_or(list);
        }
        Some(least)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::pattern::Fit;
    use super::*;

    fn route(host: Option<&str>, path: &str, regex: Option<&str>) -> Arc<Route> {
        Arc::new(Route {
            host: host.map(Into::into),
            path: path.to_owned().try_into().unwrap(),
            path_regex: regex.map(|regex| regex.to_owned().try_into().unwrap()),
            ..Route::default()
        })
    }

    #[test]
    fn of_a_thousand_routes_one_is_left() {
        for (host, pattern, regex, path) in [
            ("hN.test", "/*", None, "/é"),
            ("*.hN.test", "/*", None, "/"),
            ("h123.test", "/éN/*", None, "/É123/x"),
            ("h123.test", "/{tenant}/appN/*", None, "/t/app123"),
            ("h123.test", "/*", Some("/appN/"), "/é/app123/"),
        ] {
            let numbered = |number: usize| {
                let fill = |text: &str| text.replace('N', &number.to_string());
                route(Some(&fill(host)), &fill(pattern), regex.map(fill).as_deref())
            };
            let index = RouteIndex::new(&(0..1000).map(numbered).collect::<Vec<_>>());
            let asked = host.replace('N', "123").replace('*', "a");
            assert_eq!(index.candidates(&asked, path).collect::<Vec<_>>(), [123], "{host}{pattern}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, ..crate::seeded() })]

        #[test]
        fn no_route_that_fits_is_left_out(
            routes in prop::collection::vec(
                (
                    prop::option::of(r"[gh*]\.[st]"),
                    r"(/[asSſ]){0,2}(/\{x\})?(/s)?(/|/\*)|/\*",
                    prop::option::of(r"\^?(/|[asS]|\(a\|s\)\??){1,3}\$?"),
                ),
                1..16,
            ),
            path in "(/[asSſ]){1,4}/?",
        ) {
            let routes: Vec<_> =
                routes.iter().map(|(host, path, regex)| route(host.as_deref(), path, regex.as_deref())).collect();
            let candidates: Vec<_> = RouteIndex::new(&routes).candidates("h.t", &path).collect();
            prop_assert!(candidates.is_sorted_by(|a, b| a < b));
            for (place, route) in routes.iter().enumerate() {
                let fits = route.fit("h.t", &http::Method::GET, &path) != Fit::No;
                prop_assert!(!fits || candidates.contains(&place), "{route:?} is left out for {path}");
            }
        }
    }
}
