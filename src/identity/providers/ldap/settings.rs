//! Checks a provider of kind `ldap`.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::sign::CertifiedKey;
use schemars::JsonSchema;
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use url::Url;

use super::Directory;
use super::connection::Login;
use super::entry::{KANIDM_EXPIRY, STATUS_ATTRIBUTES};
use super::servers::{Access, Servers};
use crate::config::parser::{
    AdmissionKeys, CaKey, Diagnostic, KeyGroup, OneOrMany, SecretSource, Section, UserClaimKey, checker, on,
};
use crate::identity::providers::protocol::{ConfirmKey, GROUP_DNS};
use crate::identity::providers::{ExternalUsers, Protocol};

pub const KEYS: &[KeyGroup] = &[
    Settings::json_schema,
    CaKey::json_schema,
    AdmissionKeys::json_schema,
    ConfirmKey::json_schema,
    UserClaimKey::json_schema,
];

#[derive(Deserialize, JsonSchema)]
struct Settings {
    /// An `ldaps://` or `ldap://` URL, or a list that is tried in order.
    url: OneOrMany<String>,
    /// Whether `ldap://` uses StartTLS. By default it does, except on loopback with no `ca` or `certificate`.
    tls: Option<bool>,
    /// A PEM file with a client certificate. With no `bind_dn`, Doorward binds with it (SASL EXTERNAL) if it may.
    certificate: Option<PathBuf>,
    /// The key file of `certificate`.
    key: Option<PathBuf>,
    /// The account that searches; by default anonymous. If it cannot read the attributes that disable a user, disabled
    /// users are not noticed.
    bind_dn: Option<String>,
    /// The password of `bind_dn`.
    bind_password: Option<SecretSource>,
    /// Where to search.
    #[schemars(required)]
    base_dn: Option<String>,
    /// The kind of directory.
    #[serde(default)]
    schema: Schema,
    /// The filter that finds a user by `{username}`; by default that of `schema`.
    user_filter: Option<String>,
    /// The attribute with a user's permanent id; by default that of `schema`.
    id_attribute: Option<String>,
    /// The attribute with the username; by default that of `schema`.
    username_attribute: Option<String>,
    /// The attribute with the email address.
    #[serde(default = "default_email_attribute")]
    email_attribute: String,
    /// Lets the email rules in `admit` match. Set it only if users cannot edit their own address.
    #[serde(default)]
    trust_email: bool,
    /// Only groups below this DN are used.
    group_base_dn: Option<String>,
    /// The filter that finds a user's groups by `{dn}` or `{username}`; by default that of `schema`.
    group_filter: Option<String>,
    /// A user is also in the groups that contain their groups.
    #[serde(default = "on")]
    nested_groups: bool,
    /// With `false`, it only gives Kerberos users their groups, and needs no `admit`.
    #[serde(default = "on")]
    sign_in: bool,
}

fn default_email_attribute() -> String {
    "mail".into()
}

/// As they are set up, FreeIPA and 389-ds let nobody read `entryUUID`, and have these instead.
const SPARE_IDS: &[&str] = &["ipauniqueid", "nsuniqueid"];

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Schema {
    #[default]
    Openldap,
    ActiveDirectory,
}

/// How to search for a member's groups. With all but a filter of the config's own, `memberOf` counts too.
pub enum GroupFilter {
    Usual,
    ActiveDirectory,
    Own(String),
    None,
}

/// Where things are in the directory.
pub struct Layout {
    pub base_dn: String,
    pub user_filter: String,
    pub id_attribute: String,
    /// For an entry that shows no `id_attribute`.
    pub spare_id_attributes: &'static [&'static str],
    pub status_attributes: Vec<&'static str>,
    pub username_attribute: String,
    pub email_attribute: String,
    pub trust_email: bool,
    pub group_base_dn: Option<String>,
    pub group_filter: GroupFilter,
    pub nested_groups: bool,
}

