//! Requests from other origins: CORS, and what a cookie does not authorise.

use http::Response;
use serde_json::json;

use crate::support::{ADMIN, Backend, Gateway, LOCAL, PASSWORD, Socket, full};

const SPA: &str = "https://spa.example.com";
const STRANGERS: [&str; 5] = [
    "https://evil.test",
    "https://spa.example.com.evil.test",
    "http://spa.example.com",
    "https://spa.example.com:444",
    "null",
];

/// `/api/*` lists [`SPA`]; the rest lists nobody.
async fn gateway(backend: &Backend) -> Gateway {
    let routes =
        format!("[[routes]]\npath = '/api/*'\nupstream = 'app'\norigins = ['{SPA}']\n[[routes]]\nupstream = 'app'");
    Gateway::start(&format!("{LOCAL}{}{routes}", backend.upstream())).await
}

#[tokio::test]
async fn a_preflight_is_answered_for_a_listed_origin_and_any_other_options_is_judged() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend).await;
    let preflight = |path, origin| {
        let request = gateway.request("OPTIONS", path).header("origin", origin);
        request.header("access-control-request-method", "PUT").header("access-control-request-headers", "x-note")
    };
    let reply = preflight("/api/notes", SPA).await.expect(204);
    assert_eq!(reply.header("access-control-allow-origin"), Some(SPA));
    assert_eq!(reply.header("access-control-allow-credentials"), Some("true"));
    assert!(reply.header("access-control-allow-methods").unwrap().contains("PUT"), "{reply:?}");
    assert!(reply.header("access-control-allow-headers").unwrap().contains("x-note"), "{reply:?}");

    for (path, origin) in STRANGERS.map(|origin| ("/api/notes", origin)).into_iter().chain([("/other", SPA)]) {
        let reply = preflight(path, origin).await.expect(401);
        assert_eq!(reply.header("access-control-allow-origin"), None, "{origin} at {path}");
    }
    gateway.request("OPTIONS", "/api/notes").await.expect(401);
    gateway.request("OPTIONS", "/api/notes").header("origin", SPA).await.expect(401);
    assert_eq!(backend.hits(), 0);
    assert_eq!(gateway.signed_in(ADMIN).await.request("OPTIONS", "/api/notes").await.echo().method, "OPTIONS");
}

#[tokio::test]
async fn a_preflight_is_answered_by_the_route_of_the_method_that_it_asks_about() {
    let backend = Backend::start().await;
    let route = format!("[[routes]]\nmethods = ['PUT']\nupstream = 'app'\norigins = ['{SPA}']");
    let gateway = Gateway::start(&format!("{LOCAL}{}{route}", backend.upstream())).await;
    for (method, allowed) in [("PUT", Some(SPA)), ("DELETE", None)] {
        let request = gateway.request("OPTIONS", "/").header("origin", SPA);
        let reply = request.header("access-control-request-method", method).await;
        assert_eq!(reply.header("access-control-allow-origin"), allowed, "{method}");
    }
}

#[tokio::test]
async fn a_listed_origin_may_read_answers_and_refusals() {
    let backend = Backend::with(async |_| {
        let response = Response::builder().header("access-control-allow-origin", "*").header("vary", "accept");
        response.body(full("")).unwrap()
    })
    .await;
    let gateway = gateway(&backend).await;
    let answer = gateway.signed_in(ADMIN).await.get("/api/notes").header("origin", SPA).await.expect(200);
    let refusal = gateway.get("/api/notes").header("origin", SPA).await.expect(401);
    for reply in [&answer, &refusal] {
        assert_eq!(reply.headers.get_all("access-control-allow-origin").iter().collect::<Vec<_>>(), [SPA]);
        assert_eq!(reply.header("access-control-allow-credentials"), Some("true"));
    }
    let vary = format!("{:?}", answer.headers.get_all("vary").iter().collect::<Vec<_>>()).to_lowercase();
    assert!(vary.contains("origin") && vary.contains("accept"), "{vary}");
}

#[tokio::test]
async fn an_origin_that_is_not_listed_may_read_nothing() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend).await;
    let client = gateway.signed_in(ADMIN).await;
    for origin in STRANGERS {
        let reply = client.get("/api/notes").header("origin", origin).await.expect(200);
        assert_eq!(reply.header("access-control-allow-origin"), None, "{origin}");
    }
}

