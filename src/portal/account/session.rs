//! `/session` and `/sessions`: signing in from a program, and seeing and ending sessions.

use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::identity::actions::Actor;
use crate::identity::actions::sessions::{BindKey, EndAllSessions, EndSession, not_a_session};
use crate::identity::authority::{Authority, UserKey};
use crate::identity::session::{Session, SessionId, Sessions, TokenPair};
use crate::identity::sign_in::Attempt;
use crate::identity::sign_in::{Proof, SignIn};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::portal::call::{Call, Named};
use crate::portal::listing::{OwnerFilter, Paging};
use crate::portal::pages::views::{SessionList, SessionView};
use crate::portal::{Answer, Use, done, json, sign_in::logout};

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Credentials)]
struct SignInRequest {
    /// Or the account's email. With a Kerberos ticket, or from a profile's own network, leave it out.
    username: Option<String>,
    password: Option<String>,
    /// For an account with a second factor: from its authenticator app, or a recovery code.
    code: Option<String>,
    provider: Option<String>,
    profile: Option<String>,
}

/// Sign in
#[utoipa::path(post, path = "/session", operation_id = "signIn", security(()), request_body = SignInRequest, responses((status = 200, body = TokenPair)))]
pub async fn create(call: Call, sign_in: Use<SignIn>) -> Answer {
    // Another site's page could otherwise lock its visitor out with wrong passwords.
    call.require_same_origin()?;
    let given: SignInRequest = call.json_or_default()?;
    call.limit_sign_ins()?;
    let attempt =
        Attempt { code: given.code.as_deref(), ..call.attempt(call.config.choose_profile(given.profile.as_deref())?) };
    let ticket = if given.username.is_none() { call.ticket()? } else { None };
    let proof = match (&given.username, &given.password) {
        (Some(username), Some(password)) => Proof::Password { provider: given.provider.as_deref(), username, password },
        (None, None) => ticket.as_ref().map_or(Proof::Address, |ticket| Proof::Ticket(ticket.secret())),
        _ => return Err(Reason::BadRequest.says("`username` and `password` go together.")),
    };
    let who = sign_in.advance(attempt, proof, call.now).await?.into_result()?;
    json(StatusCode::OK, &sign_in.start_with_pair(call.note_sign_in(who), call.request()).await?)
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
    call.act_on(call.json().map(|AgentKey { public_key }| BindKey(public_key))).await.and_then(|()| done())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Refresh {
    refresh_token: String,
}

/// Trade a refresh token, once, for the next pair
#[utoipa::path(post, path = "/session/refresh", operation_id = "refresh", security(()), request_body = Refresh, responses((status = 200, body = TokenPair)))]
pub async fn refresh(call: Call, sessions: Use<Sessions>) -> Answer {
    call.limit_sign_ins()?;
    json(StatusCode::OK, &sessions.rotate(&call.json::<Refresh>()?.refresh_token, None, &call.client, call.now).await?)
}

/// This session
#[utoipa::path(get, path = "/session", operation_id = "getSession", responses((status = 200, body = SessionView)))]
pub async fn show(call: Call, sessions: Use<Sessions>) -> Answer {
    let who = call.caller("account:read").await?;
    let id = who.session_id().ok_or_else(not_a_session)?;
    json(StatusCode::OK, &SessionView::new(id, sessions.get(id, call.now).await?, Some(id)))
}

/// Whether this credential still works, whatever its scopes
#[utoipa::path(get, path = "/session/check", operation_id = "checkCredential", responses((status = 204)))]
pub async fn check(call: Call) -> Answer {
    call.identify().await.and_then(|_| done())
}

/// Sign out
#[utoipa::path(delete, path = "/session", operation_id = "signOut", responses((status = 204)))]
pub async fn end(call: Call) -> Answer {
    logout::end_own(&call).await?.ok_or_else(Refusal::sign_in_required)?;
    Ok(logout::forget_cookie(&call, done()?))
}

/// One's own sessions or, with `admin:sessions`, others'
#[utoipa::path(get, path = "/sessions", operation_id = "listSessions", params(OwnerFilter, Paging), responses((status = 200, body = SessionList)))]
pub async fn list(call: Call, authority: Use<Authority>, sessions: Use<Sessions>) -> Answer {
    json(StatusCode::OK, &find(&call, &authority, &sessions, &call.parameters()?).await?)
}

pub async fn find(
    call: &Call,
    authority: &Authority,
    sessions: &Sessions,
    filter: &OwnerFilter,
) -> Result<SessionList, Refusal> {
    let paging = call.parameters::<Paging>()?;
    let window = paging.window()?;
    let who =
        call.caller(if filter.user().is_some() || filter.all { "admin:sessions" } else { "account:read" }).await?;
    let (user, others) = match filter.owner(authority, call.now).await? {
        Some((key, found)) => (Some(key), found.others),
        None if filter.all => (None, Vec::new()),
        None => (Some(Actor::of(who.clone())?.user), Vec::new()),
    };
    let page = match user {
        Some(user) => paging.cut(sessions.of_user(&user).await?, place).await?,
        None => sessions.all(window).await?,
    };
    let mut list = SessionList::new(page, |(id, session)| SessionView::new(&id, session, who.session_id()));
    let people = authority.people(list.user_ids()).await?;
    list.add_names(&people);
    Ok(SessionList { others, ..list })
}

fn place((id, session): &(SessionId, Session)) -> (Time, &str) {
    (session.created_at, id.as_str())
}

/// End one's own session or, with `admin:sessions`, anyone's
#[utoipa::path(delete, path = "/sessions/{id}", operation_id = "endSession", params(("id" = String, Path)), responses((status = 204)))]
pub async fn end_one(call: Call, Named(id): Named) -> Answer {
    call.act(EndSession(id)).await.and_then(|()| done())
}

/// End all of a user's sessions
#[utoipa::path(delete, path = "/users/{id}/sessions", operation_id = "endUserSessions", params(("id" = String, Path)), responses((status = 204)))]
pub async fn end_users(call: Call, Named(id): Named) -> Answer {
    call.act(EndAllSessions(id)).await.and_then(|()| done())
}

/// An app has a session for each time that the user signed in to it. This gives its newest, with the scopes of them all.
pub async fn apps_of(sessions: &Sessions, user: &UserKey) -> Result<Vec<SessionView>, Refusal> {
    let mut rows: Vec<(Session, SessionView)> = Vec::new();
    for (id, session) in sessions.grants_of(user).await?.into_iter().rev() {
        let row = rows.iter_mut().find(|(newest, _)| newest.is_for_same_install(&session));
        match row.and_then(|(_, view)| view.app.as_mut()) {
            Some(app) => {
                let more = session.holder.scopes().into_iter().flatten().filter(|scope| !app.scopes.contains(scope));
                app.scopes.extend(more.cloned().collect::<Vec<_>>());
            }
            None => rows.push((session.clone(), SessionView::new(&id, session, None))),
        }
    }
    Ok(rows.into_iter().map(|(_, view)| view).collect())
}
