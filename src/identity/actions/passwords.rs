//! Choosing a password: with the current one, with a link, by registering, and as the first admin.

use std::time::Duration;

use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};

use super::{Action, Actions, Actor, BuiltinContext, Context};
use crate::identity::authority::builtin::links::{Links, PasswordLink};
use crate::identity::authority::builtin::users::{FirstAdmin, NewPassword, PasswordWay, Users, dead_link};
use crate::identity::authority::{LinkProof, NewUser, User};
use crate::identity::changes::{BuiltinStep, Change, Step};
use crate::identity::credentials::Power;
use crate::identity::sign_in::PasswordWish;
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::mail::Email;
use crate::policy::{ADMIN, Username};

pub struct ChangePassword {
    pub current: String,
    pub new: String,
}

impl Action for ChangePassword {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = ();

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.actor("account:write")
    }

    async fn plan(
        self,
        actor: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        let user = cx.builtin.users.user(&actor.user).await?;
        if user.provider.is_some() {
            return Err(Reason::BadRequest.says("Your password is kept by your provider. Change it there."));
        }
        cx.give(&actor, Power::Password, &[]).await?;
        let spared = actor.who.session_id();
        let wish = PasswordWish { login: &user.identity.subject, current: &self.current, new: &self.new, spared };
        let planned = cx.actions.sign_in.plan_password_change(wish, &cx.request.client, change, cx.now).await;
        // A 401 would tell a client that its session is gone.
        planned.map_err(|refusal| match refusal.reason {
            Reason::AuthInvalid => {
                Refusal { reason: Reason::Forbidden, detail: "The current password is wrong.".into(), ..refusal }
            }
            _ => refusal,
        })
    }
}

/// With a username in place of a credential, for someone whose password has expired.
pub struct ReplacePassword(pub String, pub ChangePassword);

impl Action for ReplacePassword {
    type Actor = ();
    type Context = BuiltinContext;
    type Outcome = ();

    fn authorize(_: &Context) -> Result<Self::Actor, Refusal> {
        Ok(())
    }

    async fn plan(self, (): Self::Actor, cx: &BuiltinContext, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let wish = PasswordWish { login: &self.0, current: &self.1.current, new: &self.1.new, spared: None };
        cx.actions.sign_in.plan_password_change(wish, &cx.request.client, change, cx.now).await
    }
}

/// An account whose password has just been chosen by a link.
#[derive(Serialize, Deserialize)]
pub struct Chosen {
    pub proof: LinkProof,
    username: String,
    email: Option<String>,
}

impl Chosen {
    fn new(users: &Users, user: &User) -> Self {
        let email = user.identity.email().map(Into::into);
        Self { proof: users.link_proof(user), username: user.identity.subject.clone(), email }
    }
}

impl Actions {
    /// A link is good only while its maker is, so their provider is asked about them if that is due.
    pub async fn open_link(&self, links: &Links, token: &str, now: Time) -> Result<PasswordLink, Refusal> {
        let link = links.open(token, now)?;
        if let Some(maker) = link.maker() {
            self.changes.sessions.recheck_user(maker, now).await.err().filter(Refusal::is_fault).map_or(Ok(()), Err)?;
        }
        links.validate(&link, now).await.map(|_| link)
    }

    /// Makes the configured admin if there is no admin yet. With none configured, returns the link that makes one.
    pub async fn ensure_admin(&self, now: Time) -> Result<Option<String>, Refusal> {
        let Ok(builtin) = self.changes.authority.builtin() else { return Ok(None) };
        let admin = match builtin.users.first_admin(now).await? {
            FirstAdmin::NotNeeded => return Ok(None),
            FirstAdmin::ByLink(link) => return Ok(Some(link)),
            FirstAdmin::Configured(admin) => admin,
        };
        let mut change = Change::new(None, None, now);
        let password = Some(admin.password.expose_secret().into());
        let new = NewUser { username: admin.username.clone(), password, email: admin.email.clone(), roles: Vec::new() };
        plan_first_admin(&builtin.users, new, &mut change, now).await?;
        match self.changes.commit(change, None).await {
            Err(refusal) if refusal.is_fault() => return Err(refusal),
            Err(refusal) if refusal.reason == Reason::Conflict => {
                tracing::warn!(
                    username = admin.username.as_str(),
                    "the configured admin was not created: that username or email is taken"
                );
            }
            // Another replica got there first.
            Err(_) => builtin.users.wait_for_claimant().await?,
            Ok(()) => {}
        }
        Ok(None)
    }
}

/// Only the config gives one an email, and whoever wrote that vouches for it.
async fn plan_first_admin(users: &Users, new: NewUser, change: &mut Change, now: Time) -> Result<Chosen, Refusal> {
    let mut user = users.prepare_user(NewUser { roles: vec![ADMIN.into()], ..new }, now).await?;
    user.set_email_verified(true);
    change.audit(EventKind::UserCreated, &user.identity.subject, "the first admin");
    change.decide(BuiltinStep::CreateFirstAdmin(user.clone().into()));
    Ok(Chosen::new(users, &user))
}

