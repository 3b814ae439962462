//! How well a caller has proved who they are, and whether that meets a route's `require` and `max_age`.

use serde::{Deserialize, Serialize};

use super::{AuthMethod, Caller};
use crate::platform::base::refusal::{Demand, Reason, Refusal, Remedy, Requirement};
use crate::platform::base::time::Time;
use crate::platform::keys::Claims;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Assurance {
    /// The methods, by their names in RFC 8176.
    pub amr: Vec<String>,
    pub second_factor_at: Option<Time>,
    pub passkey_at: Option<Time>,
}

impl Assurance {
    pub fn by(method: &str) -> Self {
        Self { amr: vec![method.into()], ..Self::default() }
    }

    pub fn second_factor(method: &str, is_passkey: bool, at: Time) -> Self {
        Self {
            amr: vec![method.into(), "mfa".into()],
            second_factor_at: Some(at),
            passkey_at: is_passkey.then_some(at),
        }
    }

    pub fn has_second_factor(&self) -> bool {
        self.second_factor_at.is_some()
    }

    pub fn add(&mut self, more: &Self) {
        for method in &more.amr {
            if !self.amr.contains(method) {
                self.amr.push(method.clone());
            }
        }
        self.second_factor_at = self.second_factor_at.max(more.second_factor_at);
        self.passkey_at = self.passkey_at.max(more.passkey_at);
    }
}

/// The `amr` and `acr` values by which a provider says that it asked for a second factor.
pub struct ProviderMfa {
    pub amr: Vec<String>,
    pub acr: Vec<String>,
}

impl ProviderMfa {
    pub fn is_named(&self) -> bool {
        !(self.amr.is_empty() && self.acr.is_empty())
    }

    /// What an ID token's claims come to. Only what the config names is believed, or passed on.
    pub fn assurance(&self, claims: &Claims, at: Time) -> Assurance {
        let said = |claim: &str| claims.get(claim).map(super::admit::group_names).unwrap_or_default();
        let mut amr = said("amr");
        amr.retain(|method| self.amr.contains(method));
        let mut assurance = Assurance { amr, ..Assurance::default() };
        if !assurance.amr.is_empty() || said("acr").iter().any(|class| self.acr.contains(class)) {
            assurance.add(&Assurance::second_factor("mfa", false, at));
        }
        assurance
    }
}

impl Caller {
    /// When they last gave that proof, or any proof. A token is no proof, however new it is.
    pub fn proven_at(&self, require: Option<Requirement>) -> Option<Time> {
        self.authenticated_at.and(self.last_proof(require))
    }

    fn last_proof(&self, require: Option<Requirement>) -> Option<Time> {
        match require {
            Some(Requirement::Passkey) => self.assurance.passkey_at,
            Some(Requirement::SecondFactor) => self.assurance.second_factor_at,
            None => self.authenticated_at.max(self.assurance.second_factor_at),
        }
    }

    fn has_proof(&self, require: Option<Requirement>) -> bool {
        require.is_none() || self.last_proof(require).is_some()
    }

    /// A proof of any age will do.
    pub fn meet_requirement(&self, require: Option<Requirement>) -> Result<(), Refusal> {
        if self.has_proof(require) { Ok(()) } else { Err(self.step_up(Demand { require, max_age: None })) }
    }

    pub fn meet(&self, demand: Demand, now: Time) -> Result<(), Refusal> {
        let is_strong = self.has_proof(demand.require);
        let is_recent = |age| self.proven_at(demand.require).is_some_and(|at| now <= at + age);
        if is_strong && demand.max_age.is_none_or(is_recent) { Ok(()) } else { Err(self.step_up(demand)) }
    }

    fn step_up(&self, demand: Demand) -> Refusal {
        let what = match demand.require {
            Some(Requirement::Passkey) => "a passkey",
            Some(Requirement::SecondFactor) => "a second factor",
            None => "a sign-in",
        };
        let when = demand.max_age.map(|age| format!(" within the last {}", humantime::format_duration(age)));
        let advice = match (self.method, demand.max_age) {
            (AuthMethod::Session, _) => "",
            _ if !self.actors().is_empty() => " The credential that the first backend was called with must meet that.",
            (AuthMethod::OAuth, _) => " Connect the app again.",
            _ if self.is_service_account => " A service account cannot do this.",
            (AuthMethod::Token, None) => " Create a new token, in a session that has used one.",
            _ => " Only a session can do this.",
        };
        Reason::StepUpRequired
            .says(format!("This needs {what}{}.{advice}", when.unwrap_or_default()))
            .with(Remedy::StepUp(demand))
    }
}
