//! The whole job in one run: Chromium, an OpenID provider, NATS and two replicas.

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{Browser, COOKIE, EVERYONE, Site, Socket, sleep};

#[tokio::test]
async fn a_session_is_shared_survives_restarts_refreshes_once_and_ends_everywhere() {
    let browser = Browser::start().await;
    let (Site { gateway: mut a, oidc, backend: _backend }, mut b, _nats) = Site::replicated("", EVERYONE).await;
    oidc.set(json!({ "expires_in": 3 })).await;

    // Chromium signs in through A.
    let tab = browser.open(&a.url("/report?year=2031")).await;
    tab.submit(&[("account", "alice")]).await;
    assert_eq!(tab.shows("company:alice").await.url, a.url("/report?year=2031"));
    let held = browser.cookie(COOKIE).await.unwrap();
    assert_eq!((&held["httpOnly"], &held["sameSite"]), (&json!(true), &json!("Lax")));
    let cookie = format!("{COOKIE}={}", held["value"].as_str().unwrap());

    // B serves the same cookie.
    tab.goto(&b.url("/at-b")).await;
    assert_eq!(tab.shows("company:alice").await.url, b.url("/at-b"));

    // Both restart, and it still works.
    tokio::join!(a.stop(), b.stop());
    tokio::join!(a.restart(), b.restart());
    for replica in [&a, &b] {
        let echo = replica.get("/").header("cookie", &cookie).await.echo();
        assert_eq!(echo.header("x-forwarded-user"), Some("company:alice"));
    }

    // The JWT expires, and fifty requests across both cause one refresh.
    oidc.set(json!({ "expires_in": 3600 })).await;
    let before = oidc.seen().await.refreshes;
    sleep(4.0).await;
    let requests = [&a, &b].repeat(25).into_iter().map(|replica| replica.get("/").header("cookie", &cookie));
    for reply in join_all(requests.map(IntoFuture::into_future)).await {
        assert_eq!(reply.echo().header("x-forwarded-user"), Some("company:alice"));
    }
    let seen = oidc.seen().await;
    assert_eq!((seen.sign_ins, seen.refreshes - before, seen.refusals), (1, 1, 0));

    // Logout at A closes a WebSocket open at B.
    let mut socket = Socket::open(b.port, "/live", &[("cookie", &cookie)]).await.unwrap();
    assert!(socket.echoes().await);
    tab.goto(&a.endpoint("/logout")).await;
    tab.click("Sign out").await;
    socket.closed().await;
    assert_eq!(tab.shows("signed out").await.url, a.endpoint("/signed-out"));
    assert_eq!(browser.cookie(COOKIE).await, None);
    for replica in [&a, &b] {
        replica.get("/").header("cookie", &cookie).await.expect(401);
    }
}
