//! A CORS preflight that an ingress asks about. It has no credential, so the route's `origins` decide.

use axum::response::Response;
use http::{HeaderMap, StatusCode};

use super::cors;
use crate::config::{Config, Ingress};
use crate::platform::web::Target;

/// With this header on an auth request, an ingress says that it answers a preflight itself when it is told to.
const INGRESS_ANSWERS: &str = "x-doorward-answers-preflight";

/// What the ingress makes the browser's answer of. It is never a yes: anyone can send what looks like a preflight, and
/// many backends serve a page to any method. `None` for a request that must be authorized as any other.
pub fn answer(config: &Config, ingress: Option<Ingress>, target: &Target, request: &HeaderMap) -> Option<Response> {
    let mut answer = cors::preflight(config, target, request)?;
    // Envoy takes only a 200 for a yes, and gives any other answer to the client.
    if ingress == Some(Ingress::Envoy) {
        return Some(answer);
    }
    request.get(INGRESS_ANSWERS)?;
    let status = std::mem::replace(answer.status_mut(), StatusCode::FORBIDDEN);
    answer.headers_mut().insert("x-doorward-status", status.as_u16().into());
    Some(answer)
}
