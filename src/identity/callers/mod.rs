//! From a credential to a caller, through a cache that the store's watch keeps true.

mod cache;
mod claims_headers;
mod extract;
mod in_use;
mod issuers;
mod resolve;
mod signature;
mod signed_tokens;
mod verified;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cache::CacheKey;

pub use cache::CredentialCache;
pub use extract::{Carrier, Credential, CredentialForm, CredentialPlaces, holds_app_token, holds_own_secret};
pub use issuers::Issuers;
pub use signature::has_signature;
pub use verified::{CredentialSource, ProviderTokens, VerifiedCredential};

use crate::config::{Routing, Version};
use crate::identity::authority::{ACCESS_AUDIENCE, Authority, UserKey, invalid_token};
use crate::identity::changes::Changes;
use crate::identity::credentials::{Account, Kind, Limits, Lineage, Maker, Provenance};
use crate::identity::session::{self, SessionId, Sessions};
use crate::identity::sign_in::SignIn;
use crate::platform::base::background::Background;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::UnverifiedJwt;
use crate::platform::rate::Guesses;
use crate::platform::store::Records;
use crate::platform::telemetry::metrics;

/// If writing down a use fails, the next try comes this much later.
const TOUCH_RETRY: Duration = Duration::from_secs(10);

pub struct Credentials {
    config: Arc<Routing>,
    records: Arc<Records>,
    authority: Arc<Authority>,
    sessions: Arc<Sessions>,
    sign_in: Arc<SignIn>,
    background: Background,
    issuers: Issuers,
    guesses: Arc<Guesses>,
    pub cache: Arc<CredentialCache>,
    /// In order.
    versions: Vec<Version>,
}

impl Credentials {
    pub fn new(changes: &Changes, sign_in: Arc<SignIn>, guesses: Arc<Guesses>, cache: Arc<CredentialCache>) -> Self {
        Self {
            issuers: Issuers::new(changes.config.settings.clone()),
            versions: changes.config.versions(),
            config: changes.config.routing.clone(),
            records: changes.records.clone(),
            authority: changes.authority.clone(),
            sessions: changes.sessions.clone(),
            background: changes.background.clone(),
            sign_in,
            guesses,
            cache,
        }
    }

    pub async fn identify(
        &self,
        credential: &Credential,
        from: IpAddr,
        now: Time,
    ) -> Result<Arc<VerifiedCredential>, Refusal> {
        self.identify_since(credential, Some(from), now, now).await
    }

    /// Who holds a cookie, for showing their name. This is no use of it, and never waits for its provider.
    pub async fn look_at_cookie(
        &self,
        cookie: &Credential,
        from: IpAddr,
        now: Time,
    ) -> Result<Arc<VerifiedCredential>, Refusal> {
        if let Some(known) = self.cached(&CacheKey::of(cookie), now)? {
            return Ok(known);
        }
        self.guesses.check(from)?;
        let id = self.sessions.id_of(cookie.secret(), cookie.host.as_deref()).await?;
        let found = self.sessions.verify(&id, now).await;
        let (session, stamps) = found.inspect_err(|no| _ = (!no.is_fault()).then(|| self.guesses.count(from)))?;
        self.of_session(id, stamps, &session, Time::NEVER, now).await.map(Arc::new)
    }

    /// For a client that has authenticated and asks about someone else's token, which so is no guess of its own.
    pub async fn inspect(&self, credential: &Credential, now: Time) -> Result<Arc<VerifiedCredential>, Refusal> {
        self.identify_since(credential, None, now, now).await
    }

    /// For a stream. A bearer JWT need only have been unexpired when it was `opened_at`, and a ticket is not shown
    /// twice.
    pub async fn identify_again(
        &self,
        credential: &Credential,
        who: &VerifiedCredential,
        opened_at: Time,
        now: Time,
    ) -> Result<Arc<VerifiedCredential>, Refusal> {
        match (&who.source, credential.kind) {
            (CredentialSource::User { user }, CredentialForm::Negotiate) => {
                self.of_ticket(user.clone(), who.fresh_until, now).await.map(Arc::new)
            }
            _ => self.identify_since(credential, None, opened_at, now).await,
        }
    }

    /// A caller's credential as the store has it now, for making something with it.
    pub async fn maker(&self, who: &VerifiedCredential, now: Time) -> Result<Maker, Refusal> {
        let unstored = |kind, user: &UserKey, until| Provenance {
            kind,
            id: None,
            account: Account { user: user.clone(), created_at: None, epoch: None },
            lineage: Lineage { seen: Time::NEVER, ..Lineage::default() },
            limits: Limits { scopes: who.caller.scopes.clone(), until, ..Limits::default() },
        };
        let provenance = match (&who.source, &who.caller.token_id) {
            (CredentialSource::Session { id, .. }, _) => self.sessions.get(id, now).await?.provenance(id),
            (CredentialSource::Token { .. }, Some(id)) => {
                let found = self.authority.builtin()?.tokens.get(id).await?;
                found.filter(|judged| judged.token.active).ok_or_else(invalid_token)?.provenance
            }
            (CredentialSource::Token { user, expires_at, .. }, None) => unstored(Kind::Token, user, *expires_at),
            (CredentialSource::Issued(provenance), _) => (**provenance).clone(),
            (CredentialSource::User { user }, _) => unstored(Kind::Ticket, user, None),
            (CredentialSource::External, _) => return Err(no_account()),
        };
        Ok(Maker { provenance, caller: who.caller.clone() })
    }

