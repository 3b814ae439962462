//! The one sign-in. Every way in, from a page or from JSON, is a [`Proof`] that [`SignIn::advance`] takes through the
//! same steps: verify (with the lockout and the password's expiry), admit, ask for a second factor, bind the profile, and
//! record a failure.

mod binding;
mod failures;
mod lockout;
mod password;
mod pending;
mod second_factor;
mod verify;

use std::sync::Arc;

use async_trait::async_trait;

pub use failures::Failures;
pub use password::PasswordWish;
pub use pending::{PendingSignIn, StoredReturn};
pub use second_factor::{FactorAnswer, Unfinished, WaitingSignIn};

use crate::config::{Profile, Routing};
use crate::identity::authority::PasskeyAnswer;
use crate::identity::authority::{Authority, LinkProof, SessionOwner, Subject, UserKey};
use crate::identity::changes::Changes;
use crate::identity::credentials::Lineage;
use crate::identity::session::{
    self, AppGrant, NewSession, SessionId, SessionStarter, Sessions, TerminalGrant, TokenPair,
};
use crate::platform::audit::{Audit, Event, EventKind};
use crate::platform::base::refusal::Remedy;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::store::Records;
use crate::platform::web::{Client, RequestInfo, cookies};
use crate::policy::Caller;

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
    /// One that verifies its user, and so is both factors.
    Passkey(PasskeyAnswer<'a>),
    SecondFactor(Box<WaitingSignIn>, FactorAnswer<'a>),
    /// A browser's session has allowed a terminal.
    Approval(SessionId, TerminalGrant),
    /// A browser's session has allowed an app, whose own session is to have the second id.
    Authorization(SessionId, SessionId, Box<AppGrant>),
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
    /// From a program, which sends its second factor along with its first.
    pub code: Option<&'a str>,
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
    /// One of their factors; or if they have none, a new one.
    SecondFactor(Box<Unfinished>, Refusal),
}

impl Step {
    pub fn into_result(self) -> Result<Authenticated, Refusal> {
        match self {
            Self::Complete(authenticated) => Ok(authenticated),
            Self::Denied(no)
            | Self::Continue(
                Challenge::Credentials(no) | Challenge::NewPassword(no) | Challenge::SecondFactor(_, no),
            ) => Err(no),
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
    config: Arc<Routing>,
    records: Arc<Records>,
    audit: Arc<Audit>,
    authority: Arc<Authority>,
    sessions: Arc<Sessions>,
    starter: SessionStarter,
    changes: Arc<Changes>,
    backends: Arc<dyn ProfileProbe>,
}

impl SignIn {
    pub fn new(changes: Arc<Changes>, starter: SessionStarter, backends: Arc<dyn ProfileProbe>) -> Self {
        Self {
            config: changes.config.routing.clone(),
            records: changes.records.clone(),
            audit: changes.audit.clone(),
            authority: changes.authority.clone(),
            sessions: starter.sessions(),
            starter,
            changes,
            backends,
        }
    }

    /// An error is a fault, which says nothing about the user.
    pub async fn advance(&self, attempt: Attempt<'_>, proof: Proof<'_>, now: Time) -> Result<Step, Refusal> {
        let Attempt { request, profile, code } = attempt;
        let is_callback = matches!(proof, Proof::Callback(..));
        let is_address = matches!(proof, Proof::Address);
        let steps = async {
            let mut new = self.verify(attempt, proof, now).await?;
            let is_owed = self.admit(&mut new, profile, now).await?;
            let new = match self.ask_for_factor(new, is_owed, code.map(|code| (code, request.client)), now).await? {
                Ok(new) => new,
                Err(challenge) => return Ok(Step::Continue(challenge)),
            };
            if let Some(profile) = profile {
                self.backends.probe(profile, request.client.worker).await?;
            }
            Ok::<_, Refusal>(Step::Complete(Authenticated(Box::new(new))))
        };
        let refusal = match steps.await {
            Ok(step) => return Ok(step),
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
        let (mut new, ends_at) = self.verify_ticket(ticket, now).await?;
        let is_owed = self.admit(&mut new, None, now).await?;
        let lacking = |_| {
            Reason::SecondFactorRequired
                .says("This account needs a second factor, so a ticket alone is not enough. Sign in.")
                .with(Remedy::SignIn)
        };
        Ok((Authenticated(Box::new(self.ask_for_factor(new, is_owed, None, now).await?.map_err(lacking)?)), ends_at))
    }

    /// Refuses a user whom today's config does not let in with this profile. Says whether they owe a second factor.
    async fn admit(&self, new: &mut NewSession, profile: Option<&Profile>, now: Time) -> Result<bool, Refusal> {
        let standing = self.authority.withdrawals.check(&new.provenance()).await?;
        if !standing.is_good() {
            return Err(session::ended());
        }
        new.lineage.get_or_insert_with(|| Lineage::of(&new.subject.user, None, standing.seen));
        new.profile = profile.map(|profile| profile.name.clone());
        let Subject { user, epoch, account, jwt, .. } = &new.subject;
        let jwt = jwt.as_ref().map_or("", |jwt| &jwt.text);
        let profile = new.profile.as_deref();
        let owner = SessionOwner { user, jwt, since: now, epoch: *epoch, account: *account, has_grant: true, profile };
        let caller = Caller { assurance: new.assurance.clone(), ..self.authority.snapshot(owner, now).await?.caller };
        new.name.clone_from(&caller.user);
        Ok(self.config.second_factor.is_owed_by(&caller))
    }

    /// Returns the cookie's value for the request's host.
    pub async fn start_with_cookie(&self, who: Authenticated, request: RequestInfo<'_>) -> Result<String, Refusal> {
        let host = request.target.host.as_str();
        let old = self.browser_session(request).await?;
        // A session's time starts when its sign-in is over, however long that took.
        let now = Time::now();
        let cookie = self.starter.with_cookie(*who.0, old.as_ref(), request, now).await?;
        if self.config.site.has_own_cookie(host) {
            return self.sessions.host_cookie(&SessionId::of_cookie(&cookie), host, now).await;
        }
        Ok(cookie)
    }

    pub async fn start_with_pair(&self, who: Authenticated, request: RequestInfo<'_>) -> Result<TokenPair, Refusal> {
        self.starter.with_pair(*who.0, request, Time::now()).await
    }

    fn record_failure(&self, client: &Client, refusal: Refusal) -> Refusal {
        let event = Event::new(EventKind::SignInFailed).on(refusal.account.as_deref().unwrap_or_default());
        self.audit.record(event.detail(&refusal).from(client));
        Refusal { is_audited: true, ..refusal }
    }

    async fn browser_session(&self, request: RequestInfo<'_>) -> Result<Option<SessionId>, Refusal> {
        let site = &self.config.site;
        let host = request.target.host.as_str();
        let Ok(Some(cookie)) = cookies::only_session(request.headers, site) else { return Ok(None) };
        let cookie = str::from_utf8(cookie).unwrap_or_default();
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
