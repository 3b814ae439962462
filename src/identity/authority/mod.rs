//! The authority: who knows users, issues their JWTs and resolves their tokens. It is built in, or another service.

mod addresses;
pub(crate) mod builtin;
mod external;
pub mod older;
mod signer;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

pub use addresses::Addresses;
pub use builtin::Builtin;
pub use builtin::factors::{Factor, FactorProof, Factors, NewFactor, NewTotp, PasskeyAnswer, PasskeyPrompt};
pub use builtin::links::recovery_link;
pub use builtin::service_accounts::ServiceAccount;
pub use builtin::users::{Directory, LinkProof, Lookup, NewUser, PasswordCheck, Person, Status, User, UserChange};
pub use external::{ExternalAuthority, ExternalSignIn, ExternalTokens};
pub use signer::{ACCESS_AUDIENCE, ACCESS_TYPE, Signer};

use crate::config::{OAuth, Settings, Version};
pub use crate::identity::credentials::UserKey;
use crate::identity::credentials::{Minter, Withdrawals};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::webhook::SigningSecret;
use crate::platform::keys::{self, SigningAlgorithm};
use crate::platform::store::{Records, Stamp, StoreError};
use crate::policy::{Caller, Scope};

/// A caller, and what must stay as it is for that to hold.
pub struct CallerSnapshot {
    pub caller: Caller,
    /// The records that it was worked out from.
    pub stamps: Vec<Stamp>,
    /// When it must be worked out again, even if none of them changes.
    pub fresh_until: Time,
    /// Of the client and the issuer that let it in.
    pub versions: Vec<Version>,
    /// False when only asking again can tell that it was revoked.
    pub is_cacheable: bool,
    /// The authority's own JWT for the user, which backends get in place of an assertion.
    pub user_jwt: Option<String>,
}

impl CallerSnapshot {
    pub fn new(caller: Caller, stamps: Vec<Stamp>, fresh_until: Time) -> Self {
        Self { caller, stamps, fresh_until, versions: Vec::new(), is_cacheable: true, user_jwt: None }
    }
}

#[derive(Clone)]
pub struct Jwt {
    pub text: String,
    pub expires_at: Time,
}

/// The account that a sign-in is for. This alone proves nothing: only an `Authenticated` starts a session.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Subject {
    pub user: UserKey,
    pub provider: String,
    /// The user's epoch when they proved it.
    pub epoch: u32,
    /// Which password account of that name it is.
    pub account: Option<Time>,
    /// The JWT for their session, if the authority gave one along with its answer.
    #[serde(skip)]
    pub jwt: Option<Jwt>,
}

/// What the authority needs to know of a session.
#[derive(Clone, Copy)]
pub struct SessionOwner<'a> {
    pub user: &'a UserKey,
    pub jwt: &'a str,
    pub since: Time,
    pub epoch: u32,
    pub account: Option<Time>,
    /// Whether the session has a provider's grant of its own to ask again with.
    pub has_grant: bool,
    pub profile: Option<&'a str>,
}

impl SessionOwner<'_> {
    pub fn is_anonymous(&self) -> bool {
        self.profile.is_some_and(|profile| *self.user == Authority::anonymous_user(profile))
    }
}

/// Whose tokens are meant.
#[derive(Clone, Copy)]
pub struct TokenOwner<'a> {
    pub key: &'a UserKey,
    pub name: &'a str,
}

/// What an external authority is asked for.
pub struct NewToken {
    pub name: String,
    pub scopes: Vec<Scope>,
    pub expires_at: Option<Time>,
}

/// Whom a bearer JWT from one of the `[issuers]` names.
#[derive(Clone, Copy)]
pub struct IssuerJwt<'a> {
    /// As backends see it.
    pub user: &'a str,
    pub issuer: &'a str,
    pub subject: &'a str,
    pub issued_at: Time,
}

/// What may be shown of a token.
#[derive(Clone, Serialize, Deserialize)]
pub struct TokenInfo {
    pub id: String,
    /// Its owner's id.
    pub user: String,
    /// The token that it was made with.
    pub parent: Option<String>,
    /// False when an admin has deactivated it.
    pub active: bool,
    pub name: String,
    pub scopes: Vec<Scope>,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    pub last_used_at: Option<Time>,
    #[serde(default)]
    pub addresses: Addresses,
    /// Of its owner's roles, it has only these.
    pub roles: Option<Vec<String>>,
}

/// What is shown once, when a token is created.
#[derive(Serialize, Deserialize)]
pub struct TokenSecrets {
    pub token: String,
    pub signing_secret: Option<SigningSecret>,
}

pub struct ResolvedToken {
    pub snapshot: CallerSnapshot,
    pub user: UserKey,
    /// How long a token that it creates may live.
    pub expires_at: Option<Time>,
    /// When its next use is worth writing down.
    pub touch_at: Time,
    pub signing_secret: Option<SigningSecret>,
}

