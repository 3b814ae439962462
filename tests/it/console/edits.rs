//! Save changes only what its admin has changed, however old the page is.

use serde_json::json;

use super::{Page, add_service_account, api, read, start};
use crate::factors::Phone;
use crate::support::{ADMIN, Form, PASSWORD};

#[tokio::test]
async fn an_old_page_undoes_nothing_that_another_admin_has_done() {
    let (gateway, browser) = start("", "").await;
    gateway.add_user("ana", &["admin", "analyst"]).await;
    let ana = async || {
        let user = read(&browser, "/users/ana").await;
        (user["assigned_roles"].clone(), user["email"].clone())
    };
    let old = Page::open(&browser, "/admin/user?id=ana").await;
    let other = Page::open(&browser, "/admin/user?id=ana").await;

    other.press("Save", &[("roles", "analyst"), ("roles", "keeper")]).await.says(200, "Saved.");
    let saved = old.press("Save", &[("email", "ana@example.com")]).await.says(200, "Saved.");
    assert_eq!(ana().await, (json!(["analyst", "keeper"]), json!("ana@example.com")));
    assert_eq!(saved.values("roles"), ["analyst", "keeper"]);

    old.press("Save", &[("roles", "admin"), ("roles", "helpdesk")]).await.says(200, "Saved.");
    assert_eq!(ana().await, (json!(["helpdesk", "keeper"]), json!("ana@example.com")));

    let refused = old.press("Save", &[("email", "nonsense")]).await.says(400, "Enter an email");
    refused.press("Save", &[("email", "ana@example.org")]).await.says(200, "Saved.");
    assert_eq!(ana().await, (json!(["helpdesk", "keeper"]), json!("ana@example.org")));

    add_service_account(&browser, "ci", &["admin"]).await;
    let old = Page::open(&browser, "/admin/service-accounts?name=ci").await;
    api(&browser, "PATCH /service-accounts/ci", json!({ "roles": [] })).await.expect(200);
    old.press("Save", &[("roles", "admin"), ("roles", "analyst")]).await.says(200, "Saved.");
    assert_eq!(read(&browser, "/service-accounts/ci").await["roles"], json!(["analyst"]));
}

#[tokio::test]
async fn an_admin_verifies_only_the_email_that_their_page_showed() {
    const VERIFY: &str = "Mark the email as verified";
    let (gateway, browser) = start("", "").await;
    gateway.add_user("ana", &[]).await;
    gateway.add_user("desk", &["helpdesk"]).await;
    let is_offered =
        async |to| Page::open(to, "/admin/user?id=ana").await.buttons().iter().any(|label| label == VERIFY);
    assert!(!is_offered(&browser).await, "ana has no email");
    api(&browser, "PATCH /users/ana", json!({ "email": "ana@example.com" })).await.expect(200);
    let desk = gateway.signed_in("desk").await;
    assert!(!is_offered(&desk).await);
    let old = Page::open(&browser, "/admin/user?id=ana").await;
    api(&desk, "PATCH /users/ana", json!({ "email": "desk@example.com" })).await.expect(200);

    let new = old.press(VERIFY, &[]).await.says(409, "The email has changed");
    assert_eq!(read(&browser, "/users/ana").await["email_verified"], false);

    new.press(VERIFY, &[]).await.says(200, "is verified");
    assert_eq!(read(&browser, "/users/ana").await["email_verified"], true);
    assert!(!is_offered(&browser).await);
}

#[tokio::test]
async fn a_page_that_was_shown_to_one_user_does_nothing_as_another() {
    let (gateway, _) = start("", "").await;
    gateway.add_user("ana", &[]).await;
    let browser = gateway.signed_in("ana").await;
    let anas = Page::open(&browser, "/account").await;
    browser.post("/_auth/login").form(&[("username", ADMIN), ("password", PASSWORD)]).await.expect(303);
    let token = [("name", "job"), ("scopes", "*")];

    let refused = anas.press("Create token", &token).await.says(409, "signed in as someone else");

    assert_eq!(read(&browser, "/tokens").await["tokens"], json!([]));
    let admins = refused.says(409, "signed in as admin").follow("Go back").await;
    admins.press("Create token", &token).await.says(200, "Copy your new token");
}

