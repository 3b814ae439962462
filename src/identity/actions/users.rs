//! An admin's changes to users.

use serde::{Deserialize, Serialize};

use super::{Action, Actor, BuiltinContext, Context, factors};
use crate::identity::authority::{NewUser, User, UserChange, UserKey};
use crate::identity::callers::CredentialSource;
use crate::identity::changes::{BuiltinStep, Change};
use crate::identity::credentials::{Kind, Power, Wanted, Withdraw};
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::{Input, Reason, Refusal};
use crate::platform::mail::Email;
use crate::policy::MANAGE_USERS;

/// A user as the change leaves them, and a link that lets them choose a password if the admin is to pass one on.
#[derive(Serialize, Deserialize)]
pub struct WithLink {
    pub user: User,
    pub link: Option<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
}

impl BuiltinContext {
    async fn link_for(&self, admin: &Actor, user: &User) -> Result<String, Refusal> {
        let maker = self.maker(admin).await?;
        let wanted = Wanted::for_other(Kind::PasswordLink, user.as_recipient(&self.config));
        let minted = self.authority.minter.mint(&maker, wanted, self.now).await?;
        if self.is_trial {
            return Ok(String::new());
        }
        let link = self.builtin.links.delegated(minted, &maker, user, self.now).await?;
        self.sessions.keep_grant(&admin.user, None, self.now).await.map(|_| link)
    }

    fn can_mail(&self, user: &User) -> bool {
        self.config.smtp.is_some() && user.identity.email().is_some()
    }

    /// Emails the link. If that cannot be done, it stays for the admin.
    async fn deliver(&self, WithLink { user, link, warnings }: WithLink) -> WithLink {
        let username = &user.identity.subject;
        let mut was_sent = false;
        let mailed = link.as_deref().and_then(|link| self.builtin.links.for_mail(link));
        if let Some((email, link)) = user.identity.email().zip(mailed.as_deref()) {
            let message = match user.password_hash {
                Some(_) => Email::Reset { username, link },
                None => Email::Invitation { username, link },
            };
            was_sent = self.actions.changes.mailer.send(email, &message).await;
        }
        WithLink { user, link: link.filter(|_| !was_sent), warnings }
    }
}

/// With no password, it invites them.
pub struct CreateUser(pub NewUser);

impl Action for CreateUser {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = WithLink;

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.recent_actor(MANAGE_USERS)
    }

    async fn plan(
        self,
        admin: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        cx.give(&admin, Power::Password, &self.0.roles).await?;
        let users = &cx.builtin.users;
        let user = users.prepare_user(self.0, cx.now).await?;
        users.check_names(&user, &admin.who.caller).await.map_err(|no| no.about(Input::Username))?;
        let link = match user.password_hash {
            Some(_) => None,
            None => Some(cx.link_for(&admin, &user).await?),
        };
        change.decide(BuiltinStep::CreateUsers(vec![user.clone()]));
        let roles = user.all_roles(&cx.config).join(" ");
        change.audit(EventKind::UserCreated, &user.identity.subject, format!("roles: {roles}"));
        let warnings = if cx.is_trial { Vec::new() } else { users.namesake_warnings(&user.identity.subject).await };
        Ok(WithLink { user, link, warnings })
    }

    async fn finish(made: Self::Outcome, cx: &BuiltinContext) -> Result<Self::Outcome, Refusal> {
        if let Some(email) = made.user.identity.email().filter(|_| made.link.is_none()) {
            cx.actions.changes.mailer.post(email, &Email::Welcome { username: &made.user.identity.subject });
        }
        Ok(cx.deliver(made).await)
    }
}

/// The text of an htpasswd or CSV file. Its outcome is how many users it had.
pub struct ImportUsers(pub String);

