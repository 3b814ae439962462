//! Who a client is: one that the config lists, one that has registered, or one that is its metadata document's URL.

use std::sync::Arc;

use super::metadata_documents::DocumentKeys;
use super::{ClientAssertion, OAuthError, OAuthServer, is_document_url};
use crate::config::ListedClient;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::web::RedirectUri;

pub struct OAuthClient<'a> {
    pub id: String,
    pub title: String,
    pub redirect_uris: Vec<RedirectUri>,
    pub(super) secret_hash: Option<String>,
    pub(super) document_keys: Option<Arc<DocumentKeys>>,
    pub listed: Option<&'a ListedClient>,
}

impl OAuthClient<'_> {
    /// Whether it runs on a server, for all its users. Any other may be installed on several of a user's devices.
    pub fn is_shared(&self) -> bool {
        self.listed.is_some_and(ListedClient::is_confidential)
    }

    /// Whether it has registered itself, as each install does.
    pub fn is_one_install(&self) -> bool {
        self.listed.is_none() && !is_document_url(&self.id)
    }

    pub(super) fn needs_pkce(&self) -> bool {
        !self.is_shared()
    }
}

/// What a client says of itself at the token endpoint.
pub struct ClientProof {
    pub id: String,
    /// The ways to read its secret. None for a public client.
    pub secrets: Vec<String>,
    pub assertion: Option<ClientAssertion>,
}

impl ClientProof {
    pub fn refused(&self, cause: &str) -> OAuthError {
        let refusal = Reason::AuthInvalid.says("This client is not known, or its secret is wrong.");
        OAuthError::of("invalid_client", refusal.because(format!("client \"{:.200}\": {cause}", self.id)))
    }
}

impl OAuthServer {
    /// For a metadata document, this makes a request to another server.
    pub async fn client(&self, id: &str) -> Result<OAuthClient<'_>, Refusal> {
        if self.config.oauth.is_open && is_document_url(id) {
            return self.documents.client(id).await;
        }
        self.known_client(id).await?.ok_or_else(|| {
            let detail = "The app that sent you here is not known. If it is an MCP client, remove the server from it and add it again.";
            Reason::BadRequest.says(detail).because(format!("the client_id \"{id:.200}\" is not in [clients], and not registered"))
        })
    }

    async fn known_client(&self, id: &str) -> Result<Option<OAuthClient<'_>>, Refusal> {
        match self.config.oauth.client(id) {
            Some(listed) => Ok(Some(OAuthClient {
                id: id.into(),
                title: listed.title.clone(),
                redirect_uris: listed.redirect_uris.clone(),
                secret_hash: listed.secret_hash.clone(),
                document_keys: None,
                listed: Some(listed),
            })),
            None if self.config.oauth.is_open => self.registered_client(id).await,
            None => Ok(None),
        }
    }

    pub async fn authenticate(&self, proof: &ClientProof, now: Time) -> Result<(), OAuthError> {
        if self.config.oauth.is_open && is_document_url(&proof.id) {
            return self.authenticate_agent(proof, now).await;
        }
        let client = self.known_client(&proof.id).await?.ok_or_else(|| proof.refused("there is no such client"))?;
        if let Some(keys) = client.listed.and_then(|listed| listed.keys.as_ref()) {
            return self.check_assertion(proof, &keys.jwks, keys.http.get(&keys.url), now).await;
        }
        match client.secret_hash {
            _ if proof.assertion.is_some() => Err(proof.refused("it sent a `client_assertion`, and has no `jwks_url`")),
            Some(hash) if proof.secrets.iter().any(|secret| keys::same(keys::fingerprint(&[secret]), &hash)) => Ok(()),
            Some(_) => Err(proof.refused("its secret is wrong or missing")),
            None if proof.secrets.is_empty() => Ok(()),
            None => Err(proof.refused("it sent a secret, and has none")),
        }
    }
}
