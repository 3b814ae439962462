//! APIs that are not behind Doorward: introspection, and JWT access tokens.

use super::apis::ORDERS;
use super::*;
use crate::examples::root;
use crate::support::{Folder, Nats, eventually};

const BOOKS: &str = "https://books.example.com";
const JWT: &str = "access_token_format = 'jwt'\n";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

/// `wiki` may call two APIs, of which `books` has a client that only introspects. `keys` are more of `wiki`'s.
fn clients(keys: &str) -> String {
    format!(
        "audiences = ['{BOOKS}', '{ORDERS}']\n{keys}
         [clients.books]\nsecret = '{SECRET}'\naudiences = ['{BOOKS}']
         [clients.orders]\nsecret = '{SECRET}'\naudiences = ['{ORDERS}']
         [clients.relay]\nsecret = '{SECRET}'\naudiences = ['{BOOKS}', '{ORDERS}']\nexchange_from = ['{ORDERS}']\n{JWT}
         [clients.spa]\nredirect_uris = ['https://spa.example.com/']\naudiences = ['{BOOKS}']\n"
    )
}

impl Scene {
    fn client_named(&self, id: &str) -> App {
        App { id: id.into(), ..self.wiki() }
    }

    async fn tokens_for(&self, audience: &str, scope: &str) -> Reply {
        self.wiki().sign_in(&self.browser, &[("resource", audience), ("scope", scope)]).await
    }

    async fn introspect(&self, asker: &str, token: &str) -> Value {
        self.client_named(asker).post("introspect", &[("token", token)], &[]).await.expect(200).json()
    }

    async fn relay(&self, token: &str) -> Reply {
        let grant = ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange");
        let form = [grant, ("subject_token", token), ("subject_token_type", ACCESS_TOKEN), ("audience", BOOKS)];
        self.client_named("relay").post("token", &form, &[]).await
    }
}

fn inactive() -> Value {
    json!({ "active": false })
}

#[tokio::test]
async fn a_client_sees_its_own_tokens_and_those_for_its_apis_and_nothing_else() {
    let scene = Scene::start("", &clients("")).await;
    let tokens = scene.tokens_for(BOOKS, "openid offline_access").await;
    let for_orders = scene.tokens_for(ORDERS, "openid").await.string("access_token");
    let account = admin(&scene, "POST /service-accounts", json!({ "name": "ci" })).await.expect(201);
    let service = App { id: account.string("client_id"), secret: account.string("client_secret"), ..scene.wiki() };
    let for_service = async |audience| {
        let form = [("grant_type", "client_credentials"), ("audience", audience)];
        service.post("token", &form, &[]).await.string("access_token")
    };
    for (what, token, seen_by) in [
        ("for books", tokens.string("access_token"), "wiki books"),
        ("for orders", for_orders.clone(), "wiki orders"),
        ("for no API", scene.tokens_for("", "openid").await.string("access_token"), "wiki"),
        ("exchanged", scene.relay(&for_orders).await.string("access_token"), "wiki books"),
        ("a service account's", for_service(BOOKS).await, "wiki books"),
        ("a service account's, for no API", for_service("").await, ""),
        ("an agent's", scene.agent().await.1.string("access_token"), ""),
        ("a refresh token", tokens.string("refresh_token"), ""),
        ("an ID token", tokens.string("id_token"), ""),
        ("a personal token", scene.browser.create_token().await, ""),
        ("a program's", scene.access_token("ada").await, ""),
    ] {
        for asker in ["wiki", "books", "orders"] {
            let answer = scene.introspect(asker, &token).await;
            let is_right = if seen_by.contains(asker) { answer["active"] == true } else { answer == inactive() };
            assert!(is_right, "{what}, asked by {asker}: {answer}");
        }
    }

    let token = tokens.string("access_token");
    let ask = |changes| scene.wiki().post("introspect", &[("token", &token)], changes);
    expect_error(ask(&[("client_secret", "wrong")]).await, 401, "invalid_client");
    expect_error(ask(&[("client_id", "spa"), ("client_secret", "")]).await, 401, "invalid_client");
    expect_error(ask(&[("token", "")]).await, 400, "invalid_request");

    let refresh_token = tokens.string("refresh_token");
    let is_active = async |asker| {
        let form = [("token", &*refresh_token), ("token_type_hint", "refresh_token")];
        scene.client_named(asker).post("introspect", &form, &[]).await.json()["active"].clone()
    };
    assert_eq!([is_active("wiki").await, is_active("books").await], [true, false]);
    scene.wiki().refresh(&refresh_token).await.expect(200);
    assert_eq!(is_active("wiki").await, false);
}

