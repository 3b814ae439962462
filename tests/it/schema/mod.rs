//! `doorward schema`: what it says of each key, what an editor makes of it, and the manual's tables of keys.

mod reference;
mod taplo;

use serde_json::{Value, json};

use crate::examples::{assert_passes, prepared};
use crate::support::{Gateway, SECRET};

async fn schema(arguments: &[&str]) -> Value {
    let output = Gateway::unconfigured().run(&[&["schema"], arguments].concat()).await;
    serde_json::from_str(&output.stdout).unwrap_or_else(|error| panic!("{error}: {}", output.stderr))
}

struct Key {
    /// Its table, such as `/upstreams/NAME/health` or `/routes/0`. A provider is named after its kind.
    table: String,
    name: String,
    schema: Value,
    is_required: bool,
}

fn is_secret(schema: &Value) -> bool {
    schema["properties"]["file"].is_object()
}

fn keys(root: &Value) -> Vec<Key> {
    let mut keys = Vec::new();
    let kinds = root["definitions"].as_object().into_iter().flatten();
    let mut tables: Vec<_> = kinds.map(|(kind, schema)| (format!("/providers/{kind}"), schema)).collect();
    tables.push((String::new(), root));
    while let Some((table, schema)) = tables.pop() {
        if !schema.is_object() || is_secret(schema) || table == "/providers/NAME" {
            continue;
        }
        tables.push((format!("{table}/0"), &schema["items"]));
        tables.push((format!("{table}/NAME"), &schema["additionalProperties"]));
        for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
            let is_required = schema["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
            keys.push(Key { table: table.clone(), name: name.clone(), schema: inner.clone(), is_required });
            tables.push((format!("{table}/{name}"), inner));
        }
    }
    keys
}

#[tokio::test]
async fn every_key_has_a_short_description() {
    for arguments in [&[][..], &["--app"]] {
        let keys = keys(&schema(arguments).await);
        assert!(keys.iter().any(|key| key.table == "/upstreams/NAME/health"));
        for Key { table, name, schema, .. } in keys {
            let text = schema["description"].as_str().unwrap_or_default();
            assert!(text.ends_with('.') && text.len() <= 200, "{table}/{name}: {text:?}");
        }
    }
}

/// Between them, these have every table, with only the keys that it needs.
const TABLES: [&str; 2] = [
    r#"
    trusted_proxies = ["127.0.0.1"]
    tls.acme.domains = ["app.example.com"]
    tracing.otlp_url = "http://127.0.0.1:4318"
    smtp = { url = "smtp://127.0.0.1", from = "a@example.com" }
    issuers.NAME = { issuer = "https://ci.example.com", audience = "api", admit.everyone = true }
    clients.NAME.redirect_uris = ["https://wiki.example.com/callback"]
    clients.NAME.claims.NAME.value = "a"
    upstreams.NAME = { servers = "http://127.0.0.1:3000", health.path = "/healthz" }
    profiles.NAME.upstream = "NAME"
    routes = [{ upstream = "NAME" }]

    [providers]
    password = { kind = "password", argon2 = {}, policy = {} }
    oidc = { kind = "oidc", issuer = "https://id.example.com", client_id = "a", admit.groups = ["a"] }
    gitlab = { kind = "gitlab", client_id = "a", admit.everyone = true }
    github = { kind = "github", client_id = "a", client_secret = "b", admit.everyone = true }
    ldap = { kind = "ldap", url = "ldaps://ldap.example.com", base_dn = "dc=a", admit.everyone = true }
    kerberos = { kind = "kerberos", keytab = "a.keytab", service = "HTTP/a", realm = "A", kdc = "a", admit.everyone = true }

    [providers.oauth2]
    kind = "oauth2"
    client_id = "a"
    authorization_url = "https://a.example.com/authorize"
    token_url = "https://a.example.com/token"
    userinfo_url = "https://a.example.com/user"
    admit.everyone = true
    "#,
    r#"k8shell = { url = "http://127.0.0.1:9020", service_token = "a", secret = "$SECRET" }"#,
];

