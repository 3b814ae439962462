//! What is known about one request. It is logged when dropped, so one that the client abandons is logged too.

use std::time::Instant;

use http::StatusCode;
use http::header::HOST;
use http::request::Parts;

use crate::config::Config;
use crate::platform::base::refusal::{Fault, Refusal};
use crate::platform::telemetry::traces::Span;
use crate::platform::telemetry::{AccessLine, metrics};
use crate::platform::web::Client;
use crate::policy::{Destination, Route};
use crate::portal::LogFields;

/// nginx's status for a client that left before the answer.
const CLIENT_LEFT: u16 = 499;
const MAX_FIELD: usize = 1024;

pub struct RequestLog<'a> {
    config: &'a Config,
    head: &'a Parts,
    client: &'a Client,
    start: Instant,
    pub route: Option<&'a Route>,
    /// Whether it is for an endpoint that any site's page may call.
    pub is_for_any_page: bool,
    pub fields: LogFields,
    pub status: Option<StatusCode>,
    pub span: Option<Span>,
}

impl<'a> RequestLog<'a> {
    pub fn new(config: &'a Config, head: &'a Parts, client: &'a Client) -> Self {
        let (start, span) = (Instant::now(), Span::start(&head.headers));
        Self {
            config,
            head,
            client,
            start,
            route: None,
            is_for_any_page: false,
            fields: LogFields::default(),
            status: None,
            span,
        }
    }
}

fn cut(text: &str) -> &str {
    text.get(..text.floor_char_boundary(MAX_FIELD)).unwrap_or_default()
}

impl Drop for RequestLog<'_> {
    fn drop(&mut self) {
        // Any stranger can make Doorward busy, and must not be able to bury its errors that way.
        let is_fault =
            self.fields.refusal.as_ref().is_some_and(|no| !matches!(no.reason.fault(), Fault::Client | Fault::Load));
        let metrics = metrics::get();
        let is_logged = self.config.log.access || is_fault;
        if !is_logged && metrics.is_none() && self.span.is_none() {
            return;
        }
        let caller = self.fields.who.as_ref().map(|who| &who.caller);
        let upstream = self.route.and_then(|route| match &route.destination {
            Destination::Named(name) => Some(name.as_str()),
            _ => self.config.upstream_for(route, caller).map(|(_, upstream, _)| upstream.name.as_str()),
        });
        let status = self.status.map_or(CLIENT_LEFT, |status| status.as_u16());
        let duration = self.start.elapsed();
        let auth = caller.map(|caller| caller.method.as_str());
        let code = self.fields.refusal.as_ref().map(|refusal| refusal.reason.code());
        if let Some(metrics) = metrics {
            metrics.request(upstream.unwrap_or_default(), auth.unwrap_or("none"), status, code, duration);
        }
        if !is_logged && self.span.is_none() {
            return;
        }
        let host = self.head.uri.host().or_else(|| self.head.headers.get(HOST)?.to_str().ok());
        let is_trace = |text: &&str| text.len() == 55 && text.bytes().all(|b| b.is_ascii_hexdigit() || b == b'-');
        let own = self.span.as_ref().map(Span::traceparent);
        let traceparent = own
            .as_ref()
            .or_else(|| self.head.headers.get("traceparent"))
            .and_then(|value| value.to_str().ok())
            .filter(is_trace);
        let reason = self.fields.refusal.as_ref().map(Refusal::to_string);
        let line = AccessLine {
            request_id: self.client.request_id.to_str().ok(),
            method: cut(self.head.method.as_str()),
            host: host.map(cut),
            // The query stays out, since it may hold a secret.
            path: cut(self.head.uri.path()),
            status,
            duration_ms: duration.as_micros() as f64 / 1000.0,
            address: self.client.address,
            user: self.fields.signed_in.as_deref().or(caller.and_then(|caller| caller.name())),
            auth,
            token_id: caller.and_then(|caller| caller.token_id.as_deref()),
            upstream,
            traceparent,
            code,
            reason: reason.as_deref().map(cut),
        };
        if let Some(span) = self.span.take() {
            span.end(&line, self.route.map(|route| route.path.to_string()));
        }
        if is_logged {
            line.write(is_fault);
        }
    }
}
