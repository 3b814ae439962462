//! How a session follows its ticket and its principal.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use doorward::time::Time;
use futures_util::TryStreamExt;

use super::{
    INVALID, Site, UNAVAILABLE, assert_says, claims, position, refresh, show, sign_in, token_of, try_password, use_pair,
};
use crate::support::{EVERYONE, PASSWORD, Reply, eventually, sleep};

fn expiry(pair: &Reply) -> u64 {
    claims(pair)["exp"].as_u64().unwrap()
}

async fn wait_until(seconds: u64) {
    eventually("the time has come", async || Time::now().seconds() >= seconds).await;
}

#[tokio::test]
async fn a_jwt_never_outlives_the_ticket() {
    let site = Site::start().await;
    site.realm.admin(&["modprinc", "-maxlife", "100s", "ana"]).await;
    site.realm.admin(&["modprinc", "-maxlife", "100s", "-allow_renewable", "bob"]).await;

    for name in ["ana", "bob"] {
        site.realm.kinit(name).await;
        let shown_ends_by = Time::now().seconds() + 100;
        let shown = site.gateway.post("/_auth/session").header("authorization", site.realm.negotiate().await).await;
        let typed = sign_in(&site.gateway, name).await.expect(200);
        let typed_ends_by = Time::now().seconds() + 100;

        for (pair, end) in [(shown.expect(200), shown_ends_by), (typed, typed_ends_by)] {
            assert!(expiry(&pair) <= end, "{name}: {} is after {end}", expiry(&pair));
            refresh(&site.gateway, &pair).await.expect(200);
        }
    }
}

#[tokio::test]
async fn a_ticket_is_renewed_again_and_again_on_any_replica() {
    let (site, second, _nats) = Site::replicated().await;
    site.realm.admin(&["modprinc", "-maxlife", "10s", "ana"]).await;
    let mut pair = sign_in(&site.gateway, "ana").await.expect(200);
    let first_ticket_ends_by = Time::now().seconds() + 10;

    for gateway in [&second, &site.gateway, &second] {
        sleep(4.0).await;
        pair = refresh(gateway, &pair).await.expect(200);
        assert!(expiry(&pair) <= Time::now().seconds() + 10);
    }

    assert!(Time::now().seconds() > first_ticket_ends_by);
    use_pair(&site.gateway, &pair).await.expect(200);
    let log = String::from_utf8(site.realm.read("log")).unwrap();
    // The KDC may write a line twice.
    let renewals: BTreeSet<_> =
        log.lines().filter(|line| line.contains("TGS_REQ") && line.contains("for krbtgt/")).collect();
    assert_eq!(renewals.len(), 3, "{log}");
}

#[tokio::test]
async fn a_browser_in_use_keeps_its_session_past_the_first_ticket() {
    let site = Site::start().await;
    site.realm.admin(&["modprinc", "-maxlife", "8s", "ana"]).await;
    let browser = site.gateway.signed_in("ana").await;

    for _ in 0..20 {
        sleep(0.5).await;
        browser.get("/").await.expect(200);
    }
}

#[tokio::test]
async fn a_principal_that_the_kdc_now_refuses_is_out_at_the_next_refresh() {
    let site = Site::start().await;
    site.realm.admin(&["addpol", "-maxfailure", "1", "strict"]).await;
    let cases: [(&str, &[&str]); 5] = [
        ("disabled", &["modprinc", "-allow_tix"]),
        ("expired", &["modprinc", "-expire", "2020-01-01"]),
        ("aged", &["modprinc", "-pwexpire", "2020-01-01"]),
        ("deleted", &["delprinc"]),
        ("locked", &["modprinc", "-policy", "strict"]),
    ];

    for (name, change) in cases {
        site.realm.admin(&["addprinc", "-pw", PASSWORD, "+requires_preauth", name]).await;
        let pair = refresh(&site.gateway, &sign_in(&site.gateway, name).await.expect(200)).await.expect(200);
        site.realm.admin(&[change, &[name]].concat()).await;
        try_password(&site.gateway, name, "a wrong guess").await.expect(401);

        assert_eq!(refresh(&site.gateway, &pair).await.status, 401, "{name}");
        assert_eq!(use_pair(&site.gateway, &pair).await.status, 401, "{name}");
        assert_eq!(sign_in(&site.gateway, name).await.status, 401, "{name}");
    }
}

#[tokio::test]
async fn a_disabled_principals_cookie_stops_working() {
    let site = Site::with("session.token_lifetime = \"2s\"", EVERYONE).await;
    let browser = site.gateway.signed_in("bob").await;
    browser.get("/").await.expect(200);

    site.realm.admin(&["modprinc", "-allow_tix", "bob"]).await;

    eventually("the cookie is refused", async || browser.get("/").await.status == 401).await;
    site.gateway.log_line(&["disabled or locked out"]).await;
}

