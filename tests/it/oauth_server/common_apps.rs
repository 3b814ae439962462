//! Doorward's side of docs/guides/openid-apps.md. The apps themselves do not run.

use serde_json::json;

use super::App;
use crate::examples::{in_the_manual, prepared};
use crate::support::{ADMIN, Gateway, LOCAL, SECRET};

#[tokio::test]
async fn each_client_passes_check_with_no_warning_and_gets_what_its_app_reads() {
    let (place, clients) = in_the_manual().into_iter().find(|(place, _)| place.contains("openid-apps.md")).unwrap();
    let output = prepared(&place, &clients).run(&["check"]).await.expect(0, "ok");
    assert_eq!(output.stderr, "");

    let mut config: toml::Table = clients.parse().unwrap();
    for (_, client) in config["clients"].as_table_mut().unwrap().iter_mut() {
        client.get_mut("secret").into_iter().for_each(|secret| *secret = SECRET.into());
        // Nothing may call that address.
        client.as_table_mut().unwrap().remove("backchannel_logout_uri");
    }
    let gateway = Gateway::start(&format!("{LOCAL}{config}")).await;
    let browser = gateway.signed_in(ADMIN).await;
    let usual = "openid email profile";
    for (id, scope, claim, value) in [
        ("grafana", "openid profile email offline_access", "grafana_role", json!("Admin")),
        ("nextcloud", usual, "groups", json!(["admin", "user"])),
        ("immich", usual, "immich_role", json!("admin")),
        ("argocd", "openid profile email groups", "roles", json!(["admin", "user"])),
        ("argocd-cli", "openid profile email groups offline_access", "roles", json!(["admin", "user"])),
        ("outline", usual, "preferred_username", json!(ADMIN)),
        ("headscale", usual, "groups", json!(["admin", "user"])),
        ("harbor", "openid profile email groups offline_access", "roles", json!(["admin", "user"])),
        ("proxmox", usual, "roles", json!(["admin", "user"])),
    ] {
        let client = &config["clients"][id];
        let secret = client.get("secret").map_or("", |_| SECRET);
        for uri in client["redirect_uris"].as_array().unwrap() {
            let redirect_uri = uri.as_str().unwrap().into();
            let app = App { id: id.into(), secret: secret.into(), redirect_uri, ..App::wiki(&gateway) };
            // Nextcloud sends `claims`, and Proxmox `display`.
            let asked = [("scope", scope), ("claims", r#"{"id_token":{"quota":null}}"#), ("display", "page")];
            let tokens = app.sign_in(&browser, &asked).await;
            assert_eq!(app.userinfo(&tokens).await.expect(200).json()[claim], value, "{id}");
        }
    }
}
