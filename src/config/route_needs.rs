//! Checks that the rest of the config has what routes need, in whichever file they are.

use std::sync::Arc;

use http::header::AUTHORIZATION;

use super::Config;
use super::parser::Diagnostic;
use crate::policy::{AuthMethod, Destination, Route};

impl Config {
    pub(super) fn check_routes(&self, routes: &[Arc<Route>]) -> Result<(), Diagnostic> {
        routes.iter().try_for_each(|route| self.check_route(route))
    }

    fn check_route(&self, route: &Route) -> Result<(), Diagnostic> {
        let wrong = |key: &str, cause: &str, fix: &str| {
            Err(Diagnostic::new(format!("routes[{}].{key}", route.place.number), cause, fix))
        };
        if self.site.own_path(route.path.as_str()).is_some() {
            let cause = format!("paths under {} are Doorward's own, so this route would never match", self.site.prefix);
            return wrong("path", &cause, "change this path, or `prefix`");
        }
        if route.allows(AuthMethod::Negotiate) && !self.takes_tickets() {
            return wrong("allow", "`negotiate` needs a provider of kind \"kerberos\"", "add one");
        }
        if route.signed && self.k8shell.is_some() {
            return wrong("signed", "k8shell's tokens have no signing secret", "remove it");
        }
        let is_named = matches!(route.destination, Destination::Named(_));
        if is_named && self.trusted_proxies.is_empty() && self.oauth2_proxy.is_none() {
            let cause = "this route is for forward-auth, and no ingress is trusted to ask";
            return wrong("name", cause, "list the ingress in `trusted_proxies`");
        }
        if is_named && route.pass_authorization && self.forward_auth.jwt_header == Some(AUTHORIZATION) {
            let cause = "`forward_auth.jwt_header` would overwrite the Authorization header";
            return wrong("pass_authorization", cause, "send the assertion in another header");
        }
        Ok(())
    }
}
