//! `/session` and `/sessions`: signing in from a program, and one's own sessions.

use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::call::{Call, Named};
use super::{Answer, done, json, logout, password};
use crate::credential::{Identified, Source};
use crate::refusal::{Reason, Refusal};
use crate::session::{Session, SessionId};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Credentials {
    username: String,
    password: String,
    provider: Option<String>,
}

pub async fn create(call: Call) -> Answer {
    // Another site's page could otherwise lock its visitor out with wrong passwords.
    call.require_same_origin()?;
    let given = call.json::<Credentials>()?;
    let sign_in = password::check(&call, given.provider.as_deref(), &given.username, &given.password).await?;
    json(StatusCode::OK, &call.start_with_pair(sign_in).await?)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Refresh {
    refresh_token: String,
}

pub async fn refresh(call: Call) -> Answer {
    call.limit_sign_ins()?;
    json(StatusCode::OK, &call.app.sessions.rotate(&call.json::<Refresh>()?.refresh_token, call.now).await?)
}

/// What may be shown of a session. Its JWT and the provider's tokens are not here.
#[derive(Serialize)]
struct View {
    id: String,
    user: String,
    provider: String,
    held_by: &'static str,
    current: bool,
    address: String,
    user_agent: String,
    created_at: String,
    last_used_at: String,
    expires_at: String,
}

impl View {
    fn new(id: &SessionId, session: Session, who: &Identified) -> Self {
        Self {
            id: id.as_str().into(),
            user: who.caller.user.clone(),
            held_by: if session.is_held_by_cookie() { "cookie" } else { "tokens" },
            current: matches!(&who.source, Source::Session { id: own, .. } if own == id),
            address: session.address.to_string(),
            created_at: session.created_at.to_string(),
            last_used_at: session.last_used_at.to_string(),
            expires_at: session.ends_at.to_string(),
            provider: session.provider,
            user_agent: session.user_agent,
        }
    }
}

pub async fn show(call: Call) -> Answer {
    let who = call.caller("account:read").await?;
    let Source::Session { id, .. } = &who.source else { return Err(logout::not_a_session()) };
    json(StatusCode::OK, &View::new(id, call.app.sessions.get(id, call.now).await?, &who))
}

pub async fn end(call: Call) -> Answer {
    logout::end_own(&call).await?.ok_or_else(Refusal::sign_in_required)?;
    Ok(logout::forget_cookie(&call, done()?))
}

pub async fn list(call: Call) -> Answer {
    let account = call.account("account:read").await?;
    let sessions = call.app.sessions.of_user(&account.user).await?;
    let views: Vec<_> = sessions.into_iter().map(|(id, session)| View::new(&id, session, &account.who)).collect();
    json(StatusCode::OK, &serde_json::json!({ "sessions": views }))
}

pub async fn end_one(call: Call, Named(id): Named) -> Answer {
    let (account, sessions) = (call.account("account:write").await?, &call.app.sessions);
    let missing = || Reason::NotFound.says("You have no such session.");
    let id = SessionId::parse(&id).ok_or_else(missing)?;
    match sessions.get(&id, call.now).await {
        Ok(session) if session.user == account.user => sessions.end(&id).await.and_then(|_| done()),
        Err(refusal) if refusal.is_fault() => Err(refusal),
        _ => Err(missing()),
    }
}
