//! OpenID Connect, which GitLab speaks too.

use std::time::Duration;

use http::StatusCode;
use secrecy::ExposeSecret;
use url::Url;

use super::token_endpoint::{self, ClientAuth, Form, Tokens};
use super::{Attempt, Authorization, Discovery, Grant, Rotated, refused};
use crate::base::refusal::{Reason, Refusal};
use crate::base::time::Time;
use crate::config::OAuth;
use crate::keys::{self, ExpectedClaims, Jwks, PublicKey, Unverified, Verified};
use crate::policy::{Claims, Identity};
use crate::store::{Records, Spent};
use crate::web::client::HttpClient;

/// How far behind ours a provider's clock may be.
const SKEW: Duration = Duration::from_secs(60);
const MAX_LOGOUT_AGE: Duration = Duration::from_secs(10 * 60);
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
/// Claims about one token rather than about the user.
const PASSING: [&str; 14] = [
    "iat",
    "exp",
    "nbf",
    "jti",
    "nonce",
    "at_hash",
    "c_hash",
    "s_hash",
    "sid",
    "session_state",
    "auth_time",
    "aio",
    "rh",
    "uti",
];

pub struct Oidc {
    settings: OAuth,
    remote: HttpClient,
    discovery: Discovery,
    jwks: Jwks,
}

/// A provider's word that a session of its own, or all of a user's, has ended.
pub struct LogoutToken {
    pub sid: Option<String>,
    pub subject: Option<String>,
    id: String,
    expires_at: Time,
}

impl LogoutToken {
    pub async fn is_spent(&self, records: &Records) -> Result<bool, Refusal> {
        Ok(records.get::<Spent>(&self.id).await?.is_some())
    }

    pub async fn spend(&self, records: &Records) -> Result<(), Refusal> {
        records.put(&self.id, &Spent(self.expires_at)).await
    }
}

impl Oidc {
    pub(super) fn new(issuer: &str, is_gitlab: bool, settings: &OAuth, remote: HttpClient) -> Self {
        let discovery = Discovery::new(issuer, if is_gitlab { "url" } else { "issuer" });
        Self { settings: settings.clone(), remote, discovery, jwks: Jwks::default() }
    }

    pub(super) async fn authorization(&self, attempt: &Attempt) -> Result<Authorization, Refusal> {
        let metadata = self.discovery.metadata(&self.remote).await?;
        let url = metadata.authorization_endpoint.clone();
        let mut url = url.ok_or_else(|| self.remote.fault("discovery names no authorization_endpoint"))?;
        url.query_pairs_mut().append_pair("nonce", &attempt.nonce());
        let has_offline = self.asks_for_offline_scope().await?;
        Ok(Authorization {
            url,
            scopes: if has_offline { "openid email profile offline_access" } else { "openid email profile" },
            // Google refuses `login`, and GitLab `select_account`.
            account_prompt: if self.discovery.issuer == "https://accounts.google.com" {
                "select_account"
            } else {
                "login"
            },
        })
    }

    pub(super) async fn asks_for_offline_scope(&self) -> Result<bool, Refusal> {
        let offered = &self.discovery.metadata(&self.remote).await?.scopes_supported;
        Ok(self.settings.scopes.as_ref().unwrap_or(offered).iter().any(|scope| scope == "offline_access"))
    }

    pub(super) async fn try_keys(&self) -> Result<(), Refusal> {
        self.discovery.jwks(&self.remote).await.map(drop)
    }

    pub(super) async fn tokens(&self, form: &Form<'_>) -> Result<Tokens, Refusal> {
        let metadata = self.discovery.metadata(&self.remote).await?;
        let url =
            metadata.token_endpoint.as_ref().ok_or_else(|| self.remote.fault("discovery names no token_endpoint"))?;
        let offers = |method: &str| metadata.token_endpoint_auth_methods_supported.iter().any(|own| own == method);
        let auth = if offers("client_secret_post") && !offers("client_secret_basic") {
            ClientAuth::Body
        } else {
            ClientAuth::Basic
        };
        token_endpoint::call(&self.remote, url.as_str(), &self.settings, auth, form).await
    }

