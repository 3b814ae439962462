//! The configuration, checked once into types that cannot be wrong.

mod access;
mod api;
mod audience;
mod blocks;
mod client_claims;
mod client_tokens;
mod file;
mod fixed_headers;
mod forward_auth;
mod include;
mod issuer;
mod k8shell;
mod load;
mod mcp;
mod oauth;
mod oauth2_proxy;
pub mod parser;
mod profile;
mod route;
mod route_groups;
mod route_needs;
mod route_warnings;
mod routing;
pub mod schema;
mod second_factor;
mod settings;
mod sign_in;
mod site;
mod smtp;
mod source;
mod store;
mod tls;
mod tracing;
mod upstream;
mod written;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use http::HeaderName;
use ipnet::IpNet;
use secrecy::{ExposeSecret, SecretString};

pub use api::Api;
pub use client_claims::PROFILE_CLAIMS;
pub use client_tokens::{AccessTokenFormat, Lifetimes, OPENID_SCOPES};
pub use file::{Accounts, Audit, HeaderEncoding, Ingress, Keys, Limits, Log, LogFormat, Session};
pub use include::{MainFile, Running};
pub use issuer::{Issuer, IssuerKeys};
pub use k8shell::K8shell;
pub use oauth::{DocumentSources, ListedClient, OAuth};
pub use oauth2_proxy::Oauth2Proxy;
pub use parser::validity;
pub use profile::Profile;
pub use routing::Routing;
pub use settings::Settings;
pub use smtp::{Smtp, SmtpSecurity};
pub use store::StoreSettings;
pub use tls::{Acme, Tls, server_config};
pub use tracing::Tracing;
pub use upstream::{Address, ForwardAuth, Server, Transport, Upstream};
pub use written::Version;

use crate::config::parser::{Checker, Diagnostic, Files, checker};
use crate::identity::providers::Provider;
use crate::platform::store::NatsOptions;
use crate::policy::{ADMIN, LOGIN, Roles, USER};

const MAX_WORKERS: usize = 1024;

/// What the command line says. It beats the environment, which beats the file.
#[derive(Clone, Default)]
pub struct Flags {
    pub config: Option<PathBuf>,
    pub listen: Option<SocketAddr>,
    pub upstream: Option<String>,
    pub pass_authorization: bool,
    pub data_dir: Option<PathBuf>,
    /// A missing secret or key is no error. Such a config must never be served.
    pub no_secrets: bool,
    /// A bad included file is left out, and is no error.
    pub skips_bad_files: bool,
}

pub struct MasterSecrets(pub Vec<SecretString>);

impl PartialEq for MasterSecrets {
    fn eq(&self, other: &Self) -> bool {
        self.0.iter().map(ExposeSecret::expose_secret).eq(other.0.iter().map(ExposeSecret::expose_secret))
    }
}

pub struct Config {
    pub routing: Arc<Routing>,
    written: written::Written,
    parsed: blocks::Parsed,
    pub path: Option<PathBuf>,
    /// The config's own file, and all that it names.
    pub files: Files,
    pub included: include::Included,
    pub listen: SocketAddr,
    pub api: Api,
    pub data_dir: PathBuf,
    /// Empty when the embedded store is to keep one of its own.
    pub secrets: MasterSecrets,
    pub workers: usize,
    pub trusted_proxies: Vec<IpNet>,
    /// Where a trusted proxy names the client, if not in X-Forwarded-For.
    pub client_ip_header: Option<HeaderName>,
    pub tls: Option<Tls>,
    pub proxy_protocol: bool,
    pub metrics: Option<SocketAddr>,
    pub tracing: Option<Tracing>,
    pub forward_auth: ForwardAuth,
    /// Whether an ingress is named, or some route is for forward-auth and gRPC is off.
    pub answers_verify: bool,
    pub oauth2_proxy: Option<Oauth2Proxy>,
    /// `None` for the embedded store.
    pub nats: Option<NatsOptions>,
    pub nats_monitors: Vec<url::Url>,
    pub store_settings: StoreSettings,
    pub may_create_store: bool,
    pub log: Log,
    pub audit: Audit,
    pub smtp: Option<Arc<Smtp>>,
    provider_order: Vec<String>,
    /// What works, but may not be what the operator wants.
    pub warnings: Vec<Diagnostic>,
    /// Restrictions that are off by default, and worth turning on.
    pub advice: Vec<Diagnostic>,
}

impl std::ops::Deref for Config {
    type Target = Routing;

    fn deref(&self) -> &Routing {
        &self.routing
    }
}

