//! `doorward explain`: the gateway's own policy, run on a request and a caller that are described, not sent.

use clap::Args;
use http::Uri;

use crate::config::{Config, Issuer};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::refusal::Requirement;
use crate::platform::base::time::Time;
use crate::platform::web::{is_forwardable, parse_host};
use crate::policy::Assurance;
use crate::policy::{Action, Admitted, AuthMethod, Caller, Destination, Identity, Route, Scope};

#[derive(Args)]
pub struct ExplainArgs {
    /// Such as GET
    method: String,
    /// A full URL (ws:// or wss:// for a WebSocket), or a path on public_url
    url: String,
    /// The caller's X-Forwarded-User. With no user, role or scope there is no caller
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// A role that the caller has; may be repeated
    #[arg(long = "role", value_name = "ROLE")]
    roles: Vec<String>,
    /// Makes the credential a token with this scope; may be repeated
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<String>,
    /// Makes the credential a bearer JWT
    #[arg(long, conflicts_with = "scopes")]
    jwt: bool,
    /// Makes the credential a bearer JWT of this issuer. With --jwt alone, the prefix of --user chooses the issuer
    #[arg(long, value_name = "NAME", conflicts_with_all = ["scopes", "profile", "factor"])]
    issuer: Option<String>,
    /// The profile that the session has
    #[arg(long, conflicts_with_all = ["scopes", "jwt"])]
    profile: Option<String>,
    /// What the session has given, or the one that made the token
    #[arg(long, value_name = "FACTOR", conflicts_with = "jwt")]
    factor: Option<Requirement>,
    /// How long ago the user last proved who they are
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = humantime::parse_duration)]
    age: std::time::Duration,
    /// On an MCP server's route: the tool that is called
    #[arg(long, value_name = "NAME")]
    tool: Option<String>,
    /// The address that the request comes from
    #[arg(long, value_name = "ADDR")]
    from: Option<std::net::IpAddr>,
}

impl ExplainArgs {
    pub fn answer(&self, config: &Config) -> Result<String, String> {
        let method = self.method.to_ascii_uppercase().parse().ok().filter(is_forwardable);
        let method = method.ok_or_else(|| format!("{:?} is not a method that Doorward forwards", self.method))?;
        let url =
            if self.url.starts_with('/') { format!("{}{}", config.site.origin, self.url) } else { self.url.clone() };
        let not_a_url =
            || format!("{:?} is not a URL; write one such as https://app.example.com/x, or just /x", self.url);
        let uri = url.parse::<Uri>().ok().filter(|uri| uri.scheme().is_some()).ok_or_else(not_a_url)?;
        let host = uri.host().and_then(parse_host).ok_or_else(not_a_url)?;
        if config.site.own_path(uri.path()).is_some() {
            return Ok(format!("route     none: paths under {} are Doorward's own endpoints", config.site.prefix));
        }
        let is_websocket = matches!(uri.scheme_str(), Some("ws" | "wss"));
        let action = Action::of(&method, is_websocket);
        let now = Time::now();
        let mut caller = self.caller(config, now)?;
        let address = self.from.map(|address| address.to_canonical());
        let mut lines = Vec::new();
        let result = config.routes.find_request(&host, &method, uri.path(), is_websocket).and_then(|matched| {
            let mut seen = Vec::new();
            for route in matched.routes() {
                if !seen.iter().any(|other| std::ptr::eq(*other, route)) {
                    lines.extend(describe(route, config, action, if seen.is_empty() { "route" } else { "and also" }));
                    seen.push(route);
                }
            }
            if caller.is_none() && address.is_some() && matched.route().allows(AuthMethod::Network) {
                caller = Some(Caller { method: AuthMethod::Network, address, ..Caller::default() });
            }
            matched.authorize(caller.as_ref(), address, action, now)?;
            let Some((caller, tool)) = caller.as_ref().zip(self.tool.as_ref()) else { return Ok(()) };
            matched.routes().filter_map(Route::tools).try_for_each(|tools| tools.authorize(caller, tool))
        });
        lines.push(("caller", caller.as_ref().map_or("none".into(), describe_caller)));
        lines.push(("verdict", result.map_or_else(|refusal| refused(&refusal), |()| "pass".into())));
        Ok(lines.iter().map(|(label, text)| format!("{label:<10}{text}")).collect::<Vec<_>>().join("\n"))
    }

