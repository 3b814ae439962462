//! oauth2-proxy's upstreams, and the paths that it lets through with no sign-in.

use toml::{Table, Value};
use url::Url;

use super::{Import, set, table};
use crate::policy::PathPattern;
use crate::policy::PathRegex;

/// One of oauth2-proxy's upstreams.
pub struct Backend {
    pub url: String,
    /// `None` for the URL's own.
    pub path: Option<String>,
    pub strips_prefix: bool,
    pub keeps_host: bool,
    pub timeout: Option<String>,
}

/// A path, and the keys of a route that say where it leads.
struct Place {
    pattern: PathPattern,
    keys: Table,
}

impl Place {
    fn at(path: &str, keys: Table) -> Result<Self, String> {
        let pattern = if path.ends_with('/') { format!("{path}*") } else { path.into() };
        Ok(Self { pattern: pattern.try_into()?, keys })
    }
}

impl Import {
    fn backends(&mut self) -> Vec<Backend> {
        let keeps_host = self.options.flag("pass_host_header").unwrap_or(true);
        let timeout = self.options.text("upstream_timeout");
        let listed = self.options.list("upstreams").into_iter();
        let listed =
            listed.map(|url| Backend { url, path: None, strips_prefix: false, keeps_host, timeout: timeout.clone() });
        self.alpha.as_mut().map_or_else(|| listed.collect(), |alpha| std::mem::take(&mut alpha.backends))
    }

    fn upstreams(&mut self) -> Result<Vec<Place>, String> {
        let mut places = Vec::new();
        let mut unserved = Vec::new();
        let mut statuses = Vec::new();
        let mut serves_files = false;
        let fixed: Table = self.alpha.iter().flat_map(|alpha| alpha.fixed_headers.clone()).collect();
        for Backend { url: text, path, strips_prefix, keeps_host, timeout } in self.backends() {
            // A path that Doorward does not serve keeps a route, or its requests would reach another upstream.
            let mut keep = |path: Option<&str>| -> Result<(), String> {
                unserved.push(Place::at(path.unwrap_or("/"), table([("name", "app".into())]))?);
                Ok(())
            };
            if let Some(code) = text.strip_prefix("static://") {
                keep(path.as_deref())?;
                statuses.push(code.trim_end_matches('/').parse::<u16>().unwrap_or(200));
                continue;
            }
            let url = Url::parse(&text).map_err(|_| "one of `upstreams` is not a URL")?;
            let (server, own_path) = match url.scheme() {
                "http" | "https" => (url.origin().ascii_serialization(), url.path()),
                "unix" => (format!("unix:{}", url.path()), "/"),
                _ if url.path() == "/dev/null" => continue,
                _ => {
                    keep(path.as_deref().or(url.fragment()).or(Some(url.path())))?;
                    self.note(format!("The upstream {text} is not carried over: Doorward serves no files. Put a file server behind it."));
                    serves_files = true;
                    continue;
                }
            };
            let name = if places.is_empty() { "app".into() } else { format!("app{}", places.len() + 1) };
            let mut upstream = table([("servers", vec![server].into()), ("header_encoding", "plain".into())]);
            if !keeps_host && url.has_host() {
                set(&mut upstream, "host", &url[url::Position::BeforeHost..url::Position::AfterPort]);
            }
            upstream.extend(timeout.map(|time| ("response_timeout".to_owned(), time.into())));
            upstream.extend((!fixed.is_empty()).then(|| ("request_headers".to_owned(), fixed.clone().into())));
            self.set(&format!("upstreams.{name}"), upstream);
            let path = path.as_deref().unwrap_or(own_path);
            let mut keys = table([("upstream", name.into())]);
            keys.extend(strips_prefix.then(|| ("strip_prefix".to_owned(), path.trim_end_matches('/').into())));
            places.push(Place::at(path, keys)?);
        }
        if serves_files && places.is_empty() && statuses.is_empty() {
            return Err(
                "the only upstreams are files, and Doorward serves none; put a file server in `upstreams`".into()
            );
        }
        match statuses.first() {
            // Every route with no upstream answers with it, and to an ingress any 2xx is a yes.
            Some(status) if statuses.iter().all(|status| (200..300).contains(status)) => {
                self.set("oauth2_proxy.static_status", i64::from(*status));
            }
            Some(_) => statuses.iter().for_each(|status| {
                self.note(format!("The upstream static://{status} is not carried over: those paths are now a 404."))
            }),
            None => {}
        }
        unserved.retain(|one| places.iter().all(|place| place.pattern.to_string() != one.pattern.to_string()));
        places.append(&mut unserved);
        if places.len() > 1 {
            self.note("An upstream at /path/ now also gets /path, with no final slash.");
        }
        // oauth2-proxy takes the longest path, and Doorward the first.
        places.sort_by_key(|place| {
            let path = place.pattern.to_string();
            (std::cmp::Reverse(path.trim_end_matches("/*").len()), path.ends_with('*'))
        });
        if !places.iter().any(|place| place.pattern.covers(&PathPattern::default())) {
            places.push(Place { pattern: PathPattern::default(), keys: table([("name", "app".into())]) });
        }
        Ok(places)
    }

