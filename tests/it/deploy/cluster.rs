//! A real Kubernetes API server, with no nodes. It is slow to start, so one test does all that needs it.

use serde_json::{Value, json};

use super::gateways::{RECIPES, Stack};
use super::helm::{render, variants};
use super::kubectl::Provider;
use super::workloads::a_service_accounts_token_opens_its_own_api;
use super::{in_repository, items, parse, read, succeeds, tool};
use crate::support::{Client, Folder, Program, eventually, free_port};

const TOKEN: &str = "a-token-for-tests";

/// The kinds that the recipes use, and all that Traefik watches.
const CUSTOM_KINDS: [(&str, &str); 5] = [
    ("gateway.networking.k8s.io/v1", "HTTPRoute"),
    ("gateway.networking.k8s.io/v1beta1", "ReferenceGrant"),
    ("gateway.envoyproxy.io/v1alpha1", "SecurityPolicy ClientTrafficPolicy EnvoyProxy"),
    ("security.istio.io/v1", "AuthorizationPolicy"),
    (
        "traefik.io/v1alpha1",
        "IngressRoute IngressRouteTCP IngressRouteUDP Middleware MiddlewareTCP ServersTransport ServersTransportTCP \
         TLSOption TLSStore TraefikService",
    ),
];

pub struct Cluster {
    _servers: [Program; 2],
    pub folder: Folder,
    /// Its `iss` is this too, as in a cluster that kubeadm has made.
    pub address: String,
}

impl Cluster {
    async fn start(provider: &Provider) -> Self {
        let folder = Folder::new();
        let [store_port, peer_port, port] = [(); 3].map(|()| free_port());
        let store = format!("http://127.0.0.1:{store_port}");
        let line = format!(
            "etcd --listen-client-urls {store} --advertise-client-urls {store} \
             --listen-peer-urls http://127.0.0.1:{peer_port}"
        );
        let etcd = folder.serve(&line, store_port).await;

        let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        folder.write("tls.crt", identity.cert.pem()).write("tls.key", identity.signing_key.serialize_pem());
        folder.write("authentication.yaml", provider.authentication_config());
        folder.write("tokens.csv", format!("{TOKEN},admin,admin,system:masters"));
        let address = format!("https://localhost:{port}");
        let line = format!(
            "kube-apiserver --etcd-servers {store} --bind-address 127.0.0.1 --advertise-address 127.0.0.1 \
             --secure-port {port} --endpoint-reconciler-type none --tls-cert-file tls.crt --tls-private-key-file tls.key \
             --token-auth-file tokens.csv --authorization-mode RBAC --service-account-issuer {address} \
             --authentication-config authentication.yaml \
             --service-account-key-file tls.crt --service-account-signing-key-file tls.key"
        );
        let server = folder.serve(&line, port).await;

        let config = json!({
            "current-context": "test",
            "contexts": [{ "name": "test", "context": { "cluster": "test", "user": "test", "namespace": "doorward" } }],
            "clusters": [{ "name": "test", "cluster": { "server": address, "certificate-authority": "../tls.crt" } }],
            "users": [{ "name": "test", "user": { "token": TOKEN } }],
        });
        folder.write(".kube/config", config.to_string());
        eventually("the API server is ready", async || folder.run("kubectl get --raw /readyz").await.code == Some(0))
            .await;
        Self { _servers: [etcd, server], folder, address }
    }

    /// Gives what the server has against the manifests. An unknown field is an error, and so is a warning.
    async fn create(&self, manifests: &str, flags: &str) -> Result<(), String> {
        self.folder.write("all.yaml", manifests);
        let line = format!("kubectl create --validate=strict --warnings-as-errors -f all.yaml {flags}");
        let output = self.folder.run(&line).await;
        if output.code == Some(0) { Ok(()) } else { Err(output.stderr) }
    }

    async fn judge(&self, manifests: &str) -> Result<(), String> {
        self.create(manifests, "--dry-run=server").await
    }

    async fn add(&self, objects: impl IntoIterator<Item = Value>) {
        let documents: Vec<_> = objects.into_iter().map(|object| format!("---\n{object}\n")).collect();
        self.create(&documents.concat(), "").await.unwrap();
    }

    /// No package carries the gateways' CRDs, and npm's `@kubernetes-models` lack fields that the recipes use. So unless
    /// `GATEWAY_CRDS` names a folder of them, these kinds take any `spec`.
    async fn define_custom_kinds(&self) {
        if let Ok(folder) = std::env::var("GATEWAY_CRDS") {
            self.folder.run(&format!("kubectl create -f '{folder}'")).await.expect(0, "created");
        } else {
            let kinds = CUSTOM_KINDS.iter().flat_map(|(api, kinds)| kinds.split(' ').map(|kind| definition(api, kind)));
            self.add(kinds).await;
        }
        let established = r#"kubectl get crd -o 'jsonpath={.items[*].status.conditions[?(@.type=="Established")].status} {.items[*].kind}'"#;
        eventually("the kinds are established", async || {
            let states = self.folder.run(established).await.stdout;
            states.contains("True") && states.matches("True").count() == states.matches("Definition").count()
        })
        .await;
    }
}

