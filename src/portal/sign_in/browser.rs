//! A browser's sign-in: choosing a provider, going there, and coming back.

use std::sync::Arc;

use axum::response::IntoResponse;
use axum::response::Response;
use http::HeaderValue;
use http::header::{SET_COOKIE, USER_AGENT};
use http::{Method, StatusCode};

use crate::config::Profile;
use crate::identity::authority::{Authority, LinkProof};
use crate::identity::callers::{CredentialForm, VerifiedCredential};
use crate::identity::providers::Provider;
use crate::identity::sign_in::Challenge;
use crate::identity::sign_in::{Authenticated, Callback, PendingSignIn, Proof, SignIn, Step};
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::web::{ResponseFormat, ReturnAddress, check_local, cookies};
use crate::portal::account::factors::account_name;
use crate::portal::pages::{self, SignInPage};
use crate::portal::{Answer, Call, Named, Use, sign_in::handoff, sign_in::realm};

pub fn wanted_address(call: &Call) -> Option<String> {
    call.query("rd").or_else(|| call.adapters.iter().find_map(|adapter| adapter.return_address(call)))
}

pub fn return_address(call: &Call) -> ReturnAddress {
    ReturnAddress::on_host(wanted_address(call).as_deref(), &call.target.authority, &call.config.site)
}

/// The user whose session is in the cookie of a browser that is loading a page.
pub async fn signed_in(call: &Call) -> Option<Arc<VerifiedCredential>> {
    let has_cookie = call.credential().ok()??.kind == CredentialForm::Cookie;
    if !has_cookie || ResponseFormat::of(&call.headers) != ResponseFormat::Navigation {
        return None;
    }
    call.identify().await.ok().filter(|who| who.caller.name().is_some())
}

/// For a step of a sign-in that is over, reached by Back, a bookmark or another tab.
pub async fn go_on_if_signed_in(call: &Call, to: &ReturnAddress) -> Option<Response> {
    signed_in(call).await.map(|_| pages::redirect(StatusCode::SEE_OTHER, to.as_str()))
}

pub fn chosen_profile(call: &Call) -> Result<Option<&Profile>, Refusal> {
    call.config.choose_profile(call.query("profile").as_deref())
}

/// The sign-in page, with every way in that there is.
pub async fn page<'a>(
    call: &'a Call,
    authority: &Authority,
    return_to: ReturnAddress,
    profile: Option<&'a Profile>,
) -> Result<SignInPage<'a>, Refusal> {
    let config = &call.config;
    let redirecting = config.providers_as_written().filter(|provider| provider.redirect().is_some());
    let mut choices: Vec<_> = redirecting.map(|provider| (provider.label.clone(), provider.name.clone())).collect();
    let mut has_passwords = config.providers.iter().any(Provider::takes_passwords);
    if let Some(external) = authority.external() {
        call.limit_sign_ins()?;
        let labelled = |name: String| (name.rsplit('/').next().unwrap_or_default().to_owned(), name);
        choices.extend(external.web_providers().await?.into_iter().map(labelled));
        has_passwords = external.has_password_form() || choices.is_empty();
    }
    let is_local = profile.is_some_and(|profile| check_local(&profile.networks, call.request(), &config.site).is_ok());
    let mut page = SignInPage::new(config, choices, has_passwords, return_to, call.query("other").is_some());
    page.username = call.query("login_hint").unwrap_or_default();
    page.realm = realm::last_chosen(call).unwrap_or_default().into();
    if let Ok(builtin) = authority.builtin() {
        page.needs_setup = builtin.users.awaits_setup().await.unwrap_or(false);
        page.passkey = (has_passwords && config.site.is_main(&call.target.host))
            .then(|| builtin.factors.ask_for_passkey(None, call.now).ok())
            .flatten();
    }
    Ok(page.with_profile(profile.map(|profile| profile.name.as_str()), is_local))
}

