//! The shipped snippets, run by nginx, Caddy, Traefik and Envoy between a client and a backend.

use http::Request;

use super::servers::Ingress;
use super::{BELIEVED, CLAIMS, ROUTES, trusting};
use crate::backends::{Link, Protocol, Puppet, channel, next_data};
use crate::factors::Phone;
use crate::support::{ADMIN, Backend, Browser, Client, EVERYONE, Gateway, LOCAL, Oidc, Socket, free_port, raw};
use crate::support::{Folder, Process, full, sleep, wait_for};

struct Stack {
    port: u16,
    gateway: Gateway,
    backend: Backend,
    _ingress: Ingress,
}

impl Stack {
    async fn start(kind: &str, port: u16, provider: &str) -> Self {
        let top = format!("public_url = \"http://127.0.0.1:{port}\"\nhosts = [\"localhost\"]\n");
        let gateway = Gateway::start(&format!("{top}{}{provider}{ROUTES}", trusting(kind))).await;
        let backend = Backend::start().await;
        Self { port, _ingress: Ingress::start(kind, port, &gateway, &backend).await, gateway, backend }
    }

    fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }
}

/// Runs a check behind each ingress, as a test of its own.
macro_rules! behind_each {
    ($($check:ident),* $(,)?) => {
        behind_each!(nginx: $($check),*);
        behind_each!(caddy: $($check),*);
        behind_each!(traefik: $($check),*);
        behind_each!(envoy: $($check),*);
        behind_each!(envoy_grpc: $($check),*);
    };
    ($kind:ident: $($check:ident),*) => {
        mod $kind {
            $(#[tokio::test]
            async fn $check() {
                super::$check(stringify!($kind)).await;
            })*
        }
    };
}

behind_each!(
    a_browser_steps_up_and_comes_back_and_a_program_gets_the_challenge,
    chromium_signs_in_once_for_two_hosts_and_out_of_both,
    a_client_can_neither_supply_claims_nor_take_them_away,
    a_client_cannot_have_another_request_judged_in_place_of_its_own,
    refusals_keep_their_status_and_nothing_passes_while_doorward_is_down,
    an_mcp_client_finds_the_metadata_and_the_server_never_gets_its_token,
    bodies_pass_whole_and_a_websocket_is_a_write,
    doorward_login_gets_a_code_and_a_token_passes_as_a_basic_password,
    ports_method_overrides_and_listed_origins_work_as_through_the_proxy,
);

