//! All that a caller can change, below HTTP. An action says who may do it, and plans a [`Change`]. [`Actions::run`] does
//! the rest, so pages, JSON and anything else that calls it get the same guards and the same audit records.

mod context;
pub mod factors;
pub mod keys;
pub mod passwords;
pub mod service_accounts;
pub mod sessions;
pub mod tokens;
mod trial;
pub mod users;

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use context::{Actor, BuiltinContext, Context, FromContext, Request, require_recent_sign_in};
pub use trial::Triable;

use crate::identity::callers::Credentials;
use crate::identity::changes::{Change, Changes};
use crate::identity::sign_in::SignIn;
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::refusal::Refusal;
use crate::platform::rate::RateLimit;

pub trait Action: Send + Sized + 'static {
    /// Whom `authorize` has let in. It is `()` where the request itself holds the proof, such as a link.
    type Actor: Send;
    /// `BuiltinContext` if it needs the built-in authority. Where there is none, it is refused before its `plan`.
    type Context: FromContext;
    type Outcome: Serialize + DeserializeOwned + Send + 'static;

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal>;

    /// Checks the rest, and says what is to be done. What it returns holds once the change is made.
    fn plan(
        self,
        actor: Self::Actor,
        cx: &Self::Context,
        change: &mut Change,
    ) -> impl Future<Output = Result<Self::Outcome, Refusal>> + Send;

    /// For what comes after the change and is no part of it, such as an email.
    fn finish(
        outcome: Self::Outcome,
        _: &Self::Context,
    ) -> impl Future<Output = Result<Self::Outcome, Refusal>> + Send {
        std::future::ready(Ok(outcome))
    }
}

pub struct Actions {
    pub changes: Arc<Changes>,
    pub credentials: Arc<Credentials>,
    pub sign_in: Arc<SignIn>,
    /// For sign-outs with a cookie that no record is found for.
    pub unknown_cookies: RateLimit,
}

impl Actions {
    /// It runs to its end even if the caller stops waiting. An `action` that could not be read is refused only once its
    /// sender is authorized.
    pub async fn run<A: Action>(
        self: &Arc<Self>,
        request: Request,
        action: Result<A, Refusal>,
    ) -> Result<A::Outcome, Refusal> {
        let cx = Context::new(self.clone(), request);
        let task = async move { Box::pin(perform(&cx, action)).await.map_err(|refusal| cx.record_denial(refusal)) };
        self.changes.background.spawn(task).await.map_err(Refusal::internal)?
    }
}

async fn perform<A: Action>(cx: &Context, action: Result<A, Refusal>) -> Result<A::Outcome, Refusal> {
    let actor = A::authorize(cx)?;
    let action = action?;
    let own = A::Context::from_context(cx)?;
    let changes = &cx.actions.changes;
    if let Some(once) = &cx.request.once
        && let Some(earlier) = changes.earlier_outcome(once).await?
    {
        return A::finish(serde_json::from_value(earlier).map_err(Refusal::internal)?, &own).await;
    }
    let mut change = cx.new_change();
    let outcome = action.plan(actor, &own, &mut change).await?;
    let kept = cx.request.once.clone().map(|once| Ok((once, serde_json::to_value(&outcome)?)));
    changes.commit(change, kept.transpose().map_err(|error: serde_json::Error| Refusal::internal(error))?).await?;
    A::finish(outcome, &own).await
}

impl Context {
    fn record_denial(&self, refusal: Refusal) -> Refusal {
        if !refusal.is_unrecorded_denial() {
            return refusal;
        }
        self.actions.changes.audit.record_denial(|| {
            let event = Event::new(EventKind::Denied).by(self.name().unwrap_or_default()).on(&self.request.line);
            event.detail(format!("{}: {refusal}", refusal.reason.code())).from(&self.request.client)
        });
        Refusal { is_audited: true, ..refusal }
    }
}
