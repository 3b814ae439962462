//! The body of a request to a backend. It is never buffered: a frame is read only when the backend can take it.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::Shared;
use http::HeaderMap;
use hyper::body::{Frame, SizeHint};
use tokio::sync::oneshot;

use super::content::{Arriving, Content};
use super::head::is_spoofable;
use super::stream::{BoxError, Guard, Polled};
use crate::config::Routing;
use crate::platform::web::headers;

/// A client's body on its way to a backend.
#[derive(Default)]
pub(super) enum Upload {
    #[default]
    Empty,
    Whole(Bytes),
    Streaming(Box<Uploading>),
}

pub(super) struct Uploading {
    arriving: Box<Arriving>,
    config: Arc<Routing>,
    configured_names: Vec<http::HeaderName>,
    /// A backend may answer early and go on reading, so the answer's guard alone would not stop an upload.
    guard: Shared<Guard>,
    /// Dropped with the body, which is how the end of the upload is known.
    under_way: Arc<oneshot::Sender<()>>,
}

impl Upload {
    /// All of it, if it is at hand and has at most this size.
    pub fn small(&self, most: usize) -> Option<&[u8]> {
        match self {
            Self::Empty => Some(&[]),
            Self::Whole(bytes) => Some(&**bytes).filter(|bytes| bytes.len() <= most),
            Self::Streaming(_) => None,
        }
    }

    /// Gives a way to ask whether more of it is still to be sent.
    pub fn watch(&self) -> impl Fn() -> bool + use<> {
        let under_way =
            if let Self::Streaming(upload) = self { Arc::downgrade(&upload.under_way) } else { Weak::new() };
        move || under_way.strong_count() > 0
    }

    pub fn new(
        body: Content,
        config: &Arc<Routing>,
        configured_names: impl FnOnce() -> Vec<http::HeaderName>,
        make_guard: impl FnOnce() -> Shared<Guard>,
    ) -> (Self, Option<oneshot::Receiver<()>>) {
        let arriving = match body.gathered() {
            Content::Streaming(arriving) => arriving,
            Content::Whole(bytes) if !bytes.is_empty() => return (Self::Whole(bytes), None),
            Content::Whole(_) => return (Self::Empty, None),
        };
        let (under_way, ended) = oneshot::channel();
        (
            Self::Streaming(Box::new(Uploading {
                arriving,
                config: config.clone(),
                configured_names: configured_names(),
                guard: make_guard(),
                under_way: under_way.into(),
            })),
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
        if let Some(watch) = &mut upload.arriving.watch {
            match frame.iter_mut().flatten().find_map(Frame::data_mut) {
                Some(piece) => *piece = watch.pass(std::mem::take(piece), false)?,
                None => drop(watch.pass(Bytes::new(), true)?),
            }
        }
        // Some backends merge trailers into the headers, so they are as much a way to forge a claim.
        if let Some(Ok(frame)) = &mut frame
            && let Some(trailers) = frame.trailers_mut()
        {
            let harmless = trailers.iter().filter(|(name, _)| {
                !is_spoofable(name, &upload.config)
                    && !headers::is_reserved(name)
                    && !upload.configured_names.iter().any(|ours| headers::same_name(ours.as_ref(), name.as_ref()))
            });
            *trailers = harmless.map(|(name, value)| (name.clone(), value.clone())).collect::<HeaderMap>();
        }
        Poll::Ready(frame).map_err(Into::into)
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Whole(_) => false,
            Self::Streaming(upload) => upload.arriving.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Empty => SizeHint::with_exact(0),
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streaming(upload) => upload.arriving.size_hint(),
        }
    }
}