impl Action for ImportUsers {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = usize;

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.recent_actor(MANAGE_USERS)
    }

    async fn plan(
        self,
        admin: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        cx.give(&admin, Power::Password, &[]).await?;
        let users = cx.builtin.users.prepare_import(&self.0, &admin.who.caller, cx.now).await?;
        let mut roles: Vec<_> = users.iter().flat_map(|user| user.roles.clone()).collect();
        roles.sort();
        roles.dedup();
        cx.give(&admin, Power::Role, &roles).await?;
        for user in &users {
            let roles = if user.roles.is_empty() { "user".into() } else { user.roles.join(" ") };
            let detail = format!("imported, with roles: {roles}");
            change.audit(EventKind::UserCreated, &user.identity.subject, detail);
        }
        let count = users.len();
        change.audit(EventKind::UsersImported, "", format!("{count} users"));
        change.decide(BuiltinStep::CreateUsers(users));
        Ok(count)
    }
}

pub struct EditUser {
    pub id: String,
    pub change: UserChange,
}

impl Action for EditUser {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = User;

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.recent_actor(MANAGE_USERS)
    }

    async fn plan(
        self,
        admin: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        let found = cx.managed(&admin, &self.id).await?;
        self.plan_on(found, admin, cx, change).await
    }
}

impl EditUser {
    async fn plan_on(
        self,
        (key, old): (UserKey, User),
        admin: Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<User, Refusal> {
        admin.who.caller.may_give(self.change.roles.as_deref().unwrap_or_default(), &cx.config.roles)?;
        let edit = cx.builtin.users.prepare_edit((&key, &old), self.change, (&admin.user, &admin.who.caller)).await?;
        let mut new = old.clone();
        edit.apply(&mut new);
        let id = new.id(&cx.config);
        let roles = new.all_roles(&cx.config);
        if new.roles.iter().any(|role| !old.roles.contains(role)) || (old.disabled && !new.disabled) {
            cx.give(&admin, Power::Role, &roles).await?;
        }
        if new.roles != old.roles {
            let detail = format!("roles: from [{}] to [{}]", old.roles.join(" "), new.roles.join(" "));
            change.audit(EventKind::UserUpdated, &id, detail);
        }
        if new.identity.email() != old.identity.email() {
            // Reset links go to the email.
            cx.give(&admin, Power::Password, &roles).await?;
            change.audit(EventKind::UserUpdated, &id, format!("email: {}", new.identity.email().unwrap_or("none")));
        }
        let stays_verified = old.is_email_verified() && new.identity.email() == old.identity.email();
        if new.is_email_verified() != stays_verified {
            if !stays_verified {
                cx.give(&admin, Power::Password, &roles).await?;
            }
            change.audit(EventKind::UserUpdated, &id, format!("email_verified: {}", !stays_verified));
        }
        if new.disabled != old.disabled {
            change.audit(if new.disabled { EventKind::UserDisabled } else { EventKind::UserEnabled }, &id, "");
        }
        change.decide(BuiltinStep::EditUser(edit));
        if new.disabled {
            change.end_sessions(&key, None, "the user was disabled");
        }
        Ok(new)
    }
}

/// An edit that names only the roles that are to change, so that it undoes nothing that someone else has done.
pub struct AmendUser {
    pub edit: EditUser,
    pub give: Vec<String>,
    pub take: Vec<String>,
}

impl Action for AmendUser {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = User;

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        EditUser::authorize(cx)
    }

    async fn plan(
        self,
        admin: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        let Self { mut edit, give, take } = self;
        let (key, old) = cx.managed(&admin, &edit.id).await?;
        if !(give.is_empty() && take.is_empty()) {
            let kept = old.roles.iter().filter(|role| cx.config.roles.contains(role) && !take.contains(role));
            edit.change.roles = Some(kept.cloned().chain(give).collect());
        }
        edit.plan_on((key, old), admin, cx, change).await
    }
}

pub struct DeleteUser(pub String);

