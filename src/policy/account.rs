//! What a password account's name, email and password may be.

use serde::Deserialize;

const MIN_PASSWORD: usize = 8;
pub const MAX_PASSWORD: usize = 1024;

/// ASCII only, so that no two names look alike, and with no colon, so that none looks like another provider's user.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Username(String);

impl Username {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Username {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_allowed = |b: u8| b.is_ascii_alphanumeric() || b"._-+@".contains(&b);
        if text.len() <= 64 && text.starts_with(|c: char| c.is_ascii_alphanumeric()) && text.bytes().all(is_allowed) {
            return Ok(Self(text));
        }
        Err("A username has 1 to 64 characters (a-z, A-Z, digits and . _ - + @), and starts with a letter or digit."
            .into())
    }
}

pub fn check_password(password: &str) -> Result<(), String> {
    if password.chars().count() < MIN_PASSWORD || password.len() > MAX_PASSWORD {
        return Err(format!("A password has at least {MIN_PASSWORD} characters, and at most {MAX_PASSWORD} bytes."));
    }
    Ok(())
}

pub fn check_email(email: &str) -> Result<(), String> {
    let options = email_address::Options::default().without_display_text().without_domain_literal();
    let is_plain = email.len() <= 254 && !email.contains(|c: char| c.is_whitespace() || c.is_control() || c == '"');
    if is_plain && email_address::EmailAddress::parse_with_options(email, options).is_ok() {
        return Ok(());
    }
    Err("An email is an address such as ana@example.com, of at most 254 bytes.".into())
}
