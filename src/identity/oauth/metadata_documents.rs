//! Clients whose id is the https URL of a document that describes them. A stranger chooses that URL, so Doorward
//! connects only to public addresses, and checks the very address that it then uses.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use quick_cache::sync::Cache;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, SemaphorePermit};
use url::{Host, Url};

use super::{ClientMetadata, OAuthClient};
use crate::config::DocumentSources;
use crate::platform::base::refusal::{Reason, Refusal, with_sources};
use crate::platform::keys::{Jwks, JwksDocument, Trust};
use crate::platform::web::RedirectUri;

const MAX_URL: usize = 512;
const MAX_SIZE: usize = 32 << 10;
const TIMEOUT: Duration = Duration::from_secs(5);
const KEPT: Duration = Duration::from_secs(300);
/// How long a failure is remembered.
const RETRY: Duration = Duration::from_secs(1);
static FETCHES: Semaphore = Semaphore::const_new(32);

/// IANA's special-purpose ranges, multicast, and the address of Azure's host agent.
const NOT_PUBLIC: [&str; 19] = [
    "0.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "168.63.129.16/32",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.0.0.0/24",
    "192.0.2.0/24",
    "192.88.99.0/24",
    "192.168.0.0/16",
    "198.18.0.0/15",
    "198.51.100.0/24",
    "203.0.113.0/24",
    "224.0.0.0/3",
    "2001::/23",
    "2001:db8::/32",
    "2002::/16",
    "3fff::/20",
];

fn may_connect(address: IpAddr, listed: &[IpNet]) -> bool {
    let address = match address.to_canonical() {
        // NAT64 leads to the IPv4 address in the last 32 bits.
        IpAddr::V6(v6) if matches!(v6.segments(), [0x64, 0xff9b, 0, 0, 0, 0, ..]) => {
            Ipv4Addr::from_bits(v6.to_bits() as u32).into()
        }
        other => other,
    };
    let is_unicast = !matches!(address, IpAddr::V6(v6) if v6.to_bits() >> 125 != 1);
    let is_special =
        NOT_PUBLIC.iter().any(|range| range.parse::<IpNet>().ok().is_none_or(|range| range.contains(&address)));
    (is_unicast && !is_special) || listed.iter().any(|network| network.contains(&address))
}

fn check_address(address: IpAddr, sources: &DocumentSources) -> Result<(), String> {
    let refused = || format!("{address} is not a public address; to allow it, list it in `oauth.metadata_networks`");
    may_connect(address, &sources.networks).then_some(()).ok_or_else(refused)
}

struct PublicOnly(Arc<DocumentSources>);

impl Resolve for PublicOnly {
    fn resolve(&self, name: Name) -> Resolving {
        let sources = self.0.clone();
        Box::pin(async move {
            let mut found: Vec<SocketAddr> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            let first = found.first().map_or(Ok(()), |first| check_address(first.ip(), &sources));
            found.retain(|address| check_address(address.ip(), &sources).is_ok());
            if found.is_empty() {
                first?;
            }
            Ok(Box::new(found.into_iter()) as Addrs)
        })
    }
}

fn take_turn() -> Result<SemaphorePermit<'static>, Refusal> {
    let busy = |_| Refusal::rate_limited("Too many apps are being looked up. Try again shortly.", TIMEOUT);
    FETCHES.try_acquire().map_err(busy)
}

pub fn is_document_url(id: &str) -> bool {
    id.starts_with("https://") && id.len() <= MAX_URL
}

/// The keys of a client whose document asks for `private_key_jwt`.
pub struct DocumentKeys {
    pub url: Url,
    /// Whether `url` is the document's own, which has them in `jwks`.
    is_inline: bool,
    /// Whether the document also offers `none`, as ChatGPT's does.
    pub is_optional: bool,
    pub jwks: Jwks,
}

