//! The usual set-up for signing in: a gateway between a real OpenID provider, named `company`, and a backend.

use super::{Backend, Client, Gateway, Nats, Oidc, Reply};

/// The default name of the session cookie.
pub const COOKIE: &str = "doorward_session";
pub const EVERYONE: &str = "admit = { everyone = true }\n";
/// Scopes with which a grant ends with the user's session at the provider.
pub const NOT_OFFLINE: &str = "scopes = [\"openid\", \"email\", \"profile\"]\n";

pub struct Site {
    pub gateway: Gateway,
    pub oidc: Oidc,
    pub backend: Backend,
}

impl Site {
    /// `top` holds top-level keys; `rest` continues the provider's table, and may add tables.
    pub async fn start(top: &str, rest: &str) -> Self {
        let mut site = Self::new(top, rest).await;
        site.gateway.restart().await;
        site
    }

    /// The same, with the gateway not yet running.
    pub async fn new(top: &str, rest: &str) -> Self {
        let gateway = Gateway::unconfigured();
        let mut site = Self { oidc: Oidc::start(&[&gateway.origin]).await, gateway, backend: Backend::start().await };
        site.configure(top, rest);
        site
    }

    /// A site on NATS, with a second replica that has the same `public_url`.
    pub async fn replicated(top: &str, rest: &str) -> (Self, Gateway, Nats) {
        let nats = Nats::start().await;
        let top = nats.config() + top;
        let site = Self::start(&top, rest).await;
        let second = site.replica(&top, rest).await;
        (site, second, nats)
    }

    pub async fn replica(&self, top: &str, rest: &str) -> Gateway {
        Gateway::start(&self.config(&format!("public_url = \"{}\"\n{top}", self.gateway.origin), rest)).await
    }

    pub fn configure(&mut self, top: &str, rest: &str) {
        self.gateway.configure(&self.config(top, rest));
    }

    fn config(&self, top: &str, rest: &str) -> String {
        format!("{top}\n{}{}{rest}", self.backend.upstream(), self.oidc.config("company"))
    }

    /// Signs in with a new client, and gives it with the page on which it ends.
    pub async fn try_sign_in(&self, account: &str) -> (Client, Reply) {
        let client = self.gateway.client();
        let page = self.oidc.sign_in(&client, "/_auth/login/company?rd=/", account).await;
        (client, page)
    }

    /// A new client that holds a session.
    pub async fn sign_in(&self, account: &str) -> Client {
        let (client, page) = self.try_sign_in(account).await;
        assert_eq!(page.echo().header("x-forwarded-user"), Some(format!("company:{account}").as_str()));
        client
    }
}
