//! Works out the caller of a credential that is not in the cache, in the way of its form.

use std::time::Duration;

use super::signed_tokens::SIGNED_PREFIX;
use super::{Credential, CredentialForm, CredentialSource, Credentials, ProviderTokens, VerifiedCredential};
use crate::identity::authority::builtin::tokens::{JudgedToken, Tokens, naming_token};
use crate::identity::authority::{
    ACCESS_AUDIENCE, ACCESS_TYPE, CallerSnapshot, ResolvedToken, Service, SessionOwner, UserKey, invalid_jwt, older,
};
use crate::identity::session::{self, Holder, Session, SessionId};
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, UnverifiedJwt};
use crate::platform::store::Stamp;
use crate::policy::{Assurance, AuthMethod, Caller};

impl Credentials {
    pub(super) async fn resolve(&self, credential: &Credential, now: Time) -> Result<VerifiedCredential, Refusal> {
        match credential.kind {
            CredentialForm::Cookie => {
                self.resolve_cookie(credential, now).await.map_err(|refusal| match refusal.reason {
                    Reason::AuthInvalid => refusal.with(Remedy::SignIn),
                    _ => refusal,
                })
            }
            CredentialForm::Token => self.resolve_token(credential.secret(), now).await,
            CredentialForm::OAuth if credential.secret().starts_with(SIGNED_PREFIX) => {
                self.resolve_signed(credential.secret(), now).await
            }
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
        }
    }

    async fn resolve_cookie(&self, cookie: &Credential, now: Time) -> Result<VerifiedCredential, Refusal> {
        if !keys::is_secret(cookie.secret()) {
            return Err(session::ended().because("the cookie is malformed"));
        }
        let id = self.sessions.id_of(cookie.secret(), cookie.host.as_deref()).await?;
        let (session, stamps) = self.refreshed(&id, now).await?;
        self.of_session(id, stamps, &session, Time::NEVER, now).await
    }

    /// A browser's session is refreshed by the first use that finds its JWT expired. Any other is by its holder.
    pub(super) async fn refreshed(&self, id: &SessionId, now: Time) -> Result<(Session, Vec<Stamp>), Refusal> {
        let found = self.sessions.verify(id, now).await?;
        if now < found.0.refresh_due_at() {
            return Ok(found);
        }
        self.sessions.refresh(id).await?;
        let (session, stamps) = self.sessions.verify(id, now).await?;
        if now >= session.refresh_due_at() {
            return Err(Refusal::provider_unavailable("another replica has taken over the refresh"));
        }
        Ok((session, stamps))
    }

    /// Who a session that is good in itself speaks for now.
    pub(super) async fn snapshot_of(&self, session: &Session, now: Time) -> Result<CallerSnapshot, Refusal> {
        let due_at = match session.holder {
            Holder::Browser | Holder::Program(_) => session.refresh_due_at(),
            Holder::Terminal { .. } => self.sessions.recheck_user(&session.user, now).await?,
            Holder::App { .. } => return self.sessions.check_grant(session, false, now).await,
        };
        let mut snapshot = self.authority.snapshot(session.owner(), now).await?;
        session.limits().apply(&mut snapshot.caller);
        snapshot.caller.session_key.clone_from(&session.key);
        snapshot.caller.authenticated_at = Some(session.authenticated_at());
        snapshot.caller.owes_second_factor = self.config.second_factor.is_owed_by(&snapshot.caller)
            || (session.assurance.is_none()
                && older::owes_factor(&self.authority.factors(&session.user).await?, session.created_at));
        snapshot.fresh_until = snapshot.fresh_until.min(self.sessions.deadline(session)).min(due_at);
        Ok(snapshot)
    }

    pub(super) async fn of_session(
        &self,
        id: SessionId,
        stamps: Vec<Stamp>,
        session: &Session,
        expires_at: Time,
        now: Time,
    ) -> Result<VerifiedCredential, Refusal> {
        let mut snapshot = self.snapshot_of(session, now).await?;
        snapshot.stamps.extend(stamps);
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

    pub(super) async fn of_ticket(
        &self,
        user: UserKey,
        ends_at: Time,
        now: Time,
    ) -> Result<VerifiedCredential, Refusal> {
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
        let token = match &self.authority.service {
            Service::External(external) => external.resolve_token(secret, now).await?,
            Service::Builtin(builtin) => {
                let judged = builtin.tokens.find(secret, now).await?;
                let id = judged.token.id.clone();
                let owner = judged.token.owner.clone();
                let valid = self.validate_token(&builtin.tokens, judged, now).await;
                valid.map_err(|refusal| naming_token(refusal, &id, &owner))?
            }
        };
        let source = CredentialSource::Token {
            user: token.user,
            expires_at: token.expires_at,
            signing_secret: token.signing_secret,
        };
        Ok(VerifiedCredential::new(token.snapshot, source, Time::NEVER, token.touch_at))
    }

    pub(super) async fn validate_token(
        &self,
        tokens: &Tokens,
        judged: JudgedToken,
        now: Time,
    ) -> Result<ResolvedToken, Refusal> {
        let due_at = self.sessions.recheck_user(&judged.token.user, now).await?;
        let mut resolved = tokens.validate(judged, now).await?;
        resolved.snapshot.fresh_until = resolved.snapshot.fresh_until.min(due_at);
        Ok(resolved)
    }

    pub(super) async fn resolve_oauth_token(&self, text: &str, now: Time) -> Result<VerifiedCredential, Refusal> {
        if !session::is_app_token(text) {
            return self.resolve_issued(text, now).await;
        }
        let (id, session, expires_at, stamps) = self.sessions.of_app_token(text, now).await?;
        self.of_session(id, stamps, &session, expires_at, now).await
    }

    pub(super) async fn resolve_jwt(&self, text: &str, now: Time) -> Result<VerifiedCredential, Refusal> {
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
        if session.holder.grant().is_some() {
            return Err(Refusal::other_audience());
        }
        let mut verified = self.of_session(id, stamps, &session, expires_at, now).await?;
        verified.stamps.push(keys_stamp);
        Ok(verified)
    }

    /// `iss` is not compared: only Doorward holds the key, and a new `public_url` should sign nobody out.
    pub(super) async fn verify_access_token(&self, jwt: &UnverifiedJwt<'_>) -> Result<(SessionId, Time), Refusal> {
        let verified = self.authority.signer.keys_for(jwt).await?.verify(jwt).map_err(invalid_jwt)?;
        let id = verified.text("sid").and_then(SessionId::parse).filter(|_| verified.typ() == Some(ACCESS_TYPE));
        Ok((
            id.ok_or_else(|| invalid_jwt("it is not an access token".into()))?,
            verified.expires_at().map_err(invalid_jwt)?,
        ))
    }
}
