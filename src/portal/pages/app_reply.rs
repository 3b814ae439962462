//! Takes an answer back to an app: in a redirect's query, or in a form (OAuth 2.0 Form Post Response Mode).

use axum::response::Response;
use http::StatusCode;
use http::header::CONTENT_SECURITY_POLICY;
use url::Url;

use super::message::{Message, OutsideForm, Way, explain};
use super::{Heading, POLICY, redirect};
use crate::platform::base::refusal::Refusal;
use crate::platform::web::{RedirectUri, Site, headers};

const BACK: &str = "Back to the app";

pub struct AppReply<'a> {
    pub to: &'a RedirectUri,
    pub fields: Vec<(&'static str, String)>,
    pub is_posted: bool,
}

impl AppReply<'_> {
    /// With `may_be_framed`, the app's own pages may load it in a frame, as they do to renew a sign-in silently.
    pub fn send(&self, site: &Site, may_be_framed: bool) -> Response {
        if !self.is_posted {
            return redirect(StatusCode::SEE_OTHER, &self.address());
        }
        let mut response = Message::sending(site, Heading::BackToApp, self.form("Continue")).show();
        if let Some(app) = Url::parse(self.to.as_str()).ok().filter(|_| may_be_framed) {
            let ancestors = format!("frame-ancestors {}", app.origin().ascii_serialization());
            let policy = POLICY.replace("frame-ancestors 'none'", &ancestors);
            response.headers_mut().insert(CONTENT_SECURITY_POLICY, headers::value(policy));
        }
        response
    }

    /// Shows the refusal, and leaves it to the user to go back.
    pub fn after_refusal(
        &self,
        site: &Site,
        refusal: &Refusal,
        onward: Way<'_>,
        user: Option<&str>,
        request_id: &str,
    ) -> Response {
        let text = explain(refusal);
        let page = Message::of_refusal(site, refusal, &text, onward, user, request_id);
        let page = if self.is_posted { page.or_form(self.form(BACK)) } else { page.or([(BACK, self.address())]) };
        page.show_with(refusal.reason.status())
    }

    fn address(&self) -> String {
        self.to.with_query(self.fields.iter().map(|(name, value)| (*name, value.as_str())))
    }

    fn form(&self, label: &'static str) -> OutsideForm<'_> {
        OutsideForm { label, action: self.to.as_str(), fields: &self.fields }
    }
}