impl DocumentKeys {
    /// `None` for a public client.
    pub fn of(metadata: &ClientMetadata, document: Url) -> Result<Option<Self>, String> {
        let preferred = &metadata.token_endpoint_auth_method;
        let supported = metadata.token_endpoint_auth_methods_supported.iter().flatten();
        let offers = |name: &str| supported.clone().chain(preferred).any(|method| method == name);
        let is_optional = offers("none");
        let (url, is_inline) = match (&metadata.jwks_uri, &metadata.jwks) {
            _ if !offers("private_key_jwt") && (is_optional || preferred.is_none()) => return Ok(None),
            _ if !offers("private_key_jwt") => {
                return Err("its `token_endpoint_auth_method` must be none or private_key_jwt".into());
            }
            (Some(text), None) if !is_optional || plain_url(text).is_some() => {
                (plain_url(text).ok_or("its `jwks_uri` must be an https URL with no login")?, false)
            }
            (None, Some(_)) => (document, true),
            _ if is_optional => return Ok(None),
            _ => return Err("for private_key_jwt it must have either `jwks_uri` or `jwks`".into()),
        };
        Ok(Some(Self { url, is_inline, is_optional, jwks: Jwks::default() }))
    }
}

fn plain_url(text: &str) -> Option<Url> {
    let is_plain = |url: &Url| url.fragment().is_none() && !url.authority().contains('@');
    Url::parse(text).ok().filter(|url| is_document_url(text) && is_plain(url))
}

#[derive(Clone)]
struct Described {
    title: String,
    redirect_uris: Vec<RedirectUri>,
    keys: Option<Arc<DocumentKeys>>,
    fetched_at: Instant,
}

pub(super) struct Documents {
    sources: Arc<DocumentSources>,
    http: OnceLock<Result<reqwest::Client, String>>,
    /// By URL: until when it is kept, and what it says or why it cannot be used.
    known: Cache<String, (Instant, Result<Described, String>)>,
}

impl Documents {
    /// What `old` has fetched is kept, unless it could now be refused.
    pub fn new(sources: &Arc<DocumentSources>, old: Option<&Arc<Self>>) -> Arc<Self> {
        let fresh = || Arc::new(Self { sources: sources.clone(), http: OnceLock::new(), known: Cache::new(256) });
        old.filter(|old| old.sources == *sources).map_or_else(fresh, Arc::clone)
    }

