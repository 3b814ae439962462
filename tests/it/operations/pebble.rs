//! Let's Encrypt's test server, with a DNS server of its own in which every name is 127.0.0.1.

use std::fs::File;

use serde_json::json;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::backends::Authority;
use crate::support::{Gateway, free_port, wait_for};

pub struct Pebble {
    /// What its certificates chain to, as PEM. It is new at each start.
    pub root: String,
    /// What its own HTTPS chains to.
    ca: String,
    port: u16,
    management: u16,
    dns_address: String,
    server: Option<Child>,
    _dns: Child,
    dir: TempDir,
}

fn spawn(dir: &TempDir, command: &mut Command) -> Child {
    let log = File::options().create(true).append(true).open(dir.path().join("log")).unwrap();
    let command = command.current_dir(dir.path()).stdout(log.try_clone().unwrap()).stderr(log).kill_on_drop(true);
    command.spawn().expect("cannot start pebble; tests/run installs what the tests need")
}

impl Pebble {
    /// It looks for HTTP-01 proofs at `http_port` and TLS-ALPN-01 proofs at `tls_port`.
    pub async fn start(http_port: u16, tls_port: u16, lifetime_seconds: u32) -> Self {
        let (dir, authority) = (TempDir::new().unwrap(), Authority::new());
        let (port, management, identity) = (free_port(), free_port(), authority.issue("127.0.0.1"));
        let config = json!({ "pebble": {
            "listenAddress": format!("127.0.0.1:{port}"),
            "managementListenAddress": format!("127.0.0.1:{management}"),
            "certificate": "cert.pem",
            "privateKey": "key.pem",
            "httpPort": http_port,
            "tlsPort": tls_port,
            "certificateValidityPeriod": lifetime_seconds,
        }});
        for (name, text) in
            [("cert.pem", identity.certificate), ("key.pem", identity.key), ("pebble.json", config.to_string())]
        {
            std::fs::write(dir.path().join(name), text).unwrap();
        }
        let dns_address = format!("127.0.0.1:{}", free_port());
        let dns = spawn(
            &dir,
            Command::new("pebble-challtestsrv")
                .args(["-dns01", &dns_address, "-management", &format!("127.0.0.1:{}", free_port())])
                .args(["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv4=127.0.0.1", "-defaultIPv6="]),
        );
        wait_for("the DNS server listens", async || std::net::TcpStream::connect(&dns_address).ok()).await;
        let mut pebble = Self {
            root: String::new(),
            ca: authority.pem(),
            port,
            management,
            dns_address,
            server: None,
            _dns: dns,
            dir,
        };
        pebble.restart().await;
        pebble
    }

    pub async fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.kill().await.unwrap();
        }
    }

    /// Starts it on the same ports, with all accounts forgotten.
    pub async fn restart(&mut self) {
        self.stop().await;
        let settings = [("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0"), ("PEBBLE_AUTHZREUSE", "0")];
        let mut command = Command::new("pebble");
        command.args(["-config", "pebble.json", "-dnsserver", &self.dns_address]).env_clear().envs(settings);
        self.server = Some(spawn(&self.dir, command.env("PATH", std::env::var_os("PATH").unwrap())));
        let client = Gateway::unconfigured().trusting(&self.ca).client();
        let get = async |url: String| client.get(&url).try_send().await.ok().filter(|reply| reply.status == 200);
        self.root = wait_for("pebble answers", async || {
            get(self.directory()).await?;
            Some(get(format!("https://127.0.0.1:{}/roots/0", self.management)).await?.text())
        })
        .await;
    }

    fn directory(&self) -> String {
        format!("https://127.0.0.1:{}/dir", self.port)
    }

    /// A `[tls.acme]` table for this server. More of its keys can follow.
    pub fn table(&self) -> String {
        format!("\n[tls.acme]\ndirectory = \"{}\"\nca = \"pebble.pem\"\nemail = \"ops@app.test\"\n", self.directory())
    }

    /// Starts a gateway whose config has [`Self::table`], and waits for nothing.
    pub fn launch(&self, gateway: Gateway, config: &str) -> Gateway {
        let mut gateway = gateway.file("pebble.pem", &self.ca).trusting(&self.root);
        gateway.configure(config);
        gateway.spawn(&["--config", "config.toml"]);
        gateway
    }

    /// How many certificates it has issued, by its own account.
    pub fn issued(&self) -> usize {
        self.log().matches("Issued certificate serial").count()
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("log")).unwrap()
    }
}

impl Drop for Pebble {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("---- the end of pebble's output ----\n{}", lines[lines.len().saturating_sub(30)..].join("\n"));
        }
    }
}
