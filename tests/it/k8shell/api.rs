//! Programs: bearer JWTs, `k8sh_` tokens and passwords.

use serde_json::{Value, json};

use super::{Cluster, NO_CALLS, claims_of, epoch, passed, refused, text};
use crate::support::{PASSWORD, Socket, eventually};

#[tokio::test]
async fn a_bearer_jwt_is_verified_with_no_call_and_never_refreshed() {
    let cluster = Cluster::start("").await;
    let Cluster { a, identity, backend, .. } = &cluster;
    let jwt = identity.jwt("alice", json!({})).await;
    for replica in cluster.replicas() {
        let echo = replica.get("/reports/7").bearer(&jwt).await.echo();
        let seen = ["x-forwarded-user", "x-forwarded-auth-method", "x-org", "x-jwt"].map(|name| echo.header(name));
        assert_eq!(seen, ["alice", "jwt", "acme", &jwt].map(Some));
        assert_eq!(echo.header("authorization"), None);
    }

    let hits = backend.hits();
    refused(a.get("/reports/7").bearer(&identity.jwt("bob", json!({})).await).await, 403);
    let wrong = [("exp", json!(epoch() - 1)), ("exp", Value::Null), ("aud", json!("other")), ("iss", json!("other"))];
    for (claim, value) in wrong {
        refused(a.get("/").bearer(&identity.jwt("alice", json!({ claim: value })).await).await, 401);
    }
    let forged = identity.peer.call("sign", json!({ "username": "alice", "stranger": true })).await;
    refused(a.get("/").bearer(&text(&forged)).await, 401);
    assert_eq!(backend.hits(), hits);

    let brief = identity.jwt("alice", json!({ "exp": epoch() + 3 })).await;
    passed(a.get("/").bearer(&brief).await, "alice");
    eventually("the JWT expires", async || a.get("/").bearer(&brief).await.status == 401).await;
    assert_eq!(identity.calls().await, NO_CALLS);
}

#[tokio::test]
async fn a_token_goes_to_identity_on_every_request_over_one_connection() {
    let Cluster { a, b, identity, backend: _backend, nats: _nats } = Cluster::start("").await;
    let token = identity.token("alice", &["reports:read"]).await;
    for _ in 0..3 {
        passed(a.get("/reports/7").bearer(&token).await, "alice");
        passed(a.get("/reports/7").header("x-api-key", &token).await, "alice");
    }
    let calls = identity.take_calls().await;
    assert_eq!(calls.len(), 6);
    for call in &calls {
        assert_eq!((&call["name"], &call["request"]["token"]), (&json!("ResolveAccessToken"), &json!(token)));
        assert_eq!(call["peer"], calls[0]["peer"]);
    }

    for change in [json!({ "is_valid": false }), json!({ "is_valid": true, "locked": true })] {
        identity.user("alice", change).await;
        refused(b.get("/reports/7").bearer(&token).await, 401);
    }
    identity.user("alice", json!({ "locked": false })).await;
    passed(b.get("/reports/7").bearer(&token).await, "alice");
    identity.revoke(&token).await;
    for replica in [&a, &b] {
        refused(replica.get("/reports/7").bearer(&token).await, 401);
    }
}

#[tokio::test]
async fn a_malformed_token_is_refused_without_a_call() {
    let cluster = Cluster::start("").await;
    for tail in [String::new(), "A".repeat(42), "A".repeat(44), "A".repeat(42) + "+", "A".repeat(4000)] {
        refused(cluster.a.get("/").bearer(&format!("k8sh_{tail}")).await, 401);
    }
    assert_eq!(cluster.identity.calls().await, NO_CALLS);
    refused(cluster.a.get("/").bearer(&format!("k8sh_{}", "A".repeat(43))).await, 401);
    assert_eq!(cluster.identity.calls().await, ["ResolveAccessToken"]);
}

