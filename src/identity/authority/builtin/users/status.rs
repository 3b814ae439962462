//! Whether a user can get in, and if not, why.

use serde::Serialize;
use utoipa::ToSchema;

use super::User;
use crate::config::Settings;

const MAX_REASON: usize = 300;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = UserStatus)]
pub enum Status {
    Active,
    /// A password account that has never had a password.
    Invited,
    /// By an admin.
    Disabled,
    /// Their provider or the config keeps them out, or their password was voided.
    Suspended,
}

impl User {
    pub fn status(&self, config: &Settings) -> Status {
        if self.disabled {
            Status::Disabled
        } else if self.why_suspended(config).is_some() {
            Status::Suspended
        } else if self.is_invited() {
            Status::Invited
        } else {
            Status::Active
        }
    }

    pub fn is_invited(&self) -> bool {
        self.lacks_password() && self.password_set_at == self.created_at
    }

    fn lacks_password(&self) -> bool {
        self.provider.is_none() && self.password_hash.is_none()
    }

    /// Their provider has refused them, and has not confirmed them since.
    pub fn is_refused(&self) -> bool {
        self.provider.is_some() && !self.is_service_account() && self.confirmed_at.is_none()
    }

    pub(super) fn refused(self, why: &str) -> Self {
        Self { confirmed_at: None, refusal: Some(why.chars().take(MAX_REASON).collect()), ..self }
    }

    /// In words for an admin.
    pub fn why_suspended(&self, config: &Settings) -> Option<String> {
        if self.is_service_account() {
            return None;
        }
        if self.provider.is_none() {
            let why = match config.password_provider() {
                None => Some("The config has no password accounts any more."),
                Some(_) if self.lacks_password() && !self.is_invited() => {
                    Some("The account was reset as compromised, and has no new password yet.")
                }
                Some(_) => None,
            };
            return why.map(Into::into);
        }
        let Some(admission) = self.admission(config) else {
            return Some("Their provider is no longer in the config.".into());
        };
        if self.is_refused() {
            let cause = self.refusal.as_ref().map(|cause| format!(" ({cause})")).unwrap_or_default();
            return Some(format!("They were refused when their provider was last asked{cause}."));
        }
        admission.admit(&self.identity).err().map(|refusal| format!("The config no longer admits them ({refusal})."))
    }
}
