//! Service accounts: users who are no person. They have roles and tokens as others do, and secrets in place of a sign-in.

mod access_tokens;
mod secrets;

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

pub use access_tokens::AccessWish;
pub use secrets::{ClientSecret, NewSecret, Secrets};

use super::origins::Origins;
use super::users::{SERVICE, User, Users};
use crate::config::parser::checker;
use crate::identity::credentials::UserKey;
use crate::platform::base::refusal::{Input, Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::Index;

const ALL: Index = Index("service-accounts");
const MAX_ACCOUNTS: usize = 1000;

#[derive(Serialize, Deserialize)]
pub struct ServiceAccount {
    pub user: User,
    pub secrets: Vec<ClientSecret>,
}

impl ServiceAccount {
    pub fn name(&self) -> &str {
        &self.user.identity.subject
    }

    /// It has no colon, which HTTP Basic would split at.
    pub fn client_id(&self) -> String {
        format!("{SERVICE}.{}", self.name())
    }

    /// From a client id, or a user id.
    pub fn name_in(id: &str) -> Option<&str> {
        id.strip_prefix(SERVICE)?.strip_prefix(['.', ':'])
    }

    pub fn find_secret(&self, secret: &str) -> Option<&ClientSecret> {
        let hash = keys::fingerprint(&[secret]);
        self.secrets.iter().find(|known| keys::same(&known.hash, &hash))
    }
}

pub struct ServiceAccounts {
    users: Arc<Users>,
    origins: Origins,
}

impl ServiceAccounts {
    pub(super) fn new(users: Arc<Users>, origins: Origins) -> Self {
        Self { users, origins }
    }

    pub async fn prepare(&self, name: &str, roles: Vec<String>, now: Time) -> Result<User, Refusal> {
        if !checker::is_name(name) || name.contains(char::is_uppercase) {
            let detail = "`name` must be 1 to 64 lower-case letters, digits, `-` or `_`.";
            return Err(Reason::BadRequest.says(detail).about(Input::Name));
        }
        let config = &self.users.config;
        let roles =
            self.users.check_roles(roles).map_err(|detail| Reason::BadRequest.says(detail).about(Input::Roles))?;
        let id = format!("{SERVICE}:{name}");
        let admissions = config.providers.iter().filter_map(|provider| Some(&provider.external()?.admission));
        let mut admissions = admissions.chain(config.issuers.iter().map(|issuer| &issuer.admission));
        if let Some(rival) =
            admissions.find(|rival| !rival.user_prefix.is_empty() && id.starts_with(&rival.user_prefix))
        {
            let detail = format!("A user of {} can have the id {id}. Change its `user_prefix` first.", rival.section);
            return Err(Reason::Conflict.says(detail).about(Input::Name));
        }
        if ALL.ids(&self.users.records, "all").await?.len() >= MAX_ACCOUNTS {
            return Err(Reason::Conflict.says(format!("There are {MAX_ACCOUNTS} service accounts, which is the most.")));
        }
        Ok(User::service(name, roles, now))
    }

    pub(in crate::identity) async fn insert(&self, user: &User, change: &str) -> Result<(), Refusal> {
        ALL.ensure(&self.users.records, "all", user.key().as_str()).await?;
        let is_ours = self.users.create_once(user, change).await?;
        is_ours
            .then_some(())
            .ok_or_else(|| Reason::Conflict.says("That name is taken, or was once.").about(Input::Name))
    }

    pub(in crate::identity) async fn unlist(&self, key: &UserKey) {
        ALL.remove(&self.users.records, "all", key.as_str()).await;
    }

    pub async fn with_secrets(&self, user: User, now: Time) -> Result<ServiceAccount, Refusal> {
        let judged = self.stored_secrets(&user.key()).await?;
        let good = judged.into_iter().filter(|judged| judged.is_good_for(&user, now));
        Ok(ServiceAccount { secrets: good.map(|judged| judged.secret).collect(), user })
    }

    pub async fn get(&self, name: &str, now: Time) -> Result<ServiceAccount, Refusal> {
        let found = self.users.live(UserKey::service(name)).await?;
        let (_, user) = found.ok_or_else(|| Reason::NotFound.says("There is no such service account."))?;
        self.with_secrets(user, now).await
    }

    /// By name.
    pub async fn all(&self, now: Time) -> Result<Vec<ServiceAccount>, Refusal> {
        let users = ALL.records::<User>(&self.users.records, "all").await?;
        let live = users.into_iter().filter(|(_, user)| !user.deleted);
        let reads: Vec<_> = live.map(|(_, user)| self.with_secrets(user, now)).collect();
        let mut accounts: Vec<_> = stream::iter(reads).buffered(16).try_collect().await?;
        accounts.sort_by(|a, b| a.name().cmp(b.name()));
        Ok(accounts)
    }
}
