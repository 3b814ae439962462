//! Reads one `[providers.NAME]` or `[issuers.NAME]`. Its keys are those of several structs, some of which many kinds
//! share. `#[serde(flatten)]` would join them, but its errors do not say which key is wrong.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use schemars::JsonSchema;
use secrecy::SecretString;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::{Checker, Diagnostic, OneOrMany, SecretSource, checker};
use crate::platform::web::client::HttpClient;
use crate::policy::{Admission, Admit, ClaimRules, Glob, Roles, TrustEmail};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct AdmissionKeys {
    /// Required. Admits those who are on one of its lists, and have all of its `claims`.
    admit: Admit,
    /// Each role and the groups that get it, matched exactly. With Kerberos alone, list principals.
    roles: BTreeMap<String, Vec<String>>,
    /// The start of `X-Forwarded-User`; by default `NAME:`. If two share a prefix, their users can get the same id.
    user_prefix: Option<String>,
    /// The groups that backends are sent, with `*` as a wildcard; by default all. `admit` and `roles` see every group.
    forward_groups: Option<Vec<Glob>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(default)]
pub struct ClaimKeys {
    /// The claims that hold a user's groups, as names or dotted paths.
    groups_claim: OneOrMany<String>,
    /// The claim that holds the email address. Another one, such as `upn`, also needs `trust_email`.
    email_claim: String,
    /// `true` counts every email as verified, and `"unless-false"` all that are not marked as unverified. Use it only
    /// if users cannot choose their address.
    trust_email: TrustEmail,
    /// Adds Keycloak's roles in the access token to the groups, as `role:NAME` and `role:CLIENT:NAME`.
    keycloak_roles: bool,
}

impl Default for ClaimKeys {
    fn default() -> Self {
        Self {
            groups_claim: OneOrMany(vec!["groups".into()]),
            email_claim: "email".into(),
            trust_email: TrustEmail::default(),
            keycloak_roles: false,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct UserClaimKey {
    /// The claim that follows `user_prefix`, in place of the stable id. Whoever takes over a name becomes that user to
    /// backends. `email` must be verified.
    user_claim: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct CaKey {
    /// A PEM file with a private CA.
    ca: Option<PathBuf>,
}

pub struct Section<'a> {
    pub name: &'a str,
    /// Such as `providers.github`.
    pub path: String,
    pub table: toml::Table,
    pub roles: &'a Roles,
    /// For one call to its server.
    pub timeout: Duration,
    pub checker: &'a mut Checker,
}

impl Section<'_> {
    pub fn key(&self, key: &str) -> String {
        format!("{}.{key}", self.path)
    }

    pub fn error(&self, key: &str, cause: impl Into<String>, fix: impl Into<String>) -> Diagnostic {
        Diagnostic::new(self.key(key), cause, fix)
    }

    pub fn warn(&mut self, key: &str, cause: &str, fix: &str) {
        self.checker.warn(self.key(key), cause, fix);
    }

    pub fn missing(&self, key: &str, fix: impl Into<String>) -> Diagnostic {
        Diagnostic::new(&self.path, format!("`{key}` is missing"), fix)
    }

    pub fn allow_only(&self, keys: &[String]) -> Result<(), Diagnostic> {
        let Some(key) = self.table.keys().find(|key| !keys.contains(key)) else { return Ok(()) };
        Err(Diagnostic::unknown(self.key(key), "key", key, keys.iter().map(String::as_str)))
    }

    /// One group of keys. A kind that does not list the group gets its defaults.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T, Diagnostic> {
        serde_path_to_error::deserialize(toml::Value::Table(self.table.clone())).map_err(|error| {
            let key = self.key(&error.path().to_string());
            Diagnostic::from_serde(key.trim_end_matches('.').into(), error.inner().message())
        })
    }

    pub fn secret(&self, key: &str, source: &Option<SecretSource>) -> Result<Option<SecretString>, Diagnostic> {
        source.as_ref().map(|source| self.checker.secret(&self.key(key), source)).transpose()
    }

    /// For `check --no-secrets`: takes a required secret that is not written to come from its `DOORWARD_` override.
    pub fn expect_secret(&mut self, key: &str) {
        let variable = format!("DOORWARD_{}", self.key(key).replace('.', "__").replace('-', "_").to_uppercase());
        let (table, name) = match key.split_once('.') {
            Some((parent, name)) => (self.table.get_mut(parent).and_then(toml::Value::as_table_mut), name),
            None => (Some(&mut self.table), key),
        };
        if let Some(table) = table.filter(|_| self.checker.skips_missing) {
            table.entry(name).or_insert(toml::Table::from_iter([("env".into(), variable.into())]).into());
        }
    }

    /// A URL that secrets go to, or that keys come from.
    pub fn url(&mut self, key: &str, text: &str) -> Result<Url, Diagnostic> {
        self.checker.trusted_url(&self.key(key), text)
    }

    pub fn optional_url(&mut self, key: &str, text: &Option<String>) -> Result<Option<Url>, Diagnostic> {
        text.as_ref().map(|text| self.url(key, text)).transpose()
    }

    /// The same, with no final slash.
    pub fn base_url(&mut self, key: &str, text: &str) -> Result<String, Diagnostic> {
        Ok(self.url(key, text)?.as_str().trim_end_matches('/').into())
    }

    pub fn ca(&self) -> Result<Vec<CertificateDer<'static>>, Diagnostic> {
        self.checker.ca(&self.path, self.read::<CaKey>()?.ca.as_deref())
    }

