//! Staying signed in: one refresh per session, and only a no about the user ends it.

use futures_util::future::join_all;
use serde_json::json;

use crate::faults::relay::{Mode, Relay};
use crate::support::{COOKIE, Client, EVERYONE, Nats, Site, Socket, eventually, sleep, wait_for};

/// Sessions of alice's whose JWTs have expired. The JWT that a refresh gets lasts long, so each needs one refresh.
async fn expired_sessions<const N: usize>(site: &Site) -> [Client; N] {
    let clients = std::array::from_fn(|_| site.gateway.client());
    site.oidc.set(json!({ "expires_in": 1 })).await;
    for client in &clients {
        client.visit(&site.oidc.authorize(client, "/", "alice").await).await;
        assert!(client.cookie(COOKIE).is_some());
    }
    site.oidc.set(json!({ "expires_in": 3600 })).await;
    sleep(2.0).await;
    clients
}

/// Waits out 503s, and requires that the session then works.
async fn recovers(client: &Client, url: &str) {
    let reply =
        wait_for("the 503s end", async || Some(client.get(url).await).filter(|reply| reply.status != 503)).await;
    assert_eq!(reply.echo().header("x-forwarded-user"), Some("company:alice"));
}

#[tokio::test]
async fn fifty_requests_at_two_replicas_cause_one_refresh() {
    let (site, second, _nats) = Site::replicated("", EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    assert_eq!(site.oidc.seen().await.refreshes, 0, "nothing refreshes on a timer");

    let requests = [&site.gateway, &second].repeat(25).into_iter().map(|replica| client.get(&replica.url("/")));
    for reply in join_all(requests.map(IntoFuture::into_future)).await {
        reply.expect(200);
    }

    let seen = site.oidc.seen().await;
    assert_eq!((seen.refreshes, seen.refusals, site.backend.hits()), (1, 0, 50));
}

#[tokio::test]
async fn replicas_take_turns_with_the_rotating_refresh_token_every_token_lifetime() {
    let (site, second, _nats) = Site::replicated("session.token_lifetime = \"1s\"", EVERYONE).await;
    let client = site.sign_in("alice").await;
    let cookie = client.cookie(COOKIE);

    for replica in [&second, &site.gateway, &second] {
        let before = site.oidc.seen().await.refreshes;
        sleep(2.0).await;
        client.get(&replica.url("/")).await.expect(200);
        assert_eq!(site.oidc.seen().await.refreshes, before + 1);
    }

    assert_eq!(client.cookie(COOKIE), cookie);
}

#[tokio::test]
async fn a_post_that_causes_a_refresh_keeps_its_body() {
    let site = Site::start("", EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    let body = "0123456789".repeat(200_000);

    let echo = client.post("/upload").header("sec-fetch-site", "same-origin").body(body.clone()).await.echo();

    assert!(echo.method == "POST" && echo.body == body);
    assert_eq!(site.oidc.seen().await.refreshes, 1);
}

#[tokio::test]
async fn a_refresh_finishes_when_its_request_is_cancelled() {
    let site = Site::start("", EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    site.oidc.set(json!({ "hold": "after" })).await;

    tokio::select! {
        reply = client.get("/") => panic!("answered before the provider did: {reply:?}"),
        () = site.oidc.wait_until_holding() => {}
    }
    // Time for the gateway to notice that the client has gone.
    sleep(0.5).await;
    site.oidc.set(json!({ "hold": null })).await;

    client.get("/").await.expect(200);
    let seen = site.oidc.seen().await;
    assert_eq!((seen.refreshes, seen.refusals), (1, 0));
}

#[tokio::test]
async fn sigterm_lets_a_refresh_finish() {
    let (site, second, _nats) = Site::replicated("", EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    site.oidc.set(json!({ "hold": "after" })).await;
    tokio::select! {
        reply = client.get("/") => panic!("answered before the provider did: {reply:?}"),
        () = site.oidc.wait_until_holding() => {}
    }

    site.gateway.terminate();
    sleep(1.0).await;
    site.oidc.set(json!({ "hold": null })).await;
    site.gateway.exited().await;

    recovers(&client, &second.url("/")).await;
}

#[tokio::test]
async fn another_replica_takes_over_the_lease_of_a_dead_one() {
    let (site, second, _nats) = Site::replicated("", EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    site.oidc.set(json!({ "hold": "before" })).await;
    let doomed = tokio::spawn(client.get("/").try_send());
    site.oidc.wait_until_holding().await;

    site.gateway.kill();
    assert!(doomed.await.unwrap().is_err());
    site.oidc.set(json!({ "hold": null })).await;

    recovers(&client, &second.url("/")).await;
    assert_eq!(site.oidc.seen().await.refreshes, 1);
}

#[tokio::test]
async fn a_live_replica_keeps_its_lease_while_the_provider_is_slow() {
    let (site, second, _nats) = Site::replicated("limits.provider_timeout = \"30s\"", EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    site.oidc.set(json!({ "hold": "after" })).await;
    let first = tokio::spawn(client.get("/").into_future());
    site.oidc.wait_until_holding().await;

    let rival = tokio::spawn(client.get(&second.url("/")).into_future());
    // Longer than a dead replica's lease lasts.
    sleep(8.0).await;
    site.oidc.set(json!({ "hold": null })).await;

    first.await.unwrap().expect(200);
    rival.await.unwrap().expect(200);
    let seen = site.oidc.seen().await;
    assert_eq!((seen.refreshes, seen.refusals), (1, 0));
}

#[tokio::test]
async fn a_frozen_store_does_not_pass_for_the_death_of_a_leases_holder() {
    let patient = "store.max_staleness = \"30s\"\nlimits.provider_timeout = \"30s\"";
    let (site, second, nats) = Site::replicated(patient, EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    site.oidc.set(json!({ "hold": "after" })).await;
    let first = tokio::spawn(client.get("/").into_future());
    site.oidc.wait_until_holding().await;
    let rival = tokio::spawn(client.get(&second.url("/")).into_future());
    sleep(1.5).await;

    // The rival hears from the store again first, just after a dead replica's lease would have run out.
    site.gateway.pause();
    nats.pause();
    sleep(5.5).await;
    nats.resume();
    sleep(0.5).await;
    site.gateway.resume();
    site.oidc.set(json!({ "hold": null })).await;

    for reply in [first.await.unwrap(), rival.await.unwrap()] {
        assert!(matches!(reply.status, 200 | 503), "{reply:?}");
    }
    recovers(&client, &second.url("/")).await;
    let seen = site.oidc.seen().await;
    assert_eq!((seen.refreshes, seen.refusals), (1, 0));
}

#[tokio::test]
async fn a_replica_that_stalls_and_loses_its_lease_does_not_ask_the_provider() {
    let nats = Nats::start().await;
    let relay = Relay::start([nats.url.as_str()].into_iter()).await;
    let site = Site::start(&nats.config().replace(&nats.url, &relay.urls[0]), EVERYONE).await;
    let second = site.replica(&nats.config(), EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    relay.set(Mode::FrozenAfterWrite);
    let stalled = tokio::spawn(client.get("/").into_future());
    eventually("the lease is taken", async || relay.is_frozen()).await;

    // Longer than a lease's beat, and shorter than the wait for NATS. A takeover would outlast that; a logout does not.
    let logout = client.post(&second.endpoint("/logout")).header("sec-fetch-site", "same-origin");
    tokio::join!(logout.into_future(), sleep(1.1)).0.expect(303);
    relay.set(Mode::Faithful);

    let reply = stalled.await.unwrap();
    assert!(matches!(reply.status, 401 | 503), "{reply:?}");
    let seen = site.oidc.seen().await;
    assert_eq!((seen.refreshes, seen.refusals), (0, 0));
}

#[tokio::test]
async fn a_logout_during_a_refresh_stays_a_logout() {
    let (mut site, second, _nats) = Site::replicated("", EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    let cookie = client.cookie_header("/");
    site.oidc.set(json!({ "hold": "after" })).await;
    let refreshing = tokio::spawn(client.get("/").into_future());
    site.oidc.wait_until_holding().await;

    client.post(&second.endpoint("/logout")).header("sec-fetch-site", "same-origin").await.expect(303);
    site.oidc.set(json!({ "hold": null })).await;

    refreshing.await.unwrap().expect(401);
    second.get("/").header("cookie", &cookie).await.expect(401);
    site.gateway.restart().await;
    site.gateway.get("/").header("cookie", &cookie).await.expect(401);
    assert_eq!(site.backend.hits(), 0);
}

#[tokio::test]
async fn a_provider_error_that_is_not_about_the_user_gives_503_and_keeps_the_session() {
    let fail = |status: u16, body| json!({ "fail": { "token": { "status": status, "body": body } } });
    let faults: [_; 6] = [
        fail(500, json!("out of order")),
        fail(429, json!({ "error": "slow_down" })),
        fail(401, json!({ "error": "invalid_client" })),
        fail(400, json!({ "error": "temporarily_unavailable" })),
        fail(200, json!("<html>a captive portal</html>")),
        // By now the provider has rotated the refresh token, and the new one must not be lost.
        json!({ "fail": { "userinfo": { "status": 500, "body": "out of order" } } }),
    ];
    let site = Site::start("", EVERYONE).await;
    let clients: [Client; 6] = expired_sessions(&site).await;

    for (fault, client) in faults.iter().zip(&clients) {
        site.oidc.set(fault.clone()).await;
        let reply = client.get("/").await;
        assert_eq!(reply.status, 503, "{fault}: {reply:?}");
        assert_eq!(reply.expect_problem(503, "provider_unavailable").header("set-cookie"), None, "{fault}");
        client.visit("/").await.expect(503);
    }

    site.oidc.set(json!({ "fail": {} })).await;
    for client in &clients {
        recovers(client, "/").await;
    }
}

#[tokio::test]
async fn a_provider_that_is_down_or_silent_gives_503_and_keeps_the_session() {
    let site = Site::start("limits.provider_timeout = \"4s\"", EVERYONE).await;
    let [first, second] = expired_sessions(&site).await;

    site.oidc.down().await;
    first.get("/").await.expect_problem(503, "provider_unavailable");
    site.oidc.up().await;
    recovers(&first, "/").await;

    site.oidc.set(json!({ "hold": "before" })).await;
    second.get("/").await.expect_problem(503, "provider_unavailable");
    site.oidc.set(json!({ "hold": null })).await;
    recovers(&second, "/").await;
}

#[tokio::test]
async fn a_store_outage_during_a_refresh_loses_no_session() {
    let (site, _second, mut nats) = Site::replicated("", EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    site.oidc.set(json!({ "hold": "after" })).await;
    let refreshing = tokio::spawn(client.get("/").into_future());
    site.oidc.wait_until_holding().await;

    nats.stop().await;
    site.oidc.set(json!({ "hold": null })).await;
    sleep(4.0).await;
    nats.restart().await;

    let reply = refreshing.await.unwrap();
    assert!(matches!(reply.status, 200 | 503), "{reply:?}");
    recovers(&client, "/").await;
    assert_eq!(site.oidc.seen().await.refusals, 0);
}

#[tokio::test]
async fn a_refresh_passes_with_a_new_signing_key() {
    let site = Site::start("", EVERYONE).await;
    let [client] = expired_sessions(&site).await;

    site.oidc.rotate_key().await;

    client.get("/").await.expect(200);
    assert_eq!(site.oidc.seen().await.refreshes, 1);
}

#[tokio::test]
async fn a_refresh_that_names_another_user_does_not_pass() {
    let site = Site::start("", &format!("{EVERYONE}userinfo = false")).await;
    let [client] = expired_sessions(&site).await;
    site.oidc.set(json!({ "id_token": { "claims": { "sub": "bob" } } })).await;

    let reply = client.get("/").await;

    assert!(matches!(reply.status, 401 | 503), "{reply:?}");
}

#[tokio::test]
async fn a_refresh_brings_new_groups_and_roles() {
    let site = Site::start("", &format!("{EVERYONE}roles = {{ admin = [\"ops\"] }}")).await;
    site.oidc.account("alice", json!({ "groups": ["ops"] })).await;
    let [client] = expired_sessions(&site).await;

    site.oidc.account("alice", json!({ "groups": ["dev"] })).await;

    let echo = client.get("/").await.echo();
    assert_eq!((echo.header("x-forwarded-groups"), echo.header("x-forwarded-roles")), (Some("dev"), Some("user")));
}

#[tokio::test]
async fn a_user_who_is_removed_or_no_longer_admitted_is_out_and_their_tokens_wait_for_their_return() {
    let site = Site::start("session.token_lifetime = \"1s\"", r#"admit = { groups = ["staff"] }"#).await;
    let staff = json!({ "groups": ["staff"] });

    for (sub, afterwards) in [("removed", json!(null)), ("moved", json!({ "groups": ["alumni"] }))] {
        site.oidc.account(sub, staff.clone()).await;
        let client = site.sign_in(sub).await;
        let (cookie, token) = (client.cookie_header("/"), client.create_token().await);
        site.gateway.get("/").bearer(&token).await.expect(200);

        site.oidc.account(sub, afterwards).await;
        sleep(2.0).await;
        client.get("/").await.expect(401);
        site.gateway.get("/").bearer(&token).await.expect(401);

        site.oidc.account(sub, staff.clone()).await;
        site.gateway.get("/").bearer(&token).await.expect(401);
        site.sign_in(sub).await;
        site.gateway.get("/").bearer(&token).await.expect(200);
        site.gateway.get("/").header("cookie", cookie).await.expect(401);
    }
}

#[tokio::test]
async fn an_open_websocket_is_judged_again_and_closes_when_its_user_is_removed() {
    let site = Site::start("session.token_lifetime = \"1s\"", EVERYONE).await;
    let cookie = site.sign_in("alice").await.cookie_header("/");
    let mut socket = Socket::open(site.gateway.port, "/live", &[("cookie", &cookie)]).await.unwrap();
    let before = site.oidc.seen().await.refreshes;
    eventually("the socket causes refreshes", async || site.oidc.seen().await.refreshes >= before + 2).await;
    assert!(socket.echoes().await);

    site.oidc.account("alice", json!(null)).await;

    socket.closed().await;
}

#[tokio::test]
async fn a_refresh_with_no_id_token_does_not_bring_back_removed_groups() {
    let site = Site::start("", &format!("{EVERYONE}roles = {{ admin = [\"ops\"] }}")).await;
    // Userinfo shows the removal by leaving the claim out. Where it never had the claim, a newer sign-in shows it.
    for (claims_in, signs_in_again) in [("both", false), ("id_token", true)] {
        site.oidc.set(json!({ "claims_in": claims_in, "amend": {} })).await;
        site.oidc.account("alice", json!({ "groups": ["ops"] })).await;
        let [client] = expired_sessions(&site).await;
        site.oidc.account("alice", json!({})).await;
        if signs_in_again {
            site.sign_in("alice").await;
        }
        site.oidc.set(json!({ "amend": { "token": { "id_token": null } } })).await;

        let echo = client.get("/").await.echo();

        let held = (echo.header("x-forwarded-groups"), echo.header("x-forwarded-roles"));
        assert_eq!(held, (None, Some("user")), "{claims_in}");
    }
}

#[tokio::test]
async fn a_refresh_that_is_answered_after_provider_timeout_loses_no_session() {
    let site = Site::start("limits.provider_timeout = \"3s\"", EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    site.oidc.set(json!({ "hold": "after" })).await;

    client.get("/").await.expect_problem(503, "provider_unavailable");
    site.oidc.set(json!({ "hold": null })).await;

    recovers(&client, "/").await;
    let seen = site.oidc.seen().await;
    assert_eq!((seen.refreshes, seen.refusals), (1, 0));
}

#[tokio::test]
async fn the_refusal_of_a_stale_session_suspends_no_token_after_a_newer_sign_in() {
    let site = Site::start("", EVERYONE).await;
    let [stale] = expired_sessions(&site).await;
    let fresh = site.sign_in("alice").await;
    let token = fresh.create_token().await;
    site.oidc.set(json!({ "fail": { "token": { "status": 400, "body": { "error": "invalid_grant" } } } })).await;

    stale.get("/").await.expect(401);

    site.gateway.get("/").bearer(&token).await.expect(200);
    fresh.get("/").await.expect(200);
}

#[tokio::test]
async fn after_five_failed_refreshes_the_provider_is_asked_once_a_second() {
    let site = Site::start("", EVERYONE).await;
    let [client] = expired_sessions(&site).await;
    site.oidc.set(json!({ "fail": { "token": { "status": 429, "body": { "error": "slow_down" } } } })).await;

    let start = std::time::Instant::now();
    for _ in 0..60 {
        client.get("/").await.expect_problem(503, "provider_unavailable");
    }

    let (calls, seconds) = (site.oidc.seen().await.refusals, start.elapsed().as_secs() as usize);
    assert!((5..=5 + seconds).contains(&calls), "{calls} calls in {seconds} s");
    site.oidc.set(json!({ "fail": {} })).await;
    recovers(&client, "/").await;
}
