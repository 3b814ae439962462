//! The public key that a local agent binds to a session.

use std::process::Command;
use std::sync::LazyLock;

use serde::Deserialize;
use serde_json::json;

use crate::support::{ADMIN, Backend, Gateway, LOCAL, Nats, Reply, eventually};

const HEADER: &str = "x-forwarded-session-key";

/// See tests/peers/agent-keys.js.
#[derive(Deserialize)]
struct Keys {
    good: Vec<(String, String, String)>,
    private: Vec<(String, String)>,
    unfit: Vec<(String, String)>,
}

static KEYS: LazyLock<Keys> = LazyLock::new(|| {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/agent-keys.js");
    let output = Command::new("node").arg(script).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
});

async fn start() -> (Gateway, Backend) {
    let backend = Backend::start().await;
    (Gateway::start(&format!("{LOCAL}{}", backend.upstream())).await, backend)
}

async fn bind(gateway: &Gateway, token: &str, pem: &str) -> Reply {
    gateway.request("PUT", "/_auth/session/key").bearer(token).json(&json!({ "public_key": pem })).await
}

/// The key that the backend gets, from a client that also sends one of its own.
async fn forwarded(gateway: &Gateway, token: &str) -> Option<String> {
    gateway.get("/").bearer(token).header(HEADER, "bWluZQ==").await.echo().header(HEADER).map(Into::into)
}

#[tokio::test]
async fn each_kind_of_key_reaches_the_backend_in_place_of_the_last() {
    let (gateway, _backend) = start().await;
    let access = gateway.access_token(ADMIN).await;
    assert_eq!(forwarded(&gateway, &access).await, None);

    for (name, pem, der) in &KEYS.good {
        assert_eq!(bind(&gateway, &access, pem).await.status, 204, "{name}");
        assert_eq!(forwarded(&gateway, &access).await.as_ref(), Some(der), "{name}");
    }
}

#[tokio::test]
async fn a_private_or_weak_key_is_refused_and_the_bound_one_stays() {
    let (gateway, _backend) = start().await;
    let (access, (_, good, der)) = (gateway.access_token(ADMIN).await, &KEYS.good[0]);
    bind(&gateway, &access, good).await.expect(204);

    for (name, pem) in KEYS.private.iter().chain(&KEYS.unfit) {
        let reply = bind(&gateway, &access, pem).await;
        assert_eq!(reply.status, 400, "{name}: {reply:?}");
        assert_eq!(reply.text().contains("private key"), pem.contains("PRIVATE"), "{name}: {reply:?}");
    }

    assert_eq!(forwarded(&gateway, &access).await.as_ref(), Some(der));
    gateway.stop().await;
    for (name, pem) in &KEYS.private {
        assert!(!gateway.stderr().contains(pem.lines().nth(1).unwrap()), "{name} is in the log");
    }
}

#[tokio::test]
async fn a_key_belongs_to_one_session_outlives_a_refresh_and_ends_with_it() {
    let (gateway, _backend) = start().await;
    let ((access, refresh), (_, pem, der)) = (gateway.token_pair(ADMIN).await, &KEYS.good[0]);
    let (other, (_, personal)) = (gateway.access_token(ADMIN).await, gateway.personal_token(ADMIN, &["*"]).await);
    bind(&gateway, &access, pem).await.expect(204);

    bind(&gateway, &personal, pem).await.expect_problem(403, "auth_forbidden");
    assert_eq!((forwarded(&gateway, &other).await, forwarded(&gateway, &personal).await), (None, None));

    let pair = gateway.post("/_auth/session/refresh").json(&json!({ "refresh_token": refresh })).await.expect(200);
    let access = pair.string("access_token");
    assert_eq!(forwarded(&gateway, &access).await.as_ref(), Some(der));

    gateway.delete("/_auth/session").bearer(&access).await.expect(204);
    gateway.get("/").bearer(&access).await.expect(401);
    bind(&gateway, &access, pem).await.expect(401);
    assert_eq!(forwarded(&gateway, &gateway.access_token(ADMIN).await).await, None);
}

#[tokio::test]
async fn only_our_own_pages_can_bind_a_key_with_the_cookie() {
    let (gateway, _backend) = start().await;
    let (client, (_, pem, der)) = (gateway.signed_in(ADMIN).await, &KEYS.good[0]);
    let request = client.request("PUT", "/_auth/session/key").json(&json!({ "public_key": pem }));

    request.clone().header("sec-fetch-site", "cross-site").await.expect(403);
    assert_eq!(client.get("/").await.echo().header(HEADER), None);

    request.header("sec-fetch-site", "same-origin").await.expect(204);
    assert_eq!(client.get("/").await.echo().header(HEADER), Some(der.as_str()));
}

#[tokio::test]
async fn a_new_key_reaches_a_replica_that_knew_the_old_one() {
    let (nats, backend) = (Nats::start().await, Backend::start().await);
    let config = format!("{}{LOCAL}{}", nats.config(), backend.upstream());
    let (first, second) = (Gateway::start(&config).await, Gateway::start(&config).await);
    let access = first.access_token(ADMIN).await;

    for (name, pem, der) in &KEYS.good[..2] {
        bind(&first, &access, pem).await.expect(204);
        eventually(&format!("{name} is forwarded"), async || forwarded(&second, &access).await.as_ref() == Some(der))
            .await;
    }
}
