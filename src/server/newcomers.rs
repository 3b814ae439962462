//! Connections that have not sent a request yet. When there are too many the oldest go, so that clients who connect and
//! then stall cannot take every place.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use tokio::task::AbortHandle;

use super::activity::Activity;

const KEPT: usize = 4096;
/// They are counted only once in this many connections.
const SLACK: usize = 1024;

#[derive(Default)]
pub struct Newcomers {
    waiting: VecDeque<(Weak<Activity>, AbortHandle)>,
    uncounted: usize,
}

impl Newcomers {
    pub fn add(&mut self, activity: &Arc<Activity>, task: AbortHandle) {
        self.waiting.push_back((Arc::downgrade(activity), task));
        self.uncounted = (self.uncounted + 1) % SLACK;
        if self.uncounted == 0 {
            self.waiting.retain(|(activity, _)| activity.upgrade().is_some_and(|activity| activity.is_new()));
            let surplus = self.waiting.len().saturating_sub(KEPT);
            self.waiting.drain(..surplus).for_each(|(_, task)| task.abort());
        }
    }
}
