//! Which `Authorization` is Doorward's, and which is the backend's.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::backends::{ISSUER, jwt};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, PASSWORD};

fn basic(pair: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(pair))
}

async fn start(more: &str) -> (Gateway, Backend) {
    let backend = Backend::start().await;
    (Gateway::start(&format!("{LOCAL}{ISSUER}{}{more}", backend.upstream())).await, backend)
}

#[tokio::test]
async fn a_token_passes_in_each_form_within_its_scopes_and_the_backend_never_sees_it() {
    let (gateway, _backend) = start("").await;
    let ((id, token), access) = (gateway.personal_token(ADMIN, &["app:read"]).await, gateway.access_token(ADMIN).await);
    let forms = [
        basic(&format!("ada:{token}")),
        basic(&format!(":{token}")),
        basic(&format!("{token}:")),
        basic(&format!("a:b:{token}")),
        format!("token {token}"),
        format!("TOKEN  {token}"),
    ];
    for form in &forms {
        let seen = gateway.get("/").header("authorization", form).await.echo();
        assert_eq!((seen.header("x-forwarded-user"), seen.header("authorization")), (Some(ADMIN), None), "{form}");
        gateway.post("/").header("authorization", form).await.expect_problem(403, "insufficient_scope");
    }
    for other in [&access, &jwt(serde_json::json!({ "sub": "job" }))] {
        assert_eq!(
            gateway.get("/").header("authorization", basic(&format!("x:{other}"))).await.echo().header("authorization"),
            None
        );
    }
    gateway.delete(&format!("/_auth/tokens/{id}")).bearer(&access).await.expect(204);
    let browser = gateway.signed_in(ADMIN).await;
    for form in &forms {
        browser.get("/").header("authorization", form).await.expect_problem(401, "auth_invalid");
    }
}

#[tokio::test]
async fn a_browser_that_has_kept_a_basic_token_cannot_be_made_to_write_by_another_site() {
    let (gateway, _backend) = start("").await;
    let form = basic(&format!("ada:{}", gateway.personal_token(ADMIN, &["*"]).await.1));
    for path in ["/", "/_auth/tokens"] {
        gateway.post(path).header("authorization", &form).header("origin", "https://evil.test").await.expect(403);
    }
    gateway.post("/").header("authorization", &form).await.expect(200);
}

#[tokio::test]
async fn a_program_gets_the_basic_challenge_where_it_is_asked_for_and_a_browser_never() {
    let (gateway, _backend) =
        start("[[routes]]\npath = '/git/*'\nupstream = 'app'\nbasic_challenge = true\n[[routes]]\nupstream = 'app'")
            .await;
    for (path, headers, expected) in [
        ("/git/a", &[("user-agent", "git/2.47")][..], true),
        ("/git/a", &[("user-agent", "Mozilla/5.0 (Linux) mirall/3.4")], true),
        ("/git/a", &[("sec-fetch-dest", "empty"), ("sec-fetch-mode", "cors")], false),
        ("/git/a", &[("user-agent", "Mozilla/5.0"), ("accept-language", "en")], false),
        ("/other", &[], false),
    ] {
        let reply = headers
            .iter()
            .fold(gateway.get(path), |request, (name, value)| request.header(name, value))
            .await
            .expect(401);
        let has = |scheme: &str| {
            reply.headers.get_all("www-authenticate").iter().any(|line| line.as_bytes().starts_with(scheme.as_bytes()))
        };
        assert_eq!((has("Basic"), has("Bearer")), (expected, true), "{path} {headers:?}");
    }
    let by_password =
        gateway.get("/git/a").header("authorization", basic(&format!("{ADMIN}:{PASSWORD}"))).await.expect(401);
    assert!(by_password.string("detail").contains("personal access token"));
}

#[tokio::test]
async fn an_authorization_that_cannot_be_ours_passes_beside_the_cookie_and_a_foreign_bearer_names_the_key() {
    let (mut gateway, _backend) = start("").await;
    let browser = gateway.signed_in(ADMIN).await;
    for theirs in [
        "token abc",
        &basic("ada:dw_her-own"),
        "Digest username=\"ada\"",
        "AWS4-HMAC-SHA256 Credential=x",
        "Negotiate abcd",
    ] {
        assert_eq!(browser.get("/").header("authorization", theirs).await.echo().header("authorization"), Some(theirs));
        gateway.get("/").header("authorization", theirs).await.expect(401);
    }
    assert!(browser.get("/").bearer("the-apps-own").await.expect(401).string("detail").contains("pass_authorization"));
    gateway.log_line(&["routes[0].pass_authorization"]).await;

    gateway.spawn(&["--pass-authorization"]);
    gateway.wait_until_ok("/readyz").await;
    assert_eq!(
        browser.get("/").bearer("the-apps-own").await.echo().header("authorization"),
        Some("Bearer the-apps-own")
    );
}

#[tokio::test]
async fn a_route_that_signs_out_tells_the_app_who_left_and_no_other_site_can_use_it() {
    let (gateway, _backend) = start("[[routes]]\npath = '/bye'\nupstream = 'app'\nsigns_out = true").await;
    let (browser, access) = (gateway.signed_in(ADMIN).await, gateway.access_token(ADMIN).await);
    for _ in 0..2 {
        gateway.get("/bye").bearer(&access).await.expect(200);
        browser.get("/bye").header("sec-fetch-site", "cross-site").await.expect(200);
    }
    assert_eq!(browser.get("/bye").await.echo().header("x-forwarded-user"), Some(ADMIN));
    browser.get("/bye").await.expect(401);
}

#[tokio::test]
async fn a_token_is_kept_from_the_backend_even_where_it_counts_for_nothing() {
    let backend = Backend::start().await;
    let routes = "[[routes]]\npath = '/public'\nupstream = 'app'\nallow = ['anyone']\n[[routes]]\nupstream = 'app'";
    let gateway = Gateway::start(&format!("{LOCAL}{}{routes}", backend.upstream())).await;
    let ((_, token), (_, refresh)) = (gateway.personal_token(ADMIN, &["*"]).await, gateway.token_pair(ADMIN).await);
    let encoded = |password: &str| {
        format!("Basic {}", base64::Engine::encode(&base64::prelude::BASE64_STANDARD_NO_PAD, format!("a:{password}")))
    };
    for value in [encoded(&token), encoded(&refresh), format!("Token token=\"{token}\"")] {
        let seen =
            gateway.post("/public").header("origin", "http://other.test").header("authorization", value).await.echo();
        assert_eq!([seen.header("authorization"), seen.header("x-forwarded-user")], [None; 2]);
    }
    gateway.get("/").header("authorization", encoded(&format!("{token}\n"))).await.echo();
}

#[tokio::test]
async fn another_sites_link_to_a_route_that_signs_out_ends_no_session() {
    let backend = Backend::start().await;
    let gateway =
        Gateway::start(&format!("{LOCAL}{}[[routes]]\nupstream = 'app'\nsigns_out = true", backend.upstream())).await;
    let browser = gateway.signed_in(ADMIN).await;
    for (page, status) in [("http://other.test/", 200), (&gateway.origin, 401)] {
        browser.get("/logout").header("referer", page).await.echo();
        browser.get("/_auth/user").await.expect(status);
    }
}