impl Config {
    fn check(mut file: file::File, flags: &Flags, checker: &mut Checker) -> Result<Self, Diagnostic> {
        let listen = flags.listen.unwrap_or(file.listen);
        if listen.port() == 0 {
            return Err(Diagnostic::new("listen", "port 0 would change on every start", "choose a port, such as 8080"));
        }
        let workers = file.workers.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        if workers > MAX_WORKERS {
            return Err(Diagnostic::new("workers", "there can be 1024 at most", "leave it out, for one to a core"));
        }
        let roles = check_roles(std::mem::take(&mut file.roles))?;
        let default_roles = access::default_roles(file.access.default_roles.take(), &roles, checker)?;
        for key in file.headers.keys().filter(|key| source::TOP_LEVEL.contains(&key.as_str())) {
            checker.warn(format!("headers.{key}"), "this is taken for a header's name", source::move_to_top(key));
        }
        let headers = upstream::check_claims_headers(&file.headers)?;
        // A file that leaves the apps to others gets no test page in their place.
        let needs_upstream =
            file.include.is_empty() || flags.upstream.is_some() || file.routes.iter().any(|route| route.name.is_none());
        let upstreams = match needs_upstream || !file.upstreams.is_empty() {
            true => upstream::check_all(std::mem::take(&mut file.upstreams), flags, &headers, checker)?,
            false => Vec::new(),
        };
        let profiles = profile::check_all(std::mem::take(&mut file.profiles), &upstreams, &roles, checker)?;
        let forward_auth = ForwardAuth::check(std::mem::take(&mut file.forward_auth), &headers)?;
        let known = route::Known {
            upstreams: &upstreams,
            profiles: &profiles,
            roles: &roles,
            default_roles: &default_roles,
            claims_headers: &headers,
            forward_auth: &forward_auth,
        };
        let routes = route::check_all(std::mem::take(&mut file.routes), known, flags, checker)?;
        let k8shell = k8shell::check(&mut file, checker)?.map(Arc::new);
        let mut site = site::check(&file, listen, &routes, k8shell.is_some(), checker)?;
        let api = Api::check(&file, &mut site, &routes, checker)?;
        if file.providers.is_empty() && file.issuers.is_empty() && k8shell.is_none() {
            file.providers.insert("local".into(), toml::toml! { kind = "password" });
        }
        let (providers, issuers) = sign_in::check_all(&mut file, &site, &roles, checker)?;
        let timeout = file.limits.provider_timeout.0;
        let context = oauth::Context {
            site: &site,
            routes: &routes,
            roles: &roles,
            default_roles: &default_roles,
            timeout,
            is_builtin: k8shell.is_none(),
        };
        let oauth = OAuth::check(file.oauth, file.clients, &context, checker)?;
        let second_factor = second_factor::SecondFactor::check(
            file.second_factor,
            (&site, &api),
            (&routes, &roles),
            k8shell.is_none(),
            checker,
        )?;
        let smtp = file.smtp.map(|smtp| Smtp::check(smtp, checker).map(Arc::new)).transpose()?;
        if !roles.permissions(&[USER.into()]).iter().any(|granted| granted.allows(LOGIN, false)) {
            checker.warn(
                "roles.user",
                "it lacks `login`, so only those with another role that has it can sign in",
                "add \"login\", unless you mean that",
            );
        }
        let store_settings = StoreSettings::of(&file.store);
        let may_create_store = file.store.create.is_on();
        if file.store.create.is_unset() && !file.store.url.0.is_empty() {
            let cause =
                "if NATS loses all its data, a replica that starts then with no `data_dir` makes an empty store";
            checker.advice.push(Diagnostic::new("store.create", cause, "set it to false once the store exists"));
        }
        let monitors = file.store.monitor_url.0.iter().map(|url| checker::origin("store.monitor_url", url));
        let nats_monitors = monitors.collect::<Result<_, _>>()?;
        let nats = store::check_nats(file.store, checker)?;
        let tls = file.tls.map(|tls| Tls::check(tls, &site, checker)).transpose()?;
        for (key, address) in
            [("metrics.listen", file.metrics.listen), ("tls.redirect", tls.as_ref().and_then(|tls| tls.redirect))]
        {
            if address.is_some_and(|address| {
                address.port() == listen.port()
                    && (address.ip() == listen.ip() || address.ip().is_unspecified() || listen.ip().is_unspecified())
            }) {
                return Err(Diagnostic::new(key, "this is the public listener's address", "choose another port"));
            }
        }
        if forward_auth.grpc && file.trusted_proxies.is_empty() {
            let cause = "only trusted proxies may call, and there are none";
            return Err(Diagnostic::new("forward_auth.grpc", cause, "list Envoy in `trusted_proxies`"));
        }
        if file.listener.proxy_protocol && file.trusted_proxies.is_empty() {
            let cause = "the PROXY protocol is read only from trusted proxies, and there are none";
            return Err(Diagnostic::new(
                "listener.proxy_protocol",
                cause,
                "list the load balancer in `trusted_proxies`",
            ));
        }
        if file.client_ip_header.is_some() && forward_auth.ingress.is_some() {
            let cause = "the ingress snippets set X-Forwarded-For, and let a client send any other header";
            checker.warn("client_ip_header", cause, "remove this, or make sure that the ingress overwrites the header");
        }
        let answers_verify = forward_auth.answers_verify(routes.all());
        let assertion_headers =
            upstreams.iter().map(|upstream| &upstream.jwt_header).chain([&forward_auth.jwt_header]).flatten().cloned();
        let own_headers = distinct(headers.iter().map(|(name, _)| name.clone()).chain(assertion_headers));
        let compatibility = file.oauth2_proxy.as_mut().map(|settings| settings.check(checker)).transpose()?;
        let settings = Settings {
            origin: site.origin.clone(),
            longest_app_token: oauth.longest_token_lifetime().max(file.session.token_lifetime.0),
            base_url: site.url(""),
            compatibility: compatibility.unwrap_or_default(),
            session: file.session,
            second_factor,
            limits: file.limits,
            accounts: file.accounts,
            keys: file.keys,
            providers,
            issuers,
            token_prefixes: check_prefixes(file.tokens.prefix.0, k8shell.is_some())?,
            max_token_lifetime: file.tokens.max_lifetime.map(|life| life.0),
            profiles,
            k8shell,
            roles,
            default_roles,
            headers,
        };
        Ok(Self {
            routing: Arc::new(Routing { settings: Arc::new(settings), site, routes, upstreams, oauth, own_headers }),
            written: written::Written::default(),
            parsed: blocks::Parsed::default(),
            listen,
            api,
            data_dir: flags.data_dir.clone().unwrap_or_else(|| checker.path(file.data_dir)),
            secrets: MasterSecrets(store::check_secrets(&file.secret.0, nats.is_some(), checker)?),
            workers,
            trusted_proxies: file.trusted_proxies.iter().map(|network| network.0).collect(),
            client_ip_header: file
                .client_ip_header
                .map(|name| {
                    name.parse().map_err(|_| {
                        Diagnostic::new(
                            "client_ip_header",
                            "this is not a header's name",
                            "write one such as X-Real-IP",
                        )
                    })
                })
                .transpose()?,
            tls,
            proxy_protocol: file.listener.proxy_protocol,
            metrics: file.metrics.listen,
            tracing: file.tracing.map(Tracing::check).transpose()?,
            forward_auth,
            answers_verify,
            oauth2_proxy: file.oauth2_proxy,
            nats,
            nats_monitors,
            store_settings,
            may_create_store,
            log: file.log,
            audit: file.audit,
            smtp,
            path: None,
            files: Files::default(),
            included: include::Included::default(),
            provider_order: Vec::new(),
            warnings: Vec::new(),
            advice: Vec::new(),
        })
    }

