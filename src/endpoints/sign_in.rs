//! A browser's sign-in: choosing a provider, going there, and coming back.

use axum::response::Response;
use http::StatusCode;
use http::header::{SET_COOKIE, USER_AGENT};

use super::call::{Call, Named};
use super::{Answer, handoff, k8shell, oauth2_proxy, prove};
use crate::base::refusal::{Reason, Refusal, Remedy};
use crate::config::Profile;
use crate::credential::Credential;
use crate::pages;
use crate::providers::{Attempt, Provider};
use crate::session::{SessionId, SignIn};
use crate::web::{ReturnAddress, cookies};

pub fn return_address(call: &Call) -> ReturnAddress {
    ReturnAddress::new(call.query("rd").or_else(|| oauth2_proxy::wanted(call)).as_deref(), &call.app.config.site)
}

/// The sign-in page, with every way in that there is.
pub async fn page<'a>(
    call: &'a Call,
    return_to: ReturnAddress,
    profile: Option<&'a Profile>,
) -> Result<pages::SignInPage<'a>, Refusal> {
    let config = &call.app.config;
    let (choices, has_passwords) = match call.app.authority.k8shell().zip(config.k8shell.as_ref()) {
        Some((identity, settings)) => {
            call.limit_sign_ins()?;
            let names = identity.web_providers().await?;
            let labelled = |name: String| (name.rsplit('/').next().unwrap_or_default().to_owned(), name);
            let has_passwords = settings.password_form || names.is_empty();
            (names.into_iter().map(labelled).collect(), has_passwords)
        }
        None => {
            let oauth = config.providers.iter().filter(|provider| provider.oauth().is_some());
            (
                oauth.map(|own| (own.label.clone(), own.name.clone())).collect(),
                config.providers.iter().any(|own| own.oauth().is_none()),
            )
        }
    };
    let page = pages::SignInPage::new(config, choices, has_passwords, return_to, call.query("other").is_some());
    Ok(page.with_profile(
        profile.map(|own| own.name.as_str()),
        profile.is_some_and(|own| prove::is_local(call, own).is_ok()),
    ))
}

