//! Checks `[[routes]]`.

use std::sync::Arc;

use http::HeaderName;
use http::Method;
use http::header::AUTHORIZATION;

use super::Flags;
use super::{Profile, Upstream, file};
use crate::config::parser::{Checker, Diagnostic, checker};
use crate::platform::base::refusal::Demand;
use crate::policy::{Allow, Destination, Roles, Route, Routes};
use crate::policy::{Icon, Listing, MAX_ROUTES, Place};

/// What a route can refer to.
#[derive(Clone, Copy)]
pub(super) struct Known<'a> {
    pub upstreams: &'a [Upstream],
    pub profiles: &'a [Profile],
    pub roles: &'a Roles,
    pub default_roles: &'a [String],
    pub claims_headers: &'a [(HeaderName, String)],
    pub forward_auth: &'a super::ForwardAuth,
}

pub(super) fn check_all(
    mut routes: Vec<file::Route>,
    known: Known<'_>,
    flags: &Flags,
    checker: &mut Checker,
) -> Result<Routes, Diagnostic> {
    match (routes.is_empty(), known.upstreams) {
        (true, [only]) => routes.push(file::Route { upstream: Some(only.name.clone()), ..Default::default() }),
        (true, [_, _, ..]) => {
            let fix = "add [[routes]], each with a `path` and an `upstream`";
            return Err(Diagnostic::new(
                "upstreams",
                "there are several upstreams, and no routes to choose between them",
                fix,
            ));
        }
        _ => {}
    }
    routes.iter_mut().for_each(|route| route.pass_authorization |= flags.pass_authorization && !route.mcp);
    check_listed(routes, known, checker)
}

/// Just these, with no default route and nothing from the command line.
pub(super) fn check_listed(
    routes: Vec<file::Route>,
    known: Known<'_>,
    checker: &mut Checker,
) -> Result<Routes, Diagnostic> {
    let checked = routes.into_iter().enumerate().map(|(at, route)| check(at, route, known, checker).map(Arc::new));
    let routes = Routes::new(checked.collect::<Result<_, _>>()?);
    checker.warnings.extend(super::route_warnings::find(&routes, known.roles));
    checker.warnings.extend(super::mcp::ways_around(&routes));
    Ok(routes)
}

pub(super) fn check_count(key: &str, count: usize) -> Result<(), Diagnostic> {
    if count > MAX_ROUTES {
        let cause = format!("there are {count} routes, and all files together can have {MAX_ROUTES} at most");
        let fix = "join routes with a wildcard host or a {parameter}, or divide them among several gateways";
        return Err(Diagnostic::new(key, cause, fix));
    }
    Ok(())
}

/// Where a route leads, and the upstream that gives its implied permission a name.
fn destination<'a>(
    index: usize,
    route: &file::Route,
    Known { upstreams, profiles, forward_auth, .. }: Known<'a>,
) -> Result<(Destination, Option<&'a Upstream>), Diagnostic> {
    let key = |key: &str| format!("routes[{index}].{key}");
    if let (Some(name), None, None) = (&route.name, &route.upstream, &route.profiles) {
        super::forward_auth::check_route(route, forward_auth, key)?;
        if !checker::is_name(name) {
            return Err(Diagnostic::new(
                key("name"),
                "this name cannot be used",
                "use 1 to 64 letters, digits, `-` or `_`",
            ));
        }
        return Ok((Destination::Named(name.clone()), None));
    }
    match (&route.upstream, &route.profiles) {
        _ if route.name.is_some() => Err(Diagnostic::new(
            key("name"),
            "a `name` stands in place of `upstream` or `profiles`",
            "keep one of them",
        )),
        (Some(name), None) => super::upstream::find(&key("upstream"), name, upstreams)
            .map(|(at, upstream)| (Destination::Upstream(at), Some(upstream))),
        (None, Some(names)) => {
            let unknown = |name: &String| {
                Diagnostic::unknown(
                    key("profiles"),
                    "profile",
                    name,
                    profiles.iter().map(|profile| profile.name.as_str()),
                )
            };
            let found = names
                .iter()
                .map(|name| profiles.iter().find(|profile| profile.name == *name).ok_or_else(|| unknown(name)))
                .collect::<Result<Vec<_>, _>>()?;
            let first =
                found.first().ok_or_else(|| Diagnostic::new(key("profiles"), "the list is empty", "name a profile"))?;
            if route.allow.as_ref().is_some_and(|allow| *allow != [Allow::Session]) {
                return Err(Diagnostic::new(key("allow"), "only a session has a profile", "remove `allow`"));
            }
            Ok((Destination::Profiles(names.clone()), upstreams.get(first.upstream)))
        }
        (None, None) => Err(Diagnostic::new(
            format!("routes[{index}]"),
            "`upstream` is missing",
            "add `upstream = ...`; or `profiles`; or, for forward-auth, a `name`",
        )),
        _ => Err(Diagnostic::new(
            format!("routes[{index}]"),
            "a route leads to one place",
            "keep either `upstream` or `profiles`",
        )),
    }
}

