//! Backends with a credential that only Doorward holds.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use http::Response;
use serde_json::{Value, json};

use super::local_callers::DISGUISES;
use super::{PROFILES, documented};
use crate::support::{
    ADMIN, Backend, Browser, COOKIE, EVERYONE, Gateway, LOCAL, PASSWORD, Peer, Reply, Site, free_port, full, wait_for,
};

const REPORTING_AUTH: &str = "Basic d2FyZWhvdXNlLXNlY3JldA";
const SANDBOX_KEY: &str = "the-sandbox-secret";
const MORE_ROUTES: &str = r#"
[[routes]]
path = "/reports/*"
profiles = ["reporting"]

[[routes]]
path = "/plain/*"
upstream = "warehouse"
"#;

/// The documented set-up, in which `ann` is an analyst. Its backends do not echo, so no answer may hold a credential.
struct Rig {
    gateway: Gateway,
    config: String,
    warehouse: Backend,
    scratch: Backend,
    warehouse_status: Arc<AtomicU16>,
    ann: String,
}

impl Rig {
    async fn start() -> Self {
        let warehouse_status = Arc::new(AtomicU16::new(200));
        let status = Arc::clone(&warehouse_status);
        let warehouse = Backend::with(move |_| {
            let answer = Response::builder().status(status.load(Ordering::SeqCst)).header("content-type", "text/plain");
            std::future::ready(answer.body(full("the warehouse answers")).unwrap())
        })
        .await;
        let scratch = Backend::with(async |_| Response::new(full("scratch answers"))).await;
        let config = documented(PROFILES, &[&warehouse, &scratch]) + MORE_ROUTES + LOCAL;
        let gateway = Gateway::new(&config).env("REPORTING_AUTH", REPORTING_AUTH).env("SANDBOX_KEY", SANDBOX_KEY);
        let gateway = gateway.started().await;
        let ann = gateway.add_user("ann", &["analyst"]).await;
        Self { gateway, config, warehouse, scratch, warehouse_status, ann }
    }

    async fn by_name(&self, profile: &str) -> Reply {
        self.gateway.post("/_auth/session").json(&json!({ "profile": profile })).await
    }

    async fn sessions_of_ann(&self) -> usize {
        let admin = self.gateway.access_token(ADMIN).await;
        let list = self.gateway.get(&format!("/_auth/sessions?user={}", self.ann)).bearer(&admin).await;
        list.expect(200).json()["sessions"].as_array().unwrap().len()
    }
}

async fn sign_in(gateway: &Gateway, username: &str, profile: &str) -> Reply {
    let body = json!({ "username": username, "password": PASSWORD, "profile": profile });
    gateway.post("/_auth/session").json(&body).await
}

async fn refresh(gateway: &Gateway, pair: &Reply) -> Reply {
    gateway.post("/_auth/session/refresh").json(&json!({ "refresh_token": pair.string("refresh_token") })).await
}

fn payload(jwt: &str) -> Value {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(jwt.split('.').nth(1).unwrap()).unwrap()).unwrap()
}

fn claims(pair: &Reply) -> Value {
    payload(&pair.string("access_token"))
}

#[tokio::test]
async fn the_default_roles_bind_a_user_with_a_profile_and_not_a_session_with_no_user() {
    let mut rig = Rig::start().await;
    let ann = sign_in(&rig.gateway, "ann", "reporting").await.string("access_token");
    let tool = rig.by_name("sandbox").await.string("access_token");
    rig.gateway.get("/db/rows").bearer(&ann).await.expect(200);

    rig.gateway.configure(&format!("{}\n[access]\ndefault_roles = ['admin']", rig.config));
    rig.gateway.reload().await;

    rig.gateway.get("/db/rows").bearer(&ann).await.expect(403);
    rig.gateway.get("/db/rows").bearer(&tool).await.expect(200);
    rig.gateway.get("/plain/a").bearer(&tool).await.expect(403);
}

