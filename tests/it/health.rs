//! Active health checks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use http::Response;

use crate::backends::{Listener, open_gateway};
use crate::support::{Backend, Gateway, eventually, full};

async fn server(name: &'static str) -> (Backend, Arc<AtomicU16>) {
    let health = Arc::new(AtomicU16::new(200));
    let status = health.clone();
    let backend = Backend::with(move |request| {
        let status = if request.uri().path() == "/healthz" { status.load(Ordering::SeqCst) } else { 200 };
        std::future::ready(Response::builder().status(status).body(full(name)).unwrap())
    });
    (backend.await, health)
}

async fn serving(gateway: &Gateway) -> Vec<String> {
    let mut names = Vec::new();
    for _ in 0..6 {
        names.push(gateway.get("/").await.expect(200).text());
    }
    names.sort();
    names.dedup();
    names
}

#[tokio::test]
async fn a_server_that_fails_or_goes_silent_gets_no_requests_until_it_recovers_or_no_other_is_left() {
    let ((a, a_health), (b, b_health), silent) = (server("a").await, server("b").await, Listener::start().await);
    let gateway =
        open_gateway(&[&a.url, &b.url, &silent.url], "health = { path = '/healthz', interval = '1s' }").started().await;
    gateway.log_line(&["is unhealthy", &silent.url, "did not answer"]).await;
    eventually("both serve", async || serving(&gateway).await == ["a", "b"]).await;

    a_health.store(503, Ordering::SeqCst);
    gateway.log_line(&["is unhealthy", &a.url, "503"]).await;
    assert_eq!(serving(&gateway).await, ["b"]);
    gateway.run(&["check", "--online"]).await.expect(1, "/healthz answered 503");

    a_health.store(200, Ordering::SeqCst);
    gateway.log_line(&["healthy again", &a.url]).await;
    drop((silent, b, b_health));
    a_health.store(500, Ordering::SeqCst);
    gateway.reload().await;
    gateway.log_line(&["is unhealthy", &a.url, "500"]).await;
    assert_eq!(serving(&gateway).await, ["a"]);
}
