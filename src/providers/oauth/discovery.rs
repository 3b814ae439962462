//! An OpenID Connect issuer's metadata. It is fetched when first needed, so a provider may be down at the start.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use serde::Deserialize;
use tokio::sync::Mutex;
use url::Url;

use crate::base::refusal::Refusal;
use crate::keys::JwksDocument;
use crate::web::client::HttpClient;

const MAX_AGE: Duration = Duration::from_secs(3600);
/// How soon an old document is fetched again after that failed.
const RETRY: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
pub struct Metadata {
    issuer: String,
    jwks_uri: Url,
    /// An issuer of bearer JWTs alone, such as a CI system, has none of these.
    pub authorization_endpoint: Option<Url>,
    pub token_endpoint: Option<Url>,
    pub userinfo_endpoint: Option<Url>,
    pub end_session_endpoint: Option<Url>,
    #[serde(default)]
    pub scopes_supported: Vec<String>,
    #[serde(default)]
    pub id_token_signing_alg_values_supported: Vec<String>,
    #[serde(default)]
    pub token_endpoint_auth_methods_supported: Vec<String>,
    #[serde(default)]
    pub authorization_response_iss_parameter_supported: bool,
}

pub struct Discovery {
    pub issuer: String,
    /// The config key that names the issuer, for messages.
    key: &'static str,
    current: ArcSwapOption<(Instant, Arc<Metadata>)>,
    /// Held during a fetch, so that there is one at a time. Holds the last failure, for those who waited on it.
    failure: Mutex<Option<(Instant, Refusal)>>,
}

impl Discovery {
    pub fn new(issuer: &str, key: &'static str) -> Self {
        Self { issuer: issuer.into(), key, current: ArcSwapOption::empty(), failure: Mutex::new(None) }
    }

    pub async fn metadata(&self, http: &HttpClient) -> Result<Arc<Metadata>, Refusal> {
        let asked = Instant::now();
        let fresh =
            || self.current.load().as_deref().filter(|(until, _)| asked < *until).map(|(_, known)| known.clone());
        if let Some(metadata) = fresh() {
            return Ok(metadata);
        }
        let mut failure = self.failure.lock().await;
        match (fresh(), &*failure) {
            (Some(metadata), _) => return Ok(metadata),
            (None, Some((at, refusal))) if *at > asked => return Err(refusal.clone()),
            _ => {}
        }
        let (life, metadata) = match (self.fetch(http).await, self.current.load().as_deref()) {
            (Ok(metadata), _) => (MAX_AGE, Arc::new(metadata)),
            (Err(_), Some((_, old))) => (RETRY, old.clone()),
            (Err(refusal), None) => return Err(failure.insert((Instant::now(), refusal)).1.clone()),
        };
        self.current.store(Some(Arc::new((Instant::now() + life, metadata.clone()))));
        Ok(metadata)
    }

    pub async fn jwks(&self, http: &HttpClient) -> Result<JwksDocument, Refusal> {
        http.get(self.metadata(http).await?.jwks_uri.as_str()).await
    }

    pub fn mismatch(&self, found: &str, http: &HttpClient) -> Refusal {
        let (ours, section, key) = (&self.issuer, &http.section, self.key);
        Refusal::provider_unavailable(format!(
            "issuer mismatch: the config has {ours:?}, the provider says {found:?}; set `{section}.{key}`"
        ))
    }

    async fn fetch(&self, http: &HttpClient) -> Result<Metadata, Refusal> {
        let url = format!("{}/.well-known/openid-configuration", self.issuer.trim_end_matches('/'));
        let metadata: Metadata = http.get(&url).await?;
        if metadata.issuer != self.issuer {
            return Err(self.mismatch(&metadata.issuer, http));
        }
        let Metadata { authorization_endpoint, token_endpoint, userinfo_endpoint, end_session_endpoint, .. } =
            &metadata;
        let optional = [authorization_endpoint, token_endpoint, userinfo_endpoint, end_session_endpoint];
        let is_as_safe =
            |url: &Url| url.scheme() == "https" || (url.scheme() == "http" && self.issuer.starts_with("http:"));
        if let Some(url) = optional.into_iter().flatten().chain([&metadata.jwks_uri]).find(|url| !is_as_safe(url)) {
            return Err(http.fault(format!("discovery names {url}, which is not https; correct that at the provider")));
        }
        Ok(metadata)
    }
}
