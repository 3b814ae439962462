//! Service accounts. Whoever holds a secret or a token of one has its roles, so only someone who could give those roles
//! may manage it. Its roles, and disabling and deleting it, are as for any user.

use super::tokens::{CreateToken, RevokeToken};
use super::{Action, Actor, BuiltinContext, Context};
use crate::identity::authority::builtin::service_accounts::NewSecret;
use crate::identity::authority::{ServiceAccount, TokenInfo, TokenSecrets};
use crate::identity::changes::{BuiltinStep, Change};
use crate::identity::credentials::{Kind, Wanted};
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::{Input, Reason, Refusal};
use crate::policy::MANAGE_USERS;

const MAX_SECRET_NAME: usize = 100;

impl BuiltinContext {
    /// By its name, its id or its client id.
    async fn managed_service(&self, admin: &Actor, name: &str) -> Result<ServiceAccount, Refusal> {
        let account = self.builtin.services.get(ServiceAccount::name_in(name).unwrap_or(name), self.now).await?;
        admin.who.caller.may_give(&account.user.roles, &self.config.roles).map(|()| account)
    }

    /// Also returns the secret's text.
    async fn mint_secret(
        &self,
        admin: &Actor,
        account: &mut ServiceAccount,
        name: Option<String>,
        change: &mut Change,
    ) -> Result<(BuiltinStep, String), Refusal> {
        let minted =
            self.mint(admin, Wanted::for_other(Kind::ClientSecret, account.user.as_recipient(&self.config))).await?;
        let (new, text) = NewSecret::new(minted, name, self.now);
        change.audit(EventKind::UserUpdated, account.user.id(&self.config), format!("secret {} added", new.secret.id));
        account.secrets.push(new.secret.clone());
        Ok((BuiltinStep::StoreSecret(new.into()), text))
    }
}

/// It comes with its first secret.
pub struct CreateServiceAccount {
    pub name: String,
    pub roles: Vec<String>,
}

impl Action for CreateServiceAccount {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = (ServiceAccount, String);

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.recent_actor(MANAGE_USERS)
    }

    async fn plan(
        self,
        admin: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        admin.who.caller.may_give(&self.roles, &cx.config.roles)?;
        let user = cx.builtin.services.prepare(&self.name, self.roles, cx.now).await?;
        let detail = format!("a service account, with roles: {}", user.roles.join(" "));
        change.audit(EventKind::UserCreated, user.id(&cx.config), detail);
        change.decide(BuiltinStep::CreateServiceAccount(user.clone().into()));
        let mut account = ServiceAccount { user, secrets: Vec::new() };
        let (store, secret) = cx.mint_secret(&admin, &mut account, None, change).await?;
        change.then(store);
        Ok((account, secret))
    }
}

pub struct AddSecret {
    pub account: String,
    /// It may be empty.
    pub name: String,
}

impl Action for AddSecret {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = (ServiceAccount, String);

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.recent_actor(MANAGE_USERS)
    }

    async fn plan(
        self,
        admin: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        let mut account = cx.managed_service(&admin, &self.account).await?;
        let name = self.name.trim();
        if name.chars().count() > MAX_SECRET_NAME || name.contains(char::is_control) {
            let detail = "`name` may have 100 characters at most, and no control characters.";
            return Err(Reason::BadRequest.says(detail).about(Input::Name));
        }
        let name = (!name.is_empty()).then(|| name.to_owned());
        let (store, secret) = cx.mint_secret(&admin, &mut account, name, change).await?;
        change.decide(store);
        Ok((account, secret))
    }
}

pub struct RemoveSecret {
    pub account: String,
    pub id: String,
}

impl Action for RemoveSecret {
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
        let ServiceAccount { user, secrets } = cx.managed_service(&admin, &self.account).await?;
        let secret = secrets.iter().find(|secret| secret.id == self.id);
        let secret = secret.ok_or_else(|| Reason::NotFound.says("This account has no such secret."))?;
        let name = user.id(&cx.config);
        change.audit(EventKind::UserUpdated, &name, format!("secret {} removed", secret.id));
        change.withdraw(secret.withdrawal((user.key(), name)), "");
        Ok(())
    }
}

pub struct CreateServiceToken(pub String, pub CreateToken);

impl Action for CreateServiceToken {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = (TokenInfo, TokenSecrets);

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.recent_actor(MANAGE_USERS)
    }

    async fn plan(
        self,
        admin: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        let user = cx.managed_service(&admin, &self.0).await?.user;
        if user.disabled {
            return Err(Reason::Conflict.says("This service account is disabled. Enable it first."));
        }
        self.1.plan_for(Some(&user), &admin, cx, change).await
    }
}

/// With its descendants.
pub struct RevokeServiceToken {
    pub account: String,
    pub id: String,
}

impl Action for RevokeServiceToken {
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
        let key = cx.managed_service(&admin, &self.account).await?.user.key();
        let revoke = RevokeToken { id: self.id, descendants: true };
        let was_found = revoke.plan_for(&cx.builtin.tokens, Some(&key), cx, change).await?;
        was_found.then_some(()).ok_or_else(|| Reason::NotFound.says("This account has no such token."))
    }
}
