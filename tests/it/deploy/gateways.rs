//! The recipes in deploy/gateways, between a client and an app. cluster.rs runs Traefik's.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use serde_json::Value;

use super::envoy::Objects;
use super::helm::{find, pod, render};
use super::{folder_with, items, parse, read, tool};
use crate::support::{
    ADMIN, Backend, Body, Client, Echo, Folder, Gateway, LOCAL, Program, Socket, eventually, free_port,
};

pub const RECIPES: [&str; 5] = ["envoy-gateway-grpc", "envoy-gateway-http", "istio", "external-auth", "traefik"];

const ROUTES: &str = r#"
[[routes]]
host = "localhost"
path = "/public"
upstream = "app"
allow = ["anyone"]

[[routes]]
host = "localhost"
path = "/shared"
upstream = "app"
origins = ["https://spa.test"]

[[routes]]
host = "open.test"
upstream = "app"
allow = ["anyone"]
"#;

/// A file of deploy/gateways, with hosts on loopback.
fn shipped(name: &str) -> String {
    let text = read(&format!("deploy/gateways/{name}.yaml"));
    text.replace("auth.example.com", "127.0.0.1").replace("app.example.com", "localhost")
}

/// Header names from Doorward's source, so that a recipe fails here if it lacks a new one.
fn names_between(start: &str, end: &str) -> Vec<String> {
    let source = read("src/platform/web/headers.rs");
    let part = source.split_once(start).unwrap().1.split_once(end).unwrap().0;
    let names: Vec<_> = part.split('"').skip(1).step_by(2).map(String::from).collect();
    assert!(names.len() > 10, "{names:?}");
    names
}

fn claim_headers() -> Vec<String> {
    names_between("pub const USER", "pub const CLAIMS")
}

/// Those that the proxy keeps from a backend, with an example for each prefix. A request's id claims nothing.
fn trusted_headers() -> Vec<String> {
    let names = names_between("const TRUSTED", "];\n").into_iter().filter(|name| name != "x-request-id");
    let names = names.map(|name| if name.ends_with('-') { name + "invented" } else { name });
    // Each differs from a name that a gateway sets itself by one letter, or by its length.
    let near = ["for", "host", "port", "proto", "server"].into_iter().flat_map(|own| {
        let shorter = (0..own.len()).flat_map(|at| [own[..at].into(), format!("{}z{}", &own[..at], &own[at + 1..])]);
        shorter.chain([format!("{own}z")]).map(|rest| format!("x-forwarded-{rest}"))
    });
    let names = names.chain(near.collect::<BTreeSet<_>>());
    names.chain(claim_headers()).chain(["x-forwarded-host", "x-forwarded-prefix"].map(String::from)).collect()
}

/// Echoes, but answers `/events` with a stream that never ends.
async fn app(request: http::Request<Incoming>) -> http::Response<Body> {
    if !request.uri().path().ends_with("/events") {
        return Backend::echo(request).await;
    }
    let events = stream::iter([Ok(Frame::data(Bytes::from("data: hello\n\n")))]).chain(stream::pending());
    http::Response::builder()
        .header("content-type", "text/event-stream")
        .body(StreamBody::new(events).boxed_unsync())
        .unwrap()
}

/// All but the gateway, which is to listen on `port`.
pub struct Stack {
    name: &'static str,
    pub recipe: String,
    chart: Vec<Value>,
    pub port: u16,
    pub doorward: Gateway,
    pub app_port: u16,
    app: Backend,
}

impl Stack {
    /// Runs the chart's pod with the shipped values, and the setting that the recipe's first lines ask for.
    pub async fn start(name: &'static str) -> Self {
        let recipe = shipped(name);
        let setting = recipe.split_once("` in `[forward_auth]`").unwrap().0.rsplit('`').next().unwrap();
        let mut values = parse(&shipped("values")).remove(0);
        let config = values["config"].as_str().unwrap().replace("grpc = true", setting);
        values["config"] = config.as_str().into();
        pod(&parse(&render(&values).await)).run(&["check"]).await.expect(0, "ok: ");

        let port = free_port();
        let app_port = free_port();
        let app = Backend::on(app_port, app).await;
        values["publicUrl"] = format!("http://127.0.0.1:{port}").into();
        values["trustedProxies"][0] = "127.0.0.1/32".into();
        values["config"] = config
            .replace("[providers.local]\nkind = \"password\"", &format!("{LOCAL}{ROUTES}"))
            .replace("http://app.app:3000", &app.url)
            .into();
        let chart = parse(&render(&values).await);
        let doorward = pod(&chart).started().await;
        Self { name, recipe, chart, port, doorward, app_port, app }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://localhost:{}{path}", self.port)
    }

