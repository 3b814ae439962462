//! The authorization code flow: attempts, their binding to a browser, and the way back.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use serde_json::json;
use url::Url;

use crate::support::{Backend, COOKIE, Client, EVERYONE, Gateway, Oidc, Reply, Site};

fn query(url: &str) -> BTreeMap<String, String> {
    Url::parse(url).unwrap().query_pairs().into_owned().collect()
}

fn login_with_return_to(address: &str) -> String {
    format!("/_auth/login/company?{}", serde_urlencoded::to_string([("rd", address)]).unwrap())
}

#[track_caller]
fn assert_offers_to_start_again(client: &Client, page: Reply) {
    assert!(page.expect(400).text().contains("Start again"));
    assert_eq!(client.cookie(COOKIE), None);
}

#[tokio::test]
async fn signing_in_ends_on_the_page_first_asked_for() {
    let site = Site::start("", EVERYONE).await;
    let target = "/projects/team%2Fapp?q=a%20b&next=%2Fx%3Fy";

    let echo = site.oidc.sign_in(&site.gateway.client(), target, "alice").await.echo();

    assert_eq!(echo.target, target);
    assert_eq!(echo.header("x-forwarded-user"), Some("company:alice"));
    assert_eq!(echo.header("x-forwarded-preferred-username"), Some("alice"));
    assert_eq!(echo.header("x-forwarded-email"), Some("alice@example.com"));
    assert_eq!(echo.header("x-forwarded-auth-method"), Some("session"));
    assert!(!echo.all("cookie").iter().any(|sent| sent.contains(COOKIE) || sent.contains("dwl_")), "{echo:?}");
    assert_eq!(site.backend.hits(), 1);
}

#[tokio::test]
async fn only_a_navigation_is_sent_to_sign_in() {
    let gateway = Site::start("", EVERYONE).await.gateway;

    for (name, value) in [("sec-fetch-mode", "navigate"), ("accept", "text/html,*/*;q=0.8")] {
        let location = gateway.get("/page?a=1").header(name, value).await.expect(302).location();
        assert!(location.starts_with(&gateway.endpoint("/login?")), "{location}");
        assert!(query(&location)["rd"].ends_with("/page?a=1"), "{location}");
    }
    for mode in ["cors", "no-cors", "same-origin"] {
        let reply = gateway.get("/page").header("sec-fetch-mode", mode).header("accept", "text/html").await;
        assert!(reply.expect_problem(401, "auth_required").header("www-authenticate").is_some());
    }
}

#[tokio::test]
async fn each_attempt_has_its_own_state_nonce_and_pkce_challenge() {
    let site = Site::start("", &format!("{EVERYONE}auth_params = {{ login_hint = \"alice\" }}")).await;
    let client = site.gateway.client();

    let mut values = BTreeSet::new();
    for _ in 0..3 {
        let sent = query(&client.visit("/_auth/login/company").await.expect(302).location());
        assert_eq!(sent["response_type"], "code");
        assert_eq!(sent["code_challenge_method"], "S256");
        assert_eq!(sent["redirect_uri"], site.gateway.endpoint("/callback"));
        assert_eq!(sent["scope"], "openid email profile offline_access");
        assert_eq!(sent["login_hint"], "alice");
        for name in ["state", "nonce", "code_challenge"] {
            assert!(sent[name].len() >= 22 && values.insert(sent[name].clone()), "{name} is short or reused: {sent:?}");
        }
    }
}

#[tokio::test]
async fn of_ten_restored_tabs_each_can_finish_on_its_own_page() {
    let site = Site::start("", EVERYONE).await;
    let client = site.gateway.client();
    // All ten leave before any has a cookie.
    let starts = (0..10).map(|tab| client.visit(&login_with_return_to(&format!("/tab/{tab}"))).into_future());
    let tabs = join_all(starts).await;

    for tab in [2, 9, 0, 5, 1, 3, 4, 6, 7, 8] {
        let echo = site.oidc.sign_in(&client, &tabs[tab].location(), "alice").await.echo();
        assert_eq!(echo.target, format!("/tab/{tab}"));
    }
}

