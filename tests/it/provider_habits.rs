//! What real providers do that the specifications allow, or that they do anyway.

use http::Response;
use jsonwebtoken::Algorithm;
use serde_json::json;
use url::Url;

use crate::mocks::keys::{Key, epoch};
use crate::support::{Backend, COOKIE, EVERYONE, Gateway, Site, full, sleep};

fn parameter(url: &str, name: &str) -> Option<String> {
    Url::parse(url).unwrap().query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into())
}

#[tokio::test]
async fn a_dead_refresh_token_leads_to_a_new_sign_in_however_the_provider_says_so() {
    let site = Site::start("session.token_lifetime = '1s'", EVERYONE).await;
    let dex = json!({ "error": "invalid_request", "error_description": "Refresh token is invalid or has already been claimed by another client." });
    for (status, body) in [
        (400, dex),
        (403, json!({ "error": "access_denied" })),
        (400, json!("")),
        (401, json!({ "error": "invalid_token" })),
    ] {
        let browser = site.sign_in("alice").await;
        site.oidc.set(json!({ "fail": { "token": { "status": status, "body": body } } })).await;
        sleep(1.1).await;
        assert!(browser.visit("/").await.expect(302).location().contains("/_auth/login"));
        site.gateway.run(&["check", "--online"]).await.expect(0, "it answers");
        site.oidc.set(json!({ "fail": {} })).await;
    }
}

#[tokio::test]
async fn a_key_that_is_replaced_under_its_old_kid_is_fetched() {
    let site = Site::start("", EVERYONE).await;
    site.sign_in("alice").await;
    site.oidc.replace_key().await;
    site.sign_in("bob").await;
}

#[tokio::test]
async fn es512_and_signed_userinfo_are_verified_and_read() {
    let site = Site::start("", "admit = { email_domains = ['example.com'] }").await;
    site.oidc
        .register(json!({ "id_token_signed_response_alg": "ES512", "userinfo_signed_response_alg": "ES512" }))
        .await;
    site.oidc.set(json!({ "claims_in": "userinfo" })).await;
    site.sign_in("alice").await;

    let claims = json!({ "sub": "alice", "email": "alice@example.com", "email_verified": true });
    for (signer, audience, status) in [
        ("stranger", "doorward", 503),
        ("none", "doorward", 503),
        ("provider", "another", 503),
        ("provider", "doorward", 200),
    ] {
        let mut claims = claims.clone();
        claims["aud"] = audience.into();
        let body = site.oidc.sign(signer, "JWT", &claims).await;
        site.oidc.set(json!({ "fail": { "userinfo": { "status": 200, "body": body } } })).await;
        assert_eq!(site.try_sign_in("alice").await.1.status, status, "{signer} {audience}");
    }
}

#[tokio::test]
async fn groups_are_read_from_the_shapes_that_providers_use() {
    let site = Site::start("", "admit = { groups = ['staff', '7'] }").await;
    for (groups, expected) in [
        (json!({ "staff": { "17": "example.com" } }), Some("staff")),
        (json!({ "staff": true, "admins": false }), Some("staff")),
        (json!({ "staff": false }), None),
        (json!([{ "id": 3, "name": "staff" }, { "value": "a1", "display": "ops" }]), Some("staff,ops")),
        (json!([7, null]), Some("7")),
        (json!("staff"), Some("staff")),
        (json!("ops,staff"), None),
    ] {
        site.oidc.account("alice", json!({ "groups": groups })).await;
        let page = site.try_sign_in("alice").await.1;
        let seen = (page.status == 200).then(|| page.echo());
        assert_eq!(seen.as_ref().and_then(|seen| seen.header("x-forwarded-groups")), expected, "{groups}");
    }
}

