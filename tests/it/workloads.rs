//! An issuer's `token` and `upstreams`. deploy/workloads.rs has the real Kubernetes, and ingress/ each real ingress.

use jsonwebtoken::Algorithm;
use serde_json::{Value, json};

use crate::backends::issuer::{ISSUER, jwt};
use crate::mocks::keys::{Key, epoch};
use crate::mocks::server::{self, Answer, Call, Server, Site};
use crate::support::{Backend, Gateway, LOCAL, Metrics, eventually, write_volume};

const APIS: &str = r#"
[roles]
deployer = []
[upstreams.orders]
servers = "builtin:whoami"
[upstreams.wiki]
servers = "builtin:whoami"
[[routes]]
path = "/orders/deploy"
upstream = "orders"
roles = ["deployer"]
[[routes]]
path = "/orders/*"
upstream = "orders"
permission = "account:read"
[[routes]]
upstream = "wiki"
"#;

#[derive(Default)]
struct Keys {
    keys: Vec<Value>,
    /// If empty, it wants none.
    token: &'static str,
    jwks_uri: String,
    /// The path and `Authorization` of each request.
    seen: Vec<String>,
}

impl Site for Keys {
    fn answer(&mut self, call: &Call) -> Answer {
        self.seen.push(format!("{} {}", call.path, call.header("authorization")));
        match call.path.as_str() {
            _ if call.header("authorization").trim_start_matches("Bearer ") != self.token => server::text(403, ""),
            "/.well-known/openid-configuration" => {
                server::json(200, json!({ "issuer": call.origin, "jwks_uri": self.jwks_uri }))
            }
            _ if self.keys.is_empty() => server::text(404, ""),
            _ => server::json(200, json!({ "keys": self.keys })),
        }
    }
}

fn issuer(url: &str, more: &str) -> String {
    format!("[issuers.cluster]\nissuer = '{url}'\naudience = 'api'\nadmit.everyone = true\n{more}\n")
}

fn signed(key: &Key, issuer: &str) -> String {
    key.sign(&json!({ "iss": issuer, "aud": "api", "sub": "job", "exp": epoch(600) }))
}

#[tokio::test]
async fn a_rotated_token_is_sent_at_the_next_fetch_and_callers_stay_cached() {
    let [old, new] = [Algorithm::ES256, Algorithm::ES384].map(Key::new);
    let (ca, tls) = server::private_ca();
    let cluster = Server::start(Keys { keys: vec![old.jwk()], token: "first", ..Keys::default() }, Some(tls)).await;
    cluster.site.lock().jwks_uri = format!("{}/keys", cluster.origin);
    let metrics = Metrics::new();
    let section = issuer(&cluster.origin, "token = { file = 'sa/token' }\nca = 'sa/ca.crt'");
    let gateway = Gateway::new(&format!("workers = 1\n{}{section}", metrics.config()));
    let volume = gateway.dir().join("sa");
    write_volume(&volume, &[("token", "first"), ("ca.crt", &ca)]);
    let gateway = gateway.started().await;
    let cached = signed(&old, &cluster.origin);
    gateway.get("/").bearer(&cached).await.expect(200);

    // The kubelet writes the CA again too, which makes a reload.
    write_volume(&volume, &[("token", "\u{feff}second\r\n"), ("ca.crt", &ca)]);
    cluster.site.lock().token = "second";
    gateway.log_line(&["\"reloaded\""]).await;
    gateway.get("/").bearer(&cached).await.expect(200);
    assert_eq!(metrics.value("cache_misses_total").await, 1.0);

    cluster.site.lock().keys.push(new.jwk());
    gateway.get("/").bearer(&signed(&new, &cluster.origin)).await.expect(200);
    let seen = ["/.well-known/openid-configuration Bearer first", "/keys Bearer first", "/keys Bearer second"];
    assert_eq!(cluster.site.lock().seen, seen);
}

#[tokio::test]
async fn the_token_goes_to_no_other_server_and_needs_no_reload() {
    let key = Key::new(Algorithm::ES256);
    for (path, has_own_keys) in [("/openid/v1/jwks", true), ("/openid/v1/jwks", false), ("/keys", true)] {
        let proxy = Backend::start().await;
        let other = Server::start(Keys { keys: vec![key.jwk()], ..Keys::default() }, None).await;
        let keys = Vec::from_iter(has_own_keys.then(|| key.jwk()));
        let jwks_uri = format!("{}{path}", other.origin);
        let cluster = Server::start(Keys { keys, token: "second", jwks_uri, ..Keys::default() }, None).await;
        let gateway = Gateway::new(&issuer(&cluster.origin, "token = { file = 'token' }")).file("token", "first");
        let gateway = gateway.env("HTTP_PROXY", &proxy.url).env("NO_PROXY", "").env("no_proxy", "").started().await;
        let gateway = gateway.file("token", "second");

        gateway.get("/").bearer(&signed(&key, &cluster.origin)).await.expect(200);

        let is_asked = path == "/keys" || !has_own_keys;
        assert_eq!(other.site.lock().seen, Vec::from_iter(is_asked.then(|| format!("{path} "))));
        assert_eq!(proxy.hits(), 0);
    }
}

