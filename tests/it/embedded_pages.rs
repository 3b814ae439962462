//! Pages that a service worker or a frame asks for, and strict cookies, in Chromium.

use http::Response;

use crate::support::{ADMIN, Backend, Browser, EVERYONE, Gateway, LOCAL, PASSWORD, Site, full};

async fn app() -> (Gateway, Backend) {
    let backend = Backend::with(|request| {
        let (kind, body) = match request.uri().path() {
            "/worker.js" => (
                "text/javascript",
                "oninstall = () => skipWaiting(); onactivate = (e) => e.waitUntil(clients.claim()); onfetch = (e) => e.respondWith(fetch(e.request));".into(),
            ),
            "/public/portal" => ("text/html", "<title>Portal</title>The portal <iframe title=inner src=/inner></iframe>".into()),
            path => ("text/html", format!("<title>App</title>This is {path}")),
        };
        std::future::ready(Response::builder().header("content-type", kind).body(full(body)).unwrap())
    })
    .await;
    let routes = "[[routes]]\npath = '/public/*'\nupstream = 'app'\nallow = ['anyone']\n[[routes]]\nupstream = 'app'";
    (Gateway::start(&format!("{LOCAL}{}{routes}", backend.upstream())).await, backend)
}

#[tokio::test]
async fn a_navigation_that_a_service_worker_passes_on_signs_in_again_and_lands_on_its_page() {
    let ((gateway, _backend), browser) = (app().await, Browser::start().await);
    let tab = browser.open(&gateway.url("/home")).await;
    tab.send(&[("username", ADMIN), ("password", PASSWORD)], "Sign in", "This is /home").await;
    let install = "new Promise((done) => { navigator.serviceWorker.oncontrollerchange = () => done(); navigator.serviceWorker.register('/worker.js'); })";
    tab.evaluate(install).await;
    gateway.delete("/_auth/users/admin/sessions").bearer(&gateway.access_token(ADMIN).await).await.expect(204);

    tab.goto(&gateway.url("/report")).await;
    tab.send(&[("username", ADMIN), ("password", PASSWORD)], "Sign in", "This is /report").await;
    assert_eq!(tab.evaluate("navigator.serviceWorker.controller !== null").await, true);
}

#[tokio::test]
async fn a_frame_with_no_session_offers_a_sign_in_at_the_top_that_returns_to_the_page_around_it() {
    let ((gateway, _backend), browser) = (app().await, Browser::start().await);
    let tab = browser.open(&gateway.url("/public/portal")).await;
    tab.shows("The portal").await;
    tab.evaluate("frames[0].document.querySelector('main a').click()").await;
    tab.send(&[("username", ADMIN), ("password", PASSWORD)], "Sign in", "The portal").await;
    assert_eq!(tab.evaluate("frames[0].document.body.innerText").await, "This is /inner");

    let form = gateway.get("/_auth/login").header("sec-fetch-dest", "iframe").await.expect(200);
    assert_eq!(form.header("x-frame-options"), Some("DENY"));
}

#[tokio::test]
async fn a_strict_cookie_is_sent_after_a_sign_in_at_another_site() {
    let (site, browser) = (Site::start("session.same_site = 'strict'", EVERYONE).await, Browser::start().await);
    let tab = browser.open(&site.gateway.url("/report?a=1")).await;
    tab.submit(&[("account", "alice")]).await;
    assert_eq!(tab.shows("company:alice").await.url, site.gateway.url("/report?a=1"));
    assert_eq!(browser.cookie("doorward_session").await.unwrap()["sameSite"], "Strict");
    assert_eq!(site.oidc.seen().await.sign_ins, 1);
}