    pub(super) async fn redeem(
        &self,
        form: &Form<'_>,
        nonce: &str,
        issuer: Option<&str>,
        now: Time,
    ) -> Result<(Identity, Grant), Refusal> {
        let must_name_itself =
            self.discovery.metadata(&self.remote).await?.authorization_response_iss_parameter_supported;
        if issuer.map_or(must_name_itself, |issuer| issuer != self.discovery.issuer) {
            return Err(refused(self.discovery.mismatch(issuer.unwrap_or_default(), &self.remote).to_string()));
        }
        let tokens = self.tokens(form).await?;
        let access = tokens.access(self.asks_for_offline_scope().await?);
        let (mut grant, id_token) = tokens.into_grant();
        grant.access = Some(access).filter(|_| !self.settings.is_always_offline());
        let id_token = id_token.ok_or_else(|| self.remote.fault("the token endpoint sent no ID token"))?;
        let verified = self.verify_id_token(&id_token, now).await?;
        if !keys::same(verified.text("nonce").unwrap_or_default(), nonce) {
            return Err(refused(format!("{}: the ID token's nonce is not this sign-in's", self.remote.section)));
        }
        grant.authenticated_at = verified.time("auth_time").ok().flatten();
        grant.sid = verified.text("sid").map(str::to_owned);
        grant.id_token = Some(id_token);
        Ok((self.identity(verified.claims, &mut grant).await?, grant))
    }

    /// A refresh need not bring an ID token. Then what is `known` stands in, which may be newer than this grant.
    pub(super) async fn identify_again(
        &self,
        rotated: &mut Rotated,
        known: &Identity,
        now: Time,
    ) -> Result<Identity, Refusal> {
        let mut claims = known.claims.clone();
        claims.retain(|name, _| name == "sub" || !rotated.grant.from_userinfo.contains(name));
        if let Some(id_token) = rotated.new_id_token.take() {
            claims = self.verify_id_token(&id_token, now).await?.claims;
            rotated.grant.id_token = Some(id_token);
        }
        self.identity(claims, &mut rotated.grant).await
    }

    async fn identity(&self, mut claims: Claims, grant: &mut Grant) -> Result<Identity, Refusal> {
        let metadata = self.discovery.metadata(&self.remote).await?;
        if let Some(url) = metadata.userinfo_endpoint.as_ref().filter(|_| self.settings.userinfo) {
            let reply = self.remote.get_as(url.as_str(), &grant.access_token).await?;
            if reply.status == StatusCode::UNAUTHORIZED {
                let section = &self.remote.section;
                return Err(refused(format!(
                    "{section}: userinfo refused a new access token; if it does so for everyone, set `{section}.userinfo = false`"
                )));
            }
            let more: Claims = reply.json()?;
            if more.get("sub") != claims.get("sub") {
                return Err(self.remote.fault("userinfo describes another subject than the ID token"));
            }
            // The ID token's "verified" is about the ID token's address.
            if more.get("email").is_some_and(|email| claims.get("email") != Some(email)) {
                claims.retain(|name, _| name != "email_verified" && name != "xms_edov");
            }
            grant.from_userinfo = more.keys().cloned().collect();
            claims.extend(more);
        }
        claims.retain(|name, _| !PASSING.contains(&name.as_str()));
        Identity::new(claims).map_err(|cause| self.remote.fault(cause))
    }

