//! The real Vault, set up as docs/guides/openid-provider.md says.

use super::*;
use crate::recipes::Recipe;
use crate::support::{Folder, eventually, free_port};

#[tokio::test]
async fn vault_signs_a_user_in_and_gives_policies_by_role() {
    let folder = Folder::new();
    let port = free_port();
    let vault = format!("http://127.0.0.1:{port}");
    let mut gateway = Gateway::unconfigured().env("VAULT_SECRET", SECRET);
    let addresses = [("https://auth.example.com", &*gateway.origin), ("https://vault.example.com", &vault)];
    let recipe = Recipe::in_page("guides/openid-provider.md", "\n### Vault", &addresses);
    gateway.configure(&format!("{}{LOCAL}", recipe.block("toml", 0)));
    gateway.restart().await;
    gateway.add_user("ada", &[]).await;

    // It would take the next port too.
    folder.write("vault.hcl", "disable_clustering = true");
    let line = format!(
        "CHECKPOINT_DISABLE=1 OPTOUT_LICENSE_REPORTING=true vault server -config=vault.hcl -dev -dev-no-store-token \
         -dev-root-token-id=root -dev-listen-address=127.0.0.1:{port}"
    );
    let _server = folder.serve(&line, port).await;
    let api = |path: &str| format!("{vault}/v1/{path}");
    let mounts = Client::new().get(&api("sys/mounts/secret")).bearer("root");
    eventually("Vault is set up", async || mounts.clone().await.status == 200).await;
    folder.write("recipe.sh", recipe.block("sh", 0));
    let line =
        format!("CHECKPOINT_DISABLE=1 VAULT_ADDR={vault} VAULT_TOKEN=root 'VAULT_SECRET={SECRET}' sh -e recipe.sh");
    folder.run(&line).await.expect(0, "role/admin");

    // These are the calls that Vault's pages and `vault login` make.
    let sign_in = async |user: &str, role: &str, callback: &str| {
        let asked = json!({ "role": role, "redirect_uri": callback });
        let started = Client::new().post(&api("auth/oidc/oidc/auth_url")).json(&asked).await.expect(200).json();
        let back = gateway.signed_in(user).await.visit(started["data"]["auth_url"].as_str().unwrap()).await.location();
        let query = back.strip_prefix(callback).unwrap();
        Client::new().get(&api(&format!("auth/oidc/oidc/callback{query}"))).await
    };
    let page = format!("{vault}/ui/vault/auth/oidc/oidc/callback");
    let ada = sign_in("ada", "", &page).await.expect(200).json();
    assert_eq!(ada["auth"]["policies"], json!(["default", "user"]));
    assert_eq!(ada["auth"]["metadata"]["username"], "ada");
    let token = ada["auth"]["client_token"].as_str().unwrap();
    Client::new().get(&api("auth/token/lookup-self")).bearer(token).await.expect(200);
    assert!(sign_in("ada", "admin", &page).await.expect(400).text().contains("bound claim"));
    let admin = sign_in(ADMIN, "admin", "http://localhost:8250/oidc/callback").await.expect(200).json();
    assert_eq!(admin["auth"]["policies"], json!(["admin", "default"]));
}
