//! A page offers what its reader may do, and nothing else.

use serde_json::json;

use super::{Page, ROLES, add_service_account, api, read, start};
use crate::factors::Phone;
use crate::support::{ADMIN, Gateway, LOCAL, sleep};

#[tokio::test]
async fn a_helpdesk_is_offered_only_what_they_may_do() {
    let (mut gateway, browser) = start("", "").await;
    gateway.add_user("desk", &["helpdesk"]).await;
    gateway.add_user("keys", &["helpdesk", "keeper"]).await;
    gateway.add_user("ana", &[]).await;
    Phone::enrol(&gateway, "ana").await;
    add_service_account(&browser, "strong", &["analyst"]).await;
    add_service_account(&browser, "weak", &[]).await;
    api(&browser, "POST /service-accounts/strong/tokens", json!({ "name": "job", "scopes": ["*"] })).await.expect(201);
    let (desk, keys) = (gateway.signed_in("desk").await, gateway.signed_in("keys").await);
    // An old sign-in changes nothing: it can be mended by signing in again.
    gateway.configure(&format!("{ROLES}api.max_age = '1s'\n{LOCAL}"));
    gateway.reload().await;
    sleep(1.1).await;

    let of_ana =
        ["Save", "Send a password link", "Disable", "Reset second factors", "Reset as compromised", "Delete user"];
    for (reader, path, buttons) in [
        (&desk, "/admin/user?id=admin", &[][..]),
        (&desk, "/admin/service-accounts?name=strong", &[]),
        (&keys, "/admin/user?id=admin", &["Revoke all tokens"]),
        (&keys, "/admin/service-accounts?name=strong", &["Revoke all tokens"]),
        (&desk, "/admin/user?id=ana", &of_ana),
    ] {
        let page = Page::open(reader, path).await;
        assert_eq!(page.buttons(), buttons, "{path}");
        assert_eq!(page.text().contains("a role that you do not have"), buttons.len() < 2, "{path}");
    }
    for path in ["/admin/users", "/admin/user?id=ana", "/admin/service-accounts", "/admin/service-accounts?name=weak"] {
        assert_eq!(Page::open(&desk, path).await.checkboxes("roles"), ["helpdesk"], "{path}");
    }
    assert_eq!(read(&browser, "/audit?event=denied").await["records"], json!([]));
    assert!(Page::open(&browser, "/admin/user?id=ana").await.buttons().contains(&"Reset second factors".into()));
}

#[tokio::test]
async fn the_launcher_whoami_and_the_account_and_admin_pages_have_the_same_navigation() {
    let (gateway, browser) = start("", "").await;
    gateway.add_user("desk", &["helpdesk"]).await;
    let desk = gateway.signed_in("desk").await;

    for (reader, labels) in [
        (&browser, "Apps, My account, Users, Service accounts, Sessions, Tokens, Audit"),
        (&desk, "Apps, My account, Users, Service accounts"),
    ] {
        let links = Page::of(reader, reader.navigate("/").await).navigation();
        assert!(links.iter().map(|(_, label)| label.as_str()).collect::<Vec<_>>().join(", ").starts_with(labels));
        for (address, label) in &links {
            let page = Page::of(reader, reader.navigate(address).await.expect(200));
            assert_eq!(page.navigation(), links, "{label}");
            assert!(page.html.contains(&format!("aria-current=\"page\">{label}<")), "{label}");
        }
    }
}

#[tokio::test]
async fn the_small_pages_and_refusals_have_that_navigation_too() {
    let (gateway, _) = start("", "").await;
    gateway.add_user("desk", &["helpdesk"]).await;
    let desk = gateway.signed_in("desk").await;
    let links = Page::open(&desk, "/account").await.navigation();

    for path in [
        "/factors/new",
        "/device",
        "/step-up?max_age=0",
        "/logout",
        "/admin/audit",
        "/nothing",
        "/oauth/logout",
        "/login?other=1",
    ] {
        let page = Page::of(&desk, desk.navigate(&format!("/_auth{path}")).await);
        assert_eq!(page.navigation(), links, "{path}");
    }
    let visitor = gateway.client();
    for path in ["/_auth/logout", "/_auth/nothing", "/_auth/login"] {
        let page = Page::of(&visitor, visitor.navigate(path).await);
        assert!(page.navigation().is_empty() && page.html.contains(">Start page</a>"), "{path}");
    }
}

#[tokio::test]
async fn a_refusal_that_is_made_before_the_caller_is_identified_has_the_navigation() {
    let route = "[upstreams.app]\nservers = ['builtin:whoami']\n[[routes]]\npath = '/app'\nupstream = 'app'\n";
    let gateway = Gateway::start(&format!("{}{route}", LOCAL)).await;
    let browser = gateway.signed_in(ADMIN).await;
    let links = Page::open(&browser, "/account").await.navigation();

    let from_another_site = browser.post("/app").navigation().header("sec-fetch-site", "cross-site").await.expect(403);
    let wrong_method = browser.navigate("/_auth/keys/rotate").await.expect(405);
    for reply in [browser.navigate("/no-route").await.expect(404), from_another_site, wrong_method] {
        let page = Page::of(&browser, reply);
        assert_eq!(page.navigation(), links, "{}", page.text());
    }
    let framed = browser.get("/no-route").header("sec-fetch-mode", "navigate").header("sec-fetch-dest", "iframe");
    assert_eq!(Page::of(&browser, framed.await.expect(404)).navigation(), []);
}
