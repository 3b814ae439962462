//! The sign-ins that an app wants to hear the end of, and when each is next looked at.
//!
//! A session can end with nobody asking, as when it expires. So each such sign-in has a place in a calendar, which is
//! an index grouped by time. Ending a session only adds a place for now. Both are stored, so a restart loses nothing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Session, SessionId, Sessions};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::store::{Index, OnRestore, Owner, Record};

const CALENDAR: Index = Index("app-sign-ins");
const SLOT_SECONDS: u64 = 10;
/// How long after its session's end an app is still tried.
const KEPT: Duration = Duration::from_secs(24 * 3600);

#[derive(Serialize, Deserialize)]
pub struct AppSignIn {
    pub client: String,
    pub subject: String,
    pub due_at: Time,
    /// How often the app has been told so far.
    pub attempts: u32,
    until: Time,
}

impl Record for AppSignIn {
    const KIND: &'static str = "app-sign-in";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

/// A place in the calendar.
pub struct Due {
    pub grant: SessionId,
    pub at: Time,
}

impl Due {
    pub fn slot_of(time: Time) -> u64 {
        time.seconds() / SLOT_SECONDS
    }

    fn place(&self) -> (String, String) {
        (Self::slot_of(self.at).to_string(), format!("{}-{}", self.at.millis(), self.grant.as_str()))
    }
}

impl Sessions {
    /// Has the app told when this grant, or the browser's session behind it, ends.
    pub async fn watch_app_sign_in(
        &self,
        grant: &SessionId,
        client: &str,
        subject: &str,
        now: Time,
    ) -> Result<(), Refusal> {
        let due_at = now + Duration::from_secs(1);
        let own_lifetime = self.config.oauth.client(client).and_then(|client| client.tokens.lifetimes.grant);
        let until = now + self.config.session.lifetime.0.max(own_lifetime.unwrap_or_default()) + KEPT;
        let sign_in = AppSignIn { client: client.into(), subject: subject.into(), due_at, attempts: 0, until };
        self.records.put(grant.as_str(), &sign_in).await?;
        self.add_due(&Due { grant: grant.clone(), at: due_at }).await
    }

    pub(super) async fn check_app_sign_in_now(
        &self,
        id: &SessionId,
        session: &Session,
        now: Time,
    ) -> Result<(), Refusal> {
        let client = session.holder.grant().and_then(|grant| self.config.oauth.client(&grant.client));
        if client.is_some_and(|client| client.backchannel_logout.is_some()) {
            self.add_due(&Due { grant: id.clone(), at: now }).await?;
            self.memory.app_sign_in_ended.notify_one();
        }
        Ok(())
    }

    async fn add_due(&self, due: &Due) -> Result<(), Refusal> {
        let (slot, id) = due.place();
        CALENDAR.add(&self.records, &slot, &id, Some(due.at + KEPT)).await
    }

    pub async fn remove_due(&self, due: &Due) {
        let (slot, id) = due.place();
        CALENDAR.remove(&self.records, &slot, &id).await;
    }

    pub async fn due_in(&self, slot: u64) -> Result<Vec<Due>, Refusal> {
        let parse = |id: &String| {
            let (millis, grant) = id.split_once('-')?;
            Some(Due {
                grant: SessionId::parse(grant)?,
                at: Time::default() + Duration::from_millis(millis.parse().ok()?),
            })
        };
        Ok(CALENDAR.ids(&self.records, &slot.to_string()).await?.iter().filter_map(parse).collect())
    }

    /// False when another replica has moved it since it was `seen`. With `is_attempt`, the winner tells the app.
    pub async fn put_off(&self, next: &Due, seen: &AppSignIn, is_attempt: bool) -> Result<bool, Refusal> {
        self.add_due(next).await?;
        let mut is_ours = false;
        let change = |stored: &mut AppSignIn| {
            is_ours = (stored.due_at, stored.attempts) == (seen.due_at, seen.attempts);
            if is_attempt && stored.attempts == 0 {
                stored.until = next.at + KEPT;
            }
            (stored.due_at, stored.attempts) = (next.at, stored.attempts + u32::from(is_attempt));
            is_ours
        };
        Ok(self.records.update(next.grant.as_str(), change).await?.is_some() && is_ours)
    }
}