    /// The outer error is a fault; the inner one says why the token is bad.
    async fn verify(&self, jwt: &Unverified<'_>, now: Time) -> Result<Result<Verified, String>, Refusal> {
        // More people know the client secret than the provider's key, so it counts only if the provider has no other.
        let offered = &self.discovery.metadata(&self.remote).await?.id_token_signing_alg_values_supported;
        let signs_with_secret = !offered.is_empty() && offered.iter().all(|name| name.starts_with("HS"));
        let verified = match &self.settings.client_secret {
            Some(secret) if signs_with_secret => {
                PublicKey::from_secret(secret.expose_secret()).and_then(|key| jwt.verify(&[key]))
            }
            _ => jwt.verify(&self.jwks.keys_for(jwt, self.discovery.jwks(&self.remote)).await?.keys),
        };
        let audiences = std::slice::from_ref(&self.settings.client_id);
        let expected = ExpectedClaims { issuer: &self.discovery.issuer, audiences, section: &self.remote.section };
        Ok(verified.and_then(|verified| verified.check(&expected, now).map(|()| verified)))
    }

    async fn verify_id_token(&self, text: &str, now: Time) -> Result<Verified, Refusal> {
        let bad = |cause: String| self.remote.fault(format!("the ID token is refused: {cause}"));
        let verified = self.verify(&Unverified::parse(text).map_err(bad)?, now).await?.map_err(bad)?;
        if verified.expires_at().map_err(bad)? + SKEW <= now {
            return Err(bad("it has expired; check both clocks".into()));
        }
        if verified.text("azp").is_some_and(|party| party != self.settings.client_id) {
            return Err(bad("its `azp` names another client".into()));
        }
        Ok(verified)
    }

    /// Whether a JWT says that it is from this provider to this client.
    pub fn is_addressed_by(&self, jwt: &Unverified<'_>) -> bool {
        jwt.issuer() == Some(&self.discovery.issuer)
            && jwt.names_audience(std::slice::from_ref(&self.settings.client_id))
    }

    pub async fn verify_logout(&self, jwt: &Unverified<'_>, now: Time) -> Result<LogoutToken, Refusal> {
        let bad = |cause: String| {
            Reason::BadRequest.says("The logout token is not valid.").because(format!("logout token: {cause}"))
        };
        let token = self.verify(jwt, now).await?.map_err(bad)?;
        let is_logout =
            token.claims.get("events").and_then(|events| events.get(LOGOUT_EVENT)).is_some_and(|x| x.is_object());
        if !is_logout || token.claims.contains_key("nonce") {
            return Err(bad("it is another kind of token".into()));
        }
        let issued_at = token.time("iat").map_err(bad)?.unwrap_or_default();
        let expires_at = token.time("exp").map_err(bad)?.unwrap_or(Time::NEVER).min(issued_at + MAX_LOGOUT_AGE) + SKEW;
        if expires_at <= now {
            return Err(bad("it has expired".into()));
        }
        let (sid, subject) = (token.text("sid").map(str::to_owned), token.text("sub").map(str::to_owned));
        let Some(jti) = token.text("jti").filter(|_| sid.is_some() || subject.is_some()) else {
            return Err(bad("it needs `jti`, and `sid` or `sub`".into()));
        };
        Ok(LogoutToken { sid, subject, id: keys::fingerprint(&["logout", &self.discovery.issuer, jti]), expires_at })
    }

    /// Where a browser goes to sign out at the provider too, if that is wanted and possible.
    pub async fn end_session_url(&self, grant: &Grant, back: &str) -> Result<Option<Url>, Refusal> {
        if !self.settings.end_session {
            return Ok(None);
        }
        let url = self.discovery.metadata(&self.remote).await?.end_session_endpoint.clone();
        let mut url =
            url.ok_or_else(|| self.remote.fault("`end_session` is on, but discovery names no end_session_endpoint"))?;
        url.query_pairs_mut()
            .append_pair("client_id", &self.settings.client_id)
            .append_pair("post_logout_redirect_uri", back)
            .extend_pairs(grant.id_token.iter().map(|token| ("id_token_hint", token)));
        Ok(Some(url))
    }
}
