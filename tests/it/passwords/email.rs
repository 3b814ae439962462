//! Resets, invitations and welcomes, through a real SMTP server and without one.

use futures_util::future::join_all;

use super::*;
use crate::support::{Smtp, eventually, free_port, sleep};

async fn forgot(gateway: &Gateway, login: &str) -> Reply {
    post(gateway, "/password/forgot", json!({"username": login})).await.expect(202)
}

async fn invite(gateway: &Gateway, name: &str) -> Reply {
    let body = json!({"username": name, "email": format!("{name}@example.com")});
    as_admin(gateway, "POST", "/users", body).await.expect(201)
}

#[tokio::test]
async fn a_reset_link_comes_by_starttls_names_the_public_url_and_works_once_on_any_replica() {
    let (nats, smtp) = tokio::join!(Nats::start(), Smtp::start("starttls"));
    let (a, b) = replicas(&nats, "trusted_proxies = ['127.0.0.1/32']", &smtp.config).await;
    add(&a, "ada").await;
    let old_session = a.access_token("ada").await;
    let request =
        a.post("/_auth/password/forgot").header("host", "other.test").header("x-forwarded-host", "other.test");
    request.json(&json!({"email": "ADA@example.com"})).await.expect(202);

    let email = smtp.email(ADA, "Reset").await;
    assert!(email.encrypted && email.logged_in && email.from == "Acme <door@example.com>", "{email:?}");
    let link = email.link();
    assert!(link.starts_with("http://app.test/_auth/password/reset?token="), "{link}");
    // A mail scanner that opens the link must not use it up.
    let page = link.trim_start_matches("http://app.test");
    b.get(page).await.expect(200);
    a.get("/").bearer(&old_session).await.expect(200);

    let replies = join_all([&a, &b, &a, &b].map(|gateway| reset(gateway, link, NEW))).await;
    let mut statuses: Vec<_> = replies.iter().map(|reply| reply.status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [204, 400, 400, 400]);
    b.get(page).await.expect(400);
    eventually("the old session ends", async || a.get("/").bearer(&old_session).await.status == 401).await;
    sign_in(&a, "ada", PASSWORD).await.expect(401);
    sign_in(&b, "ada", NEW).await.expect(200);
    assert!(!(a.stderr() + &b.stderr()).contains(token(link)), "the link is in the log");
}

#[tokio::test]
async fn an_invitation_and_a_welcome_come_by_implicit_tls() {
    let smtp = Smtp::start("tls").await;
    let gateway = start("branding.name = 'Café Acme'", &smtp.config).await;
    assert_eq!(invite(&gateway, "ada").await.json()["link"], Value::Null);
    let email = smtp.email(ADA, "invited to Café Acme").await;
    assert!(email.encrypted && email.logged_in && email.text.contains("ada"), "{email:?}");
    let form = [("token", token(email.link())), ("password", NEW)];
    let entered = submit(&gateway, "/password/reset", &form).await.expect(303);
    let cookie = entered.set_cookies()[0].stripped().to_string();
    assert_eq!(gateway.get("/_auth/user").header("cookie", cookie).await.expect(200).string("id"), "ada");
    assert_bad(reset(&gateway, email.link(), PASSWORD).await, "used");

    add(&gateway, "bob").await;
    let welcome = smtp.email("bob@example.com", "Welcome").await;
    assert_eq!(welcome.link(), gateway.url("/"));
    assert!(welcome.text.contains("bob") && !welcome.text.contains(PASSWORD), "{welcome:?}");
}

