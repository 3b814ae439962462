//! `/service-accounts`.

use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::identity::actions::service_accounts::{
    AddSecret, CreateServiceAccount, CreateServiceToken, RemoveSecret, RevokeServiceToken,
};
use crate::identity::actions::users::{DeleteUser, EditUser};
use crate::identity::authority::builtin::service_accounts::ServiceAccounts;
use crate::identity::authority::{Authority, ServiceAccount, TokenOwner, UserChange};
use crate::platform::base::refusal::Refusal;
use crate::policy::MANAGE_USERS;
use crate::portal::account::tokens;
use crate::portal::pages::views::{ServiceAccountList, ServiceAccountView, TokenList, TokenView};
use crate::portal::{Answer, Call, Named, Use, done, json};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewServiceAccount {
    #[schema(pattern = "^[a-z0-9_-]{1,64}$")]
    pub name: String,
    #[serde(default)]
    pub roles: Vec<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ServiceAccountChange {
    roles: Option<Vec<String>>,
    disabled: Option<bool>,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default)]
struct NewClientSecret {
    /// What tells it from the other, such as where it is kept.
    #[schema(max_length = 100)]
    name: String,
}

/// By its name, its id or its client id.
async fn account(call: &Call, accounts: &ServiceAccounts, name: &str) -> Result<ServiceAccount, Refusal> {
    call.caller(MANAGE_USERS).await?;
    accounts.get(ServiceAccount::name_in(name).unwrap_or(name), call.now).await
}

/// The service accounts
#[utoipa::path(get, path = "/service-accounts", operation_id = "listServiceAccounts", responses((status = 200, body = ServiceAccountList)))]
pub async fn list(call: Call, accounts: Use<ServiceAccounts>) -> Answer {
    json(StatusCode::OK, &all(&call, &accounts).await?)
}

pub async fn all(call: &Call, accounts: &ServiceAccounts) -> Result<ServiceAccountList, Refusal> {
    call.caller(MANAGE_USERS).await?;
    let accounts = accounts.all(call.now).await?;
    Ok(ServiceAccountList {
        service_accounts: accounts.iter().map(|account| ServiceAccountView::new(account, &call.config)).collect(),
    })
}

/// One service account
#[utoipa::path(get, path = "/service-accounts/{name}", operation_id = "getServiceAccount", params(("name" = String, Path)), responses((status = 200, body = ServiceAccountView)))]
pub async fn show(call: Call, accounts: Use<ServiceAccounts>, Named(name): Named) -> Answer {
    json(StatusCode::OK, &view(&call, &accounts, &name).await?)
}

pub async fn view(call: &Call, accounts: &ServiceAccounts, name: &str) -> Result<ServiceAccountView, Refusal> {
    Ok(ServiceAccountView::new(&account(call, accounts, name).await?, &call.config))
}

/// Create a service account. Its secret is in this answer alone
#[utoipa::path(post, path = "/service-accounts", operation_id = "createServiceAccount", request_body = NewServiceAccount, responses((status = 201, body = ServiceAccountView)))]
pub async fn create(call: Call) -> Answer {
    let created =
        call.act_on(call.json().map(|NewServiceAccount { name, roles }| CreateServiceAccount { name, roles })).await?;
    json(StatusCode::CREATED, &ServiceAccountView::with_secret(created, &call.config))
}

/// Change a service account's roles, or disable or enable it
#[utoipa::path(patch, path = "/service-accounts/{name}", operation_id = "updateServiceAccount", params(("name" = String, Path)), request_body = ServiceAccountChange, responses((status = 200, body = ServiceAccountView)))]
pub async fn update(call: Call, accounts: Use<ServiceAccounts>, Named(name): Named) -> Answer {
    let ServiceAccount { user, secrets } = account(&call, &accounts, &name).await?;
    let ServiceAccountChange { roles, disabled } = call.json()?;
    let user = call
        .act(EditUser { id: user.id(&call.config), change: UserChange { roles, disabled, ..UserChange::default() } })
        .await?;
    json(StatusCode::OK, &ServiceAccountView::new(&ServiceAccount { user, secrets }, &call.config))
}

