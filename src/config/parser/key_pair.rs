//! Reads a certificate with its private key.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::{Checker, Diagnostic};
use crate::platform::base::time::Time;
use crate::platform::keys::tls_provider;

/// From when, and until when.
pub fn validity(leaf: &CertificateDer<'_>) -> Option<(Time, Time)> {
    let validity = x509_parser::parse_x509_certificate(leaf).ok()?.1.validity().clone();
    let time = |seconds: i64| Time::from_seconds(seconds.try_into().unwrap_or(0));
    Some((time(validity.not_before.timestamp()), time(validity.not_after.timestamp())))
}

impl Checker {
    /// The keys `certificate` and `key` of `section`.
    pub fn key_pair(
        &mut self,
        section: &str,
        (certificate, key): (&Path, &Path),
    ) -> Result<Arc<CertifiedKey>, Diagnostic> {
        let (chain_key, key_key) = (format!("{section}.certificate"), format!("{section}.key"));
        let chain = self.certificates(&chain_key, certificate)?;
        if let Some((_, end)) = chain.first().and_then(validity).filter(|(_, end)| *end <= Time::now()) {
            self.warn(&chain_key, format!("it expired at {end}"), "renew it");
        }
        let private = PrivateKeyDer::from_pem_slice(self.text(&key_key, key)?.as_bytes()).map_err(|_| {
            Diagnostic::new(&key_key, format!("{} holds no private key", key.display()), "name an unencrypted PEM key")
        })?;
        if self.lacks(certificate) || self.lacks(key) {
            // A stand-in fits nothing.
            let signer = tls_provider().key_provider.load_private_key(private);
            let unusable =
                |error: rustls::Error| Diagnostic::new(&key_key, error.to_string(), "name an unencrypted PEM key");
            return Ok(Arc::new(CertifiedKey::new(chain, signer.map_err(unusable)?)));
        }
        CertifiedKey::from_der(chain, private, &tls_provider()).map(Arc::new).map_err(|error| {
            let fix = format!("name the key that belongs to the first certificate in `{chain_key}`");
            Diagnostic::new(&key_key, format!("the key does not fit the certificate: {error}"), fix)
        })
    }
}
