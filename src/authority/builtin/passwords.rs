//! Checking and changing a password.

use std::net::IpAddr;

use super::{Builtin, User, UserKey};
use crate::authority::lockout::{Guess, Lockout};
use crate::authority::{Subject, inactive, wrong_password};
use crate::base::refusal::{Reason, Refusal};
use crate::base::time::Time;
use crate::config::Password;
use crate::policy::MAX_PASSWORD;
use crate::providers::kerberos::{Kerberos, Ticket};
use crate::rate::address_key;

const KNOWN_ADDRESSES: usize = 10;

impl User {
    /// Puts the address first, and says whether that changed anything.
    pub(super) fn remember(&mut self, address: IpAddr) -> bool {
        let key = address_key(address);
        if self.addresses.first() == Some(&key) {
            return false;
        }
        self.addresses.retain(|known| *known != key);
        self.addresses.insert(0, key);
        self.addresses.truncate(KNOWN_ADDRESSES);
        true
    }

    /// Also outdates all their sessions and links.
    pub(super) fn set_password(&mut self, hash: &str, now: Time) {
        (self.password_hash, self.password_set_at, self.epoch) = (Some(hash.into()), now, self.epoch + 1);
    }
}

impl Builtin {
    pub fn password_settings(&self) -> Result<&Password, Refusal> {
        let none = || Reason::BadRequest.says("There are no password accounts here.");
        self.config.password_provider().map(|(_, settings)| settings).ok_or_else(none)
    }

    /// Hashes a password that someone has chosen, if the policy allows it.
    pub(super) async fn hash_new(&self, password: &str) -> Result<String, Refusal> {
        self.password_settings()?.policy.check(password).map_err(|detail| Reason::BadRequest.says(detail))?;
        self.hasher.turn().await?.hash(password).await
    }

    /// `login` is a username or an email. An expired password passes: it is good for choosing the next one.
    async fn verify(&self, login: &str, password: &str, address: IpAddr) -> Result<(UserKey, User), Refusal> {
        // The turn comes first, so that a crowd of right passwords waiting in line does not count as failures.
        let turn = self.hasher.turn().await?;
        let found = self.find_local(login).await?;
        let name = found.as_ref().map(|(_, user)| user.identity.subject.as_str());
        let guess = Guess {
            account: name.unwrap_or(login),
            typed_the_email: name.is_some_and(|name| !name.eq_ignore_ascii_case(login)),
            address,
            is_from_known_address: found
                .as_ref()
                .is_some_and(|(_, user)| user.addresses.contains(&address_key(address))),
        };
        let attempt = Lockout::count(&self.records, &self.config.limits, guess).await?;
        let hash = found.as_ref().and_then(|(_, user)| user.password_hash.as_deref());
        let cause = match (&found, turn.verify(password, hash).await?) {
            // What was typed stays out of the log: people type passwords into that field.
            (None, _) => "no such user".into(),
            (Some(_), _) if attempt.is_barred => format!("{:?} is locked out", name.unwrap_or_default()),
            (Some(_), false) => format!("wrong password for {:?}", name.unwrap_or_default()),
            (Some((_, user)), true) if user.disabled => format!("{:?} is disabled", user.identity.subject),
            (Some((key, user)), true) => {
                attempt.clear().await?;
                let better = match hash.is_some_and(|hash| turn.is_outdated(hash)) {
                    true => Some(turn.hash(password).await?),
                    false => None,
                };
                let note = |stored: &mut User| {
                    let better = better.clone().filter(|_| stored.epoch == user.epoch);
                    stored.remember(address) | better.map(|hash| stored.password_hash = Some(hash)).is_some()
                };
                self.records.update(key.as_str(), note).await?;
                return Ok((key.clone(), user.clone()));
            }
        };
        Err(attempt.fail(&self.audit, name, wrong_password(&cause)).await)
    }

    pub(in crate::authority) async fn check_password(
        &self,
        login: &str,
        password: &str,
        address: IpAddr,
    ) -> Result<Subject, Refusal> {
        let (key, user) = self.verify(login, password, address).await?;
        if self.password_settings()?.expires.is_some_and(|life| user.password_set_at + life <= Time::now()) {
            let cause = format!("the password of {:?} has expired", user.identity.subject);
            return Err(Reason::PasswordExpired.says("Your password has expired. Choose a new one.").because(cause));
        }
        Ok(self.subject(key, &user))
    }

    pub async fn check_with_kdc(
        &self,
        realm: &Kerberos,
        login: &str,
        password: &str,
        address: IpAddr,
    ) -> Result<(Subject, Ticket), Refusal> {
        let name = realm.name_of(login).filter(|_| (1..=MAX_PASSWORD).contains(&password.len()));
        let name = name.ok_or_else(|| wrong_password("this cannot be a principal of the realm, or its password"))?;
        // The KDC has a lockout of its own for a principal, wherever the guesses come from.
        let account = format!("{}:{name}", realm.name);
        let guess = Guess { account: &account, typed_the_email: false, address, is_from_known_address: true };
        let attempt = Lockout::count(&self.records, &self.config.limits, guess).await?;
        match realm.check_password(name, password).await {
            Ok(Ok((identity, ticket))) => {
                attempt.clear().await?;
                Ok((self.confirm_user(&realm.name, identity, Time::now()).await?, ticket))
            }
            Ok(Err(no)) => Err(attempt.fail(&self.audit, None, wrong_password(&format!("the KDC says: {no}"))).await),
            Err(fault) => Err(attempt.cancel(fault).await),
        }
    }

    /// The first half of a change: nothing is written yet.
    pub async fn prepare_change(
        &self,
        login: &str,
        (current, new): (&str, &str),
        address: IpAddr,
    ) -> Result<Change, Refusal> {
        self.password_settings()?.policy.check(new).map_err(|detail| Reason::BadRequest.says(detail))?;
        if new == current {
            return Err(Reason::BadRequest.says("The new password must differ from the current one."));
        }
        let (key, user) = self.verify(login, current, address).await?;
        Ok(Change { key, epoch: user.epoch + 1, hash: self.hash_new(new).await? })
    }

    pub async fn change_password(&self, change: &Change, now: Time) -> Result<(Subject, String), Refusal> {
        let set =
            |user: &mut User| (user.epoch + 1 == change.epoch).then(|| user.set_password(&change.hash, now)).is_some();
        let user = self.records.update(change.key.as_str(), set).await?.ok_or_else(inactive)?;
        if user.password_hash.as_ref() != Some(&change.hash) {
            return Err(Reason::Conflict.says("The account was changed meanwhile. Try again."));
        }
        Ok((self.subject(change.key.clone(), &user), user.identity.subject))
    }

    pub fn subject(&self, key: UserKey, user: &User) -> Subject {
        let local = || Some(self.config.password_provider()?.0.name.clone());
        Subject {
            user: key,
            provider: user.provider.clone().or_else(local).unwrap_or_default(),
            epoch: user.epoch,
            account: user.account(),
            jwt: None,
        }
    }
}

pub struct Change {
    key: UserKey,
    /// What a session needs in order to outlive the change.
    pub epoch: u32,
    hash: String,
}
