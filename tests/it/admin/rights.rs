//! Nobody's rights grow by what they were allowed to do.

use serde_json::{Value, json};

use super::compromised::use_link;
use super::{Team, call};
use crate::support::{ADMIN, Client, EVERYONE, Gateway, LOCAL, PASSWORD, Reply, Site};

const HELPDESK: &str = "roles.helpdesk = ['admin:users']\n";
const OPS: &str = "roles = { admin = ['ops'] }\n";

async fn change(browser: &Client, user: &str, change: Value) -> Reply {
    let request = browser.request("PATCH", &format!("/_auth/users/{user}"));
    request.header("sec-fetch-site", "same-origin").json(&change).await
}

#[tokio::test]
async fn a_link_holds_only_while_its_maker_could_still_make_it() {
    let team = Team::start(HELPDESK).await;
    let cases = [
        ("helpdesk", "subject", json!({ "roles": ["admin"] }), 400),
        ("helpdesk", "subject", json!({ "roles": ["helpdesk"] }), 204),
        ("helpdesk", "maker", json!({ "roles": [] }), 400),
        ("helpdesk", "maker", json!({ "disabled": true }), 400),
        ("admin", "subject", json!({ "roles": ["admin"] }), 204),
    ];
    for (at, (role, whom, changed, expected)) in cases.into_iter().enumerate() {
        let (maker, subject) = (team.add_user(&format!("maker{at}"), &[role]).await, format!("subject{at}"));
        let maker = team.access_token(&maker).await;
        let invitation = call(&team, &maker, "POST /users", json!({ "username": subject })).await.expect(201);
        let reset = call(&team, &maker, &format!("POST /users/{subject}/reset"), Value::Null).await.expect(200);

        team.change(&format!("{whom}{at}"), changed.clone()).await.expect(200);

        let page = team.client().visit(&reset.string("link")).await;
        assert_eq!(page.status == 200, expected == 204, "{role} {whom} {changed}");
        use_link(&team, &invitation.string("link"), PASSWORD).await.expect(expected);
    }
}

#[tokio::test]
async fn a_link_made_with_a_narrow_token_is_as_narrow_and_one_outlives_its_makers_new_password() {
    let team = Team::start("").await;
    let (_, narrow) = team.personal_token(ADMIN, &["admin:users"]).await;
    let mut links = Vec::new();
    for (name, token) in [("ana", &narrow), ("bo", &team.admin)] {
        links.push(call(&team, token, "POST /users", json!({ "username": name })).await.expect(201).string("link"));
        team.change(name, json!({ "roles": ["admin"] })).await.expect(200);
    }
    team.call("POST /password", json!({ "current": PASSWORD, "new": "another good one" })).await.expect(204);

    use_link(&team, &links[0], PASSWORD).await.expect(400);
    use_link(&team, &links[1], PASSWORD).await.expect(204);
}

#[tokio::test]
async fn a_helpdesk_cannot_make_an_account_that_passes_for_someone_else() {
    let rules = "admit = { emails = ['alice@example.com', 'new@example.com'] }\nuser_prefix = ''\n";
    let mut site = Site::new(HELPDESK, &format!("{rules}{LOCAL}")).await;
    // Alice signs in under the last release, which kept no list of emails.
    site.gateway = site.gateway.released().started().await;
    site.try_sign_in("alice").await.1.expect(200);
    site.configure(
        HELPDESK,
        &format!("{}{LOCAL}", rules.replace("emails = ['alice@example.com',", "subjects = ['*'], emails = [")),
    );
    site.gateway = site.gateway.upgraded().await;
    let gateway = &site.gateway;
    let admin = gateway.access_token(ADMIN).await;
    for (username, email) in [("cy", "cy@example.com"), ("di@example.com", "other@example.com")] {
        call(gateway, &admin, "POST /users", json!({ "username": username, "email": email })).await.expect(201);
    }
    let desk = gateway.access_token(&gateway.add_user("desk", &["helpdesk"]).await).await;
    call(gateway, &desk, "POST /users", json!({ "username": "pawn", "email": "pawn@example.com" })).await.expect(201);
    site.try_sign_in("bob").await.1.expect(200);

    for email in ["Alice@Example.com", "bob@example.com", "new@example.com", "cy@example.com", "di@example.com"] {
        call(gateway, &desk, "POST /users", json!({ "username": "eve", "email": email })).await.expect(409);
        call(gateway, &desk, "POST /users", json!({ "username": email })).await.expect(409);
        call(gateway, &desk, "PATCH /users/pawn", json!({ "email": email })).await.expect(409);
        for row in [format!("eve,{email}"), format!("{email},")] {
            call(gateway, &desk, "POST /user-imports", json!(format!("username,email\n{row}\n"))).await.expect(400);
        }
    }
    call(gateway, &desk, "POST /users", json!({ "username": "alice" })).await.expect(409);
    call(gateway, &desk, "POST /user-imports", json!("username,email\neve,x@a.test\nx@a.test,\n")).await.expect(400);
    call(gateway, &desk, "POST /users", json!({ "username": "x@a.test", "email": "x@a.test" })).await.expect(201);
    call(gateway, &admin, "PATCH /users/pawn", json!({ "email": "alice@example.com" })).await.expect(200);
}

