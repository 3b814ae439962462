//! Signing out: in a browser, and when the provider says so.

use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::SET_COOKIE;
use serde::Deserialize;

use super::{Answer, Call};
use crate::base::refusal::{Reason, Refusal};
use crate::credential::{CredentialKind, CredentialSource};
use crate::keys::Unverified;
use crate::session::{Session, SessionId};
use crate::web::cookies;
use crate::{audit, pages};

pub async fn ask(call: Call) -> Response {
    pages::sign_out(&call.app.config.site)
}

pub async fn signed_out(call: Call) -> Response {
    pages::signed_out(&call.app.config.site)
}

pub async fn log_out(call: Call) -> Answer {
    call.require_same_origin()?;
    Ok(end_and_leave(&call).await?.1)
}

/// Returns the session that was ended, and a redirect to the signed-out page, by way of the provider if that is wanted.
pub async fn end_and_leave(call: &Call) -> Result<(Option<Session>, Response), Refusal> {
    let (site, ended) = (&call.app.config.site, end_own(call).await?);
    let mut next = format!("{}/signed-out", site.prefix);
    if let Some((id, session @ Session { provider, grant: Some(grant), .. })) = &ended
        && let Some(oidc) = call.app.providers.get(provider).and_then(|provider| provider.oidc())
    {
        match oidc.end_session_url(grant, &site.url("/signed-out")).await {
            Ok(Some(url)) => {
                call.app.sessions.forget_unless_offline(id, session).await?;
                next = url.into();
            }
            Ok(None) => {}
            Err(refusal) => tracing::warn!(reason = refusal.to_string(), "signed out here, but not at the provider"),
        }
    }
    Ok((ended.map(|(_, session)| session), forget_cookie(call, pages::redirect(StatusCode::SEE_OTHER, &next))))
}

/// Ends the session that made this request. A cookie's is not refreshed first, so this works with the provider down.
pub async fn end_own(call: &Call) -> Result<Option<(SessionId, Session)>, Refusal> {
    let id = match call.credential()? {
        None => return Ok(None),
        Some(cookie) if cookie.kind == CredentialKind::Cookie => {
            call.app.sessions.id_of(cookie.secret(), cookie.host.as_deref()).await?
        }
        Some(_) => match &call.identify().await?.source {
            CredentialSource::Session { id, .. } => id.clone(),
            _ => return Err(not_a_session()),
        },
    };
    let Some(session) = call.app.sessions.end(&id).await? else { return Ok(None) };
    call.app.base.audit.record(session.event(audit::EventKind::Logout, &id).from(&call.client));
    Ok(Some((id, session)))
}

pub fn not_a_session() -> Refusal {
    Reason::Forbidden.says("This needs a session: the cookie, or an access token.")
}

pub fn forget_cookie(call: &Call, mut response: Response) -> Response {
    let site = &call.app.config.site;
    if call.credential().is_ok_and(|credential| credential.is_some_and(|own| own.kind == CredentialKind::Cookie)) {
        response.headers_mut().append(SET_COOKIE, cookies::session("", Duration::ZERO, site, &call.target.host));
    }
    response
}

#[derive(Deserialize)]
struct Notice {
    logout_token: String,
}

pub async fn backchannel(call: Call) -> Answer {
    let (app, notice) = (&call.app, call.form::<Notice>()?);
    let bad = |cause: &str| {
        Reason::BadRequest.says("The logout token is not valid.").because(format!("logout token: {cause}"))
    };
    let jwt = Unverified::parse(&notice.logout_token).map_err(|cause| bad(&cause))?;
    let mut named = Vec::new();
    let mut verified = None;
    // Two providers may be one client of one issuer, with different rules.
    for provider in app.providers.iter() {
        if let Some(oidc) = provider.oidc().filter(|oidc| oidc.is_addressed_by(&jwt)) {
            verified = Some(oidc.verify_logout(&jwt, call.now).await?);
            named.push(provider);
        }
    }
    let token = verified.ok_or_else(|| bad("its `iss` and `aud` match no provider"))?;
    if token.is_spent(&app.records).await? {
        return Err(bad("it was used before"));
    }
    for provider in named {
        app.sessions.end_for_provider(provider, &token).await?;
    }
    token.spend(&app.records).await?;
    Ok(StatusCode::OK.into_response())
}
