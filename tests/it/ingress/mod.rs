//! Forward-auth, and one sign-in for many hosts.

mod cors;
mod decisions;
mod envoy;
mod grpc;
mod handoff;
mod questions;
mod servers;
mod snippets;

const CLAIMS: [&str; 12] = [
    "x-forwarded-amr",
    "x-forwarded-actor",
    "x-forwarded-user",
    "x-forwarded-preferred-username",
    "x-forwarded-email",
    "x-forwarded-groups",
    "x-forwarded-roles",
    "x-forwarded-scopes",
    "x-forwarded-token-id",
    "x-forwarded-session-key",
    "x-forwarded-auth-method",
    "x-forwarded-truncated",
];

/// Headers that backends trust from other gateways, or that change what a request means.
const BELIEVED: [&str; 12] = [
    "remote-user",
    "x-auth-request-email",
    "x-webauth-user",
    "x-forwarded-access-token",
    "x-forwarded-client-cert",
    "x-forwarded-username",
    "x-forwarded-login",
    "x-forwarded-ssl",
    "x-forwarded-scheme",
    "forwarded",
    "x-original-url",
    "x-rewrite-url",
];

const ROUTES: &str = r#"
[[routes]]
host = "open.test"
name = "open"
allow = ["anyone"]

[[routes]]
path = "/public/*"
methods = ["GET"]
name = "app"
allow = ["anyone"]

[[routes]]
path = "/limited"
name = "app"
allow = ["anyone"]
rate_limit = "1/1h"

[[routes]]
path = "/strong/*"
name = "app"
require = "second_factor"

[[routes]]
path = "/admin/*"
name = "app"
roles = ["admin"]

[[routes]]
path = "/shared/*"
name = "app"
origins = ["https://spa.test"]

[[routes]]
path = "/app/notes"
methods = ["DELETE"]
name = "app"
roles = ["admin"]

[[routes]]
path = "/app/*"
name = "app"
"#;

fn trusting(ingress: &str) -> String {
    let key = if ingress == "envoy_grpc" { "grpc = true".into() } else { format!("ingress = \"{ingress}\"") };
    format!("trusted_proxies = [\"127.0.0.1/32\"]\n[forward_auth]\n{key}\n")
}
