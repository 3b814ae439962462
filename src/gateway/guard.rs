//! Keeps judging a stream or WebSocket for as long as it is open.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use crate::app::App;
use crate::credential::{Credential, Identified};
use crate::proxy::Guard;
use crate::refusal::Refusal;
use crate::target::Target;
use crate::time::Time;

const SHORTEST_WAIT: Duration = Duration::from_millis(50);

/// Nothing runs until the guard is first polled, which a quick answer never does.
pub fn watch(
    app: &Arc<App>,
    target: &Target,
    (credential, mut who): (Credential, Arc<Identified>),
    opened_at: Time,
) -> Guard {
    let (app, target) = (app.clone(), target.clone());
    Box::pin(async move {
        loop {
            match Box::pin(judge_again(&app, &target, &credential, &who, opened_at)).await {
                Ok(current) => who = current,
                Err(refusal) => {
                    let (user, path) = (who.caller.user.as_str(), target.path());
                    tracing::info!(
                        user,
                        path,
                        code = refusal.reason.code(),
                        reason = refusal.to_string(),
                        "stream ended"
                    );
                    return refusal;
                }
            }
        }
    })
}

/// Waits for a reason to look again, then takes the same steps as for a new request.
async fn judge_again(
    app: &App,
    target: &Target,
    credential: &Credential,
    who: &Identified,
    opened_at: Time,
) -> Result<Arc<Identified>, Refusal> {
    let token_lifetime = app.config.session.token_lifetime.0;
    // A client cannot swap the JWT of an open stream, so one that expires gets a token lifetime to finish in.
    let expires_at = who.expires_at.max(opened_at + token_lifetime);
    let wait = Time::now().until(who.due_at().min(expires_at)).clamp(SHORTEST_WAIT, token_lifetime);
    _ = timeout(wait, app.records.store.changes().changed(&who.stamps)).await;
    let now = Time::now();
    if now >= expires_at {
        return Err(Refusal::expired());
    }
    let current = app.credentials.identify_since(credential, opened_at, now).await?;
    let matched = app.config.routes.find(&target.host, &target.method, target.path())?;
    matched.authorise(Some(&current.caller), target.action())?;
    Ok(current)
}
