//! Making tokens and secrets, and telling them apart.

use serde_json::json;

use super::{Page, add_service_account, api, read, start};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, Reply, eventually};

async fn trade(gateway: &Gateway, secret: &str) -> Reply {
    let form = [("grant_type", "client_credentials"), ("client_id", "service.ci"), ("client_secret", secret)];
    gateway.post("/_auth/oauth/token").form(&form).await
}

#[tokio::test]
async fn scopes_are_ticked_in_plain_words_and_the_command_to_try_a_token_works() {
    let backend = Backend::start().await;
    let routes = [
        "path = '/passkey/*'\nrequire = 'passkey'",
        "path = '/fresh/*'\nmax_age = '1h'",
        "path = '/signed/*'\nsigned = true",
        "path = '/hook'\nmethods = ['POST']",
        "path = '/staff/*'\nroles = ['helpdesk']",
        "path = '/browser/*'\nallow = ['session']",
        "path = '/reports/*'\npermission = 'reports:read'\ntitle = 'Reports'\npass_authorization = true",
        "path = '/wiki/*'",
    ];
    let routes = routes.map(|keys| format!("[[routes]]\nupstream = 'app'\n{keys}\n")).concat();
    let (gateway, browser) = start("", &(backend.upstream() + &routes)).await;
    gateway.add_user("ana", &["analyst"]).await;
    add_service_account(&browser, "ci", &[]).await;
    let account = Page::open(&gateway.signed_in("ana").await, "/account").await;
    let service = Page::open(&browser, "/admin/service-accounts?name=ci").await;

    let own = ["account:read", "account:write", "tokens:read", "tokens:write", "*"];
    assert_eq!(account.checkboxes("scopes"), [&["app:*", "app:read", "app:write", "reports:read"][..], &own].concat());
    assert_eq!(service.checkboxes("scopes"), [&["app:*", "app:read", "app:write"][..], &own].concat());
    assert!(account.text().contains("Read from app app:read") && account.text().contains("Use Reports reports:read"));

    for (page, scope, path) in [
        (&account, "app:read", Some("/wiki/")),
        (&account, "*", Some("/reports/")),
        (&account, "tokens:read", Some("/_auth/tokens")),
        (&account, "app:write", None),
        (&service, "*", Some("/wiki/")),
    ] {
        let made = page.press("Create token", &[("name", "job"), ("scopes", scope)]).await.says(200, "Copy your new");
        let command = made.secret("Try it");
        assert_eq!(command.is_some(), path.is_some(), "{scope}");
        let Some((command, path)) = command.zip(path) else { continue };
        let [_, header, url] = command.split('\'').collect::<Vec<_>>()[..] else { panic!("{command}") };
        let (name, value) = header.split_once(": ").unwrap();
        assert_eq!(url.trim(), gateway.url(path));
        gateway.get(path).header(name, value).await.expect(200);
    }
}

#[tokio::test]
async fn a_pattern_is_offered_where_it_stands_for_several_of_the_owners_permissions() {
    let roles = "roles = { reader = ['reports:read'], editor = ['reports:read', 'reports:export', 'admin:panel', \
        'admin:users'], payer = ['bills:*'] }";
    let route =
        "[upstreams.app]\nservers = ['builtin:whoami']\n[[routes]]\nupstream = 'app'\npermission = 'reports:read'";
    let gateway = Gateway::start(&format!("{roles}\n{LOCAL}{route}")).await;
    for role in ["reader", "editor", "payer"] {
        gateway.add_user(role, &[role]).await;
    }

    for (user, patterns) in
        [("reader", &[][..]), ("editor", &["reports:*"]), ("payer", &["bills:*"]), (ADMIN, &["bills:*", "reports:*"])]
    {
        let mut offered = Page::open(&gateway.signed_in(user).await, "/account").await.checkboxes("scopes");
        offered.retain(|scope| scope.ends_with(":*"));
        assert_eq!(offered, patterns, "{user}");
    }
    let page = Page::open(&gateway.signed_in("editor").await, "/account").await.says(200, "All of reports reports:*");
    let made = page.press("Create token", &[("name", "job"), ("scopes", "reports:*")]).await;
    gateway.get("/").bearer(&made.secret("Token").unwrap()).await.expect(200);
}

