//! The configuration file as it is written, with its defaults. The modules beside this one check it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;

use serde::Deserialize;

use super::Oauth2Proxy;
use crate::config::parser::Size;
use crate::config::parser::{Grace, Network, OneOrMany, Period, Rate, SecretSource};
use crate::platform::base::refusal::Requirement;
use crate::platform::web::SameSite;
use crate::policy::PathRegex;
use crate::policy::{Allow, PathPattern, Permission, Scope};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct File {
    pub listen: Option<SocketAddr>,
    pub public_url: Option<String>,
    pub prefix: Option<String>,
    pub data_dir: Option<PathBuf>,
    pub secret: OneOrMany<SecretSource>,
    pub workers: Option<NonZeroUsize>,
    pub trusted_proxies: Vec<Network>,
    /// Default: `X-Forwarded-For`.
    pub client_ip_header: Option<String>,
    /// More hosts of ours, beside those that routes name: a name, or a whole origin.
    pub hosts: Vec<String>,
    pub api: Api,
    pub listener: Listener,
    pub metrics: Metrics,
    pub tracing: Option<Tracing>,
    pub forward_auth: ForwardAuth,
    pub oauth2_proxy: Option<Oauth2Proxy>,
    pub tls: Option<Tls>,
    pub store: Store,
    pub session: Session,
    pub second_factor: SecondFactor,
    pub log: Log,
    pub limits: Limits,
    pub providers: BTreeMap<String, toml::Table>,
    pub issuers: BTreeMap<String, toml::Table>,
    pub clients: BTreeMap<String, super::oauth::ClientSection>,
    pub oauth: super::oauth::Section,
    pub k8shell: Option<K8shell>,
    pub accounts: Accounts,
    pub audit: Audit,
    pub keys: Keys,
    pub smtp: Option<Smtp>,
    pub branding: Branding,
    pub roles: BTreeMap<String, Vec<Scope>>,
    pub headers: BTreeMap<String, String>,
    pub upstreams: BTreeMap<String, Upstream>,
    pub profiles: BTreeMap<String, Profile>,
    pub tokens: Tokens,
    pub routes: Vec<Route>,
    /// More files, each with an app's routes, upstreams and clients. A file's name may have `*` or `?`.
    pub include: Vec<String>,
}

