//! OpenID Connect.

mod logout;

use http::Method;
use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use schemars::JsonSchema;
use secrecy::ExposeSecret;
use serde::Deserialize;

use super::oauth::{Authorization, ClientAuth, ClientKeys, EndpointKeys, OAuthClient, OAuthServer, TokenResponse};
use super::protocol::{ConfirmKey, OpenId, Protocol};
use super::{Discovery, Grant, GrantAccess, Kind};
use crate::config::parser::{AdmissionKeys, CaKey, ClaimKeys, Diagnostic, OneOrMany, Section, UserClaimKey, on};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::{self, Claims, ExpectedClaims, Jwks, PublicKey, UnverifiedJwt, VerifiedJwt};
use crate::platform::web::client::{Reply, accepting};
use crate::policy::Identity;
use crate::policy::ProviderMfa;

/// How far behind ours a provider's clock may be.
const SKEW: Duration = Duration::from_secs(60);
/// Claims about one token rather than about the user.
const PASSING: [&str; 14] = [
    "iat",
    "exp",
    "nbf",
    "jti",
    "nonce",
    "at_hash",
    "c_hash",
    "s_hash",
    "sid",
    "session_state",
    "auth_time",
    "aio",
    "rh",
    "uti",
];

const GOOGLE: &str = "https://accounts.google.com";

pub(super) const KIND: Kind = Kind {
    name: "oidc",
    label: "oidc",
    keys: &[
        Settings::json_schema,
        EndpointKeys::json_schema,
        ClientKeys::json_schema,
        CaKey::json_schema,
        AdmissionKeys::json_schema,
        ConfirmKey::json_schema,
        ClaimKeys::json_schema,
        UserClaimKey::json_schema,
    ],
    build,
};

#[derive(Deserialize, JsonSchema)]
struct Settings {
    /// The issuer URL.
    #[schemars(required)]
    issuer: Option<String>,
    /// The URL of the discovery document, if Doorward cannot reach it under `issuer`.
    discovery_url: Option<String>,
    /// Adds the userinfo endpoint's claims, as JSON or a signed JWT, to those of the ID token.
    #[serde(default = "on")]
    userinfo: bool,
    /// Logout also signs the user out at the provider. By default, only if there are `logout_params`.
    end_session: Option<bool>,
    /// More parameters for the redirect at logout. An empty value removes one of the usual ones.
    logout_params: Option<BTreeMap<String, String>>,
    /// ID tokens' `amr` values that count as a second factor.
    #[serde(default)]
    second_factor_amr: OneOrMany<String>,
    /// ID tokens' `acr` values that count as a second factor.
    #[serde(default)]
    second_factor_acr: OneOrMany<String>,
}

pub struct Oidc {
    client: OAuthClient,
    discovery: Discovery,
    jwks: Jwks,
    userinfo: bool,
    end_session: bool,
    logout_params: BTreeMap<String, String>,
    mfa: ProviderMfa,

    /// Whether its grants outlive the user's session there, with no scope for that.
    is_always_offline: bool,
}

