//! The same clients and checker, on one process with the embedded store.

use std::sync::Arc;

use super::checker::assert_promises_kept;
use super::clients::{self, Clients};
use super::disks::{SmallDisk, VolatileDisk};
use super::provider::Provider;
use super::record::{Fault, Recorder};
use super::{rounds, seed};
use crate::support::{Gateway, eventually, sleep};

async fn start(top: &str) -> (Gateway, Clients, Provider) {
    let recorder = Arc::new(Recorder::new());
    let provider = Provider::start(&recorder).await;
    let gateway = Gateway::start(&format!("{top}\n{}", clients::config(&provider, 0))).await;
    let clients = Clients::start(std::slice::from_ref(&gateway), recorder, seed()).await;
    (gateway, clients, provider)
}

#[tokio::test]
async fn kill_9_loses_nothing_that_was_acknowledged() {
    let mut random = fastrand::Rng::with_seed(seed());
    let (mut gateway, clients, _provider) = start("").await;

    clients.until_some_are_revoked().await;
    for _ in 0..5 * rounds() {
        sleep(random.f64()).await;
        if !clients.endure(&[Fault::KillReplica(0)], gateway.restart()).await {
            break;
        }
    }

    assert_promises_kept("killed", &clients.finish().await);
}

#[tokio::test]
async fn a_full_disk_loses_nothing_and_service_returns_once_there_is_room() {
    let disk = SmallDisk::mount(16 + 4 * rounds());
    let (mut gateway, clients, _provider) = start(&format!("data_dir = {:?}", disk.path.join("data"))).await;

    clients.until_some_are_revoked().await;
    for _ in 0..2 * rounds() {
        let full = async {
            disk.fill();
            clients.until_a_write_is_refused().await;
            eventually("/readyz fails", async || gateway.get("/_auth/readyz").await.status == 503).await;
            sleep(3.0).await;
            disk.make_room();
        };
        if !clients.endure(&[Fault::FullDisk], full).await {
            break;
        }
    }
    gateway.wait_until_ok("/readyz").await;
    assert!(gateway.stderr().contains("No space left"), "the log does not give the cause");
    // So that the last answers come from the file, and not from a cache.
    clients.endure(&[Fault::KillReplica(0)], gateway.restart()).await;

    assert_promises_kept("full-disk", &clients.finish().await);
}

#[tokio::test]
#[ignore = "it needs root; tests/faults runs it"]
async fn a_power_loss_loses_nothing_that_was_acknowledged() {
    let disk = VolatileDisk::mount();
    let (mut gateway, clients, _provider) = start(&format!("data_dir = {:?}", disk.path().join("data"))).await;
    for _ in 0..2 * rounds() {
        clients.until_some_are_revoked().await;
        let cut = async {
            gateway.kill();
            disk.lose_power();
            gateway.restart().await;
        };
        clients.endure(&[Fault::PowerLoss, Fault::KillReplica(0)], cut).await;
    }
    assert_promises_kept("power-loss", &clients.finish().await);
}
