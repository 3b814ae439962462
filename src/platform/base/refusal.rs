//! Every way to say no. One `Refusal` becomes the page, the JSON, the gRPC status and the log line.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// The kind of a refusal, which fixes its status and its stable code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    AuthRequired,
    AuthInvalid,
    AuthExpired,
    StepUpRequired,
    SecondFactorRequired,
    PasswordExpired,
    Forbidden,
    InsufficientScope,
    BadRequest,
    NotFound,
    MethodNotAllowed,
    RequestTimeout,
    Conflict,
    TooLarge,
    HeadTooLarge,
    RateLimited,
    Internal,
    Busy,
    UpstreamUnavailable,
    StoreUnavailable,
    ProviderUnavailable,
    UpstreamTimeout,
}

/// Whose fault a refusal is. Only the client's says anything about the caller; the others are worth trying again.
#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    Client,
    Doorward,
    Load,
    Store,
    Provider,
    Upstream,
}

impl Reason {
    /// The HTTP status, the code in JSON and logs, and the gRPC status.
    fn wire(self) -> (StatusCode, &'static str, u16) {
        match self {
            Self::AuthRequired => (StatusCode::UNAUTHORIZED, "auth_required", 16),
            Self::AuthInvalid => (StatusCode::UNAUTHORIZED, "auth_invalid", 16),
            Self::AuthExpired => (StatusCode::UNAUTHORIZED, "auth_expired", 16),
            Self::StepUpRequired => (StatusCode::UNAUTHORIZED, "step_up_required", 16),
            Self::SecondFactorRequired => (StatusCode::UNAUTHORIZED, "second_factor_required", 16),
            Self::PasswordExpired => (StatusCode::FORBIDDEN, "password_expired", 7),
            Self::Forbidden => (StatusCode::FORBIDDEN, "auth_forbidden", 7),
            Self::InsufficientScope => (StatusCode::FORBIDDEN, "insufficient_scope", 7),
            Self::BadRequest => (StatusCode::BAD_REQUEST, "bad_request", 3),
            Self::NotFound => (StatusCode::NOT_FOUND, "not_found", 12),
            Self::MethodNotAllowed => (StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", 12),
            Self::RequestTimeout => (StatusCode::REQUEST_TIMEOUT, "request_timeout", 4),
            Self::Conflict => (StatusCode::CONFLICT, "conflict", 6),
            Self::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "too_large", 8),
            Self::HeadTooLarge => (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "too_large", 8),
            Self::RateLimited => (StatusCode::TOO_MANY_REQUESTS, "rate_limited", 8),
            Self::Internal => (StatusCode::INTERNAL_SERVER_ERROR, "internal", 13),
            Self::Busy => (StatusCode::SERVICE_UNAVAILABLE, "busy", 14),
            Self::UpstreamUnavailable => (StatusCode::BAD_GATEWAY, "upstream_unavailable", 14),
            Self::StoreUnavailable => (StatusCode::SERVICE_UNAVAILABLE, "store_unavailable", 14),
            Self::ProviderUnavailable => (StatusCode::SERVICE_UNAVAILABLE, "provider_unavailable", 14),
            Self::UpstreamTimeout => (StatusCode::GATEWAY_TIMEOUT, "upstream_timeout", 4),
        }
    }

    pub fn fault(self) -> Fault {
        match self {
            Self::Internal => Fault::Doorward,
            Self::Busy => Fault::Load,
            Self::StoreUnavailable => Fault::Store,
            Self::ProviderUnavailable => Fault::Provider,
            Self::UpstreamUnavailable | Self::UpstreamTimeout => Fault::Upstream,
            _ => Fault::Client,
        }
    }

    pub fn status(self) -> StatusCode {
        self.wire().0
    }

    pub fn code(self) -> &'static str {
        self.wire().1
    }

    /// A refusal of this kind, with the sentence that the client reads.
    pub fn says(self, detail: impl Into<Cow<'static, str>>) -> Refusal {
        Refusal {
            reason: self,
            detail: detail.into(),
            cause: None,
            remedy: Remedy::None,
            is_audited: false,
            account: None,
            input: None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub reason: Reason,
    pub detail: Cow<'static, str>,
    /// For the log and the audit trail, in place of `detail`: it may name configuration, or say whether a user exists.
    /// A denial whose `detail` says "you" needs one.
    pub cause: Option<Box<str>>,
    pub remedy: Remedy,
    /// Whether it is in the audit trail already, as something other than a denial.
    pub is_audited: bool,
    /// For the audit trail: the id of the user whose sign-in or credential was refused, if that is known.
    pub account: Option<Box<str>>,
    /// Which of the request's values it is about, so that a form can say it beside that field.
    pub input: Option<Input>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Input {
    Name,
    Username,
    Email,
    Roles,
    Scopes,
    Lifetime,
    CurrentPassword,
    NewPassword,
    /// What must be typed before a step that cannot be undone.
    Confirmation,
}

/// What the client can do about a refusal.
#[derive(Clone, Debug, PartialEq)]
pub enum Remedy {
    None,
    Wait(Duration),
    /// A browser that is navigating is sent to sign in.
    SignIn,
    /// A browser that is navigating is sent to prove more, and a program is told what.
    StepUp(Demand),
    /// The scope that a token lacks.
    Scope(Box<str>),
    /// A client with a Kerberos ticket is asked for it.
    Negotiate,
    /// The methods that the endpoint does take.
    Methods(HeaderValue),
    /// A page offers this label as a link to this address.
    Link(&'static str, Box<str>),
}

/// How well, and how lately, a caller must have proved who they are.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Demand {
    pub require: Option<Requirement>,
    pub max_age: Option<Duration>,
}

/// The stronger is the greater.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Deserialize, schemars::JsonSchema, clap::ValueEnum,
)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum Requirement {
    SecondFactor,
    Passkey,
}

impl Requirement {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::SecondFactor => "second_factor",
            Self::Passkey => "passkey",
        }
    }
}

