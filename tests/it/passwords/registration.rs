//! People making their own accounts.

use super::*;
use crate::support::Smtp;

async fn register(gateway: &Gateway, username: &str, email: &str) -> Reply {
    post(gateway, "/register", json!({"username": username, "email": email, "password": PASSWORD})).await
}

async fn confirm(gateway: &Gateway, link: &str, password: &str) -> Reply {
    post(gateway, "/register/confirm", json!({"token": token(link), "password": password})).await
}

#[tokio::test]
async fn registration_is_off_by_default_and_cannot_be_on_without_a_mail_server() {
    let gateway = start("", "").await;
    register(&gateway, "ada", ADA).await.expect_problem(404, "not_found");
    gateway.get("/_auth/register").await.expect(404);
    let output = Gateway::new(&format!("{LOCAL}registration = true")).run(&["check"]).await;
    assert!(output.code == Some(2) && output.stderr.contains("smtp"), "{output:?}");
}

#[tokio::test]
async fn an_account_exists_once_its_link_is_used_with_its_password() {
    let (nats, smtp) = tokio::join!(Nats::start(), Smtp::start("starttls"));
    let (a, b) = replicas(&nats, "", &format!("registration = true\n{}", smtp.config)).await;
    register(&a, "ada", ADA).await.expect(202);
    let email = smtp.email(ADA, "Confirm").await;
    let link = email.link();
    b.get(link.strip_prefix("http://app.test").unwrap()).await.expect(200);
    assert_bad(confirm(&b, link, WRONG).await, "password");
    reset(&b, link, NEW).await.expect(400);
    sign_in(&a, "ada", PASSWORD).await.expect(401);

    confirm(&b, link, PASSWORD).await.expect(204);
    assert_bad(confirm(&a, link, PASSWORD).await, "used");
    let user = a.get("/_auth/user").bearer(&a.access_token("ada").await).await.expect(200).json();
    assert_eq!((&user["email"], &user["roles"]), (&json!(ADA), &json!(["user"])));
    smtp.email(ADA, "Welcome").await;
}

#[tokio::test]
async fn a_bad_registration_is_told_why_and_a_taken_name_or_email_only_by_email() {
    let smtp = Smtp::start("starttls").await;
    let rest = format!("registration = true\nregistration_domains = ['example.com']\n{}", smtp.config);
    let gateway = start("", &rest).await;
    for (field, value) in [
        ("email", json!("bob@example.org")),
        ("email", json!("bob@sub.example.com")),
        ("email", json!("b b@example.com")),
        ("username", json!("b".repeat(65))),
        ("username", json!("boss@example.com")),
        ("password", json!("short")),
        ("roles", json!(["admin"])),
    ] {
        let mut body = json!({"username": "bob", "email": "bob@example.com", "password": PASSWORD});
        body[field] = value;
        assert_bad(post(&gateway, "/register", body).await, field);
    }

    add(&gateway, "ada").await;
    let fresh = outward(&register(&gateway, "bob", "bob@EXAMPLE.com").await.expect(202));
    assert_eq!(outward(&register(&gateway, "ADA", "eve@example.com").await), fresh);
    assert_eq!(outward(&register(&gateway, "other", ADA).await), fresh);
    for (to, subject) in [("eve@example.com", "another username"), (ADA, "already have")] {
        let email = smtp.email(to, subject).await;
        assert!(!email.text.contains("token="), "{email:?}");
    }
}
