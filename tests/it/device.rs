//! The OAuth device flow, as a client and the approving browser see it.

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{
    ADMIN, Backend, Browser, Client, EVERYONE, Gateway, LOCAL, NOT_OFFLINE, Nats, PASSWORD, Reply, Site, eventually,
    sleep, wait_for,
};

const CLIENT: &str = "test-terminal";
const GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";

/// A sign-in that a terminal has asked for.
struct Flow {
    device_code: String,
    user_code: String,
    link: String,
}

impl Flow {
    async fn open(gateway: &Gateway, scope: &str) -> Self {
        let reply = gateway.post("/_auth/oauth/device").form(&[("client_id", CLIENT), ("scope", scope)]).await;
        let reply = reply.expect(200);
        let [device_code, user_code, link] =
            ["device_code", "user_code", "verification_uri_complete"].map(|field| reply.string(field));
        Self { device_code, user_code, link }
    }

    async fn answer(&self, browser: &Client, decision: &str) -> Reply {
        let form = [("user_code", &*self.user_code), ("decision", decision)];
        browser.post("/_auth/device").header("sec-fetch-site", "same-origin").form(&form).await
    }

    async fn poll_at_once(&self, gateway: &Gateway) -> Reply {
        poll(gateway, &self.device_code, CLIENT).await
    }

    async fn poll(&self, gateway: &Gateway) -> Reply {
        let is_heard = |reply: &Reply| reply.json()["error"] != "slow_down";
        wait_for("a poll is heard", async || Some(self.poll_at_once(gateway).await).filter(is_heard)).await
    }
}

async fn poll(gateway: &Gateway, device_code: &str, client: &str) -> Reply {
    let form = [("grant_type", GRANT), ("device_code", device_code), ("client_id", client)];
    gateway.post("/_auth/oauth/token").form(&form).await
}

pub async fn refresh(gateway: &Gateway, pair: &Reply) -> Reply {
    let form = [("grant_type", "refresh_token"), ("refresh_token", &pair.string("refresh_token"))];
    gateway.post("/_auth/oauth/token").form(&form).await
}

pub async fn approved_pair(gateway: &Gateway, browser: &Client, scope: &str) -> Reply {
    let flow = Flow::open(gateway, scope).await;
    flow.answer(browser, "allow").await.expect(200);
    flow.poll(gateway).await.expect(200)
}

#[track_caller]
fn error(reply: Reply) -> String {
    reply.expect(400).string("error")
}

async fn start() -> (Gateway, Backend) {
    let backend = Backend::start().await;
    (Gateway::start(&format!("{LOCAL}{}", backend.upstream())).await, backend)
}

#[tokio::test]
async fn in_chromium_the_page_shows_the_code_and_what_is_granted_and_asks() {
    let browser = Browser::start().await;
    let (gateway, _backend) = start().await;
    let flow = Flow::open(&gateway, "app:read reports:*").await;

    let tab = browser.open(&flow.link).await;
    tab.submit(&[("username", ADMIN), ("password", PASSWORD)]).await;
    let page = tab.shows(&flow.user_code).await;
    for fact in [ADMIN, "Only app:read, reports:*", CLIENT, "127.0.0.1"] {
        assert!(page.text.contains(fact), "no {fact} in {page:?}");
    }
    assert_eq!(error(flow.poll(&gateway).await), "authorization_pending");
    tab.click("Allow").await;
    tab.shows("The terminal is signed in").await;
    flow.poll(&gateway).await.expect(200);

    // Typed by hand, a code may have any case and a space for its dash.
    let flow = Flow::open(&gateway, "").await;
    tab.goto(&gateway.endpoint("/device")).await;
    tab.submit(&[("user_code", &flow.user_code.to_lowercase().replace('-', " "))]).await;
    assert!(tab.shows(&flow.user_code).await.text.contains("Everything that you can"));
    tab.click("Deny").await;
    tab.shows("The terminal is not signed in").await;
    assert_eq!(error(flow.poll(&gateway).await), "access_denied");
}

#[tokio::test]
async fn a_code_is_answered_once_and_collected_once_and_only_by_its_holder() {
    let (gateway, _backend) = start().await;
    let browser = gateway.signed_in(ADMIN).await;

    let denied = Flow::open(&gateway, "").await;
    denied.answer(&browser, "deny").await.expect(200);
    denied.answer(&browser, "allow").await.expect(404);
    assert_eq!(error(denied.poll(&gateway).await), "access_denied");

    let flow = Flow::open(&gateway, "").await;
    flow.answer(&browser, "allow").await.expect(200);
    flow.answer(&browser, "deny").await.expect(404);
    let guessed = format!("{}.{}", flow.user_code.replace('-', ""), "a".repeat(43));
    for (code, client) in [(&flow.user_code, CLIENT), (&guessed, CLIENT), (&flow.device_code, "another-client")] {
        assert_eq!(error(poll(&gateway, code, client).await), "expired_token", "{code} from {client}");
    }
    let pair = flow.poll(&gateway).await.expect(200);
    assert!(pair.header("cache-control").unwrap().contains("no-store"));
    assert_eq!(error(flow.poll(&gateway).await), "invalid_grant");

    let log = gateway.stderr();
    for secret in [flow.device_code, pair.string("access_token"), pair.string("refresh_token")] {
        assert!(!log.contains(&secret), "{secret} is in the log");
    }
}

