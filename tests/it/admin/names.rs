//! Finding a user by any of their names, and showing those beside their id.

use serde_json::{Value, json};

use super::commands::Terminal;
use super::{ALLOW_DELETE, Team, call, column, status};
use crate::ldap::servers::{Directory, person};
use crate::oauth_server::{App, wiki};
use crate::support::{ADMIN, EVERYONE, Gateway, LOCAL, PASSWORD, Site};

async fn with_directory(people: &[&str], top: &str) -> (Team, Directory) {
    let directory = Directory::openldap().await;
    directory.apply(&people.iter().map(|name| person(name)).collect::<String>()).await;
    let provider = directory.config(&[&directory.urls[1]]);
    (Team::start(&format!("{ALLOW_DELETE}{top}\n{provider}{EVERYONE}{}", wiki())).await, directory)
}

/// Their id, and an access token.
async fn from_directory(gateway: &Gateway, username: &str) -> (String, String) {
    let proof = json!({ "provider": "dir", "username": username, "password": PASSWORD });
    let access = call(gateway, "", "POST /session", proof).await.expect(200).string("access_token");
    (call(gateway, &access, "GET /user", Value::Null).await.string("id"), access)
}

#[tokio::test]
async fn a_directorys_user_is_found_by_name_or_email_and_lists_show_both() {
    const EMAIL: &str = "cleo.x@mail.test";
    let (team, _directory) = with_directory(&["cleo"], "roles.desk = ['admin:sessions']").await;
    let terminal = Terminal::new(&team, &team.admin);
    let (id, access) = from_directory(&team, "cleo").await;
    let new = json!({ "name": "script", "scopes": ["*"] });
    let token = call(&team, &access, "POST /tokens", new).await.expect(201).string("token");
    let guess = json!({ "provider": "dir", "username": "cleo", "password": "a wrong guess" });
    call(&team, "", "POST /session", guess).await.expect(401);
    terminal.run("user edit cleo --roles desk", 0).await;

    let browser = team.signed_in(ADMIN).await;
    for name in [id.as_str(), "cleo", "CLEO", "Cleo.X@mail.test"] {
        assert_eq!(terminal.json(&format!("user show {name}")).await["id"], id);
        let trail = terminal.json(&format!("audit --user {name}")).await;
        let events = column(trail["records"].as_array().unwrap(), "event");
        assert_eq!(events, ["user_updated", "sign_in_failed", "token_created", "sign_in"], "{name}");
        for (command, list, field) in [
            ("sessions list", "sessions", "sessions"),
            ("tokens list", "tokens", "tokens"),
            ("audit", "audit", "records"),
        ] {
            let listed = team.read(&format!("/{list}?user={name}")).await;
            let row = listed[field].as_array().unwrap().last().unwrap();
            assert_eq!([&row["user"], &row["username"], &row["email"]], [&id, "cleo", EMAIL], "{list}");
            let both = format!("cleo, {EMAIL}");
            assert_eq!(terminal.column(&format!("{command} --user {name}"), "PERSON").await.last(), Some(&both));
            let page = browser.visit(&format!("/_auth/admin/{list}?user={name}")).await.expect(200).text();
            let notes = format!(r#" <span class="note">{EMAIL}</span> <span class="note">{id}</span>"#);
            assert!(page.contains(&format!(">cleo</a>{notes}")) || page.contains(&format!(">cleo{notes}")), "{page}");
        }
    }
    assert_eq!(team.trail("event=user_updated").await[0]["target_email"], EMAIL);
    assert_eq!(terminal.column("user list cleo", "USERNAME").await, ["cleo"]);
    assert_eq!(terminal.run(&format!("audit --csv --user {EMAIL}"), 0).await.lines().count(), 5);
    team.call("GET /users/cleo", Value::Null).await.expect(404);

    // Without an admin's permission, a name finds only oneself.
    let (_, ada) = from_directory(&team, "ada").await;
    assert_eq!(call(&team, &ada, "GET /user-lookup?name=cleo", Value::Null).await.json()["id"], "cleo");
    Terminal::new(&team, &ada).run("tokens revoke --user cleo", 1).await;
    Terminal::new(&team, &ada).run("tokens revoke --user ada.x@mail.test", 0).await;
    Terminal::new(&team, &access).run("sessions end --user ada", 0).await;
    assert_eq!([status(&team, &ada).await, status(&team, &token).await], [401, 200]);
    terminal.run("tokens revoke --user cleo", 0).await;
    assert_eq!(status(&team, &token).await, 401);
}

#[tokio::test]
async fn an_id_wins_over_a_name_and_a_name_that_several_have_changes_nothing() {
    const EMAIL: &str = "bob.x@mail.test";
    let (team, _directory) = with_directory(&["bob"], "").await;
    let terminal = Terminal::new(&team, &team.admin);
    let (other, access) = from_directory(&team, "bob").await;
    team.call("POST /users", json!({ "username": "bob", "email": EMAIL })).await.expect(201);

    for command in ["user disable", "user delete", "sessions end --user", "tokens list --user", "audit --user"] {
        let message = terminal.run(&format!("{command} {EMAIL}"), 1).await;
        assert!(message.contains(&other) && message.contains(&format!("bob ({EMAIL})")), "{command}: {message}");
    }
    assert_eq!(team.read("/users/bob").await["disabled"], false);
    let browser = team.signed_in(ADMIN).await;
    assert!(browser.visit(&format!("/_auth/admin/sessions?user={EMAIL}")).await.expect(409).text().contains(&other));
    assert!(browser.visit("/_auth/admin/audit?user=bob").await.expect(200).text().contains(&other));
    assert_eq!(terminal.column("user list bob", "ID").await, ["bob", &other]);

    // The second deletion must not go on to the next user of that name.
    for (line, code) in [
        ("user disable bob", 0),
        ("sessions list --user bob", 0),
        ("audit --csv --user bob", 0),
        ("user delete bob", 0),
        ("user delete bob", 1),
        ("tokens list --user bob", 1),
    ] {
        let output = terminal.0.run(&line.split(' ').collect::<Vec<_>>()).await;
        assert!(output.code == Some(code) && output.stderr.contains(&other), "{line}: {output:?}");
    }
    assert_eq!(status(&team, &access).await, 200);
    assert_eq!(column(&team.trail("user=bob").await, "event"), ["user_deleted", "user_disabled", "user_created"]);
}

#[tokio::test]
async fn the_sub_that_an_app_has_finds_its_user() {
    let site = Site::start(ALLOW_DELETE, &format!("{EVERYONE}{LOCAL}{}", wiki())).await;
    let gateway = &site.gateway;
    let admin = gateway.access_token(ADMIN).await;
    let check = async |browser, id: &str| {
        let access = App::wiki(gateway).sign_in(&browser, &[]).await.string("access_token");
        let sub = gateway.api(&access, "GET /oauth/userinfo").await.expect(200).string("sub");
        assert_eq!(gateway.api(&admin, &format!("GET /user-lookup?name={sub}")).await.json()["id"], id);
        assert_eq!(gateway.api(&admin, &format!("GET /users?search={sub}")).await.json()["users"][0]["id"], id);
        assert_eq!(gateway.audit_records(&admin, &format!("user={sub}")).await[0]["user"], id);
        sub
    };

    check(gateway.signed_in(ADMIN).await, ADMIN).await;
    let before = check(site.sign_in("alice").await, "company:alice").await;
    gateway.api(&admin, "DELETE /users/company:alice").await.expect(204);
    assert_ne!(check(site.sign_in("alice").await, "company:alice").await, before);
    assert_eq!(gateway.api(&admin, &format!("GET /users?search={before}")).await.json()["users"], json!([]));
}

#[tokio::test]
async fn making_an_account_with_a_name_that_a_directory_has_gives_a_warning() {
    let (team, directory) = with_directory(&["bo", "cy"], "").await;
    let terminal = Terminal::new(&team, &team.admin);
    let warning = async |name| terminal.0.run(&["user", "add", name]).await.expect(0, name).stderr;
    assert!(warning("bo").await.contains("warning: The directory of the provider dir also has a user called bo."));
    assert!(warning("ada.x@mail.test").await.contains("also has a user"));
    assert_eq!(warning("di").await, "");

    let browser = team.signed_in(ADMIN).await;
    let invite = browser.post("/_auth/admin/users").form(&[("do", "create-user"), ("username", "cy")]);
    assert!(browser.follow(invite.await).await.expect(200).text().contains("also has a user called cy."));
    drop(directory);
    assert!(warning("ed").await.contains("could not be asked"));
}

#[tokio::test]
async fn the_list_of_sessions_names_an_app() {
    let team = Team::start(&wiki()).await;
    App::wiki(&team).sign_in(&team.signed_in(ADMIN).await, &[]).await;
    assert!(Terminal::new(&team, &team.admin).run("sessions list", 0).await.contains("app: wiki"));
}

#[tokio::test]
async fn without_the_permission_no_answer_tells_whether_a_user_or_an_email_exists() {
    let (team, _directory) = with_directory(&["cleo"], "").await;
    let (cleo, _) = from_directory(&team, "cleo").await;
    let (_, ada) = from_directory(&team, "ada").await;
    let ben = json!({ "username": "ben", "email": "ben@mail.test", "password": PASSWORD });
    team.call("POST /users", ben).await.expect(201);
    team.call("POST /service-accounts", json!({ "name": "ben" })).await.expect(201);
    let requests = [
        ("GET /sessions?user=NAME", ""),
        ("GET /tokens?user=NAME", ""),
        ("GET /audit?user=NAME", ""),
        ("GET /user-lookup?name=NAME", ""),
        ("GET /users?search=NAME", ""),
        ("GET /users/NAME", ""),
        ("PATCH /users/NAME", r#"{"disabled":true}"#),
        ("DELETE /users/NAME", ""),
        ("DELETE /users/NAME/sessions", ""),
        ("DELETE /users/NAME/tokens", ""),
        ("DELETE /users/NAME/factors", ""),
        ("POST /users/NAME/reset", "{}"),
        ("POST /users", r#"{"username":"NAME"}"#),
        ("GET /service-accounts/NAME", ""),
        ("DELETE /service-accounts/NAME/tokens/1", ""),
        ("POST /session", r#"{"username":"NAME","password":"a wrong guess"}"#),
        ("POST /session", r#"{"provider":"dir","username":"NAME","password":"a wrong guess"}"#),
        ("POST /password/forgot", r#"{"username":"NAME"}"#),
    ];
    for (line, body) in requests {
        let answer = async |name: &str| {
            let body = serde_json::from_str(&body.replace("NAME", name)).unwrap_or(Value::Null);
            let reply = call(&team, &ada, &line.replace("NAME", name), body).await;
            let text = reply.text().replace(reply.header("x-request-id").unwrap_or("NAME"), "");
            (reply.status, text.replace(name, "NAME"))
        };
        for (real, invented) in [("ben", "zia"), ("cleo", "zoe"), ("ben@mail.test", "zed@mail.test"), (&cleo, "dir:0")]
        {
            assert_eq!(answer(real).await, answer(invented).await, "{line} {body} for {real}");
        }
    }
}
