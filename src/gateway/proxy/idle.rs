//! One worker's idle connections to one server, and how a connection in use gets back there.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use hyper::client::conn::http2;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::connect::Http1;
use super::private::PrivateSlot;
use super::upload::Upload;

const MAX_IDLE: usize = 256;

#[derive(Default)]
pub(super) struct Idle {
    /// Each with when it grows too old.
    http1: Mutex<Vec<(Http1, Instant)>>,
    /// Shared by all requests. The lock is held while it is being opened.
    pub http2: tokio::sync::Mutex<Option<http2::SendRequest<Upload>>>,
    /// How often its connections have been retired. It changes only under the lock of `http1`.
    generation: AtomicU32,
}

impl Idle {
    /// The most recently used, so that the others can age out.
    pub fn take_http1(&self, now: Instant) -> Option<Http1> {
        let mut idle = self.http1.lock();
        for at in (0..idle.len()).rev() {
            let (link, until) = idle.get_mut(at)?;
            match link.is_ready() {
                Some(true) if now < *until => return Some(idle.remove(at).0),
                Some(_) => drop(idle.remove(at)),
                None => {}
            }
        }
        None
    }

    pub fn generation(&self) -> u32 {
        self.generation.load(Ordering::Relaxed)
    }

    /// No connection that is open now gets another request. Those in use finish what they carry.
    pub async fn retire_all(&self) {
        {
            let mut idle = self.http1.lock();
            self.generation.fetch_add(1, Ordering::Relaxed);
            idle.clear();
        }
        *self.http2.lock().await = None;
    }

    pub fn tidy(&self, now: Instant) {
        self.http1.lock().retain_mut(|(link, until)| now < *until && link.is_ready() != Some(false));
    }
}

pub(super) enum Home {
    Shared {
        idle: Arc<Idle>,
        /// As it was before the connection was taken or opened.
        generation: u32,
        until: Instant,
    },
    Private(Box<PrivateSlot>),
}

/// An HTTP/1 connection in use. Dropping this makes it idle again, if it can take another request.
pub(super) struct Lease {
    pub link: Option<Http1>,
    /// With none, it is closed.
    home: Option<Home>,
}

impl Lease {
    pub fn new(link: Http1, home: Option<Home>) -> Self {
        Self { link: Some(link), home }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(mut link) = self.link.take() else { return };
        let is_open = match &mut link {
            Http1::Own(link) => link.finish(),
            Http1::Hyper(sender, _) => !sender.is_closed(),
        };
        match self.home.take().filter(|_| is_open) {
            Some(Home::Shared { idle, generation, until }) => {
                let mut links = idle.http1.lock();
                if links.len() < MAX_IDLE && generation == idle.generation() {
                    links.push((link, until));
                }
            }
            Some(Home::Private(home)) => home.keep(link),
            None => {}
        }
    }
}
