//! The memory that large requests hold between them. Each is within its own limit, but thousands would not fit.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::Request;

use crate::platform::base::refusal::{Reason, Refusal, Remedy};

pub const MAX_HEAD: usize = 64 * 1024;
/// This much is never counted or refused.
pub const USUAL: usize = 8 * 1024;

pub static HEADS: Budget = Budget::of(64 << 20);
/// The read buffers that uploads have grown, which stay for as long as their connections do.
pub static UPLOADS: Budget = Budget::of(32 << 20);

pub struct Budget {
    size: usize,
    held: AtomicUsize,
}

impl Budget {
    const fn of(size: usize) -> Self {
        Self { size, held: AtomicUsize::new(0) }
    }

    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    pub fn share(&'static self) -> Share {
        Share { budget: self, size: AtomicUsize::new(0) }
    }
}

/// What one connection or request holds beyond the usual, until this is dropped.
pub struct Share {
    budget: &'static Budget,
    size: AtomicUsize,
}

impl Share {
    pub fn grow_to(&self, size: usize) {
        if let Some(excess) = size.checked_sub(USUAL) {
            self.budget.held.fetch_add(excess.saturating_sub(self.size.fetch_max(excess, Relaxed)), Relaxed);
        }
    }

    pub fn is_too_much(&self) -> bool {
        self.size.load(Relaxed) > 0 && self.budget.held() > self.budget.size
    }

    /// Counts a request's head, and refuses one that is too large by itself or beside the others.
    pub fn admit<B>(&self, request: &Request<B>) -> Result<(), Refusal> {
        let lines = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
        let size = request.uri().path_and_query().map_or(0, |all| all.as_str().len()) + lines.sum::<usize>();
        if size > MAX_HEAD {
            return Err(Reason::HeadTooLarge.says("The request's line and headers are larger than 64 KiB."));
        }
        self.grow_to(size);
        if self.is_too_much() {
            let refusal = Reason::Busy.says("Too many requests with large headers are under way.");
            return Err(refusal.with(Remedy::Wait(Duration::ZERO)));
        }
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        if *self.size.get_mut() > 0 {
            self.budget.held.fetch_sub(*self.size.get_mut(), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_large_heads_are_refused_while_the_budget_is_spent() {
        static BUDGET: Budget = Budget::of(100 << 10);
        let admit = |kib: usize| {
            let share = BUDGET.share();
            let request = Request::get("/").header("x", "x".repeat(kib << 10));
            share.admit(&request.body(()).unwrap()).map(|()| share).map_err(|refusal| refusal.reason)
        };
        let held = [admit(57), admit(57)];
        assert!(held.iter().all(Result::is_ok));
        let refusals = [7, 20, 65].map(|kib| admit(kib).err());
        assert_eq!(refusals, [None, Some(Reason::Busy), Some(Reason::HeadTooLarge)]);
        drop(held);
        assert_eq!(admit(63).err(), None);
    }
}
