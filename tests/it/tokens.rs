//! Personal access tokens.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::support::{ADMIN, Backend, Gateway, LOCAL, Nats, Reply, Socket, eventually, wait_for};

const ROUTES: &str = r#"
[roles]
analyst = ["reports:read"]

[[routes]]
path = "/reports/*"
upstream = "app"
permission = "reports:read"

[[routes]]
path = "/browsers/*"
upstream = "app"
allow = ["session"]

[[routes]]
path = "/public/*"
upstream = "app"
allow = ["anyone"]

[[routes]]
upstream = "app"
"#;

fn config(backend: &Backend) -> String {
    format!("{LOCAL}{}\n{ROUTES}", backend.upstream())
}

async fn start() -> (Gateway, Backend) {
    let backend = Backend::start().await;
    (Gateway::start(&config(&backend)).await, backend)
}

async fn create(gateway: &Gateway, credential: &str, body: Value) -> Reply {
    gateway.post("/_auth/tokens").bearer(credential).json(&body).await
}

async fn list(gateway: &Gateway, credential: &str) -> Vec<Value> {
    gateway.get("/_auth/tokens").bearer(credential).await.expect(200).json()["tokens"].as_array().unwrap().clone()
}

async fn revoke(gateway: &Gateway, credential: &str, id: &str) -> Reply {
    gateway.delete(&format!("/_auth/tokens/{id}")).bearer(credential).await
}

fn time(value: &Value) -> SystemTime {
    humantime::parse_rfc3339(value.as_str().unwrap_or_else(|| panic!("{value} is not a time"))).unwrap()
}

#[tokio::test]
async fn a_token_works_in_either_header_and_never_reaches_the_backend() {
    let (gateway, _backend) = start().await;
    let (id, token) = gateway.personal_token(ADMIN, &["app:read", "reports:*"]).await;
    assert!(token.starts_with("dw_") && token.len() >= 3 + 43, "{token}");
    for (header, value) in [
        ("authorization", format!("Bearer {token}")),
        ("authorization", format!("bearer {token}")),
        ("x-api-key", token),
    ] {
        let echo = gateway.get("/").header(header, value).await.echo();
        assert_eq!(echo.header("x-forwarded-user"), Some(ADMIN));
        assert_eq!(echo.header("x-forwarded-auth-method"), Some("token"));
        assert_eq!(echo.header("x-forwarded-scopes"), Some("app:read reports:*"));
        assert_eq!(echo.header("x-forwarded-token-id"), Some(&*id));
        assert_eq!(echo.header(header), None);
    }
}

#[tokio::test]
async fn two_header_credentials_are_a_400_but_a_backends_own_api_key_passes() {
    let (gateway, _backend) = start().await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    gateway.get("/").bearer(&token).header("x-api-key", &token).await.expect_problem(400, "bad_request");
    gateway.get("/").bearer(&token).bearer(&token).await.expect_problem(400, "bad_request");
    let echo = gateway.get("/").bearer(&token).header("x-api-key", "the-backends-own").await.echo();
    assert_eq!(echo.header("x-api-key"), Some("the-backends-own"));
}

#[tokio::test]
async fn a_wrong_token_is_a_401_even_with_a_good_cookie_or_on_a_public_route() {
    let (gateway, backend) = start().await;
    let (id, token) = gateway.personal_token(ADMIN, &["*"]).await;
    let browser = gateway.signed_in(ADMIN).await;
    let (cut, middle) = (&token[..token.len() - 1], token.len() / 2);
    let mut altered = token.clone();
    altered.replace_range(middle..=middle, if &token[middle..=middle] == "a" { "b" } else { "a" });
    for wrong in ["dw_", "dw_é", "dw_*.>", cut, &altered, &format!("{token}A"), &format!("dw_{id}")] {
        for path in ["/", "/public/x"] {
            browser.get(path).bearer(wrong).await.expect_problem(401, "auth_invalid");
            browser.get(path).header("x-api-key", wrong).await.expect_problem(401, "auth_invalid");
        }
    }
    assert_eq!(backend.hits(), 0);
}

