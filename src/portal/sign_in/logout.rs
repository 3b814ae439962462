//! Signing out: in a browser, and when the provider says so.

use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{LOCATION, REFERER, SET_COOKIE};
use serde::Deserialize;

use crate::identity::actions::sessions::SignOut;
use crate::identity::callers::CredentialForm;
use crate::identity::session::{Session, SessionId, Sessions};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::keys::UnverifiedJwt;
use crate::platform::store::{Records, Spent};
use crate::platform::web::{ReturnAddress, cookies, headers};
use crate::portal::pages;
use crate::portal::sign_in::browser::{go_on_if_signed_in, return_address};
use crate::portal::{Answer, Call, Use};

/// The address to go on to waits in this cookie while the browser signs out at its provider.
const COOKIE: &str = "dwl_out";
const CONTEXT: &str = "purpose:after-logout";

/// The app's page that has the link to sign out.
pub fn came_from(call: &Call) -> ReturnAddress {
    let referer = call.headers.get(REFERER).and_then(|page| page.to_str().ok());
    let page = call.query("rd").or(referer.map(Into::into));
    ReturnAddress::on_host(page.as_deref(), &call.target.authority, &call.config.site)
}

pub async fn ask(call: Call) -> Response {
    pages::sign_out(&call.config.site, None, &came_from(&call))
}

pub async fn signed_out(call: Call, records: Use<Records>) -> Response {
    if let Some(response) = onward(&call, &records) {
        return response;
    }
    let back = return_address(&call);
    go_on_if_signed_in(&call, &back).await.unwrap_or_else(|| pages::signed_out(&call.config.site, &back))
}

pub async fn log_out(call: Call, sessions: Use<Sessions>) -> Answer {
    call.require_same_origin()?;
    Ok(end_and_leave(&call, &sessions).await?.1)
}

/// Returns the session that was ended, and a redirect to the signed-out page, by way of the provider if that is wanted.
pub async fn end_and_leave(call: &Call, sessions: &Sessions) -> Result<(Option<Session>, Response), Refusal> {
    let site = &call.config.site;
    let ended = end_own(call).await?;
    let mut next = pages::link_unless_root(site, "/signed-out", &return_address(call));
    if let Some((id, session)) = &ended
        && let Some(grant) = &session.state.grant
        && let Some(openid) = call.config.provider(&session.provider).and_then(|provider| provider.openid())
    {
        match openid.end_session_url(grant, &site.url("/signed-out")).await {
            Ok(Some(url)) => {
                sessions.forget_unless_offline(id, session).await?;
                next = url.into();
            }
            Ok(None) => {}
            Err(refusal) => tracing::warn!(reason = refusal.to_string(), "signed out here, but not at the provider"),
        }
    }
    Ok((ended.map(|(_, session)| session), forget_cookie(call, pages::redirect(StatusCode::SEE_OTHER, &next))))
}

/// Makes the redirect from `end_and_leave` end at `address`, and not at the signed-out page.
pub fn go_on_to(call: &Call, records: &Records, response: &mut Response, address: &str) -> Result<(), Refusal> {
    let site = &call.config.site;
    let answer = response.headers_mut();
    if answer.get(LOCATION).is_some_and(|next| next.as_bytes().starts_with(b"/")) {
        answer.insert(LOCATION, headers::value(address));
    } else {
        let name = format!("{}{COOKIE}", site.cookie_prefix);
        let sealed = records.sealer().seal_text(CONTEXT, &address)?;
        answer.append(SET_COOKIE, cookies::binding(&name, &sealed, Duration::from_secs(300), site));
    }
    Ok(())
}

/// For a browser that is back from its provider, and has an address to go on to.
fn onward(call: &Call, records: &Records) -> Option<Response> {
    let site = &call.config.site;
    let (name, sealed) = cookies::bindings(&call.headers, site).find(|(name, _)| name.ends_with(COOKIE))?;
    let mut response = pages::redirect(StatusCode::SEE_OTHER, &records.sealer().open_text::<String>(CONTEXT, sealed)?);
    response.headers_mut().append(SET_COOKIE, cookies::binding(name, "", Duration::ZERO, site));
    Some(response)
}

/// Ends the session that made this request.
pub async fn end_own(call: &Call) -> Result<Option<(SessionId, Session)>, Refusal> {
    match call.credential()? {
        None => Ok(None),
        Some(cookie) if cookie.kind == CredentialForm::Cookie => call.act_as_visitor(SignOut::Cookie(cookie)).await,
        Some(_) => call.act(SignOut::Caller).await,
    }
}

pub fn forget_cookie(call: &Call, mut response: Response) -> Response {
    let site = &call.config.site;
    if call.credential().is_ok_and(|credential| credential.is_some_and(|found| found.kind == CredentialForm::Cookie)) {
        response.headers_mut().append(SET_COOKIE, cookies::session("", Duration::ZERO, site, &call.target.host));
    }
    response
}

#[derive(Deserialize)]
struct Notice {
    logout_token: String,
}

pub async fn backchannel(call: Call, sessions: Use<Sessions>, records: Use<Records>) -> Answer {
    let notice = call.form::<Notice>()?;
    let bad = |cause: &str| {
        Reason::BadRequest.says("The logout token is not valid.").because(format!("logout token: {cause}"))
    };
    let jwt = UnverifiedJwt::parse(&notice.logout_token).map_err(|cause| bad(&cause))?;
    let mut named = Vec::new();
    let mut verified = None;
    // Two providers may be one client of one issuer, with different rules.
    for provider in &call.config.providers {
        if let Some(openid) = provider.openid().filter(|openid| openid.is_addressed_by(&jwt)) {
            verified = Some(openid.verify_logout(&jwt, call.now).await?);
            named.push(provider);
        }
    }
    let token = verified.ok_or_else(|| bad("its `iss` and `aud` match no provider"))?;
    if records.get::<Spent>(&token.replay_id).await?.is_some() {
        return Err(bad("it was used before"));
    }
    sessions.end_for_providers(&named, &token, call.now).await?;
    Ok(StatusCode::OK.into_response())
}
