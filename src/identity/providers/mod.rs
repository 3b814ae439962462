//! Providers: the ways to prove who you are. Each kind is a folder that implements [`Protocol`].

mod github;
mod gitlab;
mod kerberos;
pub(crate) mod ldap;
mod oauth;
mod oauth2;
mod oidc;
mod password;
mod protocol;
mod state;

use std::borrow::Cow;
use std::ops::Deref;
use std::sync::Arc;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;
use serde_json::{Value, json};

pub use oauth::Discovery;
pub use password::{AccountSettings, ConfiguredAdmin};
pub use protocol::{
    AcceptedTicket, AccountName, AuthorizationRequest, Checkpoint, ExternalUsers, LogoutToken, PasswordFlow, Protocol,
    Recheck, RedirectFlow, UserLookup,
};
pub use state::{Grant, GrantAccess, ProviderState};

use crate::config::parser::{Diagnostic, KeyGroup, Section, keys_of, table_of};

const KINDS: &[Kind] = &[
    oidc::KIND,     // OpenID Connect
    oauth2::KIND,   // OAuth 2 without OpenID Connect
    github::KIND,   // GitHub and GitHub Enterprise
    gitlab::KIND,   // GitLab
    kerberos::KIND, // SPNEGO, and passwords that a KDC checks
    ldap::KIND,     // OpenLDAP, Active Directory and the like
    password::KIND, // Accounts in Doorward's own store
];

struct Kind {
    /// The value of `kind`. A provider of that name has `label` as its default label.
    name: &'static str,
    label: &'static str,
    /// The structs that `build` reads. Their keys are all that the config and its schema allow, with `CommonKeys`.
    keys: &'static [KeyGroup],
    build: fn(&mut Section<'_>) -> Result<Box<dyn Protocol>, Diagnostic>,
}

impl Kind {
    fn groups(&self) -> Vec<KeyGroup> {
        [self.keys, &[CommonKeys::json_schema]].concat()
    }
}

#[derive(Deserialize, JsonSchema)]
struct CommonKeys {
    /// The kind of provider.
    kind: String,
    /// The name on the sign-in page; by default `NAME`.
    label: Option<String>,
}

/// One `[providers.NAME]`. It calls its server only when it is used, so that may be down at the start.
#[derive(Clone)]
pub struct Provider {
    pub name: String,
    pub label: String,
    pub kind: &'static str,
    protocol: Arc<dyn Protocol>,
}

impl Provider {
    pub fn new(section: &mut Section<'_>) -> Result<Self, Diagnostic> {
        let CommonKeys { kind: wanted, label } = section.read()?;
        let unknown = || Diagnostic::unknown(section.key("kind"), "value", &wanted, KINDS.iter().map(|kind| kind.name));
        let kind = KINDS.iter().find(|kind| kind.name == wanted).ok_or_else(unknown)?;
        let keys = keys_of(&kind.groups());
        // A key that this kind ignored would look like a rule that holds.
        let is_anothers = |key: &&String| KINDS.iter().any(|other| keys_of(other.keys).contains(key));
        if let Some(key) = section.table.keys().filter(|key| !keys.contains(key)).find(is_anothers) {
            let is_server = |key: &&String| ["issuer", "url"].contains(&key.as_str());
            let instead = keys.iter().find(is_server).filter(|_| is_server(&key));
            let fix =
                instead.map_or("remove it, or change `kind`".into(), |key| format!("name the server with `{key}`"));
            return Err(section.error(key, format!("this kind of provider has no `{key}`"), fix));
        }
        section.allow_only(&keys)?;
        let name = section.name.to_owned();
        let label = label.unwrap_or_else(|| if name == kind.name { kind.label } else { &name }.into());
        Ok(Self { protocol: (kind.build)(section)?.into(), kind: kind.name, name, label })
    }

    pub fn takes_passwords(&self) -> bool {
        self.accounts().is_some() || self.passwords().is_some()
    }
}

impl JsonSchema for Provider {
    fn schema_name() -> Cow<'static, str> {
        "Provider".into()
    }

    /// `if` gives an editor's errors the key that is wrong. Editors complete keys only from `anyOf`, which ends in `true`
    /// so that it adds no second error.
    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let with_kinds = |mut table: Schema, kinds: &[Kind]| {
            if let Some(Value::Object(key)) = table.pointer_mut("/properties/kind") {
                key.insert("enum".into(), kinds.iter().map(|kind| kind.name).collect());
            }
            table
        };
        let mut checks = Vec::new();
        let mut completions = Vec::new();
        for kind in KINDS {
            let table = with_kinds(table_of(&kind.groups(), generator), std::slice::from_ref(kind));
            generator.definitions_mut().insert(kind.name.into(), table.into());
            let table = json!({ "$ref": format!("#/definitions/{}", kind.name) });
            let is_chosen = json!({ "required": ["kind"], "properties": { "kind": { "const": kind.name } } });
            checks.push(json!({ "if": is_chosen, "then": table }));
            completions.push(table);
        }
        completions.push(true.into());
        let mut schema = with_kinds(CommonKeys::json_schema(generator), KINDS);
        schema.insert("allOf".into(), checks.into());
        schema.insert("anyOf".into(), completions.into());
        schema
    }
}

impl Deref for Provider {
    type Target = dyn Protocol;

    fn deref(&self) -> &Self::Target {
        &*self.protocol
    }
}
