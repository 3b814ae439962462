//! Checking a password under the lockout, whoever keeps it; and changing one of Doorward's.

use std::net::IpAddr;

use super::failures::Typed;
use super::lockout::{Guess, Lockout};
use super::{SignIn, is_wrong_proof};
use crate::identity::authority::builtin::users::{NewPassword, PasswordWay};
use crate::identity::authority::{ExternalAuthority, PasswordCheck, Service, Subject, User, inactive};
use crate::identity::changes::{self, Change};
use crate::identity::providers::{PasswordFlow, Provider, ProviderState};
use crate::identity::session::{NewSession, SessionId};
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::rate::address_key;
use crate::platform::web::Client;
use crate::policy::MAX_PASSWORD;

pub struct PasswordWish<'a> {
    pub login: &'a str,
    pub current: &'a str,
    pub new: &'a str,
    /// The session that asks, which alone stays.
    pub spared: Option<&'a SessionId>,
}

enum Checker<'a> {
    Builtin(&'a PasswordCheck<'a>),
    Provider(&'a Provider, &'a dyn PasswordFlow),
    External(&'a dyn ExternalAuthority),
}

fn wrong_password(cause: &str) -> Refusal {
    Reason::AuthInvalid.says("The username or password is wrong.").because(format!("password sign-in: {cause}"))
}

impl SignIn {
    pub(super) async fn verify_password(
        &self,
        provider: Option<&str>,
        login: &str,
        password: &str,
        address: IpAddr,
        now: Time,
    ) -> Result<NewSession, Refusal> {
        let users = match &self.authority.service {
            Service::Builtin(builtin) => &builtin.users,
            Service::External(external) => {
                return self.check_password(Checker::External(&**external), login, password, address, now).await;
            }
        };
        let provider = self.choose_provider(provider, login)?;
        if let Some(flow) = provider.passwords() {
            return self.check_password(Checker::Provider(provider, flow), login, password, address, now).await;
        }
        let check = users.prepare_password_check(login).await?;
        let new = self.check_password(Checker::Builtin(&check), login, password, address, now).await?;
        match check.user {
            Some(user) if self.has_expired(&user, now) => {
                let cause = format!("the password of {:?} has expired", user.identity.subject);
                let refusal = Reason::PasswordExpired.says("Your password has expired. Choose a new one.");
                Err(refusal.because(cause).for_user(&user.identity.subject))
            }
            _ => Ok(new),
        }
    }

    fn has_expired(&self, user: &User, now: Time) -> bool {
        let life = self.config.password_provider().and_then(|(_, settings)| settings.expires);
        life.is_some_and(|life| user.password_set_at + life <= now)
    }

    /// The one that is named; or else the one that the login names, Doorward's own accounts, or the first.
    fn choose_provider(&self, name: Option<&str>, login: &str) -> Result<&Provider, Refusal> {
        let mut all: Vec<_> = self.config.providers.iter().filter(|provider| provider.takes_passwords()).collect();
        all.sort_by_key(|provider| provider.accounts().is_none());
        let is_named = |provider: &&&Provider| match name {
            Some(name) => provider.name == name,
            None => provider.passwords().is_some_and(|flow| flow.is_named_by(login)),
        };
        all.iter().find(is_named).or(all.first().filter(|_| name.is_none())).copied().ok_or_else(|| {
            Reason::BadRequest.says(match all.iter().map(|provider| &*provider.name).collect::<Vec<_>>().join(", ") {
                names if names.is_empty() => "There are no password accounts here.".into(),
                names => format!("`provider` must be one that takes passwords: {names}."),
            })
        })
    }

