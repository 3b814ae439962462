//! Signing out from an app, and apps being told.

use super::*;
use crate::mocks::server::{self, Call, Server, Site};
use crate::support::{EVERYONE, Nats, eventually, sleep, wait_for};

const BYE: &str = "https://wiki.example.com/bye";

#[derive(Default)]
struct Listener {
    failures: usize,
    tokens: Vec<String>,
}

impl Site for Listener {
    fn answer(&mut self, call: &Call) -> server::Answer {
        if self.failures > 0 {
            self.failures -= 1;
            return server::text(503, "");
        }
        self.tokens.push(call.param("logout_token").into());
        server::text(200, "")
    }
}

async fn listener() -> (Server<Listener>, String) {
    let server = Server::start(Listener::default(), None).await;
    let key = format!("backchannel_logout_uri = '{}/logout'\n", server.origin);
    (server, key)
}

async fn hears_of(listener: &Server<Listener>, tokens: &Reply, cause: &str) -> String {
    let is_it = |token: &&String| part(token, 1)["sid"] == claims(tokens)["sid"];
    wait_for(&format!("the app hears that {cause}"), async || listener.site.lock().tokens.iter().find(is_it).cloned())
        .await
}

fn logout_url(gateway: &Gateway, pairs: Pairs<'_>) -> String {
    Url::parse_with_params(&gateway.endpoint("/oauth/logout"), pairs).unwrap().into()
}

#[tokio::test]
async fn an_app_signs_its_user_out_at_once_and_any_other_link_asks_first() {
    let scene = Scene::start("", &format!("post_logout_redirect_uris = ['{BYE}']")).await;
    let (app, other) = (scene.wiki(), scene.signed_in("ada").await);
    let (tokens, offline) = (
        app.sign_in(&scene.browser, &[]).await,
        app.sign_in(&scene.browser, &[("scope", "openid offline_access")]).await,
    );
    let (hint, back) = (("id_token_hint", &*tokens.string("id_token")), ("post_logout_redirect_uri", BYE));
    scene
        .browser
        .visit(&logout_url(&scene, &[hint, ("post_logout_redirect_uri", "https://evil.test/")]))
        .await
        .expect(400);
    scene.browser.visit(&logout_url(&scene, &[hint, ("client_id", "blog")])).await.expect(400);

    let forged = format!("{}x", &hint.1[..hint.1.len() - 5]);
    for (browser, pairs) in
        [(&scene.browser, &[][..]), (&scene.browser, &[("id_token_hint", &*forged), back]), (&other, &[hint, back])]
    {
        assert!(browser.visit(&logout_url(&scene, pairs)).await.expect(200).text().contains("Sign out?"));
    }
    let confirm = other.post(&logout_url(&scene, &[("client_id", "wiki"), back])).form(&[("decision", "allow")]);
    confirm.clone().header("sec-fetch-site", "cross-site").await.expect(403);
    assert_eq!(confirm.await.location(), BYE);
    other.get("/").await.expect(401);
    app.userinfo(&tokens).await.expect(200);

    let (code, cookie) =
        (app.code(&scene.browser, &[("scope", "offline_access")]).await, scene.browser.cookie_header("/"));
    assert_eq!(
        scene.browser.visit(&logout_url(&scene, &[hint, back, ("state", "s")])).await.location(),
        format!("{BYE}?state=s")
    );
    scene.get("/").header("cookie", cookie).await.expect(401);
    app.userinfo(&tokens).await.expect(401);
    expect_error(app.redeem(&code, &[]).await, 400, "invalid_grant");
    app.userinfo(&offline).await.expect(200);
}

