//! People making their own accounts. The emailed link holds the account, sealed, and taking its name uses the link up.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::dead_link;
use super::{NewUser, User, Users};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::mail::{Email, Mailer};
use crate::platform::web::ReturnAddress;
use crate::policy::email_domain;

const REGISTER: &str = "purpose:registration";
const REGISTRATION_LIFE: Duration = Duration::from_secs(24 * 3600);

#[derive(Serialize, Deserialize)]
struct Registration {
    username: String,
    email: String,
    hash: String,
    until: Time,
    /// Where the user was going.
    return_to: Option<String>,
}

impl Users {
    /// Checks what can be checked without telling whether an account exists, and hashes the password.
    pub async fn prepare_registration(&self, new: NewUser, now: Time) -> Result<User, Refusal> {
        self.check_domain(new.email.as_deref().unwrap_or_default())?;
        // Otherwise a stranger could take a colleague's email as a name, and so stand in for it at sign-in.
        if new.username.as_str().contains('@')
            && !new.email.as_deref().is_some_and(|email| email.eq_ignore_ascii_case(new.username.as_str()))
        {
            return Err(Reason::BadRequest.says("A username with an @ must be your own email."));
        }
        self.prepare_user(new, now).await
    }

    pub fn check_domain(&self, email: &str) -> Result<(), Refusal> {
        let domains = self.registration_domains()?;
        let domain = email_domain(email).unwrap_or_default();
        if !domains.is_empty() && !domains.iter().any(|allowed| allowed.eq_ignore_ascii_case(domain)) {
            return Err(Reason::BadRequest.says(format!("Use an email address at {}.", domains.join(" or "))));
        }
        Ok(())
    }

    pub fn registration_domains(&self) -> Result<&[String], Refusal> {
        let settings = self.config.password_provider().and_then(|(_, settings)| settings.registration.as_deref());
        settings
            .ok_or_else(|| Reason::NotFound.says("Registration is turned off. Ask an administrator for an account."))
    }

    /// The caller must not wait for this, or the time would tell whether an account exists.
    pub async fn mail_registration(
        &self,
        user: User,
        to: &ReturnAddress,
        mailer: &Mailer,
        now: Time,
    ) -> Result<(), Refusal> {
        let username = &user.identity.subject;
        let email = user.identity.email().unwrap_or_default();
        if !self.may_mail(email, now).await? {
            return Ok(());
        }
        if let Some((_, owner)) = self.by_email(email).await? {
            mailer.post(email, &Email::AlreadyRegistered { username: &owner.identity.subject });
        } else if !self.may_register(username).await? {
            mailer.post(email, &Email::NameTaken { username });
        } else {
            let hash = user.password_hash.clone().unwrap_or_default();
            let registration = Registration {
                username: username.clone(),
                email: email.into(),
                hash,
                until: now + REGISTRATION_LIFE,
                return_to: Some(to.as_str().into()),
            };
            let token = self.records.sealer().seal_text(REGISTER, &registration)?;
            mailer.post(
                email,
                &Email::Verification {
                    username,
                    link: &format!("{}/register/confirm?token={token}", self.config.base_url),
                },
            );
        }
        Ok(())
    }

    /// A name with an `@` is the person's own email, so the provider's user who has it is the same person.
    async fn may_register(&self, username: &str) -> Result<bool, Refusal> {
        Ok(!self.name_is_taken(username).await?
            && (username.contains('@') || !self.is_a_providers_user(username).await?))
    }

    async fn open_registration(&self, token: &str, now: Time) -> Result<Registration, Refusal> {
        self.registration_domains()?;
        match self.records.sealer().open_text::<Registration>(REGISTER, token) {
            Some(found) if now < found.until && self.may_register(&found.username).await? => {
                self.check_domain(&found.email).map(|()| found)
            }
            _ => Err(dead_link()),
        }
    }

    /// A link's username and return address, whether or not it is still good.
    pub fn read_registration(&self, token: &str) -> Option<(String, Option<String>)> {
        let found = self.records.sealer().open_text::<Registration>(REGISTER, token)?;
        Some((found.username, found.return_to))
    }

    pub async fn registration_owner(&self, token: &str, now: Time) -> Result<String, Refusal> {
        Ok(self.open_registration(token, now).await?.username)
    }

    /// The password is asked for again. Otherwise a stranger could register someone's email, and that person's one
    /// click would give the stranger an account under it.
    pub async fn registered_user(&self, token: &str, password: &str, now: Time) -> Result<User, Refusal> {
        let registration = self.open_registration(token, now).await?;
        if !self.hasher.turn().await?.verify(password, Some(&registration.hash)).await? {
            return Err(Reason::BadRequest.says("That is not the password that you registered with."));
        }
        let username = registration.username.try_into().map_err(Refusal::internal)?;
        let mut user = User::local(&username, Some(&registration.email), Vec::new(), Some(registration.hash), now);
        user.set_email_verified(true);
        Ok(user)
    }
}
