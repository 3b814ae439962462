//! Sessions for programs: an access token, and a refresh token that works once.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use serde::Serialize;

use super::end::Refused;
use super::{Holder, Pair, Plan, Session, SessionId, Sessions, ended};
use crate::identity::authority::{Jwt, invalid_token};
use crate::identity::providers::Recheck;
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::Stamp;
use crate::platform::web::Client;

const PREFIX: &str = "dwr_";
/// An app's tokens have a dot, which no `tokens.prefix` can have.
const APP_REFRESH_PREFIX: &str = "dwg.";
const APP_ACCESS_PREFIX: &str = "dwa.";
/// For a terminal that is bound to an MCP server. It starts as an app's does, since an ingress removes those.
const BOUND_ACCESS_PREFIX: &str = "dwa.t.";
/// A repeat gets a new access token when the stored one has less than this left, or less than half its lifetime.
const LEAST_LIFE: Duration = Duration::from_secs(60);

#[derive(Serialize, utoipa::ToSchema)]
pub struct TokenPair {
    pub access_token: String,
    pub refresh_token: String,
    pub token_type: &'static str,
    pub expires_in: u64,
}

/// Every such token is its prefix, its session's id, a number, and an HMAC of those.
fn make_token(key: &str, prefix: &str, id: &SessionId, number: u64) -> String {
    let separator = if prefix == PREFIX { '_' } else { '.' };
    let named = format!("{prefix}{}{separator}{number}", id.as_str());
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes()), named.as_bytes());
    format!("{named}{separator}{}", keys::encode(tag))
}

fn parse<N: std::str::FromStr>(prefix: &str, token: &str) -> Option<(SessionId, N)> {
    let mut parts = token.strip_prefix(prefix)?.split(['_', '.']);
    Some((SessionId::parse(parts.next()?)?, parts.next()?.parse().ok()?))
}

fn parse_refresh_token(token: &str) -> Option<(SessionId, u32)> {
    parse(PREFIX, token).or_else(|| parse(APP_REFRESH_PREFIX, token))
}

/// Whether it has the form of one.
pub fn is_refresh_token(text: &[u8]) -> bool {
    str::from_utf8(text).ok().and_then(parse_refresh_token).is_some()
}

pub fn is_app_refresh_token(text: &str) -> bool {
    parse::<u32>(APP_REFRESH_PREFIX, text).is_some()
}

fn parse_app_token(token: &str) -> Option<(SessionId, u64)> {
    parse(APP_ACCESS_PREFIX, token).or_else(|| parse(BOUND_ACCESS_PREFIX, token))
}

/// Whether it has the form of an access token that is for one app, API or MCP server. Each of its requests asks this,
/// so it looks only at where the session's id ends.
pub fn is_app_token(text: &str) -> bool {
    let rest = text.strip_prefix(BOUND_ACCESS_PREFIX).or_else(|| text.strip_prefix(APP_ACCESS_PREFIX));
    rest.is_some_and(|rest| rest.as_bytes().get(64) == Some(&b'.'))
}

/// Whether it has the form of either token of a client that must authenticate. A terminal does not.
pub fn is_clients_token(text: &str) -> bool {
    parse::<u64>(APP_ACCESS_PREFIX, text).is_some() || is_app_refresh_token(text)
}

impl Session {
    /// A token for one app or server is opaque, so nothing that trusts our signing keys can take it for a session's.
    fn app_token(&self, key: &str, id: &SessionId, expiry_millis: u64) -> Option<String> {
        let prefix = match &self.holder {
            Holder::App { .. } => APP_ACCESS_PREFIX,
            Holder::Terminal { grant, .. } if grant.resource().is_some() => BOUND_ACCESS_PREFIX,
            Holder::Terminal { .. } | Holder::Program(_) | Holder::Browser => return None,
        };
        Some(make_token(key, prefix, id, expiry_millis))
    }

