//! Signing out: RP-initiated, and through the back channel.

use std::time::Duration;

use async_trait::async_trait;
use url::Url;

use super::{Oidc, SKEW};
use crate::identity::providers::Grant;
use crate::identity::providers::protocol::{LogoutToken, OpenId};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, UnverifiedJwt};

const MAX_LOGOUT_AGE: Duration = Duration::from_secs(10 * 60);
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

#[async_trait]
impl OpenId for Oidc {
    fn reports_second_factor(&self) -> bool {
        self.mfa.is_named()
    }

    fn is_addressed_by(&self, jwt: &UnverifiedJwt<'_>) -> bool {
        jwt.issuer() == Some(&self.discovery.issuer) && jwt.names_audience(std::slice::from_ref(&self.client.id))
    }

    async fn verify_logout(&self, jwt: &UnverifiedJwt<'_>, now: Time) -> Result<LogoutToken, Refusal> {
        let bad = |cause: String| {
            Reason::BadRequest.says("The logout token is not valid.").because(format!("logout token: {cause}"))
        };
        let token = self.verify(jwt, now).await?.map_err(bad)?;
        let is_logout =
            token.claims().get("events").and_then(|events| events.get(LOGOUT_EVENT)).is_some_and(|x| x.is_object());
        if !is_logout || token.claims().contains_key("nonce") {
            return Err(bad("it is another kind of token".into()));
        }
        let issued_at = token.time("iat").map_err(bad)?.unwrap_or_default();
        let expires_at = token.time("exp").map_err(bad)?.unwrap_or(Time::NEVER).min(issued_at + MAX_LOGOUT_AGE) + SKEW;
        if expires_at <= now {
            return Err(bad("it has expired".into()));
        }
        let sid = token.text("sid").map(str::to_owned);
        let subject = token.text("sub").map(str::to_owned);
        let Some(jti) = token.text("jti").filter(|_| sid.is_some() || subject.is_some()) else {
            return Err(bad("it needs `jti`, and `sid` or `sub`".into()));
        };
        let replay_id = keys::fingerprint(&["logout", &self.discovery.issuer, jti]);
        Ok(LogoutToken { sid, subject, replay_id, expires_at })
    }

    async fn end_session_url(&self, grant: &Grant, back: &str) -> Result<Option<Url>, Refusal> {
        if !self.end_session {
            return Ok(None);
        }
        let url = self.discovery.metadata(&self.client.http).await?.end_session_endpoint.clone();
        let mut url = url.ok_or_else(|| {
            self.client.http.fault("`end_session` is on, but discovery names no end_session_endpoint")
        })?;
        let usual = [("client_id", &*self.client.id), ("post_logout_redirect_uri", back)].into_iter();
        let usual = usual.chain(grant.id_token.as_deref().map(|token| ("id_token_hint", token)));
        let usual = usual.filter(|(name, _)| !self.logout_params.contains_key(*name));
        url.query_pairs_mut()
            .extend_pairs(usual)
            .extend_pairs(self.logout_params.iter().filter(|(_, value)| !value.is_empty()));
        Ok(Some(url))
    }
}