#[tokio::test]
async fn a_cookie_authorises_a_write_only_from_our_own_or_a_listed_origin() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend).await;
    let browser = gateway.signed_in(ADMIN).await;
    let own = Some(&*gateway.origin);
    let mut cases = vec![
        ("/notes", None, None, true),
        ("/notes", Some("same-origin"), own, true),
        ("/notes", Some("same-origin"), Some("null"), true),
        ("/notes", Some("none"), None, true),
        ("/notes", None, own, true),
        ("/notes", Some("cross-site"), None, false),
        ("/notes", Some("same-site"), Some("http://127.0.0.1:1"), false),
        ("/notes", None, Some("http://127.0.0.1:1"), false),
        ("/notes", Some("cross-site"), Some(SPA), false),
        ("/api/notes", Some("cross-site"), Some(SPA), true),
        ("/api/notes", None, Some(SPA), true),
    ];
    for origin in STRANGERS {
        cases.extend([None, Some("cross-site")].map(|site| ("/api/notes", site, Some(origin), false)));
    }
    for (path, site, origin, passes) in cases {
        for method in ["POST", "PUT", "DELETE"] {
            let headers = [("sec-fetch-site", site), ("origin", origin)];
            let headers = headers.into_iter().filter_map(|(name, value)| Some((name, value?)));
            let request = headers.fold(browser.request(method, path), |request, (n, v)| request.header(n, v));
            let before = backend.hits();
            let outcome = (request.await.status, backend.hits() - before);
            assert_eq!(outcome, if passes { (200, 1) } else { (403, 0) }, "{method} {path}, {site:?}, {origin:?}");
        }
    }
}

#[tokio::test]
async fn links_and_header_credentials_work_from_any_origin() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend).await;
    gateway.signed_in(ADMIN).await.visit("/notes").header("sec-fetch-site", "cross-site").await.expect(200);
    let request = gateway.post("/notes").header("sec-fetch-site", "cross-site").header("origin", "https://evil.test");
    request.bearer(&gateway.access_token(ADMIN).await).await.expect(200);
}

#[tokio::test]
async fn a_cookie_opens_a_websocket_only_from_our_own_or_a_listed_origin() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend).await;
    let cookie = gateway.cookie(ADMIN).await;
    for (path, origin, refusal) in [
        ("/live", &*gateway.origin, None),
        ("/live", SPA, Some(403)),
        ("/api/live", SPA, None),
        ("/api/live", "https://evil.test", Some(403)),
    ] {
        let socket = Socket::open(gateway.port, path, &[("cookie", &cookie), ("origin", origin)]).await;
        assert_eq!(socket.err(), refusal, "{origin} at {path}");
    }
    assert_eq!(backend.hits(), 2);
}

#[tokio::test]
async fn a_cross_origin_write_to_an_anyone_route_is_not_made_in_the_users_name() {
    let backend = Backend::start().await;
    let route = "[[routes]]\nupstream = 'app'\nallow = ['anyone']";
    let gateway = Gateway::start(&format!("{LOCAL}{}{route}", backend.upstream())).await;
    let browser = gateway.signed_in(ADMIN).await;
    for (site, user) in [("same-origin", Some(ADMIN)), ("cross-site", None)] {
        let echo = browser.post("/").header("sec-fetch-site", site).await.echo();
        assert_eq!([echo.header("x-forwarded-user"), echo.header("cookie")], [user, None], "{site}");
    }
}

#[tokio::test]
async fn another_origin_cannot_use_the_cookie_at_doorwards_own_endpoints() {
    let backend = Backend::start().await;
    let gateway = gateway(&backend).await;
    let browser = gateway.signed_in(ADMIN).await;
    let create = browser.post("/_auth/tokens").json(&json!({ "name": "mine", "scopes": ["*"] }));
    for request in [create.clone(), browser.post("/_auth/logout"), browser.delete("/_auth/session")] {
        request.header("sec-fetch-site", "cross-site").header("origin", "https://evil.test").await.expect(403);
    }
    create.header("sec-fetch-site", "same-origin").await.expect(201);
}

#[tokio::test]
async fn another_site_can_neither_try_a_password_nor_lock_its_visitor_out() {
    let gateway = Gateway::start(&format!("limits.login_attempts = 2\n{LOCAL}")).await;
    for (name, value) in [("sec-fetch-site", "cross-site"), ("origin", "https://evil.test")] {
        for password in ["wrong", "wrong again", PASSWORD] {
            let body = json!({ "username": ADMIN, "password": password }).to_string();
            let request = gateway.post("/_auth/session").header("content-type", "text/plain").body(body);
            request.header(name, value).await.expect_problem(403, "auth_forbidden");
        }
    }
    gateway.token_pair(ADMIN).await;
}
