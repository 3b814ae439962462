//! Standard Webhooks signatures: HMAC-SHA-256 over an id, a time and the body.
//!
//! The crate of that name takes only UTF-8 bodies and brings its own cryptography, so it is not used.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;
use serde::{Deserialize, Serialize};

use crate::platform::base::time::Time;

pub const TOLERANCE: Duration = Duration::from_secs(300);
const PREFIX: &str = "whsec_";
/// Starts the id of all that Doorward signs. One secret serves both directions, so without this a callback could be
/// sent back as a request.
const OUTBOUND: &str = "msg_doorward_";

#[derive(Clone, Serialize, Deserialize)]
pub struct SigningSecret(String);

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "kebab-case")]
pub struct Signed {
    webhook_id: String,
    webhook_timestamp: String,
    webhook_signature: String,
}

/// Only [`SigningSecret::verify`] makes one.
pub struct VerifiedSignature(String);

impl VerifiedSignature {
    /// Names this one message, so that it can be refused a second time.
    pub fn replay_id(&self) -> &str {
        &self.0
    }
}

impl SigningSecret {
    pub fn generate() -> Self {
        Self(format!("{PREFIX}{}", STANDARD.encode(super::random::<32>())))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    fn signature(&self, id: &str, timestamp: &str, body: &[u8]) -> String {
        let key =
            hmac::Key::new(hmac::HMAC_SHA256, &STANDARD.decode(self.0.trim_start_matches(PREFIX)).unwrap_or_default());
        let mut context = hmac::Context::with_key(&key);
        [id.as_bytes(), b".", timestamp.as_bytes(), b".", body].into_iter().for_each(|part| context.update(part));
        format!("v1,{}", STANDARD.encode(context.sign()))
    }

    /// `name` makes the id. A retry gives the same one, so that the receiver can tell.
    pub fn sign(&self, name: &str, body: &[u8], now: Time) -> Signed {
        let webhook_id = format!("{OUTBOUND}{name}");
        let webhook_timestamp = now.seconds().to_string();
        Signed {
            webhook_signature: self.signature(&webhook_id, &webhook_timestamp, body),
            webhook_id,
            webhook_timestamp,
        }
    }

    pub fn verify(&self, headers: &HeaderMap, body: &[u8], now: Time) -> Result<VerifiedSignature, &'static str> {
        let only = |name| {
            let mut values = headers.get_all(name).iter();
            values
                .next()
                .filter(|_| values.next().is_none())
                .and_then(|value| value.to_str().ok())
                .filter(|text| (1..=1024).contains(&text.len()))
        };
        let (Some(id), Some(timestamp), Some(signatures)) =
            (only("webhook-id"), only("webhook-timestamp"), only("webhook-signature"))
        else {
            return Err(
                "This route needs a signature: one each of webhook-id, webhook-timestamp and webhook-signature.",
            );
        };
        // A dot in the id would let the boundaries between the three signed parts be moved.
        if id.contains('.') || id.starts_with(OUTBOUND) {
            return Err("webhook-id holds a dot, or is that of a callback which Doorward signed.");
        }
        if !timestamp.parse().map(Time::from_seconds).is_ok_and(|at| at > now - TOLERANCE && at < now + TOLERANCE) {
            return Err("webhook-timestamp must be in seconds, and within five minutes of now.");
        }
        let expected = self.signature(id, timestamp, body);
        let is_signed = signatures.split(' ').any(|given| super::same(given, &expected));
        is_signed
            .then(|| VerifiedSignature(super::fingerprint(&["webhook", &expected])))
            .ok_or("The signature does not match the body and this token's signing secret.")
    }
}