    fn refresh_token(&self, id: &SessionId, generation: u32) -> Option<String> {
        let prefix = if self.holder.grant().is_some() { APP_REFRESH_PREFIX } else { PREFIX };
        Some(make_token(&self.holder.pair()?.key, prefix, id, generation.into()))
    }

    /// Whether its refresh token of this generation is still unused.
    pub fn is_newest(&self, generation: u32) -> bool {
        self.holder.pair().is_some_and(|pair| pair.generation == generation)
    }

    fn pair(&self) -> Result<&Pair, Refusal> {
        self.holder.pair().ok_or_else(invalid)
    }

    pub(super) fn tokens(&self, id: &SessionId, now: Time) -> Result<TokenPair, Refusal> {
        let pair = self.pair()?;
        Ok(TokenPair {
            access_token: pair.access_token.clone(),
            refresh_token: self.refresh_token(id, pair.generation).ok_or_else(invalid)?,
            token_type: "Bearer",
            expires_in: now.until(pair.access_expires_at).as_secs_f64().ceil() as u64,
        })
    }
}

fn invalid() -> Refusal {
    Reason::AuthInvalid.says("This is not a refresh token of a live session. Sign in again.")
}

impl Sessions {
    pub(super) async fn give_pair(
        &self,
        id: &SessionId,
        session: &mut Session,
        mut pair: Pair,
        now: Time,
    ) -> Result<(), Refusal> {
        let is_app = session.holder.grant().is_some();
        let expires_at = if is_app { self.token_expiry(session, now).await? } else { session.jwt_expires_at };
        let access = match session.app_token(&pair.key, id, expires_at.millis()) {
            Some(text) => Jwt { text, expires_at },
            None => self.authority.access_token(session.owner(), id.as_str(), expires_at, now).await?,
        };
        pair.access_token = access.text;
        pair.access_expires_at = access.expires_at;
        session.holder.set_pair(pair);
        Ok(())
    }

    /// The session that an app's access token was made for, when the token expires, and the stamps that this rests on.
    pub async fn of_app_token(
        &self,
        token: &str,
        now: Time,
    ) -> Result<(SessionId, Session, Time, Vec<Stamp>), Refusal> {
        let (id, millis) = parse_app_token(token).ok_or_else(invalid_token)?;
        let (session, stamps) = self.verify(&id, now).await?;
        let own = session.holder.pair().and_then(|pair| session.app_token(&pair.key, &id, millis));
        if own.is_some_and(|own| keys::same(own, token)) {
            // If its client's `token_lifetime` has been shortened, it does not outlast the newest token.
            let expires_at = (Time::default() + Duration::from_millis(millis)).min(session.pair()?.access_expires_at);
            Ok((id, session, expires_at, stamps))
        } else {
            Err(invalid_token())
        }
    }

    /// The session that a refresh token was made for, however old the token is, and which of its tokens it is.
    pub async fn of_refresh_token(&self, refresh_token: &str, now: Time) -> Result<(SessionId, Session, u32), Refusal> {
        let (id, generation) = parse_refresh_token(refresh_token).ok_or_else(invalid)?;
        let session = self.get(&id, now).await?;
        let is_its_own = session.refresh_token(&id, generation).is_some_and(|own| keys::same(own, refresh_token));
        if is_its_own { Ok((id, session, generation)) } else { Err(invalid()) }
    }

