//! The admin pages with users of OpenID and LDAP, as admins and as the managed, across two replicas.

use serde_json::json;

use super::{Page, ROLES, api, read};
use crate::factors::Phone;
use crate::ldap::servers::{BASE, Directory, group, person};
use crate::support::{ADMIN, Client, EVERYONE, Gateway, LOCAL, Nats, PASSWORD, Site, eventually};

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

async fn signed_in_with(gateway: &Gateway, provider: &str, username: &str, status: u16) -> Client {
    let browser = gateway.client();
    let form = [("provider", provider), ("username", username), ("password", PASSWORD)];
    browser.post("/_auth/login").form(&form).await.expect(status);
    browser
}

/// `admin` has a password here, and `root` is an admin by a group in the directory.
async fn with_two_kinds_of_admin() -> (Gateway, Directory) {
    let directory = Directory::openldap().await;
    directory.apply(&(person("root") + &group("admins", &format!("uid=root,{BASE}")))).await;
    let provider = directory.config(&[&directory.urls[1]]);
    let routes =
        "[upstreams.whoami]\nservers = ['builtin:whoami']\n[[routes]]\nupstream = 'whoami'\nroles = ['admin']\n";
    let config = format!("{ROLES}{LOCAL}{provider}{EVERYONE}roles.admin = ['admins']\n{routes}");
    (Gateway::start(&config).await, directory)
}

#[tokio::test]
async fn the_last_admin_is_told_that_admins_by_a_group_are_not_counted() {
    let (gateway, _directory) = with_two_kinds_of_admin().await;
    signed_in_with(&gateway, "dir", "root", 303).await;
    let admin = signed_in_with(&gateway, "local", ADMIN, 303).await;

    let apart = "Apart from any admins through a provider";
    Page::open(&admin, "/admin/user?id=admin").await.says(200, apart);
    let refused = api(&admin, "PATCH /users/admin", json!({ "disabled": true })).await.expect(409);
    assert!(refused.string("detail").starts_with(apart), "{refused:?}");
}

#[tokio::test]
async fn the_audit_trail_speaks_of_a_refused_user_in_the_third_person() {
    let (gateway, _directory) = with_two_kinds_of_admin().await;
    let root = signed_in_with(&gateway, "dir", "root", 303).await;
    let ada = signed_in_with(&gateway, "dir", "ada", 303).await;
    let address_of = async |user| format!("PATCH /users/{}", read(user, "/user").await["id"].as_str().unwrap());

    ada.get("/").await.expect(403);
    ada.get("/_auth/users").await.expect(403);
    api(&root, &address_of(&root).await, json!({ "roles": ["analyst"] })).await.expect(403);
    api(&root, &address_of(&ada).await, json!({ "disabled": true })).await.expect(200);
    signed_in_with(&gateway, "dir", "ada", 403).await;

    let trail = async || read(&root, "/audit").await.to_string().to_lowercase();
    for words in ["needs the role admin", "needs the permission", "the role analyst", "is disabled"] {
        eventually(words, async || trail().await.contains(words)).await;
    }
    let trail = trail().await;
    assert!(!trail.contains("you"), "{trail}");
}
