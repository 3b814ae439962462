//! From an empty folder to a page with your name on it.

use crate::support::{Backend, Browser, Gateway, PASSWORD, Reply};

async fn serve(mut gateway: Gateway, more: &[&str]) -> Gateway {
    let address = format!("127.0.0.1:{}", gateway.port);
    gateway.spawn(&[&["--listen", &address], more].concat());
    gateway.wait_until_ok("/readyz").await;
    gateway
}

async fn the_link_leads_chromium_to_whoami(gateway: Gateway) {
    let gateway = serve(gateway, &[]).await;
    let link = gateway.setup_link().await;
    assert!(link.starts_with(&gateway.endpoint("/setup?token=")), "{link}");

    let browser = Browser::start().await;
    let tab = browser.open(&link).await;
    tab.submit(&[("username", "marguerite"), ("password", PASSWORD)]).await;

    let page = tab.shows("x-forwarded-user").await;
    assert_eq!(page.url, gateway.url("/"));
    assert!(page.text.contains("marguerite"), "{page:?}");
    let access = gateway.access_token("marguerite").await;
    let user = gateway.get("/_auth/user").bearer(&access).await.expect(200).json();
    assert!(user["roles"].as_array().unwrap().contains(&"admin".into()), "{user}");
}

async fn claim(gateway: &Gateway, link: &str, username: &str) -> Reply {
    let token = link.split_once("token=").unwrap().1;
    let form = [("token", token), ("username", username), ("password", PASSWORD)];
    gateway.post("/_auth/setup").header("sec-fetch-site", "same-origin").form(&form).await
}

#[tokio::test]
async fn in_an_empty_folder_the_printed_link_leads_to_whoami_with_your_name() {
    the_link_leads_chromium_to_whoami(Gateway::unconfigured()).await;
}

#[tokio::test]
async fn on_the_shipped_config_the_printed_link_leads_to_whoami_with_your_name() {
    let shipped = std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/config.toml")).unwrap();
    the_link_leads_chromium_to_whoami(Gateway::unconfigured().file("config.toml", shipped)).await;
}

#[tokio::test]
async fn the_link_works_once() {
    let gateway = serve(Gateway::unconfigured(), &[]).await;
    let link = gateway.setup_link().await;
    // A chat program's preview must not use it up.
    gateway.client().navigate(&link).await.expect(200);
    claim(&gateway, &link, "first").await.expect(303);

    for reply in [claim(&gateway, &link, "second").await, gateway.client().visit(&link).await] {
        assert!((400..500).contains(&reply.status), "{reply:?}");
    }
    let second = serde_json::json!({ "username": "second", "password": PASSWORD });
    gateway.post("/_auth/session").json(&second).await.expect(401);

    gateway.stop().await;
    let gateway = serve(gateway, &[]).await;
    gateway.access_token("first").await;
    gateway.stop().await;
    assert!(!gateway.stdout().contains("token="), "{}", gateway.stdout());
}

#[tokio::test]
async fn of_several_who_use_the_link_at_once_one_becomes_admin() {
    let gateway = serve(Gateway::unconfigured(), &[]).await;
    let link = gateway.setup_link().await;

    let claims = ["ann", "ben", "cat", "dov"].map(|name| claim(&gateway, &link, name));
    let replies = futures_util::future::join_all(claims).await;

    assert_eq!(replies.iter().filter(|reply| reply.status == 303).count(), 1, "{replies:?}");
}

#[tokio::test]
async fn a_wrong_link_creates_no_admin_and_the_right_one_is_not_logged() {
    let gateway = serve(Gateway::unconfigured(), &[]).await;
    let link = gateway.setup_link().await;

    for wrong in ["token=", "token=guess", &link[..link.len() - 1]] {
        let reply = claim(&gateway, wrong, "stranger").await;
        assert!((400..500).contains(&reply.status), "{wrong}: {reply:?}");
    }

    gateway.client().navigate(&link).await.expect(200);
    claim(&gateway, &link, "owner").await.expect(303);
    gateway.stop().await;
    assert!(!gateway.stderr().contains(link.split_once("token=").unwrap().1));
}

#[tokio::test]
async fn one_flag_puts_it_in_front_of_an_app() {
    let backend = Backend::start().await;
    let gateway = serve(Gateway::unconfigured(), &["--upstream", &backend.url]).await;
    gateway.get("/orders").await.expect_problem(401, "auth_required");

    claim(&gateway, &gateway.setup_link().await, "owner").await.expect(303);

    let echo = gateway.signed_in("owner").await.get("/orders").await.echo();
    assert_eq!((echo.target.as_str(), echo.header("x-forwarded-user")), ("/orders", Some("owner")));
}
