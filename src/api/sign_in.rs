//! A browser's sign-in: choosing a provider, going there, and coming back.

use axum::response::Response;
use http::StatusCode;
use http::header::{SET_COOKIE, USER_AGENT};

use super::Answer;
use super::call::{Call, Named};
use crate::credential::Credential;
use crate::headers::cookies;
use crate::login::{Attempt, Provider, ReturnAddress};
use crate::pages;
use crate::refusal::{Reason, Refusal, Remedy};
use crate::session::{SessionId, SignIn};

fn return_address(call: &Call) -> ReturnAddress {
    ReturnAddress::new(call.query("rd").as_deref(), &call.app.config.site)
}

pub async fn choose(call: Call) -> Answer {
    let config = &call.app.config;
    let page = pages::SignIn::new(config, return_address(&call), call.query("other").is_some());
    // A `#fragment` is known only to the browser, and is lost at the first page that the provider shows. So a browser
    // gets a page whose script adds it to the return address. Other clients have none, and cannot run the script.
    let is_browser = call.headers.get(USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"));
    match (config.providers.as_slice(), call.app.providers.iter().next()) {
        ([], _) => Err(Reason::NotFound.says("There is no way to sign in here: no provider is configured.")),
        ([_], Some(_)) if is_browser => Ok(page.moving_on()),
        ([_], Some(only)) => go_to(&call, only).await,
        _ => Ok(page.show()),
    }
}

pub async fn start(call: Call, Named(name): Named) -> Answer {
    let config = &call.app.config;
    match (call.app.providers.get(&name), config.provider(&name)) {
        (Some(provider), _) => go_to(&call, provider).await,
        (None, Some(_)) => Ok(pages::SignIn::new(config, return_address(&call), false).show()),
        (None, None) => Err(Reason::NotFound.says("There is no such provider.")),
    }
}

async fn go_to(call: &Call, provider: &Provider) -> Answer {
    let (site, return_to) = (&call.app.config.site, return_address(call));
    let other_account = call.query("other").is_some();
    let origin = match site.origin_of(&call.target.host) {
        Some(origin) => origin,
        // A proxy in front that rewrites `Host` would make the move below go round for ever.
        None if call.query("moved").is_some() => &site.origin,
        // The binding cookie must be set on the host that the provider will send the browser back to.
        None => {
            let there = pages::link(site, &format!("/login/{}", provider.name), return_to.as_str());
            let other = if other_account { "&other=1" } else { "" };
            return Ok(pages::redirect(StatusCode::FOUND, &format!("{}{there}{other}&moved=1", site.origin)));
        }
    };
    let (attempt, binding) = Attempt::start(&provider.name, origin, return_to, (&call.headers, site), call.now);
    let url = provider.authorization_url(&attempt, &attempt.state(&call.app.records.sealer)?, other_account).await?;
    let mut response = pages::redirect(StatusCode::FOUND, url.as_str());
    response.headers_mut().append(SET_COOKIE, binding);
    Ok(response)
}

pub async fn finish(call: Call) -> Answer {
    let site = &call.app.config.site;
    let attempt = call.query("state").and_then(|state| Attempt::from_state(&state, &call.app.records.sealer));
    let return_to =
        attempt.as_ref().map_or_else(|| ReturnAddress::new(None, site), |attempt| attempt.return_to.clone());
    let again = pages::link(site, "/login", return_to.as_str());
    let refusal = match redeem(&call, attempt, &again).await {
        Ok(sign_in) => return enter(&call, sign_in, &return_to).await,
        Err(refusal) => refusal,
    };
    // Back, a bookmark, or a tab that waited too long: whoever is signed in has nothing to do here.
    if refusal.reason == Reason::BadRequest && call.identify().await.is_ok() {
        return Ok(pages::redirect(StatusCode::SEE_OTHER, return_to.as_str()));
    }
    Err(if refusal.remedy == Remedy::None { refusal.with(Remedy::Link("Start again", again.into())) } else { refusal })
}

async fn redeem(call: &Call, attempt: Option<Attempt>, again: &str) -> Result<SignIn, Refusal> {
    let app = &call.app;
    call.limit_sign_ins()?;
    let stale = || Reason::BadRequest.says("This sign-in link is no longer valid.");
    let attempt = attempt.ok_or_else(|| stale().because("the callback's `state` is missing or is not ours"))?;
    let provider = app.providers.get(&attempt.provider).ok_or_else(stale)?;
    attempt.claim(&call.headers, &app.config.site, &app.records, call.now).await?;
    if let Some(error) = call.query("error") {
        let description = call.query("error_description").unwrap_or_default();
        let cause =
            format!("providers.{}: the provider answered \"{error:.100}\": \"{description:.300}\"", provider.name);
        return Err(match error.as_str() {
            "server_error" | "temporarily_unavailable" => Refusal::provider_unavailable(cause),
            _ => Reason::Forbidden.says(format!("The provider did not sign you in ({error:.100}).")).because(cause),
        });
    }
    let code = call.query("code").ok_or_else(|| stale().because("the callback has no `code`"))?;
    let redeemed = provider.redeem(&attempt, &code, call.query("iss").as_deref(), call.now).await;
    let (identity, grant) = redeemed.map_err(|refusal| match refusal.reason {
        Reason::AuthInvalid => Refusal { reason: Reason::BadRequest, ..refusal },
        _ => refusal,
    })?;
    let user = app.authority.vouch(provider, identity, call.now).await.map_err(|refusal| match refusal.reason {
        Reason::Forbidden => refusal.with(Remedy::Link("Use another account", format!("{again}&other=1").into())),
        _ => refusal,
    })?;
    call.sign_in(user, &provider.name, Some(grant)).await
}

/// Gives the browser its new session, and sends it on.
pub async fn enter(call: &Call, sign_in: SignIn, return_to: &ReturnAddress) -> Result<Response, Refusal> {
    let (config, sessions) = (&call.app.config, &call.app.sessions);
    let cookie = sessions.start_with_cookie(sign_in, call.now).await?;
    // The browser is about to forget its old cookie, so a later logout could not end that session.
    if let Ok(Some(old)) = Credential::cookie(&call.headers, &config.site) {
        sessions.end(&SessionId::of_cookie(old.secret())).await?;
    }
    let mut response = pages::redirect(StatusCode::SEE_OTHER, return_to.as_str());
    let cookie = cookies::set(&config.site.session_cookie, &cookie, config.session.lifetime.0, &config.site);
    response.headers_mut().append(SET_COOKIE, cookie);
    Ok(response)
}
