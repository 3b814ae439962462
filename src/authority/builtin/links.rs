//! Links that let someone choose a password: a reset, an invitation, a registration, and an admin's way back in.
//!
//! A link is sealed and stores nothing. What it does makes it useless: a reset moves its user's epoch on, and a
//! registration takes its name.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Builtin, NewUser, User, UserKey};
use crate::authority::Proven;
use crate::authority::lockout::Lockout;
use crate::config::Site;
use crate::keys::{self, Sealer};
use crate::mail::{Letter, Mailer};
use crate::policy::{ADMIN, Username};
use crate::refusal::{Reason, Refusal};
use crate::store::{Record, Spent};
use crate::time::Time;

const RESET: &str = "purpose:password-link";
const REGISTER: &str = "purpose:registration";
const REGISTRATION_LIFE: Duration = Duration::from_secs(24 * 3600);
const RECOVERY_LIFE: Duration = Duration::from_secs(15 * 60);
const EMAILS_A_WINDOW: u32 = 3;
const WINDOW: Duration = Duration::from_secs(15 * 60);

#[derive(Serialize, Deserialize)]
struct PasswordLink {
    username: String,
    until: Time,
    right: Right,
}

#[derive(Serialize, Deserialize)]
enum Right {
    /// Good while the account's password and email stay as they were.
    Reset { epoch: u32, email: Option<String> },
    /// Made with the master secret alone. It creates or enables the account, and makes it an admin.
    Recover { nonce: String },
}

#[derive(Serialize, Deserialize)]
struct Registration {
    username: String,
    email: String,
    hash: String,
    until: Time,
}

/// How many emails strangers have had sent to one address.
#[derive(Serialize, Deserialize)]
struct Mailed(u32, Time);

impl Record for Mailed {
    const KIND: &'static str = "mailed";

    fn expires_at(&self) -> Option<Time> {
        Some(self.1)
    }
}

fn dead_link() -> Refusal {
    Reason::BadRequest.says("This link has been used, or has expired. Ask for a new one.")
}

fn address_of(link: &PasswordLink, sealer: &Sealer, site: &Site) -> Result<String, Refusal> {
    Ok(site.url(&format!("/password/reset?token={}", sealer.seal_text(RESET, link)?)))
}

/// Needs no store, so it works while a running Doorward holds the embedded one.
pub fn recovery_link(username: &Username, sealer: &Sealer, site: &Site, now: Time) -> Result<String, Refusal> {
    let right = Right::Recover { nonce: keys::fingerprint(&[&keys::random_secret()]) };
    address_of(&PasswordLink { username: username.as_str().into(), until: now + RECOVERY_LIFE, right }, sealer, site)
}

pub struct Reset {
    pub proven: Proven,
    pub username: String,
    pub is_recovery: bool,
}

impl Builtin {
    /// An invitation if the user has no password yet, and otherwise a reset.
    pub fn password_link(&self, user: &User, now: Time) -> Result<String, Refusal> {
        if user.provider.is_some() {
            return Err(Reason::BadRequest.says("This user's password is their provider's."));
        }
        let settings = self.password_settings()?;
        let until =
            now + if user.password_hash.is_some() { settings.reset_lifetime } else { settings.invitation_lifetime };
        let right = Right::Reset { epoch: user.epoch, email: user.identity.email().map(email_mark) };
        address_of(
            &PasswordLink { username: user.identity.subject.clone(), until, right },
            &self.records.sealer(),
            &self.config.site,
        )
    }

    /// Whose password a link sets, if it is still good.
    pub async fn link_owner(&self, token: &str, now: Time) -> Result<String, Refusal> {
        let link = self.open_link(token, now)?;
        let is_good = match &link.right {
            Right::Recover { nonce } => self.records.get::<Spent>(nonce).await?.is_none(),
            right => self
                .records
                .get::<User>(UserKey::local(&link.username).as_str())
                .await?
                .is_some_and(|user| right.fits(&user)),
        };
        is_good.then_some(link.username).ok_or_else(dead_link)
    }

    fn open_link(&self, token: &str, now: Time) -> Result<PasswordLink, Refusal> {
        self.records
            .sealer()
            .open_text(RESET, token)
            .filter(|link: &PasswordLink| now < link.until)
            .ok_or_else(dead_link)
    }

    pub async fn reset_password(
        &self,
        token: &str,
        password: &str,
        address: IpAddr,
        now: Time,
    ) -> Result<Reset, Refusal> {
        self.link_owner(token, now).await?;
        let (link, hash) = (self.open_link(token, now)?, self.hash_new(password).await?);
        let key = UserKey::local(&link.username);
        let is_recovery = matches!(link.right, Right::Recover { .. });
        if let Right::Recover { nonce } = &link.right {
            if !self.records.create(nonce, &Spent(link.until + RECOVERY_LIFE)).await? {
                return Err(dead_link());
            }
            let username = link.username.clone().try_into().map_err(Refusal::internal)?;
            self.records.create(key.as_str(), &User::local(&username, None, Vec::new(), None, now)).await?;
            // Whoever had the account before must not become an admin along with it.
            for token in self.tokens(&key).await? {
                self.revoke_token(&key, &token.id).await?;
            }
        }
        let set = |user: &mut User| {
            if !link.right.fits(user) {
                return false;
            }
            user.set_password(&hash, now);
            user.remember(address);
            if is_recovery {
                if user.disabled || !user.roles.iter().any(|role| role == ADMIN) {
                    user.identity.claims.remove("email");
                }
                user.disabled = false;
                user.roles.retain(|role| role != ADMIN);
                user.roles.insert(0, ADMIN.into());
            }
            true
        };
        let user =
            self.records.update(key.as_str(), set).await?.filter(|user| user.password_hash.as_ref() == Some(&hash));
        let user = user.ok_or_else(dead_link)?;
        self.list_if_admin(&key, &user).await?;
        Lockout::forgive(&self.records, &link.username, address).await?;
        Ok(Reset { proven: self.proven(key, &user), username: user.identity.subject, is_recovery })
    }

