//! oauth2-proxy's upstreams, and the paths that it lets through with no sign-in.

use toml::{Table, Value};
use url::Url;

use super::{Import, set, table};
use crate::policy::PathPattern;

/// A path, and the key and name of where it leads.
struct Place {
    pattern: PathPattern,
    key: &'static str,
    name: String,
}

/// The route path that matches the same as a regular expression or less, whether it is the same, and the one path
/// that it may match besides: `/x/*` is also `/x`.
fn path_of(expression: &str) -> Option<(PathPattern, bool, Option<String>)> {
    let bare = expression.strip_prefix('^').unwrap_or(expression);
    let (literal, is_open) = match [".*$", ".*", "$"].into_iter().find_map(|end| Some((bare.strip_suffix(end)?, end))) {
        Some((literal, end)) => (literal, end != "$"),
        None => (bare, true),
    };
    let mut plain = String::new();
    let mut characters = literal.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => plain.push(characters.next().filter(|escaped| "./-_".contains(*escaped))?),
            _ if "^$*+?()[]{}|".contains(character) => return None,
            _ => plain.push(character),
        }
    }
    let path = if is_open { format!("{}/*", plain.strip_suffix('/').unwrap_or(&plain)) } else { plain.clone() };
    let is_same =
        expression.starts_with('^') && !literal.replace("\\.", "").contains('.') && (!is_open || plain.ends_with('/'));
    let besides = plain.strip_suffix('/').filter(|bare| is_open && !bare.is_empty()).map(Into::into);
    Some((path.try_into().ok().filter(|_| plain.starts_with('/'))?, is_same, besides))
}

impl Import {
    fn upstreams(&mut self) -> Result<Vec<Place>, String> {
        let mut places = Vec::new();
        let (keeps_host, timeout) =
            (self.options.flag("pass_host_header").unwrap_or(true), self.options.text("upstream_timeout"));
        for text in self.options.list("upstreams") {
            let url = Url::parse(&text).map_err(|_| "one of `upstreams` is not a URL")?;
            let (server, path) = match url.scheme() {
                "http" | "https" => (url.origin().ascii_serialization(), url.path()),
                "unix" => (format!("unix:{}", url.path()), "/"),
                "static" => {
                    self.note(format!("The upstream {text} is not carried over. An ingress that asked at / must ask at the auth or verify endpoint."));
                    continue;
                }
                _ if url.path() == "/dev/null" => continue,
                _ => {
                    self.note(format!("The upstream {text} is not carried over: Doorward serves no files."));
                    continue;
                }
            };
            let name = if places.is_empty() { "app".into() } else { format!("app{}", places.len() + 1) };
            self.set(&format!("upstreams.{name}.servers"), vec![server]);
            if !keeps_host && url.has_host() {
                self.set(&format!("upstreams.{name}.host"), &url[url::Position::BeforeHost..url::Position::AfterPort]);
            }
            if let Some(time) = timeout.as_ref() {
                self.set(&format!("upstreams.{name}.response_timeout"), time.as_str())
            }
            let pattern = if path.ends_with('/') { format!("{path}*") } else { path.into() };
            places.push(Place { pattern: pattern.try_into()?, key: "upstream", name });
        }
        // oauth2-proxy takes the longest path, and Doorward the first.
        places.sort_by_key(|place| {
            let path = place.pattern.to_string();
            (std::cmp::Reverse(path.trim_end_matches("/*").len()), path.ends_with('*'))
        });
        if !places.iter().any(|place| place.pattern.covers(&PathPattern::default())) {
            places.push(Place { pattern: PathPattern::default(), key: "name", name: "app".into() });
        }
        Ok(places)
    }

