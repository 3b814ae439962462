//! What a reload does to apps' cached tokens.

use super::*;
use crate::operations::reconfigure;
use crate::support::{Metrics, eventually};

#[tokio::test]
async fn a_cached_token_is_refused_once_a_reload_shuts_its_user_out_of_the_client() {
    let issuer = "[issuers.own]\nissuer = 'http://127.0.0.1:$PORT/_auth'\naudience = 'wiki'\nid_tokens = true\n\
        admit.everyone = true";
    let mut scene = Scene::start("", issuer).await;
    let wiki = scene.wiki();
    let tokens = wiki.sign_in(&scene.browser, &[]).await;
    let statuses = async |scene: &Scene| {
        [wiki.userinfo(&tokens).await.status, scene.get("/").bearer(&tokens.string("id_token")).await.status]
    };
    for _ in 0..3 {
        assert_eq!(statuses(&scene).await, [200, 200]);
    }

    let narrowed = Scene::config(&scene.backend, "", &format!("roles = ['operator']\n{issuer}"));
    reconfigure(&mut scene.gateway, &narrowed).await;

    assert_eq!(statuses(&scene).await, [401, 401]);
}

#[tokio::test]
async fn a_changed_client_outdates_only_its_own_tokens() {
    let metrics = Metrics::new();
    let mut scene = Scene::start(&metrics.config(), "").await;
    let wiki = scene.wiki().sign_in(&scene.browser, &[]).await.string("access_token");
    let agent = scene.agent().await.1.string("access_token");
    let outcomes = async |scene: &Scene| {
        let mut all = Vec::new();
        for request in [scene.get("/_auth/oauth/userinfo").bearer(&wiki), scene.get("/mcp").bearer(&agent)] {
            let before = metrics.value("cache_misses_total").await;
            let status = request.await.status;
            all.push((status, metrics.value("cache_misses_total").await - before));
        }
        all
    };
    eventually("both are cached", async || outcomes(&scene).await == [(200, 0.0), (200, 0.0)]).await;

    for (top, more, expected) in [
        ("", "[clients.blog]\nredirect_uris = ['https://blog.test/']", [(200, 0.0), (200, 0.0)]),
        ("", "roles = ['user']", [(200, 1.0), (200, 0.0)]),
        ("oauth.registration = false", "roles = ['user']", [(200, 0.0), (401, 1.0)]),
    ] {
        let config = Scene::config(&scene.backend, &(metrics.config() + top), more);
        reconfigure(&mut scene.gateway, &config).await;
        assert_eq!(outcomes(&scene).await, expected, "{top} {more}");
    }
}
