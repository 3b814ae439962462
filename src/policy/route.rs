//! A route, and whether a caller may pass it.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::pattern::Fit;
use super::{AuthMethod, Caller, PathPattern, Permission};
use super::{Mcp, PathRegex, Resource, Tools};
use crate::platform::base::refusal::{Demand, Requirement};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::webhook::VerifiedSignature;

/// A word in a route's `allow`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Allow {
    Anyone,
    Session,
    Jwt,
    Token,
    Negotiate,
    Network,
}

impl Allow {
    pub const DEFAULT: [Self; 3] = [Self::Session, Self::Jwt, Self::Token];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Anyone => "anyone",
            Self::Session => "session",
            Self::Jwt => "jwt",
            Self::Token => "token",
            Self::Negotiate => "negotiate",
            Self::Network => "network",
        }
    }
}

impl From<AuthMethod> for Allow {
    fn from(method: AuthMethod) -> Self {
        match method {
            AuthMethod::Session => Self::Session,
            AuthMethod::Jwt => Self::Jwt,
            AuthMethod::Token | AuthMethod::OAuth => Self::Token,
            AuthMethod::Negotiate => Self::Negotiate,
            AuthMethod::Network => Self::Network,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Read,
    Write,
}

impl Action {
    pub fn of(method: &http::Method, is_websocket: bool) -> Self {
        let is_safe = matches!(*method, http::Method::GET | http::Method::HEAD | http::Method::OPTIONS);
        if is_safe && !is_websocket { Self::Read } else { Self::Write }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Destination {
    /// Its place among the upstreams.
    Upstream(usize),
    /// Wherever the session's profile says, which must be one of these.
    Profiles(Vec<String>),
    /// Nowhere: an ingress asks about it, and carries the request itself.
    Named(String),
}

impl Default for Destination {
    fn default() -> Self {
        Self::Upstream(0)
    }
}

/// How a route is shown on the launcher.
#[derive(Clone, Debug)]
pub struct Listing {
    pub title: String,
    pub description: Option<String>,
    pub icon: Option<Icon>,
}

#[derive(Clone, Debug)]
pub enum Icon {
    Text(String),
    /// A URL, or a path on the route's host.
    Image(String),
}

/// Headers to set, or with no value to remove.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FixedHeaders {
    pub request: Vec<(http::HeaderName, Option<http::HeaderValue>)>,
    pub response: Vec<(http::HeaderName, Option<http::HeaderValue>)>,
}

/// Whether a route's `host` fits. In `*.example.com`, the star is one label.
fn host_fits(pattern: &str, host: &str) -> bool {
    match pattern.strip_prefix("*.") {
        Some(parent) => host.split_once('.').is_some_and(|(_, rest)| rest == parent),
        None => pattern == host,
    }
}

/// Where a route is written, for messages.
#[derive(Clone, Debug, Default)]
pub struct Place {
    /// An included file, and the line in it.
    pub file: Option<(Arc<str>, usize)>,
    /// Among its own file's routes, from 0.
    pub number: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((file, line)) = &self.file {
            write!(f, "{file}:{line}: ")?;
        }
        write!(f, "routes[{}]", self.number)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Route {
    pub place: Place,
    pub host: Option<String>,
    pub path: PathPattern,
    pub path_regex: Option<PathRegex>,
    pub except_path_regex: Option<PathRegex>,
    /// Empty for all methods.
    pub methods: Vec<http::Method>,
    pub destination: Destination,
    pub networks: Vec<ipnet::IpNet>,
    /// If there are any, every request must come from one of these, whoever sends it.
    pub from: Vec<ipnet::IpNet>,
    pub signed: bool,
    /// The prefix that the backend does not see, and how many segments it has.
    pub strip_prefix: Option<(String, usize)>,
    pub allow: Vec<Allow>,
    pub permission: Option<Permission>,
    /// `<upstream>:read` and `<upstream>:write`, which bind scopes where no permission is named.
    pub implied: (String, String),
    /// The caller needs one of these, if there are any.
    pub roles: Vec<String>,
    /// Whether those are `access.default_roles`, which ask nothing of a local caller who has no account.
    pub has_default_roles: bool,
    /// Which segment of the path must name the caller.
    pub owner: Option<usize>,
    pub demand: Demand,
    pub rate_limit: Option<governor::Quota>,
    pub origins: Vec<String>,
    pub pass_authorization: bool,
    /// Whether a WebSocket handshake counts as its GET.
    pub websockets: Option<bool>,
    pub websocket_query: Option<String>,
    pub basic_challenge: bool,
    pub signs_out: bool,
    pub headers: FixedHeaders,
    pub listing: Option<Listing>,
    pub mcp: Option<Mcp>,
    pub api: Option<Resource>,
}

/// A hash of which requests a route is for. It stays the same when a reload moves the route, or changes its rules.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouteId(u64);

impl Route {
    pub fn id(&self) -> RouteId {
        let regexes = [&self.path_regex, &self.except_path_regex].map(|regex| regex.as_ref().map(PathRegex::as_str));
        let requests = (&self.host, self.path.as_str(), regexes, &self.methods, self.websockets);
        RouteId(BuildHasherDefault::<DefaultHasher>::new().hash_one(requests))
    }

    /// That of its upstream, or its own `name`.
    pub fn name(&self) -> &str {
        self.implied.0.strip_suffix(":read").unwrap_or_default()
    }

    pub fn is_public(&self) -> bool {
        self.allow.contains(&Allow::Anyone)
    }

    /// Gives it these roles if it names no rule of its own.
    pub fn or_default_roles(self, roles: &[String]) -> Self {
        let has_rule = self.is_public() || !self.roles.is_empty() || self.permission.is_some() || self.owner.is_some();
        if has_rule || roles.is_empty() { self } else { Self { roles: roles.into(), has_default_roles: true, ..self } }
    }

    /// For a route that has `from`.
    #[cold]
    fn check_address(&self, address: Option<IpAddr>) -> Result<(), Refusal> {
        let cause = match address {
            Some(address) if self.from.iter().any(|network| network.contains(&address)) => return Ok(()),
            Some(address) => format!("{address} is not in `{}.from`", self.place),
            None => format!("{} has `from`, and the client's address is not known", self.place),
        };
        Err(Reason::Forbidden.says("This route is not open to your network.").because(cause))
    }

    pub fn allows(&self, method: AuthMethod) -> bool {
        self.allow.contains(&method.into())
    }

    pub fn serves(&self, host: &str) -> bool {
        self.host.as_ref().is_none_or(|pattern| host_fits(pattern, host))
    }

    pub fn lists_origin(&self, origin: &str) -> bool {
        self.origins.iter().any(|listed| listed == origin)
    }

    pub fn needs(&self, action: Action) -> &str {
        match (&self.permission, action) {
            (Some(permission), _) => permission.as_str(),
            (None, Action::Read) => &self.implied.0,
            (None, Action::Write) => &self.implied.1,
        }
    }

    pub fn is_opened_by(&self, resource: &Resource) -> bool {
        self.api.as_ref().zip(resource.audience()).is_some_and(|(api, audience)| api.is_named(audience))
            || self.mcp.as_ref().is_some_and(|mcp| resource.includes(&mcp.resource))
    }

    /// False for a token that was issued for something else.
    fn is_meant_by(&self, caller: &Caller) -> bool {
        caller.delegation.as_ref().is_none_or(|delegation| match &delegation.resource {
            Some(resource) => self.is_opened_by(resource),
            None => delegation.upstreams.as_ref().is_some_and(|names| names.iter().any(|name| name == self.name())),
        })
    }

    pub fn tools(&self) -> Option<&Tools> {
        self.mcp.as_ref()?.tools.as_ref()
    }

    /// All that a token may need here, each once.
    pub fn scopes(&self) -> Vec<&str> {
        let mut scopes: Vec<_> = self.tools().into_iter().flat_map(Tools::permissions).collect();
        if self.permission.is_some() || scopes.is_empty() {
            scopes.extend([Action::Read, Action::Write].map(|action| self.needs(action)));
        }
        scopes.sort_unstable();
        scopes.dedup();
        scopes
    }

    /// Checks a user against this route's rules alone, for a grant that is to be given or renewed. `max_age` counts
    /// only if there is a time to measure it at.
    pub fn admit(&self, user: &Caller, age_at: Option<Time>) -> Result<(), Refusal> {
        let rule = Rule { route: self, owner: None };
        rule.check_rights(user, Action::Write).and_then(|()| rule.check_assurance(user, age_at))
    }

    /// Whether it lets a whole tree be read, and has not said if that goes for WebSockets, which can write.
    pub fn defers_websockets(&self) -> bool {
        self.websockets.is_none()
            && self.path.is_prefix()
            && self.takes(&http::Method::GET)
            && !self.takes(&http::Method::POST)
    }

    /// Whether it is an MCP server's, and has this path but for a final slash.
    pub(super) fn is_server_at(&self, path: &str) -> bool {
        self.mcp.is_some() && self.path_regex.is_none() && self.except_path_regex.is_none() && self.path.starts_at(path)
    }

    fn takes(&self, method: &http::Method) -> bool {
        self.methods.is_empty() || self.methods.contains(method)
    }

    pub(super) fn fit(&self, host: &str, method: &http::Method, path: &str) -> Fit {
        let applies = self.serves(host) && self.takes(method);
        let fit = if applies { self.path.fit(path) } else { return Fit::No };
        let fit = self.path_regex.as_ref().map_or(fit, |regex| fit.min(regex.fit(path)));
        match self.except_path_regex.as_ref().map(|regex| regex.fit(path)) {
            Some(Fit::Exact) => Fit::No,
            Some(Fit::Loose) => fit.min(Fit::Loose),
            Some(Fit::No) | None => fit,
        }
    }
}

/// A route that one reading of the path leads to.
#[derive(Clone)]
pub(super) struct Rule<'r> {
    pub(super) route: &'r Route,
    owner: Option<String>,
}

impl<'r> Rule<'r> {
    pub(super) fn new(route: &'r Route, path: &str) -> Self {
        let segment = |at: usize| path.split('/').nth(at + 1).unwrap_or_default();
        Self { route, owner: route.owner.map(|at| percent_decode_str(segment(at)).decode_utf8_lossy().into_owned()) }
    }

    fn check(&self, caller: Option<&Caller>, action: Action) -> Result<(), Refusal> {
        let route = self.route;
        if route.is_public() {
            return Ok(());
        }
        let caller = caller.ok_or_else(|| match route.allows(AuthMethod::Session) {
            true => Refusal::sign_in_required(),
            false => Reason::AuthRequired.says("This route needs a credential that the request does not have."),
        })?;
        if !route.is_meant_by(caller) {
            return Err(match caller.delegation.as_ref().filter(|delegation| delegation.upstreams.is_some()) {
                Some(issuer) => Refusal::other_audience().because(format!(
                    "`issuers.{}.upstreams` does not list {}",
                    issuer.client,
                    route.name()
                )),
                None => Refusal::other_audience(),
            });
        }
        if !route.allows(caller.method) {
            let allowed: Vec<_> = route.allow.iter().map(|allow| allow.as_str()).collect();
            let allowed = allowed.join(" or a ");
            let sent = caller.method.as_str();
            return Err(Reason::Forbidden.says(format!("This route takes a {allowed}, not a {sent}.")));
        }
        if caller.address.is_some_and(|address| !route.networks.iter().any(|network| network.contains(&address))) {
            return Err(Reason::Forbidden
                .says("This route is not open to your network.")
                .because("the route is not open to the caller's network"));
        }
        match &route.destination {
            Destination::Profiles(names) if !caller.profile.as_ref().is_some_and(|profile| names.contains(profile)) => {
                return Err(
                    Reason::Forbidden.says(format!("This needs a session with the profile {}.", names.join(" or ")))
                );
            }
            Destination::Profiles(_) => {}
            _ if caller.profile.is_some() && caller.name().is_none() => {
                return Err(
                    Reason::Forbidden.says("This session has no user, and is good only on its profile's routes.")
                );
            }
            _ => {}
        }
        self.check_rights(caller, action)
    }

    fn check_rights(&self, caller: &Caller, action: Action) -> Result<(), Refusal> {
        let route = self.route;
        let is_exempt = || route.has_default_roles && caller.name().is_none();
        if !route.roles.is_empty() && !route.roles.iter().any(|role| caller.has_role(role)) && !is_exempt() {
            return Err(Refusal::lacks("role", &route.roles.join(" or ")));
        }
        let is_owner = self.owner.is_some() && self.owner.as_deref() == caller.name();
        if self.owner.is_some() && !is_owner && !caller.is_admin() {
            return Err(Reason::Forbidden.says("This belongs to another user."));
        }
        // Each call is judged by its tool, so a credential for the server or for any of its tools may come this far.
        let is_for = |tools: &Tools| {
            caller.delegation.as_ref().is_some_and(|delegation| !delegation.is_for_api())
                || tools.permissions().any(|tool| caller.require_scope(tool, false).is_ok())
        };
        match route.permission {
            Some(_) => caller.require(route.needs(action), is_owner),
            None if route.tools().is_some_and(is_for) => Ok(()),
            None => caller.require_scope(route.needs(action), is_owner),
        }
    }

    /// It comes after `check`, so that nobody is asked to prove more and then refused anyway.
    fn check_assurance(&self, caller: &Caller, age_at: Option<Time>) -> Result<(), Refusal> {
        match age_at {
            Some(now) => caller.meet(self.route.demand, now)?,
            None => caller.meet_requirement(self.route.demand.require)?,
        }
        let is_owed = caller.owes_second_factor && !self.route.is_public();
        caller.meet_requirement(is_owed.then_some(Requirement::SecondFactor))
    }
}

#[derive(Clone)]
pub struct Matched<'r> {
    pub(super) first: Rule<'r>,
    pub(super) others: Vec<Rule<'r>>,
}

impl<'r> Matched<'r> {
    /// The route that the request is forwarded by.
    pub fn route(&self) -> &'r Route {
        self.first.route
    }

    /// Every route whose rules the request must meet. One may come more than once.
    pub fn routes(&self) -> impl Iterator<Item = &'r Route> {
        self.rules().map(|rule| rule.route)
    }

