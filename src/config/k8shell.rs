//! Checks `[k8shell]`.

use std::time::Duration;

use rustls::pki_types::CertificateDer;
use secrecy::ExposeSecret;

use super::file;
use crate::config::parser::{Checker, Diagnostic, LiveSecret, checker};
use crate::platform::keys::PublicKey;

const MAX_CACHE: Duration = Duration::from_secs(60);

pub struct K8shell {
    pub url: http::Uri,
    pub ca: Vec<CertificateDer<'static>>,
    pub service_token: LiveSecret,
    pub key: PublicKey,
    pub issuer: String,
    pub audiences: Vec<String>,
    pub timeout: Duration,
    pub token_cache: Duration,
    pub password_form: bool,
}

pub(super) fn check(file: &mut file::File, checker: &mut Checker) -> Result<Option<K8shell>, Diagnostic> {
    let Some(section) = file.k8shell.take() else { return Ok(None) };
    if let Some(name) = file.providers.keys().next() {
        let fix = "remove it, and set the provider up in Identity";
        return Err(Diagnostic::new(format!("providers.{name}"), "with [k8shell], the providers are Identity's", fix));
    }
    if file.store.url.0.is_empty() {
        let cause = "with no NATS, the `locked-users` bucket cannot be read, so locks are not enforced";
        checker.warn("k8shell", cause, "set `store.url` to k8shell's NATS");
    }
    let key = match (&section.public_key, &section.secret) {
        (Some(pem), None) => PublicKey::from_either_half(checker.secret("k8shell.public_key", pem)?.expose_secret())
            .map_err(|cause| {
                Diagnostic::new("k8shell.public_key", cause, "give Identity's public or private key as PEM")
            })?,
        (None, Some(secret)) => {
            super::issuer::shared_secret("k8shell.secret", &checker.secret("k8shell.secret", secret)?)?
        }
        _ => {
            return Err(Diagnostic::new(
                "k8shell",
                "it needs one key for Identity's JWTs",
                "set `public_key`, or `secret` for HS256",
            ));
        }
    };
    let token_cache = section.token_cache.0;
    if token_cache > MAX_CACHE {
        return Err(Diagnostic::new(
            "k8shell.token_cache",
            "a revoked token would work for this long",
            r#"use "60s" or less"#,
        ));
    }
    let issuer = section.issuer;
    if let Some(name) = file
        .issuers
        .iter()
        .find(|(_, other)| other.get("issuer").and_then(toml::Value::as_str) == Some(&issuer))
        .map(|(name, _)| name)
    {
        return Err(Diagnostic::new(
            format!("issuers.{name}.issuer"),
            "[k8shell] already verifies these JWTs",
            "remove this issuer",
        ));
    }
    let url = checker::origin("k8shell.url", &section.url)?;
    Ok(Some(K8shell {
        url: url
            .as_str()
            .parse()
            .map_err(|_| Diagnostic::new("k8shell.url", "this is not a URL", "write http://host:9020"))?,
        ca: checker.ca("k8shell", section.ca.as_deref())?,
        service_token: checker.live_secret("k8shell.service_token", section.service_token)?,
        key,
        issuer,
        audiences: section.audience.0,
        timeout: section.timeout.0,
        token_cache,
        password_form: section.password_form,
    }))
}
