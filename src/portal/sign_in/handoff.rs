//! One sign-in for many hosts. Browsers sign in on `public_url`'s host alone, and any other gets a cookie of its own:
//!
//! 1. The other host binds a request to the browser with a cookie, and sends it to `/handoff` on the main host.
//! 2. That, once the browser is signed in there, sends it back with a ticket for its session.
//! 3. The other host checks the binding, uses the ticket up, and sets a cookie that stands for the session there.

use std::time::Duration;

use axum::response::Response;
use http::StatusCode;
use http::header::SET_COOKIE;
use serde::{Deserialize, Serialize};

use crate::identity::callers::CredentialForm;
use crate::identity::credentials::Kind;
use crate::identity::session::{SessionId, Sessions};
use crate::identity::sign_in::PendingSignIn;
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::base::time::Time;
use crate::platform::keys::{self};
use crate::platform::store::{Records, Spent};
use crate::platform::web::{ReturnAddress, cookies};
use crate::portal::pages;
use crate::portal::{Answer, Call, Use, sign_in::browser as sign_in};

const REQUEST: &str = "purpose:handoff-request";
const TICKET: &str = "purpose:handoff-ticket";
const TICKET_LIFE: Duration = Duration::from_secs(60);
/// The request must fit within the return address of the sign-in on the main host.
const MAX_RETURN: usize = 2400;

#[derive(Serialize, Deserialize)]
struct HandoffRequest {
    host: String,
    attempt: PendingSignIn,
}

#[derive(Serialize, Deserialize)]
struct HandoffTicket {
    request: HandoffRequest,
    session: SessionId,
    until: Time,
}

/// A redirect to the main host, for a sign-in that was asked for on another of ours.
pub async fn start(call: &Call, records: &Records, provider: Option<&str>) -> Result<Option<Response>, Refusal> {
    let site = &call.config.site;
    let host = &call.target.host;
    if site.follows_host {
        return Ok(None);
    }
    let return_to = sign_in::return_address(call);
    let profile = sign_in::chosen_profile(call)?;
    let profile_name = profile.map(|profile| profile.name.as_str());
    let is_other = call.query("other").is_some();
    if site.shares_cookie(host) && !site.is_main(host) {
        let here = format!(
            "{}://{}",
            if site.is_https { "https" } else { "http" },
            call.target.authority.to_str().unwrap_or_default()
        );
        let here = site.origin_of(host).map_or(here, Into::into);
        let absolute = if return_to.as_str().starts_with('/') {
            format!("{here}{}", return_to.as_str())
        } else {
            return_to.as_str().into()
        };
        let there = with_hint(call, pages::sign_in_address(site, provider, &absolute, profile_name, is_other));
        return Ok(Some(pages::redirect(StatusCode::FOUND, &format!("{}{there}", site.origin))));
    }
    let Some(origin) = site.origin_of(host).filter(|_| !site.is_main(host)) else { return Ok(None) };
    let (mut attempt, binding) =
        PendingSignIn::start(provider.unwrap_or_default(), &origin, return_to, profile, &call.headers, site, call.now);
    attempt.shorten(records, &call.rates.sign_ins, site).await?;
    if attempt.return_to.as_str().len() > MAX_RETURN {
        attempt.return_to = ReturnAddress::new(None, site);
    }
    let request = records.sealer().seal_text(REQUEST, &HandoffRequest { host: host.clone(), attempt })?;
    let handoff = format!("{}/handoff?request={request}", site.prefix);
    let there = if is_other { pages::sign_in_address(site, provider, &handoff, profile_name, true) } else { handoff };
    let mut response = pages::redirect(StatusCode::FOUND, &format!("{}{}", site.origin, with_hint(call, there)));
    response.headers_mut().append(SET_COOKIE, binding);
    Ok(Some(response))
}

