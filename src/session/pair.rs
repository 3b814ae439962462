//! Sessions for programs: an access token, and a refresh token that works once.

use aws_lc_rs::hmac;
use serde::Serialize;

use super::{Pair, Session, SessionId, Sessions, SignIn, ended};
use crate::keys;
use crate::refusal::{Reason, Refusal};
use crate::time::Time;

const PREFIX: &str = "dwr_";

#[derive(Serialize)]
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

fn parse(refresh_token: &str) -> Option<(SessionId, u32)> {
    let mut parts = refresh_token.strip_prefix(PREFIX)?.split('_');
    Some((SessionId::parse(parts.next()?)?, parts.next()?.parse().ok()?))
}

fn current_pair(id: &SessionId, session: &Session) -> Result<TokenPair, Refusal> {
    let pair = session.pair.as_ref().ok_or_else(ended)?;
    Ok(TokenPair {
        access_token: session.jwt.clone(),
        refresh_token: pair.refresh_token(id, pair.generation),
        token_type: "Bearer",
        expires_in: Time::now().until(session.jwt_expires_at).as_secs_f64().ceil() as u64,
    })
}

impl Sessions {
    pub async fn start_with_pair(&self, sign_in: SignIn, now: Time) -> Result<TokenPair, Refusal> {
        let id = SessionId::random();
        let pair = Pair { key: keys::random_secret(), generation: 0, rotated_at: now };
        current_pair(&id, &self.start(&id, sign_in, Some(pair), now).await?)
    }

    /// Trades a refresh token for the next pair. One that was traded before has been copied, and ends the session.
    pub async fn rotate(&self, refresh_token: &str, now: Time) -> Result<TokenPair, Refusal> {
        let invalid = || Reason::AuthInvalid.says("This is not a refresh token of a live session. Sign in again.");
        let (id, generation) = parse(refresh_token).ok_or_else(invalid)?;
        let mut session = self.get(&id, now).await?;
        let pair = session.pair.as_ref().filter(|pair| keys::same(pair.refresh_token(&id, generation), refresh_token));
        let mut is_first_use = false;
        if pair.ok_or_else(invalid)?.generation == generation {
            let (jwt, expires_at) = self.issue(&id, &session.user, None).await?;
            let advance = |session: &mut Session| {
                let pair = session.pair.as_mut().filter(|pair| pair.generation == generation);
                is_first_use = pair.is_some();
                let Some(pair) = pair else { return false };
                (pair.generation, pair.rotated_at) = (generation.wrapping_add(1), now);
                (session.jwt, session.jwt_expires_at) = (jwt.clone(), expires_at);
                session.mark_used(now, self.config.session.idle.0);
                true
            };
            session = self.records.update(id.as_str(), advance).await?.ok_or_else(ended)?;
        }
        let grace = self.config.session.refresh_grace.0;
        let is_repeat =
            |pair: &Pair| pair.generation == generation.wrapping_add(1) && pair.rotated_at.until(now) < grace;
        if is_first_use || session.pair.as_ref().is_some_and(is_repeat) {
            return current_pair(&id, &session);
        }
        self.remove(&id, &session).await?;
        Err(Reason::AuthInvalid
            .says("This refresh token was used before, so its session has been ended. Sign in again."))
    }
}
