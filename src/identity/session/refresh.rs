//! Reactive refresh: once per session, across all replicas.
//!
//! Providers rotate refresh tokens and take a second use for theft. So within a process, requests share one refresh;
//! between processes, that first takes a lease in the session by compare-and-swap. The holder keeps the lease
//! counting, and others take over when they have watched it stand still, so no two clocks are ever compared.

use backon::Retryable;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::end::Refused;
use super::record::Lease;
use super::{Session, SessionId, SessionRecord, Sessions, ended};
use crate::identity::authority::Jwt;
use crate::identity::providers::{Checkpoint, Grant, Recheck};
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::{Fault, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{Expect, Stored};

const BEAT: Duration = Duration::from_secs(1);
const TAKE_OVER_AFTER: Duration = Duration::from_secs(5);
/// After this many failures in a row, a session's requests share each further failure for a beat.
const FAILURES_BEFORE_PAUSE: u32 = 5;
/// How long a rotated refresh token is held in memory while the store is down.
const KEEP_TRYING: Duration = Duration::from_secs(15 * 60);
const RETRY: Duration = Duration::from_millis(200);
const MAX_REFRESHES: usize = 10_000;

type RunningRefresh = Shared<BoxFuture<'static, Result<(), Refusal>>>;

#[derive(Default)]
pub(super) struct RunningRefreshes(Mutex<HashMap<SessionId, RunningRefresh>>);

impl Sessions {
    /// Gets the session a new JWT, or ends it. It finishes even if the caller stops waiting.
    pub async fn refresh(self: &Arc<Self>, id: &SessionId) -> Result<(), Refusal> {
        let refresh = self.join_or_start_refresh(id)?;
        timeout(self.config.limits.provider_timeout.0 + TAKE_OVER_AFTER, refresh)
            .await
            .map_err(|_| Refusal::provider_unavailable("the refresh is still under way"))?
    }

    fn join_or_start_refresh(self: &Arc<Self>, id: &SessionId) -> Result<RunningRefresh, Refusal> {
        let mut refreshes = self.memory.refreshes.0.lock();
        if let Some(refresh) = refreshes.get(id) {
            return Ok(refresh.clone());
        }
        if refreshes.len() >= MAX_REFRESHES {
            return Err(Refusal::provider_unavailable("too many refreshes are waiting for providers"));
        }
        let sessions = self.clone();
        let own_id = id.clone();
        let task = self.background.spawn(async move {
            let outcome = sessions.run_refresh(&own_id).await;
            let is_failing = |session: Session| session.failed_refreshes >= FAILURES_BEFORE_PAUSE;
            if outcome.is_err() && sessions.get(&own_id, Time::now()).await.is_ok_and(is_failing) {
                tokio::spawn(sleep(BEAT).map(move |()| sessions.memory.refreshes.0.lock().remove(&own_id)));
            } else {
                sessions.memory.refreshes.0.lock().remove(&own_id);
            }
            outcome
        });
        let refresh = task.map(|joined| joined.map_err(Refusal::internal)?).boxed().shared();
        refreshes.insert(id.clone(), refresh.clone());
        Ok(refresh)
    }

    async fn run_refresh(&self, id: &SessionId) -> Result<(), Refusal> {
        let Some((session, leased)) = self.take_lease(id).await? else { return Ok(()) };
        let mut next = session.clone();
        let mut refused = Refused::Grant;
        let renewed = async {
            if let Recheck::Refused(no) = self.recheck_session(&mut next, &leased).await? {
                refused = Refused::User;
                return Err(no);
            }
            refused = Refused::Session;
            Ok(self.next_jwt(id, &next).await)
        };
        let renewed = tokio::select! {
            renewed = renewed => renewed,
            never = leased.keep() => match never {},
        };
        let now = Time::now();
        let mut outcome = renewed.flatten();
        count(&outcome);
        if let Some(no) = outcome.as_ref().err().filter(|refusal| !refusal.is_fault()) {
            // After a takeover, the no may be about the other replica's use of the same token.
            if !leased.write(|_| {}).await? {
                return Ok(());
            }
            let ended = self.end_after_refusal(id, &session, refused, no, now).await?;
            if refused != Refused::Session {
                return Err(ended);
            }
            outcome = Err(ended);
        }
        let has_failed = outcome.as_ref().is_err_and(Refusal::is_fault);
        let jwt = outcome.clone().unwrap_or_else(|_| self.no_jwt(&next, now));
        let release = |session: &mut Session| {
            (session.lease, session.state) = (None, next.state.clone());
            session.failed_refreshes = if has_failed { session.failed_refreshes.saturating_add(1) } else { 0 };
            if !has_failed {
                (session.jwt, session.jwt_expires_at) = (jwt.text.clone(), jwt.expires_at);
            }
        };
        leased.write(release).await?;
        if outcome.is_ok() {
            self.adopt_old_grant(&next, now).await;
        }
        outcome.map(|_| self.audit.record(session.event(EventKind::Refresh, id)))
    }

    async fn next_jwt(&self, id: &SessionId, session: &Session) -> Result<Jwt, Refusal> {
        let now = Time::now();
        if now < self.deadline(session) { self.issue(id, session, now).await } else { Ok(self.no_jwt(session, now)) }
    }

    /// A session that has ended has no JWT, but the time still says when its kept grant is next used.
    fn no_jwt(&self, session: &Session, now: Time) -> Jwt {
        Jwt { text: String::new(), expires_at: now + self.jwt_life(session, now) }
    }

    /// `None` when someone else has refreshed the session meanwhile.
    async fn take_lease<'a>(&'a self, id: &'a SessionId) -> Result<Option<(Session, Leased<'a>)>, Refusal> {
        let mut watched: Option<(Lease, Instant)> = None;
        let mut expired_at = None;
        loop {
            let stamp = self.records.stamp::<Session>(id.as_str());
            let Stored { record: SessionRecord(mut session), revision } =
                self.records.get_stored(id.as_str()).await?.ok_or_else(ended)?;
            if Time::now() < session.jwt_expires_at
                || *expired_at.get_or_insert(session.jwt_expires_at) != session.jwt_expires_at
            {
                return Ok(None);
            }
            match (session.lease, watched) {
                (None, Some(_)) => {
                    return Err(Refusal::provider_unavailable("another replica's refresh has just failed"));
                }
                (Some(lease), Some((seen, since))) if lease == seen && since.elapsed() >= TAKE_OVER_AFTER => {}
                (Some(lease), _) => {
                    let since =
                        watched.filter(|(seen, _)| *seen == lease).map_or_else(Instant::now, |(_, since)| since);
                    watched = Some((lease, since));
                    // Reading at each beat fails in an outage of the store, which must not pass for the holder's death.
                    _ = timeout(BEAT, self.records.store.changes().changed(&[stamp])).await;
                    continue;
                }
                (None, None) => {}
            }
            let holder = u64::from_be_bytes(keys::random());
            session.lease = Some(Lease { holder, beat: 0 });
            let leased = Leased { sessions: self, id, holder, taken_at: Instant::now() };
            if self.records.write(id.as_str(), &session, Expect::Revision(revision)).await? {
                return Ok(Some((session, leased)));
            }
        }
    }
}

