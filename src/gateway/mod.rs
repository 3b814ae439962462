//! One request, one way: normalise, match a route, identify, authorise, forward.

mod cors;
mod guard;
mod refuse;
mod signature;

use std::sync::Arc;

use http::request::Parts;
use http::{Request, Response};
use hyper::body::Incoming;

use crate::app::App;
use crate::audit::{Event, Kind};
use crate::credential::{Carrier, Credential, Identified, Sources, check_local};
use crate::headers::foreign_origin;
use crate::policy::{Action, Destination, Matched, Method, Route};
use crate::proxy::{Body, Content, Outbound, Payload};
use crate::rate::address_key;
use crate::refusal::{Reason, Refusal, Remedy};
use crate::target::{Client, Peer, Target};
use crate::telemetry::Visit;
use crate::time::Time;
use crate::{api, pages};

pub async fn handle(app: &Arc<App>, request: Request<Incoming>, peer: &Peer) -> Response<Body> {
    let (mut head, body) = request.into_parts();
    let payload = Payload { body: Content::Streaming(body), upgrade: head.extensions.remove() };
    let client = Client::of(&head.headers, peer, &app.config.trusted_proxies);
    let mut visit = Visit::new(&app.config, &head, &client);
    let mut response = match pass(app, (&head, &client), payload, &mut visit).await {
        Ok(response) => response,
        Err(refusal) => {
            refuse::answer(app, (&head, &client), visit.route, visit.refusal.insert(refusal)).map(Body::Own)
        }
    };
    if let Some(route) = visit.route {
        cors::allow(route, &head.headers, response.headers_mut());
    }
    if let Some(refusal) = &visit.refusal {
        audit_denial(app, (&head, &client), visit.who.as_deref(), refusal);
    }
    visit.status = Some(response.status());
    response
}

async fn pass<'a>(
    app: &'a Arc<App>,
    (head, client): (&Parts, &Client),
    mut payload: Payload,
    visit: &mut Visit<'a>,
) -> Result<Response<Body>, Refusal> {
    let (config, now) = (&*app.config, Time::now());
    let target = Target::parse(head, client, &config.site)?;
    if let Some(endpoint) = api::endpoint(config, &target) {
        return Box::pin(api::serve(app, endpoint, (head, target, client), payload.body, visit))
            .await
            .map(|own| own.map(Body::Own));
    }
    if let Some(answer) = cors::preflight(&config.routes, &target, &head.headers) {
        return Ok(answer.map(Body::Own));
    }
    let matched = config.routes.find(&target.host, &target.method, target.path())?;
    visit.route = Some(matched.route());
    let foreign =
        (target.action() == Action::Write).then(|| foreign_origin(&head.headers, &target, &config.site)).flatten();
    let presented = identify(app, (head, &target, client), foreign, &matched, now).await;
    visit.who = presented.iter().flatten().map(|(_, who)| who.clone()).next();
    // Before a bad credential is refused, so that those count too.
    limit_rate(app, &matched, visit.who.as_ref(), client)?;
    let presented = presented?;
    let permit = matched.authorise(visit.who.as_ref().map(|who| &who.caller), target.action());
    let permit = permit
        .map_err(|refusal| with_remedy(app, refusal, matched.route(), (head, &target, client), visit.who.as_deref()))?;
    if permit.needs_signature() {
        payload.body = Box::pin(signature::check(app, &head.headers, visit.who.as_deref(), payload.body)).await?;
    }

    let is_guarded = permit.names_caller();
    let consumed = presented.as_ref().map(|(credential, _)| credential.carrier).zip(visit.who.as_deref());
    let mut outbound = Outbound::new(permit, config, (head, &target, client), consumed)?;
    outbound.assert_caller(&app.authority.signer, now).await?;
    if outbound.upstream.servers.is_empty() {
        return Ok(pages::whoami(&config.site, &outbound, &head.headers).map(Body::Own));
    }
    let presented = presented.filter(|_| is_guarded);
    let foreign_origin =
        foreign.filter(|_| presented.as_ref().is_some_and(|(own, _)| own.is_ambient())).map(Into::into);
    let stream = guard::Stream { app: app.clone(), target: target.clone(), presented, foreign_origin, opened_at: now };
    app.proxy.forward(&outbound, payload, Some(stream.guard()), now).await
}

