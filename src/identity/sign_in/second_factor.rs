//! The second factor: as a step of the sign-in, and later for a session that steps up.

use http::HeaderValue;
use serde::{Deserialize, Serialize};

use super::binding::{Binding, LIFE};
use super::lockout::CodeLockout;
use super::{Challenge, SignIn, is_wrong_proof};
use crate::identity::authority::{FactorProof, PasskeyAnswer, UserKey};
use crate::identity::credentials::Provenance;
use crate::identity::providers::Recheck;
use crate::identity::session::{NewSession, SessionId};
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{OnRestore, Owner, Record, Spent};
use crate::platform::web::{Client, RequestInfo, ReturnAddress};
use crate::policy::Assurance;

pub enum FactorAnswer<'a> {
    /// From an authenticator app, or a recovery code.
    Code(&'a str),
    Passkey(PasskeyAnswer<'a>),
    /// A factor that has just been added.
    Enrolled(FactorProof),
}

/// A sign-in that lacks only its second factor.
#[derive(Serialize, Deserialize)]
pub struct Unfinished(NewSession);

/// The same, stored while its browser is asked. It is no credential.
#[derive(Serialize, Deserialize)]
pub struct WaitingSignIn {
    id: String,
    unfinished: Unfinished,
    binding: Binding,
    pub return_to: ReturnAddress,
    until: Time,
}

impl Record for WaitingSignIn {
    const KIND: &'static str = "waiting-sign-in";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Session;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

impl WaitingSignIn {
    pub fn user(&self) -> &UserKey {
        &self.unfinished.0.subject.user
    }

    pub fn provenance(&self) -> Provenance {
        self.unfinished.0.provenance()
    }

    pub fn profile(&self) -> Option<&str> {
        self.unfinished.0.profile.as_deref()
    }
}

impl SignIn {
    /// Passes a sign-in on, or says what it lacks. `is_owed` is whether a role needs a factor that was not given.
    pub(super) async fn ask_for_factor(
        &self,
        new: NewSession,
        is_owed: bool,
        code: Option<(&str, &Client)>,
        now: Time,
    ) -> Result<Result<NewSession, Challenge>, Refusal> {
        let has_factors = !new.has_own_factor && !self.authority.factors(&new.subject.user).await?.is_empty();
        let detail = match code.filter(|(code, _)| !code.trim().is_empty()) {
            _ if !has_factors && !is_owed => return Ok(Ok(new)),
            _ if !has_factors => "Your role needs a second factor. Sign in with a browser to add one.",
            None => "This account has a second factor. Send its `code` as well, or sign in with a browser.",
            Some((code, client)) => {
                let proof =
                    self.verify_factor(&new.subject.user, &new.name, FactorAnswer::Code(code), client, now).await?;
                return new.with_factor(&proof).map(Ok);
            }
        };
        let refusal = Reason::SecondFactorRequired.says(detail);
        Ok(Err(Challenge::SecondFactor(Box::new(Unfinished(new)), refusal)))
    }

    async fn verify_factor(
        &self,
        user: &UserKey,
        name: &str,
        answer: FactorAnswer<'_>,
        client: &Client,
        now: Time,
    ) -> Result<FactorProof, Refusal> {
        let builtin = self.authority.builtin()?;
        let checked = match answer {
            FactorAnswer::Enrolled(proof) => Ok(proof),
            FactorAnswer::Passkey(answer) => {
                builtin.factors.use_passkey(Some(user), answer, client.address, now).await.map(|(_, proof)| proof)
            }
            FactorAnswer::Code(code) => {
                let lockout = CodeLockout::count(&self.records, &self.config.limits, user, now).await?;
                match builtin.factors.use_code(user, code, client.address, now).await? {
                    Some(proof) => lockout.clear().await.map(|()| proof),
                    None => Err(lockout.fail(&self.audit, name, client).await),
                }
            }
        };
        checked.map_err(|refusal| Refusal { account: Some(name.into()), ..refusal })
    }

    /// For when a user's factors are reset, so that their new one is not locked out.
    pub async fn forget_wrong_codes(&self, user: &UserKey) -> Result<(), Refusal> {
        CodeLockout::reset(&self.records, user).await
    }

    /// Returns what names it in a URL, and the `Set-Cookie` without which that is of no use.
    pub async fn wait_for_factor(
        &self,
        Unfinished(mut new): Unfinished,
        return_to: ReturnAddress,
        request: RequestInfo<'_>,
        now: Time,
    ) -> Result<(String, HeaderValue), Refusal> {
        let (secret, (binding, cookie)) = (keys::random_secret(), Binding::new(request.headers, &self.config.site));
        new.confirmed_at = Some(now);
        let waiting = WaitingSignIn {
            id: keys::fingerprint(&[&secret]),
            unfinished: Unfinished(new),
            binding,
            return_to,
            until: now + LIFE,
        };
        self.records.put(&waiting.id, &waiting).await.map(|()| (secret, cookie))
    }

    /// Finds it again, if this is its browser and its first proof still holds.
    pub async fn waiting(&self, secret: &str, request: RequestInfo<'_>, now: Time) -> Result<WaitingSignIn, Refusal> {
        let waiting = self.records.get::<WaitingSignIn>(&keys::fingerprint(&[secret])).await?;
        let mut waiting = waiting
            .ok_or_else(|| Reason::BadRequest.says("This sign-in has finished, or was started too long ago."))?;
        waiting.binding.check(request.headers, &self.config.site)?;
        let profile = self.config.choose_profile(waiting.profile())?;
        self.admit(&mut waiting.unfinished.0, profile, now).await.map(|_| waiting)
    }

    pub(super) async fn finish_waiting(
        &self,
        waiting: WaitingSignIn,
        answer: FactorAnswer<'_>,
        client: &Client,
        now: Time,
    ) -> Result<NewSession, Refusal> {
        let Unfinished(new) = waiting.unfinished;
        let proof = self.verify_factor(&new.subject.user, &new.name, answer, client, now).await?;
        if !self.records.create(&waiting.id, &Spent(waiting.until + LIFE)).await? {
            return Err(Reason::BadRequest.says("This sign-in has already been used."));
        }
        self.records.delete::<WaitingSignIn>(&waiting.id).await?;
        new.with_factor(&proof)
    }

    /// A passkey cannot tell that a provider has removed its user. So it signs in alone only where that can be asked.
    pub(super) async fn verify_passkey(
        &self,
        answer: PasskeyAnswer<'_>,
        client: &Client,
        now: Time,
    ) -> Result<NewSession, Refusal> {
        let builtin = self.authority.builtin()?;
        let (key, proof) = builtin.factors.use_passkey(None, answer, client.address, now).await?;
        let user = builtin.users.user(&key).await?;
        let Some(name) = &user.provider else {
            return NewSession::new(builtin.users.subject(key, &user), Default::default()).with_factor(&proof);
        };
        let provider = self.config.provider(name).ok_or_else(crate::identity::authority::inactive)?;
        let Some((directory, state)) =
            provider.directory().and_then(|directory| Some((directory, directory.session_state()?)))
        else {
            return Err(Reason::Forbidden
                .says(format!("Sign in with {} first. Your passkey is then the second step.", provider.label))
                .because(format!("a user of providers.{name} cannot sign in with a passkey alone")));
        };
        match directory.recheck_user(&user.identity, now).await? {
            Recheck::Confirmed(identity) => {
                NewSession::new(self.sessions.confirm_user(name, identity, now).await?, state).with_factor(&proof)
            }
            Recheck::Refused(refusal) => self.sessions.shut_out(&key, &refusal, now).await.and(Err(refusal)),
            Recheck::Unknown => {
                Err(Refusal::provider_unavailable("the provider has neither confirmed nor refused the user"))
            }
        }
    }

    /// Gives a session a fresh proof: its user's password, one of their factors, or both.
    pub async fn step_up(
        &self,
        id: &SessionId,
        password: Option<&str>,
        factor: Option<FactorAnswer<'_>>,
        client: &Client,
        now: Time,
    ) -> Result<(), Refusal> {
        let session = self.sessions.get(id, now).await?;
        let mut more = Assurance::default();
        let checks = async {
            if let Some(password) = password {
                let user = self.authority.builtin()?.users.user(&session.user).await?;
                let login = user.identity.username().unwrap_or_default();
                let new = self.verify_password(Some(&session.provider), login, password, client.address, now).await?;
                if new.subject.user != session.user {
                    return Err(Reason::AuthInvalid.says("That name is now another account's. Sign in again."));
                }
                more.add(&new.assurance);
            }
            if let Some(answer) = factor {
                more.add(
                    self.verify_factor(&session.user, &session.name, answer, client, now)
                        .await?
                        .assurance_of(&session.user)?,
                );
            }
            Ok(())
        };
        checks.await.map_err(|no| if is_wrong_proof(no.reason) { self.record_failure(client, no) } else { no })?;
        let record = session.event(EventKind::SteppedUp, id).from(client).detail(more.amr.join(" "));
        self.sessions.step_up(id, more, password.is_some(), record, now).await
    }
}
