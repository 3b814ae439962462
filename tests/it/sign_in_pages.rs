//! Signing in as Chromium does it, with its scripts, history and cookie rules.

use serde_json::json;

use crate::support::{ADMIN, Browser, EVERYONE, LOCAL, PASSWORD, Site};

#[tokio::test]
async fn the_fragment_is_still_there_after_signing_in() {
    let browser = Browser::start().await;
    let site = Site::start("", EVERYONE).await;
    let link = site.gateway.url("/report?year=2031#totals");

    let tab = browser.open(&link).await;
    tab.submit(&[("account", "alice")]).await;

    assert_eq!(tab.shows("company:alice").await.url, link);
}

#[tokio::test]
async fn with_several_providers_a_page_offers_each_and_the_fragment_survives() {
    let browser = Browser::start().await;
    let site = Site::start("", &format!("label = \"Example Corp\"\n{EVERYONE}{LOCAL}")).await;
    let link = site.gateway.url("/report#totals");

    let (first, second) = (browser.open(&link).await, browser.open(&link).await);
    second.shows("Continue with Example Corp").await;
    first.click("Continue with Example Corp").await;
    first.submit(&[("account", "alice")]).await;
    assert_eq!(first.shows("company:alice").await.url, link);

    second.submit(&[("username", ADMIN), ("password", PASSWORD)]).await;
    assert_eq!(second.shows(r#"["x-forwarded-user","admin"]"#).await.url, link);
}

#[tokio::test]
async fn a_fetch_whose_session_is_gone_gets_401_and_json() {
    let browser = Browser::start().await;
    let site = Site::start("", EVERYONE).await;
    let tab = browser.open(&site.gateway.url("/app")).await;
    tab.submit(&[("account", "alice")]).await;
    tab.shows("company:alice").await;

    assert_eq!(tab.evaluate("fetch('/_auth/session', { method: 'DELETE' }).then((r) => r.status)").await, 204);
    let script = "fetch('/api/orders').then(async (r) => [r.status, r.redirected, (await r.json()).code])";

    assert_eq!(tab.evaluate(script).await, json!([401, false, "auth_required"]));
}

#[tokio::test]
async fn a_refused_user_is_named_and_can_use_another_account() {
    let browser = Browser::start().await;
    let site = Site::start("", "admit = { emails = [\"alice@example.com\"] }").await;
    let tab = browser.open(&site.gateway.url("/report")).await;
    tab.submit(&[("account", "bob")]).await;
    let page = tab.shows("Use another account").await;
    assert!(page.text.contains("bob"), "{page:?}");
    assert_eq!(site.backend.hits(), 0);

    // The provider still knows this browser as bob, so it has to be told to ask again.
    tab.click("Use another account").await;
    tab.submit(&[("account", "alice")]).await;

    assert_eq!(tab.shows("company:alice").await.url, site.gateway.url("/report"));
}

#[tokio::test]
async fn a_bookmarked_callback_offers_to_start_again_and_that_works() {
    let browser = Browser::start().await;
    let site = Site::start("", EVERYONE).await;
    let bookmark = site.oidc.authorize(&site.gateway.client(), "/", "bob").await;

    let tab = browser.open(&bookmark).await;
    tab.click("Start again").await;
    tab.submit(&[("account", "alice")]).await;
    tab.shows("company:alice").await;

    browser.open(&bookmark).await.shows("company:alice").await;
}
