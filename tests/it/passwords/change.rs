//! The policy, changing a password, and the limits of an account's fields.

use super::*;
use crate::support::{eventually, sleep};

async fn change(gateway: &Gateway, access: &str, current: &str, new: &str) -> Reply {
    gateway.post("/_auth/password").bearer(access).json(&json!({"current": current, "new": new})).await
}

#[tokio::test]
async fn a_password_has_from_eight_characters_to_a_kibibyte_by_default() {
    let gateway = start("", "").await;
    let cases = [("p", 7, 400), ("é", 7, 400), ("p", 8, 201), ("é", 8, 201), ("p", 1024, 201), ("p", 1025, 400)];
    for (number, (letter, times, status)) in cases.into_iter().enumerate() {
        let (name, password) = (format!("user{number}"), letter.repeat(times));
        as_admin(&gateway, "POST", "/users", json!({"username": name, "password": password})).await.expect(status);
        sign_in(&gateway, &name, &password).await.expect(if status == 201 { 200 } else { 401 });
    }
}

#[tokio::test]
async fn a_stricter_policy_binds_every_new_password_and_no_old_one() {
    let mut gateway = start("", "").await;
    add(&gateway, "ada").await;
    let policy = "policy = { min_length = 12, require = ['lower', 'upper', 'digit', 'symbol'] }";
    let good = "Twelve-chars1";
    gateway.stop().await;
    gateway.configure(&format!("{}{policy}", LOCAL.replace(PASSWORD, good)));
    gateway.restart().await;

    let access = gateway.access_token("ada").await;
    let link = as_admin(&gateway, "POST", "/users/ada/reset", json!({})).await.expect(200).string("link");
    for (weak, words) in [
        ("Too-short-1", "12 characters"),
        ("TWELVE-CHARS1", "lower-case"),
        ("twelve-chars1", "upper-case"),
        ("Twelve-charsX", "digit"),
        ("TwelveXchars1", "symbol"),
    ] {
        assert_bad(as_admin(&gateway, "POST", "/users", json!({"username": "bob", "password": weak})).await, words);
        assert_bad(change(&gateway, &access, PASSWORD, weak).await, words);
        assert_bad(reset(&gateway, &link, weak).await, words);
    }
    reset(&gateway, &link, good).await.expect(204);
    sign_in(&gateway, "ada", good).await.expect(200);
}

