//! The recipe in docs/guides/workloads.md, with a real API server as the issuer.

use serde_json::json;

use super::cluster::Cluster;
use super::helm::{find, pod, render};
use super::{parse, read};
use crate::support::{Backend, Gateway, SECRET};

const VOLUME: &str = "/var/run/secrets/kubernetes.io/serviceaccount/";

fn recipe(language: &str) -> String {
    let page = read("docs/guides/workloads.md");
    page.split(&format!("```{language}\n")).nth(1).unwrap().split("```").next().unwrap().into()
}

#[tokio::test]
async fn the_chart_gives_a_service_accounts_token_only_when_asked_and_never_to_nats() {
    for is_mounted in [false, true] {
        let mut values = json!({ "secret": { "value": SECRET }, "nats": { "deploy": true, "password": "password" } });
        if is_mounted {
            values["mountServiceAccountToken"] = true.into();
        }
        let objects = parse(&render(&values).await);
        for (kind, name, expected) in [("Deployment", "doorward", is_mounted), ("StatefulSet", "doorward-nats", false)]
        {
            let pod = &find(&objects, kind, name).unwrap()["spec"]["template"]["spec"];
            assert_eq!(pod["automountServiceAccountToken"], expected, "{name}");
        }
    }
}

pub async fn a_service_accounts_token_opens_its_own_api(cluster: &Cluster) {
    let kubectl = async |line: &str| cluster.folder.run(&format!("kubectl {line}")).await.expect(0, "").stdout;
    for line in ["namespace ci", "namespace shop", "sa default", "sa runner -n ci", "sa web -n shop", "sa db -n shop"] {
        kubectl(&format!("create {line}")).await;
    }
    let volumes = parse(&recipe("yaml")).remove(0)["volumes"].take();
    let audience = volumes[0]["projected"]["sources"][0]["serviceAccountToken"]["audience"].as_str().unwrap();
    let token = async |account: &str| kubectl(&format!("create token {account} --audience {audience}")).await;
    let spec =
        json!({ "serviceAccountName": "runner", "containers": [{ "name": "a", "image": "a" }], "volumes": volumes });
    let caller = json!({ "apiVersion": "v1", "kind": "Pod", "metadata": { "name": "job" }, "spec": spec });
    cluster.folder.write("pod.json", caller.to_string());
    kubectl("create --validate=strict -n ci -f pod.json").await;
    let runner = token("runner -n ci --bound-object-kind Pod --bound-object-name job").await;
    // Discovery names the server by its IP address, which is not in its certificate.
    let discovery = kubectl("get --raw /.well-known/openid-configuration").await;
    assert!(discovery.contains(r#""jwks_uri":"https://127.0.0.1:"#), "{discovery}");

    let backend = Backend::start().await;
    let config = recipe("toml")
        .replace("https://kubernetes.default.svc.cluster.local", &cluster.address)
        .replace("http://orders.shop:8080", &backend.url)
        .replace(VOLUME, "");
    let ca = std::fs::read(cluster.folder.path().join("tls.crt")).unwrap();
    let anonymous = Gateway::new(&config.replace("token = ", "# ")).file("ca.crt", &ca);
    anonymous.run(&["check", "--online"]).await.expect(1, "403");

    let objects = parse(&render(&json!({ "config": config, "mountServiceAccountToken": true })).await);
    let gateway = pod(&objects).file("ca.crt", &ca).file("token", kubectl("create token default").await);
    gateway.run(&["check", "--online"]).await.expect(0, "issuers.cluster");
    let gateway = gateway.started().await;
    let call = |path: &str, token: &str| gateway.get(path).bearer(token.trim());

    let seen = call("/deploy/status", &runner).await.echo();
    assert_eq!(seen.header("x-forwarded-user"), Some("cluster:system:serviceaccount:ci:runner"));
    call("/_auth/roles", &runner).await.expect(401);
    let web = token("web -n shop").await;
    call("/orders", &web).await.expect(200);
    call("/deploy/status", &web).await.expect(403);
    call("/orders", &token("db -n shop").await).await.expect(403);
    call("/orders", &kubectl("create token runner -n ci").await).await.expect(401);
}
