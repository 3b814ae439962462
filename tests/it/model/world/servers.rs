//! Doorward and the servers around it, and what an operator does to them.

use serde_json::{Value, json};

use crate::backends::ISSUER;
use crate::faults::relay::Relay;
use crate::kerberos::realm::Realm;
use crate::ldap::servers::{BASE, Directory, person};
use crate::model::User;
use crate::oauth_server::wiki;
use crate::support::{EVERYONE, Gateway, LOCAL, Nats, Oidc, PASSWORD, SECRET, sleep};

pub const OTHER_HOST: &str = "wiki.test";
pub const API: &str = "api";
/// In seconds.
pub const TOKEN_LIFETIME: u32 = 2;

const SETTINGS: &str = "
trusted_proxies = ['127.0.0.1/32']
forward_auth.ingress = 'traefik'
roles.helpdesk = ['admin:users']
accounts.allow_delete = true
session.refresh_grace = '0s'
limits = { login_attempts = 1000, sign_in_rate = '100000/1m', api_rate = '100000/1m', bad_credential_rate = '100000/1m' }
";

const ROUTES: &str = "
[upstreams.app]
servers = ['builtin:whoami']
audience = 'api'
jwt_header = 'X-Assertion'

[[routes]]
path = '/strong'
upstream = 'app'
require = 'second_factor'

[[routes]]
path = '/api'
upstream = 'app'
allow = ['session', 'token', 'negotiate']

[[routes]]
upstream = 'app'
";

/// An app, one that calls the API, and the API's own. Tokens for the API do not expire during a test.
fn clients() -> String {
    let for_api = |id| wiki().replace("clients.wiki", id) + &format!("audiences = ['{API}']\ntoken_lifetime = '1h'\n");
    let with_devices = wiki() + "device_flow = true\nrefresh_lifetime = '90d'\n";
    format!("{with_devices}{}{}exchange_from = ['app']", for_api("clients.shop"), for_api("clients.backend"))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Store {
    Nats,
    /// Behind a relay, which can hold a change between two of its writes.
    RelayedNats,
    Embedded,
}

pub struct Servers {
    pub gateway: Gateway,
    pub relay: Option<Relay>,
    pub nats: Option<Nats>,
    pub oidc: Oidc,
    directory: Directory,
    pub realm: Realm,
    /// How often the master secret has been replaced.
    rotations: usize,
}

impl Servers {
    pub async fn start(store: Store) -> Self {
        let mut gateway = Gateway::unconfigured();
        if let Some(program) = std::env::var_os("MODEL_PROGRAM") {
            gateway = gateway.program(program.into());
        }
        let origins = [gateway.origin.as_str()];
        let nats = async { if store == Store::Embedded { None } else { Some(Nats::start().await) } };
        let (nats, oidc, directory, realm) =
            tokio::join!(nats, Oidc::start(&origins), Directory::openldap(), Realm::start());
        let relay = match store {
            Store::RelayedNats => Some(Relay::start(nats.iter().map(|nats| nats.url.as_str())).await),
            Store::Nats | Store::Embedded => None,
        };
        directory.apply(&person("di")).await;
        realm.admin(&["addprinc", "-pw", PASSWORD, "ed"]).await;
        let gateway = gateway.file("keytab", realm.read("keytab"));
        let mut servers = Self { gateway, relay, nats, oidc, directory, realm, rotations: 0 };
        servers.admit(User::Cy, true).await;
        servers.configure(&[0], TOKEN_LIFETIME);
        servers.gateway.restart().await;
        servers
    }

    /// With these master secrets, by their numbers.
    fn configure(&mut self, secrets: &[usize], token_lifetime: u32) {
        let secrets: Vec<_> = secrets.iter().map(|number| format!("{SECRET}-{number}")).collect();
        let url = self.relay.as_ref().map(|relay| &relay.urls[0]).or(self.nats.as_ref().map(|nats| &nats.url));
        let store = url.map(|url| format!("store.url = '{url}'")).unwrap_or_default();
        let session = format!("session.token_lifetime = '{token_lifetime}s'");
        let top = format!("secret = {secrets:?}\nhosts = ['{OTHER_HOST}']\n{session}\n{store}{SETTINGS}");
        let oidc = self.oidc.config("company") + "admit = { groups = ['staff'] }\n";
        let ldap = self.directory.config(&[&self.directory.urls[1]]) + EVERYONE + "user_claim = 'preferred_username'";
        let kerberos = Realm::config(self.realm.port) + EVERYONE;
        self.gateway
            .configure(&format!("{top}{LOCAL}{oidc}{ldap}{kerberos}{ISSUER}user_prefix = ''{ROUTES}{}", clients()));
    }

    pub async fn set_token_lifetime(&mut self, seconds: u32) {
        self.configure(&[self.rotations], seconds);
        self.gateway.reload().await;
    }

    /// Makes the user's provider let them in, or shut them out.
    pub async fn admit(&self, user: User, is_admitted: bool) {
        if user == User::Cy {
            self.oidc.account("cy", json!({ "groups": [if is_admitted { "staff" } else { "guests" }] })).await;
        } else if user == User::Ed {
            self.realm.admin(&["modprinc", if is_admitted { "+allow_tix" } else { "-allow_tix" }, "ed"]).await;
        } else {
            let locked_at = if is_admitted { "" } else { "000001010000Z" };
            self.directory.set(&format!("uid=di,{BASE}"), "pwdAccountLockedTime", locked_at).await;
        }
    }

    pub async fn remove_at_provider(&self) {
        self.oidc.account("cy", Value::Null).await;
    }

    /// Afterwards, the next use of any credential makes Doorward ask its user's provider.
    pub async fn outlast_confirmations(&self) {
        sleep(f64::from(TOKEN_LIFETIME) + 0.1).await;
    }

    /// Restarts with a new master secret, and with the old one behind it.
    pub async fn add_secret(&mut self) {
        self.gateway.stop().await;
        self.rotations += 1;
        self.configure(&[self.rotations, self.rotations - 1], TOKEN_LIFETIME);
        self.gateway.restart().await;
    }

    pub async fn drop_old_secret(&mut self) {
        self.gateway.stop().await;
        self.configure(&[self.rotations], TOKEN_LIFETIME);
        self.gateway.restart().await;
    }

    pub async fn back_up(&self) {
        self.gateway.run(&["backup", "file"]).await.expect(0, "Backed up");
    }

    /// With NATS, Doorward keeps running. With the embedded store, it is stopped and cannot start.
    pub async fn lose_store(&self, purge: bool) {
        if let Some(nats) = &self.nats {
            nats.lose_bucket(purge).await;
            // A replica looks at its store once a second.
            sleep(1.5).await;
            self.gateway.run(&["backup", "file"]).await.expect(1, "nothing was backed up");
        } else {
            self.gateway.stop().await;
            std::fs::remove_file(self.gateway.dir().join("data/doorward.redb")).unwrap();
            self.gateway.run(&[]).await.expect(1, "is missing or has been emptied");
        }
    }

    /// The embedded store can be restored only while Doorward is stopped.
    pub async fn release_store(&self) {
        if self.nats.is_none() {
            self.gateway.stop().await;
        }
    }

    pub async fn restore(&mut self, sign_out: bool) {
        let arguments: &[_] = if sign_out { &["restore", "file", "--sign-out"] } else { &["restore", "file"] };
        self.gateway.run(arguments).await.expect(0, "Restored");
        if self.nats.is_none() {
            self.gateway.restart().await;
        }
    }
}
