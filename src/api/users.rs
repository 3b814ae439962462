//! `/user`, `/roles`, and the admin's `/users`.

use axum::response::IntoResponse;
use http::StatusCode;
use http::header::{CACHE_CONTROL, ETAG, IF_NONE_MATCH};
use serde::Serialize;
use utoipa::ToSchema;

use super::call::{Account, Call, Named};
use super::listing::Paging;
use super::{Answer, done, json};
use crate::audit::Kind;
use crate::authority::{NewUser, User, UserChange, UserKey};
use crate::mail::Letter;
use crate::policy::Scope;
use crate::refusal::{Reason, Refusal};
use crate::views::{CallerView, UserView, Users};
use crate::{headers, keys};

const PERMISSION: &str = "admin:users";

/// Who is calling
#[utoipa::path(get, path = "/user", operation_id = "getCaller", responses((status = 200, body = CallerView)))]
pub async fn me(call: Call) -> Answer {
    json(StatusCode::OK, &CallerView::from(&call.caller("account:read").await?.caller))
}

/// Each role's permissions
#[utoipa::path(get, path = "/roles", operation_id = "listRoles", responses((status = 200, body = std::collections::BTreeMap<String, Vec<Scope>>), (status = 304)))]
pub async fn roles(call: Call) -> Answer {
    call.caller("account:read").await?;
    let roles = &call.app.config.roles;
    let tag = format!("\"{:.32}\"", keys::fingerprint(&[&serde_json::to_string(roles).map_err(Refusal::internal)?]));
    let is_known =
        headers::items(&call.headers, &IF_NONE_MATCH).any(|own| own.trim_start_matches("W/") == tag || own == "*");
    let response = if is_known { StatusCode::NOT_MODIFIED.into_response() } else { json(StatusCode::OK, roles)? };
    Ok(([(CACHE_CONTROL, "private, max-age=300"), (ETAG, &tag)], response).into_response())
}

/// List or search users
#[utoipa::path(get, path = "/users", operation_id = "listUsers",
    params(("search" = Option<String>, Query, nullable = false, description = "An id or email, or part of one"), Paging), responses((status = 200, body = Users)))]
pub async fn list(call: Call) -> Answer {
    json(StatusCode::OK, &find(&call).await?)
}

pub async fn find(call: &Call) -> Result<Users, Refusal> {
    call.caller(PERMISSION).await?;
    let (paging, search) = (call.parameters::<Paging>()?, call.query("search"));
    let search = search.as_deref().map(str::trim).filter(|text| !text.is_empty());
    let page = call.app.authority.builtin()?.users(search, paging.after(), paging.limit()?).await?;
    Ok(Users { users: page.items.iter().map(|user| UserView::new(user, &call.app.config)).collect(), next: page.next })
}

/// One user
#[utoipa::path(get, path = "/users/{id}", operation_id = "getUser", params(("id" = String, Path)), responses((status = 200, body = UserView)))]
pub async fn show(call: Call, Named(id): Named) -> Answer {
    json(StatusCode::OK, &view(&call, &id).await?)
}

pub async fn view(call: &Call, id: &str) -> Result<UserView, Refusal> {
    call.caller(PERMISSION).await?;
    Ok(UserView::new(&call.app.authority.builtin()?.find(id).await?.1, &call.app.config))
}

/// Create a password account, or invite someone to one
#[utoipa::path(post, path = "/users", operation_id = "createUser", request_body = NewUser, responses((status = 201, body = UserView)))]
pub async fn create(call: Call) -> Answer {
    call.account(PERMISSION).await?;
    json(StatusCode::CREATED, &add(&call, call.json()?).await?)
}

pub async fn add(call: &Call, new: NewUser) -> Result<UserView, Refusal> {
    call.account(PERMISSION).await?.who.caller.may_give(&new.roles, &call.app.config.roles)?;
    let (_, user) = call.app.authority.builtin()?.create_user(new, call.now).await?;
    let view = UserView::new(&user, &call.app.config);
    call.audit(Kind::UserCreated, &view.id, format!("roles: {}", view.roles.join(" ")));
    if view.invited {
        return Ok(UserView { link: deliver_link(call, &user).await?, ..view });
    }
    if let Some(email) = &view.email {
        call.app.mailer.post(email, &Letter::Welcome { username: &view.id });
    }
    Ok(view)
}

/// Emails a link that lets the user choose a password. If that cannot be done, returns it for the admin to pass on.
async fn deliver_link(call: &Call, user: &User) -> Result<Option<String>, Refusal> {
    let (username, link) = (&user.identity.subject, call.app.authority.builtin()?.password_link(user, call.now)?);
    let letter = match user.password_hash {
        Some(_) => Letter::Reset { username, link: &link },
        None => Letter::Invitation { username, link: &link },
    };
    let was_sent = match user.identity.email() {
        Some(email) => call.app.mailer.send(email, &letter).await,
        None => false,
    };
    Ok((!was_sent).then_some(link))
}

