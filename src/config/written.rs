//! Which keys of the main file a reload has changed, and what can therefore be kept.

use std::collections::{BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};

use toml::Spanned;
use toml::de::DeValue;

use super::Config;
use super::parser::Files;
use super::source::ConfigSource;
use crate::platform::keys::sha256;

/// What is built from these is compared with the old, one by one.
const ROUTING: [&str; 4] = ["routes", "upstreams", "clients", "include"];
/// Neither `Settings` nor a cached caller depends on these.
const UNRELATED: &[&str] = &[
    "api",
    "audit",
    "client_ip_header",
    "forward_auth",
    "hosts",
    "listener",
    "log",
    "oauth",
    "smtp",
    "store",
    "tls",
    "trusted_proxies",
];
/// These change `Settings`, but not who a credential stands for or until when. Any other key is taken to change both.
const KEEPS_CALLERS: &[&str] = &[
    "accounts.allow_delete",
    "branding",
    // Each has a `Version`.
    "issuers",
    "keys.rotate_every",
    "limits.api_rate",
    "limits.backlog_mib",
    "limits.bad_credential_rate",
    "limits.connections",
    "limits.drain",
    "limits.header_timeout",
    "limits.keep_alive",
    "limits.lockout",
    "limits.login_attempts",
    "limits.password_hashes",
    "limits.provider_timeout",
    "limits.sign_in_rate",
    "limits.silence",
    "limits.sorted_list_size",
    "session.cookie",
    "session.cookie_domain",
    "session.max_per_user",
    "session.refresh_grace",
    "session.same_site",
    "session.single",
];
/// Where an issuer's keys come from.
const KEY_SOURCES: [&str; 6] = ["issuer", "jwks_url", "discovery_url", "public_key", "secret", "ca"];

/// Names one client or issuer as it is configured now. A cached caller holds those that let it in, so a change to one
/// outdates only its own callers.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u64);

impl Version {
    pub(super) const OPEN_REGISTRATION: Self = Self(1);

    pub(super) fn of(keys: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        keys.hash(&mut hasher);
        Self(hasher.finish())
    }
}

/// Each key with a hash of its value, and again with that of a file that it names. The environment cannot change.
#[derive(Default)]
pub(super) struct Written(BTreeSet<(String, [u8; 32])>);

impl Written {
    fn of(source: &ConfigSource<'_>, files: &Files) -> Self {
        let is_counted = |key: &str| !ROUTING.iter().any(|section| is_within(key, section));
        let mut written = Self(files.hashes(is_counted).into_iter().collect());
        for (key, value) in source.table.iter().filter(|(key, _)| is_counted(key.get_ref())) {
            written.add(key.get_ref().to_string(), value, source.text);
        }
        // A variable stops being an override while something reads it as a secret.
        written.0.extend(source.overridden_keys().filter(|key| is_counted(key)).map(|key| (key, [0; 32])));
        written
    }

    fn add(&mut self, key: String, value: &Spanned<DeValue<'_>>, text: &str) {
        // An empty table or list says something too.
        let shown = match value.get_ref() {
            DeValue::Table(table) => {
                table.iter().for_each(|(name, inner)| self.add(format!("{key}.{}", name.get_ref()), inner, text));
                "{}"
            }
            DeValue::Array(items) => {
                items.iter().enumerate().for_each(|(at, item)| self.add(format!("{key}[{at}]"), item, text));
                "[]"
            }
            _ => text.get(value.span()).unwrap_or(text),
        };
        self.0.insert((key, sha256(shown)));
    }
}

fn is_within(key: &str, section: &str) -> bool {
    key.strip_prefix(section).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
}

/// A table's own entry comes and goes with its first key.
fn is_among(key: &str, listed: &[&str]) -> bool {
    listed.iter().any(|listed| is_within(key, listed) || is_within(listed, key))
}

impl Config {
    pub(super) fn note_written(&mut self, source: &ConfigSource<'_>) {
        let written = Written::of(source, &self.files);
        let settings = self.settings_mut();
        let mut keys = HashMap::<_, Vec<_>>::new();
        for issuer in &settings.issuers {
            let section = &issuer.admission.section;
            let own = written.0.iter().filter(|(key, _)| is_within(key, section));
            keys.entry(issuer.issuer.clone()).or_default().extend(own);
        }
        for issuer in &mut settings.issuers {
            issuer.version = Version::of((&issuer.issuer, keys.get(&issuer.issuer)));
        }
        self.written = written;
    }

    /// Of all its clients and issuers, in order.
    pub fn versions(&self) -> Vec<Version> {
        let mut all: Vec<_> = self.issuers.iter().map(|issuer| issuer.version).chain(self.oauth.versions()).collect();
        all.sort_unstable();
        all
    }

    fn changed_keys<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = &'a str> {
        self.written.0.symmetric_difference(&old.written.0).map(|(key, _)| key.as_str())
    }

    /// Whether all that was built from `old`'s settings is right for these too.
    pub fn has_settings_of(&self, old: &Self) -> bool {
        self.longest_app_token == old.longest_app_token
            && self.origin == old.origin
            && self.changed_keys(old).all(|key| is_among(key, UNRELATED))
    }

    /// Whether a caller that was cached under `old` is right under this config too, if its `Version`s are still here.
    pub fn has_callers_of(&self, old: &Self) -> bool {
        // An external authority's callers depend on its own watch, which new settings start again.
        let harmless = if self.has_builtin_authority() { KEEPS_CALLERS } else { &[] };
        // Password accounts come and go unwritten, with the last issuer.
        self.providers.len() == old.providers.len()
            && self.origin == old.origin
            && self.changed_keys(old).all(|key| is_among(key, UNRELATED) || is_among(key, harmless))
    }

    pub(super) fn differs_only_in_routing(&self, old: &Self) -> bool {
        self.changed_keys(old).next().is_none()
    }

    /// Takes over the providers that have not changed, with their connections, and the keys that issuers have published.
    pub(super) fn keep_from(&mut self, old: &Self) {
        let changed: Vec<_> = self.changed_keys(old).map(str::to_owned).collect();
        let is_same = |section: &str| !changed.iter().any(|key| is_within(key, section));
        let settings = self.settings_mut();
        for provider in &mut settings.providers {
            let is_kept = is_same(&format!("providers.{}", provider.name)) && is_same("limits.provider_timeout");
            if let Some(earlier) = old.providers.iter().find(|earlier| is_kept && earlier.name == provider.name) {
                *provider = earlier.clone();
            }
        }
        for issuer in &mut settings.issuers {
            let section = &issuer.admission.section;
            let is_kept = KEY_SOURCES.iter().all(|key| is_same(&format!("{section}.{key}")));
            if let Some(earlier) = old.issuers.iter().find(|earlier| is_kept && earlier.admission.section == *section) {
                issuer.keys = earlier.keys.clone();
            }
        }
    }
}
