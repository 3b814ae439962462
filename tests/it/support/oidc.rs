//! A real OpenID provider. tests/peers/provider.js lists its settings.

use serde::Deserialize;
use serde_json::{Value, json};

use super::peer::Peer;
use super::{Client, Reply, eventually, free_port};

/// Has characters that HTTP Basic client authentication must form-encode.
pub const CLIENT_SECRET: &str = "client+secret:with%odd/characters-0123456789";

pub struct Oidc {
    pub issuer: String,
    peer: Peer,
}

/// What the provider has seen so far.
#[derive(Debug, Deserialize)]
pub struct Seen {
    /// Codes exchanged.
    pub sign_ins: usize,
    /// Refresh tokens exchanged.
    pub refreshes: usize,
    /// Token requests that it refused.
    pub refusals: usize,
    /// Token requests that `hold` has stopped.
    pub held: usize,
    pub client_auth: Option<String>,
    /// Every access, refresh and ID token issued, in that order for each exchange.
    pub tokens: Vec<String>,
    /// The outcome of each back-channel logout sent.
    pub logouts: Vec<String>,
}

impl Oidc {
    /// Starts with the accounts `alice` and `bob`, and a client for gateways at these origins. Back-channel logouts
    /// go to the first.
    pub async fn start(origins: &[&str]) -> Self {
        let port = free_port();
        let endpoints: Vec<_> = origins.iter().map(|origin| format!("{origin}/_auth")).collect();
        let arguments = json!({ "port": port, "endpoints": endpoints });
        let peer = Peer::start("provider.js", &arguments, &[("CLIENT_SECRET", CLIENT_SECRET)]).await;
        let oidc = Self { issuer: format!("http://localhost:{port}"), peer };
        for name in ["alice", "bob"] {
            let email = format!("{name}@example.com");
            oidc.account(name, json!({ "preferred_username": name, "email": email, "email_verified": true })).await;
        }
        oidc
    }

    /// The table `[providers.NAME]`, which still needs its `admit`.
    pub fn config(&self, name: &str) -> String {
        let client = format!("client_id = \"doorward\"\nclient_secret = \"{CLIENT_SECRET}\"");
        format!("\n[providers.{name}]\nkind = \"oidc\"\nissuer = \"{}\"\n{client}\n", self.issuer)
    }

    /// Creates or replaces an account. `null` removes it.
    pub async fn account(&self, sub: &str, claims: Value) {
        self.peer.call("account", json!({ "sub": sub, "claims": claims })).await;
    }

    pub async fn set(&self, settings: Value) {
        self.peer.call("set", settings).await;
    }

    pub async fn seen(&self) -> Seen {
        serde_json::from_value(self.peer.call("seen", json!({})).await).unwrap()
    }

    pub async fn wait_until_holding(&self) {
        eventually("a token request reaches the provider", async || self.seen().await.held > 0).await;
    }

    /// A JWT with these claims, leaving out those that are `null`.
    pub async fn sign(&self, signer: &str, typ: &str, claims: &Value) -> String {
        let jwt = self.peer.call("sign", json!({ "signer": signer, "typ": typ, "claims": claims })).await;
        jwt.as_str().unwrap().into()
    }

    pub async fn rotate_key(&self) {
        self.peer.call("rotateKey", json!({})).await;
    }

    /// Replaces the signing key, and keeps its `kid`.
    pub async fn replace_key(&self) {
        self.peer.call("replaceKey", json!({})).await;
    }

    /// Sets more of the client's metadata.
    pub async fn register(&self, metadata: Value) {
        self.peer.call("register", metadata).await;
    }

    /// Refuses connections until [`Self::up`].
    pub async fn down(&self) {
        self.peer.call("down", json!({})).await;
    }

    pub async fn up(&self) {
        self.peer.call("up", json!({})).await;
    }

    /// Navigates to `url`, signs in at the provider if it asks, and gives the callback URL without visiting it.
    /// An empty account cancels the sign-in.
    pub async fn authorize(&self, client: &Client, url: &str, account: &str) -> String {
        let mut reply = client.visit(url).await;
        for _ in 0..20 {
            if reply.status == 200 && reply.url.as_str().starts_with(&self.issuer) {
                reply = client.post(reply.url.as_str()).form(&[("account", account)]).await;
            }
            let next = reply.location();
            if next.contains("/callback?") {
                return next;
            }
            reply = client.visit(&next).await;
        }
        panic!("a redirect loop: {reply:?}");
    }

    /// Navigates to `url`, and gives the page on which that ends, with or without a visit to the provider.
    pub async fn sign_in_if_asked(&self, client: &Client, url: &str, account: &str) -> Reply {
        let page = client.navigate(url).await;
        if page.url.as_str().starts_with(&self.issuer) {
            self.sign_in(client, page.url.as_str(), account).await
        } else {
            page
        }
    }

    /// Navigates to `url`, signs in, and gives the page on which the navigation ends.
    pub async fn sign_in(&self, client: &Client, url: &str, account: &str) -> Reply {
        client.navigate(&self.authorize(client, url, account).await).await
    }
}
