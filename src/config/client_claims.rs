//! Checks `[clients.NAME.claims]`: what one app is told about a user, beside the standard claims.

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use serde_json::Value;

use crate::config::parser::{Diagnostic, checker};
use crate::platform::keys::Claims;
use crate::policy::{Caller, Roles, claim};

/// They are passed on if the user's provider gave them.
pub const PROFILE_CLAIMS: [&str; 8] =
    ["name", "given_name", "family_name", "middle_name", "nickname", "picture", "locale", "zoneinfo"];

/// These say who the user is, what they proved or may do, or what kind of token it is and for whom.
#[rustfmt::skip]
const RESERVED: &[&str] = &[
    "iss", "sub", "sub_id", "sub_jwk", "aud", "azp", "exp", "nbf", "iat", "jti", "sid", "cnf",
    "nonce", "at_hash", "c_hash", "s_hash", "auth_time", "acr", "amr", "azpacr",
    "act", "may_act", "client_id", "cid", "scope", "scp", "authorization_details",
    "active", "typ", "token_type", "token_use", "events", "_claim_names", "_claim_sources",
    "username", "preferred_username", "email", "email_verified", "xms_edov", "phone_number_verified",
    "groups", "groups_omitted", "roles",
];
const MAX_NAME: usize = 200;
/// Of a client's names and fixed values together. A token must fit in a header.
const MAX_BYTES: usize = 2048;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ClaimSection {
    /// The same for every user: text, a number, true or false, or a list of those.
    #[serde(default)]
    #[schemars(schema_with = "value_schema", skip_serializing_if = "Option::is_none")]
    value: Option<toml::Value>,
    /// The claim of the user's provider to pass on, by its name or a dotted path.
    claim: Option<String>,
    /// Roles, each with a value. The user gets that of the first role that they have, in the order written.
    #[schemars(with = "Option<std::collections::BTreeMap<String, Value>>")]
    by_role: Option<toml::Table>,
    /// With `true`, `by_role` gives a list with the values of all the user's roles.
    list: Option<bool>,
}

fn value_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({ "type": ["string", "number", "boolean", "array"] })
}

enum Source {
    Fixed(Value),
    Provider(String),
    FirstRole(Vec<(String, Value)>),
    AllRoles(Vec<(String, Value)>),
}

#[derive(Default)]
pub struct ClientClaims(Vec<(String, Source)>);

impl ClientClaims {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    /// `section` is the key of the whole table.
    pub(super) fn check<'a>(
        section: &str,
        claims: impl IntoIterator<Item = (&'a String, &'a ClaimSection)>,
        roles: &Roles,
    ) -> Result<Self, Diagnostic> {
        let mut checked = Vec::new();
        let mut bytes = 0;
        for (name, keys) in claims {
            let key = format!("{section}.{name}");
            check_name(&key, name)?;
            let source = Source::check(&key, keys, roles)?;
            bytes += name.len() + source.fixed_bytes();
            if bytes > MAX_BYTES {
                let cause = format!("with this one, the claims' names and values have over {MAX_BYTES} bytes");
                return Err(Diagnostic::new(key, cause, "shorten or remove some: a token must fit in a header"));
            }
            checked.push((name.clone(), source));
        }
        Ok(Self(checked))
    }

    /// Each claim that is passed on, with the provider's name for it.
    pub(super) fn passed_on(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().filter_map(|(name, source)| match source {
            Source::Provider(theirs) => Some((name.as_str(), theirs.as_str())),
            Source::Fixed(_) | Source::FirstRole(_) | Source::AllRoles(_) => None,
        })
    }

    /// `provided` is what the user's provider has said. A claim that has no value for this user is left out.
    pub fn of(&self, caller: &Caller, provided: &Claims) -> Claims {
        self.0.iter().filter_map(|(name, source)| Some((name.clone(), source.value(caller, provided)?))).collect()
    }
}

