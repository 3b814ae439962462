//! Logs, metrics and traces.

mod access;
pub mod metrics;
pub mod traces;

use std::io::{BufWriter, IsTerminal, Stderr, Write};
use std::time::Duration;

use tracing::Level;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

pub use access::AccessLine;

use crate::config::{Log, LogFormat};

/// Past this many unwritten lines new ones are dropped, so that a stuck reader cannot stop the proxy.
const MAX_WAITING_LINES: usize = 16_384;

/// Logs go to standard error from a thread of their own. Dropping the result writes out what is left.
pub fn start_logging(settings: &Log) -> WorkerGuard {
    let (writer, flush) = NonBlockingBuilder::default()
        .buffered_lines_limit(MAX_WAITING_LINES)
        .finish(Batched(BufWriter::with_capacity(64 * 1024, std::io::stderr())));
    tokio::spawn(report_dropped_lines(writer.error_counter()));
    let layer = tracing_subscriber::fmt::layer().with_writer(writer.clone()).with_target(false);
    let layer = match (settings.format, std::io::stderr().is_terminal()) {
        (Some(LogFormat::Text), _) | (None, true) => layer.boxed(),
        (Some(LogFormat::Json), _) | (None, false) => {
            access::write_json_to(writer);
            layer.json().flatten_event(true).boxed()
        }
    };
    // Libraries' own messages are left out: nobody has checked them for secrets.
    tracing_subscriber::registry().with(layer).with(Targets::new().with_target("doorward", Level::INFO)).init();
    flush
}

/// Rests after each write, so that under load lines gather and cost one wake-up and one system call between them.
struct Batched(BufWriter<Stderr>);

impl Write for Batched {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush().map(|()| std::thread::sleep(Duration::from_millis(5)))
    }
}

async fn report_dropped_lines(counter: ErrorCounter) {
    let mut reported = 0;
    loop {
        tokio::time::sleep(Duration::from_secs(10)).await;
        let dropped = counter.dropped_lines();
        if dropped > reported {
            tracing::warn!(
                lines = dropped - reported,
                "log lines were dropped, because standard error is read too slowly"
            );
            reported = dropped;
        }
    }
}