async fn chromium_signs_in_once_for_two_hosts_and_out_of_both(kind: &str) {
    let (browser, port) = (Browser::start().await, free_port());
    let oidc = Oidc::start(&[&format!("http://127.0.0.1:{port}")]).await;
    let stack = Stack::start(kind, port, &(oidc.config("company") + EVERYONE)).await;
    let (link, alice) =
        (format!("http://localhost:{port}/app/report?a=1&b=x%26y#totals"), r#"["x-forwarded-user","company:alice"]"#);

    let tab = browser.open(&link).await;
    tab.submit(&[("account", "alice")]).await;
    assert_eq!(tab.shows(alice).await.url, link);
    let write = "fetch('/app/orders', { method: 'POST' }).then((r) => r.status)";
    assert_eq!(tab.evaluate(write).await, 200);
    let main = browser.open(&stack.url("/app/home")).await;
    main.shows(alice).await;
    assert_eq!(oidc.seen().await.sign_ins, 1);

    let leaving = browser.open(&format!("http://localhost:{port}/_auth/logout")).await;
    leaving.shows("Sign out?").await;
    leaving.press("Sign out").await;
    assert_eq!(tab.evaluate(write).await, 401);
    assert_eq!(main.evaluate(write).await, 401);
}

async fn a_client_can_neither_supply_claims_nor_take_them_away(kind: &str) {
    let stack = Stack::start(kind, free_port(), LOCAL).await;
    let cookie = stack.gateway.cookie(ADMIN).await;

    for (path, cookie, user) in [("/public/a", "theme=dark", ""), ("/app/a", &cookie, ADMIN)] {
        let mut request = Client::new().get(&stack.url(path)).header("cookie", cookie);
        for name in CLAIMS.into_iter().chain(BELIEVED).chain(["x-forwarded-host", "x-forwarded-for"]) {
            request = request.header(name, "forged");
        }
        let seen = request.await.echo();
        assert!(seen.headers.iter().all(|(_, value)| !value.contains("forged") && !value.contains('{')), "{seen:?}");
        assert_eq!(seen.header("x-forwarded-user").unwrap_or_default(), user);
    }

    // nginx drops such a header, and Envoy is told to over gRPC. Caddy would pass it on, so Doorward refuses.
    let disguised = Client::new().get(&stack.url("/public/a")).header("x_forwarded_user", "forged").await;
    match kind {
        "nginx" | "envoy_grpc" => assert_eq!(disguised.echo().header("x_forwarded_user"), None),
        _ => _ = disguised.expect_problem(400, "bad_request"),
    }

    let (_, token) = stack.gateway.personal_token(ADMIN, &["app:read"]).await;
    for connection in ["X-Forwarded-Scopes", "upgrade, X-Forwarded-Scopes"] {
        let request = Client::new().get(&stack.url("/app/a")).bearer(&token).header("connection", connection);
        assert_eq!(request.await.echo().header("x-forwarded-scopes"), Some("app:read"), "{connection}");
    }
}

async fn a_client_cannot_have_another_request_judged_in_place_of_its_own(kind: &str) {
    let stack = Stack::start(kind, free_port(), LOCAL).await;
    let forged = "X-Original-URL: http://open.test/public/a\r\nX-Original-URI: /public/a\r\nX-Original-Method: GET\r\n\
                  X-Forwarded-Host: open.test\r\nX-Forwarded-Uri: /public/a\r\nX-Forwarded-Method: GET\r\n";

    // These resolve dot segments themselves, and ask about the path that they then forward.
    let resolves_dots = matches!(kind, "traefik" | "envoy" | "envoy_grpc");
    let dotted = if resolves_dots { 401 } else { 400 };
    for (line, host, status) in [
        ("GET /app/a", "localhost", 401),
        ("DELETE /public/a", "localhost", 404),
        ("GET http://localhost/app/a", "open.test", 401),
        ("GET /public/../app/a", "localhost", dotted),
        ("GET /public/%2e%2e/app/a", "localhost", dotted),
        ("GET /_auth/verify", "localhost", 404),
        // This does reach Doorward, which gives nginx its 400 as a 403. With the dots resolved it is the sign-in.
        (
            "GET /_auth/verify/../login",
            "localhost",
            if kind == "nginx" {
                403
            } else if resolves_dots {
                302
            } else {
                400
            },
        ),
    ] {
        let reply = raw(stack.port, format!("{line} HTTP/1.1\r\nHost: {host}\r\n{forged}\r\n")).await;
        assert_eq!(reply.status, status, "{line}: {reply:?}");
    }
    assert_eq!(stack.backend.hits(), 0);
    Client::new().get(&format!("http://open.test:{}/app/a", stack.port)).await.echo();
}

async fn refusals_keep_their_status_and_nothing_passes_while_doorward_is_down(kind: &str) {
    let (stack, client) = (Stack::start(kind, free_port(), LOCAL).await, Client::new());
    stack.gateway.add_user("ana", &[]).await;
    let ana = stack.gateway.cookie("ana").await;
    client.get(&stack.url("/limited")).await.echo();

    let program = client.get(&stack.url("/app/a")).await.expect(401);
    assert_eq!(program.header("www-authenticate"), Some(r#"Bearer realm="doorward""#));
    let browser = client.visit(&stack.url("/app/a")).await.expect(302);
    assert_eq!(browser.location(), stack.url("/_auth/login?rd=%2Fapp%2Fa"));
    client.get(&stack.url("/admin/a")).header("cookie", &ana).await.expect(403);
    client
        .post(&stack.url("/app/a"))
        .header("cookie", &ana)
        .header("origin", "http://elsewhere.test")
        .await
        .expect(403);
    client.get(&stack.url("/nowhere")).await.expect(404);
    let limited = client.get(&stack.url("/limited")).header("x-forwarded-for", "192.0.2.7").await.expect(429);
    assert!(limited.header("retry-after").is_some(), "{limited:?}");

    stack.gateway.kill();
    client.get(&stack.url("/public/a")).await.expect(match kind {
        "nginx" | "envoy" | "envoy_grpc" => 503,
        "caddy" => 502,
        _ => 500,
    });
    assert_eq!(stack.backend.hits(), 1);
}

async fn bodies_pass_whole_and_a_websocket_is_a_write(kind: &str) {
    let stack = Stack::start(kind, free_port(), LOCAL).await;
    let (_, reader) = stack.gateway.personal_token(ADMIN, &["app:read"]).await;
    let (_, writer) = stack.gateway.personal_token(ADMIN, &["app:write"]).await;

    // More than nginx's default limit, which must not apply to the question.
    let upload = Client::new().post(&stack.url("/app/a%2Fb?c=%20")).bearer(&writer).body("x".repeat(1_100_000));
    let seen = upload.await.echo();
    assert_eq!((&*seen.method, &*seen.target, seen.body.len()), ("POST", "/app/a%2Fb?c=%20", 1_100_000));
    Client::new().post(&stack.url("/app/a")).bearer(&reader).await.expect(403);

    assert_eq!(Socket::open(stack.port, "/app/live", &[("x-api-key", &reader)]).await.unwrap_err(), 403);
    assert!(Socket::open(stack.port, "/app/live", &[("x-api-key", &writer)]).await.unwrap().echoes().await);
}

async fn doorward_login_gets_a_code_and_a_token_passes_as_a_basic_password(kind: &str) {
    let (stack, folder) = (Stack::start(kind, free_port(), LOCAL).await, Folder::new());
    let mut login = folder.command(&format!("{} login {}", env!("CARGO_BIN_EXE_doorward"), stack.url("")));
    let login = Process::spawn("doorward login", &mut login);
    let link = wait_for("a link", async || {
        login.stdout().split_whitespace().find(|word| word.contains("user_code=")).map(String::from)
    })
    .await;
    let browser = Client::new().post(&link).header("cookie", stack.gateway.cookie(ADMIN).await);
    browser.form(&[("decision", "allow")]).await.expect(200);
    assert!(login.exited().await.success());
    Client::new().get(&stack.url("/.well-known/oauth-authorization-server")).await.expect(200);

    let (_, token) = stack.gateway.personal_token(ADMIN, &["app:read"]).await;
    folder
        .run(&format!("curl -s -u ada:{token} {}", stack.url("/app/a")))
        .await
        .expect(0, r#"["x-forwarded-user","admin"]"#);
}

async fn a_browser_steps_up_and_comes_back_and_a_program_gets_the_challenge(kind: &str) {
    let stack = Stack::start(kind, free_port(), LOCAL).await;
    let (browser, wanted) = (stack.gateway.signed_in(ADMIN).await, stack.url("/strong/a?b=1"));
    let mut phone = Phone::enrol(&stack.gateway, ADMIN).await;
    let challenge = browser.get(&wanted).await.expect(401);
    assert!(
        challenge.header("www-authenticate").unwrap().contains("insufficient_user_authentication"),
        "{challenge:?}"
    );
    let page = browser.navigate(&wanted).await.expect(200);
    let back = browser.follow(browser.post(page.url.as_str()).form(&[("code", &phone.code().await)]).await).await;
    assert_eq!((back.url.to_string(), back.echo().header("x-forwarded-amr")), (wanted, Some("pwd,otp,mfa")));
}

async fn an_mcp_client_finds_the_metadata_and_the_server_never_gets_its_token(kind: &str) {
    let more = format!(
        "{LOCAL}{}access_token_format = 'jwt'\n[[routes]]\npath = '/mcp'\nname = 'tools'\nmcp = true\n",
        crate::oauth_server::wiki()
    );
    let stack = Stack::start(kind, free_port(), &more).await;
    let (client, server) = (Client::new(), stack.url("/mcp"));
    let refused = client.post(&server).await.expect(401);
    let address = refused
        .header("www-authenticate")
        .unwrap()
        .split("resource_metadata=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap();
    for address in [address, &stack.url("/.well-known/oauth-protected-resource")] {
        assert_eq!(client.get(address).await.string("resource"), server);
    }
    for path in [
        "/.well-known/oauth-authorization-server/_auth",
        "/.well-known/openid-configuration/_auth",
        "/.well-known/openid-configuration/_auth/",
        "/.well-known/oauth-authorization-server/_auth/",
        "/_auth/.well-known/openid-configuration",
    ] {
        assert_eq!(client.get(&stack.url(path)).await.string("issuer"), stack.url("/_auth"));
    }
    for path in ["/.well-known/webfinger", "/.well-known/webfinger/"] {
        let finger = client.get(&stack.url(&format!("{path}?resource=acct:ana%40example.com"))).await.expect(200);
        assert_eq!(finger.json()["links"][0]["href"], stack.url("/_auth"));
    }
    let agent = crate::oauth_server::App::register(&stack.gateway, &server).await;
    let browser = stack.gateway.signed_in(ADMIN).await;
    let terminal = crate::oauth_server::Terminal::open(&stack.gateway, &[("resource", &server)]).await;
    let allow = browser.post("/_auth/device");
    allow.form(&[("user_code", &terminal.0.string("user_code")), ("decision", "allow")]).await.expect(200);
    let jwt = crate::oauth_server::App::wiki(&stack.gateway).sign_in(&browser, &[("resource", &server)]).await;
    for tokens in [jwt, agent.sign_in(&browser, &[]).await, terminal.collect(&stack.gateway, &[]).await] {
        let token = tokens.string("access_token");
        let seen = client.post(&server).bearer(&token).await.echo();
        assert_eq!((seen.header("x-forwarded-user"), seen.header("authorization")), (Some(ADMIN), None));
        assert_eq!(client.get(&stack.url("/public/a")).bearer(&token).await.echo().header("authorization"), None);
        client.get(&stack.url("/app/a")).bearer(&token).await.expect(401);
    }
    assert_eq!(
        client.get(&stack.url("/public/a")).bearer("the-apps").await.echo().header("authorization"),
        Some("Bearer the-apps")
    );
}

async fn ports_method_overrides_and_listed_origins_work_as_through_the_proxy(kind: &str) {
    let (stack, client) = (Stack::start(kind, free_port(), LOCAL).await, Client::new());
    stack.gateway.add_user("ana", &[]).await;
    let ana = stack.gateway.cookie("ana").await;
    let admin = stack.gateway.cookie(ADMIN).await;

    // The client's port is another than the ingress's, as with a container's published port.
    for host in ["localhost:8443", "localhost"] {
        let seen = client.get(&stack.url("/public/a")).header("host", host).await.echo();
        assert_eq!([seen.header("host"), seen.header("x-forwarded-host")], [Some(host); 2]);
    }
    let bare = client.get(&stack.url("/_auth")).header("host", "localhost:8443").await;
    assert!(bare.header("location").unwrap().starts_with('/'), "{bare:?}");

    let delete = client.post(&stack.url("/app/notes")).header("x-http-method-override", "DELETE");
    delete.clone().header("cookie", &ana).await.expect(403);
    assert_eq!(delete.header("cookie", &admin).await.echo().header("x-http-method-override"), Some("DELETE"));

    let from = |method, origin| client.request(method, &stack.url("/shared/a")).header("origin", origin);
    let (listed, other) = ("https://spa.test", "https://other.test");
    assert_eq!(from("PUT", listed).header("cookie", &ana).await.echo().header("x-forwarded-user"), Some("ana"));
    from("PUT", other).header("cookie", &ana).await.expect(403);
    assert_eq!(from("PUT", listed).await.expect(401).header("access-control-allow-origin"), Some(listed));

    let preflight = |origin| {
        let request = from("OPTIONS", origin).header("access-control-request-method", "PUT");
        request.header("access-control-request-headers", "x-note").header("x-forwarded-user", "forged")
    };
    let hits = stack.backend.hits();
    preflight(other).await.expect(401);
    let answer = preflight(listed).await.expect(204);
    for (name, value) in [("origin", listed), ("credentials", "true"), ("methods", "PUT"), ("headers", "x-note")] {
        assert_eq!(answer.header(&format!("access-control-allow-{name}")), Some(value), "{answer:?}");
    }
    assert_eq!(stack.backend.hits(), hits);
}

#[tokio::test]
async fn a_stream_through_envoy_outlasts_its_default_of_15_seconds() {
    let (port, mut puppet) = (free_port(), Puppet::start().await);
    let gateway = Gateway::start(&format!("{}{LOCAL}{ROUTES}", trusting("envoy"))).await;
    let _envoy = Ingress::start("envoy", port, &gateway, &puppet.backend).await;
    let mut link = Link::open(port, Protocol::Http1).await;
    let (feed, events) = channel();
    let request = Request::get("/public/events").body(full("")).unwrap();
    let (response, _) = tokio::join!(link.send(request), puppet.answer("text/event-stream", events));

    sleep(16.0).await;
    feed.data("late").await;
    assert_eq!(next_data(&mut response.into_body()).await.unwrap(), "late");
}