#[tokio::test]
async fn a_token_is_shown_once_and_is_in_no_list_log_or_file() {
    let (gateway, _backend) = start().await;
    let access = gateway.access_token(ADMIN).await;
    let created = create(&gateway, &access, json!({"name": "Zoë's deploy", "scopes": ["app:read"]})).await.expect(201);
    assert!(created.header("cache-control").unwrap().contains("no-store"));
    gateway.get("/").bearer(&created.string("token")).await.expect(200);

    let [listed] = &list(&gateway, &access).await[..] else { panic!("not one token") };
    assert_eq!(listed["id"], created.string("id"));
    assert_eq!((&listed["name"], &listed["scopes"]), (&json!("Zoë's deploy"), &json!(["app:read"])));
    gateway.stop().await;
    let stored = std::fs::read(gateway.dir().join("data/doorward.redb")).unwrap();
    for place in [listed.to_string(), gateway.stderr(), String::from_utf8_lossy(&stored).into()] {
        assert!(!place.contains(&created.string("token")[3..]));
    }
}

#[tokio::test]
async fn a_bad_request_for_a_token_is_a_400_and_creates_nothing() {
    let (gateway, _backend) = start().await;
    let access = gateway.access_token(ADMIN).await;
    let lasting = |expires_in: Value| json!({"name": "x", "scopes": ["*"], "expires_in": expires_in});
    for body in [
        json!([]),
        json!({"name": "x"}),
        json!({"scopes": ["*"]}),
        json!({"name": "", "scopes": ["*"]}),
        json!({"name": "x".repeat(5000), "scopes": ["*"]}),
        json!({"name": "x", "scopes": "*"}),
        json!({"name": "x", "scopes": [""]}),
        json!({"name": "x", "scopes": ["app:read app:write"]}),
        json!({"name": "x", "scopes": ["app:read\r\nx-admin: 1"]}),
        json!({"name": "x", "scopes": ["*:read"]}),
        json!({"name": "x", "scopes": (0..5000).map(|n| format!("app:{n}")).collect::<Vec<_>>()}),
        json!({"name": "x", "scopes": ["*"], "expires": 60}),
        lasting(json!(0)),
        lasting(json!(-1)),
        lasting(json!("soon")),
        lasting(json!(u64::MAX)),
    ] {
        let reply = create(&gateway, &access, body.clone()).await;
        assert_eq!(reply.status, 400, "{:.100}: {reply:?}", body.to_string());
        reply.expect_problem(400, "bad_request");
    }
    assert_eq!(list(&gateway, &access).await, [] as [Value; 0]);
    gateway.post("/_auth/tokens").json(&lasting(json!(60))).await.expect_problem(401, "auth_required");
}

#[tokio::test]
async fn scopes_are_checked_on_every_request_however_warm_the_cache() {
    let (gateway, _backend) = start().await;
    let requests =
        [("GET", "/"), ("POST", "/"), ("GET", "/reports/1"), ("GET", "/_auth/user"), ("GET", "/_auth/tokens")];
    for (scopes, allowed) in [
        (&["*"][..], [true, true, true, true, true]),
        (&["app:read"], [true, false, false, false, false]),
        (&["app:*"], [true, true, false, false, false]),
        (&["app:write", "reports:read"], [false, true, true, false, false]),
        (&["account:read", "tokens:read"], [false, false, false, true, true]),
        (&["app", "App:read", "reports:read:all"], [false; 5]),
        (&[], [false; 5]),
    ] {
        let (_, token) = gateway.personal_token(ADMIN, scopes).await;
        for ((method, path), allowed) in requests.iter().zip(allowed).cycle().take(2 * requests.len()) {
            let reply = gateway.request(method, path).bearer(&token).await;
            assert_eq!(reply.status == 200, allowed, "{scopes:?} on {method} {path}: {reply:?}");
            if !allowed {
                reply.expect_problem(403, "insufficient_scope");
            }
        }
    }
}

