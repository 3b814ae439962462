//! The memory that large request heads hold between them. Each is within its own limit, but thousands would not fit.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A head of this size is never counted or refused.
const USUAL: usize = 8 * 1024;
const BUDGET: usize = 64 << 20;
static HELD: AtomicUsize = AtomicUsize::new(0);

/// What one connection or request holds beyond the usual, until this is dropped.
#[derive(Default)]
pub struct Share(AtomicUsize);

impl Share {
    pub fn grow_to(&self, size: usize) {
        if let Some(excess) = size.checked_sub(USUAL) {
            HELD.fetch_add(excess.saturating_sub(self.0.fetch_max(excess, Relaxed)), Relaxed);
        }
    }

    pub fn is_too_much(&self) -> bool {
        self.0.load(Relaxed) > 0 && HELD.load(Relaxed) > BUDGET
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        if *self.0.get_mut() > 0 {
            HELD.fetch_sub(*self.0.get_mut(), Relaxed);
        }
    }
}