/// A request with no credential at all is no denial: that is how every visit starts.
fn audit_denial(app: &App, (head, client): (&Parts, &Client), who: Option<&Identified>, refusal: &Refusal) {
    if matches!(refusal.reason, Reason::AuthInvalid | Reason::Forbidden | Reason::InsufficientScope)
        && !refusal.is_audited
    {
        app.base.audit.record_denial(|| {
            let event = Event::new(Kind::Denied).from(client).by(who.map_or("", |who| &who.caller.user));
            event
                .on(format!("{} {}", head.method, head.uri.path()))
                .detail(format!("{}: {refusal}", refusal.reason.code()))
        });
    }
}

/// The request's credential and its caller. `None` means that there is none, never that checking it failed.
async fn identify(
    app: &App,
    (head, target, client): (&Parts, &Target, &Client),
    foreign_origin: Option<&str>,
    matched: &Matched<'_>,
    now: Time,
) -> Result<Option<(Credential, Arc<Identified>)>, Refusal> {
    let (site, route, is_public) = (&app.config.site, matched.route(), matched.is_public());
    let sources =
        Sources { authorization: !route.pass_authorization, websocket_query: route.websocket_query.as_deref() };
    let mut found = Credential::find(&head.headers, target, &app.config, sources)?;
    // A cookie that the route would not take is only what a local browser happens to carry.
    let is_unproven = found.as_ref().is_none_or(|own| own.carrier == Carrier::Cookie && !route.allows(Method::Session));
    if route.allows(Method::Network)
        && is_unproven
        && check_local(&route.networks, (&head.headers, target, client), site).is_ok()
    {
        found = Some(Credential::local(client.address));
    }
    let Some(credential) = found else { return Ok(None) };
    let is_cookie = credential.carrier == Carrier::Cookie;
    if let Some(origin) = foreign_origin.filter(|origin| credential.is_ambient() && !matched.lists_origin(origin)) {
        return if is_public { Ok(None) } else { Err(Refusal::cross_origin(origin)) };
    }
    match app.credentials.identify(&credential, now).await {
        Ok(who) => Ok(Some((credential, who))),
        // A public page must not break for someone whose session has ended, or who has a token for the backend itself.
        Err(refusal) if is_public && !refusal.is_fault() && (is_cookie || !app.credentials.is_ours(&credential)) => {
            Ok(None)
        }
        Err(refusal) if is_cookie && refusal.reason == Reason::Forbidden => {
            Err(refusal.with(pages::other_account(site)))
        }
        Err(refusal) => Err(refusal),
    }
}

/// Adds to a route's refusal what would help, for the client or in the log.
fn with_remedy(
    app: &App,
    refusal: Refusal,
    route: &Route,
    (head, target, client): (&Parts, &Target, &Client),
    who: Option<&Identified>,
) -> Refusal {
    let site = &app.config.site;
    match (&route.destination, who) {
        (Destination::Profiles(names), Some(who))
            if !who.caller.profile.as_ref().is_some_and(|own| names.contains(own)) =>
        {
            refusal
                .with(Remedy::Link("Sign in with a profile", refuse::sign_in_address(site, head, Some(route)).into()))
        }
        (_, None) if route.allows(Method::Network) => {
            match check_local(&route.networks, (&head.headers, target, client), site) {
                Err(why) => refusal.because(format!("there is no credential, and the request is not local: {why}")),
                Ok(()) => refusal,
            }
        }
        _ => refusal,
    }
}

fn limit_rate(app: &App, matched: &Matched<'_>, who: Option<&Arc<Identified>>, client: &Client) -> Result<(), Refusal> {
    let mut limited: Vec<_> =
        matched.routes().filter(|route| route.rate_limit.is_some()).map(|route| route.index).collect();
    limited.sort_unstable();
    limited.dedup();
    limited.into_iter().filter_map(|index| app.rates.routes.get(index)?.as_ref()).try_for_each(|limit| {
        limit.take(
            &who.and_then(|who| who.caller.name())
                .map_or_else(|| address_key(client.address), |user| format!("user {user}")),
        )
    })
}
