//! The built-in authority: users, passwords and tokens in Doorward's own store.

mod accounts;
mod argon;
mod first_admin;
mod hasher;
mod import;
mod links;
mod passwords;
pub(crate) mod tokens;
mod users;

use std::sync::Arc;

pub use accounts::{NewUser, UserChange};
use hasher::Hasher;
pub use links::recovery_link;
pub use users::{User, UserKey};

use crate::audit::Audit;
use crate::config::Config;
use crate::store::Records;

pub struct Builtin {
    config: Arc<Config>,
    records: Arc<Records>,
    audit: Arc<Audit>,
    hasher: Hasher,
}

impl Builtin {
    pub(super) fn new(config: Arc<Config>, records: Arc<Records>, audit: Arc<Audit>) -> Self {
        let cost = config.password_provider().map(|(_, password)| password.argon2.clone()).unwrap_or_default();
        Self { hasher: Hasher::new(cost, config.limits.password_hashes.get()), config, records, audit }
    }
}