#[tokio::test]
async fn anyone_can_list_the_names_and_nothing_else() {
    let rig = Rig::start().await;

    let list = rig.gateway.get("/_auth/profiles").await.expect(200);

    assert_eq!(list.json(), json!({ "profiles": ["reporting", "sandbox"] }));
}

#[tokio::test]
async fn a_session_goes_to_its_own_profiles_backend_with_a_credential_that_the_client_cannot_override() {
    let Rig { gateway, warehouse, scratch, .. } = &Rig::start().await;
    let pair = sign_in(gateway, "ann", "reporting").await.expect(200);
    let probe = warehouse.last();
    assert_eq!((&*probe.method, &*probe.target), ("GET", "/health"));
    assert_eq!(probe.header("authorization"), Some(REPORTING_AUTH));
    let pair = refresh(gateway, &pair).await.expect(200);
    assert_eq!(claims(&pair)["profile"], "reporting");
    let ann = pair.string("access_token");

    gateway.get("/db/rows").bearer(&ann).header("connection", "authorization").await.expect(200);
    let seen = warehouse.last();
    assert_eq!((&*seen.target, seen.header("authorization")), ("/db/rows", Some(REPORTING_AUTH)));
    assert_eq!((seen.header("x-forwarded-user"), scratch.hits()), (Some("ann"), 0));

    let tool = gateway.post("/_auth/session").json(&json!({ "profile": "sandbox" })).await.string("access_token");
    let request = gateway.get("/db/rows").bearer(&tool).header("x-api-key", "mine").header("x-api-key", "also mine");
    request.header("x_api_key", "mine too").await.expect(200);
    let seen = scratch.last();
    assert_eq!((seen.header("x-api-key"), seen.header("authorization")), (Some(SANDBOX_KEY), None));
    assert_eq!(seen.header("x_api_key"), None);

    gateway.get("/plain/page").bearer(&ann).await.expect(200);
    assert_eq!(warehouse.last().header("authorization"), None, "a route without `profiles` adds nothing");
}

#[tokio::test]
async fn a_header_of_any_name_cannot_be_overridden_in_another_spelling() {
    let backend = Backend::start().await;
    let profile = "[profiles.db]\nupstream = \"app\"\nheaders = { X-Db-Login = \"ours\" }\n";
    let config = format!("{LOCAL}{}{profile}[[routes]]\nprofiles = [\"db\"]", backend.upstream());
    let gateway = Gateway::start(&config).await;
    let access = sign_in(&gateway, ADMIN, "db").await.expect(200).string("access_token");

    // CGI, WSGI and PHP read `_` and `-` alike.
    let request = gateway.get("/").bearer(&access).header("x-db-login", "mine").header("x_db_login", "mine");
    let seen = request.header("connection", "x-db-login").await.echo();

    assert_eq!((seen.header("x-db-login"), seen.header("x_db_login")), (Some("ours"), None));
}

#[tokio::test]
async fn no_session_is_made_unless_the_profile_exists_the_user_may_have_it_and_its_probe_succeeds() {
    let rig = Rig::start().await;
    let gateway = &rig.gateway;
    gateway.add_user("bob", &[]).await;

    sign_in(gateway, "ann", "payroll").await.expect_problem(400, "bad_request");
    sign_in(gateway, "bob", "reporting").await.expect_problem(403, "auth_forbidden");
    sign_in(gateway, "ann", "sandbox").await.expect_problem(403, "auth_forbidden");
    sign_in(gateway, "nobody", "reporting").await.expect_problem(401, "auth_invalid");
    assert_eq!(rig.warehouse.hits(), 0, "only someone who may have the profile sets off its probe");
    for status in [302, 401, 500] {
        rig.warehouse_status.store(status, Ordering::SeqCst);
        sign_in(gateway, "ann", "reporting").await.expect_problem(502, "upstream_unavailable");
    }
    assert_eq!(rig.sessions_of_ann().await, 0);

    rig.warehouse_status.store(204, Ordering::SeqCst);
    sign_in(gateway, "ann", "reporting").await.expect(200);
    assert_eq!(rig.sessions_of_ann().await, 1);
}

