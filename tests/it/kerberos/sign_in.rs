//! The ways in: curl, Chromium and a password.

use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use super::realm::{SERVICE, output};
use super::{ANA, INVALID, Site, UNAVAILABLE, assert_says, sign_in, try_password, use_pair};
use crate::support::{EVERYONE, PASSWORD, eventually, free_port};

#[tokio::test]
async fn curl_negotiates_on_a_route_that_allows_it_and_on_no_other() {
    let site = Site::start().await;
    site.realm.kinit("ana").await;
    let is_challenged = async |path| {
        let reply = site.gateway.get(path).await.expect(401);
        reply.headers.get_all("www-authenticate").iter().any(|value| value == "Negotiate")
    };
    assert_eq!((is_challenged("/api/x").await, is_challenged("/other").await), (true, false));

    site.realm.curl(&[&site.gateway.url("/api/x"), "--data", "a write"]).await;

    let seen = site.backend.last();
    assert_eq!(seen.header("x-forwarded-user"), Some(ANA));
    assert_eq!(seen.header("x-forwarded-preferred-username"), Some("ana"));
    assert_eq!(seen.header("x-forwarded-auth-method"), Some("negotiate"));
    assert_eq!(seen.header("authorization"), None);
    let elsewhere = site.gateway.get("/other").header("authorization", site.realm.negotiate().await).await;
    assert!(matches!(elsewhere.status, 401 | 403), "{elsewhere:?}");
    assert_eq!(site.backend.hits(), 1);
}

#[tokio::test]
async fn curl_trades_a_ticket_for_an_ordinary_pair() {
    let site = Site::start().await;
    site.realm.kinit("ana").await;

    let pair = site.realm.curl(&["-X", "POST", &site.gateway.endpoint("/session")]).await;

    let pair: Value = serde_json::from_str(&pair).unwrap();
    let access = pair["access_token"].as_str().unwrap();
    let seen = site.gateway.get("/").bearer(access).await.echo();
    assert_eq!((seen.header("x-forwarded-user"), seen.header("x-forwarded-auth-method")), (Some(ANA), Some("session")));
    site.gateway.delete("/_auth/session").bearer(access).await.expect(204);
    site.gateway.get("/").bearer(access).await.expect(401);
}

/// The page on which Chromium ends. Playwright's contexts are private windows, which show no ticket, so it runs alone.
async fn visit_with_chromium(site: &Site, path: &str) -> String {
    let mut node = site.realm.command("node");
    node.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/peers"));
    let chromium = output(node.args(["-e", "import('./find-chromium.js').then((m) => console.log(m.executablePath))"]));
    let profile = TempDir::new().unwrap();
    // On Linux, Chromium loads GSSAPI only once it has noted a Negotiate challenge.
    let state = r#"{"net":{"received_http_auth_negotiate_headers":true}}"#;
    std::fs::write(profile.path().join("Local State"), state).unwrap();
    let mut command = site.realm.command(chromium.await.trim());
    command.args([
        "--headless",
        "--no-sandbox",
        "--no-first-run",
        "--no-proxy-server",
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--auth-server-allowlist=127.0.0.1",
        "--disable-auth-negotiate-cname-lookup",
        &format!("--user-data-dir={}", profile.path().display()),
    ]);
    output(command.args(["--dump-dom", &site.gateway.url(path)])).await
}

#[tokio::test]
async fn chromium_gets_the_form_without_a_ticket_and_signs_in_silently_with_one() {
    let site = Site::start().await;

    let page = visit_with_chromium(&site, "/reports?q=3").await;
    assert!(page.contains("type=\"password\""), "{page}");
    assert_eq!(site.backend.hits(), 0);

    site.realm.kinit("ana").await;
    let page = visit_with_chromium(&site, "/reports?q=3").await;
    assert!(page.contains(ANA) && page.contains("/reports?q=3"), "{page}");
    assert_eq!(site.backend.last().header("x-forwarded-auth-method"), Some("session"));
}