#[tokio::test]
async fn a_tokens_row_says_whether_it_works() {
    let (gateway, browser) = start("", "").await;
    gateway.add_user("ana", &[]).await;
    let ana = gateway.signed_in("ana").await;
    let make = async |owner, name: &str, life: &str| {
        api(owner, "POST /tokens", json!({ "name": name, "scopes": ["*"], "expires_in": life })).await.expect(201)
    };
    let brief = make(&browser, "brief", "1s").await.string("token");
    let paused = make(&browser, "paused", "1d").await.string("id");
    make(&browser, "good", "1d").await;
    make(&ana, "hers", "1d").await;
    api(&browser, &format!("PATCH /tokens/{paused}"), json!({ "active": false })).await.expect(200);
    api(&browser, "PATCH /users/ana", json!({ "disabled": true })).await.expect(200);
    eventually("the token expires", async || gateway.api(&brief, "GET /user").await.status == 401).await;

    let page = Page::open(&browser, "/admin/tokens").await;
    for (name, status) in
        [("brief", "Expired"), ("paused", "Deactivated"), ("good", "Active"), ("hers", "Owner disabled")]
    {
        assert!(page.row(name).contains(status), "{}", page.row(name));
    }
    assert!(!page.buttons().contains(&"Deactivate brief".into()));
    assert!(Page::open(&browser, "/account").await.row("brief").contains("Expired"));
    assert_eq!(read(&browser, "/tokens?user=ana").await["tokens"][0]["status"], "owner_disabled");
}

#[tokio::test]
async fn secrets_differ_by_name_last_use_and_the_roles_that_they_are_limited_to() {
    let (gateway, browser) = start("", "").await;
    gateway.add_user("desk", &["helpdesk"]).await;
    let desk = gateway.signed_in("desk").await;
    let first = add_service_account(&desk, "ci", &[]).await;
    api(&browser, "PATCH /service-accounts/ci", json!({ "roles": ["analyst"] })).await.expect(200);
    let page = Page::open(&browser, "/admin/service-accounts?name=ci").await;
    page.press("Add a secret", &[("secret_name", "In the vault")]).await.says(200, "Copy the secret now");
    trade(&gateway, &first).await.expect(200);

    let page = Page::open(&browser, "/admin/service-accounts?name=ci").await;
    let (older, newer) = (page.row("No name"), page.row("In the vault"));
    assert!(older.contains("Limited to the roles helpdesk and user") && older.contains("From 127.0.0.1"), "{older}");
    assert!(newer.contains("All the account’s roles") && !newer.contains("From"), "{newer}");

    page.press("Remove In the vault", &[]).await.says(200, "The secret is removed");
    let token = browser.create_token().await;
    let command = Gateway::unconfigured().env("DOORWARD_URL", &gateway.origin).env("DOORWARD_TOKEN", &token);
    command
        .run(&["service-accounts", "add-secret", "ci", "--name", &"x".repeat(101)])
        .await
        .expect(1, "100 characters");
    command.run(&["service-accounts", "add-secret", "ci", "--name", "Runner 2"]).await.expect(0, "shown only now");
    command.run(&["service-accounts", "show", "ci"]).await.expect(0, "Runner 2").expect(0, "127.0.0.1");
}

#[tokio::test]
async fn a_service_account_that_is_reached_by_its_token_has_its_own_page_and_true_messages() {
    let (gateway, browser) = start("", "").await;
    let secret = add_service_account(&browser, "ci", &[]).await;
    let access = trade(&gateway, &secret).await.expect(200).string("access_token");
    let fixed = api(&browser, "POST /service-accounts/ci/tokens", json!({ "name": "job", "scopes": ["*"] })).await;
    let status = async |token: &str| gateway.api(token, "GET /user").await.status;

    let page = Page::open(&browser, "/admin/tokens").await.follow("service:ci").await.says(200, "Client secrets");
    assert!(!page.buttons().contains(&"End all sessions".into()));
    let question = page.press("Revoke all tokens", &[]).await.says(200, "go on working");
    question.press("Revoke all tokens", &[]).await.says(200, "their access tokens, still work");
    assert_eq!((status(&fixed.string("token")).await, status(&access).await), (401, 200));

    page.press("Add a secret", &[]).await.says(200, "Copy the secret now");
    page.press("Disable ci", &[]).await.says(200, "The service account is disabled");
    assert_eq!(status(&access).await, 401);
    page.press("Delete", &[("confirm", "service:ci")]).await.says(200, "The service account is deleted");
}
