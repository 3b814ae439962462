//! A store that was there and is gone is an outage, until an operator says otherwise.

use serde_json::json;

use super::restore::use_link;
use crate::support::{ADMIN, Gateway, LOCAL, Nats, PASSWORD, eventually, sleep};

const LOST: &str = "is missing or has been emptied";

async fn assert_lets_nobody_in(gateway: &Gateway, token: &str) {
    gateway.log_line(&[LOST, "doorward restore", "doorward store init"]).await;
    // Long enough for a replica to look for its store again.
    sleep(1.5).await;
    gateway.get("/_auth/readyz").await.expect_problem(503, "store_unavailable");
    gateway.get("/").bearer(token).await.expect_problem(503, "store_unavailable");
    let sign_in = json!({ "username": ADMIN, "password": PASSWORD });
    gateway.post("/_auth/session").json(&sign_in).await.expect_problem(503, "store_unavailable");
}

async fn serve_unready(gateway: &mut Gateway) {
    gateway.spawn(&[]);
    gateway.wait_until_ok("/healthz").await;
}

#[tokio::test]
async fn a_bucket_that_is_deleted_or_purged_is_an_outage_for_every_replica_until_it_is_restored() {
    for only_messages in [false, true] {
        let nats = Nats::start().await;
        let config = nats.config() + LOCAL;
        let (running, mut restarted) = (Gateway::start(&config).await, Gateway::start(&config).await);
        let (_, token) = running.personal_token(ADMIN, &["*"]).await;
        running.get("/").bearer(&token).await.expect(200);
        running.run(&["backup", "good"]).await.expect(0, "Backed up");
        let good = std::fs::read(running.dir().join("good")).unwrap();

        restarted.stop().await;
        nats.lose_bucket(only_messages).await;
        serve_unready(&mut restarted).await;
        // This one has never seen the store, and has only the audit streams to go by.
        let mut newcomer = Gateway::new(&config);
        serve_unready(&mut newcomer).await;

        for gateway in [&running, &restarted, &newcomer] {
            assert_lets_nobody_in(gateway, &token).await;
        }
        assert_eq!(nats.jetstream().await.get_stream("KV_doorward").await.is_ok(), only_messages);
        running.run(&["check", "--online"]).await.expect(1, LOST);
        running.run(&["backup", "good"]).await.expect(1, LOST);
        assert_eq!(std::fs::read(running.dir().join("good")).unwrap(), good);

        running.run(&["restore", "good"]).await.expect(0, "Restored");
        for gateway in [&running, &restarted, &newcomer] {
            gateway.wait_until_ok("/readyz").await;
            gateway.get("/").bearer(&token).await.expect(200);
        }
    }
}

#[tokio::test]
async fn no_account_is_made_in_the_moment_before_a_purge_is_noticed() {
    let (site, _second, nats) = crate::support::Site::replicated("", crate::support::EVERYONE).await;
    let client = site.gateway.client();
    let callback = site.oidc.authorize(&client, "/_auth/login/company?rd=/", "alice").await;

    nats.lose_bucket(true).await;

    client.visit(&callback).await.expect(503);
}

#[tokio::test]
async fn when_nats_loses_everything_a_replica_remembers_and_store_init_starts_afresh() {
    let mut nats = Nats::start().await;
    let config = nats.config() + LOCAL;
    let mut gateway = Gateway::start(&format!("data_dir = '.'\n{config}")).await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    gateway.run(&["store", "init"]).await.expect(0, "left as it is");
    gateway.stop().await;
    nats.stop().await;
    std::fs::remove_dir_all(nats.dir().join("data")).unwrap();
    nats.restart().await;

    // One has its `data_dir`. The other has none that lasts, and has been told never to create a store.
    let mut diskless = Gateway::new(&format!("store.create = false\n{config}"));
    for replica in [&mut gateway, &mut diskless] {
        serve_unready(replica).await;
        assert_lets_nobody_in(replica, &token).await;
    }

    gateway.run(&["store", "init"]).await.expect(0, "and empty");
    for replica in [&gateway, &diskless] {
        replica.wait_until_ok("/readyz").await;
        replica.get("/").bearer(&token).await.expect(401);
        replica.access_token(ADMIN).await;
    }
}

