//! Makes an Envoy config of a recipe's objects, as the source of its controller does. No package has those controllers.

use serde_json::{Value, json};

use super::helm::find;
use super::items;

const EXTENSIONS: &str = "type.googleapis.com/envoy.extensions";
const EXT_AUTHZ: &str = "envoy.filters.http.ext_authz";

/// The recipe's objects, the chart's, and Istio's values.
pub struct Objects(pub Vec<Value>);

impl Objects {
    pub fn envoy_config(&self, port: u16, doorward_port: u16, app_port: u16) -> Value {
        let mut ext_authz = self.ext_authz();
        ext_authz["@type"] = format!("{EXTENSIONS}.filters.http.ext_authz.v3.ExtAuthz").into();
        let router = json!({ "@type": format!("{EXTENSIONS}.filters.http.router.v3.Router") });
        let filters = [(EXT_AUTHZ, ext_authz), ("router", router)];
        let filters = self.istio_rules().map(|rules| ("envoy.filters.http.rbac", rules)).into_iter().chain(filters);
        let filters: Vec<_> = filters.map(|(name, config)| json!({ "name": name, "typed_config": config })).collect();
        let hosts = ["127.0.0.1", "localhost"]
            .map(|host| json!({ "name": host, "domains": [host], "routes": self.routes(host) }));
        let manager = json!({
            "@type": format!("{EXTENSIONS}.filters.network.http_connection_manager.v3.HttpConnectionManager"),
            "stat_prefix": "gateway",
            "use_remote_address": true,
            "normalize_path": true,
            "upgrade_configs": [{ "upgrade_type": "websocket" }],
            "early_header_mutation_extensions": Vec::from_iter(self.early_removal()),
            "route_config": { "ignore_port_in_host_matching": true, "virtual_hosts": hosts },
            "http_filters": filters,
        });
        let chain = json!({ "filters": [{ "name": "manager", "typed_config": manager }] });
        let service = find(&self.0, "Service", "doorward").unwrap();
        let ports = items(&service["spec"]["ports"]).map(|port| {
            cluster(
                &format!("doorward/doorward:{}", port["port"]),
                doorward_port,
                port["appProtocol"] == "kubernetes.io/h2c",
            )
        });
        let clusters: Vec<_> = ports.chain([cluster("app/app:3000", app_port, false)]).collect();
        json!({
            "static_resources": { "listeners": [{ "address": address(port), "filter_chains": [chain] }], "clusters": clusters },
            "layered_runtime": { "layers": [{ "name": "all", "static_layer": { "re2.max_program_size.error_level": 1000 } }] },
        })
    }

    fn all(&self, kind: &str) -> impl Iterator<Item = &Value> {
        self.0.iter().filter(move |object| object["kind"] == kind)
    }

    /// The cluster for a reference from an object, which needs a grant if it leads to another namespace.
    fn backend(&self, from: &Value, reference: &Value) -> String {
        let home = &from["metadata"]["namespace"];
        let namespace = reference.get("namespace").unwrap_or(home);
        let group = text(&from["apiVersion"]).split('/').next();
        let allows = |grant: &Value| {
            grant["metadata"]["namespace"] == *namespace
                && grant["spec"]["from"][0] == json!({ "group": group, "kind": from["kind"], "namespace": home })
                && grant["spec"]["to"][0] == json!({ "group": "", "kind": "Service", "name": reference["name"] })
        };
        assert!(namespace == home || self.all("ReferenceGrant").any(allows), "nothing grants {reference}");
        format!("{}/{}:{}", text(namespace), text(&reference["name"]), reference["port"])
    }

