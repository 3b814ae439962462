//! Puts a refusal on the wire: a page or a redirect for browsers, JSON for programs, a status for gRPC.

use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use serde_json::json;

use crate::app::App;
use crate::base::refusal::{Reason, Refusal, Remedy};
use crate::endpoints::Problem;
use crate::pages;
use crate::policy::{self, Destination, Route};
use crate::web::headers::X_REQUEST_ID;
use crate::web::{Client, ResponseFormat, Site};

/// `origin` goes before a redirect's path, and is empty where a relative one will do.
pub fn answer(
    app: &App,
    head: &Parts,
    client: &Client,
    format: ResponseFormat,
    origin: &str,
    route: Option<&Route>,
    refusal: &Refusal,
) -> Response {
    let request_id = client.request_id.to_str().unwrap_or_default();
    let mut response = match format {
        ResponseFormat::Grpc => ([(CONTENT_TYPE, "application/grpc")], refusal.grpc_headers()).into_response(),
        ResponseFormat::Navigation => page(app, head, origin, route, refusal, request_id),
        ResponseFormat::Program => {
            let (problem, path) = (Problem::new(refusal, request_id), app.config.site.own_path(head.uri.path()));
            let adapted = app.adapters.iter().find_map(|adapter| adapter.error_body(problem, path.is_some()));
            let (content_type, body) = adapted.unwrap_or_else(|| ("application/problem+json", json!(problem)));
            (refusal.reason.status(), [(CONTENT_TYPE, content_type)], format!("{body}\n")).into_response()
        }
    };
    let challenge = match refusal.reason {
        _ if response.status().is_redirection() => None,
        Reason::AuthRequired => Some(r#"Bearer realm="doorward""#),
        Reason::AuthInvalid | Reason::AuthExpired => Some(r#"Bearer realm="doorward", error="invalid_token""#),
        Reason::InsufficientScope => Some(r#"Bearer realm="doorward", error="insufficient_scope""#),
        _ => None,
    };
    let headers = response.headers_mut();
    headers.extend(challenge.map(|challenge| (WWW_AUTHENTICATE, HeaderValue::from_static(challenge))));
    if let Some(age) = app.config.api.max_age.filter(|_| refusal.reason == Reason::StepUpRequired) {
        // RFC 9470
        let age = age.as_secs();
        let challenge =
            format!(r#"Bearer realm="doorward", error="insufficient_user_authentication", max_age="{age}""#);
        headers.insert(WWW_AUTHENTICATE, crate::web::headers::value(challenge));
    }
    let asks_for_ticket = refusal.reason == Reason::AuthRequired
        && challenge.is_some()
        && route.is_some_and(|route| route.allows(policy::AuthMethod::Negotiate));
    if let Some((name, value)) = if asks_for_ticket { Remedy::Negotiate.header() } else { refusal.remedy.header() } {
        headers.append(name, value);
    }
    headers.insert(X_REQUEST_ID, client.request_id.clone());
    pages::protect(headers, &app.config.site);
    response
}

fn page(app: &App, head: &Parts, origin: &str, route: Option<&Route>, refusal: &Refusal, request_id: &str) -> Response {
    let site = &app.config.site;
    let action = match &refusal.remedy {
        Remedy::SignIn if !app.config.has_sign_in() => None,
        Remedy::SignIn if matches!(head.method, Method::GET | Method::HEAD) => {
            return pages::redirect(StatusCode::FOUND, &format!("{origin}{}", sign_in_address(site, head, route)));
        }
        // A redirect would drop the form's data without a word.
        Remedy::SignIn => Some(("Sign in", pages::link(site, "/login", "/"))),
        Remedy::Link(label, address) => Some((*label, address.to_string())),
        Remedy::None
            if refusal.reason == Reason::Forbidden
                && site.own_path(head.uri.path()).is_some_and(|path| path.starts_with("/admin")) =>
        {
            Some(("My account", format!("{}/account", site.prefix)))
        }
        Remedy::None | Remedy::Negotiate | Remedy::Wait(_) | Remedy::Methods(_) => None,
    };
    pages::refusal(site, refusal, action, request_id)
}

/// The sign-in page, set to come back here, and with a profile that the route takes already chosen.
pub fn sign_in_address(site: &Site, head: &Parts, route: Option<&Route>) -> String {
    let profile = match route.map(|route| &route.destination) {
        Some(Destination::Profiles(names)) => names.first().map(String::as_str),
        _ => None,
    };
    pages::sign_in_address(site, None, head.uri.path_and_query().map_or("/", |all| all.as_str()), profile, false)
}
