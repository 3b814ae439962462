//! GitHub and GitHub Enterprise: plain OAuth, then the REST API for the user, their email, organisations and teams.

use http::StatusCode;
use http::header::LINK;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use url::Url;

use super::token_endpoint::{self, ClientAuth, Form, Tokens};
use super::{Authorization, Grant, refused};
use crate::base::refusal::Refusal;
use crate::config::OAuth;
use crate::policy::Identity;
use crate::web::client::{HttpClient, Reply};

const MAX_PAGES: usize = 50;

pub(super) struct Github {
    /// `<url>/login/oauth`, which is also how it names itself in a callback.
    oauth_url: String,
    api_url: String,
    settings: OAuth,
    remote: HttpClient,
}

#[derive(Deserialize)]
struct User {
    id: u64,
    login: String,
    name: Option<String>,
}

#[derive(Deserialize)]
struct Email {
    email: String,
    primary: bool,
    verified: bool,
}

#[derive(Deserialize)]
struct Organisation {
    login: String,
}

#[derive(Deserialize)]
struct Membership {
    state: String,
    organization: Organisation,
}

#[derive(Deserialize)]
struct Team {
    slug: String,
    organization: Organisation,
}

impl Github {
    pub fn new(url: &str, api_url: &str, settings: &OAuth, remote: HttpClient) -> Self {
        Self { oauth_url: format!("{url}/login/oauth"), api_url: api_url.into(), settings: settings.clone(), remote }
    }

    pub fn authorization(&self) -> Result<Authorization, Refusal> {
        let url = Url::parse(&format!("{}/authorize", self.oauth_url)).map_err(Refusal::internal)?;
        Ok(Authorization { url, scopes: "read:org user:email", account_prompt: "select_account" })
    }

    pub async fn tokens(&self, form: &Form<'_>) -> Result<Tokens, Refusal> {
        token_endpoint::call(
            &self.remote,
            &format!("{}/access_token", self.oauth_url),
            &self.settings,
            ClientAuth::Body,
            form,
        )
        .await
    }

    pub async fn redeem(&self, form: &Form<'_>, issuer: Option<&str>) -> Result<(Identity, Grant), Refusal> {
        if let Some(other) = issuer.filter(|issuer| *issuer != self.oauth_url) {
            return Err(refused(format!(
                "{}: the callback is from {other:?}, not {:?}",
                self.remote.section, self.oauth_url
            )));
        }
        let (grant, _) = self.tokens(form).await?.into_grant();
        Ok((self.identify(&grant.access_token).await?, grant))
    }

    pub async fn identify(&self, token: &str) -> Result<Identity, Refusal> {
        let user: User = self.get(&format!("{}/user", self.api_url), token).await?.json()?;
        // `/user/orgs` is always empty for a GitHub App's token; memberships work for both kinds of app.
        let (emails, memberships, teams) = tokio::try_join!(
            self.all::<Email>("/user/emails?per_page=100", token),
            self.all::<Membership>("/user/memberships/orgs?state=active&per_page=100", token),
            self.all::<Team>("/user/teams?per_page=100", token),
        )?;
        let email = emails.into_iter().find(|email| email.primary && email.verified).map(|email| email.email);
        let organisations =
            memberships.into_iter().filter(|own| own.state == "active").map(|own| own.organization.login);
        let teams =
            teams.into_iter().map(|team| [team.organization.login, team.slug].join(&self.settings.team_separator));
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

    async fn get(&self, url: &str, token: &str) -> Result<Reply<'_>, Refusal> {
        let reply = self.remote.get_as(url, token).await?;
        if reply.status == StatusCode::UNAUTHORIZED {
            return Err(refused(format!("{}: GitHub says that the user's token is revoked", self.remote.section)));
        }
        Ok(reply)
    }

    async fn all<T: DeserializeOwned>(&self, path: &str, token: &str) -> Result<Vec<T>, Refusal> {
        let mut items = Vec::new();
        let mut url = format!("{}{path}", self.api_url);
        for _ in 0..MAX_PAGES {
            let reply = self.get(&url, token).await?;
            if is_not_granted(&reply) {
                tracing::warn!(provider = self.remote.section, path, "the GitHub app has no permission to read this");
                return Ok(items);
            }
            items.extend(reply.json::<Vec<T>>()?);
            let links =
                reply.headers.get(LINK).and_then(|links| parse_link_header::parse_with_rel(links.to_str().ok()?).ok());
            let Some(next) = links.and_then(|mut links| links.remove("next")) else { return Ok(items) };
            if !next.raw_uri.starts_with(&format!("{}/", self.api_url)) {
                return Err(self.remote.fault(format!("the next page of {path} is outside {}", self.api_url)));
            }
            url = next.raw_uri;
        }
        Err(self.remote.fault(format!("{path} has more than {MAX_PAGES} pages")))
    }
}

/// A rate limit is a 403 too, and must never read as "no groups", so only this one message counts.
fn is_not_granted(reply: &Reply<'_>) -> bool {
    reply.status == StatusCode::FORBIDDEN
        && String::from_utf8_lossy(&reply.body).contains("Resource not accessible by integration")
}
