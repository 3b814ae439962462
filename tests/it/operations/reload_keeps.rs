//! A reload changes only what changed: the rest keeps its connections, health, keys, limits and cached callers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use http::Response;
use jsonwebtoken::Algorithm;
use serde_json::json;

use super::{RELOADED, answered, hang_up, reconfigure, write};
use crate::backends::{Listener, Server};
use crate::mocks::issuer::Issuer;
use crate::mocks::keys::{Key, epoch};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, Metrics, eventually, full, sleep};

const ALL: &str = "[[routes]]\nupstream = 'app'\n";
const OPEN: &str = "[[routes]]\nupstream = 'app'\nallow = ['anyone']\n";
const KEY: &str = "secret = 'a secret of thirty-two characters'";
/// Its name sorts first, so it moves the other upstreams, as its route moves the other routes.
const NEW_APP: &str = "[upstreams.a]\nservers = 'builtin:whoami'\n[[routes]]\npath = '/new'\nupstream = 'a'\n";

#[tokio::test]
async fn the_first_issuer_takes_the_place_of_password_accounts_for_cached_callers_too() {
    let mut gateway = Gateway::start(LOCAL).await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    reconfigure(&mut gateway, "").await;
    gateway.get("/").bearer(&token).await.expect(200);

    reconfigure(&mut gateway, &issuer("ci", KEY)).await;

    gateway.get("/").bearer(&token).await.expect(401);
}

#[tokio::test]
async fn callers_stay_cached_and_connections_open_until_their_own_settings_change() {
    let server = Server::plain("http").await;
    let metrics = Metrics::new();
    let config = |top: &str, upstream: &str| {
        let top = format!("workers = 1\n{}{top}", metrics.config());
        format!("{top}\n{LOCAL}[upstreams.app]\nservers = '{}'\n{upstream}\n{ALL}", server.url)
    };
    let mut gateway = Gateway::start(&config("", "")).await;
    let browser = gateway.signed_in(ADMIN).await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    let misses = async |gateway: &Gateway| {
        let before = metrics.value("cache_misses_total").await;
        browser.get("/").await.expect(200);
        gateway.get("/").bearer(&token).await.expect(200);
        metrics.value("cache_misses_total").await - before
    };
    eventually("both are cached", async || misses(&gateway).await == 0.0).await;

    let client = "[clients.wiki]\nredirect_uris = ['https://wiki.test/callback']";
    for (top, upstream) in [("", NEW_APP), ("", client), ("hosts = ['more.test']", "response_timeout = '9s'")] {
        reconfigure(&mut gateway, &config(top, upstream)).await;
        assert_eq!((misses(&gateway).await, server.connections()), (0.0, 1), "{top} {upstream}");
    }

    let unrelated = "limits.api_rate = '900/1m'\nbranding.name = 'Acme'\nsession.single = true\n";
    reconfigure(&mut gateway, &config(&format!("{unrelated}{}", issuer("ci", KEY)), "")).await;
    assert_eq!((misses(&gateway).await, server.connections()), (0.0, 1));

    for top in ["limits.cache_mib = 9", "session.lifetime = '9d'", "tokens.max_lifetime = '9d'"] {
        reconfigure(&mut gateway, &config(&format!("{unrelated}{top}"), "")).await;
        assert_eq!(misses(&gateway).await, 2.0, "{top}");
    }
    reconfigure(&mut gateway, &config("roles.reader = []", "")).await;
    assert_eq!((misses(&gateway).await, server.connections()), (2.0, 1));
    reconfigure(&mut gateway, &config("roles.reader = []", "preserve_header_case = true")).await;
    assert_eq!((misses(&gateway).await, server.connections()), (0.0, 2));
}

#[tokio::test]
async fn a_cached_caller_gets_an_assertion_in_the_form_of_its_new_header() {
    let backend = Backend::start().await;
    let config = |header: &str| format!("{LOCAL}{}\njwt_header = '{header}'\n", backend.upstream());
    let mut gateway = Gateway::start(&config("x-assertion")).await;
    let browser = gateway.signed_in(ADMIN).await;
    assert!(browser.get("/").await.echo().header("x-assertion").unwrap().starts_with("ey"));

    reconfigure(&mut gateway, &config("authorization")).await;

    assert!(browser.get("/").await.echo().header("authorization").unwrap().starts_with("Bearer ey"));
}

#[tokio::test]
async fn a_sick_server_stays_out_until_it_passes_a_check_or_has_none() {
    let checks = Arc::new(AtomicUsize::new(0));
    let counted = checks.clone();
    let sick = Backend::with(move |request| {
        counted.fetch_add(usize::from(request.uri().path() == "/up"), Ordering::SeqCst);
        std::future::ready(Response::builder().status(503).body(full("")).unwrap())
    });
    let sick = sick.await;
    let well = Backend::start().await;
    let added = Backend::start().await;
    let config = |servers: &[&str], more: &str| format!("[upstreams.app]\nservers = {servers:?}\n{more}\n{OPEN}");
    let health = "health = { path = '/up', interval = '1h' }\n";
    let mut gateway = Gateway::start(&config(&[&sick.url, &well.url], health)).await;
    gateway.log_line(&["is unhealthy", &sick.url]).await;
    let failures = async |gateway: &Gateway| {
        let mut count = 0;
        for _ in 0..6 {
            count += usize::from(gateway.get("/").await.status == 503);
        }
        count
    };

    reconfigure(&mut gateway, &config(&[&sick.url, &well.url], &format!("{health}{NEW_APP}"))).await;
    assert_eq!((failures(&gateway).await, checks.load(Ordering::SeqCst)), (0, 1));
    reconfigure(&mut gateway, &config(&[&added.url, &sick.url, &well.url], health)).await;
    assert_eq!(failures(&gateway).await, 0);
    assert_eq!(gateway.stderr().matches("is unhealthy").count(), 1);

    reconfigure(&mut gateway, &config(&[&sick.url, &well.url], "")).await;
    assert_eq!(failures(&gateway).await, 3);
}

