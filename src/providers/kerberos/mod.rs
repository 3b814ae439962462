//! Kerberos: a ticket shown with SPNEGO, a password checked with the KDC, and renewal.
//!
//! The messages and the cryptography are picky-krb's, which the `sspi` crate is built on. That crate itself cannot
//! renew a ticket, so the few exchanges that are needed are here.

mod accept;
mod kdc;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

use kdc::{Kdc, Tgt};

use crate::base::refusal::{Reason, Refusal};
use crate::base::time::Time;
use crate::config;
use crate::policy::Identity;
use crate::store::{Records, Spent};

/// What a session keeps of its Kerberos sign-in. It stays sealed in the store, and the password is not part of it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ticket {
    pub ends_at: Time,
    /// `None` when the user showed a ticket for us and kept their own.
    tgt: Option<Tgt>,
}

impl Ticket {
    /// When no renewal can take it further.
    pub fn final_end(&self) -> Time {
        self.tgt.as_ref().map_or(self.ends_at, |tgt| tgt.renew_until.max(self.ends_at))
    }

    /// How long a JWT may last. An expired ticket cannot be renewed, so one that can is given half its time.
    pub fn life(&self, now: Time) -> Duration {
        let left = now.until(self.ends_at);
        if self.final_end() > self.ends_at { (left / 2).max(Duration::from_secs(1)).min(left) } else { left }
    }
}

pub struct Kerberos {
    pub name: String,
    pub settings: Arc<config::Kerberos>,
    timeout: Duration,
}

impl Kerberos {
    pub fn new(name: &str, settings: Arc<config::Kerberos>, timeout: Duration) -> Self {
        Self { name: name.into(), settings, timeout }
    }

    fn kdc(&self) -> Kdc<'_> {
        Kdc { settings: &self.settings, timeout: self.timeout }
    }

    /// Tickets carry no groups, so the principal stands in for one, with and without its realm.
    fn identity(&self, name: &str) -> Result<Identity, Refusal> {
        let principal = format!("{name}@{}", self.settings.realm);
        let claims =
            [("sub", json!(principal)), ("preferred_username", json!(name)), ("principals", json!([principal, name]))];
        Identity::new(claims.into_iter().map(|(name, value)| (name.to_owned(), value)).collect())
            .map_err(|cause| bad_ticket("The principal's name cannot be used.").because(cause))
    }

    /// A typed name without our realm; `None` if it cannot be one of our principals.
    pub fn name_of<'a>(&self, typed: &'a str) -> Option<&'a str> {
        let name = match typed.rsplit_once('@') {
            Some((name, realm)) => realm.eq_ignore_ascii_case(&self.settings.realm).then_some(name)?,
            None => typed,
        };
        name.split('/').all(wire::is_component).then_some(name)
    }

    /// `None` when the KDC says no.
    pub async fn check_password(
        &self,
        name: &str,
        password: &str,
    ) -> Result<Result<(Identity, Ticket), String>, Refusal> {
        let (tgt, ends_at) = match self.kdc().sign_in(name, password).await? {
            Ok(granted) => granted,
            Err(no) => return Ok(Err(no)),
        };
        Ok(Ok((self.identity(name)?, Ticket { ends_at, tgt: Some(tgt) })))
    }

    /// Whether the KDC answers, and knows our service.
    pub async fn check_online(&self) -> Result<(), Refusal> {
        let service = &self.settings.service;
        self.kdc()
            .check_principal(service)
            .await?
            .map_err(|no| Refusal::provider_unavailable(format!("of {service} the KDC says: {no}")))
    }

    /// Whether the KDC would still let a principal sign in. It takes no ticket to ask.
    pub async fn confirm_principal(&self, name: &str) -> Result<(), Refusal> {
        self.kdc().check_principal(name).await?.map_err(|cause| self.refused(Reason::AuthInvalid, cause))
    }

    fn refused(&self, reason: Reason, cause: String) -> Refusal {
        let section = &self.settings.admission.section;
        reason.says("Kerberos did not confirm this sign-in.").because(format!("{section}: {cause}"))
    }

    /// Goes back to the KDC, if we hold a ticket to go with. Says whether the KDC has vouched for the user.
    pub async fn renew(&self, ticket: &mut Ticket, now: Time) -> Result<bool, Refusal> {
        if now >= ticket.final_end() {
            return Err(self.refused(Reason::AuthExpired, "the ticket has expired".into()));
        }
        let Some(tgt) = &ticket.tgt else { return Ok(false) };
        // MIT's KDC renews a ticket without looking at its principal, so that is asked about apart.
        self.confirm_principal(&tgt.name).await?;
        if tgt.renew_until > ticket.ends_at {
            let (tgt, ends_at) =
                self.kdc().renew(tgt).await?.map_err(|cause| self.refused(Reason::AuthExpired, cause))?;
            *ticket = Ticket { ends_at, tgt: Some(tgt) };
        }
        Ok(true)
    }
}

/// Checks the token of an `Authorization: Negotiate` header, and uses it up for all replicas.
pub async fn accept<'a>(
    all: &'a [Kerberos],
    token: &str,
    records: &Records,
    now: Time,
) -> Result<(&'a Kerberos, Identity, Ticket), Refusal> {
    let request = accept::unwrap(token)?;
    let provider = all.iter().find(|own| accept::is_for(&request.0.ticket.0, &own.settings)).ok_or_else(|| {
        let ours: Vec<_> = all.iter().map(|own| format!("{}@{}", own.settings.service, own.settings.realm)).collect();
        let cause =
            format!("the ticket is for {:?}, and the config has {ours:?}", accept::service_of(&request.0.ticket.0));
        bad_ticket("This Kerberos ticket is for another service or realm.").because(cause)
    })?;
    let accepted = accept::check(&request, &provider.settings, now)?;
    if !records.create(&accepted.replay_id, &Spent(now + 3 * wire::SKEW)).await? {
        return Err(bad_ticket("This Kerberos ticket has been presented before (a replay)."));
    }
    Ok((provider, provider.identity(&accepted.name)?, Ticket { ends_at: accepted.ends_at, tgt: None }))
}

fn bad_ticket(detail: &'static str) -> Refusal {
    Reason::AuthInvalid.says(detail)
}
