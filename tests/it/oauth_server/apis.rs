//! Tokens for an ordinary API.

use super::*;

pub const SHOP: &str = "https://shop.example.com";
pub const ORDERS: &str = "https://orders.example.com";
pub const BILLING: &str = "billing-api";
const SPA_ORIGIN: &str = "https://spa.example.com";

/// Three APIs, a single-page app that may call two of them, and a client for each of two backends.
pub fn config(backend: &Backend) -> String {
    let upstream = |name: &str, audience: &str| {
        let servers = backend.upstream().replace("upstreams.app", &format!("upstreams.{name}"));
        format!("{servers}audience = '{audience}'\njwt_header = 'X-Assertion'\n")
    };
    let backend_client = |name: &str, audiences: &[&str]| {
        format!("[clients.{name}]\nsecret = '{SECRET}'\nexchange_from = ['{name}']\naudiences = {audiences:?}\n")
    };
    format!(
        "roles = {{ clerk = ['orders:refund'], helpdesk = ['admin:users'] }}
         trusted_proxies = ['127.0.0.1']
         forward_auth.ingress = 'traefik'
         limits.sign_in_rate = '1000/1m'
         routes = [
           {{ path = '/shop/*', upstream = 'shop' }},
           {{ path = '/orders/refund', upstream = 'orders', permission = 'orders:refund' }},
           {{ path = '/orders/signed', upstream = 'orders', allow = ['token'], signed = true }},
           {{ path = '/orders/open', upstream = 'orders', allow = ['anyone'] }},
           {{ path = '/orders/*', upstream = 'orders' }},
           {{ path = '/billing/*', upstream = 'billing' }},
           {{ path = '/ledger/*', name = 'ledger', audience = '{ORDERS}' }},
           {{ path = '/', upstream = 'app' }},
         ]
         {LOCAL}{}{}{}{}{}{}{}
         [clients.spa]
         redirect_uris = ['{SPA_ORIGIN}/callback']
         audiences = ['{SHOP}', '{ORDERS}']
         ",
        backend.upstream(),
        upstream("shop", SHOP),
        upstream("orders", ORDERS),
        upstream("billing", BILLING),
        backend_client("shop", &[ORDERS]),
        backend_client("orders", &[BILLING, ORDERS]),
        wiki(),
    )
}

impl Scene {
    pub(super) async fn with_apis() -> Self {
        let backend = Backend::start().await;
        let gateway = Gateway::start(&config(&backend)).await;
        admin(&gateway, "POST /users", json!({ "username": "ada", "password": PASSWORD })).await.expect(201);
        Self { browser: gateway.signed_in("ada").await, gateway, backend }
    }

    pub(super) fn spa(&self, audience: &str) -> App {
        App { redirect_uri: format!("{SPA_ORIGIN}/callback"), ..App::public(self, "spa", audience) }
    }

    pub(super) async fn api_token(&self, audience: &str, scope: &str) -> String {
        self.spa(audience).sign_in(&self.browser, &[("scope", scope)]).await.string("access_token")
    }

    pub(super) async fn set_roles(&self, roles: &[&str]) {
        admin(self, "PATCH /users/ada", json!({ "roles": roles })).await.expect(200);
    }

    /// Reloads with one text of the config replaced.
    pub(super) async fn reload_with(&mut self, old: &str, new: &str) {
        let text = config(&self.backend);
        assert!(text.contains(old));
        self.gateway.configure(&text.replacen(old, new, 1));
        self.gateway.reload().await;
    }

    pub(super) fn forward_auth(&self, path: &str) -> Request {
        let asked = self.get("/_auth/verify").header("x-forwarded-method", "GET");
        asked.header("x-forwarded-host", "127.0.0.1").header("x-forwarded-uri", path)
    }
}

#[tokio::test]
async fn a_token_opens_its_own_api_and_userinfo_and_nothing_else() {
    let scene = Scene::with_apis().await;
    let token = scene.api_token(ORDERS, "openid").await;

    let echo = scene.post("/orders/1").bearer(&token).header("x-forwarded-actor", "forged").await.echo();
    assert_eq!(echo.header("x-forwarded-user"), Some("ada"));
    assert_eq!((echo.header("authorization"), echo.header("x-forwarded-actor")), (None, None));
    assert_eq!(scene.get("/orders/open").bearer(&token).await.echo().header("x-forwarded-user"), Some("ada"));
    scene.get("/_auth/oauth/userinfo").bearer(&token).await.expect(200);
    for path in ["/orders/1", "/ledger/1"] {
        assert_eq!(scene.forward_auth(path).bearer(&token).await.expect(200).header("x-forwarded-user"), Some("ada"));
    }
    for path in ["/", "/shop/1", "/billing/1", "/_auth/user", "/_auth/tokens"] {
        scene.get(path).bearer(&token).await.expect(401);
    }
    scene.forward_auth("/shop/1").bearer(&token).await.expect(401);
    scene.post("/orders/signed").bearer(&token).await.expect(403);

    let without_openid = scene.api_token(ORDERS, "orders:read").await;
    scene.get("/_auth/oauth/userinfo").bearer(&without_openid).await.expect(401);
}

