//! A change as it is planned and stored: its steps, and its audit records.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use super::{BuiltinStep, Step};
use crate::identity::authority::builtin::factors::FactorChange;
use crate::identity::credentials::{CredentialId, UserKey, Withdraw};
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::web::Client;

#[derive(Serialize, Deserialize)]
pub struct Change {
    pub(super) id: String,
    /// Who makes it, from where and when. Its records are copies of this.
    pub(super) author: Event,
    pub(super) steps: Vec<Step>,
    /// How many of the first steps may refuse it. The last of those is where it happens.
    pub(super) refusable: usize,
    pub(super) events: Vec<Event>,
    /// The id under which its outcome is kept for a repeat.
    pub(super) once: Option<String>,
    /// Records of what another change may do first, each with the place of its step.
    #[serde(default)]
    pub(super) claims: Vec<(usize, Event)>,
    #[serde(skip)]
    pub(super) is_resumed: bool,
}

impl Change {
    pub fn new(user: Option<&str>, client: Option<&Client>, now: Time) -> Self {
        let author = Event { at: now, ..Event::new(EventKind::UserUpdated) }.by(user.unwrap_or_default());
        Self {
            id: hex::encode(keys::random::<10>()),
            author: match client {
                Some(client) => author.from(client),
                None => author,
            },
            steps: Vec::new(),
            refusable: 0,
            events: Vec::new(),
            once: None,
            claims: Vec::new(),
            is_resumed: false,
        }
    }

    /// For a user who has proved who they are in the request itself.
    pub fn made_by(&mut self, user: &str) {
        self.author = self.author.clone().by(user);
    }

    /// The step at which the change happens, or is refused. The steps before it must do no harm by themselves.
    pub fn decide(&mut self, step: impl Into<Step>) {
        self.steps.push(step.into());
        self.refusable = self.steps.len();
    }

    pub fn then(&mut self, step: impl Into<Step>) {
        self.steps.push(step.into());
    }

    /// `why` is for the records of the sessions that it ends.
    pub fn withdraw(&mut self, what: Withdraw, why: &str) {
        self.then(Step::Withdraw { what, why: why.into() });
    }

    pub fn end_sessions(&mut self, user: &UserKey, except: Option<CredentialId>, why: &str) {
        self.withdraw(Withdraw::Sessions { user: user.clone(), except }, why);
    }

    /// The withdrawal holds by itself: until the last step has brought the user to `epoch`, nobody signs in as them.
    pub fn reset_as_compromised(&mut self, user: &UserKey, epoch: u32) {
        self.withdraw(Withdraw::Everything { user: user.clone(), epoch }, "the account was reset as compromised");
        self.then(BuiltinStep::ChangeFactors(user.clone(), FactorChange::Reset));
        self.then(BuiltinStep::VoidPassword { user: user.clone(), epoch });
    }

    /// To the audit trail, and to the user, whose id is `name`. `what` is a sentence.
    pub fn report_factors(&mut self, user: &UserKey, name: &str, kind: EventKind, what: &str) {
        self.audit(kind, name, what);
        self.then(BuiltinStep::MailFactorNotice { user: user.clone(), what: what.into() });
    }

    pub fn audit(&mut self, kind: EventKind, target: impl Display, detail: impl Display) {
        self.events.push(self.event(kind, target, detail));
    }

    /// A record of the step that was added last. It is left out if another change has done the same first.
    pub(super) fn audit_if_first(&mut self, record: Event) {
        self.claims.push((self.steps.len().saturating_sub(1), Event { at: self.author.at, ..record }));
    }

    /// What a step leaves in the record that it writes. Two steps of one change may write the same one.
    pub(super) fn mark(&self, place: usize) -> String {
        format!("{}.{place}", self.id)
    }

    pub(super) fn event(&self, kind: EventKind, target: impl Display, detail: impl Display) -> Event {
        Event { event: kind, ..self.author.clone() }.on(target).detail(detail)
    }
}
