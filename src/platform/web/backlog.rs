//! The memory that bodies hold while they wait for a client. A client that stops sending or reading costs itself
//! nothing, so past `limits.backlog_mib` the connections that have kept a body waiting longest are closed.
//!
//! Strangers and known callers stand in separate lines, and the line that holds more gives way. So neither can crowd
//! the other out.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::budget::{HEADS, MAX_HEAD};

/// What an exchange holds beside its body: its task, and its buffers for the client and the backend.
pub const EXCHANGE: usize = 32 << 10;
/// What an upload can make a connection's read buffer grow to.
pub const MAX_READ: usize = MAX_HEAD;

static BACKLOG: Mutex<Backlog> = Mutex::new(Backlog::new(usize::MAX));
static IS_CROWDED: AtomicBool = AtomicBool::new(false);

/// Whether more than a quarter of the limit is used.
pub fn is_crowded() -> bool {
    IS_CROWDED.load(Relaxed)
}

/// It holds for every connection, however old.
pub fn set_limit(mib: NonZeroUsize) {
    change(|backlog| backlog.limit = mib.get().saturating_mul(1 << 20));
}

struct Backlog {
    /// Strangers', then known callers'.
    lines: [Line; 2],
    limit: usize,
    tickets: u64,
    closed: u64,
}

struct Line {
    /// Oldest first.
    waiting: BTreeMap<u64, (usize, Arc<Notify>)>,
    bytes: usize,
}

/// The client that a body waits for.
#[derive(Clone)]
pub struct Waiter {
    /// Closes its connection.
    pub hang_up: Arc<Notify>,
    pub is_known: bool,
}

/// A place in the backlog, until this is dropped.
pub struct Place {
    ticket: u64,
    is_known: bool,
}

impl Waiter {
    /// Takes the last place in its line, for this much memory.
    pub fn wait(&self, bytes: usize) -> Place {
        Place { ticket: change(|backlog| backlog.join(self, bytes)), is_known: self.is_known }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        change(|backlog| backlog.leave(self.is_known, self.ticket));
    }
}

fn change<T>(act: impl FnOnce(&mut Backlog) -> T) -> T {
    let mut backlog = BACKLOG.lock();
    let result = act(&mut backlog);
    // Every worker reads this all the time, and a needless write would take it out of their caches.
    if is_crowded() != (backlog.bytes() > backlog.limit / 4) {
        IS_CROWDED.fetch_not(Relaxed);
    }
    result
}

impl Line {
    const fn new() -> Self {
        Self { waiting: BTreeMap::new(), bytes: 0 }
    }
}

impl Backlog {
    const fn new(limit: usize) -> Self {
        Self { lines: [const { Line::new() }; 2], limit, tickets: 0, closed: 0 }
    }

    fn bytes(&self) -> usize {
        self.lines.iter().map(|line| line.bytes).sum()
    }

    fn line(&mut self, is_known: bool) -> &mut Line {
        let [strangers, known] = &mut self.lines;
        if is_known { known } else { strangers }
    }

    fn join(&mut self, waiter: &Waiter, bytes: usize) -> u64 {
        self.tickets += 1;
        let ticket = self.tickets;
        let line = self.line(waiter.is_known);
        line.waiting.insert(ticket, (bytes, waiter.hang_up.clone()));
        line.bytes += bytes;
        self.shed(HEADS.held());
        ticket
    }

    fn leave(&mut self, is_known: bool, ticket: u64) {
        let line = self.line(is_known);
        line.bytes -= line.waiting.remove(&ticket).map_or(0, |(bytes, _)| bytes);
    }

    /// Large heads take up to a quarter of the room, so that a flood of both kinds does not add the two limits up.
    fn shed(&mut self, heads: usize) {
        while self.bytes() > self.limit - heads.min(self.limit / 4) {
            let [strangers, known] = &mut self.lines;
            let line = if known.bytes > strangers.bytes { known } else { strangers };
            let Some((_, (bytes, hang_up))) = line.waiting.pop_first() else { return };
            line.bytes -= bytes;
            hang_up.notify_one();
            self.closed += 1;
            if self.closed.is_power_of_two() {
                tracing::warn!(total = self.closed, "slow clients are being cut off at `limits.backlog_mib`");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Each waits with a fifth of the limit.
    fn join(backlog: &mut Backlog, is_known: bool) -> (Waiter, u64) {
        let waiter = Waiter { hang_up: Arc::default(), is_known };
        let ticket = backlog.join(&waiter, 10);
        (waiter, ticket)
    }

    fn closed(waiters: &[(Waiter, u64)]) -> Vec<bool> {
        waiters.iter().map(|(waiter, _)| waiter.hang_up.notified().now_or_never().is_some()).collect()
    }

    #[test]
    fn the_oldest_of_the_longer_line_give_way() {
        for is_known in [false, true] {
            let mut backlog = Backlog::new(50);
            let few = [(); 2].map(|()| join(&mut backlog, is_known));
            let many = [(); 5].map(|()| join(&mut backlog, !is_known));
            assert_eq!(closed(&few), [false, false]);
            assert_eq!(closed(&many), [true, true, false, false, false]);
        }
    }

    #[test]
    fn large_heads_take_room_from_bodies_but_no_more_than_a_quarter() {
        let mut backlog = Backlog::new(80);
        let all = [(); 8].map(|()| join(&mut backlog, false));
        for (heads, left) in [(0, 80), (10, 70), (1000, 60)] {
            backlog.shed(heads);
            assert_eq!(backlog.bytes(), left);
        }
        assert_eq!(closed(&all[..3]), [true, true, false]);
    }

    #[test]
    fn leaving_makes_room_once_whether_or_not_the_waiter_was_cut_off() {
        let mut backlog = Backlog::new(50);
        let all = [(); 6].map(|()| join(&mut backlog, false));
        all[..2].iter().for_each(|(_, ticket)| backlog.leave(false, *ticket));
        assert_eq!(backlog.bytes(), 40);
        join(&mut backlog, false);
        assert_eq!(closed(&all), [true, false, false, false, false, false]);
    }
}