#[tokio::test]
async fn a_session_from_a_shown_ticket_ends_with_it() {
    let site = Site::start().await;
    site.realm.admin(&["modprinc", "-maxlife", "8s", "ana"]).await;
    site.realm.kinit("ana").await;
    let ends_by = Time::now().seconds() + 8;
    let (browser, unused) = (site.gateway.client(), site.realm.negotiate().await);
    browser.visit("/_auth/login?rd=/").header("authorization", site.realm.negotiate().await).await.expect(303);
    let pair = site.gateway.post("/_auth/session").header("authorization", site.realm.negotiate().await).await;
    let pair = refresh(&site.gateway, &pair.expect(200)).await.expect(200);
    browser.get("/").await.expect(200);
    assert!(expiry(&pair) <= ends_by);

    wait_until(ends_by).await;

    browser.get("/").await.expect(401);
    use_pair(&site.gateway, &pair).await.expect(401);
    refresh(&site.gateway, &pair).await.expect(401);
    assert_says(show(&site.gateway, &unused).await, INVALID, "expired");
}

#[tokio::test]
async fn a_personal_token_outlasts_the_ticket_of_the_session_that_made_it() {
    let site = Site::start().await;
    site.realm.admin(&["modprinc", "-maxlife", "6s", "-allow_renewable", "ana"]).await;
    let browser = site.gateway.signed_in("ana").await;
    let token = browser.create_token().await;

    eventually("the session has ended", async || browser.get("/").await.status == 401).await;

    site.gateway.get("/").bearer(&token).await.expect(200);
}

#[tokio::test]
async fn with_the_kdc_down_a_refresh_gets_503_and_the_session_is_kept() {
    let mut site = Site::start().await;
    let pair = sign_in(&site.gateway, "ana").await.expect(200);
    site.realm.kinit("bob").await;
    let ticket = site.realm.negotiate().await;

    site.realm.stop().await;

    for reply in [refresh(&site.gateway, &pair).await, sign_in(&site.gateway, "ana").await] {
        reply.expect_problem(UNAVAILABLE.0, UNAVAILABLE.1);
    }
    site.gateway.log_line(&["cannot reach the KDC"]).await;
    use_pair(&site.gateway, &pair).await.expect(200);
    show(&site.gateway, &ticket).await.expect(200);

    site.realm.restart().await;
    use_pair(&site.gateway, &refresh(&site.gateway, &pair).await.expect(200)).await.expect(200);
}

#[tokio::test]
async fn no_password_or_ticket_is_in_the_store_a_jwt_or_the_log() {
    let (site, _second, nats) = Site::replicated().await;
    site.realm.kinit("ana").await;
    let shown = site.realm.negotiate().await;
    let typed = sign_in(&site.gateway, "ana").await.expect(200);
    let pairs = [
        site.gateway.post("/_auth/session").header("authorization", &shown).await.expect(200),
        refresh(&site.gateway, &typed).await.expect(200),
        typed,
    ];
    show(&site.gateway, &shown).await.expect(401);
    try_password(&site.gateway, "ana", "a wrong guess").await.expect(401);
    site.gateway.stop().await;

    let (bucket, mut places) = (nats.bucket().await, vec![site.gateway.stderr().into_bytes()]);
    let keys: Vec<_> = bucket.keys().await.unwrap().try_collect().await.unwrap();
    assert_eq!(keys.iter().filter(|key| key.starts_with("session.")).count(), 2);
    for key in keys {
        places.push([key.as_bytes(), &bucket.get(&key).await.unwrap().unwrap_or_default()].concat());
    }
    for pair in &pairs {
        let claims = claims(pair).to_string();
        assert!(claims.len() < 500, "a ticket would fit in {claims}");
        places.push(claims.into_bytes());
    }
    // Every TGT names its service in the clear. Base64 spells that in one of three ways.
    let marker = b"krbtgt\x1b\x0cEXAMPLE.TEST";
    let mut private: Vec<_> = (0..3).map(|at| URL_SAFE_NO_PAD.encode(&marker[at..at + 9]).into_bytes()).collect();
    let token = token_of(&shown);
    let texts = [PASSWORD, "a wrong guess", &shown[400..440]].map(str::as_bytes);
    private.extend(texts.into_iter().chain([&marker[..], &token[300..330]]).map(Vec::from));
    for (place, secret) in places.iter().flat_map(|place| private.iter().map(move |secret| (place, secret))) {
        assert_eq!(position(place, secret), None, "{}", String::from_utf8_lossy(place));
    }
}
