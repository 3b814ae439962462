//! A gateway on either store, with an admin, a helpdesk role, a second host and an app.

use std::ops::Deref;

use serde_json::Value;

use crate::oauth_server::wiki;
use crate::support::{ADMIN, Gateway, LOCAL, Nats, Request, SECRET};

/// Makes two tests of each `async fn(Store)`.
macro_rules! on_each_store {
    ($($case:ident,)*) => {$(
        mod $case {
            use crate::withdrawals::office::Store;

            #[tokio::test]
            async fn embedded() {
                super::$case(Store::Embedded).await;
            }

            #[tokio::test]
            async fn nats() {
                super::$case(Store::Nats).await;
            }
        }
    )*};
}
pub(crate) use on_each_store;

/// Top-level keys. The tables [`LOCAL`] and [`wiki`] go with them.
pub const SETTINGS: &str = "roles.helpdesk = ['admin:users']\naccounts.allow_delete = true\nhosts = ['wiki.test']\n\
    limits.sign_in_rate = '100000/1m'\nlimits.api_rate = '100000/1m'\nlimits.bad_credential_rate = '100000/1m'\n";

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Embedded,
    Nats,
}

impl Store {
    pub async fn server(self) -> Option<Nats> {
        match self {
            Self::Embedded => None,
            Self::Nats => Some(Nats::start().await),
        }
    }
}

/// Top-level keys for this server's store, or else for the embedded one.
pub fn store_config(nats: Option<&Nats>) -> String {
    nats.map_or(format!("secret = '{SECRET}'\n"), Nats::config)
}

pub struct Office {
    pub gateway: Gateway,
    /// An access token of the admin's.
    pub admin: String,
    pub nats: Option<Nats>,
    config: String,
}

impl Deref for Office {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}

impl Office {
    /// `top` holds top-level keys.
    pub async fn start(store: Store, top: &str) -> Self {
        let nats = store.server().await;
        let store = store_config(nats.as_ref());
        let mut gateway = Gateway::unconfigured();
        let config = format!("public_url = '{}'\n{store}{SETTINGS}{top}\n{LOCAL}{}", gateway.origin, wiki());
        gateway.configure(&config);
        gateway.restart().await;
        let admin = gateway.access_token(ADMIN).await;
        Self { gateway, admin, nats, config }
    }

    /// Another gateway with the same config, which is not running yet.
    pub fn twin(&self) -> Gateway {
        Gateway::new(&self.config)
    }

    /// A second replica, if the store can have one.
    pub async fn replica(&self) -> Option<Gateway> {
        self.nats.as_ref()?;
        Some(self.twin().started().await)
    }

    pub fn as_admin(&self, line: &str) -> Request {
        self.api(&self.admin, line)
    }

    pub async fn read(&self, path: &str) -> Value {
        self.as_admin(&format!("GET {path}")).await.expect(200).json()
    }

    /// How many audit records a query finds.
    pub async fn recorded(&self, query: &str) -> usize {
        self.audit_records(&self.admin, query).await.len()
    }

    /// The messages on a subject of the NATS server from now on, and the client that hears them.
    pub async fn overhear(&self, subject: &'static str) -> (async_nats::Client, async_nats::Subscriber) {
        self.nats.as_ref().unwrap().overhear(subject.into()).await
    }

    pub async fn back_up(&self) {
        self.run(&["backup", "file"]).await.expect(0, "Backed up");
    }

    /// Restores the backup into the store that it came from, and starts with an empty cache.
    pub async fn restore(&mut self) {
        self.stop().await;
        self.run(&["restore", "file"]).await.expect(0, "Restored");
        self.gateway.restart().await;
    }
}
