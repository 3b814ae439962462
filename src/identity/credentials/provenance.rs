//! What every credential says of itself: whose it is, where it came from, and what it is limited to.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Kind, Place};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, webhook::SigningSecret};
use crate::policy::{Assurance, Caller, Delegation, Scope};

/// A hash of the provider and its stable id for the user.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct UserKey(String);

impl UserKey {
    /// The server counts too: user 42 of one GitLab is not user 42 of the next one to be given that name.
    pub fn external(provider: &str, server: &str, subject: &str) -> Self {
        Self(keys::fingerprint(&[provider, server, subject]))
    }

    pub fn local(username: &str) -> Self {
        Self(keys::fingerprint(&["", &username.to_lowercase()]))
    }

    pub fn parse(text: &str) -> Option<Self> {
        keys::is_hex(text, 64).then(|| Self(text.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for UserKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Names one credential of any kind, as the key of its record does. It is no secret.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CredentialId(String);

impl CredentialId {
    pub fn new(place: Place, id: &str) -> Self {
        Self(format!("{}.{id}", place.record_kind()))
    }

    pub fn token(id: &str) -> Self {
        Self::new(Place::Token, id)
    }

    /// `None` for one that only a later release knows.
    pub fn place(&self) -> Option<Place> {
        let (kind, _) = self.0.split_once('.')?;
        Place::ALL.into_iter().find(|place| place.record_kind() == kind)
    }

    /// As given to `new`.
    pub fn within_place(&self) -> &str {
        self.0.split_once('.').unwrap_or_default().1
    }

    /// Its id among tokens, if it is one.
    pub fn as_token(&self) -> Option<&str> {
        (self.place() == Some(Place::Token)).then(|| self.within_place())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Provenance {
    pub kind: Kind,
    /// `None` for one that cannot be withdrawn by itself.
    pub id: Option<CredentialId>,
    pub account: Account,
    pub lineage: Lineage,
    pub limits: Limits,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Account {
    pub user: UserKey,
    /// Tells a password or service account from another that has had its name.
    pub created_at: Option<Time>,
    /// The user's epoch, for the kinds that end with it.
    pub epoch: Option<u32>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Lineage {
    /// The latest of its account's withdrawals when it was made. Only later ones concern it, whatever the clocks say.
    pub seen: Time,
    /// The nearest first. It keeps those that are gone, so that revoking one in the middle does not cut the line.
    pub sources: Vec<Hop>,
    /// How often it and each source had been paused when it was made, or was last activated.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub pauses: BTreeMap<CredentialId, u32>,
}

/// Sources that follow one another within one account.
#[derive(Clone, Serialize, Deserialize)]
pub struct Hop {
    pub user: UserKey,
    /// As in [`Lineage`], for that account.
    pub seen: Time,
    /// The nearest first.
    pub credentials: Vec<CredentialId>,
}

/// What is made with a credential has these limits, or narrower ones.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Limits {
    pub scopes: Option<Vec<Scope>>,
    pub until: Option<Time>,
    /// Of its account's roles, it has only these.
    pub roles: Option<Vec<String>>,
    pub proof: Assurance,
    /// What its requests must be signed with, on a route that wants a signature.
    pub signing: Option<SigningSecret>,
    /// Its actor and its audience: the client that holds it for its user, and the one server that it opens.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegation: Option<Delegation>,
}

impl Limits {
    /// Tells the caller what its credential has proved, and what that is good for.
    pub fn apply(&self, caller: &mut Caller) {
        caller.scopes.clone_from(&self.scopes);
        caller.assurance.clone_from(&self.proof);
        caller.delegation = self.delegation.clone().map(Box::new);
    }
}

impl Lineage {
    /// For a credential that rests on one other of its own account, or on none.
    pub fn of(user: &UserKey, parent: Option<CredentialId>, seen: Time) -> Self {
        let hop = |parent| Hop { user: user.clone(), seen, credentials: vec![parent] };
        Self { seen, sources: parent.map(hop).into_iter().collect(), pauses: BTreeMap::new() }
    }

    /// Each source with its account, the nearest first.
    pub fn all(&self) -> impl Iterator<Item = (&UserKey, &CredentialId)> {
        self.sources.iter().flat_map(|hop| hop.credentials.iter().map(move |id| (&hop.user, id)))
    }

    /// The credential that it was made with.
    pub fn parent(&self) -> Option<&CredentialId> {
        self.all().next().map(|(_, id)| id)
    }

    /// The id of the token that it was made with.
    pub fn parent_token(&self) -> Option<&str> {
        self.parent()?.as_token()
    }
}

impl Hop {
    pub fn has_token(&self) -> bool {
        self.credentials.iter().any(|id| id.as_token().is_some())
    }
}
