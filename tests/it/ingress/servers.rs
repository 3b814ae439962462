//! Real nginx, Caddy, Traefik and Envoy, which load the files of deploy/ingress as they are shipped.

use std::fs::File;
use std::path::Path;
use std::process::{Child, Command};

use tempfile::TempDir;

use crate::support::{Backend, Gateway, eventually};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

const NGINX: &str = r#"
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    add_header X-Site inherited always;
    include "$SNIPPETS/nginx/doorward-cors.conf";
    upstream doorward { server $GATEWAY; }
    server {
        listen 127.0.0.1:$PORT;
        include "$SNIPPETS/nginx/doorward-server.conf";
        location / {
            include "$SNIPPETS/nginx/doorward-location.conf";
            client_max_body_size 8m;
            proxy_http_version 1.1;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection upgrade;
            proxy_pass $BACKEND;
        }
    }
}
"#;

const CADDY: &str = r#"
{
    admin off
    auto_https off
}
import "$SNIPPETS/doorward.caddy"
http://:$PORT {
    bind 127.0.0.1
    route {
        import doorward
        reverse_proxy $BACKEND
    }
}
"#;

const TRAEFIK: &str = r#"
global.checkNewVersion = false
entryPoints.web.address = "127.0.0.1:$PORT"
providers.file.filename = "routes.yaml"
"#;

/// The shipped file with these addresses, which need no DNS. `domains` has no port, as in that file.
fn envoy_config(file: &str, port: u16, gateway: &Gateway, backend: &Backend) -> String {
    let backend_port = backend.url.rsplit(':').next().unwrap();
    let shipped = std::fs::read_to_string(format!("{ROOT}/deploy/ingress/{file}")).unwrap();
    let changes = [
        ("0.0.0.0, port_value: 10000", format!("127.0.0.1, port_value: {port}")),
        ("doorward, port_value: 8080", format!("127.0.0.1, port_value: {}", gateway.port)),
        ("app, port_value: 3000", format!("127.0.0.1, port_value: {backend_port}")),
        ("STRICT_DNS", "STATIC".into()),
        ("[app.example.com]", "[127.0.0.1, localhost, open.test]".into()),
    ];
    changes.iter().fold(shipped, |config, (old, new)| changed(&config, old, new))
}

#[track_caller]
pub fn changed(config: &str, old: &str, new: &str) -> String {
    assert!(config.contains(old), "the config has no {old}");
    config.replace(old, new)
}

pub struct Ingress {
    child: Child,
    dir: TempDir,
}

impl Ingress {
    pub async fn start(kind: &str, port: u16, gateway: &Gateway, backend: &Backend) -> Self {
        Self::edited(kind, port, gateway, backend, |config| config).await
    }

    /// `edit` changes Envoy's config.
    pub async fn edited(
        kind: &str,
        port: u16,
        gateway: &Gateway,
        backend: &Backend,
        edit: impl FnOnce(String) -> String,
    ) -> Self {
        let (dir, address) = (TempDir::new().unwrap(), format!("127.0.0.1:{}", gateway.port));
        let envoy = edit(envoy_config(
            if kind == "envoy_grpc" { "envoy-grpc.yaml" } else { "envoy.yaml" },
            port,
            gateway,
            backend,
        ));
        let kind = kind.trim_end_matches("_grpc");
        let (config, arguments): (&str, &[_]) = match kind {
            "nginx" => (NGINX, &["-e", "stderr", "-p", ".", "-c", "config"]),
            "traefik" => (TRAEFIK, &["--configFile=config.toml"]),
            "envoy" => (&envoy, &["--config-path", "config.yaml", "--disable-hot-restart", "--concurrency", "1"]),
            _ => (CADDY, &["run", "--adapter", "caddyfile", "--config", "config"]),
        };
        let config = config
            .replace("$SNIPPETS", &format!("{ROOT}/deploy/ingress"))
            .replace("$PORT", &port.to_string())
            .replace("$GATEWAY", &address)
            .replace("$BACKEND", &backend.url);
        let name = match kind {
            "traefik" => "config.toml",
            "envoy" => "config.yaml",
            _ => "config",
        };
        std::fs::write(dir.path().join(name), config).unwrap();
        // Its snippet is a whole file, in which a user puts their own addresses.
        let routes = std::fs::read_to_string(format!("{ROOT}/deploy/ingress/traefik.yaml")).unwrap();
        let routes = routes.replace("doorward:8080", &address).replace("http://app:3000", &backend.url);
        let routes = routes.replace("Host(`app.example.com`)", "PathPrefix(`/`)").replace("      tls: {}\n", "");
        let routes = routes.replace("spa.example.com", "spa.test");
        std::fs::write(dir.path().join("routes.yaml"), routes).unwrap();
        let program = Path::new(ROOT).join("target/test-tools").join(kind);
        let real_path = program.canonicalize().unwrap_or_else(|error| panic!("{kind}: {error}; tests/run installs it"));
        let child = Command::new(program)
            .args(arguments)
            .current_dir(&dir)
            .env_clear()
            .env("HOME", dir.path())
            // Envoy's package starts it through a Python script.
            .env("PYTHONPATH", real_path.ancestors().nth(2).unwrap())
            .env("FORWARD_AUTH_ADDRESS", address)
            .stderr(File::create(dir.path().join("log")).unwrap())
            .spawn()
            .unwrap();
        let mut ingress = Self { child, dir };
        eventually(&format!("{kind} listens"), async || {
            assert_eq!(ingress.child.try_wait().unwrap(), None, "{kind} has exited");
            let health = crate::support::Client::new().get(&format!("http://127.0.0.1:{port}/_auth/healthz"));
            health.try_send().await.is_ok_and(|reply| reply.status == 200)
        })
        .await;
        ingress
    }
}

impl Drop for Ingress {
    fn drop(&mut self) {
        // Either fails only when the child is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = std::fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
            eprintln!("---- the output of the ingress ----\n{log}");
        }
    }
}
