//! The disk under NATS: whether it is synced, and whether it is full.

use serde_json::json;

use crate::support::{ADMIN, Backend, Gateway, LOCAL, Nats, eventually, free_port, raw};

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

        let other = Nats::start().await;
        let mixed = Gateway::new(&format!("{}store.monitor_url = 'http://127.0.0.1:{port}'\n{LOCAL}", other.config()));
        let output = mixed.run(&["check", "--online"]).await;
        assert!(output.code == Some(1) && output.stdout.contains("is not the NATS of `store.url`"), "{output:?}");
    }
}

#[tokio::test]
async fn readyz_fails_while_the_bucket_is_full_and_sessions_are_still_served() {
    let (nats, backend) = (Nats::start().await, Backend::start().await);
    let metrics = free_port();
    let listen = format!("metrics.listen = '127.0.0.1:{metrics}'");
    let gateway = Gateway::start(&format!("{listen}\n{}{LOCAL}{}", nats.config(), backend.upstream())).await;
    let scrape = async || raw(metrics, "GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n").await.text();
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

    assert!(scrape().await.contains("doorward_store_writable 0"));
    let output = gateway.run(&["check", "--online"]).await;
    assert!(output.code == Some(1) && output.stdout.contains("may be full"), "{output:?}");

    limit(-1).await.unwrap();
    gateway.wait_until_ok("/readyz").await;
    assert_eq!(make().await, 201);
    assert!(scrape().await.contains("doorward_store_writable 1"));
}

#[tokio::test]
async fn twice_max_bytes_is_room_enough_with_no_mcp_route() {
    let nats = Nats::new("jetstream { store_dir: data, max_file_store: 32MB }").started().await;
    let gateway = Gateway::start(&format!("{}store.max_bytes = '16MiB'\n{LOCAL}", nats.config())).await;
    let access = gateway.access_token(ADMIN).await;
    gateway.get("/_auth/audit").bearer(&access).await.expect(200);
}
