//! Sessions, and the apps that hold them.

use serde::Serialize;
use utoipa::ToSchema;

use crate::identity::session::{Holder, Session, SessionId};
use crate::policy::{Resource, Scope};

/// The app or agent that holds a session.
#[derive(Serialize, ToSchema)]
#[schema(as = App)]
pub struct AppView {
    pub client_id: String,
    pub name: String,
    /// The MCP server that it may use, by its upstream's name.
    pub server: Option<String>,
    /// The API that it may call.
    pub audience: Option<String>,
    pub scopes: Vec<Scope>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Session)]
pub struct SessionView {
    pub id: String,
    pub user: String,
    /// These two are its user's, in a list.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub username: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    pub provider: String,
    pub profile: Option<String>,
    /// `cookie` or `tokens`.
    pub held_by: &'static str,
    /// What its user knows a terminal, an app or an agent as.
    pub name: Option<String>,
    /// Whether it made this request.
    pub current: bool,
    pub address: String,
    pub user_agent: String,
    pub created_at: String,
    pub last_used_at: String,
    pub expires_at: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub app: Option<AppView>,
}

impl SessionView {
    pub fn new(id: &SessionId, session: Session, current: Option<&SessionId>) -> Self {
        Self {
            id: id.as_str().into(),
            held_by: if matches!(session.holder, Holder::Browser) { "cookie" } else { "tokens" },
            name: session.holder.name().map(Into::into),
            current: current == Some(id),
            address: session.address.to_string(),
            created_at: session.created_at.to_string(),
            last_used_at: session.last_used_at.to_string(),
            expires_at: session.ends_at.to_string(),
            user: session.name,
            username: None,
            email: None,
            provider: session.provider,
            profile: session.profile,
            user_agent: session.user_agent,
            app: session.holder.grant().cloned().map(|grant| AppView {
                client_id: grant.client,
                name: grant.title,
                audience: grant.resource.as_ref().and_then(Resource::audience).map(Into::into),
                server: grant.resource.filter(Resource::is_mcp).map(|resource| resource.server),
                scopes: grant.scopes,
            }),
        }
    }

    /// Its name, and its app's if the user has given it another.
    pub fn app_name(&self) -> String {
        let name = self.name.as_deref().unwrap_or_default();
        match &self.app {
            Some(app) if !name.starts_with(&app.name) => format!("{name} ({})", app.name),
            _ => name.into(),
        }
    }

    /// Such as "Firefox on Linux". Browsers name each other, so the order matters.
    pub fn device(&self) -> String {
        if self.app.is_some() {
            return format!("App: {}", self.app_name());
        }
        if let Some(name) = &self.name {
            return format!("Terminal: {name}");
        }

        let first = |names: &[(&str, &'static str)]| {
            names.iter().find(|(mark, _)| self.user_agent.contains(mark)).map(|(_, name)| *name)
        };
        let browser = first(&[("Edg", "Edge"), ("Firefox/", "Firefox"), ("Chrome/", "Chrome"), ("Safari/", "Safari")]);
        let system = first(&[
            ("Android", "Android"),
            ("iPhone", "iPhone"),
            ("iPad", "iPad"),
            ("Mac OS", "macOS"),
            ("Windows", "Windows"),
            ("Linux", "Linux"),
        ]);
        match (browser, system, self.user_agent.split(' ').next().filter(|word| !word.is_empty())) {
            (Some(browser), Some(system), _) => format!("{browser} on {system}"),
            (.., word) => format!("{:.40}", word.unwrap_or("Unknown")),
        }
    }
}
