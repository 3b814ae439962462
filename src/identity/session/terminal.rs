//! What a terminal has been allowed, and the names that tell a user's terminals and agents apart.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::{AppGrant, Session, Sessions};
use crate::identity::authority::UserKey;
use crate::platform::base::refusal::Refusal;
use crate::policy::{Delegation, Resource, Scope};

pub const MAX_NAME: usize = 80;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TerminalGrant {
    /// Empty when there is a `binding`. So a replica that knows of no bindings gives a token that opens nothing.
    pub(super) scopes: Option<Vec<Scope>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) binding: Option<Box<Binding>>,
    #[serde(skip)]
    pub name: Option<String>,
}

/// Keeps a terminal to one MCP server.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Binding {
    client: String,
    resource: Resource,
    scopes: Option<Vec<Scope>>,
}

impl TerminalGrant {
    pub fn new(scopes: Option<Vec<Scope>>) -> Self {
        Self { scopes, ..Self::default() }
    }

    /// False if it is already bound to another server.
    pub fn bind(&mut self, client: &str, resource: &Resource) -> bool {
        if let Some(own) = self.resource() {
            return own.includes(resource);
        }
        let scopes = self.scopes.replace(Vec::new());
        self.binding = Some(Box::new(Binding { client: client.into(), resource: resource.clone(), scopes }));
        true
    }

    pub fn scopes(&self) -> Option<&Vec<Scope>> {
        self.binding.as_ref().map_or(&self.scopes, |binding| &binding.scopes).as_ref()
    }

    pub(super) fn with_scopes(mut self, scopes: Option<Vec<Scope>>) -> Self {
        match &mut self.binding {
            Some(binding) => binding.scopes = scopes,
            None => self.scopes = scopes,
        }
        self
    }

    pub fn resource(&self) -> Option<&Resource> {
        self.binding.as_ref().map(|binding| &binding.resource)
    }

    pub fn delegation(&self) -> Option<Delegation> {
        let binding = self.binding.as_ref()?;
        Some(Delegation::new(binding.client.clone(), Some(binding.resource.clone())))
    }
}

impl Sessions {
    /// The client's own name, with a number if the user already has one of that name.
    pub async fn name_for_terminal(&self, user: &UserKey, client: &str) -> Result<String, Refusal> {
        let sessions = self.of_user(user).await?;
        Ok(unused_name(client, sessions.iter().map(|(_, session)| session)))
    }

    /// The same for an agent. `is_one_install` says that no other install has its client id, so it keeps its name.
    pub async fn name_for_agent(
        &self,
        user: &UserKey,
        wanted: &AppGrant,
        is_one_install: bool,
    ) -> Result<String, Refusal> {
        let grants = self.grants_of(user).await?;
        let sessions = || grants.iter().map(|(_, session)| session);
        let earlier = sessions().filter_map(|session| session.holder.grant()).rfind(|grant| grant.is_for_same(wanted));
        Ok(match earlier.filter(|_| is_one_install) {
            Some(earlier) => earlier.name.as_ref().unwrap_or(&earlier.title).clone(),
            None => unused_name(&wanted.title, sessions()),
        })
    }
}

fn unused_name<'a>(base: &str, sessions: impl Iterator<Item = &'a Session>) -> String {
    let taken: HashSet<&str> = sessions.filter_map(|session| session.holder.name()).collect();
    let numbered = (2..=taken.len() + 1).map(|number| format!("{base} {number}"));
    let mut names = std::iter::once(base.to_owned()).chain(numbered);
    names.find(|name| !taken.contains(name.as_str())).unwrap_or_default()
}
