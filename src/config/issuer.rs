//! Checks `[issuers]`: those whose bearer JWTs are accepted.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::Version;
use crate::config::parser::{
    AdmissionKeys, CaKey, ClaimKeys, Diagnostic, KeyGroup, OneOrMany, SecretSource, Section, checker, keys_of, table_of,
};
use crate::identity::providers::Discovery;
use crate::platform::keys::Algorithm;
use crate::platform::keys::{Jwks, MIN_SECRET_LENGTH, PublicKey};
use crate::platform::web::Site;
use crate::platform::web::client::HttpClient;
use crate::policy::Admission;
use crate::policy::{ClaimRules, Glob};

const KEYS: &[KeyGroup] =
    &[Settings::json_schema, CaKey::json_schema, AdmissionKeys::json_schema, ClaimKeys::json_schema];

#[derive(Deserialize, JsonSchema)]
struct Settings {
    /// The `iss` of its JWTs, and the URL for discovering its keys.
    issuer: String,
    /// The `aud` of the JWTs that are meant for you, or a list.
    audience: OneOrMany<String>,
    /// The PEM key that verifies its JWTs, in place of discovery.
    public_key: Option<SecretSource>,
    /// The URL of its JSON Web Key Set, in place of discovery.
    jwks_url: Option<String>,
    /// The URL of its discovery document, if that is not under `issuer`.
    discovery_url: Option<String>,
    /// A shared secret of 32 characters or more, in place of discovery.
    secret: Option<SecretSource>,
    /// The algorithms to accept; by default all that fit the key.
    algorithms: Option<Vec<Algorithm>>,
    /// Also accepts ID tokens. Any app that receives one with this audience can then act as its user.
    #[serde(default)]
    id_tokens: bool,
    /// Each role and the subjects that get it, with `*` as a wildcard.
    #[serde(default)]
    subject_roles: BTreeMap<String, Vec<Glob>>,
}

impl JsonSchema for Issuer {
    fn schema_name() -> Cow<'static, str> {
        "Issuer".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        table_of(KEYS, generator)
    }
}

pub struct Issuer {
    pub issuer: String,
    /// Of all the sections with this `issuer`, since a JWT's audience chooses among them.
    pub version: Version,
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
    section.allow_only(&keys_of(KEYS))?;
    let settings: Settings = section.read()?;
    if settings.issuer.is_empty() || settings.issuer.trim_end_matches('/') == site.origin {
        let cause = "this is empty or Doorward itself, whose assertions must not work as credentials";
        return Err(section.error("issuer", cause, "write the `iss` of the tokens to accept"));
    }
    let keys = keys(section, &settings)?;
    let Settings { issuer, audience: OneOrMany(audiences), algorithms, id_tokens, subject_roles, .. } = settings;
    if let (IssuerKeys::Fixed(key), Some(algorithms)) = (&keys, &algorithms)
        && key.clone().only(algorithms).is_none()
        && !section.checker.stand_ins.borrow().contains(&section.key("public_key"))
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
    let admission = section.admission()?;
    let claim_rules = section.claim_rules()?;
    for role in subject_roles.keys() {
        checker::role(&section.key(&format!("subject_roles.{role}")), role, section.roles)?;
    }
    let http = section.http_client()?;
    Ok(Issuer {
        issuer,
        version: Version::default(),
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

fn keys(section: &mut Section<'_>, settings: &Settings) -> Result<IssuerKeys, Diagnostic> {
    let Settings { issuer, public_key, jwks_url, discovery_url, secret, .. } = settings;
    let sources = [public_key.is_some(), jwks_url.is_some(), discovery_url.is_some(), secret.is_some()];
    if sources.into_iter().filter(|is_set| *is_set).count() > 1 {
        let fix = "keep just one of `public_key`, `jwks_url`, `discovery_url` and `secret`";
        return Err(Diagnostic::new(&section.path, "there is more than one source of keys", fix));
    }
    if let Some(url) = section.optional_url("jwks_url", jwks_url)? {
        Ok(IssuerKeys::Jwks(url.into(), Jwks::default()))
    } else if let Some(pem) = section.secret("public_key", public_key)? {
        let fix = "give the public key as PEM; `openssl pkey -in KEY -pubout` prints it";
        let key = PublicKey::from_pem(pem.expose_secret());
        key.map(IssuerKeys::Fixed).map_err(|cause| section.error("public_key", cause, fix))
    } else if let Some(secret) = section.secret("secret", secret)? {
        shared_secret(&section.key("secret"), &secret).map(IssuerKeys::Fixed)
    } else {
        let fix = "discovery needs a URL here; otherwise add `public_key`, `jwks_url` or `secret`";
        section.url("issuer", issuer).map_err(|diagnostic| diagnostic.with_fix(fix))?;
        Ok(IssuerKeys::Discovery(Discovery::of(section, issuer, discovery_url)?.into(), Jwks::default()))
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
