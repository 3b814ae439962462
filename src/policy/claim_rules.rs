//! Brings a provider's or issuer's claims into the shape that admission reads.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::admit::group_names;
use super::claim;
use crate::platform::keys::Claims;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub enum TrustEmail {
    /// Only one that the provider marks as verified.
    #[default]
    IfMarked,
    UnlessFalse,
    Always,
}

impl TryFrom<Value> for TrustEmail {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        match value {
            Value::Bool(is_trusted) => Ok(if is_trusted { Self::Always } else { Self::IfMarked }),
            _ if value == "unless-false" => Ok(Self::UnlessFalse),
            _ => Err(r#"this is not a choice here: write true, false or "unless-false""#),
        }
    }
}

impl From<TrustEmail> for Value {
    fn from(trust: TrustEmail) -> Self {
        match trust {
            TrustEmail::IfMarked => false.into(),
            TrustEmail::UnlessFalse => "unless-false".into(),
            TrustEmail::Always => true.into(),
        }
    }
}

pub struct ClaimRules {
    pub email_claim: String,
    pub trust_email: TrustEmail,
    /// The groups claim that Keycloak's roles are added to, if they are wanted.
    pub roles_into: Option<String>,
}

impl ClaimRules {
    /// Applying them again changes nothing more.
    pub fn apply(&self, claims: &mut Claims, access_token: Option<&Claims>) {
        if self.email_claim != "email" {
            let email = claim(claims, &self.email_claim).cloned();
            // Those marks are about the claim that is replaced.
            claims.retain(|name, _| !matches!(name.as_str(), "email" | "email_verified" | "xms_edov"));
            claims.extend(email.map(|email| ("email".into(), email)));
        }
        let has_email = claims.get("email").and_then(Value::as_str).is_some_and(|email| !email.is_empty());
        let is_marked = claims.contains_key("email_verified") || claims.contains_key("xms_edov");
        if has_email
            && (self.trust_email == TrustEmail::Always || (self.trust_email == TrustEmail::UnlessFalse && !is_marked))
        {
            claims.insert("email_verified".into(), true.into());
        }
        if let Some(name) = &self.roles_into {
            let mut groups = claim(claims, name).map(group_names).unwrap_or_default();
            // A group that is named like a role must not pass for one.
            groups.retain(|group| !group.starts_with("role:"));
            groups.extend(access_token.into_iter().flat_map(keycloak_roles));
            claims.insert(name.clone(), groups.into());
        }
    }
}

/// `role:NAME` for the realm's, and `role:CLIENT:NAME` for a client's.
fn keycloak_roles(token: &Claims) -> Vec<String> {
    let of_clients = token.get("resource_access").and_then(Value::as_object).into_iter().flatten();
    let holders = of_clients.map(|(client, access)| (format!("{client}:"), access));
    let holders = token.get("realm_access").map(|access| (String::new(), access)).into_iter().chain(holders);
    let roles = |(prefix, access): (String, &Value)| {
        let names = access.get("roles").map(group_names).unwrap_or_default();
        names.into_iter().map(move |role| format!("role:{prefix}{role}"))
    };
    holders.flat_map(roles).collect()
}
