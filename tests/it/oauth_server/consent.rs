//! The pages that ask about an app or a terminal: sent twice, late, or by someone else.

use super::*;

#[track_caller]
fn shows(page: &Reply, words: &str) {
    assert!(page.text().contains(words), "no {words:?} in {page:?}");
}

async fn sign_in_as(browser: &Client, username: &str) {
    browser.post("/_auth/login").form(&[("username", username), ("password", PASSWORD), ("rd", "/")]).await.expect(303);
}

async fn user_of(scene: &Scene, tokens: &Reply) -> String {
    let seen = scene.post("/mcp").bearer(&tokens.string("access_token")).json(&tool_call("add")).await.echo();
    seen.header("x-forwarded-user").unwrap().into()
}

#[tokio::test]
async fn someone_who_stays_signed_in_after_all_is_back_at_the_consent_page() {
    let scene = Scene::start("", "consent = true").await;
    let consent = scene.browser.navigate(&scene.wiki().url(&[])).await.expect(200);
    let question = scene.browser.navigate(link(&consent, "Sign out").as_str()).await.expect(200);
    assert_eq!(link(&question, "Stay signed in"), consent.url);
}

#[tokio::test]
async fn allow_asks_again_when_the_account_or_the_access_is_not_what_the_page_showed() {
    let scene = Scene::start("", "").await;
    let browser = &scene.browser;
    scene.add_user("bo", &[]).await;
    let agent = App::register(&scene, "/mcp").await;
    let terminal = Terminal::open(&scene, &[]).await;
    let for_agent = agent.ask(browser, &[]).await;
    let for_terminal = terminal.page(browser).await;

    sign_in_as(browser, "bo").await;

    let again = press(browser, &for_terminal, "allow", &[]).await.expect(200);
    shows(&again, "Nothing was allowed");
    shows(&again, "<dd>bo</dd>");
    expect_error(terminal.collect(&scene, &[]).await, 400, "authorization_pending");
    shows(&press(browser, &again, "allow", &[]).await, "The terminal is signed in");

    let again = press(browser, &for_agent, "allow", &[]).await.expect(200);
    shows(&again, "Nothing was allowed");
    shows(&again, "<dd>bo</dd>");
    admin(&scene, "PATCH /users/bo", json!({ "roles": ["operator"] })).await.expect(200);
    let wider = press(browser, &again, "allow", &[]).await.expect(200);
    shows(&wider, "tools:admin");
    let back = press(browser, &wider, "allow", &[]).await;
    assert_eq!(user_of(&scene, &agent.redeem(&answer(&back)["code"], &[]).await).await, "bo");
}

#[tokio::test]
async fn deny_holds_whoever_has_signed_in_since_the_page_was_shown() {
    let scene = Scene::start("", "consent = true").await;
    let browser = &scene.browser;
    scene.add_user("bo", &[]).await;
    let terminal = Terminal::open(&scene, &[]).await;
    let for_terminal = terminal.page(browser).await;
    let for_app = scene.wiki().ask(browser, &[]).await;

    sign_in_as(browser, "bo").await;

    shows(&press(browser, &for_terminal, "deny", &[]).await.expect(200), "The terminal is not signed in");
    expect_error(terminal.collect(&scene, &[]).await, 400, "access_denied");
    for browser in [browser, &scene.client()] {
        assert_eq!(answer(&press(browser, &for_app, "deny", &[]).await)["error"], "access_denied");
    }
    let from_elsewhere = scene.client().post(for_app.url.as_str()).header("sec-fetch-site", "cross-site");
    from_elsewhere.form(&[("decision", "deny")]).await.expect(403);
}

