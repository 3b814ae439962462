//! Sessions: the one record that a sign-in creates, whichever provider did it.

mod confirm;
pub mod device;
mod pair;
mod record;
mod refresh;

use std::sync::Arc;
use std::time::Duration;

pub use pair::TokenPair;
use record::{Alias, Pair};
pub use record::{Session, SessionId, SessionRecord};

use crate::audit::{Audit, EventKind};
use crate::authority::{Authority, Jwt, SessionOwner, Subject, UserKey};
use crate::base::background::Background;
use crate::base::refusal::{Reason, Refusal};
use crate::base::time::Time;
use crate::config::Config;
use crate::keys;
use crate::policy::Scope;
use crate::providers::kerberos::Ticket;
use crate::providers::{Grant, GrantAccess, LogoutToken, Provider, Providers};
use crate::store::{Index, Page, Records};
use crate::web::Client;

const BY_USER: Index = Index("user-sessions");
const BY_PROVIDER_SID: Index = Index("provider-sessions");

/// A sign-in that has succeeded.
pub struct SignIn {
    pub subject: Subject,
    pub grant: Option<Grant>,
    pub ticket: Option<Ticket>,
    pub profile: Option<String>,
    pub scopes: Option<Vec<Scope>>,
    pub approved_by: Option<SessionId>,
    /// When the user proved who they are, if that was not just now.
    pub authenticated_at: Option<Time>,
    pub client: Client,
    pub user_agent: String,
}

impl SignIn {
    pub fn owner(&self, now: Time) -> SessionOwner<'_> {
        let (jwt, profile) = (self.subject.jwt.as_ref().map_or("", |jwt| &jwt.text), self.profile.as_deref());
        let Subject { user, epoch, account, .. } = &self.subject;
        SessionOwner { user, jwt, since: now, epoch: *epoch, account: *account, has_grant: true, profile }
    }
}

type Shared = (Arc<Records>, Arc<Audit>, Background);

pub struct Sessions {
    audit: Arc<Audit>,
    config: Arc<Config>,
    records: Arc<Records>,
    authority: Arc<Authority>,
    providers: Arc<Providers>,
    background: Background,
    refreshes: refresh::RunningRefreshes,
    /// By provider: when its KDC last could not be asked about a user.
    kdc_failures: quick_cache::sync::Cache<String, Time>,
}

impl Sessions {
    pub fn new(
        config: Arc<Config>,
        (records, audit, background): Shared,
        authority: Arc<Authority>,
        providers: Arc<Providers>,
    ) -> Self {
        let (refreshes, kdc_failures) = (refresh::RunningRefreshes::default(), quick_cache::sync::Cache::new(64));
        Self { config, records, audit, authority, providers, background, refreshes, kdc_failures }
    }

    /// Returns the cookie's value, and the user's id.
    pub async fn start_with_cookie(&self, sign_in: SignIn, now: Time) -> Result<(String, String), Refusal> {
        let cookie = keys::random_secret();
        let (id, client) = (SessionId::of_cookie(&cookie), sign_in.client.clone());
        let user = self.start(&id, self.draft(&id, sign_in, now).await?, &client).await?;
        Ok((cookie, user))
    }

    async fn draft(&self, id: &SessionId, sign_in: SignIn, now: Time) -> Result<Session, Refusal> {
        let settings = &self.config.session;
        let mut session = Session {
            user: sign_in.subject.user,
            name: String::new(),
            epoch: sign_in.subject.epoch,
            account: sign_in.subject.account,
            provider: sign_in.subject.provider,
            jwt: String::new(),
            jwt_expires_at: now,
            grant: sign_in.grant,
            scopes: sign_in.scopes,
            approved_by: sign_in.approved_by,
            pair: None,
            lease: None,
            failed_refreshes: 0,
            address: sign_in.client.address,
            user_agent: sign_in.user_agent,
            created_at: now,
            last_used_at: now,
            idle_at: now + settings.idle.0,
            ends_at: sign_in.ticket.as_ref().map_or(Time::NEVER, Ticket::final_end).min(now + settings.lifetime.0),
            ticket: sign_in.ticket,
            profile: sign_in.profile,
            key: None,
            authenticated_at: sign_in.authenticated_at.map(|at| at.min(now)),
            grant_needed_until: None,
        };
        Jwt { text: session.jwt, expires_at: session.jwt_expires_at } = match sign_in.subject.jwt {
            Some(jwt) => jwt,
            None => self.issue(id, &session).await?,
        };
        Ok(session)
    }

