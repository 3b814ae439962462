//! Why a form was refused, and beside which field its page says so.

use askama::Template;
use axum::response::Response;

use super::message::explain;
use super::render_form;
use crate::platform::base::refusal::{Reason, Refusal};

/// Stands for the whole form, in place of a field's id.
const WHOLE: &str = "form";

/// The default is for a form that has not been refused.
#[derive(Default)]
pub struct FormError {
    /// The id of the field that it is about.
    field: Option<&'static str>,
    pub(super) text: String,
    pub(super) refusal: Option<Refusal>,
}

impl FormError {
    pub fn general(refusal: Refusal) -> Self {
        Self { field: None, text: explain(&refusal).replace('`', ""), refusal: Some(refusal) }
    }

    /// An outage or a lockout is no field's fault, and is shown above the form.
    pub fn at(field: &'static str, refusal: Refusal) -> Self {
        let is_general = refusal.is_fault() || refusal.reason == Reason::RateLimited;
        Self { field: (!is_general).then_some(field), ..Self::general(refusal) }
    }

    pub(super) fn field(&self) -> Option<&'static str> {
        self.field
    }

    pub(super) fn text_for(&self, id: &str) -> Option<&str> {
        Some(self.text.as_str()).filter(|text| !text.is_empty() && self.field.unwrap_or(WHOLE) == id)
    }

    /// Ties an input to its message, and to its hint if `hint` is not empty. Both ids are ours, and need no escaping.
    pub(super) fn attributes(&self, id: &str, hint: &str) -> String {
        match (self.field() == Some(id), hint) {
            (true, "") => format!(r#" aria-invalid="true" aria-describedby="{id}-error""#),
            (true, hint) => format!(r#" aria-invalid="true" aria-describedby="{id}-error {hint}""#),
            (false, "") => String::new(),
            (false, hint) => format!(r#" aria-describedby="{hint}""#),
        }
    }

    /// `page` is the one that holds this.
    pub(super) fn render(&self, page: &impl Template) -> Response {
        render_form(page, self.refusal.clone())
    }
}
