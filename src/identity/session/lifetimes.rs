//! How long a session and its tokens last: as `[session]` says, unless it is a grant whose client has its own times.

use std::sync::Arc;
use std::time::Duration;

use super::{Session, SessionId, Sessions};
use crate::config::Lifetimes;
use crate::identity::credentials::Kind;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;

impl Sessions {
    fn own_lifetimes(&self, session: &Session) -> Lifetimes {
        let grant = session.holder.grant().filter(|grant| grant.is_listed);
        let client = grant.and_then(|grant| self.config.oauth.client(&grant.client));
        client.map(|client| client.tokens.lifetimes).unwrap_or_default()
    }

    /// A grant that ends with its browser's session has no use for a longer one.
    pub(super) fn lifetime(&self, session: &Session) -> Duration {
        let usual = self.config.session.lifetime.0;
        let own = self.own_lifetimes(session).grant.unwrap_or(usual);
        if session.holder.kind() == Kind::OfflineApp { own } else { own.min(usual) }
    }

    pub(super) fn idle(&self, session: &Session) -> Duration {
        self.own_lifetimes(session).idle.unwrap_or(self.config.session.idle.0)
    }

    pub(super) fn token_lifetime(&self, session: &Session) -> Duration {
        self.own_lifetimes(session).token.unwrap_or(self.config.session.token_lifetime.0)
    }

    /// When it ends, however much it is used. Shortening a lifetime holds for sessions that already exist.
    pub fn final_end(&self, session: &Session) -> Time {
        session.ends_at.min(session.created_at + self.lifetime(session))
    }

    /// Of a token that an app gets now. Others may check it without asking, so it outlasts nothing that it rests on.
    pub async fn token_expiry(&self, grant: &Session, now: Time) -> Result<Time, Refusal> {
        let mut end = self.final_end(grant);
        if let Some(browser) = grant.holder.browser().filter(|_| grant.holder.kind().ends_with_its_source()) {
            end = end.min(self.final_end(&self.get(browser, now).await?));
        }
        Ok(end.min(now + self.token_lifetime(grant)))
    }

    /// Asks the provider about the browser's session behind a grant, if that is due. Returns when it is next due.
    pub(super) async fn recheck_browser(self: &Arc<Self>, id: &SessionId, now: Time) -> Result<Time, Refusal> {
        let due_at = async || Ok::<_, Refusal>(self.find(id, now).await?.map_or(Time::NEVER, |it| it.jwt_expires_at));
        if now >= due_at().await?
            && let Err(fault) = self.refresh(id).await
            && fault.is_fault()
        {
            return Err(fault);
        }
        due_at().await
    }
}

impl Session {
    /// Whether its app need not come back for a new token as often as its user's provider must be asked.
    pub(super) fn has_long_token(&self) -> bool {
        self.holder.pair().is_some_and(|pair| pair.access_expires_at > self.jwt_expires_at)
    }
}