#[tokio::test]
async fn the_way_back_to_the_app_outlasts_a_sign_out_at_the_provider() {
    let site = crate::support::Site::start(
        "",
        &format!("{EVERYONE}end_session = true{}post_logout_redirect_uris = ['{BYE}']", wiki()),
    )
    .await;
    let browser = site.sign_in("alice").await;
    let hint = App::wiki(&site.gateway).sign_in(&browser, &[]).await.string("id_token");
    let left =
        browser.visit(&logout_url(&site.gateway, &[("id_token_hint", &hint), ("post_logout_redirect_uri", BYE)])).await;
    assert!(left.location().starts_with(&site.oidc.issuer), "{left:?}");
    assert_eq!(browser.visit("/_auth/signed-out").await.location(), BYE);
    browser.visit("/_auth/signed-out").await.expect(200);
}

#[tokio::test]
async fn an_app_is_told_once_however_the_sign_in_ends() {
    let ((listener, key), nats) = (listener().await, Nats::start().await);
    let (top, more) = (format!("session.token_lifetime = '2s'\n{}", nats.config()), key + "roles = ['operator']");
    let scene = Scene::start(&top, &more).await;
    let _replica =
        Gateway::start(&Scene::config(&scene.backend, &format!("public_url = '{}'\n{top}", scene.origin), &more)).await;
    scene.add_user("stays", &["operator"]).await;
    scene.wiki().sign_in(&scene.signed_in("stays").await, &[]).await;
    let causes = [
        ("", json!({})),
        ("DELETE /users/$/sessions", json!({})),
        ("PATCH /users/$", json!({ "disabled": true })),
        ("PATCH /users/$", json!({ "roles": [] })),
        ("POST /users/$/reset", json!({ "compromised": true })),
    ];
    for (number, (line, body)) in causes.iter().enumerate() {
        let user = scene.add_user(&format!("user{number}"), &["operator"]).await;
        let browser = scene.signed_in(&user).await;
        let tokens = scene.wiki().sign_in(&browser, &[("scope", "openid offline_access")]).await;
        let ended = if line.is_empty() {
            browser.post("/_auth/logout").await
        } else {
            admin(&scene, &line.replace('$', &user), body.clone()).await
        };
        assert!(ended.status < 400, "{ended:?}");
        let token = hears_of(&listener, &tokens, &format!("{line} {body}")).await;
        let said = part(&token, 1);
        assert_eq!(
            [&said["sub"], &said["aud"], &part(&token, 0)["typ"]],
            [&claims(&tokens)["sub"], &json!("wiki"), &json!("logout+jwt")]
        );
        assert!(
            said["events"]["http://schemas.openid.net/event/backchannel-logout"].is_object()
                && said.get("nonce").is_none()
        );
    }
    sleep(3.0).await;
    assert_eq!(listener.site.lock().tokens.len(), causes.len());
}

#[tokio::test]
async fn a_session_that_idles_out_is_told_and_a_failed_call_is_retried_after_a_restart() {
    let (listener, key) = listener().await;
    listener.site.lock().failures = 2;
    let mut scene = Scene::start("session.idle = '4s'", &key).await;
    let tokens = scene.wiki().sign_in(&scene.browser, &[]).await;
    eventually("the first call fails", async || listener.site.lock().failures < 2).await;
    scene.gateway.restart().await;
    hears_of(&listener, &tokens, "the session has idled out").await;
}

#[tokio::test]
async fn an_app_that_never_answers_holds_up_no_other() {
    let ((listener, key), silent) = (listener().await, std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let blog = format!(
        "{}backchannel_logout_uri = 'http://{}/'",
        wiki().replace("clients.wiki", "clients.blog"),
        silent.local_addr().unwrap()
    );
    let scene = Scene::start("limits.provider_timeout = '2s'", &(key + &blog)).await;
    App { id: "blog".into(), ..scene.wiki() }.sign_in(&scene.browser, &[]).await;
    let tokens = scene.wiki().sign_in(&scene.browser, &[]).await;
    scene.browser.post("/_auth/logout").await.expect(303);
    hears_of(&listener, &tokens, "the user has signed out").await;
    scene.log_line(&["has not taken a logout", "clients.blog", "timed out"]).await;
}