    /// Trades a refresh token for the next pair. Within `refresh_grace` of that, it gets the newest pair. After that it
    /// has been copied, and ends the session. `app` is the client that has authenticated, if one has.
    pub async fn rotate(
        self: &Arc<Self>,
        refresh_token: &str,
        app: Option<&str>,
        client: &Client,
        now: Time,
    ) -> Result<TokenPair, Refusal> {
        let (id, mut session, generation) = self.of_refresh_token(refresh_token, now).await?;
        if session.holder.grant().is_some_and(|grant| Some(grant.client.as_str()) != app) {
            return Err(Reason::AuthInvalid.says("This refresh token is another client's."));
        }
        let grace = self.config.session.refresh_grace.0;
        if session.pair()?.generation == generation {
            let next = session.pair()?.rotated(grace, now);
            let (renewed, is_first_use) = self.renew(&id, session, next, client, now).await?;
            if is_first_use {
                return renewed.tokens(&id, now);
            }
            session = renewed;
        }
        let pair = session.pair()?.clone();
        if pair.is_in_grace(generation, grace, now) {
            // The refresh token stays, since whoever used this one first still needs it.
            if now.until(pair.access_expires_at) < LEAST_LIFE.min(self.token_lifetime(&session) / 2) {
                (session, _) = self.renew(&id, session, pair, client, now).await?;
            }
            return session.tokens(&id, now);
        }
        if pair.generation < generation {
            let why = "it was restored from a backup that is older than its refresh token";
            self.end_with_reason(&[(id, session)], why, now).await?;
            return Err(Reason::AuthInvalid.says("This session was restored from an older backup. Sign in again."));
        }
        let record = session.event(EventKind::RefreshTokenReused, &id).from(client).detail("the session was ended");
        let mut plan = Plan::new(now);
        self.plan_end(&mut plan, &id, &session, Some(record));
        self.commit(plan).await?;
        Err(Reason::AuthInvalid
            .says("This refresh token was used before, so its session has been ended. Sign in again."))
    }

    /// Stores `pair` with a new access token, unless another request has rotated the session meanwhile. Returns the session
    /// as it then is, and whether this request changed it.
    async fn renew(
        self: &Arc<Self>,
        id: &SessionId,
        session: Session,
        pair: Pair,
        client: &Client,
        now: Time,
    ) -> Result<(Session, bool), Refusal> {
        let generation = session.pair()?.generation;
        let next = self.next(id, session, pair, now).await;
        super::refresh::count(&next);
        let next = next?;
        let mut is_changed = false;
        let advance = |session: &mut Session| {
            is_changed = session.is_newest(generation);
            if is_changed {
                session.jwt.clone_from(&next.jwt);
                session.jwt_expires_at = next.jwt_expires_at;
                session.holder.set_pair(next.holder.pair().cloned().unwrap_or_default());
                session.state.clone_from(&next.state);
                session.mark_used(now, self.idle(session));
            }
            is_changed
        };
        let session = self.records.update(id.as_str(), advance).await?.ok_or_else(ended)?;
        if is_changed {
            self.audit.record(session.event(EventKind::Refresh, id).from(client));
        }
        Ok((session, is_changed))
    }

    /// The session with its next JWT and access token, not yet stored.
    async fn next(
        self: &Arc<Self>,
        id: &SessionId,
        mut session: Session,
        pair: Pair,
        now: Time,
    ) -> Result<Session, Refusal> {
        if let Some(browser) = session.holder.browser() {
            // Even a grant that is not offline brings the user's groups up to date, while the browser's session lasts.
            if let Err(fault) = self.refresh(browser).await
                && fault.is_fault()
            {
                return Err(fault);
            }
            self.recheck_user(&session.user, now).await?;
        }
        if session.holder.grant().is_some() {
            self.check_grant(&session, true, now).await?;
        }
        match self.recheck_session(&mut session, &()).await {
            Ok(Recheck::Refused(no)) => {
                return Err(self.end_after_refusal(id, &session, Refused::User, &no, now).await?);
            }
            Err(no) if !no.is_fault() => {
                return Err(self.end_after_refusal(id, &session, Refused::Session, &no, now).await?);
            }
            other => other?,
        };
        Jwt { text: session.jwt, expires_at: session.jwt_expires_at } = self.issue(id, &session, now).await?;
        self.give_pair(id, &mut session, pair, now).await?;
        Ok(session)
    }
}
