//! Notices a client connection that is taking too long over a request's head, or is idle, or has fallen silent.
//!
//! The connection only sets flags, and a slow tick reads them. So a request costs no clock reading and no timer.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use crate::config::Limits;
use crate::platform::web::budget::{HEADS, Share};

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// A request's head is due, or has begun to arrive.
    Head,
    Busy,
    Idle,
}

pub struct Activity {
    requests: AtomicUsize,
    under_way: AtomicUsize,
    is_http2: AtomicBool,
    /// How much has been read of the next request's head.
    head_bytes: AtomicUsize,
    /// For the largest head so far, since the buffer that held it stays.
    buffer: Share,
    has_read: AtomicBool,
    has_written: AtomicBool,
}

impl Default for Activity {
    fn default() -> Self {
        let (requests, under_way, is_http2, head_bytes, has_read, has_written) = Default::default();
        Self { requests, under_way, is_http2, head_bytes, buffer: HEADS.share(), has_read, has_written }
    }
}

/// A request from its head to the end of its answer.
pub struct UnderWay(Arc<Activity>);

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.0.under_way.fetch_sub(1, Relaxed);
    }
}

impl Activity {
    pub fn begin(self: &Arc<Self>, is_http2: bool) -> UnderWay {
        self.requests.fetch_add(1, Relaxed);
        self.under_way.fetch_add(1, Relaxed);
        self.is_http2.store(is_http2, Relaxed);
        self.head_bytes.store(0, Relaxed);
        UnderWay(self.clone())
    }

    pub fn is_new(&self) -> bool {
        self.requests.load(Relaxed) == 0
    }

    pub fn note_read(&self, bytes: usize) {
        self.has_read.store(true, Relaxed);
        if self.under_way.load(Relaxed) == 0 {
            self.buffer.grow_to(self.head_bytes.fetch_add(bytes, Relaxed) + bytes);
        }
    }

    pub fn note_write(&self) {
        self.has_written.store(true, Relaxed);
    }

    /// Whether it has no request under way, and holds a large head's memory that others need.
    pub fn is_in_the_way(&self) -> bool {
        self.buffer.is_too_much() && self.under_way.load(Relaxed) == 0
    }

    fn state(&self) -> (Phase, usize) {
        let requests = self.requests.load(Relaxed);
        let phase = if self.under_way.load(Relaxed) > 0 {
            Phase::Busy
        } else if requests == 0 || (self.head_bytes.load(Relaxed) > 0 && !self.is_http2.load(Relaxed)) {
            Phase::Head
        } else {
            Phase::Idle
        };
        (phase, requests)
    }

    /// Resolves when the connection has stayed too long in one phase.
    pub async fn overdue(&self, limits: &Limits) -> Phase {
        let tick =
            (limits.header_timeout.0.min(limits.keep_alive.0).min(limits.silence.0) / 8).min(Duration::from_secs(2));
        let mut last = self.state();
        let mut since = Instant::now();
        loop {
            tokio::time::sleep(tick).await;
            let state @ (phase, requests) = self.state();
            let has_read = self.has_read.swap(false, Relaxed);
            let has_written = self.has_written.swap(false, Relaxed);
            // Between requests only the tail of an HTTP/1 answer is progress. Handshakes and pings are not.
            let has_moved = match phase {
                Phase::Busy => has_read || has_written,
                Phase::Head | Phase::Idle => has_written && requests > 0 && !self.is_http2.load(Relaxed),
            };
            if state != last || has_moved {
                (last, since) = (state, Instant::now());
            }
            let limit = match phase {
                Phase::Head => limits.header_timeout,
                Phase::Busy => limits.silence,
                Phase::Idle => limits.keep_alive,
            };
            if since.elapsed() >= limit.0 {
                return phase;
            }
        }
    }
}
