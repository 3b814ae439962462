//! The addresses that tell one token or second factor from another.

use serde_json::json;

use crate::factors::Phone;
use crate::support::{ADMIN, Gateway, LOCAL, PASSWORD, eventually};

#[tokio::test]
async fn tokens_and_factors_show_where_they_were_made_and_last_used() {
    let gateway = Gateway::start(&format!("trusted_proxies = ['127.0.0.1']\n{LOCAL}")).await;
    let browser = gateway.signed_in(ADMIN).await;
    let new = json!({ "name": "script", "scopes": ["*"] });
    let created = browser.post("/_auth/tokens").header("x-forwarded-for", "192.0.2.1").json(&new).await.expect(201);
    gateway
        .get("/_auth/user")
        .header("x-forwarded-for", "2001:db8::2")
        .bearer(&created.string("token"))
        .await
        .expect(200);
    let mut phone = Phone::enrol_in(&browser).await;
    let sign_in = json!({ "username": ADMIN, "password": PASSWORD, "code": phone.code().await });
    let signed_in = gateway.post("/_auth/session").header("x-forwarded-for", "192.0.2.3").json(&sign_in).await;
    assert!(signed_in.status < 300, "{}", signed_in.text());

    let first = async |list: &str| browser.get(&format!("/_auth/{list}")).await.expect(200).json()[list][0].clone();
    eventually("the use is recorded", async || first("tokens").await["last_used_from"] == "2001:db8::2").await;
    let page = browser.navigate("/_auth/account").await.expect(200).text();
    for (list, addresses) in [("tokens", ["192.0.2.1", "2001:db8::2"]), ("factors", ["127.0.0.1", "192.0.2.3"])] {
        let item = first(list).await;
        assert_eq!([&item["created_from"], &item["last_used_from"]], addresses, "{list}");
        let section = page.split("<section").find(|part| part.contains(&format!("<h2 id=\"{list}\""))).unwrap();
        assert!(addresses.iter().all(|address| section.contains(address)), "{section}");
    }
}
