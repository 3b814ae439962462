//! Sessions: the one record that a sign-in creates, whichever provider did it.

mod app_sign_ins;
pub mod device;
mod end;
mod grants;
mod holder;
mod lifetimes;
mod pair;
mod plan;
mod recheck;
mod record;
mod refresh;
mod refusals;
mod start;
mod store_new;
mod terminal;

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

pub use app_sign_ins::{AppSignIn, Due};
pub use grants::AppGrant;
pub use holder::Holder;
use holder::Pair;
pub use pair::{TokenPair, is_app_refresh_token, is_app_token, is_clients_token, is_refresh_token};
pub use plan::{Commit, Plan, Planned, SessionWrite};
pub use recheck::KeptGrant;
pub use record::{Alias, Session, SessionId, SessionRecord};
pub use start::{Derived, NewSession, SessionStarter};
pub use terminal::{MAX_NAME, TerminalGrant};

use crate::config::{Routing, Settings};
use crate::identity::authority::{Authority, Jwt, UserKey};
use crate::identity::credentials::{Kind, Maker, Standing, Wanted};
use crate::platform::audit::{Audit, Event};
use crate::platform::base::background::Background;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{Index, Records, Slice, Sorted, Stamp, Window, place_by_age};
use crate::policy::Assurance;

const BY_USER: Index = Index("user-sessions");
const AT_ONCE: usize = 16;
const BY_PROVIDER_SID: Index = Index("provider-sessions");

pub struct Sessions {
    this: Weak<Self>,
    audit: Arc<Audit>,
    config: Arc<Routing>,
    records: Arc<Records>,
    authority: Arc<Authority>,
    background: Background,
    changes: Box<dyn Commit>,
    pub memory: Arc<SessionsMemory>,
}

/// What this replica knows of sessions beside the store. It outlasts a reload that changes no `Settings`.
pub struct SessionsMemory {
    refreshes: refresh::RunningRefreshes,
    /// By provider: when it last could not be asked about a user.
    unanswered_at: quick_cache::sync::Cache<String, Time>,
    sorted: Sorted<()>,
    pub app_sign_in_ended: tokio::sync::Notify,
}

impl SessionsMemory {
    pub fn new(settings: &Settings) -> Arc<Self> {
        Arc::new(Self {
            refreshes: refresh::RunningRefreshes::default(),
            unanswered_at: quick_cache::sync::Cache::new(64),
            sorted: Sorted::new(settings.limits.sorted_list_size),
            app_sign_in_ended: tokio::sync::Notify::new(),
        })
    }
}

impl Sessions {
    /// They come with the only means of starting one, which is for the sign-in.
    pub(super) fn start_up(
        config: Arc<Routing>,
        records: Arc<Records>,
        audit: Arc<Audit>,
        authority: Arc<Authority>,
        background: Background,
        memory: Arc<SessionsMemory>,
        changes: Box<dyn Commit>,
    ) -> SessionStarter {
        let new = |this: &Weak<Self>| Self {
            this: this.clone(),
            config,
            records,
            audit,
            authority,
            background,
            changes,
            memory,
        };
        SessionStarter(Arc::new_cyclic(new))
    }

    /// It fails if the user is no longer let in.
    async fn issue(&self, id: &SessionId, session: &Session, now: Time) -> Result<Jwt, Refusal> {
        self.authority.issue(session.owner(), id.as_str(), self.jwt_life(session, now), now).await
    }

    fn jwt_life(&self, session: &Session, now: Time) -> Duration {
        let provider = self.config.provider(&session.provider);
        let limit = provider.and_then(|provider| provider.lifetime(&session.state, now).0);
        limit.unwrap_or(Duration::MAX).min(self.config.session.token_lifetime.0)
    }

    /// Returns a cookie that stands for the session on `host`, and nowhere else.
    pub async fn host_cookie(&self, id: &SessionId, host: &str, now: Time) -> Result<String, Refusal> {
        let session = self.get(id, now).await?;
        let maker = Maker::for_itself(session.provenance(id));
        let minted = self.authority.minter.mint(&maker, Wanted::new(Kind::HostCookie), now).await?;
        let cookie = keys::random_secret();
        let alias = Alias::new(minted, session.ends_at).ok_or_else(ended)?;
        self.records.put(&keys::fingerprint(&[host, &cookie]), &alias).await.map(|()| cookie)
    }

    /// `host` is given for one that has cookies of its own.
    pub async fn id_of(&self, cookie: &str, host: Option<&str>) -> Result<SessionId, Refusal> {
        let alias = match host {
            Some(host) => self.records.get::<Alias>(&keys::fingerprint(&[host, cookie])).await?,
            None => None,
        };
        Ok(alias.map_or_else(|| SessionId::of_cookie(cookie), |alias| alias.session))
    }

    /// Records a proof that the session's user has just given.
    pub async fn step_up(
        &self,
        id: &SessionId,
        more: Assurance,
        gave_password: bool,
        record: Event,
        now: Time,
    ) -> Result<(), Refusal> {
        let mut plan = Plan::new(now);
        let write = SessionWrite::StepUp { id: id.clone(), more, password_at: gave_password.then_some(now) };
        plan.add(Planned::Write(write), [record]);
        self.commit(plan).await
    }

    async fn add_proof(&self, id: &SessionId, more: &Assurance, password_at: Option<Time>) -> Result<(), Refusal> {
        let add = |session: &mut Session| {
            // A session that has none owes its user's factor until that is given.
            if session.assurance.is_some() || more.has_second_factor() {
                session.assurance.get_or_insert_default().add(more);
            }
            session.authenticated_at = session.authenticated_at.max(password_at);
            true
        };
        self.records.update(id.as_str(), add).await.map(drop)
    }

