//! Stand-ins for the providers that cannot run in a test, written from their API documentation.

pub mod github;
pub mod gitlab;
pub mod issuer;
pub mod keys;
mod oauth;
pub mod server;
