//! `require`, `max_age` and `second_factor.required_for`.

use serde_json::json;

use super::{Phone, ROUTES, asked, between, config, send_password, sign_in, start, step_up};
use crate::backends::{ISSUER, jwt};
use crate::support::{ADMIN, Backend, EVERYONE, Gateway, PASSWORD, Reply, Site, Socket, sleep};

#[track_caller]
fn challenge(reply: Reply) -> String {
    let reply = reply.expect_problem(401, "step_up_required");
    let header = reply.header("www-authenticate").unwrap();
    header.strip_prefix(r#"Bearer realm="doorward", error="insufficient_user_authentication", "#).unwrap().into()
}

#[tokio::test]
async fn a_session_steps_up_and_a_token_has_what_its_maker_had_but_is_never_recent() {
    let (gateway, backend) = start("").await;
    let ada = gateway.signed_in("ada").await;
    let weak = ada.create_token().await;
    let mut phone = Phone::enrol(&gateway, "ada").await;
    assert_eq!(ada.get("/").await.echo().header("x-forwarded-amr"), Some("pwd"));
    assert!(ada.visit("/_auth/apps").await.text().contains("Payroll"));
    assert_eq!(challenge(ada.get("/strong-fresh/").await), r#"acr_values="second_factor", max_age="3""#);
    step_up(&ada, json!({})).await.expect(400);
    step_up(&ada, json!({ "password": "wrong" })).await.expect(403);
    step_up(&ada, json!({ "password": PASSWORD })).await.expect(204);
    ada.get("/fresh/").await.echo();
    challenge(ada.get("/strong/").await);
    step_up(&ada, json!({ "code": phone.code().await })).await.expect(204);
    let cookie = ada.cookie_header("/");
    let mut socket = Socket::open(gateway.port, "/strong-fresh/live", &[("cookie", &cookie)]).await.unwrap();
    assert_eq!(challenge(ada.get("/passkey/").await), r#"acr_values="passkey""#);

    let strong = ada.create_token().await;
    let child = gateway
        .post("/_auth/tokens")
        .bearer(&strong)
        .json(&json!({ "name": "x", "scopes": ["*"] }))
        .await
        .string("token");
    for (token, statuses) in [(&weak, [200, 401, 401]), (&strong, [200, 200, 401]), (&child, [200, 200, 401])] {
        for (path, status) in ["/", "/strong/", "/fresh/"].into_iter().zip(statuses) {
            gateway.get(path).bearer(token).await.expect(status);
        }
        gateway.post("/_auth/session/step-up").bearer(token).json(&json!({ "password": PASSWORD })).await.expect(403);
    }

    sleep(3.2).await;
    assert_eq!(challenge(ada.get("/fresh/").await), r#"max_age="3""#);
    step_up(&ada, json!({ "password": PASSWORD })).await.expect(204);
    challenge(ada.get("/strong-fresh/").await);
    ada.get("/strong/").await.echo();
    gateway.reload().await;
    assert!(socket.echoes().await);
    let mut gateway = gateway;
    gateway.configure(&config("", &backend).replace("'second_factor'", "'passkey'"));
    gateway.reload().await;
    socket.closed().await;
}

#[tokio::test]
async fn other_readings_of_a_path_and_other_issuers_jwts_do_not_get_past_require() {
    let backend = Backend::start().await;
    let gateway = Gateway::start(&(config("", &backend) + ISSUER)).await;
    let admin = gateway.signed_in(ADMIN).await;
    for path in ["/STRONG/a", "//strong/a", "/%73trong/a", "/strong;x/a"] {
        challenge(admin.get(&gateway.url(path)).await);
    }
    for path in ["/strong/", "/fresh/"] {
        challenge(gateway.get(path).bearer(&jwt(json!({ "amr": ["mfa"] }))).await);
    }
    assert_eq!(backend.hits(), 0);
    assert_eq!(gateway.get("/public/").header("x-forwarded-amr", "mfa").await.echo().header("x-forwarded-amr"), None);
}

#[tokio::test]
async fn a_required_role_enrols_before_its_session_and_one_gained_later_holds_what_the_user_has() {
    let (gateway, _backend) = start("second_factor.required_for = ['ops']").await;
    let (ada, admin) = (gateway.signed_in("ada").await, gateway.signed_in(ADMIN).await);
    let token = ada.create_token().await;
    admin.request("PATCH", "/_auth/users/ada").json(&json!({ "roles": ["ops"] })).await.expect(200);
    for request in [
        ada.get("/"),
        ada.post("/_auth/tokens"),
        gateway.get("/").bearer(&token),
        gateway.get("/_auth/user").bearer(&token),
    ] {
        challenge(request.await);
    }
    assert_eq!(ada.get("/public/").await.echo().header("x-forwarded-user"), None);
    assert_eq!(ada.navigate("/").await.url.path(), "/_auth/factors/new");
    sign_in(&gateway, Some("123456")).await.expect_problem(401, "second_factor_required");

    let (browser, thief) = (gateway.client(), gateway.client());
    let mut forms = Vec::new();
    for client in [&browser, &thief] {
        let url = asked(client, send_password(client).await).await;
        let page = client.visit(&url).await;
        let (sealed, code) = (
            between(&page, r#"name="totp" value=""#, "\""),
            Phone::with(&between(&page, r#"id="key">"#, "<")).code().await,
        );
        let again = client.post(&url).form(&[("totp", &sealed), ("code", "0")]).await.expect(400);
        assert_eq!(between(&again, r#"id="key">"#, "<"), between(&page, r#"id="key">"#, "<"));
        forms.push(client.post(&url).form(&[("totp", &sealed), ("code", &code)]));
    }
    let codes = forms.remove(0).await.expect(200);
    browser.get("/strong/").await.echo();
    // A sign-in that was waiting cannot add a second one.
    forms.remove(0).await.expect(401);
    thief.get("/").await.expect(401);

    let only = browser.get("/_auth/factors").await.json()["factors"][0]["id"].take();
    browser.delete(&format!("/_auth/factors/{}", only.as_str().unwrap())).await.expect(409);
    step_up(&ada, json!({ "code": between(&codes, "<li>", "<") })).await.expect(204);
    ada.get("/").await.echo();
    challenge(gateway.get("/").bearer(&token).await);
}

#[tokio::test]
async fn a_providers_own_factor_counts_only_as_the_config_names_it_and_a_factor_here_is_always_asked_for() {
    let rest = |keys: &str| format!("{EVERYONE}{keys}\n{ROUTES}");
    let mut site = Site::start("", &rest("")).await;
    for (keys, claims, amr) in [
        ("", json!({ "amr": ["mfa"] }), None),
        ("second_factor_amr = ['hwk']", json!({ "amr": ["pwd", "mfa"] }), None),
        ("second_factor_acr = 'gold'", json!({ "acr": "gold" }), Some("mfa")),
        ("second_factor_amr = ['hwk']", json!({ "amr": ["pwd", "hwk"] }), Some("hwk,mfa")),
    ] {
        site.configure("", &rest(keys));
        site.gateway.reload().await;
        site.oidc.set(json!({ "id_token": { "claims": claims } })).await;
        let alice = site.sign_in("alice").await;
        assert_eq!(site.backend.last().header("x-forwarded-amr"), amr, "{keys}");
        alice.get("/strong/").await.expect(if amr.is_some() { 200 } else { 401 });
        alice.get("/passkey/").await.expect(401);
    }
    let mut phone = Phone::enrol_in(&site.sign_in("alice").await).await;
    let (browser, page) = site.try_sign_in("alice").await;
    let url = asked(&browser, page).await;
    browser.post(&url).form(&[("code", &phone.code().await)]).await.expect(303);
    assert_eq!(browser.get("/strong/").await.echo().header("x-forwarded-user"), Some("company:alice"));
}

#[tokio::test]
async fn explain_and_check_show_what_a_route_needs_and_why_there_are_no_passkeys() {
    let backend = Backend::start().await;
    let gateway = Gateway::new(&config("second_factor.required_for = ['ops']", &backend));
    for (line, words) in [
        ("/strong/ --user ada", "needs a second factor"),
        ("/strong/ --user ada --factor second_factor", "verdict   pass"),
        ("/passkey/ --user ada --factor second_factor", "needs a passkey"),
        ("/strong-fresh/ --user ada --factor passkey --age 1m", "within the last 3s"),
        ("/fresh/ --scope *", "Only a session"),
        ("/ --role ops", "second_factor.required_for"),
    ] {
        gateway.run(&[&["explain", "GET"], &line.split(' ').collect::<Vec<_>>()[..]].concat()).await.expect(0, words);
    }
    gateway.run(&["check"]).await.expect(0, "has an IP address");
    for (top, code, words) in [
        ("public_url = 'http://app.test'", 0, "passkeys need https"),
        ("second_factor.required_for = ['nobody']", 2, "nobody"),
    ] {
        Gateway::new(&config(top, &backend)).run(&["check"]).await.expect(code, words);
    }
    Gateway::new(&(config("", &backend) + "allow = ['anyone']\nmax_age = '1m'"))
        .run(&["check"])
        .await
        .expect(2, "no account");
}

#[tokio::test]
async fn a_provider_that_does_not_ask_again_makes_no_sign_in_recent() {
    let site = Site::start("", &format!("{EVERYONE}{ROUTES}")).await;
    site.oidc.set(json!({ "id_token": { "claims": { "auth_time": crate::mocks::keys::epoch(-86_400) } } })).await;
    let browser = site.sign_in("alice").await;
    site.oidc.sign_in(&browser, "/_auth/login/company?other=1", "alice").await.echo();
    challenge(browser.get("/fresh/").await);
    challenge(browser.post("/_auth/factors/totp").await);
}

#[tokio::test]
async fn an_ingress_that_asks_at_the_root_gets_a_step_up_that_returns_to_the_original_address() {
    let config = "trusted_proxies = ['127.0.0.1']\noauth2_proxy = { static_status = 202, trust_forwarded_uri = true }\n\
        routes = [{ name = 'app', require = 'second_factor' }]";
    let gateway = Gateway::start(&format!("{config}{}", crate::support::LOCAL)).await;
    let asked = gateway.signed_in(ADMIN).await.visit("/").header("x-forwarded-uri", "/deep?x=1").await.expect(302);
    let url = url::Url::parse(asked.header("location").unwrap()).unwrap();
    assert_eq!(url.path(), "/_auth/step-up");
    assert!(url.query_pairs().any(|(_, value)| value == gateway.url("/deep?x=1")), "{url}");
}