#[tokio::test]
async fn a_password_is_checked_with_and_without_preauthentication() {
    let site = Site::start().await;
    let add = async |options: &[&str]| site.realm.admin(&[&["addprinc", "-pw", PASSWORD], options].concat()).await;
    add(&["-e", "aes128-cts-hmac-sha1-96:normal", "+requires_preauth", "small"]).await;
    add(&["-e", "aes256-cts-hmac-sha1-96:special", "+requires_preauth", "salted"]).await;
    add(&["-e", "aes128-cts-hmac-sha1-96:special", "ops/admin"]).await;
    let unknown = sign_in(&site.gateway, "nobody").await.expect_problem(401, "auth_invalid").string("detail");

    for name in ["ana", "bob", "small", "salted", "ops/admin"] {
        let pair = sign_in(&site.gateway, name).await.expect(200);
        let user = format!("corp:{name}@EXAMPLE.TEST");
        assert_eq!(use_pair(&site.gateway, &pair).await.echo().header("x-forwarded-user"), Some(&*user));
        assert_says(try_password(&site.gateway, name, "not the password").await, INVALID, &unknown);
    }
    for name in ["ana@OTHER.TEST", "anä", "ana/", "", "ana\0"] {
        assert_says(sign_in(&site.gateway, name).await, INVALID, &unknown);
    }
    site.realm.admin(&["cpw", "-pw", "pässwörd ключ", "ana"]).await;
    try_password(&site.gateway, "ana@EXAMPLE.TEST", "pässwörd ключ").await.expect(200);
    let seen = site.gateway.signed_in("bob").await.get("/").await.echo();
    assert_eq!(seen.header("x-forwarded-user"), Some("corp:bob@EXAMPLE.TEST"));
}

#[tokio::test]
async fn admit_and_roles_list_principals() {
    let rules = "admit = { subjects = [\"ana\", \"*/ops@EXAMPLE.TEST\"] }\nroles = { admin = [\"cy/ops\"] }\n";
    let site = Site::with("", rules).await;
    for name in ["cy/ops", "ana/other"] {
        site.realm.admin(&["addprinc", "-pw", PASSWORD, name]).await;
    }

    for (name, is_admin) in [("ana", Some(false)), ("cy/ops", Some(true)), ("bob", None), ("ana/other", None)] {
        site.realm.kinit(name).await;
        let (by_ticket, pair) = (site.show_ticket().await, sign_in(&site.gateway, name).await);
        if is_admin.is_none() {
            assert_eq!((by_ticket.status, pair.status), (403, 403), "{name}");
            continue;
        }
        for seen in [by_ticket.echo(), use_pair(&site.gateway, &pair).await.echo()] {
            assert_eq!(seen.header("x-forwarded-roles").map(|roles| roles.contains("admin")), is_admin, "{name}");
        }
    }
}

#[tokio::test]
async fn the_next_kdc_is_tried_when_one_is_down() {
    let site = Site::start().await;
    let both = format!("[\"127.0.0.1:{}\", \"127.0.0.1:{}\"]", free_port(), site.realm.port);
    let gateway = site.realm.gateway(free_port(), "", EVERYONE).env("DOORWARD_PROVIDERS__CORP__KDC", &both);

    sign_in(&gateway.started().await, "ana").await.expect(200);
}

#[tokio::test]
async fn a_stale_keytab_is_named_and_its_replacement_is_taken_up_with_no_restart() {
    let site = Site::start().await;
    site.realm.rekey().await;
    site.realm.kinit("ana").await;

    assert_says(site.show_ticket().await, INVALID, "keytab is stale");
    assert_says(sign_in(&site.gateway, "ana").await, UNAVAILABLE, "keytab is stale");
    site.gateway.log_line(&["stale keytab", "key version 3", "providers.corp.keytab"]).await;

    std::fs::write(site.gateway.dir().join("keytab"), site.realm.read("keytab")).unwrap();
    eventually("the new keytab is in use", async || site.show_ticket().await.status == 200).await;
    sign_in(&site.gateway, "ana").await.expect(200);
}

#[tokio::test]
async fn check_refuses_a_keytab_that_cannot_serve() {
    let site = Site::start().await;
    let export = async |file: &str, enctype: &str, principal: &str| {
        site.realm.admin(&["ktadd", "-k", site.realm.path(file).to_str().unwrap(), "-e", enctype, principal]).await;
        site.realm.read(file)
    };
    let cases = [
        (b"some text".to_vec(), "is not a keytab"),
        (site.realm.read("keytab")[..40].to_vec(), "is cut short"),
        (export("bobs", "aes256-cts-hmac-sha1-96:normal", "bob").await, "bob@EXAMPLE.TEST"),
        (export("sha2", "aes256-cts-hmac-sha384-192:normal", SERVICE).await, "no AES key"),
    ];

    for (keytab, words) in cases {
        let gateway = site.realm.gateway(site.realm.port, "", EVERYONE).file("keytab", keytab);
        let output = gateway.run(&["check"]).await;
        assert!(output.code == Some(2) && output.stderr.contains(words), "{words}: {output:?}");
    }
}
