//! `doorward check --online`.

use serde_json::json;

use crate::support::{Backend, CLIENT_SECRET, EVERYONE, Gateway, Nats, Oidc, SECRET, free_port};

/// Asserts the exit code, and that each list of parts is found together on one line. Gives the output.
async fn check(gateway: &Gateway, code: i32, lines: &[&[&str]]) -> String {
    let output = gateway.run(&["check", "--online"]).await;
    assert_eq!(output.code, Some(code), "{output:?}");
    for parts in lines {
        let has_all = |line: &str| parts.iter().all(|part| line.contains(part));
        assert!(output.stdout.lines().any(has_all), "no line has {parts:?}: {output:?}");
    }
    assert!(!format!("{output:?}").contains(SECRET) && !format!("{output:?}").contains(CLIENT_SECRET));
    output.stdout
}

#[tokio::test]
async fn it_tries_store_provider_and_upstream_names_what_fails_and_prints_the_callback_url() {
    let mut gateway = Gateway::unconfigured();
    let (oidc, nats, backend) = (Oidc::start(&[&gateway.origin]).await, Nats::start().await, Backend::start().await);
    let config = format!("{}{}{}{EVERYONE}", nats.config(), backend.upstream(), oidc.config("company"));
    let callback = gateway.endpoint("/callback");
    let (store, upstream, register) =
        (["ok ", "store:"], ["ok ", "upstreams.app", &backend.url], ["Register", &callback]);

    gateway.configure(&config);
    check(&gateway, 0, &[&store, &["ok ", "providers.company"], &upstream, &register]).await;
    assert_eq!(backend.hits(), 0, "a backend is only connected to");

    gateway.configure(&config.replace(CLIENT_SECRET, "not-the-client-secret"));
    check(&gateway, 1, &[&store, &["FAILED", "providers.company", "client_secret"], &upstream, &register]).await;

    gateway.configure(&config);
    oidc.set(json!({ "amend": { "discovery": { "issuer": "https://sts.example.com" } } })).await;
    check(&gateway, 1, &[&["FAILED", "issuer mismatch", "https://sts.example.com", "providers.company.issuer"]]).await;

    oidc.down().await;
    nats.stop().await;
    let (nats_address, dead) = (nats.url.trim_start_matches("nats://"), format!("http://127.0.0.1:{}", free_port()));
    gateway.configure(&config.replace(&backend.url, &format!("{}\", \"{dead}", backend.url)));
    let lines: [&[&str]; 5] = [
        &["FAILED", "store:", nats_address],
        &["FAILED", "providers.company", &oidc.issuer, "refused"],
        &upstream,
        &["FAILED", "upstreams.app", &dead, "refused"],
        &register,
    ];
    check(&gateway, 1, &lines).await;
    assert_eq!(gateway.run(&["check"]).await.code, Some(0), "without --online nothing is tried");
}

#[tokio::test]
async fn it_finds_a_master_secret_that_is_not_the_stores() {
    let nats = Nats::start().await;
    let _running = Gateway::start(&nats.config()).await;
    check(&Gateway::new(&nats.config()), 0, &[&["ok ", "store:"]]).await;
    let other = Gateway::new(&nats.config().replace(SECRET, &"x".repeat(40)));
    check(&other, 1, &[&["FAILED", "store:", "another master secret"]]).await;
}

#[tokio::test]
async fn it_takes_the_embedded_store_before_during_and_after_a_run_but_not_where_it_cannot_write() {
    let mut gateway = Gateway::new("");
    let output = check(&gateway, 0, &[&["ok ", "store:", "will be created"]]).await;
    assert!(!output.contains("callback"), "password accounts have none: {output}");
    assert_eq!(std::fs::read_dir(gateway.dir()).unwrap().count(), 1, "it left something beside config.toml");

    gateway.restart().await;
    check(&gateway, 0, &[&["ok ", "store:", "running"]]).await;
    gateway.stop().await;
    check(&gateway, 0, &[&["ok ", "store:", "secret fits"]]).await;

    gateway.configure("data_dir = 'config.toml/data'");
    check(&gateway, 1, &[&["FAILED", "store:", "data_dir"]]).await;
}
