//! Checks `[second_factor]`, and whether the site can have passkeys.

use super::{Api, file};
use crate::config::parser::{Checker, Diagnostic, checker};
use crate::platform::base::refusal::Requirement;
use crate::platform::keys::passkey::RelyingParty;
use crate::platform::web::Site;
use crate::policy::{Caller, Roles, Routes};

pub struct SecondFactor {
    required_for: Vec<String>,
    /// Or why there can be no passkeys.
    pub relying_party: Result<RelyingParty, &'static str>,
}

impl SecondFactor {
    pub(super) fn check(
        file::SecondFactor { required_for }: file::SecondFactor,
        (site, api): (&Site, &Api),
        (routes, roles): (&Routes, &Roles),
        is_builtin: bool,
        checker: &mut Checker,
    ) -> Result<Self, Diagnostic> {
        const KEY: &str = "second_factor.required_for";
        required_for.iter().try_for_each(|role| checker::role(KEY, role, roles))?;
        let key_of = |least| {
            let route = routes.all().iter().find(|route| route.demand.require >= Some(least))?;
            Some(format!("routes[{}].require", route.place.number))
        };
        let asked_at = key_of(Requirement::SecondFactor).or((!required_for.is_empty()).then(|| KEY.into()));
        if let Some(key) = asked_at.as_ref().filter(|_| !is_builtin) {
            return Err(Diagnostic::new(
                key,
                "with [k8shell], Identity keeps the accounts, and they have no second factors",
                "remove it",
            ));
        }
        let relying_party = match (is_builtin, site.follows_host) {
            (false, _) => Err("accounts are kept by another service"),
            (_, true) => Err("passkeys need a `public_url`"),
            _ => RelyingParty::new(&site.name, &site.origin),
        };
        let has_pages = api.hosts.is_empty() || api.hosts.iter().any(|host| site.is_main(host));
        let lack = match &relying_party {
            Err(why) => Some((*why, "use https and a host name in `public_url`, or localhost")),
            Ok(_) if !has_pages => Some((
                "passkeys are added at `public_url`, which serves no account pages",
                "list its host in `api.hosts`",
            )),
            Ok(_) => None,
        };
        match (lack.filter(|_| is_builtin), key_of(Requirement::Passkey).or(asked_at)) {
            (Some((why, fix)), Some(key)) => checker.warn(key, format!("nobody can add a passkey: {why}"), fix),
            (Some((why, fix)), None) => {
                checker.advice.push(Diagnostic::new("public_url", format!("nobody can add a passkey: {why}"), fix))
            }
            (None, _) => {}
        }
        Ok(Self { required_for, relying_party })
    }

    pub fn is_required_of(&self, caller: &Caller) -> bool {
        !caller.is_service_account && self.required_for.iter().any(|role| caller.has_role(role))
    }

    /// Whether one of their roles needs a second factor that they have not given.
    pub fn is_owed_by(&self, caller: &Caller) -> bool {
        !caller.assurance.has_second_factor() && self.is_required_of(caller)
    }
}
