//! What the kinds that use OAuth share: the authorization code flow with PKCE, and the refresh. Each of them implements
//! [`OAuthServer`], and so has a [`Protocol`].

mod discovery;
mod token_endpoint;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::OnceLock;

use async_trait::async_trait;
use schemars::JsonSchema;
use secrecy::SecretString;
use serde::Deserialize;
use url::Url;

pub use discovery::{Discovery, EndpointKeys};
pub use token_endpoint::{ClientAuth, TokenResponse};

use super::protocol::{AuthorizationRequest, Checkpoint, ExternalUsers, OpenId, Protocol, Recheck, RedirectFlow};
use super::{Grant, GrantAccess, ProviderState};
use crate::config::parser::{Diagnostic, Period, SecretSource, Section};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::keys::{Claims, UnverifiedJwt};
use crate::platform::web::client::HttpClient;
use crate::policy::ClaimRules;
use crate::policy::Identity;

/// Doorward sets these itself, and its safety depends on them.
const OWN_PARAMETERS: [&str; 9] = [
    "response_type",
    "response_mode",
    "client_id",
    "redirect_uri",
    "scope",
    "state",
    "nonce",
    "code_challenge",
    "code_challenge_method",
];

#[derive(Deserialize, JsonSchema)]
pub struct ClientKeys {
    /// The OAuth client id.
    #[schemars(required)]
    client_id: Option<String>,
    /// The OAuth client secret. `github` requires it.
    client_secret: Option<SecretSource>,
    /// Where the secret goes: the `Authorization` header or the body. By default, Doorward keeps the way that works.
    client_auth: Option<ClientAuth>,
    /// The scopes to request. By default `openid email profile`, with `offline_access` if discovery lists it; for
    /// `github`, `read:org user:email`; for `oauth2`, none.
    scopes: Option<Vec<String>>,
    /// More parameters for the authorization request.
    #[serde(default)]
    auth_params: BTreeMap<String, String>,
}

/// Doorward, as a client of one provider.
pub struct OAuthClient {
    pub http: HttpClient,
    pub id: String,
    pub secret: Option<SecretString>,
    pub scopes: Option<Vec<String>>,
    pub auth_params: BTreeMap<String, String>,
    pub users: ExternalUsers,
    claim_rules: ClaimRules,
    /// From the config; or else the way that the provider has accepted, once it has.
    auth: OnceLock<ClientAuth>,
}

impl OAuthClient {
    /// Reads `ClientKeys`, `CaKey`, `ClaimKeys` and the keys of `ExternalUsers`.
    pub fn new(section: &Section<'_>, server: &str) -> Result<Self, Diagnostic> {
        let ClientKeys { client_id, client_secret, client_auth, scopes, auth_params } = section.read()?;
        let id = client_id.filter(|id| !id.is_empty());
        let id =
            id.ok_or_else(|| section.missing("client_id", "register Doorward with the provider, and copy the id"))?;
        let secret = section.secret("client_secret", &client_secret)?;
        if let Some(name) = auth_params.keys().find(|name| OWN_PARAMETERS.contains(&name.as_str())) {
            return Err(section.error("auth_params", format!("Doorward sets `{name}` itself"), "remove it"));
        }
        let http = section.http_client()?;
        let users = ExternalUsers::new(section, server)?;
        let auth = client_auth.map_or_else(OnceLock::new, OnceLock::from);
        Ok(Self { claim_rules: section.claim_rules()?, http, id, secret, scopes, auth_params, users, auth })
    }

    /// For a kind that has a stable id, which `user_claim` replaces with a name.
    pub fn with_user_claim(mut self, section: &mut Section<'_>) -> Result<Self, Diagnostic> {
        self.users.admission.user_claim = section.user_claim()?;
        Ok(self)
    }

