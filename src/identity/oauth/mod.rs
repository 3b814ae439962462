//! The rules of Doorward as an OAuth and OpenID server: clients, requests, codes, claims and back-channel logout.

mod access_tokens;
mod backchannel;
mod claims;
mod client_assertions;
mod clients;
mod codes;
mod exchange;
mod metadata_documents;
mod registration;
mod request;

use std::sync::Arc;

use metadata_documents::Documents;

pub use backchannel::Cursor;
pub use claims::Hint;
pub use client_assertions::{AgentWithKeys, ClientAssertion};
pub use clients::{ClientProof, OAuthClient};
pub use codes::{Code, Redemption};
pub use exchange::Exchange;
#[cfg(any(fuzzing, test))]
pub use metadata_documents::DocumentKeys;
pub use metadata_documents::is_document_url;
pub use registration::{ClientMetadata, Registration};
pub use request::{AuthorizationRequest, Target, one_resource, unknown_resource};

use crate::config::Routing;
pub use crate::config::{OPENID_SCOPES, PROFILE_CLAIMS};
use crate::identity::authority::Authority;
use crate::identity::session::Sessions;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::store::Records;

pub struct OAuthServer {
    config: Arc<Routing>,
    records: Arc<Records>,
    authority: Arc<Authority>,
    sessions: Arc<Sessions>,
    documents: Arc<Documents>,
}

impl OAuthServer {
    pub fn new(
        config: Arc<Routing>,
        records: Arc<Records>,
        authority: Arc<Authority>,
        sessions: Arc<Sessions>,
        old: Option<&Self>,
    ) -> Self {
        let documents = Documents::new(&config.oauth.documents, old.map(|old| &old.documents));
        Self { documents, config, records, authority, sessions }
    }

    pub fn issuer(&self) -> String {
        self.config.site.url("")
    }
}

/// A refusal with the code that OAuth has for it. A fault or a rate limit has none.
#[derive(Debug)]
pub struct OAuthError {
    pub code: Option<&'static str>,
    pub refusal: Refusal,
}

impl OAuthError {
    pub fn new(code: &'static str, detail: impl Into<std::borrow::Cow<'static, str>>) -> Self {
        Self::of(code, Reason::BadRequest.says(detail))
    }

    pub fn of(code: &'static str, refusal: Refusal) -> Self {
        Self { code: (!refusal.is_fault() && refusal.reason != Reason::RateLimited).then_some(code), refusal }
    }

    /// For `error_description`, which may hold only some of ASCII.
    pub fn description(&self) -> String {
        self.refusal.detail.replace(|c: char| !matches!(c, ' '..='~') || c == '"' || c == '\\', "'")
    }
}

impl From<Refusal> for OAuthError {
    fn from(refusal: Refusal) -> Self {
        Self::of("invalid_grant", refusal)
    }
}
