//! The change that stores a new session, with all that follows from it.

use serde::{Deserialize, Serialize};

use super::{
    BY_PROVIDER_SID, BY_USER, Plan, Planned, Session, SessionId, SessionRecord, SessionWrite, Sessions, ended,
};
use crate::identity::providers::GrantAccess;
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::web::Client;

#[derive(Serialize, Deserialize)]
pub struct Start {
    id: SessionId,
    /// A resumed change lacks it, and only finds out whether it was stored. If not, nobody has its cookie or tokens.
    #[serde(skip)]
    session: Option<Box<Session>>,
    /// When it ends unless it is used.
    until: Time,
}

impl Sessions {
    /// A browser that signs in again forgets its cookie, so its `old` session ends. Its user stays signed in to their apps.
    pub(super) async fn store_new(
        &self,
        id: &SessionId,
        session: Session,
        old: Option<&SessionId>,
        client: &Client,
    ) -> Result<(), Refusal> {
        let now = session.created_at;
        let user = &session.user;
        let mut plan = Plan::new(now);
        let start = Start { id: id.clone(), session: Some(session.clone().into()), until: self.deadline(&session) };
        let record = session.event(EventKind::SignIn, id).from(client).detail(describe(&session));
        plan.add(Planned::Write(SessionWrite::Start(start)), [record]);
        if session.holder.browser().is_some() || self.access(&session) != GrantAccess::Online {
            plan.write(SessionWrite::KeepGrant(user.clone()));
        }
        if let Some(old) = old
            && let Some(replaced) = self.find(old, now).await?
        {
            plan.write(SessionWrite::MoveApps { user: user.clone(), from: old.clone(), to: id.clone() });
            self.plan_end(&mut plan, old, &replaced, None);
        }
        if session.holder.grant().is_some() {
            plan.write(SessionWrite::LimitGrants(user.clone()));
        } else if !session.owner().is_anonymous() {
            plan.write(SessionWrite::LimitSessions(user.clone()));
        }
        self.commit(plan).await
    }

    pub(super) async fn start(&self, Start { id, session, until }: &Start, now: Time) -> Result<(), Refusal> {
        let Some(session) = session else {
            // A session that has ended leaves its withdrawal. One that would have expired is as good as stored.
            let was_stored = now >= *until
                || self.records.get::<SessionRecord>(id.as_str()).await?.is_some()
                || self.authority.withdrawals.of_credential(&id.credential()).await?.is_some();
            return was_stored.then_some(()).ok_or_else(ended);
        };
        BY_USER.add(&self.records, session.user.as_str(), id.as_str(), Some(session.ends_at)).await?;
        if let Some(group) = session.provider_sid() {
            BY_PROVIDER_SID.add(&self.records, &group, id.as_str(), Some(session.ends_at)).await?;
        }
        self.records.put(id.as_str(), &**session).await
    }
}

fn describe(session: &Session) -> String {
    if let Some(grant) = session.holder.grant() {
        let server = grant.resource.as_ref().map(|resource| format!(", for {}", resource.describe()));
        return format!(
            "to the app {}{}, with scopes: {}",
            grant.client,
            server.unwrap_or_default(),
            grant.scope_text()
        );
    }
    let methods = session.assurance.as_ref().filter(|assurance| assurance.has_second_factor());
    let methods = methods.map(|assurance| format!(" ({})", assurance.amr.join(" "))).unwrap_or_default();
    format!("with {}{methods}", session.provider)
}
