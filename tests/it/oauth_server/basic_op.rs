//! The OpenID Foundation's Basic OP test plan. Each test's comment names the plan's cases that it covers, without their
//! `oidcc-`. Those for request objects, `claims`, and the scopes `address` and `phone` only check that these optional
//! features are declined as the specification says.

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};

use super::*;
use crate::support::sleep;

/// server, discovery-endpoint-verification, idtoken-signature, idtoken-rs256
#[tokio::test]
async fn discovery_leads_to_keys_that_verify_an_rs256_id_token() {
    let scene = Scene::start("", "").await;
    let metadata = scene.get("/_auth/.well-known/openid-configuration").await.expect(200);
    assert_eq!(metadata.string("issuer"), scene.endpoint(""));
    for other in [
        "/.well-known/openid-configuration/_auth",
        "/.well-known/oauth-authorization-server/_auth",
        "/_auth/.well-known/oauth-authorization-server",
    ] {
        assert_eq!(scene.get(other).await.json(), metadata.json(), "{other}");
    }
    let reply = scene.wiki().ask(&scene.browser, &[("nonce", "n-0S6 é")]).await.expect(303);
    assert_eq!([&answer(&reply)["state"], &answer(&reply)["iss"]], ["a b&c", &scene.endpoint("")]);
    let tokens = scene.wiki().redeem(&answer(&reply)["code"], &[]).await.expect(200);
    assert_eq!(tokens.header("cache-control"), Some("no-store"));

    let (keys, jwt) = (scene.get(&metadata.string("jwks_uri")).await, tokens.string("id_token"));
    assert!(!keys.text().contains("\"d\""));
    let keys: JwkSet = serde_json::from_value(keys.json()).unwrap();
    let key = DecodingKey::from_jwk(keys.find(part(&jwt, 0)["kid"].as_str().unwrap()).unwrap()).unwrap();
    let mut validation = Validation::new(Algorithm::RS256);
    validation.set_audience(&["wiki"]);
    validation.set_issuer(&[scene.endpoint("")]);
    let claims: Value = jsonwebtoken::decode(&jwt, &key, &validation).unwrap().claims;
    assert_eq!((&claims["nonce"], &claims["amr"]), (&json!("n-0S6 é"), &json!(["pwd"])));
    assert!(claims["auth_time"].as_u64().unwrap() <= claims["iat"].as_u64().unwrap());
    assert!(!scene.get("/_auth/jwks.json").await.text().contains("RSA"), "backends must not trust an ID token's key");
}

