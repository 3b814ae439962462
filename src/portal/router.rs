//! Which handler answers which endpoint.

use super::oauth::{self, authorize, device, device_page, discovery, end_session, introspect, token};
use super::services::WithBuiltin;
use super::sign_in::registration;
use super::{account::apps, account::factors, admin::service_accounts, sign_in::second_factor, sign_in::step_up};
use axum::Router;
use axum::routing::{MethodRouter, any, delete, get, post, put};

use super::{
    Services, account::session, account::tokens, admin::audit, admin::console, admin::keys, admin::users, call,
    openapi, public, sign_in::browser as sign_in, sign_in::handoff, sign_in::links, sign_in::logout, sign_in::password,
};

pub fn routes(services: &Services) -> Router<Services> {
    let builtin = services.authority.builtin();
    let state = builtin.map(|builtin| WithBuiltin { services: services.clone(), builtin: builtin.clone() });
    builtin_routes().into_iter().fold(common_routes(), |router, (path, handlers)| match state.clone() {
        Ok(state) => router.route(path, handlers.with_state(state)),
        Err(absent) => router.route(path, any(async || absent)),
    })
}

/// Where another service keeps the accounts, each of these answers only that.
fn builtin_routes() -> Vec<(&'static str, MethodRouter<WithBuiltin>)> {
    vec![
        ("/setup", get(password::setup_page).post(password::setup)),
        ("/second-factor", get(second_factor::page).post(second_factor::page)),
        ("/factors", get(factors::list)),
        ("/factors/new", get(step_up::new_factor).post(step_up::new_factor)),
        ("/factors/totp", post(factors::create_totp)),
        ("/factors/totp/{id}/confirm", post(factors::confirm_totp)),
        ("/factors/recovery-codes", get(factors::back_to_account).post(factors::renew_recovery_codes)),
        ("/factors/{id}", delete(factors::delete)),
        ("/users/{id}/factors", delete(factors::reset_users)),
        ("/users", get(users::list).post(users::create)),
        ("/users/{id}", get(users::show).patch(users::update).delete(users::delete)),
        ("/users/{id}/reset", post(users::reset)),
        ("/user-imports", post(users::import)),
        ("/password", post(password::change)),
        ("/password/forgot", get(links::forgot_page).post(links::forgot)),
        ("/password/reset", get(links::reset_page).post(links::reset)),
        ("/register", get(registration::register_page).post(registration::register)),
        ("/register/confirm", get(registration::confirm_page).post(registration::confirm)),
        ("/service-accounts", get(service_accounts::list).post(service_accounts::create)),
        (
            "/service-accounts/{name}",
            get(service_accounts::show).patch(service_accounts::update).delete(service_accounts::delete),
        ),
        ("/service-accounts/{name}/secrets", post(service_accounts::create_secret)),
        ("/service-accounts/{name}/secrets/{id}", delete(service_accounts::delete_secret)),
        ("/service-accounts/{name}/tokens", get(service_accounts::list_tokens).post(service_accounts::create_token)),
        ("/service-accounts/{name}/tokens/{id}", delete(service_accounts::revoke_token)),
        (discovery::SERVER, get(discovery::server)),
        ("/oauth/device", post(device::open)),
        ("/device", get(device_page::ask).post(device_page::answer)),
    ]
}

fn common_routes() -> Router<Services> {
    Router::new()
        .route("/", get(apps::home))
        .route("/apps", get(apps::launcher))
        .route("/login", get(sign_in::choose).post(password::sign_in))
        .route("/login/{provider}", get(sign_in::start))
        .route("/callback", get(sign_in::finish))
        .route("/handoff", get(handoff::grant))
        .route("/handoff/finish", get(handoff::finish))
        .route("/logout", get(logout::ask).post(logout::log_out))
        .route("/signed-out", get(logout::signed_out))
        .route("/backchannel-logout", post(logout::backchannel))
        .route("/session", post(session::create).get(session::show).delete(session::end))
        .route("/session/step-up", post(step_up::with_json))
        .route("/step-up", get(step_up::page).post(step_up::page))
        .route("/session/check", get(session::check))
        .route("/session/refresh", post(session::refresh))
        .route("/session/key", put(session::bind_key))
        .route("/tokens/{id}/sign", post(tokens::sign))
        .route("/profiles", get(public::profiles))
        .route("/sessions", get(session::list))
        .route("/sessions/{id}", delete(session::end_one))
        .route("/tokens", post(tokens::create).get(tokens::list))
        .route("/tokens/{id}", delete(tokens::revoke).patch(tokens::update))
        .route("/user", get(users::me))
        .route("/users/{id}/sessions", delete(session::end_users))
        .route("/users/{id}/tokens", delete(tokens::revoke_users))
        .route("/user-lookup", get(super::admin::lookup::look_up))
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
        .route(discovery::OPENID, get(discovery::openid))
        .route(discovery::RESOURCE, get(discovery::resource))
        .route(discovery::WEBFINGER, get(discovery::webfinger))
        .route("/oauth/jwks.json", get(discovery::jwks))
        .route("/oauth/authorize", get(authorize::authorize).post(authorize::authorize))
        .route("/oauth/userinfo", get(oauth::userinfo).post(oauth::userinfo))
        .route("/oauth/introspect", post(introspect::introspect))
        .route("/oauth/register", post(oauth::register))
        .route("/oauth/logout", get(end_session::log_out).post(end_session::log_out))
        .route("/oauth/token", post(token::issue))
        .route("/oauth/revoke", post(token::revoke))
        .route("/providers", get(public::providers))
        .route("/jwks.json", get(public::jwks))
        .route("/healthz", get(public::health))
        .route("/readyz", get(public::readiness))
        .route("/assets/{name}", get(public::asset))
}