#[tokio::test]
async fn a_client_gets_only_an_api_that_it_lists_and_names() {
    let scene = Scene::with_apis().await;
    let spa = scene.spa("");
    for named in [[("audience", ORDERS), ("resource", "")], [("audience", ""), ("resource", &format!("{ORDERS}/"))]] {
        let token = spa.sign_in(&scene.browser, &named).await.string("access_token");
        scene.get("/orders/1").bearer(&token).await.expect(200);
    }
    for named in [[("audience", BILLING), ("resource", "")], [("audience", SHOP), ("resource", ORDERS)]] {
        assert_eq!(answer(&spa.ask(&scene.browser, &named).await)["error"], "invalid_target");
    }
    let unnamed = spa.sign_in(&scene.browser, &[]).await.string("access_token");
    scene.get("/orders/1").bearer(&unnamed).await.expect(401);

    let code = spa.code(&scene.browser, &[("audience", SHOP)]).await;
    expect_error(spa.redeem(&code, &[("audience", ORDERS)]).await, 400, "invalid_target");

    assert_eq!(answer(&scene.wiki().ask(&scene.browser, &[("resource", ORDERS)]).await)["error"], "invalid_target");
    // A client with no `audiences` may send this to every server, and has always been let in.
    let ignored = scene.wiki().sign_in(&scene.browser, &[("audience", ORDERS)]).await.string("access_token");
    scene.get("/orders/1").bearer(&ignored).await.expect(401);
}

#[tokio::test]
async fn a_token_is_held_to_its_scopes_and_to_its_users_roles_of_the_moment() {
    let scene = Scene::with_apis().await;
    let everything = scene.api_token(ORDERS, "openid").await;
    let asked = [("scope", "orders:read orders:refund made-up")];
    let reading = scene.spa(ORDERS).sign_in(&scene.browser, &asked).await;
    assert_eq!(reading.string("scope"), "orders:read");
    let reading = reading.string("access_token");
    scene.get("/orders/1").bearer(&reading).await.expect(200);
    scene.post("/orders/1").bearer(&reading).await.expect(403);

    scene.post("/orders/refund").bearer(&everything).await.expect(403);
    scene.set_roles(&["clerk"]).await;
    scene.post("/orders/refund").bearer(&everything).await.expect(200);
    scene.post("/orders/refund").bearer(&reading).await.expect(403);
    scene.set_roles(&[]).await;
    scene.post("/orders/refund").bearer(&everything).await.expect(403);
}

#[tokio::test]
async fn a_token_ends_with_its_browser_unless_it_is_offline_and_always_with_its_clients_right() {
    let mut scene = Scene::with_apis().await;
    let online = scene.api_token(ORDERS, "openid").await;
    let offline = scene.spa(ORDERS).sign_in(&scene.browser, &[("scope", "openid offline_access")]).await;
    scene.get("/orders/1").bearer(&online).await.expect(200);
    scene.browser.request("DELETE", "/_auth/session").await.expect(204);
    scene.get("/orders/1").bearer(&online).await.expect(401);

    let renewed = scene.spa(ORDERS).refresh(&offline.string("refresh_token")).await.expect(200);
    scene.get("/orders/1").bearer(&renewed.string("access_token")).await.expect(200);
    scene.reload_with(&format!("['{SHOP}', '{ORDERS}']"), &format!("['{SHOP}']")).await;
    scene.get("/orders/1").bearer(&renewed.string("access_token")).await.expect(401);
    expect_error(scene.spa(ORDERS).refresh(&renewed.string("refresh_token")).await, 400, "invalid_grant");
}

#[tokio::test]
async fn a_clients_pages_may_call_its_apis_with_a_token_and_not_with_the_cookie() {
    let scene = Scene::with_apis().await;
    let token = scene.api_token(ORDERS, "openid").await;
    let preflight = |path: &str, origin: &str| {
        let request = scene.request("OPTIONS", path).header("origin", origin);
        request
            .header("access-control-request-method", "POST")
            .header("access-control-request-headers", "authorization")
    };
    let allowed = [
        preflight("/orders/1", SPA_ORIGIN).await.expect(204),
        scene.post("/orders/1").header("origin", SPA_ORIGIN).bearer(&token).await.expect(200),
        scene.post("/orders/1").header("origin", SPA_ORIGIN).await.expect(401),
    ];
    for reply in allowed {
        assert_eq!(reply.header("access-control-allow-origin"), Some(SPA_ORIGIN));
        assert_eq!(reply.header("access-control-allow-credentials"), None);
    }
    for (path, origin) in [("/orders/1", "https://other.example.com"), ("/billing/1", SPA_ORIGIN), ("/", SPA_ORIGIN)] {
        assert_eq!(preflight(path, origin).await.expect(401).header("access-control-allow-origin"), None);
    }
    let with_cookie = scene.browser.post("/orders/1").header("origin", SPA_ORIGIN);
    with_cookie.header("sec-fetch-site", "cross-site").await.expect(403);
}

