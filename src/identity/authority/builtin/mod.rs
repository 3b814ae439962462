//! The built-in authority: users, and what they hold, in Doorward's own store.

pub mod factors;
pub mod links;
pub mod origins;
pub mod service_accounts;
pub mod tokens;
pub mod users;

use std::sync::Arc;

use factors::SecondFactors;
use links::Links;
use origins::Origins;
use service_accounts::ServiceAccounts;
use tokens::Tokens;
use users::Users;

use crate::config::Settings;
use crate::identity::credentials::Withdrawals;
use crate::platform::store::Records;

#[derive(Clone)]
pub struct Builtin {
    pub users: Arc<Users>,
    pub factors: Arc<SecondFactors>,
    pub origins: Origins,
    pub tokens: Arc<Tokens>,
    pub services: Arc<ServiceAccounts>,
    pub links: Arc<Links>,
}

impl Builtin {
    pub(super) fn new(config: &Arc<Settings>, records: &Arc<Records>, withdrawals: &Arc<Withdrawals>) -> Self {
        let users = Arc::new(Users::new(config.clone(), records.clone(), withdrawals.clone()));
        let origins = Origins::new(records.clone());
        Self {
            factors: Arc::new(SecondFactors::new(users.clone())),
            tokens: Arc::new(Tokens::new(users.clone(), origins.clone())),
            services: Arc::new(ServiceAccounts::new(users.clone(), origins.clone())),
            links: Arc::new(Links::new(users.clone(), origins.clone())),
            origins,
            users,
        }
    }
}
