//! `include`: a file for each app.

mod changes;
mod isolation;
mod no_secrets;
mod serving;

use crate::support::{Gateway, LOCAL, Reply, eventually};

const INCLUDE: &str = "include = ['apps.d/*.toml']\n";
const OPEN: &str = "allow = ['anyone']";
const WHOAMI: &str = "builtin:whoami";
const REFUSED: &str = "an included file is refused";

/// An upstream on lines 1 and 2, and from line 3 a route to it.
fn app(name: &str, host: &str, server: &str, keys: &str) -> String {
    format!("[upstreams.{name}]\nservers = ['{server}']\n[[routes]]\nhost = '{host}'\nupstream = '{name}'\n{keys}\n")
}

/// A public app on `NAME.test`, whose requests carry `version`.
fn versioned(name: &str, version: &str) -> String {
    app(name, &format!("{name}.test"), WHOAMI, OPEN) + &marked(version)
}

fn marked(version: &str) -> String {
    format!("request_headers.x-version = '{version}'\n")
}

/// Not running yet. `rest` may start with top-level keys.
fn gateway(rest: &str, files: &[(&str, &str)]) -> Gateway {
    let gateway = Gateway::new(&main_file(rest));
    files.iter().for_each(|(name, text)| put(&gateway, name, text));
    gateway
}

fn main_file(rest: &str) -> String {
    format!("{INCLUDE}{rest}\n{LOCAL}")
}

fn put(gateway: &Gateway, name: &str, contents: impl AsRef<[u8]>) {
    let path = gateway.dir().join("apps.d").join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, contents).unwrap();
}

fn remove(gateway: &Gateway, name: &str) {
    std::fs::remove_file(gateway.dir().join("apps.d").join(name)).unwrap();
}

fn link(gateway: &Gateway, name: &str, target: &str) {
    std::os::unix::fs::symlink(target, gateway.dir().join("apps.d").join(name)).unwrap();
}

async fn get(gateway: &Gateway, host: &str) -> Reply {
    gateway.get("/").header("host", host).await
}

async fn version(gateway: &Gateway, host: &str) -> String {
    let reply = get(gateway, host).await;
    let Some(seen) = (reply.status == 200).then(|| reply.json()) else { return reply.status.to_string() };
    let by_test_page = seen["headers"]["x-version"].as_str().map(Into::into);
    by_test_page.unwrap_or_else(|| reply.echo().header("x-version").unwrap().into())
}

/// `wanted` is a version, or the status of a refusal.
async fn becomes(gateway: &Gateway, host: &str, wanted: &str) {
    eventually(&format!("{host} answers {wanted}"), async || version(gateway, host).await == wanted).await;
}
