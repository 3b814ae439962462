//! Running Doorward and seeing it run: metrics, `check --online`, and the files in deploy/.

mod cluster;
mod envoy;
mod files;
mod gateways;
mod helm;
mod kubectl;
mod metrics;
mod online;
mod package;
mod workloads;

use std::path::{Path, PathBuf};
use std::process::Output;

use serde::Deserialize;
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::Command;

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn read(path: &str) -> String {
    std::fs::read_to_string(in_repository(path)).unwrap()
}

/// A tool from where tests/run installs it.
fn tool(name: &str) -> Command {
    let path = in_repository("target/test-tools").join(name);
    let target = path.canonicalize().unwrap_or_else(|error| panic!("{name}: {error}; tests/run installs it"));
    let mut command = Command::new(path);
    // A Python tool's packages lie beside its bin folder.
    command.env("PYTHONPATH", target.ancestors().nth(2).unwrap()).kill_on_drop(true);
    command
}

/// Runs the command, and gives all that it printed.
async fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().await.unwrap();
    let text = String::from_utf8([stdout, stderr].concat()).unwrap();
    assert!(status.success(), "{command:?}: {text}");
    text
}

fn folder_with(name: &str, contents: &str) -> TempDir {
    let dir = TempDir::new().unwrap();
    std::fs::write(dir.path().join(name), contents).unwrap();
    dir
}

/// The documents of a YAML file.
fn parse(manifests: &str) -> Vec<Value> {
    let documents = serde_yaml_ng::Deserializer::from_str(manifests);
    documents.map(|document| Value::deserialize(document).unwrap()).filter(|object| !object.is_null()).collect()
}

/// The items of a list, which may be absent.
fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}