#[tokio::test]
async fn a_running_replica_sets_up_the_store_that_replaces_a_lost_one() {
    let nats = Nats::start().await;
    // The tries from before the admin is there again must not lock them out.
    let gateway = Gateway::start(&format!(
        "{}limits = {{ login_attempts = 1000, sign_in_rate = '1000/1m' }}{LOCAL}",
        nats.config()
    ))
    .await;
    nats.lose_bucket(false).await;
    gateway.log_line(&[LOST]).await;

    gateway.run(&["store", "init"]).await.expect(0, "and empty");

    let sign_in = gateway.post("/_auth/session").json(&json!({ "username": ADMIN, "password": PASSWORD }));
    eventually("the configured admin is made again", async || sign_in.clone().await.status == 200).await;
}

#[tokio::test]
async fn an_embedded_store_that_is_deleted_or_cut_to_nothing_is_not_made_anew() {
    let mut gateway = Gateway::start(LOCAL).await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    gateway.get("/").bearer(&token).await.expect(200);
    gateway.run(&["backup", "good"]).await.expect(0, "Backed up");
    let file = gateway.dir().join("data/doorward.redb");

    std::fs::remove_file(&file).unwrap();
    assert_lets_nobody_in(&gateway, &token).await;
    gateway.kill();
    gateway.run(&[]).await.expect(1, LOST);
    assert!(!file.exists());
    std::fs::write(&file, "").unwrap();
    for command in [&["serve"][..], &["check", "--online"]] {
        gateway.run(command).await.expect(1, LOST);
    }
    gateway.run(&["backup", "good"]).await.expect(1, "there is no store");

    gateway.run(&["restore", "good"]).await.expect(0, "Restored");
    gateway.restart().await;
    gateway.get("/").bearer(&token).await.expect(200);
}

#[tokio::test]
async fn a_backup_of_a_mistyped_or_unused_bucket_fails_creates_nothing_and_keeps_the_earlier_file() {
    let nats = Nats::start().await;
    let gateway = Gateway::new(&format!("{}store.bucket = 'dorward'\n{LOCAL}", nats.config())).file("good", "earlier");

    gateway.run(&["backup", "good"]).await.expect(1, "\"dorward\" is missing");
    assert_eq!(nats.jetstream().await.query_account().await.unwrap().streams, 0);
    gateway.run(&["check", "--online"]).await.expect(0, "store: it answers");
    gateway.run(&["backup", "good"]).await.expect(1, "nothing was backed up");

    assert_eq!(std::fs::read_to_string(gateway.dir().join("good")).unwrap(), "earlier");
}

#[tokio::test]
async fn a_used_setup_or_recovery_link_stays_dead_in_the_store_that_replaces_a_lost_one() {
    for replace in [&["store", "init"][..], &["restore", "empty"]] {
        let nats = Nats::start().await;
        let config = nats.config() + "[providers.local]\nkind = 'password'\nargon2 = { memory_mib = 1 }";
        let mut gateway = Gateway::start(&config).await;
        gateway.run(&["backup", "empty"]).await.expect(0, "Backed up");
        let claim = async |gateway: &Gateway, link: &str| {
            let form = [("token", link.split_once("token=").unwrap().1), ("username", "ana"), ("password", PASSWORD)];
            gateway.post("/_auth/setup").header("sec-fetch-site", "same-origin").form(&form).await
        };
        let (setup, recovery) = (gateway.setup_link().await, gateway.run(&["user", "recover", "bo"]).await.stdout);
        claim(&gateway, &setup).await.expect(303);
        use_link(&gateway, &recovery).await.expect(204);

        nats.lose_bucket(false).await;
        gateway.run(replace).await.expect(0, "");
        gateway.restart().await;
        claim(&gateway, &setup).await.expect(403);
        use_link(&gateway, &recovery).await.expect(400);
        claim(&gateway, &gateway.setup_link().await).await.expect(303);
        use_link(&gateway, &gateway.run(&["user", "recover", "bo"]).await.stdout).await.expect(204);
    }
}