    /// The access token came from the token endpoint itself, so its claims need no signature.
    pub fn identity(&self, mut claims: Claims, access_token: &str) -> Result<Identity, Refusal> {
        self.claim_rules
            .apply(&mut claims, UnverifiedJwt::parse(access_token).ok().as_ref().map(UnverifiedJwt::unverified_claims));
        Identity::new(claims).map_err(|cause| self.http.fault(cause))
    }

    pub fn lacks_scope(&self, wanted: &str) -> bool {
        self.scopes.as_ref().is_some_and(|scopes| !scopes.iter().any(|scope| scope == wanted))
    }

    /// The provider's no about this user or this sign-in, as opposed to a fault.
    pub fn refused(&self, cause: impl Display) -> Refusal {
        let cause = format!("{}: {cause}", self.http.section);
        Reason::AuthInvalid.says("The provider did not confirm this sign-in.").because(cause)
    }
}

/// A kind's part of the authorization request.
pub struct Authorization {
    pub url: Url,
    pub default_scopes: &'static str,
    /// The `prompt` that makes the provider ask for an account.
    pub account_prompt: &'static str,
}

/// What differs between OAuth providers.
#[async_trait]
pub trait OAuthServer: Send + Sync {
    fn client(&self) -> &OAuthClient;

    async fn authorization(&self, nonce: &str) -> Result<Authorization, Refusal>;

    /// Its URL, and the ways to send the client secret, in the order to try them.
    async fn token_endpoint(&self) -> Result<(String, &[ClientAuth]), Refusal>;

    /// Checks the callback's `iss`.
    async fn check_issuer(&self, issuer: Option<&str>) -> Result<(), Refusal>;

    async fn identify(&self, tokens: TokenResponse, nonce: &str, now: Time) -> Result<(Identity, Grant), Refusal>;

    /// After a refresh, which may have brought an ID token that is not verified yet.
    async fn identify_again(
        &self,
        _: &mut Grant,
        id_token: Option<String>,
        known: &Identity,
        now: Time,
    ) -> Result<Identity, Refusal>;

    /// For a grant that does not say how long it lasts.
    fn default_access(&self, _: &Grant) -> GrantAccess {
        GrantAccess::Offline
    }

    fn offers_offline_access(&self) -> bool {
        true
    }

    /// Tries what it needs beside the token endpoint. Returns whether sign-ins will ask for offline access.
    async fn check_metadata(&self) -> Result<bool, Refusal> {
        Ok(true)
    }

    fn as_openid(&self) -> Option<&dyn OpenId> {
        None
    }
}

async fn exchange(server: &impl OAuthServer, code: &str, uri: &str, verifier: &str) -> Result<TokenResponse, Refusal> {
    let form =
        [("grant_type", "authorization_code"), ("code", code), ("redirect_uri", uri), ("code_verifier", verifier)];
    token_endpoint::call(server, &form).await
}

async fn refresh(
    server: &impl OAuthServer,
    grant: &mut Grant,
    known: &Identity,
    checkpoint: &dyn Checkpoint,
    now: Time,
) -> Result<Identity, Refusal> {
    let mut id_token = None;
    if let Some(refresh_token) = grant.refresh_token.clone() {
        checkpoint.check_lease().await?;
        let form = [("grant_type", "refresh_token"), ("refresh_token", &refresh_token)];
        let new;
        (new, id_token) = token_endpoint::call(server, &form).await?.into_grant();
        (grant.access_token, grant.expires_in) = (new.access_token, new.expires_in);
        grant.refresh_token = new.refresh_token.or(Some(refresh_token));
        // The old refresh token may be dead now, so the new one is stored before anything else can fail.
        checkpoint.save(grant).await?;
    }
    let mut checked = grant.clone();
    let identity = server.identify_again(&mut checked, id_token, known, now).await?;
    if identity.subject != known.subject {
        return Err(server.client().refused("a refresh came back for another subject"));
    }
    *grant = checked;
    Ok(identity)
}

