//! Adding and removing second factors.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Action, Actor, BuiltinContext, Context};
use crate::config::Config;
use crate::identity::authority::builtin::factors::{FactorChange, SecondFactors, new_recovery_codes};
use crate::identity::authority::{FactorProof, Factors, NewFactor, NewTotp, PasskeyAnswer, User};
use crate::identity::callers::VerifiedCredential;
use crate::identity::changes::{BuiltinStep, Change};
use crate::identity::credentials::{Kind, Power, Provenance};
use crate::identity::session::{SessionId, Sessions};
use crate::identity::sign_in::FactorAnswer;
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::{Demand, Requirement};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::policy::MANAGE_USERS;

/// Unless `api.max_age` says otherwise.
const RECENT: Duration = Duration::from_secs(15 * 60);

/// The session of a user, even one who still owes a second factor.
pub fn session_of(who: &VerifiedCredential) -> Result<&SessionId, Refusal> {
    let id = who.session_id().filter(|_| who.caller.name().is_some());
    id.ok_or_else(|| Reason::Forbidden.says("This needs a user's session. A token cannot do it."))
}

/// Someone who may change their factors right now.
pub struct Owner {
    session: Provenance,
    pub factors: Factors,
}

impl Owner {
    /// They must have given one of their factors lately; or if they have none, have signed in lately.
    pub async fn check(
        who: &VerifiedCredential,
        config: &Config,
        factors: &SecondFactors,
        sessions: &Sessions,
        now: Time,
    ) -> Result<Self, Refusal> {
        let id = session_of(who)?;
        who.caller.require("account:write", true)?;
        let session = sessions.get(id, now).await?.provenance(id);
        if session.kind == Kind::Terminal {
            let detail = "A terminal cannot change or reset its own user's second factors. Use the account page, or ask \
                          another admin.";
            return Err(Reason::Forbidden.says(detail));
        }
        let factors = factors.of(&session.account.user).await?;
        let require = (!factors.is_empty()).then_some(Requirement::SecondFactor);
        who.caller.meet(Demand { require, max_age: config.api.max_age.or(Some(RECENT)) }, now)?;
        Ok(Self { session, factors })
    }
}

impl Context {
    fn session_holder(&self) -> Result<Actor, Refusal> {
        let who = self.who()?;
        session_of(&who)?;
        Actor::of(who)
    }
}

impl BuiltinContext {
    async fn factor_owner(&self, actor: &Actor) -> Result<Owner, Refusal> {
        Owner::check(&actor.who, &self.config, &self.builtin.factors, &self.sessions, self.now).await
    }
}

/// What shows that a user holds a new factor.
pub enum Enrolment {
    Totp {
        new: NewTotp,
        code: String,
    },
    /// The same for one that waits in the store under this id.
    StoredTotp {
        id: String,
        code: String,
    },
    Passkey {
        challenge: String,
        credential: String,
    },
}

pub struct AddFactor {
    pub enrolment: Enrolment,
    pub name: String,
    pub ends_other_sessions: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Enrolled {
    /// They come with the first factor.
    pub recovery_codes: Vec<String>,
    /// For a sign-in that waits. A session has been stepped up with it.
    pub proof: Option<FactorProof>,
}

impl AddFactor {
    async fn confirm(&self, by: &Provenance, cx: &BuiltinContext) -> Result<NewFactor, Refusal> {
        let factors = &cx.builtin.factors;
        let user = &by.account.user;
        let records = &cx.actions.changes.records;
        match &self.enrolment {
            Enrolment::Totp { new, code } if new.is_for(user, cx.now) => {
                factors.confirm_totp(new, code, &self.name, cx.now).await
            }
            Enrolment::Totp { .. } => {
                Err(Reason::BadRequest.says("This page was open too long. Start again with the new key."))
            }
            Enrolment::StoredTotp { id, code } => {
                let new = if keys::is_hex(id, 32) { records.get::<NewTotp>(id).await? } else { None };
                let missing = || Reason::NotFound.says("You have no such app waiting to be confirmed. Start again.");
                let new = new.filter(|new| new.is_for(user, cx.now)).ok_or_else(missing)?;
                let factor = factors.confirm_totp(&new, code, &self.name, cx.now).await?;
                Ok(records.delete::<NewTotp>(id).await.map(|()| factor)?)
            }
            Enrolment::Passkey { challenge, credential } => {
                factors.confirm_passkey(user, PasskeyAnswer { challenge, credential }, &self.name, cx.now).await
            }
        }
    }

