//! Real Chromium.

use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::peer::Peer;

pub struct Browser {
    peer: Peer,
    _turn: SemaphorePermit<'static>,
}

impl Browser {
    pub async fn start() -> Self {
        // More at once would starve the other tests on a small machine.
        static TURNS: Semaphore = Semaphore::const_new(2);
        let turn = TURNS.acquire().await.unwrap();
        Self { peer: Peer::start("browser.js", &Value::Null, &[]).await, _turn: turn }
    }

    /// Opens a new tab.
    pub async fn open(&self, url: &str) -> Tab<'_> {
        let tab = Tab { peer: &self.peer, id: self.peer.call("newTab", json!({})).await };
        tab.goto(url).await;
        tab
    }

    /// A cookie as Chromium holds it: `value`, `httpOnly`, `sameSite` and so on.
    pub async fn cookie(&self, name: &str) -> Option<Value> {
        let cookies = self.peer.call("cookies", json!({})).await;
        cookies.as_array().unwrap().iter().find(|cookie| cookie["name"] == name).cloned()
    }
}

/// Each action waits until what it needs is on the page.
pub struct Tab<'a> {
    peer: &'a Peer,
    id: Value,
}

#[derive(Debug, Deserialize)]
pub struct Page {
    pub url: String,
    pub text: String,
}

impl Tab<'_> {
    pub async fn goto(&self, url: &str) {
        self.call("goto", json!({ "url": url })).await;
    }

    /// Fills in inputs by name, and presses the form's button.
    pub async fn submit(&self, fields: &[(&str, &str)]) {
        for (name, value) in fields {
            self.call("fill", json!({ "name": name, "value": value })).await;
        }
        self.call("submit", json!({})).await;
    }

    /// Clicks the link or button with this name.
    pub async fn click(&self, name: &str) {
        self.call("click", json!({ "name": name })).await;
    }

    /// Waits until the tab shows `text`.
    pub async fn shows(&self, text: &str) -> Page {
        serde_json::from_value(self.call("read", json!({ "text": text })).await).unwrap()
    }

    /// The value of a JavaScript expression, awaited if it is a promise.
    pub async fn evaluate(&self, script: &str) -> Value {
        self.call("evaluate", json!({ "script": script })).await
    }

    async fn call(&self, command: &str, mut parameters: Value) -> Value {
        parameters["tab"] = self.id.clone();
        self.peer.call(command, parameters).await
    }
}