#[tokio::test]
async fn a_slow_health_check_ends_although_reloads_come_faster() {
    let silent = Listener::start().await;
    let config = format!("[upstreams.app]\nservers = '{}'\nhealth = {{ path = '/', interval = '3s' }}", silent.url);
    let gateway = Gateway::start(&config).await;

    eventually("the server counts as sick", async || {
        hang_up(&gateway);
        sleep(0.2).await;
        gateway.stderr().contains("did not answer")
    })
    .await;
}

fn jwt(key: &Key, issuer: &str) -> String {
    key.sign(&json!({ "iss": issuer, "aud": "api", "sub": "job", "exp": epoch(600), "jti": fastrand::u64(..) }))
}

fn issuer(name: &str, more: &str) -> String {
    format!("[issuers.ci]\nissuer = '{name}'\naudience = 'api'\nadmit.everyone = true\n{more}\n")
}

#[tokio::test]
async fn an_issuer_that_is_down_keeps_its_keys_until_their_source_changes() {
    let key = Key::new(Algorithm::ES256);
    let server = Issuer::start(vec![key.jwk()]).await;
    let url = server.url();
    let mut gateway = Gateway::start(&issuer(&url, "")).await;
    gateway.get("/").bearer(&jwt(&key, &url)).await.expect(200);
    server.state().down = true;

    for more in [ALL, "user_prefix = 'job:'\n[roles]\nreader = []"] {
        reconfigure(&mut gateway, &issuer(&url, more)).await;
        gateway.get("/").bearer(&jwt(&key, &url)).await.expect(200);
    }

    reconfigure(&mut gateway, &issuer(&url, &format!("jwks_url = '{}'", server.jwks_url()))).await;
    gateway.get("/").bearer(&jwt(&key, &url)).await.expect(503);
}

#[tokio::test]
async fn a_changed_issuer_outdates_only_the_jwts_that_name_it() {
    let key = Key::new(Algorithm::ES256);
    let metrics = Metrics::new();
    let section = |name: &str, iss: &str, more: &str| {
        let more = format!("user_prefix = '{name}:'\npublic_key.file = 'key.pem'\n{more}");
        issuer(iss, &more).replace("issuers.ci", &format!("issuers.{name}"))
    };
    let config = |more: &str| metrics.config() + &section("b", "one", "") + &section("c", "two", more);
    let mut gateway = Gateway::new(&config("")).file("key.pem", &key.public_pem).started().await;
    let both = json!({ "iss": "one", "aud": ["api", "other"], "sub": "job", "exp": epoch(600) });
    let jwts = [key.sign(&both), jwt(&key, "two")];
    let outcomes = async |gateway: &Gateway| {
        let mut all = Vec::new();
        for jwt in &jwts {
            let before = metrics.value("cache_misses_total").await;
            let status = gateway.get("/").bearer(jwt).await.status;
            all.push((status, metrics.value("cache_misses_total").await - before));
        }
        all
    };
    eventually("both are cached", async || outcomes(&gateway).await == [(200, 0.0), (200, 0.0)]).await;

    reconfigure(&mut gateway, &config("id_tokens = true")).await;
    assert_eq!(outcomes(&gateway).await, [(200, 0.0), (200, 1.0)]);

    // The new section comes first, and so judges a JWT that has both audiences.
    let rival = section("a", "one", "").replace("'api'", "'other'").replace("public_key.file = 'key.pem'", KEY);
    reconfigure(&mut gateway, &(config("id_tokens = true") + &rival)).await;
    assert_eq!(outcomes(&gateway).await, [(401, 1.0), (200, 0.0)]);

    reconfigure(&mut gateway, &(metrics.config() + &rival)).await;
    assert_eq!(outcomes(&gateway).await, [(401, 1.0), (401, 1.0)]);
}

#[tokio::test]
async fn a_cached_jwt_is_refused_once_the_file_of_its_key_is_replaced() {
    let [old, new] = [Algorithm::ES256; 2].map(Key::new);
    let gateway = Gateway::new(&issuer("ci", "public_key = { file = 'key.pem' }")).file("key.pem", &old.public_pem);
    let mut gateway = gateway.started().await;
    let cached = jwt(&old, "ci");
    for _ in 0..3 {
        gateway.get("/").bearer(&cached).await.expect(200);
    }

    answered(&mut gateway, RELOADED, |gateway| write(gateway, "key.pem", &new.public_pem)).await;

    gateway.get("/").bearer(&cached).await.expect(401);
    gateway.get("/").bearer(&jwt(&new, "ci")).await.expect(200);
}

#[tokio::test]
async fn routes_that_differ_in_any_way_keep_their_own_rate_limits() {
    let backend = Backend::start().await;
    let limited = |keys: &str| format!("{OPEN}rate_limit = '1/1h'\n{keys}\n");
    let routes = ["path_regex = 'a$'", "path_regex = 'b$'", "except_path_regex = 'd$'", ""].map(limited).concat();
    let mut gateway = Gateway::start(&format!("{}{routes}", backend.upstream())).await;
    gateway.get("/a").await.expect(200);
    gateway.get("/c").await.expect(200);

    reconfigure(&mut gateway, &format!("{}{NEW_APP}{routes}", backend.upstream())).await;

    for (path, status) in [("/a", 429), ("/b", 200), ("/b", 429), ("/c", 429), ("/d", 200), ("/d", 429)] {
        assert_eq!(gateway.get(path).await.status, status, "{path}");
    }
}
