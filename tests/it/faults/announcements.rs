//! NATS announces each change. A late announcement costs nothing, and a lost one empties the cache.

use super::relay::{Mode, Relay};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, Metrics, Nats, eventually, sleep};

#[tokio::test]
async fn late_announcements_leave_the_cache_alone_and_a_lost_one_empties_it() {
    let (nats, metrics, backend) = (Nats::start().await, Metrics::new(), Backend::start().await);
    let relay = Relay::start([nats.url.as_str()].into_iter()).await;
    let store = nats.config().replace(&nats.url, &relay.urls[0]);
    let gateway = Gateway::start(&format!("{}{store}{LOCAL}{}", metrics.config(), backend.upstream())).await;
    let (cookie, bucket) = (gateway.cookie(ADMIN).await, nats.bucket().await);
    let misses = async || {
        gateway.get("/").header("cookie", &cookie).await.expect(200);
        metrics.value("cache_misses_total").await
    };
    let write = async || bucket.put("other.key", "text".into()).await.unwrap();

    // A stall of this machine can make them later than the replica waits, so it gets more than one try.
    eventually("a session stays cached while announcements are two seconds late", async || {
        let before = misses().await;
        relay.set(Mode::Trailing);
        write().await;
        sleep(2.0).await;
        relay.set(Mode::Faithful);
        write().await;
        misses().await == before
    })
    .await;

    let before = misses().await;
    relay.set(Mode::Deaf);
    write().await;
    eventually("the session is read again", async || misses().await > before).await;
}
