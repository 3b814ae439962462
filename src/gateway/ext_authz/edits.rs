//! What Envoy must change in a request that may pass, so that the backend gets what it would get from the proxy.

use http::header::{CONNECTION, COOKIE, EXPECT, HOST, TE, TRANSFER_ENCODING, UPGRADE, VARY};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::wire::{self, HeaderValueOption, OkHttpResponse};
use crate::config::Config;
use crate::gateway::app::App;
use crate::gateway::cors;
use crate::gateway::proxy::{HeaderSink, Passing};
use crate::gateway::verdict::{Backend, Pass, own_headers};
use crate::identity::callers::Carrier;
use crate::platform::base::refusal::Refusal;
use crate::platform::web::headers::{self, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO, X_REQUEST_ID};
use crate::platform::web::{Client, cookies};
use crate::policy::{FixedHeaders, Route};

pub async fn of(app: &App, head: &Parts, client: &Client, pass: &Pass<'_>) -> Result<OkHttpResponse, Refusal> {
    let config = &*app.config;
    let route = pass.permit.route();
    let backend = Backend::of(config, route)?;
    let fixed = [backend.headers, &route.headers];

    let mut ours = forwarding(&head.headers, client);
    if let Some(who) = pass.who() {
        ours.add_claims(who, &config.headers, backend.encoding);
    }
    fixed.iter().for_each(|fixed| ours.apply(&fixed.request));
    if let Some(who) = pass.who() {
        app.adapters.iter().for_each(|adapter| adapter.add_to_request(who, &mut ours));
        if let Some((name, assertion)) = backend.assertion(app, who, pass.now).await? {
            ours.insert(name, assertion);
        }
    }

    let consumed = pass.presented.as_ref().map(|(credential, _)| credential.carrier);
    let is_authorization_ours = app.adapters.iter().any(|adapter| adapter.owns_authorization());
    let passing = Passing {
        config,
        route,
        fixed,
        jwt_header: backend.jwt_header,
        who: pass.who(),
        consumed,
        is_authorization_ours,
    };
    let held_back = hold_back(app, &head.headers, client, &passing, &mut ours);
    // Envoy may be set to show only some headers, so these go whether or not they were seen.
    let unset = fixed.iter().flat_map(|fixed| &fixed.request).map(|(name, _)| name);
    let mut removed = Vec::with_capacity(held_back.len() + headers::CLAIMS.len());
    for name in held_back.into_iter().chain(own_headers(config, route)).chain(unset) {
        if !ours.contains_key(name) && !removed.contains(&name) {
            removed.push(name);
        }
    }

    let mut response_headers_to_add = for_response(&app.config, route, fixed, &head.headers);
    if backend.security_headers {
        response_headers_to_add.extend(for_security(fixed, config.site.is_https));
    }
    let token = route.websocket_query.as_deref().filter(|_| consumed == Some(Carrier::Query));
    Ok(OkHttpResponse {
        headers: options(&ours, |_| wire::OVERWRITE),
        headers_to_remove: removed.iter().map(|name| name.as_str().into()).collect(),
        response_headers_to_add,
        query_parameters_to_remove: token.map(|name| spellings(name, head)).unwrap_or_default(),
    })
}

fn forwarding(request: &HeaderMap, client: &Client) -> HeaderMap {
    let mut ours = HeaderMap::with_capacity(16);
    ours.insert(X_FORWARDED_FOR, client.forwarded_for.clone());
    ours.insert(X_FORWARDED_PROTO, HeaderValue::from_static(if client.is_https { "https" } else { "http" }));
    ours.extend(request.get(HOST).map(|host| (X_FORWARDED_HOST, host.clone())));
    ours.insert(X_REQUEST_ID, client.request_id.clone());
    ours
}

/// The client's headers that must not pass as they are. What remains of each is added to `ours`, which replaces it.
fn hold_back<'a>(
    app: &App,
    theirs: &'a HeaderMap,
    client: &Client,
    passing: &Passing<'_>,
    ours: &mut HeaderMap,
) -> Vec<&'a HeaderName> {
    let is_from_proxy = |name: &HeaderName| {
        client.via_trusted_proxy && app.adapters.iter().any(|adapter| adapter.proxy_headers().contains(&name.as_str()))
    };
    let mut held_back = Vec::new();
    for name in theirs.keys() {
        let lines = || theirs.get_all(name).into_iter();
        match *name {
            // Envoy carries the request, and needs these for that.
            HOST | EXPECT | TE | TRANSFER_ENCODING | UPGRADE => continue,
            // It could name one of ours, which the next hop would then drop.
            CONNECTION if theirs.contains_key(UPGRADE) => ours.set(name, &HeaderValue::from_static("upgrade")),
            COOKIE => {
                let kept = cookies::for_backend(theirs, &app.config.site);
                if lines().eq(&kept) {
                    continue;
                }
                ours.extend(kept.map(|kept| (COOKIE, kept)));
            }
            _ if ours.contains_key(name) || is_from_proxy(name) => continue,
            _ if lines().all(|line| passing.allows(name, line)) => continue,
            _ => lines().filter(|line| passing.allows(name, line)).for_each(|line| ours.add(name, line)),
        }
        held_back.push(name);
    }
    held_back
}

/// Envoy has no way to remove a header from a response.
fn for_response(
    config: &Config,
    route: &Route,
    fixed: [&FixedHeaders; 2],
    request: &HeaderMap,
) -> Vec<HeaderValueOption> {
    let mut response = HeaderMap::new();
    fixed.iter().for_each(|fixed| response.apply(&fixed.response));
    cors::allow_through_ingress(config, route, request, &mut response);
    options(&response, |name| if name == VARY { wire::APPEND } else { wire::OVERWRITE })
}

/// As in the proxy, the backend's own header wins, and so does a fixed one, even `false`.
fn for_security(fixed: [&FixedHeaders; 2], is_https: bool) -> impl Iterator<Item = HeaderValueOption> {
    let is_fixed = move |name: &HeaderName| fixed.iter().flat_map(|fixed| &fixed.response).any(|(set, _)| set == name);
    let usual = headers::for_security(is_https).filter(move |(name, _)| !is_fixed(name));
    usual.map(|(name, value)| HeaderValueOption::new(&name, &value, wire::ADD_IF_ABSENT))
}

/// One for each name, since a second would replace the first.
fn options(headers: &HeaderMap, action: impl Fn(&HeaderName) -> i32) -> Vec<HeaderValueOption> {
    if headers.len() == headers.keys_len() {
        return headers.iter().map(|(name, value)| HeaderValueOption::new(name, value, action(name))).collect();
    }
    let joined = |name| {
        let lines: Vec<_> = headers.get_all(name).iter().map(HeaderValue::as_bytes).collect();
        HeaderValueOption::new(name, &headers::value(lines.join(&b',')), action(name))
    };
    headers.keys().map(joined).collect()
}

/// Envoy compares a parameter's name without decoding it.
fn spellings(parameter: &str, head: &Parts) -> Vec<String> {
    let names = head.uri.query().unwrap_or_default().split('&').filter_map(|pair| pair.split('=').next());
    let is_it = |name: &&str| form_urlencoded::parse(name.as_bytes()).any(|(name, _)| name == parameter);
    names.filter(is_it).map(Into::into).collect()
}
