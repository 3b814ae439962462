//! Three replicas on three NATS nodes.

use super::checker::{Breach, assert_promises_kept, check};
use super::cluster::Cluster;
use super::record::Fault;
use super::relay::Mode;
use super::{rounds, seed};
use crate::support::{eventually, sleep};

/// Every fault once, in an order and on replicas that the seed chooses.
fn round(random: &mut fastrand::Rng) -> [Fault; 11] {
    let mut faults = [
        Fault::KillReplica(random.usize(..3)),
        Fault::PauseReplica(random.usize(..3)),
        Fault::CutReplica(random.usize(..3)),
        Fault::DropAnnouncements(random.usize(..3)),
        Fault::KillLeader,
        Fault::KillFollower,
        Fault::PauseLeader,
        Fault::PauseFollower,
        Fault::RestartNats,
        Fault::SlowProvider,
        Fault::DeadProvider,
    ];
    random.shuffle(&mut faults);
    faults
}

#[tokio::test]
async fn the_promises_hold_through_a_seeded_schedule_of_faults() {
    let mut random = fastrand::Rng::with_seed(seed());
    let (mut cluster, clients) = Cluster::start(random.u64(..)).await;

    'run: for _ in 0..rounds() {
        for fault in round(&mut random) {
            sleep(0.5 + random.f64()).await;
            if !clients.endure(fault, cluster.suffer(fault)).await {
                break 'run;
            }
        }
    }

    assert_promises_kept("replicated", &clients.finish().await);
}

#[tokio::test]
async fn the_checker_catches_a_replica_whose_eviction_is_broken() {
    const BROKEN: usize = 1;
    let (cluster, clients) = Cluster::start(seed()).await;

    cluster.relays[BROKEN].set(Mode::DeafAndLying);
    eventually("the checker finds an admission after a revocation", async || {
        sleep(0.5).await;
        check(&clients.record_so_far()).breaches.iter().any(|found| found.0 == Breach::AdmittedAfterRevocation)
    })
    .await;
    let record = clients.finish().await;

    let verdict = check(&record);
    println!("broken on purpose\n{}", verdict.report(&record));
    let admitted: Vec<_> = verdict.breaches.iter().filter(|found| found.0 == Breach::AdmittedAfterRevocation).collect();
    assert!(admitted.iter().all(|found| found.1 == Some(BROKEN)), "{admitted:?}");
}
