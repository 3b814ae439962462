//! Calls to providers and issuers, each bounded in time and size.

use std::sync::OnceLock;
use std::time::Duration;

use http::header::ACCEPT;
use http::{HeaderMap, Method, StatusCode};
use rustls::pki_types::CertificateDer;
use secrecy::{ExposeSecret, SecretString};
use serde::de::DeserializeOwned;
use url::Url;

use crate::platform::base::refusal::{Refusal, with_sources};
use crate::platform::keys::Trust;

const MAX_REPLY: usize = 1 << 20;

/// A bearer token that one server wants before it shows its documents.
pub struct ServerToken {
    /// Only this URL's origin is sent the token.
    pub server: Url,
    pub read: Box<dyn Fn() -> SecretString + Send + Sync>,
}

pub struct HttpClient {
    /// The config section that it serves, for messages.
    pub section: String,
    ca: Vec<CertificateDer<'static>>,
    pub timeout: Duration,
    pub token: Option<ServerToken>,
    client: OnceLock<Result<reqwest::Client, String>>,
}

impl HttpClient {
    pub fn new(section: &str, ca: &[CertificateDer<'static>], timeout: Duration) -> Self {
        Self { section: section.into(), ca: ca.to_vec(), timeout, token: None, client: OnceLock::new() }
    }

    pub fn fault(&self, cause: impl std::fmt::Display) -> Refusal {
        Refusal::provider_unavailable(format!("{}: {cause}", self.section))
    }

    pub fn request(&self, method: Method, url: &str) -> Result<reqwest::RequestBuilder, Refusal> {
        let client = self.client.get_or_init(|| {
            let mut builder = reqwest::Client::builder();
            // `HTTP_PROXY` would carry a token for loopback to another machine, in the clear.
            if self.token.as_ref().is_some_and(|token| token.server.scheme() == "http") {
                builder = builder.no_proxy();
            }
            builder
                .tls_backend_preconfigured(Trust::new(&self.ca).client_config())
                .user_agent(concat!("doorward/", env!("CARGO_PKG_VERSION")))
                // A redirect would carry a secret to an address that nobody configured.
                .redirect(reqwest::redirect::Policy::none())
                .timeout(self.timeout)
                .build()
                .map_err(|error| with_sources(&error))
        });
        Ok(client.as_ref().map_err(|cause| self.fault(cause))?.request(method, url).header(ACCEPT, "application/json"))
    }

    pub async fn send(&self, request: reqwest::RequestBuilder) -> Result<Reply<'_>, Refusal> {
        let failed = |error: reqwest::Error| self.fault(with_sources(&error));
        let mut response = request.send().await.map_err(failed)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if body.len() + chunk.len() > MAX_REPLY {
                return Err(self.fault(format!("the reply from {} is larger than 1 MiB", response.url())));
            }
            body.extend_from_slice(&chunk);
        }
        let headers = std::mem::take(response.headers_mut());
        Ok(Reply { remote: self, url: response.url().to_string(), status: response.status(), headers, body })
    }

    pub async fn get<T: DeserializeOwned>(&self, url: &str) -> Result<T, Refusal> {
        // Kubernetes serves its keys only under their own type.
        let mut request = accepting(self.request(Method::GET, url)?, "application/json, application/jwk-set+json");
        let is_for_it = |token: &&ServerToken| Url::parse(url).is_ok_and(|url| url.origin() == token.server.origin());
        if let Some(token) = self.token.as_ref().filter(is_for_it) {
            request = request.bearer_auth((token.read)().expose_secret().trim());
        }
        self.send(request).await?.json()
    }

    pub async fn get_as(&self, url: &str, access_token: &str) -> Result<Reply<'_>, Refusal> {
        self.send(self.request(Method::GET, url)?.bearer_auth(access_token)).await
    }
}

/// Replaces the usual `Accept`, which is JSON alone.
pub fn accepting(request: reqwest::RequestBuilder, types: &'static str) -> reqwest::RequestBuilder {
    request.headers([(ACCEPT, http::HeaderValue::from_static(types))].into_iter().collect())
}

pub struct Reply<'a> {
    remote: &'a HttpClient,
    url: String,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply<'_> {
    /// Whether an API says no to a token or its user. A rate limit can be a 403 too, and a web page is not the API's word.
    pub fn is_refusal(&self) -> bool {
        let body = String::from_utf8_lossy(&self.body).to_lowercase();
        let is_limit =
            self.headers.contains_key(http::header::RETRY_AFTER) || body.contains("limit") || body.contains("quota");
        let is_apis = body.trim_start().starts_with('{') || self.headers.contains_key(http::header::WWW_AUTHENTICATE);
        self.status == StatusCode::UNAUTHORIZED
            || (matches!(self.status.as_u16(), 403 | 404 | 410) && is_apis && !is_limit)
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        if !self.status.is_success() {
            return Err(self.remote.fault(format!("{} answered {}", self.url, self.status)));
        }
        // The parser's own message can quote the reply, which may hold a token.
        serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(&self.body)).map_err(|error| {
            let text = error.inner().to_string();
            let what = if text.starts_with("missing field") { text } else { format!("at `{}`", error.path()) };
            self.remote.fault(format!("the reply from {} is not the JSON expected ({what})", self.url))
        })
    }
}
