//! Doorward's own endpoints, under the prefix.

mod audit;
mod call;
mod console;
mod device;
mod handoff;
mod hosts;
mod k8shell;
mod keys;
mod links;
mod listing;
mod logout;
mod oauth2_proxy;
mod openapi;
mod password;
mod prove;
mod public;
mod session;
mod sign_in;
mod tokens;
mod users;

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::{any, delete, get, post, put};
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{Request, StatusCode};
use serde::Serialize;
use tower_service::Service;

use call::Call;
pub use openapi::Problem;

use crate::app::App;
use crate::base::refusal::{Reason, Refusal, Remedy};
use crate::config::Config;
use crate::gateway::request_log::RequestLog;
use crate::pages;
use crate::proxy::Content;
use crate::rate::address_key;
use crate::web::{Client, Target};

type Answer = Result<Response, Refusal>;

static ROUTER: LazyLock<Router> = LazyLock::new(|| {
    Router::new()
        .route("/login", get(sign_in::choose).post(password::sign_in))
        .route("/login/{provider}", get(sign_in::start))
        .route("/callback", get(sign_in::finish))
        .route("/handoff", get(handoff::grant))
        .route("/handoff/finish", get(handoff::finish))
        .route("/sign_in", any(oauth2_proxy::sign_in_page))
        .route("/start", any(oauth2_proxy::start))
        .route("/sign_out", get(oauth2_proxy::sign_out).post(oauth2_proxy::sign_out))
        .route("/userinfo", get(oauth2_proxy::userinfo))
        .route("/setup", get(password::setup_page).post(password::setup))
        .route("/logout", get(logout::ask).post(logout::log_out))
        .route("/signed-out", get(logout::signed_out))
        .route("/backchannel-logout", post(logout::backchannel))
        .route("/session", post(session::create).get(session::show).delete(session::end))
        .route("/session/refresh", post(session::refresh))
        .route("/session/key", put(session::bind_key))
        .route("/tokens/{id}/sign", post(tokens::sign))
        .route("/profiles", get(public::profiles))
        .route("/sessions", get(session::list))
        .route("/sessions/{id}", delete(session::end_one))
        .route("/tokens", post(tokens::create).get(tokens::list))
        .route("/tokens/{id}", delete(tokens::revoke).patch(tokens::update))
        .route("/user", get(users::me))
        .route("/users", get(users::list).post(users::create))
        .route("/users/{id}", get(users::show).patch(users::update).delete(users::delete))
        .route("/users/{id}/reset", post(users::reset))
        .route("/users/{id}/sessions", delete(session::end_users))
        .route("/users/{id}/tokens", delete(tokens::revoke_users))
        .route("/user-imports", post(users::import))
        .route("/password", post(password::change))
        .route("/password/forgot", get(links::forgot_page).post(links::forgot))
        .route("/password/reset", get(links::reset_page).post(links::reset))
        .route("/register", get(links::register_page).post(links::register))
        .route("/register/confirm", get(links::confirm_page).post(links::confirm))
        .route("/keys", get(keys::list))
        .route("/keys/rotate", post(keys::rotate))
        .route("/keys/reseal", post(keys::reseal))
        .route("/audit", get(audit::list))
        .route("/audit.csv", get(audit::export))
        .route("/account", get(console::account).post(console::account))
        .route("/admin", get(console::admin).post(console::admin))
        .route("/admin/{tab}", get(console::admin_tab).post(console::admin_tab))
        .route("/openapi.json", get(openapi::document))
        .route("/client.js", get(async |call| public::asset(call, call::Named("client.js".into())).await))
        .route("/roles", get(users::roles))
        .route(device::WELL_KNOWN, get(device::metadata))
        .route("/oauth/device", post(device::open))
        .route("/oauth/token", post(device::token))
        .route("/oauth/revoke", post(device::revoke))
        .route("/device", get(device::ask).post(device::answer))
        .route("/k8shell/providers", get(k8shell::providers))
        .route("/k8shell/login", get(k8shell::login))
        .route("/k8shell/confirm", get(k8shell::ask).post(k8shell::answer))
        .route("/k8shell/token", get(k8shell::poll))
        .route("/k8shell/logout", get(logout::ask).post(k8shell::log_out))
        .route("/k8shell/profile", get(k8shell::profile))
        .route("/providers", get(public::providers))
        .route("/jwks.json", get(public::jwks))
        .route("/healthz", get(public::health))
        .route("/readyz", get(public::readiness))
        .route("/assets/{name}", get(public::asset))
        .fallback(async || no_such_endpoint())
});

/// Which of Doorward's own endpoints a request is for, if any.
pub fn endpoint(config: &Config, target: &Target) -> Option<String> {
    let elsewhere = || match config.k8shell {
        Some(_) => k8shell::alias(&target.method, target.path()),
        None => device::asks_for_metadata(config, target).then_some(device::WELL_KNOWN),
    };
    config
        .site
        .own_path(target.path())
        .or_else(elsewhere)
        .or_else(|| oauth2_proxy::alias(config, target.path()))
        .map(str::to_owned)
}

pub async fn serve(
    app: &Arc<App>,
    endpoint: String,
    (head, target, client): (&Parts, Target, &Client),
    body: Content,
    log: &mut RequestLog<'_>,
) -> Answer {
    if !matches!(endpoint.as_str(), "/healthz" | "/readyz") {
        app.rates.api.take(&address_key(client.address))?;
    }
    hosts::check(&app.config, &endpoint, &head.headers, &target)?;
    let request = Request::builder().method(&target.method).uri(endpoint).body(axum::body::Body::empty());
    let mut request = request.map_err(|_| no_such_endpoint())?;
    let call = Call::read(app, (head, target, client), body).await?;
    request.extensions_mut().insert(call.clone());
    let Ok(mut response) = ROUTER.clone().call(request).await;
    call.report(log);
    match (response.extensions_mut().remove(), response.status()) {
        (Some(Unanswered(refusal)), _) => return Err(refusal),
        (None, StatusCode::METHOD_NOT_ALLOWED) => {
            let allowed = response.headers_mut().remove(http::header::ALLOW).map_or(Remedy::None, Remedy::Methods);
            return Err(Reason::MethodNotAllowed.says("This endpoint does not take that method.").with(allowed));
        }
        _ => log.refusal = response.extensions_mut().remove(),
    }
    pages::protect(response.headers_mut(), &app.config.site);
    Ok(response)
}

/// Carries a handler's refusal through the router, so that the gateway answers it like any other.
#[derive(Clone)]
struct Unanswered(Refusal);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = self.reason.status().into_response();
        response.extensions_mut().insert(Unanswered(self));
        response
    }
}

fn no_such_endpoint() -> Refusal {
    Reason::NotFound.says("Doorward has no such endpoint.")
}

fn json(status: StatusCode, value: &impl Serialize) -> Answer {
    let text = serde_json::to_string(value).map_err(Refusal::internal)?;
    Ok((status, [(CONTENT_TYPE, "application/json")], text + "\n").into_response())
}

fn done() -> Answer {
    Ok(StatusCode::NO_CONTENT.into_response())
}
