//! What is hard to undo is asked about first.

use serde_json::json;

use super::{Page, add_service_account, api, read, start};
use crate::factors::Phone;

fn removals(page: &Page) -> Vec<String> {
    page.buttons().into_iter().filter(|button| button.starts_with("Remove")).collect()
}

#[tokio::test]
async fn the_last_secret_is_asked_about_even_on_a_page_that_showed_two() {
    let (_gateway, browser) = start("", "").await;
    add_service_account(&browser, "ci", &[]).await;
    let page = Page::open(&browser, "/admin/service-accounts?name=ci").await.press("Add a secret", &[]).await;
    let secrets = async || read(&browser, "/service-accounts/ci").await["secrets"].as_array().unwrap().len();

    page.press(&removals(&page)[0], &[]).await.says(200, "The secret is removed");
    let question = page.press(&removals(&page)[1], &[]).await.says(200, "Remove the last secret of ci?");
    question.follow("Cancel").await.says(200, "Client secrets");
    assert_eq!(secrets().await, 1);

    for _ in 0..2 {
        question.press("Remove the secret", &[]).await.says(200, "The secret is removed");
    }
    assert_eq!(secrets().await, 0);
}

#[tokio::test]
async fn nothing_is_taken_from_a_user_as_a_whole_before_the_question_is_answered() {
    let (gateway, browser) = start("", "").await;
    gateway.add_user("ana", &[]).await;
    let ana = gateway.signed_in("ana").await;
    Phone::enrol_in(&ana).await;
    let (token, _) = (ana.create_token().await, ana.create_token().await);
    let account = Page::open(&ana, "/account").await;
    let page = Page::open(&browser, "/admin/user?id=ana").await;

    account.press("Revoke all tokens", &[]).await.says(200, "Revoke all your tokens?");
    account.press(&removals(&account)[0], &[]).await.says(200, "Remove your last second factor?");
    let tokens = page.press("Revoke all tokens", &[]).await.says(200, "Revoke all of ana’s tokens?");
    let sessions = page.press("End all sessions", &[]).await.says(200, "End all of ana’s sessions?");
    let factors = page.press("Reset second factors", &[]).await.says(200, "Remove all of ana’s second factors?");
    gateway.api(&token, "GET /user").await.expect(200);
    assert_eq!(read(&ana, "/factors").await["factors"].as_array().unwrap().len(), 1);

    tokens.press("Revoke all tokens", &[]).await.says(200, "All the tokens are revoked");
    gateway.api(&token, "GET /user").await.expect(401);
    sessions.press("End all sessions", &[]).await.says(200, "All their sessions have ended");
    ana.get("/_auth/user").await.expect(401);
    factors.press("Reset second factors", &[]).await.says(200, "Their second factors are removed");
    assert_eq!(read(&gateway.signed_in("ana").await, "/factors").await["factors"], json!([]));
}

#[tokio::test]
async fn an_admin_who_demotes_or_disables_themselves_is_asked_and_then_has_a_way_on() {
    let (gateway, browser) = start("", "").await;
    gateway.add_user("ana", &["admin"]).await;
    let ana = gateway.signed_in("ana").await;
    let page = Page::open(&ana, "/admin/user?id=ana").await;

    page.press("Save", &[("email", "ana@example.com")]).await.says(200, "Saved.");
    let question = page.press("Save", &[("roles", "-")]).await.says(200, "Give up your own role admin?");
    ana.get("/_auth/users").await.expect(200);
    let account = question.press("Save", &[]).await.says(200, "Saved.").says(200, "Personal access tokens");
    ana.get("/_auth/users").await.expect(403);
    account.press("Create token", &[("name", "job"), ("scopes", "*")]).await.says(200, "Copy your new token");

    api(&browser, "PATCH /users/ana", json!({ "roles": ["admin"] })).await.expect(200);
    let question = page.press("Disable", &[]).await.says(200, "Disable your own account?");
    question.press("Disable my account", &[]).await.says(200, "Sign in again");
    assert_eq!(read(&browser, "/users/ana").await["disabled"], true);
}

#[tokio::test]
async fn the_last_admin_is_neither_offered_nor_asked_what_would_be_refused() {
    let (gateway, browser) = start("", "").await;
    gateway.add_user("ana", &["admin"]).await;
    let old = Page::open(&browser, "/admin/user?id=admin").await;
    assert!(old.buttons().contains(&"Delete user".into()) && !old.text().contains("last admin"));
    api(&browser, "PATCH /users/ana", json!({ "disabled": true })).await.expect(200);

    old.press("Disable", &[]).await.says(409, "last admin");
    old.press("Save", &[("roles", "-")]).await.says(409, "last admin");

    let page = Page::open(&browser, "/admin/user?id=admin").await.says(200, "first assign the role admin");
    assert_eq!(page.buttons(), ["Save", "Send a password link", "End all sessions", "Revoke all tokens"]);
    assert_eq!(page.checkboxes("roles"), ["analyst", "helpdesk", "keeper"]);
    page.press("Save", &[("roles", "keeper")]).await.says(200, "Saved.");
    assert_eq!(read(&browser, "/users/admin").await["assigned_roles"], json!(["admin", "keeper"]));
}
