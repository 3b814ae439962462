//! A session as it is stored.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Holder;
use crate::identity::authority::older;
use crate::identity::authority::{SessionOwner, UserKey};
use crate::identity::credentials::{Account, CredentialId, Limits, Lineage, Minted, Place, Provenance};
use crate::identity::providers::ProviderState;
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::SinceBackup;
use crate::platform::store::{OnRestore, Owner, Record};
use crate::policy::Assurance;

/// Providers drop a grant that is unused for this long, if not sooner.
const UNUSED_GRANT_LIFE: Duration = Duration::from_secs(365 * 24 * 3600);

/// The hash of the cookie. It is no secret: it names a session, and cannot be used as one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SessionId(String);

impl SessionId {
    pub fn of_cookie(cookie: &str) -> Self {
        Self(hex::encode(keys::sha256(cookie)))
    }

    /// For a session that no cookie holds.
    pub(super) fn random() -> Self {
        Self(hex::encode(keys::random::<32>()))
    }

    /// For the session that an authorization code gives. So a second use of the code finds it, however late.
    pub fn of_code(code: &str) -> Self {
        Self(keys::fingerprint(&["authorization code", code]))
    }

    pub fn parse(text: &str) -> Option<Self> {
        keys::is_hex(text, 64).then(|| Self(text.into()))
    }

    pub fn of_credential(id: &CredentialId) -> Option<Self> {
        Self::parse(id.within_place()).filter(|_| id.place() == Some(Place::Session))
    }

