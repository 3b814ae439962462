//! What a restore does to what the store already has.

use serde_json::{Value, json};

use crate::support::{ADMIN, EVERYONE, Gateway, LOCAL, Nats, PASSWORD, Reply, SECRET, Site, eventually, sleep};

async fn refresh(gateway: &Gateway, token: &str) -> Reply {
    gateway.post("/_auth/session/refresh").json(&json!({ "refresh_token": token })).await
}

async fn back_up(gateway: &Gateway) {
    gateway.run(&["backup", "file"]).await.expect(0, "Backed up");
}

pub(super) async fn use_link(gateway: &Gateway, link: &str) -> Reply {
    let token = link.split_once("token=").unwrap().1.trim();
    gateway.post("/_auth/password/reset").json(&json!({ "token": token, "password": PASSWORD })).await
}

#[tokio::test]
async fn a_live_store_keeps_its_refresh_tokens_its_used_links_and_its_signing_keys() {
    let nats = Nats::start().await;
    let gateway = Gateway::start(&format!("{}session.refresh_grace = '0s'\n{LOCAL}", nats.config())).await;
    let (_, admin) = gateway.personal_token(ADMIN, &["*"]).await;
    let invited = gateway.post("/_auth/users").bearer(&admin).json(&json!({ "username": "ana" })).await.expect(201);
    let ((old_access, spent), (_, ended)) = (gateway.token_pair(ADMIN).await, gateway.token_pair(ADMIN).await);
    back_up(&gateway).await;
    gateway.post("/_auth/keys/rotate").bearer(&admin).json(&json!({ "revoke": true })).await.expect(200);
    let newest = refresh(&gateway, &spent).await.expect(200);
    gateway.post("/_auth/oauth/revoke").form(&[("token", &ended)]).await.expect(200);
    use_link(&gateway, &invited.string("link")).await.expect(204);

    gateway.run(&["restore", "file"]).await.expect(0, "Restored");

    gateway.get("/").bearer(&old_access).await.expect(401);
    gateway.get("/").bearer(&newest.string("access_token")).await.expect(200);
    refresh(&gateway, &newest.string("refresh_token")).await.expect(200);
    refresh(&gateway, &spent).await.expect(401);
    refresh(&gateway, &ended).await.expect(401);
    use_link(&gateway, &invited.string("link")).await.expect(400);
}

#[tokio::test]
async fn the_provider_is_not_shown_a_refresh_token_twice_and_its_refusal_stands() {
    let (site, _second, _nats) = Site::replicated("session.token_lifetime = '1s'", EVERYONE).await;
    let (alice, bob) = (site.sign_in("alice").await, site.sign_in("bob").await);
    let token = bob.create_token().await;
    back_up(&site.gateway).await;
    site.oidc.account("bob", Value::Null).await;
    sleep(1.5).await;
    alice.get("/").await.expect(200);
    site.gateway.get("/").bearer(&token).await.expect(401);

    site.gateway.run(&["restore", "file"]).await.expect(0, "Restored");
    sleep(1.5).await;

    alice.get("/").await.expect(200);
    site.gateway.get("/").bearer(&token).await.expect(401);
    assert_eq!(site.oidc.seen().await.refusals, 1, "only Bob's");
}

#[tokio::test]
async fn sign_out_leaves_the_sessions_out_and_without_it_a_wound_back_session_is_not_called_stolen() {
    let mut gateway = Gateway::start(&format!("secret = '{SECRET}'\n{LOCAL}")).await;
    let ((_, token), browser) = (gateway.personal_token(ADMIN, &["*"]).await, gateway.signed_in(ADMIN).await);
    let (_, spent) = gateway.token_pair(ADMIN).await;
    back_up(&gateway).await;
    let newest = refresh(&gateway, &spent).await.expect(200).string("refresh_token");

    for (folder, flags, status) in [("second", &["--sign-out"][..], 401), ("third", &[], 200)] {
        gateway.stop().await;
        gateway.configure(&format!("data_dir = '{folder}'\nsecret = '{SECRET}'\n{LOCAL}"));
        let output = gateway.run(&[&["restore", "file"], flags].concat()).await.expect(0, "Restored");
        assert_eq!(output.stderr.contains("spent refresh token"), flags.is_empty(), "{output:?}");
        gateway.restart().await;

        gateway.get("/").bearer(&token).await.expect(200);
        browser.get("/").await.expect(status);
        refresh(&gateway, &newest).await.expect(401);
        refresh(&gateway, &spent).await.expect(401);
        let thefts = gateway.get("/_auth/audit?event=refresh_token_reused").bearer(&token).await.expect(200).json();
        assert_eq!(thefts["records"], json!([]));
    }
}

