//! Checks `[store]` and the master secret.

use std::sync::Arc;

use async_nats::ServerAddr;
use secrecy::{ExposeSecret, SecretString};

use super::file;
use crate::config::parser::{Checker, Diagnostic, SecretSource, checker};
use crate::platform::keys::{self, MIN_SECRET_LENGTH};
use crate::platform::store::{NatsOptions, Secret};

const MAKE_A_SECRET: &str =
    "make one with `doorward secret`, and give it to every replica as DOORWARD_SECRET or `secret`";

/// The keys of `[store]` that a reload accepts and cannot apply, each with what tells its value from another.
#[derive(Clone)]
pub struct StoreSettings([(&'static str, String); 9]);

impl StoreSettings {
    pub(super) fn of(store: &file::Store) -> Self {
        let source = |source: &Option<SecretSource>| match source {
            None => String::new(),
            Some(SecretSource::Text(text)) => keys::fingerprint(&[text.expose_secret()]),
            Some(SecretSource::Env(name)) => format!("env {name}"),
            Some(SecretSource::File(path)) => format!("file {path:?}"),
        };
        Self([
            ("store.user", format!("{:?}", store.user)),
            ("store.password", source(&store.password)),
            ("store.token", source(&store.token)),
            ("store.credentials", format!("{:?}", store.credentials)),
            ("store.ca", format!("{:?}", store.ca)),
            ("store.certificate", format!("{:?}", store.certificate)),
            ("store.key", format!("{:?}", store.key)),
            ("store.replicas", format!("{:?}", store.replicas)),
            ("store.max_bytes", format!("{:?}", store.max_bytes)),
        ])
    }

    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        self.0.iter().zip(&other.0).filter(|(this, other)| this != other).map(|((key, _), _)| *key).collect()
    }
}

pub(super) fn check_nats(store: file::Store, checker: &Checker) -> Result<Option<NatsOptions>, Diagnostic> {
    if store.url.0.is_empty() {
        let has_login = store.user.is_some() || store.token.is_some() || store.credentials.is_some();
        if has_login || store.bucket != file::Store::default().bucket || store.ca.is_some() || store.replicas.get() > 1
        {
            let fix = r#"add url = "nats://127.0.0.1:4222", or remove them to use the embedded store"#;
            return Err(Diagnostic::new("store", "these are settings for NATS, but there is no `url`", fix));
        }
        return Ok(None);
    }
    let bucket = store.bucket;
    if !checker::is_name(&bucket) {
        return Err(Diagnostic::new("store.bucket", "this name cannot be used", "use letters, digits, `-` and `_`"));
    }
    let replicas = store.replicas.get();
    if replicas > 5 {
        return Err(Diagnostic::new("store.replicas", "NATS keeps five copies at most", "use 1, 3 or 5"));
    }
    let live =
        |key, source| checker.live_secret(key, source).map(|secret| Arc::new(move || secret.current()) as Secret);
    let user_and_password = match (store.user, store.password) {
        (Some(user), Some(password)) => Some((user, live("store.password", password)?)),
        (None, None) => None,
        _ => return Err(Diagnostic::new("store", "`user` and `password` go together", "set both, or neither")),
    };
    let certificate_and_key = match (store.certificate, store.key) {
        (Some(certificate), Some(key)) => {
            checker.certificates("store.certificate", &certificate)?;
            checker.text("store.key", &key)?;
            Some((checker.path(certificate), checker.path(key)))
        }
        (None, None) => None,
        _ => return Err(Diagnostic::new("store", "`certificate` and `key` go together", "set both, or neither")),
    };
    checker.ca("store", store.ca.as_deref())?;
    Ok(Some(NatsOptions {
        servers: store.url.0.iter().flat_map(|urls| urls.split(',')).map(server).collect::<Result<_, _>>()?,
        bucket,
        replicas,
        max_bytes: store.max_bytes.map(|size| size.0),
        max_staleness: store.max_staleness.0,
        user_and_password,
        token: store.token.map(|token| live("store.token", token)).transpose()?,
        credentials: store.credentials.map(|path| live("store.credentials", SecretSource::File(path))).transpose()?,
        ca: store.ca.map(|path| checker.path(path)),
        certificate_and_key,
    }))
}

fn server(url: &str) -> Result<ServerAddr, Diagnostic> {
    if url.contains('@') {
        let fix = "move it to `store.user` and `store.password`, or `store.token`, which are never logged";
        return Err(Diagnostic::new("store.url", "the URL holds a login", fix));
    }
    url.trim().parse().ok().filter(|address: &ServerAddr| !address.is_websocket()).ok_or_else(|| {
        let fix = r#"write one such as "nats://127.0.0.1:4222" or "tls://nats.example.com:4222""#;
        Diagnostic::new("store.url", format!("{url:?} is not a NATS address"), fix)
    })
}

pub(super) fn check_secrets(
    sources: &[SecretSource],
    is_nats: bool,
    checker: &Checker,
) -> Result<Vec<SecretString>, Diagnostic> {
    // It is usually given as DOORWARD_SECRET.
    if sources.is_empty() && is_nats && !checker.skips_missing {
        return Err(Diagnostic::new(
            "store.url",
            "with NATS the master secret must be given, and there is none",
            MAKE_A_SECRET,
        ));
    }
    let read = |source| match checker.secret("secret", source) {
        Ok(secret) if secret.expose_secret().len() >= MIN_SECRET_LENGTH => Ok(secret),
        Ok(_) => {
            Err(Diagnostic::new("secret", format!("it is shorter than {MIN_SECRET_LENGTH} characters"), MAKE_A_SECRET))
        }
        Err(diagnostic) => Err(diagnostic.with_fix(MAKE_A_SECRET)),
    };
    sources.iter().map(read).collect()
}
