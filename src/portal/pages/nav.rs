//! The navigation that every page for a signed-in user has.

use askama::Template;

use crate::config::Config;
use crate::identity::callers::VerifiedCredential;
use crate::platform::web::{ReturnAddress, Site, Target};
use crate::policy::{Caller, MANAGE_USERS};

/// What a page's header has in place of the navigation. Only a template can write a tag, so no user's text looks like it.
pub const FOR_VISITORS: &str = r#"<a class="start" href="/" target="_top">Start page</a>"#;

pub struct AdminPage {
    /// The last segment of its path.
    pub name: &'static str,
    pub label: &'static str,
    pub permission: &'static str,
    needs_builtin_authority: bool,
}

/// A page that is added here is in the navigation of everyone who has its permission.
#[rustfmt::skip]
static ADMIN_PAGES: [AdminPage; 5] = [
    AdminPage { name: "users", label: "Users", permission: MANAGE_USERS, needs_builtin_authority: true },
    AdminPage { name: "service-accounts", label: "Service accounts", permission: MANAGE_USERS, needs_builtin_authority: true },
    AdminPage { name: "sessions", label: "Sessions", permission: "admin:sessions", needs_builtin_authority: false },
    AdminPage { name: "tokens", label: "Tokens", permission: "admin:tokens", needs_builtin_authority: true },
    AdminPage { name: "audit", label: "Audit", permission: "admin:audit", needs_builtin_authority: false },
];

pub fn admin_pages() -> impl Iterator<Item = &'static AdminPage> {
    ADMIN_PAGES.iter()
}

impl AdminPage {
    pub fn is_open_to(&self, caller: &Caller, config: &Config) -> bool {
        let exists = config.has_builtin_authority() || !self.needs_builtin_authority;
        exists && caller.require(self.permission, false).is_ok()
    }
}

pub(super) struct Link {
    pub name: &'static str,
    pub label: &'static str,
    pub address: String,
}

pub struct Nav {
    /// Who is signed in.
    pub(super) user: String,
    pub(super) own: Vec<Link>,
    pub(super) admin: Vec<Link>,
}

impl Nav {
    /// Only for a person who has finished signing in.
    pub fn of_session(config: &Config, who: &VerifiedCredential, host: &str) -> Option<Self> {
        let caller = &who.caller;
        let is_person = who.session_id().is_some() && caller.name().is_some() && caller.delegation.is_none();
        (is_person && !caller.owes_second_factor).then(|| Self::new(config, caller, host))
    }

    /// `host` is the page's. Every host has the launcher, but `api.hosts` may keep the other pages to a few.
    pub fn new(config: &Config, caller: &Caller, host: &str) -> Self {
        let prefix = &config.site.prefix;
        let pages = match config.api.is_served_on(host) {
            true => prefix.to_string(),
            false => format!("{}{prefix}", config.api.origin(host, &config.site)),
        };
        let own = vec![
            Link { name: "apps", label: "Apps", address: format!("{prefix}/apps") },
            Link { name: "account", label: "My account", address: format!("{pages}/account") },
        ];
        let link = |page: &AdminPage| Link {
            name: page.name,
            label: page.label,
            address: format!("{pages}/admin/{}", page.name),
        };
        let admin = admin_pages().filter(|page| page.is_open_to(caller, config)).map(link).collect();
        let user = caller.username.as_ref().or(caller.email.as_ref()).unwrap_or(&caller.user).clone();
        Self { user, own, admin }
    }

    /// As it goes in the header of this page.
    pub fn render(&self, site: &Site, page: &Target, can_come_back: bool) -> askama::Result<String> {
        let asks_to_sign_out = site.own_path(page.path()).is_some_and(|endpoint| endpoint.ends_with("/logout"));
        // Whoever stays signed in after all comes back here.
        let here = page.uri.path_and_query().filter(|_| can_come_back).map(|here| here.as_str());
        let sign_out = super::link_unless_root(site, "/logout", &ReturnAddress::on_host(here, &page.authority, site));
        Bar { site, nav: self, current: if asks_to_sign_out { "sign-out" } else { "" }, sign_out }.render()
    }
}

#[derive(Template)]
#[template(path = "bar.html")]
struct Bar<'a> {
    site: &'a Site,
    nav: &'a Nav,
    current: &'a str,
    sign_out: String,
}

impl Link {
    pub fn is_named(&self, name: &str) -> bool {
        self.name == name
    }
}
