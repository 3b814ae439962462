//! `[api]`, `tokens.max_lifetime` and HSTS.

use serde_json::{Value, json};

use super::{Team, call, status};
use crate::device::approved_pair;
use crate::mocks::keys::epoch;
use crate::support::{ADMIN, Client, EVERYONE, Gateway, LOCAL, PASSWORD, Reply, Site, sleep};

const KEYS: [&str; 5] = ["access.default_roles", "api.hosts", "api.max_age", "api.device_flow", "tokens.max_lifetime"];

fn wanted(expires_in: Value) -> Value {
    json!({ "name": "script", "scopes": ["*"], "expires_in": expires_in })
}

async fn make_token(browser: &Client, origin: &str) -> Reply {
    let request = browser.post(&format!("{origin}/_auth/tokens")).header("sec-fetch-site", "same-origin");
    request.json(&wanted(Value::Null)).await
}

#[tokio::test]
async fn check_recommends_each_until_it_is_set_and_the_production_configs_set_all() {
    let output = Gateway::new(LOCAL).run(&["check"]).await;
    assert!(KEYS.iter().all(|key| output.stdout.contains(&format!("recommended: {key}: "))), "{output:?}");

    for file in ["production.toml", "kubernetes/config.toml"] {
        let text = std::fs::read_to_string(format!("{}/deploy/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let mut config: toml::Table = text.parse().unwrap();
        // These name secrets that are not here.
        config.retain(|key, _| !["secret", "store", "providers"].contains(&key));
        let output =
            Gateway::unconfigured().file("config.toml", config.to_string()).run(&["check"]).await.expect(0, "ok");
        assert!(!output.stdout.contains("recommended") && output.stderr.is_empty(), "{file}: {output:?}");
    }
    let shared = Gateway::new("api.hosts = ['auth.test']").run(&["check"]).await;
    assert!(shared.stderr.contains("routes[0] serves a backend on auth.test"), "{shared:?}");
}

#[tokio::test]
async fn a_backends_host_has_the_sign_in_and_none_of_the_account_or_admin_api() {
    let config = "public_url = 'http://app.test:$PORT'\ntrusted_proxies = ['127.0.0.1']\napi.hosts = ['auth.test']\n";
    let gateway = Gateway::start(&format!("{config}{LOCAL}[[routes]]\nhost = 'app.test'\nupstream = 'app'")).await;
    let [app, auth] = ["app", "auth"].map(|name| format!("http://{name}.test:{}", gateway.port));
    let browser = gateway.client();
    let sign_in = browser.post(&format!("{app}/_auth/login")).header("sec-fetch-site", "same-origin");
    sign_in.form(&[("username", ADMIN), ("password", PASSWORD)]).await.expect(303);

    let api = gateway.get("/_auth/openapi.json").await.json();
    let pages = ["/account", "/admin", "/admin/users", "/device", "/k8shell/confirm"];
    let mut served = Vec::new();
    for path in api["paths"].as_object().unwrap().keys().map(String::as_str).chain(pages) {
        let reply = browser.get(&format!("{app}/_auth{}", path.replace("{id}", "x"))).await;
        served.extend((!reply.text().contains("not served on this host")).then_some(path));
    }
    served.sort_unstable();
    let everywhere = "/healthz /jwks.json /password/forgot /password/reset /profiles /providers /readyz /register \
                      /register/confirm /roles /session /session/check /session/refresh /session/step-up /user";
    assert_eq!(served.join(" "), everywhere);
    assert!(make_token(&browser, &app).await.expect_problem(404, "not_found").string("detail").contains(&auth));
    let spoofed = browser.post(&format!("{app}/_auth/tokens")).header("x-forwarded-host", "auth.test");
    spoofed.header("sec-fetch-site", "same-origin").header("origin", &app).json(&wanted(Value::Null)).await.expect(403);

    // The API's host gets its cookie by the handoff, and terminals are sent there.
    browser.navigate(&format!("{auth}/_auth/account")).await.expect(200);
    make_token(&browser, &auth).await.expect(201);
    let metadata = browser.get(&format!("{app}/.well-known/oauth-authorization-server/_auth")).await.json();
    assert_eq!(metadata["issuer"], format!("{app}/_auth"));
    assert_eq!(metadata["token_endpoint"], format!("{auth}/_auth/oauth/token"));
}

#[tokio::test]
async fn making_a_credential_or_changing_a_user_needs_a_recent_sign_in_which_nothing_derived_renews() {
    let team = Team::start("api.max_age = '6s'\naccounts.allow_delete = true").await;
    let (browser, (_, refresh)) = (team.signed_in(ADMIN).await, team.token_pair(ADMIN).await);
    let (token, terminal) = (make_token(&browser, "").await.expect(201), approved_pair(&team, &browser, "").await);
    team.add_user("ana", &[]).await;
    call(&team, &token.string("token"), "POST /tokens", wanted(Value::Null))
        .await
        .expect_problem(401, "step_up_required");
    sleep(6.5).await;
    let refreshed = call(&team, "", "POST /session/refresh", json!({ "refresh_token": refresh })).await.expect(200);

    for access in [refreshed.string("access_token"), terminal.string("access_token")] {
        for (line, body) in [
            ("POST /tokens", wanted(Value::Null)),
            (&format!("PATCH /tokens/{}", token.string("id")), json!({ "active": true })),
            ("PUT /session/key", json!({ "public_key": "" })),
            ("POST /users", json!({ "username": "eve" })),
            ("POST /user-imports", json!("username\neve")),
            ("PATCH /users/ana", json!({ "roles": ["admin"] })),
            ("POST /users/ana/reset", Value::Null),
            ("DELETE /users/ana", Value::Null),
        ] {
            let refused = call(&team, &access, line, body).await.expect_problem(401, "step_up_required");
            let challenge = refused.header("www-authenticate").unwrap();
            assert!(challenge.contains(r#"error="insufficient_user_authentication", max_age="6""#), "{challenge}");
        }
        call(&team, &access, "GET /users", Value::Null).await.expect(200);
    }
    browser.visit("/_auth/device").await.expect(401);
    let form = browser.post("/_auth/account").navigation().header("sec-fetch-site", "same-origin");
    let page = form.form(&[("do", "create-token"), ("name", "x"), ("scopes", "*")]).await.expect(401).text();
    assert!(page.contains("Sign in again") && page.contains("/_auth/login?rd=%2F_auth%2Faccount"), "{page}");
    team.call(&format!("DELETE /tokens/{}", token.string("id")), Value::Null).await.expect(204);
    make_token(&team.signed_in(ADMIN).await, "").await.expect(201);
}

#[tokio::test]
async fn a_provider_that_asks_nothing_does_not_make_a_sign_in_recent() {
    let site = Site::start("api.max_age = '15m'", EVERYONE).await;
    site.oidc.set(json!({ "id_token": { "claims": { "auth_time": epoch(-3600) } } })).await;
    let browser = site.sign_in("alice").await;
    make_token(&browser, "").await.expect_problem(401, "step_up_required");

    site.oidc.sign_in(&browser, "/_auth/login/company?rd=/&other=1", "alice").await.expect(200);
    make_token(&browser, "").await.expect_problem(401, "step_up_required");

    site.oidc.set(json!({ "id_token": null })).await;
    site.oidc.sign_in(&browser, "/_auth/login/company?rd=/&other=1", "alice").await.expect(200);
    make_token(&browser, "").await.expect(201);
}

#[tokio::test]
async fn with_the_device_flow_off_no_code_is_given_or_answered() {
    let gateway = Gateway::start(&format!("api.device_flow = false\n{LOCAL}")).await;
    gateway.post("/_auth/oauth/device").form(&[("client_id", "x")]).await.expect(404);
    gateway.signed_in(ADMIN).await.visit("/_auth/device").await.expect(404);
    let metadata = gateway.get("/.well-known/oauth-authorization-server/_auth").await.json();
    assert_eq!(metadata["grant_types_supported"], json!(["refresh_token", "client_credentials"]));
}

#[tokio::test]
async fn no_token_outlasts_max_lifetime_not_even_one_from_before_it_was_set() {
    let mut team = Team::start("").await;
    let (_, earlier) = team.personal_token(ADMIN, &["*"]).await;
    team.gateway.configure(&format!("tokens.max_lifetime = '60d'\n{LOCAL}"));
    team.reload().await;

    assert!(team.call("POST /tokens", wanted(json!("61d"))).await.expect(400).string("detail").contains("60 days"));
    team.call("POST /tokens", wanted(json!("60d"))).await.expect(201);
    assert!(team.call("POST /tokens", wanted(Value::Null)).await.expect(201).json()["expires_at"].is_string());
    let page = team.signed_in(ADMIN).await.visit("/_auth/account").await.text();
    assert!(
        page.contains(">In 60 days<") && !page.contains("In 90 days") && !page.contains(">Never</option>"),
        "{page}"
    );
    assert_eq!(status(&team, &earlier).await, 200);

    team.gateway.configure(&format!("tokens.max_lifetime = '1s'\n{LOCAL}"));
    team.reload().await;
    sleep(1.0).await;
    team.get("/").bearer(&earlier).await.expect_problem(401, "auth_expired");
}

#[tokio::test]
async fn our_own_answers_have_hsts_over_https_alone() {
    for (scheme, expected) in [("https", Some("max-age=31536000")), ("http", None)] {
        let gateway = Gateway::start(&format!("public_url = '{scheme}://127.0.0.1'\n{LOCAL}")).await;
        for path in ["/_auth/login", "/_auth/user", "/"] {
            assert_eq!(gateway.get(path).await.header("strict-transport-security"), expected, "{scheme} {path}");
        }
    }
}
