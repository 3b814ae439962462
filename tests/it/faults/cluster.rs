//! Three real NATS nodes, three replicas that each reach them through a relay, and the faults that befall them.

use std::sync::Arc;

use futures_util::future::join_all;

use super::clients::{self, Clients};
use super::clocks::{set_clock, with_own_clock};
use super::disks::VolatileDisk;
use super::provider::Provider;
use super::record::{Fault, Recorder};
use super::relay::{Mode, Relay};
use super::signal;
use super::wire::Wire;
use crate::support::{Gateway, Nats, SECRET, free_port, sleep, wait_for};

/// Longer than the five seconds after which a replica takes over another's refresh, and than the staleness bound.
const LONG: f64 = 6.5;

pub struct Cluster {
    replicas: Vec<Gateway>,
    pub relays: Vec<Relay>,
    nodes: Vec<Nats>,
    /// Each with the nodes at its ends.
    wires: Vec<([usize; 2], Wire)>,
    disks: Vec<VolatileDisk>,
    provider: Provider,
}

impl Cluster {
    pub async fn start(seed: u64) -> (Self, Clients) {
        Self::start_with(seed, Vec::new(), "").await
    }

    /// `sync` is NATS's `sync_interval`.
    pub async fn on_volatile_disks(seed: u64, sync: &str) -> (Self, Clients) {
        Self::start_with(seed, (0..3).map(|_| VolatileDisk::mount()).collect(), sync).await
    }

    async fn start_with(seed: u64, disks: Vec<VolatileDisk>, sync: &str) -> (Self, Clients) {
        let (ports, unused, mut wires) = ([free_port(), free_port(), free_port()], free_port(), Vec::new());
        for ends in [[0, 1], [0, 2], [1, 0], [1, 2], [2, 0], [2, 1]] {
            wires.push((ends, Wire::to(ports[ends[1]]).await));
        }
        // Were the nodes to advertise themselves, they and the replicas would find ways around the relays.
        let nodes = join_all(ports.iter().enumerate().map(|(index, port)| {
            let own = wires.iter().filter(|(ends, _)| ends[0] == index);
            let routes: Vec<_> = own.map(|(_, wire)| format!("nats://127.0.0.1:{}", wire.port)).collect();
            let hidden = format!("no_advertise: true, advertise: \"127.0.0.1:{unused}\", pool_size: -1");
            let cluster = format!("name: faults, listen: 127.0.0.1:{port}, {hidden}, routes: {routes:?}");
            let store = disks.get(index).map_or(String::new(), |disk| {
                format!("jetstream {{ store_dir: {:?}, max_file_store: 1GB, sync_interval: {sync:?} }}", disk.path())
            });
            Nats::new(&format!("server_name: \"{index}\"\npid_file: pid\ncluster {{ {cluster} }}\n{store}")).started()
        }))
        .await;
        let recorder = Arc::new(Recorder::new());
        let provider = Provider::start(&recorder).await;
        let mut replicas: Vec<_> = (0..3).map(|_| with_own_clock(Gateway::unconfigured())).collect();
        let (origin, mut relays) = (replicas[0].origin.clone(), Vec::new());
        for (index, replica) in replicas.iter_mut().enumerate() {
            let relay = Relay::start(nodes.iter().map(|node| node.url.as_str())).await;
            replica.configure(&format!(
                "public_url = \"{origin}\"\nsecret = \"{SECRET}\"\nstore.url = {:?}\nstore.replicas = 3\n\
                 store.max_staleness = \"{}s\"\n{}",
                relay.urls,
                super::checker::STALENESS,
                clients::config(&provider, index)
            ));
            replica.restart().await;
            relays.push(relay);
        }
        let clients = Clients::start(&replicas, recorder, seed).await;
        (Self { replicas, relays, nodes, wires, disks, provider }, clients)
    }

    /// The node that leads the bucket's stream now.
    async fn leader(&self) -> usize {
        wait_for("the bucket has a leader", async || {
            let jetstream = async_nats::jetstream::new(async_nats::connect(&self.nodes[0].url).await.ok()?);
            let stream = jetstream.get_stream("KV_doorward").await.ok()?;
            let cluster = stream.cached_info().cluster.clone()?;
            (cluster.replicas.len() == 2).then_some(cluster.leader?.parse().unwrap())
        })
        .await
    }

