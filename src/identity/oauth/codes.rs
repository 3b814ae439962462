//! Authorization codes. Each works once, on whichever replica, and a second use ends what the first one got.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{AuthorizationRequest, OAuthClient, OAuthError, OAuthServer};
use crate::identity::session::{AppGrant, SessionId};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{OnRestore, Owner, Record};
use crate::platform::web::RedirectUri;

const LIFE: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub struct Code {
    pub grant: AppGrant,
    pub browser: SessionId,
    pub nonce: Option<String>,
    /// The id of the answer that is kept for a repeat of the consent form. It holds this code.
    pub kept_answer: Option<String>,
    redirect_uri: RedirectUri,
    challenge: Option<String>,
    uses: u8,
    until: Time,
}

impl Record for Code {
    const KIND: &'static str = "code";
    const RESTORE: OnRestore<Self> = OnRestore::KeepStored;
    const OWNER: Owner = Owner::Session;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

/// What a client brings to the token endpoint.
pub struct Redemption<'a> {
    pub code: &'a str,
    /// It has authenticated.
    pub client: &'a str,
    pub redirect_uri: Option<&'a str>,
    pub verifier: Option<&'a str>,
}

fn invalid(detail: &'static str) -> OAuthError {
    OAuthError::new("invalid_grant", detail)
}

impl OAuthServer {
    pub async fn issue_code(
        &self,
        (client, request, redirect_uri): (&OAuthClient<'_>, &AuthorizationRequest, &RedirectUri),
        grant: AppGrant,
        browser: SessionId,
        kept_answer: Option<String>,
        now: Time,
    ) -> Result<String, Refusal> {
        self.keep_client(&client.id, now).await?;
        self.note_keys_of(client, now).await?;
        let code = keys::random_secret();
        let nonce = request.nonce.clone();
        let challenge = request.code_challenge.clone();
        let record = Code {
            grant,
            browser,
            nonce,
            kept_answer,
            redirect_uri: redirect_uri.clone(),
            challenge,
            uses: 0,
            until: now + LIFE,
        };
        self.records.put(&keys::fingerprint(&[&code]), &record).await.map(|()| code)
    }

    /// A wrong verifier or address uses the code up too.
    pub async fn redeem(&self, given: &Redemption<'_>, now: Time) -> Result<Code, OAuthError> {
        let spend = |code: &mut Code| {
            (code.uses, code.until) = (code.uses.saturating_add(1), now + LIFE);
            code.uses <= 2
        };
        let found = self.records.update(&keys::fingerprint(&[given.code]), spend).await?;
        let Some(code) = found.filter(|code| code.uses == 1) else {
            self.end_grant_of(given, "its authorization code was used twice", now).await?;
            return Err(invalid("This code is not known, has expired, or has been used."));
        };
        if code.grant.client != given.client {
            return Err(invalid("This code is another client's."));
        }
        // OAuth 2.1 leaves the address out, since PKCE does its job.
        if given.redirect_uri.map_or(code.challenge.is_none(), |uri| uri != code.redirect_uri.as_str()) {
            return Err(invalid("`redirect_uri` is not that of the authorization request."));
        }
        match (&code.challenge, given.verifier) {
            (None, None) => Ok(code),
            (Some(challenge), Some(verifier))
                if (43..=128).contains(&verifier.len())
                    && keys::same(challenge, keys::encode(keys::sha256(verifier))) =>
            {
                Ok(code)
            }
            _ => Err(invalid("`code_verifier` does not fit the authorization request's `code_challenge`.")),
        }
    }

    /// For when the grant is stored. A second use or a sign-out just before that would have missed it.
    pub async fn confirm(&self, given: &Redemption<'_>, code: &Code, now: Time) -> Result<(), OAuthError> {
        let is_only_use = self
            .records
            .get::<Code>(&keys::fingerprint(&[given.code]))
            .await
            .map_err(Refusal::from)?
            .is_some_and(|code| code.uses == 1);
        let browser = self.sessions.get(&code.browser, now).await;
        if !is_only_use || browser.is_err() {
            self.end_grant_of(given, "its authorization code was used twice, or the user signed out", now).await?;
            browser?;
            return Err(invalid("This code has been used."));
        }
        Ok(())
    }

    async fn end_grant_of(&self, given: &Redemption<'_>, why: &str, now: Time) -> Result<(), Refusal> {
        let id = SessionId::of_code(given.code);
        match self.sessions.get(&id, now).await {
            Ok(session) if session.holder.grant().is_some_and(|grant| grant.client == given.client) => {
                self.sessions.end_with_reason(&[(id, session)], why, now).await
            }
            Err(fault) if fault.is_fault() => Err(fault),
            _ => Ok(()),
        }
    }
}
