//! Query parameters that an endpoint does not know.
//!
//! Programs may rely on the API ignoring them. So it names them in its answer, and refuses only a client that asks for that.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderName};
use serde_json::Value;

use super::Call;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::{Target, headers};

/// RFC 7240.
const PREFER: HeaderName = HeaderName::from_static("prefer");
const IGNORED: HeaderName = HeaderName::from_static("x-doorward-ignored-parameters");
const MAX_NAMED: usize = 10;

struct Operation {
    method: String,
    path: String,
    parameters: Vec<String>,
}

static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| {
    let paths = super::openapi::paths();
    let mut all = Vec::new();
    for (path, item) in paths.as_object().into_iter().flatten() {
        for (method, operation) in item.as_object().into_iter().flatten() {
            let listed = operation.get("parameters").and_then(Value::as_array).into_iter().flatten();
            let in_query = listed.filter(|parameter| parameter.get("in").is_some_and(|place| place == "query"));
            let parameters = in_query.filter_map(|parameter| Some(parameter.get("name")?.as_str()?.into())).collect();
            all.push(Operation { method: method.to_uppercase(), path: path.clone(), parameters });
        }
    }
    all
});

impl Operation {
    fn fits(&self, method: &str, endpoint: &str) -> bool {
        let mut pairs = self.path.split('/').zip(endpoint.split('/'));
        self.method == method
            && self.path.split('/').count() == endpoint.split('/').count()
            && pairs.all(|(own, given)| own == given || own.starts_with('{'))
    }
}

/// The first few, in a form that is safe to show and to log. A long one is cut, since it may be a secret.
pub fn unknown(target: &Target, known: &[&str]) -> Vec<String> {
    let given = form_urlencoded::parse(target.uri.query().unwrap_or_default().as_bytes());
    let unknown = given.filter(|(name, _)| !known.contains(&name.as_ref()));
    let shown = unknown.map(|(name, _)| form_urlencoded::byte_serialize(format!("{name:.20}").as_bytes()).collect());
    shown.take(MAX_NAMED).collect()
}

/// Those of one request to the JSON API.
pub struct Ignored(Vec<String>);

impl Ignored {
    pub fn of(call: &Call, endpoint: &str) -> Result<Self, Refusal> {
        let has_query = call.target.uri.query().is_some_and(|query| !query.is_empty());
        let find = || OPERATIONS.iter().find(|operation| operation.fits(call.target.method.as_str(), endpoint));
        let Some(operation) = (has_query && !call.is_form()).then(find).flatten() else { return Ok(Self(Vec::new())) };
        let known: Vec<_> = operation.parameters.iter().map(String::as_str).collect();
        let names = unknown(&call.target, &known);
        let Some(name) = names.first().filter(|_| headers::has_item(&call.headers, &PREFER, "handling=strict")) else {
            return Ok(Self(names));
        };
        let offered = if known.is_empty() { "none".into() } else { known.join(", ") };
        Err(Reason::BadRequest.says(format!("This endpoint has no query parameter `{name}`. It takes: {offered}.")))
    }

    pub fn report(self, call: &Call, answer: &mut HeaderMap) {
        if self.0.is_empty() {
            return;
        }
        let names = self.0.join(", ");
        answer.insert(IGNORED, headers::value(&names));
        if call.identified().is_some() && !call.target.method.is_safe() {
            let request_id = call.client.request_id.to_str().ok();
            tracing::warn!(request_id, parameters = names, "a change was made without these unknown query parameters");
        }
    }
}
