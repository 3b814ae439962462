//! Keeps a password account from passing for someone else, by its username or by its email.

use super::{User, UserKey, Users};
use crate::platform::base::refusal::{Input, Reason, Refusal};
use crate::policy::{ADMIN, Caller};

fn conflict(detail: String) -> Result<(), Refusal> {
    Err(Reason::Conflict.says(detail))
}

impl Users {
    pub async fn check_names(&self, user: &User, maker: &Caller) -> Result<(), Refusal> {
        let username = &user.identity.subject;
        if username.contains('@') && self.by_email(username).await?.is_some_and(|(key, _)| key != user.key()) {
            return conflict(format!("The username {username} is another account's email."));
        }
        if !self.may_link_accounts(maker) && self.is_a_providers_user(username).await? {
            return conflict(format!(
                "{username} is a provider's user. Only an admin can give that name to an account."
            ));
        }
        match user.identity.email() {
            Some(email) => self.check_new_email(email, &user.key(), maker).await.map_err(|no| no.about(Input::Email)),
            None => Ok(()),
        }
    }

    pub(super) async fn check_new_email(&self, email: &str, owner: &UserKey, maker: &Caller) -> Result<(), Refusal> {
        if self.live(UserKey::local(email)).await?.is_some_and(|(key, _)| key != *owner) {
            return conflict(format!("The email {email} is another account's username."));
        }
        if !self.may_link_accounts(maker) && self.is_a_providers_user(email).await? {
            return conflict(format!("{email} is a provider's user. Only an admin can give that email to an account."));
        }
        Ok(())
    }

    /// Apps find their own accounts by a verified email, so whoever can vouch for one can be anyone there.
    pub(super) fn check_vouching(&self, email: Option<&str>, maker: &Caller) -> Result<(), Refusal> {
        if !self.may_link_accounts(maker) {
            return Err(Reason::Forbidden.says("Only an admin can mark an email as verified."));
        }
        match email {
            None | Some("") => Err(Reason::BadRequest.says("This user has no email to mark as verified.")),
            Some(_) => Ok(()),
        }
    }

    /// One person may have both kinds of account, but only an admin may say so: backends take them for the same.
    fn may_link_accounts(&self, maker: &Caller) -> bool {
        maker.may_give(&[ADMIN.into()], &self.config.roles).is_ok()
    }

    /// By id or by email. Someone whom the config or a directory names need not have signed in yet.
    pub(super) async fn is_a_providers_user(&self, name: &str) -> Result<bool, Refusal> {
        let admissions = self.config.providers.iter().filter_map(|provider| Some(&provider.external()?.admission));
        let mut admissions = admissions.chain(self.config.issuers.iter().map(|issuer| &issuer.admission));
        if admissions.any(|admission| admission.admit.emails.iter().any(|email| email.eq_ignore_ascii_case(name))) {
            return Ok(true);
        }
        let has_id = match self.find(name).await {
            Err(refusal) if refusal.is_fault() => return Err(refusal),
            found => found.is_ok_and(|(_, user)| user.provider.is_some()),
        };
        if has_id || (name.contains('@') && self.directory.has_email(name).await?) {
            return Ok(true);
        }
        self.is_in_a_directory(name).await
    }

    /// For whoever makes a password account: each directory that has a user of that name, or cannot say.
    pub async fn namesake_warnings(&self, username: &str) -> Vec<String> {
        let mut warnings = Vec::new();
        for provider in &self.config.providers {
            let Some(directory) = provider.search() else { continue };
            let name = &provider.name;
            let is_known = match directory.knows_username(username).await {
                Ok(false) if username.contains('@') => directory.knows_email(username).await,
                answer => answer,
            };
            warnings.extend(match is_known {
                Ok(false) => None,
                Ok(true) => Some(format!(
                    "The directory of the provider {name} also has a user called {username}. These are two separate \
                     accounts, and a sign-in that names no provider goes to this new one."
                )),
                Err(_) => {
                    Some(format!("The provider {name} could not be asked whether it has a user called {username}."))
                }
            });
        }
        warnings
    }

    async fn is_in_a_directory(&self, name: &str) -> Result<bool, Refusal> {
        for provider in &self.config.providers {
            let (Some(directory), Some(users)) = (provider.search(), provider.external()) else { continue };
            if name.contains('@') && directory.knows_email(name).await? {
                return Ok(true);
            }
            let is_id_a_username = users.admission.user_claim.as_deref() == Some("preferred_username");
            if let Some(username) = name.strip_prefix(&users.admission.user_prefix)
                && is_id_a_username
                && directory.knows_username(username).await?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