    /// A new key replaces the old one.
    pub(super) async fn bind_key(&self, id: &SessionId, key: &str) -> Result<(), Refusal> {
        let bind = |session: &mut Session| session.key.replace(key.into()).as_deref() != Some(key);
        self.records.update(id.as_str(), bind).await?.map(drop).ok_or_else(ended)
    }

    /// A session that is good in itself, and the stamps that this rests on. Its user is checked apart.
    pub async fn verify(&self, id: &SessionId, now: Time) -> Result<(Session, Vec<Stamp>), Refusal> {
        let stamp = self.records.stamp::<Session>(id.as_str());
        let Some(session) = self.records.get::<Session>(id.as_str()).await? else {
            let trace = self.authority.withdrawals.of_credential(&id.credential()).await.ok().flatten();
            let account = trace.and_then(|trace| trace.owner).map(|(_, name)| name.into());
            return Err(Refusal { account, ..ended() });
        };
        if now >= self.deadline(&session) {
            return Err(ended().for_user(&session.name));
        }
        let mut standing = self.authority.withdrawals.check(&session.provenance(id)).await?;
        standing.stamps.push(stamp);
        if standing.is_good() { Ok((session, standing.stamps)) } else { Err(ended().for_user(&session.name)) }
    }

    pub async fn get(&self, id: &SessionId, now: Time) -> Result<Session, Refusal> {
        Ok(self.verify(id, now).await?.0)
    }

    /// `None` for one that has ended.
    pub async fn find(&self, id: &SessionId, now: Time) -> Result<Option<Session>, Refusal> {
        self.get(id, now).await.map(Some).or_else(|refusal| if refusal.is_fault() { Err(refusal) } else { Ok(None) })
    }

    /// When it ends unless it is used.
    pub fn deadline(&self, session: &Session) -> Time {
        self.final_end(session).min(session.idle_at)
    }

    /// When its next use is worth writing down. A session can so end up to that much before `idle` has passed.
    pub fn touch_at(&self, session: &Session) -> Time {
        session.last_used_at + (self.config.session.idle.0 / 10).min(Duration::from_secs(5 * 60))
    }

    /// Returns when it is next due, unless another write has come first.
    pub async fn touch(&self, id: &SessionId, now: Time) -> Result<Option<Time>, Refusal> {
        let touch = |session: &mut Session| {
            let is_due = now >= self.touch_at(session);
            if is_due {
                session.mark_used(now, self.idle(session));
            }
            is_due
        };
        Ok(self.records.touch(id.as_str(), touch).await?.map(|session| self.touch_at(&session)))
    }

    /// Oldest first.
    pub async fn of_user(&self, user: &UserKey) -> Result<Vec<(SessionId, Session)>, Refusal> {
        self.keep_good(self.stored(&BY_USER, user.as_str()).await?).await
    }

    async fn judge_all(&self, all: &[(SessionId, Session)]) -> Result<Vec<Standing>, Refusal> {
        let judge = async |(id, session): &(SessionId, Session)| {
            self.authority.withdrawals.check_in_list(&session.provenance(id)).await
        };
        let checks: Vec<_> = all.iter().map(&judge).collect();
        stream::iter(checks).buffered(AT_ONCE).try_collect().await
    }

    async fn keep_good(&self, all: Vec<(SessionId, Session)>) -> Result<Vec<(SessionId, Session)>, Refusal> {
        let standings = self.judge_all(&all).await?;
        Ok(all.into_iter().zip(standings).filter_map(|(one, standing)| standing.is_good().then_some(one)).collect())
    }

    /// Oldest first, and also those that are withdrawn and not yet removed.
    async fn stored(&self, index: &Index, group: &str) -> Result<Vec<(SessionId, Session)>, Refusal> {
        let found = index.records::<Session>(&self.records, group).await?;
        let mut sessions: Vec<_> =
            found.into_iter().filter_map(|(id, session)| Some((SessionId::parse(&id)?, session))).collect();
        sessions
            .sort_by(|(a, first), (b, second)| (first.created_at, a.as_str()).cmp(&(second.created_at, b.as_str())));
        Ok(sessions)
    }

    /// Lets a session outlive the password change that it is making.
    pub(super) async fn keep_through_epoch(&self, id: &SessionId, epoch: u32) -> Result<(), Refusal> {
        self.records
            .update(id.as_str(), |session: &mut Session| std::mem::replace(&mut session.epoch, epoch) != epoch)
            .await
            .map(drop)
    }

    /// Everyone's, oldest first.
    pub async fn all(&self, window: Window<'_>) -> Result<Slice<(SessionId, Session)>, Refusal> {
        let describe = |id: &str, session: Session| Some((place_by_age(session.created_at, id), ()));
        if window.can_be_sorted()
            && let Some(rows) = self.memory.sorted.rows::<Session>(&self.records, window.start, describe).await?
        {
            return window.read(&rows, |id| self.listed(id)).await;
        }
        let page = self.records.page(window.unsorted_cursor()?, window.limit, |_, _: &Session| true).await?;
        let items =
            page.items.into_iter().filter_map(|(id, session)| Some((SessionId::parse(&id)?, session))).collect();
        Ok(Slice { items: self.keep_good(items).await?, next: page.next, previous: None })
    }

    async fn listed(&self, id: String) -> Result<Option<(SessionId, Session)>, Refusal> {
        let session = self.records.get_for_list::<Session>(&id).await?;
        let found = SessionId::parse(&id).zip(session);
        Ok(self.keep_good(found.into_iter().collect()).await?.pop())
    }
}

pub fn ended() -> Refusal {
    Reason::AuthInvalid.says("This session has ended. Sign in again.")
}
