//! How long sessions last, and how long a provider's word for a user does.

use std::time::Instant;

use serde_json::json;

use crate::support::{ADMIN, Client, EVERYONE, Gateway, LOCAL, NOT_OFFLINE, Site, eventually, sleep};

/// Uses a session without a break, and gives the seconds from `start` until it is refused.
async fn lasts(client: &Client, start: Instant) -> f64 {
    eventually("the session ends", async || client.get("/").await.status != 200).await;
    client.get("/").await.expect(401);
    start.elapsed().as_secs_f64()
}

#[tokio::test]
async fn use_keeps_a_session_alive_and_idleness_ends_it() {
    let gateway = Gateway::start(&format!("session.idle = \"4s\"\n{LOCAL}")).await;
    let (busy, idle) = (gateway.signed_in(ADMIN).await, gateway.signed_in(ADMIN).await);
    idle.get("/").await.expect(200);

    for _ in 0..28 {
        busy.get("/").await.expect(200);
        sleep(0.25).await;
    }

    idle.get("/").await.expect(401);
}

#[tokio::test]
async fn a_session_ends_at_its_lifetime_however_often_it_is_refreshed() {
    let site = Site::start("session = { lifetime = \"6s\", token_lifetime = \"1s\" }", EVERYONE).await;
    let start = Instant::now();
    let client = site.sign_in("alice").await;

    assert!(lasts(&client, start).await >= 5.0);
    assert!(site.oidc.seen().await.refreshes > 0);
}

#[tokio::test]
async fn without_a_refresh_token_a_session_lives_out_its_own_lifetime() {
    let site = Site::start("session = { lifetime = \"6s\", token_lifetime = \"1s\" }", EVERYONE).await;
    site.oidc.set(json!({ "refresh_tokens": false, "expires_in": 1 })).await;
    let start = Instant::now();
    let client = site.sign_in("alice").await;
    // Nothing is left to ask the provider with.
    site.oidc.down().await;

    assert!(lasts(&client, start).await >= 5.0);
}

#[tokio::test]
async fn check_says_what_a_provider_without_refresh_tokens_gives_up() {
    let site = Site::new("", &format!("{EVERYONE}scopes = [\"openid\", \"email\"]")).await;

    let output = site.gateway.run(&["check"]).await;

    assert_eq!(output.code, Some(0), "{output:?}");
    assert!(output.stderr.contains("warning:") && output.stderr.contains("refresh token"), "{output:?}");
    assert!(output.stderr.contains("tokens and terminals for `confirm_within`"), "{output:?}");
}

#[tokio::test]
async fn with_no_offline_grant_tokens_pause_when_the_provider_has_not_vouched_within_confirm_within() {
    let site = Site::start("", &format!("{EVERYONE}{NOT_OFFLINE}confirm_within = \"4s\"")).await;
    let token = site.sign_in("alice").await.create_token().await;
    let request = site.gateway.get("/").bearer(&token);

    eventually("the token pauses", async || request.clone().await.status == 401).await;

    site.sign_in("alice").await;
    assert_eq!(request.await.echo().header("x-forwarded-user"), Some("company:alice"));
}

#[tokio::test]
async fn a_refresh_counts_as_the_provider_vouching() {
    let site =
        Site::start("session.token_lifetime = \"1s\"", &format!("{EVERYONE}{NOT_OFFLINE}confirm_within = \"4s\""))
            .await;
    let client = site.sign_in("alice").await;
    let token = client.create_token().await;
    let request = site.gateway.get("/").bearer(&token);
    eventually("the token pauses", async || request.clone().await.status == 401).await;

    client.get("/").await.expect(200);

    request.await.expect(200);
}
