//! `/user`, `/roles`, and the admin's `/users`.

use axum::response::IntoResponse;
use http::StatusCode;
use http::header::{CACHE_CONTROL, ETAG, IF_NONE_MATCH};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::identity::actions::users::{
    CreateUser, DeleteUser, EditUser, ImportUsers, ResetAsCompromised, SendPasswordLink, WithLink,
};
use crate::identity::authority::builtin::users::{Users, user_file};
use crate::identity::authority::{NewUser, UserChange};
use crate::platform::base::refusal::Refusal;
use crate::platform::keys;
use crate::platform::web::headers;
use crate::policy::{MANAGE_USERS, Scope};
use crate::portal::listing::Paging;
use crate::portal::pages::views::{CallerView, UserList, UserView};
use crate::portal::{Answer, Call, Named, Use, done, json};

/// Who is calling
#[utoipa::path(get, path = "/user", operation_id = "getCaller", responses((status = 200, body = CallerView)))]
pub async fn me(call: Call) -> Answer {
    json(StatusCode::OK, &CallerView::from(&call.caller("account:read").await?.caller))
}

/// Each role's permissions
#[utoipa::path(get, path = "/roles", operation_id = "listRoles", responses((status = 200, body = std::collections::BTreeMap<String, Vec<Scope>>), (status = 304)))]
pub async fn roles(call: Call) -> Answer {
    call.caller("account:read").await?;
    let roles = &call.config.roles;
    let tag = format!("\"{:.32}\"", keys::fingerprint(&[&serde_json::to_string(roles).map_err(Refusal::internal)?]));
    let is_known =
        headers::items(&call.headers, &IF_NONE_MATCH).any(|etag| etag.trim_start_matches("W/") == tag || etag == "*");
    let response = if is_known { StatusCode::NOT_MODIFIED.into_response() } else { json(StatusCode::OK, roles)? };
    Ok(([(CACHE_CONTROL, "private, max-age=300"), (ETAG, &tag)], response).into_response())
}

/// List or search users
#[utoipa::path(get, path = "/users", operation_id = "listUsers",
    params(("search" = Option<String>, Query, nullable = false, description = "An id, a username or an email, or part of one; or an app's `sub`"), Paging), responses((status = 200, body = UserList)))]
pub async fn list(call: Call, users: Use<Users>) -> Answer {
    json(StatusCode::OK, &find(&call, &users).await?)
}

pub async fn find(call: &Call, users: &Users) -> Result<UserList, Refusal> {
    call.caller(MANAGE_USERS).await?;
    let paging = call.parameters::<Paging>()?;
    let search = call.query("search");
    let search = search.as_deref().map(str::trim).filter(|text| !text.is_empty());
    let page = users.list(search, paging.window()?).await?;
    Ok(UserList::new(page, |user| UserView::new(&user, &call.config)))
}

/// One user
#[utoipa::path(get, path = "/users/{id}", operation_id = "getUser", params(("id" = String, Path)), responses((status = 200, body = UserView)))]
pub async fn show(call: Call, users: Use<Users>, Named(id): Named) -> Answer {
    call.caller(MANAGE_USERS).await?;
    json(StatusCode::OK, &UserView::new(&users.find(&id).await?.1, &call.config))
}

/// Create a password account, or invite someone to one
#[utoipa::path(post, path = "/users", operation_id = "createUser", request_body = NewUser, responses((status = 201, body = UserView)))]
pub async fn create(call: Call) -> Answer {
    json(StatusCode::CREATED, &with_link(&call, call.act_on(call.json().map(CreateUser)).await?))
}

/// For a link that is emailed where it can be.
pub fn with_link(call: &Call, WithLink { user, link, warnings }: WithLink) -> UserView {
    let email_failed = link.is_some() && call.config.smtp.is_some() && user.identity.email().is_some();
    UserView { link, email_failed, warnings, ..UserView::new(&user, &call.config) }
}

/// Change a user's roles or email, or disable or enable them
#[utoipa::path(patch, path = "/users/{id}", operation_id = "updateUser", params(("id" = String, Path)), request_body = UserChange, responses((status = 200, body = UserView)))]
pub async fn update(call: Call, Named(id): Named) -> Answer {
    let user = call.act_on(call.json().map(|change| EditUser { id, change })).await?;
    json(StatusCode::OK, &UserView::new(&user, &call.config))
}

/// Delete a user, if `accounts.allow_delete` is on
#[utoipa::path(delete, path = "/users/{id}", operation_id = "deleteUser", params(("id" = String, Path)), responses((status = 204)))]
pub async fn delete(call: Call, Named(id): Named) -> Answer {
    call.act(DeleteUser(id)).await.and_then(|()| done())
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
struct UserReset {
    /// First void their password, sessions, tokens and links. The link is then never emailed.
    compromised: bool,
}

/// Send a user a link that lets them choose a password
#[utoipa::path(post, path = "/users/{id}/reset", operation_id = "resetUser", params(("id" = String, Path)), request_body = Option<UserReset>, responses((status = 200, body = UserView)))]
pub async fn reset(call: Call, Named(id): Named) -> Answer {
    let view = match call.json_or_default() {
        Ok(UserReset { compromised: true }) => {
            UserView { email_failed: false, ..with_link(&call, call.act(ResetAsCompromised(id)).await?) }
        }
        other => with_link(&call, call.act_on(other.map(|_| SendPasswordLink(id))).await?),
    };
    json(StatusCode::OK, &view)
}

#[derive(Serialize, ToSchema)]
struct Imported {
    imported: usize,
    /// The headings of the columns that were not read.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    ignored_columns: Vec<String>,
}

/// Import users from htpasswd or CSV: all of them, or none
#[utoipa::path(post, path = "/user-imports", operation_id = "importUsers", request_body(content = String, content_type = "text/plain"), responses((status = 200, body = Imported)))]
pub async fn import(call: Call) -> Answer {
    let imported = call.act_on(call.text().map(ImportUsers)).await?;
    json(StatusCode::OK, &Imported { imported, ignored_columns: user_file::ignored_columns(&call.text()?) })
}