#[tokio::test]
async fn fifty_abandoned_sign_ins_leave_under_2_kb_of_cookies_and_the_next_works() {
    let site = Site::start("", EVERYONE).await;
    let start = login_with_return_to(&format!("/report?filter={}", "x".repeat(300)));

    for at_once in [1, 10, 50] {
        let client = site.gateway.client();
        for _ in 0..50 / at_once {
            join_all((0..at_once).map(|_| client.visit(&start).into_future())).await;
        }
        let size = client.cookie_header("/_auth/callback").len();
        assert!((1..2048).contains(&size), "{size} bytes after starting {at_once} at a time");
        assert_eq!(site.oidc.sign_in(&client, "/next", "alice").await.echo().target, "/next");
    }
}

#[tokio::test]
async fn a_callback_works_only_in_the_browser_that_started_it() {
    let site = Site::start("", EVERYONE).await;
    let (owner, fresh, busy) = (site.gateway.client(), site.gateway.client(), site.gateway.client());
    let callback = site.oidc.authorize(&owner, "/mine", "alice").await;
    busy.visit("/_auth/login/company").await.expect(302);

    for other in [fresh, busy] {
        assert_offers_to_start_again(&other, other.visit(&callback).await);
    }

    assert_eq!(site.oidc.seen().await.sign_ins, 0);
    assert_eq!(owner.navigate(&callback).await.echo().target, "/mine");
}

#[tokio::test]
async fn an_attempt_is_used_once_even_with_a_fresh_code_on_another_replica() {
    let (site, second, _nats) = Site::replicated("", EVERYONE).await;
    let client = site.gateway.client();
    let authorization = client.visit("/_auth/login/company").await.location();
    let cookies = client.cookie_header("/_auth/callback");
    let used = site.oidc.authorize(&client, &authorization, "alice").await;
    let fresh = site.oidc.authorize(&client, &authorization, "alice").await;
    client.navigate(&used).await.echo();

    for callback in [&used, &fresh, &fresh.replace(&site.gateway.origin, &second.origin)] {
        let replay = Client::new();
        assert_offers_to_start_again(&replay, replay.visit(callback).header("cookie", &cookies).await);
    }

    // A code that reached the provider twice would make it revoke the first session's tokens.
    assert_eq!(site.oidc.seen().await.refusals, 0);
}

#[tokio::test]
async fn a_revisited_callback_goes_on_when_signed_in_and_offers_to_start_again_when_not() {
    let site = Site::start("", EVERYONE).await;
    let client = site.gateway.client();
    let callback = site.oidc.authorize(&client, "/report", "alice").await;
    client.navigate(&callback).await.echo();

    assert_eq!(client.navigate(&callback).await.echo().header("x-forwarded-user"), Some("company:alice"));

    client.post("/_auth/logout").header("sec-fetch-site", "same-origin").await.expect(303);
    assert_offers_to_start_again(&client, client.navigate(&callback).await);
}

#[tokio::test]
async fn a_damaged_callback_signs_no_one_in() {
    let site = Site::start("", EVERYONE).await;
    let client = site.gateway.client();
    let sent = query(&site.oidc.authorize(&client, "/", "alice").await);
    let (code, state) = (&sent["code"], &sent["state"]);

    for damaged in [
        String::new(),
        format!("code={code}"),
        format!("code={code}&state="),
        format!("code={code}&state=%FF%00"),
        format!("code={code}&state={}", &state[..state.len() - 4]),
        format!("code={code}&state={}", state.chars().rev().collect::<String>()),
        format!("state={state}"),
        format!("code={code}&state={state}&iss=https://another.test"),
    ] {
        let page = client.visit(&format!("/_auth/callback?{damaged}")).await;
        assert!((400..500).contains(&page.status), "{damaged}: {page:?}");
        assert_eq!(client.cookie(COOKIE), None, "{damaged}");
    }
    assert_eq!(site.oidc.seen().await.sign_ins, 0);
}

#[tokio::test]
async fn a_code_from_another_attempt_fails_pkce() {
    let site = Site::start("", EVERYONE).await;
    let (alice, thief) = (site.gateway.client(), site.gateway.client());
    let stolen = query(&site.oidc.authorize(&alice, "/", "alice").await);
    let own = site.oidc.authorize(&thief, "/", "bob").await;

    let page = thief.visit(&own.replace(&query(&own)["code"], &stolen["code"])).await;

    assert_offers_to_start_again(&thief, page);
    assert_eq!(site.oidc.seen().await.refusals, 1);
}

