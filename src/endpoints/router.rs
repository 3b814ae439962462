//! Which handler answers which endpoint.

use super::apps;
use axum::Router;
use axum::routing::{delete, get, post, put};

use super::{
    Services, audit, call, console, device, handoff, keys, links, logout, openapi, password, public, session, sign_in,
    tokens, users,
};

pub fn routes() -> Router<Services> {
    Router::new()
        .route("/", get(apps::home))
        .route("/apps", get(apps::launcher))
        .route("/login", get(sign_in::choose).post(password::sign_in))
        .route("/login/{provider}", get(sign_in::start))
        .route("/callback", get(sign_in::finish))
        .route("/handoff", get(handoff::grant))
        .route("/handoff/finish", get(handoff::finish))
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
        .route("/providers", get(public::providers))
        .route("/jwks.json", get(public::jwks))
        .route("/healthz", get(public::health))
        .route("/readyz", get(public::readiness))
        .route("/assets/{name}", get(public::asset))
}