/// The admin, and a user who is theirs to manage: one with no role that they could not have given.
async fn managed(call: &Call, id: &str) -> Result<(Account, UserKey, User), Refusal> {
    let admin = call.account(PERMISSION).await?;
    let (key, user) = call.app.authority.builtin()?.find(id).await?;
    admin.who.caller.may_give(&UserView::new(&user, &call.app.config).roles, &call.app.config.roles)?;
    Ok((admin, key, user))
}

/// Change a user's roles or email, or disable or enable them
#[utoipa::path(patch, path = "/users/{id}", operation_id = "updateUser", params(("id" = String, Path)), request_body = UserChange, responses((status = 200, body = UserView)))]
pub async fn update(call: Call, Named(id): Named) -> Answer {
    call.account(PERMISSION).await?;
    json(StatusCode::OK, &edit(&call, &id, &call.json()?).await?)
}

pub async fn edit(call: &Call, id: &str, change: &UserChange) -> Result<UserView, Refusal> {
    let (admin, key, old) = managed(call, id).await?;
    admin.who.caller.may_give(change.roles.as_deref().unwrap_or_default(), &call.app.config.roles)?;
    let new = call.app.authority.builtin()?.edit((&key, &old), change, &admin.user).await?;
    let view = UserView::new(&new, &call.app.config);
    if new.roles != old.roles {
        call.audit(
            Kind::UserUpdated,
            &view.id,
            format!("roles: from [{}] to [{}]", old.roles.join(" "), new.roles.join(" ")),
        );
    }
    if new.identity.email() != old.identity.email() {
        call.audit(Kind::UserUpdated, &view.id, format!("email: {}", new.identity.email().unwrap_or("none")));
    }
    if new.disabled != old.disabled {
        call.audit(if new.disabled { Kind::UserDisabled } else { Kind::UserEnabled }, &view.id, "");
    }
    if new.disabled {
        call.app.sessions.end_for_user(&key, None, "the user was disabled").await?;
    }
    Ok(view)
}

/// Delete a user, if `accounts.allow_delete` is on
#[utoipa::path(delete, path = "/users/{id}", operation_id = "deleteUser", params(("id" = String, Path)), responses((status = 204)))]
pub async fn delete(call: Call, Named(id): Named) -> Answer {
    remove(&call, &id).await.and_then(|()| done())
}

pub async fn remove(call: &Call, id: &str) -> Result<(), Refusal> {
    let (admin, key, user) = managed(call, id).await?;
    call.app.authority.builtin()?.delete_user((&key, &user), &admin.user).await?;
    call.audit(Kind::UserDeleted, user.id(&call.app.config), "");
    call.app.sessions.end_for_user(&key, None, "the user was deleted").await
}

/// Send a user a link that lets them choose a password
#[utoipa::path(post, path = "/users/{id}/reset", operation_id = "resetUser", params(("id" = String, Path)), responses((status = 200, body = UserView)))]
pub async fn reset(call: Call, Named(id): Named) -> Answer {
    json(StatusCode::OK, &send_link(&call, &id).await?)
}

pub async fn send_link(call: &Call, id: &str) -> Result<UserView, Refusal> {
    let (_, _, user) = managed(call, id).await?;
    if user.disabled {
        return Err(Reason::Conflict.says("This user is disabled. Enable them first."));
    }
    let view = UserView { link: deliver_link(call, &user).await?, ..UserView::new(&user, &call.app.config) };
    call.audit(
        Kind::UserUpdated,
        &view.id,
        if view.link.is_some() { "a password link was given to the admin" } else { "a password link was emailed" },
    );
    Ok(view)
}

#[derive(Serialize, ToSchema)]
struct Imported {
    imported: usize,
}

/// Import users from htpasswd or CSV: all of them, or none
#[utoipa::path(post, path = "/user-imports", operation_id = "importUsers", request_body(content = String, content_type = "text/plain"), responses((status = 200, body = Imported)))]
pub async fn import(call: Call) -> Answer {
    let admin = call.account(PERMISSION).await?;
    // In the background, so that a client that hangs up cannot leave half of it done.
    let task = call.app.base.background.clone().spawn(async move {
        let users = call.app.authority.builtin()?.import(&call.text()?, &admin.who.caller, call.now).await?;
        let with_roles = users.iter().filter(|user| !user.roles.is_empty());
        with_roles.for_each(|user| {
            call.audit(
                Kind::UserCreated,
                &user.identity.subject,
                format!("imported, with roles: {}", user.roles.join(" ")),
            )
        });
        call.audit(Kind::UsersImported, "", format!("{} users", users.len()));
        json(StatusCode::OK, &Imported { imported: users.len() })
    });
    task.await.map_err(Refusal::internal)?
}
