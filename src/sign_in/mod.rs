//! The one sign-in. Every way in, from a page or from JSON, is a [`Proof`] that [`SignIn::advance`] takes through the
//! same steps: verify (with the lockout and the password's expiry), admit, bind the profile, and record a failure.

mod lockout;
mod password;
mod pending;
mod verify;

use std::sync::Arc;

use async_trait::async_trait;

pub use pending::PendingSignIn;

use crate::audit::{Audit, Event, EventKind};
use crate::authority::{Authority, LinkProof, SessionOwner, Subject, UserKey};
use crate::base::refusal::{Reason, Refusal};
use crate::base::time::Time;
use crate::config::{Config, Profile};
use crate::policy::Scope;
use crate::session::{NewSession, SessionId, SessionStarter, Sessions, TokenPair};
use crate::store::Records;
use crate::web::{Client, RequestInfo, cookies};

pub enum Proof<'a> {
    Password {
        provider: Option<&'a str>,
        username: &'a str,
        password: &'a str,
    },
    /// Replaces a password that has expired.
    NewPassword {
        username: &'a str,
        current: &'a str,
        new: &'a str,
    },
    /// From `Authorization: Negotiate`.
    Ticket(&'a str),
    /// The browser is back from a provider. `None` if its `state` belongs to no sign-in.
    Callback(Option<&'a PendingSignIn>, &'a Callback),
    Link(Box<LinkProof>),
    /// A browser's session has allowed a terminal, with these scopes.
    Approval(SessionId, Option<Vec<Scope>>),
    /// Nothing but where the request comes from, which is enough for some profiles.
    Address,
}

/// The query that a provider sends a browser back with.
pub struct Callback {
    pub state: String,
    pub code: Option<String>,
    pub issuer: Option<String>,
    /// Its code and description.
    pub error: Option<(String, String)>,
}

#[derive(Clone, Copy)]
pub struct Attempt<'a> {
    pub request: RequestInfo<'a>,
    pub profile: Option<&'a Profile>,
}

pub enum Step {
    Continue(Challenge),
    Denied(Refusal),
    Complete(Authenticated),
}

/// What the user must give next. Each holds the refusal for a client that cannot be asked.
pub enum Challenge {
    Credentials(Refusal),
    NewPassword(Refusal),
}

impl Step {
    pub fn into_result(self) -> Result<Authenticated, Refusal> {
        match self {
            Self::Complete(authenticated) => Ok(authenticated),
            Self::Denied(no) | Self::Continue(Challenge::Credentials(no) | Challenge::NewPassword(no)) => Err(no),
        }
    }
}

/// Someone who has passed every step. Only this module makes one, and only one of these starts a session.
pub struct Authenticated(Box<NewSession>);

impl Authenticated {
    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn user(&self) -> &UserKey {
        &self.0.subject.user
    }
}

/// Asks a profile's backend whether it takes the profile's credential.
#[async_trait]
pub trait ProfileProbe: Send + Sync {
    async fn probe(&self, profile: &Profile, worker: usize) -> Result<(), Refusal>;
}

pub struct SignIn {
    config: Arc<Config>,
    records: Arc<Records>,
    audit: Arc<Audit>,
    authority: Arc<Authority>,
    sessions: Arc<Sessions>,
    starter: SessionStarter,
    backends: Arc<dyn ProfileProbe>,
}

impl SignIn {
    pub fn new(
        config: Arc<Config>,
        records: Arc<Records>,
        audit: Arc<Audit>,
        authority: Arc<Authority>,
        starter: SessionStarter,
        backends: Arc<dyn ProfileProbe>,
    ) -> Self {
        Self { config, records, audit, authority, sessions: starter.sessions(), starter, backends }
    }