#[tokio::test]
async fn the_client_secret_goes_the_way_that_the_provider_takes_unless_the_config_says() {
    let mut site = Site::start("", EVERYONE).await;
    site.oidc.set(json!({ "refuses_basic": true })).await;
    site.gateway.run(&["check", "--online"]).await.expect(0, "it answers");
    site.sign_in("alice").await;
    assert_eq!(site.oidc.seen().await.client_auth.unwrap(), "client_secret_post");

    let malformed =
        json!({ "status": 400, "body": { "error": "invalid_request", "error_description": "client_id is missing" } });
    site.oidc.set(json!({ "refuses_basic": malformed })).await;
    site.gateway.restart().await;
    site.sign_in("alice").await;

    site.oidc.set(json!({ "refuses_basic": true })).await;
    site.configure("", &format!("{EVERYONE}client_auth = 'basic'"));
    site.gateway.run(&["check", "--online"]).await.expect(1, "`client_auth`");
}

#[tokio::test]
async fn an_issuer_that_doorward_reaches_at_another_address_works_with_discovery_url() {
    let mut site = Site::new("", EVERYONE).await;
    // Nothing listens at the public address.
    let (inner, public) = (site.oidc.issuer.clone(), format!("http://localhost:{}", crate::support::free_port()));
    let at = |path| format!("{public}{path}");
    let document = json!({ "issuer": public, "token_endpoint": at("/token"), "jwks_uri": at("/jwks"), "userinfo_endpoint": at("/me") });
    site.oidc.set(json!({ "amend": { "discovery": document }, "id_token": { "claims": { "iss": public } } })).await;
    site.gateway.run(&["check", "--online"]).await.expect(1, "`providers.company.discovery_url`");

    let config = site.oidc.config("company").replace(&inner, &public) + EVERYONE;
    site.gateway.configure(&config);
    site.gateway.run(&["check", "--online"]).await.expect(1, "`providers.company.discovery_url`");
    site.gateway.configure(&format!("{config}discovery_url = '{inner}/.well-known/openid-configuration'"));
    site.gateway.restart().await;
    let browser = site.gateway.client();
    let callback = site.oidc.authorize(&browser, "/_auth/login/company", "alice").await;
    let port = |url: &str| format!("%3A{}", url.rsplit(':').next().unwrap());
    browser.navigate(&callback.replace(&port(&inner), &port(&public))).await.expect(200);
}

#[tokio::test]
async fn an_unverified_email_is_explained_and_trust_email_lets_it_in() {
    let rule = "admit = { email_domains = ['example.com'] }\n";
    let mut site = Site::start("", rule).await;
    site.oidc.account("marked", json!({ "email": "a@example.com", "email_verified": false })).await;
    site.oidc.account("unmarked", json!({ "email": "b@example.com" })).await;
    assert!(site.try_sign_in("marked").await.1.expect(403).text().contains("is not verified"));
    site.gateway.log_line(&["providers.company.trust_email"]).await;
    for (value, statuses) in [("false", [403, 403]), ("'unless-false'", [403, 200]), ("true", [200, 200])] {
        site.configure("", &format!("{rule}trust_email = {value}"));
        site.gateway.reload().await;
        assert_eq!([site.try_sign_in("marked").await.1.status, site.try_sign_in("unmarked").await.1.status], statuses);
    }
}

#[tokio::test]
async fn a_key_set_that_is_served_only_under_its_own_type_is_read() {
    let key = Key::new(Algorithm::ES256);
    let keys = json!({ "keys": [key.jwk()] }).to_string();
    let cluster = Backend::with(move |request| {
        let is_wanted = request.headers()["accept"].to_str().unwrap().contains("application/jwk-set+json");
        std::future::ready(
            Response::builder().status(if is_wanted { 200 } else { 406 }).body(full(keys.clone())).unwrap(),
        )
    })
    .await;
    let gateway = Gateway::start(&format!(
        "[issuers.k8s]\nissuer = 'k8s'\naudience = 'api'\njwks_url = '{}'\n{EVERYONE}",
        cluster.url
    ))
    .await;
    gateway
        .get("/")
        .bearer(&key.sign(&json!({ "iss": "k8s", "aud": "api", "sub": "job", "exp": epoch(60) })))
        .await
        .expect(200);
}

