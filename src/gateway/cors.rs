//! CORS: for the origins that a route lists, and without cookies for MCP servers and the OAuth endpoints.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use crate::platform::web::Target;
use crate::policy::{Route, Routes};

/// A preflight has no credentials, so it is answered here and never forwarded. Any other OPTIONS is authorized as usual.
pub fn preflight(routes: &Routes, target: &Target, request: &HeaderMap) -> Option<Response> {
    let mut answer = preflight_answer(target, request)?;
    let method = request.get(ACCESS_CONTROL_REQUEST_METHOD)?;
    let origin = request.get(ORIGIN)?.to_str().ok()?;
    let matched = routes.find(&target.host, &Method::from_bytes(method.as_bytes()).ok()?, target.path()).ok()?;
    if !matched.lists_origin(origin) && matched.routes().any(|route| route.mcp.is_none()) {
        return None;
    }
    allow(matched.route(), request, answer.headers_mut());
    Some(answer)
}

/// It still lacks the origin. `None` for a request that is no preflight.
pub fn preflight_answer(target: &Target, request: &HeaderMap) -> Option<Response> {
    if target.method != Method::OPTIONS {
        return None;
    }
    let method = request.get(ACCESS_CONTROL_REQUEST_METHOD)?;
    let mut headers = HeaderMap::new();
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, method.clone());
    headers
        .extend(request.get(ACCESS_CONTROL_REQUEST_HEADERS).map(|names| (ACCESS_CONTROL_ALLOW_HEADERS, names.clone())));
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    Some((StatusCode::NO_CONTENT, headers).into_response())
}

/// A browser lets no page read such an answer if the request had cookies.
pub fn allow_any(response: &mut HeaderMap) {
    response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response.insert(
        ACCESS_CONTROL_EXPOSE_HEADERS,
        HeaderValue::from_static("WWW-Authenticate, Mcp-Session-Id, Mcp-Protocol-Version, Retry-After"),
    );
    response.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS);
}

/// Refusals get these too, or the page could not read the 401.
pub fn allow(route: &Route, request: &HeaderMap, response: &mut HeaderMap) {
    if route.mcp.is_some() && request.contains_key(ORIGIN) {
        allow_any(response);
    }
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
