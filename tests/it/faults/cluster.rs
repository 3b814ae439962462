//! Three real NATS nodes, three replicas that each reach them through a relay, and the faults that befall them.

use std::sync::Arc;

use futures_util::future::join_all;

use super::clients::{self, Clients};
use super::provider::Provider;
use super::record::{Fault, Recorder};
use super::relay::{Mode, Relay};
use super::signal;
use crate::support::{Gateway, Nats, SECRET, free_port, sleep, wait_for};

/// Longer than the five seconds after which a replica takes over another's refresh, and than the staleness bound.
const LONG: f64 = 6.5;

pub struct Cluster {
    replicas: Vec<Gateway>,
    pub relays: Vec<Relay>,
    nodes: Vec<Nats>,
    provider: Provider,
}

impl Cluster {
    pub async fn start(seed: u64) -> (Self, Clients) {
        let ports = [free_port(), free_port(), free_port()];
        let routes = ports.map(|port| format!("nats://127.0.0.1:{port}"));
        // Were the nodes to advertise themselves, a replica would find a way around its relay.
        let nodes = join_all(ports.iter().enumerate().map(|(index, port)| {
            let cluster = format!("name: faults, listen: 127.0.0.1:{port}, no_advertise: true, routes: {routes:?}");
            Nats::new(&format!("server_name: \"{index}\"\npid_file: pid\ncluster {{ {cluster} }}")).started()
        }))
        .await;
        let recorder = Arc::new(Recorder::new());
        let provider = Provider::start(&recorder).await;
        let mut replicas: Vec<_> = (0..3).map(|_| Gateway::unconfigured()).collect();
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
        (Self { replicas, relays, nodes, provider }, clients)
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

    /// Causes the fault, lets it last, and ends it. Only what it killed is started again.
    pub async fn suffer(&mut self, fault: Fault) {
        match fault {
            Fault::KillReplica(replica) => {
                self.replicas[replica].kill();
                sleep(1.0).await;
                self.replicas[replica].spawn(&[]);
            }
            Fault::PauseReplica(replica) => {
                signal("STOP", self.replicas[replica].pid());
                sleep(LONG).await;
                signal("CONT", self.replicas[replica].pid());
            }
            Fault::CutReplica(replica) => self.relay_for_long(replica, Mode::Frozen).await,
            Fault::DropAnnouncements(replica) => self.relay_for_long(replica, Mode::Deaf).await,
            Fault::KillLeader | Fault::KillFollower => {
                let node = (self.leader().await + usize::from(fault == Fault::KillFollower)) % 3;
                self.kill_node(node);
                sleep(2.0).await;
                self.nodes[node].restart().await;
            }
            Fault::PauseLeader | Fault::PauseFollower => {
                let node = (self.leader().await + usize::from(fault == Fault::PauseFollower)) % 3;
                self.nodes[node].pause();
                // The others elect a new leader within nine seconds, so the old one wakes up deposed.
                sleep(if fault == Fault::PauseLeader { 10.0 } else { 3.0 }).await;
                self.nodes[node].resume();
            }
            Fault::RestartNats => {
                (0..3).for_each(|node| self.kill_node(node));
                sleep(1.0).await;
                join_all(self.nodes.iter_mut().map(Nats::restart)).await;
            }
            Fault::SlowProvider => {
                self.provider.set_slow(true);
                sleep(3.0).await;
                self.provider.set_slow(false);
            }
            Fault::DeadProvider => {
                self.provider.down();
                sleep(3.0).await;
                self.provider.up().await;
            }
            Fault::FullDisk => unreachable!("these replicas keep nothing on disk"),
        }
    }

    async fn relay_for_long(&self, replica: usize, mode: Mode) {
        self.relays[replica].set(mode);
        sleep(LONG).await;
        self.relays[replica].set(Mode::Faithful);
    }
}