#[tokio::test]
async fn cancelling_at_the_provider_gives_a_page_and_no_loop() {
    let site = Site::start("", EVERYONE).await;

    let (client, page) = site.try_sign_in("").await;

    assert!((400..500).contains(&page.status) && page.text().contains("/_auth/login"), "{page:?}");
    assert_eq!(client.cookie(COOKIE), None);
}

#[tokio::test]
async fn a_sign_in_writes_nothing_until_it_finishes_and_can_finish_on_another_replica() {
    let (site, second, nats) = Site::replicated("", EVERYONE).await;
    let writes = async || nats.bucket().await.status().await.unwrap().info.state.last_sequence;
    let (before, client) = (writes().await, site.gateway.client());

    for _ in 0..20 {
        client.visit("/_auth/login/company").await.expect(302);
    }
    let callback = site.oidc.authorize(&client, "/report", "alice").await;
    assert_eq!(writes().await, before);

    site.gateway.kill();
    client.visit(&callback.replace(&site.gateway.origin, &second.origin)).await;
    assert_eq!(client.get(&second.url("/")).await.echo().header("x-forwarded-user"), Some("company:alice"));
    assert!(writes().await > before);
}

#[tokio::test]
async fn a_return_address_that_is_not_ours_goes_to_the_root() {
    let routes = "[[routes]]\nhost = \"app.example.com\"\nupstream = \"app\"\n[[routes]]\nupstream = \"app\"";
    let site = Site::start("", &format!("{EVERYONE}{routes}")).await;
    let (root, ours) = (site.gateway.url("/"), site.gateway.url("/ours?a=1"));
    let client = site.gateway.client();

    for (address, expected) in [
        ("//evil.test", &root),
        ("/\\evil.test", &root),
        ("/\t/evil.test", &root),
        ("https://app.example.com.evil.test", &root),
        ("https://app.example.com@evil.test/", &root),
        ("javascript:x", &root),
        ("", &root),
        ("/ours?a=1", &ours),
        (&ours, &ours),
    ] {
        let callback = site.oidc.authorize(&client, &login_with_return_to(address), "alice").await;
        assert_eq!(&client.visit(&callback).await.location(), expected, "{address:?}");
    }
}

#[tokio::test]
async fn each_sign_in_makes_a_new_session_id() {
    let site = Site::start("", EVERYONE).await;
    let client = site.sign_in("alice").await;
    let first = client.cookie(COOKIE).unwrap();

    site.oidc.sign_in(&client, "/_auth/login/company", "alice").await.echo();

    assert_ne!(client.cookie(COOKIE).unwrap(), first);
}

#[tokio::test]
async fn a_route_on_another_host_needs_no_callback_of_its_own() {
    let (mut gateway, backend) = (Gateway::unconfigured(), Backend::start().await);
    let wiki = format!("http://wiki.test:{}", gateway.port);
    let oidc = Oidc::start(&[&gateway.origin]).await;
    let route = "[[routes]]\nhost = \"wiki.test\"\nupstream = \"app\"";
    gateway.configure(&format!("{}{}{EVERYONE}{route}", backend.upstream(), oidc.config("company")));
    gateway.restart().await;

    let page = oidc.sign_in(&gateway.client(), &format!("{wiki}/page"), "alice").await;

    assert_eq!(page.url.as_str(), format!("{wiki}/page"));
    assert_eq!(page.echo().header("x-forwarded-user"), Some("company:alice"));
}

#[tokio::test]
async fn the_client_secret_goes_in_the_body_only_where_discovery_allows_nothing_else() {
    let mut site = Site::start("", EVERYONE).await;
    site.sign_in("alice").await;
    assert_eq!(site.oidc.seen().await.client_auth.unwrap(), "client_secret_basic");

    let discovery = json!({ "token_endpoint_auth_methods_supported": ["client_secret_post"] });
    site.oidc.set(json!({ "amend": { "discovery": discovery } })).await;
    site.gateway.restart().await;
    site.sign_in("alice").await;
    assert_eq!(site.oidc.seen().await.client_auth.unwrap(), "client_secret_post");
}
