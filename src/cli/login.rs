//! `doorward login`, `token` and `logout`: a device flow client, so it works over SSH.

use std::time::Duration;

use http::header::LOCATION;
use http::{Method, StatusCode};
use reqwest::RequestBuilder;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::keyring::{Keyring, Saved};
use super::reach::{trusted_certificates, unreachable};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::web::client::{HttpClient, Reply};

const CLIENT: &str = "doorward-cli";
const WELL_KNOWN: &str = "/.well-known/oauth-authorization-server";
const TIMEOUT: Duration = Duration::from_secs(45);
const CHECK_TIMEOUT: Duration = Duration::from_secs(5);

/// A running Doorward, as the user names it.
pub struct Gateway {
    url: Url,
    pub origin: String,
    pub remote: HttpClient,
}

#[derive(Deserialize)]
struct Metadata {
    device_authorization_endpoint: Option<String>,
    token_endpoint: String,
    revocation_endpoint: String,
}

#[derive(Deserialize)]
struct Opened {
    device_code: String,
    user_code: String,
    verification_uri_complete: String,
    expires_in: u64,
    interval: u64,
}

#[derive(Deserialize)]
struct Pair {
    access_token: String,
    refresh_token: String,
    expires_in: u64,
}

#[derive(Deserialize)]
struct OAuthError {
    error: String,
    #[serde(default)]
    error_description: String,
}

impl Pair {
    fn saved(self, token_endpoint: String, revocation_endpoint: String) -> Saved {
        let life = Duration::from_secs(self.expires_in);
        let renew_at =
            Time::now() + life.saturating_sub((life / 2).clamp(Duration::from_secs(2), Duration::from_secs(60)));
        Saved {
            token_endpoint,
            revocation_endpoint,
            access_token: self.access_token,
            refresh_token: self.refresh_token,
            renew_at,
        }
    }
}

/// Text from a server, safe to put on a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect()
}