    pub async fn assert_guarded(&self, status_while_down: u16) {
        self.a_browser_signs_in_and_only_the_gateway_may_ask().await;
        self.forged_headers_do_not_reach_the_app().await;
        self.requests_are_decided_as_by_the_proxy().await;
        self.doorward_learns_the_clients_address().await;
        self.revoking_a_token_closes_its_streams().await;
        self.doorward.kill();
        let hits = self.app.hits();
        Client::new().get(&self.url("/public")).await.expect(status_while_down);
        assert_eq!(self.app.hits(), hits);
    }

    async fn a_browser_signs_in_and_only_the_gateway_may_ask(&self) {
        let page = Client::new().navigate(&self.url("/page")).await.expect(200);
        assert_eq!((page.url.host_str(), page.url.path()), (Some("127.0.0.1"), "/_auth/login"));
        let browser = self.doorward.signed_in(ADMIN).await;
        assert_eq!(browser.navigate(&self.url("/page")).await.echo().header("x-forwarded-user"), Some(ADMIN));
        browser.navigate(&format!("http://127.0.0.1:{}/", self.port)).await.expect(200);
        for path in ["oauth-authorization-server", "oauth-authorization-server/_auth"] {
            Client::new().get(&self.url(&format!("/.well-known/{path}"))).await.expect(200).string("issuer");
        }

        // Each path that skips the auth request must lead to Doorward.
        let hits = self.app.hits();
        for path in self.recipe.lines().filter_map(|line| line.trim().strip_prefix("- /")) {
            Client::new().get(&self.url(&format!("/{}", path.replace('*', "a")))).await;
        }
        assert_eq!(self.app.hits(), hits);

        for host in ["127.0.0.1", "localhost"] {
            for path in ["/_auth/verify", "/_auth/verify/public", "/envoy.service.auth.v3.Authorization/Check"] {
                let request = Client::new().get(&format!("http://{host}:{}{path}", self.port));
                let reply = request.header("accept", "text/event-stream").await;
                // The gateway's own error, or a refusal that has no credential to show.
                assert!(matches!(reply.status, 401 | 404 | 500), "{host} {path}: {reply:?}");
            }
        }
    }

    async fn forged_headers_do_not_reach_the_app(&self) {
        let cookie = self.doorward.cookie(ADMIN).await;
        let is_clean = |seen: &Echo| seen.headers.iter().all(|(_, value)| !value.contains("forged"));
        for (path, cookie) in [("/public", "theme=dark"), ("/page", &cookie)] {
            // Envoy takes 100 headers.
            for names in trusted_headers().chunks(50) {
                let mut request = Client::new().get(&self.url(path)).header("cookie", cookie);
                for name in names.iter().filter(|name| !is_override(name)) {
                    request = request.header(name, "forged");
                }
                let seen = request.await.echo();
                assert!(is_clean(&seen), "{seen:?}");
                assert_eq!(seen.header("x-forwarded-proto"), Some("http"));
            }
        }
        for name in ["x_forwarded_user", "x.forwarded.user"] {
            let reply = Client::new().get(&self.url("/public")).header(name, "forged").await;
            assert!(reply.status == 400 || is_clean(&reply.echo()), "{name}");
        }
        for path in ["/page", "/events", "/streams/events"] {
            let mut request = Client::new().get(&self.url(path)).header("x-forwarded-host", "open.test");
            if path != "/page" {
                request = request.header("accept", "text/event-stream");
            }
            assert_eq!(request.stream().await.unwrap().status(), 401, "{path}");
        }
    }

