//! `builtin:whoami`: shows what a backend would receive.

use std::collections::BTreeMap;

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use serde_json::json;

use super::{Nav, protect, render};
use crate::config::Config;
use crate::gateway::proxy::{Head, Outbound};
use crate::platform::web::{ResponseFormat, Site};
use crate::policy::Caller;

#[derive(Template)]
#[template(path = "whoami.html")]
struct Whoami<'a> {
    site: &'a Site,
    name: Option<&'a String>,
    nav: Option<Nav>,
    sign_out: String,
    method: &'a str,
    path: &'a str,
    added: Vec<(&'a String, &'a String)>,
    passed: Vec<(&'a String, &'a String)>,
}

pub fn whoami(config: &Config, caller: Option<&Caller>, outbound: &Outbound<'_>, request: &HeaderMap) -> Response {
    let site = &config.site;
    let mut headers = BTreeMap::<String, String>::new();
    for (name, value) in &outbound.headers() {
        let value =
            if outbound.is_secret(name) { "(hidden)".into() } else { String::from_utf8_lossy(value.as_bytes()) };
        headers
            .entry(name.to_string())
            .and_modify(|all| *all = format!("{all}, {value}"))
            .or_insert_with(|| value.into());
    }
    let method = outbound.target.method.as_str();
    let path = outbound.path.as_str();
    let mut response = if ResponseFormat::of(request) == ResponseFormat::Navigation {
        let name = headers.get("x-forwarded-preferred-username").or(headers.get("x-forwarded-user"));
        let (passed, added) = headers.iter().partition(|(name, _)| request.contains_key(*name) || *name == "host");
        let nav = name.and(caller).map(|caller| Nav::new(config, caller, &outbound.target.host));
        let sign_out = format!("{}/logout", site.prefix);
        render(&Whoami { site, name, nav, sign_out, method, path, added, passed })
    } else {
        let text = format!("{:#}\n", json!({ "method": method, "path": path, "headers": headers }));
        ([(CONTENT_TYPE, "application/json")], text).into_response()
    };
    protect(response.headers_mut(), site);
    response
}
