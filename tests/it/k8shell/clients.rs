//! What k8shell's own console and CLI expect of the gateway.

use serde_json::json;

use super::{COOKIE, Cluster, GITHUB, NO_CALLS, passed, refused};
use crate::support::{Client, Form, Reply, eventually};

/// Does the browser's part of the CLI's sign-in, up to the page that asks.
pub async fn confirmation(cluster: &Cluster, state: &str) -> (Client, Reply) {
    let (client, back) = (cluster.a.client(), cluster.a.url("/api/v1/auth/callback"));
    let start = format!("/api/v1/auth/login?createPAT=true&state={state}&provider={GITHUB}&redirect_uri={back}");
    let callback = cluster.authorize(&client, &start, "alice").await;
    assert!(callback.starts_with(&back), "{callback}");
    let page = client.navigate(&callback).await;
    (client, page)
}

async fn decide(client: &Client, page: &Reply, site: &str, decision: &str) -> Reply {
    client.post(page.url.as_str()).header("sec-fetch-site", site).form(&[("decision", decision)]).await
}

async fn poll(cluster: &Cluster, state: &str) -> Reply {
    cluster.b.get(&format!("/api/v1/auth/token?state={state}")).await
}

#[tokio::test]
async fn the_cli_collects_its_token_once_and_only_after_the_user_allows_it() {
    let cluster = Cluster::start("").await;
    poll(&cluster, "s1").await.expect(202);
    let (client, page) = confirmation(&cluster, "s1").await;
    assert!(page.text().contains("Sign in a terminal?") && !page.text().contains("k8sh_"), "{page:?}");
    let started = cluster.identity.take_calls().await.remove(0)["request"].take();
    assert_eq!((&started["cli_state"], &started["create_pat"]), (&json!("s1"), &json!(true)));

    decide(&cluster.a.client(), &page, "same-origin", "allow").await.expect(401);
    decide(&cluster.sign_in("bob").await, &page, "same-origin", "allow").await.expect(404);
    decide(&client, &page, "cross-site", "allow").await.expect(403);
    poll(&cluster, "s1").await.expect(202);

    decide(&client, &page, "same-origin", "allow").await.expect(200);
    poll(&cluster, "s2").await.expect(202);
    let polls = cluster.replicas().repeat(4).into_iter().map(|replica| replica.get("/api/v1/auth/token?state=s1"));
    let mut replies = futures_util::future::join_all(polls.map(IntoFuture::into_future)).await;
    replies.sort_by_key(|reply| reply.status);
    let collected = replies.remove(0).expect(200);
    for late in replies {
        refused(late, 404);
    }
    let token = collected.string("token");
    assert_eq!(collected.json(), json!({ "username": "alice", "token": token }));
    assert_eq!(collected.header("cache-control"), Some("no-store"));
    passed(cluster.a.get("/reports/7").bearer(&token).await, "alice");

    // A state serves one sign-in.
    confirmation(&cluster, "s1").await.1.expect(409);
    refused(poll(&cluster, "s1").await, 404);
}

#[tokio::test]
async fn the_cli_hears_of_a_denial_and_of_a_token_that_identity_did_not_make() {
    let cluster = Cluster::start("").await;
    let (client, page) = confirmation(&cluster, "denied").await;
    decide(&client, &page, "same-origin", "deny").await.expect(200);
    decide(&client, &page, "same-origin", "allow").await;
    assert!(refused(poll(&cluster, "denied").await, 403).contains("denied"));

    cluster.identity.set(json!({ "patError": "too many tokens" })).await;
    assert!(confirmation(&cluster, "failed").await.1.text().contains("too many tokens"));
    assert!(refused(poll(&cluster, "failed").await, 403).contains("too many tokens"));
}

#[tokio::test]
async fn bad_parameters_are_refused_and_a_foreign_redirect_uri_is_not_passed_on() {
    let cluster = Cluster::start("").await;
    let Cluster { a, identity, .. } = &cluster;
    for target in [
        "token".into(),
        format!("token?state={}", "s".repeat(257)),
        format!("login?createPAT=true&provider={GITHUB}"),
        "login?createPAT=true&state=s".into(),
    ] {
        refused(a.get(&format!("/api/v1/auth/{target}")).await, 400);
    }
    assert_eq!(identity.calls().await, NO_CALLS);

    for uri in [format!("{}/auth/callback", cluster.backend.url), a.url("/reports/7"), "nonsense".into()] {
        a.get(&format!("/api/v1/auth/login?provider={GITHUB}&redirect_uri={uri}")).await.expect(302);
        assert_eq!(identity.take_calls().await[0]["request"]["redirect_uri"], a.url("/auth/callback"), "{uri}");
    }
}

#[tokio::test]
async fn polling_is_rate_limited() {
    let cluster = Cluster::start("[limits]\nsign_in_rate = \"3/1h\"").await;
    for state in ["one", "two", "three"] {
        poll(&cluster, state).await.expect(202);
    }
    let reply = poll(&cluster, "four").await;
    assert!(reply.header("retry-after").is_some());
    refused(reply, 429);
}

#[tokio::test]
async fn providers_profile_and_logout_answer_at_the_paths_of_k8shell() {
    let cluster = Cluster::start("").await;
    let Cluster { a, b, identity, .. } = &cluster;
    let providers = a.get("/api/v1/auth/providers").await.expect(200).json();
    assert_eq!(providers[0], json!({ "name": GITHUB, "capabilities": ["OnboardUserWebFlow"] }));

    let client = cluster.sign_in("alice").await;
    let profile = client.get("/api/v1/me/profile").await.expect(200).json();
    let expected = json!({
        "username": "alice", "organization": "acme", "fullname": "alice Example", "email": "alice@example.com",
        "uid": 1001, "gid": 2002, "shell": "/bin/zsh", "sudo": true, "source": GITHUB,
        "roles": ["analyst"], "blueprints": ["dev"], "is_valid": true, "account_locked": false,
    });
    assert_eq!(profile, expected);
    for bearer in [identity.jwt("alice", json!({})).await, identity.token("alice", &["reports:read"]).await] {
        assert_eq!(b.get("/api/v1/me/profile").bearer(&bearer).await.expect(200).json(), expected);
    }
    refused(a.get("/api/v1/me/profile").await, 401);
    assert_eq!(client.get("/api/v1/me/workspaces").await.echo().target, "/api/v1/me/workspaces");

    let cookie = client.cookie_header("/");
    refused(client.post("/api/v1/auth/logout").header("sec-fetch-site", "cross-site").await, 403);
    client.post("/api/v1/auth/logout").header("sec-fetch-site", "same-origin").await.expect(204);
    assert_eq!(client.cookie(COOKIE), None);
    eventually("B refuses the cookie", async || b.get("/").header("cookie", &cookie).await.status == 401).await;

    // Under the prefix, an error serves both kinds of client.
    let problem = a.get("/_auth/user").await.expect_problem(401, "auth_required");
    assert_eq!((&problem.json()["status"], problem.string("msg")), (&json!(401), problem.string("detail")));
}

#[tokio::test]
async fn deny_holds_when_someone_else_has_signed_in_since_and_allow_does_not() {
    let cluster = Cluster::start("").await;
    let (_, page) = confirmation(&cluster, "s1").await;
    let bob = cluster.sign_in("bob").await;

    Form::on(&page, "Allow").filled(&bob, &[("decision", "allow")]).await.expect(409);
    poll(&cluster, "s1").await.expect(202);
    Form::on(&page, "Deny").filled(&bob, &[("decision", "deny")]).await.expect(200);
    poll(&cluster, "s1").await.expect(403);
}
