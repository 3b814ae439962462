//! Envoy's `ext_authz` over gRPC. It is forward-auth whose answer can also edit the request and the response.
//!
//! A refusal of the client's request is a good answer that says so, and Envoy sends it on, a 503 too. Only a call that
//! cannot be read or trusted fails, which Envoy may be set to let pass. So a malformed request head is a refusal too.

mod edits;
mod question;
mod wire;

use std::convert::Infallible;

use bytes::{Buf, BufMut, Bytes};
use futures_util::stream;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use prost::Message;

use self::question::Question;
use self::wire::{CheckRequest, CheckResponse, DeniedHttpResponse, HeaderValueOption, Status};
use super::forward_auth::ForwardAuthRequest;
use super::request_log::RequestLog;
use super::verdict::Verdict;
use super::{answer_refusal, cors};
use crate::config::Config;
use crate::gateway::app::App;
use crate::gateway::proxy::{AUTH_CHECKS, Body, Content};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::budget::HEADS;
use crate::platform::web::{Client, Peer, is_grpc};

pub const PATH: &str = "/envoy.service.auth.v3.Authorization/Check";

/// A message follows a byte that says whether it is compressed, and its length in four more.
const PREFIX: usize = 5;

/// Envoy puts the first on each request that it passes along, and none of these on a call of its own.
const PASSED_ALONG: [&str; 5] = ["x-forwarded-proto", "x-forwarded-host", "forwarded", "via", "x-real-ip"];

pub async fn serve(
    app: &App,
    request: Request<Incoming>,
    peer: &Peer,
    admitted: Result<(), Refusal>,
) -> Response<Body> {
    let config = &*app.config;
    let (call, body) = request.into_parts();
    let received = match admitted.and_then(|()| check_caller(config, &call, peer)) {
        Ok(()) => receive(config, &call, body, peer).await,
        Err(refusal) => Err(refusal),
    };
    match received {
        Ok(question) => {
            peer.note_answer(call.version, true);
            reply(&check(app, question).await)
        }
        Err(refusal) => {
            let client = Client::of(&call.headers, peer, &config.trusted_proxies, config.client_ip_header.as_ref());
            let mut log = RequestLog::new(config, &call, &client);
            let response = answer_refusal(app, &call, &client, None, refusal, &mut log).await;
            log.status = Some(response.status());
            response.map(Body::Own)
        }
    }
}

/// Whoever may ask can claim any address, and read what is meant for a backend.
fn check_caller(config: &Config, call: &Parts, peer: &Peer) -> Result<(), Refusal> {
    let untrusted = || Reason::Forbidden.says("Only a trusted proxy may call forward-auth.");
    if !config.trusted_proxies.iter().any(|network| network.contains(&peer.address)) {
        let cause = format!("{} asked for forward-auth, and is not in `trusted_proxies`", peer.address);
        return Err(untrusted().because(cause));
    }
    if let Some(name) = call.headers.keys().find(|name| PASSED_ALONG.contains(&name.as_str())) {
        let cause = format!("the call has {name}, so a proxy passed it along; Envoy must call Doorward directly");
        return Err(untrusted().because(cause));
    }
    if call.method != Method::POST || call.version != Version::HTTP_2 || !is_grpc(&call.headers) {
        return Err(Reason::BadRequest.says("This path takes only gRPC calls, over HTTP/2."));
    }
    Ok(())
}

async fn receive(config: &Config, call: &Parts, body: Incoming, peer: &Peer) -> Result<Question, Refusal> {
    let malformed = || Reason::BadRequest.says("The call must hold one CheckRequest about HTTP, not compressed.");
    let mut body = Content::new(body, || peer.waiter());
    body.set_known(call);
    let body = body.whole_within(&AUTH_CHECKS, config.limits.header_timeout.0).await?;
    let (mut prefix, message) = body.split_at_checked(PREFIX).ok_or_else(malformed)?;
    if prefix.get_u8() != 0 || prefix.get_u32() as usize != message.len() {
        return Err(malformed());
    }
    // The headers are slices of this copy, so a request that waits for a provider holds none of the bodies' budget.
    let message = CheckRequest::decode(Bytes::copy_from_slice(message)).map_err(|error| malformed().because(error))?;
    Question::of(message, config, peer).ok_or_else(malformed)
}

async fn check(app: &App, Question { request, client, is_readable }: Question) -> CheckResponse {
    let share = HEADS.share();
    let auth_request = ForwardAuthRequest::over_grpc(is_readable.and_then(|()| share.admit(&request)));
    let (head, ()) = request.into_parts();
    let mut log = RequestLog::new(&app.config, &head, &client);
    let mut response = match auth_request.decide(app, &head, &client, &mut log).await {
        Ok(Verdict::Pass(pass)) => match edits::of(app, &head, &client, &pass).await {
            Ok(edits) => {
                log.status = Some(StatusCode::OK);
                let status = Some(Status { code: wire::OK });
                return CheckResponse { status, denied_response: None, ok_response: Some(edits) };
            }
            Err(refusal) => answer_refusal(app, &head, &client, Some(&auth_request), refusal, &mut log).await,
        },
        Ok(Verdict::Preflight(answer)) => answer,
        Err(refusal) => answer_refusal(app, &head, &client, Some(&auth_request), refusal, &mut log).await,
    };
    if let Some(route) = log.route {
        cors::allow(&app.config, route, &head.headers, response.headers_mut());
    }
    log.status = Some(response.status());
    denial(response).await
}

/// Has Envoy give the client this response, and the backend nothing.
async fn denial(response: axum::response::Response) -> CheckResponse {
    let (head, body) = response.into_parts();
    let body = body.collect().await.unwrap_or_default().to_bytes();
    let denied = DeniedHttpResponse {
        status: Some(Status { code: head.status.as_u16().into() }),
        headers: head.headers.iter().map(|(name, value)| HeaderValueOption::new(name, value, wire::APPEND)).collect(),
        body: String::from_utf8_lossy(&body).into_owned(),
    };
    let status = Some(Status { code: wire::PERMISSION_DENIED });
    CheckResponse { status, denied_response: Some(denied), ok_response: None }
}

fn reply(message: &CheckResponse) -> Response<Body> {
    let length = message.encoded_len();
    let mut bytes = Vec::with_capacity(PREFIX + length);
    bytes.put_u8(0);
    bytes.put_u32(length as u32);
    // It fails only for want of room, and a vector grows.
    _ = message.encode(&mut bytes);
    let trailers = HeaderMap::from_iter([(HeaderName::from_static("grpc-status"), HeaderValue::from_static("0"))]);
    let frames = pieces(bytes.into()).map(Frame::data).chain([Frame::trailers(trailers)]);
    let body = StreamBody::new(stream::iter(frames.map(Ok::<_, Infallible>)));
    let mut response = Response::new(Body::Own(axum::body::Body::new(body)));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

/// h2 ends a write after each larger piece, and a write costs far more than a frame. In small pieces, all the answers
/// that are ready on a connection leave in one write, with their trailers.
fn pieces(mut bytes: Bytes) -> impl Iterator<Item = Bytes> {
    const SMALL: usize = 255;
    const MOST_PIECES: usize = 12;
    let size = if bytes.len() <= MOST_PIECES * SMALL { SMALL } else { bytes.len() };
    std::iter::from_fn(move || (!bytes.is_empty()).then(|| bytes.split_to(size.min(bytes.len()))))
}
