//! Callers, users and service accounts.

use serde::Serialize;
use utoipa::ToSchema;

use crate::config::Config;
use crate::identity::authority::{ServiceAccount, Status, User};
use crate::policy::{Caller, Scope};

#[derive(Serialize, ToSchema)]
#[schema(as = Caller)]
pub struct CallerView {
    pub id: String,
    pub username: Option<String>,
    pub email: Option<String>,
    pub roles: Vec<String>,
    pub permissions: Vec<Scope>,
    /// What the credential is limited to, if it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scopes: Option<Vec<Scope>>,
}

impl From<&Caller> for CallerView {
    fn from(caller: &Caller) -> Self {
        let Caller { user: id, username, email, roles, permissions, scopes, .. } = caller.clone();
        Self { id, username, email, roles, permissions, scopes }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = User)]
pub struct UserView {
    pub id: String,
    pub username: Option<String>,
    pub email: Option<String>,
    /// Whether apps are told that the email is the user's own.
    pub email_verified: bool,
    /// Null for a password account.
    pub provider: Option<String>,
    /// All of them: `user`, those assigned, and those that their provider's groups give them.
    pub roles: Vec<String>,
    pub assigned_roles: Vec<String>,
    pub disabled: bool,
    /// A password account that has never had a password.
    pub invited: bool,
    pub status: Status,
    /// Why they are suspended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status_reason: Option<String>,
    pub created_at: String,
    /// A link that lets them choose a password, when one was made and could not be emailed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link: Option<String>,
    /// That link was to be emailed, and sending it failed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub email_failed: bool,
    /// What whoever has just made the account should know, such as that a directory has a user of that name.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub warnings: Vec<String>,
}

impl UserView {
    pub fn new(user: &User, config: &Config) -> Self {
        let status = user.status(config);
        Self {
            id: user.id(config),
            username: user.identity.username().map(Into::into),
            email: user.identity.email().map(Into::into),
            email_verified: user.is_email_verified(),
            provider: user.provider.clone(),
            roles: user.current_roles(config),
            assigned_roles: user.roles.clone(),
            disabled: user.disabled,
            invited: user.is_invited(),
            status,
            status_reason: user.why_suspended(config).filter(|_| status == Status::Suspended),
            created_at: user.created_at.to_string(),
            link: None,
            email_failed: false,
            warnings: Vec::new(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = ServiceAccount)]
pub struct ServiceAccountView {
    /// As backends see it: `service:NAME`.
    pub id: String,
    pub name: String,
    pub client_id: String,
    /// It is shown only when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_secret: Option<String>,
    pub roles: Vec<String>,
    pub disabled: bool,
    pub created_at: String,
    /// Oldest first.
    pub secrets: Vec<ClientSecretView>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = ClientSecret)]
pub struct ClientSecretView {
    pub id: String,
    pub created_at: String,
    /// These two are those of the token that made it.
    pub scopes: Option<Vec<Scope>>,
    pub expires_at: Option<String>,
    pub name: Option<String>,
    /// The roles that its maker could give. It never has another, even if its account does. Null for no limit.
    pub roles: Option<Vec<String>>,
    /// When it was last given at the token endpoint, to within a minute.
    pub last_used_at: Option<String>,
    pub last_used_from: Option<String>,
}

impl ServiceAccountView {
    pub fn with_secret((account, secret): (ServiceAccount, String), config: &Config) -> Self {
        Self { client_secret: Some(secret), ..Self::new(&account, config) }
    }

    pub fn new(account: &ServiceAccount, config: &Config) -> Self {
        let secrets = account.secrets.iter().map(|secret| ClientSecretView {
            id: secret.id.clone(),
            created_at: secret.created_at.to_string(),
            scopes: secret.scopes.clone(),
            expires_at: secret.expires_at.map(|end| end.to_string()),
            name: secret.name.clone(),
            roles: secret.roles.clone(),
            last_used_at: secret.last_use.map(|(at, _)| at.to_string()),
            last_used_from: secret.last_use.map(|(_, address)| address.to_string()),
        });
        Self {
            id: account.user.id(config),
            name: account.name().into(),
            client_id: account.client_id(),
            client_secret: None,
            roles: account.user.roles.clone(),
            disabled: account.user.disabled,
            created_at: account.user.created_at.to_string(),
            secrets: secrets.collect(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = ServiceAccounts)]
pub struct ServiceAccountList {
    pub service_accounts: Vec<ServiceAccountView>,
}
