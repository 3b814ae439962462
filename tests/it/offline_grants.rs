//! Asking the provider about a user on behalf of their tokens and terminals.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::device::{approved_pair, refresh};
use crate::support::{Client, EVERYONE, Gateway, LOCAL, NOT_OFFLINE, Site, Socket, eventually, sleep};

const QUICK: &str = "session.token_lifetime = '1s'\n";
/// With this the provider really grants `offline_access`, and says so.
const CONSENT: &str = "auth_params = { prompt = 'consent' }\n";

async fn sign_out(browser: &Client) {
    browser.delete("/_auth/session").header("sec-fetch-site", "same-origin").await.expect(204);
}

async fn status(gateway: &Gateway, token: &str) -> u16 {
    gateway.get("/").bearer(token).await.status
}

fn refusing() -> Value {
    json!({ "fail": { "token": { "status": 400, "body": { "error": "invalid_grant", "error_description": "Session not active" } } } })
}

#[tokio::test]
async fn a_token_follows_its_user_at_the_provider_whether_the_session_idles_runs_out_or_is_signed_out() {
    let rules = format!("{EVERYONE}{CONSENT}roles = {{ admin = ['ops'] }}");
    let site = Site::start(&format!("{QUICK}session.idle = '3s'"), &rules).await;
    for name in ["idle", "signed-out"] {
        site.oidc.account(name, json!({ "groups": ["ops"] })).await;
        let browser = site.sign_in(name).await;
        let (cookie, token) = (browser.cookie_header("/"), browser.create_token().await);
        if name == "signed-out" {
            sign_out(&browser).await;
        }
        // Using the token keeps no browser session alive.
        for _ in 0..4 {
            assert_eq!(status(&site.gateway, &token).await, 200);
            sleep(1.1).await;
        }
        site.gateway.get("/").header("cookie", &cookie).await.expect(401);
        assert_eq!(site.gateway.get("/_auth/sessions?all=true").bearer(&token).await.json()["sessions"], json!([]));

        site.oidc.account(name, json!({ "groups": [] })).await;
        sleep(1.1).await;
        assert_eq!(site.gateway.get("/").bearer(&token).await.echo().header("x-forwarded-roles"), Some("user"));
        site.oidc.account(name, Value::Null).await;
        sleep(1.1).await;
        assert_eq!(status(&site.gateway, &token).await, 401, "{name}");
    }
}

#[tokio::test]
async fn a_terminal_and_a_tokens_stream_are_out_within_one_token_lifetime() {
    let site = Site::start("session.token_lifetime = '6s'", EVERYONE).await;
    let browser = site.sign_in("alice").await;
    let bearer = format!("Bearer {}", browser.create_token().await);
    let socket = Socket::open(site.gateway.port, "/live", &[("authorization", &bearer)]).await.unwrap();
    let pair = approved_pair(&site.gateway, &browser, "").await;
    sign_out(&browser).await;
    site.oidc.account("alice", Value::Null).await;

    // An access token from just before the provider is due to be asked is good for long after that.
    sleep(3.0).await;
    let late = refresh(&site.gateway, &pair).await;
    socket.closed().await;

    if late.status == 200 {
        site.gateway.get("/").bearer(&late.string("access_token")).await.expect_problem(401, "auth_invalid");
    }
    site.gateway.get("/").header("authorization", bearer).await.expect(401);
}

#[tokio::test]
async fn a_browser_and_many_tokens_on_two_replicas_share_one_refresh_and_an_outage_is_a_503() {
    let (site, second, _nats) = Site::replicated("session.token_lifetime = '4s'", EVERYONE).await;
    let browser = site.sign_in("alice").await;
    let tokens = join_all((0..4).map(|_| browser.create_token())).await;
    sleep(4.5).await;
    let before = site.oidc.seen().await.refreshes;

    let replicas = [&site.gateway, &second];
    let uses = replicas.iter().flat_map(|replica| tokens.iter().map(|token| replica.get("/").bearer(token)));
    let replies =
        join_all(uses.chain(replicas.map(|own| browser.get(&own.url("/")))).map(IntoFuture::into_future)).await;

    assert!(replies.iter().all(|reply| reply.status == 200), "{replies:?}");
    let seen = site.oidc.seen().await;
    assert_eq!((seen.refreshes, seen.refusals), (before + 1, 0));

    site.oidc.down().await;
    sleep(4.5).await;
    second.get("/").bearer(&tokens[0]).await.expect_problem(503, "provider_unavailable");
    site.oidc.up().await;
    eventually("the token works again", async || status(&second, &tokens[0]).await == 200).await;
}

