//! Tokens for APIs, while a replica of release 0.2.0 shares the store. It knows of no APIs.

use super::apis::{self, ORDERS};
use super::*;
use crate::support::Nats;

#[tokio::test]
async fn the_previous_release_opens_nothing_with_an_apis_token_and_leaves_it_working() {
    let (nats, backend) = tokio::join!(Nats::start(), Backend::start());
    let gateway = Gateway::start(&format!("{}{}", nats.config(), apis::config(&backend))).await;
    let top = format!("public_url = '{}'\n{}", gateway.origin, nats.config());
    let spa = "[clients.spa]\nredirect_uris = ['https://spa.example.com/callback']\n";
    let shop = wiki().replace("clients.wiki", "clients.shop");
    let old_config = format!("{top}{}{spa}{shop}", Scene::config(&backend, "", ""));
    let old = Gateway::new(&old_config).previous().started().await;
    let scene = Scene { browser: gateway.signed_in(ADMIN).await, gateway, backend };

    let online = scene.spa(ORDERS).sign_in(&scene.browser, &[]).await;
    let offline = scene.spa(ORDERS).sign_in(&scene.browser, &[("scope", "openid offline_access")]).await;
    let account = admin(&scene, "POST /service-accounts", json!({ "name": "ci" })).await.expect(201);
    let service = App { id: account.string("client_id"), secret: account.string("client_secret"), ..scene.wiki() };
    let of_service = service.post("token", &[("grant_type", "client_credentials"), ("audience", ORDERS)], &[]).await;
    let mut tokens = Vec::from([&online, &offline, &of_service].map(|reply| reply.string("access_token")));
    tokens.push(scene.for_orders(scene.browser.get("/shop/1")).await);

    scene.browser.get(&old.url("/")).await.expect(200);
    for token in &tokens {
        for path in ["/", "/mcp", "/_auth/user", "/_auth/oauth/userinfo"] {
            old.get(path).bearer(token).await.expect(401);
        }
        assert_eq!(old.get("/public").bearer(token).await.echo().header("x-forwarded-user"), None);
    }
    let old_spa = App::public(&old, "spa", "");
    let refresh_token = offline.string("refresh_token");
    expect_error(old_spa.refresh(&refresh_token).await, 400, "invalid_grant");
    let resealed = old.api(&old.access_token(ADMIN).await, "POST /keys/reseal").await.expect(200);
    assert_eq!(resealed.json()["unreadable"], json!([]));

    tokens.push(scene.spa(ORDERS).refresh(&refresh_token).await.expect(200).string("access_token"));
    for token in &tokens {
        scene.get("/orders/1").bearer(token).await.expect(200);
    }
    scene.browser.delete(&old.endpoint("/session")).header("sec-fetch-site", "same-origin").await.expect(204);
    for token in [&tokens[0], &tokens[3]] {
        let is_refused = async || scene.get("/orders/1").bearer(token).await.status == 401;
        crate::support::eventually("the sign-out at the old replica has ended it", is_refused).await;
    }
}
