//! `kind = "oauth2"`, against a real Glewlwyd that has its OAuth 2 plugin and not its OpenID Connect one.

use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::examples::root;
use crate::support::{Backend, COOKIE, Client, Gateway, PASSWORD, Process, Reply, eventually, free_port, sleep};

struct Glewlwyd {
    api: String,
    admin: Client,
    _running: (Process, TempDir),
}

impl Glewlwyd {
    /// With a client for `gateway`, and the user `ada`.
    async fn start(gateway: &Gateway) -> Self {
        let (port, dir) = (free_port(), TempDir::new().unwrap());
        let program = root().join("target/test-tools/glewlwyd").canonicalize().expect("tests/run installs Glewlwyd");
        let usr = program.ancestors().nth(2).unwrap().display();
        let schema = format!("{usr}/share/dbconfig-common/data/glewlwyd/install/sqlite3");
        let load = "import sqlite3, sys; sqlite3.connect('db').executescript(open(sys.argv[1]).read())";
        assert!(Command::new("python3").args(["-c", load, &schema]).current_dir(&dir).status().unwrap().success());
        let modules = [("user", "user"), ("client", "client"), ("user_auth_scheme", "scheme"), ("plugin", "plugin")];
        let config = format!(
            "port = {port}\nbind_address = '127.0.0.1'\nexternal_url = 'http://localhost:{port}'\nlogin_url = 'login'\n\
             api_prefix = 'api'\nlog_mode = 'console'\ncookie_secure = 0\nhash_algorithm = 'SHA512'\n\
             database = {{ type = 'sqlite3'; path = 'db' }}\n{}",
            modules.map(|(key, folder)| format!("{key}_module_path = '{usr}/lib/glewlwyd/{folder}'\n")).concat()
        );
        std::fs::write(dir.path().join("config"), config.replace('\'', "\"")).unwrap();
        let process = Process::spawn("glewlwyd", Command::new(&program).args(["-c", "config"]).current_dir(&dir));

        let (api, admin) = (format!("http://localhost:{port}/api"), Client::new());
        let sign_in = admin.post(&format!("{api}/auth/")).json(&json!({ "username": "admin", "password": "password" }));
        eventually("Glewlwyd is ready", async || sign_in.clone().try_send().await.is_ok()).await;
        let mut parameters = json!({
        "jwt-type": "sha", "jwt-key-size": "256", "key": "k".repeat(32), "pkce-allowed": true, "scope": [],
        "access-token-duration": 3600, "refresh-token-duration": 3600, "refresh-token-rolling": true,
        });
        for flow in ["code", "refresh", "implicit", "password", "client"] {
            parameters[format!("auth-type-{flow}-enabled")] = json!(matches!(flow, "code" | "refresh"));
        }
        let client = json!({
        "client_id": "doorward", "confidential": true, "password": "secret", "enabled": true, "scope": [],
        "redirect_uri": [gateway.endpoint("/callback")], "authorization_type": ["code", "refresh_token"],
        });
        let user = json!({
        "username": "ada", "password": PASSWORD, "email": "ada@example.com", "enabled": true, "scope": ["g_profile"],
        });
        let plugin = json!({ "module": "oauth2-glewlwyd", "name": "oauth", "parameters": parameters });
        for (path, body) in [("mod/plugin", plugin), ("client", client), ("user", user)] {
            admin.post(&format!("{api}/{path}/")).json(&body).await.expect(200);
        }
        admin.get(&format!("{api}/oauth/.well-known/openid-configuration")).await.expect(404);
        Self { api, admin, _running: (process, dir) }
    }

    fn config(&self, rest: &str) -> String {
        format!(
            "[providers.chat]\nkind = 'oauth2'\nauthorization_url = '{0}/auth'\ntoken_url = '{0}/token'\n\
             userinfo_url = '{0}/profile'\nclient_id = 'doorward'\nclient_secret = 'secret'\nscopes = ['g_profile']\n\
             # What its login page adds when it is done.\nauth_params = {{ g_continue = '1' }}\n{rest}",
            format_args!("{}/oauth", self.api)
        )
    }

    /// Does what its login page does, and then opens the gateway.
    async fn sign_in(&self, gateway: &Gateway) -> (Client, Reply) {
        let (browser, api) = (gateway.client(), &self.api);
        browser
            .post(&format!("{api}/auth/"))
            .json(&json!({ "username": "ada", "password": PASSWORD }))
            .await
            .expect(200);
        let consent = browser.request("PUT", &format!("{api}/auth/grant/doorward"));
        consent.json(&json!({ "scope": "g_profile" })).await.expect(200);
        let page = browser.navigate("/report").await;
        (browser, page)
    }
}

#[tokio::test]
async fn a_user_signs_in_is_refreshed_and_loses_their_session_and_token_when_the_server_deletes_them() {
    let (mut gateway, backend) = (Gateway::unconfigured(), Backend::start().await);
    let server = Glewlwyd::start(&gateway).await;
    let rules = server.config("user_claim = 'username'\nadmit = { usernames = ['ada'] }");
    gateway.configure(&format!("session.token_lifetime = '1s'\n{}{rules}", backend.upstream()));
    gateway.run(&["check", "--online"]).await.expect(0, "providers.chat: it answers");
    gateway.restart().await;

    let (browser, page) = server.sign_in(&gateway).await;
    let seen = page.echo();
    assert_eq!((&*seen.target, seen.header("x-forwarded-user")), ("/report", Some("chat:ada")));
    let token = browser.create_token().await;
    for status in [200, 401] {
        sleep(1.2).await;
        browser.get("/").await.expect(status);
        gateway.get("/").bearer(&token).await.expect(status);
        server.admin.delete(&format!("{}/user/ada", server.api)).await;
    }
}

#[tokio::test]
async fn an_email_counts_only_with_trust_email_and_a_wrong_key_is_named() {
    let mut gateway = Gateway::unconfigured();
    let server = Glewlwyd::start(&gateway).await;
    let by_email = "admit = { email_domains = ['example.com'] }\n";
    for (more, status, logged) in [
        ("user_claim = 'username'\ntrust_email = true", 200, "chat:ada"),
        ("user_claim = 'username'", 403, "unverified email"),
        ("user_claim = 'email'", 400, "trust_email"),
        ("", 503, "set `user_claim` to one of"),
    ] {
        gateway.configure(&server.config(&format!("{by_email}{more}")));
        gateway.restart().await;
        let (browser, page) = server.sign_in(&gateway).await;
        assert_eq!((page.status, browser.cookie(COOKIE).is_some()), (status, status == 200), "{more}: {page:?}");
        gateway.log_line(&[logged]).await;
    }
    gateway.configure(&server.config(by_email).replace("'secret'", "'wrong'"));
    gateway.run(&["check", "--online"]).await.expect(1, "client_secret");
}