    /// Returns the user's id.
    async fn start(&self, id: &SessionId, mut session: Session, client: &Client) -> Result<String, Refusal> {
        session.name = self.authority.snapshot(session.owner(), session.created_at).await?.caller.user;
        BY_USER.add(&self.records, session.user.as_str(), id.as_str(), Some(session.ends_at)).await?;
        if let Some(group) = session.provider_sid() {
            BY_PROVIDER_SID.add(&self.records, &group, id.as_str(), Some(session.ends_at)).await?;
        }
        self.records.put(id.as_str(), &session).await?;
        if session.is_terminal() || self.access(&session) != GrantAccess::Online {
            self.keep_grant(&session.user, None).await?;
        }
        self.audit
            .record(session.event(EventKind::SignIn, id).from(client).detail(format!("with {}", session.provider)));
        if self.config.session.single && !session.owner().is_anonymous() {
            // Of two sign-ins at the same moment, both agree on which one is the older.
            let mut all = self.of_user(&session.user).await?;
            if let Some((_, newest)) = all.pop() {
                all.retain(|(id, _)| Some(id) != newest.approved_by.as_ref());
            }
            self.end_all(all, "a newer sign-in replaced it").await?;
        }
        Ok(session.name)
    }

    /// It fails if the user is no longer let in.
    async fn issue(&self, id: &SessionId, session: &Session) -> Result<Jwt, Refusal> {
        self.authority.issue(session.owner(), id.as_str(), self.jwt_life(session)).await
    }

    fn jwt_life(&self, session: &Session) -> Duration {
        let limits = [
            session.grant.as_ref().and_then(|grant| grant.expires_in),
            session.ticket.as_ref().map(|ticket| ticket.life(Time::now())),
        ];
        limits.into_iter().flatten().fold(self.config.session.token_lifetime.0, Duration::min)
    }

    /// Goes back to the KDC, if the session has a ticket.
    async fn renew_ticket(&self, session: &mut Session) -> Result<(), Refusal> {
        let realm = self.providers.kerberos.iter().find(|own| own.name == session.provider);
        if let Some((realm, ticket)) = realm.zip(session.ticket.as_mut())
            && realm.renew(ticket, Time::now()).await?
        {
            let builtin = self.authority.builtin()?;
            builtin.record_identity(&realm.name, builtin.user(&session.user).await?.identity, Time::now()).await?;
        }
        Ok(())
    }

    /// After the provider's no: the session ends, with its grant. If the no is about the user, their tokens pause.
    async fn end_refused(&self, id: &SessionId, session: &Session, no: &Refusal) -> Result<Refusal, Refusal> {
        // A Kerberos ticket or a provider's own session that ran out says nothing about its owner.
        let is_about_the_user = match session.ticket {
            Some(_) => no.reason != Reason::AuthExpired,
            None => self.access(session) != GrantAccess::Online,
        };
        if is_about_the_user {
            // The kept grant is the user's newest, so it is not merely too old.
            let stale_at = if session.grant_needed_until.is_some() { Time::NEVER } else { session.jwt_expires_at };
            self.authority.builtin()?.suspend(&session.user, stale_at.min(Time::now())).await?;
        }
        self.end_after_refusal(id, &Session { grant_needed_until: None, ..session.clone() }, no).await
    }

    /// Ends a session whose refresh was refused, and returns what its holder is told.
    async fn end_after_refusal(&self, id: &SessionId, session: &Session, no: &Refusal) -> Result<Refusal, Refusal> {
        self.end_with_reason(id, session, &format!("its refresh was refused: {no}")).await?;
        Ok(ended().because(format!("the refresh was refused, which ends the session: {no}")))
    }

    /// Returns a cookie that stands for the session on `host`, and nowhere else.
    pub async fn extend_to(&self, id: &SessionId, host: &str, now: Time) -> Result<String, Refusal> {
        let (cookie, until) = (keys::random_secret(), self.get(id, now).await?.ends_at);
        self.records
            .put(&keys::fingerprint(&[host, &cookie]), &Alias { session: id.clone(), until })
            .await
            .map(|()| cookie)
    }

    /// `host` is given for one that has cookies of its own.
    pub async fn id_of(&self, cookie: &str, host: Option<&str>) -> Result<SessionId, Refusal> {
        let alias = match host {
            Some(host) => self.records.get::<Alias>(&keys::fingerprint(&[host, cookie])).await?,
            None => None,
        };
        Ok(alias.map_or_else(|| SessionId::of_cookie(cookie), |alias| alias.session))
    }

    /// A new key replaces the old one.
    pub async fn bind_key(&self, id: &SessionId, key: &str) -> Result<(), Refusal> {
        let bind = |session: &mut Session| session.key.replace(key.into()).as_deref() != Some(key);
        self.records.update(id.as_str(), bind).await?.map(drop).ok_or_else(ended)
    }

    pub async fn get(&self, id: &SessionId, now: Time) -> Result<Session, Refusal> {
        let session = self.records.get::<Session>(id.as_str()).await?;
        session.filter(|session| now < self.deadline(session)).ok_or_else(ended)
    }

    /// When it ends unless it is used. Shortening `lifetime` holds for sessions that already exist.
    pub fn deadline(&self, session: &Session) -> Time {
        session.ends_at.min(session.idle_at).min(session.created_at + self.config.session.lifetime.0)
    }

