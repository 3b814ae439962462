//! A request's body. Most stream through. One for Doorward itself, or with a signature to check, is read whole;
//! anyone can send one, so each is bounded, and so is their sum.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::Version;
use http::request::Parts;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::backlog::{EXCHANGE, MAX_READ, Place, Waiter};
use crate::platform::web::{FormWatch, is_grpc};

/// Real bodies are smaller than this, so a flood of large ones cannot keep them out.
const FREE: usize = 8 << 10;

/// How large one body may be, and all that are held at once.
pub struct BodyLimit {
    mib: usize,
    budget: Semaphore,
    /// Whether a body that states its length is charged that, and not the most that it could have.
    trusts_length: bool,
}

static OWN: BodyLimit = BodyLimit { mib: 1, budget: Semaphore::const_new(32 << 20), trusts_length: false };
/// Only known callers send these.
pub static MCP_MESSAGES: BodyLimit = BodyLimit { mib: 4, budget: Semaphore::const_new(64 << 20), trusts_length: true };
/// Only trusted proxies send these.
pub static AUTH_CHECKS: BodyLimit = BodyLimit { mib: 1, budget: Semaphore::const_new(128 << 20), trusts_length: true };

pub enum Content {
    Streaming(Box<Arriving>),
    Whole(Bytes),
}

impl Content {
    pub fn new(body: Incoming, waiter: impl FnOnce() -> Waiter) -> Self {
        match body.is_end_stream() {
            true => Self::Whole(Bytes::new()),
            false => Self::Streaming(Box::new(Arriving {
                body,
                first: None,
                waiter: Some(waiter()),
                largest: 0,
                place: None,
                watch: None,
            })),
        }
    }

    /// Leaves an empty one in its place.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::Whole(Bytes::new()))
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Whole(bytes) if bytes.is_empty())
    }

    /// A known caller's gRPC stream is not counted at all: like a WebSocket, it may be quiet for hours.
    pub fn set_known(&mut self, head: &Parts) {
        if let Self::Streaming(arriving) = self {
            let is_grpc = head.version == Version::HTTP_2 && is_grpc(&head.headers);
            arriving.waiter =
                arriving.waiter.take().filter(|_| !is_grpc).map(|waiter| Waiter { is_known: true, ..waiter });
        }
    }

    /// A small body often comes along with its head. It then goes out in one write, and needs no guard.
    pub(super) fn gathered(self) -> Self {
        let Self::Streaming(mut arriving) = self else { return self };
        if arriving.body.size_hint().exact().is_some_and(|size| size <= FREE as u64) {
            match Pin::new(&mut arriving.body).poll_frame(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(Some(Ok(frame))) if frame.is_data() && arriving.body.is_end_stream() => {
                    return Self::Whole(frame.into_data().unwrap_or_default());
                }
                Poll::Ready(first) => arriving.first = first,
                Poll::Pending => {}
            }
        }
        Self::Streaming(arriving)
    }

    /// A small one is judged whole, so that the backend hears nothing of one that is refused. Any other still streams.
    pub async fn watched_by(self, mut watch: FormWatch, time: Duration) -> Result<Self, Refusal> {
        match self {
            Self::Streaming(mut arriving) if arriving.size_hint().exact().is_none_or(|size| size > FREE as u64) => {
                arriving.watch = Some(Box::new(watch));
                Ok(Self::Streaming(arriving))
            }
            small => watch.pass(small.whole(time).await?, true).map(Self::Whole),
        }
    }

    pub async fn whole(self, time: Duration) -> Result<Bytes, Refusal> {
        self.whole_within(&OWN, time).await
    }

    pub async fn whole_within(self, limit: &'static BodyLimit, time: Duration) -> Result<Bytes, Refusal> {
        match self {
            Self::Streaming(arriving) => read(arriving, limit, time).await.map(Bytes::from_owner),
            Self::Whole(bytes) => Ok(bytes),
        }
    }
}

/// A body that the client is still sending. With each piece it goes to the back of the backlog.
pub struct Arriving {
    body: Incoming,
    /// A piece that has been taken from it and not yet passed on.
    first: Option<hyper::Result<Frame<Bytes>>>,
    waiter: Option<Waiter>,
    largest: usize,
    place: Option<Place>,
    pub(super) watch: Option<Box<FormWatch>>,
}

impl Arriving {
    pub(super) fn is_end_stream(&self) -> bool {
        self.first.is_none() && self.body.is_end_stream() && !self.watch.as_deref().is_some_and(FormWatch::is_holding)
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        let taken = self.first.iter().flatten().find_map(Frame::data_ref).map_or(0, Bytes::len);
        let rest = self.body.size_hint();
        rest.exact().map_or(rest, |rest| SizeHint::with_exact(rest + taken as u64))
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let polled = match self.first.take() {
            Some(first) => Poll::Ready(Some(first)),
            None => Pin::new(&mut self.body).poll_frame(cx),
        };
        if let Poll::Ready(Some(Ok(frame))) = &polled {
            self.largest = self.largest.max(frame.data_ref().map_or(0, Bytes::len));
            self.place = None;
        }
        if let (None, Some(waiter)) = (&self.place, &self.waiter) {
            // hyper doubles its read buffer after a full read, and the pieces keep the smaller ones alive.
            self.place = Some(waiter.wait(EXCHANGE + (4 * self.largest).min(2 * MAX_READ)));
        }
        polled
    }
}

/// Bytes that count against the budget for as long as they are kept.
#[derive(Default)]
struct Held {
    bytes: Vec<u8>,
    charge: Option<SemaphorePermit<'static>>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

async fn read(mut arriving: Box<Arriving>, limit: &'static BodyLimit, time: Duration) -> Result<Held, Refusal> {
    let too_large = || Reason::TooLarge.says(format!("The request's body is larger than {} MiB.", limit.mib));
    let most = limit.mib << 20;
    let stated = arriving.body.size_hint();
    let charge = stated.exact().filter(|_| limit.trusts_length).unwrap_or(most as u64);
    if stated.lower() > most as u64 {
        return Err(too_large());
    }
    let mut held = Held::default();
    let whole = async {
        while let Some(frame) = poll_fn(|cx| arriving.poll(cx)).await {
            let frame = frame.map_err(|_| Reason::BadRequest.says("The request's body is malformed or broke off."))?;
            held.bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
            if held.bytes.len() > most {
                return Err(too_large());
            }
            if held.bytes.len() > FREE && held.charge.is_none() {
                let busy = |_| Refusal::rate_limited("Too many large requests are under way. Try again shortly.", time);
                held.charge = Some(limit.budget.try_acquire_many(charge as u32).map_err(busy)?);
            }
        }
        Ok(held)
    };
    tokio::time::timeout(time, whole)
        .await
        .map_err(|_| Reason::RequestTimeout.says("The request's body took too long to arrive."))?
}