    async fn requests_are_decided_as_by_the_proxy(&self) {
        let cookie = self.doorward.cookie(ADMIN).await;
        let (_, token) = self.doorward.personal_token(ADMIN, &["app:read"]).await;
        let cookie = ("cookie", &*cookie);
        let key = ("x-api-key", &*token);
        let bearer = format!("Bearer {token}");
        let html = ("accept", "text/html");
        let preflight = [
            ("origin", "https://spa.test"),
            ("access-control-request-method", "PUT"),
            ("access-control-request-headers", "x-a"),
        ];
        let mut cases = vec![
            ("GET /page", vec![], 401),
            ("GET /page", vec![html], 302),
            ("GET /page", vec![html, ("x-requested-with", "XMLHttpRequest")], 401),
            ("GET /page", vec![html, ("sec-fetch-mode", "cors")], 401),
            ("GET /page", vec![("authorization", &*bearer)], 200),
            ("GET /page", vec![key], 200),
            ("POST /page", vec![key], 403),
            ("POST /page", vec![cookie, ("sec-fetch-site", "same-origin")], 200),
            ("POST /page", vec![cookie, ("sec-fetch-site", "cross-site")], 403),
            ("POST /page", vec![cookie, ("origin", "http://elsewhere.test")], 403),
            ("OPTIONS /shared", preflight.into(), 204),
        ];
        let overrides: Vec<_> = trusted_headers().into_iter().filter(|name| is_override(name)).collect();
        cases.extend(overrides.iter().map(|name| ("GET /page", vec![key, (name, "DELETE")], 403)));
        for (line, headers, status) in cases {
            let (method, path) = line.split_once(' ').unwrap();
            let mut outcomes = Vec::new();
            for port in [self.doorward.port, self.port] {
                let request = Client::new().request(method, &format!("http://localhost:{port}{path}"));
                let reply = headers.iter().fold(request, |request, (name, value)| request.header(name, value)).await;
                assert_eq!(reply.status, status, "{line} {headers:?} at {port}: {reply:?}");
                let told = ["www-authenticate", "access-control-allow-headers"]
                    .map(|name| reply.header(name).map(String::from));
                outcomes.push((told, (status == 200).then(|| claims(reply.echo()))));
            }
            assert_eq!(outcomes[0], outcomes[1], "{line} {headers:?}");
        }
        // A WebSocket is a write, also where it does not pass through Doorward.
        for name in ["sec-websocket-key", "sec-websocket-version"] {
            Client::new().get(&self.url("/page")).bearer(&token).header(name, "13").await.expect(403);
        }
    }

    async fn doorward_learns_the_clients_address(&self) {
        let url = self.url("/from-afar");
        let line = format!("curl -4 --interface 127.0.0.2 -H 'X-Forwarded-For: 127.0.0.3' -w '%{{http_code}}' {url}");
        Folder::new().run(&line).await.expect(0, "401");
        self.doorward.log_line(&["/from-afar", "\"127.0.0.2\""]).await;
    }

    async fn revoking_a_token_closes_its_streams(&self) {
        let (id, token) = self.doorward.personal_token(ADMIN, &["app:read", "app:write"]).await;
        let folder = if self.name == "istio" { "/streams" } else { "" };
        let path = format!("{folder}/socket");
        let host = format!("localhost:{}", self.port);
        assert_eq!(Socket::open(self.port, &path, &[("host", &host)]).await.err(), Some(401));
        let mut socket = Socket::open(self.port, &path, &[("host", &host), ("x-api-key", &token)]).await.unwrap();
        assert!(socket.echoes().await);
        let events = Client::new().get(&self.url(&format!("{folder}/events"))).header("accept", "text/event-stream");
        let mut events = events.bearer(&token).stream().await.unwrap();
        assert_eq!(events.chunk().await.unwrap().unwrap(), "data: hello\n\n");

        let admin = self.doorward.access_token(ADMIN).await;
        self.doorward.delete(&format!("/_auth/tokens/{id}")).bearer(&admin).await.expect(204);
        socket.closed().await;
        assert!(events.chunk().await.map_or_else(|error| !error.is_timeout(), |chunk| chunk.is_none()));
    }
}

