//! `private_key_jwt`: a client proves who it is with a JWT that it has signed (RFC 7523; OpenID Connect Core, 9).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ClientProof, OAuthClient, OAuthError, OAuthServer};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, ExpectedClaims, Jwks, JwksDocument, UnverifiedJwt, VerifiedJwt};
use crate::platform::store::{OnRestore, Owner, Record, Spent};

const MAX_SIZE: usize = 8 << 10;
/// It bounds how long a `jti` must be remembered.
const MAX_LIFE: Duration = Duration::from_secs(3600);
/// How far a client's clock may be from ours.
const SKEW: Duration = Duration::from_secs(30);
/// For a replica whose clock is behind.
const SPENT_MARGIN: Duration = Duration::from_secs(5 * 60);

pub struct ClientAssertion {
    pub text: String,
    /// The addresses by which the client may know this server.
    pub audiences: Vec<String>,
}

impl ClientAssertion {
    fn parse(&self) -> Result<UnverifiedJwt<'_>, String> {
        if self.text.len() > MAX_SIZE {
            return Err("it is larger than 8 KiB".into());
        }
        UnverifiedJwt::parse(&self.text)
    }

    /// The client that it claims to be from, for a request that has no `client_id`.
    pub fn claimed_client(&self) -> Option<String> {
        self.parse().ok()?.issuer().map(Into::into)
    }

    /// Returns its `jti`, and when it stops being good.
    pub fn check<'a>(&self, jwt: &'a VerifiedJwt, client: &str, now: Time) -> Result<(&'a str, Time), String> {
        if [jwt.text("iss"), jwt.text("sub")] != [Some(client); 2] {
            return Err("its `iss` and `sub` must both be the client's id".into());
        }
        jwt.check(&ExpectedClaims { issuer: client, audiences: &self.audiences, section: "Doorward" }, now)?;
        // Any other server that it names has seen it too, and could send it here.
        let mut named = jwt.claims().get("aud").and_then(|aud| aud.as_array()).into_iter().flatten();
        if !named.all(|audience| self.audiences.iter().any(|own| audience == own)) {
            return Err("its `aud` also names another server".into());
        }
        let until = jwt.expires_at()? + SKEW;
        if until <= now {
            return Err("it has expired".into());
        }
        if until > now + MAX_LIFE + 2 * SKEW {
            return Err("its `exp` is more than an hour away".into());
        }
        let id = jwt.text("jti").filter(|id| !id.is_empty()).ok_or("it has no `jti`")?;
        Ok((id, until))
    }
}

/// Says that a user has allowed an agent whose metadata document has keys. Only then may the token endpoint fetch
/// them. It is no part of the grant, since an older replica would drop it from there.
#[derive(Serialize, Deserialize)]
pub struct AgentWithKeys {
    /// False while an agent whose document also offers `none` has never signed.
    must_sign: bool,
    until: Time,
}

impl Record for AgentWithKeys {
    const KIND: &'static str = "agent-with-keys";
    const RESTORE: OnRestore<Self> = OnRestore::Merge(|backed_up, stored, _| match stored {
        Some(stored) => {
            Some(Self { must_sign: stored.must_sign || backed_up.must_sign, until: stored.until.max(backed_up.until) })
        }
        None => Some(backed_up),
    });
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

impl OAuthServer {
    /// Uses the assertion up, for all replicas. `fetch` is awaited only if the keys at hand will not do.
    pub(super) async fn check_assertion(
        &self,
        proof: &ClientProof,
        jwks: &Jwks,
        fetch: impl Future<Output = Result<JwksDocument, Refusal>>,
        now: Time,
    ) -> Result<(), OAuthError> {
        let assertion = proof.assertion.as_ref();
        let assertion = assertion.ok_or_else(|| proof.refused("it has keys, and sent no `client_assertion`"))?;
        let refused = |cause: String| {
            let refusal = Reason::AuthInvalid.says("This `client_assertion` is refused. The log says why.");
            OAuthError::of("invalid_client", refusal.because(format!("client \"{:.200}\": {cause:.600}", proof.id)))
        };
        let jwt = assertion.parse().map_err(refused)?;
        let verified = jwks.verify(&jwt, fetch).await.map_err(keys_unavailable)?.map_err(refused)?;
        let (id, until) = assertion.check(&verified, &proof.id, now).map_err(refused)?;
        let mark = keys::fingerprint(&["client assertion", &proof.id, id]);
        let is_first_use = self.records.create(&mark, &Spent(until + SPENT_MARGIN)).await?;
        is_first_use.then_some(()).ok_or_else(|| refused("its `jti` has been used before".into()))
    }

    /// For a client whose id is the URL of its metadata document.
    pub(super) async fn authenticate_agent(&self, proof: &ClientProof, now: Time) -> Result<(), OAuthError> {
        if !proof.secrets.is_empty() {
            return Err(proof.refused("it sent a secret, and has none"));
        }
        let known = self.records.get::<AgentWithKeys>(&keys::fingerprint(&[&proof.id])).await.map_err(Refusal::from)?;
        if known.is_none_or(|known| !known.must_sign && proof.assertion.is_none()) {
            return Ok(());
        }
        let client = self.documents.client(&proof.id).await.map_err(keys_unavailable)?;
        let Some(published) = &client.document_keys else { return Ok(()) };
        self.check_assertion(proof, &published.jwks, self.documents.keys(published), now).await?;
        Ok(self.keep_agent(&proof.id, true, now).await?)
    }

    /// For a client that a user has just allowed.
    pub(super) async fn note_keys_of(&self, client: &OAuthClient<'_>, now: Time) -> Result<(), Refusal> {
        match &client.document_keys {
            Some(published) => self.keep_agent(&client.id, !published.is_optional, now).await,
            None => Ok(()),
        }
    }

    /// The record outlasts every grant of the agent.
    async fn keep_agent(&self, client: &str, must_sign: bool, now: Time) -> Result<(), Refusal> {
        const SPARE: Duration = Duration::from_secs(24 * 3600);
        let id = keys::fingerprint(&[client]);
        let needed_until = now + self.config.session.lifetime.0 + SPARE;
        let until = needed_until + SPARE;
        let renew = |known: &mut AgentWithKeys| {
            let is_outdated = (must_sign && !known.must_sign) || known.until < needed_until;
            known.must_sign |= must_sign;
            known.until = known.until.max(until);
            is_outdated
        };
        self.records.get_or_create(&id, || Ok(AgentWithKeys { must_sign, until })).await?;
        self.records.update(&id, renew).await.map(drop)
    }
}

/// A fault, so that the client tries again and keeps its grant.
fn keys_unavailable(cause: Refusal) -> Refusal {
    Reason::ProviderUnavailable
        .says("This client's keys cannot be fetched right now. Try again shortly.")
        .because(cause)
}