    /// An error is a fault, which says nothing about the user.
    pub async fn advance(&self, attempt: Attempt<'_>, proof: Proof<'_>, now: Time) -> Result<Step, Refusal> {
        let Attempt { request, profile } = attempt;
        let (is_callback, is_address) = (matches!(proof, Proof::Callback(..)), matches!(proof, Proof::Address));
        let steps = async {
            let authenticated = self.admit(self.verify(attempt, proof, now).await?, profile).await?;
            if let Some(profile) = profile {
                self.backends.probe(profile, request.client.worker).await?;
            }
            Ok::<_, Refusal>(authenticated)
        };
        let refusal = match steps.await {
            Ok(authenticated) => return Ok(Step::Complete(authenticated)),
            Err(fault) if fault.is_fault() => return Err(fault),
            Err(refusal) => refusal,
        };
        let is_failure = match refusal.reason {
            // The back button and bookmarks bring signed-in browsers to the callback again.
            Reason::BadRequest if is_callback => match self.browser_session(request).await? {
                Some(id) => self.sessions.get(&id, now).await.is_err(),
                None => true,
            },
            reason => is_callback || is_wrong_proof(reason) || (is_address && profile.is_some()),
        };
        let refusal = if is_failure { self.record_failure(request.client, refusal) } else { refusal };
        Ok(match refusal.reason {
            Reason::AuthRequired => Step::Continue(Challenge::Credentials(refusal)),
            Reason::PasswordExpired => Step::Continue(Challenge::NewPassword(refusal)),
            _ => Step::Denied(refusal),
        })
    }

    /// For a ticket that stands in for a session, for one request. Also returns when the ticket ends.
    pub async fn authenticate_request(&self, ticket: &str, now: Time) -> Result<(Authenticated, Time), Refusal> {
        let (new, ends_at) = self.verify_ticket(ticket, now).await?;
        Ok((self.admit(new, None).await?, ends_at))
    }

    /// Whether today's config lets this user in, with this profile. The only source of an [`Authenticated`].
    async fn admit(&self, mut new: NewSession, profile: Option<&Profile>) -> Result<Authenticated, Refusal> {
        new.profile = profile.map(|profile| profile.name.clone());
        let (Subject { user, epoch, account, jwt, .. }, since) = (&new.subject, Time::now());
        let (jwt, profile) = (jwt.as_ref().map_or("", |jwt| &jwt.text), new.profile.as_deref());
        let owner = SessionOwner { user, jwt, since, epoch: *epoch, account: *account, has_grant: true, profile };
        new.name = self.authority.snapshot(owner, since).await?.caller.user;
        Ok(Authenticated(Box::new(new)))
    }

    /// Returns the cookie's value for the request's host.
    pub async fn start_with_cookie(&self, who: Authenticated, request: RequestInfo<'_>) -> Result<String, Refusal> {
        let (site, host) = (&self.config.site, request.target.host.as_str());
        let mut cookie = self.starter.with_cookie(*who.0, request).await?;
        if site.has_own_cookie(host) {
            cookie = self.sessions.extend_to(&SessionId::of_cookie(&cookie), host, Time::now()).await?;
        }
        // The browser is about to forget its old cookie, so a later logout could not end that session.
        if let Some(old) = self.browser_session(request).await? {
            self.sessions.end(&old).await?;
        }
        Ok(cookie)
    }

    pub async fn start_with_pair(&self, who: Authenticated, request: RequestInfo<'_>) -> Result<TokenPair, Refusal> {
        self.starter.with_pair(*who.0, request).await
    }

    fn record_failure(&self, client: &Client, refusal: Refusal) -> Refusal {
        let event = Event::new(EventKind::SignInFailed).on(refusal.account.as_deref().unwrap_or_default());
        self.audit.record(event.detail(&refusal).from(client));
        Refusal { is_audited: true, ..refusal }
    }

    async fn browser_session(&self, request: RequestInfo<'_>) -> Result<Option<SessionId>, Refusal> {
        let (site, host) = (&self.config.site, request.target.host.as_str());
        let Ok(Some(cookie)) = cookies::only_session(request.headers, site) else { return Ok(None) };
        self.sessions.id_of(cookie, site.has_own_cookie(host).then_some(host)).await.map(Some)
    }

    /// For sign-ins that are pending.
    pub fn records(&self) -> &Records {
        &self.records
    }
}

fn is_wrong_proof(reason: Reason) -> bool {
    matches!(reason, Reason::AuthInvalid | Reason::PasswordExpired | Reason::Forbidden)
}
