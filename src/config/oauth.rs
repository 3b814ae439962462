//! Checks `[clients]` and `[oauth]`: Doorward as the sign-in for apps and agents.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use schemars::JsonSchema;
use secrecy::ExposeSecret;
use serde::Deserialize;

use super::Version;
use super::audience::{self, ApiPages};
use super::client_claims::ClaimSection;
use super::client_tokens::{self, AccessTokenFormat, TokenRules};
use crate::config::parser::{Checker, Diagnostic, Network, Period, Rate, SecretSource, checker};
use crate::platform::base::refusal::{Demand, Reason, Refusal, Requirement};
use crate::platform::keys::{self, Jwks, SigningAlgorithm};
use crate::platform::web::client::HttpClient;
use crate::platform::web::{RedirectUri, Site};
use crate::policy::{Caller, Listing, Permission, Resource, Roles, Route, Routes, Scope};

const SHORT_SECRET: usize = 16;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ClientSection {
    /// The client secret. Without it or `jwks_url` the client is public, and must use PKCE.
    pub secret: Option<SecretSource>,
    /// The URL of the app's JSON Web Key Set. It then authenticates with `private_key_jwt`, in place of `secret`.
    pub jwks_url: Option<String>,
    /// Lets it sign users in with the device flow. It then needs no `redirect_uris`.
    #[serde(default)]
    pub device_flow: bool,
    /// The app's address. It lists the app in the launcher, for those who may use it.
    pub url: Option<String>,
    /// The app's callback URLs. Each must match exactly, but one on loopback may differ in its port.
    #[serde(default)]
    pub redirect_uris: Vec<String>,
    /// Where the app may send a user after signing out.
    #[serde(default)]
    pub post_logout_redirect_uris: Vec<String>,
    /// Where the app is told that a sign-in has ended.
    pub backchannel_logout_uri: Option<String>,
    /// A PEM file with the CA of `backchannel_logout_uri` and `jwks_url`.
    pub ca: Option<PathBuf>,
    /// What users see on the consent and account pages; by default `NAME`.
    pub title: Option<String>,
    /// A user needs one of these roles, at every use.
    pub roles: Option<Vec<String>>,
    /// A user needs this permission, at every use.
    pub permission: Option<Permission>,
    /// A user must have given this factor, at every use.
    pub require: Option<Requirement>,
    /// How recently a user must have proved who they are, checked at sign-in.
    pub max_age: Option<Period>,
    /// The scopes that it is given whether or not it asks for them.
    #[serde(default)]
    pub default_scopes: Vec<Scope>,
    /// With `jwt`, an API that is not behind Doorward can verify its access tokens without asking (RFC 9068).
    #[serde(default)]
    pub access_token_format: AccessTokenFormat,
    /// The lifetime of its access tokens and ID tokens; by default `session.token_lifetime`.
    pub token_lifetime: Option<Period>,
    /// How long after a sign-in it can still refresh, in place of `session.lifetime` and `session.idle`.
    pub refresh_lifetime: Option<Period>,
    /// More claims for it, by name. Each has one of `value`, `claim` and `by_role`.
    #[serde(default)]
    pub claims: BTreeMap<String, ClaimSection>,
    /// The APIs that it may get tokens for, each by its `audience`. One need not be behind Doorward.
    #[serde(default)]
    pub audiences: Vec<String>,
    /// The upstreams whose assertions and access tokens it may exchange for tokens to its `audiences`.
    #[serde(default)]
    pub exchange_from: Vec<String>,
    /// Whether users are asked for consent. By default, only when the app wants an MCP server.
    pub consent: Option<bool>,
    /// The algorithm that signs its ID tokens, and its access tokens if they are JWTs.
    #[serde(default)]
    pub id_token_algorithm: SigningAlgorithm,
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Section {
    /// `false` allows only the MCP clients in `[clients]`, and stops the tokens of all others.
    registration: bool,
    /// The limit on registrations from one address. For all addresses together it is 20 times this.
    registration_rate: Rate,
    /// How long a client is kept if no user has allowed it. Others are deleted 90 days after their last use.
    unused_registration_lifetime: Period,
    /// Private networks from which a client's metadata document may be fetched.
    metadata_networks: Vec<Network>,
    /// A PEM file with a CA for metadata documents, besides the system's.
    metadata_ca: Option<PathBuf>,
}

impl Default for Section {
    fn default() -> Self {
        Self {
            registration: true,
            registration_rate: Rate(governor::Quota::per_hour(const { NonZeroU32::new(100).unwrap() })),
            unused_registration_lifetime: Period::days(1),
            metadata_networks: Vec::new(),
            metadata_ca: None,
        }
    }
}

pub struct ListedClient {
    pub id: String,
    version: Version,
    pub title: String,
    pub secret_hash: Option<String>,
    pub keys: Option<ClientKeys>,
    pub has_device_flow: bool,
    /// Its address, and how the launcher shows it.
    pub tile: Option<(String, Listing)>,
    pub redirect_uris: Vec<RedirectUri>,
    pub post_logout_redirect_uris: Vec<RedirectUri>,
    pub backchannel_logout: Option<(String, HttpClient)>,
    /// Who may sign in to it. This is none of the routes, and has only their rules.
    pub rules: Route,
    pub tokens: TokenRules,
    pub audiences: Vec<Resource>,
    pub exchange_from: Vec<String>,
    /// `None` asks only before it gets an MCP server.
    pub consent: Option<bool>,
    pub algorithm: SigningAlgorithm,
}

/// What a client has published, for `private_key_jwt`.
pub struct ClientKeys {
    pub url: String,
    pub http: HttpClient,
    pub jwks: Jwks,
}

impl ListedClient {
    /// Whether it must prove who it is.
    pub fn is_confidential(&self) -> bool {
        self.secret_hash.is_some() || self.keys.is_some()
    }
}

impl ListedClient {
    /// Whether it may hold a token for this API for this user, by today's config.
    pub fn admit_for(&self, api: &Resource, user: &Caller) -> Result<(), Refusal> {
        if !self.audiences.contains(api) {
            return Err(Reason::AuthInvalid.says("This app is no longer allowed to call this API."));
        }
        self.rules.admit(&Caller { scopes: None, ..user.clone() }, None)
    }
}

pub struct OAuth {
    /// In the order of their ids.
    pub clients: Vec<Arc<ListedClient>>,
    /// Whether there is an app or an MCP server to sign in to.
    pub is_on: bool,
    pub api_pages: ApiPages,
    /// Whether a client that is not listed may register, or name its metadata document.
    pub is_open: bool,
    allows_registration: bool,
    pub registration_rate: governor::Quota,
    pub unused_registration_lifetime: Duration,
    pub documents: Arc<DocumentSources>,
}

/// Where clients' metadata documents may come from.
#[derive(PartialEq)]
pub struct DocumentSources {
    /// Private networks from which one may be fetched all the same.
    pub networks: Vec<ipnet::IpNet>,
    pub ca: Vec<CertificateDer<'static>>,
}

/// What the rest of the config has settled.
pub(super) struct Context<'a> {
    pub site: &'a Site,
    pub routes: &'a Routes,
    pub roles: &'a Roles,
    pub default_roles: &'a [String],
    pub timeout: Duration,
    pub is_builtin: bool,
}

