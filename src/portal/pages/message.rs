//! Pages that only say something. None can be built without a way onward.

use std::time::Duration;

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::REFRESH;

use super::{Heading, link, render};
use crate::config::parser::Period;
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::web::{ReturnAddress, Site, headers};

/// A link's label and address.
pub type Way<'a> = (&'a str, String);

/// A button that posts hidden fields to another site.
pub(super) struct OutsideForm<'a> {
    pub label: &'a str,
    pub action: &'a str,
    pub fields: &'a [(&'static str, String)],
}

#[derive(Template)]
#[template(path = "message.html")]
pub struct Message<'a> {
    site: &'a Site,
    title: &'static str,
    text: &'a str,
    ways: Vec<Way<'a>>,
    /// If there is no other way, the page sends it by itself.
    form: Option<OutsideForm<'a>>,
    /// Who is signed in.
    user: Option<&'a str>,
    /// A refusal's code and request id, to quote to the operator.
    reference: Option<(&'a str, &'a str)>,
}

impl<'a> Message<'a> {
    pub fn new(site: &'a Site, heading: Heading, text: &'a str, onward: Way<'a>) -> Self {
        Self { site, title: heading.text(), text, ways: vec![onward], form: None, user: None, reference: None }
    }

    pub(super) fn sending(site: &'a Site, heading: Heading, form: OutsideForm<'a>) -> Self {
        Self { ways: Vec::new(), ..Self::new(site, heading, "", start_page()).or_form(form) }
    }

    pub(super) fn of_refusal(
        site: &'a Site,
        refusal: &Refusal,
        text: &'a str,
        onward: Way<'a>,
        user: Option<&'a str>,
        request_id: &'a str,
    ) -> Self {
        let reference = Some((refusal.reason.code(), request_id));
        Self { user, reference, ..Self::new(site, heading_of(refusal), text, onward) }
    }

    pub(super) fn or_form(self, form: OutsideForm<'a>) -> Self {
        Self { form: Some(form), ..self }
    }

    pub fn or(mut self, others: impl IntoIterator<Item = Way<'a>>) -> Self {
        self.ways.extend(others);
        self
    }

    pub fn show(self) -> Response {
        render(&self)
    }

    pub(super) fn show_with(self, status: StatusCode) -> Response {
        (status, self.show()).into_response()
    }
}

/// It leads to the launcher on a host that has no route there.
pub fn start_page() -> Way<'static> {
    ("Go to the start page", "/".into())
}

/// A page that goes on by itself.
pub fn move_on(site: &Site, to: &str) -> Response {
    let page = Message::new(site, Heading::MovingOn, "", ("Continue", to.into()));
    ([(REFRESH, headers::value(format!("0; url={to}")))], page.show()).into_response()
}

pub fn signed_out(site: &Site, return_to: &ReturnAddress) -> Response {
    let again = ("Sign in again", link(site, "/login", return_to.as_str()));
    Message::new(site, Heading::SignedOut, "Your session has ended.", again).show()
}

/// With no `ways`, it leads to the start page.
pub fn refusal(site: &Site, refusal: &Refusal, ways: Vec<Way<'_>>, user: Option<&str>, request_id: &str) -> Response {
    let text = explain(refusal);
    let mut ways = ways.into_iter();
    let onward = ways.next().unwrap_or(start_page());
    let page = Message::of_refusal(site, refusal, &text, onward, user, request_id);
    page.or(ways).show_with(refusal.reason.status())
}

fn heading_of(refusal: &Refusal) -> Heading {
    match refusal.reason {
        Reason::AuthRequired | Reason::AuthInvalid | Reason::AuthExpired => Heading::NotSignedIn,
        Reason::StepUpRequired if matches!(refusal.remedy, Remedy::StepUp(_)) => Heading::StepUp,
        Reason::StepUpRequired | Reason::SecondFactorRequired => Heading::SignInAgain,
        Reason::Forbidden | Reason::InsufficientScope => Heading::NoAccess,
        Reason::NotFound => Heading::NotFound,
        Reason::RateLimited => Heading::RateLimited,
        _ if refusal.is_fault() => Heading::Unavailable,
        _ => Heading::Failed,
    }
}

/// A person does not see `Retry-After`, so the time to wait takes the place of the general advice.
pub(super) fn explain(refusal: &Refusal) -> String {
    let Remedy::Wait(wait) = refusal.remedy else { return refusal.detail.to_string() };
    let what_happened = refusal.detail.split_inclusive(". ").next().unwrap_or_default().trim_end();
    let seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
    let rounded = if seconds < 60 { seconds.max(1) } else { seconds.next_multiple_of(60) };
    format!("{what_happened} Try again in {}.", Period(Duration::from_secs(rounded)))
}
