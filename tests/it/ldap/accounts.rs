//! What an admin and a helpdesk see of a directory's users, and may do beside them.

use serde_json::{Value, json};

use super::servers::{BASE, Directory, group, person};
use super::{Held, STAFF, claim, start, try_password};
use crate::support::{ADMIN, EVERYONE, Gateway, LOCAL, PASSWORD};

async fn as_user(gateway: &Gateway, username: &str, line: &str, body: Value) -> crate::support::Reply {
    gateway.api(&gateway.access_token(username).await, line).json(&body).await
}

#[tokio::test]
async fn a_lost_role_is_audited_and_a_user_whom_the_directory_has_refused_is_suspended_with_the_reason() {
    let directory = Directory::openldap().await;
    let ada = format!("uid=ada,{BASE}");
    directory.apply(&group("ops", &ada)).await;
    let rules = format!("{STAFF}roles = {{ ops = ['ops'], staff = ['staff'] }}\n{LOCAL}");
    let (gateway, _backend) = start(&directory, "roles = { ops = [], staff = [] }", &rules).await;
    let id = claim(&gateway, "CORP\\ada", "x-forwarded-user").await;
    let (_, admin) = gateway.personal_token(ADMIN, &["*"]).await;
    let view = async || gateway.api(&admin, &format!("GET /users/{id}")).await.expect(200).json();

    directory.set(&format!("cn=ops,ou=groups,{BASE}"), "member", BASE).await;
    let held = Held::by(&gateway, "CORP\\ada").await;
    assert_eq!((&view().await["status"], &view().await["roles"]), (&json!("active"), &json!(["staff", "user"])));
    directory.set(&ada, "shadowExpire", "1").await;
    assert!(held.are_refused().await);
    assert!(view().await["status_reason"].as_str().unwrap().contains("has expired"));
    directory.set(&ada, "shadowExpire", "").await;
    let held = Held::by(&gateway, "CORP\\ada").await;
    assert_eq!((&view().await["status"], view().await.get("status_reason")), (&json!("active"), None));

    directory.apply(&format!("dn: {ada}\nchangetype: delete\n")).await;
    assert!(held.are_refused().await);
    let reason = "is not in the directory";
    assert_eq!((&view().await["status"], &view().await["roles"]), (&json!("suspended"), &json!(["user"])));
    let browser = gateway.signed_in(ADMIN).await;
    assert!(browser.get("/_auth/admin/users").await.expect(200).text().contains("Suspended"));
    assert!(browser.get(&format!("/_auth/admin/user?id={id}")).await.expect(200).text().contains(reason));
    let terminal = Gateway::unconfigured().env("DOORWARD_TOKEN", &admin);
    terminal.run(&["user", "list", "--url", &gateway.origin]).await.expect(0, "suspended");
    terminal.run(&["user", "show", &id, "--url", &gateway.origin]).await.expect(0, reason);

    let records = gateway.audit_records(&admin, &format!("event=user_updated&user={id}")).await;
    let details: Vec<_> = records.iter().map(|record| record["detail"].as_str().unwrap()).collect();
    let count = |words: &str| details.iter().filter(|detail| detail.contains(words)).count();
    let expected = ["[ops staff user] to [staff user]", "has expired", "no longer suspended", reason];
    assert_eq!(expected.map(count), [1; 4], "{details:?}");
}

#[tokio::test]
async fn only_an_admin_gives_an_account_the_email_or_id_of_a_directorys_user_who_has_never_signed_in() {
    let directory = Directory::openldap().await;
    let rules = format!("{EVERYONE}user_claim = 'preferred_username'\nuser_prefix = ''\n{LOCAL}");
    let (gateway, _backend) = start(&directory, "roles.helpdesk = ['admin:users']", &rules).await;
    gateway.add_user("desk", &["helpdesk"]).await;
    let email = "ADA.x@mail.test";
    for (line, body, status) in [
        ("POST /users", json!({ "username": "eve", "email": email }), 409),
        ("POST /users", json!({ "username": email }), 409),
        ("POST /users", json!({ "username": "ada" }), 409),
        ("POST /users", json!({ "username": "eve", "email": "*@mail.test" }), 201),
        ("PATCH /users/eve", json!({ "email": email }), 409),
    ] {
        as_user(&gateway, "desk", line, body).await.expect(status);
    }
    let import = gateway.api(&gateway.access_token("desk").await, "POST /user-imports");
    assert!(import.body(format!("username,email\nbo,{email}\n")).await.expect(400).text().contains("provider's user"));
    as_user(&gateway, ADMIN, "PATCH /users/eve", json!({ "email": email })).await.expect(200);

    drop(directory);
    as_user(&gateway, "desk", "POST /users", json!({ "username": "cy", "email": "cy@mail.test" })).await.expect(503);
}