#[tokio::test]
async fn a_service_account_can_narrow_its_token_to_one_api() {
    let scene = Scene::with_apis().await;
    let account = admin(&scene, "POST /service-accounts", json!({ "name": "ci" })).await.expect(201);
    let service = App { id: account.string("client_id"), secret: account.string("client_secret"), ..scene.wiki() };
    let grant = |audience| service.post("token", &[("grant_type", "client_credentials"), ("audience", audience)], &[]);

    let token = grant(BILLING).await.expect(200).string("access_token");
    scene.get("/billing/1").bearer(&token).await.expect(200);
    scene.get("/orders/1").bearer(&token).await.expect(401);
    expect_error(grant("https://unknown.example.com").await, 400, "invalid_target");
}

#[tokio::test]
async fn a_config_that_misuses_audiences_is_refused_with_its_cause() {
    let client = |keys: &str| format!("[upstreams.app]\nservers = 'builtin:whoami'\n[clients.x]\n{keys}");
    let with_secret = |keys: &str| client(&format!("secret = '{SECRET}'\n{keys}"));
    let team = "routes = [{ host = 'team.example.com', upstream = 'team' }]\n\
        [upstreams.team]\nservers = 'http://team:80'\n";
    let main = "include = ['team.toml']\npublic_url = 'https://auth.example.com'\n\
        [upstreams.app]\nservers = 'builtin:whoami'\naudience = 'main-api'";
    let team_client = |keys: &str| format!("{team}audience = 'own'\n[clients.x]\nsecret = '{SECRET}'\n{keys}");
    let cases = [
        (with_secret("audiences = ['a b']"), String::new(), "cannot be an audience"),
        (with_secret("audiences = ['doorward:session']"), String::new(), "cannot be an audience"),
        (with_secret("exchange_from = ['app']"), String::new(), "no API to get a token for"),
        (with_secret("audiences = ['a']\nexchange_from = ['ap']"), String::new(), "clients.x.exchange_from"),
        (client("audiences = ['a']\nexchange_from = ['app']"), String::new(), "public client"),
        ("routes = [{ upstream = 'app', audience = 'a' }]".into(), String::new(), "move it to the route's upstream"),
        (main.into(), format!("{team}audience = 'main-api'"), "only one file can have it"),
        (main.into(), team_client("audiences = ['main-api']"), "goes in the main file"),
        (main.into(), team_client("audiences = ['own']\nexchange_from = ['app']"), "clients.x.exchange_from"),
    ];
    for (config, included, cause) in cases {
        let mut gateway = Gateway::unconfigured();
        gateway.configure(&config);
        std::fs::write(gateway.dir().join("team.toml"), included).unwrap();
        gateway.run(&["check"]).await.expect(2, cause);
    }
}

#[tokio::test]
async fn a_final_slash_makes_no_other_audience() {
    let mut scene = Scene::with_apis().await;
    scene.reload_with(&format!("'{SHOP}', '{ORDERS}']"), &format!("'{ORDERS}/']")).await;
    let token = scene.api_token(ORDERS, "openid").await;
    let reply = scene.get("/orders/1").header("origin", SPA_ORIGIN).bearer(&token).await.expect(200);
    assert_eq!(reply.header("access-control-allow-origin"), Some(SPA_ORIGIN));
}

#[tokio::test]
async fn check_warns_of_a_chain_that_cannot_work() {
    let config = format!(
        "include = ['*.app']\npublic_url = 'https://auth.example.com'\n[upstreams.app]\nservers = 'builtin:whoami'
         [clients.x]\nsecret = '{SECRET}'\naudiences = ['app']\nexchange_from = ['ap']
         [clients.y]\nsecret = '{SECRET}'\naudiences = ['other']\nexchange_from = ['app']"
    );
    for warning in ["not its `audience`", "no file has the upstream \"ap\"", "is sent no assertion"] {
        Gateway::new(&config).run(&["check"]).await.expect(0, warning);
    }
}

#[tokio::test]
async fn a_terminal_that_asks_for_an_api_gets_nothing_wider_and_an_apps_row_shows_all_that_it_holds() {
    let scene = Scene::with_apis().await;
    let asked = scene.post("/_auth/oauth/device").form(&[("client_id", "tool"), ("audience", ORDERS)]).await;
    expect_error(asked, 400, "invalid_target");

    scene.api_token(ORDERS, "openid").await;
    scene.api_token(ORDERS, "openid orders:read").await;
    let page = scene.browser.navigate("/_auth/account").await.expect(200).text();
    assert!(page.contains("<code>orders:read</code> <code>*</code>"), "{page}");
}
