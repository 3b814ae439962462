//! Password accounts and the token pairs of `POST /session`.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::support::{ADMIN, Gateway, LOCAL, Nats, PASSWORD, Reply, eventually, raw, sleep, wait_for};

/// `settings` are top-level keys.
async fn start(settings: &str) -> Gateway {
    Gateway::start(&format!("{settings}\n{LOCAL}[roles]\nanalyst = [\"reports:read\"]")).await
}

async fn replicas(nats: &Nats, settings: &str) -> (Gateway, Gateway) {
    let settings = format!("public_url = \"http://app.test\"\n{}{settings}", nats.config());
    (start(&settings).await, start(&settings).await)
}

async fn sign_in(gateway: &Gateway, username: &str, password: &str) -> Reply {
    gateway.post("/_auth/session").json(&json!({"username": username, "password": password})).await
}

async fn refresh(gateway: &Gateway, token: &str) -> Reply {
    gateway.post("/_auth/session/refresh").json(&json!({"refresh_token": token})).await
}

async fn user(gateway: &Gateway, access: &str) -> Reply {
    gateway.get("/_auth/user").bearer(access).await
}

async fn create_user(gateway: &Gateway, body: Value) -> Reply {
    gateway.post("/_auth/users").bearer(&gateway.access_token(ADMIN).await).json(&body).await
}

async fn session_ids(gateway: &Gateway, access: &str) -> Vec<String> {
    let listed = gateway.get("/_auth/sessions").bearer(access).await.expect(200).json();
    listed["sessions"].as_array().unwrap().iter().map(|session| session["id"].as_str().unwrap().into()).collect()
}

#[tokio::test]
async fn a_password_gives_a_token_pair_that_passes_as_a_session() {
    let gateway = start("").await;
    let pair = sign_in(&gateway, ADMIN, PASSWORD).await.expect(200);
    assert_eq!(pair.string("token_type"), "Bearer");
    assert!((1790..=1800).contains(&pair.json()["expires_in"].as_u64().unwrap()), "{pair:?}");
    assert!(pair.header("cache-control").unwrap().contains("no-store"));
    assert_eq!(pair.header("set-cookie"), None);

    let request = gateway.get("/").header("accept", "application/json").bearer(&pair.string("access_token"));
    let seen = &request.await.expect(200).json()["headers"];
    assert_eq!((&seen["x-forwarded-user"], &seen["x-forwarded-auth-method"]), (&json!(ADMIN), &json!("session")));
}

#[tokio::test]
async fn the_default_argon2_settings_work_for_a_crowd_and_for_hashes_made_under_other_settings() {
    let mut gateway = start("").await;
    gateway.configure(&LOCAL.replace("argon2 = { memory_mib = 1 }", ""));
    gateway.restart().await;
    gateway.add_user("ada", &[]).await;
    for reply in join_all((0..6).map(|_| sign_in(&gateway, "ada", PASSWORD))).await {
        reply.expect(200);
    }
    sign_in(&gateway, "ada", "not the password").await.expect(401);
}

#[tokio::test]
async fn an_access_token_expires_and_a_refresh_gives_a_new_pair() {
    let gateway = start("session.token_lifetime = \"3s\"").await;
    let (access, token) = gateway.token_pair(ADMIN).await;
    let refusal = async || Some(user(&gateway, &access).await).filter(|reply| reply.status != 200);
    wait_for("the access token expires", refusal).await.expect_problem(401, "auth_expired");
    let pair = refresh(&gateway, &token).await.expect(200);
    assert_ne!(pair.string("refresh_token"), token);
    user(&gateway, &pair.string("access_token")).await.expect(200);
    user(&gateway, &access).await.expect(401);
    refresh(&gateway, &pair.string("refresh_token")).await.expect(200);
}

