//! HTML pages. They are rendered here, work without JavaScript, and load nothing from elsewhere.

mod app_consent;
mod app_reply;
mod consent;
pub mod console;
mod factors;
mod fields;
mod form;
mod form_error;
mod heading;
mod launcher;
pub mod lists;
mod message;
mod nav;
mod outcome;
mod sign_in;
mod token_form;
pub mod views;
mod whoami;

use askama::Template;
use axum::response::{Html, IntoResponse, Response};
use bytes::Bytes;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, LOCATION, REFERRER_POLICY, STRICT_TRANSPORT_SECURITY,
    X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

pub use app_consent::AppConsent;
pub use app_reply::AppReply;
pub use consent::{Consent, Decision, Question, answered_before, consent_given, device_code, terminal_refused};
pub use factors::{NewFactorPage, ProvePage, TotpOffer, TypedFactor, demand_link, recovery_codes};
pub use fields::Fields;
pub use form::Form;
pub use form_error::FormError;
pub use heading::Heading;
pub use launcher::{Tile, launcher};
pub use message::{Message, Way, move_on, refusal, signed_out, start_page};
pub use nav::{FOR_VISITORS, Nav, admin_pages};
pub use outcome::Outcome;
pub use sign_in::SignInPage;
pub use whoami::whoami;

use crate::platform::base::refusal::{Refusal, Remedy};
use crate::platform::web::SameSite;
use crate::platform::web::{ReturnAddress, Site, headers};

/// A content type and its bytes.
pub fn asset(site: &Site, name: &str) -> Option<(&'static str, Bytes)> {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    let (content_type, text) = match name {
        "style.css" => ("text/css; charset=utf-8", include_str!("assets/style.css")),
        "sign-in.js" => (SCRIPT, include_str!("assets/sign-in.js")),
        "form-post.js" => (SCRIPT, include_str!("assets/form-post.js")),
        "passkeys.js" => (SCRIPT, include_str!("assets/passkeys.js")),
        "passwords.js" => (SCRIPT, include_str!("assets/passwords.js")),
        "recovery-codes.js" => (SCRIPT, include_str!("assets/recovery-codes.js")),
        "console.js" => (SCRIPT, include_str!("assets/console.js")),
        "client.js" => (SCRIPT, include_str!("assets/client.js")),
        "logo" if site.logo.is_some() => return site.logo.clone(),
        "logo" => ("image/svg+xml", include_str!("assets/logo.svg")),
        _ => return None,
    };
    Some((content_type, text.into()))
}

// No `form-action`: browsers apply it to the redirects after a form too, and those go to providers.
const POLICY: &str =
    "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; base-uri 'none'; frame-ancestors 'none'";

/// The headers that everything Doorward itself answers carries.
pub fn protect(headers: &mut HeaderMap, site: &Site) {
    for (name, value) in [
        (CACHE_CONTROL, "no-store"),
        (CONTENT_SECURITY_POLICY, POLICY),
        // Keeps a link's secret out of `Referer`, and unlike `no-referrer` leaves our own forms their `Origin`.
        (REFERRER_POLICY, "strict-origin"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (X_FRAME_OPTIONS, "DENY"),
    ] {
        headers.entry(name).or_insert(HeaderValue::from_static(value));
    }
    if site.is_https {
        headers.entry(STRICT_TRANSPORT_SECURITY).or_insert(HeaderValue::from_static(headers::HSTS));
    }
}

/// For a refusal's page, which has only links.
pub fn allow_framing(headers: &mut HeaderMap) {
    headers.insert(CONTENT_SECURITY_POLICY, headers::value(POLICY.replace("; frame-ancestors 'none'", "")));
    headers.remove(X_FRAME_OPTIONS);
}

/// The path of one of Doorward's endpoints, with a return address.
pub fn link(site: &Site, endpoint: &str, return_to: &str) -> String {
    format!(
        "{}{endpoint}?rd={}",
        site.prefix,
        form_urlencoded::byte_serialize(return_to.as_bytes()).collect::<String>()
    )
}

/// The same, with no query where that would say nothing.
pub fn link_unless_root(site: &Site, endpoint: &str, return_to: &ReturnAddress) -> String {
    match return_to.as_str() {
        "/" => format!("{}{endpoint}", site.prefix),
        address => link(site, endpoint, address),
    }
}

/// The sign-in page, or the start of one provider's flow.
pub fn sign_in_address(
    site: &Site,
    provider: Option<&str>,
    return_to: &str,
    profile: Option<&str>,
    other_account: bool,
) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    let endpoint = provider.map_or("/login".into(), |name| format!("/login/{}", utf8_percent_encode(name, ESCAPED)));
    let profile = profile.filter(|name| !name.is_empty()).map(|name| format!("&profile={name}")).unwrap_or_default();
    link(site, &endpoint, return_to) + &profile + if other_account { "&other=1" } else { "" }
}

pub fn sign_in_link(site: &Site, return_to: &str) -> Remedy {
    Remedy::Link("Sign in", link(site, "/login", return_to).into())
}

pub fn other_account(site: &Site, return_to: &str) -> Remedy {
    Remedy::Link("Use another account", sign_in_address(site, None, return_to, None, true).into())
}

pub fn redirect(status: StatusCode, to: &str) -> Response {
    (status, [(LOCATION, headers::value(to))]).into_response()
}

/// Sends on a browser that has just been given its cookie. A strict cookie is not sent on redirects that began at another
/// site, so then the way leads through a page of ours.
pub fn after_sign_in(site: &Site, to: &str) -> Response {
    if site.same_site != SameSite::Strict {
        return redirect(StatusCode::SEE_OTHER, to);
    }
    move_on(site, to)
}

fn render(page: &impl Template) -> Response {
    page.render().map_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response(), |html| Html(html).into_response())
}

/// A form, perhaps shown again with the reason why it was refused. The refusal rides along for the log.
fn render_form(page: &impl Template, refusal: Option<Refusal>) -> Response {
    let mut response = render(page);
    if let Some(refusal) = refusal {
        *response.status_mut() = refusal.reason.status();
        response.headers_mut().extend(refusal.remedy.header());
        response.extensions_mut().insert(refusal);
    }
    response
}

#[derive(Template)]
#[template(path = "sign-out.html")]
struct SignOut<'a> {
    site: &'a Site,
    action: String,
    back: &'a str,
}

/// `action` is where the form goes, if not to `/logout`. `back` is the page that the user came from.
pub fn sign_out(site: &Site, action: Option<&str>, back: &ReturnAddress) -> Response {
    let action = action.map_or_else(|| link_unless_root(site, "/logout", back), Into::into);
    render(&SignOut { site, action, back: back.as_str() })
}
