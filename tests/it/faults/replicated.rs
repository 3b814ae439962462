//! Three replicas on three NATS nodes.

use super::checker::{Breach, assert_promises_kept, check};
use super::cluster::Cluster;
use super::record::{Fault, Record};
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

/// Partitions and clocks, and then faults that overlap.
fn harder_round(random: &mut fastrand::Rng) -> Vec<Vec<Fault>> {
    let mut pick = || random.usize(..3);
    let of_nats = [Fault::KillLeader, Fault::PauseLeader, Fault::RestartNats, Fault::PartitionLeader(pick())];
    let of_replicas = [Fault::KillReplica, Fault::PauseReplica, Fault::CutReplica, Fault::DropAnnouncements];
    let mut faults = vec![
        vec![Fault::PartitionLeader(pick())],
        vec![Fault::PartitionFollower(pick()), Fault::ClockBack(pick())],
        vec![Fault::ClockAhead(pick()), Fault::SlowProvider],
        vec![Fault::PartitionLeader(pick()), Fault::KillFollower],
    ];
    let (one, other) = (random.choice(of_nats).unwrap(), random.choice(of_replicas).unwrap()(random.usize(..3)));
    faults.push(vec![one, other, Fault::DeadProvider]);
    random.shuffle(&mut faults);
    faults
}

async fn run(name: &str, round: fn(&mut fastrand::Rng) -> Vec<Vec<Fault>>) {
    let mut random = fastrand::Rng::with_seed(seed());
    let (mut cluster, clients) = Cluster::start(random.u64(..)).await;
    'run: for _ in 0..rounds() {
        for faults in round(&mut random) {
            sleep(0.5 + random.f64()).await;
            if !clients.endure(&faults, cluster.suffer(&faults)).await {
                break 'run;
            }
        }
    }
    assert_promises_kept(name, &clients.finish().await);
}

#[tokio::test]
async fn the_promises_hold_through_a_seeded_schedule_of_faults() {
    run("replicated", |random| round(random).map(|fault| vec![fault]).into()).await;
}

#[tokio::test]
async fn the_promises_hold_through_partitions_clock_jumps_and_faults_that_overlap() {
    run("overlapping", harder_round).await;
}

async fn lose_power(sync: &str, times: u64) -> Record {
    let (mut cluster, clients) = Cluster::on_volatile_disks(seed(), sync).await;
    for _ in 0..times {
        clients.until_some_are_revoked().await;
        if !clients.endure(&[Fault::PowerLoss], cluster.suffer(&[Fault::PowerLoss])).await {
            break;
        }
    }
    clients.finish().await
}

#[tokio::test]
#[ignore = "it needs root; tests/faults runs it"]
async fn the_promises_hold_when_all_nodes_lose_power_and_nats_syncs_every_write() {
    assert_promises_kept("nats-power-loss", &lose_power("always", 2 * rounds()).await);
}

#[tokio::test]
#[ignore = "it needs root; tests/faults runs it"]
async fn the_checker_catches_a_power_loss_when_nats_syncs_as_it_does_by_default() {
    let record = lose_power("2m", 1).await;
    println!("broken on purpose\n{}", check(&record).report(&record));
    assert!(!check(&record).breaches.is_empty());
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
