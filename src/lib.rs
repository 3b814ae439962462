//! Doorward, an authenticating reverse proxy. `docs/architecture.md` is the map.
//!
//! The library is the binary's inside, public only as far as its tests need. It is not an API to build on.

#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::indexing_slicing, clippy::string_slice, clippy::panic)
)]

mod api;
mod app;
mod audit;
mod authority;
mod background;
mod backlog;
mod backup;
pub mod cli;
mod config;
mod credential;
#[cfg(fuzzing)]
pub mod fuzzing;
mod gateway;
mod headers;
mod keys;
mod login;
mod mail;
mod pages;
mod policy;
mod proxy;
mod rate;
mod refusal;
mod remote;
mod server;
mod session;
#[doc(hidden)]
pub mod store;
mod target;
mod telemetry;
mod text;
#[doc(hidden)]
pub mod time;
mod user_file;
mod views;
mod writes;

/// Property tests give the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
