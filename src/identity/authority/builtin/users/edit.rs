//! Changing and deleting accounts.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::accounts::bad;
use super::{Mailed, User, UserKey, Users, email_mark};
use crate::identity::authority::older::{self, History};
use crate::platform::base::refusal::{Input, Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::Claims;
use crate::policy::{ADMIN, Caller, Identity, check_email};

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UserChange {
    /// All the roles that are to be assigned.
    pub roles: Option<Vec<String>>,
    pub disabled: Option<bool>,
    /// For a password account. An empty one removes it.
    #[schema(max_length = 254)]
    pub email: Option<String>,
    /// For a password account: whether apps are told that the email is its user's own. Only an admin can say that it is.
    pub email_verified: Option<bool>,
}

/// A [`UserChange`] that has been checked, without what it would leave as it is.
#[derive(Serialize, Deserialize)]
pub struct Edit {
    user: UserKey,
    actor: UserKey,
    change: UserChange,
    old_email: Option<String>,
    old_roles: Vec<String>,
}

impl Edit {
    pub fn apply(&self, user: &mut User) {
        let UserChange { roles, disabled, email, email_verified } = &self.change;
        // Enabling them again must not bring back their links, or their sessions on an older replica.
        user.epoch += u32::from(*disabled == Some(true) && !user.disabled);
        user.disabled = disabled.unwrap_or(user.disabled);
        if let Some(roles) = roles {
            user.roles.clone_from(roles);
        }
        if email.is_some() {
            user.set_email(self.new_email());
        }
        if let Some(is_verified) = email_verified {
            user.set_email_verified(*is_verified);
        }
    }

    /// What it gives was checked against the user's roles at the time. What only takes away always fits.
    fn fits(&self, user: &User) -> bool {
        let UserChange { roles, disabled, email, email_verified } = &self.change;
        if *email_verified == Some(true) && email.is_none() && user.identity.email() != self.old_email.as_deref() {
            return false;
        }
        let gives_role = roles.iter().flatten().any(|role| !user.roles.contains(role));
        user.roles == self.old_roles || !(gives_role || *disabled == Some(false) || email.is_some())
    }

    fn new_email(&self) -> Option<&str> {
        self.change.email.as_deref().filter(|email| !email.is_empty())
    }
}

fn no_such_user() -> Refusal {
    Reason::NotFound.says("There is no such user.")
}

fn overtaken() -> Refusal {
    Reason::Conflict.says("Someone has just changed this user's roles or email. Look at the user, and try again.")
}

impl Users {
    pub async fn prepare_edit(
        &self,
        (key, old): (&UserKey, &User),
        change: UserChange,
        (actor, caller): (&UserKey, &Caller),
    ) -> Result<Edit, Refusal> {
        let roles = change.roles.map(|roles| self.check_roles(roles)).transpose();
        let roles = roles.map_err(|detail| bad(detail).about(Input::Roles))?;
        let gained = roles.iter().flatten().find(|role| !old.roles.contains(role));
        if let Some(role) = gained.filter(|_| actor == key && !old.roles.iter().any(|role| role == ADMIN)) {
            return Err(Reason::Forbidden
                .says(format!(
                    "You cannot give yourself the role {role}: you would keep it after leaving your provider's group. \
                 Ask another admin."
                ))
                .because(format!("an admin through a group cannot give themselves the role {role}")));
        }
        let email = change.email.filter(|email| old.identity.email().unwrap_or_default() != email);
        if email.is_some() && old.provider.is_some() {
            return Err(bad("This user's `email` comes from their provider.".into()));
        }
        let stays_verified = email.is_none() && old.is_email_verified();
        let email_verified = change.email_verified.filter(|is_verified| *is_verified != stays_verified);
        if email_verified.is_some() && old.provider.is_some() {
            return Err(bad("This user's provider says whether their email is verified.".into()));
        }
        if email_verified == Some(true) {
            self.check_vouching(email.as_deref().or(old.identity.email()), caller)?;
        }
        let edit = Edit {
            user: key.clone(),
            actor: actor.clone(),
            change: UserChange {
                roles: roles.filter(|roles| *roles != old.roles),
                disabled: change.disabled.filter(|disabled| *disabled != old.disabled),
                email,
                email_verified,
            },
            old_roles: old.roles.clone(),
            old_email: old.identity.email().map(Into::into),
        };
        if let Some(email) = edit.new_email() {
            check_email(email).map_err(|detail| bad(detail).about(Input::Email))?;
            self.check_new_email(email, key, caller).await.map_err(|no| no.about(Input::Email))?;
        }
        let mut planned = old.clone();
        edit.apply(&mut planned);
        if self.stops_being_admin(old, &planned) {
            self.require_other_admins(key, actor).await?;
        }
        Ok(edit)
    }

    pub(in crate::identity) async fn edit(&self, edit: &Edit, change: &str, now: Time) -> Result<(), Refusal> {
        let key = &edit.user;
        let mut user = self.user(key).await?;
        if !user.marks.has(change) {
            if !edit.fits(&user) {
                return Err(overtaken());
            }
            self.make_way_for(edit, &user, now).await?;
            let apply = |user: &mut User| {
                let is_due = !user.deleted && edit.fits(user) && user.marks.add(change);
                if is_due {
                    edit.apply(user);
                }
                is_due
            };
            let edited = self.records.update(key.as_str(), apply).await?;
            user = edited.filter(|user| user.marks.has(change) || !user.deleted).ok_or_else(no_such_user)?;
            if !user.marks.has(change) {
                return Err(overtaken());
            }
        }
        self.release_email(edit.old_email.as_deref().filter(|email| !user.has_email(email)), key).await?;
        self.list_if_admin(key, &user).await
    }

    /// What must be in place before the user's record changes. It may refuse.
    async fn make_way_for(&self, edit: &Edit, old: &User, now: Time) -> Result<(), Refusal> {
        let key = &edit.user;
        let mut planned = old.clone();
        edit.apply(&mut planned);
        if let Some(email) = edit.new_email() {
            self.claim_email(email, key, now).await?;
            self.directory.add_prefixes(key, &planned).await?;
        }
        if planned.roles.iter().any(|role| !old.roles.contains(role)) {
            older::void_unnamed_links(&self.records, key).await?;
        }
        if self.stops_being_admin(old, &planned) {
            self.unlist_unless_last(key, &edit.actor).await?;
        }
        Ok(())
    }

    /// Leaves only the id. A password account's name stays taken; a provider's user may sign in afresh.
    pub(in crate::identity) async fn erase(&self, old: &User, at: Time) -> Result<(), Refusal> {
        let key = old.key();
        History::note_deletion(&self.records, &key, at).await?;
        let erase = |user: &mut User| {
            let is_due = !user.deleted && user.created_at == old.created_at;
            let identity = Identity { subject: user.identity.subject.clone(), claims: Claims::new() };
            let empty = User::new(identity, user.created_at);
            *user = User { deleted: true, disabled: true, epoch: user.epoch + 1, marks: user.marks.clone(), ..empty };
            is_due
        };
        self.records.update(key.as_str(), erase).await?;
        self.release_email(old.identity.email(), &key).await?;
        if let Some(email) = old.identity.email() {
            self.records.discard::<Mailed>(&email_mark(email)).await?;
        }
        self.directory.remove_emails(&key, old, None).await?;
        self.directory.remove_prefixes(&key, old).await
    }
}