#[tokio::test]
async fn a_session_that_runs_out_at_the_provider_pauses_no_token() {
    // The second is Keycloak's answer when it is asked for offline access and gives none.
    let keycloak = json!({ "token": { "scope": "openid email profile", "refresh_expires_in": 1800 } });
    for (scopes, amend) in [(NOT_OFFLINE, json!({})), ("", keycloak)] {
        let site = Site::start(QUICK, &format!("{EVERYONE}{scopes}")).await;
        site.oidc.set(json!({ "amend": amend })).await;
        let browser = site.sign_in("alice").await;
        let (token, pair) = (browser.create_token().await, approved_pair(&site.gateway, &browser, "").await);

        site.oidc.set(refusing()).await;
        sleep(1.1).await;

        browser.get("/").await.expect(401);
        assert_eq!(status(&site.gateway, &token).await, 200);
        refresh(&site.gateway, &pair).await.expect(200);
        let online = site.gateway.run(&["check", "--online"]).await;
        assert_eq!(online.stdout.contains("`confirm_within` (30 days)"), !scopes.is_empty(), "{online:?}");
    }
}

#[tokio::test]
async fn a_session_that_loses_its_profile_pauses_no_token_and_its_grant_still_serves_them() {
    let profile = "[profiles.ops]\nupstream = 'app'\n";
    let mut site = Site::start(QUICK, &format!("{EVERYONE}{profile}")).await;
    let browser = site.gateway.client();
    site.oidc.sign_in(&browser, "/_auth/login/company?rd=/&profile=ops", "alice").await.expect(200);
    let token = browser.create_token().await;

    site.configure(QUICK, EVERYONE);
    site.gateway.reload().await;
    sleep(1.1).await;

    browser.get("/").await.expect(401);
    for _ in 0..2 {
        assert_eq!(status(&site.gateway, &token).await, 200);
        sleep(1.1).await;
    }
    site.oidc.account("alice", Value::Null).await;
    assert_eq!(status(&site.gateway, &token).await, 401);
}

#[tokio::test]
async fn the_newest_grant_decides_when_an_older_one_is_refused() {
    let site = Site::start(QUICK, EVERYONE).await;
    let older = site.sign_in("alice").await;
    let token = older.create_token().await;
    sign_out(&site.sign_in("alice").await).await;
    sleep(1.1).await;
    older.get("/").await.expect(200);
    sleep(1.1).await;

    site.oidc.set(refusing()).await;
    older.get("/").await.expect(401);
    site.oidc.set(json!({ "fail": {} })).await;

    assert_eq!(status(&site.gateway, &token).await, 200);
}

#[tokio::test]
async fn a_grant_is_kept_through_a_disabling_and_no_longer_than_a_token_needs_it() {
    let (site, _second, nats) = Site::replicated(QUICK, &format!("{EVERYONE}{LOCAL}")).await;
    let admin = site.gateway.signed_in("admin").await.create_token().await;
    let stored = async |cookie: &str| {
        let id = hex::encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, cookie.as_bytes()));
        nats.bucket().await.get(format!("session.{id}")).await.unwrap().is_some()
    };
    let mut held = Vec::new();
    for (name, has_token) in [("alice", true), ("bob", false), ("bob", true)] {
        let browser = site.sign_in(name).await;
        let cookie = browser.cookie(crate::support::COOKIE).unwrap();
        held.extend(if has_token { Some((browser.create_token().await, cookie.clone())) } else { None });
        sign_out(&browser).await;
        assert_eq!(stored(&cookie).await, has_token);
    }

    site.gateway.delete("/_auth/users/company:bob/tokens").bearer(&admin).await.expect(204);
    eventually("the grant has been tidied away", async || !stored(&held[1].1).await).await;

    let alice = site.gateway.request("PATCH", "/_auth/users/company:alice").bearer(&admin);
    alice.clone().json(&json!({ "disabled": true })).await.expect(200);
    sleep(1.1).await;
    assert_eq!(status(&site.gateway, &held[0].0).await, 401);
    alice.json(&json!({ "disabled": false })).await.expect(200);
    assert_eq!(status(&site.gateway, &held[0].0).await, 200);
    site.oidc.account("alice", Value::Null).await;
    sleep(1.1).await;
    assert_eq!(status(&site.gateway, &held[0].0).await, 401);
}

