//! Finds users by how their id, username or email starts. An entry's key has a word for each of the text's first
//! characters: a short keyed hash of all up to there. So one listing gives all who start alike, and no key has their text.

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::{Directory, User, UserKey};
use crate::config::Settings;
use crate::platform::base::refusal::Refusal;
use crate::platform::keys;
use crate::platform::store::{Index, OnRestore, Owner, Record};

const BY_PREFIX: Index = Index("user-prefixes");
const DEPTH: usize = 20;

#[derive(Serialize, Deserialize)]
pub struct Salt(String);

impl Record for Salt {
    const KIND: &'static str = "directory";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;
}

impl Salt {
    fn path(&self, text: &str) -> String {
        let ends = text.char_indices().map(|(at, c)| at + c.len_utf8()).take(DEPTH);
        let word = |end| format!("{:.3}", keys::fingerprint(&[&self.0, text.get(..end).unwrap_or_default()]));
        ends.map(word).collect::<Vec<_>>().join(".")
    }
}

impl User {
    /// In lower case.
    pub(super) fn searched_texts(&self, config: &Settings) -> Vec<String> {
        let texts = [self.identity.email(), self.identity.username(), Some(&self.id(config))]
            .map(|text| text.map(str::to_lowercase));
        texts.into_iter().flatten().filter(|_| !self.deleted && !self.is_service_account()).collect()
    }
}

impl Directory {
    async fn salt(&self) -> Result<Salt, Refusal> {
        self.records.get_or_create("salt", || Ok(Salt(keys::random_secret()))).await
    }

    /// An entry that is left from an earlier name does no harm.
    pub(super) async fn add_prefixes(&self, key: &UserKey, user: &User) -> Result<(), Refusal> {
        let salt = self.salt().await?;
        let texts = user.searched_texts(&self.config);
        for (at, text) in texts.iter().enumerate() {
            if !texts.iter().take(at).any(|earlier| earlier.starts_with(text)) {
                BY_PREFIX.ensure(&self.records, &salt.path(text), key.as_str()).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn remove_prefixes(&self, key: &UserKey, user: &User) -> Result<(), Refusal> {
        let salt = self.salt().await?;
        for text in user.searched_texts(&self.config) {
            BY_PREFIX.remove(&self.records, &salt.path(&text), key.as_str()).await;
        }
        Ok(())
    }

    /// Up to `limit` of them, the same each time. `prefix` is in lower case.
    pub(super) async fn by_prefix(&self, prefix: &str, limit: usize) -> Result<Vec<User>, Refusal> {
        if limit == 0 {
            return Ok(Vec::new());
        }
        self.complete().await?;
        let mut ids = BY_PREFIX.last_words(&self.records, &self.salt().await?.path(prefix)).await?;
        ids.sort_unstable();
        ids.dedup();
        let users = stream::iter(ids).map(|id| async move { self.records.get::<User>(&id).await }).buffered(16);
        let fits = |user: &User| user.searched_texts(&self.config).iter().any(|text| text.starts_with(prefix));
        Ok(users.try_filter_map(|user| std::future::ready(Ok(user.filter(fits)))).take(limit).try_collect().await?)
    }
}
