//! Keeps authorizing a stream or WebSocket for as long as it is open.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::gateway::app::App;
use crate::gateway::proxy::Guard;
use crate::identity::callers::{Credential, VerifiedCredential};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::web::Target;

const SHORTEST_WAIT: Duration = Duration::from_millis(50);

/// All that is needed to authorize a request again.
pub struct Stream {
    pub app: Arc<App>,
    pub target: Target,
    pub address: Option<IpAddr>,
    /// `None` for one that passed as nobody.
    pub presented: Option<(Credential, Arc<VerifiedCredential>)>,
    /// The other site's page that opened it with our cookie.
    pub foreign_origin: Option<String>,
    pub opened_at: Time,
}

impl Stream {
    pub fn guard(mut self) -> Guard {
        Box::pin(async move {
            loop {
                if let Err(refusal) = Box::pin(self.authorize_again()).await {
                    let user = self.presented.as_ref().map(|(_, who)| who.caller.user.as_str());
                    let path = self.target.path();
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
        })
    }

    /// Waits for a reason to look again, then takes the same steps as for a new request.
    async fn authorize_again(&mut self) -> Result<(), Refusal> {
        let expires_at = tokio::select! {
            () = self.app.replaced.cancelled() => Time::NEVER,
            expires_at = self.credential_may_have_changed() => expires_at,
        };
        let now = Time::now();
        if now < expires_at { self.authorize_at(now).await } else { Err(Refusal::expired()) }
    }

    /// For a request that has waited since it was authorized.
    pub async fn authorize_now(&mut self) -> Result<(), Refusal> {
        self.authorize_at(Time::now()).await
    }

    async fn authorize_at(&mut self, now: Time) -> Result<(), Refusal> {
        self.app = self.app.base.app();
        if let Some((credential, who)) = &mut self.presented {
            *who = self.app.credentials.identify_again(credential, who, self.opened_at, now).await?;
        }
        let matched = self.target.route(&self.app.config.routes)?;
        if let Some(origin) = self.foreign_origin.as_ref().filter(|origin| !matched.lists_origin(origin)) {
            return Err(Refusal::cross_origin(origin));
        }
        matched.authorize_again(self.presented.as_ref().map(|(_, who)| &who.caller), self.address, self.target.action())
    }

    /// Returns when the credential expires for this stream.
    async fn credential_may_have_changed(&self) -> Time {
        let Some((_, who)) = &self.presented else { return std::future::pending().await };
        let token_lifetime = self.app.config.session.token_lifetime.0;
        // A client cannot swap the JWT of an open stream, so one that expires gets a token lifetime to finish in.
        let expires_at = who.expires_at.max(self.opened_at + token_lifetime);
        tokio::select! {
            () = sleep(Time::now().until(who.due_at().min(expires_at)).clamp(SHORTEST_WAIT, token_lifetime)) => {}
            () = self.app.records.store.changes().changed(&who.stamps) => {}
        }
        expires_at
    }
}
