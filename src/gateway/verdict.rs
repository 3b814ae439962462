//! What forward-auth has decided, and what the backend is to be told. The answers over HTTP and gRPC are made of it.

use axum::response::Response;
use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};

use super::authorize::Presented;
use crate::config::{Config, HeaderEncoding};
use crate::gateway::app::App;
use crate::identity::callers::{CredentialForm, VerifiedCredential};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::web::headers;
use crate::policy::{Destination, FixedHeaders, Permit, Route};

pub enum Verdict<'r> {
    /// For the client. The backend gets nothing.
    Preflight(Response),
    Pass(Pass<'r>),
}

pub struct Pass<'r> {
    pub permit: Permit<'r>,
    pub presented: Presented,
    pub now: Time,
}

impl Pass<'_> {
    /// The caller, if the backend is told of one.
    pub fn who(&self) -> Option<&VerifiedCredential> {
        self.presented.as_ref().map(|(_, who)| &**who).filter(|_| self.permit.names_caller())
    }

    pub fn has_oauth_token(&self) -> bool {
        self.presented.as_ref().is_some_and(|(credential, who)| {
            credential.kind == CredentialForm::OAuth
                || who.caller.delegation.as_ref().is_some_and(|it| it.upstreams.is_none())
        })
    }
}

/// The settings of a route's upstream, or for a route with a `name`, those of `[forward_auth]`.
pub struct Backend<'a> {
    audience: &'a str,
    pub jwt_header: Option<&'a HeaderName>,
    pub encoding: HeaderEncoding,
    pub headers: &'a FixedHeaders,
    pub security_headers: bool,
}

impl<'a> Backend<'a> {
    pub fn of(config: &'a Config, route: &'a Route) -> Result<Self, Refusal> {
        static NONE: FixedHeaders = FixedHeaders { request: Vec::new(), response: Vec::new() };
        match (&route.destination, config.upstream_for(route, None)) {
            (_, Some((_, upstream, _))) => Ok(Self {
                audience: &upstream.name,
                jwt_header: upstream.jwt_header.as_ref(),
                encoding: upstream.header_encoding,
                headers: &upstream.headers,
                security_headers: upstream.security_headers,
            }),
            (Destination::Named(name), _) => Ok(Self {
                audience: name,
                jwt_header: config.forward_auth.jwt_header.as_ref(),
                encoding: config.forward_auth.header_encoding,
                headers: &NONE,
                security_headers: false,
            }),
            _ => Err(Refusal::internal("the route leads nowhere")),
        }
    }

    /// With the name of its header, if the backend takes one.
    pub async fn assertion(
        &self,
        app: &App,
        who: &VerifiedCredential,
        now: Time,
    ) -> Result<Option<(&'a HeaderName, HeaderValue)>, Refusal> {
        let Some(header) = self.jwt_header else { return Ok(None) };
        let value = who.assertion((&app.config.site.origin, self.audience), header, &app.authority.signer, now).await?;
        Ok(Some((header, value)))
    }
}

/// The headers that say who is calling. Where an answer lacks one, the client's must not stay in its place.
pub fn own_headers<'a>(config: &'a Config, route: &Route) -> impl Iterator<Item = &'a HeaderName> + use<'a> {
    static CLAIMS: [HeaderName; 12] = headers::CLAIMS;
    // An included file's counts for its own upstream alone.
    let upstream = config.upstream_for(route, None).filter(|_| route.place.file.is_some());
    let included = upstream.and_then(|(_, upstream, _)| upstream.jwt_header.as_ref());
    CLAIMS.iter().chain(config.own_headers.iter().chain(included).filter(|name| **name != AUTHORIZATION))
}
