//! `private_key_jwt`, for listed clients and for agents with a metadata document.

use jsonwebtoken::{Algorithm, Header};

use super::*;
use crate::mocks::keys::{Key, epoch, sign_with_secret};
use crate::mocks::server::{self, Call, Server, Site, private_ca};
use crate::support::{Nats, eventually};

const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

/// Serves a key set, and metadata documents that name it.
pub struct Publisher {
    keys: Vec<Key>,
    is_down: bool,
    asked: Vec<String>,
    /// The `jwks_uri` of `/elsewhere`.
    elsewhere: String,
}

impl Publisher {
    pub fn of(key: &Key) -> Self {
        Self { keys: vec![key.clone()], is_down: false, asked: Vec::new(), elsewhere: String::new() }
    }
}

impl Site for Publisher {
    fn answer(&mut self, call: &Call) -> server::Answer {
        self.asked.push(call.path.clone());
        let set = json!({ "keys": self.keys.iter().map(Key::jwk).collect::<Vec<_>>() });
        let mut document = json!({
            "client_id": format!("{}{}", call.origin, call.path),
            "redirect_uris": ["http://127.0.0.1/cb"],
            "token_endpoint_auth_method": "private_key_jwt",
            "token_endpoint_auth_signing_alg": "RS256",
            "jwks_uri": format!("{}/keys", call.origin),
        });
        match call.path.as_str() {
            _ if self.is_down => return server::text(500, ""),
            "/keys" => document = set,
            "/chatgpt" => document["token_endpoint_auth_methods_supported"] = json!(["none", "private_key_jwt"]),
            "/inline" => (document["jwks"], document["jwks_uri"]) = (set, Value::Null),
            "/both" => document["jwks"] = set,
            "/neither" => document["jwks_uri"] = Value::Null,
            "/plain" => document["jwks_uri"] = format!("{}/keys", call.origin.replace("https", "http")).into(),
            "/elsewhere" => document["jwks_uri"] = self.elsewhere.clone().into(),
            _ => {}
        }
        server::json(200, document)
    }
}

/// `changes` replace the usual claims, and `null` leaves one out.
fn claims_of(app: &App, changes: Value) -> Value {
    let jti = fastrand::u64(..).to_string();
    let mut claims = json!({ "iss": app.id, "sub": app.id, "aud": app.issuer, "exp": epoch(60), "jti": jti });
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    claims
}

pub fn assertion(app: &App, key: &Key) -> String {
    key.sign(&claims_of(app, json!({})))
}

/// It needs no `client_id`.
pub fn proof(assertion: &str) -> [(&str, &str); 3] {
    [("client_assertion_type", JWT_BEARER), ("client_assertion", assertion), ("client_id", "")]
}

async fn refresh(app: &App, tokens: &Reply, assertion: &str) -> Reply {
    let token = tokens.string("refresh_token");
    app.post("token", &[("grant_type", "refresh_token"), ("refresh_token", &token)], &proof(assertion)).await
}

async fn sign_in(app: &App, browser: &Client, key: &Key) -> Reply {
    app.redeem(&app.code(browser, &[]).await, &proof(&assertion(app, key))).await
}

fn shop(publisher: &Server<Publisher>) -> String {
    format!("[clients.shop]\njwks_url = '{}/keys'\nredirect_uris = ['{CALLBACK}']\n", publisher.origin)
}

fn as_shop(gateway: &Gateway) -> App {
    App { id: "shop".into(), secret: String::new(), ..App::wiki(gateway) }
}

