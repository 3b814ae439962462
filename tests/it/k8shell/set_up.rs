//! `[k8shell]` itself: keys, TLS, mistakes, and the shipped example.

use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};

use super::{COOKIE, Identity, SERVICE_TOKEN, epoch, k8shell_table, passed, refused};
use crate::support::{Backend, Gateway, Nats, PASSWORD, SECRET, free_port};

fn gateway(config: &str, key: &str) -> Gateway {
    Gateway::new(config).file("token", SERVICE_TOKEN).file("identity.pem", key)
}

#[tokio::test]
async fn identity_is_reached_over_tls_only_if_its_certificate_is_trusted() {
    let [own, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let tls = json!({ "certificate": own.cert.pem(), "key": own.signing_key.serialize_pem() });
    let (identity, backend) = tokio::join!(Identity::start(tls), Backend::start());
    let (key, token) = (identity.key("public").await, identity.token("alice", &["*"]).await);
    let config = backend.upstream() + &k8shell_table(&format!("https://127.0.0.1:{}", identity.port)) + "ca = 'ca.pem'";

    let wary = gateway(&config, &key).file("ca.pem", other.cert.pem()).started().await;
    refused(wary.get("/").bearer(&token).await, 503);
    wary.log_line(&["ResolveAccessToken", "certificate"]).await;
    let trusting = gateway(&config, &key).file("ca.pem", own.cert.pem()).started().await;
    passed(trusting.get("/").bearer(&token).await, "alice");
    assert_eq!(identity.calls().await, ["ResolveAccessToken"]);
}

#[tokio::test]
async fn a_sec1_private_key_serves_as_the_public_one_and_a_wrong_key_is_named_in_the_log() {
    let (identity, backend) = tokio::join!(Identity::start(Value::Null), Backend::start());
    let config = backend.upstream() + &k8shell_table(&format!("http://127.0.0.1:{}", identity.port));
    let (sec1, jwt) = (identity.key("sec1").await, identity.jwt("alice", json!({})).await);
    assert!(sec1.starts_with("-----BEGIN EC PRIVATE KEY-----"));
    let right = gateway(&config, &sec1).started().await;
    passed(right.get("/").bearer(&jwt).await, "alice");

    let wrong = gateway(&config, &rcgen::KeyPair::generate().unwrap().public_key_pem()).started().await;
    refused(wrong.get("/").bearer(&jwt).await, 401);
    wrong.post("/_auth/session").json(&json!({ "username": "alice", "password": PASSWORD })).await.expect(503);
    wrong.log_line(&["Identity's JWT is refused", "k8shell.public_key"]).await;
}

#[tokio::test]
async fn a_shared_secret_issuer_and_audience_can_be_set_and_identity_may_be_down_at_the_start() {
    let backend = Backend::start().await;
    let keys = format!("service_token = 't'\nsecret = '{SECRET}'\nissuer = 'own'\naudience = ['one', 'two']");
    let config = format!("{}[k8shell]\nurl = 'http://127.0.0.1:{}'\n{keys}", backend.upstream(), free_port());
    let gateway = Gateway::start(&config).await;
    for (issuer, audience, status) in [("own", "two", 200), ("own", "k8shell", 401), ("identity.k8shell", "one", 401)] {
        let claims = json!({ "iss": issuer, "aud": audience, "sub": "alice", "exp": epoch() + 600 });
        let jwt =
            jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(SECRET.as_bytes()).unwrap());
        gateway.get("/").bearer(&jwt.unwrap()).await.expect(status);
    }
}

#[tokio::test]
async fn check_names_each_mistake_and_warns_that_locks_need_nats() {
    let key = rcgen::KeyPair::generate().unwrap().public_key_pem();
    for (more, key, code, words) in [
        ("", &*key, 0, "locked-users"),
        ("", "not a key", 2, "k8shell.public_key"),
        ("secret = 'another key'", &key, 2, "one key"),
        ("token_cache = '61s'", &key, 2, "k8shell.token_cache"),
        ("[providers.local]\nkind = 'password'", &key, 2, "the providers are Identity's"),
    ] {
        let output = gateway(&(k8shell_table("http://127.0.0.1:9020") + more), key).run(&["check"]).await;
        assert!(output.code == Some(code) && output.stderr.contains(words), "{words}: {output:?}");
    }
}

#[tokio::test]
async fn the_shipped_example_serves_once_its_addresses_are_ours() {
    let (identity, nats, backend) = tokio::join!(Identity::start(Value::Null), Nats::start(), Backend::start());
    let mut config: toml::Table = include_str!("../../../deploy/k8shell.toml").parse().unwrap();
    config.remove("listen");
    config["store"] = toml::Table::from_iter([("url".into(), nats.url.clone().into())]).into();
    config["k8shell"]["url"] = format!("http://127.0.0.1:{}", identity.port).into();
    config["k8shell"]["service_token"]["file"] = "token".into();
    config["k8shell"]["public_key"]["file"] = "identity.pem".into();
    for (_, upstream) in config["upstreams"].as_table_mut().unwrap() {
        upstream["servers"] = vec![backend.url.clone()].into();
    }
    let gateway = gateway(&config.to_string(), &identity.key("public").await);
    let gateway = gateway.env("DOORWARD_SECRET", SECRET).started().await;

    let token = identity.token("bob", &["workspace:read"]).await;
    let echo = gateway.get("/api/v1/workspaces/w1").bearer(&token).await.echo();
    assert!(echo.header("authorization").unwrap().starts_with("Bearer eyJ"));
    refused(gateway.delete("/api/v1/workspaces/w1").bearer(&token).await, 403);
    refused(gateway.get("/api/v1/users").bearer(&token).await, 403);
    refused(gateway.get("/api/v1/workspaces/w1").await, 401);

    // With an https `public_url` the cookie is Secure, and keeps the name that k8shell's clients know.
    let form = [("username", "bob"), ("password", PASSWORD)];
    let reply = gateway.post("/_auth/login").header("sec-fetch-site", "same-origin").form(&form).await.expect(303);
    let cookie = reply.set_cookies().into_iter().find(|cookie| cookie.name() == COOKIE).unwrap();
    assert_eq!(cookie.secure(), Some(true));
}