#[tokio::test]
async fn a_profiles_route_refuses_other_credentials_and_a_user_who_has_lost_the_role() {
    let Rig { gateway, warehouse, ann, .. } = &Rig::start().await;
    let bound = sign_in(gateway, "ann", "reporting").await.expect(200).string("access_token");
    gateway.get("/db/rows").bearer(&bound).await.expect(200);
    let hits = warehouse.hits();

    gateway.get("/db/rows").await.expect_problem(401, "auth_required");
    let made = gateway.post("/_auth/tokens").bearer(&bound).json(&json!({ "name": "script", "scopes": ["*"] })).await;
    for other in [gateway.access_token("ann").await, made.expect(201).string("token")] {
        gateway.get("/db/rows").bearer(&other).await.expect_problem(403, "auth_forbidden");
    }
    let demote = gateway.request("PATCH", &format!("/_auth/users/{ann}")).json(&json!({ "roles": [] }));
    demote.bearer(&gateway.access_token(ADMIN).await).await.expect(200);
    gateway.get("/db/rows").bearer(&bound).await.expect_problem(403, "auth_forbidden");

    assert_eq!(warehouse.hits(), hits);
}

#[tokio::test]
async fn the_credential_reaches_no_client_and_no_log() {
    let rig = Rig::start().await;
    let gateway = &rig.gateway;
    let pair = sign_in(gateway, "ann", "reporting").await.expect(200);
    let (ann, admin) = (pair.string("access_token"), gateway.access_token(ADMIN).await);
    let mut shown = format!("{pair:?}{}{}", claims(&pair), claims(&rig.by_name("sandbox").await));

    for (path, token) in [("/db/rows", &ann), ("/_auth/session", &ann), ("/_auth/user", &ann), ("/_auth/audit", &admin)]
    {
        let reply = gateway.get(path).bearer(token).await.expect(200);
        shown += &format!("{:?}{}", reply.headers, reply.text());
    }
    shown += &gateway.get("/_auth/login?profile=reporting").navigation().await.expect(200).text();
    rig.warehouse_status.store(401, Ordering::SeqCst);
    shown += &sign_in(gateway, "ann", "reporting").await.expect(502).text();
    gateway.stop().await;
    shown += &format!("{}{}{:?}", gateway.stdout(), gateway.stderr(), gateway.run(&["check"]).await);

    assert!(shown.contains("the probe /health answered 401"), "{shown}");
    for secret in [REPORTING_AUTH.trim_start_matches("Basic "), SANDBOX_KEY] {
        assert!(!shown.contains(secret), "{shown}");
    }
}

#[tokio::test]
async fn chromium_signs_in_to_a_profile_with_the_password_form_or_with_no_account() {
    let (rig, browser) = (Rig::start().await, Browser::start().await);

    let tab = browser.open(&rig.gateway.url("/db/rows")).await;
    tab.submit(&[("username", "ann"), ("password", PASSWORD)]).await;
    assert_eq!(tab.shows("the warehouse answers").await.url, rig.gateway.url("/db/rows"));
    assert_eq!(rig.warehouse.last().header("authorization"), Some(REPORTING_AUTH));

    tab.goto(&rig.gateway.endpoint("/login?rd=/db/rows")).await;
    tab.click("sandbox").await;
    tab.click("Continue with no account").await;
    tab.shows("scratch answers").await;
    let seen = rig.scratch.last();
    assert_eq!((seen.header("x-api-key"), seen.header("x-forwarded-user")), (Some(SANDBOX_KEY), None));
}

#[tokio::test]
async fn the_password_form_sets_no_cookie_for_a_profile_that_the_user_may_not_have() {
    let rig = Rig::start().await;
    rig.gateway.add_user("bob", &[]).await;
    let client = rig.gateway.client();

    let form = [("username", "bob"), ("password", PASSWORD), ("profile", "reporting"), ("rd", "/db/rows")];
    let page = client.post("/_auth/login").navigation().header("sec-fetch-site", "same-origin").form(&form).await;

    assert!(page.expect(403).text().contains("may not use the profile reporting"));
    assert_eq!(client.cookie(COOKIE), None);
}

