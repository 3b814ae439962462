//! The gateway's own policy, run on a request that is described and not sent. `explain` and `test` both ask here.

use std::net::IpAddr;

use http::{Request, Uri};
use serde::Deserialize;

use super::described::{DescribedUser, unknown};
use crate::config::Config;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::web::{MethodOverrides, Target, headers, is_forwardable, parse_host};
use crate::policy::{Action, AuthMethod, Caller, Matched, Route};

pub struct Question<'a> {
    pub about: About<'a>,
    /// `None` for nobody.
    pub user: Option<&'a DescribedUser>,
    pub address: Option<IpAddr>,
}

#[derive(Clone, Copy)]
pub enum About<'a> {
    Request { method: &'a str, url: &'a str, tool: Option<&'a str> },
    Client(&'a str),
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Allow,
    Deny,
    SignIn,
    StepUp,
}

impl Verdict {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Deny => "deny",
            Self::SignIn => "sign-in",
            Self::StepUp => "step-up",
        }
    }
}

pub struct Judgement<'c> {
    /// The client's rules; or the request's route, and then each other that it must meet.
    pub rules: Vec<&'c Route>,
    pub action: Action,
    pub caller: Option<Caller>,
    pub refusal: Option<Refusal>,
}

impl Judgement<'_> {
    pub fn verdict(&self) -> Verdict {
        match self.refusal.as_ref().map(|refusal| refusal.reason) {
            None => Verdict::Allow,
            Some(Reason::AuthRequired) => Verdict::SignIn,
            Some(Reason::StepUpRequired) => Verdict::StepUp,
            Some(_) => Verdict::Deny,
        }
    }
}

/// `None` for one of Doorward's own endpoints. An error is a mistake in the question.
pub fn judge<'c>(config: &'c Config, question: &Question<'_>) -> Result<Option<Judgement<'c>>, String> {
    let now = Time::now();
    let user = question.user.map(|user| user.caller(config, now)).transpose()?.transpose();
    let caller = user.clone().ok().flatten();
    let mut judgement = Judgement { rules: Vec::new(), action: Action::Write, caller, refusal: None };
    let result = match question.about {
        About::Client(id) => {
            let ids = config.oauth.clients.iter().map(|client| client.id.as_str());
            let client = config.oauth.client(id).ok_or_else(|| unknown("client", id, ids))?;
            if question.user.is_some_and(|user| user.method() != AuthMethod::Session) {
                return Err("only a browser's session can sign in to a client, not a token or a JWT".into());
            }
            judgement.rules.push(&client.rules);
            user.and_then(|user| client.rules.admit(&user.ok_or_else(Refusal::sign_in_required)?, Some(now)))
        }
        About::Request { method, url, tool } => {
            let target = target(config, method, url)?;
            if config.site.own_path(target.path()).is_some() {
                return Ok(None);
            }
            judgement.action = target.action();
            target.route(&config.routes).and_then(|matched| {
                for route in matched.routes() {
                    if !judgement.rules.iter().any(|other| std::ptr::eq(*other, route)) {
                        judgement.rules.push(route);
                    }
                }
                let address = question.address.map(|address| address.to_canonical());
                judgement.caller = caller_on(&matched, question.user.map(DescribedUser::method), user, address)?;
                let caller = judgement.caller.as_ref();
                let authorized = matched.authorize(caller, address, judgement.action, now);
                authorized.map_err(|refusal| with_cause(refusal, matched.route(), address))?;
                let Some((caller, tool)) = caller.zip(tool) else { return Ok(()) };
                matched.routes().filter_map(Route::tools).try_for_each(|tools| tools.authorize(caller, tool))
            })
        }
    };
    Ok(Some(Judgement { refusal: result.err(), ..judgement }))
}

fn target(config: &Config, method: &str, url: &str) -> Result<Target, String> {
    let parsed = method.to_ascii_uppercase().parse().ok().filter(is_forwardable);
    let method = parsed.ok_or_else(|| format!("{method:?} is not a method that Doorward forwards"))?;
    let whole = if url.starts_with('/') { format!("{}{url}", config.site.origin) } else { url.into() };
    let not_a_url = || format!("{url:?} is not a URL; write one such as https://app.example.com/x, or just /x");
    let uri = whole.parse::<Uri>().ok().filter(|uri| uri.scheme().is_some()).ok_or_else(not_a_url)?;
    let host = uri.host().and_then(parse_host).ok_or_else(not_a_url)?.into_owned();
    let (mut head, ()) = Request::new(()).into_parts();
    head.method = method;
    head.uri = uri;
    Ok(Target {
        overrides: MethodOverrides::of(&head).map_err(|refusal| refusal.to_string())?,
        is_websocket: matches!(head.uri.scheme_str(), Some("ws" | "wss")),
        authority: headers::value(host.as_str()),
        host,
        method: head.method,
        uri: head.uri,
        version: head.version,
    })
}

/// Whom the gateway takes the request to be from. A session counts as a browser's cookie.
fn caller_on(
    matched: &Matched<'_>,
    method: Option<AuthMethod>,
    user: Result<Option<Caller>, Refusal>,
    address: Option<IpAddr>,
) -> Result<Option<Caller>, Refusal> {
    let route = matched.route();
    let is_local = address.is_some_and(|address| route.networks.iter().any(|network| network.contains(&address)));
    let is_cookie = method == Some(AuthMethod::Session);
    if is_local && (method.is_none() || (is_cookie && !route.allows(AuthMethod::Session))) {
        return Ok(Some(Caller { method: AuthMethod::Network, address, ..Caller::default() }));
    }
    // Someone who cannot sign in can still do what nobody can.
    if is_cookie && matched.is_public() { Ok(user.unwrap_or(None)) } else { user }
}

fn with_cause(refusal: Refusal, route: &Route, address: Option<IpAddr>) -> Refusal {
    match refusal.reason == Reason::AuthRequired && route.allows(AuthMethod::Network) && address.is_some() {
        true => refusal.because("without a credential, this route is not open to your network"),
        false => refusal,
    }
}