#[tokio::test]
async fn an_expired_password_is_good_only_for_choosing_the_next() {
    let gateway = start("", "password_lifetime = '6s'").await;
    add(&gateway, "ada").await;
    sleep(6.1).await;
    sign_in(&gateway, "ada", PASSWORD).await.expect_problem(403, "password_expired");
    sign_in(&gateway, "ada", WRONG).await.expect_problem(401, "auth_invalid");

    let replace =
        |current, new| post(&gateway, "/password", json!({"username": "ada", "current": current, "new": new}));
    replace(WRONG, NEW).await.expect(401);
    assert_bad(replace(PASSWORD, PASSWORD).await, "differ");
    replace(PASSWORD, NEW).await.expect(204);
    sign_in(&gateway, "ada", NEW).await.expect(200);

    let form = [("username", ADMIN), ("password", PASSWORD), ("rd", "/reports"), ("new", NEW)];
    let page = submit(&gateway, "/login", &form[..3]).await;
    assert!(page.text().contains(r#"name="new""#) && page.set_cookies().is_empty(), "{page:?}");
    assert_eq!(submit(&gateway, "/login", &form).await.expect(303).location(), gateway.url("/reports"));
    sign_in(&gateway, ADMIN, NEW).await.expect(200);
}

async fn assert_a_change_ends_other_sessions(here: &Gateway, there: &Gateway) {
    add(here, "ada").await;
    let ((own, own_refresh), (other, other_refresh)) = (here.token_pair("ada").await, there.token_pair("ada").await);
    let (cookie, admin) = (there.cookie("ada").await, there.access_token(ADMIN).await);
    let (_, personal) = here.personal_token("ada", &["*"]).await;

    change(here, &own, WRONG, NEW).await.expect_problem(403, "auth_forbidden");
    post(here, "/password", json!({"current": PASSWORD, "new": NEW})).await.expect(401);
    assert_bad(here.post("/_auth/password").bearer(&own).json(&json!({"new": NEW})).await, "current");
    there.get("/").bearer(&other).await.expect(200);
    there.get("/").header("cookie", &cookie).await.expect(200);

    change(here, &own, PASSWORD, NEW).await.expect(204);
    eventually("the other sessions end", async || {
        there.get("/").bearer(&other).await.status == 401
            && there.get("/").header("cookie", &cookie).await.status == 401
    })
    .await;
    post(there, "/session/refresh", json!({"refresh_token": other_refresh})).await.expect(401);
    for kept in [&own, &admin, &personal] {
        there.get("/").bearer(kept).await.expect(200);
    }
    post(there, "/session/refresh", json!({"refresh_token": own_refresh})).await.expect(200);
    sign_in(there, "ada", PASSWORD).await.expect(401);
    sign_in(there, "ada", NEW).await.expect(200);
    here.log_line(&["password_changed", "ada"]).await;
}

#[tokio::test]
async fn a_change_needs_the_current_password_and_ends_the_other_sessions() {
    let gateway = start("", "").await;
    assert_a_change_ends_other_sessions(&gateway, &gateway).await;
}

#[tokio::test]
async fn a_change_at_one_replica_ends_the_other_sessions_at_another() {
    let nats = Nats::start().await;
    let (a, b) = replicas(&nats, "", "").await;
    assert_a_change_ends_other_sessions(&a, &b).await;
}

#[tokio::test]
async fn guessing_the_current_password_counts_towards_the_lockout() {
    let gateway = start("limits.login_attempts = 2", "").await;
    let access = gateway.access_token(ADMIN).await;
    for (current, status) in [(WRONG, 403), (WRONG, 403), (PASSWORD, 429)] {
        change(&gateway, &access, current, NEW).await.expect(status);
    }
}

#[tokio::test]
async fn names_and_emails_compare_without_case_and_keep_their_spelling() {
    let gateway = start("", "").await;
    add(&gateway, "Ada").await;
    for login in ["ada", "ADA", ADA, "ADA@Example.COM"] {
        let access = gateway.access_token(login).await;
        let user = gateway.get("/_auth/user").bearer(&access).await.expect(200);
        assert_eq!([user.string("id"), user.string("email")], ["Ada", "Ada@example.com"], "{login}");
    }
    let twin = json!({"username": "bob", "email": "aDa@EXAMPLE.com"});
    as_admin(&gateway, "POST", "/users", twin.clone()).await.expect_problem(409, "conflict");
    as_admin(&gateway, "PATCH", "/users/admin", json!({"email": ADA})).await.expect_problem(409, "conflict");

    as_admin(&gateway, "PATCH", "/users/ADA", json!({"email": "lovelace@example.com"})).await.expect(200);
    sign_in(&gateway, ADA, PASSWORD).await.expect(401);
    sign_in(&gateway, "Lovelace@example.com", PASSWORD).await.expect(200);
    as_admin(&gateway, "POST", "/users", twin).await.expect(201);
}

#[tokio::test]
async fn a_field_beyond_its_limit_is_named_in_a_short_message() {
    let gateway = start("", "").await;
    let long = "x".repeat(5000);
    let mut unnamed = Vec::new();
    for (method, path, body, field) in [
        ("POST", "/users", json!({"username": "x".repeat(65)}), "username"),
        ("POST", "/users", json!({"username": "ada", "password": long}), "password"),
        ("POST", "/users", json!({"username": "ada", "email": format!("{long}@example.com")}), "email"),
        ("POST", "/users", json!({"username": "ada", "roles": [long]}), "roles"),
        ("PATCH", "/users/admin", json!({"email": long}), "email"),
        ("PATCH", "/users/admin", json!({"disabled": long}), "disabled"),
        ("POST", "/password", json!({"current": PASSWORD, "new": long}), "password"),
        ("POST", "/password", json!({"current": 7, "new": NEW}), "current"),
        ("POST", "/password/forgot", json!({"email": long}), "email"),
        ("POST", "/password/forgot", json!({}), "username"),
        ("POST", "/password/reset", json!({"password": NEW}), "token"),
        ("POST", "/tokens", json!({"name": long, "scopes": ["*"]}), "name"),
        ("POST", "/tokens", json!({"name": "ci", "scopes": [long]}), "scopes"),
        ("POST", "/tokens", json!({"name": "ci", "scopes": vec!["a:b"; 101]}), "scopes"),
        ("POST", "/tokens", json!({"name": "ci", "scopes": ["*"], "expires_in": -1}), "expires_in"),
    ] {
        let reply = as_admin(&gateway, method, path, body).await;
        if reply.status != 400 || !reply.string("detail").contains(field) || reply.body.len() > 1000 {
            unnamed.push(format!("{path} {field}: {} {:.300}", reply.status, reply.text()));
        }
    }
    assert!(unnamed.is_empty(), "{unnamed:#?}");
}
