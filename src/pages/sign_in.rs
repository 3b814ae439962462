//! The sign-in page, and the form that creates the first admin.

use askama::Template;
use axum::response::Response;

use super::{link, render, render_form};
use crate::config::{Config, Site};
use crate::login::ReturnAddress;
use crate::refusal::Refusal;

#[derive(Template)]
#[template(path = "sign-in.html")]
pub struct SignIn<'a> {
    site: &'a Site,
    return_to: ReturnAddress,
    /// Each OAuth provider's label and link.
    providers: Vec<(&'a str, String)>,
    has_passwords: bool,
    is_moving_on: bool,
    username: &'a str,
    error: Option<String>,
}

impl<'a> SignIn<'a> {
    pub fn new(config: &'a Config, return_to: ReturnAddress, other_account: bool) -> Self {
        let other = if other_account { "&other=1" } else { "" };
        let start = |name: &str| link(&config.site, &format!("/login/{name}"), return_to.as_str()) + other;
        let oauth = config.providers.iter().filter(|provider| provider.oauth().is_some());
        Self {
            site: &config.site,
            providers: oauth.map(|provider| (provider.label.as_str(), start(&provider.name))).collect(),
            has_passwords: config.password_provider().is_some(),
            is_moving_on: false,
            username: "",
            error: None,
            return_to,
        }
    }

    pub fn show(self) -> Response {
        render(&self)
    }

    /// Goes on to the only provider by itself.
    pub fn moving_on(self) -> Response {
        render(&Self { is_moving_on: true, ..self })
    }

    pub fn again(self, username: &'a str, refusal: Refusal) -> Response {
        render_form(&Self { username, error: Some(refusal.detail.to_string()), ..self }, Some(refusal))
    }
}

#[derive(Template)]
#[template(path = "setup.html")]
struct Setup<'a> {
    site: &'a Site,
    token: &'a str,
    username: &'a str,
    error: Option<String>,
}

pub fn setup(site: &Site, token: &str, username: &str, refusal: Option<Refusal>) -> Response {
    render_form(
        &Setup { site, token, username, error: refusal.as_ref().map(|refusal| refusal.detail.to_string()) },
        refusal,
    )
}
