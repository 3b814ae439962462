//! A sign-in that has gone to a provider or another host. It travels sealed in OAuth's `state`, so any replica
//! can finish it, and starting one stores nothing but a long return address. It is no credential.

use http::{HeaderMap, HeaderValue};
use serde::{Deserialize, Serialize};

use super::binding::{Binding, LIFE};
use crate::config::Profile;
use crate::identity::providers::AuthorizationRequest;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, Sealer};
use crate::platform::rate::RateLimit;
use crate::platform::store::{OnRestore, Owner, Record};
use crate::platform::store::{Records, Spent};
use crate::platform::web::{ReturnAddress, Site};

const PURPOSE: &str = "purpose:sign-in";

/// Providers limit `state`, some to about 1,000 bytes.
const MAX_CARRIED_RETURN: usize = 256;

#[derive(Serialize, Deserialize)]
pub struct StoredReturn(ReturnAddress, Time);

impl Record for StoredReturn {
    const KIND: &'static str = "return-address";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.1)
    }
}

#[derive(Serialize, Deserialize)]
pub struct PendingSignIn {
    pub provider: String,
    pub redirect_uri: String,
    pub return_to: ReturnAddress,
    pub profile: Option<String>,
    /// Whether the provider is to ask who the user is, even if it knows.
    #[serde(default)]
    pub asks_again: bool,
    /// Whether the real return address is in the store.
    #[serde(default)]
    is_return_stored: bool,
    /// The nonce and the PKCE verifier both come from this.
    seed: String,
    binding: Binding,
    pub expires_at: Time,
}

impl PendingSignIn {
    /// Also returns the `Set-Cookie` that binds it.
    pub fn start(
        provider: &str,
        origin: &str,
        return_to: ReturnAddress,
        profile: Option<&Profile>,
        headers: &HeaderMap,
        site: &Site,
        now: Time,
    ) -> (Self, HeaderValue) {
        let (binding, cookie) = Binding::new(headers, site);
        let redirect_uri = format!("{origin}{}/callback", site.prefix);
        let seed = keys::random_secret();
        (
            Self {
                provider: provider.into(),
                redirect_uri,
                return_to,
                profile: profile.map(|profile| profile.name.clone()),
                asks_again: false,
                is_return_stored: false,
                seed,
                binding,
                expires_at: now + LIFE,
            },
            cookie,
        )
    }

    /// Moves a long return address to the store. Anyone can start a sign-in, so past `limit` it stays where it is.
    pub async fn shorten(&mut self, records: &Records, limit: &RateLimit, site: &Site) -> Result<(), Refusal> {
        if self.return_to.as_str().len() > MAX_CARRIED_RETURN && limit.take("long return addresses").is_ok() {
            let long = std::mem::replace(&mut self.return_to, ReturnAddress::new(None, site));
            self.is_return_stored = true;
            records
                .put(&keys::fingerprint(&["return", &self.seed]), &StoredReturn(long, self.expires_at + LIFE))
                .await?;
        }
        Ok(())
    }

    pub async fn return_address(&self, records: &Records) -> Result<ReturnAddress, Refusal> {
        let id = keys::fingerprint(&["return", &self.seed]);
        let stored = if self.is_return_stored { records.get::<StoredReturn>(&id).await? } else { None };
        Ok(stored.map_or_else(|| self.return_to.clone(), |stored| stored.0))
    }

    pub fn state(&self, sealer: &Sealer) -> Result<String, Refusal> {
        sealer.seal_text(PURPOSE, self)
    }

    pub fn from_state(state: &str, sealer: &Sealer) -> Option<Self> {
        sealer.open_text(PURPOSE, state)
    }

    /// Uses the attempt up, if this browser started it and it is still good.
    pub async fn claim(&self, headers: &HeaderMap, site: &Site, records: &Records, now: Time) -> Result<(), Refusal> {
        if now >= self.expires_at {
            return Err(Reason::BadRequest.says("This sign-in was started too long ago."));
        }
        self.binding.check(headers, site)?;
        if !records.create(&keys::fingerprint(&["attempt", &self.seed]), &Spent(self.expires_at + LIFE)).await? {
            return Err(Reason::BadRequest.says("This sign-in has already been used."));
        }
        Ok(())
    }

    pub fn request(&self) -> AuthorizationRequest<'_> {
        let [nonce, verifier] = ["nonce", "verifier"].map(|name| keys::fingerprint(&[name, &self.seed]));
        AuthorizationRequest { redirect_uri: &self.redirect_uri, nonce, verifier, asks_again: self.asks_again }
    }
}
