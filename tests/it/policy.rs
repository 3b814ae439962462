//! Who may pass a route: kinds of credential, roles, permissions, scopes, owners and rates; and how a no is said.

use serde_json::json;

use crate::backends::{ISSUER, jwt};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, Reply, Socket, eventually};

/// Every route leads to the one backend, as the upstream `app`.
async fn start(routes: &[&str]) -> (Backend, Gateway) {
    let backend = Backend::start().await;
    let mut config = format!(
        "trusted_proxies = ['127.0.0.1/32']\n{LOCAL}{ISSUER}roles = {{ analyst = ['analysts'] }}\n\
         [roles]\nanalyst = ['reports:read']\neditor = ['reports:*']\nauthor = ['notes:write:self']\n{}",
        backend.upstream()
    );
    for keys in routes {
        config += &format!("[[routes]]\nupstream = 'app'\n{}\n", keys.replace("; ", "\n"));
    }
    (backend, Gateway::start(&config).await)
}

async fn user(gateway: &Gateway, name: &str, roles: &[&str]) -> String {
    gateway.add_user(name, roles).await;
    gateway.access_token(name).await
}

/// `pass`, or the problem's code.
fn verdict(reply: Reply) -> String {
    if reply.status == 200 { "pass".into() } else { reply.string("code") }
}

#[tokio::test]
async fn allow_names_the_kinds_of_credential_that_a_route_takes() {
    let kinds = ["session", "jwt", "token"];
    let routes = kinds.map(|kind| format!("path = '/{kind}'; allow = ['{kind}']"));
    let (backend, gateway) = start(&[&routes[0], &routes[1], &routes[2], "path = '/default'"]).await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    for (kind, name, value) in [
        ("session", "cookie", gateway.cookie(ADMIN).await),
        ("session", "authorization", format!("Bearer {}", gateway.access_token(ADMIN).await)),
        ("jwt", "authorization", format!("Bearer {}", jwt(json!({})))),
        ("token", "authorization", format!("bearer {token}")),
        ("token", "x-api-key", token.clone()),
    ] {
        for path in ["default", "session", "jwt", "token"] {
            let before = backend.hits();
            let reply = gateway.get(&format!("/{path}")).header(name, &value).await;
            if path == kind || path == "default" {
                assert_eq!(reply.echo().header("x-forwarded-auth-method"), Some(kind));
            } else {
                assert!(matches!(reply.status, 401 | 403), "a {kind} in {name}: {reply:?}");
                assert_eq!(backend.hits(), before);
            }
        }
    }
}

#[tokio::test]
async fn a_route_can_ask_for_a_role_a_permission_or_both() {
    let (_backend, gateway) = start(&[
        "path = '/role'; roles = ['analyst', 'admin']",
        "path = '/read'; permission = 'reports:read'",
        "path = '/deep'; permission = 'reports:pdf:export'",
        "path = '/both'; roles = ['analyst']; permission = 'reports:write'",
    ])
    .await;
    for (who, token, expected) in [
        ("no role", user(&gateway, "nora", &[]).await, [false, false, false, false]),
        ("analyst", user(&gateway, "ann", &["analyst"]).await, [true, true, false, false]),
        ("editor", user(&gateway, "ed", &["editor"]).await, [false, true, true, false]),
        ("both roles", user(&gateway, "bo", &["analyst", "editor"]).await, [true, true, true, true]),
        ("a mapped group", jwt(json!({ "groups": ["analysts"] })), [true, true, false, false]),
        ("a group named like a role", jwt(json!({ "groups": ["admin", "analyst"] })), [false; 4]),
        ("an issuer's own roles", jwt(json!({ "roles": ["admin"], "permissions": ["*"] })), [false; 4]),
    ] {
        for (path, passes) in ["/role", "/read", "/deep", "/both"].into_iter().zip(expected) {
            let expected = if passes { "pass" } else { "auth_forbidden" };
            assert_eq!(verdict(gateway.get(path).bearer(&token).await), expected, "{who} at {path}");
        }
    }
    gateway.get("/deep").bearer(&gateway.access_token(ADMIN).await).await.expect(200);
}

