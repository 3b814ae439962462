//! NATS as the store: connecting to it, what it holds, and doing without it.

use std::process::Command;

use futures_util::{StreamExt, TryStreamExt};
use serde_json::{Value, json};

use crate::backends::{Authority, ISSUER, jwt};
use crate::support::{ADMIN, COOKIE, EVERYONE, Gateway, LOCAL, Nats, SECRET, Site, eventually, sleep};

/// A gateway on `nats` with password accounts and more top-level keys, not yet running.
fn gateway(nats: &Nats, keys: &str) -> Gateway {
    Gateway::new(&format!("{}{keys}\n{LOCAL}", nats.config()))
}

/// Signs in, restarts with nothing kept on disk, and is still signed in.
async fn assert_keeps_sessions(gateway: Gateway) {
    let mut gateway = gateway.started().await;
    let client = gateway.signed_in(ADMIN).await;
    gateway.restart().await;
    client.get("/").await.expect(200);
    assert!(!gateway.dir().join("data").exists());
}

/// Gives what it printed.
async fn assert_start_refused(gateway: Gateway, mentions: &[&str]) -> String {
    let output = gateway.run(&[]).await;
    assert!(matches!(output.code, Some(1 | 2)), "{output:?}");
    assert!(mentions.iter().all(|part| output.stderr.contains(part)), "{mentions:?} in {output:?}");
    output.stderr
}

/// Every key and value in the bucket.
async fn dump(nats: &Nats) -> Vec<(String, Vec<u8>)> {
    let bucket = nats.bucket().await;
    let mut records = Vec::new();
    for key in bucket.keys().await.unwrap().try_collect::<Vec<_>>().await.unwrap() {
        records.extend(bucket.get(&key).await.unwrap().map(|value| (key, value.into())));
    }
    records
}

#[tokio::test]
async fn it_connects_with_a_user_and_password() {
    let nats = Nats::new("authorization { user: door, password: open-sesame }").started().await;

    assert_keeps_sessions(gateway(&nats, "store.user = \"door\"\nstore.password = \"open-sesame\"")).await;

    assert_start_refused(gateway(&nats, ""), &["NATS"]).await;
    let wrong = gateway(&nats, "store.user = \"door\"\nstore.password = \"open-barley\"");
    assert!(!assert_start_refused(wrong, &["NATS"]).await.contains("open-barley"));
}

#[tokio::test]
async fn it_connects_with_a_token() {
    let nats = Nats::new("authorization { token: open-sesame }").started().await;
    let with = |token| gateway(&nats, "store.token = { env = \"NATS_TOKEN\" }").env("NATS_TOKEN", token);

    assert_keeps_sessions(with("open-sesame")).await;

    assert!(!assert_start_refused(with("open-barley"), &["NATS"]).await.contains("open-barley"));
}

#[tokio::test]
async fn it_connects_with_a_creds_file() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/nats-accounts.js");
    let output = Command::new("node").arg(script).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let accounts: Value = serde_json::from_slice(&output.stdout).unwrap();
    let text = |name: &str| accounts[name].as_str().unwrap();
    let nats = Nats::new(text("config")).started().await;
    let with = |name| gateway(&nats, "store.credentials = \"door.creds\"").file("door.creds", text(name));

    assert_keeps_sessions(with("user")).await;

    assert_start_refused(with("stranger"), &["NATS"]).await;
}

#[tokio::test]
async fn it_connects_over_tls_with_a_private_ca_and_a_client_certificate() {
    let ca = Authority::new();
    let (server, client) = (ca.issue("127.0.0.1"), ca.issue("doorward"));
    let nats = Nats::new("tls { cert_file: cert.pem, key_file: key.pem, ca_file: ca.pem, verify: true }");
    let nats = nats.file("ca.pem", ca.pem()).file("cert.pem", server.certificate).file("key.pem", server.key);
    let nats = nats.started().await;
    let trusting = |ca: String| {
        let keys = "store.ca = \"ca.pem\"\nstore.certificate = \"cert.pem\"\nstore.key = \"key.pem\"";
        gateway(&nats, keys).file("ca.pem", ca).file("cert.pem", &client.certificate).file("key.pem", &client.key)
    };

    assert_keeps_sessions(trusting(ca.pem())).await;

    let mut doubtful = trusting(Authority::new().pem());
    doubtful.spawn(&[]);
    eventually("it reports the certificate", async || doubtful.stderr().contains("certificate")).await;
    assert!(!doubtful.get("/_auth/readyz").try_send().await.is_ok_and(|reply| reply.status == 200));
}