    async fn check_password(
        &self,
        checker: Checker<'_>,
        login: &str,
        password: &str,
        address: IpAddr,
        now: Time,
    ) -> Result<NewSession, Refusal> {
        if password.len() > MAX_PASSWORD || login.len() > MAX_PASSWORD {
            return Err(wrong_password("the username or password is too long"));
        }
        let mut at_provider = None;
        let (account, user) = match &checker {
            Checker::Builtin(check) => (None, check.user.as_ref()),
            _ if login.is_empty() || password.is_empty() => {
                return Err(wrong_password("the username or password is empty"));
            }
            Checker::Provider(provider, flow) => {
                let found = flow
                    .account_name(login, now)
                    .await?
                    .ok_or_else(|| wrong_password("the provider has no such names"))?;
                let account = format!("{}:{}", provider.name, found.name);
                at_provider = Some((*provider, found));
                (Some(account), None)
            }
            Checker::External(_) => (None, None),
        };
        let name = user.map(|user| user.identity.subject.as_str());
        let is_email = name.is_some_and(|name| !name.eq_ignore_ascii_case(login));
        let guess = Guess {
            account: name.or(account.as_deref()).unwrap_or(login),
            typed: if is_email { Typed::Email } else { Typed::Name },
            address,
            // Others have a lockout of their own for an account, wherever the guesses come from.
            is_from_known_address: user.is_none_or(|user| user.addresses.contains(&address_key(address))),
        };
        let give_up_turn = || {
            if let Checker::Builtin(check) = &checker {
                check.give_up_turn();
            }
        };
        let lockout = Lockout::count(&self.records, &self.config.limits, guess, give_up_turn, now).await?;
        let checked = async {
            let subject = match checker {
                Checker::Builtin(check) => check.run(password, address, lockout.is_barred).await?,
                Checker::External(external) => external.check_password(login, password).await?,
                Checker::Provider(provider, flow) => match flow.check(login, password, now).await? {
                    Ok((identity, state)) => {
                        let subject = self.sessions.confirm_user(&provider.name, identity, now).await?;
                        return Ok(Ok(NewSession::new(subject, state)));
                    }
                    Err(why) => Err(why),
                },
            };
            Ok::<_, Refusal>(subject.map(|subject| NewSession::new(subject, ProviderState::default())))
        };
        // A fault here must not keep a wrong password from being counted.
        let refused_user = async {
            let (provider, found) = at_provider.as_ref()?;
            let noted = self.sessions.note_refused_password(provider, login, found, now).await;
            noted.unwrap_or_else(|fault| {
                tracing::warn!(reason = fault.to_string(), "cannot look up the user of a refused sign-in");
                found.subject.as_ref().and(account.clone())
            })
        };
        match checked.await {
            Ok(Ok(new)) => lockout.clear().await.map(|()| new.by("pwd")),
            Ok(Err(why)) => {
                let user = refused_user.await;
                Err(lockout.fail(&self.audit, name.or(user.as_deref()), wrong_password(&why), now).await)
            }
            Err(fault) if fault.is_fault() => Err(lockout.cancel(fault).await),
            Err(refusal) => {
                let account = refused_user.await.map(Into::into).or(refusal.account.clone());
                Err(lockout.cancel(Refusal { account, ..refusal }).await)
            }
        }
    }

    /// For a change that is no step of a sign-in, so that a wrong password is recorded here.
    pub async fn plan_password_change(
        &self,
        wish: PasswordWish<'_>,
        client: &Client,
        change: &mut Change,
        now: Time,
    ) -> Result<(), Refusal> {
        let record = |no: Refusal| if is_wrong_proof(no.reason) { self.record_failure(client, no) } else { no };
        self.plan_new_password(wish, client, change, now).await.map(drop).map_err(record)
    }

    /// An expired password is good for this. Returns the account as the change will leave it.
    pub(super) async fn plan_new_password(
        &self,
        wish: PasswordWish<'_>,
        client: &Client,
        change: &mut Change,
        now: Time,
    ) -> Result<Subject, Refusal> {
        let PasswordWish { login, current, new, spared } = wish;
        let builtin = self.authority.builtin()?;
        builtin.users.password_settings()?.policy.check(new).map_err(|detail| Reason::BadRequest.says(detail))?;
        if new == current {
            return Err(Reason::BadRequest.says("The new password must differ from the current one."));
        }
        let check = builtin.users.prepare_password_check(login.trim()).await?;
        let old =
            self.check_password(Checker::Builtin(&check), login.trim(), current, client.address, now).await?.subject;
        let user = check.user.clone().ok_or_else(inactive)?;
        if spared.is_none() && !self.has_expired(&user, now) && !builtin.factors.of(&old.user).await?.is_empty() {
            return Err(
                Reason::SecondFactorRequired.says("This account has a second factor. Sign in to change its password.")
            );
        }
        let hash = builtin.users.hash_new(new).await?;
        let epoch = old.epoch + 1;
        if let Some(id) = spared {
            change.then(changes::Step::KeepSession { id: id.clone(), epoch });
        }
        change.made_by(&user.identity.subject);
        change.decide(changes::BuiltinStep::SetPassword(NewPassword::new(&user, hash, PasswordWay::Change)));
        change.end_sessions(&old.user, spared.map(SessionId::credential), "the password was changed");
        change.audit(EventKind::PasswordChanged, "", "");
        Ok(Subject { epoch, ..old })
    }

    /// For someone who has chosen a new password by a link.
    pub async fn forget_wrong_passwords(&self, username: &str, address: IpAddr) -> Result<(), Refusal> {
        Lockout::reset(&self.records, username, address).await
    }
}
