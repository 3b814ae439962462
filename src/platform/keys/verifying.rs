//! Checks JWTs. The key decides the algorithm; the token can only pick among what its key allows.

use std::time::Duration;

use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, ECDSA_P521_SHA512_FIXED, EcdsaKeyPair, KeyPair,
    RsaKeyPair, UnparsedPublicKey,
};
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse};
use jsonwebtoken::{AlgorithmFamily, DecodingKey};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use serde::Deserialize;
use serde_json::Value;

use crate::platform::base::time::Time;

/// How far ahead of ours a signer's clock may be.
const SKEW: Duration = Duration::from_secs(30);
/// A token with no `kid` is tried against this many keys at most.
const MAX_TRIES: usize = 8;

/// jsonwebtoken's, and ES512, which it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, schemars::JsonSchema)]
pub enum Algorithm {
    HS256,
    HS384,
    HS512,
    ES256,
    ES384,
    ES512,
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    EdDSA,
}

#[derive(Deserialize)]
struct Header {
    alg: Algorithm,
    kid: Option<String>,
    typ: Option<String>,
    crit: Option<Value>,
}

#[derive(Clone)]
pub struct PublicKey {
    id: Option<String>,
    key: DecodingKey,
    algorithms: Vec<Algorithm>,
}

impl PublicKey {
    fn new(key: DecodingKey) -> Self {
        use Algorithm::*;
        let algorithms = match (key.family(), key.try_get_as_bytes().map(<[u8]>::len)) {
            (AlgorithmFamily::Ec, Ok(65)) => vec![ES256],
            (AlgorithmFamily::Ec, Ok(97)) => vec![ES384],
            (AlgorithmFamily::Ec, Ok(133)) => vec![ES512],
            (AlgorithmFamily::Ec, _) => Vec::new(),
            (AlgorithmFamily::Hmac, _) => vec![HS256, HS384, HS512],
            (AlgorithmFamily::Rsa, _) => vec![RS256, RS384, RS512, PS256, PS384, PS512],
            (AlgorithmFamily::Ed, _) => vec![EdDSA],
        };
        Self { id: None, key, algorithms }
    }

    pub fn from_secret(secret: &str) -> Result<Self, String> {
        DecodingKey::from_secret(secret.as_bytes()).map(Self::new).map_err(|error| error.to_string())
    }

    pub fn from_pem(pem: &str) -> Result<Self, String> {
        if pem.contains("PRIVATE KEY-----") {
            return Err("this is a private key".into());
        }
        let readers = [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem];
        let key = readers.iter().find_map(|read| read(pem.as_bytes()).ok()).map(Self::new);
        key.filter(|key| !key.algorithms.is_empty())
            .ok_or_else(|| "this is not an RSA, P-256, P-384, P-521 or Ed25519 public key in PEM form".into())
    }

    /// From a public key, or from the private key that some operators hand over in its place.
    pub fn from_either_half(pem: &str) -> Result<Self, String> {
        let Ok(private) = PrivateKeyDer::from_pem_slice(pem.as_bytes()) else { return Self::from_pem(pem) };
        let der = private.secret_der();
        let curves = [&ECDSA_P256_SHA256_FIXED_SIGNING, &ECDSA_P384_SHA384_FIXED_SIGNING];
        let ec = curves.into_iter().find_map(|curve| EcdsaKeyPair::from_private_key_der(curve, der).ok());
        let rsa = || RsaKeyPair::from_der(der).or_else(|_| RsaKeyPair::from_pkcs8(der)).ok();
        let key = ec.map(|pair| DecodingKey::from_ec_der(pair.public_key().as_ref()));
        let key = key.or_else(|| rsa().map(|pair| DecodingKey::from_rsa_der(pair.public_key().as_ref())));
        key.map(Self::new).ok_or_else(|| "this is not an RSA, P-256 or P-384 key".into())
    }

    /// `None` for a key that cannot check a signature, and for a published "secret".
    pub fn from_jwk(mut value: Value) -> Option<Self> {
        let named = value.as_object_mut()?.remove("alg").filter(|name| !name.is_null());
        let jwk: &Jwk = &serde_json::from_value(value).ok()?;
        let is_usable = match &jwk.algorithm {
            AlgorithmParameters::RSA(_) | AlgorithmParameters::EllipticCurve(_) => true,
            AlgorithmParameters::OctetKeyPair(pair) => pair.curve == EllipticCurve::Ed25519,
            _ => false,
        };
        if !is_usable || jwk.common.public_key_use.as_ref().is_some_and(|usage| *usage != PublicKeyUse::Signature) {
            return None;
        }
        let key = Self { id: jwk.common.key_id.clone(), ..Self::new(DecodingKey::from_jwk(jwk).ok()?) };
        match named {
            Some(named) => key.only(&[serde_json::from_value(named).ok()?]),
            None => Some(key),
        }
    }

    fn has_signed(&self, message: &str, signature: &str, algorithm: Algorithm) -> Option<bool> {
        if algorithm == Algorithm::ES512 {
            let key = UnparsedPublicKey::new(&ECDSA_P521_SHA512_FIXED, self.key.try_get_as_bytes().ok()?);
            return Some(key.verify(message.as_bytes(), &super::decode(signature)?).is_ok());
        }
        jsonwebtoken::crypto::verify(signature, message.as_bytes(), &self.key, format!("{algorithm:?}").parse().ok()?)
            .ok()
    }