    async fn plan_by(
        self,
        by: Provenance,
        is_first: bool,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Enrolled, Refusal> {
        let mut new = self.confirm(&by, cx).await?.added_from(cx.request.client.address);
        let user = by.account.user.clone();
        let own = by.id.clone();
        if self.name.trim().is_empty() {
            new.number_among(&cx.builtin.factors.of(&user).await?);
        }
        let id = cx.builtin.users.user(&user).await?.id(&cx.config);
        let what = format!("{} was added.", new.describe());
        let (add, recovery_codes, proof) = new.into_change(by, is_first, cx.now);
        change.made_by(&id);
        change.decide(BuiltinStep::ChangeFactors(user.clone(), add));
        change.report_factors(&user, &id, EventKind::FactorAdded, &what);
        if self.ends_other_sessions {
            // One by one: a withdrawal of all the account's sessions would also end a sign-in that waits for this factor.
            let is_own = |id: &SessionId| Some(id.credential()) == own;
            for (id, session) in cx.sessions.of_user(&user).await? {
                let is_own_app = session.holder.grant().is_some() && session.holder.browser().is_some_and(is_own);
                if !is_own(&id) && !is_own_app {
                    super::sessions::end(&id, &session, cx, change);
                }
            }
        }
        Ok(Enrolled { recovery_codes, proof: Some(proof) })
    }
}

impl Action for AddFactor {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = Enrolled;

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.session_holder()
    }

    async fn plan(
        self,
        actor: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        let Owner { session, factors } = cx.factor_owner(&actor).await?;
        self.plan_by(session, factors.is_empty(), cx, change).await
    }

    async fn finish(mut enrolled: Self::Outcome, cx: &BuiltinContext) -> Result<Self::Outcome, Refusal> {
        let answer = enrolled.proof.take().map(FactorAnswer::Enrolled);
        cx.actions.sign_in.step_up(session_of(&*cx.who()?)?, None, answer, &cx.request.client, cx.now).await?;
        Ok(enrolled)
    }
}

/// For a sign-in that has passed its first step, and must add a factor to finish.
pub struct AddFirstFactor(pub Provenance, pub AddFactor);

impl Action for AddFirstFactor {
    type Actor = ();
    type Context = BuiltinContext;
    type Outcome = Enrolled;

    fn authorize(_: &Context) -> Result<Self::Actor, Refusal> {
        Ok(())
    }

    async fn plan(self, (): Self::Actor, cx: &BuiltinContext, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        self.1.plan_by(self.0, true, cx, change).await
    }
}

pub struct RemoveFactor(pub String);

impl Action for RemoveFactor {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = ();

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.session_holder()
    }

    async fn plan(
        self,
        actor: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        let what = format!("{} was removed.", cx.factor_owner(&actor).await?.factors.find(&self.0)?.describe());
        let keeps_one = cx.config.second_factor.is_required_of(&actor.who.caller);
        change.decide(BuiltinStep::ChangeFactors(actor.user.clone(), FactorChange::Remove { id: self.0, keeps_one }));
        change.report_factors(&actor.user, &actor.who.caller.user, EventKind::FactorRemoved, &what);
        Ok(())
    }
}

pub struct RenewRecoveryCodes {
    /// From a form: the mark of the codes that its page knew. So a form that is sent again later replaces nothing.
    pub replaces: Option<String>,
}

impl Action for RenewRecoveryCodes {
    type Actor = Actor;
    type Context = BuiltinContext;
    type Outcome = Vec<String>;

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.session_holder()
    }

    async fn plan(
        self,
        actor: Self::Actor,
        cx: &BuiltinContext,
        change: &mut Change,
    ) -> Result<Self::Outcome, Refusal> {
        let mark = cx.builtin.factors.of(&actor.user).await?.recovery_mark();
        if self.replaces.is_some_and(|known| known != mark) {
            let detail = "Your recovery codes have changed since that page was opened, so no new ones were made. The \
                          latest ones are still good.";
            return Err(Reason::Conflict.says(detail));
        }
        cx.factor_owner(&actor).await?;
        let (codes, hashes) = new_recovery_codes();
        change.decide(BuiltinStep::ChangeFactors(actor.user.clone(), FactorChange::NewRecoveryCodes(hashes)));
        let what = "New recovery codes replaced the old ones.";
        change.report_factors(&actor.user, &actor.who.caller.user, EventKind::FactorAdded, what);
        Ok(codes)
    }
}

/// It also lifts the lockout on the user's codes, so that their new factor is not locked out.
pub(super) async fn allow_reset(cx: &BuiltinContext, admin: &Actor, user: &User) -> Result<(), Refusal> {
    if admin.user == user.key() {
        cx.factor_owner(admin).await?;
    }
    cx.give(admin, Power::FactorReset, &user.all_roles(&cx.config)).await?;
    if cx.is_trial {
        return Ok(());
    }
    cx.actions.sign_in.forget_wrong_codes(&user.key()).await
}

/// It names their user.
pub struct ResetFactors(pub String);

impl Action for ResetFactors {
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
        allow_reset(cx, &admin, &user).await?;
        let id = user.id(&cx.config);
        // The phone that was lost may be signed in, and must have no time to add a factor.
        let own = admin.who.session_id().filter(|_| admin.user == key);
        change.end_sessions(&key, own.map(SessionId::credential), "the second factors were reset");
        change.then(BuiltinStep::ChangeFactors(key.clone(), FactorChange::Reset));
        match cx.builtin.factors.of(&key).await?.is_empty() {
            true => change.audit(EventKind::SessionEnded, id, "all sessions"),
            false => change.report_factors(
                &key,
                &id,
                EventKind::FactorRemoved,
                "An administrator removed all second factors.",
            ),
        }
        Ok(())
    }
}