    #[expect(clippy::expect_used, reason = "only loading changes a config, before any part has it")]
    fn routing_mut(&mut self) -> &mut Routing {
        Arc::get_mut(&mut self.routing).expect("the config is in use")
    }

    #[expect(clippy::expect_used, reason = "as for `routing_mut`")]
    fn settings_mut(&mut self) -> &mut Settings {
        Arc::get_mut(&mut self.routing_mut().settings).expect("the settings are in use")
    }

    /// Where a running Doorward hands out backups of its embedded store.
    pub fn backup_socket(&self) -> PathBuf {
        self.data_dir.join("backup.sock")
    }

    /// In the file's order, for the sign-in page. Those that only the environment names come last.
    pub fn providers_as_written(&self) -> impl Iterator<Item = &Provider> {
        let others = self.providers.iter().filter(|provider| !self.provider_order.contains(&provider.name));
        self.provider_order.iter().filter_map(|name| self.provider(name)).chain(others)
    }
}

/// Many upstreams may name the same header, and each request is compared with the list.
fn distinct(names: impl Iterator<Item = HeaderName>) -> Vec<HeaderName> {
    let mut seen = std::collections::HashSet::new();
    names.filter(|name| seen.insert(name.clone())).collect()
}

fn check_roles(roles: std::collections::BTreeMap<String, Vec<crate::policy::Scope>>) -> Result<Roles, Diagnostic> {
    if roles.contains_key(ADMIN) {
        return Err(Diagnostic::new(
            "roles.admin",
            "`admin` always has every permission",
            "give this role another name",
        ));
    }
    roles.keys().try_for_each(|name| checker::name("roles", name))?;
    Ok(Roles::new(roles))
}

fn check_prefixes(mut prefixes: Vec<String>, is_k8shell: bool) -> Result<Vec<String>, Diagnostic> {
    if is_k8shell && !prefixes.is_empty() {
        return Err(Diagnostic::new("tokens.prefix", "with [k8shell], Identity makes the tokens", "remove it"));
    }
    let is_good = |prefix: &String| {
        checker::is_name(prefix) && (2..=16).contains(&prefix.len()) && prefix.ends_with(['_', '-']) && prefix != "dwr_"
    };
    if let Some(bad) = prefixes.iter().find(|prefix| !is_good(prefix)) {
        return Err(Diagnostic::new(
            "tokens.prefix",
            format!("{bad:?} cannot start a token"),
            r#"write a few letters and an underscore, such as "sk_""#,
        ));
    }
    prefixes.push(if is_k8shell { "k8sh_" } else { "dw_" }.into());
    Ok(prefixes)
}
