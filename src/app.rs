//! The parts of a running Doorward, wired together.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::authority::Authority;
use crate::background::Background;
use crate::config::Config;
use crate::credential::Credentials;
use crate::keys::{self, Sealer};
use crate::login::Providers;
use crate::proxy::Proxy;
use crate::rate::Rates;
use crate::refusal::Refusal;
use crate::session::Sessions;
use crate::store::{Embedded, Nats, Records, Store, StoreError};
use crate::time::Time;

pub struct App {
    pub config: Arc<Config>,
    pub records: Arc<Records>,
    pub authority: Arc<Authority>,
    pub providers: Arc<Providers>,
    pub sessions: Arc<Sessions>,
    pub credentials: Credentials,
    pub proxy: Proxy,
    pub rates: Rates,
    is_prepared: AtomicBool,
}

impl App {
    pub async fn new(config: Config, records: Arc<Records>, background: &Background) -> Result<Self, String> {
        let config = Arc::new(config);
        let authority = Arc::new(Authority::new(config.clone(), records.clone()).await?);
        let providers = Arc::new(Providers::new(&config));
        let sessions = Arc::new(Sessions::new(
            config.clone(),
            records.clone(),
            authority.clone(),
            providers.clone(),
            background.clone(),
        ));
        Ok(Self {
            credentials: Credentials::new(
                config.clone(),
                records.clone(),
                authority.clone(),
                sessions.clone(),
                background.clone(),
            ),
            proxy: Proxy::new(&config),
            rates: Rates::new(&config),
            is_prepared: AtomicBool::new(false),
            config,
            records,
            authority,
            providers,
            sessions,
        })
    }

    /// Puts into the store what must be there: the signing keys and the configured admin. Returns the link that
    /// creates the first admin, if one is needed.
    pub async fn prepare(&self) -> Result<Option<String>, Refusal> {
        self.authority.signer.keys().await?;
        let link = match self.authority.builtin() {
            Ok(builtin) => builtin.ensure_admin(Time::now()).await?,
            Err(_) => None,
        };
        self.is_prepared.store(true, Ordering::SeqCst);
        Ok(link)
    }

    pub fn check_prepared(&self) -> Result<(), StoreError> {
        let is_prepared = self.is_prepared.load(Ordering::SeqCst);
        is_prepared.then_some(()).ok_or_else(|| StoreError::Unavailable("the store has not been set up yet".into()))
    }
}

/// Opens the configured store under the master secret.
pub async fn open_records(config: &Config) -> Result<Records, String> {
    let mut secrets = config.secrets.clone();
    let store = match &config.nats {
        Some(options) => Store::Nats(Nats::open(options.clone()).await.map_err(|error| error.to_string())?),
        None => {
            let store = Embedded::open(&config.data_dir).map_err(|error| error.to_string())?;
            // A generated secret still opens what it sealed after the config has been given another.
            if secrets.is_empty() || config.data_dir.join("secret").exists() {
                secrets.push(keys::load_or_create_secret(&config.data_dir, !store.had_data)?);
            }
            Store::Embedded(store)
        }
    };
    Ok(Records { store, sealer: Sealer::new(&secrets)? })
}
