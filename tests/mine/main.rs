#![allow(unused)]
#[path = "../it/backends/mod.rs"]
mod backends;
#[path = "../it/device.rs"]
mod device;
#[path = "../it/examples.rs"]
mod examples;
#[path = "../it/factors/mod.rs"]
mod factors;
#[path = "../it/kerberos/mod.rs"]
mod kerberos;
#[path = "../it/ldap/mod.rs"]
mod ldap;
#[path = "../it/logout.rs"]
mod logout;
#[path = "../it/mocks/mod.rs"]
mod mocks;
#[path = "../it/oauth_server/mod.rs"]
mod oauth_server;
#[path = "../it/operations/mod.rs"]
mod operations;
#[path = "../it/recipes/mod.rs"]
mod recipes;
#[path = "../it/support/mod.rs"]
mod support;
#[path = "../it/withdrawals/mod.rs"]
mod withdrawals;