#[tokio::test]
async fn one_refresh_token_used_many_times_within_the_grace_gives_one_pair_on_every_replica() {
    let nats = Nats::start().await;
    let (a, b) = replicas(&nats, "session.refresh_grace = \"1m\"").await;
    let (_, token) = a.token_pair(ADMIN).await;
    let mut replies = join_all([&a, &b].repeat(5).into_iter().map(|gateway| refresh(gateway, &token))).await;
    replies.push(refresh(&b, &token).await);
    let pair = |reply: Reply| (reply.string("access_token"), reply.expect(200).string("refresh_token"));
    let mut pairs: Vec<_> = replies.into_iter().map(pair).collect();
    pairs.dedup();
    assert_eq!(pairs.len(), 1, "{pairs:?}");
    user(&b, &pairs[0].0).await.expect(200);
    refresh(&a, &pairs[0].1).await.expect(200);
}

#[tokio::test]
async fn a_refresh_token_used_again_after_the_grace_ends_the_session() {
    let gateway = start("session.refresh_grace = \"1s\"").await;
    let bystander = gateway.access_token(ADMIN).await;
    for rotations in [1, 3] {
        let (_, first) = gateway.token_pair(ADMIN).await;
        let mut pair = refresh(&gateway, &first).await.expect(200);
        for _ in 1..rotations {
            pair = refresh(&gateway, &pair.string("refresh_token")).await.expect(200);
        }
        sleep(2.1).await;
        refresh(&gateway, &first).await.expect(401);
        user(&gateway, &pair.string("access_token")).await.expect(401);
        refresh(&gateway, &pair.string("refresh_token")).await.expect(401);
    }
    user(&gateway, &bystander).await.expect(200);
}

#[tokio::test]
async fn a_damaged_refresh_token_is_refused_and_leaves_the_session_alone() {
    let gateway = start("").await;
    let (_, token) = gateway.token_pair(ADMIN).await;
    let at = token.len() - 5;
    let mut altered = token.clone();
    altered.replace_range(at..=at, if &token[at..=at] == "a" { "b" } else { "a" });
    for wrong in ["", "é", &token[..at], &altered] {
        refresh(&gateway, wrong).await.expect_problem(401, "auth_invalid");
    }
    refresh(&gateway, &token).await.expect(200);
}

#[tokio::test]
async fn signing_out_ends_both_tokens_at_once() {
    let gateway = start("").await;
    let ((access, token), other) = (gateway.token_pair(ADMIN).await, gateway.access_token(ADMIN).await);
    gateway.get("/_auth/session").bearer(&access).await.expect(200);
    gateway.delete("/_auth/session").bearer(&access).await.expect(204);
    gateway.get("/").bearer(&access).await.expect(401);
    refresh(&gateway, &token).await.expect(401);
    user(&gateway, &other).await.expect(200);
}

#[tokio::test]
async fn a_user_lists_and_ends_their_own_sessions_and_no_one_elses() {
    let gateway = start("").await;
    gateway.add_user("ada", &[]).await;
    gateway.add_user("bob", &[]).await;
    let (ada, bob) = (gateway.access_token("ada").await, gateway.access_token("bob").await);
    let before = session_ids(&gateway, &ada).await;
    let browser = gateway.signed_in("ada").await;
    let after = session_ids(&gateway, &ada).await;
    assert_eq!((before.len(), after.len()), (1, 2));
    let id = after.iter().find(|id| !before.contains(id)).unwrap();
    gateway.get("/").header("cookie", format!("doorward_session={id}")).await.expect(401);

    let path = format!("/_auth/sessions/{id}");
    gateway.delete(&path).bearer(&bob).await.expect_problem(404, "not_found");
    browser.get("/").await.expect(200);
    gateway.delete(&path).bearer(&ada).await.expect(204);
    browser.get("/").await.expect(401);
    assert_eq!(session_ids(&gateway, &ada).await, before);
}

