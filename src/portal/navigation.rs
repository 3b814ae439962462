//! Puts the navigation on each page that a signed-in person gets, so that no handler can forget it.

use std::sync::Arc;

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use cookie::Cookie;
use http::header::{CONTENT_TYPE, COOKIE, SET_COOKIE};
use http::{HeaderMap, Method, StatusCode};

use super::Call;
use super::pages::{FOR_VISITORS, Nav};
use crate::config::Config;
use crate::identity::callers::{Credential, CredentialForm, CredentialPlaces, Credentials, VerifiedCredential};
use crate::platform::base::time::Time;
use crate::platform::web::{RequestInfo, ResponseFormat, headers};

/// Whoever a page is for. Finding out who they are decides nothing but the page's header.
pub struct Reader<'a> {
    pub config: &'a Config,
    pub credentials: &'a Credentials,
    pub request: RequestInfo<'a>,
    /// Who has been identified already.
    pub known: Option<Arc<VerifiedCredential>>,
    pub now: Time,
}

pub(super) fn is_page(response: &Response) -> bool {
    response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"))
}

pub(super) async fn add_to_pages(request: Request, next: Next) -> Response {
    let call = request.extensions().get::<Call>().cloned();
    let response = next.run(request).await;
    match call {
        Some(call) => call.reader().add_navigation(response).await,
        None => response,
    }
}

impl Reader<'_> {
    /// A page in a frame gets none, since its links would open in that frame.
    pub async fn add_navigation(&self, response: Response) -> Response {
        if !is_page(&response) || ResponseFormat::of(self.request.headers) != ResponseFormat::Navigation {
            return response;
        }
        let target = self.request.target;
        let who = self.who(response.headers()).await;
        let nav = who.and_then(|who| Nav::of_session(self.config, &who, &target.host));
        let can_come_back = target.method == Method::GET && response.status().is_success();
        let Some(bar) = nav.and_then(|nav| nav.render(&self.config.site, target, can_come_back).ok()) else {
            return response;
        };
        let (head, body) = response.into_parts();
        let Ok(body) = to_bytes(body, usize::MAX).await else {
            return StatusCode::INTERNAL_SERVER_ERROR.into_response();
        };
        Response::from_parts(head, Body::from(String::from_utf8_lossy(&body).replacen(FOR_VISITORS, &bar, 1)))
    }

    /// An answer that signs the browser in or out is read by whoever it has then become.
    async fn who(&self, answer: &HeaderMap) -> Option<Arc<VerifiedCredential>> {
        let mut set = answer.get_all(SET_COOKIE).iter().filter_map(|line| Cookie::parse(line.to_str().ok()?).ok());
        match (set.find(|cookie| cookie.name() == self.config.site.session_cookie), &self.known) {
            (Some(new), _) => {
                self.holder(&HeaderMap::from_iter([(COOKIE, headers::value(new.stripped().to_string()))])).await
            }
            (None, Some(known)) => Some(known.clone()),
            (None, None) => self.holder(self.request.headers).await,
        }
    }

    async fn holder(&self, headers: &HeaderMap) -> Option<Arc<VerifiedCredential>> {
        let RequestInfo { target, client, .. } = self.request;
        let found = Credential::find(headers, target, self.config, CredentialPlaces::USUAL).ok()?;
        let cookie = found.filter(|credential| credential.kind == CredentialForm::Cookie)?;
        self.credentials.look_at_cookie(&cookie, client.address, self.now).await.ok()
    }
}
