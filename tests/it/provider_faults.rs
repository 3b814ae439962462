//! Signing in with a provider that is down, misconfigured or wrong.

use serde_json::json;

use crate::support::{CLIENT_SECRET, COOKIE, EVERYONE, Site, eventually};

#[tokio::test]
async fn with_the_provider_down_at_start_sessions_are_served_and_sign_in_returns_with_it() {
    let mut site = Site::start("", EVERYONE).await;
    let alice = site.sign_in("alice").await;
    site.oidc.down().await;

    site.gateway.restart().await;
    assert_eq!(alice.get("/").await.echo().header("x-forwarded-user"), Some("company:alice"));
    site.gateway.client().navigate("/").await.expect(503);

    site.oidc.up().await;
    eventually("sign-in starts", async || site.gateway.get("/_auth/login/company").await.status == 302).await;
    site.sign_in("bob").await;
}

#[tokio::test]
async fn an_issuer_mismatch_in_discovery_logs_both_values_and_the_key() {
    let mut site = Site::new("", EVERYONE).await;
    site.oidc.set(json!({ "amend": { "discovery": { "issuer": "https://sts.example.com/tenant/" } } })).await;
    site.gateway.restart().await;

    site.gateway.client().navigate("/").await.expect(503);

    site.gateway.log_line(&[&site.oidc.issuer, "https://sts.example.com/tenant/", "providers.company.issuer"]).await;
}

#[tokio::test]
async fn an_issuer_mismatch_in_the_id_token_logs_both_values_and_the_key() {
    let site = Site::start("", EVERYONE).await;
    site.oidc.set(json!({ "id_token": { "claims": { "iss": "https://sts.example.com/tenant/" } } })).await;

    assert_eq!(site.try_sign_in("alice").await.0.cookie(COOKIE), None);

    site.gateway.log_line(&[&site.oidc.issuer, "https://sts.example.com/tenant/", "providers.company.issuer"]).await;
}

#[tokio::test]
async fn an_id_token_that_is_wrong_in_any_way_signs_no_one_in() {
    let site = Site::start("", &format!("{EVERYONE}userinfo = false")).await;

    for change in [
        json!({ "claims": { "nonce": "of another attempt" } }),
        json!({ "claims": { "nonce": null } }),
        json!({ "claims": { "aud": "another-client" } }),
        json!({ "claims": { "aud": ["doorward", "another-client"], "azp": "another-client" } }),
        json!({ "claims": { "aud": null } }),
        json!({ "claims": { "exp": 1_000_000_000 } }),
        json!({ "claims": { "exp": null } }),
        json!({ "claims": { "sub": null } }),
        json!({ "claims": { "sub": "" } }),
        json!({ "signer": "stranger" }),
        json!({ "signer": "none" }),
    ] {
        site.oidc.set(json!({ "id_token": change })).await;
        let (client, page) = site.try_sign_in("alice").await;
        assert!(matches!(page.status, 400..500 | 503), "{change}: {page:?}");
        assert_eq!(client.cookie(COOKIE), None, "{change}");
    }

    // Signing it again, unchanged, is not what made those fail.
    site.oidc.set(json!({ "id_token": {} })).await;
    site.sign_in("alice").await;
}

#[tokio::test]
async fn a_token_signed_with_the_client_secret_is_refused_unless_the_provider_signs_that_way() {
    let mut site = Site::start("", EVERYONE).await;
    site.oidc.set(json!({ "id_token": { "signer": "client_secret" } })).await;
    assert_eq!(site.try_sign_in("alice").await.0.cookie(COOKIE), None);

    site.oidc.set(json!({ "amend": { "discovery": { "id_token_signing_alg_values_supported": ["HS256"] } } })).await;
    site.gateway.restart().await;
    site.sign_in("alice").await;
}

#[tokio::test]
async fn userinfo_about_someone_else_signs_no_one_in() {
    let site = Site::start("", EVERYONE).await;
    site.oidc.set(json!({ "amend": { "userinfo": { "sub": "bob" } } })).await;

    let (client, page) = site.try_sign_in("alice").await;

    assert!(matches!(page.status, 400..500 | 503), "{page:?}");
    assert_eq!(client.cookie(COOKIE), None);
}

#[tokio::test]
async fn a_broken_or_oversized_reply_gives_503_and_the_next_sign_in_works() {
    let mut site = Site::new("", EVERYONE).await;
    let padding = json!({ "padding": "x".repeat(5 << 20) });

    for endpoint in ["discovery", "jwks", "token", "userinfo"] {
        for (fault, how) in [
            ("fail", json!({ "status": 500, "body": "out of order" })),
            ("fail", json!({ "status": 200, "body": "<html>a captive portal</html>" })),
            ("amend", padding.clone()),
        ] {
            site.oidc.set(json!({ fault: { endpoint: how } })).await;
            // Discovery and keys are cached.
            site.gateway.restart().await;
            let client = site.gateway.client();
            let mut page = client.visit("/_auth/login/company").await;
            if page.is_redirect() {
                page = site.oidc.sign_in(&client, &page.location(), "alice").await;
            }
            assert_eq!((page.status, client.cookie(COOKIE)), (503, None), "{fault} {endpoint}: {page:?}");
            site.oidc.set(json!({ fault: {} })).await;
        }
    }
    site.sign_in("alice").await;
}

#[tokio::test]
async fn the_first_id_token_with_a_new_key_passes() {
    let site = Site::start("", EVERYONE).await;
    site.sign_in("alice").await;

    site.oidc.rotate_key().await;

    site.sign_in("bob").await;
}

#[tokio::test]
async fn no_page_log_or_backend_is_shown_the_providers_tokens() {
    let site = Site::start("session.token_lifetime = \"1s\"", EVERYONE).await;
    let client = site.gateway.client();
    let callback = site.oidc.authorize(&client, "/", "alice").await;
    let mut shown = vec![client.visit(&callback).await];
    eventually("a refresh", async || {
        shown.push(client.get("/").await.expect(200));
        site.oidc.seen().await.refreshes > 0
    })
    .await;
    for page in ["/user", "/session", "/sessions", "/tokens", "/providers", "/logout"] {
        shown.push(client.get(&site.gateway.endpoint(page)).await.expect(200));
    }
    // Errors are where a reply tends to get quoted.
    for settings in [
        json!({ "id_token": { "signer": "stranger" } }),
        json!({ "id_token": null, "amend": { "token": { "id_token": 7 } } }),
    ] {
        site.oidc.set(settings).await;
        shown.push(site.try_sign_in("bob").await.1);
    }
    site.gateway.stop().await;

    let log = site.gateway.stdout() + &site.gateway.stderr();
    let pages: Vec<_> = shown.iter().map(|reply| format!("{:?}{}", reply.headers, reply.text())).collect();
    let code = callback.split(['?', '&']).find_map(|pair| pair.strip_prefix("code=")).unwrap();
    let tokens = site.oidc.seen().await.tokens;
    assert!(tokens.len() >= 12, "{tokens:?}");
    for secret in tokens.iter().map(String::as_str).chain([CLIENT_SECRET, code]) {
        assert!(!log.contains(secret), "{secret} is in the log");
        assert_eq!(pages.iter().find(|page| page.contains(secret)), None);
    }
    assert!(!log.contains(&client.cookie(COOKIE).unwrap()));
}
