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

use std::ops::Deref;
use std::sync::Arc;

pub use oauth::Discovery;
pub use password::{AccountSettings, ConfiguredAdmin};
pub use protocol::{
    AcceptedTicket, AccountName, AuthorizationRequest, Checkpoint, ExternalUsers, LogoutToken, PasswordFlow, Protocol,
    Recheck, RedirectFlow, UserLookup,
};
pub use state::{Grant, GrantAccess, ProviderState};

use crate::config::parser::{Diagnostic, Section};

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
    /// Its keys in the config, beside `kind` and `label`.
    keys: &'static [&'static [&'static str]],
    build: fn(&mut Section<'_>) -> Result<Box<dyn Protocol>, Diagnostic>,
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
        let wanted: String = section.required("kind")?;
        let unknown = || Diagnostic::unknown(section.key("kind"), "value", &wanted, KINDS.iter().map(|kind| kind.name));
        let kind = KINDS.iter().find(|kind| kind.name == wanted).ok_or_else(unknown)?;
        let keys = [&kind.keys.concat()[..], &["kind", "label"]].concat();
        // A key that this kind ignored would look like a rule that holds.
        let others = KINDS.iter().flat_map(|kind| kind.keys.concat());
        if let Some(key) = others.filter(|key| !keys.contains(key)).find(|key| section.table.contains_key(*key)) {
            let server_keys = ["issuer", "url"];
            let instead = keys.iter().find(|other| server_keys.contains(other) && server_keys.contains(&key));
            let fix =
                instead.map_or("remove it, or change `kind`".into(), |key| format!("name the server with `{key}`"));
            return Err(section.error(key, format!("this kind of provider has no `{key}`"), fix));
        }
        section.allow_only(&keys)?;
        let name = section.name.to_owned();
        let label = section.get("label")?.unwrap_or_else(|| if name == kind.name { kind.label } else { &name }.into());
        Ok(Self { protocol: (kind.build)(section)?.into(), kind: kind.name, name, label })
    }

    pub fn takes_passwords(&self) -> bool {
        self.accounts().is_some() || self.passwords().is_some()
    }
}

impl Deref for Provider {
    type Target = dyn Protocol;

    fn deref(&self) -> &Self::Target {
        &*self.protocol
    }
}
