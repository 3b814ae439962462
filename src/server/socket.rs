//! A client's socket. It reports what moves to the connection's activity, and a write that must wait to the backlog.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::connection::Connection;
use crate::web::backlog::Place;
use crate::web::writes;

/// What a write that waits may hold beside an answer's pieces: frames, or a WebSocket's bytes; and TLS records.
const PLAIN_BUFFER: usize = 16 << 10;
const TLS_BUFFER: usize = 64 << 10;

pub struct Watched {
    stream: TcpStream,
    connection: Arc<Connection>,
    blocked: Option<Place>,
}

impl Watched {
    pub(super) fn new(stream: TcpStream, connection: Arc<Connection>) -> Self {
        Self { stream, connection, blocked: None }
    }

    fn tried_writing(&mut self, polled: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        let Connection { peer, activity, .. } = &*self.connection;
        if polled.is_ready() {
            activity.note_write();
            self.blocked = None;
        } else if self.blocked.is_none() {
            self.blocked = Some(peer.waiter().wait(PLAIN_BUFFER + if peer.is_tls { TLS_BUFFER } else { 0 }));
        }
        polled
    }
}

impl Drop for Watched {
    /// The client has missed something anyway, so the kernel need not keep its backlog either.
    fn drop(&mut self) {
        if self.blocked.is_some() {
            _ = self.stream.set_zero_linger();
        }
    }
}

impl AsyncRead for Watched {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        let result = match Pin::new(&mut self.stream).poll_read(cx, buffer) {
            Poll::Pending if self.connection.activity.is_in_the_way() => Err(io::ErrorKind::OutOfMemory.into()),
            polled => ready!(polled),
        };
        self.connection.activity.note_read(room - buffer.remaining());
        Poll::Ready(result)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.tried_writing(polled)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let polled = writes::together(&mut self.stream, cx, pieces);
        self.tried_writing(polled)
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