fn check(index: usize, route: file::Route, known: Known<'_>, checker: &mut Checker) -> Result<Route, Diagnostic> {
    let key = |key: &str| format!("routes[{index}].{key}");
    let (roles, (destination, upstream)) = (known.roles, destination(index, &route, known)?);
    let profiles = known.profiles.iter().filter(|_| route.profiles.is_some());
    let assertions = upstream.into_iter().chain(profiles.filter_map(|profile| known.upstreams.get(profile.upstream)));
    let taken = known.claims_headers.iter().map(|(name, _)| name).chain(assertions.flat_map(|other| &other.jwt_header));
    let taken = taken.chain(known.forward_auth.jwt_header.iter().filter(|_| route.name.is_some()));
    let tables = [&route.request_headers, &route.response_headers];
    let headers =
        super::fixed_headers::check(&format!("routes[{index}]"), tables, &taken.cloned().collect::<Vec<_>>(), checker)?;
    let listing = listing(index, &route)?;
    let mcp = super::mcp::check(index, &route, upstream, checker)?;
    let api = super::audience::of_route(index, &route, upstream, checker)?;
    let name = upstream.map(|upstream| upstream.name.clone()).or(route.name).unwrap_or_default();
    let lists = [("allow", route.allow.as_ref().map(Vec::len)), ("roles", route.roles.as_ref().map(Vec::len))];
    let mut lists = lists
        .into_iter()
        .chain([("methods", route.methods.as_ref().map(Vec::len)), ("from", route.from.as_ref().map(Vec::len))]);
    if let Some((name, _)) = lists.find(|(_, length)| *length == Some(0)) {
        return Err(Diagnostic::new(key(name), "an empty list could mean all or none", "fill it, or remove the key"));
    }
    let allow = route.allow.unwrap_or(Allow::DEFAULT.into());
    if allow.contains(&Allow::Anyone) && (route.permission.is_some() || route.roles.is_some() || route.owner.is_some())
    {
        let cause = "`anyone` lets everybody pass, so `permission`, `roles` and `owner` would do nothing";
        return Err(Diagnostic::new(key("allow"), cause, "remove `anyone`, or those keys"));
    }
    let demand = Demand { require: route.require, max_age: route.max_age.map(|age| age.0) };
    if demand != Demand::default() && (allow.contains(&Allow::Anyone) || allow.contains(&Allow::Network)) {
        let cause =
            "`anyone` and `network` take callers who have no account, and so cannot meet `require` or `max_age`";
        return Err(Diagnostic::new(key("allow"), cause, "give those callers a route of their own"));
    }
    if allow.contains(&Allow::Network) == route.networks.is_empty() {
        let fix = r#"write both: allow = ["network"] and networks = ["127.0.0.0/8", "::1/128"]"#;
        return Err(Diagnostic::new(
            key(if route.networks.is_empty() { "allow" } else { "networks" }),
            "`network` and `networks` go together",
            fix,
        ));
    }
    if allow.contains(&Allow::Network) && (route.permission.is_some() || route.roles.is_some() || route.owner.is_some())
    {
        checker.warn(
            key("allow"),
            "a local caller has no roles and no name, so none will pass",
            "give local callers a route of their own",
        );
    }
    if route.signed && (allow.contains(&Allow::Anyone) || !allow.contains(&Allow::Token)) {
        return Err(Diagnostic::new(
            key("signed"),
            "only a token's requests are signed, and this route needs none",
            r#"write allow = ["token"]"#,
        ));
    }
    if route.pass_authorization && upstream.is_some_and(|upstream| upstream.jwt_header == Some(AUTHORIZATION)) {
        let cause = "the upstream's `jwt_header` would overwrite the Authorization header";
        return Err(Diagnostic::new(key("pass_authorization"), cause, "send the assertion in another header"));
    }
    if route.pass_authorization && route.basic_challenge {
        let cause = "with `pass_authorization`, Doorward does not read the password that it asks for";
        checker.warn(key("basic_challenge"), cause, "remove one of the two");
    }
    if route.websocket_query.as_deref().is_some_and(|name| !checker::is_name(name)) {
        return Err(Diagnostic::new(
            key("websocket_query"),
            "this is not a parameter's name",
            r#"write one such as "token""#,
        ));
    }
    if route.websockets == Some(false) && route.websocket_query.is_some() {
        let cause = "`websocket_query` is for WebSockets, and this route takes none";
        return Err(Diagnostic::new(key("websockets"), cause, "remove one of the two"));
    }
    let required_roles = route.roles.unwrap_or_default();
    required_roles.iter().try_for_each(|role| checker::role(&key("roles"), role, roles))?;
    let path = route.path;
    let owner = route.owner.map(|name| {
        let cause = format!("the path {path} has no {{{name}}}");
        path.parameter(&name).ok_or_else(|| Diagnostic::new(key("owner"), cause, "name one of the path's {parameters}"))
    });
    let strip_prefix = route.strip_prefix.map(|prefix| {
        let cause = format!("the path {path} does not start with {prefix:?}");
        let fix = r#"write the path's first segments, such as "/api" for "/api/*""#;
        let segments = path.leading(&prefix).ok_or_else(|| Diagnostic::new(key("strip_prefix"), cause, fix))?;
        Ok((prefix.trim_end_matches('/').to_owned(), segments))
    });
    let origin = |text: &String| checker::origin(&key("origins"), text).map(|url| url.origin().ascii_serialization());
    let checked = Route {
        place: Place { file: None, number: index },
        host: route.host.map(|text| host_pattern(&key("host"), &text)).transpose()?,
        methods: methods(&key("methods"), &route.methods.unwrap_or_default())?,
        destination,
        networks: checker.local_networks(&key("networks"), &route.networks),
        from: route.from.iter().flatten().map(|network| network.0).collect(),
        signed: route.signed,
        strip_prefix: strip_prefix.transpose()?,
        allow,
        permission: route.permission,
        implied: (format!("{name}:read"), format!("{name}:write")),
        roles: required_roles,
        has_default_roles: false,
        demand,
        owner: owner.transpose()?,
        rate_limit: route.rate_limit.map(|rate| rate.0),
        origins: route.origins.iter().map(origin).collect::<Result<_, _>>()?,
        pass_authorization: route.pass_authorization,
        websockets: route.websockets,
        websocket_query: route.websocket_query,
        basic_challenge: route.basic_challenge,
        signs_out: route.signs_out,
        headers,
        listing,
        mcp,
        api,
        path_regex: route.path_regex,
        except_path_regex: route.except_path_regex,
        path,
    };
    Ok(checked.or_default_roles(known.default_roles))
}

