//! An HS256 issuer: the shortest way to a caller with any claims at all.

use jsonwebtoken::{EncodingKey, Header, get_current_timestamp};
use serde_json::{Value, json};

/// The issuer `ci`, which admits everyone. More of its keys can follow.
pub const ISSUER: &str = r#"
[issuers.ci]
issuer = "https://ci.example"
audience = "api"
secret = "a-secret-shared-with-the-test-issuer-0123456789"
admit = { everyone = true }
"#;

/// A JWT that [`ISSUER`] accepts, for the subject `robot` unless `claims` say otherwise.
pub fn jwt(claims: Value) -> String {
    let config: toml::Table = ISSUER.parse().unwrap();
    let [issuer, audience, secret] =
        ["issuer", "audience", "secret"].map(|key| config["issuers"]["ci"][key].as_str().unwrap());
    let mut all = json!({ "iss": issuer, "aud": audience, "sub": "robot", "exp": get_current_timestamp() + 600 });
    all.as_object_mut().unwrap().extend(claims.as_object().unwrap().clone());
    jsonwebtoken::encode(&Header::default(), &all, &EncodingKey::from_secret(secret.as_bytes()).unwrap()).unwrap()
}
