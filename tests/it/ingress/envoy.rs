//! The real Envoy: what gRPC adds to forward-auth, and HTTP with the few headers that Kubernetes gateways send.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::Request;

use super::servers::{Ingress, changed};
use super::{BELIEVED, CLAIMS, ROUTES, trusting};
use crate::backends::{Link, Protocol, Puppet, channel, next_data};
use crate::support::{ADMIN, Backend, Client, Gateway, LOCAL, Metrics, Socket, free_port, full};

const EDITING: &str = r#"
jwt_header = "X-Assertion"

[headers]
X-Org = "org"

[[routes]]
path = "/fixed/*"
name = "app"
request_headers = { X-Tenant = "acme", X-Debug = false }
response_headers = { Cache-Control = "no-store", X-Frame-Options = "DENY" }

[[routes]]
path = "/live"
name = "app"
websocket_query = "token"

[[routes]]
path = "/dav/*"
name = "app"
basic_challenge = true

[upstreams.careful]
servers = ["http://127.0.0.1:1"]
security_headers = true

[[routes]]
path = "/careful"
upstream = "careful"

[[routes]]
path = "/careful/framed"
upstream = "careful"
response_headers = { X-Frame-Options = false, X-Content-Type-Options = "fixed" }
"#;

struct Stack {
    port: u16,
    gateway: Gateway,
    backend: Backend,
    _envoy: Ingress,
}

impl Stack {
    async fn start(kind: &str, config: &str, edit: impl FnOnce(String) -> String) -> Self {
        let port = free_port();
        let gateway = Gateway::start(&format!("public_url = 'http://127.0.0.1:{port}'\n{config}{LOCAL}{ROUTES}")).await;
        let backend = Backend::with(async |request| {
            let mut response = Backend::echo(request).await;
            for (name, value) in [("cache-control", "public"), ("vary", "Accept"), ("set-cookie", "theme=dark")] {
                response.headers_mut().insert(name, value.parse().unwrap());
            }
            response.headers_mut().insert("referrer-policy", "no-referrer".parse().unwrap());
            response
        })
        .await;
        Self { port, _envoy: Ingress::edited(kind, port, &gateway, &backend, edit).await, gateway, backend }
    }

    /// Kubernetes gateways leave `encode_raw_headers` off.
    async fn grpc(is_raw: bool) -> Self {
        let edit =
            |config: String| changed(&config, "encode_raw_headers: true", &format!("encode_raw_headers: {is_raw}"));
        Self::start("envoy_grpc", &(trusting("envoy_grpc") + EDITING), edit).await
    }

    fn get(&self, path: &str) -> crate::support::Request {
        Client::new().get(&format!("http://127.0.0.1:{}{path}", self.port))
    }
}

#[tokio::test]
async fn over_grpc_the_backend_gets_no_credential_and_no_forged_header() {
    for is_raw in [true, false] {
        let stack = Stack::grpc(is_raw).await;
        let cookie = stack.gateway.cookie(ADMIN).await;
        let (_, token) = stack.gateway.personal_token(ADMIN, &["*"]).await;

        let cookies = async |line: &[u8]| stack.get("/app/a").header("cookie", line).await.echo();
        assert_eq!(cookies(cookie.as_bytes()).await.header("cookie"), None);
        let seen = cookies(format!("a=1,2; {cookie}; dwl_abc=x; b=\"é\"").as_bytes()).await;
        assert_eq!(seen.header("cookie"), Some("a=1,2; b=\"é\""));
        assert_eq!(seen.header("x-forwarded-user"), Some(ADMIN));
        assert!(seen.header("x-assertion").unwrap().starts_with("ey"));
        // A string that is not UTF-8 would fail the whole answer.
        let seen = cookies(&[b"old=caf\xe9; ", cookie.as_bytes()].concat()).await;
        assert!(seen.header("cookie").is_some_and(|kept| kept.starts_with("old=caf") && !kept.contains(';')));
        for ours in [&cookie, "dwl_abc=x", "__Host-dwl_abc=x", "__Host-doorward_session=x", "doorward_session =x"] {
            let two_lines = stack.get("/public/a").header("cookie", "a=1").header("cookie", ours).await;
            match is_raw {
                true => assert_eq!(two_lines.echo().header("cookie"), Some("a=1")),
                false => _ = two_lines.expect_problem(400, "bad_request"),
            }
        }
        // The names give each length of padding.
        for name in ["x", "xx", "xxx"] {
            let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("{name}:{token}")));
            for lines in [[&basic, "Basic YTpi"], ["Basic YTpi", &basic]] {
                let request = stack.get("/public/a").header("authorization", lines[0]);
                let seen = request.header("authorization", lines[1]).await.echo();
                assert!(seen.headers.iter().all(|(_, value)| !value.contains(&basic)), "{seen:?}");
            }
        }

        assert_eq!(stack.get("/app/a").bearer(&token).await.echo().header("authorization"), None);
        let seen = stack.get("/app/a").header("x-api-key", "its-own").header("x-api-key", &token).await.echo();
        assert_eq!((seen.header("x-api-key"), seen.header("x-forwarded-user")), (Some("its-own"), Some(ADMIN)));
        let seen = stack.get("/app/a").header("cookie", &cookie).header("authorization", "Basic YTpi").await.echo();
        assert_eq!(seen.header("authorization"), Some("Basic YTpi"));

        for path in ["/public/a", "/app/a"] {
            let mut request = stack.get(path).header("cookie", if path == "/app/a" { &cookie } else { "a=1" });
            for name in CLAIMS.into_iter().chain(BELIEVED).chain(["x-org", "x-assertion", "x-forwarded-prefix"]) {
                request = request.header(name, "forged").header(&name.replace('-', "_"), "forged");
            }
            let seen = request.header("x.org", "forged").header("x-note", "kept").await.echo();
            assert!(seen.headers.iter().all(|(_, value)| !value.contains("forged")), "{seen:?}");
            assert_eq!(seen.header("x-note"), Some("kept"));
        }

        for name in ["token", "%74oken"] {
            let mut socket = Socket::open(stack.port, &format!("/live?a=%20&{name}={token}&b=2"), &[]).await.unwrap();
            assert!(socket.echoes().await);
            assert_eq!(stack.backend.last().target, "/live?a=%20&b=2");
        }
        stack.get(&format!("/live?token={token}")).await.expect(401);
    }
}

