//! Kerberos, against MIT's KDC.

mod lapse;
pub mod realm;
mod refusals;
mod sessions;
mod sign_in;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use crate::support::{Backend, EVERYONE, Gateway, Nats, PASSWORD, Reply};
use realm::Realm;

const ANA: &str = "corp:ana@EXAMPLE.TEST";
const ROUTES: &str = r#"
[[routes]]
path = "/api/*"
upstream = "app"
allow = ["session", "negotiate"]

[[routes]]
path = "/*"
upstream = "app"
"#;

struct Site {
    realm: Realm,
    gateway: Gateway,
    backend: Backend,
}

impl Site {
    async fn start() -> Self {
        Self::with("", EVERYONE).await
    }

    async fn with(top: &str, rules: &str) -> Self {
        let (realm, backend) = (Realm::start().await, Backend::start().await);
        let gateway = realm.gateway(realm.port, top, &format!("{rules}{}{ROUTES}", backend.upstream()));
        Self { gateway: gateway.started().await, realm, backend }
    }

    async fn replicated() -> (Self, Gateway, Nats) {
        let nats = Nats::start().await;
        let site = Self::with(&nats.config(), EVERYONE).await;
        let top = format!("public_url = \"{}\"\n{}", site.gateway.origin, nats.config());
        let rest = format!("{EVERYONE}{}{ROUTES}", site.backend.upstream());
        let second = site.realm.gateway(site.realm.port, &top, &rest).started().await;
        (site, second, nats)
    }

    /// Shows a new ticket from the cache on a route.
    async fn show_ticket(&self) -> Reply {
        show(&self.gateway, &self.realm.negotiate().await).await
    }
}

async fn show(gateway: &Gateway, authorization: &str) -> Reply {
    gateway.get("/api/x").header("authorization", authorization).await
}

async fn try_password(gateway: &Gateway, username: &str, password: &str) -> Reply {
    gateway.post("/_auth/session").json(&json!({ "username": username, "password": password })).await
}

async fn sign_in(gateway: &Gateway, username: &str) -> Reply {
    try_password(gateway, username, PASSWORD).await
}

async fn refresh(gateway: &Gateway, pair: &Reply) -> Reply {
    gateway.post("/_auth/session/refresh").json(&json!({ "refresh_token": pair.string("refresh_token") })).await
}

async fn use_pair(gateway: &Gateway, pair: &Reply) -> Reply {
    gateway.get("/").bearer(&pair.string("access_token")).await
}

fn claims(pair: &Reply) -> Value {
    let payload = URL_SAFE_NO_PAD.decode(pair.string("access_token").split('.').nth(1).unwrap());
    serde_json::from_slice(&payload.unwrap()).unwrap()
}

fn token_of(authorization: &str) -> Vec<u8> {
    STANDARD.decode(authorization.strip_prefix("Negotiate ").unwrap()).unwrap()
}

fn header_of(token: &[u8]) -> String {
    format!("Negotiate {}", STANDARD.encode(token))
}

fn position(bytes: &[u8], part: &[u8]) -> Option<usize> {
    bytes.windows(part.len()).position(|own| own == part)
}

#[track_caller]
fn assert_says(reply: Reply, (status, code): (u16, &str), words: &str) {
    let detail = reply.expect_problem(status, code).string("detail");
    assert!(detail.contains(words), "{detail:?} lacks {words:?}");
}

const INVALID: (u16, &str) = (401, "auth_invalid");
const UNAVAILABLE: (u16, &str) = (503, "provider_unavailable");
