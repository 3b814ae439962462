//! Clients that register themselves (RFC 7591). Anyone may, so each is small, and goes when it is not used.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{OAuthClient, OAuthError, OAuthServer};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{OnRestore, Owner, Record};
use crate::platform::web::RedirectUri;

const ID_PREFIX: &str = "registered.";
const MAX_ADDRESSES: usize = 10;
const MAX_TITLE: usize = 60;
const DAY: Duration = Duration::from_secs(24 * 3600);
/// How long a client that a user has allowed is kept after its last use.
const USED_LIFE: Duration = Duration::from_secs(90 * 24 * 3600);

/// What counts of a registration or a metadata document.
#[derive(Deserialize)]
pub struct ClientMetadata {
    pub(super) client_id: Option<String>,
    client_name: Option<String>,
    redirect_uris: Option<Vec<String>>,
    pub(super) token_endpoint_auth_method: Option<String>,
    pub(super) token_endpoint_auth_methods_supported: Option<Vec<String>>,
    pub(super) jwks_uri: Option<String>,
    pub(super) jwks: Option<Value>,
    grant_types: Option<Vec<String>>,
    response_types: Option<Vec<String>>,
}

impl ClientMetadata {
    /// Its name and its addresses.
    pub(super) fn check(&self) -> Result<(String, Vec<RedirectUri>), OAuthError> {
        let lacks = |list: &Option<Vec<String>>, item: &str| {
            list.as_ref().is_some_and(|list| !list.iter().any(|own| own == item))
        };
        if lacks(&self.grant_types, "authorization_code") || lacks(&self.response_types, "code") {
            return Err(OAuthError::new(
                "invalid_client_metadata",
                "The client must use the authorization code grant.",
            ));
        }
        let bad = |detail: String| OAuthError::new("invalid_redirect_uri", detail);
        let given = self.redirect_uris.as_ref().filter(|uris| (1..=MAX_ADDRESSES).contains(&uris.len()));
        let given = given.ok_or_else(|| bad(format!("`redirect_uris` must have 1 to {MAX_ADDRESSES} addresses.")))?;
        let parse = |text: &String| match RedirectUri::parse(text) {
            Ok(uri) if uri.is_unprotected() => Err(bad(format!("{text:.100} is plain http, and is not on loopback."))),
            parsed => parsed.map_err(|cause| bad(format!("{text:.100} {cause}."))),
        };
        // Nothing that could reorder or hide the text around it.
        let is_shown = |c: &char| c.is_alphanumeric() || c.is_ascii_graphic() || *c == ' ';
        let title: String =
            self.client_name.iter().flat_map(|name| name.chars()).filter(is_shown).take(MAX_TITLE).collect();
        let title = Some(title.trim()).filter(|title| !title.is_empty()).unwrap_or("An app with no name");
        Ok((title.into(), given.iter().map(parse).collect::<Result<_, _>>()?))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Registration {
    title: String,
    redirect_uris: Vec<RedirectUri>,
    secret_hash: Option<String>,
    until: Time,
}

impl Record for Registration {
    const KIND: &'static str = "client";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

fn record_id(client_id: &str) -> Option<&str> {
    client_id.strip_prefix(ID_PREFIX).filter(|id| keys::is_hex(id, 32))
}

impl OAuthServer {
    /// Returns the answer for the client.
    pub async fn register(&self, metadata: ClientMetadata, now: Time) -> Result<Value, OAuthError> {
        let (title, redirect_uris) = metadata.check()?;
        let method = metadata.token_endpoint_auth_method.as_deref().unwrap_or("client_secret_basic");
        let secret = match method {
            "none" => None,
            "client_secret_basic" | "client_secret_post" => Some(keys::random_secret()),
            _ => {
                let detail = "`token_endpoint_auth_method` must be none, client_secret_basic or client_secret_post.";
                return Err(OAuthError::new("invalid_client_metadata", detail));
            }
        };
        let id = hex::encode(keys::random::<16>());
        let mut answer = json!({
            "client_id": format!("{ID_PREFIX}{id}"),
            "client_id_issued_at": now.seconds(),
            "client_name": title,
            "redirect_uris": redirect_uris,
            "token_endpoint_auth_method": method,
            "grant_types": ["authorization_code", "refresh_token"],
            "response_types": ["code"],
        });
        if let Some((fields, secret)) = answer.as_object_mut().zip(secret.as_deref()) {
            fields.extend([("client_secret".into(), secret.into()), ("client_secret_expires_at".into(), 0.into())]);
        }
        let secret_hash = secret.map(|secret| keys::fingerprint(&[&secret]));
        let until = now + self.config.oauth.unused_registration_lifetime;
        self.records.put(&id, &Registration { title, redirect_uris, secret_hash, until }).await?;
        Ok(answer)
    }

    pub(super) async fn registered_client(&self, id: &str) -> Result<Option<OAuthClient<'_>>, Refusal> {
        let Some(key) = record_id(id) else { return Ok(None) };
        Ok(self.records.get(key).await?.map(|Registration { title, redirect_uris, secret_hash, .. }| OAuthClient {
            id: id.into(),
            title,
            redirect_uris,
            secret_hash,
            document_keys: None,
            listed: None,
        }))
    }

    /// For a client that a user has allowed, or that has shown a grant.
    pub async fn keep_client(&self, id: &str, now: Time) -> Result<(), Refusal> {
        let Some(key) = record_id(id) else { return Ok(()) };
        let extend =
            |client: &mut Registration| std::mem::replace(&mut client.until, now + USED_LIFE) < now + USED_LIFE - DAY;
        self.records.update(key, extend).await.map(drop)
    }
}
