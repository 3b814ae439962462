//! Making, revoking and deactivating personal access tokens.

use bytes::Bytes;
use http::HeaderMap;

use super::{Action, Actor, BuiltinContext, Context};
use crate::identity::authority::builtin::tokens::Tokens;
use crate::identity::authority::{NewToken, Service, TokenInfo, TokenSecrets, User, UserKey};
use crate::identity::callers::has_signature;
use crate::identity::changes::{BuiltinStep, Change, Step};
use crate::identity::credentials::{CredentialId, Kind, Power, Reach, Wanted, Withdraw};
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::policy::Scope;

pub struct CreateToken {
    pub new: NewToken,
    /// The request, in case it is signed.
    pub message: (HeaderMap, Bytes),
}

impl CreateToken {
    /// For the actor, or for a service account that they manage.
    pub(super) async fn plan_for(
        self,
        service: Option<&User>,
        actor: &Actor,
        cx: &Context,
        change: &mut Change,
    ) -> Result<(TokenInfo, TokenSecrets), Refusal> {
        let NewToken { name, scopes, expires_at } = self.new;
        let (headers, body) = &self.message;
        let is_signed = actor.who.caller.token_id.is_some() && has_signature(headers);
        let recipient = service.map(|user| user.as_recipient(&cx.config));
        let wanted =
            Wanted { recipient, scopes: Some(scopes), until: expires_at, is_signed, ..Wanted::new(Kind::Token) };
        let minted = cx.mint(actor, wanted).await?;
        if is_signed {
            cx.actions.credentials.check_signature(&actor.who, headers, body, cx.now).await?;
        }
        let owner = service.map_or_else(|| actor.who.caller.user.clone(), |user| user.id(&cx.config));
        let (token, secrets) = match &cx.authority.service {
            Service::External(external) => {
                let limits = minted.into_provenance().limits;
                let new = NewToken { name, scopes: limits.scopes.unwrap_or_default(), expires_at: limits.until };
                // The secret is handed out only once the change, and so its record, is stored.
                external.create_token(&owner, new, cx.now).await?
            }
            Service::Builtin(builtin) => {
                let (new, token, secrets) =
                    builtin.tokens.prepare(minted, &owner, name, cx.request.client.address, cx.now).await?;
                if service.is_none() {
                    cx.sessions.keep_grant(&actor.user, token.expires_at.or(Some(Time::NEVER)), cx.now).await?;
                }
                change.decide(BuiltinStep::StoreToken(new.into()));
                (token, secrets)
            }
        };
        let scopes = token.scopes.iter().map(Scope::as_str).collect::<Vec<_>>().join(" ");
        let parent = token.parent.as_ref().map(|id| format!("; made with token {id}")).unwrap_or_default();
        let detail = format!("{}, with scopes: {scopes}{parent}", token.name);
        match service {
            Some(_) => change.audit(EventKind::TokenCreated, &owner, format!("token {}: {detail}", token.id)),
            None => change.audit(EventKind::TokenCreated, format!("token {}", token.id), detail),
        }
        Ok((token, secrets))
    }
}

impl Action for CreateToken {
    type Actor = Actor;
    type Context = Context;
    type Outcome = (TokenInfo, TokenSecrets);

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.recent_actor("tokens:write")
    }

    async fn plan(self, actor: Self::Actor, cx: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        self.plan_for(None, &actor, cx, change).await
    }
}

fn missing() -> Refusal {
    Reason::NotFound.says("You have no such token.")
}

/// With `descendants`, it may name a token that is already gone.
pub struct RevokeToken {
    pub id: String,
    pub descendants: bool,
}

