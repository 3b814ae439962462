//! What the form for a new token offers: scopes in plain words, and lifetimes.

use std::collections::{BTreeMap, BTreeSet};

use crate::config::Config;
use crate::config::parser::Period;
use crate::policy::{Action, AuthMethod, Caller, OWN_PERMISSIONS, Route};

/// How many places one scope's label names.
const MAX_PLACES: usize = 3;

pub struct Choice {
    pub value: String,
    pub label: String,
}

/// The usual ones, as far as `tokens.max_lifetime` allows them, and then the longest.
pub fn lifetimes(config: &Config) -> Vec<Choice> {
    let max = config.max_token_lifetime;
    let usual = [7, 30, 90, 365].into_iter().filter(|days| max.is_none_or(|max| Period::days(*days).0 < max));
    let choice = |days| Choice {
        value: format!("{days}d"),
        label: if days == 365 { "In a year".into() } else { format!("In {days} days") },
    };
    let label = max.map_or("Never".into(), |max| format!("In {}", Period(max)));
    usual.map(choice).chain([Choice { value: String::new(), label }]).collect()
}

/// The routes' scopes and then Doorward's own, as far as the token's owner could use them.
pub fn scopes(config: &Config, owner: &Caller) -> Vec<Choice> {
    let mut of_routes = BTreeMap::<&str, (&str, Vec<String>)>::new();
    for route in config.routes.all().iter().filter(|route| route.allows(AuthMethod::Token)) {
        if !route.roles.is_empty() && !route.roles.iter().any(|role| owner.has_role(role)) {
            continue;
        }
        let is_implied = route.permission.is_none() && route.tools().is_none();
        for scope in route.scopes().into_iter().filter(|scope| is_implied || owner.require(scope, true).is_ok()) {
            let (_, places) = of_routes.entry(scope).or_insert_with(|| (verb(route, scope), Vec::new()));
            let place = place(config, route, owner);
            if places.len() <= MAX_PLACES && !places.contains(&place) {
                places.push(place);
            }
        }
    }
    of_routes.retain(|scope, _| !OWN_PERMISSIONS.contains(scope));
    let mut labels = patterns(config, owner, of_routes.keys().copied());
    labels.extend(
        of_routes.into_iter().map(|(scope, (verb, places))| (scope.into(), format!("{verb} {}", list(places)))),
    );
    let own = OWN_PERMISSIONS.into_iter().filter(|scope| owner.require(scope, true).is_ok());
    let own = own.chain(["*"]).map(|scope| (scope.into(), own_words(scope).into()));
    labels.into_iter().chain(own).map(|(value, label)| Choice { value, label }).collect()
}

/// Each pattern that stands for more than one scope, with its label. A role may have permissions that only a backend
/// checks. A pattern that would also open Doorward's own API is left out, since its label would not say so.
fn patterns<'a>(config: &Config, owner: &Caller, of_routes: impl Iterator<Item = &'a str>) -> BTreeMap<String, String> {
    let of_roles = config.roles.permissions(&config.roles.names().map(String::from).collect::<Vec<_>>());
    let held = of_roles.iter().filter(|scope| owner.permissions.iter().any(|granted| granted.covers(scope)));
    let mut known: BTreeSet<_> = held.map(|scope| scope.as_str().trim_end_matches(":self")).collect();
    for scope in of_routes {
        known.insert(scope);
    }
    let mut counts = BTreeMap::<&str, usize>::new();
    for scope in known {
        for family in scope.match_indices(':').filter_map(|(at, _)| scope.get(..at)) {
            *counts.entry(family).or_default() += if scope.ends_with('*') { 2 } else { 1 };
        }
    }
    let is_own = |family: &str| OWN_PERMISSIONS.iter().any(|own| own.split(':').next() == Some(family));
    counts.retain(|family, count| *count > 1 && !is_own(family));
    counts.into_keys().map(|family| (format!("{family}:*"), format!("All of {family}"))).collect()
}

fn verb(route: &Route, scope: &str) -> &'static str {
    match &route.permission {
        Some(permission) if permission.as_str() == scope => "Use",
        _ if route.tools().is_some() => "Call some tools of",
        _ if scope == route.needs(Action::Read) => "Read from",
        _ => "Make changes in",
    }
}

/// What a user knows a route as: its title, its address where it has a permission of its own, or else its upstream.
fn place(config: &Config, route: &Route, owner: &Caller) -> String {
    if let Some(listing) = &route.listing {
        return listing.title.clone();
    }
    let address = route.permission.as_ref().and_then(|_| config.address_of(route, owner));
    match address.as_deref().and_then(|address| address.split_once("://")) {
        Some((_, address)) => address.trim_end_matches('/').into(),
        None => route.name().into(),
    }
}

fn list(mut places: Vec<String>) -> String {
    if places.len() > MAX_PLACES {
        places.truncate(MAX_PLACES);
        places.push("more".into());
    }
    match places.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => places.concat(),
    }
}

fn own_words(scope: &str) -> &str {
    match scope {
        "account:read" => "See the account and its sessions",
        "account:write" => "Change the account and end its sessions",
        "tokens:read" => "See the account’s tokens",
        "tokens:write" => "Create and revoke the account’s tokens",
        "admin:users" => "Manage users and service accounts",
        "admin:sessions" => "See and end anyone’s sessions",
        "admin:tokens" => "See and revoke anyone’s tokens",
        "admin:keys" => "Rotate the signing keys",
        "admin:audit" => "Read the audit trail",
        "callbacks:sign" => "Sign callbacks to the holders of tokens",
        "*" => "Everything that its owner can do",
        other => other,
    }
}