pub struct Authority {
    config: Arc<Settings>,
    pub withdrawals: Arc<Withdrawals>,
    pub minter: Minter,
    pub signer: Signer,
    /// RS256, and ES256.
    id_signers: [Signer; 2],
    pub service: Service,
}

/// Who keeps the accounts. What both can do, each in its own way, matches on this.
pub enum Service {
    Builtin(Builtin),
    External(Arc<dyn ExternalAuthority>),
}

impl Authority {
    pub fn new(config: Arc<Settings>, records: Arc<Records>, external: Option<Arc<dyn ExternalAuthority>>) -> Self {
        let withdrawals = Arc::new(Withdrawals::new(records.clone()));
        let builtin = || Service::Builtin(Builtin::new(&config, &records, &withdrawals));
        let service = external.map_or_else(builtin, Service::External);
        let factors = match &service {
            Service::Builtin(builtin) => Some(builtin.factors.clone() as _),
            Service::External(_) => None,
        };
        let minter = Minter { config: config.clone(), withdrawals: withdrawals.clone(), factors };
        let signer = || Signer::new(&config, records.clone());
        let id_signers = [SigningAlgorithm::RS256, SigningAlgorithm::ES256]
            .map(|algorithm| signer().for_id_tokens(algorithm, &config));
        Self { signer: signer(), id_signers, config, service, withdrawals, minter }
    }

    pub fn id_signer(&self, algorithm: SigningAlgorithm) -> &Signer {
        let [rsa, elliptic] = &self.id_signers;
        if algorithm == SigningAlgorithm::RS256 { rsa } else { elliptic }
    }

    pub(super) fn signer_named(&self, id: &str) -> &Signer {
        self.id_signers.iter().find(|signer| signer.id == id).unwrap_or(&self.signer)
    }

    /// Those that this config has a use for.
    pub fn id_signers<'a>(&'a self, oauth: &'a OAuth) -> impl Iterator<Item = &'a Signer> {
        self.id_signers.iter().filter(move |signer| {
            oauth.is_on
                && (signer.algorithm == SigningAlgorithm::RS256
                    || oauth.clients.iter().any(|client| client.algorithm == signer.algorithm))
        })
    }

    /// Also the keys for ID tokens, even if no client uses them today.
    pub(super) async fn rotate_keys(&self, revoke: bool, mark: &str, now: Time) -> Result<(), Refusal> {
        self.signer.rotate(revoke, mark, now).await?;
        for signer in &self.id_signers {
            if signer.has_keys().await? {
                signer.rotate(revoke, mark, now).await?;
            }
        }
        Ok(())
    }

    /// For what only the built-in authority can do.
    pub fn builtin(&self) -> Result<&Builtin, Refusal> {
        match &self.service {
            Service::Builtin(builtin) => Ok(builtin),
            Service::External(external) => {
                Err(Reason::NotFound
                    .says(format!("This is not offered here: accounts are kept by {}.", external.label())))
            }
        }
    }

    pub fn external(&self) -> Option<&dyn ExternalAuthority> {
        match &self.service {
            Service::External(external) => Some(&**external),
            Service::Builtin(_) => None,
        }
    }

    pub fn check_live(&self) -> Result<(), StoreError> {
        self.external().map_or(Ok(()), ExternalAuthority::check_live)
    }

    /// Users of an external authority have none.
    pub async fn factors(&self, user: &UserKey) -> Result<Factors, Refusal> {
        match &self.service {
            Service::Builtin(builtin) => builtin.factors.of(user).await,
            Service::External(_) => Ok(Factors::default()),
        }
    }

    /// From the id that backends see.
    pub async fn key_of(&self, id: &str) -> Result<UserKey, Refusal> {
        match &self.service {
            Service::Builtin(builtin) => Ok(builtin.users.find(id).await?.0),
            Service::External(external) => Ok(external.user_key(id)),
        }
    }

    /// From an id, a username, an email or an app's `sub`. An external authority's users have only their ids.
    pub async fn look_up(&self, name: &str, now: Time) -> Result<Lookup, Refusal> {
        match &self.service {
            Service::Builtin(builtin) => builtin.users.look_up(name, now).await,
            Service::External(_) => Ok(Lookup::unchanged(name)),
        }
    }

    /// The names that go with these ids.
    pub async fn people(&self, ids: HashSet<String>) -> Result<HashMap<String, Person>, Refusal> {
        match &self.service {
            Service::Builtin(builtin) => builtin.users.people(ids).await,
            Service::External(_) => Ok(HashMap::new()),
        }
    }