#[tokio::test]
async fn nor_do_the_forms_for_second_factors_but_signing_out_still_works() {
    let (gateway, _) = start("", "").await;
    gateway.add_user("ana", &[]).await;
    gateway.add_user("bo", &[]).await;
    let browser = gateway.signed_in("ana").await;
    let for_password = Page::open(&browser, "/step-up?max_age=0").await;
    let for_new = Page::open(&browser, "/factors/new").await;
    Phone::enrol_in(&browser).await;
    let for_code = Page::open(&browser, "/step-up?max_age=0").await;
    let account = Page::open(&browser, "/account").await;
    browser.post("/_auth/login").form(&[("username", "bo"), ("password", PASSWORD)]).await.expect(303);
    let code = Phone::enrol_in(&browser).await.recovery_code();
    let before = read(&browser, "/factors").await;

    for (page, button, typed) in [
        (&for_password, "Continue", &[("password", PASSWORD)][..]),
        (&for_code, "Continue", &[("code", &code)]),
        (&for_new, "Add the app", &[("code", "000000")]),
        (&account, "New recovery codes", &[]),
    ] {
        page.press(button, typed).await.says(409, "signed in as someone else");
    }

    assert_eq!(read(&browser, "/factors").await, before);
    Form::on(&account.reply, ">Sign out<").filled(&browser, &[]).await.expect(303);
    browser.get("/_auth/user").await.expect(401);
}

#[tokio::test]
async fn a_form_tells_an_ordinary_user_nothing_about_another_account() {
    let (gateway, admin) = start("", "").await;
    gateway.add_user("ana", &[]).await;
    gateway.add_user("eve", &[]).await;
    api(&admin, "PATCH /users/ana", json!({ "email": "ana@example.com" })).await.expect(200);
    add_service_account(&admin, "ci", &[]).await;
    let eve = gateway.signed_in("eve").await;
    let answer = async |form: &str, (id, name, email): (&str, &str, &str)| {
        let once = ("once", "0123456789abcdef0123456789abcdef");
        let typed = [("confirm", name), ("confirm_reset", name), ("username", name), ("name", name)];
        let fields = [&[once, ("do", form), ("id", id), ("email", email), ("shown_email", email)], &typed[..]].concat();
        let reply = eve.post(&format!("/_auth/account?name={name}")).form(&fields).await.expect(403);
        Page::of(&eve, reply).text().split(" Sessions ").next().unwrap().to_owned()
    };
    let forms = "verify-email reset-compromised delete-user edit-user create-user reset-user disable-user enable-user \
        end-sessions revoke-tokens reset-factors create-service-account add-secret remove-secret create-service-token \
        revoke-service-token";

    for form in forms.split(' ') {
        let of_nobody = answer(form, ("zed", "zed", "zed@example.com")).await;
        for guess in [("ana", "ana", "ana@example.com"), ("ana", "zed", "zed@example.com"), ("service:ci", "ci", "")] {
            assert_eq!(answer(form, guess).await, of_nobody, "{form} {guess:?}");
        }
    }
    for name in ["ana", "ana@example.com", "zed"] {
        assert_eq!(read(&eve, &format!("/user-lookup?name={name}")).await["id"], name);
    }
}

#[tokio::test]
async fn forms_work_as_an_earlier_release_sent_them() {
    let (gateway, browser) = start("", "").await;
    gateway.add_user("ana", &["analyst"]).await;
    let send = async |path: &str, fields: &[(&str, &str)]| browser.post(path).form(fields).await.expect(200);

    send("/_auth/admin/user?id=ana", &[("id", "ana"), ("email", ""), ("roles", "keeper"), ("do", "edit-user")]).await;
    assert_eq!(read(&browser, "/users/ana").await["assigned_roles"], json!(["keeper"]));

    send("/_auth/account", &[("name", "job"), ("scopes", "app:* account:read,tokens:read"), ("do", "create-token")])
        .await;
    let scopes = json!(["app:*", "account:read", "tokens:read"]);
    assert_eq!(read(&browser, "/tokens").await["tokens"][0]["scopes"], scopes);

    send("/_auth/account", &[("id", "admin"), ("do", "revoke-tokens")]).await;
    assert_eq!(read(&browser, "/tokens").await["tokens"], json!([]));
}
