//! What a browser gets for a refusal: a redirect to where it can be mended, or a page with the ways onward.

use std::sync::Arc;

use axum::response::Response;
use http::header::REFERER;
use http::request::Parts;
use http::{Method, StatusCode};

use super::refuse::Refused;
use crate::config::Config;
use crate::gateway::app::App;
use crate::identity::callers::VerifiedCredential;
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::base::time::Time;
use crate::platform::web::{Client, RequestInfo, ReturnAddress, Site, Target};
use crate::policy::{Destination, Route};
use crate::portal::Reader;
use crate::portal::pages::{self, Way};

pub fn page(config: &Config, refused: &Refused<'_>, origin: &str, is_framed: bool) -> Response {
    let Refused { head, client, who, refusal, .. } = *refused;
    if let Some(address) = detour(config, refused, origin).filter(|_| is_get(head) && !is_framed) {
        return pages::redirect(StatusCode::FOUND, &format!("{origin}{address}"));
    }
    let mut ways = remedies(config, refused, is_framed);
    if ways.is_empty() || !matches!(refusal.remedy, Remedy::SignIn) {
        let home = home(config, refused);
        ways.extend(Some(home).filter(|(_, home)| ways.iter().all(|(_, address)| address != home)));
    }
    // A redirect would drop a form's data without a word.
    let detail = match refusal.remedy {
        Remedy::SignIn if !is_get(head) => {
            "You are not signed in, so your form was not accepted. Sign in, then send it again.".into()
        }
        Remedy::StepUp(_) if !is_get(head) => {
            format!("{} Nothing was changed. Confirm it is you, then try again.", refusal.detail).into()
        }
        _ => refusal.detail.clone(),
    };
    let caller = who.map(|who| &who.caller);
    let user = caller.and_then(|caller| caller.email.as_deref().or(caller.username.as_deref()).or(caller.name()));
    let request_id = client.request_id.to_str().unwrap_or_default();
    pages::refusal(&config.site, &Refusal { detail, ..refusal.clone() }, ways, user, request_id)
}

/// Many refusals are made before the caller is identified. `known` is who was.
pub async fn add_navigation(
    app: &App,
    &Refused { head, client, route, refusal, .. }: &Refused<'_>,
    known: Option<Arc<VerifiedCredential>>,
    response: Response,
) -> Response {
    let has_been_tried = route.is_some() && (refusal.is_fault() || refusal.reason.status() == StatusCode::UNAUTHORIZED);
    if has_been_tried && known.is_none() {
        return response;
    }
    let Ok(target) = Target::parse(head, client, &app.config.site) else { return response };
    let request = RequestInfo { headers: &head.headers, target: &target, client };
    Reader { config: &app.config, credentials: &app.credentials, request, known, now: Time::now() }
        .add_navigation(response)
        .await
}

fn is_get(head: &Parts) -> bool {
    matches!(head.method, Method::GET | Method::HEAD)
}

fn here(head: &Parts) -> &str {
    head.uri.path_and_query().map_or("/", |all| all.as_str())
}

fn referer(head: &Parts, client: &Client, site: &Site) -> Option<ReturnAddress> {
    let page = head.headers.get(REFERER)?.to_str().ok()?;
    let target = Target::parse(head, client, site).ok()?;
    Some(ReturnAddress::on_host(Some(page), &target.authority, site))
}

/// The page to load to do the same again. Our own forms are posted to their page, and an app's name theirs in `Referer`.
pub fn way_back(head: &Parts, client: &Client, site: &Site) -> ReturnAddress {
    let is_an_apps_form = !is_get(head) && site.own_path(head.uri.path()).is_none();
    let form_page = referer(head, client, site).filter(|_| is_an_apps_form);
    form_page.unwrap_or_else(|| ReturnAddress::new(Some(here(head)), site))
}

