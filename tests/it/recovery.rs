//! Links and credentials from before a change: a recovered account, a first admin, narrower registration.

use serde_json::{Value, json};

use crate::support::{ADMIN, Gateway, LOCAL, PASSWORD, Reply, Smtp};

const NO_ADMIN: &str = "[providers.local]\nkind = 'password'\nargon2 = { memory_mib = 1 }\n";

fn token(link: &str) -> &str {
    link.split_once("token=").and_then(|(_, rest)| rest.split_whitespace().next()).expect("no link")
}

async fn recover(gateway: &Gateway, name: &str) {
    let printed = gateway.run(&["user", "recover", name]).await;
    let reset = json!({ "token": token(&printed.stdout), "password": PASSWORD });
    gateway.post("/_auth/password/reset").json(&reset).await.expect(204);
}

async fn sign_in(gateway: &Gateway, name: &str) -> Reply {
    gateway.post("/_auth/session").json(&json!({ "username": name, "password": PASSWORD })).await
}

#[tokio::test]
async fn recovery_revokes_tokens_and_keeps_the_email_only_of_an_enabled_admin() {
    let gateway = Gateway::start(LOCAL).await;
    let admin = gateway.access_token(ADMIN).await;
    let cases =
        [("stranger", "user", false, false), ("intruder", "admin", true, false), ("owner", "admin", false, true)];

    for (name, role, is_disabled, keeps_email) in cases {
        let email = format!("{name}@example.com");
        let new = json!({ "username": name, "password": PASSWORD, "email": email, "roles": [role] });
        let id = gateway.post("/_auth/users").bearer(&admin).json(&new).await.expect(201).string("id");
        let old_token = gateway.personal_token(name, &["*"]).await.1;
        gateway.get("/").bearer(&old_token).await.expect(200);
        let change = gateway.request("PATCH", &format!("/_auth/users/{id}")).bearer(&admin);
        change.json(&json!({ "disabled": is_disabled })).await.expect(200);

        recover(&gateway, name).await;

        gateway.get("/").bearer(&old_token).await.expect(401);
        let user = gateway.get("/_auth/user").bearer(&gateway.access_token(name).await).await.expect(200).json();
        assert!(user["roles"].as_array().unwrap().contains(&json!("admin")), "{user}");
        assert_eq!(user["email"], if keeps_email { json!(email) } else { Value::Null }, "{name}");
        assert_eq!(sign_in(&gateway, &email).await.status, if keeps_email { 200 } else { 401 }, "{name}");
    }
}

#[tokio::test]
async fn an_admin_made_by_recovery_closes_every_way_to_a_first_admin() {
    let mut gateway = Gateway::start(NO_ADMIN).await;
    let link = gateway.setup_link().await;
    gateway.client().visit(&link).await.expect(200);

    recover(&gateway, "ana").await;

    let form = [("token", token(&link)), ("username", "late"), ("password", PASSWORD)];
    gateway.post("/_auth/setup").header("sec-fetch-site", "same-origin").form(&form).await.expect(403);
    sign_in(&gateway, "late").await.expect(401);

    gateway.restart().await;
    gateway.stop().await;
    assert!(!gateway.stdout().contains("token="), "{}", gateway.stdout());

    gateway.configure(LOCAL);
    gateway.restart().await;
    sign_in(&gateway, "ana").await.expect(200);
    sign_in(&gateway, ADMIN).await.expect(401);
}

#[tokio::test]
async fn a_registration_link_must_meet_the_domains_in_force_when_it_is_used() {
    let smtp = Smtp::start("starttls").await;
    let config = |domains: &str| format!("{LOCAL}registration = true\n{domains}\n{}", smtp.config);
    let mut gateway = Gateway::start(&config("")).await;
    let mut links = Vec::new();
    for (name, email, is_let_in) in [("ada", "ada@example.com", true), ("bob", "bob@example.org", false)] {
        let body = json!({ "username": name, "email": email, "password": PASSWORD });
        gateway.post("/_auth/register").json(&body).await.expect(202);
        links.push((name, smtp.email(email, "Confirm").await, is_let_in));
    }

    gateway.configure(&config("registration_domains = ['example.com']"));
    gateway.restart().await;

    for (name, email, is_let_in) in links {
        let body = json!({ "token": token(email.link()), "password": PASSWORD });
        let confirmed = gateway.post("/_auth/register/confirm").json(&body).await;
        let expected = if is_let_in { (204, 200) } else { (400, 401) };
        assert_eq!((confirmed.status, sign_in(&gateway, name).await.status), expected, "{name}");
    }
}