fn listing(index: usize, route: &file::Route) -> Result<Option<Listing>, Diagnostic> {
    let wrong = |key: &str, cause: &str, fix: &str| Err(Diagnostic::new(format!("routes[{index}].{key}"), cause, fix));
    let Some(title) = route.title.clone() else {
        let is_described = route.icon.is_some() || route.description.is_some();
        return if is_described {
            wrong("title", "only a route with a `title` is on the launcher", "add one")
        } else {
            Ok(None)
        };
    };
    for (key, text, most) in [("title", Some(&title), 64), ("description", route.description.as_ref(), 200)] {
        if text.is_some_and(|text| !(1..=most).contains(&text.chars().count()) || text.contains(char::is_control)) {
            return wrong(key, "this cannot be shown", &format!("use one line of 1 to {most} characters"));
        }
    }
    let path = &route.path;
    let owner = route.owner.as_ref().and_then(|name| Some((path.parameter(name)?, "")));
    if route.host.as_ref().is_some_and(|host| host.contains('*')) || path.start(owner).is_none() {
        return wrong(
            "title",
            "the launcher cannot link to a wildcard host or to a {parameter}",
            "put the title on a route for one address",
        );
    }
    let takes_get = route.methods.as_ref().is_none_or(|all| all.iter().any(|name| name.eq_ignore_ascii_case("GET")));
    if route.path_regex.is_some() || !takes_get {
        let fix = "put the title on a route that takes GET and has no `path_regex`";
        return wrong("title", "the launcher has no link that leads to this route", fix);
    }
    let icon = match route.icon.clone() {
        Some(text) if text.starts_with('/') || checker::web_url("", &text).is_ok() => Some(Icon::Image(text)),
        Some(text) if text.chars().count() > 8 || text.contains('.') => {
            return wrong(
                "icon",
                "this is not an icon",
                r#"write an emoji, a path on the route's host such as "/favicon.ico", or a URL"#,
            );
        }
        text => text.map(Icon::Text),
    };
    Ok(Some(Listing { title, description: route.description.clone(), icon }))
}

