//! Reading oauth2-proxy's options, and saying what became of them.

use serde_json::json;

use super::{Imported, holding, import, refusal};
use crate::support::Gateway;

const FILE: &str = r#"# Staff only
provider = "oidc"
provider_display_name = "Société"
oidc_issuer_url = "https://id.example.com"
client_id = "app"
client_secret = "hunter2"
cookie_secret = "never-printed"
redirect_url = "https://app.example.com/oauth2/callback"
http_address = ":4180"
upstreams = ["http://127.0.0.1:3000/", "http://127.0.0.1:3001/api/"]
email_domains = ["example.com", "example.org"]
allowed_groups = ["staff", "ops"]
cookie_expire = "12h0m0s"
pass_access_token = true
"#;
const FLAGS: &str = "--provider=oidc --provider-display-name Société --oidc-issuer-url=https://id.example.com \
    --client-id app --client-secret=hunter2 --cookie-secret=never-printed --pass-access-token \
    --redirect-url=https://app.example.com/oauth2/callback --http-address=:4180 \
    --upstream=http://127.0.0.1:3000/ --upstream http://127.0.0.1:3001/api/ \
    --email-domain=example.com --email-domain=example.org --allowed-group=staff,ops --cookie-expire=12h0m0s";

/// [`FILE`] as variables.
fn variables() -> Vec<(String, String)> {
    let pairs = FILE.lines().filter_map(|line| line.split_once(" = "));
    let plain = |value: &str| value.replace(['"', '[', ']', ' '], "");
    pairs.map(|(key, value)| (format!("OAUTH2_PROXY_{}", key.to_uppercase()), plain(value))).collect()
}

#[tokio::test]
async fn a_config_file_becomes_the_same_set_up() {
    let imported = import(FILE).await;
    for (key, value) in [
        ("listen", json!("0.0.0.0:4180")),
        ("public_url", json!("https://app.example.com")),
        ("prefix", json!("/oauth2")),
        ("session.lifetime", json!("12h")),
        ("session.idle", json!("12h")),
        ("oauth2_proxy", json!({ "pass_access_token": true, "pass_bearer_tokens": true, "robots_txt": true })),
        ("upstreams.app2.servers", json!(["http://127.0.0.1:3001"])),
        ("providers.oidc.label", json!("Société")),
        ("providers.oidc.client_secret", json!("hunter2")),
        ("providers.oidc.user_prefix", json!("")),
        ("providers.oidc.admit.email_domains", json!(["example.com", "example.org"])),
        ("providers.oidc.admit.claims", json!({ "groups": ["staff", "ops"] })),
    ] {
        assert_eq!(imported.get(key), value, "{key}");
    }
    imported.expect_note(&["holds the client secret"]);
    assert!(!imported.notes.contains("hunter2") && !imported.notes.contains("not carried"), "{}", imported.notes);
    assert!(!(imported.text + &imported.notes).contains("never-printed"));
}

#[tokio::test]
async fn flags_and_variables_give_what_the_file_gives() {
    let expected = import(FILE).await.config;
    let flags: Vec<_> = FLAGS.split_whitespace().collect();
    for arguments in [&flags[..], &[&["--"], &flags[..]].concat(), &["--config", "old.cfg"], &["--config=old.cfg"]] {
        assert_eq!(Imported::by(&holding(FILE), arguments).await.config, expected, "{arguments:?}");
    }
    let gateway = variables().iter().fold(Gateway::unconfigured(), |gateway, (name, value)| gateway.env(name, value));
    let imported = Imported::by(&gateway, &[]).await;
    assert_eq!(imported.get("providers.oidc.client_secret"), json!({ "env": "OAUTH2_PROXY_CLIENT_SECRET" }));
    let mut config = imported.config;
    config["providers"]["oidc"]["client_secret"] = "hunter2".into();
    assert_eq!(config, expected);
}

#[tokio::test]
async fn files_are_read_as_people_save_them() {
    let expected = import(FILE).await.config;
    let lines = |line: fn(&str, &str) -> String| variables().iter().map(|(a, b)| line(a, b)).collect::<String>();
    let utf16 = |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let script = format!("#!/bin/sh\nexec /usr/bin/oauth2-proxy {}\n", FLAGS.replace(" --", " \\\n  --"));
    let files: [(&str, Vec<u8>); _] = [
        ("lists as one string", FILE.replace("\", \"", ",").replace(['[', ']'], "").into()),
        ("a boolean as a string", FILE.replace("true", "\"true\"").into()),
        ("a mark and CRLF", format!("\u{feff}{}", FILE.replace('\n', "\r\n")).into()),
        ("UTF-16", utf16(FILE)),
        ("an env file", lines(|name, value| format!("{name}={value}\nTZ=UTC\n")).into()),
        ("an env file in UTF-16", utf16(&lines(|name, value| format!("{name}={value} # why\r\n")))),
        ("exports", lines(|name, value| format!("  export\t{name}=\"{value}\" # why\n\n")).into()),
        ("a flag on each line", FLAGS.replace(" --", "\n--").into()),
        ("a script with CRLF", script.replace('\n', "\r\n").into()),
    ];
    for (what, file) in files {
        assert_eq!(Imported::by(&holding(file), &["old.cfg"]).await.config, expected, "{what}");
    }
}

