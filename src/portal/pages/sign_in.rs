//! The sign-in page.

use askama::Template;
use axum::response::Response;

use super::{FormError, link_unless_root, sign_in_address};
use crate::config::Config;
use crate::identity::authority::PasskeyPrompt;
use crate::identity::providers::Provider;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::{ReturnAddress, Site};

#[derive(Template)]
#[template(path = "sign-in.html")]
pub struct SignInPage<'a> {
    site: &'a Site,
    return_to: ReturnAddress,
    /// Each provider's label and name.
    providers: Vec<(String, String)>,
    other_account: bool,
    has_passwords: bool,
    /// Each one's label and name, when there is more than one kind of password.
    realms: Vec<(String, &'a str)>,
    profiles: Vec<&'a str>,
    profile: &'a str,
    /// Whether the chosen profile's name alone is enough from here.
    is_local: bool,
    can_reset: bool,
    can_register: bool,
    /// Whether the first admin has yet to be created.
    pub needs_setup: bool,
    pub passkey: Option<PasskeyPrompt>,
    is_moving_on: bool,
    pub username: String,
    /// Which of `realms` is chosen.
    pub realm: String,
    /// Who is signed in already, and may go on as they are.
    pub user: Option<String>,
    error: FormError,
}

/// A provider with no `label` has its name from the config, which may mean little to its users.
fn realm_label(provider: &Provider, site: &Site) -> String {
    if provider.label != provider.name {
        return provider.label.clone();
    }
    if provider.accounts().is_some() {
        return format!("{} account", site.name);
    }
    let mut words = provider.name.replace(['-', '_'], " ");
    if let Some(first) = words.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    words
}

impl<'a> SignInPage<'a> {
    pub fn new(
        config: &'a Config,
        providers: Vec<(String, String)>,
        has_passwords: bool,
        return_to: ReturnAddress,
        other_account: bool,
    ) -> Self {
        let local = config.password_provider().map(|(_, settings)| settings);
        let can_reset = local.is_some() && config.smtp.is_some();
        let can_register = local.is_some_and(|accounts| accounts.registration.is_some());
        let mut realms: Vec<_> = config
            .providers_as_written()
            .filter(|provider| provider.takes_passwords())
            .map(|provider| (realm_label(provider, &config.site), provider.name.as_str()))
            .collect();
        if realms.len() == 1 {
            realms.clear();
        }
        Self {
            site: &config.site,
            realms,
            profiles: config.profiles.iter().map(|profile| profile.name.as_str()).collect(),
            profile: "",
            is_local: false,
            can_reset,
            can_register,
            return_to,
            providers,
            other_account,
            has_passwords,
            needs_setup: false,
            passkey: None,
            is_moving_on: false,
            username: String::new(),
            realm: String::new(),
            user: None,
            error: FormError::default(),
        }
    }

    fn address(&self, provider: &str) -> String {
        sign_in_address(self.site, Some(provider), self.return_to.as_str(), Some(self.profile), self.other_account)
    }

    fn link_to(&self, endpoint: &str) -> String {
        link_unless_root(self.site, endpoint, &self.return_to)
    }

    fn with(&self, profile: &str) -> String {
        sign_in_address(self.site, None, self.return_to.as_str(), Some(profile), self.other_account)
    }

    pub fn with_profile(self, profile: Option<&'a str>, is_local: bool) -> Self {
        Self { profile: profile.unwrap_or_default(), is_local, ..self }
    }

    /// When there is nothing to choose.
    pub fn only_provider(&self) -> Option<&str> {
        match self.providers.as_slice() {
            [(_, name)] if !self.has_passwords && self.profiles.is_empty() => Some(name),
            _ => None,
        }
    }

    pub fn show(self) -> Response {
        self.error.render(&self)
    }

    /// Goes on to the only provider by itself.
    pub fn moving_on(self) -> Response {
        Self { is_moving_on: true, ..self }.show()
    }

    /// `username` is empty unless it was a password that was refused.
    pub fn again(self, username: &str, mut refusal: Refusal) -> Response {
        let is_wrong_password = refusal.reason == Reason::AuthInvalid && !username.is_empty() && self.has_passwords;
        let chosen = self.realms.iter().find(|(_, name)| *name == self.realm);
        if let Some((label, _)) = chosen.filter(|_| is_wrong_password) {
            refusal.detail = format!("{} Check too that “{label}” is the right choice above.", refusal.detail).into();
        }
        let error = if is_wrong_password { FormError::at("password", refusal) } else { FormError::general(refusal) };
        Self { username: username.into(), error, ..self }.show()
    }
}
