//! The keys that a route with a `name` cannot have, since the ingress carries its requests.

use std::sync::Arc;

use super::{ForwardAuth, file};
use crate::config::parser::Diagnostic;
use crate::policy::{Destination, Route};

impl ForwardAuth {
    pub(super) fn answers_verify(&self, routes: &[Arc<Route>]) -> bool {
        let is_named = |route: &Arc<Route>| matches!(route.destination, Destination::Named(_));
        self.ingress.is_some() || (!self.grpc && routes.iter().any(is_named))
    }
}

pub(super) fn check_route(
    route: &file::Route,
    settings: &ForwardAuth,
    key: impl Fn(&str) -> String,
) -> Result<(), Diagnostic> {
    const PROXY: &str = "remove it, or give the route an `upstream` in place of its `name`";
    const GRPC: &str =
        "remove it, give the route an `upstream` in place of its `name`, or with Envoy set `forward_auth.grpc`";
    let carried = [
        ("strip_prefix", route.strip_prefix.is_some(), PROXY),
        ("signed", route.signed, PROXY),
        ("signs_out", route.signs_out, PROXY),
        ("websocket_query", route.websocket_query.is_some() && !settings.grpc, GRPC),
        ("request_headers", !route.request_headers.is_empty() && !settings.grpc, GRPC),
        ("response_headers", !route.response_headers.is_empty() && !settings.grpc, GRPC),
    ];
    if let Some((option, _, fix)) = carried.into_iter().find(|(_, is_set, _)| *is_set) {
        let cause = format!("`{option}` needs Doorward to carry the request, and with forward-auth the ingress does");
        return Err(Diagnostic::new(key(option), cause, fix));
    }
    if let Some((name, _)) = route.response_headers.iter().find(|(_, value)| value.as_bool() == Some(false)) {
        let cause = "Envoy cannot be told to remove a response's header";
        return Err(Diagnostic::new(key(&format!("response_headers.{name}")), cause, "remove it in Envoy's own route"));
    }
    Ok(())
}