#[tokio::test]
async fn flags_beat_variables_which_beat_the_file() {
    let gateway = holding(FILE).env("OAUTH2_PROXY_CLIENT_ID", "variable").env("OAUTH2_PROXY_COOKIE_EXPIRE", "2h");
    let gateway = gateway.file("flags", "--config=old.cfg\n--cookie-expire=1h\n");
    for arguments in [&["old.cfg", "--cookie-expire=1h"][..], &["flags"]] {
        let imported = Imported::by(&gateway, arguments).await;
        assert_eq!(imported.get("providers.oidc.client_id"), "variable");
        assert_eq!(imported.get("session.lifetime"), "1h");
        assert_eq!(imported.get("providers.oidc.admit.claims.groups"), json!(["staff", "ops"]));
    }
}

#[tokio::test]
async fn every_option_that_is_not_carried_over_is_named() {
    let options = r#"htpasswd_file = "users"
        signature_key = "sha1:never-printed"
        custom_templates_dir = "pages"
        cookie_httponly = false
        proxy_websockets = false
        skip_auth_regex = ['\.css$']
        skip_auth_routes = ["GET|POST=^/hook$", "^/oauth2/x$"]
        api_routes = ["^/api"]
        ssl_insecure_skip_verify = true
        redis_connection_url = "redis://:never-printed@127.0.0.1"
        cookie_domains = [".example.org"]
        an_option_from_the_future = 1"#;
    let imported = import(&format!("{FILE}{options}")).await;
    for line in options.lines() {
        imported.expect_note(&[&format!("`{}`", line.split_whitespace().next().unwrap())]);
    }
    assert!(!(imported.text + &imported.notes).contains("never-printed"));
}

#[tokio::test]
async fn each_provider_and_way_to_deploy_passes_check() {
    let base = "client_id = 'app'\nclient_secret = 's'\nemail_domains = 'example.com'\n";
    let issuer = "oidc_issuer_url = 'https://id.example.com'\n";
    let behind = "redirect_url = 'https://auth.example.com/sso/callback'\nproxy_prefix = '/sso'\nreverse_proxy = true\n\
        cookie_domains = '.example.com'\nwhitelist_domains = '.example.com'\ncookie_name = '__Secure-my.app'\n\
        cookie_refresh = '1m'\ntrusted_proxy_ips = '10.0.0.1,10.1.0.0/16'\nmetrics_address = ':44180'";
    for (options, key, value) in [
        (String::new(), "providers.google.issuer", json!("https://accounts.google.com")),
        (
            "provider = 'github'\nscope = 'repo'".into(),
            "providers.github.scopes",
            json!(["repo", "read:org", "user:email"]),
        ),
        (format!("provider = 'gitlab'\n{issuer}"), "providers.gitlab.url", json!("https://id.example.com")),
        (format!("provider = 'keycloak-oidc'\n{issuer}"), "providers.keycloak-oidc.kind", json!("oidc")),
        (format!("provider = 'entra-id'\n{issuer}"), "providers.entra-id.kind", json!("oidc")),
        (behind.into(), "session.cookie_domain", json!("example.com")),
        ("upstreams = 'unix:///run/app.sock'".into(), "upstreams.app.servers", json!(["unix:/run/app.sock"])),
        ("upstreams = 'http://app:81'\npass_host_header = false".into(), "upstreams.app.host", json!("app:81")),
        ("upstreams = 'http://app'\nupstream_timeout = '2m'".into(), "upstreams.app.response_timeout", json!("2m")),
        ("http_address = 'http://[::1]:81'".into(), "listen", json!("[::1]:81")),
    ] {
        assert_eq!(import(&format!("{base}{options}")).await.get(key), value, "{options}");
    }
    import(&format!("{base}upstreams = 'static://404'")).await.expect_note(&["static://404", "not carried over"]);
}

#[tokio::test]
async fn the_longest_upstream_path_still_wins() {
    let upstreams = "--upstream=http://a/,http://b/api/,http://c/api,http://d/api/v2/";
    let imported = Imported::by(&holding(FILE), &["old.cfg", upstreams]).await;
    let routes = imported.get("routes");
    let paths: Vec<_> = routes.as_array().unwrap().iter().map(|route| route["path"].as_str().unwrap()).collect();
    assert_eq!(paths, ["/api/v2/*", "/api", "/api/*", "/*"]);
}

