//! What listing a client gives: discovery, a tile in the launcher, and a refresh token if it is confidential.

use super::*;

#[tokio::test]
async fn discovery_says_what_to_do_while_there_is_no_client() {
    let gateway = Gateway::start(LOCAL).await;
    let reply = gateway.get("/_auth/.well-known/openid-configuration").await.expect_problem(404, "not_found");
    assert!(reply.text().contains("Add a [clients.NAME] section"), "{reply:?}");
}

#[tokio::test]
async fn the_launcher_shows_a_client_with_a_url_to_those_who_may_use_it() {
    let client = |name: &str, more: &str| {
        format!("[clients.{name}]\nredirect_uris = ['{CALLBACK}']\nurl = 'http://{name}.example.com'\n{more}\n")
    };
    let clients = [
        client("shop", "title = 'Shop <b>'"),
        client("ops", "roles = ['admin']"),
        client("bank", "require = 'second_factor'"),
        client("both", "[[routes]]\nhost = 'both.example.com'\nupstream = 'app'\ntitle = 'Both'"),
    ];
    let config = Scene::config(&Backend::start().await, "hosts = ['http://both.example.com']", &clients.concat());
    let gateway = Gateway::start(&config.replace("[[routes]]\npath = '/'\nupstream = 'app'\n", "")).await;
    gateway.add_user("ada", &[]).await;
    for (user, expected) in [("ada", "both bank shop"), (ADMIN, "both bank ops shop")] {
        let page = gateway.signed_in(user).await.navigate("/_auth/apps").await.expect(200).text();
        let names = page.split("<li><a href=\"http://").skip(1).map(|rest| rest.split('.').next().unwrap());
        assert_eq!(names.collect::<Vec<_>>().join(" "), expected);
        assert!(page.contains("Shop &#60;b&#62;") && !page.contains("wiki"), "{page}");
    }
}

#[tokio::test]
async fn a_confidential_client_can_refresh_without_offline_access_until_the_browser_signs_out() {
    let scene = Scene::start("", "[clients.page]\nredirect_uris = ['http://127.0.0.1/cb']").await;
    let public = App::public(&scene, "page", "").sign_in(&scene.browser, &[]).await;
    assert_eq!(public.json().get("refresh_token"), None);

    let app = scene.wiki();
    let first = app.sign_in(&scene.browser, &[]).await;
    let second = app.refresh(&first.string("refresh_token")).await.expect(200);
    assert_eq!((second.string("scope").as_str(), &claims(&second)["sid"]), ("openid", &claims(&first)["sid"]));
    scene.browser.delete("/_auth/session").await.expect(204);
    expect_error(app.refresh(&second.string("refresh_token")).await, 400, "invalid_grant");
    app.userinfo(&second).await.expect(401);
}

#[tokio::test]
async fn that_refresh_token_ends_when_the_browsers_session_runs_out_and_does_not_prolong_it() {
    let scene = Scene::start("session.idle = '4s'", "").await;
    let app = scene.wiki();
    let mut token = app.sign_in(&scene.browser, &[]).await.string("refresh_token");
    let refused = crate::support::wait_for("the refresh is refused", async || {
        let reply = app.refresh(&token).await;
        match reply.status {
            200 => token = reply.string("refresh_token"),
            _ => return Some(reply),
        }
        None
    });
    expect_error(refused.await, 400, "invalid_grant");
}

#[tokio::test]
async fn check_refuses_a_client_whose_keys_or_addresses_make_no_sense() {
    for (keys, code, words) in [
        ("title = 'A'", 2, "or `device_flow = true`"),
        ("device_flow = true\nurl = 'javascript:alert(1)'", 2, "not a web address"),
        ("device_flow = true\njwks_url = 'keys.json'", 2, "not a web address"),
        ("device_flow = true\njwks_url = 'https://a.test/'\nsecret = 'x'", 2, "also has a `secret`"),
        ("device_flow = true\njwks_url = 'http://a.test/'", 0, "pose as this client"),
    ] {
        Gateway::new(&format!("{LOCAL}[clients.a]\n{keys}")).run(&["check"]).await.expect(code, words);
    }
}