    /// For each rule that lets requests through with no sign-in, the keys of a route that matches the same.
    fn open_requests(&mut self) -> Vec<Table> {
        let with_method = self.options.list("skip_auth_routes").into_iter().map(|rule| ("skip_auth_routes", rule));
        let mut open = Vec::new();
        for (key, rule) in
            with_method.chain(self.options.list("skip_auth_regex").into_iter().map(|rule| ("skip_auth_regex", rule)))
        {
            let (method, expression) =
                rule.split_once('=').filter(|_| key == "skip_auth_routes").unwrap_or(("", &rule));
            let (method, is_negated) = method.strip_suffix('!').map_or((method, false), |method| (method, true));
            let is_routed = method.bytes().all(|byte| byte.is_ascii_alphabetic())
                && !["TRACE", "CONNECT"].iter().any(|name| name.eq_ignore_ascii_case(method));
            if !is_routed || expression.contains("!=") || PathRegex::try_from(expression.to_owned()).is_err() {
                self.note(format!("`{key}`: {rule:?} is not carried over, so those paths now need a sign-in. Add routes with allow = [\"anyone\"]."));
                continue;
            }
            if is_negated {
                self.note(format!("`{key}`: as before, {rule:?} opens every path that it does not match."));
            } else if !expression.starts_with('^') {
                self.note(format!(
                    "`{key}`: as before, {rule:?} matches anywhere in a path. Start it with ^ if it should not."
                ));
            }
            if method.eq_ignore_ascii_case("GET") {
                self.note(format!("`{key}`: {rule:?} now opens HEAD as well as GET."));
            }
            let mut keys = table([(if is_negated { "except_path_regex" } else { "path_regex" }, expression.into())]);
            keys.extend((!method.is_empty()).then(|| ("methods".to_owned(), vec![method.to_uppercase()].into())));
            open.push(keys);
        }
        open.extend(self.options.is_on("skip_auth_preflight").then(|| table([("methods", vec!["OPTIONS"].into())])));
        open
    }

    pub(super) fn routes(&mut self) -> Result<(), String> {
        let places = self.upstreams()?;
        let open = self.open_requests();
        let networks = self.options.list("trusted_ips");
        let is_behind = self.config.contains_key("trusted_proxies");
        let header = self.options.text("real_client_ip_header");
        if is_behind && (header.is_some() || !networks.is_empty()) {
            let header = header.unwrap_or("X-Real-IP".into());
            self.note(format!(
                "As before, a client's address is read from {header}. Your ingress must always set that header."
            ));
            self.set("client_ip_header", header);
        }
        let is_static = self.config.get("oauth2_proxy").is_some_and(|section| section.get("static_status").is_some());
        if is_behind && (is_static || !open.is_empty()) {
            self.set("oauth2_proxy.trust_forwarded_uri", true);
        }
        if is_behind && !open.is_empty() {
            self.note("As before, an auth request is open if its X-Forwarded-Uri is. Your ingress must always set that header, or a client can.");
        }
        let mut routes: Vec<Table> = Vec::new();
        for place in &places {
            let mut guarded = table([("path", place.pattern.to_string().into())]);
            guarded.extend(place.keys.clone());
            for keys in &open {
                routes.push(
                    guarded
                        .clone()
                        .into_iter()
                        .chain(keys.clone())
                        .chain(table([("allow", vec!["anyone"].into())]))
                        .collect(),
                );
            }
            if !networks.is_empty() {
                set(&mut guarded, "allow", vec!["session", "jwt", "token", "network"]);
                set(&mut guarded, "networks", networks.clone());
            }
            routes.push(guarded);
        }
        if !networks.is_empty() {
            self.note("`trusted_ips` now need a Host that is an address or one of Doorward's own (add others to `hosts`), and no other site's Referer.");
        }
        // Any `Authorization` that is not Doorward's stays the backend's.
        self.set("oauth2_proxy.pass_bearer_tokens", true);
        self.note("Users can now create personal access tokens for these routes. To forbid that, give each route allow = [\"session\"].");
        self.set("routes", routes.into_iter().map(Value::from).collect::<Vec<_>>());
        Ok(())
    }
}
