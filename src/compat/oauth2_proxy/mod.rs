//! Stands in for oauth2-proxy.

pub mod headers;
