//! What a password account's name, email and password may be.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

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

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum CharacterKind {
    Lower,
    Upper,
    Digit,
    Symbol,
}

impl CharacterKind {
    fn name_and_test(self) -> (&'static str, fn(char) -> bool) {
        match self {
            Self::Lower => ("a lower-case letter", char::is_lowercase),
            Self::Upper => ("an upper-case letter", char::is_uppercase),
            Self::Digit => ("a digit", char::is_numeric),
            Self::Symbol => ("a symbol", |c| !c.is_alphanumeric()),
        }
    }
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PasswordPolicy {
    /// The fewest characters, from 1 to 256.
    pub min_length: usize,
    /// The kinds of character that it must have. A space counts as a symbol.
    require: Vec<CharacterKind>,
}

impl Default for PasswordPolicy {
    fn default() -> Self {
        Self { min_length: 8, require: Vec::new() }
    }
}

impl PasswordPolicy {
    /// Such as "at least 12 characters, with a digit".
    pub fn describe(&self) -> String {
        let kinds: Vec<_> = self.require.iter().map(|kind| kind.name_and_test().0).collect();
        format!(
            "at least {} characters{}{}",
            self.min_length,
            if kinds.is_empty() { "" } else { ", with " },
            kinds.join(" and ")
        )
    }

    pub fn check(&self, password: &str) -> Result<(), String> {
        if password.len() > MAX_PASSWORD {
            return Err(format!("A password has at most {MAX_PASSWORD} bytes."));
        }
        let is_good = password.chars().count() >= self.min_length
            && self.require.iter().all(|kind| password.contains(kind.name_and_test().1));
        is_good.then_some(()).ok_or_else(|| format!("A password has {}.", self.describe()))
    }
}

pub fn check_email(email: &str) -> Result<(), String> {
    let options = email_address::Options::default().without_display_text().without_domain_literal();
    let is_plain = email.len() <= 254 && !email.contains(|c: char| c.is_whitespace() || c.is_control() || c == '"');
    if is_plain && email_address::EmailAddress::parse_with_options(email, options).is_ok() {
        return Ok(());
    }
    Err("An email is an address such as ana@example.com, of at most 254 bytes.".into())
}

/// The domain that an address's mail goes to. `None` for anything that a mail server might send elsewhere: a second
/// `@`, quotes, the old routing signs, or an encoded word.
pub fn email_domain(email: &str) -> Option<&str> {
    let (local, domain) = check_email(email).ok().and(email.split_once('@'))?;
    (!local.contains(['%', '!']) && !local.contains("=?") && !domain.contains('@')).then_some(domain)
}

#[cfg(test)]
mod tests {
    use super::email_domain;

    #[test]
    fn only_a_plain_address_has_a_domain() {
        for email in ["x@example.com", "o'brien+ci@example.com", "zoë@example.com", "a_b.test#EXT#@example.com"] {
            assert_eq!(email_domain(email), Some("example.com"), "{email}");
        }
        for local in [
            "x@other.test",
            "\"x@other.test\"",
            "x%other.test",
            "other.test!x",
            "=?utf-8?q?x=40other.test=3e?=",
            "<x@other.test> y",
            "x@other.test,y",
            "x(@other.test)",
            "x\n",
            "",
        ] {
            assert_eq!(email_domain(&format!("{local}@example.com")), None, "{local}");
        }
    }
}
