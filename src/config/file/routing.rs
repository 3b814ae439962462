//! The tables that say where requests go.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::config::parser::{FixedHeader, Network, OneOrMany, Period, Rate, SecretSource, on};
use crate::platform::base::refusal::Requirement;
use crate::policy::{Allow, PathPattern, PathRegex, Permission};

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Upstream {
    /// `http://`, `https://`, `h2c://` or `unix:/path` addresses, used in turn. One that refuses a connection is tried
    /// last for five seconds.
    pub servers: OneOrMany<String>,
    /// A PEM file with the only CA to trust for `https://` servers.
    pub ca: Option<PathBuf>,
    /// The `Host` header to send, in place of the client's.
    pub host: Option<String>,
    /// Makes it an API, which apps can get tokens for by this name, such as `"https://orders.example.com"`.
    pub audience: Option<String>,
    /// Also sends the caller's identity as a signed JWT in this header.
    pub jwt_header: Option<String>,
    /// `percent` suits backends that read headers as Latin-1. `plain` does not escape `,` and `%`, so the group `a,b`
    /// looks like two groups.
    #[serde(default)]
    pub header_encoding: HeaderEncoding,
    /// Adds the usual security headers to responses that lack them.
    #[serde(default)]
    pub security_headers: bool,
    /// The time to connect to a server.
    #[serde(default = "Period::of_seconds::<5>")]
    pub connect_timeout: Period,
    /// The time from the end of the request until the response headers.
    #[serde(default = "Period::of_seconds::<60>")]
    pub response_timeout: Period,
    /// The name that an `https://` server's certificate must have, also sent as SNI. By default `host`, or the server's.
    pub server_name: Option<String>,
    /// Keeps the case of HTTP/1.1 header names, such as `SOAPAction`, on new client connections. WebSocket handshakes
    /// always have the usual capitals.
    #[serde(default)]
    pub preserve_header_case: bool,
    /// The most requests and streams in progress at this upstream, on each replica.
    pub max_connections: Option<NonZeroU32>,
    /// `false` opens an HTTP/1.1 connection for each request, for a backend that leaves bodies unread.
    #[serde(default = "on")]
    pub reuse_connections: bool,
    /// Makes the backend's redirects lead to the public address.
    #[serde(default = "on")]
    pub rewrite_redirects: bool,
    /// Checks each server with a GET. An unhealthy one gets requests only when no healthy one can be reached.
    pub health: Option<Health>,
    /// Headers to set on requests, or to remove with `false`.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, FixedHeader>")]
    pub request_headers: BTreeMap<String, toml::Value>,
    /// Headers to set on responses, or to remove with `false`.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, FixedHeader>")]
    pub response_headers: BTreeMap<String, toml::Value>,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Health {
    /// The path that must answer 2xx or 3xx, within five seconds and before the next check.
    pub path: String,
    /// The `Host` of a check, and of a profile's `probe`. By default the upstream's `host`, or the server's address.
    pub host: Option<String>,
    /// The time between checks.
    #[serde(default = "Period::of_seconds::<5>")]
    pub interval: Period,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum HeaderEncoding {
    #[default]
    #[serde(rename = "utf-8")]
    Utf8,
    Percent,
    Plain,
}

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Route {
    /// The host to match, or `*.apps.example.com` for any one label; by default any. Case, port and a trailing dot are
    /// ignored.
    pub host: Option<String>,
    /// `/x` matches only that path, `/x/*` also all below it, and `{name}` one segment. If a segment may contain `%2F`,
    /// end the path in `/*`.
    pub path: PathPattern,
    /// A regular expression that must also match somewhere in the path. Prefer `path`: many backends serve
    /// `/admin/x.css` as `/admin`.
    pub path_regex: Option<PathRegex>,
    /// A regular expression that must not match in the path.
    pub except_path_regex: Option<PathRegex>,
    /// The factor that the caller must have given.
    pub require: Option<Requirement>,
    /// How recently the caller must have proved who they are.
    pub max_age: Option<Period>,
    /// The methods to match; by default all. `GET` includes `HEAD`.
    pub methods: Option<Vec<String>>,
    /// The upstream that receives the request.
    pub upstream: Option<String>,
    /// In place of `upstream`, makes this a forward-auth route. A token's scope for it starts with this name.
    pub name: Option<String>,
    /// With `name`, makes it an API's route, as an upstream's `audience` does.
    pub audience: Option<String>,
    /// In place of `upstream`, sends the request where the session's profile says. That must be in this list.
    pub profiles: Option<Vec<String>>,
    /// The start of `path` to remove before forwarding, such as `"/api"`.
    pub strip_prefix: Option<String>,
    /// The accepted credentials. `session` is the cookie or an access token, `jwt` is from an issuer, and `token` is a
    /// personal access token.
    // A route with `profiles` may not list what it cannot take, so its check must see whether the key is there.
    #[schemars(extend("default" = Allow::DEFAULT))]
    pub allow: Option<Vec<Allow>>,
    /// The permission that the caller needs. Without it, a token needs the upstream's scope.
    pub permission: Option<Permission>,
    /// The caller needs one of these roles. A route that names no rule gets `access.default_roles`.
    pub roles: Option<Vec<String>>,
    /// The `{name}` segment of `path` that must equal the caller's `X-Forwarded-User`, unless the caller is an admin.
    pub owner: Option<String>,
    /// A rate such as `"100/15m"`. Each replica counts per user, or per IP address when there is no user.
    pub rate_limit: Option<Rate>,
    /// Other origins whose pages may call this route with the cookie. Doorward answers their CORS preflights.
    pub origins: Vec<String>,
    /// Passes `Authorization` to the backend unchecked, even `Bearer`. Callers then use the cookie or `X-API-Key`.
    pub pass_authorization: bool,
    /// Whether this route alone can allow a WebSocket. The default depends on `path`.
    pub websockets: Option<bool>,
    /// A query parameter that may carry the credential in a WebSocket handshake.
    pub websocket_query: Option<String>,
    /// The networks of local callers, with `allow = ["network"]`.
    pub networks: Vec<Network>,
    /// Requests must come from these networks, also on a public route. The caller must still be allowed.
    pub from: Option<Vec<Network>>,
    /// A request with a token must carry a signature of its body.
    pub signed: bool,
    /// Adds a `Basic` challenge to a program's 401, for `git` and WebDAV clients. Browsers never get it.
    pub basic_challenge: bool,
    /// A request from the app's own pages also ends the browser's session. Use it on the app's logout path.
    pub signs_out: bool,
    /// Headers to set on requests, after the upstream's.
    #[schemars(with = "BTreeMap<String, FixedHeader>")]
    pub request_headers: BTreeMap<String, toml::Value>,
    /// Headers to set on responses, after the upstream's.
    #[schemars(with = "BTreeMap<String, FixedHeader>")]
    pub response_headers: BTreeMap<String, toml::Value>,
    /// Lists the route in the launcher under this name, of up to 64 characters.
    pub title: Option<String>,
    /// Up to 200 more characters for the launcher.
    pub description: Option<String>,
    /// An emoji for the launcher, or an image's path or URL.
    pub icon: Option<String>,
    /// Makes this an MCP server, which agents sign in to with OAuth.
    pub mcp: bool,
    /// The permission that each MCP tool needs.
    pub tools: Option<BTreeMap<String, Permission>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    /// The upstream that receives the profile's requests.
    pub upstream: String,
    /// Headers that replace the client's. Each value is a secret.
    #[serde(default)]
    pub headers: BTreeMap<String, SecretSource>,
    /// A path that must answer 2xx to a GET with `headers` before a session is created.
    pub probe: Option<String>,
    /// The roles that may use it, checked on each request. By default every user, or none if there are `networks`.
    #[serde(default)]
    pub roles: Vec<String>,
    /// Clients in these networks can use it without an account.
    #[serde(default)]
    pub networks: Vec<Network>,
}