impl Gateway {
    pub fn new(text: &str) -> Result<Self, String> {
        let url = Url::parse(&if text.contains("://") { text.into() } else { format!("https://{text}") });
        let url = url.ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| format!("{text:?} is not a URL; write one such as https://app.example.com"))?;
        let origin = url.origin().ascii_serialization();
        let ca = if url.scheme() == "https" { trusted_certificates()? } else { Vec::new() };
        Ok(Self { remote: HttpClient::new(&origin, &ca, TIMEOUT), url, origin })
    }

    /// Where its endpoints are: under the URL's path, or else under the usual prefix.
    pub fn base_url(&self) -> String {
        format!(
            "{}{}",
            self.origin,
            Some(self.url.path().trim_end_matches('/')).filter(|path| !path.is_empty()).unwrap_or("/_auth")
        )
    }

    async fn send(&self, request: Result<RequestBuilder, Refusal>) -> Result<Reply<'_>, String> {
        let request = request.map_err(|refusal| refusal.to_string())?;
        self.remote.send(request).await.map_err(|refusal| unreachable(&self.origin, &refusal.to_string()))
    }

    async fn metadata(&self) -> Result<Metadata, String> {
        let mut message = String::new();
        for prefix in [self.url.path().trim_end_matches('/'), "/_auth", ""] {
            let url = format!("{}{WELL_KNOWN}{prefix}", self.origin);
            let reply = self.send(self.remote.request(Method::GET, &url)).await?;
            match reply.json() {
                Ok(metadata) => return Ok(metadata),
                Err(cause) => {
                    message = format!("no Doorward offers a sign-in there ({cause}); {}", self.advice(&reply))
                }
            }
        }
        Err(message)
    }

    /// For an answer that is not the metadata.
    fn advice(&self, reply: &Reply<'_>) -> String {
        let location = reply.headers.get(LOCATION).and_then(|to| Url::parse(to.to_str().ok()?).ok());
        let moved = location.filter(|to| to.path().starts_with(WELL_KNOWN) && to.origin() != self.url.origin());
        match moved {
            Some(to) => format!("it redirects to {}, so use that URL", to.origin().ascii_serialization()),
            None if reply.status.is_server_error() || reply.status == StatusCode::TOO_MANY_REQUESTS => {
                "it or a proxy in front of it is down or busy, so try again later".into()
            }
            None => "if its `prefix` was changed, add that to the URL".into(),
        }
    }

    /// The outer error is a fault, which may pass; the inner one is the server's no.
    async fn post<T: DeserializeOwned>(
        &self,
        url: &str,
        form: &[(&str, &str)],
    ) -> Result<Result<T, OAuthError>, String> {
        if self.url.scheme() == "https" && !url.starts_with("https://") {
            return Err(format!("{} names an endpoint that is not https; its `public_url` is wrong", self.origin));
        }
        let form = [form, &[("client_id", CLIENT)]].concat();
        let reply = self.send(self.remote.request(Method::POST, url).map(|request| request.form(&form))).await?;
        let answer = serde_json::from_slice(&reply.body).map_or_else(|_| reply.json().map(Ok), |error| Ok(Err(error)));
        answer.map_err(|refusal| refusal.to_string())
    }

    pub async fn login(&self, scopes: &[String]) -> Result<(), String> {
        // A damaged file is better found before the trip to the browser.
        drop(Keyring::open()?);
        let metadata = self.metadata().await?;
        let off = "signing in from a terminal is turned off there; create a token on the account page instead";
        let endpoint = metadata.device_authorization_endpoint.ok_or(off)?;
        let opened = self.post::<Opened>(&endpoint, &[("scope", &scopes.join(" "))]).await?;
        let opened = opened.map_err(|no| printable(&no.error_description))?;
        let link = printable(&opened.verification_uri_complete);
        let code = printable(&opened.user_code);
        super::print(&format!(
            "Open this link in a browser, on any device:\n\n    {link}\n\nCheck that it shows the code {code}."
        ))?;
        let pair = self.wait_for_answer(&metadata.token_endpoint, &opened).await?;
        let mut keyring = Keyring::open()?;
        let old = keyring
            .gateways
            .insert(self.origin.clone(), pair.saved(metadata.token_endpoint, metadata.revocation_endpoint));
        keyring.save()?;
        if let Some(old) = old {
            _ = self.revoke(&old).await;
        }
        super::print(&format!("Signed in to {0}. `doorward token {0}` prints a token for curl.", self.origin))
    }

    async fn wait_for_answer(&self, endpoint: &str, opened: &Opened) -> Result<Pair, String> {
        let form =
            [("grant_type", "urn:ietf:params:oauth:grant-type:device_code"), ("device_code", &opened.device_code)];
        let end = Time::now() + Duration::from_secs(opened.expires_in);
        let mut interval = opened.interval.clamp(1, 60);
        while Time::now() < end {
            tokio::time::sleep(Duration::from_secs(interval)).await;
            match self.post(endpoint, &form).await {
                Ok(Ok(pair)) => return Ok(pair),
                Ok(Err(no)) if no.error == "authorization_pending" => {}
                Ok(Err(no)) if no.error == "slow_down" => interval += 5,
                Ok(Err(no)) => return Err(printable(&no.error_description)),
                Err(fault) => eprintln!("warning: {fault}; still trying"),
            }
        }
        Err("the code has expired; run the command again".into())
    }

    fn sign_in_hint(&self) -> String {
        format!("run `doorward login {}`", self.origin)
    }

    /// The saved sign-in, with an access token that is good for a while yet.
    pub async fn signed_in(&self) -> Result<Saved, String> {
        self.sign_in_without(None).await
    }

    /// The same, having asked whether the gateway still takes the token. If it does not say so soon, it does.
    pub async fn checked_sign_in(&self) -> Result<Saved, String> {
        let saved = self.signed_in().await?;
        match tokio::time::timeout(CHECK_TIMEOUT, self.is_refused(&saved)).await {
            // A new token helps if only its signing key was revoked. Otherwise the refresh says why there is none.
            Ok(Ok(true)) => self.sign_in_without(Some(&saved.access_token)).await,
            _ => Ok(saved),
        }
    }

    async fn is_refused(&self, saved: &Saved) -> Result<bool, Refusal> {
        let session = format!("{}/session", saved.token_endpoint.trim_end_matches("/oauth/token"));
        let mut reply = self.remote.get_as(&format!("{session}/check"), &saved.access_token).await?;
        // An older gateway has no such check.
        if reply.status == StatusCode::NOT_FOUND {
            reply = self.remote.get_as(&session, &saved.access_token).await?;
            return Ok(reply.status == StatusCode::UNAUTHORIZED);
        }
        Ok(matches!(reply.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN))
    }

    async fn sign_in_without(&self, dead_token: Option<&str>) -> Result<Saved, String> {
        let mut keyring = Keyring::open()?;
        let saved = keyring
            .gateways
            .remove(&self.origin)
            .ok_or_else(|| format!("you are not signed in; {}", self.sign_in_hint()))?;
        if Time::now() < saved.renew_at && dead_token != Some(&saved.access_token) {
            return Ok(saved);
        }
        let form = [("grant_type", "refresh_token"), ("refresh_token", &saved.refresh_token)];
        let pair = self.post::<Pair>(&saved.token_endpoint, &form).await?;
        let pair =
            pair.map_err(|no| format!("{} To do so, {}", printable(&no.error_description), self.sign_in_hint()))?;
        let saved = pair.saved(saved.token_endpoint, saved.revocation_endpoint);
        keyring.gateways.insert(self.origin.clone(), saved.clone());
        keyring.save().map(|()| saved)
    }

    pub async fn logout(&self) -> Result<(), String> {
        let mut keyring = Keyring::open()?;
        let Some(saved) = keyring.gateways.remove(&self.origin) else {
            return super::print(&format!("You were not signed in to {}.", self.origin));
        };
        // Forgetting a sign-in that still works would leave no way to end it from here.
        self.revoke(&saved).await.map_err(|fault| format!("{fault}; you are still signed in, so try again"))?;
        keyring.save()?;
        super::print(&format!("Signed out of {}.", self.origin))
    }

    async fn revoke(&self, saved: &Saved) -> Result<(), String> {
        let answer =
            self.post::<serde_json::Value>(&saved.revocation_endpoint, &[("token", &saved.refresh_token)]).await?;
        answer.map(drop).map_err(|no| printable(&no.error_description))
    }
}
