//! Profiles, agent keys, signed callbacks and local callers, run on the configurations that the docs show.

mod agent_keys;
mod callbacks;
mod local_callers;
mod profiles;

use crate::support::Backend;

/// A page's first configuration, with `backends` in place of its servers on port 3000 and up.
fn documented(page: &str, backends: &[&Backend]) -> String {
    let text = std::fs::read_to_string(format!("{}/docs/{page}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let (config, _) = text.split_once("```toml").unwrap().1.split_once("```").unwrap();
    backends.iter().zip(3000..).fold(config.into(), |config: String, (backend, port)| {
        let server = format!("\"http://127.0.0.1:{port}\"");
        assert!(config.contains(&server), "{page} has no {server}");
        config.replace(&server, &format!("\"{}\"", backend.url))
    })
}
