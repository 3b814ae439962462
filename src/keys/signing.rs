//! Doorward's own signing keys (ES256), for access tokens and assertions.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::jwk::{Jwk, JwkSet, PublicKeyUse};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::{Deserialize, Serialize};

use super::{PublicKey, Unverified, Verified};
use crate::refusal::Refusal;
use crate::time::Time;

/// The keys as they are stored, newest first.
#[derive(Serialize, Deserialize)]
pub struct StoredKeys {
    keys: Vec<StoredKey>,
}

#[derive(Serialize, Deserialize)]
struct StoredKey {
    id: String,
    pkcs8: String,
    created_at: Time,
}

impl StoredKeys {
    pub fn generate(now: Time) -> Result<Self, Refusal> {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).map_err(Refusal::internal)?;
        let pkcs8 = super::encode(pair.to_pkcs8v1().map_err(Refusal::internal)?);
        Ok(Self { keys: vec![StoredKey { id: hex::encode(super::random::<8>()), pkcs8, created_at: now }] })
    }
}

pub struct SigningKeys {
    private: Vec<(String, EncodingKey)>,
    public: Vec<PublicKey>,
    pub jwks: JwkSet,
}

impl SigningKeys {
    pub fn new(stored: &StoredKeys) -> Result<Self, Refusal> {
        let mut keys = Self { private: Vec::new(), public: Vec::new(), jwks: JwkSet { keys: Vec::new() } };
        for key in &stored.keys {
            let private = EncodingKey::from_ec_der(&super::decode(&key.pkcs8).unwrap_or_default());
            let mut jwk = Jwk::from_encoding_key(&private, Algorithm::ES256).map_err(Refusal::internal)?;
            jwk.common.key_id = Some(key.id.clone());
            jwk.common.public_key_use = Some(PublicKeyUse::Signature);
            keys.public.extend(PublicKey::from_jwk(&jwk));
            keys.jwks.keys.push(jwk);
            keys.private.push((key.id.clone(), private));
        }
        Ok(keys)
    }

    pub fn sign(&self, typ: &str, claims: &impl Serialize) -> Result<String, Refusal> {
        let (id, key) = self.private.first().ok_or_else(|| Refusal::internal("there is no signing key"))?;
        let header = Header { typ: Some(typ.into()), kid: Some(id.clone()), ..Header::new(Algorithm::ES256) };
        jsonwebtoken::encode(&header, claims, key).map_err(Refusal::internal)
    }

    pub fn verify(&self, jwt: &Unverified<'_>) -> Result<Verified, String> {
        jwt.verify(&self.public)
    }
}