/// Where a browser that is loading a page is sent with no word.
fn detour(config: &Config, refused: &Refused<'_>, origin: &str) -> Option<String> {
    let Refused { head, route, who, refusal, .. } = *refused;
    let site = &config.site;
    match refusal.remedy {
        Remedy::SignIn if config.has_sign_in() => Some(sign_in_address(site, head, route)),
        Remedy::StepUp(demand) if who.is_none_or(|who| who.session_id().is_some()) => {
            Some(pages::demand_link(site, "/step-up", demand, here(head)))
        }
        // Every sign-in that has nowhere else to go ends at `/`. An ingress that asks, and so gives `origin`, has its own.
        Remedy::None if refusal.reason == Reason::NotFound && head.uri.path() == "/" && origin.is_empty() => {
            let has_launcher = config.has_sign_in() && is_on_our_host(refused, site);
            has_launcher.then(|| format!("{}/apps", site.prefix))
        }
        _ => None,
    }
}

fn is_on_our_host(refused: &Refused<'_>, site: &Site) -> bool {
    let is_ours = |target: Target| site.origin_of(&target.host).is_some() || site.shares_cookie(&target.host);
    site.follows_host || Target::parse(refused.head, refused.client, site).is_ok_and(is_ours)
}

/// What may get the user to the page that they wanted.
fn remedies(config: &Config, refused: &Refused<'_>, is_framed: bool) -> Vec<Way<'static>> {
    let Refused { head, client, route, who, refusal } = *refused;
    let site = &config.site;
    let own_path = site.own_path(head.uri.path());
    // A provider's page refuses to be framed. So a link opens at the top, and returns to the page around the frame.
    let around = referer(head, client, site).filter(|page| is_framed && page.as_str() != "/");
    let back = around.unwrap_or_else(|| way_back(head, client, site));
    let back = back.as_str();
    let sign_in = || pages::sign_in_address(site, None, back, profile_for(route), false);
    let has_session = who.is_some_and(|who| who.session_id().is_some());
    let is_forbidden = refusal.reason == Reason::Forbidden;
    let is_passing = refusal.is_fault() || matches!(refusal.reason, Reason::RateLimited | Reason::RequestTimeout);

    let first = match &refusal.remedy {
        Remedy::SignIn => config.has_sign_in().then(|| ("Sign in", sign_in())),
        // With any other credential in place of the cookie, the browser would only come back to the same refusal.
        Remedy::StepUp(_) if who.is_some() && !has_session => Some(("Sign in", sign_in())),
        Remedy::StepUp(demand) => Some(("Continue", pages::demand_link(site, "/step-up", *demand, back))),
        Remedy::Link(label, address) => Some((*label, address.to_string())),
        _ if is_forbidden && own_path.is_some_and(|path| path.starts_with("/admin")) => {
            Some(("My account", format!("{}/account", site.prefix)))
        }
        _ if is_forbidden && has_session => {
            Some(("Use another account", pages::sign_in_address(site, None, back, None, true)))
        }
        _ if is_passing => Some(("Try again", back.into())),
        _ if !is_get(head) && refusal.reason != Reason::NotFound => Some(("Go back", back.into())),
        Remedy::None | Remedy::Negotiate | Remedy::Scope(_) | Remedy::Wait(_) | Remedy::Methods(_) => None,
    };
    // A provider may go on failing to refresh one session, and yet start a new one.
    let can_sign_in = refusal.reason == Reason::ProviderUnavailable && own_path.is_none() && config.has_sign_in();
    first.into_iter().chain(can_sign_in.then(|| ("Sign in again", sign_in()))).collect()
}

/// For a user who gives up on this page.
fn home(config: &Config, refused: &Refused<'_>) -> Way<'static> {
    let site = &config.site;
    if refused.head.uri.path() != "/" || !config.has_sign_in() {
        pages::start_page()
    } else if is_on_our_host(refused, site) {
        ("Go to your apps", format!("{}/apps", site.prefix))
    } else {
        ("Go to your apps", site.url("/apps"))
    }
}

fn profile_for(route: Option<&Route>) -> Option<&str> {
    match &route?.destination {
        Destination::Profiles(names) => names.first().map(String::as_str),
        Destination::Upstream(_) | Destination::Named(_) => None,
    }
}

/// The sign-in page, set to come back here, and with a profile that the route takes already chosen.
pub fn sign_in_address(site: &Site, head: &Parts, route: Option<&Route>) -> String {
    pages::sign_in_address(site, None, here(head), profile_for(route), false)
}
