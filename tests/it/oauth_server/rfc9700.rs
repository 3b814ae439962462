//! RFC 9700, by its sections. 4.3 (browser history), 4.8.1 and 4.17 (postMessage) are for clients, or for flows that
//! Doorward lacks. 4.9 and 4.10 (audience) are in `doors.rs`, and 4.13 (proxies' headers) is in `../headers.rs`.

use super::*;

const DESKTOP: &str = "[clients.desktop]\nredirect_uris = ['http://127.0.0.1/cb', 'com.example.app:/cb']\n";

/// 2.1, 4.1 and 4.11; and the Basic OP plan's ensure-registered-redirect-uri
#[tokio::test]
async fn an_address_must_match_exactly_and_a_wrong_one_or_a_wrong_client_gets_a_page() {
    let scene = Scene::start("", DESKTOP).await;
    let (app, desktop) = (scene.wiki(), App::public(&scene, "desktop", ""));
    let near = ["/", "/x", "?a=1", "#a", "/../callback", "%2f", " "].map(|end| format!("{CALLBACK}{end}"));
    let far = [
        "",
        "http://wiki.example.com/callback",
        "https://WIKI.example.com/callback",
        "https://wiki.example.com:443/callback",
        "https://wiki.example.com@evil.test/callback",
    ];
    for uri in near.iter().map(String::as_str).chain(far) {
        let page = app.ask(&scene.browser, &[("redirect_uri", uri), ("prompt", "none")]).await.expect(400);
        assert!(page.text().contains("<h1>") && page.header("location").is_none(), "{uri}");
    }
    for uri in [
        "http://127.0.0.1:1@evil.test/cb",
        "http://127.0.0.1.evil.test/cb",
        "http://localhost:4000/cb",
        "http://127.0.0.1:4000/cb/",
    ] {
        desktop.ask(&scene.browser, &[("redirect_uri", uri)]).await.expect(400);
    }
    for changes in [
        &[("client_id", "")][..],
        &[("client_id", "nobody")],
        &[("redirect_uri", CALLBACK), ("redirect_uri", "https://evil.test/")],
    ] {
        app.ask(&scene.browser, changes).await.expect(400);
    }
    for uri in ["http://127.0.0.1:51234/cb", "com.example.app:/cb"] {
        App { redirect_uri: uri.into(), ..desktop.clone() }.sign_in(&scene.browser, &[]).await;
    }
}

/// 2.1.1, 4.5 and 4.8.2
#[tokio::test]
async fn pkce_is_s256_is_required_of_public_clients_and_cannot_be_dropped_or_added() {
    let scene = Scene::start("", DESKTOP).await;
    let (app, desktop, none) =
        (scene.wiki(), App::public(&scene, "desktop", ""), [("code_challenge", ""), ("code_challenge_method", "")]);
    for (client, changes) in [
        (&desktop, &none[..]),
        (&app, &[("code_challenge_method", "plain")]),
        (&app, &none[1..]),
        (&app, &[("code_challenge", "short")]),
    ] {
        assert_eq!(answer(&client.ask(&scene.browser, changes).await)["error"], "invalid_request");
    }
    for change in [("code_verifier", ""), ("code_verifier", CHALLENGE), ("redirect_uri", "https://wiki.example.com/")] {
        let code = app.code(&scene.browser, &[]).await;
        expect_error(app.redeem(&code, &[change]).await, 400, "invalid_grant");
        expect_error(app.redeem(&code, &[]).await, 400, "invalid_grant");
    }
    expect_error(
        desktop.redeem(&app.code(&scene.browser, &[]).await, &[("redirect_uri", CALLBACK)]).await,
        400,
        "invalid_grant",
    );
    expect_error(app.redeem(&app.code(&scene.browser, &none).await, &[]).await, 400, "invalid_grant");
    app.redeem(&app.code(&scene.browser, &none).await, &[("code_verifier", "")]).await.expect(200);
}