    pub async fn client(&self, id: &str) -> Result<OAuthClient<'static>, Refusal> {
        let found = match self.known.get(id) {
            Some((until, found)) if Instant::now() < until => found,
            outdated => {
                let _turn = take_turn()?;
                // One request fetches it again, and the others go by the last answer meanwhile.
                if let Some((_, Ok(last))) = outdated
                    && last.fetched_at.elapsed() < 2 * KEPT
                {
                    self.known.insert(id.into(), (Instant::now() + TIMEOUT, Ok(last)));
                }
                let found = self.read(id).await;
                let life = if found.is_ok() { KEPT } else { RETRY };
                self.known.insert(id.into(), (Instant::now() + life, found.clone()));
                found
            }
        };
        // Only the log says why, since that would tell what is behind an address.
        let Described { title, redirect_uris, keys, .. } = found.map_err(|cause| {
            let detail = "The description of the app that sent you here cannot be used. The log says why.";
            Reason::BadRequest.says(detail).because(format!("the metadata document {id:?}: {cause}"))
        })?;
        Ok(OAuthClient { id: id.into(), title, redirect_uris, secret_hash: None, document_keys: keys, listed: None })
    }

    pub async fn keys(&self, keys: &DocumentKeys) -> Result<JwksDocument, Refusal> {
        #[derive(serde::Deserialize)]
        struct Inline {
            jwks: JwksDocument,
        }
        let _turn = take_turn()?;
        let fetched = match keys.is_inline {
            true => self.get(&keys.url, "a document with a key set").await.map(|Inline { jwks }| jwks),
            false => self.get(&keys.url, "a key set").await,
        };
        fetched.map_err(|cause| Refusal::provider_unavailable(format!("the keys at {:?}: {cause}", keys.url.as_str())))
    }

    async fn read(&self, id: &str) -> Result<Described, String> {
        let url = plain_url(id).filter(|url| url.as_str() == id && url.path() != "/");
        let url = url.ok_or("its URL must be in plain form, with a path and no login or fragment")?;
        let metadata: ClientMetadata = self.get(&url, "client metadata").await?;
        if metadata.client_id.as_deref() != Some(id) {
            return Err("its `client_id` is not its URL".into());
        }
        let keys = DocumentKeys::of(&metadata, url)?.map(Arc::new);
        let (title, redirect_uris) = metadata.check().map_err(|error| error.refusal.to_string())?;
        Ok(Described { title, redirect_uris, keys, fetched_at: Instant::now() })
    }

    async fn get<T: DeserializeOwned>(&self, url: &Url, what: &str) -> Result<T, String> {
        let body = self.fetch(url.clone()).await?;
        serde_json::from_slice(body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&body))
            .map_err(|error| format!("it is not {what}: {:.200}", error.to_string()))
    }

    async fn fetch(&self, url: Url) -> Result<Vec<u8>, String> {
        match url.host() {
            Some(Host::Ipv4(address)) => check_address(address.into(), &self.sources)?,
            Some(Host::Ipv6(address)) => check_address(address.into(), &self.sources)?,
            _ => {}
        }
        let failed = |error: reqwest::Error| with_sources(&error.without_url());
        let http = self.http.get_or_init(|| {
            reqwest::Client::builder()
                .tls_backend_preconfigured(Trust::with_system(&self.sources.ca).client_config())
                .user_agent(concat!("doorward/", env!("CARGO_PKG_VERSION")))
                .dns_resolver(PublicOnly(self.sources.clone()))
                // A proxy would resolve the name itself.
                .no_proxy()
                .https_only(true)
                .redirect(reqwest::redirect::Policy::none())
                .pool_max_idle_per_host(0)
                .timeout(TIMEOUT)
                .build()
                .map_err(failed)
        });
        let request = http.as_ref()?.get(url).header(http::header::ACCEPT, "application/json");
        let mut response = request.send().await.map_err(failed)?;
        let mut body = Vec::new();
        if response.status() != http::StatusCode::OK {
            return Err(format!(
                "the answer was {}; only a 200 counts, and no redirect is followed",
                response.status()
            ));
        }
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_SIZE {
                return Err("it is larger than 32 KiB".into());
            }
        }
        Ok(body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_public_and_listed_addresses_may_be_connected_to() {
        let may = |address: &str, listed: &[IpNet]| may_connect(address.parse().unwrap(), listed);
        let private = "0.0.0.0 10.1.2.3 100.100.100.200 127.0.0.1 127.9.9.9 169.254.169.254 172.31.255.255 192.168.0.1 \
            192.0.0.192 198.19.0.1 224.0.0.1 255.255.255.255 :: ::1 ::ffff:127.0.0.1 ::ffff:10.0.0.1 ::10.0.0.1 fe80::1 \
            fd00:ec2::254 fec0::1 ff02::1 64:ff9b::a00:1 64:ff9b:1::1 2002:7f00:1:: 2001::1 2001:db8::1";
        for address in private.split(' ') {
            assert!(!may(address, &[]), "{address}");
        }
        for address in ["11.0.0.1", "172.32.0.1", "100.128.0.1", "::ffff:11.0.0.1", "64:ff9b::b00:1", "2a00::1"] {
            assert!(may(address, &[]), "{address}");
        }
        let listed = ["10.1.0.0/16".parse().unwrap()];
        assert!(may("10.1.2.3", &listed) && may("::ffff:10.1.2.3", &listed) && !may("10.2.0.1", &listed));
    }
}