#[tokio::test]
async fn the_oldest_supported_server_works_and_an_older_one_is_refused() {
    let oldest = Nats::new("").release("oldest").started().await;
    assert_keeps_sessions(gateway(&oldest, "")).await;

    let too_old = Nats::new("").release("too-old").started().await;
    assert_start_refused(gateway(&too_old, ""), &["2.10.", "2.11"]).await;
}

#[tokio::test]
async fn with_no_master_secret_it_says_how_to_make_one() {
    let nats = Nats::start().await;

    assert_start_refused(Gateway::new(&format!("store.url = \"{}\"", nats.url)), &["doorward secret"]).await;
}

#[tokio::test]
async fn another_master_secret_is_refused_unless_the_old_one_is_listed_too() {
    let nats = Nats::start().await;
    let client = gateway(&nats, "").started().await.signed_in(ADMIN).await;
    let with = |secret: String| Gateway::new(&format!("secret = {secret}\nstore.url = \"{}\"\n{LOCAL}", nats.url));
    let other = "another-master-secret-0123456789abcdef";

    assert_start_refused(with(format!("\"{other}\"")), &["secret"]).await;

    let both = with(format!("[\"{other}\", \"{SECRET}\"]")).started().await;
    client.get(&both.url("/")).await.expect(200);
}

#[tokio::test]
async fn a_dump_of_the_store_holds_no_credential_and_no_name() {
    let (site, _second, nats) = Site::replicated("", &format!("{EVERYONE}{LOCAL}")).await;
    let client = site.sign_in("alice").await;
    site.gateway.add_user("marguerite", &[]).await;
    let (access, refresh) = site.gateway.token_pair("marguerite").await;
    let mut private = site.oidc.seen().await.tokens;
    private.extend([client.cookie(COOKIE).unwrap(), client.create_token().await, access, refresh]);
    private.extend(["alice", "example.com", "marguerite", "argon2", SECRET].map(String::from));

    let records = dump(&nats).await;

    for kind in ["session.", "token.", "user."] {
        assert!(records.iter().any(|(key, _)| key.starts_with(kind)), "no {kind} record");
    }
    for (key, value) in records {
        let text = format!("{key} {}", String::from_utf8_lossy(&value));
        assert_eq!(private.iter().find(|private| text.contains(*private)), None, "in {key}");
        let name = key.rsplit('.').next().unwrap();
        site.gateway.get("/").header("cookie", format!("{COOKIE}={name}")).await.expect(401);
    }
}

#[tokio::test]
async fn a_record_copied_under_another_key_signs_no_one_in() {
    let nats = Nats::start().await;
    let mut gateway = gateway(&nats, "").started().await;
    let sessions = async || dump(&nats).await.into_iter().filter(|(key, _)| key.starts_with("session."));
    let first = gateway.signed_in(ADMIN).await;
    let (first_key, first_value) = sessions().await.next().unwrap();
    let second = gateway.signed_in(ADMIN).await;
    let (second_key, _) = sessions().await.find(|(key, _)| *key != first_key).unwrap();

    nats.bucket().await.put(second_key, first_value.into()).await.unwrap();
    gateway.restart().await;

    let reply = second.get("/").await;
    assert!(matches!(reply.status, 401 | 503), "{reply:?}");
    first.get("/").await.expect(200);
}

#[tokio::test]
async fn expired_records_leave_the_bucket() {
    let check = async |release| {
        let nats = Nats::new("").release(release).started().await;
        let gateway = gateway(&nats, "session.lifetime = \"4s\"").started().await;
        let stream = nats.bucket().await.stream;
        // The stream's subjects, unlike the bucket's keys, include markers that a removal might leave.
        let holds_session = async || {
            let subjects: Vec<_> = stream.info_with_subjects(">").await.unwrap().try_collect().await.unwrap();
            subjects.iter().any(|(subject, _)| subject.contains("session"))
        };

        gateway.signed_in(ADMIN).await;
        assert!(holds_session().await);

        eventually(&format!("the {release} server drops the session"), async || !holds_session().await).await;
    };
    tokio::join!(check("current"), check("oldest"));
}

#[tokio::test]
async fn revoked_tokens_neither_work_nor_count_toward_the_limit_after_nats_crashes() {
    let mut nats = Nats::start().await;
    let gateway = gateway(&nats, "").started().await;
    let access = gateway.access_token(ADMIN).await;
    let create = || gateway.post("/_auth/tokens").bearer(&access).json(&json!({ "name": "job", "scopes": ["*"] }));
    let mut revoked = String::new();
    for _ in 0..500 {
        let made = create().await.expect(201);
        gateway.delete(&format!("/_auth/tokens/{}", made.string("id"))).bearer(&access).await.expect(204);
        revoked = made.string("token");
    }
    let stream = nats.bucket().await.stream;
    let entries = async || stream.info_with_subjects("$KV.*.index.user-tokens.>").await.unwrap().count().await;
    eventually("the index's markers go", async || entries().await == 0).await;

    nats.restart().await;
    eventually("the store is back", async || gateway.get("/_auth/tokens").bearer(&access).await.status == 200).await;
    gateway.get("/").bearer(&revoked).await.expect(401);
    create().await.expect(201);
}

