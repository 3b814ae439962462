//! The endpoints that need no credential.

use axum::response::IntoResponse;
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use serde_json::json;

use super::call::{Call, Named};
use super::{Answer, json, no_such_endpoint};
use crate::authority::K8shell;
use crate::pages;

pub async fn providers(call: Call) -> Answer {
    if let Some(identity) = call.app.authority.k8shell() {
        call.limit_sign_ins()?;
        let view = |name| json!({ "name": name, "kind": "k8shell", "label": name });
        return json(
            StatusCode::OK,
            &json!({ "providers": identity.web_providers().await?.iter().map(view).collect::<Vec<_>>() }),
        );
    }
    let all = call.app.config.providers.iter();
    let views: Vec<_> =
        all.map(|own| json!({ "name": own.name, "kind": own.kind_name(), "label": own.label })).collect();
    json(StatusCode::OK, &json!({ "providers": views }))
}

pub async fn jwks(call: Call) -> Answer {
    let keys = json(StatusCode::OK, &call.app.authority.signer.keys().await?.jwks)?;
    Ok(([(CACHE_CONTROL, "public, max-age=300")], keys).into_response())
}

pub async fn health() -> Answer {
    json(StatusCode::OK, &json!({ "status": "ok" }))
}

/// A provider or backend that is down does not count: every replica would be taken out of service at once.
pub async fn readiness(call: Call) -> Answer {
    call.app.records.store.check_live()?;
    call.app.authority.k8shell().map_or(Ok(()), K8shell::check_live)?;
    call.app.check_prepared()?;
    json(StatusCode::OK, &json!({ "status": "ready" }))
}

pub async fn asset(Named(name): Named) -> Answer {
    let (content_type, text) = pages::asset(&name).ok_or_else(no_such_endpoint)?;
    Ok(([(CONTENT_TYPE, content_type), (CACHE_CONTROL, "public, max-age=300")], text).into_response())
}
