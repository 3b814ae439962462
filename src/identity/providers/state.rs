//! What a session keeps for its provider. It is stored encrypted, with the session.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::platform::base::time::Time;
use crate::policy::Assurance;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ProviderState {
    pub grant: Option<Grant>,
    /// For a provider that does not use OAuth, in a shape of its own.
    pub ticket: Option<Value>,
}

impl ProviderState {
    pub fn is_empty(&self) -> bool {
        self.grant.is_none() && self.ticket.is_none()
    }
}

/// The OAuth tokens of one sign-in.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub access_token: String,
    pub refresh_token: Option<String>,
    /// The last one that was verified.
    pub id_token: Option<String>,
    /// The provider's own id for its session, which back-channel logout names.
    pub sid: Option<String>,
    pub expires_in: Option<Duration>,
    /// The names of the claims that userinfo last gave. One that it later leaves out is no longer true.
    pub from_userinfo: Vec<String>,
    /// `None` where the provider's default holds.
    pub access: Option<GrantAccess>,
    /// When the user last proved who they are to the provider, if it says.
    pub authenticated_at: Option<Time>,
    /// What the ID token of the sign-in said of a second factor. The session takes it over.
    #[serde(skip)]
    pub assurance: Assurance,
}

/// How long a grant lasts, and so what it means when the provider refuses it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum GrantAccess {
    /// It outlives the user's session at the provider. A refusal is about the user.
    Offline,
    /// Offline access was asked for, and the provider has not said that it gave it. It is taken for offline, unless the
    /// user signs out there.
    Unconfirmed,
    /// It ends with the user's session at the provider, or cannot be used to ask again. A refusal says nothing more.
    Online,
}
