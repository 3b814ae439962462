//! The callers of good credentials, by a hash of each.

use std::sync::Arc;

use quick_cache::sync::Cache;

use super::verified::Size;
use super::{Credential, CredentialForm, VerifiedCredential};
use crate::platform::keys;

/// For JWTs that have been seen once. A program may make a new one for each request, and those must push nothing out.
const TRIAL_BYTES: u64 = 4 << 20;
const ENTRY_BYTES: u64 = 1500;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CacheKey(CredentialForm, [u8; 32]);

impl CacheKey {
    pub fn of(credential: &Credential) -> Self {
        let hash = match &credential.host {
            Some(host) => keys::sha256(format!("{host};{}", credential.secret())),
            None => keys::sha256(credential.secret()),
        };
        Self(credential.kind, hash)
    }
}

type Table = Cache<CacheKey, Arc<VerifiedCredential>, Size>;

pub struct CredentialCache {
    main: Table,
    on_trial: Table,
}

impl CredentialCache {
    pub fn new(mib: u32) -> Self {
        let table = |bytes: u64| Cache::with_weighter((bytes / ENTRY_BYTES) as usize, bytes, Size);
        Self { main: table(u64::from(mib) << 20), on_trial: table(TRIAL_BYTES) }
    }

    pub fn get(&self, key: &CacheKey) -> Option<Arc<VerifiedCredential>> {
        self.main.get(key).or_else(|| {
            let (_, entry) = self.on_trial.remove(key)?;
            self.main.insert(*key, entry.clone());
            Some(entry)
        })
    }

    pub fn contains(&self, key: &CacheKey) -> bool {
        self.main.contains_key(key) || self.on_trial.contains_key(key)
    }

    /// A session's own access token is a JWT too, but nobody can make those at will.
    pub fn insert(&self, key: CacheKey, entry: Arc<VerifiedCredential>) {
        let is_others_jwt = match key.0 {
            CredentialForm::Jwt => entry.session_id().is_none(),
            CredentialForm::OAuth => entry.source.user().is_none(),
            CredentialForm::Cookie | CredentialForm::Token | CredentialForm::Negotiate | CredentialForm::Network => {
                false
            }
        };
        let is_new_jwt = is_others_jwt && !self.main.contains_key(&key);
        if is_new_jwt { &self.on_trial } else { &self.main }.insert(key, entry);
    }

    pub fn remove(&self, key: &CacheKey) {
        self.main.remove(key);
        self.on_trial.remove(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::authority::CallerSnapshot;
    use crate::identity::callers::CredentialSource;
    use crate::platform::base::time::Time;

    #[test]
    fn jwts_that_are_seen_once_push_out_neither_cookies_nor_a_jwt_that_came_twice() {
        let (cache, key) =
            (CredentialCache::new(1), |kind, number: u32| CacheKey(kind, keys::sha256(number.to_le_bytes())));
        let snapshot = CallerSnapshot::new(Default::default(), Vec::new(), Time::NEVER);
        let entry = Arc::new(VerifiedCredential::new(snapshot, CredentialSource::External, Time::NEVER, Time::NEVER));
        let kept: Vec<_> =
            (0..100).map(|number| key(CredentialForm::Cookie, number)).chain([key(CredentialForm::Jwt, 0)]).collect();
        kept.iter().for_each(|key| cache.insert(*key, entry.clone()));
        assert!(cache.get(&key(CredentialForm::Jwt, 0)).is_some());
        (1..50_000).for_each(|number| cache.insert(key(CredentialForm::Jwt, number), entry.clone()));
        assert!(kept.iter().all(|key| cache.contains(key)));
        assert!(cache.main.len() == kept.len() && cache.on_trial.weight() <= TRIAL_BYTES);
    }
}
