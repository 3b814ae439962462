//! The interface of a provider. A kind implements [`Protocol`], and whichever ways of signing in it has.

use std::time::Duration;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::{AccountSettings, Grant, GrantAccess, ProviderState};
use crate::config::parser::{Diagnostic, Period, Section};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::UnverifiedJwt;
use crate::policy::{Admission, Identity};

#[async_trait]
pub trait Protocol: Send + Sync {
    /// `None` for the one provider whose users Doorward keeps itself. That one has `accounts`.
    fn external(&self) -> Option<&ExternalUsers>;

    fn accounts(&self) -> Option<&AccountSettings> {
        None
    }

    fn redirect(&self) -> Option<&dyn RedirectFlow> {
        None
    }

    fn passwords(&self) -> Option<&dyn PasswordFlow> {
        None
    }

    fn negotiate(&self) -> Option<&dyn NegotiateFlow> {
        None
    }

    fn openid(&self) -> Option<&dyn OpenId> {
        None
    }

    /// `None` if the provider can be asked about a user only with one of their grants.
    fn directory(&self) -> Option<&dyn UserLookup> {
        None
    }

    /// `None` if users cannot be found by name.
    fn search(&self) -> Option<&dyn UserSearch> {
        None
    }

    /// How long a session's next JWT may last, and when the session must end.
    fn lifetime(&self, state: &ProviderState, _now: Time) -> (Option<Duration>, Time) {
        (state.grant.as_ref().and_then(|grant| grant.expires_in), Time::NEVER)
    }

    /// Asks about a session's user, and leaves `state` as it must be stored whatever the outcome. A refusal that is no
    /// fault ends this session, and says nothing about the user.
    async fn recheck(
        &self,
        _: &mut ProviderState,
        _known: &Identity,
        _: &dyn Checkpoint,
        _: Time,
    ) -> Result<Recheck, Refusal> {
        Ok(Recheck::Unknown)
    }

    /// For `doorward check --online`. Returns what to report, or `None` if there is no server to try.
    async fn check_online(&self, redirect_uri: &str) -> Result<Option<String>, Refusal>;
}

/// The users of a provider that keeps its own.
pub struct ExternalUsers {
    /// Its issuer, URL or realm. It is part of each user's key.
    pub server: String,
    pub admission: Admission,
    /// How long a confirmation keeps a user's tokens working.
    pub confirm_within: Duration,
    /// The provider whose directory has their groups, if that is another.
    pub groups_from: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct ConfirmKey {
    /// A user's tokens and terminals are suspended if the provider has not confirmed the user for this long. Signing in
    /// restores them.
    #[serde(default = "Period::of_seconds::<{ 30 * 86_400 }>")]
    confirm_within: Period,
}

impl ExternalUsers {
    /// Reads `AdmissionKeys` and `ConfirmKey`.
    pub(super) fn new(section: &Section<'_>, server: &str) -> Result<Self, Diagnostic> {
        let ConfirmKey { confirm_within: Period(confirm_within) } = section.read()?;
        Ok(Self { server: server.into(), admission: section.admission()?, confirm_within, groups_from: None })
    }
}

pub enum Recheck {
    Confirmed(Identity),
    /// The provider no longer accepts this user.
    Refused(Refusal),
    /// The provider cannot be asked.
    Unknown,
}

/// Where a refresh is stored while it is under way, since a refresh token must not be used twice or lost.
#[async_trait]
pub trait Checkpoint: Sync {
    /// Fails if another replica may have used the refresh token.
    async fn check_lease(&self) -> Result<(), Refusal> {
        Ok(())
    }

    async fn save(&self, _: &Grant) -> Result<(), Refusal> {
        Ok(())
    }
}

/// For a session that has no grant.
impl Checkpoint for () {}

pub struct AuthorizationRequest<'a> {
    pub redirect_uri: &'a str,
    pub nonce: String,
    /// PKCE's.
    pub verifier: String,
    /// Whether the provider is to ask who the user is, even if it knows.
    pub asks_again: bool,
}

