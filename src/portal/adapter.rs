//! How Doorward takes the place of other software, for clients and backends that were written for that.

use std::sync::Arc;

use async_trait::async_trait;
use axum::Router;
use http::{HeaderMap, Method};
use serde_json::Value;

use super::{Answer, Call, Problem, Services};
use crate::gateway::proxy::HeaderAdapter;
use crate::identity::callers::VerifiedCredential;
use crate::identity::sign_in::PendingSignIn;
use crate::platform::base::refusal::Refusal;
use crate::platform::web::{ReturnAddress, Site};
use crate::policy::Caller;

#[async_trait]
pub trait Adapter: HeaderAdapter {
    /// More endpoints, under the prefix.
    fn routes(self: Arc<Self>) -> Router<Services>;

    /// The endpoint that a path outside the prefix stands for.
    fn alias(&self, method: &Method, path: &str) -> Option<&'static str>;

    /// Whether it is one of this adapter's, and is not kept to `api.hosts`.
    fn is_for_every_host(&self, endpoint: &str) -> bool;

    /// Where the browser wants to go after signing in, if the query does not say.
    fn return_address(&self, _: &Call) -> Option<String> {
        None
    }

    /// Sends the browser to one of an external authority's providers.
    async fn start_sign_in(&self, _: &Call, _provider: &str) -> Option<Answer> {
        None
    }

    /// The sign-in that `start_sign_in` began, and where it goes on success in place of its return address.
    async fn find_sign_in(
        &self,
        _state: &str,
        _: &Site,
    ) -> Result<Option<(PendingSignIn, Option<ReturnAddress>)>, Refusal> {
        Ok(None)
    }

    /// The content type and body of an error, for a client that cannot read a plain problem document.
    fn error_body(&self, _: Problem<'_>, _is_under_prefix: bool) -> Option<(&'static str, Value)> {
        None
    }

    /// Applies the rules in the query of forward-auth's `/auth`.
    fn check_auth_query(&self, _query: &str, _: &Caller) -> Result<(), Refusal> {
        Ok(())
    }

    /// To a forward-auth response that already has the claims headers.
    fn add_to_auth_response(&self, _: &VerifiedCredential, _: &mut HeaderMap) {}
}
