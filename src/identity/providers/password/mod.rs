//! Password accounts. The built-in authority keeps them and checks their passwords, under these settings.

use std::time::Duration;

use async_trait::async_trait;
use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::Kind;
use super::protocol::{ExternalUsers, Protocol};
use crate::config::parser::{Diagnostic, Period, SecretSource, Section};
use crate::platform::base::refusal::Refusal;
use crate::policy::{PasswordPolicy, Username, check_email};

pub(super) const KIND: Kind = Kind { name: "password", label: "password", keys: &[Settings::json_schema], build };

#[derive(Deserialize, JsonSchema)]
struct Settings {
    /// The first admin.
    admin: Option<FirstAdmin>,
    /// The cost of an Argon2id hash. A hash with another cost is replaced at the user's next sign-in.
    #[serde(default)]
    argon2: Argon2,
    /// The rules for new passwords.
    #[serde(default)]
    policy: PasswordPolicy,
    /// Lets people create their own accounts. It needs `[smtp]`.
    #[serde(default)]
    registration: bool,
    /// The email domains that may register, without their subdomains; by default any. Removing one also stops its links.
    #[serde(default)]
    registration_domains: Vec<String>,
    /// How long a password is valid after it is set or imported.
    password_lifetime: Option<Period>,
    /// How long a reset link is valid.
    #[serde(default = "Period::of_seconds::<3600>")]
    reset_lifetime: Period,
    /// How long an invitation link is valid.
    #[serde(default = "Period::of_seconds::<{ 7 * 86_400 }>")]
    invitation_lifetime: Period,
}

pub struct AccountSettings {
    pub admin: Option<ConfiguredAdmin>,
    pub argon2: argon2::Params,
    pub policy: PasswordPolicy,
    pub expires: Option<Duration>,
    pub reset_lifetime: Duration,
    pub invitation_lifetime: Duration,
    /// The email domains that may register, or none for any. `None` when registration is off.
    pub registration: Option<Vec<String>>,
}

pub struct ConfiguredAdmin {
    pub username: Username,
    pub password: SecretString,
    pub email: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct FirstAdmin {
    /// Their username.
    username: String,
    /// Their first password.
    password: SecretSource,
    /// Their email address.
    email: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Argon2 {
    /// The memory for one hash, up to 4096.
    memory_mib: u32,
    /// The passes over that memory, up to 64.
    passes: u32,
    /// The degree of parallelism, up to 64.
    lanes: u32,
}

impl Default for Argon2 {
    fn default() -> Self {
        Self { memory_mib: 64, passes: 1, lanes: 4 }
    }
}

fn build(section: &mut Section<'_>) -> Result<Box<dyn Protocol>, Diagnostic> {
    section.expect_secret("admin.password");
    let settings: Settings = section.read()?;
    let Argon2 { memory_mib, passes, lanes } = settings.argon2;
    let argon2 = argon2::Params::new(memory_mib.saturating_mul(1024), passes, lanes, None).ok();
    let argon2 = argon2.filter(|_| memory_mib <= 4096 && passes <= 64 && lanes <= 64).ok_or_else(|| {
        let fix = "use 1 to 4096 for `memory_mib`, and 1 to 64 for `passes` and `lanes`";
        section.error("argon2", "these costs are out of range", fix)
    })?;
    let policy = settings.policy;
    if !(1..=256).contains(&policy.min_length) {
        return Err(section.error("policy.min_length", "this is out of range", "use 1 to 256"));
    }
    let wrong = |key: &str, cause| section.error(&format!("admin.{key}"), cause, format!("choose another {key}"));
    let admin = settings.admin.map(|admin| {
        let username = Username::try_from(admin.username).map_err(|cause| wrong("username", cause))?;
        let password = section.checker.secret(&section.key("admin.password"), &admin.password)?;
        policy.check(password.expose_secret()).map_err(|cause| wrong("password", cause))?;
        admin.email.as_deref().map(check_email).transpose().map_err(|cause| wrong("email", cause))?;
        Ok(ConfiguredAdmin { username, password, email: admin.email })
    });
    let registration = settings.registration.then_some(settings.registration_domains);
    if registration.as_ref().is_some_and(Vec::is_empty) {
        section.warn("registration", "anyone with an email address can get in", "set `registration_domains`");
    }
    Ok(Box::new(AccountSettings {
        admin: admin.transpose()?,
        argon2,
        policy,
        expires: settings.password_lifetime.map(|Period(life)| life),
        reset_lifetime: settings.reset_lifetime.0,
        invitation_lifetime: settings.invitation_lifetime.0,
        registration,
    }))
}

#[async_trait]
impl Protocol for AccountSettings {
    fn external(&self) -> Option<&ExternalUsers> {
        None
    }

    fn accounts(&self) -> Option<&AccountSettings> {
        Some(self)
    }

    async fn check_online(&self, _: &str) -> Result<Option<String>, Refusal> {
        Ok(None)
    }
}
