//! `doorward explain`: shows the rules for a request or a client, and whether a caller would pass them.

use clap::Args;
use serde_json::{Value, json};

use super::described::DescribedUser;
use super::judge::{About, Judgement, Question, judge};
use crate::config::Config;
use crate::platform::base::refusal::Refusal;
use crate::policy::{Action, Assurance, Caller, Destination, Route, Scope};

const NOT_LOOKED_UP: &str =
    "Doorward did not look up a real user, who may have more roles and groups than are given here";

#[derive(Args)]
pub struct ExplainArgs {
    /// Such as GET
    #[arg(required_unless_present = "client")]
    method: Option<String>,
    /// A full URL (ws:// or wss:// for a WebSocket), or a path on public_url
    #[arg(required_unless_present = "client")]
    url: Option<String>,
    /// In place of a request: a sign-in to this app in [clients]
    #[arg(long, value_name = "NAME", conflicts_with_all = ["method", "url", "tool"])]
    client: Option<String>,
    #[command(flatten)]
    user: DescribedUser,
    /// On an MCP server's route: the tool that is called
    #[arg(long, value_name = "NAME")]
    tool: Option<String>,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

impl ExplainArgs {
    pub fn answer(&self, config: &Config) -> Result<String, String> {
        let request = About::Request {
            method: self.method.as_deref().unwrap_or_default(),
            url: self.url.as_deref().unwrap_or_default(),
            tool: self.tool.as_deref(),
        };
        let question = Question {
            about: self.client.as_deref().map_or(request, About::Client),
            user: Some(&self.user).filter(|user| user.is_someone()),
            address: self.user.address,
        };
        let own = format!("paths under {} are Doorward's own endpoints", config.site.prefix);
        Ok(match (judge(config, &question)?, self.json) {
            (None, false) => format!("route     none: {own}"),
            (None, true) => format!("{:#}", json!({ "verdict": null, "routes": [], "live": false, "note": own })),
            (Some(judgement), false) => self.as_text(config, &judgement),
            (Some(judgement), true) => format!("{:#}", self.as_json(config, &judgement)),
        })
    }

    fn as_text(&self, config: &Config, judgement: &Judgement<'_>) -> String {
        let mut lines = Vec::new();
        for (at, route) in judgement.rules.iter().enumerate() {
            if let Some(id) = &self.client {
                lines.push(("client", id.clone()));
            } else {
                let label = if at == 0 { "route" } else { "and also" };
                lines.push((label, format!("{} -> {}", name_of(route), destination(route, config))));
                lines.push(("allows", allows(route).join(", ")));
            }
            lines.push(("needs", needs(route, judgement.action).join("; ")));
        }
        lines.push(("caller", judgement.caller.as_ref().map_or("none".into(), describe_caller)));
        lines.push(("verdict", judgement.refusal.as_ref().map_or("pass".into(), refused)));
        let cause = judgement.refusal.as_ref().and_then(|refusal| refusal.cause.as_deref());
        lines.extend(cause.map(|cause| ("because", cause.to_owned())));
        lines.extend(self.user.is_someone().then(|| ("note", NOT_LOOKED_UP.to_owned())));
        lines.iter().map(|(label, text)| format!("{label:<10}{text}")).collect::<Vec<_>>().join("\n")
    }

    fn as_json(&self, config: &Config, judgement: &Judgement<'_>) -> Value {
        let route = |route: &&Route| {
            json!({
                "place": route.place.to_string(),
                "host": route.host,
                "path": route.path.as_str(),
                "to": destination(route, config),
                "allows": allows(route),
                "needs": needs(route, judgement.action),
            })
        };
        let client = |(id, rules): (&String, &&Route)| json!({ "id": id, "needs": needs(rules, judgement.action) });
        let caller = |caller: &Caller| {
            let scopes = caller.scopes.as_ref().map(|all| all.iter().map(Scope::as_str).collect::<Vec<_>>());
            json!({ "user": caller.name(), "method": caller.method.as_str(), "roles": caller.roles, "scopes": scopes })
        };
        let refusal = |refusal: &Refusal| {
            json!({
                "status": refusal.reason.status().as_u16(),
                "code": refusal.reason.code(),
                "detail": refusal.detail,
                "cause": refusal.cause,
            })
        };
        json!({
            "verdict": judgement.verdict().as_str(),
            "refusal": judgement.refusal.as_ref().map(refusal),
            "routes": judgement.rules.iter().filter(|_| self.client.is_none()).map(route).collect::<Vec<_>>(),
            "client": self.client.as_ref().zip(judgement.rules.first()).map(client),
            "caller": judgement.caller.as_ref().map(caller),
            "live": false,
            "note": self.user.is_someone().then_some(NOT_LOOKED_UP),
        })
    }
}

pub fn name_of(route: &Route) -> String {
    format!("{}: {}{}", route.place, route.host.as_deref().unwrap_or_default(), route.path)
}

fn destination(route: &Route, config: &Config) -> String {
    match &route.destination {
        Destination::Upstream(at) => {
            config.upstreams.get(*at).map(|upstream| upstream.name.clone()).unwrap_or_default()
        }
        Destination::Named(name) => format!("{name}, by forward-auth"),
        Destination::Profiles(names) => format!("the profile {}", names.join(" or ")),
    }
}

fn allows(route: &Route) -> Vec<&'static str> {
    route.allow.iter().map(|allow| allow.as_str()).collect()
}

fn needs(route: &Route, action: Action) -> Vec<String> {
    let mut needs = vec![match (&route.permission, route.needs(action)) {
        _ if route.is_public() => "nothing".to_owned(),
        (Some(_), permission) => format!("the permission {permission}"),
        // A client has no scope of its own.
        (None, scope) if scope.is_empty() || route.tools().is_some() => "any caller".to_owned(),
        (None, scope) => format!("any caller; a token needs the scope {scope}"),
    }];
    let source = if route.has_default_roles { ", by access.default_roles" } else { "" };
    needs.extend((!route.roles.is_empty()).then(|| format!("the role {}{source}", route.roles.join(" or "))));
    let networks: Vec<_> = route.from.iter().map(ToString::to_string).collect();
    needs.extend((!networks.is_empty()).then(|| format!("an address (--from) in {}", networks.join(" or "))));
    needs.extend(route.demand.require.map(|require| format!("require = {}", require.as_str())));
    let max_age = route.demand.max_age.map(humantime::format_duration);
    needs.extend(max_age.map(|age| format!("max_age = {age}, which only a session can meet")));
    needs.extend(route.tools().map(|_| format!("for a tool, its permission: one of {}", route.scopes().join(", "))));
    needs.extend(route.signed.then(|| "of a token, a signature on the body".to_owned()));
    needs.extend(route.owner.map(|_| "the path's owner, or an admin".to_owned()));
    needs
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
