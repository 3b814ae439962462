//! Bearer JWTs that others have signed.

use std::sync::Arc;
use std::time::Duration;

use super::invalid_jwt;
use crate::authority::{Authority, CallerSnapshot, IssuerJwt};
use crate::base::refusal::Refusal;
use crate::base::time::Time;
use crate::config::{self, Config, IssuerKeys, Protocol};
use crate::keys::{ExpectedClaims, Jwks, Unverified, Verified};
use crate::policy::{AuthMethod, Caller, Identity};
use crate::providers::Discovery;
use crate::web::client::HttpClient;

/// A token that is in use is verified again this often, in case its key was withdrawn.
const VERIFY_AGAIN: Duration = Duration::from_secs(5 * 60);

struct Issuer {
    settings: config::Issuer,
    remote: HttpClient,
    discovery: Discovery,
    jwks: Jwks,
}

pub struct Issuers {
    config: Arc<Config>,
    all: Vec<Issuer>,
}

impl Issuers {
    pub fn new(config: Arc<Config>) -> Self {
        let issuer = |settings: &config::Issuer| Issuer {
            settings: settings.clone(),
            remote: HttpClient::new(&settings.admission.section, &settings.ca, config.limits.provider_timeout.0),
            discovery: Discovery::new(&settings.issuer, "issuer"),
            jwks: Jwks::default(),
        };
        Self { all: config.issuers.iter().map(issuer).collect(), config }
    }

    /// Fetches the keys of each that has them elsewhere.
    pub async fn check_online(&self) -> Vec<(String, Result<(), Refusal>)> {
        let mut outcomes = Vec::new();
        for issuer in &self.all {
            let fetched = match &issuer.settings.keys {
                IssuerKeys::Fixed(_) => continue,
                IssuerKeys::Jwks(url) => issuer.remote.get(url).await,
                IssuerKeys::Discovery => issuer.discovery.jwks(&issuer.remote).await,
            };
            outcomes.push((issuer.remote.section.clone(), fetched.map(drop)));
        }
        outcomes
    }

    fn find(&self, jwt: &Unverified<'_>) -> Option<&Issuer> {
        let named = || self.all.iter().filter(|issuer| jwt.issuer() == Some(&issuer.settings.issuer));
        named().find(|issuer| jwt.names_audience(&issuer.settings.audiences)).or_else(|| named().next())
    }

    pub fn knows(&self, jwt: &Unverified<'_>) -> bool {
        self.find(jwt).is_some()
    }

    /// Also returns the token's expiry, which is for the caller to compare.
    pub async fn verify(
        &self,
        jwt: &Unverified<'_>,
        authority: &Authority,
        now: Time,
    ) -> Result<(CallerSnapshot, Time), Refusal> {
        let issuer = self.find(jwt).ok_or_else(|| {
            let known: Vec<_> = self.all.iter().map(|issuer| &issuer.settings.issuer).collect();
            invalid_jwt(format!(
                "its issuer is \"{:.200}\", and `[issuers]` has {known:?}",
                jwt.issuer().unwrap_or_default()
            ))
        })?;
        let settings = &issuer.settings;
        let verified = issuer.check_signature(jwt).await?;
        let expected = ExpectedClaims {
            issuer: &settings.issuer,
            audiences: &settings.audiences,
            section: &settings.admission.section,
        };
        verified.check(&expected, now).map_err(invalid_jwt)?;
        if let Some(kind) = self.other_kind(&verified) {
            return Err(invalid_jwt(format!("it is {kind}; send an access token")));
        }
        let expires_at = verified.expires_at().map_err(invalid_jwt)?;
        let issued_at = verified.time("iat").ok().flatten().unwrap_or_default();
        let identity = Identity::new(verified.claims).map_err(invalid_jwt)?;
        let caller =
            Caller { method: AuthMethod::Jwt, ..self.config.caller(&identity, settings.admission.admit(&identity)?) };
        let fresh_until = if matches!(settings.keys, IssuerKeys::Fixed(_)) { Time::NEVER } else { now + VERIFY_AGAIN };
        let named = IssuerJwt { user: &caller.user, issuer: &settings.issuer, subject: &identity.subject, issued_at };
        let stamps = authority.check_named_user(named).await?;
        Ok((CallerSnapshot::new(caller, stamps, fresh_until), expires_at))
    }

    /// An issuer signs all its kinds of token with one key, so the rest must be told apart by their marks.
    fn other_kind(&self, jwt: &Verified) -> Option<&'static str> {
        let has = |names: &[&str]| names.iter().any(|name| jwt.claims.contains_key(*name));
        let marks = [jwt.typ.as_deref(), jwt.text("typ"), jwt.text("token_use"), jwt.text("token_type")];
        let is_marked = |kinds: &[&str]| {
            marks.iter().flatten().any(|mark| kinds.iter().any(|kind| mark.eq_ignore_ascii_case(kind)))
        };
        let is_for_our_sign_in = self.config.providers.iter().filter_map(|provider| provider.oauth()).any(|oauth| {
            matches!(&oauth.protocol, Protocol::Oidc { issuer, .. } if jwt.text("iss") == Some(issuer))
                && jwt.has_audience(std::slice::from_ref(&oauth.client_id))
        });
        let is_access =
            is_marked(&["at+jwt", "application/at+jwt", "bearer", "access"]) || has(&["scp", "scope", "azpacr"]);
        if is_marked(&["refresh", "offline"]) {
            Some("a refresh token")
        } else if is_marked(&["logout+jwt", "logout"]) || has(&["events"]) {
            Some("a logout token")
        } else if is_marked(&["id"]) || (!is_access && (is_for_our_sign_in || has(&["nonce", "at_hash", "c_hash"]))) {
            Some("an ID token")
        } else {
            None
        }
    }
}

impl Issuer {
    async fn check_signature(&self, jwt: &Unverified<'_>) -> Result<Verified, Refusal> {
        if self.settings.algorithms.as_ref().is_some_and(|allowed| !allowed.contains(&jwt.algorithm())) {
            return Err(invalid_jwt(format!("{:?} is not in `{}.algorithms`", jwt.algorithm(), self.remote.section)));
        }
        let verified = match &self.settings.keys {
            IssuerKeys::Fixed(key) => jwt.verify(std::slice::from_ref(key)),
            IssuerKeys::Jwks(url) => jwt.verify(&self.jwks.keys_for(jwt, self.remote.get(url)).await?.keys),
            IssuerKeys::Discovery => {
                jwt.verify(&self.jwks.keys_for(jwt, self.discovery.jwks(&self.remote)).await?.keys)
            }
        };
        verified.map_err(|cause| invalid_jwt(format!("{cause} (`{}`)", self.remote.section)))
    }
}
