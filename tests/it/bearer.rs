//! Bearer JWTs from `[issuers]`.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm::{
    self, ES256, ES384, EdDSA, HS256, HS384, HS512, PS256, PS384, PS512, RS256, RS384, RS512,
};
use jsonwebtoken::Header;
use serde_json::{Value, json};

use crate::mocks::issuer::Issuer;
use crate::mocks::keys::{Key, epoch, sign_with_secret};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, Reply, eventually, wait_for};

const ASYMMETRIC: [Algorithm; 9] = [RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, EdDSA];
const SHARED: &str = "a-shared-secret-long-enough-even-for-hs512-0123456789-0123456789-x";
const CI: &str = "https://ci.test";

/// An issuer that admits everyone, for the audience `api`.
fn table(name: &str, issuer: &str, more: &str) -> String {
    format!("[issuers.{name}]\nissuer = \"{issuer}\"\naudience = \"api\"\nadmit = {{ everyone = true }}\n{more}\n")
}

fn pem(key: &Key) -> String {
    format!("public_key = '''\n{}'''", key.public_pem)
}

fn claims(issuer: &str) -> Value {
    json!({"iss": issuer, "aud": "api", "sub": "job-7", "exp": epoch(600)})
}

/// Good claims from [`CI`] with some changed; `null` removes one.
fn changed(changes: Value) -> Value {
    let mut claims = claims(CI);
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    claims
}

async fn start(config: &str) -> (Gateway, Backend) {
    let backend = Backend::start().await;
    (Gateway::start(&format!("{}\n{config}", backend.upstream())).await, backend)
}

async fn call(gateway: &Gateway, token: &str) -> Reply {
    gateway.get("/").bearer(token).await
}

async fn user(gateway: &Gateway, token: &str) -> String {
    call(gateway, token).await.echo().header("x-forwarded-user").unwrap().to_owned()
}

#[tokio::test]
async fn every_asymmetric_algorithm_passes_with_a_pem_a_key_set_and_discovery() {
    let keys = ASYMMETRIC.map(Key::new);
    let issuer = Issuer::start(keys.iter().map(Key::jwk).collect()).await;
    let mut config = table("found", &issuer.url(), "");
    config += &table("listed", CI, &format!("jwks_url = \"{}\"", issuer.jwks_url()));
    for (n, key) in keys.iter().enumerate() {
        config += &table(&format!("pem{n}"), &format!("pem{n}"), &pem(key));
    }
    let (gateway, _backend) = start(&config).await;
    for (n, key) in keys.iter().enumerate() {
        let own = format!("pem{n}");
        for (name, iss) in [("found", &*issuer.url()), ("listed", CI), (&own, &own)] {
            assert_eq!(user(&gateway, &key.sign(&claims(iss))).await, format!("{name}:job-7"), "{:?}", ASYMMETRIC[n]);
        }
    }
    assert_eq!(issuer.state().key_fetches, 2, "known keys need no further fetch");
}

#[tokio::test]
async fn a_shared_secret_verifies_the_hs_algorithms() {
    let (gateway, _backend) = start(&table("ci", CI, &format!("secret = \"{SHARED}\""))).await;
    for header in [HS256, HS384, HS512].map(Header::new) {
        assert_eq!(user(&gateway, &sign_with_secret(&header, SHARED.as_bytes(), &claims(CI))).await, "ci:job-7");
        let other = sign_with_secret(&header, SHARED.to_uppercase().as_bytes(), &claims(CI));
        call(&gateway, &other).await.expect_problem(401, "auth_invalid");
    }
}

#[tokio::test]
async fn the_backend_gets_the_claims_and_not_the_token() {
    let key = Key::new(ES256);
    let (gateway, _backend) = start(&(table("ci", CI, &pem(&key)) + "[headers]\nX-Org = \"org\"")).await;
    let more = json!({"email": "ci@example.com", "email_verified": true, "groups": ["a", "b"], "org": "acme"});
    let echo = call(&gateway, &key.sign(&changed(more))).await.echo();
    assert_eq!(echo.header("x-forwarded-auth-method"), Some("jwt"));
    assert_eq!(echo.header("x-forwarded-email"), Some("ci@example.com"));
    assert_eq!(echo.header("x-forwarded-groups"), Some("a,b"));
    assert_eq!(echo.header("x-org"), Some("acme"));
    assert_eq!(echo.header("authorization"), None);
}

