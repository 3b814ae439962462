//! Both ends of a forwarded request, for tests that need to control them: special backends, and clients to match.

mod certificates;
pub mod issuer;
mod link;
mod puppet;
mod server;
mod wire;

pub use certificates::{Authority, Identity};
pub use issuer::{ISSUER, jwt};
pub use link::{Feed, Link, Protocol, channel, next_data, text};
pub use puppet::Puppet;
pub use server::Server;
pub use wire::{Listener, Wire};

use crate::support::{DEADLINE, Gateway, LOCAL, Reply, raw};

/// A route that lets anyone reach the upstream `app`.
pub const PUBLIC: &str = "\n[[routes]]\nupstream = \"app\"\nallow = [\"anyone\"]\n";

/// A gateway that lets anyone reach `servers`, with `more` after the upstream's keys. It has one worker, and so one
/// pool of connections.
pub fn open_gateway(servers: &[&str], more: &str) -> Gateway {
    Gateway::new(&format!("workers = 1\n{LOCAL}\n[upstreams.app]\nservers = {servers:?}\n{more}\n{PUBLIC}"))
}

/// A GET whose target is sent as written, where an HTTP client would tidy it. Each header line ends with CRLF.
pub async fn get_exactly(gateway: &Gateway, target: &str, header_lines: &str) -> Reply {
    raw(gateway.port, format!("GET {target} HTTP/1.1\r\nHost: 127.0.0.1:{}\r\n{header_lines}\r\n", gateway.port)).await
}

/// Fails the test if `future` is not done by the deadline.
pub async fn soon<T>(what: &str, future: impl IntoFuture<Output = T>) -> T {
    let Ok(value) = tokio::time::timeout(DEADLINE, future).await else { panic!("gave up waiting for {what}") };
    value
}
