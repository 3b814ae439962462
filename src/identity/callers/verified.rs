//! What the cache keeps for a good credential.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use quick_cache::Weighter;
use smallvec::SmallVec;

use super::claims_headers::{Assertions, ClaimsHeaders};
use crate::config::Version;
use crate::identity::authority::{CallerSnapshot, Signer, UserKey};
use crate::identity::credentials::{CredentialId, Provenance};
use crate::identity::session::SessionId;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::webhook::SigningSecret;
use crate::platform::store::Stamp;
use crate::platform::web::headers;
use crate::policy::Caller;

/// The stored thing that a credential stands for.
#[derive(Clone)]
pub enum CredentialSource {
    Session {
        id: SessionId,
        user: UserKey,
    },
    Token {
        user: UserKey,
        expires_at: Option<Time>,
        signing_secret: Option<SigningSecret>,
    },
    Issued(Box<Provenance>),
    /// A Kerberos ticket, or a bearer JWT from an external authority: there is an account, and no session.
    User {
        user: UserKey,
    },
    /// A bearer JWT from elsewhere, or a local address: there is no account.
    External,
}

impl CredentialSource {
    pub fn user(&self) -> Option<&UserKey> {
        match self {
            Self::Session { user, .. } | Self::Token { user, .. } | Self::User { user } => Some(user),
            Self::Issued(provenance) => Some(&provenance.account.user),
            Self::External => None,
        }
    }
}

/// A good credential's caller, with all that is worth keeping beside it.
pub struct VerifiedCredential {
    pub caller: Caller,
    pub source: CredentialSource,
    pub headers: ClaimsHeaders,
    assertions: Assertions,
    pub stamps: Vec<Stamp>,
    /// Sent to backends in place of an assertion.
    user_jwt: Option<String>,
    pub provider_tokens: Option<ProviderTokens>,
    pub(super) fresh_until: Time,
    pub(super) versions: SmallVec<[Version; 2]>,
    pub(super) is_cacheable: bool,
    /// A bearer JWT's `exp`.
    pub expires_at: Time,
    pub(super) touch_at: AtomicU64,
}

impl VerifiedCredential {
    pub(super) fn new(snapshot: CallerSnapshot, source: CredentialSource, expires_at: Time, touch_at: Time) -> Self {
        let CallerSnapshot { caller, mut stamps, fresh_until, versions, is_cacheable, user_jwt } = snapshot;
        Stamp::condense(&mut stamps);
        let (headers, assertions) = Default::default();
        Self {
            caller,
            source,
            headers,
            assertions,
            stamps,
            user_jwt,
            provider_tokens: None,
            fresh_until,
            versions: versions.into_iter().collect(),
            is_cacheable,
            expires_at,
            touch_at: touch_at.millis().into(),
        }
    }

    /// The JWT for a backend, as the value of `header`. `parties` are the issuer and the audience.
    pub async fn assertion(
        &self,
        parties: (&str, &str),
        header: &HeaderName,
        signer: &Signer,
        now: Time,
    ) -> Result<HeaderValue, Refusal> {
        match (&self.user_jwt, self.assertions.cached(parties.1, header, now)) {
            (Some(jwt), _) => Ok(headers::carrying(header, jwt)),
            (None, Some((stamp, assertion))) if signer.is_current(stamp) => Ok(assertion),
            (None, _) => {
                let stamp = signer.stamp();
                let keys = signer.keys().await?;
                self.assertions.sign(self, parties, header, (stamp, &keys), now)
            }
        }
    }

    /// `None` for a credential that Doorward does not store.
    pub fn credential_id(&self) -> Option<CredentialId> {
        match &self.source {
            CredentialSource::Session { id, .. } => Some(id.credential()),
            CredentialSource::Token { .. } => self.caller.token_id.as_deref().map(CredentialId::token),
            CredentialSource::Issued(provenance) => provenance.id.clone(),
            CredentialSource::User { .. } | CredentialSource::External => None,
        }
    }

    pub fn session_id(&self) -> Option<&SessionId> {
        if let CredentialSource::Session { id, .. } = &self.source { Some(id) } else { None }
    }

    /// When it is next due to be worked out again, or to have its use written down.
    pub fn due_at(&self) -> Time {
        self.fresh_until.min(Time::default() + Duration::from_millis(self.touch_at.load(Ordering::Relaxed)))
    }
}

#[derive(Clone)]
pub(super) struct Size;

impl<K> Weighter<K, Arc<VerifiedCredential>> for Size {
    /// An estimate: each text is held once by the caller and again by its headers.
    fn weight(&self, _: &K, entry: &Arc<VerifiedCredential>) -> u64 {
        let Caller { user, username, email, groups, claims, permissions, scopes, .. } = &entry.caller;
        let texts = groups.iter().chain(username).chain(email).chain([user]).map(|text| 2 * text.len() + 32);
        let patterns = permissions.iter().chain(scopes.iter().flatten()).map(|scope| scope.as_str().len() + 32);
        (1000
            + size_of_val(entry.stamps.as_slice()).saturating_sub(2 * size_of::<Stamp>())
            + entry
                .provider_tokens
                .as_ref()
                .map_or(0, |tokens| tokens.access.len() + tokens.id.as_ref().map_or(0, String::len))
            + entry.user_jwt.as_ref().map_or(0, String::len)
            + texts.chain(patterns).chain(claims.iter().map(|(_, value)| 3 * value.to_string().len())).sum::<usize>())
            as u64
    }
}

/// The provider's own tokens for a session. They are kept at hand only when a backend is to get them.
pub struct ProviderTokens {
    pub access: String,
    pub id: Option<String>,
}