#[tokio::test]
async fn over_grpc_fixed_headers_are_set_and_refusals_arrive_whole() {
    let stack = Stack::grpc(true).await;
    let cookie = stack.gateway.cookie(ADMIN).await;

    let request = stack.get("/fixed/a").header("cookie", &cookie);
    let reply = ["x-tenant", "x_tenant", "x-debug"].into_iter().fold(request, |all, name| all.header(name, "1")).await;
    assert_eq!(reply.headers.get_all("cache-control").iter().collect::<Vec<_>>(), ["no-store"]);
    assert_eq!([reply.header("x-frame-options"), reply.header("set-cookie")], [Some("DENY"), Some("theme=dark")]);
    let seen = reply.echo();
    assert_eq!([seen.header("x-tenant"), seen.header("x_tenant"), seen.header("x-debug")], [Some("acme"), None, None]);

    for (path, expected) in [
        ("/careful", &["nosniff", "SAMEORIGIN", "no-referrer"][..]),
        ("/careful/framed", &["fixed", "no-referrer"]),
        ("/app/a", &["no-referrer"]),
    ] {
        let reply = stack.get(path).header("cookie", &cookie).await.expect(200);
        let names = ["x-content-type-options", "x-frame-options", "referrer-policy"];
        let values: Vec<_> = names.into_iter().flat_map(|name| reply.headers.get_all(name)).collect();
        assert_eq!(values, expected, "{path}");
    }

    let shared = stack.get("/shared/a").header("cookie", &cookie).header("origin", "https://spa.test").await;
    assert_eq!(shared.header("access-control-allow-origin"), Some("https://spa.test"));
    let vary: Vec<_> = shared.headers.get_all("vary").iter().map(|value| value.to_str().unwrap()).collect();
    assert_eq!(vary.join(","), "Accept,Origin");

    let refused = stack.get("/dav/a").await.expect_problem(401, "auth_required");
    let challenges: Vec<_> = refused.headers.get_all("www-authenticate").iter().collect();
    assert_eq!(challenges, [r#"Basic realm="doorward""#, r#"Bearer realm="doorward""#]);
    let page = stack.get("/nowhere").navigation().await.expect(404);
    assert!(page.header("content-type").unwrap().starts_with("text/html") && page.text().contains("</html>"));
}

#[tokio::test]
async fn revocation_closes_the_streams_that_envoy_sends_through_doorward() {
    let mut puppet = Puppet::start().await;
    let echo = Backend::start().await;
    let routes = format!(
        "{}[upstreams.events]\nservers = ['{}']\n[[routes]]\npath = '/events'\nupstream = 'events'\n\
         [[routes]]\nupstream = 'app'\n",
        echo.upstream(),
        puppet.backend.url
    );
    let gateway = Gateway::start(&format!("{}{LOCAL}{routes}", trusting("envoy_grpc"))).await;
    let port = free_port();
    let uncomment = |config: String| changed(&changed(&config, "# - match:", "- match:"), "#   ", "  ");
    let _envoy = Ingress::edited("envoy_grpc", port, &gateway, &echo, uncomment).await;
    let (id, token) = gateway.personal_token(ADMIN, &["*"]).await;

    // Other requests go straight to Envoy's backend. Doorward would send this one to the puppet.
    let plain = Client::new().get(&format!("http://127.0.0.1:{port}/events")).bearer(&token).await.echo();
    assert_eq!(plain.header("x-forwarded-user"), Some(ADMIN));
    let mut socket = Socket::open(port, "/live", &[("x-api-key", &token)]).await.unwrap();
    assert!(socket.echoes().await);
    let mut link = Link::open(port, Protocol::Http1).await;
    let (feed, events) = channel();
    let request = Request::get("/events").header("accept", "text/event-stream").header("x-api-key", &token);
    let (response, _) =
        tokio::join!(link.send(request.body(full("")).unwrap()), puppet.answer("text/event-stream", events));
    let mut stream = response.into_body();
    feed.data("data: 1\n\n").await;
    assert_eq!(next_data(&mut stream).await.unwrap(), "data: 1\n\n");

    gateway.api(&gateway.access_token(ADMIN).await, &format!("DELETE /tokens/{id}")).await.expect(204);

    socket.closed().await;
    assert_eq!(next_data(&mut stream).await, None);

    // These routes must not let a client make the call that only Envoy may.
    let call = Client::new().post(&format!("http://127.0.0.1:{port}{}", super::grpc::PATH));
    call.header("accept", "text/event-stream").await.expect_problem(403, "auth_forbidden");
    gateway.log_line(&["Envoy must call Doorward directly"]).await;
}

/// Envoy over HTTP, which shows Doorward only these headers beside `Host` and `Authorization`.
async fn showing(names: &[&str], metrics: &Metrics) -> Stack {
    let edit = |config: String| changed(&config, r#"regex: ".+""#, &format!("regex: \"{}\"", names.join("|")));
    Stack::start("envoy", &(metrics.config() + &trusting("envoy")), edit).await
}

const WARNING: &str = "the ingress does not send Origin";
const CHROME: &str = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0";

#[tokio::test]
async fn a_gateway_that_sends_cookie_without_origin_works_and_is_warned_of_once() {
    let metrics = Metrics::new();
    let stack = showing(&["cookie", "x-forwarded-for", "x-forwarded-proto"], &metrics).await;
    let cookie = stack.gateway.cookie(ADMIN).await;
    let (_, token) = stack.gateway.personal_token(ADMIN, &["*"]).await;
    let post = || Client::new().post(&format!("http://127.0.0.1:{}/app/a?b=1", stack.port));

    stack.get("/app/a").await.expect_problem(401, "auth_required");
    assert_eq!(
        stack.get("/public/a").header("x-forwarded-user", "forged").await.echo().header("x-forwarded-user"),
        None
    );
    assert_eq!(stack.get("/app/a").header("cookie", &cookie).await.echo().header("x-forwarded-user"), Some(ADMIN));
    assert_eq!(post().bearer(&token).body("text").await.echo().body, "text");
    assert_eq!(metrics.value("origin_withheld_total").await, 0.0);

    for _ in 0..3 {
        post()
            .header("cookie", &cookie)
            .header("user-agent", CHROME)
            .header("origin", "https://other.test")
            .await
            .echo();
    }
    assert_eq!(metrics.value("origin_withheld_total").await, 3.0);
    stack.get("/last").await.expect(404);
    stack.gateway.log_line(&["/last"]).await;
    assert_eq!(stack.gateway.stderr().matches(WARNING).count(), 1);
}

#[tokio::test]
async fn scripts_and_old_browsers_raise_no_alarm() {
    let metrics = Metrics::new();
    let gateway = Gateway::start(&format!("{}{}{LOCAL}{ROUTES}", metrics.config(), trusting("envoy"))).await;
    let cookie = gateway.cookie(ADMIN).await;

    let mut alarms = 0.0;
    for (method, headers, is_alarm) in [
        ("POST", &[("user-agent", "curl/8.5.0")][..], false),
        ("POST", &[("user-agent", "Mozilla/5.0 (Windows NT 10.0; Trident/7.0; rv:11.0) like Gecko")], false),
        ("POST", &[("user-agent", "Mozilla/5.0 (Windows NT 10.0; en-US) PowerShell/7.4.0")], false),
        ("POST", &[("user-agent", "Mozilla/5.0 (X11; rv:60.0) Gecko/20100101 Firefox/60.0")], false),
        ("GET", &[("user-agent", CHROME)], false),
        ("POST", &[("user-agent", CHROME), ("sec-fetch-site", "same-origin")], false),
        ("POST", &[("user-agent", CHROME), ("origin", &gateway.origin)], false),
        ("POST", &[("user-agent", CHROME)], true),
        ("GET", &[("user-agent", CHROME), ("sec-websocket-version", "13")], true),
        // An ingress that withholds User-Agent is suspected until it shows that it passes the others.
        ("POST", &[], true),
        ("GET", &[("sec-fetch-site", "none")], false),
        ("POST", &[], false),
    ] {
        let question = gateway.request(method, "/_auth/verify/app/a").header("cookie", &cookie);
        headers.iter().fold(question, |question, (name, value)| question.header(name, value)).await.expect(200);
        alarms += f64::from(u8::from(is_alarm));
        assert_eq!(metrics.value("origin_withheld_total").await, alarms, "{method} {headers:?}");
    }
}
