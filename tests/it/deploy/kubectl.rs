//! The recipe for Kubernetes in docs/guides/openid-provider.md, with a real API server as the client.

use super::cluster::Cluster;
use crate::backends::Authority;
use crate::oauth_server::tokens_by_device;
use crate::recipes::Recipe;
use crate::support::{Gateway, LOCAL, eventually};

pub struct Provider {
    gateway: Gateway,
    recipe: Recipe,
    ca: String,
}

impl Provider {
    /// Kubernetes takes only an https issuer.
    pub async fn start() -> Self {
        let authority = Authority::new();
        let identity = authority.issue("127.0.0.1");
        let mut gateway = Gateway::unconfigured().file("main.pem", identity.certificate).file("main.key", identity.key);
        let addresses = [("auth.example.com", &*format!("127.0.0.1:{}", gateway.port))];
        let recipe = Recipe::in_page("guides/openid-provider.md", "\n### Kubernetes", &addresses);
        let tls = "tls = { certificate = 'main.pem', key = 'main.key' }";
        gateway.configure(&format!("{tls}\n{}{LOCAL}", recipe.block("toml", 0)));
        let ca = authority.pem();
        Self { gateway: gateway.trusting(&ca).started().await, recipe, ca }
    }

    /// For the API server's `--authentication-config`.
    pub fn authentication_config(&self) -> String {
        let with_ca = format!("      certificateAuthority: {:?}\n      audiences:", self.ca);
        self.recipe.block("yaml", 0).replace("      audiences:", &with_ca)
    }

    pub async fn an_id_token_from_the_device_flow_gets_its_roles_rights(&self, cluster: &Cluster) {
        let commands = self.recipe.block("sh", 0).replace("\\\n", "");
        cluster.folder.run(&commands).await.expect(0, "created");
        self.gateway.add_user("olga", &["ops"]).await;
        self.gateway.add_user("ada", &[]).await;
        let olga = tokens_by_device(&self.gateway, "kubernetes", "olga", "openid").await;
        let ada = tokens_by_device(&self.gateway, "kubernetes", "ada", "openid").await;
        let kubectl =
            async |token: String, line: &str| cluster.folder.run(&format!("kubectl --token {token} {line}")).await;

        let whoami = async || kubectl(olga.string("id_token"), "auth whoami").await;
        eventually("the API server has the keys", async || whoami().await.code == Some(0)).await;
        whoami().await.expect(0, "doorward:ops");
        kubectl(olga.string("id_token"), "get namespaces").await.expect(0, "kube-system");
        kubectl(ada.string("id_token"), "get namespaces").await.expect(1, "Forbidden");
        kubectl(olga.string("access_token"), "get namespaces").await.expect(1, "logged in");
    }
}