#[async_trait]
impl<S: OAuthServer> Protocol for S {
    fn external(&self) -> Option<&ExternalUsers> {
        Some(&self.client().users)
    }

    fn redirect(&self) -> Option<&dyn RedirectFlow> {
        Some(self)
    }

    fn openid(&self) -> Option<&dyn OpenId> {
        self.as_openid()
    }

    async fn recheck(
        &self,
        state: &mut ProviderState,
        known: &Identity,
        at: &dyn Checkpoint,
        now: Time,
    ) -> Result<Recheck, Refusal> {
        let Some(grant) = &mut state.grant else { return Ok(Recheck::Unknown) };
        let is_offline = self.access(grant) != GrantAccess::Online;
        if grant.refresh_token.is_none() && !is_offline {
            grant.expires_in = None;
            return Ok(Recheck::Unknown);
        }
        match refresh(self, grant, known, at, now).await {
            Err(refusal) if is_offline && !refusal.is_fault() => Ok(Recheck::Refused(refusal)),
            outcome => outcome.map(Recheck::Confirmed),
        }
    }

    /// Sends a made-up code. A provider that refuses the code, and not the client, knows this client.
    async fn check_online(&self, redirect_uri: &str) -> Result<Option<String>, Refusal> {
        let is_offline = self.check_metadata().await?;
        let answer = exchange(self, &keys::random_secret(), redirect_uri, &keys::random_secret()).await;
        answer.err().filter(Refusal::is_fault).map_or(Ok(()), Err)?;
        Ok(Some(match is_offline {
            true => "it answers".into(),
            false => format!(
                "it answers; with no `offline_access`, someone removed there keeps their tokens and terminals for \
                 `confirm_within` ({})",
                Period(self.client().users.confirm_within)
            ),
        }))
    }
}

#[async_trait]
impl<S: OAuthServer> RedirectFlow for S {
    async fn begin(&self, request: &AuthorizationRequest<'_>, state: &str) -> Result<Url, Refusal> {
        let Authorization { mut url, default_scopes, account_prompt } = self.authorization(&request.nonce).await?;
        let client = self.client();
        let mut more = client.auth_params.clone();
        if request.asks_again {
            let prompt = more.entry("prompt".into()).or_default();
            if !prompt.contains(account_prompt) {
                *prompt = format!("{account_prompt} {prompt}").trim_end().to_owned();
            }
        }
        let scope = client.scopes.as_ref().map_or(default_scopes.into(), |scopes| scopes.join(" "));
        url.query_pairs_mut()
            .append_pair("response_type", "code")
            .append_pair("client_id", &client.id)
            .append_pair("redirect_uri", request.redirect_uri)
            .extend_pairs((!scope.is_empty() || !default_scopes.is_empty()).then_some(("scope", scope)))
            .append_pair("state", state)
            .append_pair("code_challenge", &keys::encode(keys::sha256(&request.verifier)))
            .append_pair("code_challenge_method", "S256")
            .extend_pairs(more);
        Ok(url)
    }

    async fn finish(
        &self,
        request: &AuthorizationRequest<'_>,
        code: &str,
        issuer: Option<&str>,
        now: Time,
    ) -> Result<(Identity, Grant), Refusal> {
        self.check_issuer(issuer).await?;
        let tokens = exchange(self, code, request.redirect_uri, &request.verifier).await?;
        let (identity, mut grant) = self.identify(tokens, &request.nonce, now).await?;
        // A provider that cannot be made to ask for a password leaves its `auth_time` as it was.
        if request.asks_again && self.authorization(&request.nonce).await?.account_prompt != "login" {
            grant.authenticated_at = None;
        }
        Ok((identity, grant))
    }

    fn may_grant_offline(&self) -> bool {
        self.offers_offline_access()
    }

    fn access(&self, grant: &Grant) -> GrantAccess {
        grant.access.unwrap_or_else(|| self.default_access(grant))
    }
}