    /// Who a session's holder is now, if they are still let in.
    pub async fn snapshot(&self, owner: SessionOwner<'_>, now: Time) -> Result<CallerSnapshot, Refusal> {
        let gone = || Reason::AuthInvalid.says("This session's profile is no longer offered. Sign in again.");
        let profile = owner.profile.map(|name| self.config.profile(name).ok_or_else(gone)).transpose()?;
        let mut snapshot = match &self.service {
            _ if owner.is_anonymous() => {
                profile.filter(|profile| !profile.networks.is_empty()).ok_or_else(gone)?;
                CallerSnapshot::new(Caller::default(), Vec::new(), Time::NEVER)
            }
            Service::Builtin(builtin) => builtin.users.snapshot(owner, now).await?,
            Service::External(external) => external.snapshot(owner).await?,
        };
        if !owner.is_anonymous() {
            let named = |refusal: Refusal| refusal.for_user(&snapshot.caller.user);
            snapshot.caller.require_login().map_err(named)?;
            profile.map(|profile| profile.check_user(&snapshot.caller)).transpose().map_err(named)?;
        }
        snapshot.caller.profile = owner.profile.map(Into::into);
        Ok(snapshot)
    }

    /// Stands in for the user of the sessions that a profile's name alone has started.
    pub fn anonymous_user(profile: &str) -> UserKey {
        UserKey::external("", "profile", profile)
    }

    /// A session's next JWT. An external authority decides its lifetime itself.
    pub async fn issue(
        &self,
        owner: SessionOwner<'_>,
        session_id: &str,
        life: Duration,
        now: Time,
    ) -> Result<Jwt, Refusal> {
        match &self.service {
            Service::External(external) if !owner.is_anonymous() => external.reissue(owner.jwt).await,
            _ => self.sign(&self.snapshot(owner, now).await?.caller, session_id, now + life, now).await,
        }
    }

    /// The access token of a session that is held by a token pair. An external authority's JWT could not be
    /// revoked, so it is never handed out.
    pub async fn access_token(
        &self,
        owner: SessionOwner<'_>,
        session_id: &str,
        expires_at: Time,
        now: Time,
    ) -> Result<Jwt, Refusal> {
        match &self.service {
            Service::Builtin(_) => Ok(Jwt { text: owner.jwt.into(), expires_at }),
            Service::External(_) => {
                let expires_at = expires_at.min(now + self.config.session.token_lifetime.0);
                self.sign(&self.snapshot(owner, now).await?.caller, session_id, expires_at, now).await
            }
        }
    }

    async fn sign(&self, caller: &Caller, session_id: &str, expires_at: Time, now: Time) -> Result<Jwt, Refusal> {
        let mut claims = json!({
            "iss": self.config.origin,
            "aud": ACCESS_AUDIENCE,
            "sub": caller.name(),
            "profile": caller.profile,
            "sid": session_id,
            "jti": keys::encode(keys::random::<16>()),
            "iat": now.seconds(),
            "exp": expires_at.seconds(),
            "roles": caller.roles,
        });
        if let Some(claims) = claims.as_object_mut() {
            claims.retain(|_, value| !value.is_null());
        }
        Ok(Jwt { text: self.signer.keys().await?.sign(ACCESS_TYPE, &claims, now)?, expires_at })
    }

    pub fn check_token_form(&self, secret: &str) -> Result<(), Refusal> {
        let mut prefixes = self.config.token_prefixes.iter();
        let is_well_formed = prefixes.any(|prefix| secret.strip_prefix(prefix).is_some_and(keys::is_secret));
        is_well_formed.then_some(()).ok_or_else(|| invalid_token().because("the token is malformed"))
    }

    /// Refuses another issuer's JWT for a user who is shut out here. Returns what the yes rests on.
    pub async fn check_named_user(&self, jwt: IssuerJwt<'_>) -> Result<Vec<Stamp>, Refusal> {
        match &self.service {
            Service::Builtin(builtin) => builtin.users.check_named_user(jwt).await,
            Service::External(external) => external.check_named_user(jwt).await,
        }
    }

    /// Oldest first.
    pub async fn tokens(&self, owner: TokenOwner<'_>) -> Result<Vec<TokenInfo>, Refusal> {
        let mut tokens = match &self.service {
            Service::Builtin(builtin) => builtin.tokens.of_user(owner.key).await?,
            Service::External(external) => external.tokens(owner.name).await?,
        };
        tokens.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
        Ok(tokens)
    }
}

pub fn invalid_token() -> Refusal {
    Reason::AuthInvalid.says("This token is not valid. It may have been revoked.")
}

pub fn inactive() -> Refusal {
    Reason::AuthInvalid.says("This account is no longer active.")
}

pub fn invalid_jwt(cause: String) -> Refusal {
    Reason::AuthInvalid.says("This token is not valid.").because(format!("bearer JWT: {cause}"))
}
