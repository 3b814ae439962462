//! Finds the one credential that a request is authorized by.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use http::HeaderMap;
use http::header::AUTHORIZATION;
use secrecy::{ExposeSecret, SecretString};

use super::signed_tokens::SIGNED_PREFIX;
use crate::config::{Issuer, Routing, Settings};
use crate::identity::authority::ACCESS_AUDIENCE;
use crate::identity::credentials::Issued;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::keys::{self, UnverifiedJwt};
use crate::platform::web::headers::X_API_KEY;
use crate::platform::web::{Site, Target, cookies};

/// What a credential looks like before it is verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CredentialForm {
    Cookie,
    Token,
    Negotiate,
    /// An address that has been found to be local.
    Network,
    /// An access token of an app, an agent or a service account.
    OAuth,
    /// Or whatever else follows `Bearer`.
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
    pub kind: CredentialForm,
    pub carrier: Carrier,
    secret: SecretString,
    /// For a cookie on a host that has one of its own, which is good nowhere else.
    pub host: Option<String>,
    is_basic: bool,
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
        config: &Routing,
        sources: CredentialPlaces<'_>,
    ) -> Result<Option<Self>, Refusal> {
        let presented = |carrier, secret: &[u8]| Self::presented(carrier, secret, config);
        let mut found = None;
        let mut note = |credential: Self| match found.replace(credential) {
            Some(_) => Err(Reason::BadRequest.says("This request has two credentials. Send only one.")),
            None => Ok(()),
        };
        if sources.authorization {
            for value in headers.get_all(AUTHORIZATION) {
                Self::in_authorization(value.as_bytes(), config).map_or(Ok(()), &mut note)?;
            }
        }
        for value in headers.get_all(X_API_KEY) {
            let key = presented(Carrier::ApiKey, value.as_bytes());
            if key.kind != CredentialForm::Jwt {
                note(key)?;
            }
        }
        if let (true, Some(wanted)) = (target.is_websocket, sources.websocket_query) {
            let pairs = form_urlencoded::parse(target.uri.query().unwrap_or_default().as_bytes());
            for (_, value) in pairs.filter(|(name, _)| name == wanted) {
                note(presented(Carrier::Query, value.as_bytes()))?;
            }
        }
        match found {
            None => Self::cookie(headers, &target.host, &config.site),
            only => Ok(only),
        }
    }

    pub fn presented(carrier: Carrier, secret: &[u8], config: &Settings) -> Self {
        let kind = match secret {
            _ if config.is_token(secret) => CredentialForm::Token,
            _ if is_oauth_token(secret) => CredentialForm::OAuth,
            _ => CredentialForm::Jwt,
        };
        Self::new(kind, carrier, secret)
    }

    /// `None` for a value that cannot be meant for Doorward, and so is the backend's. As a rule, any `Bearer` could be.
    fn in_authorization(value: &[u8], config: &Settings) -> Option<Self> {
        let (scheme, rest) = value.split_at(value.iter().position(u8::is_ascii_whitespace).unwrap_or(value.len()));
        let is = |name: &str| scheme.eq_ignore_ascii_case(name.as_bytes());
        let rest = rest.trim_ascii();
        let presented = |secret: &[u8]| Self::presented(Carrier::Authorization, secret, config);
        if is("bearer") {
            (!config.compatibility.passes_bearer_tokens || config.is_token(rest) || names_doorward(rest, config))
                .then(|| presented(rest))
        } else if is("negotiate") {
            config.takes_tickets().then(|| Self::new(CredentialForm::Negotiate, Carrier::Authorization, rest))
        } else if is("basic") {
            // Clients that know only passwords put a token there, or in place of the name.
            let pair = decode_basic(rest)?;
            let secret =
                pair.rsplit(|byte| *byte == b':').map(<[u8]>::trim_ascii).find(|part| names_doorward(part, config))?;
            Some(Self { is_basic: true, ..presented(secret) })
        } else {
            // With no scheme, nothing may follow it.
            let bare = names_doorward(scheme, config).then(|| value.trim_ascii());
            bare.or(names_doorward(rest, config).then_some(rest)).map(presented)
        }
    }

    fn cookie(headers: &HeaderMap, host: &str, site: &Site) -> Result<Option<Self>, Refusal> {
        Ok(cookies::only_session(headers, site)?.map(|value| Self {
            host: site.has_own_cookie(host).then(|| host.into()),
            ..Self::new(CredentialForm::Cookie, Carrier::Cookie, value)
        }))
    }

    /// Only for an address that `check_local` has passed.
    pub fn local(address: std::net::IpAddr) -> Self {
        Self::new(CredentialForm::Network, Carrier::Connection, address.to_string().as_bytes())
    }

    /// Whether it has the form of an access token that an app, an agent or a service account gets.
    pub fn is_for_one_server(&self) -> bool {
        self.kind == CredentialForm::OAuth
    }

    /// Whether a browser sends it by itself, for any site's page that asks.
    pub fn is_ambient(&self) -> bool {
        match self.kind {
            CredentialForm::Cookie | CredentialForm::Negotiate => true,
            CredentialForm::Token | CredentialForm::OAuth | CredentialForm::Jwt => self.is_basic,
            CredentialForm::Network => false,
        }
    }

    fn new(kind: CredentialForm, carrier: Carrier, secret: &[u8]) -> Self {
        Self { kind, carrier, secret: str::from_utf8(secret).unwrap_or_default().into(), host: None, is_basic: false }
    }

    pub fn secret(&self) -> &str {
        self.secret.expose_secret()
    }
}

