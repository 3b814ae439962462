//! Tells a store that was lost from one that never existed. A lost one must not pass for a new installation, where
//! nobody is disabled and every name is free.
//!
//! A store that is in use holds a [`Mark`]. That it had one is remembered outside it: by each running process, by a
//! [`SeenFile`] file in `data_dir`, and on NATS by the audit streams.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{NatsOptions, OnRestore, Owner, Record, StoreError};
use crate::platform::base::time::Time;
use crate::platform::keys;

/// Names one installation. A restore carries it over.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Mark(String);

impl Mark {
    pub const ID: &str = "mark";

    pub(super) fn random() -> Self {
        Self(keys::random_secret())
    }
}

impl Record for Mark {
    const KIND: &'static str = "store";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;
}

/// When the store last took the place of a lost one, which alone knew which one-time links had been used.
#[derive(Default, Serialize, Deserialize)]
pub struct Replaced(pub Time);

impl Replaced {
    pub const ID: &str = "last";
}

impl Record for Replaced {
    const KIND: &'static str = "store-replaced";
    const RESTORE: OnRestore<Self> = OnRestore::KeepLive;
    const OWNER: Owner = Owner::Installation;
}

/// What is known of a store before it is opened.
#[derive(Clone, Copy, PartialEq)]
pub enum ExpectedStore {
    /// It is created, unless something shows that it existed before.
    MaybeNew,
    /// It must exist and hold something. A store from before marks has none.
    Existing,
    Marked,
    /// The operator has said to use it as it is, and to create it if need be.
    Anything,
}

pub(super) fn lost(store: &str) -> StoreError {
    StoreError::Unavailable(format!(
        "{store} is missing or has been emptied, so nobody is let in; check its name in the config, bring it back with \
         `doorward restore FILE --sign-out`, or start with an empty one with `doorward store init`"
    ))
}

/// A file in `data_dir` whose existence says that a store has been in use.
pub struct SeenFile {
    path: PathBuf,
    store: String,
}

impl SeenFile {
    pub fn new(data_dir: &Path, nats: Option<&NatsOptions>) -> Self {
        let store = nats.map_or("the embedded store".into(), |nats| {
            let mut servers: Vec<_> = nats.servers.iter().map(|url| format!("{}:{}", url.host(), url.port())).collect();
            servers.sort();
            format!("the NATS bucket {} at {}", nats.bucket, servers.join(", "))
        });
        Self { path: data_dir.join(format!("store-{:.12}.seen", keys::fingerprint(&[&store]))), store }
    }

    pub fn exists(&self) -> bool {
        self.path.exists()
    }

    /// A replica on NATS need not have a `data_dir`, and none is made for this.
    pub fn write(&self) -> Result<(), String> {
        if self.exists() || !self.path.parent().is_some_and(Path::exists) {
            return Ok(());
        }
        let text = format!("Doorward has used {}. If that is ever missing, it lets nobody in.\n", self.store);
        crate::platform::base::text::write_private(&self.path, text.as_bytes())
    }
}
