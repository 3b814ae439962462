//! The same clients and checker, on one process with the embedded store.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use tempfile::TempDir;

use super::checker::assert_promises_kept;
use super::clients::{self, Clients};
use super::provider::Provider;
use super::record::{Fault, Recorder};
use super::{rounds, seed};
use crate::support::{Gateway, sleep};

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
        if !clients.endure(Fault::KillReplica(0), gateway.restart()).await {
            break;
        }
    }

    assert_promises_kept("killed", &clients.finish().await);
}

/// A tmpfs in a user namespace, which takes no privilege. It lasts as long as the process that holds it.
struct SmallDisk {
    path: PathBuf,
    holder: Child,
    _mount_point: TempDir,
}

impl SmallDisk {
    fn mount(mebibytes: u64) -> Self {
        let mount_point = TempDir::new().unwrap();
        let script = format!("mount -t tmpfs -o size={mebibytes}m tmpfs \"$0\" && echo mounted && exec cat");
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", &script]).arg(mount_point.path());
        let mut holder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("cannot run unshare");
        let line = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        let path = format!("/proc/{}/root{}", holder.id(), mount_point.path().display()).into();
        let disk = Self { path, holder, _mount_point: mount_point };
        assert!(line.is_some(), "cannot mount a tmpfs: this test needs unprivileged user namespaces");
        disk
    }

    fn fill(&self) {
        let mut filler = File::options().create(true).append(true).open(self.path.join("filler")).unwrap();
        let error = std::io::copy(&mut std::io::repeat(1), &mut filler).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }

    fn make_room(&self) {
        std::fs::remove_file(self.path.join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // Waiting closes its standard input, which ends it.
        _ = self.holder.wait();
    }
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
            sleep(3.0).await;
            disk.make_room();
        };
        if !clients.endure(Fault::FullDisk, full).await {
            break;
        }
    }
    assert!(gateway.stderr().contains("No space left"), "the log does not give the cause");
    // So that the last answers come from the file, and not from a cache.
    clients.endure(Fault::KillReplica(0), gateway.restart()).await;

    assert_promises_kept("full-disk", &clients.finish().await);
}
