//! Kerberos: a ticket shown with SPNEGO, a password checked with the KDC, and renewal.
//!
//! The messages and the cryptography are picky-krb's, which the `sspi` crate is built on. That crate itself cannot
//! renew a ticket, so the few exchanges that are needed are here.

mod accept;
mod kdc;
mod settings;
mod wire;

use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::json;

use kdc::{Kdc, Tgt};
use settings::Kerberos;

use super::protocol::{
    AcceptedTicket, Checkpoint, ExternalUsers, NegotiateFlow, PasswordFlow, Protocol, Recheck, UserLookup,
};
use super::{AccountName, Kind, ProviderState};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::policy::Identity;

pub(super) const KIND: Kind =
    Kind { name: "kerberos", label: "kerberos", keys: settings::KEYS, build: settings::build };

/// What a session keeps of its sign-in. The password is not part of it.
#[derive(Serialize, Deserialize)]
struct Ticket {
    ends_at: Time,
    /// `None` when the user sent a ticket for Doorward and kept their own.
    tgt: Option<Tgt>,
}

impl Ticket {
    fn of(state: &ProviderState) -> Option<Self> {
        Self::deserialize(state.ticket.as_ref()?).ok()
    }

    fn into_state(self) -> ProviderState {
        ProviderState { grant: None, ticket: Some(json!(self)) }
    }

    /// When no renewal can take it further.
    fn final_end(&self) -> Time {
        self.tgt.as_ref().map_or(self.ends_at, |tgt| tgt.renew_until.max(self.ends_at))
    }
}

impl Kerberos {
    fn kdc(&self) -> Kdc<'_> {
        Kdc { settings: self, timeout: self.timeout }
    }

    /// Tickets carry no groups, so the principal stands in for one, with and without its realm.
    fn identity(&self, name: &str) -> Result<Identity, Refusal> {
        let principal = format!("{name}@{}", self.realm);
        let claims =
            [("sub", json!(principal)), ("preferred_username", json!(name)), ("principals", json!([principal, name]))];
        Identity::new(claims.into_iter().map(|(name, value)| (name.to_owned(), value)).collect())
            .map_err(|cause| bad_ticket("The principal's name cannot be used.").because(cause))
    }

    fn principal_name<'a>(&self, typed: &'a str) -> Option<&'a str> {
        let name = match typed.rsplit_once('@') {
            Some((name, realm)) => realm.eq_ignore_ascii_case(&self.realm).then_some(name)?,
            None => typed,
        };
        name.split('/').all(wire::is_component).then_some(name)
    }

    /// For when the KDC cannot be asked. A directory that has their groups still is, as this answer is recorded.
    fn unasked(&self, known: &Identity) -> Recheck {
        if self.users.groups_from.is_some() { Recheck::Confirmed(known.clone()) } else { Recheck::Unknown }
    }

    /// Whether the KDC would still let a principal sign in. It takes no ticket to ask.
    async fn look_up(&self, name: &str, known: &Identity) -> Result<Recheck, Refusal> {
        Ok(match self.kdc().check_principal(name).await? {
            Ok(()) => Recheck::Confirmed(known.clone()),
            Err(cause) => Recheck::Refused(self.refused(Reason::AuthInvalid, cause)),
        })
    }

    fn refused(&self, reason: Reason, cause: String) -> Refusal {
        let section = &self.users.admission.section;
        reason.says("Kerberos did not confirm this sign-in.").because(format!("{section}: {cause}"))
    }
}

#[async_trait]
impl Protocol for Kerberos {
    fn external(&self) -> Option<&ExternalUsers> {
        Some(&self.users)
    }

    fn passwords(&self) -> Option<&dyn PasswordFlow> {
        Some(self)
    }

    fn negotiate(&self) -> Option<&dyn NegotiateFlow> {
        Some(self)
    }

    fn directory(&self) -> Option<&dyn UserLookup> {
        Some(self)
    }

