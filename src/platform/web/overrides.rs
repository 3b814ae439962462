//! The other methods that a request asks its backend to take it for. Many frameworks obey, so each is authorized too.

use http::request::Parts;
use http::{HeaderName, Method};

use super::headers::same_name;
use super::method_field::{Reader, UrlEncoded};
use super::target::is_forwardable;
use crate::platform::base::refusal::{Reason, Refusal};

const HEADERS: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

/// It never holds the request's own method.
#[derive(Clone)]
pub struct MethodOverrides {
    pub in_header: Option<Method>,
    /// Those that `_method` names, each once.
    pub in_fields: Vec<Method>,
}

impl MethodOverrides {
    pub fn of(head: &Parts) -> Result<Self, Refusal> {
        Ok(Self { in_header: in_header(head)?, in_fields: in_query(head) })
    }

    pub fn all(&self) -> impl Iterator<Item = &Method> {
        self.in_header.iter().chain(&self.in_fields)
    }

    /// For where the header cannot be followed. To ignore it would carry out another request than the client meant.
    pub fn refuse_header(&self) -> Result<(), Refusal> {
        self.in_header.as_ref().map_or(Ok(()), |method| {
            let detail = format!("A method override header cannot be used here. Send the request as {method} instead.");
            Err(Reason::BadRequest.says(detail))
        })
    }
}

pub fn is_method_override(name: &HeaderName) -> bool {
    let name = name.as_str().as_bytes();
    matches!(name, [b'x', ..]) && HEADERS.iter().any(|header| same_name(header.as_bytes(), name))
}

fn in_header(head: &Parts) -> Result<Option<Method>, Refusal> {
    let mut found = None;
    for (name, value) in head.headers.iter().filter(|(name, value)| is_method_override(name) && !value.is_empty()) {
        let refuse = |cause: &str| Reason::BadRequest.says(format!("The header {name} {cause}."));
        let method = Method::from_bytes(&value.as_bytes().to_ascii_uppercase()).ok().filter(is_forwardable);
        let method = method.ok_or_else(|| refuse("does not name a method that can be forwarded"))?;
        // The backend and Doorward would disagree on whether the answer has a body.
        if (method == Method::HEAD) != (head.method == Method::HEAD) {
            return Err(refuse("cannot change a request to or from HEAD"));
        }
        if found.as_ref().is_some_and(|earlier| *earlier != method) {
            return Err(refuse("names another method than an earlier header"));
        }
        found = Some(method);
    }
    Ok(found.filter(|method| *method != head.method))
}

fn in_query(head: &Parts) -> Vec<Method> {
    let may_have_field = |query: &&str| query.bytes().any(|byte| matches!(byte, b'_' | b'.' | b'%'));
    let Some(query) = head.uri.query().filter(may_have_field) else { return Vec::new() };
    let mut reader = UrlEncoded::default();
    let mut found = Vec::new();
    for method in query.bytes().chain([b'&']).filter_map(|byte| reader.push(byte)) {
        // Frameworks obey only in a POST. Elsewhere, `_method=copy` is more likely the app's own parameter.
        let is_usual = matches!(*method, Method::GET | Method::POST | Method::PUT | Method::PATCH | Method::DELETE);
        if (is_usual || head.method == Method::POST) && *method != head.method && !found.contains(method) {
            found.push(method.clone());
        }
    }
    found
}
