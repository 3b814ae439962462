//! A backend acts for its caller at the next API (RFC 8693).

use super::apis::{BILLING, ORDERS, SHOP};
use super::*;

const GRANT: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

impl Scene {
    fn backend_client(&self, id: &str) -> App {
        App { id: id.into(), ..self.wiki() }
    }

    pub(super) fn exchange(&self, client: &str, subject: &str, audience: &str, changes: Pairs<'_>) -> Request {
        let usual =
            [("grant_type", GRANT), ("subject_token", subject), ("subject_token_type", JWT), ("audience", audience)];
        self.backend_client(client).post("token", &usual, changes)
    }

    /// What the shop gets for the orders API, when it is sent this request.
    pub(super) async fn for_orders(&self, to_shop: Request) -> String {
        self.exchange("shop", &assertion(to_shop).await, ORDERS, &[]).await.expect(200).string("access_token")
    }

    /// What the orders API gets in turn, when it is called with this token.
    async fn onward(&self, token: &str, audience: &str) -> Reply {
        self.exchange("orders", &assertion(self.get("/orders/1").bearer(token)).await, audience, &[]).await
    }
}

async fn assertion(request: Request) -> String {
    request.await.expect(200).echo().header("x-assertion").unwrap().into()
}

#[tokio::test]
async fn each_api_down_a_chain_sees_the_user_and_who_acts_for_them() {
    let scene = Scene::with_apis().await;
    let answer = scene.exchange("shop", &assertion(scene.browser.get("/shop/1")).await, ORDERS, &[]).await.expect(200);
    assert_eq!(
        (answer.string("issued_token_type"), answer.string("token_type")),
        (ACCESS_TOKEN.into(), "Bearer".into())
    );
    let first = answer.string("access_token");
    let second = scene.onward(&first, BILLING).await.expect(200).string("access_token");

    let steps = [
        ("/orders/1", &first, "shop", json!({ "sub": "shop" })),
        ("/billing/1", &second, "orders", json!({ "sub": "orders", "act": { "sub": "shop" } })),
    ];
    for (path, token, actor, act) in steps {
        let echo = scene.post(path).bearer(token).header("x-forwarded-actor", "forged").await.expect(200).echo();
        assert_eq!((echo.header("x-forwarded-user"), echo.header("x-forwarded-actor")), (Some("ada"), Some(actor)));
        assert_eq!(echo.header("authorization"), None);
        assert_eq!(part(echo.header("x-assertion").unwrap(), 1)["act"], act);
        for other in ["/", "/shop/1", "/orders/1", "/billing/1", "/_auth/user", "/_auth/oauth/userinfo"] {
            scene.get(other).bearer(token).await.expect(if other == path { 200 } else { 401 });
        }
    }
    scene.post("/orders/signed").bearer(&first).await.expect(403);
}

#[tokio::test]
async fn a_chain_of_the_greatest_length_ends_with_the_users_credential_whichever_kind_that_is() {
    let scene = Scene::with_apis().await;
    let personal = scene.browser.post("/_auth/tokens").json(&json!({ "name": "x", "scopes": ["*"] })).await.expect(201);
    let (pair, _) = scene.token_pair("ada").await;
    let of_app = scene.api_token(SHOP, "openid").await;
    let account = admin(&scene, "POST /service-accounts", json!({ "name": "ci" })).await.expect(201);
    let service = App { id: account.string("client_id"), secret: account.string("client_secret"), ..scene.wiki() };
    let of_service = service.post("token", &[("grant_type", "client_credentials")], &[]).await.string("access_token");
    let shop = |token: &str| scene.get("/shop/1").bearer(token);
    let revoke_personal = scene.browser.request("DELETE", &format!("/_auth/tokens/{}", personal.string("id")));
    let sources = [
        (shop(&personal.string("token")), revoke_personal),
        (shop(&pair), scene.request("DELETE", "/_auth/session").bearer(&pair)),
        (shop(&of_app), scene.spa(SHOP).post("revoke", &[("token", &of_app)], &[])),
        (shop(&of_service), service.post("revoke", &[("token", &of_service)], &[])),
        (scene.browser.get("/shop/1"), scene.browser.request("DELETE", "/_auth/session")),
    ];
    for (to_shop, end) in sources {
        let unused = assertion(to_shop.clone()).await;
        let mut chain = vec![scene.for_orders(to_shop).await];
        while chain.len() < 10 {
            chain.push(scene.onward(chain.last().unwrap(), ORDERS).await.expect(200).string("access_token"));
        }
        expect_error(scene.onward(&chain[9], ORDERS).await, 400, "invalid_request");

        assert!(end.await.status < 300);
        for token in [&chain[0], &chain[9]] {
            scene.get("/orders/1").bearer(token).await.expect(401);
        }
        expect_error(scene.exchange("shop", &unused, ORDERS, &[]).await, 400, "invalid_request");
    }
}

