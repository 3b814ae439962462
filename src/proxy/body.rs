//! Bodies in both directions. Neither is ever buffered: a frame is read only when the other side can take it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::time::{Sleep, sleep};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame, Incoming, SizeHint};
use tokio::sync::oneshot;

use super::connect::STREAM_WINDOW;
use super::content::Arriving;
use super::outbound::is_spoofable;
use super::pool::Lease;
use super::{Content, Guard};
use crate::config::Config;
use crate::web::headers;

type BoxError = Box<dyn std::error::Error + Send + Sync>;
type Polled<E> = Poll<Option<Result<Frame<Bytes>, E>>>;

/// The body of an answer to a client.
pub enum Body {
    Own(axum::body::Body),
    Upstream(Relay),
    /// A 101 has no body. This carries the bytes that follow it, once the connection has been handed over.
    Tunnel(Option<BoxFuture<'static, ()>>),
}

impl Body {
    pub fn take_tunnel(&mut self) -> Option<BoxFuture<'static, ()>> {
        if let Self::Tunnel(tunnel) = self { tunnel.take() } else { None }
    }

    /// About how much memory the backend's connection holds while a piece of this size waits for the client.
    pub fn held_behind(&self, piece: usize) -> usize {
        match self {
            // What is left of the read that the piece came from, and the read after it.
            Self::Upstream(Relay { lease: Some(lease), .. }) => (2 * lease.last_read()).saturating_sub(piece),
            // A backend that sends large pieces soon fills its window. One that sends events does not.
            Self::Upstream(relay) if !relay.body.is_end_stream() => {
                piece.saturating_mul(64).min(STREAM_WINDOW as usize)
            }
            _ => 0,
        }
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<BoxError> {
        match self.get_mut() {
            Self::Own(body) => Pin::new(body).poll_frame(cx).map_err(Into::into),
            Self::Upstream(relay) => relay.poll(cx),
            Self::Tunnel(_) => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Own(body) => body.is_end_stream(),
            Self::Upstream(relay) => relay.first.is_none() && relay.broken.is_none() && relay.body.is_end_stream(),
            Self::Tunnel(_) => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Own(body) => body.size_hint(),
            Self::Upstream(relay) => relay.size_hint(),
            Self::Tunnel(_) => SizeHint::with_exact(0),
        }
    }
}

/// A backend's body on its way to the client, for as long as the client's credential holds.
pub struct Relay {
    /// What came along with the head.
    first: Option<hyper::Result<Bytes>>,
    body: Incoming,
    lease: Option<Lease>,
    guard: Option<Guard>,
    is_grpc: bool,
    was_cut: bool,
    /// The backend's error, held back until what came before it has gone out.
    broken: Option<Box<(Pin<Box<Sleep>>, hyper::Error)>>,
}

impl Relay {
    pub(super) fn new(
        mut body: Incoming,
        lease: Option<Lease>,
        make_guard: impl FnOnce() -> Guard,
        is_grpc: bool,
    ) -> Self {
        // A short body is there whole, and needs no guard. One of known length on HTTP/1 has only data frames.
        let is_plain = lease.is_some() && !body.is_end_stream() && body.size_hint().exact().is_some();
        let first = is_plain.then(|| body.frame().now_or_never()).flatten().flatten();
        let first = first.map(|frame| frame.map(|frame| frame.into_data().unwrap_or_default()));
        let guard = (!body.is_end_stream()).then(make_guard);
        Self { first, body, lease, guard, is_grpc, was_cut: false, broken: None }
    }

    fn size_hint(&self) -> SizeHint {
        match (&self.first, self.body.size_hint().exact()) {
            (Some(Ok(first)), Some(rest)) => SizeHint::with_exact(first.len() as u64 + rest),
            _ => self.body.size_hint(),
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Polled<BoxError> {
        if self.was_cut {
            return Poll::Ready(None);
        }
        if let Some(broken) = &mut self.broken {
            ready!(broken.0.as_mut().poll(cx));
            return Poll::Ready(self.broken.take().map(|broken| Err(broken.1.into())));
        }
        if let Some(first) = self.first.take() {
            return self.pass_on(Some(first.map(Frame::data)), cx);
        }
        if let Some(Poll::Ready(refusal)) = self.guard.as_mut().map(|guard| guard.as_mut().poll(cx)) {
            self.was_cut = true;
            // An error breaks the stream off, so that the client cannot take what it has for the whole.
            return Poll::Ready(Some(if self.is_grpc {
                Ok(Frame::trailers(refusal.grpc_headers()))
            } else {
                Err(refusal.into())
            }));
        }
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        self.pass_on(frame, cx)
    }

    /// An error makes hyper drop what it has not sent, which may be the status line.
    fn pass_on(&mut self, frame: Option<hyper::Result<Frame<Bytes>>>, cx: &mut Context<'_>) -> Polled<BoxError> {
        match frame.transpose() {
            Ok(frame) => Poll::Ready(frame.map(Ok)),
            Err(error) => {
                self.broken = Some(Box::new((Box::pin(sleep(Duration::from_millis(20))), error)));
                self.poll(cx)
            }
        }
    }
}

/// A client's body on its way to a backend.
#[derive(Default)]
pub(super) enum Upload {
    #[default]
    Empty,
    Whole(Bytes),
    Streaming(Uploading),
}

pub(super) struct Uploading {
    arriving: Box<Arriving>,
    config: Arc<Config>,
    /// A backend may answer early and go on reading, so the answer's guard alone would not stop an upload.
    guard: Shared<Guard>,
    /// Dropped with the body, which is how the end of the upload is known.
    _under_way: oneshot::Sender<()>,
}

impl Upload {
    pub fn new(
        body: Content,
        config: &Arc<Config>,
        make_guard: impl FnOnce() -> Shared<Guard>,
    ) -> (Self, Option<oneshot::Receiver<()>>) {
        let arriving = match body {
            Content::Streaming(arriving) => arriving,
            Content::Whole(bytes) if !bytes.is_empty() => return (Self::Whole(bytes), None),
            Content::Whole(_) => return (Self::Empty, None),
        };
        let (under_way, ended) = oneshot::channel();
        (
            Self::Streaming(Uploading { arriving, config: config.clone(), guard: make_guard(), _under_way: under_way }),
            Some(ended),
        )
    }
}

impl hyper::body::Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<BoxError> {
        let Self::Streaming(upload) = &mut *self else {
            let whole = if let Self::Whole(bytes) = std::mem::take(&mut *self) { Some(bytes) } else { None };
            return Poll::Ready(whole.map(|bytes| Ok(Frame::data(bytes))));
        };
        if let Poll::Ready(refusal) = upload.guard.poll_unpin(cx) {
            *self = Self::Empty;
            return Poll::Ready(Some(Err(refusal.into())));
        }
        let mut frame = ready!(upload.arriving.poll(cx));
        // Some backends merge trailers into the headers, so they are as much a way to forge a claim.
        if let Some(Ok(frame)) = &mut frame
            && let Some(trailers) = frame.trailers_mut()
        {
            let harmless = trailers.iter().filter(|(name, _)| {
                !is_spoofable(name, &upload.config) && !headers::is_reserved(name) && !upload.config.fixes_header(name)
            });
            *trailers = harmless.map(|(name, value)| (name.clone(), value.clone())).collect::<HeaderMap>();
        }
        Poll::Ready(frame).map_err(Into::into)
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Whole(_) => false,
            Self::Streaming(upload) => upload.arriving.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Empty => SizeHint::with_exact(0),
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streaming(upload) => upload.arriving.body.size_hint(),
        }
    }
}