/// Delete a service account. Its name stays taken
#[utoipa::path(delete, path = "/service-accounts/{name}", operation_id = "deleteServiceAccount", params(("name" = String, Path)), responses((status = 204)))]
pub async fn delete(call: Call, accounts: Use<ServiceAccounts>, Named(name): Named) -> Answer {
    call.act(DeleteUser(view(&call, &accounts, &name).await?.id)).await.and_then(|()| done())
}

/// Add a client secret, which works beside the other. It is in this answer alone
#[utoipa::path(post, path = "/service-accounts/{name}/secrets", operation_id = "addClientSecret", params(("name" = String, Path)), request_body = Option<NewClientSecret>, responses((status = 201, body = ServiceAccountView)))]
pub async fn create_secret(call: Call, Named(account): Named) -> Answer {
    // Clients from before secrets had names may send any body.
    let is_object = call.bytes().trim_ascii_start().starts_with(b"{");
    let wanted = if is_object { call.json() } else { Ok(NewClientSecret::default()) };
    let added = call.act_on(wanted.map(|NewClientSecret { name }| AddSecret { account, name })).await?;
    json(StatusCode::CREATED, &ServiceAccountView::with_secret(added, &call.config))
}

/// Remove a client secret, which ends the access tokens that it got
#[utoipa::path(delete, path = "/service-accounts/{name}/secrets/{id}", operation_id = "removeClientSecret", params(("name" = String, Path), ("id" = String, Path)), responses((status = 204)))]
pub async fn delete_secret(call: Call, Named((account, id)): Named<(String, String)>) -> Answer {
    call.act(RemoveSecret { account, id }).await.and_then(|()| done())
}

/// A service account's tokens
#[utoipa::path(get, path = "/service-accounts/{name}/tokens", operation_id = "listServiceTokens", params(("name" = String, Path)), responses((status = 200, body = TokenList)))]
pub async fn list_tokens(
    call: Call,
    authority: Use<Authority>,
    accounts: Use<ServiceAccounts>,
    Named(name): Named,
) -> Answer {
    json(StatusCode::OK, &tokens_of(&call, &authority, &accounts, &name).await?)
}

pub async fn tokens_of(
    call: &Call,
    authority: &Authority,
    accounts: &ServiceAccounts,
    name: &str,
) -> Result<TokenList, Refusal> {
    let user = account(call, accounts, name).await?.user;
    let tokens = authority.tokens(TokenOwner { key: &user.key(), name: &user.id(&call.config) }).await?;
    Ok(TokenList { tokens: tokens::views(call, authority, tokens).await?, ..TokenList::default() })
}

/// Create a token for a service account. Its secret is in this answer alone
#[utoipa::path(post, path = "/service-accounts/{name}/tokens", operation_id = "createServiceToken", params(("name" = String, Path)), request_body = tokens::Request, responses((status = 201, body = TokenView)))]
pub async fn create_token(call: Call, Named(name): Named) -> Answer {
    let token = call.json().and_then(|request: tokens::Request| request.check(&call));
    let created = call.act_on(token.map(|token| CreateServiceToken(name, token))).await?;
    json(StatusCode::CREATED, &TokenView::with_secrets(created, call.now))
}

/// Revoke a service account's token, and those that were made with it
#[utoipa::path(delete, path = "/service-accounts/{name}/tokens/{id}", operation_id = "revokeServiceToken", params(("name" = String, Path), ("id" = String, Path)), responses((status = 204)))]
pub async fn revoke_token(call: Call, Named((account, id)): Named<(String, String)>) -> Answer {
    call.act(RevokeServiceToken { account, id }).await.and_then(|()| done())
}
