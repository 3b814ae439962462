//! Asking whether an action would be allowed, so that a page offers only what its reader may do.

use std::sync::Arc;

use super::{Action, Actions, Context, FromContext, Request, factors, service_accounts, sessions, tokens, users};
use crate::platform::base::refusal::{Reason, Refusal};

/// An action whose `plan` writes nothing in a trial.
pub trait Triable: Action {}

impl Triable for factors::ResetFactors {}
impl Triable for service_accounts::AddSecret {}
impl Triable for service_accounts::CreateServiceToken {}
impl Triable for service_accounts::RemoveSecret {}
impl Triable for service_accounts::RevokeServiceToken {}
impl Triable for sessions::EndAllSessions {}
impl Triable for tokens::RevokeAllTokens {}
impl Triable for users::AmendUser {}
impl Triable for users::DeleteUser {}
impl Triable for users::EditUser {}
impl Triable for users::ResetAsCompromised {}
impl Triable for users::SendPasswordLink {}

impl Actions {
    /// Plans the action and drops the plan. A refusal is not audited. What a step-up would mend counts as allowed.
    pub async fn try_out<A: Triable>(self: &Arc<Self>, request: Request, action: A) -> Result<(), Refusal> {
        let cx = Context { is_trial: true, ..Context::new(self.clone(), request) };
        let actor = A::authorize(&cx)?;
        let own = A::Context::from_context(&cx)?;
        let mut change = cx.new_change();
        match Box::pin(action.plan(actor, &own, &mut change)).await {
            Err(refusal) if refusal.reason != Reason::StepUpRequired => Err(refusal),
            _ => Ok(()),
        }
    }
}