pub async fn choose(call: Call, authority: Use<Authority>, sign_in: Use<SignIn>) -> Answer {
    if let Some(elsewhere) = handoff::start(&call, sign_in.records(), None).await? {
        return Ok(elsewhere);
    }
    let who = if call.query("other").is_none() { signed_in(&call).await } else { None };
    // Where there are profiles, this page is also the way to change to another.
    let profile = chosen_profile(&call)?.map(|profile| profile.name.as_str());
    let has_profile = call.config.profiles.is_empty() || (profile.is_some() && profile == call.caller_profile());
    if who.is_some() && has_profile {
        return Ok(pages::redirect(StatusCode::SEE_OTHER, return_address(&call).as_str()));
    }
    // With a profile named, they have come from a page that their session does not open.
    let user = who.filter(|_| profile.is_none()).map(|who| account_name(&who.caller).to_owned());
    // A `#fragment` is known only to the browser, and is lost at the first page that the provider shows. So a browser
    // gets a page whose script adds it to the return address. Other clients have none, and cannot run the script.
    let is_browser = call.headers.get(USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"));
    offer(call, authority, sign_in, user, is_browser).await
}

/// Starts a new sign-in, even for someone who is signed in.
pub async fn begin(call: Call, authority: Use<Authority>, sign_in: Use<SignIn>) -> Answer {
    match handoff::start(&call, sign_in.records(), None).await? {
        Some(elsewhere) => Ok(elsewhere),
        None => offer(call, authority, sign_in, None, false).await,
    }
}

async fn offer(
    call: Call,
    authority: Use<Authority>,
    sign_in: Use<SignIn>,
    user: Option<String>,
    keeps_fragment: bool,
) -> Answer {
    if !call.config.has_sign_in() {
        return Err(Reason::NotFound.says("There is no way to sign in here: no provider is configured."));
    }
    let mut page = page(&call, &authority, return_address(&call), chosen_profile(&call)?).await?;
    page.user = user;
    if call.config.takes_tickets() && call.query("other").is_none() {
        return negotiate(&call, &sign_in, page).await;
    }
    match page.only_provider() {
        Some(_) if keeps_fragment => Ok(page.moving_on()),
        Some(only) => start(call.clone(), authority, sign_in, Named(only.into())).await,
        None => Ok(page.show()),
    }
}

/// The page goes out as a 401 that asks for a ticket. A browser that has one never shows it, and comes back with that.
async fn negotiate(call: &Call, sign_in: &SignIn, page: SignInPage<'_>) -> Answer {
    call.limit_sign_ins()?;
    let no_ticket = || Reason::AuthRequired.says("").because("no Kerberos ticket yet").with(Remedy::Negotiate);
    let step = match call.ticket().and_then(|ticket| ticket.ok_or_else(no_ticket)) {
        Ok(ticket) => {
            sign_in.advance(call.attempt(chosen_profile(call)?), Proof::Ticket(ticket.secret()), call.now).await?
        }
        Err(refusal) => Step::Denied(refusal),
    };
    go_on(call, sign_in, step, &return_address(call)).await.unwrap_or_else(|refusal| Ok(page.again("", refusal)))
}

pub async fn start(call: Call, authority: Use<Authority>, sign_in: Use<SignIn>, Named(name): Named) -> Answer {
    if let Some(elsewhere) = handoff::start(&call, sign_in.records(), Some(&name)).await? {
        return Ok(elsewhere);
    }
    for adapter in &call.adapters {
        if let Some(answer) = adapter.start_sign_in(&call, &name).await {
            return answer;
        }
    }
    let provider = call.config.provider(&name).ok_or_else(|| Reason::NotFound.says("There is no such provider."))?;
    let site = &call.config.site;
    let return_to = return_address(&call);
    let profile = chosen_profile(&call)?;
    let Some(flow) = provider.redirect() else {
        let mut page = page(&call, &authority, return_to, profile).await?;
        page.realm = name;
        return if provider.negotiate().is_some() { negotiate(&call, &sign_in, page).await } else { Ok(page.show()) };
    };
    if let Some(moved) = move_to_main_host(&call) {
        return Ok(moved);
    }
    let (mut pending, cookie) = PendingSignIn::start(
        &name,
        &site.sign_in_origin(&call.target.authority),
        return_to,
        profile,
        &call.headers,
        site,
        call.now,
    );
    pending.asks_again = call.query("other").is_some();
    pending.shorten(sign_in.records(), &call.rates.sign_ins, site).await?;
    let url = flow.begin(&pending.request(), &pending.state(&sign_in.records().sealer())?).await?;
    Ok(([(SET_COOKIE, cookie)], pages::redirect(StatusCode::FOUND, url.as_str())).into_response())
}

/// The provider sends the browser back to `public_url`, so the cookie that binds the sign-in must be set there.
pub fn move_to_main_host(call: &Call) -> Option<Response> {
    let site = &call.config.site;
    let query = call.target.uri.query().unwrap_or_default();
    // A proxy in front that rewrites `Host` would make the move go round for ever, so there is only one.
    let is_elsewhere = !site.is_main(&call.target.host) && !site.follows_host && call.query("moved").is_none();
    let there = || format!("{}{}?{query}&moved=1", site.origin, call.target.path());
    is_elsewhere.then(|| pages::redirect(StatusCode::FOUND, &there()))
}

pub async fn finish(call: Call, sign_in: Use<SignIn>) -> Answer {
    call.limit_sign_ins()?;
    let site = &call.config.site;
    let state = call.query("state").unwrap_or_default();
    let mut found = PendingSignIn::from_state(&state, &sign_in.records().sealer()).map(|pending| (pending, None));
    for adapter in &call.adapters {
        found = adapter.find_sign_in(&state, &call.config.site).await?.or(found);
    }
    let (pending, detour) = found.unzip();
    let return_to = match &pending {
        Some(pending) => pending.return_address(sign_in.records()).await?,
        None => ReturnAddress::new(None, site),
    };
    let profile = pending.as_ref().and_then(|pending| call.config.profile(pending.profile.as_ref()?));
    let error = call.query("error").map(|code| (code, call.query("error_description").unwrap_or_default()));
    let callback = Callback { state, code: call.query("code"), issuer: call.query("iss"), error };
    let step = sign_in.advance(call.attempt(profile), Proof::Callback(pending.as_ref(), &callback), call.now).await;
    let to = detour.flatten().unwrap_or(return_to.clone());
    let refusal = match async { go_on(&call, &sign_in, step?, &to).await }.await {
        Ok(answer) => return answer,
        Err(refusal) => refusal,
    };
    // Back, a bookmark, or a tab that waited too long: whoever is signed in has nothing to do here.
    if refusal.reason == Reason::BadRequest && call.identify().await.is_ok() {
        return Ok(pages::redirect(StatusCode::SEE_OTHER, return_to.as_str()));
    }
    let again = pages::link(site, "/login", return_to.as_str());
    Err(match refusal.reason == Reason::Forbidden && callback.error.is_none() {
        true => refusal.with(Remedy::Link("Use another account", format!("{again}&other=1").into())),
        false => refusal.with(Remedy::Link("Start again", again.into())),
    })
}

/// Sends a browser on to its second factor, or with its session to where it was going. The error refuses its proof.
async fn go_on(call: &Call, sign_in: &SignIn, step: Step, to: &ReturnAddress) -> Result<Answer, Refusal> {
    Ok(match step {
        Step::Continue(Challenge::SecondFactor(rest, _)) => {
            crate::portal::sign_in::second_factor::ask(call, sign_in, *rest, to).await
        }
        step => start_browser_session(call, sign_in, step.into_result()?, to).await,
    })
}

pub async fn start_browser_session(call: &Call, sign_in: &SignIn, who: Authenticated, to: &ReturnAddress) -> Answer {
    let (cookie, next) = open_session(call, sign_in, who, to).await?;
    Ok(([(SET_COOKIE, cookie)], pages::after_sign_in(&call.config.site, &next)).into_response())
}

/// Returns the new session's `Set-Cookie`, and where the browser goes next.
pub async fn open_session(
    call: &Call,
    sign_in: &SignIn,
    who: Authenticated,
    to: &ReturnAddress,
) -> Result<(HeaderValue, String), Refusal> {
    let config = &call.config;
    let host = &call.target.host;
    let cookie = sign_in.start_with_cookie(call.note_sign_in(who), call.request()).await?;
    let cookie = cookies::session(&cookie, config.session.lifetime.0, &config.site, host);
    // A host that is kept for the API has no page at `/`.
    let is_nowhere =
        to.as_str() == "/" && config.api.hosts.contains(host) && config.routes.find(host, &Method::GET, "/").is_err();
    let has_apps = || config.routes.all().iter().any(|route| route.listing.is_some());
    let next = match is_nowhere {
        true if has_apps() => format!("{}/apps", config.site.prefix),
        true => format!("{}/account", config.site.prefix),
        false => to.as_str().into(),
    };
    Ok((cookie, next))
}

/// For someone who has just chosen a password through a link.
pub async fn finish_link(call: &Call, sign_in: &SignIn, proof: LinkProof, to: &ReturnAddress) -> Answer {
    let step = sign_in.advance(call.attempt(None), Proof::Link(Box::new(proof)), call.now).await?;
    go_on(call, sign_in, step, to).await?
}
