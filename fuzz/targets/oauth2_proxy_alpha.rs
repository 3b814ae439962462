//! An import of oauth2-proxy's alpha YAML gives TOML that opens no route to anyone.

use toml::Table;

use super::scratch;

pub fn run(input: &[u8]) {
    let file = scratch(input);
    let flags = [format!("--alpha-config={}", file.path().display()), "--email-domain=example.com".into()];
    let Ok(imported) = crate::cli::import::oauth2_proxy(&flags) else { return };
    let config: Table = imported.config.parse().expect("the result is not TOML");
    for allowed in config["routes"].as_array().unwrap().iter().filter_map(|route| route.get("allow")?.as_array()) {
        assert!(!allowed.contains(&"anyone".into()) && !allowed.contains(&"network".into()), "{config}");
    }
    assert!(!config.contains_key("trusted_proxies"), "{config}");
}
