//! An OpenID Connect issuer's metadata. It is fetched when first needed, so a provider may be down at the start.

use std::sync::Arc;
use std::time::{Duration, Instant};
use url::Position;

use arc_swap::ArcSwapOption;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::Mutex;
use url::Url;

use crate::config::parser::{Diagnostic, Section};
use crate::platform::base::refusal::Refusal;
use crate::platform::keys::{Claims, JwksDocument};
use crate::platform::web::client::HttpClient;

const MAX_AGE: Duration = Duration::from_secs(3600);
/// How soon an old document is fetched again after that failed.
const RETRY: Duration = Duration::from_secs(60);
const KUBERNETES_KEYS: &str = "/openid/v1/jwks";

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

#[derive(Deserialize, JsonSchema)]
pub struct EndpointKeys {
    /// The authorization endpoint. With `token_url` and `jwks_url`, it replaces discovery.
    authorization_url: Option<String>,
    /// The token endpoint.
    token_url: Option<String>,
    /// The JSON Web Key Set.
    jwks_url: Option<String>,
    /// The userinfo endpoint, without discovery.
    userinfo_url: Option<String>,
}

pub struct Discovery {
    pub issuer: String,
    /// The config key that names the issuer, for messages.
    key: &'static str,
    /// Where the document is, if not under the issuer.
    url: Option<Url>,
    /// From the config, in place of a document.
    fixed: Option<Arc<Metadata>>,
    current: ArcSwapOption<(Instant, Arc<Metadata>)>,
    /// Held during a fetch, so that there is one at a time. Holds the last failure, for those who waited on it.
    failure: Mutex<Option<(Instant, Refusal)>>,
}

impl Discovery {
    pub fn new(issuer: &str, key: &'static str) -> Self {
        Self {
            issuer: issuer.into(),
            key,
            url: None,
            fixed: None,
            current: ArcSwapOption::empty(),
            failure: Mutex::new(None),
        }
    }

    /// For a section that may have `discovery_url`.
    pub fn of(section: &mut Section<'_>, issuer: &str, url: &Option<String>) -> Result<Self, Diagnostic> {
        Ok(Self { url: section.optional_url("discovery_url", url)?, ..Self::new(issuer, "issuer") })
    }

    /// For a provider whose section may name its endpoints, so that no document is needed.
    pub fn or_endpoints(self, section: &mut Section<'_>) -> Result<Self, Diagnostic> {
        let EndpointKeys { authorization_url, token_url, jwks_url, userinfo_url } = &section.read()?;
        if [authorization_url, token_url, jwks_url, userinfo_url].iter().all(|url| url.is_none()) {
            return Ok(self);
        }
        let fix = "without discovery, set `authorization_url`, `token_url` and `jwks_url`";
        let mut needed = |key, text| section.optional_url(key, text)?.ok_or_else(|| section.missing(key, fix));
        let metadata = Metadata {
            issuer: self.issuer.clone(),
            jwks_uri: needed("jwks_url", jwks_url)?,
            authorization_endpoint: Some(needed("authorization_url", authorization_url)?),
            token_endpoint: Some(needed("token_url", token_url)?),
            userinfo_endpoint: section.optional_url("userinfo_url", userinfo_url)?,
            end_session_endpoint: None,
            scopes_supported: Vec::new(),
            id_token_signing_alg_values_supported: Vec::new(),
            token_endpoint_auth_methods_supported: Vec::new(),
            authorization_response_iss_parameter_supported: false,
        };
        Ok(Self { fixed: Some(Arc::new(metadata)), ..self })
    }

    /// What to add to an error that another address for the same issuer would mend.
    fn advice(&self, http: &HttpClient, text: &str) -> String {
        if self.url.is_none() && self.key == "issuer" {
            format!("; {text} `{}.discovery_url`", http.section)
        } else {
            String::new()
        }
    }