fn decode_basic(text: &[u8]) -> Option<Vec<u8>> {
    BASE64_STANDARD_NO_PAD.decode(text.split(|byte| *byte == b'=').next()?).ok()
}

fn is_oauth_token(secret: &[u8]) -> bool {
    let is_opaque = |text: &str| crate::identity::session::is_app_token(text) || Issued::kind_of(text).is_some();
    (secret.starts_with(b"dw") && str::from_utf8(secret).is_ok_and(is_opaque))
        || secret.starts_with(SIGNED_PREFIX.as_bytes())
}

/// Envoy may join a header's lines with commas, so any part may be a `Basic` pair.
fn has_word(value: &[u8], is_wanted: impl Fn(&[u8]) -> bool) -> bool {
    let is_in =
        |text: &[u8]| text.split(|byte| !byte.is_ascii_alphanumeric() && !b"-_.".contains(byte)).any(&is_wanted);
    let parts = value.split(|byte| byte.is_ascii_whitespace() || *byte == b',');
    is_in(value) || parts.filter_map(decode_basic).any(|pair| is_in(&pair))
}

/// Whether a secret of Doorward's is anywhere in an `Authorization` value, even where it counts for nothing.
pub fn holds_own_secret(value: &[u8], config: &Settings) -> bool {
    has_word(value, |word| names_doorward(word, config) || crate::identity::session::is_refresh_token(word))
}

/// These reach no backend, not even one that is left its `Authorization`.
pub fn holds_app_token(value: &[u8]) -> bool {
    has_word(value, |word| {
        is_oauth_token(word) || str::from_utf8(word).is_ok_and(crate::identity::session::is_app_refresh_token)
    })
}

/// Whether it has the whole form of a token of ours, or is a JWT for Doorward. A backend's own password may start as a
/// token does.
fn names_doorward(secret: &[u8], config: &Settings) -> bool {
    let Ok(text) = str::from_utf8(secret) else { return false };
    let is_token = config.token_prefixes.iter().any(|prefix| text.strip_prefix(prefix).is_some_and(keys::is_secret));
    is_token
        || is_oauth_token(secret)
        || UnverifiedJwt::parse(text).is_ok_and(|jwt| {
            let is_for =
                |issuer: &Issuer| jwt.issuer() == Some(&issuer.issuer) && jwt.names_audience(&issuer.audiences);
            jwt.names_audience(&[ACCESS_AUDIENCE.into()]) || config.issuers.iter().any(is_for)
        })
}