    /// A client that trusts the section's `ca`.
    pub fn http_client(&self) -> Result<HttpClient, Diagnostic> {
        Ok(HttpClient::new(&self.path, &self.ca()?, self.timeout))
    }

    pub fn user_claim(&mut self) -> Result<Option<String>, Diagnostic> {
        let UserClaimKey { user_claim } = self.read()?;
        if user_claim.is_some() {
            let cause =
                "a name can change hands, and whoever takes one that was given up is then that user to backends";
            self.warn("user_claim", cause, "remove it, once backends can use the stable id");
        }
        Ok(user_claim)
    }

    pub fn claim_rules(&self) -> Result<ClaimRules, Diagnostic> {
        let ClaimKeys { groups_claim, email_claim, trust_email, keycloak_roles } = self.read()?;
        let roles_into = groups_claim.0.into_iter().next().filter(|_| keycloak_roles);
        Ok(ClaimRules { email_claim, trust_email, roles_into })
    }

    /// Who may come in, with which roles, and under which id.
    pub fn admission(&self) -> Result<Admission, Diagnostic> {
        let AdmissionKeys { admit, roles, user_prefix, forward_groups } = self.read()?;
        let has_rules = admit.has_lists() || !admit.claims.is_empty();
        if !admit.everyone && !has_rules {
            let fix = r#"add admit = { email_domains = ["example.com"] }; or use emails, groups, subjects, claims or everyone = true"#;
            return Err(self.error("admit", "there is no `admit` rule to say who may come in", fix));
        }
        if admit.everyone && has_rules {
            return Err(self.error("admit", "`everyone = true` would void the other rules", "keep one or the other"));
        }
        let is_pattern = |domain: &&String| domain.contains(['@', '*']) || domain.starts_with('.');
        for (key, domains) in
            [("admit.email_domains", &admit.email_domains), ("admit.email_subdomains", &admit.email_subdomains)]
        {
            if let Some(domain) = domains.iter().find(is_pattern) {
                let fix =
                    r#"write each domain in full, such as "example.com"; `email_subdomains` admits all below one"#;
                return Err(self.error(key, format!("{domain:?} would match nobody"), fix));
            }
        }
        roles.keys().try_for_each(|role| checker::role(&self.key(&format!("roles.{role}")), role, self.roles))?;
        let user_prefix = user_prefix.unwrap_or_else(|| format!("{}:", self.name));
        if user_prefix.len() > 128 || !user_prefix.bytes().all(|b| b.is_ascii_graphic()) {
            let fix = "use up to 128 visible ASCII characters";
            return Err(self.error("user_prefix", "this cannot start a header", fix));
        }
        Ok(Admission {
            dn_claim: None,
            admit,
            roles,
            groups_claims: self.read::<ClaimKeys>()?.groups_claim.0,
            forward_groups,
            user_prefix,
            user_claim: None,
            section: self.path.clone(),
        })
    }
}
