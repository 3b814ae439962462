//! Checks `[api]`, which keeps a script on a backend's page from using Doorward's own endpoints.

use std::borrow::Cow;
use std::time::Duration;

use super::{file, route};
use crate::config::parser::{Checker, Diagnostic};
use crate::platform::web::Site;
use crate::policy::{Hosts, Routes};

pub struct Api {
    /// Empty for all hosts.
    pub hosts: Vec<String>,
    /// Included files' hosts never have it, or one team's scripts could make tokens for all other apps.
    pub withheld: Hosts,
    pub max_age: Option<Duration>,
    pub device_flow: bool,
}

impl Api {
    pub(super) fn check(
        file: &file::File,
        site: &mut Site,
        routes: &Routes,
        checker: &mut Checker,
    ) -> Result<Self, Diagnostic> {
        let file::Api { hosts, max_age, device_flow } = &file.api;
        if hosts.as_ref().is_some_and(Vec::is_empty) {
            return Err(Diagnostic::new(
                "api.hosts",
                "an empty list could mean all or none",
                "fill it, or remove the key",
            ));
        }
        let hosts = hosts.iter().flatten().map(|text| route::host("api.hosts", text)).collect::<Result<Vec<_>, _>>()?;
        for host in &hosts {
            site.add_host(host);
            if let Some(route) = routes.all().iter().find(|route| route.serves(host)) {
                let cause = format!(
                    "routes[{}] serves a backend on {host}, and its scripts can use the API",
                    route.place.number
                );
                checker.warn("api.hosts", cause, "give every route a `host`, and keep this one for Doorward alone");
            }
        }
        let mut advise = |is_unset: bool, key: &str, cause: &str, fix: &str| {
            checker.advice.extend(is_unset.then(|| Diagnostic::new(key, cause, fix)));
        };
        advise(
            hosts.is_empty(),
            "api.hosts",
            "a script on any backend's page can use the account and admin API as whoever is signed in",
            r#"list a host that serves no backend, such as ["auth.example.com"]"#,
        );
        advise(
            max_age.is_none(),
            "api.max_age",
            "a stolen session of any age can create tokens and change users",
            r#"set it to "15m", unless scripts do those things with tokens"#,
        );
        advise(
            device_flow.is_unset() && file.k8shell.is_none(),
            "api.device_flow",
            "a user who is talked into allowing a stranger's code signs that stranger in",
            "set it to false; or to true, if people use `doorward login`",
        );
        advise(
            file.tokens.max_lifetime.is_none(),
            "tokens.max_lifetime",
            "a personal access token can be made that never expires",
            r#"set it to "90d", which holds for existing tokens too"#,
        );
        Ok(Self {
            hosts,
            withheld: Hosts::default(),
            max_age: max_age.map(|age| age.0),
            device_flow: device_flow.is_on(),
        })
    }

    pub fn is_served_everywhere(&self) -> bool {
        self.hosts.is_empty() && self.withheld.is_empty()
    }

    pub fn is_served_on(&self, host: &str) -> bool {
        if self.hosts.is_empty() { !self.withheld.has(host) } else { self.hosts.iter().any(|name| name == host) }
    }

    /// Where to send someone at `host` for the API.
    pub fn origin<'a>(&self, host: &str, site: &'a Site) -> Cow<'a, str> {
        let here = self.is_served_on(host).then(|| site.origin_of(host)).flatten();
        here.or_else(|| self.hosts.iter().find_map(|host| site.origin_of(host))).unwrap_or(site.origin.as_str().into())
    }
}