#[tokio::test]
async fn a_config_that_writes_out_every_default_passes_check() {
    let keys = keys(&schema(&[]).await);
    let parse = |text: &str| toml::from_str::<Value>(&text.replace("$SECRET", SECRET)).unwrap();
    let mut configs = TABLES.map(parse);
    for key in keys.iter().filter(|key| key.table.is_empty() && key.name != "k8shell") {
        if key.schema["type"] == "object" {
            configs[0].as_object_mut().unwrap().entry(&key.name).or_insert(json!({}));
        }
    }
    for Key { table, name, schema, .. } in keys.iter().filter(|key| key.schema.get("default").is_some()) {
        let found = configs.iter_mut().find_map(|config| config.pointer_mut(table)?.as_object_mut());
        let found = found.unwrap_or_else(|| panic!("add {table} to TABLES"));
        // `subjects` and `principals` are one key.
        if name != "principals" {
            found.entry(name).or_insert(schema["default"].clone());
        }
    }
    assert_eq!(configs[0]["upstreams"]["NAME"]["response_timeout"], "1m");
    assert_eq!(configs[0]["limits"]["api_rate"], "12000/1m");
    for config in configs.map(|config| toml::to_string(&config).unwrap()) {
        assert_passes(&config, &config).await;
    }
}

/// A kind lists the structs of its keys, and could list one that it never reads.
#[tokio::test]
async fn every_key_of_a_provider_or_an_issuer_is_read() {
    let tables: Value = toml::from_str(TABLES[0]).unwrap();
    let mut tried = 0;
    for Key { table, name, .. } in keys(&schema(&[]).await) {
        let ["", group @ ("providers" | "issuers"), kind] = table.split('/').collect::<Vec<_>>()[..] else { continue };
        let mut config = json!({ group: { kind: tables[group][kind] } });
        config[group][kind][&name] = json!([[1]]);
        let output = prepared(&table, &toml::to_string(&config).unwrap()).run(&["check"]).await;
        let output = output.expect(2, &format!(": {group}.{kind}.{name}"));
        assert!(!output.stderr.contains("unknown key") && !output.stderr.contains("has no"), "{output:?}");
        tried += 1;
    }
    assert!(tried > 100);
}

#[tokio::test]
async fn the_environment_sets_every_top_level_key_that_is_not_a_table() {
    for Key { table, name, schema, .. } in keys(&schema(&[]).await) {
        if table.is_empty() && schema["type"] != "object" && schema["items"]["type"] != "object" {
            let variable = format!("DOORWARD_{}", name.to_uppercase());
            Gateway::unconfigured().env(&variable, "[[1]]").run(&["check"]).await.expect(2, &variable);
        }
    }
}

#[tokio::test]
async fn the_environment_sets_a_providers_keys_of_any_type() {
    let config = "[providers.id]\nkind = 'oidc'\nissuer = 'https://id.test'\n[providers.local]\nkind = 'password'";
    let gateway = Gateway::new(config)
        .env("DOORWARD_PROVIDERS__ID__CLIENT_ID", "123")
        .env("DOORWARD_PROVIDERS__ID__USERINFO", "false")
        .env("DOORWARD_PROVIDERS__ID__ADMIT__EVERYONE", "true")
        .env("DOORWARD_PROVIDERS__LOCAL__POLICY__MIN_LENGTH", "12");
    gateway.run(&["check"]).await.expect(0, "2 providers");

    let gateway = gateway.env("DOORWARD_PROVIDERS__ID__CONFIRM_WITHIN", "soon");
    gateway.run(&["check"]).await.expect(2, "DOORWARD_PROVIDERS__ID__CONFIRM_WITHIN: providers.id.confirm_within");
}