impl OAuth {
    pub(super) fn check(
        section: Section,
        clients: BTreeMap<String, ClientSection>,
        context: &Context<'_>,
        checker: &mut Checker,
    ) -> Result<Self, Diagnostic> {
        let mcp = context.routes.all().iter().find(|route| route.mcp.is_some());
        let first = clients
            .keys()
            .next()
            .map(|id| format!("clients.{id}"))
            .or(mcp.map(|route| format!("routes[{}].mcp", route.place.number)));
        match &first {
            Some(key) if !context.is_builtin => {
                return Err(Diagnostic::new(
                    key,
                    "with [k8shell], Identity keeps the accounts, and Doorward is no OAuth server",
                    "remove it",
                ));
            }
            Some(key) if context.site.follows_host => {
                return Err(Diagnostic::new(key, "an OAuth server needs one fixed address", "set `public_url`"));
            }
            _ => {}
        }
        let clients = check_clients(clients, context.roles, context.default_roles, context.timeout, checker)?;
        client_tokens::check_jwt_audiences(&clients)?;
        let networks = section.metadata_networks.iter().map(|network| network.0).collect();
        let ca = section.metadata_ca.map(|path| checker.certificates("oauth.metadata_ca", &path));
        Ok(Self {
            api_pages: ApiPages::new(&clients),
            clients,
            is_on: first.is_some(),
            is_open: mcp.is_some() && section.registration,
            allows_registration: section.registration,
            registration_rate: section.registration_rate.0,
            unused_registration_lifetime: section.unused_registration_lifetime.0,
            documents: Arc::new(DocumentSources { networks, ca: ca.transpose()?.unwrap_or_default() }),
        })
    }

