//! `response_mode=form_post`.

use super::*;
use crate::mocks::server::{self, Call, Server, Site};
use crate::support::Browser;

const POSTED: (&str, &str) = ("response_mode", "form_post");
const STATE: &str = "a \"b\" <c>&é";

/// An app's callback. It keeps the code, and shows the rest.
#[derive(Default)]
struct Callback(String);

impl Site for Callback {
    fn answer(&mut self, call: &Call) -> server::Answer {
        if call.method != "POST" {
            return server::text(200, "The app");
        }
        self.0 = call.param("code").into();
        let is_whole = [call.param("state"), call.param("own"), call.param("once")] == [STATE, "1", ""];
        server::text(200, format!("Posted whole={is_whole} iss={} error={}.", call.param("iss"), call.param("error")))
    }
}

#[tokio::test]
async fn chromium_posts_codes_and_errors_to_the_app_with_and_without_javascript() {
    let callback = Server::start(Callback::default(), None).await;
    let uri = format!("{}/cb?own=1", callback.origin);
    let client = |name: &str| format!("[clients.{name}]\nredirect_uris = ['{uri}']\n");
    let clients = format!("{}{}consent = true\n{}roles = ['admin']", client("a"), client("asks"), client("admins"));
    let scene = Scene::start("", &clients).await;
    let app = |id| App { redirect_uri: uri.clone(), ..App::public(&scene, id, "") };
    let url = |id, prompt| app(id).url(&[POSTED, ("state", STATE), ("prompt", prompt)]);
    let posted = |error| format!("Posted whole=true iss={} error={error}.", scene.endpoint(""));
    let code = || callback.site.lock().0.clone();

    for has_javascript in [true, false] {
        let browser = Browser::with_javascript(has_javascript).await;
        let tab = browser.open(&url("a", "none")).await;
        let arrives_with = async |error| {
            if !has_javascript {
                tab.shows("Back to the app").await;
                tab.click("Continue").await;
            }
            assert_eq!(tab.shows(&posted(error)).await.url, uri);
        };
        arrives_with("login_required").await;
        tab.goto(&url("a", "")).await;
        tab.submit(&[("username", "ada"), ("password", PASSWORD)]).await;
        arrives_with("").await;
        app("a").redeem(&code(), &[]).await.expect(200);
        for (button, error) in [("Deny", "access_denied"), ("Allow", "")] {
            tab.goto(&url("asks", "")).await;
            tab.click(button).await;
            arrives_with(error).await;
        }
        app("asks").redeem(&code(), &[]).await.expect(200);
        tab.goto(&url("admins", "")).await;
        tab.shows("No access").await;
        tab.click("Back to the app").await;
        tab.shows(&posted("access_denied")).await;

        if has_javascript {
            tab.goto(&callback.origin).await;
            let frame = json!({ "src": url("a", "none") });
            tab.evaluate(&format!(
                "void document.body.append(Object.assign(document.createElement('iframe'), {frame}))"
            ))
            .await;
            crate::support::eventually("the frame posts a code", async || !code().is_empty()).await;
            assert_eq!(browser.faults().await, [""; 0]);
        }
    }
}

#[tokio::test]
async fn the_form_is_not_cached_goes_only_to_a_known_web_address_and_only_a_silent_one_can_be_framed() {
    let scene = Scene::start("", "[clients.phone]\nredirect_uris = ['app://cb']").await;
    for (prompt, ancestors) in [("", "'none'"), ("none", "https://wiki.example.com")] {
        let page = scene.wiki().ask(&scene.browser, &[POSTED, ("prompt", prompt)]).await.expect(200);
        assert_eq!(page.header("cache-control"), Some("no-store"));
        assert!(page.header("content-security-policy").unwrap().ends_with(&format!("frame-ancestors {ancestors}")));
    }
    let page = scene.wiki().ask(&scene.browser, &[POSTED, ("redirect_uri", "https://other.test/")]).await.expect(400);
    assert!(!page.text().contains("other.test"));
    let phone = App { redirect_uri: "app://cb".into(), ..App::public(&scene, "phone", "") };
    assert_eq!(answer(&phone.ask(&scene.browser, &[POSTED]).await)["error"], "invalid_request");

    let made = scene.post("/_auth/oauth/register").json(&json!({ "redirect_uris": [CALLBACK] })).await.expect(201);
    let stranger = App { id: made.string("client_id"), ..scene.wiki() };
    let page = stranger.ask(&scene.browser, &[POSTED, ("response_type", "token")]).await.expect(400);
    assert!(!page.text().contains(CALLBACK));
}
