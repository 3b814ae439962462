//! Sessions for programs: an access token, and a refresh token that works once.

use std::sync::Arc;

use aws_lc_rs::hmac;
use serde::Serialize;

use super::{Pair, Session, SessionId, Sessions, ended};
use crate::audit::EventKind;
use crate::authority::Jwt;
use crate::base::refusal::{Reason, Refusal};
use crate::base::time::Time;
use crate::keys;
use crate::providers::Recheck;
use crate::web::Client;

const PREFIX: &str = "dwr_";

#[derive(Serialize, utoipa::ToSchema)]
pub struct TokenPair {
    pub access_token: String,
    pub refresh_token: String,
    pub token_type: &'static str,
    pub expires_in: u64,
}

impl Pair {
    fn refresh_token(&self, id: &SessionId, generation: u32) -> String {
        let named = format!("{PREFIX}{}_{generation}", id.as_str());
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.key.as_bytes()), named.as_bytes());
        format!("{named}_{}", keys::encode(tag))
    }
}

/// Whether it has the form of one.
pub fn is_refresh_token(text: &[u8]) -> bool {
    str::from_utf8(text).ok().and_then(parse).is_some()
}

fn parse(refresh_token: &str) -> Option<(SessionId, u32)> {
    let mut parts = refresh_token.strip_prefix(PREFIX)?.split('_');
    Some((SessionId::parse(parts.next()?)?, parts.next()?.parse().ok()?))
}

impl Pair {
    pub(super) fn tokens(&self, id: &SessionId) -> TokenPair {
        TokenPair {
            access_token: self.access_token.clone(),
            refresh_token: self.refresh_token(id, self.generation),
            token_type: "Bearer",
            expires_in: Time::now().until(self.access_expires_at).as_secs_f64().ceil() as u64,
        }
    }
}

fn invalid() -> Refusal {
    Reason::AuthInvalid.says("This is not a refresh token of a live session. Sign in again.")
}

impl Sessions {
    pub(super) async fn give_pair<'s>(
        &self,
        id: &SessionId,
        session: &'s mut Session,
        (key, generation): (String, u32),
        now: Time,
    ) -> Result<&'s Pair, Refusal> {
        let access = self.authority.access_token(session.owner(), id.as_str(), session.jwt_expires_at).await?;
        let pair =
            Pair { key, generation, rotated_at: now, access_token: access.text, access_expires_at: access.expires_at };
        Ok(session.pair.insert(pair))
    }

    /// The session that a refresh token was made for, however old the token is, and which of its tokens it is.
    pub async fn of_refresh_token(&self, refresh_token: &str, now: Time) -> Result<(SessionId, Session, u32), Refusal> {
        let (id, generation) = parse(refresh_token).ok_or_else(invalid)?;
        let session = self.get(&id, now).await?;
        let is_its_own =
            session.pair.as_ref().is_some_and(|pair| keys::same(pair.refresh_token(&id, generation), refresh_token));
        if is_its_own { Ok((id, session, generation)) } else { Err(invalid()) }
    }

    /// Trades a refresh token for the next pair. One that was traded before has been copied, and ends the session.
    pub async fn rotate(
        self: &Arc<Self>,
        refresh_token: &str,
        client: &Client,
        now: Time,
    ) -> Result<TokenPair, Refusal> {
        let (id, mut session, generation) = self.of_refresh_token(refresh_token, now).await?;
        let is_current = |session: &Session| session.pair.as_ref().is_some_and(|pair| pair.generation == generation);
        let mut is_first_use = false;
        if is_current(&session) {
            let next = self.next(&id, session, now).await;
            super::refresh::count(&next);
            let next = next?;
            let advance = |session: &mut Session| {
                is_first_use = is_current(session);
                if is_first_use {
                    (session.jwt, session.jwt_expires_at, session.pair) =
                        (next.jwt.clone(), next.jwt_expires_at, next.pair.clone());
                    session.state.clone_from(&next.state);
                    session.mark_used(now, self.config.session.idle.0);
                }
                is_first_use
            };
            session = self.records.update(id.as_str(), advance).await?.ok_or_else(ended)?;
        }
        let grace = self.config.session.refresh_grace.0;
        let is_repeat =
            |pair: &Pair| pair.generation == generation.wrapping_add(1) && pair.rotated_at.until(now) < grace;
        if let Some(pair) = session.pair.as_ref().filter(|pair| is_first_use || is_repeat(pair)) {
            if is_first_use {
                self.audit.record(session.event(EventKind::Refresh, &id).from(client));
            }
            return Ok(pair.tokens(&id));
        }
        if session.pair.as_ref().is_some_and(|pair| pair.generation < generation) {
            self.end_with_reason(&id, &session, "it was restored from a backup that is older than its refresh token")
                .await?;
            return Err(Reason::AuthInvalid.says("This session was restored from an older backup. Sign in again."));
        }
        self.remove(&id, &session).await?;
        self.audit
            .record(session.event(EventKind::RefreshTokenReused, &id).from(client).detail("the session was ended"));
        Err(Reason::AuthInvalid
            .says("This refresh token was used before, so its session has been ended. Sign in again."))
    }

    /// The session with its next JWT and pair, not yet stored.
    async fn next(self: &Arc<Self>, id: &SessionId, mut session: Session, now: Time) -> Result<Session, Refusal> {
        if let Some(browser) = &session.approved_by {
            // Even a grant that is not offline brings the user's groups up to date, while the browser's session lasts.
            if let Err(fault) = self.refresh(browser).await
                && fault.is_fault()
            {
                return Err(fault);
            }
            self.recheck_user(&session.user).await?;
        }
        match self.recheck_session(&mut session, &()).await {
            Ok(Recheck::Refused(no)) => {
                self.suspend_user(&session).await?;
                return Err(self.end_after_refusal(id, &session, &no).await?);
            }
            Err(no) if !no.is_fault() => return Err(self.end_after_refusal(id, &session, &no).await?),
            other => other?,
        };
        Jwt { text: session.jwt, expires_at: session.jwt_expires_at } = self.issue(id, &session).await?;
        let old = session.pair.take().ok_or_else(invalid)?;
        self.give_pair(id, &mut session, (old.key, old.generation.wrapping_add(1)), now).await?;
        Ok(session)
    }
}