    /// What included files have.
    pub(super) fn add(&mut self, clients: impl Iterator<Item = Arc<ListedClient>>, has_mcp: bool) {
        self.clients.extend(clients);
        self.clients.sort_by(|a, b| a.id.cmp(&b.id));
        self.is_on |= has_mcp || !self.clients.is_empty();
        self.is_open |= has_mcp && self.allows_registration;
        self.api_pages = ApiPages::new(&self.clients);
    }

    pub fn client(&self, id: &str) -> Option<&ListedClient> {
        let at = self.clients.binary_search_by(|client| client.id.as_str().cmp(id)).ok()?;
        self.clients.get(at).map(Arc::as_ref)
    }

    /// What a cached token of this client depends on. All clients that are not listed share one version.
    pub fn version_of(&self, id: &str, is_listed: bool) -> Version {
        self.client(id).filter(|_| is_listed).map_or(Version::OPEN_REGISTRATION, |client| client.version)
    }

    pub(super) fn versions(&self) -> impl Iterator<Item = Version> {
        self.clients.iter().map(|client| client.version).chain(self.is_open.then_some(Version::OPEN_REGISTRATION))
    }
}

pub(super) fn check_clients(
    clients: BTreeMap<String, ClientSection>,
    roles: &Roles,
    default_roles: &[String],
    timeout: Duration,
    checker: &mut Checker,
) -> Result<Vec<Arc<ListedClient>>, Diagnostic> {
    let check = |(id, client)| check_client(id, client, roles, default_roles, timeout, checker).map(Arc::new);
    clients.into_iter().map(check).collect()
}

