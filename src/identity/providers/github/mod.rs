//! GitHub, its Enterprise Server, and Gitea: plain OAuth, then the REST API for the user, their email, organisations and teams.

use async_trait::async_trait;
use http::StatusCode;
use http::header::LINK;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use url::Url;

use super::oauth::{Authorization, ClientAuth, ClientKeys, OAuthClient, OAuthServer, TokenResponse};
use super::protocol::{ConfirmKey, Protocol};
use super::{Grant, Kind};
use crate::config::parser::{AdmissionKeys, CaKey, Diagnostic, Section, UserClaimKey};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::web::client::Reply;
use crate::policy::Identity;

const GITHUB: &str = "https://github.com";
const MAX_PAGES: usize = 50;

pub(super) const KIND: Kind = Kind {
    name: "github",
    label: "GitHub",
    keys: &[
        Settings::json_schema,
        ClientKeys::json_schema,
        CaKey::json_schema,
        AdmissionKeys::json_schema,
        ConfirmKey::json_schema,
        UserClaimKey::json_schema,
    ],
    build,
};

#[derive(Deserialize, JsonSchema)]
#[serde(default)]
struct Settings {
    /// The server's URL.
    url: String,
    /// The URL of the REST API. By default `<url>/api/v3`, or the host `api.` of github.com and ghe.com.
    api_url: Option<String>,
    /// The text between the organisation and the team in a group's name.
    team_separator: String,
}

impl Default for Settings {
    fn default() -> Self {
        Self { url: GITHUB.into(), api_url: None, team_separator: "/".into() }
    }
}

struct Github {
    client: OAuthClient,
    /// `<url>/login/oauth`, which is also how it names itself in a callback.
    oauth_url: String,
    api_url: String,
    team_separator: String,
}

fn build(section: &mut Section<'_>) -> Result<Box<dyn Protocol>, Diagnostic> {
    let Settings { url, api_url, team_separator } = section.read()?;
    let url = section.base_url("url", &url)?;
    let is_hosted = url == GITHUB || url.ends_with(".ghe.com");
    let default_api = if is_hosted { url.replacen("://", "://api.", 1) } else { format!("{url}/api/v3") };
    let api_url = api_url.map_or(Ok(default_api), |text| section.base_url("api_url", &text))?;
    section.expect_secret("client_secret");
    if section.table.contains_key("client_id") && !section.table.contains_key("client_secret") {
        return Err(section.missing("client_secret", "generate one in the app's settings on GitHub"));
    }
    let client = OAuthClient::new(section, &url)?.with_user_claim(section)?;
    Ok(Box::new(Github { client, oauth_url: format!("{url}/login/oauth"), api_url, team_separator }))
}

#[derive(Deserialize)]
struct GithubUser {
    id: u64,
    login: String,
    name: Option<String>,
}

#[derive(Deserialize)]
struct GithubEmail {
    email: String,
    primary: bool,
    verified: bool,
}

/// Gitea's have only a `name`, and so do its teams.
#[derive(Deserialize)]
struct Named {
    #[serde(alias = "slug")]
    login: Option<String>,
    name: Option<String>,
}

impl Named {
    fn id(self) -> Option<String> {
        self.login.or(self.name)
    }
}

#[derive(Deserialize)]
struct Membership {
    state: String,
    organization: Named,
}

#[derive(Deserialize)]
struct Team {
    #[serde(flatten)]
    team: Named,
    organization: Named,
}

#[async_trait]
impl OAuthServer for Github {
    fn client(&self) -> &OAuthClient {
        &self.client
    }

    async fn authorization(&self, _: &str) -> Result<Authorization, Refusal> {
        let url = Url::parse(&format!("{}/authorize", self.oauth_url)).map_err(Refusal::internal)?;
        Ok(Authorization { url, default_scopes: "read:org user:email", account_prompt: "select_account" })
    }

    async fn token_endpoint(&self) -> Result<(String, &[ClientAuth]), Refusal> {
        Ok((format!("{}/access_token", self.oauth_url), &[ClientAuth::Post]))
    }

    async fn check_issuer(&self, issuer: Option<&str>) -> Result<(), Refusal> {
        let wrong =
            |other| Err(self.client.refused(format!("the callback is from {other:?}, not {:?}", self.oauth_url)));
        issuer.filter(|issuer| *issuer != self.oauth_url).map_or(Ok(()), wrong)
    }

