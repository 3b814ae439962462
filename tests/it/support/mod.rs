//! What the tests share: the real binary, real servers, a client and a backend. Each stops when it is dropped.

mod backend;
mod browser;
mod client;
mod form;
mod gateway;
mod metrics;
mod nats;
mod oidc;
mod peer;
mod process;
mod program;
mod site;
mod smtp;
mod socket;
mod volume;

use std::fs::File;
use std::net::TcpListener;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use backend::{Backend, Body, Echo, full};
pub use browser::{Browser, Tab, chromium_turn};
pub use client::{Client, Reply, Request};
pub use form::{Form, links_on};
pub use gateway::{ADMIN, Gateway, LOCAL, PASSWORD, SECRET};
pub use metrics::Metrics;
pub use nats::Nats;
pub use oidc::{CLIENT_SECRET, Oidc};
pub use peer::Peer;
pub use process::Process;
pub use program::{Folder, Program};
pub use site::{COOKIE, EVERYONE, NOT_OFFLINE, Site};
pub use smtp::Smtp;
pub use socket::{Socket, raw};
pub use volume::write_volume;

/// How long a test waits for something that should happen. Generous, because tests share few cores.
pub const DEADLINE: Duration = Duration::from_secs(45);

/// Polls until `probe` gives a value, and fails the test at the deadline.
pub async fn wait_for<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

/// Polls until `probe` holds, and fails the test at the deadline.
pub async fn eventually(what: &str, mut probe: impl AsyncFnMut() -> bool) {
    wait_for(what, async || probe().await.then_some(())).await;
}

/// A number from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

/// Lets a lifetime run out. To wait for an event, poll instead.
pub async fn sleep(seconds: f64) {
    tokio::time::sleep(Duration::from_secs_f64(seconds)).await;
}

/// A loopback port that no other test is given, in this process or another, so a server can restart on it.
///
/// Ports come from below the range that the kernel hands out, in blocks that a file lock reserves.
pub fn free_port() -> u16 {
    const BLOCK: u16 = 100;
    static RESERVED: Mutex<(Range<u16>, Vec<File>)> = Mutex::new((0..0, Vec::new()));

    let (ports, locks) = &mut *RESERVED.lock();
    loop {
        if let Some(port) = ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()) {
            return port;
        }
        let (first, lock) = (20_000..32_000)
            .step_by(BLOCK.into())
            .find_map(|first| {
                let lock = File::create(std::env::temp_dir().join(format!("doorward-test-ports-{first}"))).ok()?;
                lock.try_lock().ok().map(|()| (first, lock))
            })
            .expect("every block of test ports is taken");
        *ports = first..first + BLOCK;
        locks.push(lock);
    }
}

/// Chooses rustls's crypto provider. Call it before building a TLS configuration by hand.
pub fn install_crypto() {
    // Fails only when another test has already done it.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
}
