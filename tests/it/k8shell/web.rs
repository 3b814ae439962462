//! Browsers: signing in through Identity, and the JWT inside a session.

use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt};
use serde_json::{Value, json};

use super::{COOKIE, Cluster, GITHUB, NO_CALLS, SERVICE_TOKEN, claims_of, passed, refused};
use crate::support::{Browser, PASSWORD, eventually};

#[tokio::test]
async fn chromium_signs_in_through_identity_and_then_lets_the_cli_in() {
    let (browser, cluster) = tokio::join!(Browser::start(), Cluster::start(""));
    let Cluster { a, b, .. } = &cluster;

    let tab = browser.open(&a.url("/reports/7?year=2031")).await;
    tab.click("gitlab").await;
    tab.submit(&[("account", "alice")]).await;
    assert_eq!(tab.shows("alice@example.com").await.url, a.url("/reports/7?year=2031"));
    assert_eq!(browser.cookie(COOKIE).await.unwrap()["httpOnly"], true);
    tab.goto(&b.url("/at-b")).await;
    assert_eq!(tab.shows("alice@example.com").await.url, b.url("/at-b"));

    tab.goto(&a.url(&format!("/api/v1/auth/login?createPAT=true&state=terminal&provider={GITHUB}"))).await;
    tab.submit(&[("account", "alice")]).await;
    tab.click("Allow").await;
    tab.shows("The terminal is signed in").await;
    let token = b.get("/api/v1/auth/token?state=terminal").await.expect(200).string("token");
    passed(b.get("/reports/7").bearer(&token).await, "alice");
}

#[tokio::test]
async fn the_sign_in_page_lists_the_providers_of_identity_that_a_browser_can_use() {
    let cluster = Cluster::start("").await;
    let page = cluster.a.client().navigate("/reports/7").await.expect(200).text();
    assert!(page.contains("github") && page.contains("gitlab"), "{page}");
    assert!(!page.contains("/login/file") && !page.contains("type=\"password\""), "{page}");
    assert_eq!(cluster.identity.calls().await, ["GetAvailableIdentityProviders"]);
    cluster.a.client().visit("/_auth/login/nowhere").await.expect(404);
}

#[tokio::test]
async fn the_password_form_signs_a_browser_in_through_identity() {
    let cluster = Cluster::start("password_form = true").await;
    assert!(cluster.a.client().navigate("/").await.expect(200).text().contains("type=\"password\""));
    passed(cluster.a.signed_in("alice").await.get(&cluster.b.url("/")).await, "alice");
}

#[tokio::test]
async fn a_sign_in_ends_on_any_replica_and_its_jwt_is_sealed_in_nats_for_backends_alone() {
    let cluster = Cluster::start("").await;
    let Cluster { a, b, identity, .. } = &cluster;
    let client = a.client();
    let callback = cluster.authorize(&client, "/_auth/login/idp.k8shell.io%2Fgithub?rd=/reports/7", "alice").await;
    let done = client.visit(&callback.replace(&a.origin, &b.origin)).await.expect(303);
    assert!(done.location().ends_with("/reports/7"), "{done:?}");

    let calls = identity.take_calls().await;
    let names: Vec<_> = calls.iter().map(|call| &call["name"]).collect();
    assert_eq!(names, ["OnboardUserWebFlow", "CompleteUserWebFlow", "FindUser"]);
    let wanted =
        json!({ "provider": GITHUB, "redirect_uri": a.url("/auth/callback"), "cli_state": "", "create_pat": false });
    assert_eq!(calls[0]["request"], wanted);
    for call in &calls {
        assert_eq!(call["authorization"], format!("Bearer {SERVICE_TOKEN}"));
        assert_eq!(call["hasDeadline"], true);
    }

    let echo = client.get(&b.url("/reports/7")).await.echo();
    for (name, value) in [
        ("x-forwarded-user", "alice"),
        ("x-forwarded-preferred-username", "alice"),
        ("x-forwarded-email", "alice@example.com"),
        ("x-forwarded-auth-method", "session"),
        ("x-org", "acme"),
        ("x-uid", "1001"),
    ] {
        assert_eq!(echo.header(name), Some(value), "{name}");
    }
    assert!(echo.header("x-forwarded-roles").unwrap().split(',').any(|role| role == "analyst"));
    assert_eq!(echo.header("cookie"), None);
    let jwt = echo.header("x-jwt").unwrap();
    assert_eq!((&claims_of(jwt)["iss"], &claims_of(jwt)["sub"]), (&json!("identity.k8shell"), &json!("alice")));

    // The other replica has the same JWT, and only NATS can have given it that.
    assert_eq!(client.get("/").await.echo().header("x-jwt"), Some(jwt));
    assert_eq!(identity.calls().await, NO_CALLS);
    let signature = jwt.rsplit('.').next().unwrap();
    assert!(!format!("{done:?}").contains(signature));
    let bucket = cluster.nats.bucket().await;
    let keys: Vec<String> = bucket.keys().await.unwrap().boxed().try_collect().await.unwrap();
    assert!(!keys.is_empty());
    for key in keys {
        let value = bucket.get(&key).await.unwrap().unwrap_or_default();
        assert!(!String::from_utf8_lossy(&value).contains(signature), "{key} holds the JWT in the clear");
    }
}

