//! The built-in authority: users, passwords and tokens in Doorward's own store.

mod first_admin;
mod hasher;
mod passwords;
mod tokens;
mod users;

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use hasher::Hasher;
pub use passwords::NewUser;
pub use tokens::{NewToken, TOKEN_PREFIX, Token};
pub use users::{User, UserKey};

use super::{ACCESS_AUDIENCE, ACCESS_TYPE, Signer};
use crate::config::Config;
use crate::keys;
use crate::policy::Caller;
use crate::refusal::Refusal;
use crate::store::Records;
use crate::time::Time;

pub struct Builtin {
    config: Arc<Config>,
    records: Arc<Records>,
    hasher: Hasher,
    pub signer: Signer,
}

impl Builtin {
    pub fn new(config: Arc<Config>, records: Arc<Records>) -> Self {
        let cost = config.password_provider().map(|(_, password)| password.argon2.clone()).unwrap_or_default();
        let hasher = Hasher::new(cost, config.limits.password_hashes.get());
        Self { signer: Signer::new(records.clone()), hasher, config, records }
    }

    /// The JWT for a session, which is also the access token of one that is held by a token pair.
    pub async fn issue(&self, caller: &Caller, session_id: &str, life: Duration, now: Time) -> Result<String, Refusal> {
        let claims = json!({
            "iss": self.config.site.origin,
            "aud": ACCESS_AUDIENCE,
            "sub": caller.user,
            "sid": session_id,
            "jti": keys::encode(keys::random::<16>()),
            "iat": now.seconds(),
            "exp": (now + life).seconds(),
            "roles": caller.roles,
        });
        self.signer.keys().await?.sign(ACCESS_TYPE, &claims)
    }
}
