//! The part of the config that says where requests go: hosts, routes, upstreams and clients, of all files together. It
//! has nothing of the process, such as its listeners, store, master secret or log.

use std::sync::Arc;

use http::HeaderName;

use super::{OAuth, Profile, Settings, Upstream};
use crate::platform::web::Site;
use crate::policy::{ADMIN, Caller, Destination, Route, Routes};

pub struct Routing {
    pub settings: Arc<Settings>,
    pub site: Site,
    pub routes: Routes,
    pub upstreams: Vec<Upstream>,
    pub oauth: OAuth,
    /// Every header that the config gives Doorward to set, and that no client may therefore send.
    pub own_headers: Vec<HeaderName>,
}

impl std::ops::Deref for Routing {
    type Target = Settings;

    fn deref(&self) -> &Settings {
        &self.settings
    }
}

impl Routing {
    /// Where a route takes this caller: the upstream's place, the upstream, and the profile that says so.
    pub fn upstream_for(&self, route: &Route, caller: Option<&Caller>) -> Option<(usize, &Upstream, Option<&Profile>)> {
        let (at, profile) = match &route.destination {
            Destination::Upstream(at) => (*at, None),
            Destination::Named(_) => return None,
            Destination::Profiles(_) => {
                self.profile(caller?.profile.as_ref()?).map(|profile| (profile.upstream, Some(profile)))?
            }
        };
        Some((at, self.upstreams.get(at)?, profile))
    }

    /// Whether a token's signing secret is of use: a route asks for signatures, or a role is there to sign callbacks.
    pub fn uses_signatures(&self) -> bool {
        let roles: Vec<_> = self.roles.names().filter(|role| *role != ADMIN).map(String::from).collect();
        self.routes.all().iter().any(|route| route.signed)
            || self.roles.permissions(&roles).iter().any(|granted| granted.allows("callbacks:sign", false))
    }

    /// Where a route starts, for this caller. `None` if its host or its path leaves a choice.
    pub fn address_of(&self, route: &Route, caller: &Caller) -> Option<String> {
        let origin = match route.host.as_deref() {
            Some(host) if host.starts_with('*') => return None,
            Some(host) => self.site.origin_of(host)?,
            None => (&self.site.origin).into(),
        };
        let mut url = url::Url::parse(&origin).ok()?;
        url.set_path(&route.path.start(route.owner.zip(caller.name()))?);
        Some(url.into())
    }
}
