//! Which keys of the main file a reload has changed, and what can therefore be kept.

use std::collections::BTreeSet;
use std::sync::Arc;

use toml::Spanned;
use toml::de::DeValue;

use super::Config;
use super::parser::Files;
use super::source::ConfigSource;
use crate::platform::keys::sha256;

/// What is built from these is compared with the old, one by one.
const ROUTING: [&str; 4] = ["routes", "upstreams", "clients", "include"];
/// Neither `Settings` nor a cached caller depends on these. Any other key is taken to change both.
const UNRELATED: [&str; 11] = [
    "api",
    "audit",
    "client_ip_header",
    "forward_auth",
    "hosts",
    "listener",
    "log",
    "oauth",
    "smtp",
    "tls",
    "trusted_proxies",
];
/// Where an issuer's keys come from.
const KEY_SOURCES: [&str; 6] = ["issuer", "jwks_url", "discovery_url", "public_key", "secret", "ca"];

/// Each key with a hash of its value, and again with that of a file that it names. The environment cannot change.
#[derive(Default)]
pub(super) struct Written(BTreeSet<(String, [u8; 32])>);

impl Written {
    pub fn of(source: &ConfigSource<'_>, files: &Files) -> Self {
        let is_counted = |key: &str| !ROUTING.iter().any(|section| is_within(key, section));
        let mut written = Self(files.hashes(is_counted).into_iter().collect());
        for (key, value) in source.table.iter().filter(|(key, _)| is_counted(key.get_ref())) {
            written.add(key.get_ref().to_string(), value, source.text);
        }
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

impl Config {
    fn changed_keys<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = &'a str> {
        self.written.0.symmetric_difference(&old.written.0).map(|(key, _)| key.as_str())
    }

    /// Whether all that was built from `old`'s settings is right for these too.
    pub fn has_settings_of(&self, old: &Self) -> bool {
        self.origin == old.origin
            && self.changed_keys(old).all(|key| UNRELATED.iter().any(|section| is_within(key, section)))
    }

    pub(super) fn differs_only_in_routing(&self, old: &Self) -> bool {
        self.changed_keys(old).next().is_none()
    }

    /// Takes over the providers that have not changed, with their connections, and the keys that issuers have published.
    pub(super) fn keep_from(&mut self, old: &Self) {
        let changed: Vec<_> = self.changed_keys(old).map(str::to_owned).collect();
        let is_same = |section: &str| !changed.iter().any(|key| is_within(key, section));
        let Some(settings) = Arc::get_mut(&mut self.settings) else { return };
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