#[tokio::test]
async fn scopes_add_nothing_to_roles_or_to_what_a_route_allows() {
    let (gateway, _backend) = start().await;
    gateway.add_user("ada", &["analyst"]).await;
    gateway.add_user("bob", &[]).await;
    let (_, ada) = gateway.personal_token("ada", &["*"]).await;
    let (_, bob) = gateway.personal_token("bob", &["*"]).await;
    gateway.get("/reports/1").bearer(&ada).await.expect(200);
    gateway.get("/reports/1").bearer(&bob).await.expect_problem(403, "auth_forbidden");
    gateway.post("/_auth/users").bearer(&bob).json(&json!({"username": "eve"})).await.expect(403);
    let reply = gateway.get("/browsers/x").bearer(&ada).await;
    assert!(matches!(reply.status, 401 | 403), "{reply:?}");
}

#[tokio::test]
async fn a_token_creates_no_token_wider_or_longer_lived_than_itself() {
    let (gateway, _backend) = start().await;
    let access = gateway.access_token(ADMIN).await;
    let body = json!({"name": "parent", "scopes": ["tokens:write", "reports:*", "app:read"], "expires_in": "1h"});
    let parent = create(&gateway, &access, body).await.expect(201).string("token");
    let child = async |scopes: Value, expires_in: Value| {
        create(&gateway, &parent, json!({"name": "child", "scopes": scopes, "expires_in": expires_in})).await
    };
    for wider in [json!(["*"]), json!(["app:*"]), json!(["app:read", "app:write"]), json!(["reports"])] {
        child(wider, json!(60)).await.expect(403);
    }
    child(json!(["reports:read", "reports:eu:*"]), json!(60)).await.expect(201);
    child(json!(["app:read"]), json!("2h")).await.expect(403);
    // With no lifetime asked for, it may be refused or get its parent's; the list below shows which exist.
    child(json!(["app:read"]), json!(null)).await;

    let tokens = list(&gateway, &access).await;
    let limit = time(&tokens.iter().find(|token| token["name"] == "parent").unwrap()["expires_at"]);
    assert!(tokens.len() >= 2 && tokens.iter().all(|token| time(&token["expires_at"]) <= limit), "{tokens:?}");

    let (_, reader) = gateway.personal_token(ADMIN, &["app:read", "tokens:read"]).await;
    let same = json!({"name": "copy", "scopes": ["app:read"]});
    create(&gateway, &reader, same).await.expect_problem(403, "insufficient_scope");
}

#[tokio::test]
async fn a_token_stops_at_its_expiry_given_in_seconds_or_as_a_duration() {
    let (gateway, _backend) = start().await;
    let access = gateway.access_token(ADMIN).await;
    create(&gateway, &access, json!({"name": "month", "scopes": ["*"], "expires_in": "30d"})).await.expect(201);
    let month = &list(&gateway, &access).await[0];
    let lifetime = time(&month["expires_at"]).duration_since(time(&month["created_at"])).unwrap();
    assert_eq!(lifetime, Duration::from_secs(30 * 86_400));

    let brief = create(&gateway, &access, json!({"name": "brief", "scopes": ["*"], "expires_in": 4})).await.expect(201);
    let end = SystemTime::now() + Duration::from_secs(4);
    gateway.get("/").bearer(&brief.string("token")).await.expect(200);
    eventually("the time has come", async || SystemTime::now() > end).await;
    gateway.get("/").bearer(&brief.string("token")).await.expect(401);
}

#[tokio::test]
async fn the_first_use_is_recorded_and_further_ones_within_a_minute_write_nothing() {
    let (nats, backend) = (Nats::start().await, Backend::start().await);
    let gateway = Gateway::start(&(nats.config() + &config(&backend))).await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    let access = gateway.access_token(ADMIN).await;
    let last_use = async || list(&gateway, &access).await[0]["last_used_at"].clone();
    assert_eq!(last_use().await, Value::Null);

    let before = SystemTime::now() - Duration::from_secs(1);
    gateway.get("/").bearer(&token).await.expect(200);
    let first = wait_for("the use is recorded", async || Some(last_use().await).filter(Value::is_string)).await;
    assert!((before..=SystemTime::now()).contains(&time(&first)), "{first}");

    eventually("two seconds of use have passed", async || {
        gateway.get("/").bearer(&token).await.expect(200);
        time(&first).elapsed().unwrap() > Duration::from_secs(3)
    })
    .await;
    assert_eq!(last_use().await, first);
}