#[tokio::test]
async fn with_single_sessions_a_sign_in_ends_that_users_older_ones() {
    let gateway = start("session.single = true").await;
    gateway.add_user("ada", &[]).await;
    let admin = gateway.access_token(ADMIN).await;
    let browser = gateway.signed_in("ada").await;
    browser.get("/").await.expect(200);
    let (older, token) = gateway.token_pair("ada").await;
    browser.get("/").await.expect(401);
    let newer = gateway.access_token("ada").await;
    sign_in(&gateway, "ada", "not the password").await.expect(401);

    user(&gateway, &older).await.expect(401);
    refresh(&gateway, &token).await.expect(401);
    user(&gateway, &newer).await.expect(200);
    user(&gateway, &admin).await.expect(200);
}

#[tokio::test]
async fn an_admin_creates_a_user_with_roles_and_that_user_creates_no_one() {
    let gateway = start("").await;
    let body = json!({"username": "ada", "password": PASSWORD, "email": "ada@example.com", "roles": ["analyst"]});
    let created = create_user(&gateway, body).await.expect(201);
    assert!(!created.text().contains("argon2") && !created.text().contains(PASSWORD), "{created:?}");

    let access = gateway.access_token("ada").await;
    let profile = user(&gateway, &access).await.expect(200).json();
    assert_eq!(profile["id"], created.string("id"));
    assert_eq!((&profile["username"], &profile["email"]), (&json!("ada"), &json!("ada@example.com")));
    let has = |list: &str, item: &str| profile[list].as_array().unwrap().contains(&json!(item));
    assert!(has("roles", "analyst") && !has("roles", "admin") && has("permissions", "reports:read"), "{profile}");

    let eve = json!({"username": "eve", "password": PASSWORD});
    gateway.post("/_auth/users").bearer(&access).json(&eve).await.expect_problem(403, "auth_forbidden");
    gateway.post("/_auth/users").json(&eve).await.expect_problem(401, "auth_required");
    sign_in(&gateway, "eve", PASSWORD).await.expect(401);
}

#[tokio::test]
async fn a_bad_new_user_is_a_400_and_is_not_created() {
    let gateway = start("").await;
    for (field, value) in [
        ("username", json!(null)),
        ("username", json!(7)),
        ("username", json!("")),
        ("username", json!("github:4711")),
        ("username", json!("a\r\nb")),
        ("username", json!("\u{430}dmin")),
        ("username", json!("a".repeat(1000))),
        ("password", json!("7 chars")),
        ("password", json!("p".repeat(100_000))),
        ("email", json!("no-at-sign")),
        ("email", json!("ada@example.com\r\nx-admin: 1")),
        ("roles", json!(["undefined"])),
        ("roles", json!("admin")),
        ("role", json!(["analyst"])),
    ] {
        let mut body = json!({"username": "ada", "password": PASSWORD});
        body[field] = value.clone();
        let reply = create_user(&gateway, body).await;
        assert_eq!(reply.status, 400, "{field} = {:.50}: {reply:?}", value.to_string());
    }
    gateway.add_user("ada", &[]).await;
}

#[tokio::test]
async fn a_name_is_given_out_once_whatever_its_case() {
    let gateway = start("").await;
    let attempts = ["ada", "ada", "Ada", "ADA"].map(|name| create_user(&gateway, json!({"username": name})));
    let mut statuses: Vec<_> = join_all(attempts).await.iter().map(|reply| reply.status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [201, 409, 409, 409]);
    create_user(&gateway, json!({"username": ADMIN, "password": "taken over"})).await.expect_problem(409, "conflict");
    sign_in(&gateway, ADMIN, "taken over").await.expect(401);
}

#[tokio::test]
async fn an_unknown_user_and_one_with_no_password_get_the_replies_of_a_wrong_password() {
    let gateway = start("limits.login_attempts = 2").await;
    gateway.add_user("ada", &[]).await;
    create_user(&gateway, json!({"username": "robot"})).await.expect(201);
    for (password, status) in [("", 401), ("not the password", 401), ("not the password", 429)] {
        let mut replies = Vec::new();
        for username in ["ada", "nobody", "robot"] {
            let reply = sign_in(&gateway, username, password).await.expect(status);
            let mut body = reply.json();
            body.as_object_mut().unwrap().remove("request_id");
            replies.push((body, reply.headers.keys().cloned().collect::<Vec<_>>()));
        }
        replies.dedup();
        assert_eq!(replies.len(), 1, "{replies:?}");
    }
}

