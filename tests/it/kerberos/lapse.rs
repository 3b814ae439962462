//! A renewable ticket that nobody renewed in time, and tokens whose user has no session.

use super::Site;
use crate::support::{EVERYONE, sleep};

#[tokio::test]
async fn a_lapsed_ticket_ends_its_session_without_pausing_personal_tokens() {
    let mut site = Site::start().await;
    site.realm.admin(&["modprinc", "-maxlife", "6s", "ana"]).await;
    // The KDC renews an expired ticket for as long as the clocks may differ.
    let config = String::from_utf8(site.realm.read("krb5.conf")).unwrap();
    let strict = config.replace("[libdefaults]\n", "[libdefaults]\nclockskew = 4\n");
    std::fs::write(site.realm.path("krb5.conf"), strict).unwrap();
    site.realm.stop().await;
    site.realm.restart().await;
    let browser = site.gateway.signed_in("ana").await;
    let token = browser.create_token().await;

    sleep(12.0).await;

    browser.get("/").await.expect(401);
    site.gateway.log_line(&["session_ended", "its refresh was refused"]).await;
    site.gateway.get("/").bearer(&token).await.expect(200);
}

#[tokio::test]
async fn a_token_pauses_when_the_kdc_refuses_its_user_and_not_when_the_kdc_is_away() {
    let mut site = Site::with("session.token_lifetime = '1s'\n", EVERYONE).await;
    let browser = site.gateway.signed_in("ana").await;
    let request = site.gateway.get("/").bearer(&browser.create_token().await);
    browser.delete("/_auth/session").header("sec-fetch-site", "same-origin").await.expect(204);

    site.realm.stop().await;
    sleep(1.1).await;
    request.clone().await.expect(200);
    site.gateway.log_line(&["without asking the KDC"]).await;

    site.realm.restart().await;
    sleep(1.1).await;
    request.clone().await.expect(200);
    site.realm.admin(&["modprinc", "-allow_tix", "ana"]).await;
    sleep(1.1).await;
    request.await.expect(401);
}