    fn ext_authz(&self) -> Value {
        let grpc = |cluster: String, timeout: &Value| json!({ "envoy_grpc": { "cluster_name": cluster, "authority": "doorward" }, "timeout": timeout });
        if let Some(policy) = self.all("SecurityPolicy").next() {
            let is_by_service = self.all("EnvoyProxy").any(|proxy| proxy["spec"]["routingType"] == "Service");
            assert!(is_by_service, "with no ready endpoint, the controller would put a 500 in place of the route");
            let auth = &policy["spec"]["extAuth"];
            let mut filter = json!({
                "failure_mode_allow": auth["failOpen"],
                "status_on_error": { "code": auth["statusOnError"] },
                "allowed_headers": names(&auth["headersToExtAuth"]),
            });
            let Some(http) = auth.get("http") else {
                filter["grpc_service"] = grpc(self.backend(policy, &auth["grpc"]["backendRefs"][0]), &auth["timeout"]);
                return filter;
            };
            let cluster = self.backend(policy, &http["backendRefs"][0]);
            filter["http_service"] = json!({
                "server_uri": { "uri": "http://doorward", "cluster": cluster, "timeout": auth["timeout"] },
                "path_prefix": http["path"],
                "authorization_response": { "allowed_upstream_headers": names(&http["headersToBackend"]) },
            });
            return filter;
        }
        if let Some(policy) = self.all("AuthorizationPolicy").next() {
            let mut providers = self.0.iter().flat_map(|values| items(&values["meshConfig"]["extensionProviders"]));
            let provider = providers.find(|provider| provider["name"] == policy["spec"]["provider"]["name"]).unwrap();
            let provider = &provider["envoyExtAuthzGrpc"];
            let labels: Vec<_> = text(&provider["service"]).split('.').collect();
            let matched = json!([{ "key": "shadow_effective_policy_id" }]);
            return json!({
                "failure_mode_allow": provider["failOpen"],
                "status_on_error": { "code": text(&provider["statusOnError"]).parse::<u16>().unwrap() },
                "grpc_service": grpc(format!("{}/{}:{}", labels[1], labels[0], provider["port"]), &provider["timeout"]),
                "filter_enabled_metadata": { "filter": "envoy.filters.http.rbac", "path": matched, "value": { "string_match": { "exact": "ask" } } },
            });
        }
        let route = find(&self.0, "HTTPRoute", "app").unwrap();
        let auth = filter(&route["spec"]["rules"][0], "externalAuth").unwrap();
        // Cilium leaves Envoy's 200 ms, which a busy machine would miss.
        let service = grpc(self.backend(route, &auth["backendRef"]), &"15s".into());
        json!({ "grpc_service": service, "allowed_headers": names(&auth["grpc"]["allowedHeaders"]) })
    }

    /// Istio asks about the requests that match shadow rules.
    fn istio_rules(&self) -> Option<Value> {
        let operation = &self.all("AuthorizationPolicy").next()?["spec"]["rules"][0]["to"][0]["operation"];
        let pattern = |value: &Value| {
            text(value).strip_suffix('*').map_or_else(|| json!({ "exact": value }), |start| json!({ "prefix": start }))
        };
        let host = |host| json!({ "header": { "name": ":authority", "string_match": pattern(host) } });
        let hosts = json!({ "or_rules": { "rules": Vec::from_iter(items(&operation["hosts"]).map(host)) } });
        let paths =
            items(&operation["notPaths"]).map(|path| json!({ "not_rule": { "url_path": { "path": pattern(path) } } }));
        let rules: Vec<_> = paths.chain([hosts]).collect();
        let policy = json!({ "permissions": [{ "and_rules": { "rules": rules } }], "principals": [{ "any": true }] });
        let shadow = json!({ "action": "DENY", "policies": { "ask": policy } });
        Some(json!({ "@type": format!("{EXTENSIONS}.filters.http.rbac.v3.RBAC"), "shadow_rules": shadow }))
    }