#[tokio::test]
async fn what_cannot_be_read_is_refused_with_its_cause() {
    let files: [(&[u8], &str); _] = [
        (b"", "nothing to import"),
        (b"provider = 'oidc'\nclient_id = app\n", "old.cfg:2"),
        (b"providers:\n  - id: app\n", "YAML"),
        (b"banner = 'Soci\xe9t\xe9'\n", "UTF-8"),
        (b"--client-id='app\n", "quote"),
        (b"provider = 'linkedin'\nemail_domains = '*'\n", "linkedin"),
        (b"email_domains = '*'\n", "client_id"),
        (b"client_id = 'app'\n", "email_domains"),
    ];
    for (file, cause) in files {
        let message = refusal(&holding(file), &["old.cfg"]).await;
        assert!(message.contains(cause), "{cause}: {message}");
    }
    assert!(refusal(&holding(""), &["missing.cfg"]).await.contains("missing.cfg"));
}

#[tokio::test]
async fn a_redirect_url_with_no_host_means_the_one_asked_and_files_alone_cannot_be_served() {
    let imported = import(&FILE.replace("https://app.example.com/", "http:///")).await;
    assert_eq!(
        [imported.get("public_url"), imported.get("oauth2_proxy.callback_scheme")],
        [json!(null), json!("http")]
    );
    assert!(refusal(&holding(FILE), &["old.cfg", "--upstream=file:///srv/#/"]).await.contains("serves none"));
}

#[tokio::test]
async fn each_difference_in_behaviour_is_named_for_the_configs_that_meet_it() {
    let differences =
        ["WebSockets and streams", "gets 503", "`origins`", "X-Forwarded-Proto", "`data_dir`", "`rewrite_redirects"];
    for (flags, is_met) in [
        ("", [true; 6]),
        ("--cookie-expire= --cookie-refresh=1m", [false, false, true, true, true, true]),
        ("--reverse-proxy --session-store-type=redis", [true, true, true, false, false, true]),
        ("--redirect-url=http://app.example.com/oauth2/callback", [true, true, true, false, true, true]),
        ("--upstream=static://200", [false, true, true, false, true, false]),
    ] {
        let arguments: Vec<_> = ["old.cfg"].into_iter().chain(flags.split_whitespace()).collect();
        let notes = Imported::by(&holding(FILE), &arguments).await.notes;
        assert_eq!(differences.map(|words| notes.contains(words)), is_met, "{flags}: {notes}");
    }
}

#[tokio::test]
async fn a_resource_is_sent_only_where_it_was_and_a_check_that_cannot_be_made_is_named() {
    let base = "client_id = 'app'\nclient_secret = 's'\nemail_domains = 'example.com'\nprovider = 'azure'\n";
    for (version, sent) in [("v1", json!("api://app")), ("v2.0", json!(null))] {
        let more = format!("oidc_issuer_url = 'https://id.example.com/{version}'\nresource = 'api://app'");
        assert_eq!(import(&format!("{base}{more}")).await.get("providers.azure.auth_params.resource"), sent);
    }
    let base = format!("{base}oidc_issuer_url = 'https://id.example.com'\n");
    let refreshes = "cookie_refresh = '1h'\n";
    let offline = format!("{refreshes}scope = 'openid offline_access'");
    for (more, is_named) in [(refreshes, true), (&offline, false), ("", false)] {
        let notes = import(&format!("{base}{more}")).await.notes;
        assert_eq!(notes.contains("even if its user is removed"), is_named, "{notes}");
    }
}

#[tokio::test]
async fn a_sign_in_asks_for_the_scopes_that_it_did_and_each_addition_is_named() {
    let base = "client_id = 'app'\nclient_secret = 's'\nemail_domains = 'example.com'\n\
                oidc_issuer_url = 'https://id.example.com/v2.0'\n";
    for (provider, more, scopes, added) in [
        ("keycloak-oidc", "", "openid email profile", ""),
        ("keycloak-oidc", "allowed_roles = 'ops'", "openid email profile", ""),
        ("keycloak-oidc", "allowed_groups = 'ops'", "openid email profile groups", ""),
        ("keycloak-oidc", "scope = 'openid offline_access'", "openid offline_access", ""),
        ("oidc", "", "openid email profile", ""),
        ("oidc", "scope = 'email'", "email openid", "openid"),
        ("entra-id", "", "openid email profile", ""),
        ("adfs", "allowed_groups = 'ops'", "openid email profile", ""),
        ("cidaas", "", "openid email profile roles groups", ""),
        ("azure", "scope = 'openid groups'", "openid email profile", "email profile"),
        ("gitlab", "", "openid email", ""),
        ("google", "", "profile email openid", "openid"),
        ("github", "", "user:email read:org", ""),
        ("github", "scope = 'user:email'", "user:email read:org", "read:org"),
    ] {
        let imported = import(&format!("{base}provider = '{provider}'\n{more}")).await;
        let expected: Vec<_> = scopes.split(' ').collect();
        assert_eq!(imported.get(&format!("providers.{provider}.scopes")), json!(expected), "{provider} {more}");
        let named = imported.notes.split_once("also asks for `").and_then(|(_, rest)| rest.split('`').next());
        assert_eq!(named.unwrap_or_default(), added, "{provider} {more}");
        let is_offline = scopes.contains("offline_access") || ["gitlab", "google", "github"].contains(&provider);
        assert_eq!(imported.notes.contains("does not ask for `offline_access`"), !is_offline, "{provider} {more}");
    }
}
