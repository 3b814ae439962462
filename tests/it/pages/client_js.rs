//! `client.js`, in an app's page in Chromium.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use http::Response;
use serde_json::{Value, json};

use crate::support::{Backend, Browser, COOKIE, Gateway, LOCAL, PASSWORD, eventually, full};

const PAGE: &str = r#"<!doctype html><link rel="icon" href="data:,"><script type="module">
import * as auth from "/door/client.js";
window.auth = auth;
document.body.textContent = "App loaded";
</script><body>"#;

/// A public page at `/app`, and behind sign-in an echo, `/api/never` (always 401) and `/api/flaky` (every other time).
async fn start(more: &str) -> (Gateway, Backend) {
    let refuses = Arc::new(AtomicBool::new(true));
    let backend = Backend::with(move |request| {
        let path = request.uri().path().to_owned();
        let is_refused = path == "/api/never" || path == "/api/flaky" && refuses.fetch_not(Ordering::SeqCst);
        async move {
            let response = Response::builder().header("access-control-allow-origin", "*");
            match path.as_str() {
                "/app" => response.header("content-type", "text/html").body(full(PAGE)).unwrap(),
                _ if is_refused => response.status(401).body(full("")).unwrap(),
                _ => Backend::echo(request).await,
            }
        }
    })
    .await;
    let routes = "[[routes]]\npath = '/app'\nupstream = 'app'\nallow = ['anyone']\n[[routes]]\nupstream = 'app'";
    let roles = "[roles]\nanalyst = ['reports:*', 'billing:read']";
    let config = format!("prefix = '/door'\n{more}\n{roles}{LOCAL}{}{routes}", backend.upstream());
    let gateway = Gateway::start(&config).await;
    gateway.add_user("ben", &["analyst"]).await;
    (gateway, backend)
}

fn use_tokens((access, refresh): &(String, String)) -> String {
    format!("auth.useTokens({})", json!({ "access_token": access, "refresh_token": refresh }))
}

fn status(url: &str) -> String {
    format!("auth.fetch('{url}').then((response) => response.status)")
}

/// How many requests the page has finished making to one of Doorward's endpoints.
fn calls(endpoint: &str) -> String {
    format!("performance.getEntriesByName(location.origin + '/door/{endpoint}').length")
}

async fn expiry_of(gateway: &Gateway, access: &str) {
    eventually("the access token expires", async || gateway.get("/api").bearer(access).await.status == 401).await;
}

#[tokio::test]
async fn with_the_cookie_it_knows_the_user_retries_once_and_goes_to_sign_in_and_back() {
    let (gateway, backend) = start("").await;
    let (browser, here) = (Browser::start().await, gateway.url("/app?tab=2#totals"));
    let tab = browser.open(&here).await;
    tab.shows("App loaded").await;
    let sign_in = async || {
        tab.shows("Username or email").await;
        tab.submit(&[("username", "ben"), ("password", PASSWORD)]).await;
        tab.shows("App loaded").await.url
    };
    assert_eq!(tab.evaluate("auth.user()").await, Value::Null);
    assert_eq!(tab.evaluate("auth.can('account:read')").await, false);
    tab.evaluate("void auth.fetch('/api')").await;
    assert_eq!(sign_in().await, here);

    for (permission, expected) in [
        ("reports:read", true),
        ("reports:q3:write", true),
        ("billing:read", true),
        ("account:read", true),
        ("reports", false),
        ("reports:", false),
        ("billing:write", false),
        ("admin:users", false),
    ] {
        assert_eq!(tab.evaluate(&format!("auth.can('{permission}')")).await, expected, "{permission}");
    }
    assert_eq!(tab.evaluate("auth.user()").await["id"], "ben");
    assert_eq!(tab.evaluate(&calls("user")).await, 1, "the user is cached");

    let post = "auth.fetch('/api/flaky', { method: 'POST', body: 'twice' }).then((response) => response.json())";
    assert_eq!(tab.evaluate(post).await["body"], "twice");
    let before = backend.hits();
    assert_eq!(tab.evaluate(&status("/api/never")).await, 401);
    assert_eq!(backend.hits() - before, 2);

    let admin = gateway.access_token("admin").await;
    gateway.delete("/door/users/ben/sessions").bearer(&admin).await.expect(204);
    tab.evaluate("void auth.fetch('/api')").await;
    assert_eq!(sign_in().await, here);

    let cookie = format!("{COOKIE}={}", browser.cookie(COOKIE).await.unwrap()["value"].as_str().unwrap());
    gateway.get("/api").header("cookie", &cookie).await.expect(200);
    tab.evaluate("void auth.logout()").await;
    tab.shows("Signed out").await;
    gateway.get("/api").header("cookie", &cookie).await.expect(401);
}

#[tokio::test]
async fn with_tokens_it_refreshes_once_for_many_requests_and_keeps_them_from_other_origins() {
    let (gateway, backend) = start("[session]\ntoken_lifetime = '5s'").await;
    let (browser, here) = (Browser::start().await, gateway.url("/app"));
    let tab = browser.open(&here).await;
    tab.shows("App loaded").await;
    let (pair, spare) = (gateway.token_pair("ben").await, gateway.token_pair("ben").await);
    assert_eq!(tab.evaluate(&use_tokens(&pair)).await["id"], "ben");
    assert_eq!(tab.evaluate("auth.can('reports:read')").await, true);

    let before = backend.hits();
    assert_eq!(tab.evaluate(&status(&format!("{}/api/never", backend.url))).await, 401);
    assert_eq!((backend.hits() - before, backend.last().header("authorization")), (1, None));

    expiry_of(&gateway, &pair.0).await;
    let many = "Promise.all([1, 2, 3, 4].map(async (n) => (await auth.fetch('/api/' + n)).status))";
    assert_eq!(tab.evaluate(many).await, json!([200, 200, 200, 200]));
    assert_eq!(tab.evaluate(&calls("session/refresh")).await, 1);
    assert_eq!(backend.last().header("x-forwarded-user"), Some("ben"));

    expiry_of(&gateway, &spare.0).await;
    assert_eq!(tab.evaluate(&use_tokens(&spare)).await["id"], "ben", "a pair whose access token has expired");

    let admin = gateway.access_token("admin").await;
    gateway.delete("/door/users/ben/sessions").bearer(&admin).await.expect(204);
    tab.evaluate("void auth.fetch('/api')").await;
    tab.shows("Username or email").await;

    tab.goto(&here).await;
    tab.shows("App loaded").await;
    let pair = gateway.token_pair("ben").await;
    assert_eq!(tab.evaluate(&use_tokens(&pair)).await["id"], "ben");
    tab.evaluate("void auth.logout()").await;
    tab.shows("Signed out").await;
    gateway.post("/door/session/refresh").json(&json!({ "refresh_token": pair.1 })).await.expect(401);
}