#[tokio::test]
async fn a_callback_works_once_and_only_in_the_browser_that_began_the_sign_in() {
    let cluster = Cluster::start("").await;
    let (owner, other) = (cluster.a.client(), cluster.a.client());
    let start = format!("/api/v1/auth/login?provider={GITHUB}");
    let callback = cluster.authorize(&owner, &start, "alice").await;
    cluster.authorize(&other, &start, "bob").await;
    let binding = owner.cookie_header(&callback);
    cluster.identity.take_calls().await;

    for stranger in [&other, &cluster.a.client()] {
        stranger.visit(&callback).await.expect(400);
        assert_eq!(stranger.cookie(COOKIE), None);
    }
    owner.visit("/auth/callback?state=unknown&code=1").await.expect(400);
    assert_eq!(cluster.identity.calls().await, NO_CALLS);

    owner.visit(&callback).await.expect(303);
    cluster.a.client().visit(&callback).header("cookie", binding).await.expect(400);
    assert_eq!(cluster.identity.calls().await, ["CompleteUserWebFlow", "FindUser"]);

    let (client, reply) = cluster.try_sign_in("unknown-to-identity").await;
    assert_eq!((reply.status, client.cookie(COOKIE)), (403, None));
}

#[tokio::test]
async fn an_expired_jwt_is_reissued_once_by_the_next_request_and_the_cookie_outlives_it() {
    let cluster = Cluster::start("").await;
    let Cluster { a, b, identity, .. } = &cluster;
    identity.set(json!({ "lifetimes": [3] })).await;
    let client = cluster.sign_in("alice").await;
    let cookie = client.cookie(COOKIE).unwrap();
    identity.take_calls().await;

    // No timer renews it. A POST does, and keeps its body.
    identity.command("outlastShortJwts").await;
    assert_eq!(identity.calls().await, NO_CALLS);
    identity.set(json!({ "lifetimes": [4] })).await;
    let echo = client.post("/reports/7").header("sec-fetch-site", "same-origin").body("figures").await.echo();
    assert_eq!(echo.body, "figures");
    let calls = identity.take_calls().await;
    let [call, check] = &calls[..] else { panic!("{calls:?}") };
    assert_eq!([&call["name"], &check["name"]], ["IssueUserToken", "FindUser"]);
    assert_eq!(call["request"], json!({ "username": "alice", "source": GITHUB }));

    // Asked all the while, the replicas keep that JWT until its last second is over.
    let second = echo.header("x-jwt").unwrap();
    let mut third = String::new();
    eventually("the JWT is replaced", async || {
        let requests = [a, b].repeat(5).into_iter().map(|replica| client.get(&replica.url("/")).into_future());
        let echoes: Vec<_> = join_all(requests).await.into_iter().map(|reply| reply.echo()).collect();
        third = echoes[0].header("x-jwt").unwrap().into();
        third != second
    })
    .await;
    assert!(claims_of(&third)["iat"].as_u64().unwrap() >= claims_of(second)["exp"].as_u64().unwrap());
    for replica in [a, b] {
        let reply = client.get(&replica.url("/")).await;
        assert!(reply.set_cookies().is_empty());
        assert_eq!(reply.echo().header("x-jwt"), Some(&*third));
    }
    assert_eq!(identity.calls().await, ["IssueUserToken", "FindUser"]);
    assert_eq!(client.cookie(COOKIE), Some(cookie));
}