    /// When its next use is worth writing down. A session can so end up to that much before `idle` has passed.
    pub fn touch_at(&self, session: &Session) -> Time {
        session.last_used_at + (self.config.session.idle.0 / 10).min(Duration::from_secs(5 * 60))
    }

    pub async fn touch(&self, id: &SessionId, now: Time) -> Result<(), Refusal> {
        let touch = |session: &mut Session| {
            let is_due = now >= self.touch_at(session);
            session.mark_used(now, self.config.session.idle.0);
            is_due
        };
        self.records.update(id.as_str(), touch).await.map(drop)
    }

    /// Oldest first.
    pub async fn of_user(&self, user: &UserKey) -> Result<Vec<(SessionId, Session)>, Refusal> {
        self.find(&BY_USER, user.as_str()).await
    }

    async fn find(&self, index: &Index, group: &str) -> Result<Vec<(SessionId, Session)>, Refusal> {
        let found = index.records::<Session>(&self.records, group).await?;
        let mut sessions: Vec<_> =
            found.into_iter().filter_map(|(id, session)| Some((SessionId::parse(&id)?, session))).collect();
        sessions
            .sort_by(|(a, first), (b, second)| (first.created_at, a.as_str()).cmp(&(second.created_at, b.as_str())));
        Ok(sessions)
    }

    /// Returns the session, if there was one.
    pub async fn end(&self, id: &SessionId) -> Result<Option<Session>, Refusal> {
        let Some(session) = self.records.get::<Session>(id.as_str()).await? else { return Ok(None) };
        self.remove(id, &session).await?;
        Ok(Some(session))
    }

    async fn remove(&self, id: &SessionId, session: &Session) -> Result<(), Refusal> {
        let end = |SessionRecord(own): &mut SessionRecord| {
            (own.ends_at, own.jwt, own.key) = (Time::default(), String::new(), None);
            true
        };
        // If its grant cannot be kept, the session ends all the same.
        if session.grant_needed_until.is_none() || self.records.update(id.as_str(), end).await.is_err() {
            self.records.delete::<Session>(id.as_str()).await?;
        }
        BY_USER.remove(&self.records, session.user.as_str(), id.as_str()).await;
        if let Some(group) = session.provider_sid() {
            BY_PROVIDER_SID.remove(&self.records, &group, id.as_str()).await;
        }
        Ok(())
    }

    /// Ends a session that its holder did not ask to end, and records why.
    async fn end_with_reason(&self, id: &SessionId, session: &Session, why: &str) -> Result<(), Refusal> {
        self.remove(id, session).await?;
        self.audit.record(session.event(EventKind::SessionEnded, id).detail(why));
        Ok(())
    }

    async fn end_all(&self, sessions: Vec<(SessionId, Session)>, why: &str) -> Result<(), Refusal> {
        for (id, session) in sessions {
            self.end_with_reason(&id, &session, why).await?;
        }
        Ok(())
    }

    /// Ends all of a user's sessions but one.
    pub async fn end_for_user(&self, user: &UserKey, spared: Option<&SessionId>, why: &str) -> Result<(), Refusal> {
        let mut all = self.of_user(user).await?;
        all.retain(|(id, _)| Some(id) != spared);
        self.end_all(all, why).await
    }

    /// Lets a session outlive the password change that it is making.
    pub async fn keep_through_epoch(&self, id: &SessionId, epoch: u32) -> Result<(), Refusal> {
        self.records
            .update(id.as_str(), |session: &mut Session| std::mem::replace(&mut session.epoch, epoch) != epoch)
            .await
            .map(drop)
    }

    /// Everyone's.
    pub async fn all(&self, after: Option<&str>, limit: usize) -> Result<Page<(SessionId, Session)>, Refusal> {
        let page = self.records.page(after, limit, |_, _: &Session| true).await?;
        let items =
            page.items.into_iter().filter_map(|(id, session)| Some((SessionId::parse(&id)?, session))).collect();
        Ok(Page { items, next: page.next })
    }

    /// Ends the sessions that a provider's logout token names.
    pub async fn end_for_provider(&self, provider: &Provider, token: &LogoutToken) -> Result<(), Refusal> {
        let mut named = Vec::new();
        if let Some(sid) = &token.sid {
            named = self.find(&BY_PROVIDER_SID, &record::sid_group(&provider.name, sid)).await?;
        }
        if let Some(subject) = &token.subject {
            let user = UserKey::external(&provider.name, provider.settings.server(), subject);
            // A session whose ID token had no `sid` could be the one that is meant.
            let all = self.of_user(&user).await?;
            named
                .extend(all.into_iter().filter(|(_, session)| token.sid.is_none() || session.provider_sid().is_none()));
            self.forget_kept_unless_offline(&user, token.sid.as_deref()).await?;
        }
        for (id, session) in named {
            self.end_with_reason(&id, &session, "the user signed out at the provider").await?;
            self.forget_unless_offline(&id, &session).await?;
        }
        Ok(())
    }
}

pub fn ended() -> Refusal {
    Reason::AuthInvalid.says("This session has ended. Sign in again.")
}