/// Some JSON readers ignore case, even outside ASCII, so they would take `Sub` for `sub`.
fn check_name(key: &str, name: &str) -> Result<(), Diagnostic> {
    if !(1..=MAX_NAME).contains(&name.len()) || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
        let fix = format!("use 1 to {MAX_NAME} ASCII characters, with no spaces");
        return Err(Diagnostic::new(key, "this cannot be a claim's name", fix));
    }
    if RESERVED.iter().any(|reserved| reserved.eq_ignore_ascii_case(name)) {
        let cause = "apps trust this claim, so only Doorward sets it";
        return Err(Diagnostic::new(key, cause, "choose another name, and tell the app to read that one"));
    }
    Ok(())
}

impl Source {
    fn check(key: &str, keys: &ClaimSection, roles: &Roles) -> Result<Self, Diagnostic> {
        let is_list = keys.list == Some(true);
        if is_list && keys.by_role.is_none() {
            return Err(Diagnostic::new(format!("{key}.list"), "this is only for `by_role`", "remove it"));
        }
        match (&keys.value, &keys.claim, &keys.by_role) {
            (Some(value), None, None) => fixed(&format!("{key}.value"), value).map(Self::Fixed),
            (None, Some(name), None) if !name.is_empty() => Ok(Self::Provider(name.clone())),
            (None, None, Some(table)) if !table.is_empty() => {
                let check = |(role, value): (&String, &toml::Value)| {
                    let key = format!("{key}.by_role.{role}");
                    checker::role(&key, role, roles)?;
                    Ok((role.clone(), fixed(&key, value)?))
                };
                let values = table.iter().map(check).collect::<Result<_, Diagnostic>>()?;
                Ok(if is_list { Self::AllRoles(values) } else { Self::FirstRole(values) })
            }
            _ => {
                let cause = "a claim needs exactly one of `value`, `claim` and `by_role`";
                Err(Diagnostic::new(key, cause, r#"write one such as { value = "acme" }"#))
            }
        }
    }

    /// The most that the config puts in one token.
    fn fixed_bytes(&self) -> usize {
        let size = |(_, value): &(String, Value)| value.to_string().len();
        match self {
            Self::Fixed(value) => value.to_string().len(),
            Self::Provider(_) => 0,
            Self::FirstRole(values) => values.iter().map(size).max().unwrap_or_default(),
            Self::AllRoles(values) => values.iter().map(size).sum(),
        }
    }

    fn value(&self, caller: &Caller, provided: &Claims) -> Option<Value> {
        let is_held = |(role, _): &&(String, Value)| caller.has_role(role);
        match self {
            Self::Fixed(value) => Some(value.clone()),
            // The caller lacks an address that the provider says nobody has checked.
            Self::Provider(name) if name == "email" => caller.email.as_deref().map(Value::from),
            Self::Provider(name) => claim(provided, name).filter(|value| !value.is_null()).cloned(),
            Self::FirstRole(values) => values.iter().find(is_held).map(|(_, value)| value.clone()),
            Self::AllRoles(values) => {
                let mut all = Vec::new();
                for (_, value) in values.iter().filter(is_held) {
                    for item in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
                        if !all.contains(item) {
                            all.push(item.clone());
                        }
                    }
                }
                Some(all.into())
            }
        }
    }
}

fn fixed(key: &str, value: &toml::Value) -> Result<Value, Diagnostic> {
    let plain = |value: &toml::Value| match value {
        toml::Value::String(text) => Some(text.as_str().into()),
        toml::Value::Integer(number) => Some((*number).into()),
        toml::Value::Float(number) => serde_json::Number::from_f64(*number).map(Value::Number),
        toml::Value::Boolean(flag) => Some((*flag).into()),
        toml::Value::Datetime(_) | toml::Value::Array(_) | toml::Value::Table(_) => None,
    };
    let converted = match value {
        toml::Value::Array(items) => items.iter().map(plain).collect(),
        one => plain(one),
    };
    let fix = "write text, a number, true or false, or a list of those";
    converted.ok_or_else(|| Diagnostic::new(key, "this cannot be a claim's value", fix))
}
