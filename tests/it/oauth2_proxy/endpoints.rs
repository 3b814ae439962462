//! oauth2-proxy's endpoints, on an imported config.

use serde_json::json;

use super::Moved;

const STAFF: &str = "email_domains = 'example.com'\n";

#[tokio::test]
async fn a_sign_in_uses_the_old_callback_and_returns_where_it_was_asked_to() {
    let mut moved = Moved::start(STAFF).await;
    let client = moved.gateway.client();
    let start = client.visit("/oauth2/start").await.expect(302);
    let query: Vec<_> = url::Url::parse(&start.location()).unwrap().query_pairs().into_owned().collect();
    assert!(query.contains(&("redirect_uri".into(), moved.gateway.url("/oauth2/callback"))), "{query:?}");
    let own = moved.gateway.url("/whole?a=b");
    for (path, header, lands) in [
        ("/report?year=2026", None, "/report?year=2026"),
        ("/oauth2/start", None, "/"),
        ("/oauth2/start?rd=%2Fa%3Fb%3Dc", None, "/a?b=c"),
        ("/oauth2/start", Some("/from-header?x=1"), "/from-header?x=1"),
        ("/oauth2/start", Some(own.as_str()), "/whole?a=b"),
        ("/oauth2/start?rd=/first", Some("/second"), "/first"),
        ("/oauth2/start?rd=//elsewhere.test/a", None, "/"),
        ("/oauth2/start", Some("http://elsewhere.test/a"), "/"),
    ] {
        let client = moved.gateway.client();
        let request = header.into_iter().fold(client.visit(path), |own, to| own.header("x-auth-request-redirect", to));
        let page = moved.finish(&client, request.await, "u-1").await;
        assert_eq!(page.url.as_str(), moved.gateway.url(lands), "{path}, {header:?}");
        assert_eq!(page.echo().header("x-forwarded-user"), Some("u-1"));
    }

    // An ingress shows this in place of the app's page, so it is no redirect.
    let page = client.visit("/oauth2/sign_in").header("x-auth-request-redirect", "/wanted").await.expect(200).text();
    assert!(page.contains("/oauth2/login/oidc?rd=%2Fwanted"), "{page}");

    moved.import(&format!("{STAFF}skip_provider_button = true\nreverse_proxy = true\ncookie_name = '_old'")).await;
    let client = moved.gateway.client();
    let first = client.visit("/oauth2/sign_in").header("x-forwarded-uri", "/deep?a=1").await.expect(302);
    assert_eq!(moved.finish(&client, first, "u-1").await.echo().target, "/deep?a=1");
    assert!(client.cookie("_old").is_some());
    let stale = || moved.gateway.get("/oauth2/auth").header("cookie", "_old=djIuYWJj|1700000000|c2ln=");
    stale().await.expect(401);
    moved.gateway.get("/").navigation().header("cookie", "_old=djIuYWJj|1700000000|c2ln=").await.expect(302);
}

#[tokio::test]
async fn auth_answers_202_or_401_and_takes_constraints() {
    let moved = Moved::start("email_domains = '*'").await;
    for method in ["GET", "HEAD", "POST"] {
        moved.gateway.request(method, "/oauth2/auth").navigation().await.expect(401);
    }
    moved.gateway.get("/oauth2/auth?allowed_groups=ops").await.expect(401);
    moved.account("u-1", "alice@eu.example.com", true, &["staff", "ops"]).await;
    let client = moved.sign_in("u-1").await;
    let hits = moved.backend.hits();
    for (query, status) in [
        ("", 202),
        ("allowed_groups=", 202),
        ("allowed_groups=dev,ops", 202),
        ("allowed_groups=dev%2Cops", 202),
        ("allowed_groups=dev&allowed_groups=ops", 202),
        ("allowed_groups=dev", 403),
        ("allowed_groups=OPS", 403),
        ("allowed_groups=op", 403),
        ("allowed_emails=bob@example.com,alice@eu.example.com", 202),
        ("allowed_emails=alice@example.com", 403),
        ("allowed_email_domains=eu.example.com", 202),
        ("allowed_email_domains=.example.com", 202),
        ("allowed_email_domains=*.eu.example.com", 202),
        ("allowed_email_domains=example.com", 403),
        ("allowed_email_domains=.ample.com", 403),
        ("allowed_email_domains=*eu.example.com", 403),
        ("allowed_email_domains=*", 403),
        ("allowed_groups=ops&allowed_email_domains=eu.example.com", 202),
        ("allowed_groups=ops&allowed_emails=bob@example.com", 403),
    ] {
        assert_eq!(client.get(&format!("/oauth2/auth?{query}")).await.status, status, "{query}");
    }
    client.get("/oauth2/auth").header("authorization", "Basic dGhlOmFwcA==").await.expect(202);
    assert_eq!(moved.backend.hits(), hits);

    moved.account("u-2", "alice@eu.example.com", false, &[]).await;
    moved.try_sign_in("u-2").await.1.expect(403);
}

