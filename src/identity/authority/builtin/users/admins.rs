//! Who the admins are, so that the last one cannot go.

use serde::{Deserialize, Serialize};

use super::{User, UserKey, Users};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::store::{OnRestore, Owner, Record};
use crate::policy::ADMIN;

const ALL: &str = "all";

/// Those who were assigned `admin`. It is one record, so two admins cannot each remove the other.
#[derive(Default, Serialize, Deserialize)]
pub struct Admins(Vec<UserKey>);

impl Record for Admins {
    const KIND: &'static str = "admins";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;
}

impl User {
    pub(super) fn is_assigned_admin(&self) -> bool {
        self.roles.iter().any(|role| role == ADMIN)
            && !self.disabled
            && !self.is_service_account()
            && (self.provider.is_some() || self.password_hash.is_some())
    }
}

fn last_admin() -> Refusal {
    Reason::Conflict.says(
        "Apart from any admins through a provider's group, this is the last admin who can sign in. \
         First assign the role admin to someone else.",
    )
}

impl Users {
    pub(super) async fn list_if_admin(&self, key: &UserKey, user: &User) -> Result<(), Refusal> {
        if user.is_assigned_admin() {
            let add = |old: Option<Admins>| {
                Admins(
                    old.unwrap_or_default().0.into_iter().filter(|admin| admin != key).chain([key.clone()]).collect(),
                )
            };
            self.records.upsert(ALL, add).await?;
            self.close_setup(key, user.created_at).await?;
        }
        Ok(())
    }

    pub(super) async fn unlist_admin(&self, key: &UserKey) -> Result<(), Refusal> {
        let remove = |admins: &mut Admins| admins.0.extract_if(.., |admin| admin == key).count() > 0;
        self.records.update(ALL, remove).await.map(drop)
    }

    pub(super) fn stops_being_admin(&self, old: &User, new: &User) -> bool {
        let is_admin = |user: &User| user.is_assigned_admin() || user.is_admin_by_groups(&self.config);
        (old.is_assigned_admin() && !new.is_assigned_admin()) || (is_admin(old) && !is_admin(new))
    }

    /// The other admins who could sign in. It fails if there is none, and is `None` if `actor` is one by their groups.
    pub(super) async fn require_other_admins(
        &self,
        key: &UserKey,
        actor: &UserKey,
    ) -> Result<Option<Vec<UserKey>>, Refusal> {
        if actor != key
            && self.live(actor.clone()).await?.is_some_and(|(_, user)| user.is_admin_by_groups(&self.config))
        {
            return Ok(None);
        }
        let mut able = Vec::new();
        for other in
            self.records.get::<Admins>(ALL).await?.unwrap_or_default().0.into_iter().filter(|admin| admin != key)
        {
            able.extend(self.live(other).await?.filter(|(_, user)| self.can_act_as_admin(user)).map(|(key, _)| key));
        }
        if able.is_empty() { Err(last_admin()) } else { Ok(Some(able)) }
    }

    /// The others may go at the same moment, so the write checks again.
    pub(super) async fn unlist_unless_last(&self, key: &UserKey, actor: &UserKey) -> Result<(), Refusal> {
        let Some(able) = self.require_other_admins(key, actor).await? else { return self.unlist_admin(key).await };
        let mut one_remains = false;
        let remove = |admins: &mut Admins| {
            admins.0.retain(|admin| admin != key);
            one_remains = admins.0.iter().any(|admin| able.contains(admin));
            one_remains
        };
        self.records.update(ALL, remove).await?;
        one_remains.then_some(()).ok_or_else(last_admin)
    }

    /// Not so for one whose provider is gone, no longer admits them, or has refused them.
    fn can_act_as_admin(&self, user: &User) -> bool {
        user.is_assigned_admin()
            && user.caller(&self.config).is_ok()
            && (user.provider.is_none() || user.confirmed_at.is_some())
    }
}
