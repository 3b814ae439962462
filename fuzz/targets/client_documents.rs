//! A metadata document's keys are fetched only from a plain https URL. A client that offers only `private_key_jwt` must
//! sign, and no published key takes an HMAC or an empty signature. The input is the document.

use serde_json::Value;
use url::Url;

use crate::identity::oauth::{ClientMetadata, DocumentKeys};
use crate::platform::keys::{self, PublicKey, UnverifiedJwt};

pub fn run(input: &[u8]) {
    let Ok(metadata) = serde_json::from_slice::<ClientMetadata>(input) else { return };
    let Ok(document) = serde_json::from_slice::<Value>(input) else { return };
    let own_url = Url::parse("https://agent.example.com/client.json").unwrap();
    let Ok(found) = DocumentKeys::of(&metadata, own_url) else { return };

    let supported = document["token_endpoint_auth_methods_supported"].as_array().into_iter().flatten();
    let methods = supported.chain([&document["token_endpoint_auth_method"]]);
    let offers = |name: &str| methods.clone().any(|method| method == name);
    if offers("private_key_jwt") && !offers("none") {
        assert!(found.as_ref().is_some_and(|found| !found.is_optional), "it would pass without signing");
    }
    let Some(DocumentKeys { url, .. }) = found else { return };
    assert_eq!((url.scheme(), url.username(), url.password()), ("https", "", None));

    let published = document["jwks"]["keys"].as_array().into_iter().flatten();
    let published: Vec<_> = published.cloned().filter_map(PublicKey::from_jwk).collect();
    for algorithm in ["HS256", "RS256", "ES256", "ES512", "EdDSA"] {
        let text = format!("{}.e30.", keys::encode(format!(r#"{{"alg":"{algorithm}"}}"#)));
        let Err(cause) = UnverifiedJwt::parse(&text).unwrap().verify(&published) else { panic!("{algorithm} passes") };
        assert!(algorithm != "HS256" || cause.starts_with("no key fits"), "a published secret is used");
    }
}
