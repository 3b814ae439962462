//! Checks `[issuers]`: those whose bearer JWTs are accepted.

use std::collections::BTreeMap;

use jsonwebtoken::Algorithm;
use rustls::pki_types::CertificateDer;
use secrecy::ExposeSecret;

use super::file;
use super::provider::Rules;
use crate::config_parser::{Checker, Diagnostic, SecretSource, checker};
use crate::keys::{MIN_SECRET_LENGTH, PublicKey};
use crate::policy::{Admission, Roles};
use crate::web::Site;

#[derive(Clone)]
pub struct Issuer {
    pub issuer: String,
    pub audiences: Vec<String>,
    pub keys: IssuerKeys,
    pub algorithms: Option<Vec<Algorithm>>,
    pub ca: Vec<CertificateDer<'static>>,
    pub admission: Admission,
}

#[derive(Clone)]
pub enum IssuerKeys {
    Fixed(PublicKey),
    Jwks(String),
    Discovery,
}

pub(super) fn check_all(
    issuers: BTreeMap<String, file::Issuer>,
    site: &Site,
    roles: &Roles,
    checker: &mut Checker,
) -> Result<Vec<Issuer>, Diagnostic> {
    let mut all: Vec<Issuer> = Vec::new();
    for (name, issuer) in issuers {
        checker::name("issuers", &name)?;
        let section = format!("issuers.{name}");
        let key = |key: &str| format!("{section}.{key}");
        if issuer.issuer.is_empty() || issuer.issuer.trim_end_matches('/') == site.origin {
            let cause = "this is empty or Doorward itself, whose assertions must not work as credentials";
            return Err(Diagnostic::new(key("issuer"), cause, "write the `iss` of the tokens to accept"));
        }
        let keys = keys(&section, &issuer, checker)?;
        let audiences = issuer.audience.0;
        if audiences.is_empty() || audiences.contains(&String::new()) {
            return Err(Diagnostic::new(
                key("audience"),
                "it is empty",
                "write the `aud` of the tokens that are meant for you",
            ));
        }
        let is_twin =
            |other: &&Issuer| other.issuer == issuer.issuer && other.audiences.iter().any(|x| audiences.contains(x));
        if let Some(twin) = all.iter().find(is_twin) {
            let cause = format!("{} has the same issuer and audience", twin.admission.section);
            return Err(Diagnostic::new(key("audience"), cause, "merge the two"));
        }
        let rules = Rules {
            admit: issuer.admit,
            roles: issuer.roles,
            groups_claim: issuer.groups_claim,
            forward_groups: issuer.forward_groups,
            user_prefix: issuer.user_prefix,
        };
        all.push(Issuer {
            issuer: issuer.issuer,
            audiences,
            keys,
            algorithms: issuer.algorithms,
            ca: checker.ca(&section, issuer.ca.as_deref())?,
            admission: rules.check("issuers", &name, roles)?,
        });
    }
    Ok(all)
}

fn keys(section: &str, issuer: &file::Issuer, checker: &mut Checker) -> Result<IssuerKeys, Diagnostic> {
    let key = |key: &str| format!("{section}.{key}");
    let fixed = match (&issuer.public_key, &issuer.jwks_url, &issuer.secret) {
        (None, None, None) => {
            let fix = "discovery needs a URL here; otherwise add `public_key`, `jwks_url` or `secret`";
            checker.trusted_url(&key("issuer"), &issuer.issuer).map_err(|diagnostic| diagnostic.with_fix(fix))?;
            return Ok(IssuerKeys::Discovery);
        }
        (None, Some(url), None) => return Ok(IssuerKeys::Jwks(checker.trusted_url(&key("jwks_url"), url)?.into())),
        (Some(pem), None, None) => {
            let fix = "give the public key as PEM; `openssl pkey -in KEY -pubout` prints it";
            let pem = checker.secret(&key("public_key"), pem)?;
            PublicKey::from_pem(pem.expose_secret()).map_err(|cause| Diagnostic::new(key("public_key"), cause, fix))?
        }
        (None, None, Some(secret)) => shared_secret(&key("secret"), secret, checker)?,
        _ => {
            let fix = "keep just one of `public_key`, `jwks_url` and `secret`";
            return Err(Diagnostic::new(section, "there is more than one source of keys", fix));
        }
    };
    if issuer.algorithms.as_ref().is_some_and(|algorithms| fixed.clone().only(algorithms).is_none()) {
        return Err(Diagnostic::new(
            key("algorithms"),
            "the key fits none of these",
            "remove this key, or list one that fits",
        ));
    }
    Ok(IssuerKeys::Fixed(fixed))
}

pub(super) fn shared_secret(key: &str, source: &SecretSource, checker: &Checker) -> Result<PublicKey, Diagnostic> {
    let wrong = |cause: &str, fix| Diagnostic::new(key, cause, fix);
    let secret = checker.secret(key, source)?;
    if secret.expose_secret().contains("-----BEGIN") {
        return Err(wrong("this is a PEM key, and anyone who has seen it could sign with it", "use `public_key`"));
    }
    if secret.expose_secret().len() < MIN_SECRET_LENGTH {
        return Err(wrong("it is shorter than 32 characters, so it can be guessed", "make one with `doorward secret`"));
    }
    PublicKey::from_secret(secret.expose_secret()).map_err(|cause| wrong(&cause, "make one with `doorward secret`"))
}
