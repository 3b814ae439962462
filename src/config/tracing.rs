//! Checks `[tracing]`.

use super::file;
use crate::config::parser::{Diagnostic, checker};

#[derive(PartialEq)]
pub struct Tracing {
    /// Where spans are posted.
    pub url: String,
    pub sample_ratio: f64,
}

impl Tracing {
    pub(super) fn check(section: file::Tracing) -> Result<Self, Diagnostic> {
        let url = checker::web_url("tracing.otlp_url", &section.otlp_url)?;
        let base = url.as_str().trim_end_matches('/').trim_end_matches("/v1/traces");
        let sample_ratio = section.sample_ratio;
        if !(0.0..=1.0).contains(&sample_ratio) {
            return Err(Diagnostic::new("tracing.sample_ratio", "this is out of range", "use 0.0 to 1.0"));
        }
        Ok(Self { url: format!("{base}/v1/traces"), sample_ratio })
    }
}
