//! Providers that keep their own users, and their flows. This file has OAuth's: authorization code with PKCE, and
//! asking again later.

mod attempt;
mod discovery;
mod github;
pub mod kerberos;
mod oidc;
mod token_endpoint;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;

pub use attempt::Attempt;
pub use discovery::Discovery;
use github::Github;
use kerberos::Kerberos;
pub use oidc::{LogoutToken, Oidc};

use crate::base::refusal::{Reason, Refusal};
use crate::base::time::Time;
use crate::config::{Config, OAuth, Protocol, ProviderKind};
use crate::policy::Identity;
use crate::web::client::HttpClient;

/// What a provider gave us for one sign-in. It stays in the sealed session, and never leaves for a browser or backend.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub access_token: String,
    pub refresh_token: Option<String>,
    /// The last one that was verified.
    pub id_token: Option<String>,
    /// The provider's own id for its session, which back-channel logout names.
    pub sid: Option<String>,
    pub expires_in: Option<Duration>,
    /// The names of the claims that userinfo last gave. One that it later leaves out is no longer true.
    pub from_userinfo: Vec<String>,
    /// `None` in a grant that release 0.1.0 has written.
    pub access: Option<GrantAccess>,
    /// When the user last proved who they are to the provider, if it says.
    pub authenticated_at: Option<Time>,
}

/// How long a grant lasts, and so what it means when the provider refuses it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum GrantAccess {
    /// It outlives the user's session at the provider. A refusal is about the user.
    Offline,
    /// Offline access was asked for, and the provider has not said that it gave it. It is taken for offline, unless the
    /// user signs out there.
    Unconfirmed,
    /// It ends with the user's session at the provider, or cannot be used to ask again. A refusal says nothing more.
    Online,
}

/// A grant after its refresh token was used, and before anything in the reply has been checked.
pub struct Rotated {
    pub grant: Grant,
    new_id_token: Option<String>,
}

pub struct Provider {
    pub name: String,
    pub settings: OAuth,
    flow: Flow,
}

enum Flow {
    Oidc(Box<Oidc>),
    Github(Box<Github>),
}

impl Provider {
    fn new(name: &str, settings: &OAuth, timeout: Duration) -> Self {
        let remote = HttpClient::new(&settings.admission.section, &settings.ca, timeout);
        let flow = match &settings.protocol {
            Protocol::Oidc { issuer, is_gitlab } => {
                Flow::Oidc(Box::new(Oidc::new(issuer, *is_gitlab, settings, remote)))
            }
            Protocol::Github { url, api_url } => Flow::Github(Box::new(Github::new(url, api_url, settings, remote))),
        };
        Self { name: name.into(), settings: settings.clone(), flow }
    }

    pub fn oidc(&self) -> Option<&Oidc> {
        match &self.flow {
            Flow::Oidc(oidc) => Some(oidc),
            Flow::Github(_) => None,
        }
    }

    /// Whether its grants can be offline ones, as far as the config tells.
    pub fn may_grant_offline(&self) -> bool {
        self.settings.is_always_offline() || self.settings.scopes_allow_offline()
    }

    pub fn access(&self, grant: &Grant) -> GrantAccess {
        match (grant.access, &self.flow) {
            (Some(access), _) => access,
            (None, Flow::Github(_)) => GrantAccess::Offline,
            (None, _) if grant.refresh_token.is_none() || !self.may_grant_offline() => GrantAccess::Online,
            (None, _) if self.settings.is_always_offline() => GrantAccess::Offline,
            (None, _) => GrantAccess::Unconfirmed,
        }
    }

    /// Whether sign-ins ask for a grant that outlives the provider's own session. It may take discovery to tell.
    pub async fn asks_for_offline_access(&self) -> Result<bool, Refusal> {
        match &self.flow {
            Flow::Oidc(oidc) if !self.settings.is_always_offline() => oidc.asks_for_offline_scope().await,
            _ => Ok(true),
        }
    }

    /// Where to send the browser.
    pub async fn authorization_url(&self, attempt: &Attempt, state: &str) -> Result<Url, Refusal> {
        let Authorization { mut url, scopes, account_prompt } = match &self.flow {
            Flow::Oidc(oidc) => oidc.authorization(attempt).await?,
            Flow::Github(github) => github.authorization()?,
        };
        let mut more = self.settings.auth_params.clone();
        if attempt.asks_again {
            let prompt = more.entry("prompt".into()).or_default();
            if !prompt.contains(account_prompt) {
                *prompt = format!("{account_prompt} {prompt}").trim_end().to_owned();
            }
        }
        url.query_pairs_mut()
            .append_pair("response_type", "code")
            .append_pair("client_id", &self.settings.client_id)
            .append_pair("redirect_uri", &attempt.redirect_uri)
            .append_pair("scope", &self.settings.scopes.as_ref().map_or(scopes.into(), |scopes| scopes.join(" ")))
            .append_pair("state", state)
            .append_pair("code_challenge", &attempt.challenge())
            .append_pair("code_challenge_method", "S256")
            .extend_pairs(more);
        Ok(url)
    }

