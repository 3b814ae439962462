//! An issuer of bearer JWTs: a discovery document and a key set, and nothing else.

use parking_lot::MutexGuard;
use serde_json::{Value, json};

use super::server::{Answer, Call, Server, Site, json, text};

pub struct Issuer(Server<State>);

pub struct State {
    pub keys: Vec<Value>,
    pub key_fetches: usize,
    pub down: bool,
}

impl Issuer {
    pub async fn start(keys: Vec<Value>) -> Self {
        Self(Server::start(State { keys, key_fetches: 0, down: false }, None).await)
    }

    pub fn url(&self) -> String {
        format!("{}/realms/main", self.0.origin)
    }

    pub fn jwks_url(&self) -> String {
        format!("{}/certs", self.url())
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.site.lock()
    }
}

impl Site for State {
    fn answer(&mut self, call: &Call) -> Answer {
        let url = format!("{}/realms/main", call.origin);
        match call.path.as_str() {
            _ if self.down => text(502, "Bad Gateway"),
            // Issuers for machines, such as CI systems, have no authorization or token endpoint.
            "/realms/main/.well-known/openid-configuration" => {
                json(200, json!({"issuer": url, "jwks_uri": format!("{url}/certs")}))
            }
            "/realms/main/certs" => {
                self.key_fetches += 1;
                json(200, json!({"keys": self.keys}))
            }
            _ => text(404, "Not Found"),
        }
    }
}
