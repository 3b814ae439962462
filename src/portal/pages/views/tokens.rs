//! Personal access tokens.

use serde::Serialize;
use utoipa::ToSchema;

use crate::config::Config;
use crate::identity::authority::{TokenInfo, TokenSecrets, User};
use crate::platform::base::time::Time;
use crate::policy::Scope;

#[derive(Serialize, ToSchema)]
#[schema(as = Token)]
pub struct TokenView {
    pub id: String,
    /// The secret. It is shown only when the token is created.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    /// For Standard Webhooks signatures. It too is shown only then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signing_secret: Option<String>,
    pub user: String,
    /// These two are its user's, in a list.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub username: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    /// The id of the token that it was made with.
    pub parent: Option<String>,
    pub name: String,
    pub scopes: Vec<Scope>,
    pub active: bool,
    pub created_at: String,
    pub expires_at: Option<String>,
    pub last_used_at: Option<String>,
    /// These two are IP addresses.
    pub created_from: Option<String>,
    pub last_used_from: Option<String>,
    #[schema(inline)]
    pub status: TokenStatus,
    /// As for a client secret.
    pub roles: Option<Vec<String>>,
}

/// Only an `active` token works.
#[derive(Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum TokenStatus {
    Active,
    Expired,
    Deactivated,
    OwnerDisabled,
    OwnerSuspended,
}

impl TokenStatus {
    fn of(token: &TokenInfo, now: Time) -> Self {
        match token.expires_at {
            Some(end) if end <= now => Self::Expired,
            _ if token.active => Self::Active,
            _ => Self::Deactivated,
        }
    }

    pub fn by_owner(owner: &User, config: &Config) -> Self {
        let is_refused = owner.account().is_none() && owner.confirmed_at.is_none();
        if owner.disabled {
            Self::OwnerDisabled
        } else if is_refused || owner.caller(config).is_err() {
            Self::OwnerSuspended
        } else {
            Self::Active
        }
    }

    pub fn works(&self) -> bool {
        *self == Self::Active
    }

    pub fn has_expired(&self) -> bool {
        *self == Self::Expired
    }

    pub fn label(&self) -> &'static str {
        match self {
            Self::Active => "Active",
            Self::Expired => "Expired",
            Self::Deactivated => "Deactivated",
            Self::OwnerDisabled => "Owner disabled",
            Self::OwnerSuspended => "Owner suspended",
        }
    }
}

impl TokenView {
    pub fn with_secrets((token, secrets): (TokenInfo, TokenSecrets), now: Time) -> Self {
        let signing_secret = secrets.signing_secret.map(|secret| secret.expose().into());
        Self { token: Some(secrets.token), signing_secret, ..Self::new(token, now) }
    }

    pub fn new(token: TokenInfo, now: Time) -> Self {
        Self {
            status: TokenStatus::of(&token, now),
            roles: token.roles,
            id: token.id,
            token: None,
            signing_secret: None,
            user: token.user,
            username: None,
            email: None,
            parent: token.parent,
            name: token.name,
            scopes: token.scopes,
            active: token.active,
            created_at: token.created_at.to_string(),
            expires_at: token.expires_at.map(|at| at.to_string()),
            last_used_at: token.last_used_at.map(|at| at.to_string()),
            created_from: token.addresses.created_from.map(|address| address.to_string()),
            last_used_from: token.addresses.last_used_from.map(|address| address.to_string()),
        }
    }
}
