//! Every outside service has a deadline. Here each takes the connection, and then says nothing.

use serde_json::json;

use crate::backends::Listener;
use crate::support::{ADMIN, EVERYONE, Gateway, LOCAL, Nats, SECRET, Smtp, eventually};

#[tokio::test]
async fn check_online_ends_and_names_each_one() {
    let silent = Listener::start().await;
    let (url, address) = (&silent.url, silent.url.trim_start_matches("http://"));
    let client = format!("client_id = 'a'\nclient_secret = 'b'\n{EVERYONE}");
    let cases = [
        ("store", format!("secret = '{SECRET}'\nstore.url = 'nats://{address}'")),
        ("smtp", format!("[smtp]\nurl = 'smtp://{address}'\nfrom = 'a@example.com'")),
        ("smtp", format!("[smtp]\nurl = 'smtps://{address}'\nfrom = 'a@example.com'")),
        ("providers.x", format!("[providers.x]\nkind = 'oidc'\nissuer = '{url}'\n{client}")),
        ("providers.x", format!("[providers.x]\nkind = 'github'\nurl = 'https://{address}'\n{client}")),
        (
            "providers.x",
            format!(
                "[providers.x]\nkind = 'oauth2'\nauthorization_url = '{url}'\ntoken_url = '{url}'\nuserinfo_url = '{url}'\n{client}"
            ),
        ),
        ("issuers.x", format!("[issuers.x]\nissuer = 'x'\naudience = 'a'\njwks_url = '{url}'\n{EVERYONE}")),
        ("k8shell", format!("[k8shell]\nurl = '{url}'\nservice_token = 'a'\nsecret = '{SECRET}'")),
        ("upstreams.app", format!("[upstreams.app]\nservers = 'https://{address}'")),
        ("profiles.x", format!("[upstreams.app]\nservers = '{url}'\n[profiles.x]\nupstream = 'app'\nprobe = '/'")),
    ];
    let check = async |(what, config): (&str, String)| {
        Gateway::new(&format!("limits.provider_timeout = '2s'\n{config}"))
            .run(&["check", "--online"])
            .await
            .expect(1, &format!("FAILED {what}"));
    };
    futures_util::future::join_all(cases.map(check)).await;
}

#[tokio::test]
async fn an_acme_order_ends_and_is_logged() {
    let silent = Listener::start().await;
    let mut gateway = Gateway::new(&format!(
        "[tls.acme]\ndomains = ['a.test']\ndirectory = '{}'",
        silent.url.replace("http:", "https:")
    ));
    gateway.spawn(&[]);
    gateway.log_line(&["ACME did not issue a certificate", "timed out"]).await;
}

#[tokio::test]
async fn an_invitation_gives_its_link_to_the_admin_and_mail_flows_again_with_a_host_name_as_its_greeting() {
    let (silent, smtp) = (Listener::start().await, Smtp::start("starttls").await);
    let mut gateway = Gateway::start(&format!(
        "{LOCAL}[smtp]\nurl = '{}'\nfrom = 'a@example.com'",
        silent.url.replace("http:", "smtp:")
    ))
    .await;
    let admin = gateway.access_token(ADMIN).await;
    let invite = |gateway: &Gateway, name: &str| {
        gateway
            .post("/_auth/users")
            .bearer(&admin)
            .json(&json!({ "username": name, "email": format!("{name}@example.com") }))
            .into_future()
    };
    for reply in futures_util::future::join_all((0..6).map(|at| invite(&gateway, &format!("user{at}")))).await {
        assert!(reply.expect(201).string("link").contains("token="));
    }
    gateway.log_line(&["could not be sent", "smtps://"]).await;

    for (name, top, greeting) in
        [("ana", "", "example.com"), ("bo", "public_url = 'http://door.example.org'\n", "door.example.org")]
    {
        gateway.configure(&format!("{top}{LOCAL}{}", smtp.config));
        gateway.reload().await;
        invite(&gateway, name).await.expect(201);
        assert_eq!(smtp.email(&format!("{name}@example.com"), "invited").await.greeting, greeting);
    }
}

#[tokio::test]
async fn a_nats_account_that_needs_size_limits_works_with_max_bytes_and_a_full_bucket_drops_nothing() {
    let nats = Nats::new(
        "accounts { A { jetstream { max_bytes_required: true }, users: [{ user: a, password: a }] } }\nno_auth_user: a",
    )
    .started()
    .await;
    let mut gateway = Gateway::new(&(nats.config() + LOCAL));
    gateway.run(&["check", "--online"]).await.expect(1, "`store.max_bytes`");
    gateway.configure(&format!("{}store.max_bytes = '1MiB'\n{LOCAL}", nats.config()));
    gateway.restart().await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;

    let bucket = nats.bucket().await;
    for (at, size) in (0..).zip([100_000, 1000, 10].iter().flat_map(|size| [*size; 120])) {
        _ = bucket.put(format!("filler.{at}"), vec![0; size].into()).await;
    }
    let create = async |gateway: &Gateway| {
        gateway.post("/_auth/tokens").bearer(&token).json(&json!({ "name": "a", "scopes": [] })).await.status
    };
    assert_eq!(create(&gateway).await, 503);
    gateway.get("/").bearer(&token).await.expect(200);

    gateway.configure(&format!("{}store.max_bytes = '8MiB'\n{LOCAL}", nats.config()));
    gateway.restart().await;
    eventually("there is room again", async || create(&gateway).await == 201).await;
}
