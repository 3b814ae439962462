//! Adds the included files' routes, upstreams and clients to the main file's.

use std::sync::Arc;

use super::{App, Included, fallen};
use crate::config::Config;
use crate::config::parser::Diagnostic;
use crate::policy::{Destination, Route, Routes};

/// Beyond this, the hosts that were closed first are forgotten.
const MAX_CLOSED: usize = 100_000;

/// Refuses the settings under which any backend gets what opens all the others.
pub(super) fn check_main(main: &Config) -> Result<(), Diagnostic> {
    let has_shared_password = main.oauth2_proxy.as_ref().is_some_and(|it| it.pass_basic_auth || it.set_basic_auth);
    let passes_tokens = main.compatibility.passes_provider_tokens || main.compatibility.passes_bearer_tokens;
    let (cause, fix) = if main.k8shell.is_some() {
        ("with [k8shell], a backend can get a JWT that opens every other app", "move the apps into this file")
    } else if has_shared_password || passes_tokens {
        ("[oauth2_proxy] gives every backend a token or a password that opens other apps", "turn that off")
    } else if main.site.follows_host {
        ("with `oauth2_proxy.callback_scheme`, users would sign in on an app's own host", "set `public_url`")
    } else {
        return Ok(());
    };
    Err(Diagnostic::new("include", cause, fix))
}

pub(super) fn merge(config: &mut Config, mut included: Included, old: &Included) {
    for entry in included.files.values() {
        let hosts = entry.good.iter().flat_map(|app| app.claims.hosts());
        included.hosts.extend(hosts.map(|host| (host, entry.name.clone())));
    }
    if !included.patterns.is_empty() {
        warn(config, &included);
    }
    if !included.files.is_empty() {
        add_apps(config, &mut included);
    }
    close_lost_hosts(config, &mut included, old);
    config.routing_mut().routes.closed = included.closed.iter().collect();
    config.warnings.extend(fallen::warnings(&config.routing.routes, &included, old));
    config.api.withheld = included.hosts.keys().chain(&included.closed).collect();
    config.included = included;
}

/// An app's routes, leading to where its upstreams are among all. Configs share them until those move.
pub(super) struct Placed {
    app: Arc<App>,
    first_upstream: usize,
    routes: Vec<Arc<Route>>,
}

impl Placed {
    fn new(app: &Arc<App>, first_upstream: usize, old: Option<Arc<Self>>) -> Arc<Self> {
        let place = |route: &Arc<Route>| match route.destination {
            Destination::Upstream(at) => {
                Arc::new(Route { destination: Destination::Upstream(first_upstream + at), ..Route::clone(route) })
            }
            Destination::Profiles(_) | Destination::Named(_) => route.clone(),
        };
        let kept = old.filter(|old| Arc::ptr_eq(&old.app, app) && old.first_upstream == first_upstream);
        let routes = || app.routes.iter().map(place).collect();
        kept.unwrap_or_else(|| Arc::new(Self { app: app.clone(), first_upstream, routes: routes() }))
    }
}

/// No host is in two files, so it matters only that the main file's routes without one come last.
fn add_apps(config: &mut Config, included: &mut Included) {
    let mut routes = Vec::new();
    for entry in included.files.values_mut() {
        let Some(app) = &entry.good else { continue };
        let placed = Placed::new(app, config.upstreams.len(), entry.placed.take());
        routes.extend_from_slice(&entry.placed.insert(placed).routes);
        config.routing_mut().upstreams.extend(app.upstreams.iter().cloned());
        config.warnings.extend(app.warnings.iter().cloned());
        config.advice.extend(app.advice.iter().cloned());
    }
    let apps = included.files.values().filter_map(|entry| entry.good.as_deref());
    let has_mcp = routes.iter().any(|route| route.mcp.is_some());
    config.routing_mut().oauth.add(apps.flat_map(|app| app.clients.iter().cloned()), has_mcp);
    config.answers_verify |= config.forward_auth.answers_verify(&routes);
    config.routing_mut().site.add_route_hosts(included.hosts.keys().map(String::as_str));
    routes.extend_from_slice(config.routes.all());
    config.routing_mut().routes = Routes::new(routes);
}

/// A host that has left its file is refused until some file names it again. It must not fall to a route with no `host`.
fn close_lost_hosts(config: &mut Config, included: &mut Included, old: &Included) {
    let is_orphan = |host: &String| config.routing.site.origin_of(host).is_none();
    included.closed = old.closed.iter().filter(|host| is_orphan(host)).cloned().collect();
    for (host, file) in old.hosts.iter().filter(|(host, file)| included.hosts.get(*host) != Some(file)) {
        let (cause, fix) = if is_orphan(host) {
            included.closed.push(host.clone());
            let cause = format!("{host} is no longer in this file, so its requests are refused until a restart");
            (cause, "stop sending requests for it; or list it in `hosts`, to give it the routes that have no `host`")
        } else {
            let heir = included.hosts.get(host).map_or("other routes", |file| file);
            (
                format!("{host} has passed from this file to {heir}"),
                "make sure that it is still guarded as it should be",
            )
        };
        config.warnings.push(Diagnostic::new("", cause, fix).at(file));
    }
    let excess = included.closed.len().saturating_sub(MAX_CLOSED);
    if let Some(host) = included.closed.drain(..excess).next_back() {
        let cause =
            format!("over {MAX_CLOSED} hosts have been removed, so {host} and earlier ones are no longer refused");
        config.warnings.push(Diagnostic::new("include", cause, "give every route a `host`"));
    }
}

/// `config` still has the main file alone.
fn warn(config: &mut Config, included: &Included) {
    let mut warnings = Vec::new();
    if included.files.is_empty() {
        warnings.push(Diagnostic::new("include", "no file matches", "check the pattern, unless no app has come yet"));
    }
    if let Some(route) = config.routes.all().iter().find(|route| route.host.is_none()) {
        let cause = "this route has no `host`, so it takes an app's host if that app's file is missing at a start";
        warnings.push(Diagnostic::new(route.place.to_string(), cause, "give every route a `host`"));
    }
    if config.site.cookie_domain.is_some() {
        let cause = "an included file's host under this domain is sent the cookie that opens all the others";
        warnings.push(Diagnostic::new(
            "session.cookie_domain",
            cause,
            "remove it, unless you trust every file's authors",
        ));
    }
    if config.compatibility.answers_auth && config.forward_auth.ingress.is_none() {
        let cause =
            "an auth request that names no host must pass every route, so one app's rules can lock out the others";
        warnings.push(Diagnostic::new("oauth2_proxy", cause, "set `forward_auth.ingress`"));
    }
    // One order has all the names, so a host that fails its challenge would leave every other without a certificate.
    let only_acme = config.tls.as_ref().filter(|tls| tls.certificates.all().next().is_none());
    if let Some(acme) = only_acme.and_then(|tls| tls.acme.as_ref())
        && let Some((host, file)) = included.hosts.iter().find(|(host, _)| !acme.domains.contains(host))
    {
        let cause = format!("ACME will not get a certificate for {host}, which is in {file}");
        warnings.push(Diagnostic::new(
            "tls.acme",
            cause,
            "list every host in `domains`, or add a wildcard certificate",
        ));
    }
    config.warnings.extend(warnings);
}
