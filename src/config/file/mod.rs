//! The configuration file as it is written, with its defaults. The modules beside this one check it.
//!
//! A key's comment is its description in `doorward schema`, and so in editors and in the manual's reference.

mod limits;
mod routing;
mod services;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

pub use limits::{Audit, Keys, Limits, Session};
pub use routing::{HeaderEncoding, Health, Profile, Route, Upstream};
pub use services::{K8shell, Smtp, Store, Tls, Tracing};

use super::{Issuer, Oauth2Proxy};
use crate::config::parser::{Network, OnByDefault, OneOrMany, Period, SecretSource};
use crate::identity::providers::Provider;
use crate::platform::web::Site;
use crate::policy::Scope;

/// Doorward's config file.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "Doorward")]
pub(super) struct File {
    /// The address that serves HTTP/1.1 and HTTP/2, with or without TLS.
    #[serde(default = "default_listen")]
    pub listen: SocketAddr,
    /// The URL that browsers use; by default that of `listen`. With https, cookies get `Secure` and `__Host-`.
    pub public_url: Option<String>,
    /// The path prefix of Doorward's own endpoints.
    #[serde(default = "default_prefix")]
    pub prefix: String,
    /// The folder for the embedded store, its master secret, and the marker file that detects a lost store.
    #[serde(default = "default_data_dir")]
    pub data_dir: PathBuf,
    /// The master secret, of 32 characters or more, or a list to rotate it. NATS needs one; the embedded store
    /// generates its own.
    #[serde(default)]
    pub secret: OneOrMany<SecretSource>,
    /// The number of proxy threads, at most 1024. By default, one per core.
    pub workers: Option<NonZeroUsize>,
    /// The networks of your own proxies. Only their `X-Forwarded-For`, `-Proto`, `-Host` and `X-Request-Id` are used.
    #[serde(default)]
    pub trusted_proxies: Vec<Network>,
    /// The header with the client's address, in place of `X-Forwarded-For`. Your proxy must always set it.
    pub client_ip_header: Option<String>,
    /// More hosts that share the sign-in, besides those in `public_url`, `api.hosts` and the routes.
    #[serde(default)]
    pub hosts: Vec<String>,
    /// Restrictions on Doorward's own endpoints.
    #[serde(default)]
    pub api: Api,
    /// How connections to `listen` are read.
    #[serde(default)]
    pub listener: Listener,
    /// Prometheus metrics.
    #[serde(default)]
    pub metrics: Metrics,
    /// Sends an OpenTelemetry span for each request.
    pub tracing: Option<Tracing>,
    /// How Doorward answers an ingress that asks about each request.
    #[serde(default)]
    pub forward_auth: ForwardAuth,
    /// Adds oauth2-proxy's endpoints and headers.
    pub oauth2_proxy: Option<Oauth2Proxy>,
    /// Serves HTTPS on `listen`.
    pub tls: Option<Tls>,
    /// Where users, sessions and tokens are kept.
    #[serde(default)]
    pub store: Store,
    /// Sessions and their cookie.
    #[serde(default)]
    pub session: Session,
    /// Who needs a second factor.
    #[serde(default)]
    pub second_factor: SecondFactor,
    /// The log, which goes to standard error.
    #[serde(default)]
    pub log: Log,
    /// Limits on rates, memory and time.
    #[serde(default)]
    pub limits: Limits,
    /// The ways to sign in, by name.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, Provider>")]
    pub providers: BTreeMap<String, toml::Table>,
    /// The issuers whose bearer JWTs are accepted, by name.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, Issuer>")]
    pub issuers: BTreeMap<String, toml::Table>,
    /// The apps that sign their users in through Doorward, by client id.
    #[serde(default)]
    pub clients: BTreeMap<String, super::oauth::ClientSection>,
    /// MCP clients that are not listed in `clients`.
    #[serde(default)]
    pub oauth: super::oauth::Section,
    /// Leaves users, providers and tokens to k8shell's Identity service.
    pub k8shell: Option<K8shell>,
    /// What admins may do with users.
    #[serde(default)]
    pub accounts: Accounts,
    /// The audit trail.
    #[serde(default)]
    pub audit: Audit,
    /// The keys that sign Doorward's JWTs.
    #[serde(default)]
    pub keys: Keys,
    /// The mail server for invitations, reset links and registration.
    pub smtp: Option<Smtp>,
    /// The name and logo on Doorward's pages.
    #[serde(default)]
    pub branding: Branding,
    /// Each role and its permission patterns, such as `analyst = ["reports:*"]`.
    #[serde(default)]
    pub roles: BTreeMap<String, Vec<Scope>>,
    /// Who may use the routes and clients that name no rule.
    #[serde(default)]
    pub access: Access,
    /// More claims for backends: `X-Org = "org"` sends the claim `org` as `X-Org`. A nested claim is a dotted path.
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    /// The backends, by name.
    #[serde(default)]
    pub upstreams: BTreeMap<String, Upstream>,
    /// Backend accounts that a user chooses from at sign-in, by name.
    #[serde(default)]
    pub profiles: BTreeMap<String, Profile>,
    /// Personal access tokens.
    #[serde(default)]
    pub tokens: Tokens,
    /// Where requests go, and who may send them. The first route that matches is used.
    #[serde(default)]
    pub routes: Vec<Route>,
    /// More files, each with an app's routes, upstreams and clients. File and folder names may have `*` or `?`.
    #[serde(default)]
    pub include: Vec<String>,
}

