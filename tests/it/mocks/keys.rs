//! Fresh signing keys of every family, with their public halves as PEM and as JWK.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rcgen::KeyPair;
use serde_json::{Value, json};

#[derive(Clone)]
pub struct Key {
    pub kid: String,
    pub public_pem: String,
    algorithm: Algorithm,
    private: EncodingKey,
    raw_public: Vec<u8>,
}

impl Key {
    /// RSA keys are slow to make, so every one is the same pair under a new `kid`.
    pub fn new(algorithm: Algorithm) -> Self {
        static RSA: LazyLock<KeyPair> = LazyLock::new(|| KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap());
        let generate = |kind| KeyPair::generate_for(kind).unwrap();
        let pair = match algorithm {
            Algorithm::ES256 => &generate(&rcgen::PKCS_ECDSA_P256_SHA256),
            Algorithm::ES384 => &generate(&rcgen::PKCS_ECDSA_P384_SHA384),
            Algorithm::EdDSA => &generate(&rcgen::PKCS_ED25519),
            _ => &*RSA,
        };
        let pem = pair.serialize_pem().into_bytes();
        let private = match algorithm {
            Algorithm::ES256 | Algorithm::ES384 => EncodingKey::from_ec_pem(&pem),
            Algorithm::EdDSA => EncodingKey::from_ed_pem(&pem),
            _ => EncodingKey::from_rsa_pem(&pem),
        };
        Self {
            kid: format!("{:016x}", fastrand::u64(..)),
            public_pem: pair.public_key_pem(),
            algorithm,
            private: private.unwrap(),
            raw_public: pair.public_key_raw().to_vec(),
        }
    }

    pub fn sign(&self, claims: &Value) -> String {
        self.sign_with(Header::new(self.algorithm), claims)
    }

    /// Signs under the given header, with this key's `kid` unless the header names one.
    pub fn sign_with(&self, mut header: Header, claims: &Value) -> String {
        header.kid.get_or_insert_with(|| self.kid.clone());
        jsonwebtoken::encode(&header, claims, &self.private).unwrap()
    }

    pub fn jwk(&self) -> Value {
        let mut jwk = match self.algorithm {
            Algorithm::EdDSA => {
                json!({"kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "x": URL_SAFE_NO_PAD.encode(&self.raw_public)})
            }
            _ => json!(Jwk::from_encoding_key(&self.private, self.algorithm).unwrap()),
        };
        jwk["kid"] = json!(self.kid);
        jwk["use"] = json!("sig");
        jwk
    }
}

pub fn sign_with_secret(header: &Header, secret: &[u8], claims: &Value) -> String {
    jsonwebtoken::encode(header, claims, &EncodingKey::from_secret(secret).unwrap()).unwrap()
}

/// Seconds since the epoch, `offset` from now.
pub fn epoch(offset: i64) -> u64 {
    jsonwebtoken::get_current_timestamp().saturating_add_signed(offset)
}