#[tokio::test]
async fn the_scope_names_only_what_the_token_and_its_user_have_now() {
    let scene = Scene::start("", &clients("")).await;
    let set_roles =
        async |roles: &[&str]| admin(&scene, "PATCH /users/ada", json!({ "roles": roles })).await.expect(200);
    set_roles(&["operator"]).await;
    let mut tokens = Vec::new();
    for scope in ["openid", "tools:*", "tools:admin", "books:*"] {
        tokens.push(scene.tokens_for(BOOKS, scope).await.string("access_token"));
    }
    for (roles, expected) in [
        (&["operator", "helpdesk"][..], ["openid tools:admin tools:use", "tools:admin tools:use", "tools:admin", ""]),
        (&[], ["openid tools:use", "tools:use", "", ""]),
        (&["admin"], ["openid tools:admin tools:use", "tools:admin tools:use", "tools:admin", ""]),
    ] {
        set_roles(roles).await;
        for (token, expected) in tokens.iter().zip(expected) {
            assert_eq!(scene.introspect("books", token).await["scope"], expected, "{roles:?}");
        }
    }
    admin(&scene, "PATCH /users/ada", json!({ "disabled": true })).await.expect(200);
    assert_eq!(scene.introspect("books", &tokens[0]).await, inactive());
}

#[tokio::test]
async fn another_library_verifies_a_jwt_from_discovery_and_sees_its_end_by_introspection() {
    for algorithm in ["RS256", "ES256"] {
        let keys = format!("{JWT}id_token_algorithm = '{algorithm}'\nclaims.tenant.value = 'acme'");
        let scene = Scene::start("", &clients(&keys)).await;
        let script = root().join("tests/peers/outside-api.js");
        let check = async |token: &str| {
            let line = format!("node {} {} {BOOKS} books '{SECRET}' {token}", script.display(), scene.endpoint(""));
            serde_json::from_str::<Value>(&Folder::new().run(&line).await.expect(0, "").stdout).unwrap()
        };
        let first = scene.tokens_for(BOOKS, "openid offline_access").await;
        let tokens = scene.wiki().refresh(&first.string("refresh_token")).await.expect(200);
        let token = tokens.string("access_token");
        assert_eq!(part(&token, 0)["alg"], algorithm);
        let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, token.as_bytes());
        assert_eq!(claims(&tokens)["at_hash"], BASE64_URL_SAFE_NO_PAD.encode(&hash.as_ref()[..16]));

        let found = check(&token).await;
        for told in [&found["verified"], &found["introspected"]] {
            assert_eq!(
                json!([told["sub"], told["client_id"], told["aud"], told["scope"], told["tenant"], told["roles"]]),
                json!([claims(&tokens)["sub"], "wiki", BOOKS, "openid offline_access tools:use", "acme", ["user"]]),
                "{found}"
            );
        }

        scene.wiki().post("revoke", &[("token", &first.string("access_token"))], &[]).await.expect(200);
        scene.wiki().userinfo(&tokens).await.expect(401);
        assert_eq!(check(&token).await["introspected"], inactive());
    }
}

#[tokio::test]
async fn a_jwt_opens_its_api_behind_doorward_until_it_is_revoked_and_reaches_no_backend() {
    let mut scene = Scene::with_apis().await;
    scene.reload_with("[clients.spa]\n", &format!("[clients.spa]\n{JWT}")).await;
    let token = scene.api_token(ORDERS, "").await;
    // The routes that name no permission imply these. `orders:refund` needs a role.
    assert_eq!(part(&token, 1)["scope"], "ledger:read ledger:write orders:read orders:write");
    for request in [scene.get("/orders/1").bearer(&token), scene.get("/orders/1").header("x-api-key", &token)] {
        let reply = request.await.expect(200);
        assert!(!reply.text().contains(&token));
        assert_eq!(reply.echo().header("x-forwarded-user"), Some("ada"));
    }
    scene.forward_auth("/ledger/1").bearer(&token).await.expect(200);
    scene.get("/shop/1").bearer(&token).await.expect(401);
    scene.spa("").post("revoke", &[("token", &token)], &[]).await.expect(200);
    scene.get("/orders/1").bearer(&token).await.expect(401);
    scene.forward_auth("/ledger/1").bearer(&token).await.expect(401);
}

#[tokio::test]
async fn a_jwt_is_exchanged_for_a_jwt_that_names_its_actor_and_ends_with_it() {
    let scene = Scene::start("", &clients(JWT)).await;
    let source = scene.tokens_for(ORDERS, "tools:use").await.string("access_token");
    let first = scene.relay(&source).await.expect(200).string("access_token");
    let second = scene.relay(&source).await.expect(200).string("access_token");
    let told = part(&first, 1);
    assert_eq!(
        json!([told["sub"], told["client_id"], told["act"], told["aud"], told["scope"]]),
        json!([part(&source, 1)["sub"], "relay", { "sub": "relay" }, BOOKS, "tools:use"])
    );

    expect_error(scene.wiki().post("revoke", &[("token", &first)], &[]).await, 400, "invalid_grant");
    scene.client_named("relay").post("revoke", &[("token", &first)], &[]).await.expect(200);
    assert_eq!(scene.introspect("books", &first).await, inactive());
    assert_eq!(scene.introspect("books", &second).await["active"], true);
    scene.wiki().post("revoke", &[("token", &source)], &[]).await.expect(200);
    assert_eq!(scene.introspect("books", &second).await, inactive());
}