impl Remedy {
    pub fn header(&self) -> Option<(HeaderName, HeaderValue)> {
        match self {
            Self::Wait(wait) => Some((http::header::RETRY_AFTER, (wait.as_secs() + 1).into())),
            Self::Methods(methods) => Some((http::header::ALLOW, methods.clone())),
            Self::Negotiate => Some((http::header::WWW_AUTHENTICATE, HeaderValue::from_static("Negotiate"))),
            Self::None | Self::SignIn | Self::StepUp(_) | Self::Scope(_) | Self::Link(..) => None,
        }
    }
}

impl Refusal {
    pub fn because(mut self, cause: impl fmt::Display) -> Self {
        self.cause = Some(cause.to_string().into());
        self
    }

    pub fn for_user(self, user: &str) -> Self {
        Self { account: Some(user.into()), ..self }
    }

    pub fn rate_limited(detail: &'static str, wait: Duration) -> Self {
        Reason::RateLimited.says(detail).with(Remedy::Wait(wait))
    }

    pub fn with(self, remedy: Remedy) -> Self {
        Self { remedy, ..self }
    }

    /// An input that a deeper check has named stays.
    pub fn about(self, input: Input) -> Self {
        Self { input: self.input.or(Some(input)), ..self }
    }

    pub fn sign_in_required() -> Self {
        Reason::AuthRequired.says("Sign in, or send a token.").with(Remedy::SignIn)
    }

    pub fn expired() -> Self {
        Reason::AuthExpired.says("This token has expired.")
    }

    pub fn other_audience() -> Self {
        Reason::AuthInvalid.says("This token was issued for another app or server.")
    }

    /// `kind` is "role" or "permission".
    pub fn lacks(kind: &str, name: &str) -> Self {
        Reason::Forbidden
            .says(format!("This needs the {kind} {name}, which you do not have."))
            .because(format!("this needs the {kind} {name}, which the caller does not have"))
    }

    pub fn cross_origin(origin: &str) -> Self {
        Reason::Forbidden.says("A page on another site made this request, and it may not use your session.").because(
            format!("cross-origin request from \"{origin:.200}\"; to allow that on a route, list it in `origins`"),
        )
    }

    pub fn grpc_headers(&self) -> HeaderMap {
        const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
        let message = HeaderValue::try_from(utf8_percent_encode(&self.detail, ESCAPED).to_string());
        let status = (HeaderName::from_static("grpc-status"), self.reason.wire().2.into());
        message.into_iter().map(|text| (HeaderName::from_static("grpc-message"), text)).chain([status]).collect()
    }

    pub fn provider_unavailable(cause: impl fmt::Display) -> Self {
        Reason::ProviderUnavailable
            .says("The sign-in provider cannot be used right now. Try again shortly.")
            .because(cause)
    }

    pub fn internal(cause: impl fmt::Display) -> Self {
        Reason::Internal.says("Doorward could not complete this request. Its log says why.").because(cause)
    }

    /// A request with no credential at all is no denial: that is how every visit starts.
    pub fn is_unrecorded_denial(&self) -> bool {
        matches!(self.reason, Reason::AuthInvalid | Reason::Forbidden | Reason::InsufficientScope) && !self.is_audited
    }

    /// Whether the fault is ours or a dependency's, so that nothing was learnt about the caller.
    pub fn is_fault(&self) -> bool {
        self.reason.fault() != Fault::Client
    }
}

/// The fullest explanation, for logs.
impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.cause.as_deref().unwrap_or(&self.detail))
    }
}

impl std::error::Error for Refusal {}

/// An error with all its sources. Network libraries keep the useful part ("connection refused") at the bottom.
pub fn with_sources(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for source in std::iter::successors(error.source(), |error| error.source()) {
        let part = source.to_string();
        if !text.contains(&part) {
            text = format!("{text}: {part}");
        }
    }
    text
}
