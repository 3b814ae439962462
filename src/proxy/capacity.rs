//! `max_connections`: how many requests an upstream may have under way.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::base::refusal::{Reason, Refusal, Remedy};
use crate::config::Upstream;

const WAIT: Duration = Duration::from_secs(1);
/// So that a low limit still takes a burst of quick requests.
const MIN_WAITING: usize = 256;

pub(super) struct Capacity {
    under_way: Arc<Semaphore>,
    waiting: Semaphore,
}

impl Capacity {
    pub fn of(upstream: &Upstream) -> Option<Self> {
        let most = upstream.max_connections?.get() as usize;
        Some(Self { under_way: Arc::new(Semaphore::new(most)), waiting: Semaphore::new(most.max(MIN_WAITING)) })
    }

    pub async fn take(&self, upstream: &Upstream) -> Result<OwnedSemaphorePermit, Refusal> {
        let wait = async {
            let _in_line = self.waiting.try_acquire().ok()?;
            tokio::time::timeout(WAIT, self.under_way.clone().acquire_owned()).await.ok()?.ok()
        };
        let place = match self.under_way.clone().try_acquire_owned() {
            Ok(place) => Some(place),
            Err(_) => Box::pin(wait).await,
        };
        place.ok_or_else(|| {
            let refusal = Reason::Busy.says("The backend has too many requests under way. Try again shortly.");
            refusal
                .with(Remedy::Wait(Duration::ZERO))
                .because(format!("past `upstreams.{}.max_connections`", upstream.name))
        })
    }
}