    fn early_removal(&self) -> Option<Value> {
        let early = &self.all("ClientTrafficPolicy").next()?["spec"]["headers"]["earlyRequestHeaders"];
        let mutations =
            items(&early["removeOnMatch"]).map(|name| json!({ "remove_on_match": { "key_matcher": regex(name) } }));
        let kind = format!("{EXTENSIONS}.http.early_header_mutation.header_mutation.v3.HeaderMutation");
        Some(json!({ "name": "early", "typed_config": { "@type": kind, "mutations": Vec::from_iter(mutations) } }))
    }

    /// In Gateway API's order: an exact path, the longest prefix, the most headers.
    fn routes(&self, host: &str) -> Vec<Value> {
        let everything = json!([{ "path": { "type": "PathPrefix", "value": "/" } }]);
        let mut found = Vec::new();
        for route in self.all("HTTPRoute").filter(|route| items(&route["spec"]["hostnames"]).any(|name| name == host)) {
            for rule in items(&route["spec"]["rules"]) {
                found.extend(items(rule.get("matches").unwrap_or(&everything)).map(|matcher| (route, rule, matcher)));
            }
        }
        found.sort_by_key(|(.., matcher)| {
            let path = &matcher["path"];
            std::cmp::Reverse((path["type"] == "Exact", text(&path["value"]).len(), items(&matcher["headers"]).count()))
        });
        found.into_iter().map(|(route, rule, matcher)| self.route(route, rule, matcher)).collect()
    }

    fn route(&self, object: &Value, rule: &Value, matcher: &Value) -> Value {
        let path = &matcher["path"];
        let kind = match (text(&path["type"]), text(&path["value"])) {
            ("Exact", _) => "path",
            (_, "/") => "prefix",
            _ => "path_separated_prefix",
        };
        let headers =
            items(&matcher["headers"]).map(|header| json!({ "name": header["name"], "string_match": regex(header) }));
        let mut route = json!({
            "match": { kind: path["value"], "headers": Vec::from_iter(headers) },
            "request_headers_to_remove": filter(rule, "requestHeaderModifier").map(|modifier| &modifier["remove"]),
        });
        match items(&rule["backendRefs"]).next() {
            Some(to) => {
                route["route"] = json!({ "cluster": self.backend(object, to), "timeout": rule["timeouts"]["request"] })
            }
            None => route["direct_response"] = json!({ "status": 500 }),
        }
        let targets_it = |policy: &Value| {
            policy["metadata"]["namespace"] == object["metadata"]["namespace"]
                && policy["spec"]["targetRefs"][0]["name"] == object["metadata"]["name"]
        };
        let asks = filter(rule, "externalAuth").is_some()
            || self.all("SecurityPolicy").any(targets_it)
            || self.all("AuthorizationPolicy").next().is_some();
        if !asks {
            let kind = format!("{EXTENSIONS}.filters.http.ext_authz.v3.ExtAuthzPerRoute");
            route["typed_per_filter_config"] = json!({ EXT_AUTHZ: { "@type": kind, "disabled": true } });
        }
        route
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn filter<'a>(rule: &'a Value, kind: &str) -> Option<&'a Value> {
    items(&rule["filters"]).find_map(|filter| filter.get(kind))
}

fn regex(matcher: &Value) -> Value {
    assert_eq!(matcher["type"], "RegularExpression");
    json!({ "safe_regex": { "regex": matcher["value"] } })
}

fn names(list: &Value) -> Option<Value> {
    let patterns: Vec<_> = list.as_array()?.iter().map(|name| json!({ "exact": name, "ignore_case": true })).collect();
    Some(json!({ "patterns": patterns }))
}

fn address(port: u16) -> Value {
    json!({ "socket_address": { "address": "127.0.0.1", "port_value": port } })
}

fn cluster(name: &str, port: u16, is_h2c: bool) -> Value {
    let endpoints = json!([{ "lb_endpoints": [{ "endpoint": { "address": address(port) } }] }]);
    let assignment = json!({ "cluster_name": name, "endpoints": endpoints });
    json!({ "name": name, "load_assignment": assignment, "http2_protocol_options": is_h2c.then(|| json!({})) })
}
