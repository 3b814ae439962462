//! What backends and ingresses are told, on an imported config.

use super::Moved;

const STAFF: &str = "email_domains = 'example.com'\nskip_auth_routes = '^/open$'\n";
const CLAIMS: [(&str, &str); 3] = [("user", "u-1"), ("email", "alice@example.com"), ("preferred-username", "alice")];

#[tokio::test]
async fn claims_headers_are_as_before_and_never_the_clients() {
    let mut moved = Moved::start(&format!("{STAFF}set_xauthrequest = true")).await;
    moved.account("u-1", "alice@example.com", true, &["ops", "staff"]).await;
    let client = moved.sign_in("u-1").await;
    let forged = |client: &crate::support::Client, path: &str| {
        let names = ["user", "email", "groups", "preferred-username", "access-token"].into_iter();
        let names = names.flat_map(|name| [format!("x-forwarded-{name}"), format!("x-auth-request-{name}")]);
        names.fold(client.get(path).header("gap-auth", "forged"), |request, name| request.header(&name, "forged"))
    };
    let seen = forged(&client, "/").header("x_forwarded_user", "forged").await.echo();
    let answer = forged(&client, "/oauth2/auth").await.expect(202);
    for (name, value) in CLAIMS.into_iter().chain([("groups", "ops,staff")]) {
        assert_eq!(seen.header(&format!("x-forwarded-{name}")), Some(value));
        assert_eq!(answer.header(&format!("x-auth-request-{name}")), Some(value));
    }
    let open = forged(&moved.gateway.client(), "/open").await.echo();
    let refused = forged(&moved.gateway.client(), "/oauth2/auth").await.expect(401);
    let all = format!("{seen:?} {answer:?} {open:?} {refused:?}");
    let (access, id) = moved.tokens().await;
    assert!(!all.contains("forged") && !all.contains(&access) && !all.contains(&id), "{all}");

    let seen = client.get("/").header("authorization", "Bearer the-apps-own").await.echo();
    assert_eq!(seen.header("authorization"), Some("Bearer the-apps-own"));

    moved.import(&format!("{STAFF}prefer_email_to_user = true")).await;
    let seen = client.get("/").await.echo();
    assert_eq!((seen.header("x-forwarded-user"), seen.header("x-forwarded-email")), (Some("alice@example.com"), None));
    assert_eq!(client.get("/oauth2/auth").await.header("x-auth-request-user"), Some("u-1"));
}

#[tokio::test]
async fn the_providers_tokens_go_only_where_they_were_asked_for() {
    let mut moved = Moved::start(STAFF).await;
    for option in ["pass_access_token", "pass_authorization_header", "set_authorization_header"] {
        moved.import(&format!("{STAFF}set_xauthrequest = true\n{option} = true")).await;
        let client = moved.sign_in("u-1").await;
        let (access, id) = moved.tokens().await;
        let (access, bearer) = (access.as_str(), format!("Bearer {id}"));
        let (seen, answer) = (client.get("/").await.echo(), client.get("/oauth2/auth").await.expect(202));
        for (found, by, value) in [
            (seen.header("x-forwarded-access-token"), "pass_access_token", access),
            (answer.header("x-auth-request-access-token"), "pass_access_token", access),
            (seen.header("authorization"), "pass_authorization_header", &bearer),
            (answer.header("authorization"), "set_authorization_header", &bearer),
        ] {
            assert_eq!(found, (by == option).then_some(value), "{by}, with {option}");
        }
    }

    moved
        .import(&format!("{STAFF}pass_access_token = true\npass_authorization_header = true\ncookie_refresh = '1s'"))
        .await;
    let client = moved.sign_in("u-1").await;
    let first = moved.tokens().await.0;
    let seen = crate::support::wait_for("the session is refreshed", async || {
        Some(client.get("/").await.echo()).filter(|seen| seen.header("x-forwarded-access-token") != Some(&first))
    })
    .await;
    let (access, id) = moved.tokens().await;
    assert_eq!(seen.header("x-forwarded-access-token"), Some(access.as_str()));
    assert_eq!(seen.header("authorization"), Some(format!("Bearer {id}").as_str()));
}

#[tokio::test]
async fn a_clients_authorization_never_stands_in_for_the_id_token() {
    let moved = Moved::start(&format!("{STAFF}pass_authorization_header = true")).await;
    let seen = moved.sign_in("u-1").await.get("/").bearer("forged").await.echo();
    assert_eq!(seen.header("authorization"), Some(format!("Bearer {}", moved.tokens().await.1).as_str()));
    assert_eq!(moved.gateway.get("/open").bearer("forged").await.echo().header("authorization"), None);
}

#[tokio::test]
async fn a_personal_token_passes_in_authorization_and_never_reaches_the_backend() {
    let moved = Moved::start("email_domains = '*'").await;
    let browser = moved.sign_in("u-1").await;
    let token =
        browser.post("/oauth2/tokens").json(&serde_json::json!({ "name": "x", "scopes": ["*"] })).await.string("token");
    for request in [moved.gateway.get("/"), browser.get("/")] {
        assert_eq!(request.bearer(&token).await.echo().header("authorization"), None);
    }
    assert_eq!(browser.get("/").bearer("the-apps").await.echo().header("authorization"), Some("Bearer the-apps"));
}