#[tokio::test]
async fn a_profile_chosen_before_an_oauth_sign_in_is_checked_and_bound_after_it() {
    let rest = r#"roles = { analyst = ["data"] }
[roles]
analyst = ["reports:read"]
[profiles.reporting]
upstream = "app"
headers = { X-Db-Login = "ours" }
probe = "/health"
roles = ["analyst"]
[[routes]]
profiles = ["reporting"]
"#;
    let site = Site::start("", &format!("{EVERYONE}{rest}")).await;
    site.oidc.account("alice", json!({ "groups": ["data"] })).await;
    let (alice, bob) = (site.gateway.client(), site.gateway.client());
    let page = alice.navigate("/rows").await.expect(200).text();
    let link = page.split('"').find(|text| text.starts_with("/_auth/login/company")).unwrap();
    let link = link.replace("&#38;", "&").replace("&amp;", "&");

    site.oidc.sign_in(&bob, &link, "bob").await.expect(403);
    assert_eq!((bob.cookie(COOKIE), site.backend.hits()), (None, 0));

    let seen = site.oidc.sign_in(&alice, &link, "alice").await.echo();
    assert_eq!((&*seen.target, seen.header("x-db-login")), ("/rows", Some("ours")));
    assert_eq!((seen.header("x-forwarded-user"), site.backend.hits()), (Some("company:alice"), 2));
}

#[tokio::test]
async fn a_session_from_a_name_alone_has_no_user_and_is_good_only_for_its_routes_refresh_and_logout() {
    let rig = Rig::start().await;
    let gateway = &rig.gateway;
    let (pair, other) = (rig.by_name("sandbox").await.expect(200), rig.by_name("sandbox").await.expect(200));
    let access = pair.string("access_token");
    assert_eq!(claims(&pair)["profile"], "sandbox");

    gateway.get("/db/rows").bearer(&access).await.expect(200);
    let seen = rig.scratch.last();
    assert_eq!((seen.header("x-forwarded-user"), seen.header("x-forwarded-roles")), (None, None));

    let token = json!({ "name": "script", "scopes": ["*"] });
    gateway.post("/_auth/tokens").bearer(&access).json(&token).await.expect(403);
    for (method, path) in [
        ("GET", "/reports/today"),
        ("GET", "/plain/page"),
        ("GET", "/_auth/user"),
        ("GET", "/_auth/sessions"),
        ("GET", "/_auth/tokens"),
        ("GET", "/_auth/users"),
        ("PUT", "/_auth/session/key"),
        ("DELETE", &format!("/_auth/sessions/{}", claims(&other)["sid"].as_str().unwrap())),
    ] {
        gateway.request(method, path).bearer(&access).await.expect_problem(403, "auth_forbidden");
    }
    assert_eq!(rig.warehouse.hits(), 0);

    let pair = refresh(gateway, &pair).await.expect(200);
    let access = pair.string("access_token");
    gateway.get("/db/rows").bearer(&access).await.expect(200);
    gateway.delete("/_auth/session").bearer(&access).await.expect(204);
    gateway.get("/db/rows").bearer(&access).await.expect(401);
    refresh(gateway, &pair).await.expect(401);
    gateway.get("/db/rows").bearer(&other.string("access_token")).await.expect(200);
}

#[tokio::test]
async fn a_name_alone_is_enough_only_from_the_profiles_networks_and_when_truly_local() {
    let mut rig = Rig::start().await;
    let pair = rig.by_name("sandbox").await.expect(200);
    rig.by_name("reporting").await.expect(401);

    for (name, value) in DISGUISES {
        let request = rig.gateway.post("/_auth/session").header(name, value);
        let reply = request.json(&json!({ "profile": "sandbox" })).await;
        assert!(matches!(reply.status, 401 | 403), "{name}: {value}: {reply:?}");
    }

    rig.gateway.configure(&rig.config.replace("127.0.0.0/8", "192.0.2.0/24"));
    rig.gateway.restart().await;
    rig.by_name("sandbox").await.expect(401);
    assert!(!rig.gateway.get("/_auth/login?profile=sandbox").await.expect(200).text().contains("no account"));

    rig.gateway.configure(&rig.config.replace("networks =", "# networks ="));
    rig.gateway.restart().await;
    rig.gateway.get("/db/rows").bearer(&pair.string("access_token")).await.expect(401);
}

