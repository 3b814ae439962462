//! The life of a password account: its policy, emailed links, registration, import and lockouts.

mod change;
mod email;
mod import;
mod lockout;
mod registration;

use serde_json::{Value, json};

use crate::support::{ADMIN, Gateway, LOCAL, Nats, PASSWORD, Reply};

const NEW: &str = "a new staple, battery";
const WRONG: &str = "not the password";
const ADA: &str = "ada@example.com";

/// `top` holds top-level keys; `rest` continues the provider's table, and may add tables.
async fn start(top: &str, rest: &str) -> Gateway {
    Gateway::start(&format!("{top}\n{LOCAL}{rest}")).await
}

async fn replicas(nats: &Nats, top: &str, rest: &str) -> (Gateway, Gateway) {
    let top = format!("public_url = 'http://app.test'\n{}{top}", nats.config());
    (start(&top, rest).await, start(&top, rest).await)
}

async fn post(gateway: &Gateway, path: &str, body: Value) -> Reply {
    gateway.post(&gateway.endpoint(path)).json(&body).await
}

async fn submit(gateway: &Gateway, path: &str, form: &[(&str, &str)]) -> Reply {
    gateway.post(&gateway.endpoint(path)).header("sec-fetch-site", "same-origin").form(form).await
}

async fn as_admin(gateway: &Gateway, method: &str, path: &str, body: Value) -> Reply {
    gateway.request(method, &gateway.endpoint(path)).bearer(&gateway.access_token(ADMIN).await).json(&body).await
}

async fn sign_in(gateway: &Gateway, username: &str, password: &str) -> Reply {
    post(gateway, "/session", json!({"username": username, "password": password})).await
}

/// Creates a user whose email is `<name>@example.com`.
async fn add(gateway: &Gateway, name: &str) {
    let body = json!({"username": name, "password": PASSWORD, "email": format!("{name}@example.com")});
    as_admin(gateway, "POST", "/users", body).await.expect(201);
}

fn token(link: &str) -> &str {
    link.split_once("token=").expect("the link has no token").1
}

async fn reset(gateway: &Gateway, link: &str, password: &str) -> Reply {
    post(gateway, "/password/reset", json!({"token": token(link), "password": password})).await
}

/// All that a stranger can compare between two replies.
fn outward(reply: &Reply) -> (u16, Vec<String>, String) {
    let text = reply.text().replace(reply.header("x-request-id").unwrap_or("\0"), "");
    (reply.status, reply.headers.keys().map(ToString::to_string).collect(), text)
}

#[track_caller]
fn assert_bad(reply: Reply, words: &str) {
    let detail = reply.expect_problem(400, "bad_request").string("detail");
    assert!(detail.contains(words), "{words:?} is not in {detail:?}");
}