#[tokio::test]
async fn fifty_requests_on_two_replicas_cause_one_reissue_which_is_written_back_with_the_new_roles() {
    let mut cluster = Cluster::start("").await;
    let [client] = cluster.expired_sessions(["bob"]).await;
    cluster.identity.user("bob", json!({ "roles": ["analyst"] })).await;
    let requests = cluster.replicas().repeat(25).into_iter().map(|replica| client.get(&replica.url("/reports/7")));
    for reply in join_all(requests.map(IntoFuture::into_future)).await {
        passed(reply, "bob");
    }
    assert_eq!(cluster.identity.calls().await, ["IssueUserToken", "FindUser"]);

    cluster.b.restart().await;
    passed(client.get(&cluster.b.url("/reports/7")).await, "bob");
    assert_eq!(cluster.identity.calls().await, NO_CALLS);
}

#[tokio::test]
async fn a_removed_deactivated_or_locked_user_is_out_for_good_at_the_next_reissue() {
    let cluster = Cluster::start("").await;
    let identity = &cluster.identity;
    let cases = [
        (Value::Null, &["IssueUserToken"][..]),
        (json!({ "is_valid": false }), &["IssueUserToken"]),
        (json!({ "locked": true }), &["IssueUserToken", "FindUser"]),
    ];
    for (client, (change, calls)) in cluster.expired_sessions(["bob"; 3]).await.into_iter().zip(cases) {
        let cookie = client.cookie_header("/");
        identity.user("bob", change.clone()).await;
        refused(client.get("/").await, 401);
        assert_eq!(identity.calls().await, calls, "{change}");

        identity.user("bob", json!({ "is_valid": true, "locked": false, "password": PASSWORD })).await;
        refused(cluster.b.get("/").header("cookie", cookie).await, 401);
        assert_eq!(identity.calls().await, NO_CALLS);
    }
}

#[tokio::test]
async fn someone_whom_identity_has_locked_deactivated_or_not_taken_in_cannot_sign_in_and_is_told_why() {
    let cluster = Cluster::start("").await;
    let cases = [
        ("locked", json!({ "locked": true }), "is locked"),
        ("gone", json!({ "is_valid": false }), "is deactivated"),
        ("new", json!({ "source": "waitlist" }), "waiting list"),
        ("twin", json!({ "source": "clash" }), "another provider"),
    ];
    for (name, change, words) in cases {
        cluster.identity.user(name, change).await;
        let (client, page) = cluster.try_sign_in(name).await;
        assert!(page.status == 403 && page.text().contains(words), "{name}: {page:?}");
        assert_eq!(client.cookie(COOKIE), None);
    }
    for change in [json!({ "locked": true }), json!({ "locked": false, "is_valid": false })] {
        let jwt = cluster.identity.jwt("bob", json!({})).await;
        cluster.identity.user("bob", change).await;
        cluster.a.post("/_auth/session").json(&json!({ "username": "bob", "password": PASSWORD })).await.expect(401);
        refused(cluster.a.get("/api/v1/me/profile").bearer(&jwt).await, 401);
    }
}