#[tokio::test]
async fn userinfo_describes_the_session_and_sign_out_ends_it() {
    let moved = Moved::start(&format!("{STAFF}whitelist_domains = 'id.example.net,.example.org'")).await;
    moved.gateway.get("/oauth2/userinfo").navigation().await.expect(401);
    let client = moved.sign_in("u-1").await;
    let mut info = client.get("/oauth2/userinfo").await.expect(200).json();
    info["groups"].as_array_mut().unwrap().sort_by_key(ToString::to_string);
    let expected = json!({ "user": "u-1", "email": "alice@example.com", "groups": ["ops", "staff"], "preferredUsername": "alice" });
    assert_eq!(info, expected);

    client.visit("/oauth2/sign_out").header("sec-fetch-site", "cross-site").await.expect(200);
    client.get("/oauth2/auth").await.expect(202);

    for (query, lands) in [
        ("", "/oauth2/signed-out"),
        ("rd=/bye", "/bye"),
        ("rd=https://id.example.net/logout?hint={id_token}", "https://id.example.net/logout?hint=$ID"),
        ("rd=https://id.example.org/logout", "https://id.example.org/logout"),
        ("rd=https://elsewhere.test/?hint={id_token}", "/"),
        ("rd=https://id.example.net@elsewhere.test/", "/"),
        ("rd=https://notexample.org/", "/"),
    ] {
        let client = moved.sign_in("u-1").await;
        let cookie = client.cookie_header("/");
        let reply = client.visit(&format!("/oauth2/sign_out?{query}")).await.expect(302);
        assert_eq!(reply.header("location").unwrap(), lands.replace("$ID", &moved.tokens().await.1), "{query}");
        moved.gateway.get("/oauth2/auth").header("cookie", cookie).await.expect(401);
    }
    moved.gateway.get("/oauth2/sign_out?rd=/bye").await.expect(302);
}

#[tokio::test]
async fn the_probes_answer_at_their_old_paths() {
    let mut moved = Moved::start(STAFF).await;
    for (options, open, closed) in
        [("", ["/ping", "/ready"], "/ping/x"), ("ping_path = '/alive'\nready_path = '/up'", ["/alive", "/up"], "/ping")]
    {
        moved.import(&format!("{STAFF}{options}")).await;
        for path in open {
            moved.gateway.get(path).await.expect(200);
            moved.gateway.request("HEAD", path).header("host", "10.1.2.3:4180").await.expect(200);
        }
        moved.gateway.get(closed).await.expect(401);
    }
    assert_eq!(moved.backend.hits(), 0);
}

#[tokio::test]
async fn auth_refuses_another_sites_write_even_when_no_ingress_describes_the_request() {
    let moved = Moved::start("email_domains = '*'").await;
    let client = moved.sign_in("u-1").await;
    let (cross, evil) = (("sec-fetch-site", "cross-site"), ("origin", "https://evil.test"));
    let cases: [(&[(&str, &str)], u16); 9] = [
        (&[cross, evil], 403),
        (&[evil], 403),
        (&[("sec-fetch-site", "same-site"), ("origin", "null")], 403),
        (&[cross, evil, ("x-original-method", "GET")], 403),
        (&[cross, ("x-forwarded-method", "POST")], 403),
        (&[cross, ("sec-fetch-mode", "cors")], 403),
        (&[cross, ("sec-fetch-mode", "navigate")], 202),
        (&[("sec-fetch-site", "same-origin"), ("origin", "https://app.test")], 202),
        (&[("origin", &moved.gateway.origin)], 202),
    ];
    for (headers, expected) in cases {
        let request =
            headers.iter().fold(client.get("/oauth2/auth"), |request, (name, value)| request.header(name, value));
        assert_eq!(request.await.status, expected, "{headers:?}");
    }
    // nginx names the upstream as the host, unless it is told otherwise.
    for (origin, expected) in [(&*moved.gateway.origin, 202), ("https://evil.test", 403)] {
        client.get("/oauth2/auth").header("host", "doorward:4180").header("origin", origin).await.expect(expected);
    }
}