#[tokio::test]
async fn scopes_only_take_away_and_the_jwt_behind_a_token_reaches_a_backend_only_past_them() {
    let cluster = Cluster::start("").await;
    let Cluster { a, identity, backend, .. } = &cluster;
    for (user, scopes, method, status) in [
        ("alice", &["reports:read"][..], "GET", 200),
        ("alice", &["reports:read"], "PUT", 403),
        ("alice", &["reports:*"], "PUT", 200),
        ("alice", &[], "GET", 403),
        ("bob", &["*"], "GET", 403),
    ] {
        let (token, hits) = (identity.token(user, scopes).await, backend.hits());
        let reply = a.request(method, "/reports/7").bearer(&token).await.expect(status);
        assert_eq!(backend.hits() - hits, usize::from(status == 200), "{user} {scopes:?} {method}");
        if status == 200 {
            let echo = reply.echo();
            let seen = ["x-forwarded-auth-method", "x-forwarded-scopes", "x-uid"].map(|name| echo.header(name));
            assert_eq!(seen, ["token", scopes[0], "1001"].map(Some));
            assert_eq!(claims_of(echo.header("x-jwt").unwrap())["sub"], user);
            assert!(!format!("{echo:?}").contains(&token));
        }
    }

    // Every JWT begins with these characters.
    let token = identity.token("alice", &["*"]).await;
    for path in ["/_auth/user", "/_auth/session", "/_auth/sessions", "/_auth/tokens", "/api/v1/me/profile"] {
        let reply = a.get(path).bearer(&token).await;
        assert!(reply.status != 401 && !format!("{reply:?}").contains("eyJ"), "{reply:?}");
    }
}

#[tokio::test]
async fn the_token_cache_spares_calls_and_yields_to_a_revocation_through_doorward() {
    let cluster = Cluster::start("token_cache = \"60s\"").await;
    let Cluster { a, b, identity, .. } = &cluster;
    let token = identity.token("alice", &["*"]).await;
    for _ in 0..5 {
        passed(b.get("/").bearer(&token).await, "alice");
    }
    assert_eq!(identity.calls().await, ["ResolveAccessToken"]);

    let mut socket = Socket::open(b.port, "/live", &[("x-api-key", &token)]).await.unwrap();
    assert!(socket.echoes().await);
    a.delete("/_auth/tokens/1").bearer(&identity.jwt("alice", json!({})).await).await.expect(204);
    socket.closed().await;
    refused(b.get("/").bearer(&token).await, 401);
}

#[tokio::test]
async fn a_cached_token_that_identity_revoked_stops_when_the_cache_runs_out() {
    let cluster = Cluster::start("token_cache = \"1s\"").await;
    let token = cluster.identity.token("alice", &["*"]).await;
    passed(cluster.a.get("/").bearer(&token).await, "alice");
    cluster.identity.revoke(&token).await;
    eventually("the token is refused", async || cluster.a.get("/").bearer(&token).await.status == 401).await;
}

#[tokio::test]
async fn tokens_are_created_listed_and_revoked_in_identity() {
    let cluster = Cluster::start("").await;
    let Cluster { a, b, identity, .. } = &cluster;
    let (alice, bob) = (a.access_token("alice").await, a.access_token("bob").await);
    identity.take_calls().await;

    let (wanted, before) = (json!({ "name": "ci", "scopes": ["reports:read"], "expires_in": "1h" }), epoch());
    let created = a.post("/_auth/tokens").bearer(&alice).json(&wanted).await.expect(201);
    let (id, token) = (created.string("id"), created.string("token"));
    let sent = identity.take_calls().await.remove(0)["request"].take();
    assert_eq!((&sent["username"], &sent["active"]), (&json!("alice"), &json!({ "value": true })));
    assert!((before..=epoch()).contains(&(sent["expires_at"]["seconds"].as_u64().unwrap() - 3600)), "{sent}");
    passed(b.get("/reports/7").bearer(&token).await, "alice");

    let listed = b.get("/_auth/tokens").bearer(&alice).await.expect(200);
    for field in ["id", "name", "scopes", "expires_at"] {
        assert_eq!(listed.json()["tokens"][0][field], created.json()[field], "{field}");
    }
    assert!(!listed.text().contains(&token));
    assert_eq!(b.get("/_auth/tokens").bearer(&bob).await.expect(200).json()["tokens"], json!([]));

    let unknown = json!({ "name": "odd", "scopes": ["app:read"] });
    let reply = a.post("/_auth/tokens").bearer(&alice).json(&unknown).await.expect_problem(400, "bad_request");
    assert!(reply.string("detail").contains("unknown scope app:read"));

    let own = format!("/_auth/tokens/{id}");
    b.delete(&own).bearer(&bob).await.expect(404);
    b.delete("/_auth/tokens/not-a-number").bearer(&alice).await.expect(404);
    b.delete(&own).bearer(&alice).await.expect(204);
    refused(a.get("/reports/7").bearer(&token).await, 401);

    // Not even a token with every scope makes another.
    let widest = identity.token("alice", &["*"]).await;
    identity.take_calls().await;
    a.post("/_auth/tokens").bearer(&widest).json(&wanted).await.expect_problem(403, "auth_forbidden");
    assert_eq!(identity.calls().await, ["ResolveAccessToken"]);
}

