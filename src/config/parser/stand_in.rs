//! What `check --no-secrets` uses in place of a missing secret, so that the checks after it still run.

use rcgen::{CertifiedKey, KeyPair};
use secrecy::SecretString;

use super::Diagnostic;

fn identity(key: &str) -> Result<CertifiedKey<KeyPair>, Diagnostic> {
    rcgen::generate_simple_self_signed(["localhost".into()])
        .map_err(|error| Diagnostic::new(key, format!("cannot make a stand-in for it: {error}"), "put the file there"))
}

/// A certificate with its key, which will do for either.
pub(super) fn pem(key: &str) -> Result<String, Diagnostic> {
    identity(key).map(|made| made.cert.pem() + &made.signing_key.serialize_pem())
}

/// One that any password policy accepts.
pub(super) fn secret(key: &str) -> Result<SecretString, Diagnostic> {
    match key.ends_with(".public_key") {
        true => Ok(identity(key)?.signing_key.public_key_pem().into()),
        false => Ok("Aa1-".repeat(64).into()),
    }
}
