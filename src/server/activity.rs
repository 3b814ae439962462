//! Notices a client connection that is taking too long over a request's head, or is idle, or has fallen silent.
//!
//! The connection only sets flags, and a slow tick reads them. So a request costs no clock reading and no timer.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::budget::Share;
use crate::config::Limits;

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// A request's head is due, or has begun to arrive.
    Head,
    Busy,
    Idle,
}

#[derive(Default)]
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
        let (mut last, mut since) = (self.state(), Instant::now());
        loop {
            tokio::time::sleep(tick).await;
            let state @ (phase, requests) = self.state();
            let (has_read, has_written) = (self.has_read.swap(false, Relaxed), self.has_written.swap(false, Relaxed));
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

/// A client's socket that reports to an [`Activity`].
pub struct Watched {
    pub stream: TcpStream,
    pub activity: Arc<Activity>,
}

impl Watched {
    fn wrote(&self, result: io::Result<usize>) -> Poll<io::Result<usize>> {
        self.activity.has_written.store(true, Relaxed);
        Poll::Ready(result)
    }
}

impl AsyncRead for Watched {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let result = match Pin::new(&mut self.stream).poll_read(cx, buffer) {
            Poll::Pending if self.activity.buffer.is_too_much() && self.activity.under_way.load(Relaxed) == 0 => {
                Err(io::ErrorKind::OutOfMemory.into())
            }
            polled => ready!(polled),
        };
        let activity = &self.activity;
        activity.has_read.store(true, Relaxed);
        if activity.under_way.load(Relaxed) == 0 {
            let read = buffer.filled().len() - before;
            activity.buffer.grow_to(activity.head_bytes.fetch_add(read, Relaxed) + read);
        }
        Poll::Ready(result)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let result = ready!(Pin::new(&mut self.stream).poll_write(cx, bytes));
        self.wrote(result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices));
        self.wrote(result)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
