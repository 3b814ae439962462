//! CORS: for the origins that a route lists, and without cookies for APIs, MCP servers and the OAuth endpoints.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use crate::config::Config;
use crate::platform::web::Target;
use crate::policy::Route;

/// A preflight has no credentials, so it is answered here and never forwarded. Any other OPTIONS is authorized as usual.
pub fn preflight(config: &Config, target: &Target, request: &HeaderMap) -> Option<Response> {
    let mut answer = preflight_answer(target, request)?;
    let method = request.get(ACCESS_CONTROL_REQUEST_METHOD)?;
    let origin = request.get(ORIGIN)?.to_str().ok()?;
    let matched = config.routes.find(&target.host, &Method::from_bytes(method.as_bytes()).ok()?, target.path()).ok()?;
    let takes_tokens = |route: &Route| route.mcp.is_some() || config.oauth.api_pages.allow(route, origin);
    if !matched.lists_origin(origin) && !matched.routes().all(takes_tokens) {
        return None;
    }
    allow(config, matched.route(), request, answer.headers_mut());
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
pub fn allow(config: &Config, route: &Route, request: &HeaderMap, response: &mut HeaderMap) {
    if route.mcp.is_some() && request.contains_key(ORIGIN) {
        allow_any(response);
    }
    if route.origins.is_empty() && route.api.is_none() {
        return;
    }
    response.append(VARY, HeaderValue::from_static("Origin"));
    let Some(origin) = request.get(ORIGIN) else { return };
    let text = origin.to_str().unwrap_or_default();
    if route.lists_origin(text) {
        response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        response.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    } else if config.oauth.api_pages.allow(route, text) {
        // Its pages have tokens. They may not use the cookie, whatever the backend says.
        response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        response.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
        response.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS);
    }
}

/// For an ingress to put on a backend's response, from which it cannot remove `Access-Control-Allow-Credentials`. So a
/// page that may not use the cookie gets `*`, which no browser accepts together with one.
pub fn allow_through_ingress(config: &Config, route: &Route, request: &HeaderMap, response: &mut HeaderMap) {
    allow(config, route, request, response);
    let origin = request.get(ORIGIN).and_then(|origin| origin.to_str().ok());
    if origin.is_some_and(|origin| !route.lists_origin(origin) && config.oauth.api_pages.allow(route, origin)) {
        response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    }
}