#[tokio::test]
async fn revoking_holds_at_once_and_only_the_owner_can_see_or_do_it() {
    let (gateway, _backend) = start().await;
    gateway.add_user("ada", &[]).await;
    gateway.add_user("bob", &[]).await;
    let (id, token) = gateway.personal_token("ada", &["*"]).await;
    let (_, other) = gateway.personal_token("ada", &["*"]).await;
    let (ada, bob) = (gateway.access_token("ada").await, gateway.access_token("bob").await);

    assert_eq!(list(&gateway, &bob).await.len(), 0);
    for id in [&*id, "unknown", "*", "%3E"] {
        revoke(&gateway, &bob, id).await.expect_problem(404, "not_found");
    }
    gateway.get("/").bearer(&token).await.expect(200);

    revoke(&gateway, &ada, &id).await.expect(204);
    gateway.get("/").bearer(&token).await.expect_problem(401, "auth_invalid");
    gateway.get("/").bearer(&other).await.expect(200);
    assert_eq!(list(&gateway, &ada).await.len(), 1);
    revoke(&gateway, &ada, &id).await.expect_problem(404, "not_found");
}

#[tokio::test]
async fn a_revoked_token_ends_its_open_websocket_and_no_other() {
    let (gateway, _backend) = start().await;
    let (id, token) = gateway.personal_token(ADMIN, &["app:write"]).await;
    let (_, other) = gateway.personal_token(ADMIN, &["app:write"]).await;
    let (_, reader) = gateway.personal_token(ADMIN, &["app:read"]).await;
    let open = async |token: &str| Socket::open(gateway.port, "/ws", &[("x-api-key", token)]).await;
    assert_eq!(open(&reader).await.err(), Some(403));
    let (mut socket, mut bystander) = (open(&token).await.unwrap(), open(&other).await.unwrap());
    assert!(socket.echoes().await);

    revoke(&gateway, &gateway.access_token(ADMIN).await, &id).await.expect(204);
    socket.closed().await;
    assert!(bystander.echoes().await);
}

#[tokio::test]
async fn a_token_made_at_one_replica_works_at_the_other_until_it_is_revoked() {
    let (nats, backend) = (Nats::start().await, Backend::start().await);
    let config = format!("public_url = \"http://app.test\"\n{}{}", nats.config(), config(&backend));
    let (a, b) = (Gateway::start(&config).await, Gateway::start(&config).await);
    let (id, token) = a.personal_token(ADMIN, &["*"]).await;
    a.get("/").bearer(&token).await.expect(200);
    b.get("/").bearer(&token).await.expect(200);
    let mut socket = Socket::open(b.port, "/ws", &[("x-api-key", &token)]).await.unwrap();
    assert!(socket.echoes().await);

    revoke(&a, &a.access_token(ADMIN).await, &id).await.expect(204);
    a.get("/").bearer(&token).await.expect(401);
    socket.closed().await;
    eventually("the other replica refuses it", async || b.get("/").bearer(&token).await.status == 401).await;
    assert_eq!(list(&b, &b.access_token(ADMIN).await).await.len(), 0, "recording a use revived it");
}

#[tokio::test]
async fn tokens_and_revocations_survive_a_crash_and_a_sign_out() {
    let (mut gateway, _backend) = start().await;
    let access = gateway.access_token(ADMIN).await;
    let kept = create(&gateway, &access, json!({"name": "kept", "scopes": ["app:read"]})).await.string("token");
    let (id, revoked) = gateway.personal_token(ADMIN, &["*"]).await;
    revoke(&gateway, &access, &id).await.expect(204);
    gateway.delete("/_auth/session").bearer(&access).await.expect(204);

    gateway.restart().await;
    gateway.get("/").bearer(&kept).await.expect(200);
    gateway.post("/").bearer(&kept).await.expect(403);
    gateway.get("/").bearer(&revoked).await.expect(401);
}

#[tokio::test]
async fn a_user_has_at_most_500_tokens() {
    let (gateway, _backend) = start().await;
    let access = gateway.access_token(ADMIN).await;
    let make =
        async |number: u32| create(&gateway, &access, json!({"name": number.to_string(), "scopes": ["*"]})).await;
    for number in 0..500 {
        make(number).await.expect(201);
    }
    make(500).await.expect_problem(409, "conflict");
}