    /// `issuer` is the callback's `iss` (RFC 9207), which shows a code that was meant for another provider.
    pub async fn redeem(
        &self,
        attempt: &Attempt,
        code: &str,
        issuer: Option<&str>,
        now: Time,
    ) -> Result<(Identity, Grant), Refusal> {
        let verifier = attempt.verifier();
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &attempt.redirect_uri),
            ("code_verifier", &verifier),
        ];
        let (identity, mut grant) = match &self.flow {
            Flow::Oidc(oidc) => oidc.redeem(&form, &attempt.nonce(), issuer, now).await?,
            Flow::Github(github) => github.redeem(&form, issuer).await?,
        };
        // Some providers then only ask which account, and leave their `auth_time` as it was.
        grant.authenticated_at.take_if(|_| attempt.asks_again);
        Ok((identity, grant))
    }

    /// Shows a made-up code. A provider that refuses the code, and not us, knows this client.
    pub async fn check_online(&self, redirect_uri: &str) -> Result<(), Refusal> {
        let (code, verifier) = (crate::keys::random_secret(), crate::keys::random_secret());
        let form = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("redirect_uri", redirect_uri),
            ("code_verifier", &verifier),
        ];
        let answer = match &self.flow {
            Flow::Oidc(oidc) => oidc.try_keys().await.and(oidc.tokens(&form).await),
            Flow::Github(github) => github.tokens(&form).await,
        };
        answer.err().filter(Refusal::is_fault).map_or(Ok(()), Err)
    }

    /// Uses the refresh token, if there is one. The old one may be dead afterwards, so store the result at once.
    pub async fn rotate(&self, grant: &Grant) -> Result<Rotated, Refusal> {
        let Some(refresh_token) = &grant.refresh_token else {
            return Ok(Rotated { grant: grant.clone(), new_id_token: None });
        };
        let form = [("grant_type", "refresh_token"), ("refresh_token", refresh_token)];
        let tokens = match &self.flow {
            Flow::Oidc(oidc) => oidc.tokens(&form).await?,
            Flow::Github(github) => github.tokens(&form).await?,
        };
        let (mut new, new_id_token) = tokens.into_grant();
        new.refresh_token.get_or_insert_with(|| refresh_token.clone());
        Ok(Rotated {
            grant: Grant {
                access_token: new.access_token,
                refresh_token: new.refresh_token,
                expires_in: new.expires_in,
                ..grant.clone()
            },
            new_id_token,
        })
    }

    /// What the provider says of the user now. `None` when there is no way to ask it.
    pub async fn identify(
        &self,
        rotated: &mut Rotated,
        known: &Identity,
        now: Time,
    ) -> Result<Option<Identity>, Refusal> {
        let identity = match &self.flow {
            Flow::Oidc(_) if rotated.grant.refresh_token.is_none() => {
                rotated.grant.expires_in = None;
                return Ok(None);
            }
            Flow::Oidc(oidc) => oidc.identify_again(rotated, known, now).await?,
            Flow::Github(github) => github.identify(&rotated.grant.access_token).await?,
        };
        if identity.subject != known.subject {
            return Err(refused(format!(
                "{}: a refresh came back for another subject",
                self.settings.admission.section
            )));
        }
        Ok(Some(identity))
    }
}

/// A flow's part of the authorization request.
struct Authorization {
    url: Url,
    scopes: &'static str,
    account_prompt: &'static str,
}

/// A no about this user or this sign-in, as opposed to a fault.
fn refused(cause: String) -> Refusal {
    Reason::AuthInvalid.says("The provider did not confirm this sign-in.").because(cause)
}

pub struct Providers {
    oauth: Vec<Provider>,
    pub kerberos: Vec<Kerberos>,
}

impl Providers {
    pub fn new(config: &Config) -> Self {
        let timeout = config.limits.provider_timeout.0;
        let oauth = config.providers.iter().filter_map(|own| Some(Provider::new(&own.name, own.oauth()?, timeout)));
        let kerberos = config.providers.iter().filter_map(|own| match &own.kind {
            ProviderKind::Kerberos(settings) => Some(Kerberos::new(&own.name, settings.clone(), timeout)),
            _ => None,
        });
        Self { oauth: oauth.collect(), kerberos: kerberos.collect() }
    }

    pub fn get(&self, name: &str) -> Option<&Provider> {
        self.oauth.iter().find(|provider| provider.name == name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Provider> {
        self.oauth.iter()
    }
}
