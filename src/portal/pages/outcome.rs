//! What came of a form on the account and admin pages, in the words of a page.

use super::{Fields, FormError};
use crate::platform::base::refusal::{Input, Reason, Refusal};

/// It is shown above the page.
#[derive(Default)]
pub struct Outcome {
    pub(super) text: String,
    /// Something is still to be done, so it must not look like success.
    pub(super) needs_attention: bool,
    /// Each with a label, and a button that copies it.
    pub(super) secrets: Vec<(&'static str, String)>,
    pub(super) warnings: Vec<String>,
    pub(super) error: FormError,
    /// The form, if it was not carried out. The page shows it as it was filled in.
    pub typed: Fields,
}

impl Outcome {
    pub fn done(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    pub fn with_secret(mut self, label: &'static str, secret: impl Into<Option<String>>) -> Self {
        self.secrets.extend(secret.into().map(|secret| (label, secret)));
        self
    }

    pub fn with_warnings(self, warnings: Vec<String>) -> Self {
        Self { warnings, ..self }
    }

    pub fn needing_attention(self) -> Self {
        Self { needs_attention: true, ..self }
    }

    pub fn interrupted(form: Fields) -> Self {
        let text = "Nothing has changed yet: you were first asked to confirm that it is you. Press the button again.";
        Self { typed: form, ..Self::done(text).needing_attention() }
    }

    pub fn refused(refusal: Refusal, form: Fields) -> Self {
        let words = plain_words(&refusal, form.kind());
        let mut error = match refusal.input {
            Some(input) => FormError::at(field_of(input, form.kind()), refusal),
            None => FormError::general(refusal),
        };
        if let Some(words) = words {
            error.text = words.into();
        }
        Self { error, typed: form.without_passwords(), ..Self::default() }
    }
}

fn field_of(input: Input, form: &str) -> &'static str {
    match input {
        Input::Name if form == "add-secret" => "secret_name",
        Input::Name => "name",
        Input::Username => "username",
        Input::Email => "email",
        Input::Roles => "roles",
        Input::Scopes => "scopes",
        Input::Lifetime => "expires_in",
        Input::CurrentPassword => "current",
        Input::NewPassword => "new",
        Input::Confirmation if form == "reset-compromised" => "confirm_reset",
        Input::Confirmation => "confirm",
    }
}

/// The API's messages name JSON fields, which a form does not show.
fn plain_words(refusal: &Refusal, form: &str) -> Option<&'static str> {
    let names_json = refusal.detail.contains('`');
    Some(match refusal.input.filter(|_| refusal.reason == Reason::BadRequest) {
        Some(Input::Name) if form == "create-service-account" => {
            "Enter a name of up to 64 lower-case letters, digits, hyphens or underscores."
        }
        Some(Input::Name) => "Enter a name of up to 100 characters, on one line.",
        Some(Input::Email) => "Enter an email address such as ana@example.com.",
        Some(Input::Roles) => "One of those roles no longer exists. Choose from the roles that are shown.",
        Some(Input::Scopes) if names_json => "Tick fewer of these: a token can have 100 at most.",
        Some(Input::Lifetime) => "A token cannot last that long here. Choose from the list.",
        _ => return None,
    })
}