pub async fn choose(call: Call) -> Answer {
    // A `#fragment` is known only to the browser, and is lost at the first page that the provider shows. So a browser
    // gets a page whose script adds it to the return address. Other clients have none, and cannot run the script.
    let is_browser = call.headers.get(USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"));
    begin(call, is_browser).await
}

pub async fn begin(call: Call, keeps_fragment: bool) -> Answer {
    if let Some(elsewhere) = handoff::start(&call, None)? {
        return Ok(elsewhere);
    }
    if call.app.config.providers.is_empty() && call.app.config.k8shell.is_none() {
        return Err(Reason::NotFound.says("There is no way to sign in here: no provider is configured."));
    }
    let page = page(&call, return_address(&call), chosen_profile(&call)?).await?;
    if !call.app.providers.kerberos.is_empty() && call.query("other").is_none() {
        return negotiate(&call, page).await;
    }
    match page.only_provider() {
        Some(_) if keeps_fragment => Ok(page.moving_on()),
        Some(only) => start(call.clone(), Named(only.into())).await,
        None => Ok(page.show()),
    }
}

pub fn chosen_profile(call: &Call) -> Result<Option<&Profile>, Refusal> {
    prove::profile(call, call.query("profile").as_deref())
}

/// The page goes out as a 401 that asks for a ticket. A browser that has one never shows it, and comes back with that.
async fn negotiate(call: &Call, page: pages::SignInPage<'_>) -> Answer {
    call.limit_sign_ins()?;
    let subject = async {
        let sign_in = prove::by_ticket(call)
            .await?
            .ok_or_else(|| Reason::AuthRequired.says("").because("no Kerberos ticket yet").with(Remedy::Negotiate))?;
        prove::bind(call, sign_in, chosen_profile(call)?).await
    };
    match subject.await {
        Ok(sign_in) => start_browser_session(call, sign_in, &return_address(call)).await,
        Err(refusal) if refusal.is_fault() => Err(refusal),
        Err(refusal) => Ok(page.again("", refusal)),
    }
}

pub async fn start(call: Call, Named(name): Named) -> Answer {
    if let Some(elsewhere) = handoff::start(&call, Some(&name))? {
        return Ok(elsewhere);
    }
    if let Some(identity) = call.app.authority.k8shell() {
        return k8shell::start(&call, identity, &name, None).await;
    }
    match (call.app.providers.get(&name), call.app.config.provider(&name)) {
        (Some(provider), _) => go_to(&call, provider).await,
        (None, Some(provider)) => {
            let page = page(&call, return_address(&call), chosen_profile(&call)?).await?;
            if provider.external().is_some() { negotiate(&call, page).await } else { Ok(page.show()) }
        }
        (None, None) => Err(Reason::NotFound.says("There is no such provider.")),
    }
}

/// The origin that the provider will send the browser back to. The binding cookie must be set there, so a browser
/// that is somewhere else gets a redirect to it instead.
pub fn own_origin(call: &Call) -> Result<&str, Box<Response>> {
    let site = &call.app.config.site;
    // A proxy in front that rewrites `Host` would make the move go round for ever, so there is only one.
    if site.is_main(&call.target.host) || call.query("moved").is_some() {
        return Ok(&site.origin);
    }
    let there =
        format!("{}{}?{}&moved=1", site.origin, call.target.path(), call.target.uri.query().unwrap_or_default());
    Err(Box::new(pages::redirect(StatusCode::FOUND, &there)))
}

async fn go_to(call: &Call, provider: &Provider) -> Answer {
    let origin = match own_origin(call) {
        Ok(origin) => origin,
        Err(moved) => return Ok(*moved),
    };
    let (mut attempt, binding) = Attempt::start(
        &provider.name,
        origin,
        (return_address(call), chosen_profile(call)?.map(|own| own.name.clone())),
        (&call.headers, &call.app.config.site),
        call.now,
    );
    attempt.asks_again = call.query("other").is_some();
    let state = attempt.state(&call.app.records.sealer())?;
    let url = provider.authorization_url(&attempt, &state).await?;
    let mut response = pages::redirect(StatusCode::FOUND, url.as_str());
    response.headers_mut().append(SET_COOKIE, binding);
    Ok(response)
}

pub struct Redeemed {
    pub sign_in: SignIn,
    /// Where to go in place of the attempt's return address.
    pub detour: Option<ReturnAddress>,
}

pub async fn finish(call: Call) -> Answer {
    call.limit_sign_ins()?;
    let (site, state) = (&call.app.config.site, call.query("state").unwrap_or_default());
    let attempt = match call.app.authority.k8shell() {
        Some(_) => k8shell::waiting(&call, &state).await?,
        None => Attempt::from_state(&state, &call.app.records.sealer()).map(|attempt| (attempt, None)),
    };
    let return_to =
        attempt.as_ref().map_or_else(|| ReturnAddress::new(None, site), |(attempt, _)| attempt.return_to.clone());
    let again = pages::link(site, "/login", return_to.as_str());
    let redeemed = async {
        let profile = prove::profile(&call, attempt.as_ref().and_then(|(attempt, _)| attempt.profile.as_deref()))?;
        let Redeemed { sign_in, detour } = redeem(&call, &state, attempt, &again).await?;
        Ok::<_, Refusal>((prove::bind(&call, sign_in, profile).await?, detour))
    };
    let refusal = match redeemed.await {
        Ok((sign_in, detour)) => return start_browser_session(&call, sign_in, &detour.unwrap_or(return_to)).await,
        Err(refusal) => refusal,
    };
    // Back, a bookmark, or a tab that waited too long: whoever is signed in has nothing to do here.
    if refusal.reason == Reason::BadRequest && call.identify().await.is_ok() {
        return Ok(pages::redirect(StatusCode::SEE_OTHER, return_to.as_str()));
    }
    let refusal = if refusal.is_fault() || refusal.is_audited { refusal } else { call.sign_in_failed(refusal) };
    Err(if refusal.remedy == Remedy::None { refusal.with(Remedy::Link("Start again", again.into())) } else { refusal })
}

async fn redeem(
    call: &Call,
    state: &str,
    attempt: Option<(Attempt, Option<String>)>,
    again: &str,
) -> Result<Redeemed, Refusal> {
    let app = &call.app;
    let stale = || Reason::BadRequest.says("This sign-in link is no longer valid.");
    let (attempt, cli_state) =
        attempt.ok_or_else(|| stale().because("the callback's `state` is missing or is not ours"))?;
    attempt.claim(&call.headers, &app.config.site, &app.records, call.now).await?;
    if let Some(error) = call.query("error") {
        let description = call.query("error_description").unwrap_or_default();
        let cause =
            format!("providers.{}: the provider answered \"{error:.100}\": \"{description:.300}\"", attempt.provider);
        return Err(match error.as_str() {
            "server_error" | "temporarily_unavailable" => Refusal::provider_unavailable(cause),
            _ => Reason::Forbidden.says(format!("The provider did not sign you in ({error:.100}).")).because(cause),
        });
    }
    let code = call.query("code").ok_or_else(|| stale().because("the callback has no `code`"))?;
    let Ok(builtin) = app.authority.builtin() else { return k8shell::redeem(call, (state, &code), cli_state).await };
    let provider = app.providers.get(&attempt.provider).ok_or_else(stale)?;
    let redeemed = provider.redeem(&attempt, &code, call.query("iss").as_deref(), call.now).await;
    let (identity, grant) = redeemed.map_err(|refusal| match refusal.reason {
        Reason::AuthInvalid => Refusal { reason: Reason::BadRequest, ..refusal },
        _ => refusal,
    })?;
    let subject =
        builtin.confirm_user(&provider.name, identity, call.now).await.map_err(|refusal| match refusal.reason {
            Reason::Forbidden => refusal.with(Remedy::Link("Use another account", format!("{again}&other=1").into())),
            _ => refusal,
        })?;
    Ok(Redeemed { sign_in: call.sign_in(subject, Some(grant)), detour: None })
}

/// Gives the browser its new session, and sends it on.
pub async fn start_browser_session(
    call: &Call,
    sign_in: SignIn,
    return_to: &ReturnAddress,
) -> Result<Response, Refusal> {
    let (config, sessions) = (&call.app.config, &call.app.sessions);
    let mut cookie = call.start_with_cookie(sign_in).await?;
    if config.site.has_own_cookie(&call.target.host) {
        cookie = sessions.extend_to(&SessionId::of_cookie(&cookie), &call.target.host, call.now).await?;
    }
    // The browser is about to forget its old cookie, so a later logout could not end that session.
    if let Ok(Some(old)) = Credential::cookie(&call.headers, &call.target.host, &config.site) {
        sessions.end(&sessions.id_of(old.secret(), old.host.as_deref()).await?).await?;
    }
    let mut response = pages::redirect(StatusCode::SEE_OTHER, return_to.as_str());
    let cookie = cookies::session(&cookie, config.session.lifetime.0, &config.site, &call.target.host);
    response.headers_mut().append(SET_COOKIE, cookie);
    Ok(response)
}
