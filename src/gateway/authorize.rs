//! Identifies and authorises a request that has a route. The proxy and forward-auth both come through here.

use http::header::AUTHORIZATION;
use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;

use super::refusal_page;
use super::request_log::RequestLog;
use crate::gateway::app::App;
use crate::identity::callers::{Carrier, Credential, CredentialPlaces, VerifiedCredential};
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::base::time::Time;
use crate::platform::rate::address_key;
use crate::platform::web::{Client, RequestInfo, Target, check_local, foreign_origin};
use crate::policy::{Action, AuthMethod, Authorized, Destination, Matched, Route};
use crate::portal::pages;

#[derive(Clone, Copy)]
pub struct AuthRequest<'a> {
    pub head: &'a Parts,
    pub target: &'a Target,
    pub client: &'a Client,
    /// The client's, if it is known well enough for a route's `from`.
    pub address: Option<IpAddr>,
    /// False when an ingress will forward it, and cannot be told to take a credential out of the query.
    pub can_edit_query: bool,
    pub action: Action,
}

impl<'a> AuthRequest<'a> {
    pub fn info(&self) -> RequestInfo<'a> {
        RequestInfo { headers: &self.head.headers, target: self.target, client: self.client }
    }

    fn check_local(&self, app: &App, route: &Route) -> Result<(), String> {
        check_local(&route.networks, self.info(), &app.config.site)
    }
}

pub type Presented = Option<(Credential, Arc<VerifiedCredential>)>;

pub struct AuthResult<'r> {
    pub authorized: Authorized<'r>,
    pub presented: Presented,
    /// The other site's page that was let use the browser's credential.
    pub foreign_origin: Option<String>,
}

pub async fn authorize_request<'r>(
    app: &App,
    request: AuthRequest<'_>,
    matched: &Matched<'r>,
    now: Time,
    log: &mut RequestLog<'r>,
) -> Result<AuthResult<'r>, Refusal> {
    log.route = Some(matched.route());
    let action = request.action;
    let foreign = (action == Action::Write)
        .then(|| foreign_origin(&request.head.headers, request.target, &app.config.site))
        .flatten();
    let presented = identify(app, request, foreign, matched, now).await;
    log.fields.who = presented.iter().flatten().map(|(_, who)| who.clone()).next();
    let who = log.fields.who.as_deref();
    // Before a bad credential is refused, so that those count too.
    limit_rate(app, matched, who, request.client)?;
    let presented = presented?;
    let authorized = matched
        .authorize(who.map(|who| &who.caller), request.address, action, now)
        .map_err(|refusal| with_remedy(app, refusal, matched.route(), request, who))?;
    let foreign_origin =
        foreign.filter(|_| presented.as_ref().is_some_and(|(credential, _)| credential.is_ambient())).map(Into::into);
    Ok(AuthResult { authorized, presented, foreign_origin })
}

/// The request's credential and its caller. `None` means that there is none, never that checking it failed.
async fn identify(
    app: &App,
    request: AuthRequest<'_>,
    foreign_origin: Option<&str>,
    matched: &Matched<'_>,
    now: Time,
) -> Result<Presented, Refusal> {
    let route = matched.route();
    let is_public = matched.is_public();
    let websocket_query = route.websocket_query.as_deref().filter(|_| request.can_edit_query);
    let sources = CredentialPlaces { authorization: !route.pass_authorization, websocket_query };
    let mut found = Credential::find(&request.head.headers, request.target, &app.config, sources)?;
    // A cookie that the route would not take is only what a local browser happens to carry.
    let is_unproven = found
        .as_ref()
        .is_none_or(|credential| credential.carrier == Carrier::Cookie && !route.allows(AuthMethod::Session));
    if is_unproven && route.allows(AuthMethod::Network) && request.check_local(app, route).is_ok() {
        found = Some(Credential::local(request.client.address));
    }
    let Some(credential) = found else { return Ok(None) };
    if let Some(origin) = foreign_origin.filter(|origin| credential.is_ambient() && !matched.lists_origin(origin)) {
        return if is_public { Ok(None) } else { Err(Refusal::cross_origin(origin)) };
    }
    // It is for the backend, so it is not looked up, and is no guess at one of ours.
    if is_public && !app.credentials.is_ours(&credential) {
        return Ok(None);
    }
    let is_cookie = credential.carrier == Carrier::Cookie;
    match app.credentials.identify(&credential, request.client.address, now).await {
        Ok(who) => Ok(Some((credential, who))),
        // A public page must not break for someone whose session has ended.
        Err(refusal) if is_public && is_cookie && !refusal.is_fault() => Ok(None),
        Err(refusal) if is_cookie && refusal.reason == Reason::Forbidden => {
            let back = refusal_page::way_back(request.head, request.client, &app.config.site);
            Err(refusal.with(pages::other_account(&app.config.site, back.as_str())))
        }
        Err(refusal) if refusal.reason == Reason::AuthInvalid && !app.credentials.is_ours(&credential) => {
            let advice = "If this Authorization header is for the app, and not for Doorward, its route needs `pass_authorization`.";
            let cause = format!("{refusal}; if it is for the app, set `{}.pass_authorization`", route.place);
            Err(Refusal { detail: format!("{} {advice}", refusal.detail).into(), ..refusal }.because(cause))
        }
        Err(refusal) => Err(refusal),
    }
}

/// Adds to a route's refusal what would help, for the client or in the log.
fn with_remedy(
    app: &App,
    refusal: Refusal,
    route: &Route,
    request: AuthRequest<'_>,
    who: Option<&VerifiedCredential>,
) -> Refusal {
    match (&route.destination, who) {
        (Destination::Profiles(names), Some(who))
            if !who.caller.profile.as_ref().is_some_and(|profile| names.contains(profile)) =>
        {
            refusal.with(Remedy::Link(
                "Sign in with a profile",
                refusal_page::sign_in_address(&app.config.site, request.head, Some(route)).into(),
            ))
        }
        (_, None) if route.allows(AuthMethod::Network) => match request.check_local(app, route) {
            Err(why) => refusal.because(format!("there is no credential, and the request is not local: {why}")),
            Ok(()) => refusal,
        },
        (_, None) if request.head.headers.contains_key(AUTHORIZATION) && !route.pass_authorization => {
            let detail =
                "Sign in, or send a token. As a password, Doorward takes a personal access token, not your own.";
            Refusal { detail: detail.into(), ..refusal }
        }
        _ => refusal,
    }
}

fn limit_rate(
    app: &App,
    matched: &Matched<'_>,
    who: Option<&VerifiedCredential>,
    client: &Client,
) -> Result<(), Refusal> {
    if matched.routes().all(|route| route.rate_limit.is_none()) {
        return Ok(());
    }
    app.rates.take_for_routes(&matched.rate_limited(), &rate_key(who, client))
}

pub fn rate_key(who: Option<&VerifiedCredential>, client: &Client) -> String {
    who.and_then(|who| who.caller.name()).map_or_else(|| address_key(client.address), |user| format!("user {user}"))
}
