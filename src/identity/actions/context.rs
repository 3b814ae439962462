//! Who asks for an action, and the checks that actions share.

use std::ops::Deref;
use std::sync::Arc;

use super::Actions;
use crate::config::Config;
use crate::config::parser::Period;
use crate::identity::authority::{Authority, Builtin, TokenOwner, User, UserKey};
use crate::identity::callers::{VerifiedCredential, no_account};
use crate::identity::changes::Change;
use crate::identity::credentials::{Maker, Minted, Power, Wanted};
use crate::identity::session::Sessions;
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::base::time::Time;
use crate::platform::web::Client;
use crate::policy::{Caller, authorize_endpoint};

#[derive(Clone)]
pub struct Request {
    /// `None` when nobody has been identified.
    pub who: Option<Arc<VerifiedCredential>>,
    pub client: Client,
    /// What was asked, for the record of a refusal.
    pub line: String,
    /// Where a browser can sign in again, and come back.
    pub sign_in_again: String,
    /// The same for a request and for its repeats, and for no other.
    pub once: Option<String>,
    pub now: Time,
}

impl Request {
    /// For a caller who is not at one of the pages.
    pub fn by(who: Arc<VerifiedCredential>, client: Client, line: &str, now: Time) -> Self {
        Self { who: Some(who), client, line: line.into(), sign_in_again: String::new(), once: None, now }
    }
}

/// A caller who has an account here.
pub struct Actor {
    pub who: Arc<VerifiedCredential>,
    pub user: UserKey,
}

impl Actor {
    pub fn of(who: Arc<VerifiedCredential>) -> Result<Self, Refusal> {
        Ok(Self { user: who.source.user().ok_or_else(no_account)?.clone(), who })
    }

    pub fn owner(&self) -> TokenOwner<'_> {
        TokenOwner { key: &self.user, name: &self.who.caller.user }
    }
}

/// For making a credential or changing a user, which `api.max_age` allows only soon after a sign-in.
pub fn require_recent_sign_in(config: &Config, caller: &Caller, sign_in_again: &str, now: Time) -> Result<(), Refusal> {
    let Some(age) = config.api.max_age else { return Ok(()) };
    let when = match caller.proven_at(None) {
        Some(at) if now <= at + age => return Ok(()),
        Some(_) => "Sign in again, then repeat it. For a terminal, sign in again in the browser that allows it.",
        None => "A token cannot do it.",
    };
    let detail = format!("This needs a sign-in within the last {}. {when}", Period(age));
    Err(Reason::StepUpRequired.says(detail).with(Remedy::Link("Sign in again", sign_in_again.into())))
}

#[derive(Clone)]
pub struct Context {
    pub(super) actions: Arc<Actions>,
    pub(super) config: Arc<Config>,
    pub(super) authority: Arc<Authority>,
    pub(super) sessions: Arc<Sessions>,
    pub(super) now: Time,
    pub(super) request: Request,
    /// The plan is made only to see whether it would be refused, so it must write nothing.
    pub(super) is_trial: bool,
}

impl Context {
    pub(super) fn new(actions: Arc<Actions>, request: Request) -> Self {
        Self {
            config: actions.changes.config.clone(),
            authority: actions.changes.authority.clone(),
            sessions: actions.changes.sessions.clone(),
            now: request.now,
            actions,
            request,
            is_trial: false,
        }
    }

    pub(super) fn name(&self) -> Option<&str> {
        self.request.who.as_ref()?.caller.name()
    }

    pub(super) fn new_change(&self) -> Change {
        Change::new(self.name(), Some(&self.request.client), self.now)
    }

    pub(super) fn who(&self) -> Result<Arc<VerifiedCredential>, Refusal> {
        self.request.who.clone().ok_or_else(Refusal::sign_in_required)
    }

    /// The caller, who must have `permission` by role and within their scopes.
    pub(super) fn caller(&self, permission: &str) -> Result<Arc<VerifiedCredential>, Refusal> {
        let who = self.who()?;
        authorize_endpoint(&who.caller, permission).map(|()| who)
    }

    pub(super) fn actor(&self, permission: &str) -> Result<Actor, Refusal> {
        Actor::of(self.caller(permission)?)
    }

    pub(super) fn recent_actor(&self, permission: &str) -> Result<Actor, Refusal> {
        let actor = self.actor(permission)?;
        self.require_recent(&actor.who).map(|()| actor)
    }

    pub(super) fn require_recent(&self, who: &VerifiedCredential) -> Result<(), Refusal> {
        if self.is_trial {
            return Ok(());
        }
        require_recent_sign_in(&self.config, &who.caller, &self.request.sign_in_again, self.now)
    }

    /// `None` for a caller who may touch everyone's things; otherwise the account whose own they may touch.
    pub(super) fn own_or_all(&self, own: &str, all: &str) -> Result<Option<Actor>, Refusal> {
        if self.caller(all).is_ok() { Ok(None) } else { self.actor(own).map(Some) }
    }

    pub(super) async fn maker(&self, actor: &Actor) -> Result<Maker, Refusal> {
        self.actions.credentials.maker(&actor.who, self.now).await
    }

    pub(super) async fn mint(&self, actor: &Actor, wanted: Wanted) -> Result<Minted, Refusal> {
        self.authority.minter.mint(&self.maker(actor).await?, wanted, self.now).await
    }

    pub(super) async fn give(&self, actor: &Actor, power: Power, roles: &[String]) -> Result<(), Refusal> {
        self.authority.minter.give(&self.maker(actor).await?, power, roles).await
    }
}

/// For an action that only the built-in authority can do.
pub struct BuiltinContext {
    cx: Context,
    pub(super) builtin: Builtin,
}

impl Deref for BuiltinContext {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.cx
    }
}

/// What an action plans with.
pub trait FromContext: Send + Sync + Sized {
    fn from_context(cx: &Context) -> Result<Self, Refusal>;
}

impl FromContext for Context {
    fn from_context(cx: &Context) -> Result<Self, Refusal> {
        Ok(cx.clone())
    }
}

impl FromContext for BuiltinContext {
    fn from_context(cx: &Context) -> Result<Self, Refusal> {
        Ok(Self { builtin: cx.authority.builtin()?.clone(), cx: cx.clone() })
    }
}

impl BuiltinContext {
    /// A user who is this admin's to manage: one with no role that they could not have given.
    pub(super) async fn managed(&self, admin: &Actor, id: &str) -> Result<(UserKey, User), Refusal> {
        let users = &self.builtin.users;
        let (key, mut user) = users.find(id).await?;
        // Their provider may have promoted them since their last request. To an admin that makes no difference.
        if !admin.who.caller.is_admin() {
            self.sessions.recheck_user(&key, self.now).await?;
            user = users.user(&key).await?;
        }
        admin.who.caller.may_give(&user.all_roles(&self.config), &self.config.roles)?;
        Ok((key, user))
    }
}