    async fn identify_since(
        &self,
        credential: &Credential,
        from: Option<IpAddr>,
        opened_at: Time,
        now: Time,
    ) -> Result<Arc<VerifiedCredential>, Refusal> {
        let key = CacheKey::of(credential);
        let cached = self.cached(&key, now)?;
        metrics::get().map(|metrics| if cached.is_some() { &metrics.cache_hits } else { &metrics.cache_misses }.inc());
        let verified = match cached {
            Some(verified) => verified,
            None => Box::pin(self.resolve_within_rate(credential, from, key, now)).await?,
        };
        if opened_at >= verified.expires_at {
            return Err(Refusal::expired());
        }
        self.note_use(&verified, from, now);
        Ok(verified)
    }

    fn cached(&self, key: &CacheKey, now: Time) -> Result<Option<Arc<VerifiedCredential>>, Refusal> {
        let Some(entry) = self.cache.get(key) else { return Ok(None) };
        // Liveness first: when the watch recovers, it outdates the stamps before it counts as live again.
        if !entry.stamps.is_empty() {
            self.records.store.check_live()?;
            self.authority.check_live()?;
        }
        let is_current = now < entry.fresh_until
            && entry.versions.iter().all(|version| self.versions.binary_search(version).is_ok())
            && self.records.store.changes().are_current(&entry.stamps);
        Ok(is_current.then_some(entry))
    }

    async fn resolve_within_rate(
        &self,
        credential: &Credential,
        from: Option<IpAddr>,
        key: CacheKey,
        now: Time,
    ) -> Result<Arc<VerifiedCredential>, Refusal> {
        // An entry that is merely out of date shows that the credential was no guess.
        let guesser = from.filter(|_| !self.cache.contains(&key));
        guesser.map_or(Ok(()), |address| self.guesses.check(address))?;
        let resolved = self.resolve_into_cache(credential, key, now).await;
        if let (Some(address), Err(refusal)) = (guesser, &resolved)
            && !refusal.is_fault()
        {
            self.guesses.count(address);
        }
        resolved
    }

    async fn resolve_into_cache(
        &self,
        credential: &Credential,
        key: CacheKey,
        now: Time,
    ) -> Result<Arc<VerifiedCredential>, Refusal> {
        let resolved = self.resolve(credential, now).await;
        let verified = Arc::new(resolved.inspect_err(|_| self.cache.remove(&key))?);
        if verified.is_cacheable {
            self.cache.insert(key, verified.clone());
        }
        Ok(verified)
    }

    /// The session that either token of a pair was made for, even if the token is no longer good.
    pub async fn session_of_pair(&self, token: &str, now: Time) -> Result<Option<SessionId>, Refusal> {
        let found = match UnverifiedJwt::parse(token) {
            Ok(jwt) => self.verify_access_token(&jwt).await.map(|(id, _)| id),
            Err(_) if session::is_app_token(token) => self.sessions.of_app_token(token, now).await.map(|(id, ..)| id),
            Err(_) => self.sessions.of_refresh_token(token, now).await.map(|(id, ..)| id),
        };
        found.map(Some).or_else(|refusal| if refusal.is_fault() { Err(refusal) } else { Ok(None) })
    }

    /// Whether a credential claims to be one that Doorward can check.
    pub fn is_ours(&self, credential: &Credential) -> bool {
        credential.kind != CredentialForm::Jwt
            || UnverifiedJwt::parse(credential.secret()).is_ok_and(|jwt| {
                self.issuers.knows(&jwt)
                    || self.authority.external().is_some_and(|external| external.issued(&jwt))
                    || jwt.issuer() == Some(&self.config.site.origin)
                    || jwt.names_audience(&[ACCESS_AUDIENCE.to_owned()])
            })
    }

    /// Writes down the use when that is due, off the request's path.
    fn note_use(&self, verified: &Arc<VerifiedCredential>, from: Option<IpAddr>, now: Time) {
        let claim = |due: u64| (now.millis() >= due).then(|| (now + TOUCH_RETRY).millis());
        if verified.touch_at.fetch_update(Ordering::Relaxed, Ordering::Relaxed, claim).is_err() {
            return;
        }
        let verified = verified.clone();
        let sessions = self.sessions.clone();
        let authority = self.authority.clone();
        self.background.spawn(async move {
            let put_off = |due: Option<Time>| {
                due.into_iter().for_each(|due| verified.touch_at.store(due.millis(), Ordering::Relaxed))
            };
            let written = match (&verified.source, &verified.caller.token_id, authority.builtin()) {
                (CredentialSource::Session { id, .. }, ..) => sessions.touch(id, now).await.map(put_off),
                (_, Some(id), Ok(builtin)) => builtin.tokens.touch(id, from, now).await.map(put_off),
                _ => Ok(()),
            };
            if let Err(refusal) = written {
                tracing::warn!(reason = refusal.to_string(), "cannot record a credential's last use");
            }
        });
    }
}

pub fn no_account() -> Refusal {
    Reason::Forbidden.says("A caller with another issuer's JWT has no account here.")
}
