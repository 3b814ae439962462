//! The scopes that a sign-in asks for. They are always written out, since Doorward's defaults are not oauth2-proxy's.

use toml::{Table, Value};

use super::{Import, set};

/// What oauth2-proxy asks GitHub or an OpenID provider for when it has no `scope`.
pub fn default_of(provider: &str, has_allowed_groups: bool) -> &'static str {
    match provider {
        "github" => "user:email read:org",
        "gitlab" => "openid email",
        "google" => "profile email",
        "azure" => "openid",
        "cidaas" => "openid email profile roles groups",
        "oidc" | "keycloak-oidc" | "entra-id" if has_allowed_groups => "openid email profile groups",
        _ => "openid email profile",
    }
}

impl Import {
    pub(super) fn scopes(&mut self, provider: &str, default: &str, section: &mut Table) {
        let text = |key| section.get(key).and_then(Value::as_str).unwrap_or_default();
        let asked = self.options.text("scope").unwrap_or(default.into());
        let mut scopes: Vec<_> = asked.split_whitespace().collect();
        let mut resource = self.options.text("resource");
        if provider == "azure" && text("issuer").contains("v2.0") {
            // That endpoint refuses these, so oauth2-proxy leaves them out too.
            scopes.retain(|scope| *scope != "groups");
            resource = None;
        }
        if provider == "adfs" && resource.is_some() {
            self.note(
                "`resource` is now sent as a parameter of its own, and not before the first scope. AD FS reads both.",
            );
        }
        let needed: &[&str] = match text("kind") {
            "github" => &["read:org", "user:email"],
            "oauth2" => &[],
            // oauth2-proxy could ask Microsoft Graph for the email.
            _ if provider == "azure" => &["openid", "email", "profile"],
            _ => &["openid"],
        };
        let added: Vec<_> = needed.iter().copied().filter(|scope| !scopes.contains(scope)).collect();
        if !added.is_empty() {
            self.note(format!(
                "`scope`: a sign-in now also asks for `{}`, which Doorward needs. Users may be asked to consent again.",
                added.join(" ")
            ));
        }
        scopes.extend(added);
        if text("kind") == "oidc" && provider != "google" && !scopes.contains(&"offline_access") {
            self.note_no_offline_access();
        }
        if !scopes.is_empty() {
            set(section, "scopes", scopes);
        }
        if let Some(resource) = resource {
            set(section, "auth_params.resource", resource);
        }
    }

    fn note_no_offline_access(&mut self) {
        self.note(
            "As before, a sign-in does not ask for `offline_access`. So someone who is removed at the provider keeps their \
             personal access tokens and terminals for `confirm_within`. Shorten that, or add the scope to `scopes`; Keycloak \
             26.1 and later then lose single sign-on.",
        );
        if self.get("session.token_lifetime").is_some() {
            self.note(
                "`cookie_refresh`: Entra ID, Okta and Dex give no refresh token without `offline_access`. oauth2-proxy then ended a \
                 session when its token expired. Doorward cannot ask about that session again, so it lasts for `session.lifetime`, \
                 even if its user is removed. Add the scope, or shorten that.",
            );
        } else {
            self.note(
                "A session that has a refresh token now ends when the provider's own session does. At Keycloak, set SSO Session \
                 Idle (30 minutes by default) to as long as a user may stay away.",
            );
        }
    }
}