fn urls(section: &mut Section<'_>, settings: &Settings) -> Result<Vec<(Url, bool)>, Diagnostic> {
    const FIX: &str = r#"write one such as "ldaps://ldap.example.com", or a list of them"#;
    let Settings { url: OneOrMany(texts), tls, .. } = settings;
    let is_server = |url: &Url| {
        matches!(url.scheme(), "ldap" | "ldaps")
            && url.host_str().is_some_and(|host| !host.is_empty())
            && url.path().len() <= 1
            && url.username().is_empty()
    };
    let urls: Option<Vec<_>> = texts.iter().map(|text| Url::parse(text).ok().filter(is_server)).collect();
    let urls = urls
        .filter(|urls| !urls.is_empty())
        .ok_or_else(|| section.error("url", "this is not an LDAP server's URL", FIX))?;
    // A URL parser reads an address as one only in the schemes that it knows.
    let is_local =
        |url: &Url| Url::parse(&format!("http://{}", url.authority())).is_ok_and(|url| checker::is_loopback(&url));
    if *tls == Some(false) && urls.iter().any(|url| url.scheme() == "ldap" && !is_local(url)) {
        section.warn(
            "tls",
            "passwords cross the network in the clear",
            "remove it, and set `ca` for a private authority",
        );
    }
    let wants_tls = section.table.contains_key("ca") || settings.certificate.is_some();
    Ok(urls
        .into_iter()
        .map(|url| (url.scheme() == "ldap" && tls.unwrap_or(wants_tls || !is_local(&url)), url))
        .map(|(starts_tls, url)| (url, starts_tls))
        .collect())
}

fn filter(
    section: &Section<'_>,
    key: &str,
    text: &Option<String>,
    placeholders: &[&str],
    example: &str,
) -> Result<Option<String>, Diagnostic> {
    let Some(text) = text.as_ref().map(|text| text.trim().to_owned()).filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let text = if text.starts_with('(') { text } else { format!("({text})") };
    let filled = placeholders.iter().fold(text.clone(), |text, name| text.replace(name, "x"));
    if filled == text || ldap3::parse_filter(&filled).is_err() {
        let cause = format!("this is not an LDAP filter with {} in it", placeholders.join(" or "));
        return Err(section.error(key, cause, format!("write one such as {example:?}")));
    }
    Ok(Some(text))
}

