//! Finds the one credential that a request is authorized by.

use http::HeaderMap;
use http::header::AUTHORIZATION;
use secrecy::{ExposeSecret, SecretString};

use crate::base::refusal::{Reason, Refusal};
use crate::config::Config;
use crate::web::headers::X_API_KEY;
use crate::web::{Site, Target, cookies};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CredentialKind {
    Cookie,
    Token,
    Negotiate,
    /// An address that has been found to be local.
    Network,
    /// Or whatever else stands in `Authorization`.
    Jwt,
}

/// Where a credential was, so that it can be kept from the backend.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Carrier {
    Cookie,
    Authorization,
    ApiKey,
    Query,
    Connection,
}

#[derive(Clone)]
pub struct Credential {
    pub kind: CredentialKind,
    pub carrier: Carrier,
    secret: SecretString,
    /// For a cookie on a host that has one of its own, which is good nowhere else.
    pub host: Option<String>,
}

/// Where to look, beside the cookie and `X-API-Key`.
#[derive(Clone, Copy)]
pub struct CredentialPlaces<'a> {
    pub authorization: bool,
    pub websocket_query: Option<&'a str>,
}

impl CredentialPlaces<'_> {
    pub const USUAL: Self = Self { authorization: true, websocket_query: None };
}

impl Credential {
    /// A credential in a header beats the cookie, so a bad one never falls back to it.
    pub fn find(
        headers: &HeaderMap,
        target: &Target,
        config: &Config,
        sources: CredentialPlaces<'_>,
    ) -> Result<Option<Self>, Refusal> {
        let presented = |carrier, secret: &[u8]| {
            Self::new(
                if config.is_token(secret) { CredentialKind::Token } else { CredentialKind::Jwt },
                carrier,
                secret,
            )
        };
        let authorization = headers.get_all(AUTHORIZATION).into_iter().filter(|_| sources.authorization).map(|value| {
            let after = |scheme: &[u8]| {
                let (given, rest) = value.as_bytes().split_at_checked(scheme.len())?;
                given.eq_ignore_ascii_case(scheme).then(|| rest.trim_ascii())
            };
            match after(b"negotiate ") {
                Some(ticket) => Self::new(CredentialKind::Negotiate, Carrier::Authorization, ticket),
                None => presented(Carrier::Authorization, after(b"bearer ").unwrap_or_default()),
            }
        });
        let api_keys = headers.get_all(X_API_KEY).into_iter().map(|value| presented(Carrier::ApiKey, value.as_bytes()));
        let query = sources.websocket_query.filter(|_| target.is_websocket).zip(target.uri.query());
        let in_query = query.into_iter().flat_map(|(wanted, query)| {
            let values = form_urlencoded::parse(query.as_bytes()).filter(move |(name, _)| name == wanted);
            values.map(move |(_, value)| presented(Carrier::Query, value.as_bytes()))
        });
        let mut found = authorization.chain(api_keys.filter(|key| key.kind == CredentialKind::Token)).chain(in_query);
        match (found.next(), found.next()) {
            (Some(_), Some(_)) => Err(Reason::BadRequest.says("This request has two credentials. Send only one.")),
            (Some(only), None) => Ok(Some(only)),
            (None, _) => Self::cookie(headers, &target.host, &config.site),
        }
    }

    fn cookie(headers: &HeaderMap, host: &str, site: &Site) -> Result<Option<Self>, Refusal> {
        Ok(cookies::only_session(headers, site)?.map(|value| Self {
            host: site.has_own_cookie(host).then(|| host.into()),
            ..Self::new(CredentialKind::Cookie, Carrier::Cookie, value.as_bytes())
        }))
    }

    /// Only for an address that `check_local` has passed.
    pub fn local(address: std::net::IpAddr) -> Self {
        Self::new(CredentialKind::Network, Carrier::Connection, address.to_string().as_bytes())
    }

    /// Whether a browser sends it by itself, for any site's page that asks.
    pub fn is_ambient(&self) -> bool {
        matches!(self.kind, CredentialKind::Cookie | CredentialKind::Negotiate)
    }

    fn new(kind: CredentialKind, carrier: Carrier, secret: &[u8]) -> Self {
        Self { kind, carrier, secret: str::from_utf8(secret).unwrap_or_default().into(), host: None }
    }

    pub fn secret(&self) -> &str {
        self.secret.expose_secret()
    }
}