fn check_client(
    id: String,
    client: ClientSection,
    known_roles: &Roles,
    default_roles: &[String],
    timeout: Duration,
    checker: &mut Checker,
) -> Result<ListedClient, Diagnostic> {
    checker::name("clients", &id)?;
    let section = format!("clients.{id}");
    let version = Version::of((&section, format!("{client:?}")));
    let key = |key: &str| format!("{section}.{key}");
    let exchanges = !client.exchange_from.is_empty();
    if exchanges && client.audiences.is_empty() {
        return Err(Diagnostic::new(key("exchange_from"), "there is no API to get a token for", "add `audiences`"));
    }
    let is_confidential = client.secret.is_some() || client.jwks_url.is_some();
    if exchanges && !is_confidential {
        return Err(Diagnostic::new(
            key("exchange_from"),
            "anyone can claim to be a public client",
            "add a `secret` or `jwks_url`",
        ));
    }
    // A backend that only exchanges or introspects tokens signs nobody in.
    let is_backend = is_confidential && !client.audiences.is_empty();
    if client.redirect_uris.is_empty() && !client.device_flow && !is_backend {
        let fix = "add the app's callback URL, or `device_flow = true`";
        return Err(Diagnostic::new(key("redirect_uris"), "the list is empty or missing", fix));
    }
    let keys = published_keys(&section, &client, timeout, checker)?;
    let title = client.title.clone().unwrap_or_else(|| id.clone());
    let url = client.url.as_ref().map(|text| checker::web_url(&key("url"), text)).transpose()?;
    if client.roles.as_ref().is_some_and(Vec::is_empty) {
        return Err(Diagnostic::new(
            key("roles"),
            "an empty list could mean all or none",
            "fill it, or remove the key",
        ));
    }
    let tokens = TokenRules::check(&section, &client, known_roles, checker)?;
    let roles = client.roles.unwrap_or_default();
    roles.iter().try_for_each(|role| checker::role(&key("roles"), role, known_roles))?;
    let secret = client.secret.map(|source| checker.secret(&key("secret"), &source)).transpose()?;
    if secret.as_ref().is_some_and(|secret| secret.expose_secret().len() < SHORT_SECRET) {
        checker.warn(key("secret"), "it is short enough to guess", "make one with `doorward secret`");
    }
    let http = HttpClient::new(&section, &checker.ca(&section, client.ca.as_deref())?, timeout);
    let logout = client.backchannel_logout_uri.map(|text| checker::web_url(&key("backchannel_logout_uri"), &text));
    Ok(ListedClient {
        version,
        tile: url.map(|url| (url.into(), Listing { title: title.clone(), description: None, icon: None })),
        title,
        keys,
        has_device_flow: client.device_flow,
        secret_hash: secret.map(|secret| keys::fingerprint(&[secret.expose_secret()])),
        redirect_uris: addresses(&key("redirect_uris"), client.redirect_uris, checker)?,
        post_logout_redirect_uris: addresses(
            &key("post_logout_redirect_uris"),
            client.post_logout_redirect_uris,
            checker,
        )?,
        backchannel_logout: logout.transpose()?.map(|url| (url.into(), http)),
        rules: Route {
            roles,
            permission: client.permission,
            demand: Demand { require: client.require, max_age: client.max_age.map(|age| age.0) },
            ..Route::default()
        }
        .or_default_roles(default_roles),
        tokens,
        audiences: audience::check_list(&key("audiences"), &client.audiences)?,
        exchange_from: client.exchange_from,
        consent: client.consent,
        algorithm: client.id_token_algorithm,
        id,
    })
}

fn published_keys(
    section: &str,
    client: &ClientSection,
    timeout: Duration,
    checker: &mut Checker,
) -> Result<Option<ClientKeys>, Diagnostic> {
    let Some(text) = &client.jwks_url else { return Ok(None) };
    let key = format!("{section}.jwks_url");
    if client.secret.is_some() {
        return Err(Diagnostic::new(key, "the client also has a `secret`", "keep just one of the two"));
    }
    let url = checker::web_url(&key, text)?;
    if url.scheme() == "http" && !checker::is_loopback(&url) {
        checker.warn(key, "over plain http, anyone on the network path can pose as this client", "use https");
    }
    let http = HttpClient::new(section, &checker.ca(section, client.ca.as_deref())?, timeout);
    Ok(Some(ClientKeys { url: url.into(), http, jwks: Jwks::default() }))
}

fn addresses(key: &str, texts: Vec<String>, checker: &mut Checker) -> Result<Vec<RedirectUri>, Diagnostic> {
    let check = |text: String| {
        let fix = r#"write the whole address, such as "https://wiki.example.com/callback""#;
        let uri = RedirectUri::parse(&text).map_err(|cause| Diagnostic::new(key, format!("{text:?} {cause}"), fix))?;
        if uri.is_unprotected() {
            checker.warn(key, "over plain http, anyone on the network path can take a user's sign-in", "use https");
        }
        Ok(uri)
    };
    texts.into_iter().map(check).collect()
}