#[tokio::test]
async fn scopes_bind_a_terminal_through_refreshes_and_add_nothing_to_its_user() {
    let (gateway, _backend) = start().await;
    gateway.add_user("ann", &[]).await;
    let browser = gateway.signed_in("ann").await;
    let first = approved_pair(&gateway, &browser, "app:read tokens:write admin:users").await;
    let second = refresh(&gateway, &first).await.expect(200);

    for access in [first.string("access_token"), second.string("access_token")] {
        assert_eq!(gateway.get("/").bearer(&access).await.echo().header("x-forwarded-user"), Some("ann"));
        gateway.post("/").bearer(&access).await.expect_problem(403, "insufficient_scope");
        let wider = json!({ "name": "wider", "scopes": ["app:*"] });
        gateway.post("/_auth/tokens").bearer(&access).json(&wider).await.expect_problem(403, "insufficient_scope");
        let user = json!({ "username": "eve" });
        gateway.post("/_auth/users").bearer(&access).json(&user).await.expect_problem(403, "auth_forbidden");
    }

    let unlimited = approved_pair(&gateway, &browser, "").await;
    gateway.post("/").bearer(&unlimited.string("access_token")).await.expect(200);
}

#[tokio::test]
async fn a_client_that_polls_too_often_is_told_to_slow_down_and_still_signs_in() {
    let (gateway, _backend) = start().await;
    let (hasty, calm) = (Flow::open(&gateway, "").await, Flow::open(&gateway, "").await);
    assert_eq!(error(hasty.poll_at_once(&gateway).await), "authorization_pending");

    eventually("it is told to slow down", async || error(hasty.poll_at_once(&gateway).await) == "slow_down").await;

    assert_eq!(error(calm.poll_at_once(&gateway).await), "authorization_pending");
    hasty.answer(&gateway.signed_in(ADMIN).await, "allow").await.expect(200);
    hasty.poll(&gateway).await.expect(200);
}

#[tokio::test]
async fn guessing_codes_is_limited_for_each_user_and_for_each_address() {
    let gateway = Gateway::start(&format!("trusted_proxies = ['127.0.0.1/32']\n{LOCAL}")).await;
    gateway.add_user("ann", &[]).await;
    let (guesser, ann) = (gateway.signed_in(ADMIN).await, gateway.signed_in("ann").await);
    let flow = Flow::open(&gateway, "").await;
    let guess = async |browser: &Client, address: &str| {
        browser.visit("/_auth/device?user_code=BBBB-BBBB").header("x-forwarded-for", address).await.status
    };
    // An allowance refills, so one request may slip through on a slow machine; five in a row do not.
    let is_limited = async |browser, address| join_all((0..5).map(|_| guess(browser, address))).await.contains(&429);

    for _ in 0..20 {
        assert_eq!(guess(&guesser, "192.0.2.1").await, 404);
    }

    assert!(is_limited(&guesser, "192.0.2.2").await, "the same user at another address");
    assert!(is_limited(&ann, "192.0.2.1").await, "another user at the same address");
    let wrong = Flow { user_code: "BBBB-BBBB".into(), ..Flow::open(&gateway, "").await };
    let posted = join_all((0..5).map(|_| wrong.answer(&guesser, "allow"))).await;
    assert!(posted.iter().any(|reply| reply.status == 429), "{posted:?}");
    flow.answer(&ann, "allow").await.expect(200);
}

#[tokio::test]
async fn only_a_cookie_approves_and_only_by_a_post_from_our_own_page() {
    let (gateway, _backend) = start().await;
    let (browser, access) = (gateway.signed_in(ADMIN).await, gateway.access_token(ADMIN).await);
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    let flow = Flow::open(&gateway, "").await;
    let allow = |client: &Client| client.post(&flow.link).form(&[("decision", "allow")]);

    for (what, request, status) in [
        ("a stranger", allow(&gateway.client()), 401),
        ("an access token", allow(&gateway.client()).bearer(&access), 403),
        ("a personal token", allow(&gateway.client()).bearer(&token), 403),
        ("another site", allow(&browser).header("sec-fetch-site", "cross-site"), 403),
        ("a sibling site", allow(&browser).header("sec-fetch-site", "same-site"), 403),
        ("another origin", allow(&browser).header("origin", "https://evil.test"), 403),
        ("a link", browser.visit(&format!("{}&decision=allow", flow.link)), 200),
    ] {
        assert_eq!(request.await.status, status, "{what}");
    }
    assert_eq!(error(flow.poll(&gateway).await), "authorization_pending");

    let page = browser.visit(&flow.link).await.expect(200);
    assert!(page.header("content-security-policy").unwrap().contains("frame-ancestors 'none'"));
    allow(&browser).header("sec-fetch-site", "same-origin").await.expect(200);
    flow.poll(&gateway).await.expect(200);
}

