//! Identity down, slow, broken, or refusing our service token.

use serde_json::json;

use super::{Cluster, SERVICE_TOKEN, passed, refused};
use crate::support::eventually;

#[tokio::test]
async fn while_identity_fails_tokens_and_reissues_get_503_and_nobody_is_signed_out() {
    let cluster = Cluster::start("timeout = \"2s\"").await;
    let Cluster { a, b, identity, .. } = &cluster;
    let fresh = cluster.sign_in("alice").await;
    let [stale] = cluster.expired_sessions(["alice"]).await;
    let (jwt, token) = (identity.jwt("alice", json!({})).await, identity.token("alice", &["*"]).await);

    let silence = json!({ "faults": { "IssueUserToken": "SILENCE", "ResolveAccessToken": "SILENCE" } });
    let wrong_token = json!({ "faults": {}, "serviceToken": "another" });
    for (command, settings, causes) in [
        ("set", silence, &["Timeout expired", "DeadlineExceeded"][..]),
        ("set", wrong_token, &["k8shell.service_token"]),
        ("down", json!({}), &["Unavailable"]),
    ] {
        identity.peer.call(command, settings).await;
        let (of_token, of_session) = tokio::join!(a.get("/").bearer(&token), stale.get("/"));
        assert!(of_session.set_cookies().is_empty(), "{of_session:?}");
        refused(of_token, 503);
        refused(of_session, 503);
        for call in ["ResolveAccessToken", "IssueUserToken"] {
            let has_cause = |line: &str| line.contains(call) && causes.iter().any(|cause| line.contains(cause));
            eventually(&format!("{call} is logged with {causes:?}"), async || a.stderr().lines().any(has_cause)).await;
        }
        for replica in [a, b] {
            passed(fresh.get(&replica.url("/")).await, "alice");
            passed(replica.get("/").bearer(&jwt).await, "alice");
            replica.get("/_auth/readyz").await.expect(200);
        }
    }
    refused(a.get("/api/v1/auth/providers").await, 503);

    identity.set(json!({ "serviceToken": SERVICE_TOKEN })).await;
    identity.command("up").await;
    eventually("the gateway reconnects", async || a.get("/").bearer(&token).await.status == 200).await;
    eventually("the session is back", async || stale.get("/").await.status == 200).await;
    for secret in [&*token, &jwt, SERVICE_TOKEN] {
        assert!(!a.stderr().contains(secret));
    }
}

#[tokio::test]
async fn an_internal_error_about_an_active_user_keeps_the_session() {
    let cluster = Cluster::start("").await;
    let identity = &cluster.identity;
    let clients = cluster.expired_sessions(["alice"; 2]).await;
    let faults =
        [("IssueUserToken", &["IssueUserToken"][..]), ("FindUser", &["IssueUserToken", "FindUser", "IssueUserToken"])];
    for (client, (failing, calls)) in clients.iter().zip(faults) {
        identity.set(json!({ "faults": { failing: "INTERNAL" } })).await;
        refused(client.get("/").await, 503);
        assert_eq!(identity.calls().await, calls);
    }
    identity.set(json!({ "faults": {} })).await;
    for client in clients {
        eventually("the session is back", async || client.get(&cluster.b.url("/")).await.status == 200).await;
    }
}

#[tokio::test]
async fn a_refused_service_token_is_an_error_in_the_log_and_a_rotated_one_is_picked_up_at_once() {
    let cluster = Cluster::start("").await;
    let Cluster { a, b, identity, .. } = &cluster;
    let token = identity.token("alice", &["*"]).await;
    passed(a.get("/").bearer(&token).await, "alice");

    std::fs::write(a.dir().join("token"), "service-token-2\n").unwrap();
    identity.set(json!({ "serviceToken": "service-token-2" })).await;
    passed(a.get("/").bearer(&token).await, "alice");
    assert_eq!(identity.take_calls().await.last().unwrap()["authorization"], "Bearer service-token-2");

    refused(b.get("/").bearer(&token).await, 503);
    let line = b.log_line(&["ResolveAccessToken", "k8shell.service_token"]).await;
    assert!(line["level"].as_str().unwrap().eq_ignore_ascii_case("error"), "{line}");
}

#[tokio::test]
async fn revoking_all_tokens_is_finished_and_audited_once_when_identity_fails_and_the_replica_dies() {
    let cluster = Cluster::start("").await;
    let Cluster { a, b, identity, .. } = &cluster;
    let alice = a.access_token("alice").await;
    let mut tokens = Vec::new();
    for _ in 0..3 {
        tokens.push(identity.token("alice", &["*"]).await);
    }

    identity.set(json!({ "faults": { "RevokeAccessToken": "UNAVAILABLE" } })).await;
    a.api(&alice, "DELETE /users/alice/tokens").await.expect(503);
    a.kill();
    // As if the first had been revoked, and only the answer lost.
    identity.revoke(&tokens[0]).await;
    identity.set(json!({ "faults": {} })).await;

    let records = || b.logs().iter().filter(|line| line["event"] == "token_revoked").count();
    eventually("each revocation is recorded", async || records() == 3).await;
    for token in &tokens {
        refused(b.get("/").bearer(token).await, 401);
    }
}