#[tokio::test]
async fn a_jwt_needs_its_own_signature_and_key_and_is_no_more_to_an_issuer_section() {
    let own =
        format!("[issuers.own]\nissuer = 'http://127.0.0.1:$PORT/_auth'\naudience = '{BOOKS}'\nadmit.everyone = true");
    let scene = Scene::start("limits.bad_credential_rate = '5/1h'", &(clients(JWT) + &own)).await;
    let token = scene.tokens_for(BOOKS, "openid").await.string("access_token");
    scene.get("/").bearer(&token).await.expect(401);

    let other = scene.tokens_for(BOOKS, "openid").await.string("access_token");
    let (signed, _) = token.rsplit_once('.').unwrap();
    let jti = part(&token, 1)["jti"].as_str().unwrap().to_owned();
    let bad = [format!("{signed}."), format!("{signed}.{}", other.rsplit('.').next().unwrap()), jti];
    for text in bad.iter().cycle().take(12) {
        assert_eq!(scene.introspect("books", text).await, inactive());
    }
    assert_eq!(scene.introspect("books", &token).await["active"], true);
    admin(&scene, "POST /keys/rotate", json!({ "revoke": true })).await.expect(200);
    assert_eq!(scene.introspect("books", &token).await, inactive());
}

#[tokio::test]
async fn another_doorward_takes_a_jwt_as_it_does_any_issuers() {
    let scene = Scene::start("", &clients(JWT)).await;
    let issuer =
        format!("[issuers.main]\nissuer = '{}'\naudience = '{BOOKS}'\nadmit.everyone = true", scene.endpoint(""));
    let other = Gateway::start(&format!("{}{issuer}", scene.backend.upstream())).await;
    for (audience, status) in [(BOOKS, 200), (ORDERS, 401)] {
        other.get("/").bearer(&scene.tokens_for(audience, "openid").await.string("access_token")).await.expect(status);
    }
}

#[tokio::test]
async fn the_previous_release_refuses_a_jwt_and_an_outage_of_the_store_is_no_answer() {
    let nats = Nats::start().await;
    let scene = Scene::start(&nats.config(), &clients(JWT)).await;
    let token = scene.tokens_for(BOOKS, "openid").await.string("access_token");
    let top = format!("public_url = '{}'\n{}", scene.origin, nats.config());
    let old = Gateway::new(&Scene::config(&scene.backend, &top, "")).previous().started().await;
    old.get("/").bearer(&scene.access_token("ada").await).await.expect(200);
    for path in ["/", "/mcp", "/_auth/user", "/_auth/oauth/userinfo"] {
        old.get(path).bearer(&token).await.expect(401);
    }

    assert_eq!(scene.introspect("books", &token).await["active"], true);
    nats.stop().await;
    eventually("the answer is 503", async || {
        let reply = scene.client_named("books").post("introspect", &[("token", &token)], &[]).await;
        assert!(reply.status == 503 || reply.json()["active"] == true, "{reply:?}");
        reply.status == 503
    })
    .await;
}

#[tokio::test]
async fn no_file_can_make_one_kind_of_jwt_pass_for_another_or_speak_to_an_outside_api() {
    let main = |audience: &str| format!("include = ['team.toml']\n{LOCAL}{}{JWT}audiences = ['{audience}']", wiki());
    let team = "[clients.team]\nredirect_uris = ['https://team.test/']\n";
    for (audience, included, cause) in [
        ("wiki", team.to_owned(), "would pass for its ID token"),
        ("team", team.to_owned(), "the JWT audience `team`"),
        (BOOKS, format!("{team}{JWT}"), "only the main file"),
    ] {
        Gateway::new(&main(audience)).file("team.toml", included).run(&["check"]).await.expect(2, cause);
    }

    let included = format!(
        "{team}audiences = ['{BOOKS}']\nconsent = true\n[upstreams.shelf]\nservers = ['builtin:whoami']\naudience = '{BOOKS}'"
    );
    let gateway = Gateway::unconfigured().file("team.toml", included);
    let scene = Scene::before(Backend::start().await, gateway, "include = ['team.toml']", &clients("")).await;
    let app = App { redirect_uri: "https://team.test/".into(), ..App::public(&scene, "team", BOOKS) };
    let token = app.sign_in(&scene.browser, &[]).await.string("access_token");
    assert_eq!(scene.introspect("books", &token).await, inactive());
}
