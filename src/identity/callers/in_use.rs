//! Who a stored credential speaks for now, found by its id. This is how a token that is good only while its source is
//! asks after that source, whichever kind it is.

use super::{CredentialSource, Credentials, VerifiedCredential};
use crate::identity::authority::{CallerSnapshot, invalid_token, older};
use crate::identity::credentials::{Account, CredentialId, Issued, Place, Provenance};
use crate::identity::session::{self, SessionId};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;

impl Credentials {
    /// `account` is as the credential that asks has it.
    async fn in_use(
        &self,
        account: &Account,
        id: &CredentialId,
        now: Time,
    ) -> Result<(Provenance, CallerSnapshot), Refusal> {
        match id.place().ok_or_else(invalid_token)? {
            Place::Session => {
                let id = SessionId::of_credential(id).ok_or_else(session::ended)?;
                let (session, stamps) = self.sessions.verify(&id, now).await?;
                let mut snapshot = self.snapshot_of(&session, now).await?;
                snapshot.stamps.extend(stamps);
                Ok((session.provenance(&id), snapshot))
            }
            Place::Token => {
                let tokens = &self.authority.builtin()?.tokens;
                let judged = tokens.get(id.within_place()).await?.ok_or_else(invalid_token)?;
                let provenance = judged.provenance.clone();
                Ok((provenance, self.validate_token(tokens, judged, now).await?.snapshot))
            }
            Place::Secret => self.authority.builtin()?.services.secret_in_use(account, id.within_place(), now).await,
            Place::Issued => {
                let issued: Issued = self.records.get(id.within_place()).await?.ok_or_else(invalid_token)?;
                let snapshot = Box::pin(self.issued_in_use(&issued, now)).await?;
                Ok((issued.provenance, snapshot))
            }
        }
    }

    /// Its source's caller, within its own limits.
    async fn issued_in_use(&self, Issued { provenance, .. }: &Issued, now: Time) -> Result<CallerSnapshot, Refusal> {
        let (id, source) = provenance.id.as_ref().zip(provenance.lineage.parent()).ok_or_else(invalid_token)?;
        let standing = self.authority.withdrawals.check(provenance).await?;
        let (has_ended, stamp) = older::has_ended_issued(&self.records, id).await?;
        if has_ended || !standing.is_good() {
            return Err(invalid_token());
        }
        let (_, mut snapshot) = self.in_use(&provenance.account, source, now).await?;
        provenance.limits.apply(&mut snapshot.caller);
        snapshot.stamps.extend(standing.stamps.into_iter().chain([stamp]));
        Ok(snapshot)
    }

    /// Also one that has expired or is withdrawn.
    pub async fn find_issued(&self, text: &str) -> Result<Option<Issued>, Refusal> {
        let stored = self.records.get(Issued::id_of(text).within_place()).await?;
        Ok(stored.or_else(|| older::service_token(&self.records.sealer(), text, &self.config)))
    }

    pub(super) async fn resolve_issued(&self, text: &str, now: Time) -> Result<VerifiedCredential, Refusal> {
        let issued = self.find_issued(text).await?.ok_or_else(invalid_token)?;
        let snapshot = self.issued_in_use(&issued, now).await.map_err(|refusal| refusal.for_user(&issued.name))?;
        let expires_at = issued.expires_at();
        let source = CredentialSource::Issued(issued.provenance.into());
        Ok(VerifiedCredential::new(snapshot, source, expires_at, Time::NEVER))
    }
}
