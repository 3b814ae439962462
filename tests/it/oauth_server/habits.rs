//! What apps do that the specifications leave open.

use super::*;
use crate::backends::{ISSUER, jwt};

async fn key_ids(gateway: &Gateway, path: &str) -> Vec<Value> {
    let published = gateway.get(path).await.expect(200).json();
    published["keys"].as_array().unwrap().iter().map(|key| key["kid"].clone()).collect()
}

/// Nextcloud's user_oidc keeps a key set for an hour, whatever `kid` it meets.
#[tokio::test]
async fn a_key_set_from_before_a_rotation_has_the_key_that_signs_after_it() {
    let scene = Scene::start("", "").await;
    let signing_keys = async || {
        let id_token = scene.wiki().sign_in(&scene.browser, &[]).await.string("id_token");
        [id_token, scene.access_token("ada").await].map(|jwt| part(&jwt, 0)["kid"].clone())
    };
    for _ in 0..2 {
        let kept = [key_ids(&scene, "/_auth/oauth/jwks.json").await, key_ids(&scene, "/_auth/jwks.json").await];
        let before = signing_keys().await;
        admin(&scene, "POST /keys/rotate", json!({})).await.expect(200);
        for ((kept, before), after) in kept.iter().zip(before).zip(signing_keys().await) {
            assert!(before == kept[0] && after != before && kept.contains(&after), "{after} in {kept:?}");
        }
    }
    let leaked = key_ids(&scene, "/_auth/oauth/jwks.json").await;
    admin(&scene, "POST /keys/rotate", json!({ "revoke": true })).await.expect(200);
    assert!(key_ids(&scene, "/_auth/oauth/jwks.json").await.iter().all(|id| !leaked.contains(id)));
}

#[tokio::test]
async fn an_id_token_of_our_own_is_a_credential_only_while_its_user_and_its_sign_in_are_good() {
    let issuer = "roles = ['operator']\n[issuers.own]\nissuer = 'http://127.0.0.1:$PORT/_auth'\naudience = 'wiki'\n\
        id_tokens = true\nadmit.everyone = true";
    let scene = Scene::start("accounts.allow_delete = true", issuer).await;
    for (user, method, rest, body) in [
        ("disabled", "PATCH", "", json!({ "disabled": true })),
        ("demoted", "PATCH", "", json!({ "roles": [] })),
        ("deleted", "DELETE", "", json!({})),
        ("signed-out", "DELETE", "/sessions", json!({})),
    ] {
        scene.add_user(user, &["operator"]).await;
        let token = scene.wiki().sign_in(&scene.signed_in(user).await, &[]).await.string("id_token");
        // It is cached from its second use.
        for _ in 0..3 {
            scene.get("/").bearer(&token).await.expect(200);
        }
        assert!(admin(&scene, &format!("{method} /users/{user}{rest}"), body).await.status < 300, "{user}");
        assert_eq!(scene.get("/").bearer(&token).await.status, 401, "{user}");
    }
}

#[tokio::test]
async fn a_wildcard_that_would_match_nothing_is_warned_of_and_subject_roles_takes_one() {
    let rules = "roles.helpdesk = ['repo:acme/*']\nsubject_roles.operator = ['repo:acme/*']\n\
        [issuers.other]\nissuer = 'https://other.test'\naudience = 'a'\nadmit.emails = ['*@example.com']";
    let scene = Scene::start("", &format!("{ISSUER}{rules}")).await;
    let said = scene.run(&["check"]).await.expect(0, "issuers.ci.roles.helpdesk").expect(0, "`subject_roles`");
    said.expect(0, "issuers.other.admit.emails").expect(0, "`admit.email_domains`");
    for (subject, roles) in [("repo:acme/shop", json!(["operator", "user"])), ("repo:other/shop", json!(["user"]))] {
        let token = jwt(json!({ "sub": subject }));
        assert_eq!(scene.get("/_auth/user").bearer(&token).await.expect(200).json()["roles"], roles);
    }
    let unknown = Gateway::new(&format!("{ISSUER}subject_roles.nobody = ['*']"));
    unknown.run(&["check"]).await.expect(2, "issuers.ci.subject_roles.nobody");
}

#[tokio::test]
async fn check_says_how_to_keep_single_sign_on_at_keycloak_and_takes_either_answer() {
    let provider = "[providers.keycloak]\nkind = 'oidc'\nissuer = 'https://id.example.com/realms/acme'\n\
        client_id = 'doorward'\nadmit.groups = ['staff']\n";
    Gateway::new(provider).run(&["check"]).await.expect(0, "Keycloak 26.1");
    for keys in
        ["scopes = ['openid', 'email', 'profile']\nconfirm_within = '1d'", "scopes = ['openid', 'offline_access']"]
    {
        let said = Gateway::new(&format!("{provider}{keys}")).run(&["check"]).await;
        assert!(said.code == Some(0) && !format!("{said:?}").contains("offline"), "{said:?}");
    }
}

#[tokio::test]
async fn a_final_slash_and_webfinger_work_unless_a_backend_has_the_path() {
    let mut scene = Scene::start("", "[[routes]]\nupstream = 'app'").await;
    let app = scene.wiki();
    let back = scene.browser.visit(&app.url(&[]).replace("authorize?", "authorize/?")).await;
    let code = &answer(&back)["code"];
    let tokens =
        app.post("token/", &[("grant_type", "authorization_code"), ("code", code), ("code_verifier", VERIFIER)], &[]);
    let token = tokens.await.expect(200).string("access_token");
    scene.get("/_auth/oauth/userinfo/").bearer(&token).await.expect(200);
    app.post("revoke/", &[("token", &token)], &[]).await.expect(200);
    assert_eq!(scene.get("/_auth/oauth/jwks.json/").await.expect(200).header("access-control-allow-origin"), Some("*"));
    for (path, issuer) in [
        ("/_auth/.well-known/openid-configuration/", "/_auth"),
        ("/_auth//.well-known/openid-configuration", "/_auth"),
        ("/.well-known/openid-configuration/_auth/", "/_auth"),
        ("/.well-known/oauth-authorization-server/_auth/", "/_auth"),
        ("/.well-known/oauth-authorization-server/", ""),
    ] {
        assert_eq!(scene.get(path).await.expect(200).string("issuer"), scene.url(issuer), "{path}");
    }

    let relation = "http://openid.net/specs/connect/1.0/issuer";
    let finger = "/.well-known/webfinger?resource=acct:nobody%40example.com";
    for path in [format!("{finger}&rel={relation}"), finger.replace('?', "/?")] {
        let found = scene.get(&path).await.expect(200);
        assert_eq!(found.header("content-type"), Some("application/jrd+json"));
        let links = json!([{ "rel": relation, "href": scene.endpoint("") }]);
        assert_eq!(found.json(), json!({ "subject": "acct:nobody@example.com", "links": links }));
    }
    assert_eq!(scene.get(&format!("{finger}&rel=self")).await.json()["links"], json!([]));
    scene.get("/.well-known/webfinger").await.expect(400);

    for route in ["allow = ['anyone']", "path = '/.well-known/*'"] {
        scene.gateway.configure(&Scene::config(&scene.backend, "", &format!("[[routes]]\nupstream = 'app'\n{route}")));
        scene.gateway.restart().await;
        for path in [finger, "/.well-known/oauth-authorization-server/"] {
            assert_eq!(scene.browser.get(path).await.echo().target, path, "{route}");
        }
    }
}
