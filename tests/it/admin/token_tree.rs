//! Tokens that were made with tokens.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::compromised::use_link;
use super::{Store, Team, call, status};
use crate::support::{ADMIN, Gateway, PASSWORD, Reply};

on_both_stores! {
    descendants_go_on_request_even_when_one_between_has_gone,
    a_token_that_makes_children_while_it_is_revoked_leaves_none,
}

#[derive(Clone)]
struct Token {
    id: String,
    secret: String,
}

async fn make(gateway: &Gateway, with: &str) -> Reply {
    call(gateway, with, "POST /tokens", json!({ "name": "made", "scopes": ["*"] })).await
}

/// Each made with the one before, and the first with `root`.
async fn line<const N: usize>(gateway: &Gateway, root: &str) -> [Token; N] {
    let mut tokens: Vec<Token> = Vec::new();
    for _ in 0..N {
        let made = make(gateway, tokens.last().map_or(root, |parent| &parent.secret)).await.expect(201);
        assert_eq!(made.json()["parent"], json!(tokens.last().map(|parent| &parent.id)));
        tokens.push(Token { id: made.string("id"), secret: made.string("token") });
    }
    std::array::from_fn(|at| tokens[at].clone())
}

async fn statuses(gateway: &Gateway, tokens: &[Token]) -> Vec<u16> {
    join_all(tokens.iter().map(|token| status(gateway, &token.secret))).await
}

async fn descendants_go_on_request_even_when_one_between_has_gone(store: Store) {
    let team = Team::on(store, "").await;
    let (tokens, others) = (line::<5>(&team, &team.admin).await, line::<1>(&team, &team.admin).await);

    team.call(&format!("DELETE /tokens/{}", tokens[2].id), Value::Null).await.expect(204);
    assert_eq!(statuses(&team, &tokens).await, [200, 200, 401, 200, 200]);
    team.call(&format!("DELETE /tokens/{}?descendants=true", tokens[1].id), Value::Null).await.expect(204);

    assert_eq!(statuses(&team, &tokens).await, [200, 401, 401, 401, 401]);
    assert_eq!(statuses(&team, &others).await, [200]);
    assert_eq!(team.trail("event=token_revoked").await.len(), 4);
}

async fn a_token_that_makes_children_while_it_is_revoked_leaves_none(store: Store) {
    let team = Team::on(store, "").await;
    let [leaked] = line(&team, &team.admin).await;
    let made = parking_lot::Mutex::new(Vec::new());
    let breed = async || {
        let mut newest = leaked.secret.clone();
        for _ in 0..100 {
            let child = make(&team, &newest).await;
            match child.status {
                201 => newest = child.string("token"),
                409 => continue,
                _ => return drop(child.expect(401)),
            }
            made.lock().push(newest.clone());
        }
    };
    let revoke = async {
        crate::support::eventually("it has children", async || made.lock().len() >= 8).await;
        team.call(&format!("DELETE /tokens/{}?descendants=true", leaked.id), Value::Null).await.expect(204);
    };

    tokio::join!(join_all((0..4).map(|_| breed())), revoke);

    for child in made.into_inner() {
        assert_eq!(status(&team, &child).await, 401);
    }
}

#[tokio::test]
async fn the_page_and_the_command_take_the_descendants_by_default() {
    let team = Team::start("").await;
    let command = Gateway::unconfigured().env("DOORWARD_URL", &team.origin).env("DOORWARD_TOKEN", &team.admin);
    let page = team.signed_in(ADMIN).await.post("/_auth/admin/tokens").header("sec-fetch-site", "same-origin");

    for (way, child) in [
        ("revoke-token", 401),
        ("deactivate-token", 401),
        ("tokens revoke", 401),
        ("tokens deactivate", 401),
        ("tokens revoke --keep-descendants", 200),
    ] {
        let tokens = line::<2>(&team, &team.admin).await;
        if way.starts_with("tokens") {
            command.run(&way.split(' ').chain([&*tokens[0].id]).collect::<Vec<_>>()).await.expect(0, "");
        } else {
            page.clone().form(&[("do", way), ("id", &tokens[0].id)]).await.expect(200);
        }
        assert_eq!(statuses(&team, &tokens).await, [401, child], "{way}");
    }
}

#[tokio::test]
async fn all_of_a_users_tokens_are_revoked_by_themselves_or_by_an_admin() {
    let team = Team::start("").await;
    let command = Gateway::unconfigured().env("DOORWARD_URL", &team.origin).env("DOORWARD_TOKEN", &team.admin);
    team.add_user("ana", &[]).await;
    let (ana, admins) = (team.access_token("ana").await, line::<1>(&team, &team.admin).await);

    let tokens = line::<2>(&team, &ana).await;
    for other in [ADMIN, "nobody"] {
        call(&team, &ana, &format!("DELETE /users/{other}/tokens"), Value::Null).await.expect(403);
    }
    call(&team, &ana, "DELETE /users/ana/tokens", Value::Null).await.expect(204);
    assert_eq!(statuses(&team, &tokens).await, [401, 401]);

    let tokens = line::<2>(&team, &ana).await;
    command.run(&["tokens", "revoke", "--user", "ana"]).await.expect(0, "revoked");
    assert_eq!(statuses(&team, &tokens).await, [401, 401]);
    assert_eq!(statuses(&team, &admins).await, [200]);
}

#[tokio::test]
async fn a_link_goes_with_the_descendants_of_the_token_that_made_it() {
    let team = Team::start("").await;
    for (name, query, expected) in [("ana", "", 204), ("bo", "?descendants=true", 400)] {
        let [parent, child] = line(&team, &team.admin).await;
        let invited = call(&team, &child.secret, "POST /users", json!({ "username": name })).await.expect(201);
        team.call(&format!("DELETE /tokens/{}{query}", parent.id), Value::Null).await.expect(204);
        use_link(&team, &invited.string("link"), PASSWORD).await.expect(expected);
    }
}
