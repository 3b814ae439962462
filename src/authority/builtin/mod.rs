//! The built-in authority: users, passwords and tokens in Doorward's own store.

mod first_admin;
mod hasher;
mod passwords;
mod tokens;
mod users;

use std::sync::Arc;

use hasher::Hasher;
pub use passwords::NewUser;
pub use users::{User, UserKey};

use crate::config::Config;
use crate::store::Records;

pub struct Builtin {
    config: Arc<Config>,
    records: Arc<Records>,
    hasher: Hasher,
}

impl Builtin {
    pub(super) fn new(config: Arc<Config>, records: Arc<Records>) -> Self {
        let cost = config.password_provider().map(|(_, password)| password.argon2.clone()).unwrap_or_default();
        Self { hasher: Hasher::new(cost, config.limits.password_hashes.get()), config, records }
    }
}
