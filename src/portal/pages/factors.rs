//! The pages that ask for a second factor or a fresh proof, add a factor, and show recovery codes.

use askama::Template;
use axum::response::Response;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use qrcode::QrCode;
use qrcode::render::svg;

use super::{FormError, link, render};
use crate::identity::authority::PasskeyPrompt;
use crate::platform::base::refusal::Demand;
use crate::platform::web::Site;

/// The path of a page that has a user meet `demand`, and then go on to `return_to`.
pub fn demand_link(site: &Site, endpoint: &str, demand: Demand, return_to: &str) -> String {
    let require = demand.require.map(|require| format!("&require={}", require.as_str()));
    let max_age = demand.max_age.map(|age| format!("&max_age={}", age.as_secs()));
    [Some(link(site, endpoint, return_to)), require, max_age].into_iter().flatten().collect()
}

#[derive(Template)]
#[template(path = "prove.html")]
pub struct ProvePage<'a> {
    pub site: &'a Site,
    pub user: &'a str,
    /// The label of the field for a code, if one will do.
    pub code: Option<&'static str>,
    pub passkey: Option<PasskeyPrompt>,
    /// Why a passkey that the user has cannot be asked for here.
    pub passkey_obstacle: Option<String>,
    pub takes_password: bool,
    /// A link's label and address.
    pub other_way: Option<(String, String)>,
    pub cancel: &'a str,
    pub error: FormError,
}

impl ProvePage<'_> {
    pub fn show(self) -> Response {
        self.error.render(&self)
    }
}

pub struct TotpOffer {
    pub uri: String,
    pub key: String,
    /// The same, for the form to send back.
    pub sealed: String,
}

impl TotpOffer {
    /// Dark on light in either colour scheme, or some cameras could not read it.
    fn image(&self) -> String {
        let image = QrCode::new(&self.uri).map(|code| code.render::<svg::Color<'_>>().build()).unwrap_or_default();
        image.split_once("?>").map_or(&*image, |(_, element)| element).into()
    }

    fn grouped_key(&self) -> String {
        self.key.as_bytes().chunks(4).map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ")
    }
}

/// What was in the page's forms when one of them was refused.
#[derive(Default)]
pub struct TypedFactor {
    pub app_name: String,
    pub passkey_name: String,
    pub ends_other_sessions: bool,
}

#[derive(Template)]
#[template(path = "new-factor.html")]
pub struct NewFactorPage<'a> {
    pub site: &'a Site,
    pub intro: &'static str,
    pub totp: Option<TotpOffer>,
    /// Or why none can be added here.
    pub passkey: Result<PasskeyPrompt, String>,
    pub is_first: bool,
    pub typed: TypedFactor,
    pub other_way: Option<(String, String)>,
    pub cancel: &'a str,
    pub error: FormError,
}

impl NewFactorPage<'_> {
    pub fn show(self) -> Response {
        self.error.render(&self)
    }
}

#[derive(Template)]
#[template(path = "recovery-codes.html")]
struct RecoveryCodes<'a> {
    site: &'a Site,
    user: &'a str,
    codes: &'a [String],
    next: &'a str,
}

impl RecoveryCodes<'_> {
    /// The file is in the link itself, since the codes are not stored.
    fn download_address(&self) -> String {
        let heading = format!("Recovery codes of {} at {} ({})", self.user, self.site.name, self.site.origin);
        let text = format!("{heading}\nEach works once.\n\n{}\n", self.codes.join("\n"));
        format!("data:text/plain;charset=utf-8,{}", utf8_percent_encode(&text, NON_ALPHANUMERIC))
    }
}

pub fn recovery_codes(site: &Site, user: &str, codes: &[String], next: &str) -> Response {
    render(&RecoveryCodes { site, user, codes, next })
}
