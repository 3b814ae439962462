//! Puts a refusal on the wire: a page or a redirect for browsers, JSON for programs, a status for gRPC.

use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::json;

use super::refusal_page;
use crate::config::Config;
use crate::gateway::app::App;
use crate::identity::callers::VerifiedCredential;
use crate::platform::base::refusal::Demand;
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::web::headers::X_REQUEST_ID;
use crate::platform::web::{Client, ResponseFormat, Target, is_browser};
use crate::policy::{self, Route};
use crate::portal::pages;
use crate::portal::{Problem, RESOURCE_METADATA};

/// A request that is refused, and what is known about it.
#[derive(Clone, Copy)]
pub struct Refused<'a> {
    pub head: &'a Parts,
    pub client: &'a Client,
    pub route: Option<&'a Route>,
    pub who: Option<&'a VerifiedCredential>,
    pub refusal: &'a Refusal,
}

/// `origin` goes before a redirect's path, and is empty where a relative one will do.
pub fn answer(app: &App, refused: &Refused<'_>, format: ResponseFormat, origin: &str) -> Response {
    let Refused { head, client, route, refusal, .. } = *refused;
    let request_id = client.request_id.to_str().unwrap_or_default();
    let mut response = match format {
        ResponseFormat::Grpc => ([(CONTENT_TYPE, "application/grpc")], refusal.grpc_headers()).into_response(),
        ResponseFormat::Navigation | ResponseFormat::Frame => {
            refusal_page::page(&app.config, refused, origin, format == ResponseFormat::Frame)
        }
        ResponseFormat::Program => {
            let problem = Problem::new(refusal, request_id);
            let path = app.config.site.own_path(head.uri.path());
            let adapted = app.adapters.iter().find_map(|adapter| adapter.error_body(problem, path.is_some()));
            let (content_type, body) = adapted.unwrap_or_else(|| ("application/problem+json", json!(problem)));
            (refusal.reason.status(), [(CONTENT_TYPE, content_type)], format!("{body}\n")).into_response()
        }
    };
    let is_redirect = response.status().is_redirection();
    let challenge = match refusal.reason {
        _ if is_redirect => None,
        Reason::AuthRequired | Reason::SecondFactorRequired => Some(r#"Bearer realm="doorward""#),
        Reason::AuthInvalid | Reason::AuthExpired => Some(r#"Bearer realm="doorward", error="invalid_token""#),
        Reason::InsufficientScope => Some(r#"Bearer realm="doorward", error="insufficient_scope""#),
        _ => None,
    };
    let asks_for_basic = response.status() == StatusCode::UNAUTHORIZED
        && route.is_some_and(|route| route.basic_challenge)
        && !is_browser(&head.headers);
    let headers = response.headers_mut();
    // First, since some ingresses pass only one challenge on.
    headers.extend(asks_for_basic.then_some((WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="doorward""#))));
    let for_mcp = mcp_parameters(&app.config, refused).unwrap_or_default();
    headers
        .extend(challenge.map(|challenge| {
            (WWW_AUTHENTICATE, crate::platform::web::headers::value(format!("{challenge}{for_mcp}")))
        }));
    if refusal.reason == Reason::StepUpRequired && !is_redirect {
        let of_api = Demand { require: None, max_age: app.config.api.max_age };
        headers.insert(
            WWW_AUTHENTICATE,
            step_up_challenge(if let Remedy::StepUp(demand) = refusal.remedy { demand } else { of_api }, &for_mcp),
        );
    }
    let asks_for_ticket = refusal.reason == Reason::AuthRequired
        && challenge.is_some()
        && route.is_some_and(|route| route.allows(policy::AuthMethod::Negotiate));
    if let Some((name, value)) = if asks_for_ticket { Remedy::Negotiate.header() } else { refusal.remedy.header() } {
        headers.append(name, value);
    }
    headers.insert(X_REQUEST_ID, client.request_id.clone());
    pages::protect(headers, &app.config.site);
    if format == ResponseFormat::Frame {
        pages::allow_framing(headers);
    }
    response
}

/// Tells an MCP client where to get a token (RFC 9728), and with which scopes.
fn mcp_parameters(config: &Config, &Refused { head, client, route, who, refusal }: &Refused<'_>) -> Option<String> {
    const QUOTED: &AsciiSet = &CONTROLS.add(b'"').add(b'\\');
    let resource = &route?.mcp.as_ref()?.resource;
    let target = Target::parse(head, client, &config.site).ok()?;
    let mut scopes = config.scopes_of(resource);
    if let (Remedy::Scope(lacking), Some(who)) = (&refusal.remedy, who) {
        scopes.retain(|name| *name == &**lacking || who.caller.require(name, false).is_ok());
    }
    let path = utf8_percent_encode(Some(target.path()).filter(|path| *path != "/").unwrap_or_default(), QUOTED);
    let origin = config.mcp_origin(resource, &target.host);
    let scopes = scopes.join(" ");
    Some(format!(r#", resource_metadata="{origin}{RESOURCE_METADATA}{path}", scope="{scopes}""#))
}

/// RFC 9470's.
fn step_up_challenge(Demand { require, max_age }: Demand, more: &str) -> HeaderValue {
    let class = require.map(|require| format!(r#", acr_values="{}""#, require.as_str())).unwrap_or_default();
    let age = max_age.map(|age| format!(r#", max_age="{}""#, age.as_secs())).unwrap_or_default();
    crate::platform::web::headers::value(format!(
        r#"Bearer realm="doorward", error="insufficient_user_authentication"{class}{age}{more}"#
    ))
}
