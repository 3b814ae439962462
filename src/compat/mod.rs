//! Adapters for software whose place Doorward can take.

pub mod oauth2_proxy;
