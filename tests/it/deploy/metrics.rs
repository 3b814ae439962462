//! What Prometheus sees, and what a trace does.

use std::collections::BTreeSet;

use serde_json::json;

use super::{folder_with, read, succeeds, tool};
use crate::support::{
    ADMIN, Backend, EVERYONE, Gateway, LOCAL, Metrics, Nats, Site, Socket, eventually, free_port, raw,
};

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("doorward_")).collect()
}

#[tokio::test]
async fn promtool_accepts_the_metrics_and_they_hold_all_that_the_dashboard_rules_and_manual_name() {
    let (metrics, backend) = (Metrics::new(), Backend::start().await);
    let key = rcgen::KeyPair::generate().unwrap();
    let mut params = rcgen::CertificateParams::new(["127.0.0.1".into()]).unwrap();
    params.not_after = rcgen::date_time_ymd(2100, 1, 1);
    let certificate = params.self_signed(&key).unwrap().pem();
    let tls = "[tls]\ncertificate = 'cert.pem'\nkey = 'key.pem'";
    let gateway = Gateway::new(&format!("include = ['app.toml']\n{}{tls}{}", metrics.config(), backend.upstream()));
    let gateway = gateway.file("app.toml", "");
    let gateway = gateway.file("cert.pem", &certificate).file("key.pem", key.serialize_pem());
    let _gateway = gateway.trusting(&certificate).started().await;

    let text = metrics.text().await;
    let dir = folder_with("metrics", &text);
    let input = std::fs::File::open(dir.path().join("metrics")).unwrap();
    succeeds(tool("promtool").args(["check", "metrics"]).stdin(input)).await;

    let live = metric_names(&text);
    for file in ["deploy/monitoring/dashboard.json", "deploy/monitoring/alerts.yaml", "docs/guides/monitoring.md"] {
        let contents = read(file);
        let named = metric_names(&contents);
        assert!(!named.is_empty() && named.is_subset(&live), "{file} names {:?}", &named - &live);
    }
    let expiry = text.lines().find(|line| line.starts_with("doorward_certificate_expiry_timestamp_seconds"));
    assert!(expiry.unwrap().ends_with(" 4102444800"), "{expiry:?}");
}