    pub fn credential(&self) -> CredentialId {
        CredentialId::new(Place::Session, &self.0)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Session {
    pub user: UserKey,
    /// The user's id as it was at the sign-in, for lists and the audit trail.
    pub name: String,
    pub epoch: u32,
    /// Which password account of that name it belongs to.
    pub account: Option<Time>,
    pub provider: String,
    pub jwt: String,
    pub jwt_expires_at: Time,
    #[serde(flatten)]
    pub state: ProviderState,
    pub profile: Option<String>,
    /// An agent's public key, as base64 DER.
    pub key: Option<String>,
    #[serde(flatten)]
    pub holder: Holder,
    /// As it was minted. A replica that does not know this field drops it.
    #[serde(default)]
    pub(super) lineage: Option<Lineage>,
    pub(super) lease: Option<Lease>,
    pub(super) failed_refreshes: u32,
    pub address: IpAddr,
    pub user_agent: String,
    pub created_at: Time,
    pub last_used_at: Time,
    pub(super) idle_at: Time,
    pub ends_at: Time,
    pub(super) authenticated_at: Option<Time>,
    /// `None` if it was written by a replica that asks for no second factor.
    pub assurance: Option<Assurance>,
    /// Its grant is the one that the provider is asked with for the user's tokens and terminals, which last until then.
    pub(super) grant_needed_until: Option<Time>,
}

impl Session {
    pub fn owner(&self) -> SessionOwner<'_> {
        SessionOwner {
            user: &self.user,
            jwt: &self.jwt,
            since: self.created_at,
            epoch: self.epoch,
            account: self.account,
            has_grant: !self.state.is_empty(),
            profile: self.profile.as_deref(),
        }
    }

    /// An audit record about it, for when there is no request to take the address from.
    pub fn event(&self, kind: EventKind, id: &SessionId) -> Event {
        Event { address: Some(self.address), ..Event::new(kind).by(&self.name).on(format!("session {}", id.as_str())) }
    }

    /// Makes `event` the record of its end. Whoever ended it is not its user, who is named as the target.
    pub fn end_event(&self, id: &SessionId, event: Event, why: &str) -> Event {
        let event = Event { event: EventKind::SessionEnded, address: event.address.or(Some(self.address)), ..event };
        event.on(&self.name).detail(format!("session {}: {why}", id.as_str()))
    }

    /// When its user proved who they are. For a terminal or an app, that was the browser's sign-in.
    pub fn authenticated_at(&self) -> Time {
        self.authenticated_at.unwrap_or_else(|| older::authenticated_at(self.browser(), self.created_at))
    }

    /// When a use must first refresh it.
    pub fn refresh_due_at(&self) -> Time {
        if self.holder.pair().is_none() { self.jwt_expires_at } else { Time::NEVER }
    }

    /// When its holder's newest access token expires. `None` for a cookie.
    pub fn access_expires_at(&self) -> Option<Time> {
        self.holder.pair().map(|pair| pair.access_expires_at)
    }

    fn browser(&self) -> Option<CredentialId> {
        self.holder.browser().map(SessionId::credential)
    }

    pub fn limits(&self) -> Limits {
        Limits {
            scopes: self.holder.scopes().cloned(),
            proof: self.assurance.clone().unwrap_or_default(),
            delegation: self.holder.delegation(),
            ..Limits::default()
        }
    }

    fn lineage(&self) -> Lineage {
        self.lineage.clone().unwrap_or_else(|| older::session_lineage(&self.user, self.browser(), self.created_at))
    }

    pub fn provenance(&self, id: &SessionId) -> Provenance {
        Provenance {
            kind: self.holder.kind(),
            id: Some(id.credential()),
            account: Account { user: self.user.clone(), created_at: self.account, epoch: Some(self.epoch) },
            lineage: self.lineage(),
            limits: self.limits(),
        }
    }

    /// Lets an app's grant rest on its browser's next session. False if there is nothing to change.
    pub(super) fn move_to(&mut self, next: &SessionId) -> bool {
        let seen = self.lineage().seen;
        let Holder::App { browser, .. } = &mut self.holder else { return false };
        self.lineage = Some(Lineage::of(&self.user, Some(next.credential()), seen));
        std::mem::replace(browser, next.clone()) != *next
    }

    /// Whether it has a token that works once, ours or the provider's, so that an old copy of it must not come back.
    fn rotates(&self) -> bool {
        self.holder.pair().is_some() || self.state.grant.as_ref().is_some_and(|grant| grant.refresh_token.is_some())
    }

    /// Of two copies of one session, the later has the higher.
    fn version(&self) -> (u32, Time) {
        (self.holder.pair().map_or(0, |pair| pair.generation), self.jwt_expires_at)
    }

    fn restored(self, stored: Option<Self>, since: SinceBackup) -> Option<Self> {
        let is_later = match stored {
            Some(stored) => self.version() > stored.version(),
            // It has ended since, and its refresh token may have been used before that.
            None => !(since.is_live && self.rotates()),
        };
        is_later.then_some(self)
    }

    pub(super) fn mark_used(&mut self, now: Time, idle: Duration) {
        // An app keeps a session of its own, and need not come back while that is in use.
        let is_app = self.holder.grant().is_some_and(|grant| !grant.is_for_mcp());
        (self.last_used_at, self.idle_at) = (now, if is_app { self.ends_at } else { now + idle });
    }

    pub(super) fn provider_sid(&self) -> Option<String> {
        Some(sid_group(&self.provider, self.state.grant.as_ref()?.sid.as_ref()?))
    }
}

pub(super) fn sid_group(provider: &str, sid: &str) -> String {
    keys::fingerprint(&[provider, sid])
}

impl Record for Session {
    const KIND: &'static str = Place::Session.record_kind();
    const RESTORE: OnRestore<Self> = OnRestore::Merge(Self::restored);
    const OWNER: Owner = Owner::Session;

    fn expires_at(&self) -> Option<Time> {
        Some(self.ends_at.min(self.idle_at))
    }

    fn stored_until(&self) -> Option<Time> {
        self.expires_at().max(self.grant_needed_until.map(|until| until.min(self.jwt_expires_at + UNUSED_GRANT_LIFE)))
    }
}

/// A session's record, even if the session has ended and only its grant is kept. Read as a `Session`, that is absent.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct SessionRecord(pub Session);

impl Record for SessionRecord {
    const KIND: &'static str = Session::KIND;
    const RESTORE: OnRestore<Self> =
        OnRestore::Merge(|Self(own), stored, since| own.restored(stored.map(|stored| stored.0), since).map(Self));
    const OWNER: Owner = Session::OWNER;

    fn expires_at(&self) -> Option<Time> {
        self.0.stored_until()
    }
}

/// What another host's cookie stands for. It is nothing once its session has ended.
#[derive(Serialize, Deserialize)]
pub struct Alias {
    pub session: SessionId,
    pub until: Time,
}

impl Alias {
    pub(super) fn new(minted: Minted, until: Time) -> Option<Self> {
        Some(Self { session: SessionId::of_credential(minted.provenance().lineage.parent()?)?, until })
    }
}

impl Record for Alias {
    const KIND: &'static str = "alias";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Session;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

/// Says that a replica is refreshing the session. It counts up for as long as that replica lives.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Lease {
    pub holder: u64,
    pub beat: u32,
}
