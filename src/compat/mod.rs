//! Adapters for software whose place Doorward can take. Nothing below this module names them.

mod k8shell;
mod oauth2_proxy;

use std::sync::Arc;

pub use k8shell::{Handover, Revocation, Waiting, check_online};

use crate::config::Config;
use crate::identity::authority::ExternalAuthority;
use crate::platform::store::Records;
use crate::portal::Adapter;

/// Those that the config turns on.
#[derive(Default)]
pub struct Adapters {
    pub all: Vec<Arc<dyn Adapter>>,
    pub authority: Option<Arc<dyn ExternalAuthority>>,
}

impl Adapters {
    pub async fn new(config: &Config, records: &Arc<Records>) -> Result<Self, String> {
        let mut this = Self::default();
        if let Some(settings) = &config.k8shell {
            let k8shell =
                Arc::new(k8shell::K8shell::new(settings.clone(), config.settings.clone(), records.clone()).await?);
            this.all.push(k8shell.clone());
            this.authority = Some(k8shell);
        }
        if let Some(settings) = &config.oauth2_proxy {
            this.all.push(Arc::new(settings.clone()));
        }
        Ok(this)
    }
}
