//! Who may do what: callers, routes, roles and scopes. Everything here is pure, with no I/O.

mod account;
mod admit;
mod caller;
mod index;
mod path;
mod pattern;
mod permission;
mod route;

pub use account::{MAX_PASSWORD, PasswordPolicy, Username, check_email, email_domain};
pub use admit::{Admission, Admit, Admitted, Glob, Identity, claim};
pub use caller::{AuthMethod, Caller};
pub use path::Readings;
pub use pattern::PathPattern;
pub use permission::{ADMIN, LOGIN, MANAGE_USERS, OWN_PERMISSIONS, Permission, Roles, Scope, USER};
pub use route::{Action, Allow, Authorized, Destination, Matched, Permit, Route, Routes, authorize_endpoint};