fn is_override(name: &str) -> bool {
    name.contains("method") && !name.starts_with("x-original-") && !name.starts_with("x-forwarded-")
}

/// What the app is told of the caller. Each gateway describes the connection in its own way.
fn claims(seen: Echo) -> Vec<(String, String)> {
    let is_claim = |name: &str| {
        name.strip_prefix("x-forwarded-")
            .is_some_and(|rest| !["for", "host", "proto", "port", "server"].contains(&rest))
    };
    let mut claims: Vec<_> = seen.headers.into_iter().filter(|(name, _)| is_claim(name)).collect();
    claims.sort();
    claims
}

async fn envoy_guards_an_app(name: &'static str, other_files: [&str; 2], status_while_down: u16) {
    let stack = Stack::start(name).await;
    let others = other_files.into_iter().flat_map(|name| parse(&shipped(name)));
    let objects = Objects(others.chain(parse(&stack.recipe)).chain(stack.chart.clone()).collect());
    let config = objects.envoy_config(stack.port, stack.doorward.port, stack.app_port);
    let dir = folder_with("envoy.json", &config.to_string());
    let mut command = tool("envoy");
    command.args(["--config-path", "envoy.json", "--disable-hot-restart", "--concurrency", "1"]).current_dir(&dir);
    let _envoy = Program::start(command.as_std_mut(), stack.port).await;
    eventually("Envoy serves", async || Client::new().get(&stack.url("/_auth/healthz")).try_send().await.is_ok()).await;
    stack.assert_guarded(status_while_down).await;
}

#[tokio::test]
async fn envoy_gateways_grpc_recipe_guards_an_app() {
    envoy_guards_an_app("envoy-gateway-grpc", ["routes", "streams"], 503).await;
}

#[tokio::test]
async fn envoy_gateways_http_recipe_guards_an_app() {
    envoy_guards_an_app("envoy-gateway-http", ["routes", "streams"], 503).await;
}

#[tokio::test]
async fn istios_recipe_guards_an_app() {
    envoy_guards_an_app("istio", ["routes", "istio-values"], 503).await;
}

#[tokio::test]
async fn the_external_auth_recipe_guards_an_app() {
    envoy_guards_an_app("external-auth", ["routes", "streams"], 403).await;
}

#[test]
fn each_list_of_headers_for_the_app_has_every_claim() {
    for name in ["envoy-gateway-http", "traefik"] {
        let recipe = shipped(name).to_lowercase();
        claim_headers().iter().for_each(|claim| assert!(recipe.contains(&format!("- {claim}\n")), "{name}: {claim}"));
    }
}

#[test]
fn traefiks_file_removes_the_same_headers_as_its_kubernetes_recipe() {
    let recipe = parse(&shipped("traefik"));
    let in_recipe = &find(&recipe, "Middleware", "doorward").unwrap()["spec"]["forwardAuth"];
    let file = parse(&read("deploy/ingress/traefik.yaml")).remove(0);
    let in_file = &file["http"]["middlewares"]["doorward-ask"]["forwardAuth"];
    for key in ["authResponseHeaders", "authResponseHeadersRegex"] {
        assert_eq!(in_file[key], in_recipe[key]);
    }
    let for_tokens = "doorward-drop-token";
    assert_eq!(file["http"]["middlewares"][for_tokens], find(&recipe, "Middleware", for_tokens).unwrap()["spec"]);
}

#[tokio::test]
async fn the_network_policy_names_the_charts_pods_and_ports() {
    let chart = parse(&render(&parse(&shipped("values"))[0]).await);
    let pod = &find(&chart, "Deployment", "doorward").unwrap()["spec"]["template"];
    let policy = &parse(&shipped("network-policy"))[0]["spec"];
    assert_eq!(policy["podSelector"]["matchLabels"], pod["metadata"]["labels"]);
    for port in items(&pod["spec"]["containers"][0]["ports"]) {
        let rule = items(&policy["ingress"]).find(|rule| rule["ports"][0]["port"] == port["name"]).unwrap();
        assert_eq!(rule["from"].is_null(), port["name"] == "metrics");
    }
}