#[tokio::test]
async fn forgot_answers_alike_for_any_name_and_sends_three_emails_a_window_across_replicas() {
    let (nats, smtp) = tokio::join!(Nats::start(), Smtp::start("starttls"));
    let (a, b) = replicas(&nats, "", &smtp.config).await;
    add(&a, "ada").await;
    add(&a, "eve").await;
    as_admin(&a, "PATCH", "/users/eve", json!({"disabled": true})).await.expect(200);
    let mut replies = Vec::new();
    for login in ["ada", ADA, "ADA", "nobody", "nobody@example.com", ADMIN, "eve"] {
        let page = submit(&b, "/password/forgot", &[("username", login)]).await.expect(200);
        replies.push((outward(&forgot(&a, login).await), outward(&page)));
    }
    replies.dedup();
    assert_eq!(replies.len(), 1, "{replies:?}");

    // Stopping waits for the emails that are under way.
    tokio::join!(a.stop(), b.stop());
    let resets = |to| smtp.inbox(to).iter().filter(|email| email.subject.contains("Reset")).count();
    eventually("three emails arrive", async || resets(ADA) >= 3).await;
    assert_eq!([ADA, "eve@example.com", "nobody@example.com"].map(resets), [3, 0, 0]);
}

#[tokio::test]
async fn with_no_mail_server_the_admin_gets_links_and_each_kind_has_its_own_lifetime() {
    let gateway = start("", "reset_lifetime = '1s'\ninvitation_lifetime = '6s'").await;
    gateway.get("/_auth/password/forgot").await.expect(404);
    add(&gateway, "ada").await;
    let link = as_admin(&gateway, "POST", "/users/ada/reset", json!({})).await.expect(200).string("link");
    let (late, prompt) = (invite(&gateway, "eve").await.string("link"), invite(&gateway, "bob").await.string("link"));
    sleep(1.1).await;
    reset(&gateway, &prompt, NEW).await.expect(204);
    assert_bad(reset(&gateway, &link, NEW).await, "expired");
    sleep(5.0).await;
    assert_bad(reset(&gateway, &late, NEW).await, "expired");
    for (name, status) in [("bob", 200), ("ada", 401), ("eve", 401)] {
        sign_in(&gateway, name, NEW).await.expect(status);
    }
}

#[tokio::test]
async fn a_link_dies_when_the_password_or_email_changes_or_the_user_is_disabled() {
    let gateway = start("", "").await;
    add(&gateway, "ada").await;
    let link = async || as_admin(&gateway, "POST", "/users/ada/reset", json!({})).await.expect(200).string("link");
    for change in [json!({"email": "new@example.com"}), json!({"disabled": true})] {
        let older = link().await;
        as_admin(&gateway, "PATCH", "/users/ada", change).await.expect(200);
        as_admin(&gateway, "PATCH", "/users/ada", json!({"disabled": false})).await.expect(200);
        reset(&gateway, &older, NEW).await.expect(400);
    }
    let older = link().await;
    post(&gateway, "/password", json!({"username": "ada", "current": PASSWORD, "new": NEW})).await.expect(204);
    reset(&gateway, &older, PASSWORD).await.expect(400);

    let fresh = link().await;
    reset(&gateway, &fresh[..fresh.len() - 4], PASSWORD).await.expect(400);
    gateway.get("/").bearer(token(&fresh)).await.expect(401);
    reset(&gateway, &fresh, PASSWORD).await.expect(204);
}

#[tokio::test]
async fn when_an_email_cannot_be_sent_safely_the_admin_gets_the_link() {
    let (secure, plain) = tokio::join!(Smtp::start("starttls"), Smtp::start("plain"));
    for (fault, config) in [
        ("nothing listens", format!("[smtp]\nurl = 'smtp://127.0.0.1:{}'\nfrom = 'a@example.com'", free_port())),
        ("a wrong login", secure.config.replace("'stamp'", "'wrong'")),
        ("an unknown certificate", secure.config.replace("\nca =", "\n# ca =")),
        ("no STARTTLS", plain.config.clone()),
    ] {
        let gateway = start("", &config).await;
        let reply = invite(&gateway, "ada").await;
        assert!(reply.json()["link"].is_string(), "{fault}: {reply:?}");
        gateway.log_line(&["an email could not be sent"]).await;
        forgot(&gateway, "ada").await;
        reset(&gateway, &reply.string("link"), NEW).await.expect(204);
    }
    assert_eq!((secure.inbox(ADA).len(), plain.inbox(ADA).len()), (0, 0));

    let gateway = start("", &format!("{}tls = false", plain.config)).await;
    invite(&gateway, "ada").await;
    assert!(!plain.email(ADA, "invited").await.encrypted);
}
