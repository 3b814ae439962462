//! Checks `[access]`, and finds what is open to every user.

use super::parser::{Checker, Diagnostic, checker};
use super::{ListedClient, Routing};
use crate::platform::base::time::Time;
use crate::policy::{Allow, Assurance, Caller, Destination, Roles, Route, USER};

/// Empty if the key is not set.
pub(super) fn default_roles(
    written: Option<Vec<String>>,
    roles: &Roles,
    checker: &mut Checker,
) -> Result<Vec<String>, Diagnostic> {
    const KEY: &str = "access.default_roles";
    let Some(written) = written else {
        let cause = "a new account can reach every route and client that names no rule";
        checker.advice.push(Diagnostic::new(KEY, cause, r#"list the roles that may, or ["user"] for everyone"#));
        return Ok(Vec::new());
    };
    if written.is_empty() {
        return Err(Diagnostic::new(KEY, "an empty list could mean all or none", "fill it, or remove the key"));
    }
    written.iter().try_for_each(|role| checker::role(KEY, role, roles))?;
    Ok(written)
}

impl Routing {
    /// What needs a sign-in, and no role but `user`. Any user can add a second factor, so `require` does not count.
    pub fn open_to_every_user(&self) -> (Vec<&Route>, Vec<&ListedClient>) {
        let roles = vec![USER.to_owned()];
        let user = Caller {
            user: "someone".into(),
            permissions: self.roles.permissions(&roles),
            roles,
            assurance: Assurance::second_factor("mfa", true, Time::default()),
            ..Caller::default()
        };
        let may_use = |name: &String| self.profile(name).is_some_and(|profile| profile.check_user(&user).is_ok());
        let takes_users = |route: &Route| match &route.destination {
            Destination::Profiles(names) => names.iter().any(may_use),
            Destination::Upstream(_) | Destination::Named(_) => route.allow.iter().any(|way| *way != Allow::Network),
        };
        let is_open = |route: &&Route| {
            !route.is_public() && route.owner.is_none() && takes_users(route) && route.admit(&user, None).is_ok()
        };
        let routes = self.routes.all().iter().map(|route| &**route).filter(is_open);
        let clients = self.oauth.clients.iter().map(|client| &**client);
        (routes.collect(), clients.filter(|client| client.rules.admit(&user, None).is_ok()).collect())
    }
}