#[tokio::test]
async fn only_a_fresh_assertion_of_the_client_itself_for_this_server_authenticates_it() {
    let key = Key::new(Algorithm::ES256);
    let publisher = Server::start(Publisher::of(&key), None).await;
    let scene = Scene::start("limits.bad_credential_rate = '1000/1m'", &shop(&publisher)).await;
    let app = as_shop(&scene);
    // It is confidential, so it needs no PKCE.
    let code = app.code(&scene.browser, &[("code_challenge", ""), ("code_challenge_method", "")]).await;
    for guess in ["", "a secret"] {
        expect_error(app.redeem(&code, &[("client_secret", guess)]).await, 401, "invalid_client");
    }
    let good = assertion(&app, &key);
    let without_verifier = [&proof(&good)[..], &[("code_verifier", "")]].concat();
    let mut tokens = app.redeem(&code, &without_verifier).await.expect(200);

    let token_endpoint = scene.endpoint("/oauth/token");
    let with = |changes| key.sign(&claims_of(&app, changes));
    let mut stranger = Key::new(Algorithm::ES256);
    stranger.kid = key.kid.clone();
    let unsigned = BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#);
    for (bad, why) in [
        (good.clone(), "used before"),
        (with(json!({ "aud": "https://other.test" })), "audience mismatch"),
        (with(json!({ "aud": null })), "the token has null"),
        (with(json!({ "aud": [app.issuer, "https://other.test"] })), "another server"),
        (with(json!({ "sub": "wiki" })), "must both be"),
        (with(json!({ "exp": epoch(-60) })), "has expired"),
        (with(json!({ "exp": epoch(7200) })), "more than an hour"),
        (with(json!({ "exp": null })), "no `exp`"),
        (with(json!({ "nbf": epoch(600) })), "not valid before"),
        (with(json!({ "jti": null })), "no `jti`"),
        (with(json!({ "x": "x".repeat(9000) })), "no such client"),
        (assertion(&app, &stranger), "signature is wrong"),
        (sign_with_secret(&Header::default(), key.public_pem.as_bytes(), &claims_of(&app, json!({}))), "no key fits"),
        (format!("{unsigned}.{}.", good.split('.').nth(1).unwrap()), "no such client"),
        (assertion(&scene.wiki(), &key), "has no `jwks_url`"),
    ] {
        expect_error(refresh(&app, &tokens, &bad).await, 401, "invalid_client");
        scene.log_line(&[why]).await;
    }
    for audience in [json!(token_endpoint), json!([app.issuer, token_endpoint])] {
        tokens = refresh(&app, &tokens, &with(json!({ "aud": audience }))).await.expect(200);
    }

    let token = tokens.string("refresh_token");
    let fresh = assertion(&app, &key);
    let revoke = |changes| app.post("revoke", &[("token", &token), proof(&fresh)[0], proof(&fresh)[1]], changes);
    revoke(&[("client_assertion", "")]).await.expect(401);
    revoke(&[("client_assertion_type", "saml")]).await.expect(401);
    revoke(&[("client_secret", "both")]).await.expect(400);
    app.userinfo(&tokens).await.expect(200);
    revoke(&[]).await.expect(200);
    app.userinfo(&tokens).await.expect(401);
}

#[tokio::test]
async fn a_new_key_is_taken_up_at_once_and_made_up_keys_cause_few_fetches() {
    let [old, new] = [Algorithm::RS256, Algorithm::EdDSA].map(Key::new);
    let publisher = Server::start(Publisher { is_down: true, ..Publisher::of(&old) }, None).await;
    let scene = Scene::start("limits.bad_credential_rate = '1000/1m'", &shop(&publisher)).await;
    let app = as_shop(&scene);
    sign_in(&app, &scene.browser, &old).await.expect(503);
    publisher.site.lock().is_down = false;
    eventually("the keys are fetched", async || sign_in(&app, &scene.browser, &old).await.status == 200).await;

    publisher.site.lock().keys = vec![new.clone()];
    let tokens = sign_in(&app, &scene.browser, &new).await.expect(200);
    publisher.site.lock().asked.clear();
    for _ in 0..30 {
        refresh(&app, &tokens, &assertion(&app, &old)).await.expect(401);
    }
    assert!(publisher.site.lock().asked.len() < 10);
    publisher.site.lock().is_down = true;
    refresh(&app, &tokens, &assertion(&app, &new)).await.expect(200);
}

#[tokio::test]
async fn a_backend_with_keys_exchanges_and_introspects_tokens() {
    let key = Key::new(Algorithm::ES256);
    let publisher = Server::start(Publisher::of(&key), None).await;
    let mut scene = Scene::with_apis().await;
    let with_keys = format!("[clients.shop]\njwks_url = '{}/keys'", publisher.origin);
    let config = apis::config(&scene.backend).replace(&format!("[clients.shop]\nsecret = '{SECRET}'"), &with_keys);
    crate::operations::reconfigure(&mut scene.gateway, &config).await;
    let seen = scene.browser.get("/shop/1").await.echo();
    let exchange = |changes| scene.exchange("shop", seen.header("x-assertion").unwrap(), apis::ORDERS, changes);
    let signed = assertion(&as_shop(&scene), &key);
    let changes = [&proof(&signed)[..], &[("client_secret", "")]].concat();
    exchange(&changes[3..]).await.expect(401);
    let token = exchange(&changes).await.expect(200).string("access_token");

    let app = as_shop(&scene);
    app.post("introspect", &[("token", &token)], &[]).await.expect(401);
    let found = app.post("introspect", &[("token", &token)], &proof(&assertion(&app, &key))).await.expect(200);
    assert_eq!(found.json()["active"], true);
}

const DOCUMENTS: &str = "oauth = { metadata_networks = ['127.0.0.1'], metadata_ca = 'ca.pem' }";

