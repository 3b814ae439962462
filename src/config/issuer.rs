//! Checks `[issuers]`: those whose bearer JWTs are accepted.

use std::collections::BTreeMap;
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};

use crate::config::parser::{Diagnostic, OneOrMany, Section, checker};
use crate::identity::providers::Discovery;
use crate::platform::keys::Algorithm;
use crate::platform::keys::{Jwks, MIN_SECRET_LENGTH, PublicKey};
use crate::platform::web::Site;
use crate::platform::web::client::HttpClient;
use crate::policy::Admission;
use crate::policy::{ClaimRules, Glob};

const KEYS: &[&str] = &[
    "issuer",
    "audience",
    "public_key",
    "jwks_url",
    "discovery_url",
    "secret",
    "algorithms",
    "ca",
    "forward_groups",
    "id_tokens",
    "subject_roles",
];

pub struct Issuer {
    pub issuer: String,
    pub audiences: Vec<String>,
    /// What has been fetched outlasts a reload that leaves their source as it is.
    pub keys: Arc<IssuerKeys>,
    pub algorithms: Option<Vec<Algorithm>>,
    pub http: HttpClient,
    pub admission: Admission,
    pub claim_rules: ClaimRules,
    /// Whether its ID tokens are credentials too.
    pub id_tokens: bool,
    /// Each role, and the subjects that get it.
    pub subject_roles: BTreeMap<String, Vec<Glob>>,
}

pub enum IssuerKeys {
    Fixed(PublicKey),
    Jwks(String, Jwks),
    Discovery(Box<Discovery>, Jwks),
}

pub(super) fn check(section: &mut Section<'_>, site: &Site, earlier: &[Issuer]) -> Result<Issuer, Diagnostic> {
    section.allow_only(&[KEYS, Section::ADMISSION_KEYS, Section::CLAIM_KEYS].concat())?;
    let (issuer, OneOrMany(audiences)): (String, _) = (section.required("issuer")?, section.required("audience")?);
    if issuer.is_empty() || issuer.trim_end_matches('/') == site.origin {
        let cause = "this is empty or Doorward itself, whose assertions must not work as credentials";
        return Err(section.error("issuer", cause, "write the `iss` of the tokens to accept"));
    }
    let (keys, algorithms) = (keys(section, &issuer)?, section.get::<Vec<_>>("algorithms")?);
    if let (IssuerKeys::Fixed(key), Some(algorithms)) = (&keys, &algorithms)
        && key.clone().only(algorithms).is_none()
    {
        let fix = "remove this key, or list one that fits";
        return Err(section.error("algorithms", "the key fits none of these", fix));
    }
    if audiences.is_empty() || audiences.contains(&String::new()) {
        return Err(section.error("audience", "it is empty", "write the `aud` of the tokens that are meant for you"));
    }
    let is_twin = |other: &&Issuer| other.issuer == issuer && other.audiences.iter().any(|x| audiences.contains(x));
    if let Some(twin) = earlier.iter().find(is_twin) {
        let cause = format!("{} has the same issuer and audience", twin.admission.section);
        return Err(section.error("audience", cause, "merge the two"));
    }
    let (admission, id_tokens) = (section.admission()?, section.get("id_tokens")?.unwrap_or(false));
    let claim_rules = section.claim_rules(&admission)?;
    let subject_roles: BTreeMap<String, Vec<Glob>> = section.get("subject_roles")?.unwrap_or_default();
    for role in subject_roles.keys() {
        checker::role(&section.key(&format!("subject_roles.{role}")), role, section.roles)?;
    }
    let http = section.http_client()?;
    Ok(Issuer {
        issuer,
        audiences,
        keys: keys.into(),
        algorithms,
        http,
        admission,
        claim_rules,
        id_tokens,
        subject_roles,
    })
}

fn keys(section: &mut Section<'_>, issuer: &str) -> Result<IssuerKeys, Diagnostic> {
    if ["public_key", "jwks_url", "discovery_url", "secret"]
        .iter()
        .filter(|key| section.table.contains_key(**key))
        .count()
        > 1
    {
        let fix = "keep just one of `public_key`, `jwks_url`, `discovery_url` and `secret`";
        return Err(Diagnostic::new(&section.path, "there is more than one source of keys", fix));
    }
    if let Some(url) = section.url("jwks_url")? {
        Ok(IssuerKeys::Jwks(url.into(), Jwks::default()))
    } else if let Some(pem) = section.secret("public_key")? {
        let fix = "give the public key as PEM; `openssl pkey -in KEY -pubout` prints it";
        let key = PublicKey::from_pem(pem.expose_secret());
        key.map(IssuerKeys::Fixed).map_err(|cause| section.error("public_key", cause, fix))
    } else if let Some(secret) = section.secret("secret")? {
        shared_secret(&section.key("secret"), &secret).map(IssuerKeys::Fixed)
    } else {
        let fix = "discovery needs a URL here; otherwise add `public_key`, `jwks_url` or `secret`";
        section.url("issuer").map_err(|diagnostic| diagnostic.with_fix(fix))?;
        Ok(IssuerKeys::Discovery(Discovery::of(section, issuer)?.into(), Jwks::default()))
    }
}

pub(super) fn shared_secret(key: &str, secret: &SecretString) -> Result<PublicKey, Diagnostic> {
    let wrong = |cause: &str, fix| Diagnostic::new(key, cause, fix);
    if secret.expose_secret().contains("-----BEGIN") {
        return Err(wrong("this is a PEM key, and anyone who has seen it could sign with it", "use `public_key`"));
    }
    if secret.expose_secret().len() < MIN_SECRET_LENGTH {
        return Err(wrong("it is shorter than 32 characters, so it can be guessed", "make one with `doorward secret`"));
    }
    PublicKey::from_secret(secret.expose_secret()).map_err(|cause| wrong(&cause, "make one with `doorward secret`"))
}