#[tokio::test]
async fn check_refuses_what_cannot_work_and_recommends_upstreams() {
    let url = "https://cluster.test";
    for (section, words) in [
        (issuer("http://cluster.test", "token = 'a'"), "in the clear"),
        (issuer(url, "token = 'a'\ndiscovery_url = 'http://cluster.test/a'"), "in the clear"),
        (issuer(url, "token = 'a'\njwks_url = 'http://cluster.test/a'"), "in the clear"),
        (issuer(url, "token = 'Bearer a'"), "give the token alone"),
        (issuer(url, "token = { file = 'absent' }"), "issuers.cluster.token"),
        (format!("{ISSUER}token = 'a'"), "nothing is fetched"),
        (issuer(url, "upstreams = []"), "all or none"),
        (issuer(url, "upstreams = ['*']"), "this name cannot be used"),
        (issuer(url, "upstreams = ['wiki', 'order']"), "did you mean `orders`?"),
    ] {
        Gateway::new(&format!("{section}\n{APIS}")).run(&["check"]).await.expect(2, words);
    }
    for (more, is_recommended) in [("", true), ("upstreams = ['orders']\ntoken = { file = 'absent' }", false)] {
        let gateway = Gateway::new(&format!("{}{APIS}", issuer(url, more)));
        let output = gateway.run(&["check", "--no-secrets"]).await.expect(0, "ok");
        assert_eq!(output.stdout.contains("recommended: issuers.cluster.upstreams"), is_recommended, "{output:?}");
    }
}

#[tokio::test]
async fn its_jwts_open_its_upstreams_and_nothing_else_and_explain_agrees() {
    let roles = "subject_roles = { deployer = ['ci/*'], admin = ['root'] }";
    let mut gateway = Gateway::start(&format!("{LOCAL}{ISSUER}{roles}\n{APIS}")).await;
    let root = jwt(json!({ "sub": "root" }));
    for path in ["/wiki", "/_auth/roles", "/_auth/users"] {
        gateway.get(path).bearer(&root).await.expect(200);
    }
    gateway.configure(&format!("{LOCAL}{ISSUER}{roles}\nupstreams = ['orders']\n{APIS}"));
    gateway.reload().await;
    eventually("the cached JWT is limited", async || gateway.get("/wiki").bearer(&root).await.status == 401).await;

    for (subject, path, status) in [
        ("ci/main", "/orders/deploy", 200),
        ("other/ci/main", "/orders/deploy", 403),
        ("root", "/orders/1", 200),
        ("root", "/wiki", 401),
    ] {
        gateway.get(path).bearer(&jwt(json!({ "sub": subject }))).await.expect(status);
        let verdict = if status == 200 { "verdict   pass".into() } else { format!("refused, {status}") };
        gateway.run(&["explain", "GET", path, "--issuer", "ci", "--user", subject]).await.expect(0, &verdict);
        gateway.run(&["explain", "GET", path, "--jwt", "--user", &format!("ci:{subject}")]).await.expect(0, &verdict);
    }
    gateway.run(&["explain", "GET", "/wiki", "--jwt"]).await.expect(0, "refused, 401");
    gateway.run(&["explain", "GET", "/wiki", "--issuer", "cl"]).await.expect(2, "there are: ci");
    gateway.log_line(&["`issuers.ci.upstreams` does not list"]).await;
    for line in ["GET /roles", "GET /users", "GET /audit", "POST /tokens", "GET /admin"] {
        gateway.api(&root, line).await.expect(401);
    }
}

#[tokio::test]
async fn a_public_route_to_another_upstream_is_not_told_of_the_caller() {
    let backend = Backend::start().await;
    let routes = "[[routes]]\npath = '/api'\nname = 'orders'\n[[routes]]\nupstream = 'app'\nallow = ['anyone']";
    let gateway = Gateway::start(&format!(
        "trusted_proxies = ['127.0.0.1/32']{ISSUER}upstreams = ['orders']\n{}\n{routes}",
        backend.upstream()
    ))
    .await;

    let seen = gateway.get("/").bearer(&jwt(json!({}))).await.echo();

    assert_eq!([seen.header("x-forwarded-user"), seen.header("authorization")], [None, None]);
}

#[tokio::test]
async fn an_auth_request_that_names_no_path_passes_only_if_every_route_is_the_issuers() {
    for (names, status) in [("'orders'", 401), ("'orders', 'wiki'", 202)] {
        let routes = "[[routes]]\npath = '/wiki'\nname = 'wiki'\n[[routes]]\nname = 'orders'";
        let gateway = Gateway::start(&format!("[oauth2_proxy]\n{ISSUER}upstreams = [{names}]\n{routes}")).await;
        gateway.get("/_auth/auth").bearer(&jwt(json!({}))).await.expect(status);
    }
}

#[tokio::test]
async fn an_included_files_upstream_may_come_and_go() {
    let app = |name| {
        format!("[[routes]]\nhost = '{name}.test'\nupstream = '{name}'\n[upstreams.{name}]\nservers = 'builtin:whoami'")
    };
    let gateway = Gateway::new(&format!("include = ['apps/*.toml']\n{ISSUER}upstreams = ['orders']"));
    let volume = gateway.dir().join("apps");
    write_volume(&volume, &[("wiki.toml", &app("wiki"))]);
    gateway.run(&["check"]).await.expect(0, "no file has the upstream \"orders\"");
    let gateway = gateway.started().await;
    let token = jwt(json!({}));
    let status = async |host: &str| gateway.get("/").header("host", host).bearer(&token).await.status;
    assert_eq!(status("wiki.test").await, 401);

    write_volume(&volume, &[("wiki.toml", &app("wiki")), ("orders.toml", &app("orders"))]);
    eventually("the API is open", async || status("orders.test").await == 200).await;
    assert_eq!(status("wiki.test").await, 401);

    write_volume(&volume, &[("wiki.toml", &app("wiki"))]);
    eventually("the API is gone", async || status("orders.test").await == 404).await;
    assert_eq!(status("wiki.test").await, 401);
}
