//! Taking oauth2-proxy's place: importing its set-up, and running the result.

mod access;
mod alpha;
mod endpoints;
mod headers;
mod import;
mod side_by_side;

use serde_json::{Value, json};

use crate::support::{Backend, CLIENT_SECRET, Client, Gateway, Peer, Reply, free_port};

/// An import that succeeded, and whose config passed `check`.
struct Imported {
    config: toml::Value,
    text: String,
    notes: String,
}

impl Imported {
    async fn by(gateway: &Gateway, arguments: &[&str]) -> Self {
        let output = gateway.run(&[&["import", "oauth2-proxy"], arguments].concat()).await;
        assert_eq!(output.code, Some(0), "{arguments:?}: {output:?}");
        std::fs::write(gateway.dir().join("config.toml"), &output.stdout).unwrap();
        let check = gateway.run(&["check"]).await;
        assert_eq!(check.code, Some(0), "{}\n{check:?}", output.stdout);
        Self { config: toml::from_str(&output.stdout).unwrap(), text: output.stdout, notes: output.stderr }
    }

    /// The value at a dotted path, or `null`.
    fn get(&self, path: &str) -> Value {
        json!(path.split('.').try_fold(&self.config, |value, key| value.get(key)))
    }

    #[track_caller]
    fn expect_note(&self, parts: &[&str]) {
        let found = self.notes.lines().any(|line| parts.iter().all(|part| line.contains(part)));
        assert!(found, "no warning has {parts:?}:\n{}", self.notes);
    }
}

fn holding(file: impl AsRef<[u8]>) -> Gateway {
    Gateway::unconfigured().file("old.cfg", file)
}

async fn import(file: &str) -> Imported {
    Imported::by(&holding(file), &["old.cfg"]).await
}

/// The message of an import that must fail, and print no config.
async fn refusal(gateway: &Gateway, arguments: &[&str]) -> String {
    let output = gateway.run(&[&["import", "oauth2-proxy"], arguments].concat()).await;
    assert_eq!((output.code, output.stdout.as_str()), (Some(2), ""), "{arguments:?}: {output:?}");
    output.stderr
}

/// Imports `file`, with this gateway's address added, and runs the result untouched.
async fn move_in(gateway: &mut Gateway, file: &str) -> Imported {
    let (port, origin) = (gateway.port, &gateway.origin);
    let address = format!("http_address = \"127.0.0.1:{port}\"\nredirect_url = \"{origin}/oauth2/callback\"\n");
    std::fs::write(gateway.dir().join("old.cfg"), address + file).unwrap();
    let imported = Imported::by(gateway, &["old.cfg"]).await;
    gateway.configure(&imported.text);
    gateway.restart().await;
    imported
}

/// A real OpenID provider that knows only oauth2-proxy's callback URL, and a gateway with an imported config.
struct Moved {
    gateway: Gateway,
    backend: Backend,
    provider: Peer,
    issuer: String,
}

impl Moved {
    async fn start(options: &str) -> Self {
        let (gateway, port) = (Gateway::unconfigured(), free_port());
        let arguments = json!({ "port": port, "endpoints": [gateway.url("/oauth2")] });
        let provider = Peer::start("provider.js", &arguments, &[("CLIENT_SECRET", CLIENT_SECRET)]).await;
        let issuer = format!("http://localhost:{port}");
        let mut moved = Self { gateway, backend: Backend::start().await, provider, issuer };
        moved.account("u-1", "alice@example.com", true, &["staff", "ops"]).await;
        moved.import(options).await;
        moved
    }

    async fn import(&mut self, options: &str) -> Imported {
        let (issuer, upstream) = (&self.issuer, &self.backend.url);
        let file = format!(
            "provider = 'oidc'\noidc_issuer_url = '{issuer}'\nclient_id = 'doorward'\nclient_secret = '{CLIENT_SECRET}'\n\
             upstreams = '{upstream}'\n{options}"
        );
        move_in(&mut self.gateway, &file).await
    }

    async fn account(&self, sub: &str, email: &str, is_verified: bool, groups: &[&str]) {
        let name = email.split('@').next();
        let claims =
            json!({ "preferred_username": name, "email": email, "email_verified": is_verified, "groups": groups });
        self.provider.call("account", json!({ "sub": sub, "claims": claims })).await;
    }

    /// Follows a navigation through the provider's page, and gives the page on which it ends.
    async fn finish(&self, client: &Client, first: Reply, account: &str) -> Reply {
        let page = client.follow(first).await;
        if !page.url.as_str().starts_with(&self.issuer) {
            return page;
        }
        client.follow(client.post(page.expect(200).url.as_str()).form(&[("account", account)]).await).await
    }

    async fn try_sign_in(&self, account: &str) -> (Client, Reply) {
        let client = self.gateway.client();
        let page = self.finish(&client, client.visit("/oauth2/start").await, account).await;
        (client, page)
    }

    async fn sign_in(&self, account: &str) -> Client {
        let (client, page) = self.try_sign_in(account).await;
        page.echo();
        client
    }

    /// The access token and the ID token that the provider issued last.
    async fn tokens(&self) -> (String, String) {
        let seen = self.provider.call("seen", json!({})).await;
        let all: Vec<String> = serde_json::from_value(seen["tokens"].clone()).unwrap();
        let [.., access, _, id] = &all[..] else { panic!("no tokens were issued") };
        (access.clone(), id.clone())
    }
}
