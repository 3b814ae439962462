//! The Helm chart. No cluster runs, so what it gives a pod is run on loopback.

use std::process::Output;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::{folder_with, in_repository, items, parse, read, tool};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, SECRET, eventually, free_port, write_volume};

/// Unless it is quoted, NATS reads it as a number and a unit.
const NATS_PASSWORD: &str = "12e4kpassword";

/// Runs `helm lint` or `helm template`. Neither asks a cluster.
async fn helm(args: &[&str], values: &Value) -> Output {
    let dir = folder_with("values.json", &values.to_string());
    let mut command = tool("helm");
    command.args(args).arg(in_repository("deploy/helm/doorward")).args(["--values", "values.json"]);
    command.current_dir(dir.path()).output().await.unwrap()
}

pub async fn render(values: &Value) -> String {
    let output = helm(&["template", "doorward"], values).await;
    assert!(output.status.success(), "{values}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub fn find<'a>(objects: &'a [Value], kind: &str, name: &str) -> Option<&'a Value> {
    objects.iter().find(|object| object["kind"] == kind && object["metadata"]["name"] == name)
}

fn container(objects: &[Value]) -> &Value {
    &find(objects, "Deployment", "doorward").unwrap()["spec"]["template"]["spec"]["containers"][0]
}

/// A gateway with the pod's config, secrets and variables, but with its own folder and ports.
pub fn pod(objects: &[Value]) -> Gateway {
    pod_with_metrics_on(free_port(), objects)
}

fn pod_with_metrics_on(metrics_port: u16, objects: &[Value]) -> Gateway {
    let config = find(objects, "ConfigMap", "doorward").unwrap()["data"]["config.toml"].as_str().unwrap();
    let mut gateway = Gateway::unconfigured().file("config.toml", config);
    if let Some(secret) = find(objects, "Secret", "doorward") {
        for (name, value) in secret["data"].as_object().unwrap() {
            gateway = gateway.file(name, STANDARD.decode(value.as_str().unwrap()).unwrap());
        }
    }
    for variable in container(objects)["env"].as_array().unwrap() {
        let value = variable["value"]
            .as_str()
            .unwrap()
            .replace("0.0.0.0:8080", &format!("127.0.0.1:{}", gateway.port))
            .replace("0.0.0.0:9090", &format!("127.0.0.1:{metrics_port}"))
            .replace("http://localhost:8080", &gateway.origin)
            .replace("/etc/doorward-secrets/", "")
            .replace("/etc/doorward-apps", gateway.dir().to_str().unwrap())
            .replace("/var/lib/doorward", "data");
        gateway = gateway.env(variable["name"].as_str().unwrap(), &value);
    }
    gateway
}

/// The main ways to use the chart, each with the kinds of object that it makes.
pub fn variants() -> [(Value, &'static str); 5] {
    let external = json!({
        "replicas": 2,
        "secret": { "existingSecret": "mine", "keys": ["new", "old"] },
        "nats": { "url": ["nats://a.example.com:4222", "nats://b.example.com:4222"], "user": "doorward" },
        "metrics": { "enabled": false },
        "config": "prefix = '/_door'\n[store]\ncreate = false",
    });
    let deployed = json!({
        "replicas": 3,
        "secret": { "value": SECRET },
        "nats": { "deploy": true, "password": NATS_PASSWORD, "storageClass": "fast" },
        "publicUrl": "https://auth.example.com",
        "trustedProxies": ["10.42.0.0/16"],
        "ingress": { "enabled": true, "className": "nginx", "extraHosts": ["app.example.com"], "tlsSecret": "tls" },
        "extraEnv": [{ "name": "DOORWARD_WORKERS", "value": "2" }],
        "extraVolumes": [{ "name": "ca", "configMap": { "name": "ca" } }],
        "extraVolumeMounts": [{ "name": "ca", "mountPath": "/etc/ca" }],
    });
    let mut behind_gateway = parse(&read("deploy/gateways/values.yaml")).remove(0);
    behind_gateway["include"] = teams();
    [
        (behind_gateway, "ConfigMap Deployment PersistentVolumeClaim Service"),
        (json!({}), "ConfigMap Deployment PersistentVolumeClaim Service"),
        (json!({ "persistence": { "existingClaim": "mine" } }), "ConfigMap Deployment Service"),
        (external, "ConfigMap Deployment PodDisruptionBudget Service"),
        (deployed, "ConfigMap Deployment Ingress NetworkPolicy PodDisruptionBudget Secret Service StatefulSet"),
    ]
}

fn teams() -> Value {
    json!({ "wiki": { "configMap": "wiki", "secret": "wiki" }, "shop": { "configMap": "shop" } })
}

#[tokio::test]
async fn each_way_to_use_the_chart_passes_lint_and_check() {
    for (values, kinds) in variants() {
        let lint = helm(&["lint", "--strict"], &values).await;
        assert!(lint.status.success(), "{values}: {}", String::from_utf8_lossy(&lint.stdout));

        let objects = parse(&render(&values).await);
        let mut found: Vec<&str> = objects.iter().map(|object| object["kind"].as_str().unwrap()).collect();
        found.sort_unstable();
        found.dedup();
        assert_eq!(found.join(" "), kinds);

        let mut gateway = pod(&objects);
        if values["secret"]["existingSecret"] == "mine" {
            gateway = gateway.file("new", SECRET).file("old", SECRET.to_uppercase()).file("nats-password", "mine");
        }
        gateway.run(&["check"]).await.expect(0, "ok: ");
    }
}

#[tokio::test]
async fn the_charts_pod_passes_its_probes_with_the_proxy_protocol_and_with_no_metrics() {
    for values in [
        json!({ "config": "listener.proxy_protocol = true", "trustedProxies": ["127.0.0.1/32"] }),
        json!({ "config": "prefix = '/_door'", "metrics": { "enabled": false } }),
    ] {
        let (objects, metrics_port) = (parse(&render(&values).await), free_port());
        let mut gateway = pod_with_metrics_on(metrics_port, &objects);
        gateway.spawn(&[]);
        gateway.log_line(&["listening"]).await;
        for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
            let request = &container(&objects)[probe]["httpGet"];
            let port = if request["port"] == "metrics" { metrics_port } else { gateway.port };
            let url = format!("http://127.0.0.1:{port}{}", request["path"].as_str().unwrap());
            gateway.get(&url).header("host", "10.1.2.3:8080").await.expect(200);
        }
    }
}

#[tokio::test]
async fn the_charts_default_pod_guards_a_backend() {
    let app = Backend::start().await;
    let config = format!("{LOCAL}[upstreams.app]\nservers = ['{}']", app.url);
    let objects = parse(&render(&json!({ "config": config })).await);
    let gateway = pod(&objects).started().await;
    gateway.get("/").await.expect(401);
    let cookie = gateway.cookie(ADMIN).await;
    assert_eq!(gateway.get("/").header("cookie", cookie).await.echo().header("x-forwarded-user"), Some(ADMIN));
}

#[tokio::test]
async fn two_of_the_charts_pods_share_a_session_through_its_nats() {
    let (port, app) = (free_port(), Backend::start().await);
    let values = json!({
        "replicas": 2,
        "secret": { "value": SECRET },
        "nats": { "deploy": true, "replicas": 1, "password": NATS_PASSWORD },
        "config": format!("{LOCAL}[upstreams.app]\nservers = ['{}']", app.url),
    });
    let manifests = render(&values).await.replace("doorward-nats-0.doorward-nats:4222", &format!("127.0.0.1:{port}"));
    let objects = parse(&manifests);

    let config = find(&objects, "ConfigMap", "doorward-nats").unwrap()["data"]["nats.conf"]
        .as_str()
        .unwrap()
        .replace("http_port: 8222", "host: 127.0.0.1")
        .replace("port: 4222", &format!("port: {port}"))
        .replace("/data", "data");
    let dir = folder_with("nats.conf", &config);
    let mut command = tool("nats-server-current");
    command.args(["--config", "nats.conf", "--log", "log"]).current_dir(dir.path());
    let _nats =
        command.env("POD_NAME", "nats-0").env("QUOTED_PASSWORD", format!("\"{NATS_PASSWORD}\"")).spawn().unwrap();

    let (first, second) = (pod(&objects).started().await, pod(&objects).started().await);
    let cookie = first.cookie(ADMIN).await;
    assert_eq!(second.get("/").header("cookie", cookie).await.echo().header("x-forwarded-user"), Some(ADMIN));
}

#[tokio::test]
async fn a_teams_files_come_and_go_in_a_running_pod_and_cannot_read_another_teams_secret() {
    let objects = parse(&render(&json!({ "config": LOCAL, "include": teams() })).await);
    // The kubelet never updates a mount with a subPath.
    let mount = json!({ "name": "include-wiki", "mountPath": "/etc/doorward-apps/wiki", "readOnly": true });
    assert!(items(&container(&objects)["volumeMounts"]).any(|found| *found == mount));

    let app = Backend::start().await;
    let file = |team: &str, server: &str, key: &str| {
        format!(
            "[upstreams.{team}]\nservers = ['{server}']\n\
             [[routes]]\nhost = '{team}.test'\nupstream = '{team}'\nallow = ['anyone']\n\
             request_headers = {{ X-Key = {{ file = '{key}' }} }}"
        )
    };
    let gateway = pod(&objects);
    let wiki = gateway.dir().join("wiki");
    let shop = gateway.dir().join("shop");
    write_volume(&wiki, &[]);
    write_volume(&shop, &[]);
    let gateway = gateway.started().await;
    let visit = || gateway.get("/page").header("host", "wiki.test");

    for key in ["first", "second"] {
        write_volume(&wiki, &[("app.toml", &file("wiki", &app.url, "key")), ("key", key)]);
        eventually("the wiki gets its key", async || {
            let reply = visit().await;
            reply.status == 200 && app.hits() > 0 && app.last().header("x-key") == Some(key)
        })
        .await;
    }
    write_volume(&shop, &[("app.toml", &file("shop", &format!("http://127.0.0.1:{}", free_port()), "../wiki/key"))]);
    gateway.log_line(&["shop/app.toml", "leads out of"]).await;
    visit().await.echo();

    write_volume(&wiki, &[]);
    eventually("the wiki is gone", async || visit().await.status == 404).await;
}

/// files.rs runs that config as a cluster.
#[tokio::test]
async fn the_charts_nats_cluster_has_the_config_of_the_plain_manifests() {
    let values = json!({ "secret": { "existingSecret": "mine" }, "nats": { "deploy": true } });
    let objects = parse(&render(&values).await);
    let config = find(&objects, "ConfigMap", "doorward-nats").unwrap()["data"]["nats.conf"].as_str().unwrap();
    assert_eq!(config.trim(), read("deploy/kubernetes/nats.conf").trim());
}

#[tokio::test]
async fn the_chart_refuses_impossible_values_and_says_what_to_change() {
    let with_nats = |nats: Value| json!({ "secret": { "value": SECRET }, "nats": nats });
    for (values, words) in [
        (json!({ "replicas": 2 }), "The embedded store serves one replica"),
        (json!({ "replicas": "two" }), "replicas must be a whole number"),
        (json!({ "mountServiceAccountToken": "yes" }), "must be true or false"),
        (
            json!({ "config": "issuers.a.ca = '/var/run/secrets/kubernetes.io/serviceaccount/ca.crt'" }),
            "set mountServiceAccountToken to true",
        ),
        (json!({ "secret": { "value": "short" } }), "at least 32 characters"),
        (json!({ "secret": { "value": SECRET, "existingSecret": "mine" } }), "or secret.value, not both"),
        (json!({ "nats": { "url": "nats://nats" } }), "need one master secret"),
        (json!({ "nats": { "user": "doorward" } }), "need nats.url or nats.deploy"),
        (with_nats(json!({ "url": "nats://nats", "deploy": true })), "or nats.deploy, not both"),
        (with_nats(json!({ "url": "nats://nats", "replicas": 2 })), "must be 1, 3 or 5"),
        (with_nats(json!({ "url": "nats://ana:password@nats" })), "nats.url holds a login"),
        (with_nats(json!({ "url": "nats://nats", "password": "password" })), "needs nats.user"),
        (with_nats(json!({ "deploy": true })), "NATS needs a password"),
        (with_nats(json!({ "deploy": true, "password": "a@b" })), "only letters and digits"),
        (json!({ "publicUrl": "app.example.com" }), "publicUrl must be a URL"),
        (json!({ "ingress": { "enabled": true } }), "a URL with a DNS name"),
        (json!({ "include": { "My_Team": { "configMap": "a" } } }), "lower-case letters"),
        (json!({ "include": { "a": "a" } }), "include.a needs a configMap"),
        (json!({ "include": { "a": { "configMap": "a", "secrets": "a" } } }), "include.a needs a configMap"),
        (json!({ "include": { "a": { "configMap": "doorward" } } }), "which belongs to Doorward"),
        (
            json!({ "include": teams(), "secret": { "existingSecret": "wiki" } }),
            "secret/wiki, which belongs to Doorward",
        ),
        (json!({ "include": { "a": { "configMap": "a" }, "b": { "configMap": "a" } } }), "belongs to include.a"),
        (json!({ "include": teams(), "config": "include = []" }), "use the chart's value include"),
        (json!({ "config": { "workers": 2 } }), "config must be TOML text"),
        (json!({ "config": "workers = " }), "config is not valid TOML"),
        (json!({ "config": "public_url = 'https://app.example.com'" }), "use the chart's value publicUrl"),
        (json!({ "config": "[store]\nurl = 'nats://nats'" }), "use the chart's value nats.url"),
    ] {
        let output = helm(&["template", "doorward"], &values).await;
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && error.contains(words), "{values}: {error}");
    }
}

#[test]
fn the_chart_names_this_release() {
    let line = format!("\nappVersion: {}\n", env!("CARGO_PKG_VERSION"));
    assert!(read("deploy/helm/doorward/Chart.yaml").contains(&line));
}
