//! Steers tests/peers/walker, and puts the gateway's store back after each form.

use std::process::Command;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::SemaphorePermit;

use super::written::missed_by;
use crate::support::{COOKIE, Client, Gateway, PASSWORD, Peer, chromium_turn};

#[derive(Clone, Copy)]
pub struct Walk {
    /// Sends each form twice at once and again later, reloads its result and goes Back.
    pub repeats: bool,
    /// Runs axe-core on each page in light and dark, at a desktop's width and a phone's, and tabs through it.
    pub inspects: bool,
}

/// A browser on a page, from which the walk goes on.
#[derive(Clone, Serialize)]
pub struct Scene {
    name: String,
    url: String,
    /// Scenes with the same rights see the same pages, which are walked once.
    rights: &'static str,
    cookies: Vec<(String, String)>,
    session_cookie: &'static str,
    passkeys: Value,
    recovery_code: Value,
    /// What to type, by a field's name.
    answers: Value,
    pub totp_secret: Option<String>,
    /// The first page, if it is meant to be an error.
    refused_at: Option<String>,
    /// The words of a refusal or a warning that is meant to come later.
    refusal: Option<&'static str>,
    /// The labels of the only buttons to press, one after the other. They are pressed even if another scene has them.
    presses: &'static [&'static str],
    /// The first page does not outlast a restart, so only its own form is sent.
    is_one_step: bool,
    /// Its links are followed, but the walk does not go on from where they lead.
    is_shallow: bool,
    /// The first page is the answer to an app's form.
    is_posted: bool,
}

impl Scene {
    /// A visitor, who knows this user's password.
    pub fn of(username: &str, rights: &'static str) -> Self {
        Self {
            name: username.into(),
            url: String::new(),
            rights,
            cookies: Vec::new(),
            session_cookie: COOKIE,
            passkeys: json!([]),
            recovery_code: Value::Null,
            answers: json!({ "username": username, "password": PASSWORD, "name": "sample" }),
            totp_secret: None,
            refused_at: None,
            refusal: None,
            presses: &[],
            is_one_step: false,
            is_shallow: false,
            is_posted: false,
        }
    }

    pub fn with_cookies_of(self, browser: &Client) -> Self {
        let header = browser.cookie_header("/_auth/");
        let cookies = header.split("; ").filter_map(|cookie| cookie.split_once('='));
        Self { cookies: cookies.map(|(name, value)| (name.into(), value.into())).collect(), ..self }
    }

    pub fn with_session(self, cookie: &str) -> Self {
        Self { cookies: vec![(COOKIE.into(), cookie.into())], ..self }
    }

    pub fn signed_out(&self) -> Self {
        Self { cookies: Vec::new(), ..self.clone() }
    }

    pub fn typing(mut self, field: &str, text: &str) -> Self {
        self.answers[field] = text.into();
        self
    }

    pub fn unticking(mut self, field: &str) -> Self {
        self.answers[field] = false.into();
        self
    }

    pub fn pressing(self, presses: &'static [&'static str]) -> Self {
        Self { presses, ..self }
    }

    pub fn meeting(self, refusal: &'static str) -> Self {
        Self { refusal: Some(refusal), ..self }
    }

    pub fn at(&self, url: impl Into<String>) -> Self {
        Self { url: url.into(), ..self.clone() }
    }

    pub fn refused(self) -> Self {
        Self { refused_at: Some(self.url.clone()), ..self }
    }

    pub fn shallow(self) -> Self {
        Self { is_shallow: true, ..self }
    }

    pub fn posted(self) -> Self {
        Self { is_posted: true, ..self }
    }

    pub fn one_step(self) -> Self {
        Self { is_one_step: true, ..self }
    }
}

#[derive(Deserialize)]
pub struct Report {
    faults: Vec<String>,
    pub headings: Vec<String>,
    /// The pages' titles and the headings of their sections.
    pub other_names: Vec<String>,
    /// The labels of the links that refusals have offered.
    pub refusal_links: Vec<String>,
    pub sent: Vec<Sent>,
}

/// A form that the walk has sent.
#[derive(Deserialize)]
pub struct Sent {
    /// Of its page.
    pub heading: String,
    /// Of the button that was pressed.
    pub label: String,
    pub fields: Vec<String>,
    /// Its field `do`, which names it on the account and admin pages.
    pub kind: String,
}

pub struct Walker {
    peer: Peer,
    _turn: SemaphorePermit<'static>,
}

impl Walker {
    /// The browser reaches only these ports.
    pub async fn start(walk: Walk, ports: &[u16]) -> Self {
        let turn = chromium_turn().await;
        let options = json!({ "ports": ports, "repeats": walk.repeats, "inspects": walk.inspects });
        Self { peer: Peer::start("walker/index.js", &options, &[]).await, _turn: turn }
    }

    /// Adds a first passkey on the scene's page, and gives the scene with what the browser then has.
    pub async fn add_passkey(&self, scene: Scene) -> Scene {
        let mut held = self.peer.call("addPasskey", json!({ "scene": scene })).await;
        let cookies = serde_json::from_value(held["cookies"].take()).unwrap();
        Scene { cookies, passkeys: held["passkeys"].take(), recovery_code: held["recovery_code"].take(), ..scene }
    }

    /// For a site whose pages need nothing put back.
    pub async fn walk(&self, scenes: &[Scene]) {
        self.add(scenes).await;
        while !self.peer.call("next", json!({})).await.is_null() {}
    }

    pub async fn walk_restoring(&self, gateway: &mut Gateway, scenes: &[Scene]) {
        self.add(scenes).await;
        copy_store(gateway, "data", "before").await;
        while let Some(has_sent_a_form) = self.peer.call("next", json!({})).await.as_bool() {
            if has_sent_a_form {
                copy_store(gateway, "before", "data").await;
            }
        }
    }

    /// What went wrong. That includes each page and form of the source that the walk has not reached.
    pub async fn faults(self) -> Vec<String> {
        let report: Report = serde_json::from_value(self.peer.call("report", json!({})).await).unwrap();
        let missed = missed_by(&report).into_iter().map(|what| format!("No scene leads to {what}"));
        report.faults.into_iter().chain(missed).collect()
    }

    async fn add(&self, scenes: &[Scene]) {
        for scene in scenes {
            self.peer.call("add", json!({ "scene": scene })).await;
        }
    }
}

async fn copy_store(gateway: &mut Gateway, from: &str, to: &str) {
    gateway.kill();
    let _ = std::fs::remove_dir_all(gateway.dir().join(to));
    assert!(Command::new("cp").current_dir(gateway.dir()).args(["-a", from, to]).status().unwrap().success());
    gateway.restart().await;
}