    /// Each open path, with its method if it has one.
    fn open_paths(&mut self) -> Vec<(Option<String>, PathPattern)> {
        let with_method = self.options.list("skip_auth_routes").into_iter().map(|rule| ("skip_auth_routes", rule));
        let prefix = self.config.get("prefix").and_then(Value::as_str).unwrap_or_default().to_owned();
        let mut open = Vec::new();
        for (key, rule) in
            with_method.chain(self.options.list("skip_auth_regex").into_iter().map(|rule| ("skip_auth_regex", rule)))
        {
            let (method, expression) =
                rule.split_once('=').filter(|_| key == "skip_auth_routes").unwrap_or(("", &rule));
            let is_routed = method.bytes().all(|byte| byte.is_ascii_alphabetic())
                && !["TRACE", "CONNECT"].iter().any(|name| name.eq_ignore_ascii_case(method));
            let path = path_of(expression).filter(|(path, ..)| is_routed && path.leading(&prefix).is_none());
            let Some((pattern, is_same, besides)) = path.filter(|_| !rule.contains("!=")) else {
                self.note(format!("`{key}`: {rule:?} is not carried over, so those paths now need a sign-in. Add routes with allow = [\"anyone\"]."));
                continue;
            };
            if !is_same {
                self.note(format!("`{key}`: {rule:?} became {pattern}, which matches fewer paths."));
            }
            if let Some(bare) = besides {
                self.note(format!("`{key}`: {rule:?} became {pattern}, which also opens {bare} itself."));
            }
            if method.eq_ignore_ascii_case("GET") {
                self.note(format!("`{key}`: {rule:?} now opens HEAD as well as GET."));
            }
            open.push((Some(method.to_uppercase()).filter(|method| !method.is_empty()), pattern));
        }
        open
    }

    pub(super) fn routes(&mut self, takes_bearer: bool) -> Result<(), String> {
        let (places, open) = (self.upstreams()?, self.open_paths());
        let mut networks = self.options.list("trusted_ips");
        // It read the client's address from another header than Doorward does, which the ingress may leave to the client.
        if !networks.is_empty() && self.config.contains_key("trusted_proxies") {
            networks.clear();
            self.note(
                "`trusted_ips` is not carried over behind a reverse proxy, so those addresses now need a credential.",
            );
        }
        let route = |place: &Place, pattern: &PathPattern| {
            let mut route = table([("path", pattern.to_string().into()), (place.key, place.name.as_str().into())]);
            // oauth2-proxy leaves Authorization to the backend, unless it takes bearer JWTs.
            if !takes_bearer {
                set(&mut route, "pass_authorization", true);
            }
            route
        };
        let mut routes: Vec<Table> = Vec::new();
        for (at, place) in places.iter().enumerate() {
            for (method, pattern) in &open {
                let both = [pattern, &place.pattern]
                    .into_iter()
                    .find(|candidate| pattern.covers(candidate) && place.pattern.covers(candidate));
                if let Some(both) =
                    both.filter(|both| !places.iter().take(at).any(|earlier| earlier.pattern.covers(both)))
                {
                    let mut route = route(place, both);
                    if let Some(method) = method.as_ref() {
                        set(&mut route, "methods", vec![method.as_str()])
                    }
                    set(&mut route, "allow", vec!["anyone"]);
                    routes.push(route);
                }
            }
            let mut route = route(place, &place.pattern);
            if !networks.is_empty() {
                set(&mut route, "allow", vec!["session", "jwt", "token", "network"]);
                set(&mut route, "networks", networks.clone());
            }
            routes.push(route);
        }
        if !open.is_empty() {
            self.note("For an ingress that asks at the auth endpoint, open paths count only once `forward_auth.ingress` is set.");
        }
        if self.options.is_on("skip_auth_preflight") {
            self.note("`skip_auth_preflight` is not carried over. List the calling sites in a route's `origins`.");
        }
        self.note("Users can now create personal access tokens for these routes. To forbid that, give each route allow = [\"session\"].");
        self.set("routes", routes.into_iter().map(Value::from).collect::<Vec<_>>());
        Ok(())
    }
}