#[tokio::test]
async fn a_lockout_is_not_dodged_by_case_email_the_form_or_a_forged_address() {
    let gateway = start("limits.login_attempts = 3").await;
    create_user(&gateway, json!({"username": "ada", "password": PASSWORD, "email": "ada@example.com"}))
        .await
        .expect(201);
    let earlier = gateway.access_token("ada").await;
    for username in ["ada", "Ada", "ADA"] {
        sign_in(&gateway, username, "not the password").await.expect_problem(401, "auth_invalid");
    }
    for username in ["ada", "aDa"] {
        let reply = sign_in(&gateway, username, PASSWORD).await.expect_problem(429, "rate_limited");
        assert!((1..=900).contains(&reply.header("retry-after").unwrap().parse::<u32>().unwrap()), "{reply:?}");
    }
    for username in ["ada@example.com", " ada", "ada ", "ada\0", "local:ada"] {
        let reply = sign_in(&gateway, username, PASSWORD).await;
        assert!(matches!(reply.status, 400 | 401 | 429), "{username:?}: {reply:?}");
    }
    let right = json!({"username": "ada", "password": PASSWORD, "provider": "local"});
    gateway.post("/_auth/session").header("x-forwarded-for", "192.0.2.7").json(&right).await.expect(429);
    let form = [("username", "ada"), ("password", PASSWORD), ("rd", "/")];
    gateway.post("/_auth/login").header("sec-fetch-site", "same-origin").form(&form).await.expect(429);

    user(&gateway, &earlier).await.expect(200);
    sign_in(&gateway, ADMIN, PASSWORD).await.expect(200);
}

#[tokio::test]
async fn guesses_sent_together_to_two_replicas_share_one_allowance() {
    let nats = Nats::start().await;
    let (a, b) = replicas(&nats, "limits.login_attempts = 3").await;
    let guesses = [&a, &b].repeat(10).into_iter().map(|gateway| sign_in(gateway, ADMIN, "not the password"));
    let statuses: Vec<_> = join_all(guesses).await.iter().map(|reply| reply.status).collect();
    let count = |wanted| statuses.iter().filter(|status| **status == wanted).count();
    assert_eq!((count(401), count(429)), (3, 17), "{statuses:?}");
}

#[tokio::test]
async fn a_success_clears_the_count_and_a_lockout_runs_out() {
    let gateway = start("limits = { login_attempts = 2, lockout = \"4s\" }").await;
    let wrong = "not the password";
    for (password, status) in [(wrong, 401), (PASSWORD, 200), (wrong, 401), (wrong, 401), (PASSWORD, 429)] {
        sign_in(&gateway, ADMIN, password).await.expect(status);
    }
    eventually("the lockout is over", async || sign_in(&gateway, ADMIN, PASSWORD).await.status == 200).await;
}

#[tokio::test]
async fn one_address_gets_only_so_many_sign_ins_whatever_the_names() {
    let gateway = start("limits.sign_in_rate = \"4/1h\"\ntrusted_proxies = [\"127.0.0.1/32\"]").await;
    let attempt = |address: &str, username: &str| {
        let body = json!({"username": username, "password": PASSWORD});
        gateway.post("/_auth/session").header("x-forwarded-for", address).json(&body)
    };
    let access = attempt("192.0.2.1", ADMIN).await.expect(200).string("access_token");
    for username in ["ada", "bob", "eve"] {
        attempt("192.0.2.1", username).await.expect(401);
    }
    let reply = attempt("192.0.2.1", ADMIN).await.expect_problem(429, "rate_limited");
    assert!(reply.header("retry-after").is_some());
    attempt("192.0.2.2", ADMIN).await.expect(200);
    gateway.get("/").header("x-forwarded-for", "192.0.2.1").bearer(&access).await.expect(200);
}

