//! `/session` and `/sessions`: signing in from a program, and seeing and ending sessions.

use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;

use super::call::{Call, Named};
use super::listing::{OwnerFilter, Paging};
use super::{Answer, done, json, logout, prove};
use crate::audit::EventKind;
use crate::base::refusal::{Reason, Refusal};
use crate::pages::views::{SessionView, Sessions};
use crate::session::{SessionId, TokenPair};

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Credentials)]
struct SignInRequest {
    /// Or the account's email. With a Kerberos ticket, or from a profile's own network, leave it out.
    username: Option<String>,
    password: Option<String>,
    provider: Option<String>,
    profile: Option<String>,
}

/// Sign in
#[utoipa::path(post, path = "/session", operation_id = "signIn", security(()), request_body = SignInRequest, responses((status = 200, body = TokenPair)))]
pub async fn create(call: Call) -> Answer {
    // Another site's page could otherwise lock its visitor out with wrong passwords.
    call.require_same_origin()?;
    let given: SignInRequest = call.json_or_default()?;
    call.limit_sign_ins()?;
    let profile = prove::profile(&call, given.profile.as_deref())?;
    let sign_in = match (given.username, given.password) {
        (Some(username), Some(password)) => {
            prove::by_password(&call, given.provider.as_deref(), &username, &password).await?
        }
        (None, None) => prove::by_ticket(&call).await?.map_or_else(|| prove::by_address(&call, profile), Ok)?,
        _ => return Err(Reason::BadRequest.says("`username` and `password` go together.")),
    };
    json(StatusCode::OK, &call.start_with_pair(prove::bind(&call, sign_in, profile).await?).await?)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct AgentKey {
    /// PEM: RSA of 2048 to 4096 bits, P-256 or Ed25519.
    #[schema(max_length = 8192)]
    public_key: String,
}

/// Bind an agent's public key to this session, in place of any other
#[utoipa::path(put, path = "/session/key", operation_id = "bindKey", request_body = AgentKey, responses((status = 204)))]
pub async fn bind_key(call: Call) -> Answer {
    let who = call.caller("account:write").await?;
    let id = who.session_id().ok_or_else(logout::not_a_session)?;
    call.require_recent_sign_in(&who)?;
    let key = crate::keys::check_agent_key(&call.json::<AgentKey>()?.public_key)
        .map_err(|detail| Reason::BadRequest.says(detail))?;
    call.app.sessions.bind_key(id, &key).await?;
    call.audit(
        EventKind::SessionKeyBound,
        format!("session {}", id.as_str()),
        format!("{:.16}", crate::keys::fingerprint(&[&key])),
    );
    done()
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Refresh {
    refresh_token: String,
}

/// Trade a refresh token, once, for the next pair
#[utoipa::path(post, path = "/session/refresh", operation_id = "refresh", security(()), request_body = Refresh, responses((status = 200, body = TokenPair)))]
pub async fn refresh(call: Call) -> Answer {
    call.limit_sign_ins()?;
    json(
        StatusCode::OK,
        &call.app.sessions.rotate(&call.json::<Refresh>()?.refresh_token, &call.client, call.now).await?,
    )
}

/// This session
#[utoipa::path(get, path = "/session", operation_id = "getSession", responses((status = 200, body = SessionView)))]
pub async fn show(call: Call) -> Answer {
    let who = call.caller("account:read").await?;
    let id = who.session_id().ok_or_else(logout::not_a_session)?;
    json(StatusCode::OK, &SessionView::new(id, call.app.sessions.get(id, call.now).await?, Some(id)))
}

/// Sign out
#[utoipa::path(delete, path = "/session", operation_id = "signOut", responses((status = 204)))]
pub async fn end(call: Call) -> Answer {
    logout::end_own(&call).await?.ok_or_else(Refusal::sign_in_required)?;
    Ok(logout::forget_cookie(&call, done()?))
}

/// One's own sessions or, with `admin:sessions`, others'
#[utoipa::path(get, path = "/sessions", operation_id = "listSessions", params(OwnerFilter, Paging), responses((status = 200, body = Sessions)))]
pub async fn list(call: Call) -> Answer {
    json(StatusCode::OK, &find(&call, &call.parameters()?).await?)
}

pub async fn find(call: &Call, filter: &OwnerFilter) -> Result<Sessions, Refusal> {
    let (sessions, paging) = (&call.app.sessions, call.parameters::<Paging>()?);
    let limit = paging.limit()?;
    let who =
        call.caller(if filter.user().is_some() || filter.all { "admin:sessions" } else { "account:read" }).await?;
    let user = match filter.user() {
        Some(id) => Some(call.app.authority.key_of(id).await?),
        None if filter.all => None,
        None => Some(Call::account_of(who.clone())?.user),
    };
    let page = match user {
        Some(user) => paging.cut(sessions.of_user(&user).await?, |(id, session)| (session.created_at, id.as_str()))?,
        None => sessions.all(paging.after(), limit).await?,
    };
    let views = page.items.into_iter().map(|(id, session)| SessionView::new(&id, session, who.session_id()));
    Ok(Sessions { sessions: views.collect(), next: page.next })
}

/// End one's own session or, with `admin:sessions`, anyone's
#[utoipa::path(delete, path = "/sessions/{id}", operation_id = "endSession", params(("id" = String, Path)), responses((status = 204)))]
pub async fn end_one(call: Call, Named(id): Named) -> Answer {
    end_by_id(&call, &id).await.and_then(|()| done())
}

pub async fn end_by_id(call: &Call, id: &str) -> Result<(), Refusal> {
    let only = call.own_or_all("account:write", "admin:sessions").await?;
    let missing = || Reason::NotFound.says("You have no such session.");
    let id = SessionId::parse(id).ok_or_else(missing)?;
    match call.app.sessions.get(&id, call.now).await {
        Ok(session) if only.is_none_or(|account| account.user == session.user) => {
            call.app.sessions.end(&id).await?;
            call.audit(EventKind::SessionEnded, &session.name, format!("session {}", id.as_str()));
            Ok(())
        }
        Err(refusal) if refusal.is_fault() => Err(refusal),
        _ => Err(missing()),
    }
}

/// End all of a user's sessions
#[utoipa::path(delete, path = "/users/{id}/sessions", operation_id = "endUserSessions", params(("id" = String, Path)), responses((status = 204)))]
pub async fn end_users(call: Call, Named(id): Named) -> Answer {
    end_all_of(&call, &id).await.and_then(|()| done())
}

pub async fn end_all_of(call: &Call, id: &str) -> Result<(), Refusal> {
    call.caller("admin:sessions").await?;
    call.app
        .sessions
        .end_for_user(&call.app.authority.key_of(id).await?, None, "an admin ended all of the user's sessions")
        .await?;
    call.audit(EventKind::SessionEnded, id, "all sessions");
    Ok(())
}
