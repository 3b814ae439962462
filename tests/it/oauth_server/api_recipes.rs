//! The programs of docs/guides/apis.md, run as they are written with other people's OAuth libraries.

use super::apis::{self, BILLING, ORDERS};
use super::*;
use crate::examples::root;
use crate::recipes::Recipe;
use crate::support::{Browser, Folder, free_port, full};

const PAGE: &str = "guides/apis.md";
const IMPORT_MAP: &str = r#"<script type="importmap">{ "imports": {
    "oidc-client-ts": "/lib/oidc-client-ts/dist/esm/oidc-client-ts.js",
    "jwt-decode": "/lib/jwt-decode/build/esm/index.js"
} }</script>"#;

/// Serves the libraries, and this script at any other path. The page says when it has a user.
async fn single_page_app(port: u16, script: &str) -> Backend {
    let ready = "if (user) { Object.assign(window, { users, callOrders }); document.body.append('Ready'); }";
    let page = format!("<!doctype html>{IMPORT_MAP}<body><script type=module>{script}{ready}</script>");
    Backend::on(port, move |request| {
        let (kind, body) = match request.uri().path().strip_prefix("/lib/") {
            Some(file) => ("text/javascript", std::fs::read(root().join("tests/peers/node_modules").join(file))),
            None => ("text/html", Ok(page.clone().into_bytes())),
        };
        std::future::ready(http::Response::builder().header("content-type", kind).body(full(body.unwrap())).unwrap())
    })
    .await
}

#[tokio::test]
async fn oidc_client_ts_calls_an_api_on_another_origin_and_reads_the_refusal_after_sign_out() {
    let (browser, backend) = tokio::join!(Browser::start(), Backend::start());
    let mut gateway = Gateway::unconfigured();
    let port = free_port();
    let app = format!("http://127.0.0.1:{port}");
    let addresses = [
        ("https://auth.example.com", &*gateway.origin),
        ("https://store.example.com", &app),
        ("https://orders.example.com", &format!("http://localhost:{}", gateway.port)),
        ("orders.example.com", "localhost"),
        ("http://orders:8080", &backend.url),
    ];
    let recipe = Recipe::in_page(PAGE, "\n## An app calls an API", &addresses);
    gateway.configure(&format!("{}{LOCAL}", recipe.block("toml", 0)));
    gateway.restart().await;
    let _app = single_page_app(port, recipe.block("js", 0)).await;

    let tab = browser.open(&app).await;
    tab.submit(&[("username", ADMIN), ("password", PASSWORD)]).await;
    tab.shows("Ready").await;
    let call = async |options: &str| {
        let read = "async (answer) => [answer.status, await answer.json(), answer.headers.get('www-authenticate')]";
        tab.evaluate(&format!("callOrders('/recent', {options}).then({read})")).await
    };
    let post = "{ method: 'POST', headers: { 'Content-Type': 'application/json' }, body: '[1]' }";
    assert_eq!(call("{}").await[1]["method"], "GET");
    tab.evaluate("users.signinSilent().then(() => null)").await;
    assert_eq!(call(post).await[1]["body"], "[1]");
    assert_eq!((backend.last().header("x-forwarded-user"), backend.hits()), (Some(ADMIN), 2));

    let other = browser.open(&app).await;
    other.shows("Ready").await;
    other.evaluate("void users.signoutRedirect()").await;
    other.shows("Signed out").await;
    let refusal = call(post).await;
    assert_eq!((&refusal[0], &refusal[1]["code"]), (&json!(401), &json!("auth_invalid")), "{refusal}");
    assert!(refusal[2].as_str().unwrap().starts_with("Bearer"), "{refusal}");
}

#[tokio::test]
async fn two_backends_in_a_row_verify_their_assertions_and_exchange_them_with_openid_client() {
    let billing = Backend::start().await;
    let ports = [free_port(), free_port()];
    let servers = |name: &str, url: &str| format!("[upstreams.{name}]\nservers = [\"{url}\"]");
    let mut config = apis::config(&billing);
    for (name, port) in ["shop", "orders"].into_iter().zip(ports) {
        config = config.replace(&servers(name, &billing.url), &servers(name, &format!("http://127.0.0.1:{port}")));
    }
    let gateway = Gateway::start(&config).await;
    let folder = Folder::new();
    std::os::unix::fs::symlink(root().join("tests/peers/node_modules"), folder.path().join("node_modules")).unwrap();
    let start = async |name: &str, port: u16, next_audience: &str, next_path: &str| {
        let changes = [
            ("https://auth.example.com", &*gateway.origin),
            ("https://orders.example.com/recent", &gateway.url(next_path)),
            ("https://orders.example.com", next_audience),
            ("'shop'", &format!("'{name}'")),
            ("SHOP_SECRET)", "SHOP_SECRET, undefined, { execute: [oauth.allowInsecureRequests] })"),
            ("listen(8080)", &format!("listen({port}, '127.0.0.1')")),
        ];
        let recipe = Recipe::in_page(PAGE, "\n## A backend calls the next API", &changes);
        folder.write(&format!("{name}.mjs"), recipe.block("js", 0));
        folder.serve(&format!("SHOP_SECRET='{SECRET}' node {name}.mjs"), port).await
    };
    let _backends =
        tokio::join!(start("shop", ports[0], ORDERS, "/orders/1"), start("orders", ports[1], BILLING, "/billing/1"));

    let browser = gateway.signed_in(ADMIN).await;
    let answer = browser.get("/shop/1").await.expect(200).json();
    let of_orders = &answer["next"];
    assert_eq!(json!([answer["user"], answer["actor"]]), json!([ADMIN, null]));
    assert_eq!(json!([of_orders["user"], of_orders["actor"]]), json!([ADMIN, "shop"]));
    let last = billing.last();
    assert_eq!((last.header("x-forwarded-user"), last.header("x-forwarded-actor")), (Some(ADMIN), Some("orders")));

    let direct = Client::new().get(&format!("http://127.0.0.1:{}/", ports[0]));
    direct.header("x-assertion", last.header("x-assertion").unwrap()).await.expect(403);
    let (_, for_shop_alone) = gateway.personal_token(ADMIN, &["shop:read"]).await;
    gateway.get("/shop/1").bearer(&for_shop_alone).await.expect(403);
    assert_eq!(billing.hits(), 1);
}