#[tokio::test]
async fn a_malformed_sign_in_is_a_400_that_repeats_no_password() {
    let gateway = start("").await;
    for body in [
        &b""[..],
        b"{",
        b"null",
        b"\xff\xfe",
        br#"{"username": "admin"}"#,
        br#"{"username": "admin", "password": 7355608123}"#,
        br#"{"username": "admin", "password": "7355608123", "provider": "undefined"}"#,
        &b"[".repeat(100_000),
    ] {
        let request = gateway.post("/_auth/session").header("content-type", "application/json").body(body);
        request.await.expect_problem(400, "bad_request");
    }
    sign_in(&gateway, ADMIN, "7355608123").await.expect(401);
    gateway.stop().await;
    assert!(!gateway.stderr().contains("7355608123"), "{}", gateway.stderr());
}

#[tokio::test]
async fn a_body_may_be_a_mebibyte_and_no_more_whether_declared_or_chunked() {
    const LIMIT: usize = 1 << 20;
    let gateway = start("").await;
    let good = json!({"username": ADMIN, "password": PASSWORD}).to_string();
    let padded = |size: usize| good.clone() + &" ".repeat(size - good.len());
    let head = "POST /_auth/session HTTP/1.1\r\nhost: 127.0.0.1\r\ncontent-type: application/json\r\n";
    raw(gateway.port, format!("{head}content-length: {LIMIT}\r\n\r\n{}", padded(LIMIT))).await.expect(200);

    let (size, body) = (LIMIT + 1, padded(LIMIT + 1));
    raw(gateway.port, format!("{head}content-length: {size}\r\n\r\n{body}")).await.expect_problem(413, "too_large");
    let chunked = format!("{head}transfer-encoding: chunked\r\n\r\n{size:x}\r\n{body}\r\n0\r\n\r\n");
    raw(gateway.port, chunked).await.expect_problem(413, "too_large");
}

#[tokio::test]
async fn a_body_that_never_arrives_is_given_up_on() {
    let gateway = start("limits.header_timeout = \"1s\"").await;
    let head = "POST /_auth/session HTTP/1.1\r\nhost: 127.0.0.1\r\ncontent-type: application/json\r\n";
    raw(gateway.port, format!("{head}content-length: 50\r\n\r\n{{")).await.expect(408);
}

#[tokio::test]
async fn nobody_gives_a_role_that_they_lack_or_that_is_beyond_their_tokens_scopes() {
    let roles = "[roles]\nhr = ['admin:users']\nanalyst = ['reports:read']\noperator = []";
    let gateway = Gateway::start(&format!("{LOCAL}{roles}")).await;
    gateway.add_user("hana", &["hr"]).await;
    let hr = gateway.access_token("hana").await;
    let (_, narrow) = gateway.personal_token(ADMIN, &["admin:users"]).await;
    let (_, wider) = gateway.personal_token(ADMIN, &["admin:users", "reports:*"]).await;

    let cases = [
        (&hr, "admin", Some("auth_forbidden")),
        (&hr, "analyst", Some("auth_forbidden")),
        // It grants no permission, but a route can ask for it by name.
        (&hr, "operator", Some("auth_forbidden")),
        (&hr, "hr", None),
        (&narrow, "admin", Some("insufficient_scope")),
        (&narrow, "analyst", Some("insufficient_scope")),
        (&wider, "admin", Some("insufficient_scope")),
        (&wider, "analyst", None),
    ];
    for (number, (giver, role, refusal)) in cases.into_iter().enumerate() {
        let name = format!("new{number}");
        let body = json!({ "username": name, "password": PASSWORD, "roles": [role] });
        let reply = gateway.post("/_auth/users").bearer(giver).json(&body).await;
        let expected = if refusal.is_some() { (403, 401) } else { (201, 200) };
        assert_eq!((reply.status, sign_in(&gateway, &name, PASSWORD).await.status), expected, "{number}: {reply:?}");
        assert_eq!(reply.json()["code"].as_str(), refusal, "{number}");
    }
}
