//! Who may do what: callers, routes, roles and scopes. Everything here is pure, with no I/O.

mod account;
mod admit;
mod assurance;
mod caller;
mod claim_rules;
mod hosts;
mod index;
mod mcp;
mod outline;
mod path;
mod path_regex;
mod path_tree;
mod pattern;
mod permission;
mod regex_index;
mod route;
mod routes;

pub use account::{MAX_PASSWORD, PasswordPolicy, Username, check_email, email_domain};
pub use admit::{Admission, Admit, Admitted, Glob, Identity, claim, plain_dn};
pub use assurance::{Assurance, ProviderMfa};
pub use caller::{AuthMethod, Caller};
pub use claim_rules::{ClaimRules, TrustEmail};
pub use hosts::Hosts;
pub use mcp::{Delegation, Mcp, Resource, Tools};
pub use path::Readings;
pub use path_regex::PathRegex;
pub use path_tree::PathTree;
pub use pattern::PathPattern;
pub use permission::{ADMIN, LOGIN, MANAGE_USERS, OWN_PERMISSIONS, Permission, Roles, Scope, USER};
pub use route::{
    Action, Allow, Authorized, Destination, FixedHeaders, Icon, Listing, Matched, Permit, Place, Route, RouteId,
    Unsigned, authorize_endpoint,
};
pub use routes::{MAX_ROUTES, Routes};
