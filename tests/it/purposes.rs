//! A secret made for one purpose is useless for every other.

use serde_json::json;

use crate::support::{Backend, Gateway, PASSWORD};

/// Every place where Doorward takes a secret from a client.
const PLACES: [&str; 5] = ["bearer", "api key", "cookie", "refresh", "setup"];

async fn is_accepted(gateway: &Gateway, place: &str, secret: &str) -> bool {
    let request = match place {
        "bearer" => gateway.get("/").bearer(secret),
        "api key" => gateway.get("/").header("x-api-key", secret),
        "cookie" => gateway.get("/").header("cookie", format!("doorward_session={secret}")),
        "refresh" => gateway.post("/_auth/session/refresh").json(&json!({"refresh_token": secret})),
        _ => {
            let form = [("token", secret), ("username", "ada"), ("password", PASSWORD)];
            gateway.post("/_auth/setup").header("sec-fetch-site", "same-origin").form(&form)
        }
    };
    let reply = request.await;
    assert!(reply.status < 500, "{place}: {reply:?}");
    reply.status < 400
}

#[tokio::test]
async fn each_of_doorwards_own_secrets_works_only_in_its_own_place() {
    let backend = Backend::start().await;
    let local = "[providers.local]\nkind = \"password\"\nargon2 = { memory_mib = 1 }";
    let gateway = Gateway::start(&format!("{}\njwt_header = \"X-Assertion\"\n{local}", backend.upstream())).await;
    let link = url::Url::parse(&gateway.setup_link().await).unwrap();
    let setup = link.query_pairs().find(|(name, _)| name == "token").unwrap().1.into_owned();
    // Setup comes last among the places, so the link is tried in the others while it is still good.
    for place in PLACES {
        assert_eq!(is_accepted(&gateway, place, &setup).await, place == "setup", "the setup token as {place}");
    }

    let (access, refresh) = gateway.token_pair("ada").await;
    let cookie = gateway.signed_in("ada").await.cookie("doorward_session").unwrap();
    let (_, token) = gateway.personal_token("ada", &["*"]).await;
    let assertion = gateway.get("/").bearer(&access).await.echo().header("x-assertion").unwrap().to_owned();
    for (kind, secret, own_places) in [
        ("the used setup token", setup, &[][..]),
        ("an assertion", assertion, &[]),
        ("an access token", access, &["bearer"]),
        ("a cookie", cookie, &["cookie"]),
        ("a personal token", token, &["bearer", "api key"]),
        ("a refresh token", refresh, &["refresh"]),
    ] {
        for place in PLACES {
            assert_eq!(is_accepted(&gateway, place, &secret).await, own_places.contains(&place), "{kind} as {place}");
        }
    }
}
