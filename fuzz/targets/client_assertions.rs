//! An assertion counts only if it is the client's own, is for Doorward alone, has a `jti`, and is good now and for about
//! an hour at most. The input is its claims, which are then signed.

use std::time::Duration;

use aws_lc_rs::hmac;
use serde_json::Value;

use crate::identity::oauth::ClientAssertion;
use crate::platform::base::time::Time;
use crate::platform::keys::{self, PublicKey, UnverifiedJwt};

const SECRET: &str = "a secret for fuzzing, of 32 bytes or more";
const AUDIENCE: &str = "https://app.example.com/_auth";
const NOW: f64 = 1_000_000.0;

pub fn run(input: &[u8]) {
    let message = format!("{}.{}", keys::encode(r#"{"alg":"HS256"}"#), keys::encode(input));
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), message.as_bytes());
    let text = format!("{message}.{}", keys::encode(signature));
    let assertion = ClientAssertion { text, audiences: vec![AUDIENCE.into()] };
    let claimed = assertion.claimed_client();
    let Ok(jwt) = UnverifiedJwt::parse(&assertion.text) else { return };
    let jwt = jwt.verify(&[PublicKey::from_secret(SECRET).unwrap()]).unwrap();
    let now = Time::default() + Duration::from_secs_f64(NOW);
    let Ok((id, until)) = assertion.check(&jwt, "shop", now) else { return };

    let claims: Value = serde_json::from_slice(input).unwrap();
    assert!(claims["iss"] == "shop" && claims["sub"] == "shop" && claimed.is_none_or(|client| client == "shop"));
    let audiences = claims["aud"].as_array().map_or(std::slice::from_ref(&claims["aud"]), Vec::as_slice);
    assert!(!audiences.is_empty() && audiences.iter().all(|audience| audience == AUDIENCE));
    assert!(!id.is_empty() && claims["jti"] == id);
    assert!(claims["exp"].as_f64().is_some_and(|expiry| (NOW - 31.0..NOW + 3631.0).contains(&expiry)));
    assert!(claims["nbf"].as_f64().is_none_or(|start| start < NOW + 31.0));
    assert!(until > now, "its `jti` would be forgotten while it is good");
}
