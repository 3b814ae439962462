//! One request, one way: normalise, match a route, identify, authorise, and then forward or answer.

mod cors;
pub(crate) mod forward_auth;
mod guard;
mod judge;
mod refuse;

use std::sync::Arc;

use http::request::Parts;
use http::{Request, Response};
use hyper::body::Incoming;

use forward_auth::Question;
use judge::{Asked, judge};

use crate::app::App;
use crate::audit::{Event, Kind};
use crate::backlog::Waiter;
use crate::credential::Identified;
use crate::headers::Audience;
use crate::policy::Destination;
use crate::proxy::{Body, Content, Outbound, Payload, PrivateConnections};
use crate::refusal::{Reason, Refusal};
use crate::target::{Client, Peer, Target};
use crate::telemetry::Visit;
use crate::time::Time;
use crate::{api, pages};

/// `admitted` is the server's word on the request's size.
pub async fn handle(
    app: &Arc<App>,
    request: Request<Incoming>,
    peer: &Peer,
    connections: &Arc<PrivateConnections>,
    admitted: Result<(), Refusal>,
) -> Response<Body> {
    let (mut head, body) = request.into_parts();
    let client = Client::of(&head.headers, peer, &app.config.trusted_proxies);
    // An ingress's question becomes the request that it is about, and is judged and logged as that.
    let question = Question::take(&app.config, &mut head, &client);
    let body = Content::new(body, || Waiter { is_known: false, ..peer.waiter() });
    let payload = Payload { body, upgrade: head.extensions.remove() };
    let mut visit = Visit::new(&app.config, &head, &client);
    let outcome = match (admitted, &question) {
        (Err(refusal), _) => Err(refusal),
        (Ok(()), None) => pass(app, (&head, &client), payload, connections, &mut visit).await,
        (Ok(()), Some(question)) => {
            question.answer(app, (&head, &client), &mut visit).await.map(|own| own.map(Body::Own))
        }
    };
    let mut response = outcome.unwrap_or_else(|refusal| {
        audit_denial(app, (&head, &client), visit.who.as_deref(), &refusal);
        let refusal = visit.refusal.insert(refusal);
        match &question {
            None => refuse::answer(app, (&head, &client), (Audience::of(&head.headers), ""), visit.route, refusal),
            Some(question) => question.refuse(app, (&head, &client), visit.route, refusal),
        }
        .map(Body::Own)
    });
    if let Some(route) = visit.route {
        cors::allow(route, &head.headers, response.headers_mut());
    }
    peer.note_answer(head.version, visit.who.is_some());
    visit.status = Some(response.status());
    response
}

async fn pass<'a>(
    app: &'a Arc<App>,
    (head, client): (&Parts, &Client),
    mut payload: Payload,
    connections: &Arc<PrivateConnections>,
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
    let matched = target.route(&config.routes)?;
    if matches!(matched.route().destination, Destination::Named(_)) {
        return Err(Reason::NotFound
            .says("No route matches this request.")
            .because("the route has no upstream: it is for forward-auth"));
    }
    let asked = Asked { head, target: &target, client, is_forwarded_here: true, action: target.action() };
    let verdict = judge(app, asked, &matched, now, visit).await?;
    if visit.who.is_some() {
        payload.body.set_known(head);
    }
    if let Some(who) = visit.who.as_deref().filter(|_| verdict.permit.needs_signature()) {
        // Nothing is forwarded before it is checked, so the body is read whole.
        let body = Box::pin(payload.body.whole(config.limits.header_timeout.0)).await?;
        Box::pin(app.credentials.check_signature(who, &head.headers, &body)).await?;
        payload.body = Content::Whole(body);
    }
    let names_caller = verdict.permit.names_caller();
    let consumed = verdict.presented.as_ref().map(|(credential, _)| credential.carrier).zip(visit.who.as_deref());
    let mut outbound = Outbound::new(verdict.permit, config, (head, &target, client), consumed, connections)?;
    outbound.assert_caller(&app.authority.signer, now).await?;
    if outbound.upstream.servers.is_empty() {
        return Ok(pages::whoami(&config.site, &outbound, &head.headers).map(Body::Own));
    }
    let (presented, foreign_origin) = (verdict.presented.filter(|_| names_caller), verdict.foreign_origin);
    let make_guard = || {
        let (presented, foreign_origin) = (presented.clone(), foreign_origin.clone());
        guard::Stream { app: app.clone(), target: target.detached(), presented, foreign_origin, opened_at: now }.guard()
    };
    app.proxy.forward(&outbound, payload, make_guard, now).await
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
