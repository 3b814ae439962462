//! Clients that nobody has listed: registration, and metadata documents.

use super::*;
use crate::mocks::server::{self, Call, Server, Site, private_ca};
use crate::support::sleep;

#[tokio::test]
async fn registration_checks_addresses_is_rate_limited_and_an_unused_client_goes() {
    let scene = Scene::start("oauth = { registration_rate = '12/1h', unused_registration_lifetime = '3s' }", "").await;
    let register = |metadata: Value| scene.post("/_auth/oauth/register").json(&metadata);
    for uri in [
        "http://example.com/cb",
        "javascript:alert(1)",
        "data:text/html,x",
        "https://a.test/#x",
        "https://*.a.test/",
        "/cb",
    ] {
        expect_error(register(json!({ "redirect_uris": [uri] })).await, 400, "invalid_redirect_uri");
    }
    expect_error(register(json!({ "redirect_uris": vec![CALLBACK; 11] })).await, 400, "invalid_redirect_uri");
    expect_error(
        register(json!({ "redirect_uris": [CALLBACK], "grant_types": ["client_credentials"] })).await,
        400,
        "invalid_client_metadata",
    );
    expect_error(register(json!({ "redirect_uris": CALLBACK })).await, 400, "invalid_client_metadata");

    let uri = "cursor://anysphere.cursor-mcp/oauth/callback";
    let made = register(json!({ "redirect_uris": [uri], "client_name": "Edi\u{202e}tor" })).await.expect(201);
    let editor = App {
        redirect_uri: uri.into(),
        secret: made.string("client_secret"),
        ..App::public(&scene, &made.string("client_id"), &scene.url("/mcp"))
    };
    let page = editor.ask(&scene.browser, &[]).await.expect(200).text();
    assert!(page.contains("Editor") && page.contains(uri) && page.contains(&scene.url("/mcp")), "{page}");
    let tokens = editor.sign_in(&scene.browser, &[("scope", "")]).await;
    assert_eq!((tokens.string("scope").as_str(), tokens.json().get("id_token")), ("tools:use", None));

    let (unused, _) = (App::register(&scene, "/mcp").await, App::register(&scene, "/mcp").await);
    register(json!({ "redirect_uris": [uri] })).await.expect(429);
    sleep(3.1).await;
    unused.ask(&scene.browser, &[]).await.expect(400);
    editor.ask(&scene.browser, &[]).await.expect(200);
}

#[tokio::test]
async fn a_resource_must_be_an_mcp_server_here_and_the_same_throughout() {
    let scene = Scene::start("", "").await;
    let agent = App::register(&scene, "/mcp").await;
    for resource in ["", &scene.url("/"), &scene.url("/mcp#x"), &scene.endpoint(""), "https://other.test/mcp"] {
        assert_eq!(
            answer(&agent.ask(&scene.browser, &[("resource", resource)]).await)["error"],
            "invalid_target",
            "{resource}"
        );
    }
    let code = agent.code(&scene.browser, &[("resource", &scene.url("/mcp/"))]).await;
    expect_error(agent.redeem(&code, &[("resource", &scene.url("/other/mcp"))]).await, 400, "invalid_target");
    // A listed app is trusted with who its user is, and not with their tools.
    scene.wiki().ask(&scene.browser, &[("resource", &scene.url("/mcp"))]).await.expect(200);
}

#[tokio::test]
async fn an_agent_gets_the_openid_scopes_that_its_user_is_shown_and_cannot_sign_them_out() {
    let scene = Scene::start("", "").await;
    let agent = App::register(&scene, "/mcp").await;
    let asked = [("scope", "openid email offline_access"), ("nonce", "n")];
    assert!(agent.ask(&scene.browser, &asked).await.expect(200).text().contains("email address"));
    let tokens = agent.sign_in(&scene.browser, &asked).await;
    assert_eq!(tokens.string("scope"), "openid email offline_access tools:use");
    assert_eq!([&claims(&tokens)["aud"], &claims(&tokens)["nonce"]], [&*agent.id, "n"]);
    let info = agent.userinfo(&tokens).await.expect(200).json();
    assert_eq!(info, json!({ "sub": claims(&tokens)["sub"], "email": "ada@example.com" }));

    scene.browser.visit(&format!("/_auth/oauth/logout?id_token_hint={}", tokens.string("id_token"))).await.expect(200);
    scene.browser.get("/").await.expect(200);
}

#[derive(Default)]
struct Documents(Vec<String>);

