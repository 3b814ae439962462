//! MCP servers as routes see them: what a token is bound to, and which permission each tool needs.

use http::HeaderValue;
use serde::{Deserialize, Serialize};
use wildmatch::WildMatchPattern;

use super::{Caller, Permission};
use crate::platform::base::refusal::{Reason, Refusal};

/// An upstream's name has no colon.
const API: &str = "api:";

/// What a token is for: one MCP server, by the route that leads to it, or one API, by its audience. An API is stored as
/// a server that no route has, so its token opens nothing on a replica that knows of no APIs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resource {
    /// `None` for a route that every host has.
    pub host: Option<String>,
    /// With no final slash.
    pub path: String,
    /// The upstream's name.
    pub server: String,
}

impl Resource {
    pub fn api(audience: &str) -> Self {
        Self { host: None, path: String::new(), server: format!("{API}{audience}") }
    }

    /// `None` for an MCP server.
    pub fn audience(&self) -> Option<&str> {
        self.server.strip_prefix(API)
    }

    pub fn is_mcp(&self) -> bool {
        self.audience().is_none()
    }

    /// Whether it is the API that a client means. Some clients add a final slash to a URL.
    pub fn is_named(&self, name: &str) -> bool {
        self.audience().is_some_and(|audience| audience.trim_end_matches('/') == name.trim_end_matches('/'))
    }

    /// For messages, such as "the API https://orders.example.com".
    pub fn describe(&self) -> String {
        self.audience().map_or_else(|| format!("the MCP server {}", self.server), |name| format!("the API {name}"))
    }

    /// The server's routes are its own, and those below it that lead to the same upstream.
    pub fn includes(&self, other: &Self) -> bool {
        let is_below = other.path.strip_prefix(&self.path).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        is_below && (&self.host, &self.server) == (&other.host, &other.server)
    }
}

/// What an OAuth client's token, or an issuer's JWT, is limited to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delegation {
    pub client: String,
    /// With none it opens `userinfo` alone.
    pub resource: Option<Resource>,
    /// For an exchanged token: the backends that have acted for its user, the latest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub actors: Vec<String>,
    /// For an issuer's JWT, all that it opens. `client` is then the issuer's name.
    #[serde(skip)]
    pub upstreams: Option<std::sync::Arc<[String]>>,
}

impl Delegation {
    pub fn new(client: String, resource: Option<Resource>) -> Self {
        Self { client, resource, actors: Vec::new(), upstreams: None }
    }

    pub fn is_for_api(&self) -> bool {
        self.resource.as_ref().is_some_and(|resource| !resource.is_mcp())
    }

    /// Whether it only adds an actor to those of the credential that it comes of.
    pub fn follows(&self, earlier: &Self) -> bool {
        self.actors.split_first().is_some_and(|(_, rest)| rest == earlier.actors)
    }
}

#[derive(Clone, Debug)]
pub struct Mcp {
    pub resource: Resource,
    pub tools: Option<Tools>,
    /// The `Host` for a server on loopback. MCP's SDKs refuse any other there, against DNS rebinding.
    pub host: Option<HeaderValue>,
}

#[derive(Clone, Debug)]
struct ToolRule {
    /// As it is written, and in lower case.
    patterns: [WildMatchPattern<'*', '\0'>; 2],
    /// The higher, the closer a match.
    rank: (usize, bool),
    permission: Permission,
}

#[derive(Clone, Debug)]
pub struct Tools(Vec<ToolRule>);

impl Tools {
    pub fn new(table: impl IntoIterator<Item = (String, Permission)>) -> Self {
        let rule = |(name, permission): (String, Permission)| ToolRule {
            rank: (name.bytes().filter(|byte| *byte != b'*').count(), !name.contains('*')),
            patterns: [&name, &name.to_lowercase()].map(|text| WildMatchPattern::new(text)),
            permission,
        };
        let mut rules: Vec<_> = table.into_iter().map(rule).collect();
        rules.sort_by_key(|rule| std::cmp::Reverse(rule.rank));
        Self(rules)
    }

    /// One may come more than once.
    pub fn permissions(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|rule| rule.permission.as_str())
    }

    /// The closest match decides, and of equally close ones each. A server may ignore case, so the name is judged both ways.
    pub fn authorize(&self, caller: &Caller, tool: &str) -> Result<(), Refusal> {
        let is_plain = tool.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ') && tool.trim() == tool;
        if !is_plain {
            return Err(Reason::BadRequest.says("A tool's name must be printable ASCII, with no space around it."));
        }
        for (reading, name) in [tool, &tool.to_ascii_lowercase()].into_iter().enumerate() {
            let fits = |rule: &&ToolRule| rule.patterns.get(reading).is_some_and(|pattern| pattern.matches(name));
            let mut matching = self.0.iter().filter(fits).peekable();
            let rank = matching.peek().map(|closest| closest.rank).ok_or_else(|| {
                Reason::Forbidden.says("This tool is not offered.").because("no pattern in the route's `tools` fits it")
            })?;
            matching
                .take_while(|rule| rule.rank == rank)
                .try_for_each(|rule| caller.require(rule.permission.as_str(), false))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tool_needs_the_permissions_of_its_closest_patterns_in_either_case() {
        let table =
            [("*", "use"), ("delete_*", "admin"), ("delete_draft", "use"), ("*_secret", "vault"), ("Read*", "read")];
        let tools = Tools::new(table.map(|(name, needs)| (name.to_owned(), needs.to_owned().try_into().unwrap())));
        let passes = |held: &[&str], tool| {
            let permissions = held.iter().map(|name| name.to_string().try_into().unwrap()).collect();
            tools.authorize(&Caller { permissions, ..Caller::default() }, tool).is_ok()
        };
        for (tool, needs) in [
            ("add", &["use"][..]),
            ("delete_all", &["admin"]),
            ("delete_draft", &["use"]),
            ("DELETE_all", &["use", "admin"]),
            ("delete_secret", &["admin", "vault"]),
            ("readme", &["use", "read"]),
        ] {
            assert!(passes(needs, tool), "{tool}");
            for lacking in needs {
                let held: Vec<_> =
                    ["use", "admin", "vault", "read"].into_iter().filter(|name| name != lacking).collect();
                assert!(!passes(&held, tool), "{tool} without {lacking}");
            }
        }
        assert!([" delete_all", "delete_all\0", "ｄelete_all"].into_iter().all(|tool| !passes(&["*"], tool)));
    }
}
