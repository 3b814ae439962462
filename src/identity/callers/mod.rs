//! From a credential to a caller, through a cache that the store's watch keeps true.

mod cache;
mod claims_headers;
mod extract;
mod issuers;
mod signature;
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

use crate::config::Config;
use crate::identity::authority::builtin::tokens::{JudgedToken, naming_token};
use crate::identity::authority::{
    ACCESS_AUDIENCE, ACCESS_TYPE, Authority, CallerSnapshot, ResolvedToken, SessionOwner, UserKey, invalid_jwt,
    invalid_token,
};
use crate::identity::changes::Changes;
use crate::identity::credentials::{Account, Kind, Limits, Lineage, Maker, Provenance};
use crate::identity::session::{self, Holder, Session, SessionId, Sessions, TerminalGrant};
use crate::identity::sign_in::SignIn;
use crate::platform::base::background::Background;
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, UnverifiedJwt};
use crate::platform::rate::Guesses;
use crate::platform::store::{Records, Stamp};
use crate::platform::telemetry::metrics;
use crate::policy::Assurance;
use crate::policy::{AuthMethod, Caller};

/// If writing down a use fails, the next try comes this much later.
const TOUCH_RETRY: Duration = Duration::from_secs(10);

pub struct Credentials {
    config: Arc<Config>,
    records: Arc<Records>,
    authority: Arc<Authority>,
    sessions: Arc<Sessions>,
    sign_in: Arc<SignIn>,
    background: Background,
    issuers: Issuers,
    guesses: Arc<Guesses>,
    cache: Arc<CredentialCache>,
}