impl Site for Documents {
    fn answer(&mut self, call: &Call) -> server::Answer {
        self.0.push(call.path.clone());
        let mut document = json!({ "client_id": format!("{}{}", call.origin, call.path), "client_name": "Editor", "redirect_uris": ["http://127.0.0.1/cb"] });
        match call.path.as_str() {
            "/moved" => {
                return http::Response::builder().status(302).header("location", "/target").body("".into()).unwrap();
            }
            "/large" => document["x"] = "x".repeat(33_000).into(),
            "/other" => document["client_id"] = format!("{}/good", call.origin).into(),
            "/secret" => document["token_endpoint_auth_method"] = "client_secret_basic".into(),
            _ => {}
        }
        server::json(200, document)
    }
}

#[tokio::test]
async fn a_metadata_document_on_loopback_is_not_fetched_unless_the_config_lists_that() {
    let (scene, listener) = (Scene::start("", "").await, std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    for host in ["127.0.0.1", "localhost", "[::ffff:7f00:1]", "2130706433", "0x7f.1"] {
        let id = format!("https://{host}:{}/client", listener.local_addr().unwrap().port());
        App::public(&scene, &id, &scene.url("/mcp")).ask(&scene.browser, &[]).await.expect(400);
    }
    scene.log_line(&["https://localhost", "is not a public address"]).await;
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err(), "Doorward connected");
}

#[tokio::test]
async fn a_metadata_document_is_bounded_follows_no_redirect_and_always_needs_consent() {
    let ((ca, tls), silent) = (private_ca(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let (documents, plain) =
        (Server::start(Documents::default(), Some(tls)).await, Server::start(Documents::default(), None).await);
    let top = "oauth = { metadata_networks = ['127.0.0.1'], metadata_ca = 'ca.pem' }";
    let scene = Scene::before(Backend::start().await, Gateway::unconfigured().file("ca.pem", ca), top, "").await;
    let at = |origin: &str, path: &str| App::public(&scene, &format!("{origin}{path}"), &scene.url("/mcp"));
    let good = at(&documents.origin, "/good");
    assert!(good.ask(&scene.client(), &[]).await.url.path().ends_with("/login") && documents.site.lock().0.is_empty());

    let tokens = good.sign_in(&scene.browser, &[]).await;
    let next = good.refresh(&tokens.string("refresh_token")).await.expect(200);
    scene.post("/mcp").bearer(&next.string("access_token")).json(&tool_call("add")).await.expect(200);
    assert!(good.ask(&scene.browser, &[]).await.expect(200).text().contains("Described by"));
    good.ask(&scene.browser, &[("redirect_uri", "https://evil.test/")]).await.expect(400);

    for (path, why) in [
        ("/moved", "no redirect"),
        ("/large", "32 KiB"),
        ("/other", "is not its URL"),
        ("/secret", "auth_method"),
        ("/a/../good", "plain form"),
    ] {
        at(&documents.origin, path).ask(&scene.browser, &[]).await.expect(400);
        scene.log_line(&[path, why]).await;
    }
    at(&plain.origin, "/good").ask(&scene.browser, &[]).await.expect(400);
    at(&format!("https://{}", silent.local_addr().unwrap()), "/silent").ask(&scene.browser, &[]).await.expect(400);
    scene.log_line(&["/silent", "timed out"]).await;
    assert_eq!(
        (documents.site.lock().0.join(" "), plain.site.lock().0.len()),
        ("/good /moved /large /other /secret".into(), 0)
    );
}

#[tokio::test]
async fn a_metadata_document_outlasts_a_reload_that_leaves_its_source_allowed() {
    let (ca, tls) = private_ca();
    let documents = Server::start(Documents::default(), Some(tls)).await;
    let top = "oauth = { metadata_networks = ['127.0.0.1'], metadata_ca = 'ca.pem' }";
    let mut scene = Scene::before(Backend::start().await, Gateway::unconfigured().file("ca.pem", ca), top, "").await;
    let agent = App::public(&scene, &format!("{}/good", documents.origin), &scene.url("/mcp"));
    agent.ask(&scene.browser, &[]).await.expect(200);

    for (top, status) in [(top, 200), ("oauth.metadata_ca = 'ca.pem'", 400)] {
        let config = Scene::config(&scene.backend, &format!("branding.name = 'Acme'\n{top}"), "");
        crate::operations::reconfigure(&mut scene.gateway, &config).await;
        agent.ask(&scene.browser, &[]).await.expect(status);
    }
    assert_eq!(documents.site.lock().0, ["/good"]);
}