#[tokio::test]
async fn a_password_gives_a_token_pair_that_refreshes_and_signs_out() {
    let cluster = Cluster::start("").await;
    let Cluster { a, b, identity, .. } = &cluster;
    let (access, refresh) = a.token_pair("alice").await;
    assert_eq!(identity.calls().await, ["AuthUserPassword", "IssueUserToken"]);
    let echo = b.get("/reports/7").bearer(&access).await.echo();
    assert_eq!(echo.header("x-forwarded-auth-method"), Some("session"));
    assert_eq!(claims_of(echo.header("x-jwt").unwrap())["iss"], "identity.k8shell");

    let renewed = b.post("/_auth/session/refresh").json(&json!({ "refresh_token": refresh })).await.expect(200);
    let access = renewed.string("access_token");
    passed(a.get("/").bearer(&access).await, "alice");
    a.delete("/_auth/session").bearer(&access).await.expect(204);
    refused(a.get("/").bearer(&access).await, 401);
}

#[tokio::test]
async fn refused_passwords_all_look_alike_and_lead_to_a_lockout_but_faults_do_not() {
    let cluster = Cluster::start("[limits]\nlogin_attempts = 3").await;
    let Cluster { a, identity, .. } = &cluster;
    let attempt =
        |user: &str, password: &str| a.post("/_auth/session").json(&json!({ "username": user, "password": password }));
    identity.user("bob", json!({ "locked": true })).await;
    identity.user("carol", json!({ "is_valid": false, "password": PASSWORD })).await;
    for (user, password) in [("bob", PASSWORD), ("carol", PASSWORD), ("nobody", PASSWORD), ("alice", "")] {
        let reply = attempt(user, password).await.expect_problem(401, "auth_invalid");
        assert_eq!(reply.string("detail"), "The username or password is wrong.", "{user}");
    }

    identity.set(json!({ "faults": { "AuthUserPassword": "INTERNAL" } })).await;
    for _ in 0..4 {
        attempt("alice", PASSWORD).await.expect_problem(503, "provider_unavailable");
    }
    identity.set(json!({ "faults": {} })).await;
    attempt("alice", PASSWORD).await.expect(200);

    for _ in 0..3 {
        attempt("alice", "wrong").await.expect(401);
    }
    identity.take_calls().await;
    attempt("alice", PASSWORD).await.expect(429);
    assert_eq!(identity.calls().await, NO_CALLS);
}

#[tokio::test]
async fn what_only_the_built_in_authority_offers_says_who_keeps_the_accounts() {
    let cluster = Cluster::start("").await;
    let admin = cluster.identity.jwt("alice", json!({ "roles": ["admin"] })).await;
    let endpoints = [
        ("GET", "/users"),
        ("POST", "/users/bob/reset"),
        ("POST", "/service-accounts"),
        ("GET", "/factors"),
        ("POST", "/password"),
        ("POST", "/password/forgot"),
        ("GET", "/register"),
        ("GET", "/setup"),
        ("POST", "/oauth/device"),
        ("GET", "/admin/users"),
        ("PATCH", "/tokens/1"),
    ];
    for (method, path) in endpoints {
        let request = cluster.a.request(method, &format!("/_auth{path}")).bearer(&admin);
        let reply = if method == "GET" { request } else { request.json(&json!({ "active": false })) }.await;
        assert!(reply.status == 404 && reply.text().contains("accounts are kept by k8shell"), "{path}: {reply:?}");
    }
}
