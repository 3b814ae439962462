//! Doorward's own endpoints, under the prefix.

mod account;
mod adapter;
mod admin;
mod call;
mod hosts;
mod listing;
mod navigation;
mod oauth;
mod once;
mod openapi;
pub mod pages;
mod parameters;
pub mod public;
mod router;
mod services;
pub mod sign_in;

use std::sync::Arc;

use axum::Router;
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use http::{Request, StatusCode};
use serde::Serialize;
use tower_service::Service;

pub use adapter::Adapter;
pub use call::{Call, Common, Named};
pub use navigation::Reader;
pub use oauth::discovery::RESOURCE as RESOURCE_METADATA;
pub use oauth::is_for_any_page;
pub use once::KeptAnswer;
use once::Once;
pub use openapi::Problem;
pub use services::{Services, Use};

use crate::gateway::proxy::Content;
use crate::identity::callers::VerifiedCredential;
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::rate::address_key;
use crate::platform::web::{RequestInfo, Target};

pub type Answer = Result<Response, Refusal>;

pub struct Endpoints {
    common: Arc<Common>,
    router: Router,
}

/// What the request's log line says beside its status.
#[derive(Default)]
pub struct LogFields {
    pub who: Option<Arc<VerifiedCredential>>,
    /// Whom this request signed in.
    pub signed_in: Option<String>,
    pub refusal: Option<Refusal>,
}

impl Endpoints {
    pub fn new(common: Common, services: Services) -> Self {
        let more = common.adapters.iter().map(|adapter| adapter.clone().routes());
        let router = more.fold(router::routes(&services), Router::merge).fallback(async || no_such_endpoint());
        let router = router.layer(axum::middleware::from_fn(navigation::add_to_pages));
        let router = router.layer(axum::middleware::from_fn(once::mark_forms));
        Self { common: Arc::new(common), router: router.with_state(services) }
    }

    /// Which endpoint a request is for, if any.
    pub fn find(&self, target: &Target) -> Option<String> {
        let Common { config, adapters, .. } = &*self.common;
        let alias = || adapters.iter().find_map(|adapter| adapter.alias(&target.method, target.path()));
        let metadata = || oauth::discovery::alias(config, target);
        let own = config.site.own_path(target.path()).map(|rest| if rest.is_empty() { "/" } else { rest });
        let own = own.map(oauth::without_extra_slashes);
        own.or_else(metadata).or_else(alias).map(str::to_owned)
    }

    pub async fn serve(
        &self,
        endpoint: String,
        request: RequestInfo<'_>,
        body: Content,
        log: &mut LogFields,
    ) -> Answer {
        if !matches!(endpoint.as_str(), "/healthz" | "/readyz" | "/ping" | "/ready") {
            self.common.rates.api.take(&address_key(request.client.address))?;
        }
        if !self.common.adapters.iter().any(|adapter| adapter.is_for_every_host(&endpoint)) {
            hosts::check(&self.common.config, &endpoint, request.headers, request.target)?;
        }
        let inner = Request::builder().method(&request.target.method).uri(endpoint).body(axum::body::Body::empty());
        let mut inner = inner.map_err(|_| no_such_endpoint())?;
        let call = Call::read(&self.common, request, body).await?;
        let ignored = parameters::Ignored::of(&call, inner.uri().path())?;
        inner.extensions_mut().insert(call.clone());
        let mut router = self.router.clone();
        let handle = async move { router.call(inner).await.into_response() };
        let answer = match Once::of(&call).await? {
            Some(once) => {
                call.set_once(once.request.clone());
                once.answer(call.clone(), self.common.actions.changes.records.clone(), handle).await
            }
            None => Ok(handle.await),
        };
        call.report(log);
        let mut response = answer?;
        match (response.extensions_mut().remove(), response.status()) {
            (Some(Unanswered(refusal)), _) => return Err(refusal),
            (None, StatusCode::METHOD_NOT_ALLOWED) => {
                let allowed = response.headers_mut().remove(http::header::ALLOW).map_or(Remedy::None, Remedy::Methods);
                return Err(Reason::MethodNotAllowed.says("This endpoint does not take that method.").with(allowed));
            }
            _ => log.refusal = response.extensions_mut().remove(),
        }
        ignored.report(&call, response.headers_mut());
        pages::protect(response.headers_mut(), &self.common.config.site);
        response.headers_mut().insert(crate::platform::web::headers::API_LEVEL, 2.into());
        Ok(response)
    }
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

pub fn no_such_endpoint() -> Refusal {
    Reason::NotFound.says("Doorward has no such endpoint.")
}

pub fn json(status: StatusCode, value: &impl Serialize) -> Answer {
    let text = serde_json::to_string(value).map_err(Refusal::internal)?;
    Ok((status, [(CONTENT_TYPE, "application/json")], text + "\n").into_response())
}

pub fn done() -> Answer {
    Ok(StatusCode::NO_CONTENT.into_response())
}