/// A file that `include` names.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "An app behind Doorward")]
pub(super) struct AppFile {
    /// The app's routes. Each needs a `host`.
    pub routes: Vec<Route>,
    /// The backends that this file's routes lead to.
    pub upstreams: BTreeMap<String, Upstream>,
    /// Apps that sign their users in through Doorward.
    pub clients: BTreeMap<String, super::oauth::ClientSection>,
}

fn default_listen() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, 8080).into()
}

fn default_prefix() -> String {
    "/_auth".into()
}

fn default_data_dir() -> PathBuf {
    "data".into()
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Access {
    /// The `roles` of each route and client that has no `roles`, `permission`, `owner` or `allow = ["anyone"]`. Without
    /// it, any signed-in user passes those.
    pub default_roles: Option<Vec<String>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Api {
    /// The only hosts that serve the account, admin and device pages and their API. Choose one that no route serves.
    pub hosts: Option<Vec<String>>,
    /// Requires a sign-in this recent to create or activate a token, approve a terminal, bind an agent key, or change
    /// users.
    pub max_age: Option<Period>,
    /// Allows `doorward login` and the device flow.
    pub device_flow: OnByDefault,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct SecondFactor {
    /// The roles whose users must have a second factor. `user` is everyone.
    pub required_for: Vec<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Listener {
    /// Connections from `trusted_proxies`, and no others, start with a PROXY protocol header (version 1 or 2, up to
    /// 4 KiB). They count as https if `public_url` is.
    pub proxy_protocol: bool,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Metrics {
    /// The address that serves `/metrics`.
    pub listen: Option<SocketAddr>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ForwardAuth {
    /// The ingress that asks over HTTP. Without it, Doorward expects Traefik's format, and only if a route has a `name`
    /// and `grpc` is off.
    pub ingress: Option<Ingress>,
    /// Serves Envoy's `ext_authz` over gRPC on `listen`, to `trusted_proxies`.
    pub grpc: bool,
    /// Also returns a signed JWT in this header. Its audience is the route's `name`.
    pub jwt_header: Option<String>,
    /// How claims are written in headers, as for an upstream.
    pub header_encoding: HeaderEncoding,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Ingress {
    Nginx,
    Caddy,
    Traefik,
    Envoy,
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    /// The log's format. By default, text on a terminal and JSON elsewhere.
    pub format: Option<LogFormat>,
    /// Logs one line per request. Doorward's own 5xx errors are logged in any case.
    pub access: bool,
}

impl Default for Log {
    fn default() -> Self {
        Self { format: None, access: true }
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Json,
    Text,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Accounts {
    /// Lets admins delete users.
    pub allow_delete: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Branding {
    /// The name in each page's header and title: one line of up to 64 characters.
    pub name: String,
    /// An SVG, PNG, JPEG or WebP file of up to 4 MiB.
    pub logo: Option<PathBuf>,
}

impl Default for Branding {
    fn default() -> Self {
        Self { name: Site::DEFAULT_NAME.into(), logo: None }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Tokens {
    /// How new tokens start, in place of `dw_`: 2 to 16 letters, digits, `-` or `_`, ending in `_` or `-`. With a list,
    /// new tokens get the first, and the others and `dw_` still work.
    pub prefix: OneOrMany<String>,
    /// The longest lifetime of a token, and that of one which asks for none. It applies to existing tokens too.
    pub max_lifetime: Option<Period>,
}
