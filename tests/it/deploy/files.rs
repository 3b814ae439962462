//! The files in deploy/, before the tools that will read them. examples.rs runs `check` on its configs.

use std::os::unix::fs::symlink;

use serde_json::{Value, json};
use tokio::process::Command;

use super::{folder_with, in_repository, read, succeeds, tool};
use crate::support::{ADMIN, Backend, Gateway, PASSWORD, SECRET, eventually, free_port};

/// Unless it is quoted, NATS reads it as a number and a unit.
const NATS_PASSWORD: &str = "12e4k-password";

#[tokio::test]
async fn the_alert_rules_are_quiet_in_health_and_each_fires_on_its_fault() {
    let rules = in_repository("deploy/monitoring/alerts.yaml");
    succeeds(tool("promtool").args(["check", "rules"]).arg(rules)).await;
    succeeds(tool("promtool").args(["test", "rules"]).arg(in_repository("tests/it/deploy/alerts.yaml"))).await;
}

#[tokio::test]
async fn each_query_of_the_dashboard_is_promql() {
    let dashboard: Value = serde_json::from_str(&read("deploy/monitoring/dashboard.json")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = targets.map(|target| target["expr"].as_str().unwrap().replace("$__rate_interval", "5m"));
    let rules: Vec<_> =
        queries.enumerate().map(|(at, query)| json!({ "record": format!("query{at}"), "expr": query })).collect();
    assert!(!rules.is_empty());
    let dir = folder_with("rules.json", &json!({ "groups": [{ "name": "dashboard", "rules": rules }] }).to_string());
    succeeds(tool("promtool").args(["check", "rules", "rules.json"]).current_dir(&dir)).await;
}

#[tokio::test]
async fn the_kubernetes_probes_pass_with_a_pods_address_as_the_host() {
    let metrics = format!("127.0.0.1:{}", free_port());
    let gateway =
        Gateway::start(&format!("public_url = 'https://app.example.com'\nmetrics.listen = '{metrics}'")).await;
    let manifest = read("deploy/kubernetes/doorward.yaml");
    let paths: Vec<_> = manifest.split("httpGet: { path: ").skip(1).filter_map(|rest| rest.split(',').next()).collect();
    assert_eq!([paths.len(), manifest.matches(", port: metrics }").count()], [3, 3]);
    for path in paths {
        gateway.get(&format!("http://{metrics}{path}")).header("host", "10.1.2.3:9090").await.expect(200);
    }
}

#[tokio::test]
async fn systemd_accepts_the_unit_and_rates_its_exposure_under_two() {
    let dir = folder_with("doorward.service", "");
    let (unit, binary) = (dir.path().join("doorward.service"), dir.path().join("doorward"));
    symlink(env!("CARGO_BIN_EXE_doorward"), &binary).unwrap();
    let text = read("deploy/systemd/doorward.service").replace("/usr/local/bin/doorward", binary.to_str().unwrap());
    std::fs::write(&unit, text).unwrap();

    // An unknown key is only a warning.
    let warnings = succeeds(Command::new("systemd-analyze").arg("verify").arg(&unit)).await;
    assert!(!warnings.contains("doorward"), "{warnings}");
    succeeds(Command::new("systemd-analyze").args(["security", "--offline=true", "--threshold=19"]).arg(&unit)).await;
}

#[test]
fn the_image_is_given_every_file_that_its_build_copies() {
    let (dockerfile, ignore) = (read("deploy/Dockerfile"), read(".dockerignore"));
    let copies = dockerfile.lines().filter_map(|line| line.strip_prefix("COPY ")).filter(|it| !it.starts_with("--"));
    let sources: Vec<_> = copies.flat_map(|words| words.rsplit(' ').skip(1)).collect();
    assert!(sources.contains(&"src"));
    for source in sources {
        assert!(in_repository(source).exists(), "{source}");
        assert!(ignore.lines().any(|line| line == format!("!{source}")), "{source} is ignored");
    }
}

/// Runs NATS on loopback, in a folder of its own, until the child is dropped.
fn start_nats(config: &str, env: &[(&str, String)]) -> (tokio::process::Child, tempfile::TempDir) {
    let dir = folder_with("nats.conf", &format!("host: 127.0.0.1\n{}", config.replace("/data", "data")));
    let mut command = tool("nats-server-current");
    command.args(["--config", "nats.conf", "--log", "log"]).envs(env.iter().cloned()).current_dir(&dir);
    (command.spawn().unwrap(), dir)
}

#[tokio::test]
async fn the_configs_for_compose_make_two_replicas_that_share_a_session() {
    let (port, app) = (free_port(), Backend::start().await);
    let nats = read("deploy/compose/nats.conf").replace("4222", &port.to_string());
    let _nats = start_nats(&nats, &[("NATS_PASSWORD", format!("\"{NATS_PASSWORD}\""))]);
    let replica = || {
        let config = read("deploy/compose/config.toml")
            .replace("nats:4222", &format!("127.0.0.1:{port}"))
            .replace("0.0.0.0:9090", &format!("127.0.0.1:{}", free_port()))
            .replace("http://app:3000", &app.url);
        let gateway = Gateway::new(&config).env("DOORWARD_SECRET", SECRET).env("NATS_PASSWORD", NATS_PASSWORD);
        gateway.env("ADMIN_PASSWORD", PASSWORD).started()
    };
    let (first, second) = tokio::join!(replica(), replica());
    let cookie = first.cookie(ADMIN).await;
    assert_eq!(second.get("/").header("cookie", cookie).await.echo().header("x-forwarded-user"), Some(ADMIN));
}

#[tokio::test]
async fn the_nats_config_for_kubernetes_makes_a_cluster_that_keeps_three_copies() {
    let nodes = [(); 3].map(|()| (free_port(), free_port(), free_port()));
    let routes = nodes.map(|(_, cluster, _)| format!("nats://route:{NATS_PASSWORD}@127.0.0.1:{cluster}"));
    let _servers = nodes.map(|(client, cluster, monitor)| {
        let config = read("deploy/kubernetes/nats.conf")
            .replace(" port: 6222", &format!(" listen: 127.0.0.1:{cluster}"))
            .replace("port: 4222", &format!("port: {client}"))
            .replace("port: 8222", &format!("port: {monitor}"));
        let (password, routes) = (format!("\"{NATS_PASSWORD}\""), format!("{routes:?}"));
        start_nats(
            &config,
            &[("POD_NAME", format!("nats-{client}")), ("QUOTED_PASSWORD", password), ("ROUTES", routes)],
        )
    });
    let urls = nodes.map(|(client, ..)| format!("nats://127.0.0.1:{client}"));
    let store = format!("url = {urls:?}\nreplicas = 3\nuser = 'doorward'\npassword = '{NATS_PASSWORD}'");
    let gateway = Gateway::start(&format!("secret = '{SECRET}'\n[store]\n{store}")).await;
    for (.., monitor) in nodes {
        eventually("each node is healthy and holds the bucket", async || {
            let get = |path| gateway.get(&format!("http://127.0.0.1:{monitor}{path}")).try_send();
            get("/healthz").await.is_ok_and(|reply| reply.status == 200)
                && get("/jsz?streams=true").await.is_ok_and(|reply| reply.text().contains("KV_doorward"))
        })
        .await;
    }
}

fn text_under(path: &std::path::Path) -> String {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| text_under(&entry.unwrap().path())).collect(),
        Err(_) => std::fs::read_to_string(path).unwrap_or_default(),
    }
}

#[test]
fn each_message_in_the_troubleshooting_page_is_in_the_source() {
    let (source, page) = (text_under(&in_repository("src")), read("docs/guides/troubleshooting.md"));
    let rows = page
        .split("| Message |")
        .skip(1)
        .flat_map(|table| table.lines().skip(2).map_while(|row| row.split('|').nth(1)));
    let parts: Vec<_> = rows.flat_map(|message| message.split('…')).map(str::trim).collect();
    assert!(parts.len() > 40);
    let missing: Vec<_> = parts.into_iter().filter(|part| !source.contains(part)).collect();
    assert!(missing.is_empty(), "{missing:#?}");
}