    /// Its routes that have a rate limit, each once.
    pub fn rate_limited(&self) -> Vec<RouteId> {
        let mut ids: Vec<_> = self.routes().filter(|route| route.rate_limit.is_some()).map(Route::id).collect();
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    /// Makes the request meet the rules of another match too.
    pub fn include(&mut self, other: Self) {
        self.others.push(other.first);
        self.others.extend(other.others);
    }

    /// Makes the request meet the `from` of another match too.
    pub fn narrow_by(&mut self, other: &Self) {
        self.others.extend(other.rules().filter(|rule| !rule.route.from.is_empty()).cloned());
    }

    fn rules(&self) -> impl Iterator<Item = &Rule<'r>> {
        std::iter::once(&self.first).chain(&self.others)
    }

    pub fn is_public(&self) -> bool {
        self.routes().all(Route::is_public)
    }

    pub fn lists_origin(&self, origin: &str) -> bool {
        self.routes().all(|route| route.lists_origin(origin))
    }

    /// The only source of a [`Permit`]. `address` is the client's, if that is known.
    pub fn authorize(
        &self,
        caller: Option<&Caller>,
        address: Option<IpAddr>,
        action: Action,
        now: Time,
    ) -> Result<Authorized<'r>, Refusal> {
        self.check_rules(caller, address, action, Some(now))
    }

    /// For a stream that is open. It met `max_age` when it opened.
    pub fn authorize_again(
        &self,
        caller: Option<&Caller>,
        address: Option<IpAddr>,
        action: Action,
    ) -> Result<(), Refusal> {
        self.check_rules(caller, address, action, None).map(drop)
    }

    fn check_rules(
        &self,
        caller: Option<&Caller>,
        address: Option<IpAddr>,
        action: Action,
        age_at: Option<Time>,
    ) -> Result<Authorized<'r>, Refusal> {
        for rule in self.rules() {
            if !rule.route.from.is_empty() {
                rule.route.check_address(address)?;
            }
            rule.check(caller, action)?;
        }
        if let Some(caller) = caller {
            for rule in self.rules() {
                rule.check_assurance(caller, age_at)?;
            }
        }
        let route = self.route();
        // On a public route a token speaks for its user only within its scopes. Outside them it passes as nobody.
        let names_caller = caller.is_some_and(|caller| {
            !route.is_public()
                || (caller.name().is_some()
                    && !caller.owes_second_factor
                    && route.is_meant_by(caller)
                    && caller.require_scope(route.needs(action), false).is_ok())
        });
        let needs_signature = caller.is_some_and(|caller| Allow::from(caller.method) == Allow::Token)
            && self.routes().any(|route| route.signed);
        let permit = Permit { route, names_caller };
        Ok(if needs_signature { Authorized::OnceSigned(Unsigned(permit)) } else { Authorized::Now(permit) })
    }
}