#[tokio::test]
async fn an_exchanged_token_is_never_stronger_than_the_users_own_credential() {
    let scene = Scene::with_apis().await;
    let wish = json!({ "name": "x", "scopes": ["shop:read", "orders:read"], "expires_in": "1m" });
    let personal = scene.browser.post("/_auth/tokens").json(&wish).await.expect(201).string("token");
    let of_app = scene.api_token(SHOP, "openid shop:read orders:read").await;
    for reading in [&personal, &of_app] {
        let subject = assertion(scene.get("/shop/1").bearer(reading)).await;
        let made = scene.exchange("shop", &subject, ORDERS, &[]).await.expect(200);
        scene.get("/orders/1").bearer(&made.string("access_token")).await.expect(200);
        scene.post("/orders/1").bearer(&made.string("access_token")).await.expect(403);
        assert_eq!(made.json()["expires_in"].as_u64().unwrap() <= 60, *reading == personal);
        for wider in ["orders:write", "*"] {
            expect_error(scene.exchange("shop", &subject, ORDERS, &[("scope", wider)]).await, 400, "invalid_scope");
        }
    }

    let whole = scene.for_orders(scene.browser.get("/shop/1")).await;
    for (roles, status) in [(&[][..], 403), (&["clerk"], 200), (&[], 403)] {
        scene.set_roles(roles).await;
        scene.post("/orders/refund").bearer(&whole).await.expect(status);
    }
    admin(&scene, "PATCH /users/ada", json!({ "disabled": true })).await.expect(200);
    scene.get("/orders/1").bearer(&whole).await.expect(401);
}

#[tokio::test]
async fn a_client_exchanges_only_what_its_own_backend_was_sent_and_only_for_its_own_audiences() {
    let scene = Scene::with_apis().await;
    let good = assertion(scene.browser.get("/shop/1")).await;
    let for_shop = scene.api_token(SHOP, "openid").await;
    let as_access_token = [("subject_token_type", ACCESS_TOKEN)];
    scene.exchange("shop", &for_shop, ORDERS, &as_access_token).await.expect(200);

    let of_wiki = scene.wiki().sign_in(&scene.browser, &[]).await;
    let others = [
        assertion(scene.browser.get("/billing/1")).await,
        scene.api_token(ORDERS, "openid").await,
        of_wiki.string("access_token"),
        of_wiki.string("id_token"),
        scene.token_pair("ada").await.0,
        scene.browser.create_token().await,
        good.rsplit_once('.').unwrap().0.to_owned() + ".",
    ];
    for other in &others {
        expect_error(scene.exchange("shop", other, ORDERS, &as_access_token).await, 400, "invalid_request");
    }
    let faults = [
        (("audience", BILLING), 400, "invalid_target"),
        (("audience", ""), 400, "invalid_target"),
        (("client_id", "wiki"), 400, "unauthorized_client"),
        (("client_secret", "wrong"), 401, "invalid_client"),
        (("subject_token_type", ""), 400, "invalid_request"),
        (("actor_token", "x"), 400, "invalid_request"),
        (("requested_token_type", "urn:ietf:params:oauth:token-type:refresh_token"), 400, "invalid_request"),
    ];
    for (change, status, code) in faults {
        expect_error(scene.exchange("shop", &good, ORDERS, &[change]).await, status, code);
    }
}

#[tokio::test]
async fn an_exchanged_token_ends_when_its_client_gives_it_back_or_loses_its_right() {
    let mut scene = Scene::with_apis().await;
    let given_back = scene.for_orders(scene.browser.get("/shop/1")).await;
    let after_it = scene.onward(&given_back, BILLING).await.string("access_token");
    let revoke = |client| scene.backend_client(client).post("revoke", &[("token", &given_back)], &[]);
    expect_error(revoke("orders").await, 400, "invalid_grant");
    scene.get("/billing/1").bearer(&after_it).await.expect(200);
    revoke("shop").await.expect(200);
    scene.get("/orders/1").bearer(&given_back).await.expect(401);
    scene.get("/billing/1").bearer(&after_it).await.expect(401);

    let first = scene.for_orders(scene.browser.get("/shop/1")).await;
    let second = scene.onward(&first, BILLING).await.string("access_token");
    scene.get("/billing/1").bearer(&second).await.expect(200);
    scene.reload_with("[clients.shop]\n", "[clients.shop]\nroles = ['clerk']\n").await;
    scene.get("/billing/1").bearer(&second).await.expect(401);
    let subject = assertion(scene.browser.get("/shop/1")).await;
    expect_error(scene.exchange("shop", &subject, ORDERS, &[]).await, 400, "invalid_request");
}

#[tokio::test]
async fn a_clients_long_tokens_do_not_outlast_the_session_and_bad_subjects_do_not_lock_it_out() {
    let mut scene = Scene::with_apis().await;
    let text =
        super::apis::config(&scene.backend).replace("[clients.shop]\n", "[clients.shop]\ntoken_lifetime = '8h'\n");
    scene.gateway.configure(&format!("session.lifetime = '2h'\nlimits.bad_credential_rate = '2/1h'\n{text}"));
    scene.gateway.reload().await;
    for letter in ["a", "b", "c", "d"] {
        let made_up = format!("dwa.x.{}", letter.repeat(43));
        expect_error(scene.exchange("shop", &made_up, ORDERS, &[]).await, 400, "invalid_request");
    }

    let made = scene.exchange("shop", &assertion(scene.browser.get("/shop/1")).await, ORDERS, &[]).await.expect(200);

    assert!((3600..=7200).contains(&made.json()["expires_in"].as_u64().unwrap()), "{made:?}");
}
