//! What an operator sees: one line a request, with reasons and without secrets; and what a stranger does not.

use serde_json::{Value, json};

use crate::backends::{ISSUER, get_exactly, jwt};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, PASSWORD, SECRET, Socket, free_port};

async fn start(more: &str) -> (Backend, Gateway) {
    let backend = Backend::start().await;
    let config = format!("secret = '{SECRET}'\n{LOCAL}{ISSUER}{}{more}", backend.upstream());
    (backend, Gateway::start(&config).await)
}

/// Stops the gateway, so that the log is complete, and gives the lines of requests that were not for Doorward itself.
async fn request_lines(gateway: &Gateway) -> Vec<Value> {
    gateway.stop().await;
    let for_a_backend = |line: &Value| !line["path"].as_str().unwrap().starts_with("/_auth/");
    gateway.logs().into_iter().filter(|line| line["message"] == "request" && for_a_backend(line)).collect()
}

#[tokio::test]
async fn each_request_is_one_json_line_with_the_id_that_the_backend_saw() {
    let (_backend, gateway) = start("").await;
    let browser = gateway.signed_in(ADMIN).await;
    let mut ids = Vec::new();
    for _ in 0..10 {
        let echo = browser.request("PUT", "/notes/1?draft=true").header("x-request-id", "chosen").await.echo();
        ids.push(echo.header("x-request-id").unwrap().to_owned());
    }
    let lines = request_lines(&gateway).await;
    assert_eq!(lines.len(), 10);
    assert_eq!(gateway.logs().len(), gateway.stderr().lines().count(), "not all JSON: {}", gateway.stderr());
    let expected = json!({
        "method": "PUT", "host": format!("127.0.0.1:{}", gateway.port), "path": "/notes/1", "status": 200,
        "address": "127.0.0.1", "user": ADMIN, "auth": "session", "upstream": "app", "code": null, "reason": null,
    });
    for id in ids {
        let matching: Vec<_> = lines.iter().filter(|line| line["request_id"] == id).collect();
        assert_eq!(matching.len(), 1, "lines with the id {id}");
        for (field, value) in expected.as_object().unwrap() {
            assert_eq!(&matching[0][field], value, "{field} in {}", matching[0]);
        }
    }
}

#[tokio::test]
async fn each_refusal_is_logged_with_its_reason() {
    let routes = format!(
        "[upstreams.down]\nservers = ['http://127.0.0.1:{}']\n[roles]\nanalyst = ['reports:read']\n\
         [[routes]]\npath = '/down'\nupstream = 'down'\n\
         [[routes]]\npath = '/role'\nupstream = 'app'\nroles = ['analyst']\n\
         [[routes]]\npath = '/permission'\nupstream = 'app'\npermission = 'reports:read'\n\
         [[routes]]\npath = '/app/*'\nupstream = 'app'",
        free_port()
    );
    let (_backend, gateway) = start(&routes).await;
    let (robot, (_, narrow)) = (jwt(json!({})), gateway.personal_token(ADMIN, &["app:write"]).await);
    let (expired, misdirected) = (jwt(json!({ "exp": 1_000_000 })), jwt(json!({ "aud": "account" })));
    let cases = [
        ("/app/none", "", 401, "auth_required", "Sign in", None),
        ("/app/unknown", "dw_unknown", 401, "auth_invalid", "token", None),
        ("/app/expired", &expired, 401, "auth_expired", "expired", None),
        ("/app/audience", &misdirected, 401, "auth_invalid", "account", None),
        ("/app/scope", &narrow, 403, "insufficient_scope", "app:read", Some(ADMIN)),
        ("/role", &robot, 403, "auth_forbidden", "analyst", Some("ci:robot")),
        ("/permission", &robot, 403, "auth_forbidden", "reports:read", Some("ci:robot")),
        ("/nowhere", "", 404, "not_found", "route", None),
        ("/app/../role", "", 400, "bad_request", "segment", None),
        ("/down", &robot, 502, "upstream_unavailable", "refused", Some("ci:robot")),
    ];
    for (path, token, status, code, ..) in cases {
        let header = if token.is_empty() { String::new() } else { format!("Authorization: Bearer {token}\r\n") };
        get_exactly(&gateway, path, &header).await.expect_problem(status, code);
    }
    let lines = request_lines(&gateway).await;
    assert_eq!(lines.len(), cases.len());
    for (path, _, status, code, word, user) in cases {
        let line = lines.iter().find(|line| line["path"] == path).expect(path);
        assert_eq!((&line["status"], &line["code"], line["user"].as_str()), (&json!(status), &json!(code), user));
        assert!(line["reason"].as_str().unwrap().contains(word), "no `{word}` in {line}");
    }
}