#[tokio::test]
async fn the_key_decides_the_algorithm_and_the_token_does_not() {
    let (key, stranger) = (Key::new(RS256), Key::new(ES256));
    let published_secret = json!({"kty": "oct", "kid": "oct", "alg": "HS256", "k": URL_SAFE_NO_PAD.encode(SHARED)});
    let issuer = Issuer::start(vec![key.jwk(), published_secret]).await;
    let config = table("ci", CI, &(pem(&key) + "\nalgorithms = [\"RS256\"]")) + &table("set", &issuer.url(), "");
    let (gateway, backend) = start(&config).await;
    let encode = |part: Value| URL_SAFE_NO_PAD.encode(part.to_string());
    let under = |algorithm, kid: &str| Header { kid: Some(kid.into()), ..Header::new(algorithm) };
    for iss in [CI, &issuer.url()] {
        let claims = claims(iss);
        let good = key.sign(&claims);
        call(&gateway, &good).await.expect(200);
        let [head, payload, signature] = good.split('.').collect::<Vec<_>>()[..] else { panic!("{good}") };
        let own_key = Header { jwk: serde_json::from_value(stranger.jwk()).unwrap(), ..Header::new(ES256) };
        for (case, token) in [
            ("alg none", format!("{}.{payload}.", encode(json!({"alg": "none"})))),
            ("alg nOnE", format!("{}.{payload}.{signature}", encode(json!({"alg": "nOnE"})))),
            ("no signature", format!("{head}.{payload}.")),
            ("other claims", format!("{head}.{}.{signature}", encode(changed(json!({"iss": iss, "sub": "root"}))))),
            ("the PEM as a secret", sign_with_secret(&under(HS256, &key.kid), key.public_pem.as_bytes(), &claims)),
            ("a published secret", sign_with_secret(&under(HS256, "oct"), SHARED.as_bytes(), &claims)),
            ("an algorithm that the key is not for", key.sign_with(Header::new(PS256), &claims)),
            ("another key under a known kid", stranger.sign_with(under(ES256, &key.kid), &claims)),
            ("a key in its own header", stranger.sign_with(own_key, &claims)),
        ] {
            let reply = call(&gateway, &token).await;
            assert_eq!(reply.status, 401, "{case} from {iss}: {reply:?}");
        }
    }
    assert_eq!(backend.hits(), 2);
}

#[tokio::test]
async fn exp_nbf_iss_aud_and_sub_are_checked() {
    let key = Key::new(EdDSA);
    let (gateway, _backend) = start(&table("ci", CI, &pem(&key))).await;
    for (changes, refusal) in [
        (json!({"aud": ["other", "api"]}), None),
        (json!({"nbf": epoch(20)}), None),
        (json!({"exp": epoch(600) as f64 + 0.5}), None),
        (json!({"exp": epoch(-2)}), Some("auth_expired")),
        (json!({"exp": null}), Some("auth_invalid")),
        (json!({"exp": "never"}), Some("auth_invalid")),
        (json!({"nbf": epoch(300)}), Some("auth_invalid")),
        (json!({"nbf": "tomorrow"}), Some("auth_invalid")),
        (json!({"nbf": u64::MAX / 2}), Some("auth_invalid")),
        (json!({"iss": "https://ci.test/"}), Some("auth_invalid")),
        (json!({"iss": null}), Some("auth_invalid")),
        (json!({"aud": "api2"}), Some("auth_invalid")),
        (json!({"aud": []}), Some("auth_invalid")),
        (json!({"aud": null}), Some("auth_invalid")),
        (json!({"sub": null}), Some("auth_invalid")),
        (json!({"sub": ""}), Some("auth_invalid")),
    ] {
        let reply = call(&gateway, &key.sign(&changed(changes.clone()))).await;
        assert_eq!(reply.status, if refusal.is_some() { 401 } else { 200 }, "{changes}: {reply:?}");
        if let Some(code) = refusal {
            assert_eq!(reply.string("code"), code, "{changes}");
            assert!(reply.header("www-authenticate").unwrap().starts_with("Bearer"), "{reply:?}");
        }
    }
}

#[tokio::test]
async fn a_token_that_passed_stops_passing_when_it_expires() {
    let key = Key::new(ES256);
    let (gateway, _backend) = start(&table("ci", CI, &pem(&key))).await;
    let exp = epoch(4);
    let token = key.sign(&changed(json!({"exp": exp})));
    call(&gateway, &token).await.expect(200);
    eventually("the time has come", async || epoch(0) > exp).await;
    call(&gateway, &token).await.expect_problem(401, "auth_expired");
}

