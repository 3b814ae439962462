//! The `locked-users` bucket, which k8shell writes and the gateway enforces.

use async_nats::jetstream::kv;
use serde_json::{Value, json};

use super::{COOKIE, Cluster, epoch, passed, refused};
use crate::support::{PASSWORD, Socket, eventually, sleep};

async fn create_bucket(cluster: &Cluster) -> kv::Store {
    let jetstream = async_nats::jetstream::new(async_nats::connect(&cluster.nats.url).await.unwrap());
    assert!(jetstream.get_key_value("locked-users").await.is_err(), "the bucket is not the gateway's to create");
    jetstream.create_key_value(kv::Config { bucket: "locked-users".into(), ..Default::default() }).await.unwrap()
}

async fn put(bucket: &kv::Store, username: &str, entry: Value) {
    bucket.put(username, entry.to_string().into()).await.unwrap();
}

/// Waits until both replicas answer each of these headers with `status`.
async fn all_get(cluster: &Cluster, credentials: &[(&str, String)], status: u16) {
    for replica in cluster.replicas() {
        for (name, value) in credentials {
            let what = format!("{name}: {value:.20} gets {status}");
            eventually(&what, async || replica.get("/").header(name, value).await.status == status).await;
        }
    }
}

/// A cookie, an access token, a bearer JWT and a `k8sh_` token.
async fn credentials(cluster: &Cluster, username: &str) -> [(&'static str, String); 4] {
    [
        ("cookie", cluster.sign_in(username).await.cookie_header("/")),
        ("authorization", format!("Bearer {}", cluster.a.access_token(username).await)),
        ("authorization", format!("Bearer {}", cluster.identity.jwt(username, json!({})).await)),
        ("x-api-key", cluster.identity.token(username, &["*"]).await),
    ]
}

#[tokio::test]
async fn a_lock_in_a_bucket_created_later_stops_every_credential_and_closes_their_websockets() {
    let cluster = Cluster::start("").await;
    let (alice, bob) = (credentials(&cluster, "alice").await, credentials(&cluster, "bob").await);
    all_get(&cluster, &alice, 200).await;
    let open = async |(name, value): &(&str, String)| {
        let mut socket = Socket::open(cluster.b.port, "/live", &[(name, value)]).await.unwrap();
        assert!(socket.echoes().await);
        socket
    };
    let sockets = futures_util::future::join_all(alice.iter().map(open)).await;
    let mut bobs_socket = open(&bob[0]).await;

    let bucket = create_bucket(&cluster).await;
    put(&bucket, "alice", json!({ "locked": true })).await;
    for socket in sockets {
        socket.closed().await;
    }
    all_get(&cluster, &alice, 401).await;
    all_get(&cluster, &bob, 200).await;
    assert!(bobs_socket.echoes().await);

    // Identity, which knows nothing of the lock, says yes to both of these.
    let (client, reply) = cluster.try_sign_in("alice").await;
    assert_eq!((reply.status, client.cookie(COOKIE)), (403, None));
    cluster.a.post("/_auth/session").json(&json!({ "username": "alice", "password": PASSWORD })).await.expect(401);

    bucket.delete("alice").await.unwrap();
    all_get(&cluster, &alice[2..], 200).await;
}

#[tokio::test]
async fn sessions_and_jwts_from_before_the_cut_off_stay_out_after_an_unlock() {
    let mut cluster = Cluster::start("").await;
    let old = credentials(&cluster, "alice").await;
    all_get(&cluster, &old, 200).await;
    let [unused] = cluster.expired_sessions(["alice"]).await;
    let bucket = create_bucket(&cluster).await;
    put(&bucket, "alice", json!({ "locked": false, "sessionsInvalidBefore": epoch() })).await;
    all_get(&cluster, &old[..3], 401).await;
    all_get(&cluster, &old[3..], 200).await;

    // A new JWT does not make an old session new.
    refused(unused.get("/").await, 401);
    sleep(1.0).await;
    all_get(&cluster, &credentials(&cluster, "alice").await, 200).await;

    // A replica that starts now reads what is already there.
    cluster.b.restart().await;
    refused(cluster.b.get("/").header(old[0].0, &old[0].1).await, 401);
}

#[tokio::test]
async fn a_damaged_entry_is_a_503_for_that_user_alone() {
    let cluster = Cluster::start("").await;
    let (alice, bob) = (cluster.sign_in("alice").await, cluster.sign_in("bob").await);
    let bucket = create_bucket(&cluster).await;
    bucket.put("alice", "not JSON".into()).await.unwrap();
    eventually("the entry is noticed", async || alice.get("/").await.status == 503).await;
    cluster.a.log_line(&["locked-users", "alice"]).await;
    passed(bob.get("/").await, "bob");

    put(&bucket, "alice", json!({ "locked": false, "reason": "a field that Doorward does not know" })).await;
    eventually("the session is back", async || alice.get("/").await.status == 200).await;
}