#[tokio::test]
async fn the_assertion_names_the_profile_and_has_no_subject_without_a_user() {
    let backend = Backend::start().await;
    let rest = "jwt_header = \"X-Assertion\"\n[profiles.db]\nupstream = \"app\"\nnetworks = [\"127.0.0.0/8\"]\n";
    let gateway = Gateway::start(&format!("{LOCAL}{}{rest}[[routes]]\nprofiles = [\"db\"]", backend.upstream())).await;
    let pair = gateway.post("/_auth/session").json(&json!({ "profile": "db" })).await.expect(200);

    let seen = gateway.get("/").bearer(&pair.string("access_token")).await.echo();

    let claims = payload(seen.header("x-assertion").unwrap());
    assert_eq!((&claims["profile"], claims.get("sub")), (&json!("db"), None));
}

#[tokio::test]
async fn a_grpc_client_reaches_the_backend_refreshes_after_expiry_and_is_refused_after_logout() {
    let (port, mut gateway) = (free_port(), Gateway::unconfigured());
    let grpc = Peer::start("grpc-echo.js", &json!({ "port": port, "gatewayPort": gateway.port }), &[]).await;
    gateway.configure(&format!(
        r#"session.token_lifetime = "5s"
{LOCAL}
[upstreams.db]
servers = ["h2c://127.0.0.1:{port}"]
[profiles.db]
upstream = "db"
headers = {{ Authorization = "{REPORTING_AUTH}" }}
[[routes]]
path = "/test.Echo/*"
profiles = ["db"]"#
    ));
    gateway.restart().await;
    let say =
        async |pair: &Reply| grpc.call("say", json!({ "token": pair.string("access_token"), "text": "hi" })).await;

    let first = sign_in(&gateway, ADMIN, "db").await.expect(200);
    let answer = say(&first).await;
    assert_eq!((&answer["status"], &answer["said"]), (&json!("OK"), &json!("hi")));
    assert_eq!(answer["metadata"]["authorization"], json!([REPORTING_AUTH]));
    assert_eq!(answer["metadata"]["x-forwarded-user"], json!([ADMIN]));

    let expired = wait_for("the token expires", async || Some(say(&first).await).filter(|own| own["status"] != "OK"));
    assert_eq!(expired.await["status"], "UNAUTHENTICATED");

    let second = refresh(&gateway, &first).await.expect(200);
    assert_eq!(say(&second).await["metadata"]["authorization"], json!([REPORTING_AUTH]));

    gateway.delete("/_auth/session").bearer(&second.string("access_token")).await.expect(204);
    assert_eq!(say(&second).await["status"], "UNAUTHENTICATED");
    refresh(&gateway, &second).await.expect(401);
}

#[tokio::test]
async fn the_form_for_an_expired_password_keeps_the_chosen_profile() {
    use crate::support::{ADMIN, Browser, LOCAL, PASSWORD, sleep};
    let gateway = Gateway::start(&format!("{LOCAL}password_lifetime = '1s'\n[profiles.ops]\nupstream = 'app'")).await;
    let browser = Browser::start().await;
    sleep(1.0).await;

    let tab = browser.open(&gateway.endpoint("/login?profile=ops&rd=/_auth/session")).await;
    tab.submit(&[("username", ADMIN), ("password", PASSWORD)]).await;
    tab.shows("Choose a new password").await;
    tab.submit(&[("password", PASSWORD), ("new", "another good one")]).await;

    tab.shows(r#""profile":"ops""#).await;
}