    async fn identify(&self, tokens: TokenResponse, _: &str, _: Time) -> Result<(Identity, Grant), Refusal> {
        let (grant, _) = tokens.into_grant();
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
}

impl Github {
    async fn user(&self, token: &str) -> Result<Identity, Refusal> {
        let user: GithubUser = self.get(&format!("{}/user", self.api_url), token).await?.json()?;
        let (emails, organisations, teams) = tokio::try_join!(
            self.all::<GithubEmail>("/user/emails?per_page=100", token),
            self.organisations(token),
            self.all::<Team>("/user/teams?per_page=100", token),
        )?;
        let email = emails.into_iter().find(|email| email.primary && email.verified).map(|email| email.email);
        let organisations = organisations.into_iter().filter_map(Named::id);
        let teams = teams
            .into_iter()
            .filter_map(|team| Some([team.organization.id()?, team.team.id()?].join(&self.team_separator)));
        let claims = [
            ("sub", json!(user.id.to_string())),
            ("preferred_username", json!(user.login)),
            ("name", json!(user.name)),
            ("email_verified", json!(email.is_some())),
            ("email", json!(email)),
            ("groups", organisations.chain(teams).collect()),
        ];
        Identity::new(claims.into_iter().map(|(name, value)| (name.to_owned(), value)).collect())
            .map_err(Refusal::internal)
    }

    fn is_gitea(&self) -> bool {
        self.api_url.ends_with("/api/v1")
    }

    async fn organisations(&self, token: &str) -> Result<Vec<Named>, Refusal> {
        if self.is_gitea() {
            return self.all("/user/orgs?per_page=100", token).await;
        }
        // `/user/orgs` is always empty for a GitHub App's token; memberships work for both kinds of app.
        let memberships = self.all::<Membership>("/user/memberships/orgs?state=active&per_page=100", token).await?;
        Ok(memberships
            .into_iter()
            .filter(|membership| membership.state == "active")
            .map(|membership| membership.organization)
            .collect())
    }

    async fn get(&self, url: &str, token: &str) -> Result<Reply<'_>, Refusal> {
        let reply = self.client.http.get_as(url, token).await?;
        if reply.status == StatusCode::UNAUTHORIZED {
            return Err(self.client.refused("GitHub says that the user's token is revoked"));
        }
        Ok(reply)
    }

    async fn all<T: DeserializeOwned>(&self, path: &str, token: &str) -> Result<Vec<T>, Refusal> {
        let mut items = Vec::new();
        let mut url = format!("{}{path}", self.api_url);
        for page in 1..=MAX_PAGES {
            let reply = self.get(&url, token).await?;
            if is_not_granted(&reply) {
                tracing::warn!(
                    provider = self.client.http.section,
                    path,
                    "the GitHub app has no permission to read this"
                );
                return Ok(items);
            }
            let before = items.len();
            items.extend(reply.json::<Vec<T>>()?);
            // Gitea gives a total, and does not always link to the next page.
            let total = reply.headers.get("x-total-count").and_then(|count| count.to_str().ok()?.parse::<usize>().ok());
            if self.is_gitea() {
                if items.len() == before || total.is_none_or(|total| items.len() >= total) {
                    return Ok(items);
                }
                url = format!("{}{path}&page={}", self.api_url, page + 1);
                continue;
            }
            let links =
                reply.headers.get(LINK).and_then(|links| parse_link_header::parse_with_rel(links.to_str().ok()?).ok());
            let Some(next) = links.and_then(|mut links| links.remove("next")) else { return Ok(items) };
            if !next.raw_uri.starts_with(&format!("{}/", self.api_url)) {
                return Err(self.client.http.fault(format!("the next page of {path} is outside {}", self.api_url)));
            }
            url = next.raw_uri;
        }
        Err(self.client.http.fault(format!("{path} has more than {MAX_PAGES} pages")))
    }
}

/// A rate limit is a 403 too, and must never read as "no groups", so only this one message counts.
fn is_not_granted(reply: &Reply<'_>) -> bool {
    reply.status == StatusCode::FORBIDDEN
        && String::from_utf8_lossy(&reply.body).contains("Resource not accessible by integration")
}
