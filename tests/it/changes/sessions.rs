//! What signing in and using a session change is audited once, even if the replica dies right after the write.

use futures_util::StreamExt;
use futures_util::future::join_all;
use serde_json::json;

use crate::logout::{logout_token, post_logout};
use crate::oauth_server::App;
use crate::support::{ADMIN, DEADLINE, Gateway, LOCAL, Nats, PASSWORD, Request, SECRET, Site, eventually, sleep};
use crate::withdrawals::office::{Office, Store};

/// Kills the gateway as soon as `work` has made it write a record of this kind.
async fn kill_at(nats: &Nats, gateway: &Gateway, kind: &str, work: impl Future) {
    let (_listener, mut writes) = nats.overhear(format!("$KV.doorward.{kind}.>")).await;
    let work = async {
        work.await;
        tokio::time::sleep(DEADLINE).await;
    };
    tokio::select! {
        _ = writes.next() => gateway.kill(),
        () = work => panic!("no {kind} was written"),
    }
}

/// Waits until no change is left, so that no record is yet to come.
async fn all_finished(nats: &Nats) {
    let bucket = nats.bucket().await;
    eventually("every change is finished", async || {
        let keys: Vec<_> = bucket.keys().await.unwrap().collect().await;
        !keys.iter().flatten().any(|key| key.starts_with("change."))
    })
    .await;
}

fn sign_in(gateway: &Gateway, username: &str) -> Request {
    gateway.post("/_auth/session").json(&json!({ "username": username, "password": PASSWORD }))
}

fn refresh(gateway: &Gateway, token: &str) -> Request {
    gateway.post("/_auth/session/refresh").json(&json!({ "refresh_token": token }))
}

async fn count_sessions(office: &Office, username: &str) -> usize {
    office.all_pages(&office.admin, &format!("/sessions?user={username}&"), "sessions").await.len()
}

#[tokio::test]
async fn a_sign_in_a_step_up_and_the_ends_that_doorward_decides_are_audited_once_after_a_crash() {
    let mut office = Office::start(Store::Nats, "session.max_per_user = 5\nsession.refresh_grace = '1s'").await;
    office.admin = office.personal_token(ADMIN, &["*"]).await.1;
    let nats = office.nats.as_ref().unwrap();
    for username in ["early", "late", "careful", "copied", "crowded"] {
        office.add_user(username, &[]).await;
    }
    let (copied, used) = office.token_pair("copied").await;
    refresh(&office, &used).await.expect(200);
    let careful = office.access_token("careful").await;
    let oldest = office.access_token("crowded").await;
    join_all((0..4).map(|_| office.access_token("crowded"))).await;
    let replicas = join_all((0..5).map(|_| office.twin().started())).await;
    sleep(1.0).await;

    let step_up = replicas[2].api(&careful, "POST /session/step-up").json(&json!({ "password": PASSWORD }));
    let requests = [
        ("change", sign_in(&replicas[0], "early")),
        ("session", sign_in(&replicas[1], "late")),
        ("session", step_up),
        ("withdrawn", refresh(&replicas[3], &used)),
        ("withdrawn", sign_in(&replicas[4], "crowded")),
    ];
    for ((kind, request), replica) in requests.into_iter().zip(&replicas) {
        kill_at(nats, replica, kind, request.try_send()).await;
    }
    all_finished(nats).await;

    assert_eq!(office.recorded("event=sign_in&user=early").await, count_sessions(&office, "early").await);
    assert_eq!(count_sessions(&office, "late").await, 1);
    assert_eq!(count_sessions(&office, "crowded").await, 5);
    for ended in [copied, oldest] {
        office.api(&ended, "GET /session").await.expect(401);
    }
    for (query, count) in [
        ("event=sign_in&user=late", 1),
        ("event=stepped_up&user=careful", 1),
        ("event=refresh_token_reused&user=copied", 1),
        ("event=sign_in&user=crowded", 6),
        ("event=session_ended&user=crowded", 1),
    ] {
        assert_eq!(office.recorded(query).await, count, "{query}");
    }
}

#[tokio::test]
async fn a_refresh_token_that_is_reused_many_times_at_once_ends_its_session_once() {
    let office = Office::start(Store::Nats, "session.refresh_grace = '1s'").await;
    let (_, used) = office.token_pair(ADMIN).await;
    refresh(&office, &used).await.expect(200);
    sleep(1.1).await;

    join_all((0..8).map(|_| refresh(&office, &used).try_send())).await;

    assert_eq!(office.recorded("event=refresh_token_reused").await, 1);
}

#[tokio::test]
async fn what_a_provider_says_of_a_user_is_audited_once_after_a_crash() {
    let nats = Nats::start().await;
    let top = nats.config();
    let rest = format!("admit = {{ groups = ['staff'] }}\nroles = {{ admin = ['ops'] }}\n{LOCAL}");
    let mut site = Site::start(&top, &rest).await;
    let mut clients = Vec::new();
    for account in ["alice", "alice", "bob", "carol"] {
        site.oidc.account(account, json!({ "groups": ["staff"] })).await;
        clients.push(site.sign_in(account).await);
    }
    site.oidc.account("bob", json!({ "groups": [] })).await;
    site.oidc.account("carol", json!({ "groups": ["staff", "ops"] })).await;

    let token = logout_token(&site, "provider", json!({})).await;
    let logout = site.gateway.post("/_auth/backchannel-logout").form(&[("logout_token", &token)]);
    kill_at(&nats, &site.gateway, "withdrawn", logout.try_send()).await;
    for (account, kind) in [("bob", "withdrawn"), ("carol", "user")] {
        site.gateway.restart().await;
        let client = site.gateway.client();
        let callback = site.oidc.authorize(&client, "/_auth/login/company?rd=/", account).await;
        kill_at(&nats, &site.gateway, kind, client.get(&callback).try_send()).await;
    }
    site.gateway.restart().await;
    all_finished(&nats).await;

    post_logout(&site, &token).await.expect(400);
    for (client, status) in clients.iter().zip([401, 401, 401, 200]) {
        client.get("/").await.expect(status);
    }
    let admin = site.gateway.access_token(ADMIN).await;
    for (query, count) in [
        ("event=session_ended&user=company:alice", 2),
        ("event=session_ended&user=company:bob", 1),
        ("event=user_updated&search=suspended&user=company:bob", 1),
        ("event=user_updated&search=groups&user=company:carol", 1),
    ] {
        assert_eq!(site.gateway.audit_records(&admin, query).await.len(), count, "{query}");
    }
}

