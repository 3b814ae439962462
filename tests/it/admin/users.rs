//! An admin's changes to users, and where and when they hold.

use serde_json::{Value, json};

use super::{ALLOW_DELETE, ANALYST, Store, Team, call, column, link_token, session_id, sign_in, status};
use crate::support::{ADMIN, Backend, PASSWORD, Socket, eventually};

on_both_stores! {
    an_admin_creates_and_edits_a_user,
    disabling_ends_sessions_for_good_and_stops_tokens_until_enabled,
    a_deleted_users_name_is_never_used_again,
    a_deactivated_token_is_kept_and_can_work_again,
    the_last_admin_cannot_be_removed,
    of_two_admins_who_remove_each_other_at_once_one_remains,
    the_master_secret_lets_a_locked_out_admin_back_in,
}

async fn an_admin_creates_and_edits_a_user(store: Store) {
    let team = Team::on(store, ANALYST).await;
    let new = json!({ "username": "alice", "password": PASSWORD, "email": "alice@example.com" });
    let created = team.call("POST /users", new).await.expect(201).json();
    assert_eq!((&created["id"], &created["roles"]), (&json!("alice"), &json!(["user"])));
    assert_eq!(team.read("/users/alice").await, created);
    let alice = team.access_token("alice").await;

    team.change("alice", json!({ "roles": ["analyst"], "email": "a@example.org" })).await.expect(200);

    let me = call(&team, &alice, "GET /user", Value::Null).await.expect(200).json();
    assert_eq!((&me["email"], &me["roles"]), (&json!("a@example.org"), &json!(["analyst", "user"])));
    assert!(me["permissions"].as_array().unwrap().contains(&json!("reports:read")), "{me}");
    for taken in [json!({ "username": "ALICE" }), json!({ "username": "bob", "email": "A@example.org" })] {
        team.call("POST /users", taken).await.expect_problem(409, "conflict");
    }
    team.call("POST /users", json!({ "username": "bob", "email": "alice@example.com" })).await.expect(201);
    for (field, value) in [
        ("roles", json!(["wizard"])),
        ("email", json!("no at sign")),
        ("disabled", json!("yes")),
        ("username", json!("x")),
    ] {
        let refused = team.change("alice", json!({ field: value })).await.expect_problem(400, "bad_request");
        assert!(refused.string("detail").contains(field), "{refused:?}");
    }
    team.change("nobody", json!({ "disabled": true })).await.expect_problem(404, "not_found");
}

async fn disabling_ends_sessions_for_good_and_stops_tokens_until_enabled(store: Store) {
    let team = Team::on(store, "").await;
    team.add_user("alice", &[]).await;
    let ((access, refresh), browser) = (team.token_pair("alice").await, team.signed_in("alice").await);
    let (_, token) = team.personal_token("alice", &["*"]).await;
    let statuses = async || {
        let refreshed = call(&team, "", "POST /session/refresh", json!({ "refresh_token": refresh })).await.status;
        let sessions = [status(&team, &access).await, browser.get("/").await.status, refreshed];
        (sessions, status(&team, &token).await, sign_in(&team, "alice").await.status)
    };
    assert_eq!(statuses().await, ([200; 3], 200, 200));

    team.change("alice", json!({ "disabled": true })).await.expect(200);
    assert_eq!(statuses().await, ([401; 3], 401, 401));

    team.change("alice", json!({ "disabled": false })).await.expect(200);
    assert_eq!(statuses().await, ([401; 3], 200, 200));
}

#[tokio::test]
async fn deleting_is_off_by_default() {
    let team = Team::start("").await;
    team.add_user("alice", &[]).await;

    let refused = team.call("DELETE /users/alice", Value::Null).await.expect_problem(403, "auth_forbidden");

    assert!(refused.string("detail").contains("accounts.allow_delete"));
    sign_in(&team, "alice").await.expect(200);
}

async fn a_deleted_users_name_is_never_used_again(store: Store) {
    let team = Team::on(store, ALLOW_DELETE).await;
    team.add_user("alice", &[]).await;
    team.change("alice", json!({ "email": "alice@example.com" })).await.expect(200);
    let (access, (_, token)) = (team.access_token("alice").await, team.personal_token("alice", &["*"]).await);

    team.call("DELETE /users/alice", Value::Null).await.expect(204);

    assert_eq!(
        [status(&team, &access).await, status(&team, &token).await, sign_in(&team, "alice").await.status],
        [401; 3]
    );
    team.change("alice", json!({ "disabled": false })).await.expect(404);
    assert_eq!(column(&team.pages("/users?", "users").await.concat(), "id"), [ADMIN]);
    assert_eq!(team.read("/tokens?all=true").await["tokens"], json!([]));
    team.call("POST /users", json!({ "username": "Alice" })).await.expect_problem(409, "conflict");
    team.call("POST /users", json!({ "username": "alice2", "email": "alice@example.com" })).await.expect(201);
    assert_eq!(team.trail("user=alice&event=token_created").await.len(), 1);
}