/// The browser goes to the provider, and comes back with a code.
#[async_trait]
pub trait RedirectFlow: Sync {
    async fn begin(&self, request: &AuthorizationRequest<'_>, state: &str) -> Result<Url, Refusal>;

    /// `issuer` is the callback's `iss` (RFC 9207), which shows a code that was meant for another provider.
    async fn finish(
        &self,
        request: &AuthorizationRequest<'_>,
        code: &str,
        issuer: Option<&str>,
        now: Time,
    ) -> Result<(Identity, Grant), Refusal>;

    /// Whether its grants can be offline ones, as far as the config tells.
    fn may_grant_offline(&self) -> bool;

    fn access(&self, grant: &Grant) -> GrantAccess;
}

/// Doorward takes the password, and the provider checks it.
#[async_trait]
pub trait PasswordFlow: Sync {
    /// Whether a typed name says that it is this provider's, as `ana@EXAMPLE.COM` does.
    fn is_named_by(&self, typed: &str) -> bool;

    /// One spelling for each account, for the lockout. `None` if it cannot be an account here.
    async fn account_name(&self, typed: &str, now: Time) -> Result<Option<AccountName>, Refusal>;

    /// The inner error says why the password is refused.
    async fn check(
        &self,
        typed: &str,
        password: &str,
        now: Time,
    ) -> Result<Result<(Identity, ProviderState), String>, Refusal>;
}

pub struct AccountName {
    pub name: String,
    /// Its subject, if it is known to exist. Only then is the name audited, since what was typed may be a password.
    pub subject: Option<String>,
    /// Whether a directory says that nobody can sign in by this name, whatever the password.
    pub is_closed: bool,
}

/// The client sends a ticket in `Authorization: Negotiate`.
pub trait NegotiateFlow: Sync {
    /// The service that its tickets are for.
    fn service(&self) -> String;

    fn service_of(&self, ticket: &str) -> Result<String, Refusal>;

    fn accept(&self, ticket: &str, now: Time) -> Result<AcceptedTicket, Refusal>;
}

pub struct AcceptedTicket {
    pub identity: Identity,
    pub state: ProviderState,
    /// The sign-in must refuse a second ticket with this id until `replayable_until`.
    pub replay_id: String,
    pub replayable_until: Time,
}

#[async_trait]
pub trait UserLookup: Sync {
    async fn recheck_user(&self, known: &Identity, now: Time) -> Result<Recheck, Refusal>;

    /// The state of a session that starts with no sign-in at the provider, if `Protocol::recheck` can check such a one.
    fn session_state(&self) -> Option<ProviderState> {
        None
    }
}

#[async_trait]
pub trait UserSearch: Sync {
    /// It refuses a user who is unknown, or who cannot sign in.
    async fn find_user(&self, username: &str, now: Time) -> Result<Identity, Refusal>;

    /// The same, by anything that they may type to sign in.
    async fn find_by_login(&self, typed: &str, now: Time) -> Result<Identity, Refusal>;

    /// For these two, someone who is disabled counts too.
    async fn knows_username(&self, username: &str) -> Result<bool, Refusal>;

    async fn knows_email(&self, email: &str) -> Result<bool, Refusal>;
}

/// The claim in which a directory gives the whole names of a user's groups.
pub(super) const GROUP_DNS: &str = "group_dns";

/// What OpenID Connect adds to a redirect flow.
#[async_trait]
pub trait OpenId: Sync {
    /// Whether the config names how it says that it asked for one.
    fn reports_second_factor(&self) -> bool;

    /// Whether a JWT says that it is from this provider to this client.
    fn is_addressed_by(&self, jwt: &UnverifiedJwt<'_>) -> bool;

    async fn verify_logout(&self, jwt: &UnverifiedJwt<'_>, now: Time) -> Result<LogoutToken, Refusal>;

    /// Where a browser goes to sign out at the provider too, if that is wanted.
    async fn end_session_url(&self, grant: &Grant, back: &str) -> Result<Option<Url>, Refusal>;
}

/// A provider's notice that one of its sessions, or all of a user's, has ended.
pub struct LogoutToken {
    pub sid: Option<String>,
    pub subject: Option<String>,
    pub replay_id: String,
    pub expires_at: Time,
}
