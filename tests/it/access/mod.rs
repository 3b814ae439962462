//! Who can reach what.

mod agreement;
mod default_roles;
mod from;
mod policy_tests;
