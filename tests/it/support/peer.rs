//! A Node.js program from tests/peers, steered over its control port.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use super::process::Process;
use super::{Client, eventually, free_port};

pub struct Peer {
    process: Process,
    port: u16,
}

impl Peer {
    pub async fn start(script: &str, arguments: &Value, env: &[(&str, &str)]) -> Self {
        let port = free_port();
        let mut command = Command::new("node");
        command.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/peers"));
        command.args([script, &port.to_string(), &arguments.to_string()]).envs(env.iter().copied());
        let process = Process::spawn(script, &mut command);
        eventually(&format!("{script} is ready (tests/run installs what it needs)"), async || {
            process.assert_running();
            process.stdout().lines().any(|line| line == "ready")
        })
        .await;
        Self { process, port }
    }

    pub async fn call(&self, command: &str, parameters: Value) -> Value {
        let url = format!("http://127.0.0.1:{}/{command}", self.port);
        Client::new().post(&url).json(&parameters).await.expect(200).json()
    }
}

impl Drop for Peer {
    /// Killing it would leave Chromium's profile behind.
    fn drop(&mut self) {
        self.process.hang_up();
    }
}