    fn kill_node(&self, node: usize) {
        signal("KILL", std::fs::read_to_string(self.nodes[node].dir().join("pid")).unwrap().trim().parse().unwrap());
    }

    /// Causes the faults a second apart, lets them last, and ends them. Only what they killed is started again.
    pub async fn suffer(&mut self, faults: &[Fault]) {
        let leader = self.leader().await;
        for (index, fault) in faults.iter().enumerate() {
            sleep(index.min(1) as f64).await;
            self.set(*fault, leader, true).await;
        }
        sleep(faults.iter().map(|fault| seconds(*fault)).fold(0.0, f64::max)).await;
        for fault in faults {
            self.set(*fault, leader, false).await;
        }
    }

    /// Begins or ends one.
    async fn set(&mut self, fault: Fault, leader: usize, is_on: bool) {
        let is_follower = matches!(fault, Fault::KillFollower | Fault::PauseFollower | Fault::PartitionFollower(_));
        let node = (leader + usize::from(is_follower)) % 3;
        match (fault, is_on) {
            (Fault::KillReplica(replica), true) => self.replicas[replica].kill(),
            (Fault::KillReplica(replica), false) => self.replicas[replica].spawn(&[]),
            (Fault::PauseReplica(replica), _) => {
                signal(if is_on { "STOP" } else { "CONT" }, self.replicas[replica].pid())
            }
            (Fault::CutReplica(replica), true) => self.relays[replica].set(Mode::Frozen),
            (Fault::DropAnnouncements(replica), true) => self.relays[replica].set(Mode::Deaf),
            (Fault::CutReplica(replica) | Fault::DropAnnouncements(replica), false) => {
                self.relays[replica].set(Mode::Faithful)
            }
            (Fault::ClockAhead(replica), true) => set_clock(&self.replicas[replica], "+400d"),
            (Fault::ClockBack(replica), true) => set_clock(&self.replicas[replica], "-2h"),
            (Fault::ClockAhead(replica) | Fault::ClockBack(replica), false) => set_clock(&self.replicas[replica], "+0"),
            (Fault::KillLeader | Fault::KillFollower, true) => self.kill_node(node),
            (Fault::KillLeader | Fault::KillFollower, false) => self.nodes[node].restart().await,
            (Fault::PauseLeader | Fault::PauseFollower, true) => self.nodes[node].pause(),
            (Fault::PauseLeader | Fault::PauseFollower, false) => self.nodes[node].resume(),
            (Fault::PartitionLeader(replica) | Fault::PartitionFollower(replica), _) => {
                self.wires.iter().for_each(|(ends, wire)| wire.set_cut(is_on && ends.contains(&node)));
                for (index, relay) in self.relays.iter().enumerate() {
                    relay.bar((0..3).filter(|other| is_on && (*other == node) != (index == replica)).collect());
                }
            }
            (Fault::RestartNats | Fault::PowerLoss, true) => {
                (0..3).for_each(|node| self.kill_node(node));
                self.disks.iter().filter(|_| fault == Fault::PowerLoss).for_each(VolatileDisk::lose_power);
            }
            (Fault::RestartNats | Fault::PowerLoss, false) => {
                _ = join_all(self.nodes.iter_mut().map(Nats::restart)).await
            }
            (Fault::SlowProvider, _) => self.provider.set_slow(is_on),
            (Fault::DeadProvider, true) => self.provider.down(),
            (Fault::DeadProvider, false) => self.provider.up().await,
            (Fault::FullDisk, _) => unreachable!("these replicas keep nothing on disk"),
        }
    }
}

fn seconds(fault: Fault) -> f64 {
    match fault {
        Fault::KillReplica(_) | Fault::RestartNats | Fault::PowerLoss => 1.0,
        Fault::KillLeader | Fault::KillFollower => 2.0,
        Fault::PauseFollower | Fault::SlowProvider | Fault::DeadProvider => 3.0,
        // The others elect a new leader within nine seconds, so the old one wakes up deposed.
        Fault::PauseLeader => 10.0,
        // So that the others also revoke something under their new leader.
        Fault::PartitionLeader(_) => 15.0,
        _ => LONG,
    }
}