#[tokio::test]
async fn keycloaks_account_audience_is_a_401_and_the_log_has_both_audiences() {
    let key = Key::new(RS256);
    let (gateway, _backend) = start(&table("ci", CI, &pem(&key)).replace("\"api\"", "\"billing-service\"")).await;
    let token = key.sign(&changed(json!({"aud": "account", "azp": "billing-service"})));
    call(&gateway, &token).await.expect_problem(401, "auth_invalid");
    let line = gateway.log_line(&["auth_invalid", r#""status":401"#]).await;
    let reason = line["reason"].as_str().unwrap();
    assert!(reason.contains("billing-service") && reason.contains("account"), "{line}");
    assert!(!gateway.stderr().contains(&token));
}

#[tokio::test]
async fn key_sets_as_entra_and_keycloak_publish_them_are_read() {
    let (key, for_encryption) = (Key::new(RS256), Key::new(ES256));
    let (mut without_alg, mut oaep, mut ecdh) = (key.jwk(), Key::new(RS256).jwk(), for_encryption.jwk());
    without_alg.as_object_mut().unwrap().remove("alg");
    (oaep["alg"], oaep["use"], ecdh["use"]) = (json!("RSA-OAEP"), json!("enc"), json!("enc"));
    let issuer = Issuer::start(vec![json!({"kty": "unheard-of"}), oaep, ecdh, without_alg]).await;
    let (gateway, _backend) = start(&table("ci", &issuer.url(), "")).await;
    call(&gateway, &key.sign(&claims(&issuer.url()))).await.expect(200);
    call(&gateway, &for_encryption.sign(&claims(&issuer.url()))).await.expect_problem(401, "auth_invalid");
}

#[tokio::test]
async fn the_first_token_under_a_rotated_key_passes_and_the_withdrawn_key_is_dropped() {
    let (old, new) = (Key::new(ES256), Key::new(ES256));
    let issuer = Issuer::start(vec![old.jwk()]).await;
    let (gateway, _backend) = start(&table("ci", &issuer.url(), "")).await;
    call(&gateway, &old.sign(&claims(&issuer.url()))).await.expect(200);
    issuer.state().keys = vec![new.jwk()];
    call(&gateway, &new.sign(&claims(&issuer.url()))).await.expect(200);
    let fresh = changed(json!({"iss": issuer.url(), "jti": "second"}));
    call(&gateway, &old.sign(&fresh)).await.expect_problem(401, "auth_invalid");
}

#[tokio::test]
async fn unknown_key_ids_do_not_flood_the_issuer() {
    let key = Key::new(ES256);
    let issuer = Issuer::start(vec![key.jwk()]).await;
    let (gateway, _backend) = start(&table("ci", &issuer.url(), "")).await;
    let started = std::time::Instant::now();
    for _ in 0..40 {
        call(&gateway, &Key::new(ES256).sign(&claims(&issuer.url()))).await.expect_problem(401, "auth_invalid");
    }
    let allowed = 1 + 3 + started.elapsed().as_secs() as usize / 10;
    let fetches = issuer.state().key_fetches;
    assert!((2..=allowed).contains(&fetches), "{fetches} fetches");
    call(&gateway, &key.sign(&claims(&issuer.url()))).await.expect(200);
}

#[tokio::test]
async fn an_issuer_that_is_down_is_a_503_until_its_keys_are_known() {
    let key = Key::new(ES256);
    let issuer = Issuer::start(vec![key.jwk()]).await;
    issuer.state().down = true;
    let (gateway, backend) = start(&table("ci", &issuer.url(), "")).await;
    let token = key.sign(&claims(&issuer.url()));
    call(&gateway, &token).await.expect_problem(503, "provider_unavailable");
    assert_eq!(backend.hits(), 0);

    issuer.state().down = false;
    let answer = async || Some(call(&gateway, &token).await).filter(|reply| reply.status != 503);
    wait_for("the issuer is picked up", answer).await.expect(200);
    issuer.state().down = true;
    call(&gateway, &key.sign(&changed(json!({"iss": issuer.url(), "jti": "second"})))).await.expect(200);
}

#[tokio::test]
async fn one_issuers_key_never_vouches_for_another_however_warm_the_cache() {
    let (staff, mut partner) = (Key::new(ES256), Key::new(ES256));
    partner.kid = staff.kid.clone();
    let (a, b) = (Issuer::start(vec![staff.jwk()]).await, Issuer::start(vec![partner.jwk()]).await);
    let config = table("staff", &a.url(), "roles = { admin = [\"ops\"] }") + &table("partner", &b.url(), "");
    let (gateway, _backend) = start(&config).await;
    let from = |issuer: &Issuer| changed(json!({"iss": issuer.url(), "groups": ["ops"]}));
    let tokens = [(staff.sign(&from(&a)), "staff:job-7", true), (partner.sign(&from(&b)), "partner:job-7", false)];
    for _ in 0..3 {
        for (token, user, is_admin) in &tokens {
            let echo = call(&gateway, token).await.echo();
            assert_eq!(echo.header("x-forwarded-user"), Some(*user));
            assert_eq!(echo.header("x-forwarded-roles").unwrap().contains("admin"), *is_admin, "{user}");
        }
        call(&gateway, &partner.sign(&from(&a))).await.expect_problem(401, "auth_invalid");
        call(&gateway, &staff.sign(&from(&b))).await.expect_problem(401, "auth_invalid");
    }
}

#[tokio::test]
async fn admit_decides_among_well_signed_tokens() {
    let key = Key::new(ES256);
    let rule = r#"subjects = ["repo:acme/*"], claims = { ref = "main" }"#;
    let (gateway, _backend) = start(&table("ci", CI, &pem(&key)).replace("everyone = true", rule)).await;
    for (sub, branch, status) in [
        ("repo:acme/app", json!("main"), 200),
        ("repo:acme/app", json!("fork"), 403),
        ("repo:acme/app", json!(null), 403),
        ("repo:acme-fans/app", json!("main"), 403),
        ("x-repo:acme/app", json!("main"), 403),
    ] {
        let token = key.sign(&changed(json!({"sub": sub, "ref": branch})));
        for _ in 0..2 {
            assert_eq!(call(&gateway, &token).await.status, status, "{sub} on {branch}");
        }
    }
}

#[tokio::test]
async fn a_roles_claim_grants_nothing_and_a_mapped_group_does() {
    let key = Key::new(ES256);
    let mapping = "\ngroups_claim = \"realm_access.roles\"\nroles = { admin = [\"ops\"] }";
    let route = "[[routes]]\nupstream = \"app\"\nroles = [\"admin\"]";
    let (gateway, _backend) = start(&(table("ci", CI, &(pem(&key) + mapping)) + route)).await;
    for (changes, status) in [
        (json!({"roles": ["admin"], "permissions": ["*"], "scope": "*"}), 403),
        (json!({"realm_access": {"roles": ["admin"]}}), 403),
        (json!({"groups": ["ops"]}), 403),
        (json!({"realm_access": {"roles": ["ops"]}}), 200),
        (json!({"realm_access": {"roles": "ops"}}), 200),
    ] {
        assert_eq!(call(&gateway, &key.sign(&changed(changes.clone()))).await.status, status, "{changes}");
    }
}

#[tokio::test]
async fn an_issuers_caller_has_no_account_and_creates_no_credential() {
    let key = Key::new(ES256);
    let more = pem(&key) + "\nuser_prefix = \"\"\nroles = { admin = [\"ops\"] }";
    let (gateway, _backend) = start(&(table("ci", CI, &more) + LOCAL)).await;
    let (id, _) = gateway.personal_token(ADMIN, &["*"]).await;
    let token = key.sign(&changed(json!({"sub": ADMIN, "groups": ["ops"]})));
    assert_eq!(user(&gateway, &token).await, ADMIN);
    gateway.post("/_auth/tokens").bearer(&token).json(&json!({"name": "x", "scopes": ["*"]})).await.expect(403);
    let listed = gateway.get("/_auth/tokens").bearer(&token).await;
    assert!(listed.status < 500 && !listed.text().contains(&id), "{listed:?}");
    let account = json!({"username": "mine", "password": "long enough", "roles": ["admin"]});
    gateway.post("/_auth/users").bearer(&token).json(&account).await.expect(403);
}

#[tokio::test]
async fn a_bad_bearer_token_never_falls_back_to_the_cookie() {
    let key = Key::new(ES256);
    let (gateway, backend) = start(&(table("ci", CI, &pem(&key)) + LOCAL)).await;
    let browser = gateway.signed_in(ADMIN).await;
    let expired = key.sign(&changed(json!({"exp": epoch(-60)})));
    for token in [&expired, "x", "..", "a.b.c", "e30.e30.e30", "é", &"A.".repeat(10_000)] {
        assert_eq!(browser.get("/").bearer(token).await.status, 401, "{token:.40}");
    }
    assert_eq!(backend.hits(), 0);
    let echo = browser.get("/").bearer(&key.sign(&claims(CI))).await.echo();
    assert_eq!(echo.header("x-forwarded-user"), Some("ci:job-7"));
}
