//! `api.hosts`: which of Doorward's endpoints a host that also serves backends may have.

use http::HeaderMap;
use http::header::ORIGIN;

use crate::config::Config;
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::web::{Target, cookies, parse_host};

/// Signing in and out, who is signed in, and what is public. An endpoint that is not listed is kept to `api.hosts`.
fn is_for_every_host(endpoint: &str) -> bool {
    let mut words = endpoint.split('/').skip(1);
    match (words.next().unwrap_or_default(), words.next()) {
        ("session", second) => second != Some("key"),
        ("password", second) => second.is_some(),
        ("oauth", second) => second != Some("authorize"),
        (first, _) => matches!(
            first,
            "" | "apps"
                | "login"
                | "second-factor"
                | "step-up"
                | "callback"
                | "handoff"
                | "logout"
                | "signed-out"
                | "backchannel-logout"
                | "setup"
                | "register"
                | ".well-known"
                | "user"
                | "roles"
                | "providers"
                | "profiles"
                | "jwks.json"
                | "openapi.json"
                | "client.js"
                | "assets"
                | "healthz"
                | "readyz"
        ),
    }
}

pub fn check(config: &Config, endpoint: &str, headers: &HeaderMap, target: &Target) -> Result<(), Refusal> {
    let api = &config.api;
    let site = &config.site;
    // It shows no page and takes no consent, so a backend's script gains nothing by it.
    let is_silent = || {
        let mut pairs = form_urlencoded::parse(target.uri.query().unwrap_or_default().as_bytes());
        endpoint == "/oauth/authorize"
            && target.method == http::Method::GET
            && pairs.any(|(name, value)| name == "prompt" && value == "none")
    };
    if api.is_served_everywhere() || is_for_every_host(endpoint) || (site.is_main(&target.host) && is_silent()) {
        return Ok(());
    }
    if !api.is_served_on(&target.host) {
        let origin = api.origin(&target.host, site);
        let address = format!("{origin}{}", target.uri.path_and_query().map_or("", |all| all.as_str()));
        let refusal = Reason::NotFound.says(format!("This is not served on this host. Use {origin}."));
        return Err(refusal
            .because("the host is not in `api.hosts`, or is an included file's")
            .with(Remedy::Link("Continue there", address.into())));
    }
    // A script can set X-Forwarded-Host, and some load balancers pass that on. It cannot set `Origin`.
    let origin = headers.get(ORIGIN).filter(|_| cookies::sessions(headers, site).next().is_some());
    let is_the_apis = |origin: &&str| {
        origin.split_once("://").and_then(|(_, rest)| parse_host(rest)).is_some_and(|host| api.is_served_on(&host))
    };
    let foreign = origin.map(|origin| origin.to_str().unwrap_or("null")).filter(|origin| !is_the_apis(origin));
    foreign.map_or(Ok(()), |origin| Err(Refusal::cross_origin(origin)))
}
