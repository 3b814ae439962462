//! The admin pages with users of OpenID and LDAP, as admins and as the managed, across two replicas.

use serde_json::json;

use super::{Page, ROLES, read};
use crate::factors::Phone;
use crate::ldap::servers::{BASE, Directory, group, person};
use crate::support::{Client, EVERYONE, Gateway, Nats, Site, eventually};

/// `admin` is an admin by a group. Each page is loaded from one replica, and sent to the other.
async fn administer(admin: &Client, user: &Client, name: &str, [first, second]: [&Gateway; 2]) {
    let id = read(user, "/user").await["id"].as_str().unwrap().to_owned();
    let token = user.create_token().await;
    let open = async |id: &str| {
        let mut page = Page::open(admin, &format!("/admin/user?id={id}")).await;
        page.reply.url.set_port(Some(second.port)).unwrap();
        page
    };
    let reaches_first = async |status| {
        eventually("the first replica knows", async || first.api(&token, "GET /user").await.status == status).await;
    };

    open(&id).await.says(200, "They have added none");
    Phone::enrol_in(user).await;
    let old = open(&id).await.says(200, "Groups all, staff").says(200, "Recovery codes left: 10");
    assert!(
        old.row("Codes").contains("Authenticator") && !old.buttons().iter().any(|label| label.starts_with("Remove"))
    );
    assert!(old.html.contains(&format!("<h1>{name}")) && old.values("email").is_empty());
    assert!(!old.buttons().contains(&"Send a password link".into()));
    open(&id).await.press("Save", &[("roles", "keeper")]).await.says(200, "Saved.");
    old.press("Save", &[("roles", "analyst")]).await.says(200, "Saved.");
    assert_eq!(read(admin, &format!("/users/{id}")).await["assigned_roles"], json!(["analyst", "keeper"]));

    let account = Page::open(user, "/account").await;
    assert!(!account.buttons().contains(&"Change password".into()) && account.row("script").contains("Active"));
    let disabled = old.press("Disable", &[]).await.says(200, "The user is disabled");
    reaches_first(401).await;
    assert!(disabled.follow("Their tokens").await.row("script").contains("Owner disabled"));
    disabled.press("Enable", &[]).await.says(200, "The user is enabled");
    reaches_first(200).await;

    let mut question = old.press("Revoke all tokens", &[]).await.says(200, &format!("all of {name}’s tokens?"));
    question.reply.url.set_port(Some(first.port)).unwrap();
    question.press("Revoke all tokens", &[]).await.says(200, "All the tokens are revoked");
    reaches_first(401).await;
    old.follow("Their audit records").await.says(200, "user_disabled");
    old.press("Reset as compromised", &[("confirm_reset", name)]).await.says(200, "are void");
    old.press("Delete user", &[("confirm", &id)]).await.says(200, "The user is deleted");

    // A role that they gave themselves would outlast their group.
    let own = open(read(admin, "/user").await["id"].as_str().unwrap()).await;
    assert_eq!(own.checkboxes("roles"), [""; 0]);
    let accounts = Page::open(admin, "/admin/service-accounts").await;
    accounts.press("Create", &[("name", "ci"), ("roles", "analyst")]).await.says(200, "Copy the secret now");
}

#[tokio::test]
async fn an_openid_admin_manages_an_openid_user() {
    let (site, second, _nats) = Site::replicated(ROLES, &format!("{EVERYONE}roles.admin = ['admins']\n")).await;
    site.oidc.account("alice", json!({ "preferred_username": "alice", "groups": ["admins"] })).await;
    site.oidc.account("bob", json!({ "preferred_username": "bob", "groups": ["all", "staff"] })).await;

    administer(&site.sign_in("alice").await, &site.sign_in("bob").await, "bob", [&site.gateway, &second]).await;
}

#[tokio::test]
async fn an_ldap_admin_manages_an_ldap_user() {
    let (directory, nats) = tokio::join!(Directory::openldap(), Nats::start());
    directory.apply(&(person("root") + &group("admins", &format!("uid=root,{BASE}")))).await;
    let provider = directory.config(&[&directory.urls[1]]);
    let config = format!("{}{ROLES}{provider}{EVERYONE}roles.admin = ['admins']\n", nats.config());
    let first = Gateway::start(&config).await;
    let second = Gateway::start(&format!("public_url = '{}'\n{config}", first.origin)).await;

    administer(&first.signed_in("root").await, &first.signed_in("ada").await, "ada", [&first, &second]).await;
}
