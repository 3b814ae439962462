//! Checks a provider of kind `kerberos`, and reads its keytab.

use std::time::Duration;

use bytes::Buf;

use super::file;
use super::provider::Rules;
use crate::config_parser::{Checker, Diagnostic, OneOrMany, Period};
use crate::policy::{Admission, Glob, Roles};

const AES: [u32; 2] = [17, 18];

pub struct Kerberos {
    /// Such as `HTTP/app.example.com`.
    pub service: String,
    pub realm: String,
    /// Each a host and a port.
    pub kdcs: Vec<String>,
    /// The service's, of every version.
    pub keys: Vec<ServiceKey>,
    pub admission: Admission,
    pub confirm_within: Duration,
}

pub struct ServiceKey {
    pub version: u32,
    pub enctype: u32,
    pub bytes: Vec<u8>,
}

pub(super) fn check(
    name: &str,
    mut provider: file::Provider,
    roles: &Roles,
    checker: &Checker,
) -> Result<Kerberos, Diagnostic> {
    let section = format!("providers.{name}");
    let missing = |key: &str, example: &str| {
        Diagnostic::new(
            &section,
            format!("`{key}` is missing, or is not plain ASCII"),
            format!("add {key} = \"{example}\""),
        )
    };
    let is_plain = |text: &String| !text.is_empty() && text.bytes().all(|b| b.is_ascii_graphic());
    let realm = provider.realm.filter(is_plain).ok_or_else(|| missing("realm", "EXAMPLE.COM"))?;
    let service = provider.service.filter(is_plain).ok_or_else(|| missing("service", "HTTP/app.example.com"))?;
    let service = service.strip_suffix(&format!("@{realm}")).unwrap_or(&service).to_owned();
    let kdcs = provider
        .kdc
        .map(|all| all.0)
        .filter(|all| !all.is_empty() && all.iter().all(|kdc| crate::web::parse_host(kdc).is_some()));
    let with_port = |kdc: String| {
        if kdc.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok()) {
            kdc
        } else {
            format!("{kdc}:88")
        }
    };
    let kdcs = kdcs.ok_or_else(|| missing("kdc", "kdc.example.com:88"))?.into_iter().map(with_port).collect();

    let (path, principal) =
        (provider.keytab.ok_or_else(|| missing("keytab", "http.keytab"))?, format!("{service}@{realm}"));
    let wrong = |cause: String| {
        Diagnostic::new(
            format!("{section}.keytab"),
            cause,
            format!("export it with kadmin: ktadd -k FILE -e aes256-cts-hmac-sha1-96:normal {principal}"),
        )
    };
    let bytes = crate::base::text::read_bytes(&checker.watched(&path)).map_err(wrong)?;
    let entries =
        keytab(&bytes).ok_or_else(|| wrong(format!("{} is not a keytab, or is cut short", path.display())))?;
    let mut names: Vec<_> = entries.iter().map(|(name, _)| name.clone()).collect();
    names.dedup();
    let keys: Vec<_> = entries
        .into_iter()
        .filter(|(name, key)| *name == principal && AES.contains(&key.enctype))
        .map(|(_, key)| key)
        .collect();
    if keys.is_empty() {
        return Err(wrong(format!("it has no AES key for {principal}; its principals are {names:?}")));
    }

    for pattern in
        provider.admit.iter_mut().flat_map(|admit| &mut admit.subjects).filter(|pattern| !pattern.text().contains('@'))
    {
        *pattern = Glob::from(format!("{}@{realm}", pattern.text()));
    }
    let groups_claim = Some(OneOrMany(vec!["principals".into()]));
    let rules = Rules {
        admit: provider.admit,
        roles: provider.roles,
        groups_claim,
        forward_groups: Some(Vec::new()),
        user_prefix: provider.user_prefix,
    };
    let confirm_within = provider.confirm_within.unwrap_or(Period::days(30)).0;
    Ok(Kerberos { service, realm, kdcs, keys, admission: rules.check("providers", name, roles)?, confirm_within })
}

/// MIT's format 5.2: records with a signed length, where a negative one is a hole. The crates that read it are AGPL.
fn keytab(file: &[u8]) -> Option<Vec<(String, ServiceKey)>> {
    fn counted<'a>(record: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = record.try_get_u16().ok()?;
        record.split_off(..length.into())
    }
    let (mut rest, mut entries) = (file.strip_prefix(&[5, 2])?, Vec::new());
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
        let (short_version, enctype, bytes) =
            (record.try_get_u8().ok()?, record.try_get_u16().ok()?, counted(&mut record)?.to_vec());
        let version = record.try_get_u32().ok().filter(|version| *version != 0).unwrap_or(short_version.into());
        entries.push((format!("{}@{realm}", parts.join("/")), ServiceKey { version, enctype: enctype.into(), bytes }));
    }
    Some(entries)
}
