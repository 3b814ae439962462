//! Who can reach what.

mod default_roles;
mod from;