async fn a_deactivated_token_is_kept_and_can_work_again(store: Store) {
    let team = Team::on(store, "").await;
    team.add_user("alice", &[]).await;
    let (id, token) = team.personal_token("alice", &["*"]).await;

    for (active, expected) in [(true, 200), (false, 401), (true, 200)] {
        team.call(&format!("PATCH /tokens/{id}"), json!({ "active": active })).await.expect(200);
        assert_eq!(status(&team, &token).await, expected);
        assert_eq!(team.read("/tokens?user=alice").await["tokens"][0]["active"], active);
    }
}

async fn the_last_admin_cannot_be_removed(store: Store) {
    let team = Team::on(store, ALLOW_DELETE).await;
    // Neither of these could sign in, so neither counts.
    team.call("POST /users", json!({ "username": "invited", "roles": ["admin"] })).await.expect(201);
    team.add_user("second", &["admin"]).await;
    team.change("second", json!({ "disabled": true })).await.expect(200);

    team.change(ADMIN, json!({ "roles": [] })).await.expect_problem(409, "conflict");
    team.change(ADMIN, json!({ "disabled": true })).await.expect_problem(409, "conflict");
    team.call("DELETE /users/admin", Value::Null).await.expect_problem(409, "conflict");

    team.change("second", json!({ "disabled": false })).await.expect(200);
    team.change(ADMIN, json!({ "roles": [] })).await.expect(200);
    team.call("GET /users", Value::Null).await.expect(403);
}

async fn of_two_admins_who_remove_each_other_at_once_one_remains(store: Store) {
    let team = Team::on(store, "").await;
    let replica = if team.nats.is_some() { Some(team.replica().await) } else { None };
    let there = replica.as_ref().unwrap_or(&team);
    team.add_user("second", &["admin"]).await;
    let second = team.access_token("second").await;

    for _ in 0..10 {
        let demote = || json!({ "roles": [] });
        let (one, other) =
            tokio::join!(team.change("second", demote()), call(there, &second, "PATCH /users/admin", demote()));
        let (winner, loser) = match (one.status, other.status) {
            (200, 403 | 409) => (&team.admin, "second"),
            (403 | 409, 200) => (&second, ADMIN),
            _ => panic!("{one:?}\n{other:?}"),
        };
        call(&team, winner, &format!("PATCH /users/{loser}"), json!({ "roles": ["admin"] })).await.expect(200);
        eventually("both are admins again", async || {
            call(there, &second, "GET /keys", Value::Null).await.status == 200
        })
        .await;
    }
}

#[tokio::test]
async fn someone_who_manages_users_cannot_reach_above_their_own_roles() {
    let team = Team::start(&format!("{ALLOW_DELETE}roles.helpdesk = [\"admin:users\"]")).await;
    for (name, roles) in [("helen", &["helpdesk"][..]), ("second", &["admin"]), ("alice", &[])] {
        team.add_user(name, roles).await;
    }
    let helen = team.access_token("helen").await;

    for (line, body, expected) in [
        ("PATCH /users/helen", json!({ "roles": ["admin"] }), 403),
        ("POST /users", json!({ "username": "new", "roles": ["admin"] }), 403),
        ("PATCH /users/second", json!({ "email": "helen@example.com" }), 403),
        ("POST /users/second/reset", Value::Null, 403),
        ("DELETE /users/second", Value::Null, 403),
        ("PATCH /users/alice", json!({ "roles": ["helpdesk"] }), 200),
    ] {
        call(&team, &helen, line, body).await.expect(expected);
    }
}

#[tokio::test]
async fn a_user_without_the_login_permission_cannot_sign_in() {
    let team = Team::start("roles.user = []\nroles.staff = [\"login\"]").await;
    team.add_user("alice", &[]).await;
    sign_in(&team, "alice").await.expect_problem(403, "auth_forbidden");
    let form = [("username", "alice"), ("password", PASSWORD)];
    assert!(team.post("/_auth/login").form(&form).await.expect(403).set_cookies().is_empty());

    team.change("alice", json!({ "roles": ["staff"] })).await.expect(200);
    let access = team.access_token("alice").await;
    assert_eq!(status(&team, &access).await, 200);

    team.change("alice", json!({ "roles": [] })).await.expect(200);
    assert!(matches!(status(&team, &access).await, 401 | 403));
}

