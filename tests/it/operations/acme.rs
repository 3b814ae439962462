//! Automatic certificates, from a real ACME server.

use rustls::pki_types::CertificateDer;

use super::pebble::Pebble;
use super::{RELOADED, answered, hang_up, served};
use crate::backends::Authority;
use crate::support::{Client, Gateway, LOCAL, Nats, free_port, sleep, wait_for};

const SITE: &str = "workers = 1\npublic_url = \"https://app.test:$PORT\"\n";
const FAILED: &str = "ACME did not issue a certificate";
const DAY: u32 = 86_400;

async fn certificate(gateway: &Gateway, name: &str, pebble: &Pebble) -> CertificateDer<'static> {
    wait_for(&format!("{name} has a certificate"), async || served(gateway.port, name, &pebble.root).await).await
}

/// In seconds.
fn validity(leaf: &CertificateDer<'_>) -> (i64, i64) {
    let parsed = x509_parser::parse_x509_certificate(leaf).unwrap().1;
    (parsed.validity().not_before.timestamp(), parsed.validity().not_after.timestamp())
}

#[tokio::test]
async fn a_certificate_is_issued_by_tls_alpn_kept_over_a_restart_and_widened_to_a_new_host() {
    let gateway = Gateway::unconfigured();
    let pebble = Pebble::start(free_port(), gateway.port, DAY).await;
    let mut gateway = pebble.launch(gateway, &format!("{SITE}{}{LOCAL}", pebble.table()));

    let first = certificate(&gateway, "app.test", &pebble).await;
    gateway.get(&format!("https://app.test:{}/_auth/healthz", gateway.port)).await.expect(200);
    assert_eq!(served(gateway.port, "wiki.test", &pebble.root).await, None);

    answered(&mut gateway, RELOADED, |gateway| hang_up(gateway)).await;
    assert_eq!(served(gateway.port, "app.test", &pebble.root).await.as_ref(), Some(&first));
    gateway.stop().await;
    gateway.spawn(&[]);
    assert_eq!((certificate(&gateway, "app.test", &pebble).await, pebble.issued()), (first, 1));

    gateway.configure(&format!("{SITE}hosts = [\"wiki.test\"]\n{}{LOCAL}", pebble.table()));
    let wider = certificate(&gateway, "wiki.test", &pebble).await;
    assert_eq!(served(gateway.port, "app.test", &pebble.root).await, Some(wider));
}

#[tokio::test]
async fn a_certificate_is_issued_by_http_and_renewed_late_in_its_life() {
    const LIFE: u32 = 18;
    let plain = free_port();
    let pebble = Pebble::start(plain, free_port(), LIFE).await;
    let config = format!("{SITE}[tls]\nredirect = \"127.0.0.1:{plain}\"\n{}{LOCAL}", pebble.table());
    let gateway = pebble.launch(Gateway::unconfigured(), &config);

    let first = certificate(&gateway, "app.test", &pebble).await;
    let second = wait_for("it is renewed", async || {
        sleep(0.25).await;
        served(gateway.port, "app.test", &pebble.root).await.filter(|now| *now != first)
    })
    .await;

    let age_at_renewal = validity(&second).0 - validity(&first).0;
    assert!(age_at_renewal > i64::from(LIFE / 2), "renewed after only {age_at_renewal} s");
    Client::new().get(&format!("http://app.test:{plain}/.well-known/acme-challenge/unknown")).await.expect(404);
}

#[tokio::test]
async fn replicas_that_start_together_share_one_order() {
    let (nats, first) = (Nats::start().await, Gateway::unconfigured());
    let pebble = Pebble::start(free_port(), first.port, DAY).await;
    let config = format!("{}{SITE}{}{LOCAL}", nats.config(), pebble.table());
    let (first, second) = (pebble.launch(first, &config), pebble.launch(Gateway::unconfigured(), &config));

    assert_eq!(certificate(&first, "app.test", &pebble).await, certificate(&second, "app.test", &pebble).await);
    assert_eq!(pebble.issued(), 1);
}

#[tokio::test]
async fn a_replica_that_cannot_order_gives_the_proof_for_another_and_serves_its_renewals() {
    let (nats, asked) = (Nats::start().await, Gateway::unconfigured().file("stranger.pem", Authority::new().pem()));
    let pebble = Pebble::start(free_port(), asked.port, 15).await;
    let config = format!("{}{SITE}{}{LOCAL}", nats.config(), pebble.table());
    let asked = pebble.launch(asked, &config.replace("pebble.pem", "stranger.pem"));
    asked.log_line(&[FAILED]).await;

    let ordering = pebble.launch(Gateway::unconfigured(), &config);

    let first = certificate(&asked, "app.test", &pebble).await;
    wait_for("both serve the renewed one", async || {
        sleep(0.25).await;
        let renewed = served(ordering.port, "app.test", &pebble.root).await.filter(|now| *now != first)?;
        served(asked.port, "app.test", &pebble.root).await.filter(|now| *now == renewed)
    })
    .await;
    assert!(!asked.stderr().contains("a certificate was issued"));
}

#[tokio::test]
async fn a_failed_order_is_explained_and_tried_again_even_if_the_account_is_forgotten() {
    // The name leads to a port where nothing listens.
    let elsewhere = Gateway::unconfigured();
    let mut pebble = Pebble::start(free_port(), elsewhere.port, DAY).await;
    let nats = Nats::start().await;
    let config = format!("{}{SITE}{}{LOCAL}", nats.config(), pebble.table());
    let misplaced = pebble.launch(Gateway::unconfigured(), &config);

    misplaced.log_line(&[FAILED, "app.test", "port 443"]).await;
    misplaced.stop().await;
    assert_eq!(pebble.issued(), 0);

    pebble.restart().await;
    let gateway = pebble.launch(elsewhere, &config);
    certificate(&gateway, "app.test", &pebble).await;
}