impl Credentials {
    pub fn new(changes: &Changes, sign_in: Arc<SignIn>, guesses: Arc<Guesses>, cache: Arc<CredentialCache>) -> Self {
        Self {
            issuers: Issuers::new(changes.config.settings.clone()),
            config: changes.config.clone(),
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

    /// For a stream. A bearer JWT need only have been unexpired when it was `opened_at`, and a ticket is not shown
    /// twice.
    pub async fn identify_again(
        &self,
        credential: &Credential,
        who: &VerifiedCredential,
        opened_at: Time,
    ) -> Result<Arc<VerifiedCredential>, Refusal> {
        match (&who.source, credential.kind) {
            (CredentialSource::User { user }, CredentialForm::Negotiate) => {
                self.of_ticket(user.clone(), who.fresh_until, Time::now()).await.map(Arc::new)
            }
            _ => self.identify_since(credential, None, opened_at, Time::now()).await,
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
            (CredentialSource::User { user }, _) if who.caller.is_service_account => {
                unstored(Kind::ServiceToken, user, None)
            }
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
        self.note_use(&verified, now);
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
            && entry.client_rules.is_none_or(|rules| rules == self.config.oauth.rules)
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
        guesser.map_or(Ok(()), |address| self.guesses.check(address, now))?;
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
        let resolved = match credential.kind {
            CredentialForm::Cookie => {
                self.resolve_cookie(credential, now).await.map_err(|refusal| match refusal.reason {
                    Reason::AuthInvalid => refusal.with(Remedy::SignIn),
                    _ => refusal,
                })
            }
            CredentialForm::Token => self.resolve_token(credential.secret(), now).await,
            CredentialForm::OAuth => self.resolve_oauth_token(credential.secret(), now).await,
            CredentialForm::Jwt => self.resolve_jwt(credential.secret(), now).await,
            CredentialForm::Negotiate => self.resolve_ticket(credential.secret(), now).await,
            CredentialForm::Network => {
                let caller = Caller {
                    method: AuthMethod::Network,
                    address: Some(credential.secret().parse().map_err(Refusal::internal)?),
                    ..Caller::default()
                };
                Ok(VerifiedCredential::new(
                    CallerSnapshot::new(caller, Vec::new(), Time::NEVER),
                    CredentialSource::External,
                    Time::NEVER,
                    Time::NEVER,
                ))
            }
        };
        let verified = Arc::new(resolved.inspect_err(|_| self.cache.remove(&key))?);
        if verified.is_cacheable {
            self.cache.insert(key, verified.clone());
        }
        Ok(verified)
    }

    async fn resolve_cookie(&self, cookie: &Credential, now: Time) -> Result<VerifiedCredential, Refusal> {
        if !keys::is_secret(cookie.secret()) {
            return Err(session::ended().because("the cookie is malformed"));
        }
        let id = self.sessions.id_of(cookie.secret(), cookie.host.as_deref()).await?;
        let (mut session, mut stamps) = self.sessions.verify(&id, now).await?;
        if now >= session.jwt_expires_at {
            self.sessions.refresh(&id).await?;
            (session, stamps) = self.sessions.verify(&id, now).await?;
            if now >= session.jwt_expires_at {
                return Err(Refusal::provider_unavailable("another replica has taken over the refresh"));
            }
        }
        let mut verified = self.of_session(id, stamps, &session, Time::NEVER, now).await?;
        verified.fresh_until = verified.fresh_until.min(session.jwt_expires_at);
        Ok(verified)
    }

    async fn of_session(
        &self,
        id: SessionId,
        stamps: Vec<Stamp>,
        session: &Session,
        expires_at: Time,
        now: Time,
    ) -> Result<VerifiedCredential, Refusal> {
        let due_at = match session.holder {
            Holder::Browser | Holder::Program(_) => Time::NEVER,
            Holder::Terminal { .. } => self.sessions.recheck_user(&session.user, now).await?,
            Holder::App { .. } => return Err(Refusal::other_audience()),
        };
        let mut snapshot = self.authority.snapshot(session.owner(), now).await?;
        snapshot.caller.scopes = session.holder.scopes().cloned();
        snapshot.caller.delegation = session.holder.terminal().and_then(TerminalGrant::delegation).map(Into::into);
        snapshot.caller.session_key.clone_from(&session.key);
        snapshot.caller.authenticated_at = Some(session.authenticated_at());
        snapshot.caller.assurance = session.assurance.clone().unwrap_or_default();
        snapshot.caller.owes_second_factor = self.config.second_factor.is_owed_by(&snapshot.caller);
        if session.assurance.is_none() {
            let factors = self.authority.factors(&session.user).await?;
            snapshot.caller.owes_second_factor |=
                factors.all.iter().any(|factor| factor.created_at <= session.created_at);
        }
        snapshot.stamps.extend(stamps);
        snapshot.fresh_until = snapshot.fresh_until.min(self.sessions.deadline(session)).min(due_at);
        let source = CredentialSource::Session { id, user: session.user.clone() };
        let grant = session.state.grant.as_ref().filter(|_| self.config.compatibility.passes_provider_tokens);
        let provider_tokens =
            grant.map(|grant| ProviderTokens { access: grant.access_token.clone(), id: grant.id_token.clone() });
        let mut verified = VerifiedCredential::new(snapshot, source, expires_at, self.sessions.touch_at(session));
        verified.provider_tokens = provider_tokens;
        Ok(verified)
    }

    async fn resolve_ticket(&self, token: &str, now: Time) -> Result<VerifiedCredential, Refusal> {
        let (authenticated, ends_at) = self.sign_in.authenticate_request(token, now).await?;
        self.of_ticket(authenticated.user().clone(), ends_at, now).await
    }

    async fn of_ticket(&self, user: UserKey, ends_at: Time, now: Time) -> Result<VerifiedCredential, Refusal> {
        if now >= ends_at {
            return Err(Refusal::expired());
        }
        let owner = SessionOwner {
            user: &user,
            jwt: "",
            since: now,
            epoch: u32::MAX,
            account: None,
            has_grant: true,
            profile: None,
        };
        let mut snapshot = self.authority.snapshot(owner, now).await?;
        (snapshot.caller.method, snapshot.fresh_until, snapshot.is_cacheable) = (AuthMethod::Negotiate, ends_at, false);
        (snapshot.caller.authenticated_at, snapshot.caller.assurance) = (Some(now), Assurance::by("wia"));
        snapshot.caller.owes_second_factor = self.config.second_factor.is_owed_by(&snapshot.caller);
        Ok(VerifiedCredential::new(snapshot, CredentialSource::User { user }, Time::NEVER, Time::NEVER))
    }

    async fn resolve_token(&self, secret: &str, now: Time) -> Result<VerifiedCredential, Refusal> {
        self.authority.check_token_form(secret)?;
        let token = match self.authority.external() {
            Some(external) => external.resolve_token(secret, now).await?,
            None => {
                let judged = self.authority.builtin()?.tokens.find(secret, now).await?;
                let id = judged.token.id.clone();
                let owner = judged.token.owner.clone();
                self.validate_token(judged, now).await.map_err(|refusal| naming_token(refusal, &id, &owner))?
            }
        };
        let source = CredentialSource::Token {
            user: token.user,
            expires_at: token.expires_at,
            signing_secret: token.signing_secret,
        };
        Ok(VerifiedCredential::new(token.snapshot, source, Time::NEVER, token.touch_at))
    }

    async fn validate_token(&self, judged: JudgedToken, now: Time) -> Result<ResolvedToken, Refusal> {
        let due_at = self.sessions.recheck_user(&judged.token.user, now).await?;
        let mut resolved = self.authority.builtin()?.tokens.validate(judged, now).await?;
        resolved.snapshot.fresh_until = resolved.snapshot.fresh_until.min(due_at);
        Ok(resolved)
    }

    async fn resolve_oauth_token(&self, text: &str, now: Time) -> Result<VerifiedCredential, Refusal> {
        if !session::is_app_token(text) {
            let builtin = self.authority.builtin().map_err(|_| invalid_token())?;
            let (snapshot, user, expires_at) = builtin.services.resolve_token(text, now).await?;
            return Ok(VerifiedCredential::new(snapshot, CredentialSource::User { user }, expires_at, Time::NEVER));
        }
        let (id, session, expires_at, stamps) = self.sessions.of_app_token(text, now).await?;
        if session.holder.terminal().is_some() {
            return self.of_session(id, stamps, &session, expires_at, now).await;
        }
        let mut snapshot = self.sessions.check_grant(&session, false, now).await?;
        snapshot.stamps.extend(stamps);
        let touch_at = self.sessions.touch_at(&session);
        Ok(VerifiedCredential::new(
            snapshot,
            CredentialSource::Session { id, user: session.user },
            expires_at,
            touch_at,
        ))
    }

    async fn resolve_jwt(&self, text: &str, now: Time) -> Result<VerifiedCredential, Refusal> {
        let jwt = UnverifiedJwt::parse(text).map_err(invalid_jwt)?;
        if let Some(external) = self.authority.external().filter(|external| external.issued(&jwt)) {
            let (snapshot, expires_at) = external.resolve_jwt(&jwt, now).await?;
            let user = external.user_key(&snapshot.caller.user);
            return Ok(VerifiedCredential::new(snapshot, CredentialSource::User { user }, expires_at, Time::NEVER));
        }
        let own_audience = [ACCESS_AUDIENCE.to_owned()];
        if self.issuers.knows(&jwt) || !jwt.names_audience(&own_audience) {
            // With the store out, it cannot be seen whether the JWT names a user of a provider that was removed.
            let is_store_live = self.records.store.check_live().is_ok();
            let (mut snapshot, expires_at) = self.issuers.verify(&jwt, &self.authority, now).await?;
            if jwt.issuer() == Some(&self.config.site.url("")) {
                self.sessions.hold_to_grant(&jwt, &mut snapshot, now).await?;
            }
            if !is_store_live {
                snapshot.fresh_until = snapshot.fresh_until.min(now + Duration::from_secs(1));
            }
            let mut verified = VerifiedCredential::new(snapshot, CredentialSource::External, expires_at, Time::NEVER);
            if self.config.compatibility.passes_bearer_tokens {
                verified.provider_tokens = Some(ProviderTokens { access: text.into(), id: Some(text.into()) });
            }
            return Ok(verified);
        }
        let keys_stamp = self.authority.signer.stamp();
        let (id, expires_at) = self.verify_access_token(&jwt).await?;
        let (session, stamps) = self.sessions.verify(&id, now).await?;
        let mut verified = self.of_session(id, stamps, &session, expires_at, now).await?;
        verified.stamps.push(keys_stamp);
        Ok(verified)
    }

    /// `iss` is not compared: only Doorward holds the key, and a new `public_url` should sign nobody out.
    async fn verify_access_token(&self, jwt: &UnverifiedJwt<'_>) -> Result<(SessionId, Time), Refusal> {
        let mut keys = self.authority.signer.keys().await?;
        if !keys.knows(jwt) {
            keys = self.authority.signer.load().await?;
        }
        let verified = keys.verify(jwt).map_err(invalid_jwt)?;
        let id = verified.text("sid").and_then(SessionId::parse).filter(|_| verified.typ() == Some(ACCESS_TYPE));
        Ok((
            id.ok_or_else(|| invalid_jwt("it is not an access token".into()))?,
            verified.expires_at().map_err(invalid_jwt)?,
        ))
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
    fn note_use(&self, verified: &Arc<VerifiedCredential>, now: Time) {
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
                (_, Some(id), Ok(builtin)) => builtin.tokens.touch(id, now).await.map(put_off),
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