/// A host, or `*.` and a domain.
pub(super) fn host_pattern(key: &str, text: &str) -> Result<String, Diagnostic> {
    let fix =
        r#"write a name with no scheme or port, such as "app.example.com"; or "*.apps.example.com" for any one label"#;
    match text.strip_prefix("*.").filter(|parent| parent.trim_end_matches('.').contains('.') || *parent == "localhost")
    {
        Some(parent) => host(key, parent).map(|parent| format!("*.{parent}")),
        None => host(key, text),
    }
    .map_err(|diagnostic| diagnostic.with_fix(fix))
}

pub(super) fn host(key: &str, text: &str) -> Result<String, Diagnostic> {
    let ascii = url::Host::parse(text).map(|host| host.to_string());
    ascii.ok().and_then(|host| Some(crate::platform::web::parse_host(&host)?.into_owned())).ok_or_else(|| {
        let fix = r#"write one name with no scheme, port or wildcard, such as "app.example.com""#;
        Diagnostic::new(key, format!("{text:?} is not a host"), fix)
    })
}

fn methods(key: &str, names: &[String]) -> Result<Vec<Method>, Diagnostic> {
    let mut methods = Vec::new();
    for name in names {
        let is_word = name.bytes().all(|b| b.is_ascii_alphabetic() || b == b'-');
        let method = name
            .to_ascii_uppercase()
            .parse()
            .ok()
            .filter(|method| is_word && crate::platform::web::is_forwardable(method));
        let fix = r#"list methods one by one, such as ["GET", "POST"]; TRACE and CONNECT are never forwarded"#;
        methods.push(
            method.ok_or_else(|| Diagnostic::new(key, format!("{name:?} is not a method that can be routed"), fix))?,
        );
    }
    // Backends answer HEAD with GET's handler, so it must not fall through to a weaker route.
    if methods.contains(&Method::GET) {
        methods.push(Method::HEAD);
    }
    Ok(methods)
}
