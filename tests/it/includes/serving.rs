//! What an included file's routes and clients do, and how messages name them.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};

use super::{OPEN, WHOAMI, app, gateway, get, marked, put, version, versioned};
use crate::support::{ADMIN, Backend, Gateway, SECRET};

#[tokio::test]
async fn each_file_has_its_own_upstreams_and_comes_before_routes_with_no_host() {
    let (central, wiki, shop) = (Backend::start().await, Backend::start().await, Backend::start().await);
    let main = format!("{}[[routes]]\nupstream = 'app'\n{OPEN}", central.upstream());
    let wiki_file = app("wiki", "Wiki.Test.", &wiki.url, "path = '/private/*'");
    let shop_file = app("shop", "*.shop.test", &shop.url, OPEN);
    let gateway = gateway(&main, &[("wiki.toml", &wiki_file), ("shop.toml", &shop_file)]).started().await;
    let admin = gateway.access_token(ADMIN).await;

    gateway.get("/private/a").header("host", "wiki.test").await.expect(401);
    gateway.get("/private/a").header("host", "WIKI.test.:8443").bearer(&admin).await.expect(200);
    get(&gateway, "eu.shop.test").await.expect(200);
    assert_eq!([central.hits(), wiki.hits(), shop.hits()], [0, 1, 1]);

    get(&gateway, "wiki.test").await.expect(200);
    assert_eq!(central.hits(), 1);
    gateway.run(&["check"]).await.expect(0, "ok: 3 routes, 3 upstreams").expect(0, "this route has no `host`");
}

#[tokio::test]
async fn messages_name_the_file_its_line_and_its_own_route_number() {
    let second = "[[routes]]\nhost = 'pay.test'\nupstream = 'pay'\nroles = ['admin']\n";
    let pay = app("pay", "pay.test", WHOAMI, "path = '/open'") + second;
    let main = app("central", "central.test", WHOAMI, "");
    let gateway = gateway(&main, &[("a.toml", &versioned("a", "1")), ("pay.toml", &pay)]).started().await;
    let place = "apps.d/pay.toml:7: routes[1]";

    gateway.run(&["explain", "GET", "http://pay.test/"]).await.expect(0, &format!("{place}: pay.test/* -> pay"));
    gateway.run(&["explain", "GET", "http://central.test/"]).await.expect(0, "route     routes[0]: central.test");
    gateway.add_user("ana", &[]).await;
    gateway.get("/").header("host", "pay.test").bearer(&gateway.access_token("ana").await).await.expect(403);
    let denied = gateway.audit_records(&gateway.access_token(ADMIN).await, "event=denied").await;
    assert!(denied[0]["detail"].as_str().unwrap().contains(place), "{denied:?}");
    gateway.get("/").header("host", "pay.test").bearer("the-apps-own").await.expect(401);
    gateway.log_line(&[&format!("{place}.pass_authorization")]).await;

    put(&gateway, "pay.toml", pay.clone() + second);
    gateway.run(&["check"]).await.expect(0, "pay.toml:11: routes[2]: this route never matches, because routes[1]");
    put(&gateway, "pay.toml", pay.replace("'admin'", "'clerk'"));
    gateway.run(&["check"]).await.expect(2, "apps.d/pay.toml:10: routes[1].roles: unknown role `clerk`");
}

#[tokio::test]
async fn an_assertions_header_is_kept_from_clients_for_its_own_upstream_alone() {
    let (wiki, shop) = (Backend::start().await, Backend::start().await);
    let wiki_file =
        app("wiki", "wiki.test", &wiki.url, OPEN).replace("[[routes]]", "jwt_header = 'X-Csrf'\n[[routes]]");
    let shop_file = app("shop", "shop.test", &shop.url, OPEN);
    let main = "trusted_proxies = ['127.0.0.1']\nforward_auth.ingress = 'envoy'";
    let gateway = gateway(main, &[("wiki.toml", &wiki_file), ("shop.toml", &shop_file)]).started().await;
    let send = |host: &str| gateway.get("/").header("host", host).header("x-csrf", "mine").header("x_csrf", "mine");

    assert_eq!(send("shop.test").await.echo().header("x-csrf"), Some("mine"));
    let anonymous = send("wiki.test").await.echo();
    assert_eq!([anonymous.header("x-csrf"), anonymous.header("x_csrf")], [None, None]);
    let known = send("wiki.test").bearer(&gateway.access_token(ADMIN).await).await.echo();
    let claims = BASE64_URL_SAFE_NO_PAD.decode(known.header("x-csrf").unwrap().split('.').nth(1).unwrap()).unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&claims).unwrap()["aud"], "wiki");

    for (host, is_removed) in [("wiki.test", true), ("shop.test", false)] {
        let answer = gateway.get("/_auth/verify/").header("host", host).await.expect(200);
        assert_eq!(answer.header("x-envoy-auth-headers-to-remove").unwrap().contains("x-csrf"), is_removed, "{host}");
    }
}