/// A file that `include` names.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct AppFile {
    /// The app's routes. Each needs a `host`.
    pub routes: Vec<Route>,
    /// The backends that this file's routes lead to.
    pub upstreams: BTreeMap<String, Upstream>,
    /// Apps that sign their users in through Doorward.
    pub clients: BTreeMap<String, super::oauth::ClientSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Tls {
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// More of them, chosen by the name that a client asks for.
    #[serde(default)]
    pub certificates: Vec<Certificate>,
    /// Where to answer plain HTTP with a redirect.
    pub redirect: Option<SocketAddr>,
    pub acme: Option<Acme>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Certificate {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Acme {
    /// Default: Let's Encrypt.
    pub directory: Option<String>,
    pub email: Option<String>,
    pub ca: Option<PathBuf>,
    /// Default: all our hosts.
    pub domains: Option<Vec<String>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Api {
    pub hosts: Option<Vec<String>>,
    pub max_age: Option<Period>,
    /// Default: true.
    pub device_flow: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct SecondFactor {
    pub required_for: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Listener {
    pub proxy_protocol: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Tracing {
    pub otlp_url: String,
    /// Default: 1.
    pub sample_ratio: Option<f64>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Metrics {
    pub listen: Option<SocketAddr>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ForwardAuth {
    /// Default: one that sets X-Forwarded-Method, -Host and -Uri.
    pub ingress: Option<Ingress>,
    /// Serves Envoy's `ext_authz` over gRPC on `listen`, to `trusted_proxies`.
    pub grpc: bool,
    /// For routes with a `name`, as an upstream's are for its own.
    pub jwt_header: Option<String>,
    pub header_encoding: HeaderEncoding,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ingress {
    Nginx,
    Caddy,
    Traefik,
    Envoy,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Store {
    pub url: OneOrMany<String>,
    /// Default: `doorward`.
    pub bucket: Option<String>,
    /// Whether a start may create the store. Default: true.
    pub create: Option<bool>,
    pub replicas: Option<NonZeroUsize>,
    pub max_bytes: Option<Size>,
    pub max_staleness: Option<Period>,
    /// NATS's monitoring ports, for `check --online`.
    pub monitor_url: OneOrMany<String>,
    pub user: Option<String>,
    pub password: Option<SecretSource>,
    pub token: Option<SecretSource>,
    /// A NATS `.creds` file.
    pub credentials: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Session {
    /// Default: `doorward_session`, or k8shell's name for it.
    pub cookie: Option<String>,
    /// Shares the cookie with every host under this domain.
    pub cookie_domain: Option<String>,
    pub same_site: SameSite,
    pub lifetime: Period,
    pub idle: Period,
    pub token_lifetime: Period,
    pub single: bool,
    pub max_per_user: NonZeroU32,
    pub refresh_grace: Grace,
}

impl Default for Session {
    fn default() -> Self {
        Self {
            cookie: None,
            cookie_domain: None,
            same_site: SameSite::Lax,
            lifetime: Period::days(7),
            idle: Period::days(1),
            token_lifetime: Period::minutes(30),
            single: false,
            max_per_user: const { NonZeroU32::new(10_000).unwrap() },
            refresh_grace: Period::seconds(10).into(),
        }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    /// Default: text on a terminal, JSON elsewhere.
    pub format: Option<LogFormat>,
    pub access: bool,
}

impl Default for Log {
    fn default() -> Self {
        Self { format: None, access: true }
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Json,
    Text,
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Wrong passwords for one account from one address before a lockout.
    pub login_attempts: NonZeroU32,
    pub lockout: Period,
    /// Requests from one address to the endpoints that check a password or finish a sign-in.
    pub sign_in_rate: Rate,
    /// Requests from one address to all of Doorward's own endpoints, but for health checks and forward-auth.
    pub api_rate: Rate,
    /// Credentials from one address that were looked up and refused.
    pub bad_credential_rate: Rate,
    pub password_hashes: NonZeroUsize,
    /// Open client connections. Further ones get a 503.
    pub connections: NonZeroUsize,
    /// Memory for bodies that wait for a client to send or to read.
    pub backlog_mib: NonZeroUsize,
    /// Memory for the callers of good credentials.
    pub cache_mib: NonZeroU32,
    /// Up to how many users, sessions or tokens their list is sorted.
    pub sorted_list_size: usize,
    /// Time to send a request's head, and again for the body of a request to Doorward itself.
    pub header_timeout: Period,
    /// How long a connection may stay open between requests.
    pub keep_alive: Period,
    /// How long a connection with a request or WebSocket under way may carry nothing.
    pub silence: Period,
    /// Time for one call to a provider or issuer.
    pub provider_timeout: Period,
    /// How long SIGTERM waits for requests under way.
    pub drain: Period,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            login_attempts: const { NonZeroU32::new(10).unwrap() },
            lockout: Period::minutes(15),
            sign_in_rate: Rate::per_minute(const { NonZeroU32::new(600).unwrap() }),
            api_rate: Rate::per_minute(const { NonZeroU32::new(12_000).unwrap() }),
            bad_credential_rate: Rate::per_minute(const { NonZeroU32::new(3000).unwrap() }),
            password_hashes: const { NonZeroUsize::new(2).unwrap() },
            connections: const { NonZeroUsize::new(20_000).unwrap() },
            backlog_mib: const { NonZeroUsize::new(256).unwrap() },
            cache_mib: const { NonZeroU32::new(192).unwrap() },
            sorted_list_size: 50_000,
            header_timeout: Period::seconds(10),
            keep_alive: Period::seconds(75),
            silence: Period::minutes(60),
            provider_timeout: Period::seconds(10),
            drain: Period::seconds(25),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Accounts {
    pub allow_delete: bool,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    pub retention: Period,
}

impl Default for Audit {
    fn default() -> Self {
        Self { retention: Period::days(90) }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Keys {
    pub rotate_every: Period,
}

impl Default for Keys {
    fn default() -> Self {
        Self { rotate_every: Period::days(90) }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Smtp {
    /// `smtp://` for STARTTLS, or `smtps://`.
    pub url: String,
    pub from: String,
    pub user: Option<String>,
    pub password: Option<SecretSource>,
    pub ca: Option<PathBuf>,
    /// False sends in the clear, for a relay on the same machine.
    pub tls: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Branding {
    pub name: Option<String>,
    /// An SVG, PNG, JPEG or WebP file.
    pub logo: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct K8shell {
    pub url: String,
    pub ca: Option<PathBuf>,
    pub service_token: SecretSource,
    /// Either half of the key, as PEM.
    pub public_key: Option<SecretSource>,
    /// In place of `public_key`, for HS256.
    pub secret: Option<SecretSource>,
    /// Default: `identity.k8shell`.
    pub issuer: Option<String>,
    /// Default: `k8shell`.
    pub audience: Option<OneOrMany<String>>,
    /// For each call. Default: 5 seconds.
    pub timeout: Option<Period>,
    /// How long a resolved token is remembered. Default: not at all.
    pub token_cache: Option<Grace>,
    /// Whether the sign-in page has a password form beside Identity's providers.
    #[serde(default)]
    pub password_form: bool,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Upstream {
    pub servers: OneOrMany<String>,
    pub ca: Option<PathBuf>,
    /// The `Host` to send. Default: the client's.
    pub host: Option<String>,
    pub jwt_header: Option<String>,
    #[serde(default)]
    pub header_encoding: HeaderEncoding,
    /// Adds the usual security headers to answers that lack them.
    #[serde(default)]
    pub security_headers: bool,
    /// Default: 5 seconds.
    pub connect_timeout: Option<Period>,
    /// From the end of the request to the response's head. Default: 60 seconds.
    pub response_timeout: Option<Period>,
    /// The name that its certificate must have.
    pub server_name: Option<String>,
    #[serde(default)]
    pub preserve_header_case: bool,
    pub max_connections: Option<NonZeroU32>,
    /// Default: true.
    pub reuse_connections: Option<bool>,
    /// Default: true.
    pub rewrite_redirects: Option<bool>,
    pub health: Option<Health>,
    #[serde(default)]
    pub request_headers: BTreeMap<String, toml::Value>,
    #[serde(default)]
    pub response_headers: BTreeMap<String, toml::Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Health {
    pub path: String,
    pub host: Option<String>,
    /// Default: 5 seconds.
    pub interval: Option<Period>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
pub enum HeaderEncoding {
    #[default]
    #[serde(rename = "utf-8")]
    Utf8,
    #[serde(rename = "percent")]
    Percent,
    /// As `Utf8`, but a list's items keep their `,` and `%`.
    #[serde(rename = "plain")]
    Plain,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Route {
    pub host: Option<String>,
    /// Default: `/*`.
    pub path: Option<PathPattern>,
    pub path_regex: Option<PathRegex>,
    pub except_path_regex: Option<PathRegex>,
    pub require: Option<Requirement>,
    pub max_age: Option<Period>,
    /// `GET` includes `HEAD`.
    pub methods: Option<Vec<String>>,
    pub upstream: Option<String>,
    /// In place of `upstream`, for forward-auth.
    pub name: Option<String>,
    /// In place of `upstream`: go where the session's profile says.
    pub profiles: Option<Vec<String>>,
    /// The leading part of `path` that the backend does not see, such as `/api`.
    pub strip_prefix: Option<String>,
    pub allow: Option<Vec<Allow>>,
    pub permission: Option<Permission>,
    pub roles: Option<Vec<String>>,
    pub owner: Option<String>,
    pub rate_limit: Option<Rate>,
    #[serde(default)]
    pub origins: Vec<String>,
    #[serde(default)]
    pub pass_authorization: bool,
    /// Whether a WebSocket handshake counts as this route's GET.
    pub websockets: Option<bool>,
    pub websocket_query: Option<String>,
    #[serde(default)]
    pub networks: Vec<Network>,
    /// A token's request must carry a signature on its body.
    #[serde(default)]
    pub signed: bool,
    #[serde(default)]
    pub basic_challenge: bool,
    /// A request here also ends the browser's session.
    #[serde(default)]
    pub signs_out: bool,
    #[serde(default)]
    pub request_headers: BTreeMap<String, toml::Value>,
    #[serde(default)]
    pub response_headers: BTreeMap<String, toml::Value>,
    /// Puts it on the launcher.
    pub title: Option<String>,
    pub description: Option<String>,
    pub icon: Option<String>,
    #[serde(default)]
    pub mcp: bool,
    pub tools: Option<BTreeMap<String, Permission>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Profile {
    pub upstream: String,
    #[serde(default)]
    pub headers: BTreeMap<String, SecretSource>,
    pub probe: Option<String>,
    /// Who may choose it. Default: every user, or none if there are `networks`.
    #[serde(default)]
    pub roles: Vec<String>,
    #[serde(default)]
    pub networks: Vec<Network>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Tokens {
    /// New tokens get the first. `dw_` is always recognised.
    pub prefix: OneOrMany<String>,
    pub max_lifetime: Option<Period>,
}
