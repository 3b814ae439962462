//! The disk under NATS: whether it is synced, and whether it is full.

use serde_json::json;

use crate::support::{ADMIN, Backend, Gateway, LOCAL, Nats, eventually, free_port};

#[tokio::test]
async fn check_online_tells_whether_nats_syncs_every_write() {
    for (more, code, words) in
        [(", sync_interval: always", 0, "syncs every write"), ("", 1, "does not sync every write")]
    {
        let port = free_port();
        let nats = Nats::new(&format!("http: 127.0.0.1:{port}\njetstream {{ store_dir: data{more} }}")).started().await;
        let gateway = Gateway::new(&format!("{}store.monitor_url = 'http://127.0.0.1:{port}'\n{LOCAL}", nats.config()));
        let output = gateway.run(&["check", "--online"]).await;
        assert!(output.code == Some(code) && output.stdout.contains(words), "{output:?}");
        let unasked = Gateway::new(&format!("{}{LOCAL}", nats.config())).run(&["check", "--online"]).await;
        unasked.expect(0, "set `store.monitor_url`");
    }
}

#[tokio::test]
async fn readyz_fails_while_the_bucket_is_full_and_sessions_are_still_served() {
    let (nats, backend) = (Nats::start().await, Backend::start().await);
    let gateway = Gateway::start(&format!("{}{LOCAL}{}", nats.config(), backend.upstream())).await;
    let (access, jetstream) = (gateway.access_token(ADMIN).await, nats.jetstream().await);
    let info = jetstream.get_stream("KV_doorward").await.unwrap().cached_info().clone();
    let limit =
        |max_bytes| jetstream.update_stream(async_nats::jetstream::stream::Config { max_bytes, ..info.config.clone() });

    limit(info.state.bytes.cast_signed() + 10_000).await.unwrap();
    let wanted = json!({ "name": "script", "scopes": ["*"] });
    let make = async || gateway.post("/_auth/tokens").bearer(&access).json(&wanted).await.status;
    eventually("a write is refused", async || make().await == 503).await;
    gateway.get("/_auth/readyz").await.expect(503);
    gateway.get("/").bearer(&access).await.expect(200);

    limit(-1).await.unwrap();
    gateway.wait_until_ok("/readyz").await;
    assert_eq!(make().await, 201);
}
