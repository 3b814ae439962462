//! GitLab, which is OpenID Connect at its own URL. Its refresh tokens are offline ones, with no scope for that.

use schemars::JsonSchema;
use serde::Deserialize;

use super::oauth::ClientKeys;
use super::oidc::Oidc;
use super::protocol::{ConfirmKey, Protocol};
use super::{Discovery, Kind};
use crate::config::parser::{AdmissionKeys, CaKey, ClaimKeys, Diagnostic, Section, UserClaimKey};

pub(super) const KIND: Kind = Kind {
    name: "gitlab",
    label: "GitLab",
    keys: &[
        Settings::json_schema,
        ClientKeys::json_schema,
        CaKey::json_schema,
        AdmissionKeys::json_schema,
        ConfirmKey::json_schema,
        ClaimKeys::json_schema,
        UserClaimKey::json_schema,
    ],
    build,
};

#[derive(Deserialize, JsonSchema)]
#[serde(default)]
struct Settings {
    /// The server's URL.
    url: String,
}

impl Default for Settings {
    fn default() -> Self {
        Self { url: "https://gitlab.com".into() }
    }
}

fn build(section: &mut Section<'_>) -> Result<Box<dyn Protocol>, Diagnostic> {
    let Settings { url } = section.read()?;
    let discovery = Discovery::new(&section.base_url("url", &url)?, "url");
    Ok(Box::new(Oidc::new(section, discovery)?.always_offline()))
}
