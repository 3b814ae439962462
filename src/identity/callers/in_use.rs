//! Who a stored credential speaks for now, found by its id. This is how a token that is good only while its source is
//! asks after that source, whichever kind it is.

use super::{CredentialSource, Credentials, VerifiedCredential};
use crate::identity::authority::{CallerSnapshot, invalid_token, older};
use crate::identity::credentials::{CredentialId, Issued, Maker, Place, Provenance};
use crate::identity::session::{self, SessionId};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::policy::{AuthMethod, Delegation};

impl Credentials {
    /// For making something with a credential that its holder has shown elsewhere.
    pub async fn maker_by_id(&self, id: &CredentialId, now: Time) -> Result<Maker, Refusal> {
        let (provenance, snapshot) = self.in_use(Vec::new(), id.clone(), now).await?;
        if provenance.limits.until.is_some_and(|end| end <= now) {
            return Err(Refusal::expired());
        }
        Ok(Maker { provenance, caller: snapshot.caller })
    }

    /// Follows `id` to the first credential that has a record of its own kind, and narrows that one's caller on the way
    /// back. `chain` has the tokens that have led to `id`, the one that was presented first.
    async fn in_use(
        &self,
        mut chain: Vec<Provenance>,
        mut id: CredentialId,
        now: Time,
    ) -> Result<(Provenance, CallerSnapshot), Refusal> {
        let (mut provenance, mut snapshot) = loop {
            match id.place().ok_or_else(invalid_token)? {
                Place::Session => break Box::pin(self.session_in_use(&id, now)).await?,
                Place::Token => break Box::pin(self.token_in_use(&id, now)).await?,
                Place::Secret => {
                    let account = &chain.last().ok_or_else(invalid_token)?.account;
                    break self.authority.builtin()?.services.secret_in_use(account, id.within_place(), now).await?;
                }
                Place::Issued => {
                    let issued: Issued = self.records.get(id.within_place()).await?.ok_or_else(invalid_token)?;
                    id = issued.provenance.lineage.parent().ok_or_else(invalid_token)?.clone();
                    chain.push(issued.provenance);
                }
            }
        };
        while let Some(next) = chain.pop() {
            self.narrow_to(&next, &mut snapshot).await?;
            provenance = next;
        }
        Ok((provenance, snapshot))
    }

    async fn session_in_use(&self, id: &CredentialId, now: Time) -> Result<(Provenance, CallerSnapshot), Refusal> {
        let id = SessionId::of_credential(id).ok_or_else(session::ended)?;
        let (session, stamps) = self.refreshed(&id, now).await?;
        let mut snapshot = self.snapshot_of(&session, now).await?;
        snapshot.stamps.extend(stamps);
        let mut provenance = session.provenance(&id);
        let end = self.sessions.final_end(&session);
        provenance.limits.until = Some(session.access_expires_at().map_or(end, |expiry| expiry.min(end)));
        Ok((provenance, snapshot))
    }

    async fn token_in_use(&self, id: &CredentialId, now: Time) -> Result<(Provenance, CallerSnapshot), Refusal> {
        let tokens = &self.authority.builtin()?.tokens;
        let judged = tokens.get(id.within_place()).await?.ok_or_else(invalid_token)?;
        let provenance = judged.provenance.clone();
        Ok((provenance, self.validate_token(tokens, judged, now).await?.snapshot))
    }

    /// Turns the snapshot of a token's source into the token's own.
    async fn narrow_to(&self, token: &Provenance, snapshot: &mut CallerSnapshot) -> Result<(), Refusal> {
        let standing = self.authority.withdrawals.check(token).await?;
        let id = token.id.as_ref().ok_or_else(invalid_token)?;
        let (has_ended, stamp) = older::has_ended_issued(&self.records, id).await?;
        if has_ended || !standing.is_good() {
            return Err(invalid_token());
        }
        token.limits.apply(&mut snapshot.caller);
        snapshot.stamps.extend(standing.stamps.into_iter().chain([stamp]));
        match &token.limits.delegation {
            Some(delegation) if !delegation.actors.is_empty() => self.admit_actor(delegation, snapshot),
            _ => Ok(()),
        }
    }

    /// A backend acts for a user only while the config says that it may.
    fn admit_actor(&self, delegation: &Delegation, snapshot: &mut CallerSnapshot) -> Result<(), Refusal> {
        let oauth = &self.config.oauth;
        let client = oauth.client(&delegation.client).filter(|client| !client.exchange_from.is_empty());
        let (client, api) = client.zip(delegation.resource.as_ref()).ok_or_else(invalid_token)?;
        client.admit_for(api, &snapshot.caller).map_err(|no| invalid_token().because(no.to_string()))?;
        snapshot.versions.push(oauth.version_of(&client.id, true));
        snapshot.caller.method = AuthMethod::OAuth;
        // Only the holder of the source could use these.
        snapshot.caller.session_key = None;
        snapshot.caller.profile = None;
        Ok(())
    }

    /// Also one that has expired or is withdrawn.
    pub async fn find_issued(&self, text: &str) -> Result<Option<Issued>, Refusal> {
        let stored = self.records.get(Issued::id_of(text).within_place()).await?;
        Ok(stored.or_else(|| older::service_token(&self.records.sealer(), text, &self.config)))
    }

    pub(super) async fn resolve_issued(&self, text: &str, now: Time) -> Result<VerifiedCredential, Refusal> {
        let issued = self.find_issued(text).await?.ok_or_else(invalid_token)?;
        let expires_at = issued.expires_at();
        let source = issued.provenance.lineage.parent().ok_or_else(invalid_token)?.clone();
        let found = self.in_use(vec![issued.provenance], source, now).await;
        let (provenance, snapshot) = found.map_err(|refusal| refusal.for_user(&issued.name))?;
        let source = CredentialSource::Issued(provenance.into());
        Ok(VerifiedCredential::new(snapshot, source, expires_at, Time::NEVER))
    }
}