#[tokio::test]
async fn an_included_host_signs_users_in_but_does_not_serve_the_api() {
    let gateway = gateway("", &[("wiki.toml", &app("wiki", "wiki.test", WHOAMI, ""))]).started().await;
    let browser = gateway.signed_in(ADMIN).await;
    let wiki = format!("http://wiki.test:{}", gateway.port);

    browser.navigate(&format!("{wiki}/")).await.expect(200);
    browser.get(&format!("{wiki}/_auth/user")).await.expect(200);
    let create = browser.post(&format!("{wiki}/_auth/tokens")).header("sec-fetch-site", "same-origin");
    create.json(&json!({ "name": "taken", "scopes": ["*"] })).await.expect(404);
    browser.create_token().await;
}

#[tokio::test]
async fn an_included_client_gets_a_code_and_a_forward_auth_route_an_answer() {
    let client = |id: &str| format!("[clients.{id}]\nredirect_uris = ['https://saas.test/{id}']\n");
    let named = format!("[[routes]]\nhost = 'wiki.test'\nname = 'wiki'\n{}", client("wiki"));
    let gateway = gateway("trusted_proxies = ['127.0.0.1']", &[("a.toml", &named), ("b.toml", &client("board"))]);
    let gateway = gateway.started().await;
    let browser = gateway.signed_in(ADMIN).await;

    for id in ["wiki", "board"] {
        let proof = format!("code_challenge={}&code_challenge_method=S256", "A".repeat(43));
        let query =
            format!("response_type=code&scope=openid&client_id={id}&redirect_uri=https://saas.test/{id}&{proof}");
        let location = browser.visit(&format!("/_auth/oauth/authorize?{query}")).await.location();
        assert!(location.starts_with(&format!("https://saas.test/{id}?code=")), "{location}");
    }
    let question = gateway.get("/_auth/verify").header("x-forwarded-method", "GET").header("x-forwarded-uri", "/");
    question.header("x-forwarded-host", "wiki.test").bearer(&gateway.access_token(ADMIN).await).await.expect(200);
}

#[tokio::test]
async fn patterns_may_come_from_the_environment_and_skip_the_main_file_and_hidden_ones() {
    let gateway = Gateway::new("").file("top.toml", versioned("top", "1"));
    let crlf = format!("\u{feff}{}", versioned("a", "1").replace('\n', "\r\n"));
    put(&gateway, "team/a.toml", crlf.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    put(&gateway, "team/.draft.toml", "not TOML");
    put(&gateway, ".old/a.toml", app("a", "a.test", WHOAMI, OPEN) + &marked("0"));
    put(&gateway, "README", "not a folder");
    let patterns = json!(["*.toml", format!("{}/apps.d/*/*.toml", gateway.dir().display()), "none.d/*.toml"]);
    let gateway = gateway.env("DOORWARD_INCLUDE", &patterns.to_string()).started().await;

    assert_eq!([version(&gateway, "a.test").await, version(&gateway, "top.test").await], ["1", "1"]);
    for wrong in ["apps.d", "apps.d/**/*.toml", "[a.toml", ""] {
        Gateway::new(&format!("include = ['{wrong}/']")).run(&["check"]).await.expect(2, "is not a pattern of files");
    }
}

#[tokio::test]
async fn an_included_mcp_server_is_announced_and_its_clients_may_register() {
    let tools = app("tools", "tools.test", WHOAMI, "path = '/mcp'\nmcp = true");
    let gateway = gateway("", &[("tools.toml", &tools)]).started().await;

    let metadata = gateway.get("/.well-known/oauth-protected-resource/mcp").header("host", "tools.test").await;
    assert_eq!(metadata.expect(200).string("resource"), format!("http://tools.test:{}/mcp", gateway.port));
    let client = json!({ "redirect_uris": ["http://127.0.0.1/in"], "token_endpoint_auth_method": "none" });
    gateway.post("/_auth/oauth/register").json(&client).await.expect(201);
}

#[tokio::test]
async fn an_included_backend_gets_its_own_credentials_and_none_that_doorward_accepts() {
    let (central, team) = (Backend::start().await, Backend::start().await);
    let keys = format!("{OPEN}\npass_authorization = true");
    let issuer = format!("[issuers.ci]\nissuer = 'ci'\naudience = 'a'\nsecret = '{SECRET}'\nadmit.everyone = true\n");
    let main = issuer + &app("central", "central.test", &central.url, &keys);
    let gateway = gateway(&main, &[("a.toml", &app("team", "team.test", &team.url, &keys))]).started().await;
    let jwt = |issuer: &str| {
        let claims = json!({ "iss": issuer, "aud": "a", "sub": "job", "exp": 4_000_000_000_u64 });
        jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(SECRET.as_bytes()).unwrap())
            .unwrap()
    };
    let passes = async |host: &str, name: &str, value: &str| {
        gateway.get("/").header("host", host).header(name, value).await.echo().header(name) == Some(value)
    };
    let (access, refresh) = gateway.token_pair(ADMIN).await;
    let personal = gateway.personal_token(ADMIN, &["*"]).await.1;

    for (secret, is_the_apps) in
        [(personal, false), (access, false), (refresh, false), (jwt("ci"), false), (jwt("team"), true)]
    {
        let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("me:{secret}")));
        for value in [format!("Bearer {secret}"), format!("token {secret}"), basic] {
            assert_eq!(passes("team.test", "authorization", &value).await, is_the_apps, "{value}");
            assert!(passes("central.test", "authorization", &value).await, "{value}");
        }
        assert_eq!(passes("team.test", "x-api-key", &secret).await, is_the_apps, "{secret}");
    }
}