#[tokio::test]
async fn scopes_bind_a_token_on_every_request_even_after_it_has_passed() {
    let (_backend, gateway) = start(&["path = '/reports'; permission = 'reports:pdf:export'", ""]).await;
    let requests = [("GET", "/"), ("OPTIONS", "/"), ("POST", "/"), ("DELETE", "/"), ("GET", "/reports")];
    for (scopes, expected) in [
        (&["app:read"][..], [true, true, false, false, false]),
        (&["app:write"], [false, false, true, true, false]),
        (&["app:*"], [true, true, true, true, false]),
        (&["reports:*"], [false, false, false, false, true]),
        (&["app:read", "reports:pdf:export"], [true, true, false, false, true]),
        (&["reports:pdf", "reports:pdf:export:*", "App:read"], [false; 5]),
        (&["*"], [true; 5]),
        (&[], [false; 5]),
    ] {
        let (_, token) = gateway.personal_token(ADMIN, scopes).await;
        for _ in 0..2 {
            for ((method, path), passes) in requests.into_iter().zip(expected) {
                let reply = gateway.request(method, path).bearer(&token).await;
                let expected = if passes { "pass" } else { "insufficient_scope" };
                assert_eq!(verdict(reply), expected, "{method} {path} with {scopes:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_scope_grants_nothing_that_the_users_roles_do_not() {
    let (_backend, gateway) = start(&["path = '/reports'; permission = 'reports:read'", ""]).await;
    gateway.add_user("nora", &[]).await;
    let (_, token) = gateway.personal_token("nora", &["*"]).await;
    gateway.post("/").bearer(&token).await.expect(200);
    gateway.get("/reports").bearer(&token).await.expect_problem(403, "auth_forbidden");
}

#[tokio::test]
async fn a_websocket_needs_the_write_scope() {
    let (_backend, gateway) = start(&[]).await;
    for (scope, refusal) in [("app:read", Some(403)), ("app:write", None)] {
        let (_, token) = gateway.personal_token(ADMIN, &[scope]).await;
        assert_eq!(Socket::open(gateway.port, "/", &[("x-api-key", &token)]).await.err(), refusal, "{scope}");
    }
}

#[tokio::test]
async fn an_owned_path_is_for_its_owner_and_for_admins() {
    let (_backend, gateway) = start(&["path = '/users/{user}/*'; owner = 'user'"]).await;
    let (ann, admin) = (user(&gateway, "ann", &[]).await, gateway.access_token(ADMIN).await);
    let namesake = jwt(json!({ "sub": "ann", "preferred_username": "ann" }));
    for (token, path, status) in [
        (&ann, "/users/ann", 200),
        (&ann, "/users/ann/files/a%2Fb", 200),
        (&ann, "/users/bob/files", 403),
        (&ann, "/users/anna", 403),
        (&ann, "/users/ANN", 403),
        (&ann, "/users/bob/ann?user=ann", 403),
        (&ann, "/users/ann%2Fbob/files", 403),
        (&ann, "/users/ann;bob/files", 403),
        (&admin, "/users/bob/files", 200),
        (&namesake, "/users/ann", 403),
        (&namesake, "/users/ci:ann", 200),
    ] {
        gateway.get(path).bearer(token).await.expect(status);
    }
}

#[tokio::test]
async fn self_holds_only_where_the_owner_is_the_caller() {
    let (_backend, gateway) = start(&[
        "path = '/notes/{user}'; owner = 'user'; permission = 'notes:write'",
        "path = '/all-notes'; permission = 'notes:write'",
    ])
    .await;
    let author = user(&gateway, "ann", &["author"]).await;
    let (_, narrow) = gateway.personal_token(ADMIN, &["notes:write:self"]).await;
    for (token, path, expected) in [
        (&author, "/notes/ann", "pass"),
        (&author, "/notes/bob", "auth_forbidden"),
        (&author, "/all-notes", "auth_forbidden"),
        (&narrow, "/notes/admin", "pass"),
        (&narrow, "/notes/ann", "insufficient_scope"),
        (&narrow, "/all-notes", "insufficient_scope"),
    ] {
        assert_eq!(verdict(gateway.post(path).bearer(token).await), expected, "{path}");
    }
}

#[tokio::test]
async fn a_request_is_judged_on_one_credential() {
    let (backend, gateway) = start(&[]).await;
    gateway.add_user("ann", &[]).await;
    let (browser, (_, token)) = (gateway.signed_in(ADMIN).await, gateway.personal_token("ann", &["app:read"]).await);
    let expired = jwt(json!({ "exp": 1_000_000 }));

    browser.post("/").bearer(&token).await.expect_problem(403, "insufficient_scope");
    browser.get("/").bearer("nonsense").await.expect_problem(401, "auth_invalid");
    browser.get("/").bearer(&expired).await.expect_problem(401, "auth_expired");
    browser.get("/").header("x-api-key", "dw_unknown").await.expect_problem(401, "auth_invalid");
    browser.get("/").bearer(&token).header("x-api-key", &token).await.expect_problem(400, "bad_request");
    browser.get("/").bearer(&token).bearer(&jwt(json!({}))).await.expect_problem(400, "bad_request");
    browser.get("/").header("x-api-key", &token).header("x-api-key", &token).await.expect_problem(400, "bad_request");
    assert_eq!(backend.hits(), 0);

    let echo = browser.get("/").bearer(&token).await.echo();
    assert_eq!(echo.header("x-forwarded-user"), Some("ann"));
    assert_eq!([echo.header("authorization"), echo.header("cookie")], [None, None]);
}

#[tokio::test]
async fn an_api_key_without_our_prefix_is_the_backends_own() {
    let (_backend, gateway) = start(&[]).await;
    gateway.get("/").header("x-api-key", "theirs").await.expect_problem(401, "auth_required");
    let echo = gateway.get("/").bearer(&jwt(json!({}))).header("x-api-key", "theirs").await.echo();
    assert_eq!(echo.header("x-api-key"), Some("theirs"));
}

#[tokio::test]
async fn an_anyone_route_names_a_good_caller_and_lets_strangers_be() {
    let (_backend, gateway) = start(&["allow = ['anyone']"]).await;
    let (cookie, (_, token)) = (gateway.cookie(ADMIN).await, gateway.personal_token(ADMIN, &["*"]).await);
    for (name, value) in [("cookie", &cookie), ("x-api-key", &token), ("authorization", &format!("Bearer {token}"))] {
        let echo = gateway.get("/").header(name, value).await.echo();
        assert_eq!([echo.header("x-forwarded-user"), echo.header(name)], [Some(ADMIN), None], "{name}");
    }
    let foreign = format!("Bearer {}", jwt(json!({ "iss": "https://elsewhere.example" })));
    for theirs in ["Basic YTpi", "Bearer opaque", &foreign] {
        let echo = gateway.get("/").header("authorization", theirs).await.echo();
        assert_eq!([echo.header("x-forwarded-user"), echo.header("authorization")], [None, Some(theirs)]);
    }

    gateway.delete("/_auth/session").header("cookie", &cookie).await.expect(204);
    let echo = gateway.get("/").header("cookie", &cookie).await.echo();
    assert_eq!([echo.header("x-forwarded-user"), echo.header("cookie")], [None, None]);
    gateway.get("/").bearer("dw_unknown").await.expect_problem(401, "auth_invalid");
}

#[tokio::test]
async fn pass_authorization_leaves_that_header_to_the_backend() {
    let (_backend, gateway) = start(&["pass_authorization = true"]).await;
    let (cookie, (_, token)) = (gateway.cookie(ADMIN).await, gateway.personal_token(ADMIN, &["*"]).await);
    for (name, value) in [("cookie", &cookie), ("x-api-key", &token)] {
        for theirs in ["Basic YTpi", "Bearer opaque"] {
            let echo = gateway.get("/").header(name, value).header("authorization", theirs).await.echo();
            assert_eq!([echo.header("authorization"), echo.header(name)], [Some(theirs), None]);
            assert_eq!(echo.header("x-forwarded-user"), Some(ADMIN));
        }
    }
    gateway.get("/").bearer(&jwt(json!({}))).await.expect_problem(401, "auth_required");
}

#[tokio::test]
async fn a_credential_in_the_query_counts_only_in_a_handshake_on_a_route_that_asks() {
    let (backend, gateway) = start(&["path = '/live'; websocket_query = 'token'", ""]).await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    gateway.get(&format!("/live?token={token}")).await.expect_problem(401, "auth_required");
    for target in [&format!("/other?token={token}"), &format!("/live?key={token}"), "/live?token=dw_unknown"] {
        assert_eq!(Socket::open(gateway.port, target, &[]).await.err(), Some(401), "{target}");
    }
    assert_eq!(backend.hits(), 0);

    for credential in [token, gateway.access_token(ADMIN).await] {
        let target = format!("/live?a=1%202&token={credential}&b=x+y");
        assert!(Socket::open(gateway.port, &target, &[]).await.unwrap().echoes().await);
        let seen = backend.last();
        assert_eq!((&*seen.target, seen.header("x-forwarded-user")), ("/live?a=1%202&b=x+y", Some(ADMIN)));
    }
}

#[tokio::test]
async fn a_rate_limit_is_per_caller_and_per_route() {
    let (backend, gateway) = start(&["path = '/a'; rate_limit = '3/1h'", "path = '/b'; rate_limit = '3/1h'"]).await;
    let (ann, bob) = (jwt(json!({ "sub": "ann" })), jwt(json!({ "sub": "bob" })));
    for _ in 0..3 {
        gateway.get("/a").bearer(&ann).await.expect(200);
    }
    let ann_again = jwt(json!({ "sub": "ann", "jti": "another" }));
    let reply = gateway.get("/a").bearer(&ann_again).header("x-forwarded-for", "192.0.2.9").await;
    let wait: u32 = reply.expect_problem(429, "rate_limited").header("retry-after").unwrap().parse().unwrap();
    assert!((1..=3600).contains(&wait), "{wait}");
    assert_eq!(backend.hits(), 3);
    gateway.get("/a").bearer(&bob).await.expect(200);
    gateway.get("/b").bearer(&ann).await.expect(200);
}

#[tokio::test]
async fn a_rate_limit_is_per_address_for_strangers_and_lifts_with_time() {
    let (_backend, gateway) = start(&[
        "path = '/hourly'; allow = ['anyone']; rate_limit = '1/1h'",
        "path = '/brief'; allow = ['anyone']; rate_limit = '1/1s'",
    ])
    .await;
    for (chain, status) in [("192.0.2.1", 200), ("192.0.2.1", 429), ("192.0.2.7, 192.0.2.1", 429), ("192.0.2.2", 200)] {
        assert_eq!(gateway.get("/hourly").header("x-forwarded-for", chain).await.status, status, "{chain}");
    }
    eventually("the limit is reached", async || gateway.get("/brief").await.status == 429).await;
    eventually("the limit lifts", async || gateway.get("/brief").await.status == 200).await;
}

#[tokio::test]
async fn no_header_that_a_stranger_can_write_skips_authentication() {
    let (backend, gateway) = start(&["path = '/health'; allow = ['anyone']", ""]).await;
    for (name, value) in [
        ("user-agent", "kube-probe/1.30"),
        ("user-agent", "GoogleHC/1.0"),
        ("user-agent", "ELB-HealthChecker/2.0"),
        ("x-forwarded-uri", "/health"),
        ("x-original-url", "/health"),
        ("x-rewrite-url", "/_auth/healthz"),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-real-ip", "127.0.0.1"),
        ("x-forwarded-user", ADMIN),
        ("x-http-method-override", "OPTIONS"),
    ] {
        assert_eq!(gateway.get("/private").header(name, value).await.status, 401, "{name}: {value}");
    }
    assert_eq!(backend.hits(), 0);
}

#[tokio::test]
async fn only_a_top_level_navigation_is_sent_to_sign_in() {
    let (_backend, gateway) = start(&[]).await;
    let page = "/report?year=2026&by=team";
    for request in [gateway.get(page).navigation(), gateway.get(page).header("accept", "text/html,*/*;q=0.8")] {
        let login: url::Url = request.await.expect(302).location().parse().unwrap();
        assert_eq!(login.path(), "/_auth/login");
        assert_eq!(login.query_pairs().find(|(name, _)| name == "rd").unwrap().1, page);
    }
    for headers in [
        &[][..],
        &[("accept", "*/*")],
        &[("accept", "application/json")],
        &[("accept", "text/html"), ("sec-fetch-mode", "cors")],
        &[("accept", "image/*"), ("sec-fetch-mode", "no-cors")],
    ] {
        let request = headers.iter().fold(gateway.get(page), |request, (name, value)| request.header(name, value));
        let reply = request.await.expect_problem(401, "auth_required");
        assert!(reply.header("www-authenticate").unwrap().starts_with("Bearer"), "{reply:?}");
        assert_eq!(reply.json()["status"], 401);
    }
}

#[tokio::test]
async fn other_refusals_are_pages_for_browsers_and_json_for_programs() {
    let (_backend, gateway) = start(&["path = '/admin'; roles = ['admin']"]).await;
    gateway.add_user("nora", &[]).await;
    let browser = gateway.signed_in("nora").await;
    for (path, status, code) in [("/admin", 403, "auth_forbidden"), ("/nowhere", 404, "not_found")] {
        browser.get(path).await.expect_problem(status, code);
        let page = browser.visit(path).await.expect(status);
        assert!(page.header("content-type").unwrap().starts_with("text/html"), "{page:?}");
        assert!(page.text().contains("<h1"), "{page:?}");
    }
}

#[tokio::test]
async fn a_rate_limit_counts_bad_credentials_against_their_address() {
    let (_backend, gateway) = start(&["rate_limit = '2/1h'"]).await;
    let unknown = format!("dw_{}", "a".repeat(43));
    for (token, status) in [(&*unknown, 401), ("not.a.jwt", 401), (&unknown, 429), (&jwt(json!({})), 200)] {
        assert_eq!(gateway.get("/").bearer(token).await.status, status, "{token}");
    }
    gateway.get("/").bearer(&unknown).header("x-forwarded-for", "192.0.2.9").await.expect(401);
}