/// 2.1.2, 2.4 and 4.3.2
#[tokio::test]
async fn there_is_no_implicit_or_password_grant_and_no_token_in_a_query() {
    let scene = Scene::start("", "").await;
    let app = scene.wiki();
    for kind in ["token", "id_token", "code id_token"] {
        assert_eq!(
            answer(&app.ask(&scene.browser, &[("response_type", kind)]).await)["error"],
            "unsupported_response_type"
        );
    }
    let password = [("grant_type", "password"), ("username", "ada"), ("password", PASSWORD)];
    expect_error(app.post("token", &password, &[]).await, 400, "unsupported_grant_type");
    expect_error(app.post("token", &[("grant_type", "client_credentials")], &[]).await, 400, "unauthorized_client");
    let token = app.sign_in(&scene.browser, &[]).await.string("access_token");
    scene.get(&format!("/_auth/oauth/userinfo?access_token={token}")).await.expect(401);
}

/// 2.2.2 and 4.14
#[tokio::test]
async fn a_refresh_token_rotates_and_its_reuse_ends_the_grant() {
    let scene = Scene::start("session.refresh_grace = '0s'", "").await;
    let (agent, first) = scene.agent().await;
    let second = agent.refresh(&first.string("refresh_token")).await.expect(200);
    scene.get("/mcp").bearer(&second.string("access_token")).await.expect(200);
    expect_error(agent.refresh(&first.string("refresh_token")).await, 400, "invalid_grant");
    scene.get("/mcp").bearer(&second.string("access_token")).await.expect(401);
    expect_error(agent.refresh(&second.string("refresh_token")).await, 400, "invalid_grant");
}

/// 2.6, 4.2, 4.4, 4.7, 4.12 and 4.16
#[tokio::test]
async fn the_consent_page_cannot_be_framed_read_or_sent_from_elsewhere_and_leaks_nothing() {
    let scene = Scene::start("", "").await;
    let agent = App::register(&scene, "/mcp").await;
    let page = scene.browser.visit(&agent.url(&[])).header("origin", "https://evil.test").await.expect(200);
    assert!(page.header("content-security-policy").unwrap().contains("frame-ancestors 'none'"));
    assert_eq!(
        ["x-frame-options", "referrer-policy", "access-control-allow-origin"].map(|name| page.header(name)),
        [Some("DENY"), Some("strict-origin"), None]
    );
    let decide = |decision| scene.browser.post(&agent.url(&[])).form(&[("decision", decision)]);
    decide("allow").header("sec-fetch-site", "cross-site").await.expect(403);
    assert_eq!(answer(&decide("deny").await.expect(303))["error"], "access_denied");
    assert_eq!(answer(&decide("allow").await.expect(303))["iss"], scene.endpoint(""));
    let by_token =
        scene.post(&agent.url(&[])).bearer(&scene.access_token("ada").await).form(&[("decision", "allow")]).await;
    assert!(by_token.location().contains("/_auth/login?"), "{by_token:?}");
}

/// 4.11.2
#[tokio::test]
async fn a_registered_address_gets_no_redirect_that_the_user_has_not_chosen() {
    let scene = Scene::start("", "").await;
    let made =
        scene.post("/_auth/oauth/register").json(&json!({ "redirect_uris": ["https://evil.test/"] })).await.expect(201);
    let agent = App {
        redirect_uri: "https://evil.test/".into(),
        ..App::public(&scene, &made.string("client_id"), &scene.url("/mcp"))
    };
    for change in [("prompt", "none"), ("response_type", "token"), ("resource", "https://other.test/")] {
        agent.ask(&scene.browser, &[change]).await.expect(400);
    }
}

/// 4.15
#[tokio::test]
async fn a_client_cannot_choose_an_id_that_is_a_users_or_another_clients() {
    let scene = Scene::start("", "").await;
    let made = scene
        .post("/_auth/oauth/register")
        .json(&json!({ "client_id": "wiki", "redirect_uris": [CALLBACK] }))
        .await
        .expect(201);
    let agent = App { id: made.string("client_id"), secret: made.string("client_secret"), ..scene.wiki() };
    assert!(agent.id.starts_with("registered."));
    expect_error(agent.post("token", &[("grant_type", "client_credentials")], &[]).await, 400, "unauthorized_client");
}
