//! Ways in which another host's cookie, or the ticket for one, could be worth more than it should.

use crate::support::{ADMIN, COOKIE, Client, Gateway, LOCAL, PASSWORD};

const HOSTS: &str = "hosts = ['wiki.test', 'shop.test']\n";

fn on(gateway: &Gateway, host: &str, path: &str) -> String {
    format!("http://{host}:{}{path}", gateway.port)
}

#[tokio::test]
async fn a_password_typed_on_another_host_gives_a_cookie_for_that_host_alone() {
    let (gateway, browser) = (Gateway::start(&format!("{HOSTS}{LOCAL}")).await, Client::new());
    let sign_in = async || {
        let login = browser.post(&on(&gateway, "wiki.test", "/_auth/login")).header("sec-fetch-site", "same-origin");
        login.form(&[("username", ADMIN), ("password", PASSWORD), ("rd", "/")]).await.expect(303);
        browser.cookie_header(&on(&gateway, "wiki.test", "/"))
    };
    let status =
        async |host, cookie: &str| Client::new().get(&on(&gateway, host, "/")).header("cookie", cookie).await.status;

    let first = sign_in().await;
    for (host, expected) in [("wiki.test", 200), ("shop.test", 401), ("127.0.0.1", 401)] {
        assert_eq!(status(host, &first).await, expected, "{host}");
    }

    let second = sign_in().await;
    assert_eq!((status("wiki.test", &first).await, status("wiki.test", &second).await), (401, 200));
}

#[tokio::test]
async fn a_browser_past_its_rate_limit_still_uses_up_a_ticket() {
    const VICTIM: &str = "192.0.2.7";
    let top = "trusted_proxies = ['127.0.0.1/32']\nlimits.sign_in_rate = '3/1h'\n";
    let gateway = Gateway::start(&format!("{HOSTS}{top}{LOCAL}")).await;
    let (victim, lurer) = (gateway.signed_in(ADMIN).await, Client::new());
    let lure = lurer.visit(&on(&gateway, "wiki.test", "/_auth/login")).await.location();
    let ticket = victim.visit(&lure).await.location();
    assert!(ticket.contains("/handoff/finish?ticket="), "{ticket}");
    for _ in 0..3 {
        let body = serde_json::json!({ "username": ADMIN, "password": PASSWORD });
        gateway.post("/_auth/session").header("x-forwarded-for", VICTIM).json(&body).await.expect(200);
    }

    victim.visit(&ticket).header("x-forwarded-for", VICTIM).await.expect(429);

    lurer.visit(&ticket).await.expect(400);
    assert_eq!(lurer.cookie(COOKIE), None);
}