#[tokio::test]
async fn state_stays_short_and_a_long_return_address_survives_on_any_host() {
    let site = Site::start("hosts = ['wiki.test']", EVERYONE).await;
    let long = format!("/report?filter={}", "x".repeat(3000));
    let start = site.gateway.get(&format!("/_auth/login/company?rd={}", long.replace('?', "%3F"))).await.expect(302);
    assert!(parameter(&start.location(), "state").unwrap().len() < 1000);
    for url in [site.gateway.url(&long), format!("http://wiki.test:{}{long}", site.gateway.port)] {
        assert_eq!(site.oidc.sign_in(&site.gateway.client(), &url, "alice").await.expect(200).url.as_str(), url);
    }
}

#[tokio::test]
async fn logout_params_are_added_to_the_providers_logout_and_replace_the_usual_ones() {
    let params = "logout_params = { logout_uri = 'https://app.example.com/', post_logout_redirect_uri = '' }";
    let site = Site::start("", &format!("{EVERYONE}{params}")).await;
    let browser = site.sign_in("alice").await;
    let there = browser.post("/_auth/logout").header("sec-fetch-site", "same-origin").await.expect(303).location();
    let sent = ["logout_uri", "client_id", "post_logout_redirect_uri"].map(|name| parameter(&there, name));
    assert_eq!(sent, [Some("https://app.example.com/".into()), Some("doorward".into()), None]);
    assert_eq!(browser.cookie(COOKIE), None);
}

#[tokio::test]
async fn keycloaks_roles_come_from_the_access_token_and_no_group_passes_for_one() {
    let site = Site::start("", "userinfo = false\nkeycloak_roles = true\nemail_claim = 'department'\ntrust_email = true\nadmit = { groups = ['role:staff'] }").await;
    site.oidc.account("alice", json!({ "groups": ["/ops", "role:staff"], "department": "upn@example.com" })).await;
    site.try_sign_in("alice").await.1.expect(403);
    let roles = json!({ "realm_access": { "roles": ["staff"] }, "resource_access": { "wiki": { "roles": ["edit"] } } });
    site.oidc
        .set(json!({ "amend": { "token": { "access_token": site.oidc.sign("provider", "JWT", &roles).await } } }))
        .await;
    let seen = site.try_sign_in("alice").await.1.echo();
    assert_eq!(seen.header("x-forwarded-groups"), Some("/ops,role:staff,role:wiki:edit"));
    assert_eq!(seen.header("x-forwarded-email"), Some("upn@example.com"));
}

#[tokio::test]
async fn named_endpoints_take_the_place_of_discovery() {
    let mut site = Site::new("", EVERYONE).await;
    site.oidc.set(json!({ "fail": { "discovery": { "status": 404, "body": "" } } })).await;
    site.configure(
        "",
        &format!(
            "{EVERYONE}authorization_url = '{0}/auth'\ntoken_url = '{0}/token'\njwks_url = '{0}/jwks'",
            site.oidc.issuer
        ),
    );
    site.gateway.restart().await;
    site.sign_in("alice").await;
}

#[tokio::test]
async fn a_refresh_that_keeps_failing_leaves_a_way_to_sign_in_again() {
    let site = Site::start("session.token_lifetime = '1s'", EVERYONE).await;
    let browser = site.sign_in("alice").await;
    site.oidc
        .set(json!({ "fail": { "token": { "status": 400, "body": { "error": "unsupported_grant_type" } } } }))
        .await;
    sleep(1.1).await;
    let link = "/_auth/login?rd=%2Fa";
    assert!(browser.visit("/a").await.expect(503).text().contains(link));
    let callback = site.oidc.authorize(&browser, link, "alice").await;
    site.oidc.set(json!({ "fail": {} })).await;
    assert_eq!(browser.navigate(&callback).await.echo().target, "/a");
}

#[tokio::test]
async fn empty_fields_in_discovery_and_a_verified_mark_in_text_are_read() {
    let site = Site::new("", "admit = { claims = { email_verified = true } }").await;
    site.oidc.set(json!({ "amend": { "discovery": { "scopes_supported": null, "end_session_endpoint": "" } } })).await;
    let site = Site { gateway: site.gateway.started().await, ..site };
    for (mark, status) in [
        (json!({ "email_verified": "true" }), 200),
        (json!({ "xms_edov": true }), 200),
        (json!({ "email_verified": "false" }), 403),
    ] {
        site.oidc.account("alice", mark).await;
        site.try_sign_in("alice").await.1.expect(status);
    }
}