impl Action for DeleteUser {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = ();

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.recent_actor(MANAGE_USERS)
    }

    async fn plan(
        self,
        admin: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        let (key, user) = cx.managed(&admin, &self.0).await?;
        if !cx.config.accounts.allow_delete && !user.is_service_account() {
            let detail = "Deleting users is turned off. Disable them instead, or set `accounts.allow_delete`.";
            return Err(Reason::Forbidden.says(detail));
        }
        let disable = UserChange { disabled: Some(true), ..UserChange::default() };
        let edit = cx.builtin.users.prepare_edit((&key, &user), disable, (&admin.user, &admin.who.caller)).await?;
        change.decide(BuiltinStep::EditUser(edit));
        change.end_sessions(&key, None, "the user was deleted");
        // A provider's user may sign in afresh. Any other account's name stays taken.
        if user.account().is_none() {
            change.withdraw(Withdraw::OwnTokens { user: key }, "");
        }
        change.audit(EventKind::UserDeleted, user.id(&cx.config), "");
        change.then(BuiltinStep::EraseUser(user.into()));
        Ok(())
    }
}

pub struct SendPasswordLink(pub String);

const GIVEN: &str = "a password link was given to the admin";

impl Action for SendPasswordLink {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = WithLink;

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.recent_actor(MANAGE_USERS)
    }

    async fn plan(
        self,
        admin: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        let (_, user) = cx.managed(&admin, &self.0).await?;
        if user.disabled {
            let detail =
                "This user is disabled. Enable them first; or, if the account was stolen, reset it as compromised.";
            return Err(Reason::Conflict.says(detail));
        }
        let link = cx.link_for(&admin, &user).await?;
        let detail = if cx.can_mail(&user) { "a password link was emailed" } else { GIVEN };
        change.audit(EventKind::UserUpdated, user.id(&cx.config), detail);
        Ok(WithLink { user, link: Some(link), warnings: Vec::new() })
    }

    async fn finish(made: Self::Outcome, cx: &BuiltinContext) -> Result<Self::Outcome, Refusal> {
        let made = cx.deliver(made).await;
        if made.link.is_some() && cx.can_mail(&made.user) {
            let mut change = cx.new_change();
            change.audit(EventKind::UserUpdated, made.user.id(&cx.config), format!("the email failed, so {GIVEN}"));
            cx.actions.changes.commit(change, None).await?;
        }
        Ok(made)
    }
}

/// The link goes to the admin, since whoever had the account may have its mailbox too.
pub struct ResetAsCompromised(pub String);

impl Action for ResetAsCompromised {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = WithLink;

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.recent_actor(MANAGE_USERS)
    }

    async fn plan(
        self,
        admin: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        let (key, mut user) = cx.managed(&admin, &self.0).await?;
        let is_own = admin.user == key;
        if is_own && !matches!(admin.who.source, CredentialSource::Session { .. }) {
            let detail = "A token cannot reset its own account as compromised, since it may be the one that was stolen. \
                          Sign in and do it, or ask another admin.";
            return Err(Reason::Forbidden.says(detail));
        }
        let had_factors = !cx.builtin.factors.of(&key).await?.is_empty();
        if had_factors {
            factors::allow_reset(cx, &admin, &user).await?;
        }
        cx.give(&admin, Power::Password, &user.all_roles(&cx.config)).await?;
        user.void_password(0, cx.now);
        let link = match (&user.provider, is_own) {
            (Some(_), _) => None,
            (None, true) => {
                let minted = cx.mint(&admin, Wanted::new(Kind::PasswordLink)).await?;
                Some(cx.builtin.links.own(minted, &user, cx.now)?)
            }
            (None, false) => Some(cx.link_for(&admin, &user).await?),
        };
        let id = user.id(&cx.config);
        change.reset_as_compromised(&key, user.epoch);
        let detail = "reset as compromised: the password, second factors, sessions, tokens and links are void";
        change.audit(EventKind::UserUpdated, &id, detail);
        if had_factors {
            let what = "An administrator reset the account as compromised, which removed all second factors.";
            change.report_factors(&key, &id, EventKind::FactorRemoved, what);
        }
        Ok(WithLink { user, link, warnings: Vec::new() })
    }
}