#[tokio::test]
async fn signing_out_at_the_provider_pauses_no_token() {
    for consent in ["", CONSENT] {
        let site = Site::start(QUICK, &format!("{EVERYONE}{consent}")).await;
        let browser = site.sign_in("alice").await;
        let token = browser.create_token().await;

        let page = browser.navigate(&format!("{}/session/end", site.oidc.issuer)).await.expect(200).text();
        let secret = page.split_once("name=\"xsrf\" value=\"").unwrap().1.split_once('"').unwrap().0;
        let confirm = browser.post(&format!("{}/session/end/confirm", site.oidc.issuer));
        confirm.form(&[("xsrf", secret), ("logout", "yes")]).await.expect(303);
        sleep(1.1).await;

        browser.get("/").await.expect(401);
        assert_eq!(status(&site.gateway, &token).await, 200, "{consent}");
    }
}

#[tokio::test]
async fn a_link_follows_its_maker_at_the_provider_even_if_they_have_no_token() {
    let rules = format!("{EVERYONE}roles = {{ admin = ['ops'] }}\n{}", crate::support::LOCAL);
    let site = Site::start("session.token_lifetime = '1s'", &rules).await;
    site.oidc.account("alice", json!({ "groups": ["ops"] })).await;
    let alice = site.sign_in("alice").await;
    let link = alice.post("/_auth/users").json(&json!({ "username": "eve", "roles": ["admin"] })).await.string("link");
    sign_out(&alice).await;
    sleep(1.1).await;
    site.gateway.get(&link).await.expect(200);
    site.oidc.account("alice", Value::Null).await;
    sleep(1.1).await;
    site.gateway.get(&link).await.expect(400);
}

#[tokio::test]
async fn with_plain_oauth_too_a_session_that_runs_out_pauses_no_token_and_a_user_who_is_gone_is_out() {
    let mut site = Site::new("", EVERYONE).await;
    let oidc = &site.oidc;
    let urls = format!("authorization_url = '{0}/auth'\ntoken_url = '{0}/token'\nuserinfo_url = '{0}/me'", oidc.issuer);
    let provider =
        oidc.config("company").replace("oidc", "oauth2").replace(&format!("issuer = \"{}\"", oidc.issuer), &urls);
    let rest = format!("user_claim = 'sub'\nscopes = ['openid']\n{EVERYONE}{}", site.backend.upstream());
    site.gateway.configure(&format!("session.token_lifetime = '1s'\n{provider}{rest}"));
    site.gateway.restart().await;
    for (answer, expected) in [
        (json!({ "status": 403, "body": { "message": "API rate limit exceeded" } }), 503),
        (json!({ "status": 404, "body": "<html>" }), 503),
        (json!({ "status": 403, "body": { "message": "suspended" } }), 401),
        (json!({ "status": 404, "body": { "message": "no such user" } }), 401),
    ] {
        let browser = site.sign_in("bob").await;
        oidc.set(json!({ "fail": { "userinfo": answer } })).await;
        sleep(1.1).await;
        browser.get("/").await.expect(expected);
        oidc.set(json!({ "fail": {} })).await;
    }

    oidc.set(json!({ "amend": { "token": { "refresh_expires_in": 1800 } } })).await;
    let browser = site.sign_in("alice").await;
    let token = browser.create_token().await;
    oidc.set(refusing()).await;
    sleep(1.1).await;
    assert_eq!([browser.get("/").await.status, status(&site.gateway, &token).await], [401, 200]);
}
