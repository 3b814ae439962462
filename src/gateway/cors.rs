//! CORS for the origins that a route lists. For all others Doorward adds nothing.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD,
    ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use crate::policy::{Route, Routes};
use crate::web::Target;

/// A preflight has no credentials, so it is answered here and never forwarded. Any other OPTIONS is authorized as usual.
pub fn preflight(routes: &Routes, target: &Target, request: &HeaderMap) -> Option<Response> {
    if target.method != Method::OPTIONS {
        return None;
    }
    let method = request.get(ACCESS_CONTROL_REQUEST_METHOD)?;
    let origin = request.get(ORIGIN)?.to_str().ok()?;
    let matched = routes.find(&target.host, &Method::from_bytes(method.as_bytes()).ok()?, target.path()).ok()?;
    if !matched.lists_origin(origin) {
        return None;
    }
    let mut headers = HeaderMap::new();
    allow(matched.route(), request, &mut headers);
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, method.clone());
    headers
        .extend(request.get(ACCESS_CONTROL_REQUEST_HEADERS).map(|names| (ACCESS_CONTROL_ALLOW_HEADERS, names.clone())));
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    Some((StatusCode::NO_CONTENT, headers).into_response())
}

/// Refusals get these too, or the page could not read the 401.
pub fn allow(route: &Route, request: &HeaderMap, response: &mut HeaderMap) {
    if route.origins.is_empty() {
        return;
    }
    response.append(VARY, HeaderValue::from_static("Origin"));
    if let Some(origin) =
        request.get(ORIGIN).filter(|origin| origin.to_str().is_ok_and(|text| route.lists_origin(text)))
    {
        response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        response.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    }
}
