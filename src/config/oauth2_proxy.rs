//! `[oauth2_proxy]`. With it, oauth2-proxy's endpoints and headers exist.

use http::StatusCode;
use schemars::JsonSchema;
use secrecy::SecretString;
use serde::Deserialize;

use crate::config::parser::{Checker, Diagnostic, SecretSource};

/// Keys that oauth2-proxy has too mean what they mean there.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Oauth2Proxy {
    /// The path of the liveness check.
    pub ping_path: String,
    /// The path of the readiness check.
    pub ready_path: String,
    /// Serves a `/robots.txt` that disallows everything.
    pub robots_txt: bool,
    /// Sends the provider's access token as `X-Forwarded-Access-Token`, or from `/auth` as `X-Auth-Request-Access-Token`.
    pub pass_access_token: bool,
    /// Sends backends the ID token as `Authorization: Bearer`, and never the client's own `Authorization`.
    pub pass_authorization_header: bool,
    /// `/auth` returns the ID token as `Authorization: Bearer`.
    pub set_authorization_header: bool,
    /// Sends backends the user as `Authorization: Basic`.
    pub pass_basic_auth: bool,
    /// `/auth` returns the user as `Authorization: Basic`.
    pub set_basic_auth: bool,
    /// The password for `pass_basic_auth` and `set_basic_auth`.
    basic_auth_password: Option<SecretSource>,
    #[serde(skip)]
    pub password: Option<SecretString>,
    /// Sends a verified email as `X-Forwarded-User`, and no `X-Forwarded-Email`. Entra ID needs the claim `xms_edov`.
    pub prefer_email_to_user: bool,
    /// `sign_in` goes straight to the provider.
    pub skip_provider_button: bool,
    /// Forwards an issuer's JWT, and any `Bearer` token that is not Doorward's. It is verified only if
    /// `X-Forwarded-Auth-Method` is `jwt`.
    pub pass_bearer_tokens: bool,
    /// Passes on a trusted proxy's `X-Real-IP` and `X-Forwarded-Port`, `-Prefix`, `-Scheme`, `-Server` and `-Ssl`.
    pub pass_proxy_headers: bool,
    /// Allows an auth request whose `X-Forwarded-Uri` matches a public route. The ingress must always set that header.
    pub trust_forwarded_uri: bool,
    /// For an ingress that sends auth requests to `/`: routes with a `name` answer with this 2xx status. Another path
    /// with no `X-Forwarded-Uri` is itself authorized.
    pub static_status: Option<u16>,
    /// With no `public_url`, browsers sign in on whichever host they asked for, with this scheme.
    pub callback_scheme: Option<Scheme>,
    /// As `return_hosts`, after a sign-out.
    pub sign_out_hosts: Vec<String>,
    /// Other hosts that `rd` may name after a sign-in. `.example.com` includes subdomains, and `:*` is any port.
    pub return_hosts: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    Http,
    Https,
}

impl Default for Oauth2Proxy {
    fn default() -> Self {
        Self {
            ping_path: "/ping".into(),
            ready_path: "/ready".into(),
            robots_txt: false,
            pass_access_token: false,
            pass_authorization_header: false,
            set_authorization_header: false,
            pass_basic_auth: false,
            set_basic_auth: false,
            basic_auth_password: None,
            password: None,
            prefer_email_to_user: false,
            skip_provider_button: false,
            pass_bearer_tokens: false,
            pass_proxy_headers: false,
            trust_forwarded_uri: false,
            static_status: None,
            callback_scheme: None,
            sign_out_hosts: Vec::new(),
            return_hosts: Vec::new(),
        }
    }
}

/// What the core does differently for `[oauth2_proxy]`, in the core's own terms.
#[derive(Default)]
pub struct Compatibility {
    /// Whether there is an `/auth`, which answers even when it is not told about the original request.
    pub answers_auth: bool,
    /// Whether any backend gets the provider's own tokens.
    pub passes_provider_tokens: bool,
    pub passes_bearer_tokens: bool,
    pub trusts_forwarded_uri: bool,
    pub static_status: Option<StatusCode>,
}

impl Oauth2Proxy {
    pub(super) fn check(&mut self, checker: &Checker) -> Result<Compatibility, Diagnostic> {
        let key = |key| format!("oauth2_proxy.{key}");
        self.password = self
            .basic_auth_password
            .as_ref()
            .map(|source| checker.secret(&key("basic_auth_password"), source))
            .transpose()?;
        if (self.pass_basic_auth || self.set_basic_auth) && self.password.is_none() {
            return Err(Diagnostic::new(
                "oauth2_proxy",
                "`basic_auth_password` is missing",
                "add the password that backends expect",
            ));
        }
        let status = |code| {
            let status = StatusCode::from_u16(code).ok().filter(StatusCode::is_success);
            status.ok_or_else(|| Diagnostic::new(key("static_status"), "this does not mean yes", "use 200 to 299"))
        };
        Ok(Compatibility {
            answers_auth: true,
            passes_provider_tokens: self.pass_access_token
                || self.pass_authorization_header
                || self.set_authorization_header,
            passes_bearer_tokens: self.pass_bearer_tokens,
            trusts_forwarded_uri: self.trust_forwarded_uri,
            static_status: self.static_status.map(status).transpose()?,
        })
    }
}