/// Doorward's own endpoints are routes that need one permission. The account and its tokens are the caller's own.
pub fn authorize_endpoint(caller: &Caller, permission: &str) -> Result<(), Refusal> {
    let is_own = permission.starts_with("account:") || permission.starts_with("tokens:");
    let permission = Some(permission.to_owned().try_into().map_err(Refusal::internal)?);
    let route = Route { permission, allow: vec![caller.method.into()], ..Route::default() };
    let rule = Rule { route: &route, owner: caller.name().filter(|_| is_own).map(Into::into) };
    rule.check(Some(caller), Action::Write).and_then(|()| rule.check_assurance(caller, None))
}

pub enum Authorized<'r> {
    Now(Permit<'r>),
    OnceSigned(Unsigned<'r>),
}

/// A token's request on a `signed` route. Only a verified signature makes a permit of it.
pub struct Unsigned<'r>(Permit<'r>);

impl<'r> Unsigned<'r> {
    pub fn with(self, _: VerifiedSignature) -> Permit<'r> {
        self.0
    }
}

/// Proof that a request was authorized. The proxy takes one, so forgetting to authorise does not compile.
pub struct Permit<'r> {
    route: &'r Route,
    names_caller: bool,
}

impl<'r> Permit<'r> {
    pub fn route(&self) -> &'r Route {
        self.route
    }

    /// Whether the backend is told who is calling.
    pub fn names_caller(&self) -> bool {
        self.names_caller
    }
}
