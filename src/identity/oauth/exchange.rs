//! Token exchange (RFC 8693): a backend trades what its caller came with for a token to the next API.

use super::{OAuthError, OAuthServer, OPENID_SCOPES};
use crate::config::ListedClient;
use crate::identity::callers::{Credentials, VerifiedCredential};
use crate::identity::credentials::{CredentialId, Issued, Kind, Maker, Wanted};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, UnverifiedJwt};
use crate::policy::{Delegation, Resource, Scope};

/// How many backends in a row may act for a user.
const MAX_ACTORS: usize = 10;

pub struct Exchange<'a> {
    pub client: &'a ListedClient,
    pub api: &'a Resource,
    /// `None` for those of the user's credential.
    pub scopes: Option<Vec<Scope>>,
    /// When the token that was shown expires.
    pub until: Time,
}

pub struct Exchanged {
    pub token: String,
    pub scopes: Option<Vec<Scope>>,
    pub expires_at: Time,
}

fn refused(refusal: Refusal) -> OAuthError {
    OAuthError::of(
        if refusal.reason == Reason::InsufficientScope { "invalid_scope" } else { "invalid_request" },
        refusal,
    )
}

fn bad_subject(detail: &'static str) -> OAuthError {
    refused(Reason::AuthInvalid.says(detail))
}

impl OAuthServer {
    /// The credential that an assertion was made for, if this client's backend was sent it.
    pub async fn asserted_credential(
        &self,
        client: &ListedClient,
        text: &str,
        now: Time,
    ) -> Result<CredentialId, OAuthError> {
        let detail =
            "`subject_token` must be the assertion that your backend was sent, or an access token for its API.";
        let not_ours = |cause: String| refused(Reason::AuthInvalid.says(detail).because(cause));
        let jwt = UnverifiedJwt::parse(text).map_err(not_ours)?;
        let assertion = self.authority.signer.keys_for(&jwt).await?.verify(&jwt).map_err(not_ours)?;
        if assertion.typ() != Some("JWT") || !assertion.has_audience(&client.exchange_from) {
            return Err(bad_subject("This assertion is not for an upstream in this client's `exchange_from`."));
        }
        if now >= assertion.expires_at().map_err(not_ours)? {
            return Err(bad_subject("This assertion has expired. Exchange one within 30 seconds of its request."));
        }
        let id = assertion.claims().get("credential").and_then(|id| serde_json::from_value(id.clone()).ok());
        id.ok_or_else(|| bad_subject("This caller's credential is not Doorward's, so no token could end with it."))
    }

    /// The same for an access token. It must be the client's own, or be for the client's backend.
    pub fn credential_behind(
        &self,
        client: &ListedClient,
        who: &VerifiedCredential,
    ) -> Result<CredentialId, OAuthError> {
        let is_meant = |Delegation { client: holder, resource, .. }: &Delegation| {
            let is_for_backend =
                |resource| self.config.may_exchange(client, resource) && self.may_believe(client, holder);
            resource.as_ref().is_some_and(|resource| *holder == client.id || is_for_backend(resource))
        };
        let id = who.credential_id().filter(|_| who.caller.delegation.as_deref().is_some_and(is_meant));
        id.ok_or_else(|| bad_subject("This token is not for an API in this client's `exchange_from`."))
    }

    /// The credential as it is now, whatever the assertion said.
    pub async fn subject_of_exchange(
        &self,
        credentials: &Credentials,
        id: &CredentialId,
        now: Time,
    ) -> Result<Maker, OAuthError> {
        let maker = credentials.maker_by_id(id, now).await.map_err(refused)?;
        match maker.caller.name() {
            Some(_) => Ok(maker),
            None => Err(bad_subject("This session has no user to act for.")),
        }
    }

    pub async fn exchange(&self, subject: &Maker, asked: Exchange<'_>, now: Time) -> Result<Exchanged, OAuthError> {
        let Exchange { client, api, scopes, until } = asked;
        let held = &subject.provenance.limits;
        client.admit_for(api, &subject.caller).map_err(refused)?;
        let earlier = held.delegation.iter().flat_map(|delegation| &delegation.actors);
        let actors: Vec<_> = [&client.id].into_iter().chain(earlier).cloned().collect();
        if actors.len() > MAX_ACTORS {
            return Err(OAuthError::new("invalid_request", format!("At most {MAX_ACTORS} backends can act in a row.")));
        }
        let for_apis = |scope: &&Scope| !OPENID_SCOPES.contains(&scope.as_str());
        let scopes = scopes.as_ref().or(held.scopes.as_ref()).map(|all| all.iter().filter(for_apis).cloned().collect());
        let life = client.tokens.lifetimes.token.unwrap_or(self.config.session.token_lifetime.0);
        let expires_at = held.until.unwrap_or(Time::NEVER).min(until).min(now + life);
        let wanted = Wanted {
            scopes: scopes.clone(),
            until: Some(expires_at),
            delegation: Some(Delegation { actors, ..Delegation::new(client.id.clone(), Some(api.clone())) }),
            ..Wanted::new(Kind::Exchanged)
        };
        let minted = self.authority.minter.mint(subject, wanted, now).await.map_err(refused)?;
        let name = subject.caller.user.clone();
        let token = Issued::store(minted, &keys::random_secret(), name, &self.records, &self.config).await?;
        Ok(Exchanged { token, scopes, expires_at })
    }
}