#[tokio::test]
async fn a_terminals_pages_and_the_steps_of_an_apps_request_have_the_navigation() {
    let scene = Scene::start("", "consent = true").await;
    let browser = &scene.browser;
    let has_navigation = |page: &Reply| page.text().contains(r#"<nav aria-label="Pages">"#);
    let for_terminal = Terminal::open(&scene, &[]).await.page(browser).await;
    let for_app = scene.wiki().ask(browser, &[]).await;

    assert!(has_navigation(&for_terminal) && has_navigation(&press(browser, &for_terminal, "allow", &[]).await));
    assert!(has_navigation(&for_app));
    let mut step_up = for_app.url.join("/_auth/factors/new").unwrap();
    step_up.query_pairs_mut().append_pair("rd", for_app.url.as_str());
    assert!(has_navigation(&browser.navigate(step_up.as_str()).await.expect(200)));
}

#[tokio::test]
async fn allow_asks_again_even_if_the_other_account_would_not_have_been_asked() {
    let scene = Scene::start("", "consent = true").await;
    scene.add_user("bo", &[]).await;
    scene.wiki().sign_in(&scene.signed_in("bo").await, &[]).await;
    let page = scene.wiki().ask(&scene.browser, &[]).await;

    sign_in_as(&scene.browser, "bo").await;

    shows(&press(&scene.browser, &page, "allow", &[]).await.expect(200), "Nothing was allowed");
}

#[tokio::test]
async fn a_consent_page_can_be_sent_twice_reloaded_and_gone_back_to() {
    let scene = Scene::start("", "").await;
    let browser = &scene.browser;
    for (decision, other, result) in [("allow", "deny", "is signed in"), ("deny", "allow", "is not signed in")] {
        let terminal = Terminal::open(&scene, &[]).await;
        let page = terminal.page(browser).await;
        let other_tab = terminal.page(browser).await;
        let send = press(browser, &page, decision, &[]);
        let (first, second) = tokio::join!(send.clone(), send);
        assert_eq!(first.text(), second.text());
        terminal.collect(&scene, &[]).await;
        let later = [
            first.expect(200),
            terminal.page(browser).await,
            press(browser, &other_tab, decision, &[]).await.expect(200),
            press(browser, &other_tab, other, &[]).await.expect(404),
        ];
        for page in later {
            shows(&page, result);
            assert_eq!(link(&page, "My account").path(), "/_auth/account");
        }
    }
    let mistyped = browser.visit("/_auth/device?user_code=BBBB-BBBB").await.expect(404);
    shows(&mistyped, r#"value="BBBB-BBBB""#);
    assert_eq!(link(&mistyped, "Cancel").path(), "/_auth/account");

    let agent = App::register(&scene, "/mcp").await;
    let send = press(browser, &agent.ask(browser, &[]).await, "allow", &[]);
    let (first, second) = tokio::join!(send.clone(), send.clone());
    assert_eq!(first.location(), second.location());
    let tokens = agent.redeem(&answer(&first)["code"], &[]).await.expect(200);
    // The second click may come after the app has used the code of the first.
    agent.redeem(&answer(&send.await)["code"], &[]).await.expect(200);
    assert_eq!(user_of(&scene, &tokens).await, "ada");
}

#[tokio::test]
async fn whoever_is_signed_out_behind_a_consent_page_signs_in_and_comes_back_to_it() {
    let scene = Scene::start("", "").await;
    let browser = &scene.browser;
    let agent = App::register(&scene, "/mcp").await;
    let terminal = Terminal::open(&scene, &[]).await;
    for page in [agent.ask(browser, &[]).await, terminal.page(browser).await] {
        for keeps_cookie in [true, false] {
            match keeps_cookie {
                true => admin(&scene, "DELETE /users/ada/sessions", json!({})).await.expect(204),
                false => browser.post("/_auth/logout").await.expect(303),
            };
            let sign_in = browser.follow(press(browser, &page, "allow", &[]).await).await;
            let back = give_password(&agent, browser, &sign_in, "ada").await.expect(200);
            assert_eq!(back.url, page.url);
            shows(&back, r#"value="allow""#);
        }
    }
    expect_error(terminal.collect(&scene, &[]).await, 400, "authorization_pending");
}

#[tokio::test]
async fn a_user_whom_an_app_keeps_out_is_told_why_and_can_go_back_or_use_another_account() {
    let scene = Scene::start("", "roles = ['operator']").await;
    let (app, browser) = (scene.wiki(), &scene.browser);
    scene.add_user("bo", &["operator"]).await;
    assert_eq!(answer(&app.ask(browser, &[("prompt", "none")]).await)["error"], "access_denied");

    let page = app.ask(browser, &[]).await.expect(403);

    for words in ["No access", "the role operator", "ada@example.com"] {
        shows(&page, words);
    }
    let back = link(&page, "Back to the app");
    let query: HashMap<_, _> = back.query_pairs().into_owned().collect();
    assert!(back.as_str().starts_with(CALLBACK));
    assert_eq!([&query["error"], &query["state"], &query["iss"]], ["access_denied", "a b&c", &scene.endpoint("")]);
    scene.log_line(&["\"event\":\"denied\"", "the app wiki"]).await;
    let sign_in = browser.navigate(link(&page, "Use another account").as_str()).await.expect(200);
    let back = give_password(&app, browser, &sign_in, "bo").await;
    app.redeem(&answer(&back)["code"], &[]).await.expect(200);
}

#[tokio::test]
async fn terminals_and_installs_of_one_agent_have_names_of_their_own_and_are_revoked_apart() {
    let scene = Scene::start("", "[clients.editor]\nredirect_uris = ['http://127.0.0.1/cb']").await;
    let browser = &scene.browser;
    for typed in [&[][..], &[], &[("name", " <i>Work\u{202e} laptop\n")]] {
        let terminal = Terminal::open(&scene, &[]).await;
        terminal.allow(browser, typed).await;
        terminal.collect(&scene, &[]).await.expect(200);
    }
    let install = async |agent: &App, typed: Pairs<'_>| {
        let back = press(browser, &agent.ask(browser, &[]).await, "allow", typed).await;
        agent.redeem(&answer(&back)["code"], &[]).await.expect(200)
    };
    let (one, other) = (App::register(&scene, "/mcp").await, App::register(&scene, "/mcp").await);
    for agent in [&one, &other, &one] {
        install(agent, &[]).await;
    }
    let editor = App::public(&scene, "editor", &scene.url("/mcp"));
    let at_home = install(&editor, &[]).await;
    let at_work = install(&editor, &[("name", "Office")]).await;

    let listed = browser.get("/_auth/sessions").await.expect(200).json();
    let named: Vec<_> = listed["sessions"].as_array().unwrap().iter().filter(|one| one["name"].is_string()).collect();
    assert_eq!(
        named.iter().map(|one| one["name"].as_str().unwrap()).collect::<Vec<_>>(),
        ["cli", "cli 2", "<i>Work laptop", "Agent <b>", "Agent <b> 2", "Agent <b>", "editor", "Office"]
    );
    assert!(named.iter().all(|one| one["address"] == "127.0.0.1" && one["last_used_at"].is_string()));
    let page = browser.navigate("/_auth/account").await.expect(200);
    for name in ["Terminal: cli 2", "&#60;i&#62;Work laptop", "Agent &#60;b&#62; 2", "Office (editor)"] {
        shows(&page, name);
    }

    let revoke = [("do", "revoke-app"), ("id", named[7]["id"].as_str().unwrap())];
    browser.post("/_auth/account").form(&revoke).await;
    scene.get("/mcp").bearer(&at_work.string("access_token")).await.expect(401);
    assert_eq!(user_of(&scene, &at_home).await, "ada");
}