#[tokio::test]
async fn whoever_had_an_accounts_name_in_an_empty_store_does_not_get_the_account() {
    for is_released in [false, true] {
        let nats = Nats::start().await;
        let config = nats.config() + LOCAL;
        let gateway = Gateway::start(&config).await;
        let (_, own) = gateway.personal_token(ADMIN, &["*"]).await;
        gateway.add_user("ana", &[]).await;
        back_up(&gateway).await;
        nats.lose_bucket(false).await;
        // The last release makes the bucket anew by itself, and its credentials do not name their account.
        let interim = match is_released {
            true => Gateway::new(&config).released(),
            false => {
                gateway.run(&["store", "init"]).await.expect(0, "and empty");
                Gateway::new(&config)
            }
        };
        let interim = interim.started().await;
        let ((_, token), browser) = (interim.personal_token(ADMIN, &["*"]).await, interim.signed_in(ADMIN).await);
        let invited = interim.post("/_auth/users").bearer(&token).json(&json!({ "username": "ana" })).await.expect(201);
        if is_released {
            sleep(1.5).await;
            gateway.get("/").bearer(&token).await.expect(503);
        }

        gateway.run(&["restore", "file"]).await.expect(0, "another account named admin");

        eventually("the real admin is back", async || gateway.get("/").bearer(&own).await.status == 200).await;
        gateway.get("/").bearer(&token).await.expect(401);
        browser.get(&gateway.url("/")).await.expect(401);
        use_link(&gateway, &invited.string("link")).await.expect(400);
        let listed = gateway.get("/_auth/tokens").bearer(&own).await.expect(200).json();
        assert_eq!(listed["tokens"].as_array().unwrap().len(), 1);
    }
}

#[tokio::test]
async fn audit_records_that_outlive_the_bucket_are_read_after_a_restore_and_are_not_doubled() {
    let nats = Nats::start().await;
    let gateway = Gateway::start(&(nats.config() + LOCAL)).await;
    let (_, admin) = gateway.personal_token(ADMIN, &["*"]).await;
    let created = async || {
        let page = gateway.get("/_auth/audit?limit=500").bearer(&admin).await;
        let records = (page.status == 200).then(|| page.json()["records"].as_array().unwrap().clone())?;
        assert!(records.iter().all(|record| record["event"] != "unreadable"), "{records:?}");
        let created = records.into_iter().filter(|record| record["event"] == "user_created");
        Some(created.map(|record| record["target"].as_str().unwrap().to_owned()).collect::<Vec<_>>())
    };
    let mut expected = vec![ADMIN.to_owned()];

    for round in 0..2 {
        for name in [format!("before{round}"), format!("after{round}")] {
            gateway.add_user(&name, &[]).await;
            expected.insert(0, name.clone());
            assert_eq!(created().await.unwrap(), expected);
            if name.starts_with("before") {
                back_up(&gateway).await;
            }
        }
        nats.lose_bucket(false).await;
        eventually("the loss is noticed", async || gateway.get("/_auth/readyz").await.status == 503).await;
        gateway.run(&["restore", "file"]).await.expect(0, "Restored");
        assert_eq!(crate::support::wait_for("the trail is back", &created).await, expected);
    }
}

#[tokio::test]
async fn a_generated_secret_that_was_rotated_out_opens_records_and_no_link() {
    let mut gateway = Gateway::start(LOCAL).await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    let leaked = std::fs::read_to_string(gateway.dir().join("data/secret")).unwrap();
    let forged = Gateway::new(&format!("secret = '{}'\n{LOCAL}", leaked.trim())).run(&["user", "recover", "eve"]).await;

    gateway.configure(&format!("secret = '{SECRET}'\n{LOCAL}"));
    gateway.reload().await;

    gateway.get("/").bearer(&token).await.expect(200);
    use_link(&gateway, &forged.stdout).await.expect(400);
    use_link(&gateway, &gateway.run(&["user", "recover", "ana"]).await.stdout).await.expect(204);
}