#[tokio::test]
async fn an_assertion_works_on_one_replica_only_and_the_last_release_cannot_free_an_agent_of_its_keys() {
    let key = Key::new(Algorithm::RS256);
    let (ca, tls) = private_ca();
    let publisher = Server::start(Publisher::of(&key), Some(tls)).await;
    let nats = Nats::start().await;
    let top = format!("{DOCUMENTS}\n{}", nats.config());
    let scene = Scene::before(Backend::start().await, Gateway::unconfigured().file("ca.pem", &ca), &top, "").await;
    let config = Scene::config(&scene.backend, &format!("public_url = '{}'\n{top}", scene.origin), "");
    let replica = Gateway::new(&config).file("ca.pem", &ca).started().await;
    let older = Gateway::new(&config).file("ca.pem", &ca).previous().started().await;
    let [here, there, on_older] = [&scene.gateway, &replica, &older]
        .map(|gateway| App::public(gateway, &format!("{}/signs", publisher.origin), &scene.url("/mcp")));

    let tokens = sign_in(&here, &scene.browser, &key).await.expect(200);
    let once = assertion(&here, &key);
    let replies = futures_util::future::join_all([&here, &there, &here, &there].map(|at| refresh(at, &tokens, &once)));
    let good: Vec<_> = replies.await.into_iter().filter(|reply| reply.status != 401).collect();
    assert_eq!(good.iter().map(|reply| reply.status).collect::<Vec<_>>(), [200]);

    // The upgrade notes say that it asks for no assertion. It also rewrites the grant.
    let tokens = on_older.refresh(&good[0].string("refresh_token")).await.expect(200);
    expect_error(there.refresh(&tokens.string("refresh_token")).await, 401, "invalid_client");
}

#[tokio::test]
async fn an_agent_signs_with_the_keys_that_its_document_names_or_holds() {
    let key = Key::new(Algorithm::RS256);
    let (ca, tls) = private_ca();
    let publisher = Server::start(Publisher::of(&key), Some(tls)).await;
    let gateway = Gateway::unconfigured().file("ca.pem", ca);
    let mut scene = Scene::before(Backend::start().await, gateway, DOCUMENTS, "").await;
    let agents = ["/signs", "/inline", "/chatgpt", "/both", "/neither", "/plain", "/elsewhere"]
        .map(|path| App::public(&scene, &format!("{}{path}", publisher.origin), &scene.url("/mcp")));
    let [signs, inline, chatgpt, both, neither, plain, elsewhere] = &agents;

    expect_error(signs.redeem("made up", &proof(&assertion(signs, &key))).await, 400, "invalid_grant");
    assert_eq!(publisher.site.lock().asked.len(), 0, "a stranger has made Doorward fetch");
    // Its document also offers `none`, which is how it signed in to the last release.
    let unsigned = chatgpt.sign_in(&scene.browser, &[]).await;
    chatgpt.refresh(&unsigned.string("refresh_token")).await.expect(200);
    for agent in [signs, inline] {
        expect_error(agent.redeem(&agent.code(&scene.browser, &[]).await, &[]).await, 401, "invalid_client");
    }
    for agent in [signs, inline, chatgpt] {
        sign_in(agent, &scene.browser, &Key::new(Algorithm::ES256)).await.expect(401);
        let tokens = sign_in(agent, &scene.browser, &key).await.expect(200);
        scene.post("/mcp").bearer(&tokens.string("access_token")).json(&tool_call("add")).await.expect(200);
        expect_error(agent.refresh(&tokens.string("refresh_token")).await, 401, "invalid_client");
        agent.post("revoke", &[("token", &tokens.string("refresh_token"))], &[]).await.expect(401);
        refresh(agent, &tokens, &assertion(agent, &key)).await.expect(200);
    }
    let new = Key::new(Algorithm::ES256);
    publisher.site.lock().keys = vec![new.clone()];
    let tokens = sign_in(inline, &scene.browser, &new).await.expect(200);

    for agent in [both, neither, plain] {
        agent.ask(&scene.browser, &[]).await.expect(400);
        scene.log_line(&[&agent.id, "`jwks_uri`"]).await;
    }
    let unlisted = std::net::TcpListener::bind("127.0.0.2:0").unwrap();
    publisher.site.lock().elsewhere = format!("https://{}/keys", unlisted.local_addr().unwrap());
    sign_in(elsewhere, &scene.browser, &new).await.expect(503);
    scene.log_line(&["127.0.0.2 is not a public address"]).await;
    unlisted.set_nonblocking(true).unwrap();
    assert!(unlisted.accept().is_err(), "Doorward connected");

    publisher.site.lock().is_down = true;
    scene.gateway.restart().await;
    inline.refresh(&tokens.string("refresh_token")).await.expect(503);
}