pub(super) fn count<T>(outcome: &Result<T, Refusal>) {
    if let Some(metrics) = crate::platform::telemetry::metrics::get() {
        metrics.refresh(
            outcome.as_ref().map_or_else(|refusal| if refusal.is_fault() { "failed" } else { "refused" }, |_| "ok"),
        );
    }
}

struct Leased<'a> {
    sessions: &'a Sessions,
    id: &'a SessionId,
    holder: u64,
    taken_at: Instant,
}

#[async_trait]
impl Checkpoint for Leased<'_> {
    /// A process that stalled after taking the lease may have lost it.
    async fn check_lease(&self) -> Result<(), Refusal> {
        if self.taken_at.elapsed() < BEAT || self.try_write(&|_| {}).await? {
            return Ok(());
        }
        Err(Refusal::provider_unavailable("another replica has taken over the refresh"))
    }

    async fn save(&self, grant: &Grant) -> Result<(), Refusal> {
        self.write(|session| session.state.grant = Some(grant.clone())).await.map(drop)
    }
}

impl Leased<'_> {
    /// Changes the session if it still exists and the lease is still ours, and says whether that was so.
    async fn try_write(&self, change: &impl Fn(&mut Session)) -> Result<bool, Refusal> {
        let mut is_ours = false;
        let beat_and_change = |SessionRecord(session): &mut SessionRecord| {
            let lease = session.lease.as_mut().filter(|lease| lease.holder == self.holder);
            is_ours = lease.map(|lease| lease.beat = lease.beat.wrapping_add(1)).is_some();
            if is_ours {
                change(session);
            }
            is_ours
        };
        let exists = self.sessions.records.update(self.id.as_str(), beat_and_change).await?.is_some();
        Ok(exists && is_ours)
    }

    /// The same, waiting out an outage of the store.
    async fn write(&self, change: impl Fn(&mut Session)) -> Result<bool, Refusal> {
        let start = Instant::now();
        let is_outage = |no: &Refusal| no.reason.fault() == Fault::Store && start.elapsed() < KEEP_TRYING;
        (|| self.try_write(&change)).retry(std::iter::repeat(RETRY)).when(is_outage).await
    }

    async fn keep(&self) -> std::convert::Infallible {
        loop {
            sleep(BEAT).await;
            _ = self.try_write(&|_| {}).await;
        }
    }
}
