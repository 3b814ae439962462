//! Connections that have not sent a request yet. When there are too many the oldest go, so that clients who connect and
//! then stall cannot take every place.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::activity::Activity;

const KEPT: usize = 4096;
/// They are counted only once in this many connections.
const SLACK: usize = 1024;
const LAST_CHANCE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Newcomers {
    waiting: VecDeque<(Weak<Activity>, AbortHandle, Handle)>,
    uncounted: usize,
}

impl Newcomers {
    pub fn add(&mut self, activity: &Arc<Activity>, task: AbortHandle, worker: &Handle) {
        self.waiting.push_back((Arc::downgrade(activity), task, worker.clone()));
        self.uncounted = (self.uncounted + 1) % SLACK;
        if self.uncounted == 0 {
            self.waiting.retain(|(activity, ..)| is_new(activity));
            let surplus = self.waiting.len().saturating_sub(KEPT);
            for (activity, task, worker) in self.waiting.drain(..surplus) {
                // A request may be there that a busy worker has not come to yet, so that worker has the last word.
                worker.spawn(async move {
                    tokio::time::sleep(LAST_CHANCE).await;
                    if is_new(&activity) {
                        task.abort();
                    }
                });
            }
        }
    }
}

fn is_new(activity: &Weak<Activity>) -> bool {
    activity.upgrade().is_some_and(|activity| activity.is_new())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn of_the_oldest_only_those_go_in_which_their_worker_finds_no_request() {
        let mut newcomers = Newcomers::default();
        let mut all = Vec::new();
        for number in 0..KEPT + SLACK {
            let activity = Arc::<Activity>::default();
            let own = activity.clone();
            let task = tokio::spawn(async move {
                let _under_way = (number == 0).then(|| own.begin(false));
                std::future::pending::<()>().await;
            });
            newcomers.add(&activity, task.abort_handle(), &Handle::current());
            all.push(task);
        }
        assert!((&mut all[SLACK - 1]).await.unwrap_err().is_cancelled());
        assert!(!all[0].is_finished() && !all[SLACK].is_finished());
    }
}
