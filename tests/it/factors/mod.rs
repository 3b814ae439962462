//! Second factors and step-up. Codes come from oathtool, and passkeys from Chromium's virtual authenticator.

mod codes;
mod pages;
mod passkeys;
mod side_doors;
mod step_up;

use serde_json::{Value, json};

use crate::mocks::keys::epoch;
use crate::support::{Backend, Client, Folder, Gateway, LOCAL, PASSWORD, Reply, sleep};

pub const ROUTES: &str = "
[[routes]]
path = '/strong/*'
upstream = 'app'
require = 'second_factor'
title = 'Payroll'

[[routes]]
path = '/passkey/*'
upstream = 'app'
require = 'passkey'

[[routes]]
path = '/fresh/*'
upstream = 'app'
max_age = '3s'

[[routes]]
path = '/strong-fresh/*'
upstream = 'app'
require = 'second_factor'
max_age = '3s'

[[routes]]
path = '/public/*'
upstream = 'app'
allow = ['anyone']

[[routes]]
upstream = 'app'
";

/// An authenticator app.
pub struct Phone {
    pub secret: String,
    pub recovery_codes: Vec<String>,
    last_step: u64,
}

fn step() -> u64 {
    epoch(0) / 30
}

impl Phone {
    pub fn with(secret: &str) -> Self {
        Self { secret: secret.replace(' ', ""), recovery_codes: Vec::new(), last_step: 0 }
    }

    /// In a new session of a password account.
    pub async fn enrol(gateway: &Gateway, username: &str) -> Self {
        Self::enrol_in(&gateway.signed_in(username).await).await
    }

    pub async fn enrol_in(session: &Client) -> Self {
        let new = session.post("/_auth/factors/totp").await.expect(201);
        let mut phone = Self::with(&new.string("secret"));
        let confirm = session.post(&format!("/_auth/factors/totp/{}/confirm", new.string("id")));
        let confirmed = confirm.json(&json!({ "code": phone.code().await })).await.expect(200);
        Self { recovery_codes: serde_json::from_value(confirmed.json()["recovery_codes"].take()).unwrap(), ..phone }
    }

    async fn code_of(&self, step: u64) -> String {
        let output = Folder::new().run(&format!("oathtool --totp --base32 --now @{} {}", step * 30, self.secret)).await;
        output.expect(0, "").stdout.trim().into()
    }

    /// One that has not been used. Two are good at a time, so a third may have to wait.
    pub async fn code(&mut self) -> String {
        while self.last_step > step() {
            sleep(0.5).await;
        }
        self.last_step = step().max(self.last_step + 1);
        self.code_of(self.last_step).await
    }

    pub fn recovery_code(&mut self) -> String {
        self.recovery_codes.pop().unwrap()
    }
}

/// With the user `ada`. `top` holds top-level keys.
async fn start(top: &str) -> (Gateway, Backend) {
    let backend = Backend::start().await;
    let gateway = Gateway::start(&config(top, &backend)).await;
    gateway.add_user("ada", &[]).await;
    (gateway, backend)
}

fn config(top: &str, backend: &Backend) -> String {
    format!("roles.ops = []\nroles.helpdesk = ['admin:users']\n{top}\n{LOCAL}{}{ROUTES}", backend.upstream())
}

async fn sign_in(gateway: &Gateway, code: Option<&str>) -> Reply {
    gateway.post("/_auth/session").json(&json!({ "username": "ada", "password": PASSWORD, "code": code })).await
}

/// Follows a sign-in to the page that asks for a second factor, which must come before any session.
pub async fn asked(browser: &Client, first: Reply) -> String {
    let page = browser.follow(first).await.expect(200);
    assert_eq!(page.url.path(), "/_auth/second-factor", "{page:?}");
    browser.get("/_auth/user").await.expect(401);
    page.url.into()
}

async fn send_password(browser: &Client) -> Reply {
    browser.post("/_auth/login").form(&[("username", "ada"), ("password", PASSWORD), ("rd", "/home")]).await
}

async fn step_up(session: &Client, proof: Value) -> Reply {
    session.post("/_auth/session/step-up").json(&proof).await
}

/// What stands between two marks in a page.
fn between(page: &Reply, before: &str, after: &str) -> String {
    let text = page.text();
    text.split_once(before)
        .and_then(|(_, rest)| rest.split_once(after))
        .unwrap_or_else(|| panic!("no {before}: {page:?}"))
        .0
        .into()
}
