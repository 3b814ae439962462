//! `openapi.json`, gathered from the handlers' own annotations and types.

use http::StatusCode;
use serde::Serialize;
use utoipa::openapi::security::{ApiKey, ApiKeyValue, Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{ContentBuilder, Ref, ResponseBuilder, Server};
use utoipa::{OpenApi, ToSchema};

use super::{
    Answer, Call, account::session, account::tokens, admin::audit, admin::keys, admin::service_accounts, admin::users,
    json, public, sign_in::links, sign_in::password, sign_in::registration,
};
use crate::platform::base::refusal::Refusal;

/// Any error (RFC 9457).
#[derive(Clone, Copy, Serialize, ToSchema)]
pub struct Problem<'a> {
    r#type: &'static str,
    title: &'static str,
    pub status: u16,
    /// Stable, for programs.
    code: &'static str,
    pub detail: &'a str,
    /// Finds the request's line in the log.
    request_id: &'a str,
    /// `detail` again, where an external authority's clients read it from here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub msg: Option<&'a str>,
}

impl<'a> Problem<'a> {
    pub fn new(refusal: &'a Refusal, request_id: &'a str) -> Self {
        let status = refusal.reason.status();
        let code = refusal.reason.code();
        let title = status.canonical_reason().unwrap_or_default();
        Self {
            r#type: "about:blank",
            title,
            status: status.as_u16(),
            code,
            detail: &refusal.detail,
            request_id,
            msg: None,
        }
    }
}

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Doorward",
        description = "A request that changes something is safe to send twice with the same `Idempotency-Key` header."
    ),
    security(("bearer" = []), ("cookie" = [])),
    components(schemas(Problem)),
    paths(
        session::create, session::refresh, session::show, session::end, session::list, session::end_one, session::end_users,
        tokens::create, tokens::list, tokens::revoke, tokens::revoke_users, tokens::update,
        users::me, users::roles, users::list, users::show, users::create, users::update, users::delete, users::reset, users::import,
        password::change, links::forgot, links::reset, registration::register, registration::confirm,
        super::account::factors::list, super::account::factors::create_totp, super::account::factors::confirm_totp, super::account::factors::delete,
        super::account::factors::renew_recovery_codes, super::account::factors::reset_users, super::sign_in::step_up::with_json,
        service_accounts::list, service_accounts::show, service_accounts::create, service_accounts::update, service_accounts::delete,
        service_accounts::create_secret, service_accounts::delete_secret,
        service_accounts::list_tokens, service_accounts::create_token, service_accounts::revoke_token,
        keys::list, keys::rotate, keys::reseal, audit::list, audit::export, super::admin::lookup::look_up,
        session::bind_key, session::check, tokens::sign, public::profiles, public::providers, public::jwks, public::health, public::readiness,
    )
)]
struct Api;

pub(super) fn paths() -> serde_json::Value {
    serde_json::to_value(Api::openapi().paths).unwrap_or_default()
}

pub async fn document(call: Call) -> Answer {
    let site = &call.config.site;
    let mut api = Api::openapi();
    api.servers = Some(vec![Server::new(&site.prefix)]);
    let components = api.components.get_or_insert_default();
    components.add_security_scheme("bearer", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    components.add_security_scheme(
        "cookie",
        SecurityScheme::ApiKey(ApiKey::Cookie(ApiKeyValue::new(site.session_cookie.clone()))),
    );
    let problem = ContentBuilder::new().schema(Some(Ref::from_schema_name("Problem"))).build();
    let refusal = ResponseBuilder::new().description("A refusal").content("application/problem+json", problem).build();
    for item in api.paths.paths.values_mut() {
        for operation in
            [&mut item.get, &mut item.post, &mut item.put, &mut item.patch, &mut item.delete].into_iter().flatten()
        {
            operation.tags = None;
            operation.responses.responses.extend(["4XX", "503"].map(|status| (status.into(), refusal.clone().into())));
        }
    }
    json(StatusCode::OK, &api)
}
