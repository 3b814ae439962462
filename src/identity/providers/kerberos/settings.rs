//! Checks a provider of kind `kerberos`, and reads its keytab.

use std::path::PathBuf;
use std::time::Duration;

use bytes::Buf;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::parser::{AdmissionKeys, Diagnostic, KeyGroup, OneOrMany, Section};
use crate::identity::providers::protocol::{ConfirmKey, ExternalUsers, Protocol};
use crate::platform::web::parse_host;
use crate::policy::Glob;

const AES: [u32; 2] = [17, 18];

pub(super) const KEYS: &[KeyGroup] = &[Settings::json_schema, AdmissionKeys::json_schema, ConfirmKey::json_schema];

#[derive(Deserialize, JsonSchema)]
struct Settings {
    /// The keytab file. When you replace it, keep the old keys in it until their tickets have expired.
    #[schemars(required)]
    keytab: Option<PathBuf>,
    /// The service principal, such as `"HTTP/app.example.com"`.
    #[schemars(required)]
    service: Option<String>,
    /// The users' realm. Those of any other are rejected, even if the KDC trusts it.
    #[schemars(required)]
    realm: Option<String>,
    /// The key distribution centre, or a list that is tried in order. The default port is 88.
    #[schemars(required)]
    kdc: Option<OneOrMany<String>>,
    /// The LDAP provider that has the users' groups. Doorward reads none from tickets.
    groups_from: Option<String>,
}

pub struct Kerberos {
    /// Such as `HTTP/app.example.com`.
    pub service: String,
    pub realm: String,
    /// Each a host and a port.
    pub kdcs: Vec<String>,
    /// The service's, of every version.
    pub keys: Vec<ServiceKey>,
    pub users: ExternalUsers,
    pub timeout: Duration,
}

pub struct ServiceKey {
    pub version: u32,
    pub enctype: u32,
    pub bytes: Vec<u8>,
}

pub(super) fn build(section: &mut Section<'_>) -> Result<Box<dyn Protocol>, Diagnostic> {
    let settings: Settings = section.read()?;
    let missing = |key: &str, example: &str| {
        let cause = format!("`{key}` is missing, or is not plain ASCII");
        Diagnostic::new(&section.path, cause, format!("add {key} = \"{example}\""))
    };
    let is_plain = |text: &String| !text.is_empty() && text.bytes().all(|b| b.is_ascii_graphic());
    let realm = settings.realm.filter(is_plain).ok_or_else(|| missing("realm", "EXAMPLE.COM"))?;
    let service = settings.service.filter(is_plain).ok_or_else(|| missing("service", "HTTP/app.example.com"))?;
    let service = service.strip_suffix(&format!("@{realm}")).unwrap_or(&service).to_owned();
    let OneOrMany(kdcs) = settings.kdc.unwrap_or_default();
    if kdcs.is_empty() || kdcs.iter().any(|kdc| parse_host(kdc).is_none()) {
        return Err(missing("kdc", "kdc.example.com:88"));
    }
    let has_port = |kdc: &str| kdc.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let kdcs = kdcs.into_iter().map(|kdc| if has_port(&kdc) { kdc } else { format!("{kdc}:88") }).collect();

    let path = settings.keytab.ok_or_else(|| missing("keytab", "http.keytab"))?;
    let principal = format!("{service}@{realm}");
    let fix = format!("export it with kadmin: ktadd -k FILE -e aes256-cts-hmac-sha1-96:normal {principal}");
    let wrong = |cause: String| section.error("keytab", cause, &fix);
    let is_needed = !section.checker.lacks(&path);
    let mut entries = Vec::new();
    if is_needed {
        let bytes = section.checker.bytes(&section.key("keytab"), &path).map_err(wrong)?;
        entries =
            keytab(&bytes).ok_or_else(|| wrong(format!("{} is not a keytab, or is cut short", path.display())))?;
    }
    let mut names: Vec<_> = entries.iter().map(|(name, _)| name.clone()).collect();
    names.dedup();
    let usable = entries.into_iter().filter(|(name, key)| *name == principal && AES.contains(&key.enctype));
    let keys: Vec<_> = usable.map(|(_, key)| key).collect();
    if keys.is_empty() && is_needed {
        return Err(wrong(format!("it has no AES key for {principal}; its principals are {names:?}")));
    }

    let mut users = ExternalUsers::new(section, &realm)?;
    for pattern in users.admission.admit.subjects.iter_mut().filter(|pattern| !pattern.text().contains('@')) {
        *pattern = Glob::from(format!("{}@{realm}", pattern.text()));
    }
    users.groups_from = settings.groups_from;
    match users.groups_from {
        Some(_) => users.admission.with_dns_in(crate::identity::providers::protocol::GROUP_DNS),
        None if users.admission.forward_groups.is_some() => {
            return Err(section.error("forward_groups", "tickets carry no groups", "remove it, or set `groups_from`"));
        }
        None => {
            (users.admission.groups_claims, users.admission.forward_groups) =
                (vec!["principals".into()], Some(Vec::new()))
        }
    }
    Ok(Box::new(Kerberos { service, realm, kdcs, keys, users, timeout: section.timeout }))
}

/// MIT's format 5.2: records with a signed length, where a negative one is a hole. The crates that read it are AGPL.
fn keytab(file: &[u8]) -> Option<Vec<(String, ServiceKey)>> {
    fn counted<'a>(record: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = record.try_get_u16().ok()?;
        record.split_off(..length.into())
    }
    let mut rest = file.strip_prefix(&[5, 2])?;
    let mut entries = Vec::new();
    while let Some(size) = rest.try_get_i32().ok().filter(|size| *size != 0) {
        let mut record = rest.split_off(..size.unsigned_abs() as usize)?;
        if size < 0 {
            continue;
        }
        let count = record.try_get_u16().ok()?;
        let realm = String::from_utf8_lossy(counted(&mut record)?);
        let parts =
            (0..count).map(|_| counted(&mut record).map(String::from_utf8_lossy)).collect::<Option<Vec<_>>>()?;
        // The name's type, and when the entry was written.
        record.try_get_u64().ok()?;
        let short_version = record.try_get_u8().ok()?;
        let enctype = record.try_get_u16().ok()?;
        let bytes = counted(&mut record)?.to_vec();
        let version = record.try_get_u32().ok().filter(|version| *version != 0).unwrap_or(short_version.into());
        entries.push((format!("{}@{realm}", parts.join("/")), ServiceKey { version, enctype: enctype.into(), bytes }));
    }
    Some(entries)
}