/// userinfo-get, userinfo-post-header, userinfo-post-body, scope-profile, scope-email, scope-address, scope-phone,
/// scope-all, claims-essential
#[tokio::test]
async fn userinfo_has_the_claims_of_the_scopes_and_no_others() {
    let scene = Scene::start("", "").await;
    for (scope, names) in [
        ("openid", "sub"),
        ("profile openid", "name preferred_username sub"),
        ("openid email", "email sub"),
        ("openid address phone", "sub"),
        ("openid profile email groups", "email groups name preferred_username roles sub"),
    ] {
        let tokens = scene
            .wiki()
            .sign_in(&scene.browser, &[("scope", scope), ("claims", r#"{"userinfo":{"name":{"essential":true}}}"#)])
            .await;
        let (info, token) = (scene.wiki().userinfo(&tokens).await.expect(200).json(), tokens.string("access_token"));
        let mut found: Vec<_> = info.as_object().unwrap().keys().map(String::as_str).collect();
        found.sort_unstable();
        assert_eq!((found.join(" "), &info["sub"]), (names.into(), &claims(&tokens)["sub"]));
        assert_eq!(scene.post("/_auth/oauth/userinfo").bearer(&token).await.json(), info);
        assert_eq!(scene.post("/_auth/oauth/userinfo").form(&[("access_token", &token)]).await.json(), info);
    }
}

/// response-type-missing, unsigned-request-object-supported-correctly-or-rejected-as-unsupported,
/// request-uri-unsigned-supported-correctly-or-rejected-as-unsupported, ensure-request-object-with-redirect-uri
#[tokio::test]
async fn a_bad_request_goes_back_with_its_error_state_and_issuer() {
    let scene = Scene::start("", "").await;
    for (change, error) in [
        (("response_type", ""), "invalid_request"),
        (("request", "e30.e30."), "request_not_supported"),
        (("request_uri", "https://wiki.example.com/request"), "request_uri_not_supported"),
        (("prompt", "none login"), "invalid_request"),
        (("max_age", "-1"), "invalid_request"),
        (("response_mode", "fragment"), "invalid_request"),
    ] {
        let back = answer(&scene.wiki().ask(&scene.browser, &[change]).await);
        assert_eq!([&back["error"], &back["state"], &back["iss"]], [error, "a b&c", &scene.endpoint("")]);
    }
}

/// ensure-request-without-nonce-succeeds-for-code-flow, display-page, display-popup, ui-locales, claims-locales,
/// ensure-request-with-unknown-parameter-succeeds, ensure-request-with-acr-values-succeeds, ensure-post-request-succeeds,
/// ensure-request-with-valid-pkce-succeeds
#[tokio::test]
async fn optional_and_unknown_parameters_and_a_post_do_no_harm() {
    let scene = Scene::start("", "").await;
    let app = scene.wiki();
    for change in [
        ("display", "page"),
        ("display", "popup"),
        ("ui_locales", "se"),
        ("claims_locales", "se"),
        ("extra", "1"),
        ("acr_values", "1 2"),
    ] {
        let claims = claims(&app.sign_in(&scene.browser, &[change]).await);
        assert_eq!((claims.get("nonce"), &claims["acr"]), (None, &json!("single_factor")));
    }
    let url = app.url(&[]);
    let (endpoint, form) = url.split_once('?').unwrap();
    let posted = Client::new().post(endpoint).header("origin", "https://wiki.example.com").body(form).await.expect(303);
    app.redeem(&answer(&app.follow(&scene.browser, posted).await)["code"], &[]).await.expect(200);
}

/// prompt-none-not-logged-in, prompt-none-logged-in, id-token-hint, login-hint
#[tokio::test]
async fn prompt_none_shows_no_page_and_hints_name_the_user() {
    let scene = Scene::start("", "").await;
    let (app, stranger) = (scene.wiki(), scene.client());
    assert_eq!(answer(&app.ask(&stranger, &[("prompt", "none")]).await)["error"], "login_required");
    assert!(app.ask(&stranger, &[("login_hint", "ada\"x")]).await.expect(200).text().contains("value=\"ada&#34;x\""));
    let first = app.sign_in(&scene.browser, &[("prompt", "none")]).await;
    let hint = [("prompt", "none"), ("id_token_hint", &first.string("id_token"))];
    let second = claims(&app.sign_in(&scene.browser, &hint).await);
    assert_eq!([&second["sub"], &second["auth_time"]], [&claims(&first)["sub"], &claims(&first)["auth_time"]]);
    assert_eq!(answer(&app.ask(&scene.signed_in(ADMIN).await, &hint).await)["error"], "login_required");
}

/// prompt-login, max-age-1, max-age-10000
#[tokio::test]
async fn prompt_login_and_max_age_ask_again_once_and_other_apps_stay_signed_in() {
    let scene = Scene::start("session.single = true", "").await;
    let (app, browser) = (scene.wiki(), &scene.browser);
    let first = app.sign_in(browser, &[]).await;
    let mut last = claims(&first)["auth_time"].as_u64();
    for change in [("prompt", "login"), ("max_age", "1"), ("max_age", "0")] {
        sleep(1.1).await;
        assert_eq!(claims(&app.sign_in(browser, &[("max_age", "10000")]).await)["auth_time"].as_u64(), last);
        let page = app.ask(browser, &[change]).await.expect(200);
        let skipped = page.url.query_pairs().find(|(name, _)| name == "rd").unwrap().1;
        assert_eq!(answer(&browser.visit(&skipped).await)["error"], "login_required");
        let back = give_password(&app, browser, &page, "ada").await;
        let now = claims(&app.redeem(&answer(&back)["code"], &[]).await.expect(200))["auth_time"].as_u64();
        assert!(now > std::mem::replace(&mut last, now), "{change:?}");
    }
    app.userinfo(&first).await.expect(200);
}

/// codereuse, codereuse-30seconds
#[tokio::test]
async fn a_code_works_once_and_its_second_use_revokes_what_the_first_got() {
    let scene = Scene::start("", "").await;
    let (app, offline) = (scene.wiki(), [("scope", "openid offline_access")]);
    let code = app.code(&scene.browser, &offline).await;
    let tokens = app.redeem(&code, &[]).await.expect(200);
    app.userinfo(&tokens).await.expect(200);
    expect_error(app.redeem(&code, &[]).await, 400, "invalid_grant");
    app.userinfo(&tokens).await.expect(401);
    expect_error(app.refresh(&tokens.string("refresh_token")).await, 400, "invalid_grant");

    let code = app.code(&scene.browser, &offline).await;
    for reply in futures_util::future::join_all((0..8).map(|_| app.redeem(&code, &[]).into_future())).await {
        assert!(
            reply.status == 400 || app.userinfo(&reply).await.status == 401,
            "a code that was raced for left a token"
        );
    }
}

/// server-client-secret-post, and HTTP Basic, which the plan uses throughout
#[tokio::test]
async fn a_secret_comes_in_the_header_encoded_or_not_or_in_the_form() {
    let scene = Scene::start("", "").await;
    let (app, no_form) = (scene.wiki(), [("client_id", ""), ("client_secret", "")]);
    for secret in [SECRET.into(), form_urlencoded::byte_serialize(SECRET.as_bytes()).collect::<String>()] {
        let code = app.code(&scene.browser, &[]).await;
        expect_error(
            app.redeem(&code, &no_form).header("authorization", basic("wiki", "wrong")).await,
            401,
            "invalid_client",
        );
        expect_error(app.redeem(&code, &[("client_secret", "")]).await, 401, "invalid_client");
        app.redeem(&code, &no_form).header("authorization", basic("wiki", &secret)).await.expect(200);
    }
}

/// refresh-token
#[tokio::test]
async fn a_refresh_keeps_the_subject_and_the_time_of_the_sign_in_and_is_one_clients() {
    let scene = Scene::start("", &wiki().replace("clients.wiki", "clients.blog")).await;
    let (app, blog) = (scene.wiki(), App { id: "blog".into(), ..scene.wiki() });
    let first = app.sign_in(&scene.browser, &[("scope", "openid offline_access"), ("nonce", "n")]).await;
    let token = first.string("refresh_token");
    expect_error(blog.refresh(&token).await, 400, "invalid_grant");
    expect_error(blog.post("revoke", &[("token", &token)], &[]).await, 400, "invalid_grant");
    scene.post("/_auth/session/refresh").json(&json!({ "refresh_token": token })).await.expect(401);
    let second = app.refresh(&token).await.expect(200);
    for name in ["sub", "iss", "aud", "auth_time", "sid"] {
        assert_eq!(claims(&first)[name], claims(&second)[name]);
    }
    app.userinfo(&second).await.expect(200);
    app.post("revoke", &[("token", &second.string("access_token"))], &[]).await.expect(200);
    app.userinfo(&second).await.expect(401);
}