    async fn may_mail(&self, email: &str, now: Time) -> Result<bool, Refusal> {
        let count = |old: Option<Mailed>| {
            old.map_or(Mailed(1, now + WINDOW), |Mailed(count, until)| Mailed(count.saturating_add(1), until))
        };
        Ok(self.records.upsert(&email_mark(email), count).await?.0 <= EMAILS_A_WINDOW)
    }

    /// Returns whom it wrote to. The caller must not wait for this, or the time would tell whether they exist.
    pub async fn mail_reset_link(&self, login: &str, mailer: &Mailer, now: Time) -> Result<Option<String>, Refusal> {
        let Some((_, user)) = self.find_local(login).await?.filter(|(_, user)| !user.disabled) else { return Ok(None) };
        let Some(email) = user.identity.email() else { return Ok(None) };
        if !self.may_mail(email, now).await? {
            return Ok(None);
        }
        mailer.post(email, &Letter::Reset { username: &user.identity.subject, link: &self.password_link(&user, now)? });
        Ok(Some(user.identity.subject))
    }

    /// Checks what can be checked without telling whether an account exists, and hashes the password.
    pub async fn prepare_registration(&self, new: NewUser, now: Time) -> Result<User, Refusal> {
        self.check_domain(new.email.as_deref().unwrap_or_default())?;
        // Otherwise a stranger could take a colleague's email as a name, and so stand in for it at sign-in.
        if new.username.as_str().contains('@')
            && !new.email.as_deref().is_some_and(|email| email.eq_ignore_ascii_case(new.username.as_str()))
        {
            return Err(Reason::BadRequest.says("A `username` with an @ must be your own email."));
        }
        self.prepare_user(new, now).await
    }

    fn check_domain(&self, email: &str) -> Result<(), Refusal> {
        let (domains, domain) = (self.registration_domains()?, email.rsplit_once('@').unwrap_or_default().1);
        if !domains.is_empty() && !domains.iter().any(|own| own.eq_ignore_ascii_case(domain)) {
            return Err(Reason::BadRequest.says(format!("`email` must be an address at {}.", domains.join(" or "))));
        }
        Ok(())
    }

    pub fn registration_domains(&self) -> Result<&[String], Refusal> {
        let settings = self.config.password_provider().and_then(|(_, settings)| settings.registration.as_deref());
        settings
            .ok_or_else(|| Reason::NotFound.says("Registration is turned off. Ask an administrator for an account."))
    }

    /// The caller must not wait for this either.
    pub async fn mail_registration(&self, user: User, mailer: &Mailer, now: Time) -> Result<(), Refusal> {
        let (username, email) = (&user.identity.subject, user.identity.email().unwrap_or_default());
        if !self.may_mail(email, now).await? {
            return Ok(());
        }
        if let Some((_, owner)) = self.by_email(email).await? {
            mailer.post(email, &Letter::AlreadyRegistered { username: &owner.identity.subject });
        } else if self.name_is_taken(username).await? {
            mailer.post(email, &Letter::NameTaken { username });
        } else {
            let hash = user.password_hash.clone().unwrap_or_default();
            let registration =
                Registration { username: username.clone(), email: email.into(), hash, until: now + REGISTRATION_LIFE };
            let token = self.records.sealer().seal_text(REGISTER, &registration)?;
            mailer.post(
                email,
                &Letter::Verification {
                    username,
                    link: &self.config.site.url(&format!("/register/confirm?token={token}")),
                },
            );
        }
        Ok(())
    }

    async fn open_registration(&self, token: &str, now: Time) -> Result<Registration, Refusal> {
        self.registration_domains()?;
        match self.records.sealer().open_text::<Registration>(REGISTER, token) {
            Some(found) if now < found.until && !self.name_is_taken(&found.username).await? => {
                self.check_domain(&found.email).map(|()| found)
            }
            _ => Err(dead_link()),
        }
    }

    pub async fn registration_owner(&self, token: &str, now: Time) -> Result<String, Refusal> {
        Ok(self.open_registration(token, now).await?.username)
    }

    /// The password is asked for again. Otherwise a stranger could register someone's email, and that person's one
    /// click would give the stranger an account under it.
    pub async fn confirm_registration(
        &self,
        token: &str,
        password: &str,
        now: Time,
    ) -> Result<(UserKey, User), Refusal> {
        let registration = self.open_registration(token, now).await?;
        if !self.hasher.turn().await?.verify(password, Some(&registration.hash)).await? {
            return Err(Reason::BadRequest.says("That is not the password that you registered with."));
        }
        let username = registration.username.try_into().map_err(Refusal::internal)?;
        let user = User::local(&username, Some(&registration.email), Vec::new(), Some(registration.hash), now);
        Ok((self.insert_user(&user).await?, user))
    }
}

fn email_mark(email: &str) -> String {
    keys::fingerprint(&[&email.to_lowercase()]).chars().take(24).collect()
}

impl Right {
    fn fits(&self, user: &User) -> bool {
        match self {
            Self::Reset { epoch, email } => {
                user.epoch == *epoch && user.identity.email().map(email_mark) == *email && !user.disabled
            }
            Self::Recover { .. } => !user.deleted,
        }
    }
}