#[tokio::test]
async fn two_entries_of_one_name_are_both_named_and_check_leaves_a_running_gateway_alone() {
    let directory = Directory::openldap().await;
    let second = format!("uid=ada,ou=groups,{BASE}");
    directory.apply(&person("ada").replace(&format!("uid=ada,{BASE}"), &second)).await;
    let (gateway, _backend) = start(&directory, "", EVERYONE).await;
    for name in ["ada", "ada.x@mail.test"] {
        let output = gateway.run(&["check", "--online", "--user", name]).await;
        output.expect(1, &second).expect(1, &format!("uid=ada,{BASE}")).expect(1, "has the embedded store open");
    }
    try_password(&gateway, "ada", PASSWORD).await.expect(401);
    gateway.log_line(&["sign_in_failed", "more than one entry", &second]).await;
    gateway.stop().await;
    assert!(!gateway.stderr().contains("backup"), "{}", gateway.stderr());
}

#[tokio::test]
async fn a_users_filter_shows_their_refusals_with_or_without_an_account_and_the_servers_text_is_only_logged() {
    let directory = Directory::openldap().await;
    directory.apply(&person("bob")).await;
    let (gateway, _backend) = start(&directory, "", &format!("{STAFF}{LOCAL}")).await;
    let (_, admin) = gateway.personal_token(ADMIN, &["*"]).await;
    let id = claim(&gateway, "CORP\\ada", "x-forwarded-user").await;
    for (name, password, status) in
        [("CORP\\bob", PASSWORD, 403), ("CORP\\bob", "wrong", 401), ("CORP\\ada", "wrong", 401)]
    {
        try_password(&gateway, name, password).await.expect(status);
    }
    let ada = format!("uid=ada,{BASE}");
    directory.apply(&format!("dn: {ada}\nchangetype: modrdn\nnewrdn: uid=lovelace\ndeleteoldrdn: 1\n")).await;
    claim(&gateway, "CORP\\lovelace", "x-forwarded-user").await;

    let bob = &["dir:bob"; 2][..];
    for (name, targets) in [("bob", bob), ("BOB", bob), ("bob.x@mail.test", bob), ("lovelace", &[id.as_str()])] {
        let records = gateway.audit_records(&admin, &format!("event=sign_in_failed&user={name}")).await;
        let named: Vec<_> = records.iter().map(|record| record["target"].as_str().unwrap()).collect();
        assert_eq!(named, targets, "{name}");
        assert!(records.iter().all(|record| !record["detail"].as_str().unwrap().contains("rc=")), "{records:?}");
    }
    let page = gateway.signed_in(ADMIN).await.visit("/_auth/admin/audit?user=bob").await;
    assert!(page.expect(200).text().contains("dir:bob"));
    gateway.log_line(&["the directory refused a bind", &ada, "rc=49"]).await;
}

#[tokio::test]
async fn a_refused_sign_in_suspends_a_deleted_or_disabled_user_and_nobody_else() {
    let directory = Directory::openldap().await;
    directory.apply(&["bo", "cy", "di", "ed"].map(person).concat()).await;
    let (gateway, _backend) = start(&directory, "", &format!("{EVERYONE}{LOCAL}")).await;
    let (_, admin) = gateway.personal_token(ADMIN, &["*"]).await;
    let mut ids = Vec::new();
    for name in ["ada", "bo", "cy", "di", "ed"] {
        ids.push(claim(&gateway, &format!("CORP\\{name}"), "x-forwarded-user").await);
    }
    directory.apply(&["bo", "cy"].map(|name| format!("dn: uid={name},{BASE}\nchangetype: delete\n\n")).concat()).await;
    directory.set(&format!("uid=di,{BASE}"), "shadowExpire", "1").await;
    directory.apply(&format!("dn: uid=ed,{BASE}\nchangetype: modrdn\nnewrdn: uid=eddy\ndeleteoldrdn: 1\n")).await;

    let gone = Some("is not in the directory");
    let tries = [
        ("ada", "wrong", None),
        ("Bo", PASSWORD, gone),
        ("cy.x@mail.test", PASSWORD, gone),
        ("di", PASSWORD, Some("has expired")),
        ("ed", PASSWORD, None),
    ];
    for (id, (name, password, reason)) in ids.iter().zip(tries) {
        let proof = json!({ "provider": "dir", "username": name, "password": password });
        assert!(matches!(gateway.post("/_auth/session").json(&proof).await.status, 401 | 403), "{name}");
        let user = gateway.api(&admin, &format!("GET /users/{id}")).await.expect(200).json();
        assert_eq!(user["status"], if reason.is_some() { "suspended" } else { "active" }, "{name}");
        assert!(reason.is_none_or(|reason| user["status_reason"].as_str().unwrap().contains(reason)), "{user}");
        assert_eq!(gateway.audit_records(&admin, &format!("event=sign_in_failed&user={id}")).await.len(), 1, "{name}");
    }
}