#[tokio::test]
async fn a_scheduled_rotation_and_resealing_are_audited_once_after_a_crash() {
    let nats = Nats::start().await;
    let config = |top: &str| format!("public_url = 'http://127.0.0.1'\nstore.url = '{}'\n{top}\n{LOCAL}", nats.url);
    let rotating = Gateway::start(&config(&format!("secret = '{SECRET}'\nkeys.rotate_every = '3s'"))).await;
    let (_, admin) = rotating.personal_token(ADMIN, &["*"]).await;
    kill_at(&nats, &rotating, "keys", async {}).await;

    let mut gateway = Gateway::start(&config(&format!("secret = ['new {SECRET}', '{SECRET}']"))).await;
    kill_at(&nats, &gateway, "keys", gateway.api(&admin, "POST /keys/reseal").try_send()).await;
    gateway.restart().await;
    all_finished(&nats).await;

    let keys = gateway.api(&admin, "GET /keys").await.expect(200).json()["keys"].as_array().unwrap().len();
    assert!(keys > 2);
    assert_eq!(gateway.audit_records(&admin, "event=keys_rotated").await.len(), keys - 2);
    assert_eq!(gateway.audit_records(&admin, "event=records_resealed").await.len(), 1);
    assert_eq!(gateway.api(&admin, "POST /keys/reseal").await.expect(200).json()["resealed"], 0);
}

#[tokio::test]
async fn a_replica_that_wakes_after_its_change_was_taken_over_records_nothing_again() {
    let office = Office::start(Store::Nats, "").await;
    let nats = office.nats.as_ref().unwrap();
    office.add_user("ana", &[]).await;
    let sleeper = office.twin().started().await;
    let (_listener, mut writes) = nats.overhear("$KV.doorward.session.>".into()).await;

    let stall = async {
        writes.next().await;
        sleeper.pause();
        all_finished(nats).await;
        sleeper.resume();
    };
    _ = tokio::join!(sign_in(&sleeper, "ana").try_send(), stall);
    sleeper.stop().await;

    assert_eq!(office.recorded("event=sign_in&user=ana").await, 1);
}

#[tokio::test]
async fn changes_go_on_while_the_journal_takes_nothing_and_each_is_then_recorded_once_and_made_once() {
    let office = Office::start(Store::Nats, "").await;
    let nats = office.nats.as_ref().unwrap();
    office.add_user("ana", &[]).await;
    let old = office.personal_token("ana", &["*"]).await.1;
    all_finished(nats).await;
    let jetstream = nats.jetstream().await;
    let mut streams = jetstream.streams();
    let mut journal = loop {
        let config = streams.next().await.unwrap().unwrap().config;
        if config.name.ends_with("audit") {
            break config;
        }
    };
    // Doorward would mend its own stream's settings, so another stream takes its subject.
    let subjects = std::mem::replace(&mut journal.subjects, vec!["elsewhere".into()]);
    jetstream.update_stream(&journal).await.unwrap();
    let rival = async_nats::jetstream::stream::Config {
        name: "rival".into(),
        subjects: subjects.clone(),
        max_message_size: 1,
        ..Default::default()
    };
    jetstream.create_stream(rival).await.unwrap();

    for _ in 0..2 {
        office.as_admin("DELETE /users/ana/tokens").await.expect(204);
    }
    let new = office.personal_token("ana", &["*"]).await.1;
    office.log_line(&["resuming a change"]).await;
    jetstream.delete_stream("rival").await.unwrap();
    journal.subjects = subjects;
    jetstream.update_stream(&journal).await.unwrap();
    all_finished(nats).await;

    office.api(&old, "GET /user").await.expect(401);
    office.api(&new, "GET /user").await.expect(200);
    for (event, count) in [("sign_in", 2), ("token_created", 2), ("token_revoked", 1)] {
        assert_eq!(office.recorded(&format!("event={event}&user=ana")).await, count, "{event}");
    }
}

#[tokio::test]
async fn two_ends_of_all_sessions_at_once_record_each_session_once() {
    let office = Office::start(Store::Nats, "").await;
    let nats = office.nats.as_ref().unwrap();
    office.add_user("ana", &[]).await;
    let browser = office.signed_in("ana").await;
    let wiki = App::wiki(&office);
    for _ in 0..150 {
        wiki.sign_in(&browser, &[("scope", "openid offline_access")]).await;
    }

    for _ in 0..3 {
        office.as_admin("DELETE /users/ana/sessions").await.expect(204);
    }
    all_finished(nats).await;

    assert_eq!(office.recorded("event=session_ended&user=ana").await, 151 + 3);
}
