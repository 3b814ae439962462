//! oauth2-proxy's alpha config (YAML).

use serde_json::json;

use super::{Imported, holding, refusal};
use crate::support::Backend;

const YAML: &str = r#"
server:
  BindAddress: ":4180"
upstreamConfig:
  upstreams:
    - { id: web, path: /, uri: "http://web:3000", passHostHeader: false }
    - { id: api, path: "^/api/(.*)", rewriteTarget: "/$1", uri: "http://api:3001", timeout: 2m }
injectRequestHeaders:
  - { name: X-Forwarded-Email, values: [{ claimSource: { claim: email } }] }
  - { name: X-WEBAUTH-USER, values: [{ claimSource: { claim: user } }] }
  - { name: Authorization, values: [{ claimSource: { claim: id_token, prefix: "Bearer " } }] }
  - { name: X-Tenant, values: [{ secretSource: { value: acme } }] }
  - { name: X-Refresh, values: [{ claimSource: { claim: refresh_token } }] }
providers:
  - id: main
    provider: keycloak-oidc
    clientID: app
    clientSecret: ${APP_SECRET}
    allowedGroups: [/ops]
    keycloakConfig: { roles: [staff] }
    loginURLParameters: [{ name: kc_idp_hint, default: [corp] }]
    oidcConfig: { issuerURL: "https://id.example.com/realms/a" }
"#;

const ARGUMENTS: [&str; 2] = ["old.cfg", "--alpha-config=alpha.yaml"];

#[tokio::test]
async fn it_becomes_the_same_set_up_and_a_header_that_is_left_out_cannot_be_forged() {
    let gateway = holding("email_domains = '*'")
        .file("alpha.yaml", format!("\u{feff}{}", YAML.replace('\n', "\r\n")))
        .env("APP_SECRET", "hush");
    let imported = Imported::by(&gateway, &ARGUMENTS).await;
    for (key, value) in [
        ("listen", json!("0.0.0.0:4180")),
        ("upstreams.app.host", json!("web:3000")),
        ("upstreams.app2.response_timeout", json!("2m")),
        ("upstreams.app.request_headers", json!({ "X-Tenant": "acme", "X-Refresh": false })),
        ("headers", json!({ "X-WEBAUTH-USER": "sub" })),
        ("oauth2_proxy.pass_authorization_header", json!(true)),
        ("providers.keycloak-oidc.client_secret", json!({ "env": "APP_SECRET" })),
        ("providers.keycloak-oidc.admit.groups", json!(["/ops", "role:staff"])),
        ("providers.keycloak-oidc.auth_params", json!({ "kc_idp_hint": "corp" })),
    ] {
        assert_eq!(imported.get(key), value, "{key}");
    }
    assert_eq!(imported.get("routes")[0]["strip_prefix"], "/api");
    imported.expect_note(&["X-Refresh", "not carried over"]);
    assert!(!imported.text.contains("hush"));
}

#[tokio::test]
async fn what_could_be_a_rule_and_cannot_be_imported_stops_it() {
    for (old, new, named) in [
        ("keycloakConfig: { roles: [staff] }", "googleConfig: { group: [ops] }", "google_groups"),
        ("allowedGroups", "allowedTeams", "allowedteams"),
        ("\"/$1\"", "\"/v2/$1\"", "rewriteTarget"),
        ("providers:", "providers: [", "alpha.yaml"),
        ("timeout: 2m", "onlyFor: ops", "onlyfor"),
        ("[/ops]", "['${GROUP}']", "${GROUP}"),
    ] {
        let message =
            refusal(&holding("email_domains = '*'").file("alpha.yaml", YAML.replace(old, new)), &ARGUMENTS).await;
        assert!(message.contains(named), "{new}: {message}");
    }
}

#[tokio::test]
async fn variables_are_filled_in_and_an_upstreams_own_options_are_named() {
    let yaml = YAML
        .replace("[/ops]", "['/${GROUP}/a']")
        .replace("value: acme", "value: '${TENANT}'")
        .replace("timeout: 2m", "proxyWebSockets: false, insecureSkipTLSVerify: true");
    let gateway = holding("email_domains = '*'").file("alpha.yaml", yaml);
    let gateway = gateway.env("APP_SECRET", "hush").env("GROUP", "ops").env("TENANT", "acme");
    let imported = Imported::by(&gateway, &ARGUMENTS).await;
    assert_eq!(imported.get("providers.keycloak-oidc.admit.groups")[0], "/ops/a");
    assert_eq!(imported.get("upstreams.app.request_headers.X-Tenant"), json!({ "env": "TENANT" }));
    imported.expect_note(&["proxy_websockets"]);
    imported.expect_note(&["ssl_upstream_insecure_skip_verify", "`ca`"]);
}

#[tokio::test]
async fn the_path_of_an_upstream_that_is_left_out_does_not_lead_to_another() {
    let backend = Backend::start().await;
    for (upstream, status) in
        [("static: true, staticCode: 403", 404), ("static: true", 200), ("uri: 'file:///srv/files'", 404)]
    {
        let yaml = YAML.replace("http://web:3000", &backend.url).replace(
            "injectRequestHeaders:",
            &format!("    - {{ id: own, path: /admin/, {upstream} }}\ninjectRequestHeaders:"),
        );
        let mut gateway =
            holding("email_domains = '*'\nskip_auth_routes = '^/'").file("alpha.yaml", yaml).env("APP_SECRET", "hush");
        let text = Imported::by(&gateway, &ARGUMENTS).await.text;
        gateway.configure(&text.replace("0.0.0.0:4180", "127.0.0.1:$PORT").replace("callback_scheme = \"https\"", ""));
        gateway.restart().await;
        gateway.get("/admin/a").await.expect(status);
        gateway.get("/a").await.echo();
    }
    assert_eq!(backend.hits(), 3);
}

#[tokio::test]
async fn the_older_form_of_a_header_is_read_and_the_user_can_be_the_username() {
    let header = "injectRequestHeaders:\n  - { name: X-Forwarded-User, values: [{ claim: preferred_username }] }";
    let yaml = YAML.replace("injectRequestHeaders:", header);
    let gateway = holding("email_domains = '*'\nforce_https = true").file("alpha.yaml", yaml).env("APP_SECRET", "hush");
    let imported = Imported::by(&gateway, &ARGUMENTS).await;
    assert_eq!(imported.get("providers.keycloak-oidc.user_claim"), "preferred_username");
    imported.expect_note(&["force_https", "load balancer"]);
}
