//! Access tokens that are nothing but their provenance. Each is found by its hash, lasts a short while, and is good only
//! while its source is. So a kind that has a `prefix` in the table needs no record, look-up or tidying of its own.

use serde::{Deserialize, Serialize};

use super::{CredentialId, Kind, Minted, Place, Provenance, Reach, Withdraw};
use crate::config::Settings;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{OnRestore, Owner, Record, Records};

#[derive(Clone, Serialize, Deserialize)]
pub struct Issued {
    pub provenance: Provenance,
    /// Its user's id.
    pub name: String,
    /// Its record outlasts it, so that its holder is told "expired", and an open stream can finish.
    pub kept_until: Time,
}

impl Record for Issued {
    const KIND: &'static str = Place::Issued.record_kind();
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.kept_until)
    }
}

impl Issued {
    /// By its form: its kind's prefix, and then a random secret or a longer, encrypted text.
    pub fn kind_of(text: &str) -> Option<Kind> {
        let rest_for = |kind: Kind| text.strip_prefix(kind.rules().prefix?);
        Kind::ALL.into_iter().find(|kind| rest_for(*kind).is_some_and(|rest| rest.len() > 100 || keys::is_secret(rest)))
    }

    /// The context is part of the stored format.
    pub fn id_of(text: &str) -> CredentialId {
        CredentialId::new(Place::Issued, &keys::fingerprint(&["purpose:client-credentials", text]))
    }

    pub fn new(mut provenance: Provenance, text: &str, name: String, config: &Settings) -> Self {
        provenance.id = Some(Self::id_of(text));
        let kept_until = provenance.limits.until.unwrap_or_default() + config.session.token_lifetime.0;
        Self { provenance, name, kept_until }
    }

    /// Returns the token, which is its kind's prefix and then `secret`.
    pub async fn store(
        minted: Minted,
        secret: &str,
        name: String,
        records: &Records,
        config: &Settings,
    ) -> Result<String, Refusal> {
        let provenance = minted.into_provenance();
        let prefix = provenance.kind.rules().prefix.ok_or_else(|| Refusal::internal("this kind has no prefix"))?;
        let text = format!("{prefix}{secret}");
        records.put(Self::id_of(&text).within_place(), &Self::new(provenance, &text, name, config)).await?;
        Ok(text)
    }

    /// The id of the client that acts with it, or else its user's.
    pub fn holder(&self) -> &str {
        let delegation = self.provenance.limits.delegation.as_ref();
        delegation.and_then(|delegation| delegation.actors.first()).unwrap_or(&self.name)
    }

    pub fn expires_at(&self) -> Time {
        self.provenance.limits.until.unwrap_or_default()
    }

    pub fn withdrawal(&self) -> Option<Withdraw> {
        let id = self.provenance.id.clone()?;
        Some(Withdraw::Credential { id, owner: None, reach: Reach::Itself, until: Some(self.kept_until) })
    }
}
