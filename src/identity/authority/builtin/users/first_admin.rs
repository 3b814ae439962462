//! The first admin: from the config, or through a one-time link.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{User, UserKey, Users};
use crate::identity::providers::ConfiguredAdmin;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::store::{Expect, OnRestore, Owner, Record, StoreError};
use crate::policy::ADMIN;

const ID: &str = "first";
const BY_GROUPS: &str = "by-groups";
const PURPOSE: &str = "purpose:first-admin";
const LINK_LIFE: Duration = Duration::from_secs(24 * 3600);
/// A claim whose user has not appeared by then was left by a process that died.
const CLAIM_LIFE: Duration = Duration::from_secs(30);

/// Only one can be created, so two people with links cannot both become the first.
#[derive(Serialize, Deserialize)]
pub struct Claim {
    user: UserKey,
    at: Time,
    change: Option<String>,
}

impl Record for Claim {
    const KIND: &'static str = "admin";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;
}

pub enum FirstAdmin<'a> {
    NotNeeded,
    Configured(&'a ConfiguredAdmin),
    ByLink(String),
}

impl Users {
    /// What must be done for there to be an admin.
    pub async fn first_admin(&self, now: Time) -> Result<FirstAdmin<'_>, Refusal> {
        let Some((_, settings)) = self.config.password_provider() else { return Ok(FirstAdmin::NotNeeded) };
        if self.vacancy(now).await?.is_none() {
            return self.wait_for_claimant().await.map(|()| FirstAdmin::NotNeeded);
        }
        if let Some(admin) = &settings.admin {
            return Ok(FirstAdmin::Configured(admin));
        }
        if self.had_admin_by_groups(now).await? {
            return Ok(FirstAdmin::NotNeeded);
        }
        let until = now.max(self.records.replaced_at().await?) + LINK_LIFE;
        let token = self.records.sealer().seal_text(PURPOSE, &until)?;
        Ok(FirstAdmin::ByLink(format!("{}/setup?token={token}", self.config.base_url)))
    }

    /// Fails, so as to be tried again, until the admin who was claimed exists.
    pub async fn wait_for_claimant(&self) -> Result<(), Refusal> {
        let pending = || StoreError::Unavailable("the first admin is still being created".into());
        let claim = self.records.get::<Claim>(ID).await?.ok_or_else(pending)?;
        self.records.get::<User>(claim.user.as_str()).await?.ok_or_else(pending)?;
        Ok(())
    }

    /// Whether the sign-in page should point to the setup link.
    pub async fn awaits_setup(&self) -> Result<bool, StoreError> {
        let is_by_link = self.config.password_provider().is_some_and(|(_, settings)| settings.admin.is_none());
        self.records.store.check_live()?;
        Ok(is_by_link
            && self.records.get::<Claim>(ID).await?.is_none()
            && self.records.get::<Claim>(BY_GROUPS).await?.is_none())
    }

    pub async fn check_setup_link(&self, token: &str, now: Time) -> Result<(), Refusal> {
        let end = self.records.sealer().open_text::<Time>(PURPOSE, token);
        let replaced_at = self.records.replaced_at().await?;
        if end.is_none_or(|end| end <= now || end - LINK_LIFE < replaced_at) {
            return Err(
                Reason::Forbidden.says("This link is incomplete or has expired. Restart Doorward for a new one.")
            );
        }
        let is_open = self.vacancy(now).await?.is_some() && !self.had_admin_by_groups(now).await?;
        is_open.then_some(()).ok_or_else(used)
    }

    /// Such an admin closes the links. An `admin` in the config is the operator's own word, and is still created.
    pub(super) async fn note_admin_by_groups(&self, user: &UserKey, now: Time) -> Result<(), Refusal> {
        self.records
            .get_or_create(BY_GROUPS, || Ok(Claim { user: user.clone(), at: now, change: None }))
            .await
            .map(drop)
    }

    /// One who was made an admin by a change to the config, or in an older store, has not been noted.
    async fn had_admin_by_groups(&self, now: Time) -> Result<bool, Refusal> {
        if self.records.get::<Claim>(BY_GROUPS).await?.is_some() {
            return Ok(true);
        }
        let mut admissions = self.config.providers.iter().filter_map(|provider| Some(&provider.external()?.admission));
        let note = move |key, user: User| async move {
            match user.is_admin_by_groups(&self.config) {
                true => self.note_admin_by_groups(&key, now).await.map(|()| true),
                false => Ok(false),
            }
        };
        let is_possible = admissions.any(|admission| admission.roles.contains_key(ADMIN));
        Ok(is_possible && self.directory.walk(note).await?)
    }

    pub(in crate::identity) async fn insert_first_admin(
        &self,
        user: &User,
        change: &str,
        now: Time,
    ) -> Result<(), Refusal> {
        let claim = Claim { user: user.key(), at: user.created_at, change: Some(change.into()) };
        let is_claimed = self.records.get::<Claim>(ID).await?.is_some_and(|stored| stored.change == claim.change);
        if !is_claimed && !self.records.write(ID, &claim, self.vacancy(now).await?.ok_or_else(used)?).await? {
            return Err(used());
        }
        let inserted = self.insert_user(user, change).await;
        if inserted.as_ref().is_err_and(|refusal| refusal.reason == Reason::Conflict) {
            self.records.delete::<Claim>(ID).await?;
        }
        inserted
    }

    /// However someone became an admin, the links that make the first one stop working.
    pub(super) async fn close_setup(&self, user: &UserKey, now: Time) -> Result<(), Refusal> {
        self.records.create(ID, &Claim { user: user.clone(), at: now, change: None }).await.map(drop)
    }

    /// What a new claim must replace; `None` when there is a first admin.
    async fn vacancy(&self, now: Time) -> Result<Option<Expect>, Refusal> {
        let Some(claim) = self.records.get_stored::<Claim>(ID).await? else { return Ok(Some(Expect::Absent)) };
        let holds =
            now < claim.record.at + CLAIM_LIFE || self.records.get::<User>(claim.record.user.as_str()).await?.is_some();
        Ok((!holds).then_some(Expect::Revision(claim.revision)))
    }
}

fn used() -> Refusal {
    Reason::Forbidden.says("This link has been used: there is an admin already.")
}