#[tokio::test]
async fn with_the_store_down_at_start_it_is_alive_but_not_ready_until_the_store_comes() {
    let mut nats = Nats::new("");
    let mut gateway = gateway(&nats, "");

    gateway.spawn(&[]);
    gateway.wait_until_ok("/healthz").await;
    gateway.get("/_auth/readyz").await.expect(503);

    nats.restart().await;
    gateway.wait_until_ok("/readyz").await;
    gateway.signed_in(ADMIN).await.get("/").await.expect(200);
}

#[tokio::test]
async fn a_store_outage_gives_503_leaves_cookies_alone_and_signs_no_one_out() {
    let mut nats = Nats::start().await;
    let gateway = gateway(&nats, "store.max_staleness = \"2s\"").started().await;
    let (client, unused) = (gateway.signed_in(ADMIN).await, gateway.signed_in(ADMIN).await);
    client.get("/").await.expect(200);

    nats.stop().await;
    eventually("the cache is no longer trusted", async || client.get("/").await.status != 200).await;
    let (fetch, page, ready) = tokio::join!(client.get("/"), unused.visit("/"), gateway.get("/_auth/readyz"));
    assert_eq!(fetch.expect_problem(503, "store_unavailable").header("set-cookie"), None);
    assert_eq!(page.expect(503).header("set-cookie"), None);
    ready.expect(503);
    gateway.get("/_auth/healthz").await.expect(200);

    nats.restart().await;
    gateway.wait_until_ok("/readyz").await;
    client.get("/").await.expect(200);
    unused.get("/").await.expect(200);
}

#[tokio::test]
async fn a_frozen_store_is_served_from_the_cache_for_max_staleness_and_then_gives_503() {
    let nats = Nats::start().await;
    let gateway = gateway(&nats, "store.max_staleness = \"6s\"").started().await;
    let client = gateway.signed_in(ADMIN).await;
    // The second use finds the cache warm even if the watch's news of the sign-in evicted the first.
    for _ in 0..2 {
        client.get("/").await.expect(200);
        sleep(0.5).await;
    }

    nats.pause();
    client.get("/").await.expect(200);
    sleep(6.5).await;
    client.get("/").await.expect_problem(503, "store_unavailable");

    nats.resume();
    gateway.wait_until_ok("/readyz").await;
    client.get("/").await.expect(200);
}

#[tokio::test]
async fn after_the_store_restarts_a_logout_still_reaches_the_other_replica() {
    let mut nats = Nats::start().await;
    let (a, b) = tokio::join!(gateway(&nats, "").started(), gateway(&nats, "").started());
    let client = a.signed_in(ADMIN).await;
    let at_b = b.get("/").header("cookie", client.cookie_header("/"));
    at_b.clone().await.expect(200);

    nats.stop().await;
    nats.restart().await;

    let logout = client.post("/_auth/logout").header("sec-fetch-site", "same-origin");
    eventually("A takes the logout", async || logout.clone().await.status == 303).await;
    eventually("B refuses the cookie", async || at_b.clone().await.status == 401).await;
}

#[tokio::test]
async fn a_new_jwt_for_a_known_caller_reads_nothing_from_nats() {
    let nats = Nats::start().await;
    let gateway = Gateway::start(&format!("{}{LOCAL}{ISSUER}", nats.config())).await;
    let send = async |id: usize| gateway.get("/").bearer(&jwt(json!({ "jti": id.to_string() }))).await.expect(200);
    send(0).await;
    send(1).await;
    let client = nats.jetstream().await.client();
    let mut reads = client.subscribe("$JS.API.STREAM.MSG.GET.*").await.unwrap();
    client.flush().await.unwrap();
    for id in 2..20 {
        send(id).await;
    }
    // A caller who is new is looked up, which shows that the reads are seen.
    gateway.get("/").bearer(&jwt(json!({ "sub": "other" }))).await.expect(200);
    let mut lookups = 0;
    while let Ok(Some(read)) = tokio::time::timeout(std::time::Duration::from_millis(300), reads.next()).await {
        lookups += usize::from(String::from_utf8_lossy(&read.payload).contains(".user-id."));
    }
    assert_eq!(lookups, 1);
}