#[tokio::test]
async fn roles_may_be_cached_until_they_change() {
    let mut team = Team::start(ANALYST).await;
    let first = team.call("GET /roles", Value::Null).await.expect(200);
    assert_eq!((&first.json()["analyst"], &first.json()["admin"]), (&json!(["reports:read"]), &json!(["*"])));
    assert_eq!(first.header("cache-control"), Some("private, max-age=300"));
    let tag = first.header("etag").unwrap();
    let ask = team.get("/_auth/roles").bearer(&team.admin);

    for known in [tag.to_owned(), format!("\"other\", W/{tag}")] {
        let again = ask.clone().header("if-none-match", known).await.expect(304);
        assert_eq!((again.header("etag"), again.body.len()), (Some(tag), 0));
    }
    team.get("/_auth/roles").header("if-none-match", tag).await.expect(401);

    team.gateway.configure(&team.config.replace("reports:read", "reports:*"));
    team.log_line(&["reloaded"]).await;
    assert_eq!(ask.header("if-none-match", tag).await.expect(200).json()["analyst"], json!(["reports:*"]));
}

async fn the_master_secret_lets_a_locked_out_admin_back_in(store: Store) {
    let team = Team::on(store, "").await;
    team.add_user("alice", &[]).await;
    team.change("alice", json!({ "disabled": true })).await.expect(200);
    let password = "a brand new password";

    for name in ["alice", "newcomer", ADMIN] {
        let printed = team.run(&["user", "recover", name]).await;
        assert_eq!(printed.code, Some(0), "{printed:?}");
        let reset = json!({ "token": link_token(&printed.stdout), "password": password });
        call(&team, "", "POST /password/reset", reset.clone()).await.expect(204);
        call(&team, "", "POST /password/reset", reset).await.expect(400);

        let pair =
            call(&team, "", "POST /session", json!({ "username": name, "password": password })).await.expect(200);
        let trail = call(&team, &pair.string("access_token"), "GET /audit?event=admin_recovered", Value::Null).await;
        assert_eq!(trail.expect(200).json()["records"][0]["user"], name);
    }
    assert_eq!(status(&team, &team.admin).await, 401);

    let other_secret = "another-master-secret-0123456789abcdefgh";
    let stranger = crate::support::Gateway::new(&team.config).env("DOORWARD_SECRET", other_secret);
    let printed = stranger.run(&["user", "recover", ADMIN]).await;
    let reset = json!({ "token": link_token(&printed.stdout), "password": PASSWORD });
    call(&team, "", "POST /password/reset", reset).await.expect(400);
}

#[tokio::test]
async fn a_change_at_one_replica_holds_at_another_and_closes_that_users_streams() {
    let backend = Backend::start().await;
    let route = "[[routes]]\nupstream = \"app\"\npermission = \"reports:read\"";
    let team = Team::on(Store::Nats, &format!("{ALLOW_DELETE}{ANALYST}{}{route}", backend.upstream())).await;
    let other = team.replica().await;
    let open = async |token: &str| {
        let mut socket =
            Socket::open(other.port, "/feed", &[("authorization", &format!("Bearer {token}"))]).await.unwrap();
        assert!(socket.echoes().await);
        socket
    };
    let mut bystander = open(&team.admin).await;

    // What the user's session and their token get afterwards.
    let cases = [
        ("PATCH /users/$USER", json!({ "disabled": true }), [401, 401]),
        ("PATCH /users/$USER", json!({ "roles": [] }), [403, 403]),
        ("DELETE /users/$USER", Value::Null, [401, 401]),
        ("DELETE /users/$USER/sessions", Value::Null, [401, 200]),
        ("DELETE /sessions/$SESSION", Value::Null, [401, 200]),
        ("DELETE /tokens/$TOKEN", Value::Null, [200, 401]),
        ("PATCH /tokens/$TOKEN", json!({ "active": false }), [200, 401]),
    ];
    for (number, (line, body, afterwards)) in cases.into_iter().enumerate() {
        let user = team.add_user(&format!("user{number}"), &["analyst"]).await;
        let (access, (id, token)) = (team.access_token(&user).await, team.personal_token(&user, &["*"]).await);
        let streams = [(open(&access).await, &access), (open(&token).await, &token)];
        let line =
            line.replace("$USER", &user).replace("$SESSION", &session_id(&team, &access).await).replace("$TOKEN", &id);

        assert!(team.call(&line, body).await.status < 300, "{line}");

        for ((mut socket, credential), expected) in streams.into_iter().zip(afterwards) {
            if expected == 200 {
                assert!(socket.echoes().await, "{line}");
            } else {
                socket.closed().await;
            }
            assert_eq!(status(&other, credential).await, expected, "{line}");
        }
    }
    assert!(bystander.echoes().await);
}