fn build(section: &mut Section<'_>) -> Result<Box<dyn Protocol>, Diagnostic> {
    let Settings { issuer, discovery_url, .. } = section.read()?;
    let issuer = issuer.ok_or_else(|| section.missing("issuer", r#"add issuer = "https://id.example.com""#))?;
    section.url("issuer", &issuer)?;
    let discovery = Discovery::of(section, &issuer, &discovery_url)?.or_endpoints(section)?;
    let oidc = Oidc::new(section, discovery)?;
    if !oidc.client.auth_params.contains_key("access_type") {
        advise_on_offline_access(section, &oidc);
    }
    Ok(Box::new(oidc))
}

fn advise_on_offline_access(section: &mut Section<'_>, oidc: &Oidc) {
    let issuer = &oidc.discovery.issuer;
    let is_keycloak = issuer.trim_end_matches('/').rsplit('/').nth(1) == Some("realms");
    let cause = "with no offline access, someone removed at the provider keeps their tokens and terminals for \
                 `confirm_within`; and if it issues no refresh token either, their session until it ends";
    if issuer == GOOGLE {
        section.warn("issuer", cause, r#"add auth_params = { access_type = "offline", prompt = "consent" }"#);
    } else if oidc.client.lacks_scope("offline_access") && !section.table.contains_key("confirm_within") {
        section.warn("scopes", cause, "add `offline_access`, or shorten `confirm_within`");
    } else if is_keycloak && oidc.client.scopes.is_none() {
        let cause = "Doorward asks for `offline_access`. When that starts a user's session, Keycloak 26.1 and later end \
                     the session at once, so the user must sign in again for their next app";
        let fix = r#"to keep single sign-on, add scopes = ["openid", "email", "profile"] and confirm_within = "1d"; to keep offline access, list `offline_access` in `scopes` too"#;
        section.warn("issuer", cause, fix);
    }
}

#[async_trait]
impl OAuthServer for Oidc {
    fn client(&self) -> &OAuthClient {
        &self.client
    }

    async fn authorization(&self, nonce: &str) -> Result<Authorization, Refusal> {
        let url = self.discovery.metadata(&self.client.http).await?.authorization_endpoint.clone();
        let mut url = url.ok_or_else(|| self.client.http.fault("discovery names no authorization_endpoint"))?;
        url.query_pairs_mut().append_pair("nonce", nonce);
        let has_offline = self.asks_for_offline_scope().await?;
        Ok(Authorization {
            url,
            default_scopes: if has_offline { "openid email profile offline_access" } else { "openid email profile" },
            // Google refuses `login`, and GitLab `select_account`.
            account_prompt: if self.discovery.issuer == GOOGLE { "select_account" } else { "login" },
        })
    }

    async fn token_endpoint(&self) -> Result<(String, &[ClientAuth]), Refusal> {
        let metadata = self.discovery.metadata(&self.client.http).await?;
        let url = metadata.token_endpoint.clone();
        let url = url.ok_or_else(|| self.client.http.fault("discovery names no token_endpoint"))?;
        let offers = |wanted: &str| metadata.token_endpoint_auth_methods_supported.iter().any(|name| name == wanted);
        let ways: &[_] = match (offers("client_secret_basic"), offers("client_secret_post")) {
            (true, false) => &[ClientAuth::Basic],
            (false, true) => &[ClientAuth::Post],
            _ => &[ClientAuth::Basic, ClientAuth::Post],
        };
        Ok((url.into(), ways))
    }

    async fn check_issuer(&self, issuer: Option<&str>) -> Result<(), Refusal> {
        let is_required =
            self.discovery.metadata(&self.client.http).await?.authorization_response_iss_parameter_supported;
        if issuer.map_or(is_required, |issuer| issuer != self.discovery.issuer) {
            return Err(self.client.refused(self.discovery.mismatch(issuer.unwrap_or_default(), &self.client.http)));
        }
        Ok(())
    }

    async fn identify(&self, tokens: TokenResponse, nonce: &str, now: Time) -> Result<(Identity, Grant), Refusal> {
        let access = tokens.access(self.asks_for_offline_scope().await?);
        let (mut grant, id_token) = tokens.into_grant();
        grant.access = Some(access).filter(|_| !self.is_always_offline);
        let id_token = id_token.ok_or_else(|| self.client.http.fault("the token endpoint sent no ID token"))?;
        let verified = self.verify_id_token(&id_token, now).await?;
        if !keys::same(verified.text("nonce").unwrap_or_default(), nonce) {
            return Err(self.client.refused("the ID token's nonce is not this sign-in's"));
        }
        grant.authenticated_at = verified.time("auth_time").ok().flatten();
        grant.assurance = self.mfa.assurance(verified.claims(), grant.authenticated_at.map_or(now, |at| at.min(now)));
        grant.sid = verified.text("sid").map(str::to_owned);
        grant.id_token = Some(id_token);
        Ok((self.identity(verified.into_claims(), &mut grant).await?, grant))
    }

    /// A refresh need not bring an ID token. Then what is `known` stands in, which may be newer than this grant.
    async fn identify_again(
        &self,
        grant: &mut Grant,
        jwt: Option<String>,
        known: &Identity,
        now: Time,
    ) -> Result<Identity, Refusal> {
        let mut claims = known.claims.clone();
        claims.retain(|name, _| name == "sub" || !grant.from_userinfo.contains(name));
        if let Some(id_token) = jwt {
            claims = self.verify_id_token(&id_token, now).await?.into_claims();
            grant.id_token = Some(id_token);
        }
        self.identity(claims, grant).await
    }

    fn default_access(&self, grant: &Grant) -> GrantAccess {
        match grant.refresh_token {
            Some(_) if self.is_always_offline => GrantAccess::Offline,
            Some(_) if self.offers_offline_access() => GrantAccess::Unconfirmed,
            _ => GrantAccess::Online,
        }
    }

    fn offers_offline_access(&self) -> bool {
        self.is_always_offline || !self.client.lacks_scope("offline_access")
    }

    async fn check_metadata(&self) -> Result<bool, Refusal> {
        self.discovery.jwks(&self.client.http).await?;
        Ok(self.is_always_offline || self.asks_for_offline_scope().await?)
    }

    fn as_openid(&self) -> Option<&dyn OpenId> {
        Some(self)
    }
}

impl Oidc {
    pub fn new(section: &mut Section<'_>, discovery: Discovery) -> Result<Self, Diagnostic> {
        let client = OAuthClient::new(section, &discovery.issuer)?.with_user_claim(section)?;
        if client.lacks_scope("openid") {
            return Err(section.error("scopes", "OpenID Connect needs the scope `openid`", "add it to the list"));
        }
        let settings: Settings = section.read()?;
        Ok(Self {
            is_always_offline: client.auth_params.get("access_type").is_some_and(|value| value == "offline"),
            userinfo: settings.userinfo,
            end_session: settings.end_session.unwrap_or(settings.logout_params.is_some()),
            logout_params: settings.logout_params.unwrap_or_default(),
            mfa: ProviderMfa { amr: settings.second_factor_amr.0, acr: settings.second_factor_acr.0 },
            jwks: Jwks::default(),
            client,
            discovery,
        })
    }

    pub fn always_offline(self) -> Self {
        Self { is_always_offline: true, ..self }
    }

    async fn asks_for_offline_scope(&self) -> Result<bool, Refusal> {
        let offered = &self.discovery.metadata(&self.client.http).await?.scopes_supported;
        Ok(self.client.scopes.as_ref().unwrap_or(offered).iter().any(|scope| scope == "offline_access"))
    }

    async fn identity(&self, mut claims: Claims, grant: &mut Grant) -> Result<Identity, Refusal> {
        let metadata = self.discovery.metadata(&self.client.http).await?;
        if let Some(url) = metadata.userinfo_endpoint.as_ref().filter(|_| self.userinfo) {
            let request = self.client.http.request(Method::GET, url.as_str())?.bearer_auth(&grant.access_token);
            let reply = self.client.http.send(accepting(request, "application/json, application/jwt")).await?;
            if reply.is_refusal() {
                let section = &self.client.http.section;
                let hint = format!("if it does so for everyone, set `{section}.userinfo = false`");
                return Err(self.client.refused(format!("userinfo refused a new access token; {hint}")));
            }
            let more = self.read_userinfo(&reply).await?;
            if more.get("sub") != claims.get("sub") {
                return Err(self.client.http.fault("userinfo describes another subject than the ID token"));
            }
            // The ID token's "verified" is about the ID token's address.
            if more.get("email").is_some_and(|email| claims.get("email") != Some(email)) {
                claims.retain(|name, _| name != "email_verified" && name != "xms_edov");
            }
            grant.from_userinfo = more.keys().cloned().collect();
            claims.extend(more);
        }
        claims.retain(|name, _| !PASSING.contains(&name.as_str()));
        self.client.identity(claims, &grant.access_token)
    }

    /// It is JSON, or a JWT if the client is registered for signed responses.
    async fn read_userinfo(&self, reply: &Reply<'_>) -> Result<Claims, Refusal> {
        let text = str::from_utf8(reply.body.trim_ascii()).ok().filter(|_| reply.status.is_success());
        let Some(jwt) = text.and_then(|text| UnverifiedJwt::parse(text).ok()) else { return reply.json() };
        let bad = |cause: String| self.client.http.fault(format!("the signed userinfo is refused: {cause}"));
        let verified = self.check_signature(&jwt).await?.map_err(bad)?;
        // These two are only recommended.
        let is_for_another =
            verified.claims().contains_key("aud") && !verified.has_audience(std::slice::from_ref(&self.client.id));
        if is_for_another || verified.text("iss").is_some_and(|issuer| issuer != self.discovery.issuer) {
            return Err(bad("it names another issuer or client".into()));
        }
        Ok(verified.into_claims())
    }

    /// The outer error is a fault; the inner one says why the token is bad.
    async fn check_signature(&self, jwt: &UnverifiedJwt<'_>) -> Result<Result<VerifiedJwt, String>, Refusal> {
        // More people know the client secret than the provider's key, so it counts only if the provider has no other.
        let offered = &self.discovery.metadata(&self.client.http).await?.id_token_signing_alg_values_supported;
        let signs_with_secret = !offered.is_empty() && offered.iter().all(|name| name.starts_with("HS"));
        match &self.client.secret {
            Some(secret) if signs_with_secret => {
                Ok(PublicKey::from_secret(secret.expose_secret()).and_then(|key| jwt.verify(&[key])))
            }
            _ => self.jwks.verify(jwt, self.discovery.jwks(&self.client.http)).await,
        }
    }

    /// The same, with its issuer and audience.
    async fn verify(&self, jwt: &UnverifiedJwt<'_>, now: Time) -> Result<Result<VerifiedJwt, String>, Refusal> {
        let verified = self.check_signature(jwt).await?;
        let audiences = std::slice::from_ref(&self.client.id);
        let expected = ExpectedClaims { issuer: &self.discovery.issuer, audiences, section: &self.client.http.section };
        Ok(verified.and_then(|verified| verified.check(&expected, now).map(|()| verified)))
    }

    async fn verify_id_token(&self, text: &str, now: Time) -> Result<VerifiedJwt, Refusal> {
        let bad = |cause: String| self.client.http.fault(format!("the ID token is refused: {cause}"));
        let verified = self.verify(&UnverifiedJwt::parse(text).map_err(bad)?, now).await?.map_err(bad)?;
        if verified.expires_at().map_err(bad)? + SKEW <= now {
            return Err(bad("it has expired; check both clocks".into()));
        }
        if verified.text("azp").is_some_and(|party| party != self.client.id) {
            return Err(bad("its `azp` names another client".into()));
        }
        Ok(verified)
    }
}
