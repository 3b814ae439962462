//! Doorward, an authenticating reverse proxy. `docs/architecture.md` is the map.
//!
//! The library is the binary's inside, public only as far as its tests need. It is not an API to build on.

#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::indexing_slicing, clippy::string_slice, clippy::panic)
)]

mod app;
mod audit;
mod authority;
mod backup;
mod base;
pub mod cli;
mod compat;
mod config;
mod config_parser;
mod credential;
mod endpoints;
#[cfg(any(fuzzing, test))]
pub mod fuzzing;
mod gateway;
mod keys;
mod mail;
mod oauth_server;
mod pages;
mod policy;
mod providers;
mod proxy;
mod rate;
mod server;
mod session;
mod sign_in;
#[doc(hidden)]
pub mod store;
mod telemetry;
mod web;

#[doc(hidden)]
pub use base::time;

/// Property tests give the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
