//! Warns when requests that an included file's route took may now get a route that has no host. In doubt, it warns.

use std::collections::HashSet;
use std::sync::Arc;

use super::Included;
use crate::config::parser::Diagnostic;
use crate::config::route_groups::covers;
use crate::policy::{Route, Routes};

/// The most pairs of routes that are compared for one file.
const MAX_TRIES: usize = 500_000;

/// `routes` are those of all the files in `new`, and the main file's.
pub(super) fn warnings(routes: &Routes, new: &Included, old: &Included) -> Vec<Diagnostic> {
    let hostless: Vec<_> = routes.all().iter().filter(|route| route.host.is_none()).collect();
    let mut warnings = Vec::new();
    for (path, entry) in old.files.iter().filter(|_| !hostless.is_empty()) {
        let now = new.files.get(path).and_then(|entry| entry.good.as_ref());
        let Some(before) = entry.good.as_ref().filter(|before| now.is_none_or(|now| !Arc::ptr_eq(before, now))) else {
            continue;
        };
        let kept: HashSet<_> = now.iter().flat_map(|now| &now.routes).map(|route| route.id()).collect();
        let mut tries = 0..MAX_TRIES;
        for route in before.routes.iter().filter(|route| !kept.contains(&route.id())) {
            let Some(host) = route.host.as_deref().filter(|host| !routes.closed.has(host)) else { continue };
            let mut heirs = routes.candidates(host, route.path.as_str()).take_while(|_| tries.next().is_some());
            if heirs.any(|heir| heir.place.file.is_some() && covers(heir, route)) {
                continue;
            }
            if let Some(taker) = hostless.iter().find(|other| tries.next().is_none() || may_overlap(route, other)) {
                let cause = format!(
                    "the route for {host}{} (it was routes[{}]) is gone or narrower, so its requests may now get the \
                     main file's {} ({}), which has no `host`",
                    route.path, route.place.number, taker.place, taker.path
                );
                let fix = "if the file was cut off, put it back; otherwise make sure that they are still guarded";
                warnings.push(Diagnostic::new("", cause, fix).at(&entry.name));
            }
        }
    }
    warnings
}

/// False only if no request fits both, in any letter case and with any final slash.
fn may_overlap(a: &Route, b: &Route) -> bool {
    let shares_method =
        a.methods.is_empty() || b.methods.is_empty() || a.methods.iter().any(|method| b.methods.contains(method));
    let reaches = |a: &Route, b: &Route| a.path.is_prefix() || a.path.words().count() >= b.path.words().count();
    let differ = |(a, b): (&str, &str)| a.is_ascii() && b.is_ascii() && !a.eq_ignore_ascii_case(b);
    shares_method
        && reaches(a, b)
        && reaches(b, a)
        && !a.path.words().zip(b.path.words()).any(|(a, b)| a.zip(b).is_some_and(differ))
}