pub struct SetUp {
    pub token: String,
    pub username: String,
    pub password: String,
}

impl Action for SetUp {
    type Actor = ();
    type Context = BuiltinContext;
    type Outcome = Chosen;

    fn authorize(_: &Context) -> Result<Self::Actor, Refusal> {
        Ok(())
    }

    async fn plan(self, (): Self::Actor, cx: &BuiltinContext, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let users = &cx.builtin.users;
        users.check_setup_link(&self.token, cx.now).await?;
        let username = Username::try_from(self.username).map_err(|detail| Reason::BadRequest.says(detail))?;
        let new = NewUser { username, password: Some(self.password), email: None, roles: Vec::new() };
        plan_first_admin(users, new, change, cx.now).await
    }
}

/// With a reset link, an invitation or a recovery link. It ends all of the user's sessions.
pub struct UseLink {
    pub token: String,
    pub password: String,
}

impl Action for UseLink {
    type Actor = ();
    type Context = BuiltinContext;
    type Outcome = Chosen;

    fn authorize(_: &Context) -> Result<Self::Actor, Refusal> {
        Ok(())
    }

    async fn plan(self, (): Self::Actor, cx: &BuiltinContext, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let builtin = &cx.builtin;
        let link = cx.actions.open_link(&builtin.links, &self.token, cx.now).await?;
        let hash = builtin.users.hash_new(&self.password).await?;
        // Again after the hash, which takes a while. The account must then stay as it was checked.
        let checked = builtin.links.validate(&link, cx.now).await?;
        let username = Username::try_from(link.username.clone()).map_err(Refusal::internal)?;
        let address = cx.request.client.address;
        let (mut user, way) = match link.recovery() {
            Some(_) => {
                let new = || User::local(&username, None, Vec::new(), None, cx.now);
                (checked.unwrap_or_else(new), PasswordWay::Recovery(address))
            }
            None => (checked.ok_or_else(dead_link)?, PasswordWay::Link(address)),
        };
        let key = user.key();
        let mut new = NewPassword::new(&user, hash, way);
        new.proves_email = link.is_mailed;
        change.made_by(&user.identity.subject);
        if let Some((id, until)) = link.recovery() {
            let until = until + Duration::from_millis(fastrand::u64(..1 << 24));
            change.decide(Step::SpendLink { id: id.into(), until });
            change.then(BuiltinStep::CreateUserIfAbsent(user.clone().into()));
            // Whoever had the account before must not become an admin along with it.
            user.void_password(0, cx.now);
            change.reset_as_compromised(&key, user.epoch);
            new.apply(&mut user, cx.now);
            change.then(BuiltinStep::SetPassword(new));
            change.audit(EventKind::AdminRecovered, "", "");
            if !builtin.factors.of(&key).await?.is_empty() {
                let what = "A recovery link removed all second factors.";
                change.report_factors(&key, &user.identity.subject, EventKind::FactorRemoved, what);
            }
        } else {
            new.apply(&mut user, cx.now);
            change.decide(BuiltinStep::SetPassword(new));
            change.end_sessions(&key, None, "the password was reset");
            change.audit(EventKind::PasswordReset, "", "");
        }
        Ok(Chosen::new(&builtin.users, &user))
    }

    async fn finish(chosen: Self::Outcome, cx: &BuiltinContext) -> Result<Self::Outcome, Refusal> {
        cx.actions.sign_in.forget_wrong_passwords(&chosen.username, cx.request.client.address).await.map(|()| chosen)
    }
}

pub struct ConfirmRegistration {
    pub token: String,
    pub password: String,
}

impl Action for ConfirmRegistration {
    type Actor = ();
    type Context = BuiltinContext;
    type Outcome = Chosen;

    fn authorize(_: &Context) -> Result<Self::Actor, Refusal> {
        Ok(())
    }

    async fn plan(self, (): Self::Actor, cx: &BuiltinContext, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let users = &cx.builtin.users;
        let user = users.registered_user(&self.token, &self.password, cx.now).await?;
        change.made_by(&user.identity.subject);
        change.audit(EventKind::UserCreated, &user.identity.subject, "by registration");
        change.decide(BuiltinStep::CreateUsers(vec![user.clone()]));
        Ok(Chosen::new(users, &user))
    }

    async fn finish(chosen: Self::Outcome, cx: &BuiltinContext) -> Result<Self::Outcome, Refusal> {
        let welcome = Email::Welcome { username: &chosen.username };
        cx.actions.changes.mailer.post(chosen.email.as_deref().unwrap_or_default(), &welcome);
        Ok(chosen)
    }
}