    pub async fn metadata(&self, http: &HttpClient) -> Result<Arc<Metadata>, Refusal> {
        let asked = Instant::now();
        let fresh =
            || self.current.load().as_deref().filter(|(until, _)| asked < *until).map(|(_, known)| known.clone());
        if let Some(metadata) = self.fixed.clone().or_else(fresh) {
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
        let metadata = self.metadata(http).await?;
        let named = &metadata.jwks_uri;
        // Kubernetes names the address of one API server, which the token must not go to. It has the same keys at the
        // address that discovery used.
        let is_moved = |server: &&Url| named.path() == KUBERNETES_KEYS && named.origin() != server.origin();
        let Some(server) = http.token.as_ref().map(|token| &token.server).filter(is_moved) else {
            return http.get(named.as_str()).await;
        };
        match http.get(&format!("{}{KUBERNETES_KEYS}", &server[..Position::BeforePath])).await {
            Ok(document) => Ok(document),
            Err(refusal) => http.get(named.as_str()).await.map_err(|_| refusal),
        }
    }

    pub fn mismatch(&self, found: &str, http: &HttpClient) -> Refusal {
        let ours = &self.issuer;
        let section = &http.section;
        let key = self.key;
        Refusal::provider_unavailable(format!(
            "issuer mismatch: the config has {ours:?}, the provider says {found:?}; set `{section}.{key}`"
        ))
    }

    async fn fetch(&self, http: &HttpClient) -> Result<Metadata, Refusal> {
        let usual = format!("{}/.well-known/openid-configuration", self.issuer.trim_end_matches('/'));
        let url = self.url.as_ref().map_or(&*usual, Url::as_str);
        let with_advice = |no: Refusal, text: &str| no.clone().because(format!("{no}{}", self.advice(http, text)));
        let fetched = http.get::<Claims>(url).await.and_then(|mut fields| {
            // Some providers send what they do not have as `null` or as empty text.
            fields.retain(|_, value| !value.is_null() && *value != "");
            let parsed = serde_path_to_error::deserialize::<_, Metadata>(serde_json::Value::Object(fields));
            parsed.map_err(|error| {
                http.fault(format!("the reply from {url} is not the JSON expected ({:.200})", error.to_string()))
            })
        });
        let mut metadata = fetched.map_err(|no| with_advice(no, "if Doorward must use another address for it, set"))?;
        if metadata.issuer != self.issuer {
            let text = format!("if Doorward cannot reach it there, also put {usual} in");
            return Err(with_advice(self.mismatch(&metadata.issuer, http), &text));
        }
        // The same path at another address is the same server, and Doorward's other calls must go there too.
        let moved = self.url.as_ref().zip(Url::parse(&usual).ok()).filter(|(url, usual)| url.path() == usual.path());
        if let Some((inner, public)) = &moved {
            let called = [&mut metadata.token_endpoint, &mut metadata.userinfo_endpoint].into_iter().flatten();
            for url in called.chain([&mut metadata.jwks_uri]).filter(|url| url.origin() == public.origin()) {
                let rest = &url[Position::BeforePath..];
                *url = Url::parse(&format!("{}{rest}", &inner[..Position::BeforePath])).map_err(Refusal::internal)?;
            }
        }
        let Metadata { authorization_endpoint, token_endpoint, userinfo_endpoint, end_session_endpoint, .. } =
            &metadata;
        let optional = [authorization_endpoint, token_endpoint, userinfo_endpoint, end_session_endpoint];
        let is_as_safe = |url: &Url| {
            let is_configured = self.url.as_ref().is_some_and(|configured| configured.origin() == url.origin());
            url.scheme() == "https" || is_configured || (url.scheme() == "http" && self.issuer.starts_with("http:"))
        };
        if let Some(url) = optional.into_iter().flatten().chain([&metadata.jwks_uri]).find(|url| !is_as_safe(url)) {
            return Err(http.fault(format!("discovery names {url}, which is not https; correct that at the provider")));
        }
        Ok(metadata)
    }
}