    /// `None` when the key fits none of them.
    pub fn only(mut self, algorithms: &[Algorithm]) -> Option<Self> {
        self.algorithms.retain(|algorithm| algorithms.contains(algorithm));
        (!self.algorithms.is_empty()).then_some(self)
    }
}

/// A JWT that has been parsed, and of which nothing may be trusted yet.
pub struct UnverifiedJwt<'a> {
    text: &'a str,
    header: Header,
    claims: Claims,
}

impl<'a> UnverifiedJwt<'a> {
    pub fn parse(text: &'a str) -> Result<Self, String> {
        let bad = |cause: &dyn std::fmt::Display| format!("it is not a signed JWT: {:.200}", cause.to_string());
        let claims = jsonwebtoken::dangerous::insecure_decode_claims(text).map_err(|error| bad(&error))?;
        let header = text.rsplitn(3, '.').nth(2).and_then(super::decode).unwrap_or_default();
        Ok(Self { text, header: serde_json::from_slice(&header).map_err(|error| bad(&error))?, claims })
    }

    pub fn text(&self) -> &'a str {
        self.text
    }

    /// Who it claims to be from, which only chooses the keys to try.
    pub fn issuer(&self) -> Option<&str> {
        self.claims.get("iss")?.as_str()
    }

    pub fn unverified_claims(&self) -> &Claims {
        &self.claims
    }

    pub fn names_audience(&self, audiences: &[String]) -> bool {
        has_audience(&self.claims, audiences)
    }

    pub fn algorithm(&self) -> Algorithm {
        self.header.alg
    }

    pub fn key_id(&self) -> Option<&str> {
        self.header.kid.as_deref()
    }

    pub(super) fn candidates<'k>(&self, keys: &'k [PublicKey]) -> impl Iterator<Item = &'k PublicKey> {
        keys.iter().filter(|key| key.id.is_none() || self.header.kid.is_none() || key.id == self.header.kid)
    }

    pub fn verify(&self, keys: &[PublicKey]) -> Result<VerifiedJwt, String> {
        if self.header.crit.is_some() {
            return Err("it has critical header parameters, and Doorward knows none".into());
        }
        let algorithm = self.header.alg;
        let (message, signature) = self.text.rsplit_once('.').unwrap_or_default();
        let mut usable =
            self.candidates(keys).filter(|key| key.algorithms.contains(&algorithm)).take(MAX_TRIES).peekable();
        if usable.peek().is_none() {
            return Err(format!(
                "no key fits its algorithm {algorithm:?} and kid {:?}",
                self.key_id().unwrap_or_default()
            ));
        }
        if !usable.any(|key| key.has_signed(message, signature, algorithm) == Some(true)) {
            return Err("its signature is wrong".into());
        }
        Ok(VerifiedJwt { typ: self.header.typ.clone(), claims: self.claims.clone() })
    }
}

fn has_audience(claims: &Claims, audiences: &[String]) -> bool {
    let is_ours = |value: &Value| audiences.iter().any(|audience| value == audience);
    claims.get("aud").is_some_and(|aud| aud.as_array().map_or_else(|| is_ours(aud), |list| list.iter().any(is_ours)))
}

pub struct ExpectedClaims<'a> {
    pub issuer: &'a str,
    pub audiences: &'a [String],
    /// The config section that sets them, for messages.
    pub section: &'a str,
}

pub type Claims = serde_json::Map<String, Value>;

/// A JWT whose signature is good. Only [`UnverifiedJwt::verify`] makes one.
pub struct VerifiedJwt {
    typ: Option<String>,
    claims: Claims,
}

impl VerifiedJwt {
    pub fn typ(&self) -> Option<&str> {
        self.typ.as_deref()
    }

    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    pub fn into_claims(self) -> Claims {
        self.claims
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.claims.get(name)?.as_str()
    }

    pub fn has_audience(&self, audiences: &[String]) -> bool {
        has_audience(&self.claims, audiences)
    }

    pub fn time(&self, name: &str) -> Result<Option<Time>, String> {
        let Some(value) = self.claims.get(name) else { return Ok(None) };
        let seconds = value.as_f64().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        seconds.map(|since| Some(Time::default() + since)).ok_or_else(|| format!("its `{name}` is not a time"))
    }

    /// The caller compares this with the time on every use, so that a verified token can be cached.
    pub fn expires_at(&self) -> Result<Time, String> {
        self.time("exp")?.ok_or_else(|| "it has no `exp`, so it would never expire".into())
    }

    /// Checks `iss`, `aud` and `nbf`.
    pub fn check(&self, expected: &ExpectedClaims<'_>, now: Time) -> Result<(), String> {
        let ExpectedClaims { issuer, audiences, section } = expected;
        if self.text("iss") != Some(issuer) {
            return Err(format!(
                "issuer mismatch: the config has {issuer:?}, the token says {:?}; set `{section}.issuer`",
                self.text("iss").unwrap_or_default()
            ));
        }
        if !self.has_audience(audiences) {
            let found = self.claims.get("aud").unwrap_or(&Value::Null);
            return Err(format!("audience mismatch: `{section}` expects {audiences:?}, the token has {found}"));
        }
        match self.time("nbf")? {
            Some(start) if start > now + SKEW => Err(format!("it is not valid before {start}; check both clocks")),
            _ => Ok(()),
        }
    }
}