fn layout(section: &Section<'_>, settings: &Settings) -> Result<Layout, Diagnostic> {
    let schema = settings.schema;
    let [users, id, username] = match schema {
        Schema::Openldap => ["(uid={username})", "entryUUID", "uid"],
        Schema::ActiveDirectory => {
            ["(&(objectCategory=person)(objectClass=user)(sAMAccountName={username}))", "objectGUID", "sAMAccountName"]
        }
    };
    let attribute = |key: &str, name: Option<&str>, default: &str| {
        let name = name.unwrap_or(default);
        let wrong = || section.error(key, "this is not an attribute's name", format!("write one such as {default:?}"));
        checker::is_name(name).then(|| name.to_lowercase()).ok_or_else(wrong)
    };
    let dn = |key: &str, text: &Option<String>| match text.clone() {
        Some(text) if !text.contains('=') => {
            Err(section.error(key, "this is not a DN", r#"write one such as "dc=example,dc=com""#))
        }
        text => Ok(text),
    };
    let own = filter(section, "group_filter", &settings.group_filter, &["{dn}", "{username}"], "(member={dn})")?;
    let group_filter = match (own, schema) {
        (Some(own), _) => GroupFilter::Own(own),
        (None, _) if settings.group_filter.is_some() => GroupFilter::None,
        (None, Schema::Openldap) => GroupFilter::Usual,
        (None, Schema::ActiveDirectory) => GroupFilter::ActiveDirectory,
    };
    let user_filter =
        filter(section, "user_filter", &settings.user_filter, &["{username}"], users)?.unwrap_or(users.into());
    if ldap3::parse_filter(user_filter.replace("{username}", "*")).is_err() {
        let cause = "to find a user by id or email, Doorward puts `*` for {username}, and this filter cannot take that";
        return Err(section.error("user_filter", cause, format!("compare it with a plain `=`, as in {users:?}")));
    }
    let has_spare_ids = schema == Schema::Openldap && settings.id_attribute.is_none();
    let mut status_attributes = STATUS_ATTRIBUTES.to_vec();
    status_attributes.extend((schema == Schema::Openldap).then_some(KANIDM_EXPIRY));
    Ok(Layout {
        base_dn: dn("base_dn", &settings.base_dn)?
            .ok_or_else(|| section.missing("base_dn", r#"add base_dn = "dc=example,dc=com""#))?,
        user_filter,
        id_attribute: attribute("id_attribute", settings.id_attribute.as_deref(), id)?,
        spare_id_attributes: if has_spare_ids { SPARE_IDS } else { &[] },
        status_attributes,
        username_attribute: attribute("username_attribute", settings.username_attribute.as_deref(), username)?,
        email_attribute: attribute("email_attribute", Some(&settings.email_attribute), &default_email_attribute())?,
        trust_email: settings.trust_email,
        group_base_dn: dn("group_base_dn", &settings.group_base_dn)?,
        group_filter,
        nested_groups: settings.nested_groups,
    })
}

fn certificate(
    section: &mut Section<'_>,
    settings: &Settings,
    urls: &[(Url, bool)],
) -> Result<Option<Arc<CertifiedKey>>, Diagnostic> {
    let (certificate, key) = match (&settings.certificate, &settings.key) {
        (Some(certificate), Some(key)) => (certificate, key),
        (None, None) => return Ok(None),
        (Some(_), None) => return Err(section.missing("key", "add `key`, the PEM file with the certificate's key")),
        (None, Some(_)) => return Err(section.missing("certificate", "add `certificate`, or remove `key`")),
    };
    if urls.iter().any(|(url, starts_tls)| url.scheme() == "ldap" && !starts_tls) {
        return Err(section.error("tls", "a client certificate needs TLS", "remove `tls = false`, or use ldaps://"));
    }
    section.checker.key_pair(&section.path, (certificate, key)).map(Some)
}

fn access(section: &mut Section<'_>, settings: &Settings) -> Result<Access, Diagnostic> {
    let urls = urls(section, settings)?;
    let certificate = certificate(section, settings, &urls)?;
    let login = match (settings.bind_dn.clone(), section.secret("bind_password", &settings.bind_password)?) {
        (Some(dn), Some(password)) if !password.expose_secret().is_empty() => Login::Password(dn, password),
        (None, None) if certificate.is_some() => Login::Certificate,
        (None, None) => Login::Anonymous,
        _ => {
            let fix = "give both; or neither, to search anonymously";
            return Err(section.error("bind_dn", "`bind_dn` and `bind_password` go together", fix));
        }
    };
    let ca = section.ca()?;
    Ok(Access { urls, ca, certificate, login: Arc::new(login), timeout: section.timeout })
}

pub fn build(section: &mut Section<'_>) -> Result<Box<dyn Protocol>, Diagnostic> {
    if section.table.contains_key("bind_dn") {
        section.expect_secret("bind_password");
    }
    let settings: Settings = section.read()?;
    let access = access(section, &settings)?;
    let layout = layout(section, &settings)?;
    let signs_in = settings.sign_in;
    if !signs_in {
        // It only gives another provider's users their groups, and that one's rules apply.
        section.table.entry("admit").or_insert(toml::toml! { subjects = [""] }.into());
    }
    // Its ids are unique the world over, so users stay who they are when its URLs change.
    let mut users = ExternalUsers::new(section, &format!("ldap:{}", layout.id_attribute))?;
    users.admission.with_dns_in(GROUP_DNS);
    users.admission.user_claim = section.user_claim()?;
    let servers = Servers::new(&section.path, access);
    Ok(Box::new(Directory { servers, layout, users, signs_in, last_passwords: Default::default() }))
}
