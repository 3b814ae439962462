//! OAuth 2 without OpenID Connect: the config names the endpoints, and one API call describes the user.

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::oauth::{Authorization, ClientAuth, ClientKeys, OAuthClient, OAuthServer, TokenResponse};
use super::protocol::ConfirmKey;
use super::{Grant, GrantAccess, Kind, Protocol};
use crate::config::parser::{AdmissionKeys, CaKey, ClaimKeys, Diagnostic, Section};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::Claims;
use crate::policy::{Identity, claim};

pub(super) const KIND: Kind = Kind {
    name: "oauth2",
    label: "oauth2",
    keys: &[
        Settings::json_schema,
        ClientKeys::json_schema,
        CaKey::json_schema,
        AdmissionKeys::json_schema,
        ConfirmKey::json_schema,
        ClaimKeys::json_schema,
    ],
    build,
};

#[derive(Deserialize, JsonSchema)]
struct Settings {
    /// The authorization endpoint.
    #[schemars(required)]
    authorization_url: Option<String>,
    /// The token endpoint.
    #[schemars(required)]
    token_url: Option<String>,
    /// The API call that describes the user.
    #[schemars(required)]
    userinfo_url: Option<String>,
    /// The field with the user's permanent id, as a name or a dotted path. If you change it, every user gets a new
    /// account.
    #[serde(default = "default_user_claim")]
    user_claim: String,
}

fn default_user_claim() -> String {
    "id".into()
}

struct PlainOAuth {
    client: OAuthClient,
    authorization_url: Url,
    token_url: Url,
    userinfo_url: Url,
    /// The field that holds the user's stable id.
    id_claim: String,
}

fn build(section: &mut Section<'_>) -> Result<Box<dyn Protocol>, Diagnostic> {
    let settings: Settings = section.read()?;
    let fix = "copy it from the provider's API docs";
    let mut url = |key, text| section.optional_url(key, text)?.ok_or_else(|| section.missing(key, fix));
    let authorization_url = url("authorization_url", &settings.authorization_url)?;
    let token_url = url("token_url", &settings.token_url)?;
    let userinfo_url = url("userinfo_url", &settings.userinfo_url)?;
    let id_claim = settings.user_claim;
    // User 42 of one server, or by one field, is not user 42 of another.
    let server = format!("{}#{id_claim}", userinfo_url.origin().ascii_serialization());
    Ok(Box::new(PlainOAuth {
        client: OAuthClient::new(section, &server)?,
        authorization_url,
        token_url,
        userinfo_url,
        id_claim,
    }))
}

#[async_trait]
impl OAuthServer for PlainOAuth {
    fn client(&self) -> &OAuthClient {
        &self.client
    }

    async fn authorization(&self, _: &str) -> Result<Authorization, Refusal> {
        Ok(Authorization { url: self.authorization_url.clone(), default_scopes: "", account_prompt: "consent" })
    }

    async fn token_endpoint(&self) -> Result<(String, &[ClientAuth]), Refusal> {
        Ok((self.token_url.to_string(), &[ClientAuth::Basic, ClientAuth::Post]))
    }

    /// The config names no issuer, so only its origin can be compared.
    async fn check_issuer(&self, issuer: Option<&str>) -> Result<(), Refusal> {
        let is_its =
            |url: Url| [&self.authorization_url, &self.token_url].iter().any(|known| known.origin() == url.origin());
        let foreign = issuer.filter(|issuer| !Url::parse(issuer).is_ok_and(is_its));
        foreign.map_or(Ok(()), |other| Err(self.client.refused(format!("the callback is from {other:.200}"))))
    }

    async fn identify(&self, tokens: TokenResponse, _: &str, _: Time) -> Result<(Identity, Grant), Refusal> {
        let access = tokens.ends_with_browser_session().then_some(GrantAccess::Online);
        let grant = Grant { access, ..tokens.into_grant().0 };
        Ok((self.user(&grant.access_token).await?, grant))
    }

    async fn identify_again(
        &self,
        grant: &mut Grant,
        _: Option<String>,
        _: &Identity,
        _: Time,
    ) -> Result<Identity, Refusal> {
        self.user(&grant.access_token).await
    }

    /// An access token that expires, with no refresh token, cannot be used to ask again.
    fn default_access(&self, grant: &Grant) -> GrantAccess {
        match (&grant.refresh_token, grant.expires_in) {
            (None, Some(_)) => GrantAccess::Online,
            _ => GrantAccess::Offline,
        }
    }
}

impl PlainOAuth {
    async fn user(&self, token: &str) -> Result<Identity, Refusal> {
        let reply = self.client.http.get_as(self.userinfo_url.as_str(), token).await?;
        if reply.is_refusal() {
            return Err(self.client.refused(format!("`userinfo_url` answered {} to the access token", reply.status)));
        }
        let mut claims: Claims = reply.json()?;
        let id = match claim(&claims, &self.id_claim) {
            Some(Value::String(id)) => id.clone(),
            Some(Value::Number(id)) if !id.is_f64() => id.to_string(),
            _ => {
                let name = &self.id_claim;
                let fields = claims.keys().take(30).collect::<Vec<_>>();
                return Err(self
                    .client
                    .http
                    .fault(format!("the user has no `{name}`; set `user_claim` to one of {fields:?}")));
            }
        };
        claims.insert("sub".into(), id.into());
        for (standard, others) in
            [("preferred_username", ["username", "login"]), ("email_verified", ["verified", "verified_email"])]
        {
            if let Some(value) = others.iter().find_map(|name| claims.get(*name)).cloned() {
                claims.entry(standard).or_insert(value);
            }
        }
        let identity = self.client.identity(claims, token)?;
        match self.id_claim == "email" && identity.verified_email().is_none() {
            true => Err(self.client.refused("`user_claim` is an email that is not verified; see `trust_email`")),
            false => Ok(identity),
        }
    }
}
