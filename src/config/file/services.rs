//! The tables for certificates, and for the other servers that Doorward uses.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::parser::{Grace, OnByDefault, OneOrMany, Period, SecretSource, Size, on};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// A PEM file with the server's certificate, followed by its intermediates.
    pub certificate: Option<PathBuf>,
    /// A PEM file with the certificate's unencrypted key.
    pub key: Option<PathBuf>,
    /// More certificates, chosen by the name that a client asks for.
    #[serde(default)]
    pub certificates: Vec<Certificate>,
    /// An address that redirects plain HTTP to HTTPS with 308. An unknown host is sent to `public_url`.
    pub redirect: Option<SocketAddr>,
    /// Gets and renews a certificate automatically.
    pub acme: Option<Acme>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    /// As `tls.certificate`.
    pub certificate: PathBuf,
    /// As `tls.key`.
    pub key: PathBuf,
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Acme {
    /// The ACME server's https URL.
    pub directory: String,
    /// The contact for the ACME account, used when that is created.
    pub email: Option<String>,
    /// A PEM file whose first certificate is the CA of a private ACME server.
    pub ca: Option<PathBuf>,
    /// The names on the certificate; by default all hosts in the config. No wildcards or IP addresses.
    pub domains: Option<Vec<String>>,
}

impl Default for Acme {
    fn default() -> Self {
        let directory = "https://acme-v02.api.letsencrypt.org/directory".into();
        Self { directory, email: None, ca: None, domains: None }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tracing {
    /// The collector's URL, for OTLP over HTTP.
    pub otlp_url: String,
    /// The share of requests to trace, from 0 to 1. One with a `traceparent` follows its sampling flag.
    #[serde(default = "default_sample_ratio")]
    pub sample_ratio: f64,
}

fn default_sample_ratio() -> f64 {
    1.0
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    /// A `nats://` or `tls://` URL, or a list. Without it, Doorward uses the embedded store.
    pub url: OneOrMany<String>,
    /// The NATS key-value bucket.
    pub bucket: String,
    /// With `false`, a missing store, embedded or NATS, is not created and counts as lost.
    pub create: OnByDefault,
    /// The copies that NATS keeps, set when the bucket is created.
    pub replicas: NonZeroUsize,
    /// The bucket's size limit, such as `"256MiB"`, for NATS accounts that require one.
    pub max_bytes: Option<Size>,
    /// How long Doorward keeps using its cache while NATS does not respond.
    pub max_staleness: Period,
    /// Each NATS node's monitoring port, such as `"http://nats:8222"`, for `check --online`.
    pub monitor_url: OneOrMany<String>,
    /// The NATS user.
    pub user: Option<String>,
    /// The password of `user`.
    pub password: Option<SecretSource>,
    /// A NATS token.
    pub token: Option<SecretSource>,
    /// A NATS `.creds` file.
    pub credentials: Option<PathBuf>,
    /// A PEM file with a private CA.
    pub ca: Option<PathBuf>,
    /// A PEM file with a client certificate.
    pub certificate: Option<PathBuf>,
    /// The key file of `certificate`.
    pub key: Option<PathBuf>,
}

impl Default for Store {
    fn default() -> Self {
        Self {
            url: OneOrMany::default(),
            bucket: "doorward".into(),
            create: OnByDefault::default(),
            replicas: NonZeroUsize::MIN,
            max_bytes: None,
            max_staleness: Period::seconds(5),
            monitor_url: OneOrMany::default(),
            user: None,
            password: None,
            token: None,
            credentials: None,
            ca: None,
            certificate: None,
            key: None,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Smtp {
    /// `smtp://host` for STARTTLS (port 587), which the server must offer, or `smtps://host` for TLS (port 465).
    pub url: String,
    /// The sender's address, with or without a name.
    pub from: String,
    /// The user to log in as.
    pub user: Option<String>,
    /// The password of `user`.
    pub password: Option<SecretSource>,
    /// A PEM file with the only CA to trust.
    pub ca: Option<PathBuf>,
    /// `false` makes `smtp://` send unencrypted (port 25), for a relay on the same machine.
    #[serde(default = "on")]
    pub tls: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct K8shell {
    /// Identity's gRPC address. `https://` turns on TLS.
    pub url: String,
    /// A PEM file with a private CA.
    pub ca: Option<PathBuf>,
    /// The secret that is sent with every call. Its file is read again every second, and when Identity rejects it.
    pub service_token: SecretSource,
    /// The PEM key that verifies Identity's JWTs. The private key also works.
    pub public_key: Option<SecretSource>,
    /// In place of `public_key`, the shared secret if Identity signs with HS256.
    pub secret: Option<SecretSource>,
    /// The `iss` of the JWTs.
    #[serde(default = "default_k8shell_issuer")]
    pub issuer: String,
    /// The `aud` of the JWTs, or a list.
    #[serde(default = "default_k8shell_audience")]
    pub audience: OneOrMany<String>,
    /// The time for each call to Identity.
    #[serde(default = "Period::of_seconds::<5>")]
    pub timeout: Period,
    /// How long Identity's answer about a token is cached, up to `"60s"`.
    #[serde(default)]
    pub token_cache: Grace,
    /// Shows a password form beside Identity's providers. It is always shown if none of them is for browsers.
    #[serde(default)]
    pub password_form: bool,
}

fn default_k8shell_issuer() -> String {
    "identity.k8shell".into()
}

fn default_k8shell_audience() -> OneOrMany<String> {
    OneOrMany(vec!["k8shell".into()])
}
