//! The part of the config that says who callers are and what they may do. It has no routes, upstreams or clients, so
//! what is built from it alone can outlast a reload that changes only those.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;

use super::oauth2_proxy::Compatibility;
use super::second_factor::SecondFactor;
use super::{Accounts, Issuer, K8shell, Keys, Limits, Profile, Session};
use crate::identity::providers::{AccountSettings, Provider};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::policy::{Admitted, Caller, Identity, Roles, USER, claim};

pub struct Settings {
    /// `public_url`, with no final slash.
    pub origin: String,
    /// That with `prefix`: what the URLs of Doorward's own endpoints start with.
    pub base_url: String,
    pub compatibility: Compatibility,
    pub session: Session,
    /// `session.token_lifetime`, or the longest that a client has in its place.
    pub longest_app_token: Duration,
    pub second_factor: SecondFactor,
    pub limits: Limits,
    pub accounts: Accounts,
    pub keys: Keys,
    /// In the order of their names, on which stored data and programs depend.
    pub providers: Vec<Provider>,
    pub issuers: Vec<Issuer>,
    pub k8shell: Option<Arc<K8shell>>,
    /// What personal access tokens start with. New ones get the first.
    pub token_prefixes: Vec<String>,
    pub max_token_lifetime: Option<Duration>,
    pub profiles: Vec<Profile>,
    pub roles: Roles,
    /// Routes and clients have these among their own rules already.
    pub(super) default_roles: Vec<String>,
    /// More claims headers, each with its claim.
    pub headers: Vec<(HeaderName, String)>,
}

impl Settings {
    pub fn provider(&self, name: &str) -> Option<&Provider> {
        self.providers.iter().find(|provider| provider.name == name)
    }

    pub fn profile(&self, name: &str) -> Option<&Profile> {
        self.profiles.iter().find(|profile| profile.name == name)
    }

    /// The profile that a sign-in asks for. Their names are public, so this comes before any password is checked.
    pub fn choose_profile(&self, name: Option<&str>) -> Result<Option<&Profile>, Refusal> {
        let unknown = || Reason::BadRequest.says("`profile` is not one of the profiles here.");
        name.filter(|name| !name.is_empty()).map(|name| self.profile(name).ok_or_else(unknown)).transpose()
    }

    /// Whether it starts like one of our personal access tokens.
    pub fn is_token(&self, text: &[u8]) -> bool {
        self.token_prefixes.iter().any(|prefix| text.starts_with(prefix.as_bytes()))
    }

    /// The caller that an admitted identity is under these roles and headers.
    pub fn caller(&self, identity: &Identity, admitted: Admitted) -> Caller {
        let mut roles = admitted.roles;
        roles.push(USER.into());
        roles.sort();
        roles.dedup();
        let wanted =
            self.headers.iter().filter_map(|(_, name)| Some((name.clone(), claim(&identity.claims, name)?.clone())));
        Caller {
            user: admitted.user,
            username: identity.username().map(str::to_owned),
            email: identity.email().map(str::to_owned),
            is_email_verified: identity.verified_email().is_some(),
            groups: admitted.forwarded_groups,
            claims: wanted.collect(),
            permissions: self.roles.permissions(&roles),
            roles,
            ..Caller::default()
        }
    }

    /// There is one at most.
    pub fn password_provider(&self) -> Option<(&Provider, &AccountSettings)> {
        self.providers.iter().find_map(|provider| Some((provider, provider.accounts()?)))
    }

    /// Whether users are Doorward's to keep, and not another service's.
    pub fn has_builtin_authority(&self) -> bool {
        self.k8shell.is_none()
    }

    pub fn has_sign_in(&self) -> bool {
        !self.providers.is_empty() || !self.has_builtin_authority()
    }

    pub fn takes_tickets(&self) -> bool {
        self.providers.iter().any(|provider| provider.negotiate().is_some())
    }
}