/// Passes an app's `login_hint` on, to an address that has a query.
fn with_hint(call: &Call, address: String) -> String {
    let hint = call.query("login_hint").filter(|hint| hint.len() <= 254).map(|hint| ("login_hint", hint));
    form_urlencoded::Serializer::for_suffix(address, 0).extend_pairs(hint).finish()
}

fn stale(call: &Call, return_to: &str) -> Refusal {
    let again = pages::link(&call.config.site, "/login", return_to);
    Reason::BadRequest.says("This sign-in link is no longer valid.").with(Remedy::Link("Start again", again.into()))
}

pub async fn grant(call: Call, records: Use<Records>) -> Answer {
    let site = &call.config.site;
    let sealer = records.sealer();
    let request = call
        .query("request")
        .and_then(|text| sealer.open_text::<HandoffRequest>(REQUEST, &text))
        .filter(|_| site.is_main(&call.target.host));
    let request = request.ok_or_else(|| stale(&call, "/"))?;
    let origin = site.origin_of(&request.host).ok_or_else(|| stale(&call, "/"))?;
    let attempt = &request.attempt;
    let who = match (
        call.credential()?.is_some_and(|credential| credential.kind == CredentialForm::Cookie),
        call.identify().await,
    ) {
        (_, Err(refusal)) if refusal.is_fault() => return Err(refusal),
        (is_cookie, who) => {
            who.ok().filter(|who| is_cookie && (attempt.profile.is_none() || attempt.profile == who.caller.profile))
        }
    };
    let Some((who, session)) = who.as_ref().and_then(|who| Some((who, who.session_id()?.clone()))) else {
        let provider = Some(attempt.provider.as_str()).filter(|name| !name.is_empty());
        let back = call.target.uri.path_and_query();
        let back = back.map_or("/", |all| all.as_str());
        return Ok(pages::redirect(
            StatusCode::FOUND,
            &with_hint(&call, pages::sign_in_address(site, provider, back, attempt.profile.as_deref(), false)),
        ));
    };
    call.check_may_make(who, Kind::HostCookie).await?;
    let ticket = sealer.seal_text(TICKET, &HandoffTicket { request, session, until: call.now + TICKET_LIFE })?;
    Ok(pages::redirect(StatusCode::FOUND, &format!("{origin}{}/handoff/finish?ticket={ticket}", site.prefix)))
}

pub async fn finish(call: Call, sessions: Use<Sessions>, records: Use<Records>) -> Answer {
    let config = &call.config;
    let records = &records;
    let text = call.query("ticket").unwrap_or_default();
    let ticket = records.sealer().open_text::<HandoffTicket>(TICKET, &text).ok_or_else(|| stale(&call, "/"))?;
    let attempt = &ticket.request.attempt;
    let site = &config.site;
    let return_to = attempt.return_address(records).await?;
    // It is used up even by the wrong browser. Otherwise whoever lured that one here could take it from a log.
    let is_first_use =
        records.create(&keys::fingerprint(&["handoff", &text]), &Spent(ticket.until + TICKET_LIFE)).await?;
    call.limit_sign_ins()?;
    let claimed = match is_first_use && call.now < ticket.until && ticket.request.host == call.target.host {
        true => attempt.claim(&call.headers, site, records, call.now).await,
        false => Err(stale(&call, return_to.as_str())),
    };
    let mut response = pages::after_sign_in(site, return_to.as_str());
    match claimed {
        Ok(()) => {
            let cookie = sessions.host_cookie(&ticket.session, &call.target.host, call.now).await?;
            response
                .headers_mut()
                .append(SET_COOKIE, cookies::session(&cookie, config.session.lifetime.0, site, &call.target.host));
        }
        Err(refusal) if refusal.is_fault() => return Err(refusal),
        Err(_) if call.identify().await.is_ok() => {}
        Err(refusal) => return Err(refusal.with(stale(&call, return_to.as_str()).remedy)),
    }
    Ok(response)
}