impl RevokeToken {
    /// False when there is no such token, or it is not `only` this user's.
    pub(super) async fn plan_for(
        self,
        tokens: &Tokens,
        only: Option<&UserKey>,
        cx: &Context,
        change: &mut Change,
    ) -> Result<bool, Refusal> {
        let reach = if self.descendants { Reach::ItselfAndDescendants } else { Reach::Itself };
        let id = CredentialId::token(&self.id);
        let withdraw = match tokens.get(&self.id).await? {
            Some(judged) => Some(judged.token.withdrawal(reach)),
            None if self.descendants && keys::is_hex(&self.id, 32) => {
                let trace = cx.authority.withdrawals.of_credential(&id).await?;
                trace.map(|trace| Withdraw::Credential { id, owner: trace.owner, reach, until: trace.until })
            }
            None => None,
        };
        let Some(withdraw) = withdraw else { return Ok(false) };
        let Withdraw::Credential { owner: Some((user, name)), .. } = &withdraw else { return Ok(false) };
        if only.is_some_and(|only| only != user) {
            return Ok(false);
        }
        change.audit(EventKind::TokenRevoked, name, format!("token {}", self.id));
        change.withdraw(withdraw, "");
        Ok(true)
    }
}

impl Action for RevokeToken {
    type Actor = Option<Actor>;
    type Context = Context;
    type Outcome = ();

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.own_or_all("tokens:write", "admin:tokens")
    }

    async fn plan(self, only: Self::Actor, cx: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let was_found = match &cx.authority.service {
            // Its tokens can make no others, and it knows them only by their owner.
            Service::External(external) => {
                let owner = cx.actor("tokens:write")?.who.caller.user.clone();
                let was_listed = external.tokens(&owner).await?.iter().any(|token| token.id == self.id);
                change.audit(EventKind::TokenRevoked, &owner, format!("token {}", self.id));
                change.decide(Step::RevokeExternalToken { owner, id: self.id, was_listed });
                true
            }
            Service::Builtin(builtin) => {
                self.plan_for(&builtin.tokens, only.as_ref().map(|actor| &actor.user), cx, change).await?
            }
        };
        was_found.then_some(()).ok_or_else(missing)
    }
}

/// It names their user, who may have been deleted.
pub struct RevokeAllTokens(pub String);

impl Action for RevokeAllTokens {
    type Actor = Option<Actor>;
    type Context = Context;
    type Outcome = ();

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.own_or_all("tokens:write", "admin:tokens")
    }

    async fn plan(self, only: Self::Actor, cx: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let own = only.filter(|actor| actor.who.caller.user == self.0).map(|actor| actor.user);
        if own.is_none() {
            cx.caller("admin:tokens")?;
        }
        match &cx.authority.service {
            Service::External(_) if cx.is_trial => {}
            Service::External(external) => {
                for TokenInfo { id, .. } in external.tokens(&self.0).await? {
                    change.audit(EventKind::TokenRevoked, &self.0, format!("token {id}"));
                    change.then(Step::RevokeExternalToken { owner: self.0.clone(), id, was_listed: true });
                }
            }
            Service::Builtin(builtin) => {
                let user = match own {
                    Some(user) => user,
                    None => builtin.users.find_key(&self.0).await?,
                };
                change.withdraw(Withdraw::Tokens { user }, "");
                change.audit(EventKind::UserUpdated, &self.0, "all tokens revoked");
            }
        }
        Ok(())
    }
}

/// Tokens are activated one by one, since a descendant may have been deactivated for a reason of its own.
pub struct SetTokenActive {
    pub id: String,
    pub active: bool,
    pub descendants: bool,
}

impl Action for SetTokenActive {
    type Actor = ();
    type Context = BuiltinContext;
    type Outcome = TokenInfo;

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.caller("admin:tokens").map(drop)
    }

    async fn plan(self, (): Self::Actor, cx: &BuiltinContext, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let Self { id, active, descendants } = self;
        let tokens = &cx.builtin.tokens;
        let judged = tokens.get(&id).await?.ok_or_else(missing)?;
        if active {
            // A token that rests on a factor could lead to removing one.
            let power =
                if judged.provenance.limits.proof.has_second_factor() { Power::FactorReset } else { Power::Role };
            cx.give(&cx.recent_actor("admin:tokens")?, power, &[]).await?;
        } else {
            let reach = if descendants { Reach::PauseWithDescendants } else { Reach::Pause };
            change.withdraw(judged.token.withdrawal(reach), "");
        }
        let kind = if active { EventKind::TokenActivated } else { EventKind::TokenDeactivated };
        change.audit(kind, &judged.token.owner, format!("token {id}"));
        change.then(BuiltinStep::SetTokenActive { id, active });
        Ok(TokenInfo { active, ..tokens.info(judged) })
    }
}
