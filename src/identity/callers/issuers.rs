//! Bearer JWTs that others have signed.

use std::sync::Arc;
use std::time::Duration;

use crate::config::{Issuer, IssuerKeys, Settings};
use crate::identity::authority::{Authority, CallerSnapshot, IssuerJwt, invalid_jwt};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::{ExpectedClaims, UnverifiedJwt, VerifiedJwt};
use crate::policy::{AuthMethod, Caller, Identity};

/// A token that is in use is verified again this often, in case its key was withdrawn.
const VERIFY_AGAIN: Duration = Duration::from_secs(5 * 60);

const ID_TOKEN: &str = "an ID token";

pub struct Issuers {
    config: Arc<Settings>,
}

impl Issuers {
    pub fn new(config: Arc<Settings>) -> Self {
        Self { config }
    }

    /// Fetches the keys of each that has them elsewhere.
    pub async fn check_online(&self) -> Vec<(String, Result<(), Refusal>)> {
        let mut outcomes = Vec::new();
        for issuer in &self.config.issuers {
            let fetched = match &*issuer.keys {
                IssuerKeys::Fixed(_) => continue,
                IssuerKeys::Jwks(url, _) => issuer.http.get(url).await,
                IssuerKeys::Discovery(discovery, _) => discovery.jwks(&issuer.http).await,
            };
            outcomes.push((issuer.http.section.clone(), fetched.map(drop)));
        }
        outcomes
    }

    fn find(&self, jwt: &UnverifiedJwt<'_>) -> Option<&Issuer> {
        let named = || self.config.issuers.iter().filter(|issuer| jwt.issuer() == Some(&issuer.issuer));
        named().find(|issuer| jwt.names_audience(&issuer.audiences)).or_else(|| named().next())
    }

    pub fn knows(&self, jwt: &UnverifiedJwt<'_>) -> bool {
        self.find(jwt).is_some()
    }

    /// Also returns the token's expiry, which is for the caller to compare.
    pub async fn verify(
        &self,
        jwt: &UnverifiedJwt<'_>,
        authority: &Authority,
        now: Time,
    ) -> Result<(CallerSnapshot, Time), Refusal> {
        let issuer = self.find(jwt).ok_or_else(|| {
            let known: Vec<_> = self.config.issuers.iter().map(|issuer| &issuer.issuer).collect();
            invalid_jwt(format!(
                "its issuer is \"{:.200}\", and `[issuers]` has {known:?}",
                jwt.issuer().unwrap_or_default()
            ))
        })?;
        let verified = issuer.check_signature(jwt).await?;
        let expected =
            ExpectedClaims { issuer: &issuer.issuer, audiences: &issuer.audiences, section: &issuer.admission.section };
        verified.check(&expected, now).map_err(invalid_jwt)?;
        if let Some(kind) = self.other_kind(jwt, &verified).filter(|kind| *kind != ID_TOKEN || !issuer.id_tokens) {
            return Err(invalid_jwt(format!("it is {kind}; send an access token")));
        }
        let expires_at = verified.expires_at().map_err(invalid_jwt)?;
        let issued_at = verified.time("iat").ok().flatten().unwrap_or_default();
        let mut claims = verified.claims().clone();
        issuer.claim_rules.apply(&mut claims, Some(verified.claims()));
        let identity = Identity::new(claims).map_err(invalid_jwt)?;
        let mut admitted = issuer.admission.admit(&identity)?;
        admitted.roles.extend(issuer.roles_of(&identity.subject));
        let caller = Caller {
            method: AuthMethod::Jwt,
            delegation: issuer.delegation(),
            ..self.config.caller(&identity, admitted)
        };
        let fresh_until = if matches!(*issuer.keys, IssuerKeys::Fixed(_)) { Time::NEVER } else { now + VERIFY_AGAIN };
        let named = IssuerJwt { user: &caller.user, issuer: &issuer.issuer, subject: &identity.subject, issued_at };
        let stamps = authority.check_named_user(named).await?;
        let snapshot = CallerSnapshot::new(caller, stamps, fresh_until);
        Ok((CallerSnapshot { versions: vec![issuer.version], ..snapshot }, expires_at))
    }

    /// An issuer signs all its kinds of token with one key, so the rest must be told apart by their marks.
    fn other_kind(&self, unverified: &UnverifiedJwt<'_>, jwt: &VerifiedJwt) -> Option<&'static str> {
        let has = |names: &[&str]| names.iter().any(|name| jwt.claims().contains_key(*name));
        let marks = [jwt.typ(), jwt.text("typ"), jwt.text("token_use"), jwt.text("token_type")];
        let is_marked = |kinds: &[&str]| {
            marks.iter().flatten().any(|mark| kinds.iter().any(|kind| mark.eq_ignore_ascii_case(kind)))
        };
        let mut clients = self.config.providers.iter().filter_map(|provider| provider.openid());
        let is_for_our_sign_in = clients.any(|client| client.is_addressed_by(unverified));
        let is_access =
            is_marked(&["at+jwt", "application/at+jwt", "bearer", "access"]) || has(&["scp", "scope", "azpacr"]);
        if is_marked(&["refresh", "offline"]) {
            Some("a refresh token")
        } else if is_marked(&["logout+jwt", "logout"]) || has(&["events"]) {
            Some("a logout token")
        } else if is_marked(&["id"]) || (!is_access && (is_for_our_sign_in || has(&["nonce", "at_hash", "c_hash"]))) {
            Some(ID_TOKEN)
        } else {
            None
        }
    }
}

impl Issuer {
    async fn check_signature(&self, jwt: &UnverifiedJwt<'_>) -> Result<VerifiedJwt, Refusal> {
        if self.algorithms.as_ref().is_some_and(|allowed| !allowed.contains(&jwt.algorithm())) {
            return Err(invalid_jwt(format!("{:?} is not in `{}.algorithms`", jwt.algorithm(), self.http.section)));
        }
        let verified = match &*self.keys {
            IssuerKeys::Fixed(key) => jwt.verify(std::slice::from_ref(key)),
            IssuerKeys::Jwks(url, jwks) => jwks.verify(jwt, self.http.get(url)).await?,
            IssuerKeys::Discovery(discovery, jwks) => jwks.verify(jwt, discovery.jwks(&self.http)).await?,
        };
        verified.map_err(|cause| invalid_jwt(format!("{cause} (`{}`)", self.http.section)))
    }
}