#[tokio::test]
async fn an_admin_by_a_providers_group_cannot_keep_a_role_and_closes_the_set_up_link() {
    let local = "[providers.local]\nkind = 'password'\n";
    for is_mapped_at_sign_in in [true, false] {
        let mut site =
            Site::start(HELPDESK, &format!("{EVERYONE}{}{local}", if is_mapped_at_sign_in { OPS } else { "" })).await;
        let link = site.gateway.setup_link().await;
        site.oidc.account("alice", json!({ "groups": ["ops"] })).await;
        site.sign_in("bob").await;
        site.gateway.client().visit(&link).await.expect(200);
        let alice = site.sign_in("alice").await;
        site.configure(HELPDESK, &format!("{EVERYONE}{OPS}{local}"));
        site.gateway.reload().await;

        let form = [("token", super::link_token(&link)), ("username", "eve"), ("password", PASSWORD)];
        site.gateway.post("/_auth/setup").header("sec-fetch-site", "same-origin").form(&form).await.expect(403);
        for role in ["admin", "helpdesk"] {
            change(&alice, "company:alice", json!({ "roles": [role] })).await.expect_problem(403, "auth_forbidden");
        }
        change(&alice, "company:bob", json!({ "roles": ["helpdesk"] })).await.expect(200);

        site.gateway.restart().await;
        site.gateway.stop().await;
        assert!(!site.gateway.stdout().contains("token="));
        site.configure(HELPDESK, &format!("{EVERYONE}{OPS}{LOCAL}"));
        site.gateway.restart().await;
        site.gateway.access_token(ADMIN).await;
    }
}

#[tokio::test]
async fn every_listed_user_can_be_disabled_and_only_an_admin_who_can_sign_in_remains() {
    let mut site = Site::start("", &format!("{EVERYONE}{LOCAL}")).await;
    site.sign_in("alice").await;
    let admin = site.gateway.signed_in(ADMIN).await;
    change(&admin, "company:alice", json!({ "roles": ["admin"] })).await.expect(200);
    let provider = site.oidc.config("company");
    let elsewhere = provider.replace(&site.oidc.issuer, "http://127.0.0.1:9");

    for (config, id, remains) in [
        (format!("{provider}{EVERYONE}user_claim = 'email'"), "company:alice@example.com", true),
        (format!("{provider}{EVERYONE}user_claim = 'preferred_username'\nuser_prefix = 'sso-'"), "sso-alice", true),
        (format!("{provider}{EVERYONE}user_claim = 'absent'\nuser_prefix = 'sso-'"), "company:alice", false),
        (format!("{provider}admit = {{ groups = ['staff'] }}"), "company:alice", false),
        (format!("{elsewhere}{EVERYONE}"), "company:alice", false),
        (String::new(), "company:alice", false),
    ] {
        site.gateway.configure(&format!("{config}\n{LOCAL}"));
        site.gateway.reload().await;
        assert_eq!(admin.get("/_auth/users?search=alice").await.expect(200).json()["users"][0]["id"], id);

        for disabled in [true, false] {
            assert_eq!(
                change(&admin, id, json!({ "disabled": disabled })).await.expect(200).json()["disabled"],
                disabled
            );
        }
        if !remains {
            change(&admin, ADMIN, json!({ "roles": [] })).await.expect_problem(409, "conflict");
        }
    }
    site.configure("", &format!("{EVERYONE}{LOCAL}"));
    site.gateway.reload().await;
    change(&admin, ADMIN, json!({ "roles": [] })).await.expect(200);
}

#[tokio::test]
async fn email_domains_judges_the_address_that_mail_goes_to() {
    let site = Site::start("", "admit = { email_domains = ['example.com'] }").await;
    for (email, expected) in
        [("x@other.test@example.com", 403), ("x%other.test@example.com", 403), ("x@EXAMPLE.com", 200)]
    {
        site.oidc.account("x", json!({ "email": email, "email_verified": true })).await;
        assert_eq!(site.try_sign_in("x").await.1.status, expected, "{email}");
    }
}

#[tokio::test]
async fn check_warns_of_a_name_that_shares_its_scopes_with_doorwards_api() {
    for (route, is_shared) in [
        ("upstream = 'admin'", true),
        ("upstream = 'account'", true),
        ("upstream = 'tokens'", true),
        ("name = 'callbacks'", true),
        ("upstream = 'app'\npermission = 'admin:panel'", true),
        ("upstream = 'app'\npermission = 'admin:users'", false),
        ("upstream = 'admin'\npermission = 'panel:use'", false),
    ] {
        let upstreams =
            ["admin", "account", "tokens", "app"].map(|name| format!("upstreams.{name}.servers = 'builtin:whoami'\n"));
        let config = format!("trusted_proxies = ['::1']\n{}[[routes]]\n{route}", upstreams.concat());
        let output = Gateway::new(&config).run(&["check"]).await.expect(0, "ok");
        assert_eq!(output.stderr.contains("opens its API too"), is_shared, "{route}: {output:?}");
    }
}