fn definition(api: &str, kind: &str) -> Value {
    let (group, version) = api.split_once('/').unwrap();
    let plural = format!("{}s", kind.to_lowercase().replace("policy", "policie").replace("proxy", "proxie"));
    let spec = json!({ "type": "object", "x-kubernetes-preserve-unknown-fields": true });
    let schema = json!({ "openAPIV3Schema": { "type": "object", "properties": { "spec": spec } } });
    json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": { "name": format!("{plural}.{group}"), "annotations": { "api-approved.kubernetes.io": "unapproved" } },
        "spec": {
            "group": group,
            "scope": "Namespaced",
            "names": { "kind": kind, "plural": plural },
            "versions": [{ "name": version, "served": true, "storage": true, "schema": schema }],
        },
    })
}

#[tokio::test]
async fn a_real_api_server_accepts_every_manifest_and_traefik_runs_its_recipe_from_it() {
    let provider = Provider::start().await;
    let cluster = Cluster::start(&provider).await;
    provider.an_id_token_from_the_device_flow_gets_its_roles_rights(&cluster).await;
    let labels = json!({ "pod-security.kubernetes.io/warn": "restricted" });
    let namespace =
        |name| json!({ "apiVersion": "v1", "kind": "Namespace", "metadata": { "name": name, "labels": labels } });
    cluster.add(["doorward", "gateway", "app"].map(namespace)).await;
    cluster.define_custom_kinds().await;

    for (values, _) in variants() {
        assert_eq!(cluster.judge(&render(&values).await).await, Ok(()), "{values}");
    }
    let plain = succeeds(tool("kubectl").arg("kustomize").arg(in_repository("deploy/kubernetes"))).await;
    assert_eq!(cluster.judge(&plain).await, Ok(()));
    for (right, wrong, complaint) in [
        ("readinessProbe:", "readynessProbe:", "unknown field"),
        ("mountPath: /data\n          name: data", "mountPath: /data\n          name: Data", "volumeMounts"),
        ("runAsNonRoot: true", "runAsNonRoot: false", "would violate PodSecurity"),
    ] {
        let error = cluster.judge(&plain.replace(right, wrong)).await.expect_err(wrong);
        assert!(error.contains(complaint), "{error}");
    }
    for name in RECIPES.into_iter().chain(["routes", "streams", "network-policy"]) {
        let manifests = read(&format!("deploy/gateways/{name}.yaml"));
        assert_eq!(cluster.judge(&manifests).await, Ok(()), "{name}");
    }

    traefik_guards_an_app(&cluster).await;
    a_service_accounts_token_opens_its_own_api(&cluster).await;
}

async fn traefik_guards_an_app(cluster: &Cluster) {
    let stack = Stack::start("traefik").await;
    // With no nodes there are no endpoints, so each Service is a name for loopback.
    let service = |name: &str, port: u16| {
        let spec =
            json!({ "type": "ExternalName", "externalName": "127.0.0.1", "ports": [{ "name": "http", "port": port }] });
        json!({ "apiVersion": "v1", "kind": "Service", "metadata": { "name": name, "namespace": name }, "spec": spec })
    };
    cluster.add([service("doorward", stack.doorward.port), service("app", stack.app_port)]).await;
    let inner_address = format!("127.0.0.1:{}", free_port());
    let recipe = stack
        .recipe
        .replace("127.0.0.1:8099", &inner_address)
        .replace("port: 3000", &format!("port: {}", stack.app_port))
        .replace("  tls: {}\n", "");
    // A route that names no entry point. It would take every auth request, if it joined theirs.
    let services = json!([{ "name": "app", "port": "http" }]);
    let route = json!({ "match": "HeaderRegexp(`X-Forwarded-Uri`, `.`)", "priority": 99999, "services": services });
    let metadata = json!({ "name": "stray", "namespace": "app" });
    let spec = json!({ "routes": [route] });
    cluster
        .add([
            json!({ "apiVersion": "traefik.io/v1alpha1", "kind": "IngressRoute", "metadata": metadata, "spec": spec }),
        ])
        .await;
    cluster.create(&recipe, "").await.unwrap();

    let values = parse(&read("deploy/gateways/traefik-values.yaml").replace("127.0.0.1:8099", &inner_address));
    let arguments: Vec<_> = items(&values[0]["additionalArguments"]).filter_map(Value::as_str).collect();
    let line = format!(
        "KUBECONFIG=.kube/config traefik --global.checkNewVersion=false --entryPoints.websecure.address=127.0.0.1:{} \
         --entryPoints.web.address=127.0.0.1:{} --providers.kubernetesCRD.allowExternalNameServices {}",
        stack.port,
        free_port(),
        arguments.join(" ")
    );
    let _traefik = cluster.folder.serve(&line, stack.port).await;
    eventually("Traefik has the routes", async || Client::new().get(&stack.url("/page")).await.status == 401).await;
    stack.assert_guarded(503).await;

    let no_pods = r#"kubectl patch service doorward -p '{"spec": {"type": "ClusterIP", "externalName": null}}'"#;
    cluster.folder.run(no_pods).await.expect(0, "patched");
    eventually("Traefik finds no ready pod", async || {
        let reply = Client::new().get(&stack.url("/public")).await;
        reply.status == 503 && reply.text().contains("no available server")
    })
    .await;
}
