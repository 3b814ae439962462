//! Every kind of token at every kind of door.

use super::*;
use crate::backends::{ISSUER, jwt};

/// An API that `wiki` may call, and that exchanges what it is sent for a token to itself.
fn orders_api(backend: &Backend) -> String {
    let upstream = backend.upstream().replace("upstreams.app", "upstreams.orders");
    format!(
        "audiences = ['orders']
         [clients.orders]\nsecret = '{SECRET}'\naudiences = ['orders']\nexchange_from = ['orders']
         {upstream}audience = 'orders'\njwt_header = 'X-Assertion'
         [[routes]]\npath = '/orders'\nupstream = 'orders'\n"
    )
}

#[tokio::test]
async fn only_the_intended_pairs_open_and_no_backend_gets_a_token() {
    let backend = Backend::start().await;
    let signed =
        wiki().replace("clients.wiki", "clients.signed") + "access_token_format = 'jwt'\naudiences = ['orders']\n";
    let signing_backend = format!(
        "[clients.relay]\nsecret = '{SECRET}'\naudiences = ['orders']\nexchange_from = ['orders']\naccess_token_format = 'jwt'\n"
    );
    let workload = ISSUER.replace("issuers.ci", "issuers.jobs").replace("ci.example", "jobs.example");
    let workload = workload + "upstreams = ['orders']\n";
    let more = format!("device_flow = true\n{}{signed}{signing_backend}{ISSUER}{workload}", orders_api(&backend));
    let top = "trusted_proxies = ['127.0.0.1']\nforward_auth.ingress = 'traefik'";
    let scene = Scene::before(backend, Gateway::unconfigured(), top, &more).await;
    let (wiki, offline) = (scene.wiki(), [("scope", "openid offline_access")]);
    let (app, (agent, for_mcp)) = (wiki.sign_in(&scene.browser, &offline).await, scene.agent().await);
    let for_other = App::register(&scene, "/other/mcp").await.sign_in(&scene.browser, &[("scope", "")]).await;
    let by_device = wiki.sign_in_by_device(&scene.browser, &[]).await;
    let account = admin(&scene, "POST /service-accounts", json!({ "name": "ci" })).await.expect(201);
    let service = App { id: account.string("client_id"), secret: account.string("client_secret"), ..wiki.clone() };
    let grant = async |resource: &str| {
        service
            .post("token", &[("grant_type", "client_credentials"), ("resource", resource)], &[])
            .await
            .string("access_token")
    };
    let fixed =
        admin(&scene, "POST /service-accounts/ci/tokens", json!({ "name": "x", "scopes": ["*"] })).await.expect(201);
    let (access, refresh) = scene.token_pair("ada").await;
    let signed = async |resource: &str| {
        let app = App { id: "signed".into(), ..wiki.clone() };
        app.sign_in(&scene.browser, &[("resource", resource)]).await.string("access_token")
    };
    let for_api = async |scope: &str| {
        wiki.sign_in(&scene.browser, &[("resource", "orders"), ("scope", scope)]).await.string("access_token")
    };
    let assertion = scene.browser.get("/orders").await.echo().header("x-assertion").unwrap().to_owned();
    let exchanged = scene.exchange("orders", &assertion, "orders", &[]).await.expect(200).string("access_token");

    let exchanged_jwt = scene.exchange("relay", &assertion, "orders", &[]).await.expect(200).string("access_token");

    let routes = "route forward-auth mcp other-mcp orders orders-forward-auth";
    let orders = "orders orders-forward-auth exchange introspect";
    let person = format!("{routes} api page");
    let table = [
        // First, since it soon expires.
        ("an assertion", assertion, "exchange"),
        ("a terminal's access token", access, &*person),
        ("a personal token", scene.browser.create_token().await, &person),
        ("another issuer's JWT", jwt(json!({ "sub": "job" })), &format!("{routes} api")),
        (
            "the same, kept to one upstream",
            jwt(json!({ "sub": "job", "iss": "https://jobs.example" })),
            "orders orders-forward-auth",
        ),
        ("a service account's token", fixed.string("token"), &format!("{routes} api")),
        ("a client credentials token", grant("").await, &format!("{routes} api")),
        ("the same, for one server", grant(&scene.url("/mcp")).await, "mcp"),
        ("an app's access token", app.string("access_token"), "userinfo"),
        ("the same, from the device flow", by_device.string("access_token"), "userinfo"),
        ("an agent's access token", for_mcp.string("access_token"), "mcp userinfo"),
        ("that for the other server", for_other.string("access_token"), "other-mcp"),
        ("an app's JWT access token", signed("").await, "userinfo"),
        ("the same, for one server", signed(&scene.url("/mcp")).await, "mcp userinfo"),
        ("the same, for an API", signed("orders").await, &format!("{orders} userinfo")),
        ("an API's token", for_api("orders:read").await, orders),
        ("the same, with openid", for_api("openid").await, &format!("{orders} userinfo")),
        ("a client credentials token for one API", grant("orders").await, orders),
        ("an exchanged token", exchanged.clone(), orders),
        ("the same, as a JWT", exchanged_jwt, orders),
        ("an ID token", app.string("id_token"), ""),
        ("an agent's ID token", for_mcp.string("id_token"), ""),
        ("a client secret", service.secret.clone(), ""),
        ("a cookie's value", scene.browser.cookie("doorward_session").unwrap(), ""),
        ("a code", wiki.code(&scene.browser, &[]).await, "redeem"),
        ("a terminal's refresh token", refresh, "refresh app-refresh agent-refresh"),
        ("an app's refresh token", app.string("refresh_token"), "app-refresh"),
        ("one without `offline_access`", by_device.string("refresh_token"), "app-refresh"),
        ("an agent's refresh token", for_mcp.string("refresh_token"), "agent-refresh"),
    ];
    for (what, token, intended) in &table {
        let doors = [
            ("route", scene.get("/").bearer(token)),
            ("forward-auth", scene.forward_auth("/").bearer(token)),
            ("mcp", scene.post("/mcp").bearer(token).json(&tool_call("add"))),
            ("other-mcp", scene.post("/other/mcp").bearer(token).json(&tool_call("add"))),
            ("orders", scene.get("/orders").bearer(token)),
            ("orders-forward-auth", scene.forward_auth("/orders").bearer(token)),
            ("exchange", scene.exchange("orders", token, "orders", &[])),
            ("introspect", App { id: "orders".into(), ..wiki.clone() }.post("introspect", &[("token", token)], &[])),
            ("api", scene.get("/_auth/user").bearer(token)),
            ("page", scene.get("/_auth/account").bearer(token)),
            ("userinfo", scene.get("/_auth/oauth/userinfo").bearer(token)),
            ("cookie", scene.get("/").header("cookie", format!("doorward_session={token}"))),
            ("redeem", wiki.redeem(token, &[])),
            ("refresh", scene.post("/_auth/session/refresh").json(&json!({ "refresh_token": token }))),
            ("app-refresh", wiki.refresh(token)),
            ("agent-refresh", agent.refresh(token)),
        ];
        let mut opened = Vec::new();
        for (door, request) in doors {
            let reply = request.await;
            assert!(
                matches!(reply.status, 200 | 400 | 401 | 403)
                    && !((door.contains("mcp") || door == "orders") && reply.text().contains(token.as_str())),
                "{what}: {reply:?}"
            );
            let is_open = reply.status == 200 && (door != "introspect" || reply.json()["active"] == true);
            opened.extend(is_open.then_some(door));
        }
        assert_eq!(opened.join(" "), if *what == "a cookie's value" { "cookie" } else { intended }, "{what}");
    }

    for token in [
        for_api("openid").await,
        exchanged,
        app.string("access_token"),
        for_mcp.string("access_token"),
        signed("").await,
    ] {
        assert_eq!(scene.get("/public").bearer(&token).await.echo().header("x-forwarded-user"), None);
        assert!(!scene.browser.get("/passes").bearer(&token).await.expect(200).text().contains(&token));
        for path in ["/mcp/../", "/mcp/%2e%2e/", "/mcpx", "/other"] {
            let lines = format!("Authorization: Bearer {token}\r\n");
            assert!(crate::backends::get_exactly(&scene, path, &lines).await.status >= 400, "{path}");
        }
        for line in [
            "POST /_auth/tokens",
            "DELETE /_auth/session",
            "POST /_auth/session/step-up",
            "GET /_auth/sessions",
            "GET /_auth/apps",
        ] {
            let (method, path) = line.split_once(' ').unwrap();
            scene.request(method, path).bearer(&token).json(&json!({})).await.expect(401);
        }
    }
}
