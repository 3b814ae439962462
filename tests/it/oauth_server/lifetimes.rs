//! A client's own lifetimes.

use super::*;
use crate::faults::clocks::{set_clock, with_own_clock};
use crate::operations::reconfigure;
use crate::support::{EVERYONE, NOT_OFFLINE, Site, eventually};

const OFFLINE: Pairs<'static> = &[("scope", "openid offline_access")];

fn life(tokens: &Reply) -> u64 {
    let claims = claims(tokens);
    claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap()
}

#[tokio::test]
async fn a_long_token_is_revoked_at_once_and_none_outlasts_its_grant() {
    let mut scene = Scene::start("", "token_lifetime = '12h'").await;
    let app = scene.wiki();
    let tokens = app.sign_in(&scene.browser, OFFLINE).await;
    let renewed = app.refresh(&tokens.string("refresh_token")).await.expect(200);
    for tokens in [&tokens, &renewed] {
        assert_eq!([life(tokens), tokens.json()["expires_in"].as_u64().unwrap()], [43_200; 2]);
    }
    assert_eq!(scene.agent().await.1.json()["expires_in"], 1800);
    app.userinfo(&tokens).await.expect(200);
    app.post("revoke", &[("token", &renewed.string("access_token"))], &[]).await.expect(200);
    app.userinfo(&tokens).await.expect(401);

    let earlier = app.sign_in(&scene.browser, OFFLINE).await;
    let config = |keys| Scene::config(&scene.backend, "", keys);
    let [hour, second] = ["token_lifetime = '12h'\nrefresh_lifetime = '1h'", "refresh_lifetime = '1s'"].map(config);
    reconfigure(&mut scene.gateway, &hour).await;
    assert_eq!(life(&app.sign_in(&scene.browser, OFFLINE).await), 3600);
    reconfigure(&mut scene.gateway, &second).await;
    eventually("the shorter lifetime holds", async || app.userinfo(&earlier).await.status == 401).await;
    expect_error(app.refresh(&earlier.string("refresh_token")).await, 400, "invalid_grant");
}

async fn start_with_clock(keys: &str) -> Scene {
    Scene::before(Backend::start().await, with_own_clock(Gateway::unconfigured()), "", keys).await
}

async fn move_clock(scene: &mut Scene, offset: &str) {
    set_clock(scene, offset);
    scene.gateway.restart().await;
}

#[tokio::test]
async fn only_an_offline_grant_outlasts_the_session_and_its_idle_time() {
    let mut scene = start_with_clock("refresh_lifetime = '90d'\ntoken_lifetime = '60d'").await;
    let app = scene.wiki();
    let for_server = App { resource: scene.url("/mcp"), ..scene.wiki() }.sign_in(&scene.browser, OFFLINE).await;
    let offline = app.sign_in(&scene.browser, OFFLINE).await;
    let online = app.sign_in(&scene.browser, &[]).await;
    assert_eq!(life(&online), 7 * 24 * 3600);

    move_clock(&mut scene, "+50d").await;
    app.userinfo(&online).await.expect(401);
    app.userinfo(&offline).await.expect(200);
    app.refresh(&for_server.string("refresh_token")).await.expect(200);
    let renewed = app.refresh(&offline.string("refresh_token")).await.expect(200);

    move_clock(&mut scene, "+91d").await;
    app.userinfo(&renewed).await.expect(401);
    expect_error(app.refresh(&renewed.string("refresh_token")).await, 400, "invalid_grant");
}

#[tokio::test]
async fn a_long_token_does_not_delay_a_providers_refusal() {
    let rest = format!("{EVERYONE}{NOT_OFFLINE}{}token_lifetime = '12h'", wiki());
    let site = Site::start("session.token_lifetime = '2s'", &rest).await;
    let app = App::wiki(&site.gateway);
    let tokens = app.sign_in(&site.sign_in("alice").await, &[]).await;
    app.userinfo(&tokens).await.expect(200);
    site.oidc.account("alice", Value::Null).await;
    eventually("the provider's no reaches the app", async || app.userinfo(&tokens).await.status == 401).await;
}

#[tokio::test]
async fn a_key_is_published_for_as_long_as_a_token_that_it_signed() {
    let mut scene = start_with_clock("").await;
    let longer = Scene::config(&scene.backend, "", "token_lifetime = '12h'");
    reconfigure(&mut scene.gateway, &longer).await;
    let token = scene.wiki().sign_in(&scene.browser, &[]).await.string("id_token");
    let short_token = scene.access_token(ADMIN).await;
    admin(&scene, "POST /keys/rotate", json!({})).await.expect(200);
    let is_published = async |token: &str| {
        scene.get("/_auth/oauth/jwks.json").await.expect(200).text().contains(part(token, 0)["kid"].as_str().unwrap())
    };

    set_clock(&scene, "+11h");
    eventually("the short token's key is gone", async || !is_published(&short_token).await).await;
    assert!(is_published(&token).await);
    set_clock(&scene, "+13h");
    eventually("the long token's key is gone", async || !is_published(&token).await).await;
}
