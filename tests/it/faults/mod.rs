//! Clients work while things break, every answer is recorded, and the record is checked. tests/README.md has the method.

mod announcements;
mod checker;
mod clients;
pub mod clocks;
mod cluster;
mod disks;
mod embedded;
mod nats_disk;
mod old_stores;
mod provider;
mod record;
pub mod relay;
mod replicated;
mod wire;

use std::process::Command;

use crate::support::setting;

fn seed() -> u64 {
    setting("FAULTS_SEED", 1)
}

fn rounds() -> u64 {
    setting("FAULTS_ROUNDS", 1)
}

/// `pid` is a child of this process that has not been waited for, so the number cannot have passed to another.
pub fn signal(name: &str, pid: u32) {
    let status = Command::new("sh").arg("-c").arg(format!("kill -{name} {pid}")).status().unwrap();
    assert!(status.success(), "cannot send SIG{name} to {pid}");
}