    /// An expired ticket cannot be renewed, so the JWT of one that can is given half its time.
    fn lifetime(&self, state: &ProviderState, now: Time) -> (Option<Duration>, Time) {
        let Some(ticket) = Ticket::of(state) else { return (None, Time::NEVER) };
        let left = now.until(ticket.ends_at);
        let end = ticket.final_end();
        (Some(if end > ticket.ends_at { (left / 2).max(Duration::from_secs(1)).min(left) } else { left }), end)
    }

    async fn recheck(
        &self,
        state: &mut ProviderState,
        known: &Identity,
        _: &dyn Checkpoint,
        now: Time,
    ) -> Result<Recheck, Refusal> {
        let expired = |cause| self.refused(Reason::AuthExpired, cause);
        let ticket = Ticket::of(state).filter(|ticket| now < ticket.final_end());
        let ticket = ticket.ok_or_else(|| expired("the ticket has expired".into()))?;
        let Some(tgt) = &ticket.tgt else { return Ok(self.unasked(known)) };
        // MIT's KDC renews a ticket without looking at its principal, so that is asked about apart.
        let answer = self.look_up(&tgt.name, known).await?;
        if matches!(answer, Recheck::Confirmed(_)) && tgt.renew_until > ticket.ends_at {
            let (tgt, ends_at) = self.kdc().renew(tgt).await?.map_err(expired)?;
            *state = Ticket { ends_at, tgt: Some(tgt) }.into_state();
        }
        Ok(answer)
    }

    async fn check_online(&self, _: &str) -> Result<Option<String>, Refusal> {
        let unknown = |no| Refusal::provider_unavailable(format!("of {} the KDC says: {no}", self.service));
        self.kdc().check_principal(&self.service).await?.map(|()| Some("it answers".into())).map_err(unknown)
    }
}

#[async_trait]
impl UserLookup for Kerberos {
    /// Where users only send tickets, Doorward may have no way to the KDC. Then `confirm_within` is the bound.
    async fn recheck_user(&self, known: &Identity, _: Time) -> Result<Recheck, Refusal> {
        Ok(self.look_up(known.username().unwrap_or_default(), known).await.unwrap_or_else(|fault| {
            tracing::warn!(reason = fault.to_string(), "tokens are let in without asking the KDC about their users");
            self.unasked(known)
        }))
    }
}

#[async_trait]
impl PasswordFlow for Kerberos {
    fn is_named_by(&self, typed: &str) -> bool {
        typed.ends_with(&format!("@{}", self.realm))
    }

    async fn account_name(&self, typed: &str, _: Time) -> Result<Option<AccountName>, Refusal> {
        Ok(self.principal_name(typed).map(|name| AccountName { name: name.into(), subject: None, is_closed: false }))
    }

    async fn check(
        &self,
        typed: &str,
        password: &str,
        _: Time,
    ) -> Result<Result<(Identity, ProviderState), String>, Refusal> {
        let name = self.principal_name(typed).unwrap_or_default();
        Ok(match self.kdc().sign_in(name, password).await? {
            Ok((tgt, ends_at)) => Ok((self.identity(name)?, Ticket { ends_at, tgt: Some(tgt) }.into_state())),
            Err(no) => Err(format!("the KDC says: {no}")),
        })
    }
}

impl NegotiateFlow for Kerberos {
    fn service(&self) -> String {
        format!("{}@{}", self.service, self.realm)
    }

    fn service_of(&self, ticket: &str) -> Result<String, Refusal> {
        Ok(accept::service_of(&accept::unwrap(ticket)?.0.ticket.0))
    }

    fn accept(&self, ticket: &str, now: Time) -> Result<AcceptedTicket, Refusal> {
        let accepted = accept::check(&accept::unwrap(ticket)?, self, now)?;
        Ok(AcceptedTicket {
            identity: self.identity(&accepted.name)?,
            state: Ticket { ends_at: accepted.ends_at, tgt: None }.into_state(),
            replay_id: accepted.replay_id,
            replayable_until: now + 3 * wire::SKEW,
        })
    }
}

fn bad_ticket(detail: &'static str) -> Refusal {
    Reason::AuthInvalid.says(detail)
}