#[tokio::test]
async fn requests_refusals_cache_hits_and_connections_are_counted_with_the_access_log_off() {
    let (metrics, backend) = (Metrics::new(), Backend::start().await);
    let config = format!("{}log.access = false\n{LOCAL}{}", metrics.config(), backend.upstream());
    let gateway = Gateway::start(&config).await;
    let (cookie, (_, token)) = (gateway.cookie(ADMIN).await, gateway.personal_token(ADMIN, &["app:read"]).await);
    let lookups = async || (metrics.value("cache_hits_total").await, metrics.value("cache_misses_total").await);

    let before = lookups().await;
    for _ in 0..20 {
        gateway.get("/").header("cookie", &cookie).await.expect(200);
    }
    let after = lookups().await;
    let (hits, misses) = (after.0 - before.0, after.1 - before.1);
    assert!(hits + misses == 20.0 && misses >= 1.0 && hits > misses, "{hits} hits, {misses} misses");

    gateway.get("/").bearer(&token).await.expect(200);
    gateway.post("/").bearer(&token).await.expect(403);
    gateway.get("/").bearer("dw_unknown").await.expect(401);
    // The public listener has no metrics: this is one of the backend's paths.
    gateway.get("/metrics").await.expect(401);
    for (series, value) in [
        (r#"requests_total{upstream="app",auth="session",status="2xx"}"#, 20.0),
        (r#"requests_total{upstream="app",auth="token",status="2xx"}"#, 1.0),
        (r#"requests_total{upstream="app",auth="token",status="4xx"}"#, 1.0),
        (r#"requests_total{upstream="app",auth="none",status="4xx"}"#, 2.0),
        (r#"request_duration_seconds_count{upstream="app"}"#, 24.0),
        (r#"refusals_total{reason="insufficient_scope"}"#, 1.0),
        (r#"refusals_total{reason="auth_invalid"}"#, 1.0),
        (r#"refusals_total{reason="auth_required"}"#, 1.0),
        (r#"refusals_total{reason="internal"}"#, 0.0),
    ] {
        assert_eq!(metrics.value(series).await, value, "{series}");
    }
    assert!(metrics.value(r#"request_duration_seconds_sum{upstream="app"}"#).await > 0.0);

    metrics.becomes("connections", 0.0).await;
    let socket = Socket::open(gateway.port, "/", &[("cookie", &cookie)]).await.unwrap();
    assert_eq!(metrics.value("connections").await, 1.0);
    drop(socket);
    metrics.becomes("connections", 0.0).await;
}

#[tokio::test]
async fn refreshes_are_counted_as_ok_failed_or_refused() {
    let metrics = Metrics::new();
    let site = Site::start(&format!("{}session.token_lifetime = '1s'", metrics.config()), EVERYONE).await;
    let alice = site.sign_in("alice").await;
    let count = async |outcome: &str| metrics.value(&format!("refreshes_total{{outcome=\"{outcome}\"}}")).await;
    let answers = async |status| eventually("the status changes", async || alice.get("/").await.status == status).await;

    eventually("a refresh", async || alice.get("/").await.status == 200 && count("ok").await > 0.0).await;
    assert_eq!((count("failed").await, count("refused").await), (0.0, 0.0));

    site.oidc.down().await;
    answers(503).await;
    assert!(count("failed").await > 0.0);
    assert!(metrics.value(r#"refusals_total{reason="provider_unavailable"}"#).await > 0.0);
    assert_eq!(count("ok").await, site.oidc.seen().await.refreshes as f64);

    site.oidc.account("alice", json!(null)).await;
    site.oidc.up().await;
    answers(401).await;
    assert_eq!(count("refused").await, 1.0);
}

#[tokio::test]
async fn the_gauges_follow_the_store_an_upstream_and_the_config() {
    let (metrics, nats, port) = (Metrics::new(), Nats::start().await, free_port());
    let config = format!(
        "{}{}store.max_staleness = '1s'\n[upstreams.app]\nservers = ['http://127.0.0.1:{port}']\n\
         [[routes]]\nupstream = 'app'\nallow = ['anyone']\n",
        metrics.config(),
        nats.config()
    );
    let mut gateway = Gateway::start(&config).await;

    let server = format!(r#"upstream_up{{upstream="app",server="http://127.0.0.1:{port}"}}"#);
    gateway.get("/").await.expect(502);
    assert_eq!(metrics.value(&server).await, 0.0);
    assert_eq!(metrics.value(r#"requests_total{upstream="app",auth="none",status="5xx"}"#).await, 1.0);
    let _backend = Backend::on(port, Backend::echo).await;
    gateway.get("/").await.expect(200);
    assert_eq!(metrics.value(&server).await, 1.0);

    metrics.becomes("store_up", 1.0).await;
    nats.pause();
    metrics.becomes("store_up", 0.0).await;
    nats.resume();
    metrics.becomes("store_up", 1.0).await;

    assert_eq!(metrics.value("config_ok").await, 1.0);
    gateway.configure(&format!("{config}misspelt = true"));
    metrics.becomes("config_ok", 0.0).await;
    assert_eq!(metrics.value(r#"reloads_total{outcome="failed"}"#).await, 1.0);
    gateway.configure(&config);
    metrics.becomes("config_ok", 1.0).await;
    assert_eq!(metrics.value(r#"reloads_total{outcome="ok"}"#).await, 1.0);
}

#[tokio::test]
async fn no_path_method_host_or_credential_makes_a_new_series() {
    let (metrics, backend) = (Metrics::new(), Backend::start().await);
    let routes = "[[routes]]\npath = '/open/{name}'\nupstream = 'app'\nallow = ['anyone']";
    let gateway = Gateway::start(&format!("{}{}{routes}", metrics.config(), backend.upstream())).await;
    let series_after = async |round: u32| {
        for (method, path, header) in [
            ("GET", "/open/ODD?ODD", ""),
            ("ODD", "/open/x", ""),
            ("GET", "/ODD", ""),
            ("GET", "/open/../ODD%22%0A", ""),
            ("ODD", "/_auth/ODD", ""),
            ("GET", "/_auth/login/ODD", ""),
            ("GET", "/open/x", "Authorization: Bearer dw_ODD\r\n"),
        ] {
            let request = format!("{method} {path} HTTP/1.1\r\nHost: ODD.test\r\n{header}\r\n");
            let word = format!("ODD{}", char::from_u32(u32::from('A') + round).unwrap());
            assert_ne!(raw(gateway.port, request.replace("ODD", &word)).await.status, 0);
        }
        metrics.series().await.into_keys().collect::<Vec<_>>()
    };
    let first = series_after(0).await;
    assert!(first.iter().all(|series| !series.to_lowercase().contains("odd")), "{first:#?}");
    for round in 1..10 {
        assert_eq!(series_after(round).await, first);
    }
    assert_eq!(metrics.value(r#"requests_total{upstream="app",auth="none",status="2xx"}"#).await, 20.0);
}

#[tokio::test]
async fn a_traceparent_reaches_the_backend_and_the_log_and_a_malformed_one_is_not_logged() {
    const TRACE: &str = "00-5d2c7e90a1b34f68b7c1d0e9f8a76543-1a2b3c4d5e6f7081-01";
    let backend = Backend::start().await;
    let gateway = Gateway::start(&format!("{LOCAL}{}", backend.upstream())).await;
    let admin = gateway.signed_in(ADMIN).await;

    let echo = admin.get("/traced").header("traceparent", TRACE).header("tracestate", "shop=7").await.echo();
    assert_eq!((echo.header("traceparent"), echo.header("tracestate")), (Some(TRACE), Some("shop=7")));
    gateway.get("/refused").header("traceparent", TRACE).await.expect(401);
    admin.get("/malformed").header("traceparent", "anything at all").await.expect(200);
    assert_eq!(admin.get("/untraced").await.echo().header("traceparent"), None);

    for (path, logged) in [("/traced", Some(TRACE)), ("/refused", Some(TRACE)), ("/malformed", None)] {
        assert_eq!(gateway.log_line(&[path]).await["traceparent"].as_str(), logged, "{path}");
    }
}