#[tokio::test]
async fn no_secret_is_logged() {
    let route = "jwt_header = 'X-Assertion'\n[[routes]]\nupstream = 'app'\nwebsocket_query = 'token'";
    let (backend, gateway) = start(route).await;
    let browser = gateway.signed_in(ADMIN).await;
    let ((access, refresh), (_, token)) =
        (gateway.token_pair(ADMIN).await, gateway.personal_token(ADMIN, &["*"]).await);
    let (external, expired) = (jwt(json!({})), jwt(json!({ "exp": 1_000_000 })));

    browser.get("/page?code=a-secret-in-a-query").await.expect(200);
    let assertion = backend.last().header("x-assertion").unwrap().to_owned();
    for good in [&access, &token, &external] {
        gateway.get("/").bearer(good).await.expect(200);
        gateway.get("/").bearer(&format!("{good}x")).await.expect(401);
        gateway.get("/").bearer(good).header("x-api-key", &token).await.expect(400);
    }
    for bad in [&refresh, &expired, &assertion] {
        gateway.get("/").bearer(bad).await.expect(401);
    }
    drop(Socket::open(gateway.port, &format!("/live?token={token}"), &[]).await.unwrap());
    let sign_in = |body: Value| gateway.post("/_auth/session").json(&body);
    sign_in(json!({ "username": ADMIN, "password": "a mistyped password" })).await.expect(401);
    sign_in(json!({ "username": ADMIN, "password": 987_654_321_987_u64 })).await.expect(400);
    gateway.post("/_auth/session/refresh").json(&json!({ "refresh_token": refresh })).await.expect(200);

    assert!(request_lines(&gateway).await.len() >= 14);
    let (output, cookie) = (gateway.stdout() + &gateway.stderr(), browser.cookie("doorward_session").unwrap());
    let fixed = [SECRET, PASSWORD, "a mistyped password", "987654321987", "a-secret-in-a-query", "a-secret-shared"];
    let made = [&cookie, &access, &refresh, &token, &external, &expired, &assertion];
    for secret in made.map(|secret| &secret[secret.len() - 20..]).into_iter().chain(fixed) {
        assert!(!output.contains(secret), "{secret} is in:\n{output}");
    }
}

const FORGERY: &str = "x\"}\n{\"message\":\"forged\"}\r\n\x1b[2J<script>alert(1)</script>";

#[tokio::test]
async fn a_users_text_cannot_forge_a_log_line_or_steer_a_terminal() {
    for format in ["json", "text"] {
        let (_backend, gateway) = start(&format!("[log]\nformat = '{format}'")).await;
        gateway.get("/").bearer(&jwt(json!({ "sub": FORGERY }))).await;
        gateway.get("/audience").bearer(&jwt(json!({ "aud": FORGERY }))).await.expect(401);
        gateway.get("/issuer").bearer(&jwt(json!({ "iss": FORGERY }))).await.expect(401);
        gateway.post("/_auth/session").json(&json!({ "username": FORGERY, "password": PASSWORD })).await.expect(401);
        get_exactly(&gateway, "/%0A%1B[2J\"}", "").await;
        gateway.stop().await;

        let log = gateway.stderr();
        assert!(log.contains("/audience") && log.contains("forged"), "{log}");
        assert!(!log.contains(['\x1b', '\r']), "{log:?}");
        assert!(!log.lines().any(|line| line.starts_with("{\"message\":\"forged\"")), "{log}");
        assert_eq!(gateway.logs().len(), if format == "json" { log.lines().count() } else { 0 }, "{log}");
    }
}

#[tokio::test]
async fn a_users_text_stays_text_on_pages() {
    let routes = "[upstreams.app]\nservers = ['builtin:whoami']\n\
                  [[routes]]\npath = '/admin'\nupstream = 'app'\nroles = ['admin']\n\
                  [[routes]]\npath = '/whoami/*'\nupstream = 'app'";
    let gateway = Gateway::start(&format!("{LOCAL}{ISSUER}{routes}")).await;
    let markup = "<script>alert(1)</script>";
    let token = jwt(json!({ "sub": markup, "preferred_username": markup, "groups": [markup] }));
    let whoami = gateway.get("/whoami").navigation().bearer(&token).header("x-note", markup).await.expect(200);
    assert!(whoami.text().contains("alert(1)"), "{whoami:?}");
    for page in [
        whoami,
        gateway.get("/admin").navigation().bearer(&token).await.expect(403),
        gateway.get(&format!("/{markup}")).navigation().await.expect(404),
        gateway.get(&format!("/_auth/login?rd=/\">{markup}")).navigation().await.expect(200),
    ] {
        assert!(page.header("content-type").unwrap().starts_with("text/html"), "{page:?}");
        assert!(!page.text().contains("<script>alert"), "{page:?}");
    }
}

#[tokio::test]
async fn with_the_access_log_off_a_request_that_passes_leaves_no_line() {
    let (_backend, gateway) = start("[log]\naccess = false").await;
    gateway.get("/notes").bearer(&jwt(json!({}))).await.expect(200);
    assert_eq!(request_lines(&gateway).await, Vec::<Value>::new());
}

#[tokio::test]
async fn health_is_public_on_any_host_and_does_not_depend_on_a_backend() {
    let (backend, gateway) = start("").await;
    drop(backend);
    for path in ["/_auth/healthz", "/_auth/readyz"] {
        gateway.get(path).await.expect(200);
        gateway.request("HEAD", path).await.expect(200);
        gateway.get(path).header("host", "192.0.2.10:8080").await.expect(200);
    }
}

#[tokio::test]
async fn the_public_listener_has_no_metrics() {
    let (_backend, gateway) = start("").await;
    let admin = gateway.access_token(ADMIN).await;
    gateway.get("/metrics").await.expect_problem(401, "auth_required");
    assert_eq!(gateway.get("/metrics").bearer(&admin).await.echo().target, "/metrics");
    gateway.get("/_auth/metrics").await.expect_problem(404, "not_found");
    gateway.get("/_auth/metrics").bearer(&admin).await.expect_problem(404, "not_found");
}
