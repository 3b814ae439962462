//! k8shell's Identity as the authority: two replicas on real NATS, and the mock in tests/peers/identity.js.

mod api;
pub mod clients;
mod faults;
mod generated;
mod locks;
mod set_up;
mod web;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use crate::support::{Backend, Client, Gateway, Nats, PASSWORD, Peer, Reply, free_port};

const COOKIE: &str = "k8shell-session";
const GITHUB: &str = "idp.k8shell.io/github";
const SERVICE_TOKEN: &str = "service-token-1";
const NO_CALLS: [&str; 0] = [];

const POLICY: &str = r#"
jwt_header = "X-Jwt"

[headers]
X-Org = "org"
X-Uid = "uid"

[roles]
analyst = ["reports:read", "reports:write"]

[[routes]]
path = "/reports/*"
methods = ["GET"]
upstream = "app"
permission = "reports:read"

[[routes]]
path = "/reports/*"
upstream = "app"
permission = "reports:write"

[[routes]]
path = "/*"
upstream = "app"
"#;

/// It knows `alice`, an analyst, and `bob`, who has no role.
struct Identity {
    port: u16,
    peer: Peer,
}

impl Identity {
    /// `tls` is `null`, or has a `certificate` and a `key`.
    async fn start(tls: Value) -> Self {
        let port = free_port();
        let arguments = json!({ "port": port, "pagePort": free_port(), "tls": tls });
        let identity = Self { port, peer: Peer::start("identity.js", &arguments, &[]).await };
        identity.user("alice", json!({ "roles": ["analyst"], "password": PASSWORD })).await;
        identity.user("bob", json!({ "password": PASSWORD })).await;
        identity
    }

    async fn command(&self, name: &str) -> Value {
        self.peer.call(name, json!({})).await
    }

    async fn set(&self, settings: Value) {
        self.peer.call("set", settings).await;
    }

    async fn user(&self, username: &str, changes: Value) {
        self.peer.call("user", json!({ "username": username, "changes": changes })).await;
    }

    /// `public` or `sec1`, as PEM.
    async fn key(&self, form: &str) -> String {
        text(&self.command("keys").await[form])
    }

    async fn jwt(&self, username: &str, changes: Value) -> String {
        text(&self.peer.call("sign", json!({ "username": username, "changes": changes })).await)
    }

    async fn token(&self, username: &str, scopes: &[&str]) -> String {
        let name = format!("script {}", fastrand::u32(..));
        text(&self.peer.call("createToken", json!({ "username": username, "name": name, "scopes": scopes })).await)
    }

    /// Revokes a token without the gateway's knowing.
    async fn revoke(&self, token: &str) {
        self.peer.call("revokeToken", json!({ "token": token })).await;
    }

    /// The calls since the last look, each with its `name`, `request`, `authorization`, `peer` and `hasDeadline`.
    async fn take_calls(&self) -> Vec<Value> {
        serde_json::from_value(self.command("takeCalls").await).unwrap()
    }

    /// The names of the calls since the last look.
    async fn calls(&self) -> Vec<String> {
        self.take_calls().await.iter().map(|call| text(&call["name"])).collect()
    }
}

pub struct Cluster {
    pub a: Gateway,
    b: Gateway,
    identity: Identity,
    backend: Backend,
    nats: Nats,
}

impl Cluster {
    /// `more` continues `[k8shell]`, and may add tables. Both replicas have A's `public_url`.
    pub async fn start(more: &str) -> Self {
        let (identity, nats, backend) = tokio::join!(Identity::start(Value::Null), Nats::start(), Backend::start());
        let (mut a, key) = (Gateway::unconfigured(), identity.key("public").await);
        let table = k8shell_table(&format!("http://127.0.0.1:{}", identity.port));
        let config =
            format!("public_url = \"{}\"\n{}{}{POLICY}{table}{more}", a.origin, nats.config(), backend.upstream());
        a.configure(&config);
        let start = |gateway: Gateway| gateway.file("token", SERVICE_TOKEN).file("identity.pem", &key).started();
        let (a, b) = tokio::join!(start(a), start(Gateway::new(&config)));
        Self { a, b, identity, backend, nats }
    }

    fn replicas(&self) -> [&Gateway; 2] {
        [&self.a, &self.b]
    }

    /// Goes from `start` through the provider's page, and gives the callback's URL without visiting it.
    async fn authorize(&self, client: &Client, start: &str, account: &str) -> String {
        let page = client.visit(start).await.expect(302).location();
        client.visit(&format!("{page}&account={account}")).await.expect(302).location()
    }

    async fn try_sign_in(&self, account: &str) -> (Client, Reply) {
        let client = self.a.client();
        let callback = self.authorize(&client, &format!("/api/v1/auth/login?provider={GITHUB}"), account).await;
        let reply = client.visit(&callback).await;
        (client, reply)
    }

    /// A new client that holds a session, and has not used it yet.
    async fn sign_in(&self, account: &str) -> Client {
        let (client, reply) = self.try_sign_in(account).await;
        reply.expect(303);
        client
    }

    /// Clients whose sessions hold expired JWTs. The calls so far are forgotten.
    async fn expired_sessions<const N: usize>(&self, accounts: [&str; N]) -> [Client; N] {
        self.identity.set(json!({ "lifetimes": vec![3; N] })).await;
        let mut clients = Vec::new();
        for account in accounts {
            clients.push(self.sign_in(account).await);
        }
        self.identity.command("outlastShortJwts").await;
        self.identity.take_calls().await;
        std::array::from_fn(|at| clients[at].clone())
    }
}

fn k8shell_table(url: &str) -> String {
    let files = "service_token = { file = \"token\" }\npublic_key = { file = \"identity.pem\" }";
    format!("\n[k8shell]\nurl = \"{url}\"\n{files}\n")
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("not a string: {value}")).into()
}

fn claims_of(jwt: &str) -> Value {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(jwt.split('.').nth(1).unwrap()).unwrap()).unwrap()
}

fn epoch() -> u64 {
    jsonwebtoken::get_current_timestamp()
}

/// Asserts an error in the shape that k8shell's clients read, and gives its message.
#[track_caller]
fn refused(reply: Reply, status: u16) -> String {
    let reply = reply.expect(status);
    let message = reply.string("msg");
    assert_eq!(reply.json(), json!({ "status": status, "msg": message }));
    assert_eq!(reply.header("content-type"), Some("application/json"));
    assert!(!message.is_empty());
    message
}

/// Asserts that the backend was reached on behalf of `user`.
#[track_caller]
fn passed(reply: Reply, user: &str) {
    assert_eq!(reply.echo().header("x-forwarded-user"), Some(user));
}
