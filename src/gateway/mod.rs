//! One request, one way: parse its target, find its route, authorize it, build the backend's request, and forward that.

pub mod app;
mod authorize;
mod cors;
mod ext_authz;
mod form_methods;
pub(crate) mod forward_auth;
mod guard;
pub(crate) mod mcp;
mod original;
mod own;
mod passage;
mod preflight;
pub mod proxy;
mod refusal_page;
mod refuse;
pub mod request_log;
mod sign_out;
mod verdict;
mod withheld_origin;

use std::sync::Arc;

use http::request::Parts;
use http::{Request, Response};
use hyper::body::Incoming;

use authorize::{AuthRequest, AuthResult, authorize_request};
use forward_auth::ForwardAuthRequest;
use passage::Passage;
use refuse::Refused;
use request_log::RequestLog;

use crate::gateway::app::App;
use crate::gateway::proxy::{Body, Content, Payload, PrivateConnections};
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::web::backlog::Waiter;
use crate::platform::web::{Client, Peer, ResponseFormat, Target};
use crate::policy::{Destination, Route};

/// `admitted` is the server's word on the request's size.
pub async fn handle(
    app: &Arc<App>,
    request: Request<Incoming>,
    peer: &Peer,
    connections: &Arc<PrivateConnections>,
    admitted: Result<(), Refusal>,
) -> Response<Body> {
    if app.config.forward_auth.grpc && request.uri().path() == ext_authz::PATH {
        return Box::pin(ext_authz::serve(app, request, peer, admitted)).await;
    }
    let (mut head, body) = request.into_parts();
    let client = Client::of(&head.headers, peer, &app.config.trusted_proxies, app.config.client_ip_header.as_ref());
    // A forward-auth request becomes the request that it is about, and is authorized and logged as that.
    let auth_request = ForwardAuthRequest::take(&app.config, &mut head, &client)
        .or_else(|| ForwardAuthRequest::at_route(app, &head, &client));
    let body = Content::new(body, || Waiter { is_known: false, ..peer.waiter() });
    let payload = Payload { body, upgrade: head.extensions.remove() };
    let mut log = RequestLog::new(&app.config, &head, &client);
    let outcome = match (admitted, &auth_request) {
        (Err(refusal), _) => Err(refusal),
        (Ok(()), None) => pass(app, &head, &client, payload, connections, &mut log).await,
        (Ok(()), Some(auth_request)) => {
            auth_request.answer(app, &head, &client, &mut log).await.map(|response| response.map(Body::Own))
        }
    };
    let mut response = match outcome {
        Ok(response) => response,
        Err(refusal) => {
            Box::pin(answer_refusal(app, &head, &client, auth_request.as_ref(), refusal, &mut log)).await.map(Body::Own)
        }
    };
    if let Some(route) = log.route {
        match auth_request.is_some() && response.status().is_success() {
            true => cors::allow_through_ingress(&app.config, route, &head.headers, response.headers_mut()),
            false => cors::allow(&app.config, route, &head.headers, response.headers_mut()),
        }
    } else if log.is_for_any_page {
        cors::allow_any(response.headers_mut());
    }
    peer.note_answer(head.version, log.fields.who.is_some());
    log.status = Some(response.status());
    response
}

/// Audits a refusal, notes it for the log, and makes the response.
async fn answer_refusal(
    app: &App,
    head: &Parts,
    client: &Client,
    auth_request: Option<&ForwardAuthRequest>,
    refusal: Refusal,
    log: &mut RequestLog<'_>,
) -> axum::response::Response {
    // The clock may have jumped while this was under way, and a 401 would make the client drop its credential.
    let refusal = match app.records.store.check_clock() {
        Err(jumped) if refusal.reason.status() == http::StatusCode::UNAUTHORIZED => jumped.into(),
        _ => refusal,
    };
    audit_denial(app, head, client, log, &refusal);
    let refusal = log.fields.refusal.insert(refusal);
    let refused = Refused { head, client, route: log.route, who: log.fields.who.as_deref(), refusal };
    let response = match auth_request {
        None => refuse::answer(app, &refused, ResponseFormat::of(&head.headers), ""),
        Some(auth_request) => auth_request.refuse(app, &refused),
    };
    refusal_page::add_navigation(app, &refused, log.fields.who.clone(), response).await
}

/// Each paragraph is one of the five steps. What few requests need is boxed, so that this future stays small.
async fn pass<'a>(
    app: &'a Arc<App>,
    head: &Parts,
    client: &Client,
    mut payload: Payload,
    connections: &Arc<PrivateConnections>,
    log: &mut RequestLog<'a>,
) -> Result<Response<Body>, Refusal> {
    let target = Target::parse(head, client, &app.config.site)?;
    let address = client.known_address();
    let request = AuthRequest { head, target: &target, client, address, can_edit_query: true, action: target.action() };

    if let Some(endpoint) = app.endpoints.find(&target) {
        return Box::pin(own::serve(app, endpoint, request, payload.body, log)).await;
    }
    if let Some(answer) = cors::preflight(&app.config, &target, &head.headers) {
        return Ok(answer.map(Body::Own));
    }
    let matched = target.route(&app.config.routes)?;
    require_upstream(matched.route())?;

    let now = Time::now();
    let AuthResult { authorized, presented, foreign_origin } =
        authorize_request(app, request, &matched, now, log).await?;
    let mut passage = Passage::new(app, &request, log.fields.who.as_ref(), presented, foreign_origin, now);
    let permit = passage.authorize_body(&matched, authorized, &mut payload.body).await?;

    let mut outbound = passage.outbound(permit, &payload.body, log.span.as_ref(), connections)?;
    outbound.complete(&app.authority.signer, &head.extensions, now).await?;

    passage.forward(&outbound, payload).await
}

fn require_upstream(route: &Route) -> Result<(), Refusal> {
    if matches!(route.destination, Destination::Named(_)) {
        return Err(Reason::NotFound
            .says("No route matches this request.")
            .because("the route has no upstream: it is for forward-auth"));
    }
    Ok(())
}

fn audit_denial(app: &App, head: &Parts, client: &Client, log: &RequestLog<'_>, refusal: &Refusal) {
    if !refusal.is_unrecorded_denial() {
        return;
    }
    app.base.audit.record_denial(|| {
        let user = log.fields.who.as_ref().map(|who| who.caller.user.as_str()).or(refusal.account.as_deref());
        let target = Target::parse(head, client, &app.config.site);
        let target = target.map_or_else(|_| format!("{} {}", head.method, head.uri.path()), |it| it.describe());
        let route = log.route.map(describe_route).unwrap_or_default();
        let detail = format!("{}: {:.300}{route}", refusal.reason.code(), refusal.to_string());
        Event::new(EventKind::Denied).from(client).by(user.unwrap_or_default()).on(target).detail(detail)
    });
}

/// Its number alone would mean another route after the config is edited.
fn describe_route(route: &Route) -> String {
    let backend = match route.destination {
        Destination::Upstream(_) | Destination::Named(_) => format!(" to {}", route.name()),
        Destination::Profiles(_) => String::new(),
    };
    format!(" ({}: {}{}{backend})", route.place, route.host.as_deref().unwrap_or_default(), route.path)
}
