//! A replica's wall clock, which libfaketime sets off. Its monotonic clock stays true, as when NTP steps the time.

use serde_json::json;

use crate::support::{ADMIN, Backend, Gateway, LOCAL, Nats, eventually, sleep};

const FILE: &str = "clock";

pub fn with_own_clock(gateway: Gateway) -> Gateway {
    let library = format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    assert!(std::fs::exists(&library).unwrap(), "{library} is missing; tests/run installs it");
    let file = gateway.dir().join(FILE);
    let gateway = gateway.file(FILE, "+0").env("LD_PRELOAD", &library).env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    gateway.env("FAKETIME_TIMESTAMP_FILE", file.to_str().unwrap()).env("FAKETIME_CACHE_DURATION", "1")
}

/// Such as `-1h`. It takes effect within two seconds.
pub fn set_clock(gateway: &Gateway, offset: &str) {
    let next = gateway.dir().join("next-clock");
    std::fs::write(&next, offset).unwrap();
    std::fs::rename(next, gateway.dir().join(FILE)).unwrap();
}

#[tokio::test]
async fn a_clock_that_jumps_revives_no_token_and_ends_no_session() {
    let (nats, backend) = (Nats::start().await, Backend::start().await);
    let config = format!("{}{LOCAL}{}", nats.config(), backend.upstream());
    let gateway = with_own_clock(Gateway::new(&config)).started().await;
    let (cookie, access) = (gateway.cookie(ADMIN).await, gateway.access_token(ADMIN).await);
    let wanted = json!({ "name": "brief", "scopes": ["*"], "expires_in": "2s" });
    let token = gateway.post("/_auth/tokens").bearer(&access).json(&wanted).await.expect(201).string("token");
    eventually("the token expires", async || gateway.get("/").bearer(&token).await.status == 401).await;

    for offset in ["-1h", "+400d"] {
        set_clock(&gateway, offset);
        eventually("/readyz fails", async || gateway.get("/_auth/readyz").await.status == 503).await;
        for _ in 0..10 {
            gateway.get("/").bearer(&token).await.expect(503);
            let status = gateway.get("/").header("cookie", &cookie).await.status;
            assert!(matches!(status, 200 | 503), "{status} at {offset}");
            sleep(0.2).await;
        }
        set_clock(&gateway, "+0");
        eventually("the session works", async || gateway.get("/").header("cookie", &cookie).await.status == 200).await;
        gateway.wait_until_ok("/readyz").await;
    }
    gateway.log_line(&["clock has jumped"]).await;
}