#[tokio::test]
async fn a_bad_request_gets_an_oauth_error_and_a_clients_name_is_escaped() {
    let (gateway, _backend) = start().await;
    let long_name = format!("client_id={}", "a".repeat(65));
    for (endpoint, form, expected) in [
        ("device", "", "invalid_request"),
        ("device", &long_name, "invalid_request"),
        ("device", "client_id=a%0Ab", "invalid_request"),
        ("device", "client_id=a&client_id=b", "invalid_request"),
        ("device", "client_id=a&scope=a*b", "invalid_scope"),
        ("token", "grant_type=password", "unsupported_grant_type"),
        ("token", "grant_type=refresh_token&refresh_token=dwr_unknown", "invalid_grant"),
        ("revoke", "", "invalid_request"),
    ] {
        let request = gateway.post(&format!("/_auth/oauth/{endpoint}"));
        let reply = request.header("content-type", "application/x-www-form-urlencoded").body(form).await;
        assert_eq!(error(reply), expected, "{endpoint}: {form}");
    }
    gateway.post("/_auth/oauth/revoke").form(&[("token", "unknown")]).await.expect(200);

    let opened = gateway.post("/_auth/oauth/device").form(&[("client_id", "<i>trusted</i>")]).await.expect(200);
    let page = gateway.signed_in(ADMIN).await.visit(&opened.string("verification_uri_complete")).await.text();
    assert!(page.contains("trusted") && !page.contains("<i>"), "{page}");
}

#[tokio::test]
async fn a_flow_moves_between_replicas_and_gives_one_pair_which_either_can_revoke() {
    let nats = Nats::start().await;
    let config = format!("public_url = \"http://app.test\"\n{}{LOCAL}", nats.config());
    let (a, b) = (Gateway::start(&config).await, Gateway::start(&config).await);
    let flow = Flow::open(&a, "").await;
    flow.answer(&b.signed_in(ADMIN).await, "allow").await.expect(200);

    let replies = join_all([&a, &b, &a, &b].map(|replica| flow.poll(replica))).await;
    let (pairs, refusals): (Vec<_>, Vec<_>) = replies.into_iter().partition(|reply| reply.status == 200);
    assert_eq!(refusals.into_iter().map(error).collect::<Vec<_>>(), ["invalid_grant"; 3]);

    let pair = refresh(&b, &pairs[0]).await.expect(200);
    let access = pair.string("access_token");
    a.get("/_auth/user").bearer(&access).await.expect(200);
    b.post("/_auth/oauth/revoke").form(&[("token", &access)]).await.expect(200);
    eventually("the other replica refuses it", async || a.get("/_auth/user").bearer(&access).await.status == 401).await;
    assert_eq!(error(refresh(&a, &pair).await), "invalid_grant");
}

#[tokio::test]
async fn a_terminal_outlasts_its_providers_outage_and_is_out_when_the_provider_removes_its_user() {
    let site = Site::start("session.token_lifetime = \"2s\"", EVERYONE).await;
    let pair = approved_pair(&site.gateway, &site.sign_in("alice").await, "").await;

    site.oidc.down().await;
    sleep(3.0).await;
    refresh(&site.gateway, &pair).await.expect_problem(503, "provider_unavailable");
    site.oidc.up().await;
    let pair = refresh(&site.gateway, &pair).await.expect(200);

    site.oidc.account("alice", json!(null)).await;
    sleep(3.0).await;
    assert_eq!(error(refresh(&site.gateway, &pair).await), "invalid_grant");
    site.gateway.get("/").bearer(&pair.string("access_token")).await.expect(401);
}

#[tokio::test]
async fn with_no_offline_grant_a_terminal_outlives_the_browser_that_let_it_in_only_until_confirm_within() {
    let site = Site::start("", &format!("{EVERYONE}{NOT_OFFLINE}confirm_within = \"6s\"")).await;
    let browser = site.sign_in("alice").await;
    let pair = approved_pair(&site.gateway, &browser, "").await;

    browser.delete("/_auth/session").header("sec-fetch-site", "same-origin").await.expect(204);
    let pair = refresh(&site.gateway, &pair).await.expect(200);

    sleep(7.0).await;
    assert_eq!(error(refresh(&site.gateway, &pair).await), "invalid_grant");
}
