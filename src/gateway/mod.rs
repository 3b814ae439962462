//! One request, one way: normalise, match a route, identify, authorise, forward.

mod cors;
mod guard;
mod refuse;

use std::sync::Arc;

use http::request::Parts;
use http::{Request, Response};
use hyper::body::Incoming;

use crate::app::App;
use crate::audit::{Event, Kind};
use crate::credential::{Carrier, Credential, Identified, Sources};
use crate::headers::foreign_origin;
use crate::policy::{Action, Matched};
use crate::proxy::{Body, Outbound, Payload};
use crate::rate::address_key;
use crate::refusal::{Reason, Refusal};
use crate::target::{Client, Peer, Target};
use crate::telemetry::Visit;
use crate::time::Time;
use crate::{api, pages};

pub async fn handle(app: &Arc<App>, request: Request<Incoming>, peer: &Peer) -> Response<Body> {
    let (mut head, body) = request.into_parts();
    let payload = Payload { body, upgrade: head.extensions.remove(), worker: peer.worker };
    let client = Client::of(&head.headers, peer, &app.config.trusted_proxies);
    let mut visit = Visit::new(&app.config, &head, &client);
    let mut response = match pass(app, (&head, &client), payload, &mut visit).await {
        Ok(response) => response,
        Err(refusal) => refuse::answer(app, &head, &client, visit.refusal.insert(refusal)).map(Body::Own),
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
    payload: Payload,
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
    let presented = identify(app, (head, &target), foreign, &matched, now).await;
    visit.who = presented.iter().flatten().map(|(_, who)| who.clone()).next();
    // Before a bad credential is refused, so that those count too.
    limit_rate(app, &matched, visit.who.as_ref(), client)?;
    let presented = presented?;
    let permit = matched.authorise(visit.who.as_ref().map(|who| &who.caller), target.action())?;

    let is_guarded = permit.names_caller();
    let consumed = presented.as_ref().map(|(credential, _)| credential.carrier).zip(visit.who.as_deref());
    let mut outbound = Outbound::new(permit, config, (head, &target, client), consumed)?;
    outbound.assert_caller(&app.authority.signer, now).await?;
    if outbound.upstream.servers.is_empty() {
        return Ok(pages::whoami(&config.site, &outbound, &head.headers).map(Body::Own));
    }
    let presented = presented.filter(|_| is_guarded);
    let foreign_origin =
        foreign.filter(|_| presented.as_ref().is_some_and(|(own, _)| own.carrier == Carrier::Cookie)).map(Into::into);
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
    (head, target): (&Parts, &Target),
    foreign_origin: Option<&str>,
    matched: &Matched<'_>,
    now: Time,
) -> Result<Option<(Credential, Arc<Identified>)>, Refusal> {
    let (site, route, is_public) = (&app.config.site, matched.route(), matched.is_public());
    let sources =
        Sources { authorization: !route.pass_authorization, websocket_query: route.websocket_query.as_deref() };
    let Some(credential) = Credential::find(&head.headers, target, &app.config, sources)? else { return Ok(None) };
    let is_cookie = credential.carrier == Carrier::Cookie;
    if let Some(origin) = foreign_origin.filter(|origin| is_cookie && !matched.lists_origin(origin)) {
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

fn limit_rate(app: &App, matched: &Matched<'_>, who: Option<&Arc<Identified>>, client: &Client) -> Result<(), Refusal> {
    let mut limited: Vec<_> =
        matched.routes().filter(|route| route.rate_limit.is_some()).map(|route| route.index).collect();
    limited.sort_unstable();
    limited.dedup();
    limited.into_iter().filter_map(|index| app.rates.routes.get(index)?.as_ref()).try_for_each(|limit| {
        limit.take(&who.map_or_else(|| address_key(client.address), |who| format!("user {}", who.caller.user)))
    })
}
