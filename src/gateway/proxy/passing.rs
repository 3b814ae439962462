//! Which of a client's headers reach a backend, whether Doorward carries the request or tells Envoy how to.

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};

use super::connection_auth::has_connection_scheme;
use super::head::is_spoofable;
use crate::config::Routing;
use crate::identity::callers::{Carrier, VerifiedCredential, holds_app_token, holds_own_secret};
use crate::platform::web::headers::{self, X_API_KEY};
use crate::platform::web::is_method_override;
use crate::policy::{AuthMethod, FixedHeaders, Route};

pub struct Passing<'a> {
    pub config: &'a Routing,
    pub route: &'a Route,
    /// The upstream's and the route's.
    pub fixed: [&'a FixedHeaders; 2],
    /// An included file's is not among the config's own headers.
    pub jwt_header: Option<&'a HeaderName>,
    /// The caller, if the backend is told of one.
    pub who: Option<&'a VerifiedCredential>,
    /// Where the credential that Doorward used up was.
    pub consumed: Option<Carrier>,
    /// Whether backends take `Authorization` for the gateway's.
    pub is_authorization_ours: bool,
}

impl Passing<'_> {
    /// For any header but `Cookie`, which passes in part.
    #[inline]
    pub fn allows(&self, name: &HeaderName, value: &HeaderValue) -> bool {
        let is_it = |header: &HeaderName| headers::same_name(header.as_ref(), name.as_ref());
        if self.fixed.iter().any(|fixed| fixed.request.iter().any(|(header, _)| is_it(header))) {
            false
        } else if name == AUTHORIZATION {
            !self.is_authorization_ours && self.is_for_backend(value)
        } else if name == X_API_KEY {
            !self.config.is_token(value.as_bytes()) && !self.must_withhold(value)
        } else {
            // The method that an override names has been authorized.
            !headers::is_hop_by_hop(name)
                && (!is_spoofable(name, self.config) || is_method_override(name))
                && !self.jwt_header.is_some_and(is_it)
        }
    }

    /// Even from a header that is left to the backend. An included file's backend gets nothing that opens another app.
    fn must_withhold(&self, value: &HeaderValue) -> bool {
        let value = value.as_bytes();
        let is_ticket = || self.config.takes_tickets() && has_connection_scheme(value);
        holds_app_token(value)
            || (self.route.place.file.is_some() && (holds_own_secret(value, self.config) || is_ticket()))
    }

    fn is_for_backend(&self, authorization: &HeaderValue) -> bool {
        let is_others_jwt =
            self.who.is_some_and(|who| who.caller.method == AuthMethod::Jwt && who.provider_tokens.is_some());
        let is_foreign = || match self.route.pass_authorization {
            true => !self.must_withhold(authorization),
            false => !holds_own_secret(authorization.as_bytes(), self.config),
        };
        is_others_jwt || (self.consumed != Some(Carrier::Authorization) && is_foreign())
    }
}
