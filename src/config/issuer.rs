//! Checks `[issuers]`: those whose bearer JWTs are accepted.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::{Config, Version};
use crate::config::parser::{
    AdmissionKeys, CaKey, ClaimKeys, Diagnostic, KeyGroup, OneOrMany, SecretSource, Section, checker, keys_of, table_of,
};
use crate::identity::providers::Discovery;
use crate::platform::keys::Algorithm;
use crate::platform::keys::{Jwks, MIN_SECRET_LENGTH, PublicKey};
use crate::platform::web::Site;
use crate::platform::web::client::{HttpClient, ServerToken};
use crate::policy::{Admission, ClaimRules, Delegation, Glob};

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
    /// A bearer token to send for discovery and keys. It goes only to the server in `jwks_url`, `discovery_url` or else
    /// `issuer`. Its file may be rotated.
    token: Option<SecretSource>,
    /// The algorithms to accept; by default all that fit the key.
    algorithms: Option<Vec<Algorithm>>,
    /// Also accepts ID tokens. Any app that receives one with this audience can then act as its user.
    #[serde(default)]
    id_tokens: bool,
    /// Each role and the subjects that get it, with `*` as a wildcard.
    #[serde(default)]
    subject_roles: BTreeMap<String, Vec<Glob>>,
    /// Its JWTs open only these upstreams, or forward-auth routes by their `name`. By default they open all.
    upstreams: Option<Vec<String>>,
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
    subject_roles: BTreeMap<String, Vec<Glob>>,
    upstreams: Option<Arc<[String]>>,
}

impl Issuer {
    pub fn name(&self) -> &str {
        self.admission.section.trim_start_matches("issuers.")
    }

    /// The roles that `subject_roles` gives.
    pub fn roles_of(&self, subject: &str) -> impl Iterator<Item = String> {
        let fitting = self.subject_roles.iter().filter(|(_, patterns)| patterns.iter().any(|it| it.matches(subject)));
        fitting.map(|(role, _)| role.clone())
    }

    /// What its JWTs are limited to.
    pub fn delegation(&self) -> Option<Box<Delegation>> {
        let upstreams = Some(self.upstreams.clone()?);
        Some(Box::new(Delegation { upstreams, ..Delegation::new(self.name().into(), None) }))
    }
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
    let token = token(section, &settings, &keys)?;
    let Settings { issuer, audience: OneOrMany(audiences), algorithms, id_tokens, subject_roles, upstreams, .. } =
        settings;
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
    if upstreams.as_ref().is_some_and(Vec::is_empty) {
        return Err(section.error("upstreams", "an empty list could mean all or none", "fill it, or remove the key"));
    }
    upstreams.iter().flatten().try_for_each(|name| checker::name(&section.key("upstreams"), name))?;
    if upstreams.is_none() {
        let cause = "a JWT that is meant for one API also opens all the others";
        section.checker.advice.push(section.error("upstreams", cause, "list those that its JWTs are for"));
    }
    let mut http = section.http_client()?;
    http.token = token;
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
        upstreams: upstreams.map(Into::into),
    })
}

/// Runs once the included files are in. One of those may come and go, and must not take the main file down with it.
pub(super) fn check_upstreams(config: &Config) -> Result<Vec<Diagnostic>, Diagnostic> {
    let mut warnings = Vec::new();
    if config.issuers.iter().all(|issuer| issuer.upstreams.is_none()) {
        return Ok(warnings);
    }
    let upstreams = config.upstreams.iter().map(|upstream| upstream.name.as_str());
    let known: BTreeSet<_> = upstreams.chain(config.routes.all().iter().map(|route| route.name())).collect();
    for issuer in &config.issuers {
        let key = format!("{}.upstreams", issuer.admission.section);
        for name in issuer.upstreams.iter().flat_map(|names| names.iter()).filter(|name| !known.contains(name.as_str()))
        {
            if !config.included.is_on() {
                return Err(Diagnostic::unknown(key, "upstream", name, known.into_iter()));
            }
            let cause = format!("no file has the upstream {name:?}, so any included file can take that name");
            warnings.push(Diagnostic::new(&key, cause, "remove it, unless its file is still to come"));
        }
    }
    Ok(warnings)
}

fn token(section: &Section<'_>, settings: &Settings, keys: &IssuerKeys) -> Result<Option<ServerToken>, Diagnostic> {
    let Some(source) = &settings.token else { return Ok(None) };
    if matches!(keys, IssuerKeys::Fixed(_)) {
        return Err(section.error("token", "with `public_key` or `secret`, nothing is fetched", "remove it"));
    }
    let address = settings.jwks_url.as_ref().or(settings.discovery_url.as_ref()).unwrap_or(&settings.issuer);
    let server = checker::web_url(&section.key("token"), address)?;
    if server.scheme() != "https" && !checker::is_loopback(&server) {
        return Err(section.error("token", format!("it would go to {server} in the clear"), "use https"));
    }
    let token = section.checker.live_secret(&section.key("token"), source.clone())?;
    if !token.current().expose_secret().trim().bytes().all(|byte| byte.is_ascii_graphic()) {
        let fix = "give the token alone, on one line and without `Bearer`";
        return Err(section.error("token", "it has a space or another character that no token has", fix));
    }
    Ok(Some(ServerToken { server, read: Box::new(move || token.read_again()) }))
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