    fn caller(&self, config: &Config, now: Time) -> Result<Option<Caller>, String> {
        let is_jwt = self.jwt || self.issuer.is_some();
        if self.user.is_none()
            && self.roles.is_empty()
            && self.scopes.is_empty()
            && !is_jwt
            && self.profile.is_none()
            && self.factor.is_none()
        {
            return Ok(None);
        }
        if let Some(unknown) = self.roles.iter().find(|role| !config.roles.contains(role)) {
            return Err(format!(
                "there is no role {unknown:?}; there are: {}",
                config.roles.names().collect::<Vec<_>>().join(", ")
            ));
        }
        let scopes: Vec<_> = self.scopes.iter().cloned().map(Scope::try_from).collect::<Result<_, _>>()?;
        let (method, scopes) = match (is_jwt, scopes.is_empty()) {
            (true, _) => (AuthMethod::Jwt, None),
            (false, true) => (AuthMethod::Session, None),
            (false, false) => (AuthMethod::Token, Some(scopes)),
        };
        let user = self.user.clone().unwrap_or("someone".into());
        let identity = Identity { subject: user.clone(), claims: Default::default() };
        let mut admitted = Admitted { user, roles: self.roles.clone(), forwarded_groups: Vec::new() };
        let issuer = self.issuer(config)?;
        if let Some(issuer) = issuer {
            let prefix = &issuer.admission.user_prefix;
            let subject = identity.subject.strip_prefix(prefix).unwrap_or(&identity.subject);
            admitted.user = format!("{prefix}{subject}");
            admitted.roles.extend(issuer.roles_of(subject));
        }
        let at = now - self.age;
        let assurance = self
            .factor
            .map(|factor| Assurance::second_factor("mfa", factor == Requirement::Passkey, at))
            .unwrap_or_default();
        let authenticated_at = (method == AuthMethod::Session).then_some(at);
        let profile = self.profile.clone();
        let mut caller =
            Caller { method, scopes, profile, authenticated_at, assurance, ..config.caller(&identity, admitted) };
        caller.delegation = issuer.and_then(Issuer::delegation);
        caller.owes_second_factor = !is_jwt && config.second_factor.is_owed_by(&caller);
        if let Some(name) = &self.profile {
            config
                .profile(name)
                .ok_or_else(|| format!("there is no profile {name:?}"))?
                .check_user(&caller)
                .map_err(|refusal| refusal.to_string())?;
        }
        Ok(Some(caller))
    }

    fn issuer<'a>(&self, config: &'a Config) -> Result<Option<&'a Issuer>, String> {
        let could_be = |issuer: &&Issuer| match (&self.issuer, &self.user) {
            (Some(name), _) => issuer.name() == name,
            (None, Some(user)) => self.jwt && user.starts_with(&issuer.admission.user_prefix),
            (None, None) => self.jwt,
        };
        let found: Vec<_> = config.issuers.iter().filter(could_be).collect();
        let names = || config.issuers.iter().map(Issuer::name).collect::<Vec<_>>().join(", ");
        match (&found[..], &self.issuer) {
            ([], Some(name)) => Err(format!("there is no issuer {name:?}; there are: {}", names())),
            ([only], _) => Ok(Some(only)),
            _ if found.iter().any(|issuer| issuer.delegation().is_some()) => {
                Err(format!("the answer depends on the JWT's issuer; add --issuer with one of: {}", names()))
            }
            _ => Ok(None),
        }
    }
}

fn describe(route: &Route, config: &Config, action: Action, label: &'static str) -> Vec<(&'static str, String)> {
    let upstream = match &route.destination {
        Destination::Upstream(at) => {
            config.upstreams.get(*at).map(|upstream| upstream.name.clone()).unwrap_or_default()
        }
        Destination::Named(name) => format!("{name}, by forward-auth"),
        Destination::Profiles(names) => format!("the profile {}", names.join(" or ")),
    };
    let host = route.host.as_deref().unwrap_or_default();
    let mut needs = match (&route.permission, route.is_public()) {
        (_, true) => vec!["nothing".to_owned()],
        (Some(_), _) => vec![format!("the permission {}", route.needs(action))],
        (None, _) if route.tools().is_some() => vec!["any caller".to_owned()],
        (None, _) => vec![format!("any caller; a token needs the scope {}", route.needs(action))],
    };
    let source = if route.has_default_roles { ", by access.default_roles" } else { "" };
    needs.extend((!route.roles.is_empty()).then(|| format!("the role {}{source}", route.roles.join(" or "))));
    let networks: Vec<_> = route.from.iter().map(ToString::to_string).collect();
    needs.extend((!networks.is_empty()).then(|| format!("an address (--from) in {}", networks.join(" or "))));
    needs.extend(route.demand.require.map(|require| format!("require = {}", require.as_str())));
    needs.extend(
        route
            .demand
            .max_age
            .map(|age| format!("max_age = {}, which only a session can meet", humantime::format_duration(age))),
    );
    needs.extend(route.tools().map(|_| format!("for a tool, its permission: one of {}", route.scopes().join(", "))));
    needs.extend(route.signed.then(|| "of a token, a signature on the body".to_owned()));
    needs.extend(route.owner.map(|_| "the path's owner, or an admin".to_owned()));
    vec![
        (label, format!("{}: {host}{} -> {upstream}", route.place, route.path)),
        ("allows", route.allow.iter().map(|allow| allow.as_str()).collect::<Vec<_>>().join(", ")),
        ("needs", needs.join("; ")),
    ]
}

fn describe_caller(caller: &Caller) -> String {
    let scopes = caller.scopes.iter().flatten().map(|scope| format!(", scope {scope}")).collect::<String>();
    let factor = match &caller.assurance {
        Assurance { passkey_at: Some(_), .. } => ", with a passkey",
        Assurance { second_factor_at: Some(_), .. } => ", with a second factor",
        _ if caller.owes_second_factor => ", without the second factor that `second_factor.required_for` asks of them",
        _ => "",
    };
    format!(
        "{} by {}, roles {}{scopes}{factor}",
        caller.name().unwrap_or("nobody"),
        caller.method.as_str(),
        caller.roles.join(" ")
    )
}

fn refused(refusal: &Refusal) -> String {
    format!("refused, {} {}: {}", refusal.reason.status().as_u16(), refusal.reason.code(), refusal.detail)
}
