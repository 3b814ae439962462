//! Service accounts, by API, command and page.

use super::*;
use crate::support::Browser;

async fn grant(gateway: &Gateway, secret: &str, scope: &str) -> Reply {
    let request = gateway.post("/_auth/oauth/token").header("authorization", basic("service.ci", secret));
    request.form(&[("grant_type", "client_credentials"), ("scope", scope)]).await
}

#[tokio::test]
async fn it_outlasts_its_maker_rotates_its_secret_and_stops_when_disabled() {
    let scene = Scene::start("", "").await;
    scene.add_user("maker", &["helpdesk", "operator"]).await;
    let maker = scene.access_token("maker").await;
    let made = scene
        .post("/_auth/service-accounts")
        .bearer(&maker)
        .json(&json!({ "name": "ci", "roles": ["operator"] }))
        .await
        .expect(201);
    let fixed = scene
        .post("/_auth/service-accounts/ci/tokens")
        .bearer(&maker)
        .json(&json!({ "name": "x", "scopes": ["*"] }))
        .await
        .string("token");
    admin(&scene, "PATCH /users/maker", json!({ "disabled": true })).await.expect(200);
    let status = async |token: &str| scene.get("/").bearer(token).await.status;

    let old = made.string("client_secret");
    let first = grant(&scene, &old, "").await.expect(200).string("access_token");
    for token in [&first, &fixed] {
        let seen = scene.post("/mcp").bearer(token).json(&tool_call("delete_note")).await.echo();
        assert_eq!((seen.header("x-forwarded-user"), seen.header("authorization")), (Some("service:ci"), None));
    }
    let narrow = grant(&scene, &old, "app:read").await.string("access_token");
    scene.post("/").bearer(&narrow).await.expect(403);
    scene.post("/_auth/tokens").bearer(&first).json(&json!({ "name": "x", "scopes": ["*"] })).await.expect(403);
    scene
        .post("/_auth/oauth/revoke")
        .header("authorization", basic("service.ci", &old))
        .form(&[("token", &narrow)])
        .await
        .expect(200);
    assert_eq!([status(&narrow).await, status(&first).await], [401, 200]);

    let new = admin(&scene, "POST /service-accounts/ci/secrets", json!({})).await.expect(201).string("client_secret");
    admin(&scene, "POST /service-accounts/ci/secrets", json!({})).await.expect(409);
    let second = grant(&scene, &new, "").await.string("access_token");
    grant(&scene, &old, "").await.expect(200);
    admin(
        &scene,
        &format!("DELETE /service-accounts/ci/secrets/{}", made.json()["secrets"][0]["id"].as_str().unwrap()),
        json!({}),
    )
    .await
    .expect(204);
    expect_error(grant(&scene, &old, "").await, 401, "invalid_client");
    assert_eq!([status(&first).await, status(&second).await], [401, 200]);

    admin(&scene, "PATCH /service-accounts/ci", json!({ "disabled": true })).await.expect(200);
    expect_error(grant(&scene, &new, "").await, 401, "invalid_client");
    assert_eq!([status(&second).await, status(&fixed).await], [401, 401]);
    admin(&scene, "PATCH /service-accounts/ci", json!({ "disabled": false })).await.expect(200);
    assert_eq!([status(&second).await, status(&fixed).await], [401, 200]);
    admin(&scene, "DELETE /service-accounts/ci", json!({})).await.expect(204);
    assert_eq!([status(&fixed).await, grant(&scene, &new, "").await.status], [401, 401]);
    admin(&scene, "POST /service-accounts", json!({ "name": "ci" })).await.expect(409);
}

#[tokio::test]
async fn nobody_gets_more_through_one_and_it_cannot_sign_in() {
    let scene = Scene::start("", "").await;
    scene.add_user("desk", &["helpdesk"]).await;
    let made = admin(&scene, "POST /service-accounts", json!({ "name": "ci", "roles": ["admin"] })).await.expect(201);
    for token in [
        scene.access_token("desk").await,
        scene.personal_token(ADMIN, &["admin:users"]).await.1,
        scene.access_token("ada").await,
    ] {
        for (method, path, body) in [
            ("POST", "", json!({ "name": "mine", "roles": ["operator"] })),
            ("POST", "/ci/tokens", json!({ "name": "x", "scopes": ["admin:users"] })),
            ("POST", "/ci/secrets", json!({})),
            ("PATCH", "/ci", json!({ "disabled": true })),
            ("DELETE", "/ci", json!({})),
        ] {
            scene
                .request(method, &format!("/_auth/service-accounts{path}"))
                .bearer(&token)
                .json(&body)
                .await
                .expect(403);
        }
    }
    let secret = made.string("client_secret");
    let token = grant(&scene, &secret, "").await.string("access_token");
    for page in ["account", "admin", "apps", "device", "step-up", "factors/new"] {
        scene.get(&format!("/_auth/{page}")).bearer(&token).await.expect(403);
    }
    for path in ["service-accounts/ci/secrets", "users/ada/reset"] {
        scene.post(&format!("/_auth/{path}")).bearer(&token).await.expect(403);
    }
    scene.post("/_auth/session").json(&json!({ "username": "service:ci", "password": secret })).await.expect(401);
    assert!(admin(&scene, "POST /users/service:ci/reset", json!({})).await.status >= 400);
    scene.request("PATCH", "/_auth/users/admin").bearer(&token).json(&json!({ "disabled": true })).await.expect(409);
}

#[tokio::test]
async fn the_command_and_the_page_manage_them_and_a_backup_keeps_them() {
    let (mut gateway, browser) = (
        Gateway::start(&format!("secret = '{}'\n{ROLES}{LOCAL}", crate::support::SECRET)).await,
        Browser::start().await,
    );
    let (token, url) = (gateway.access_token(ADMIN).await, gateway.origin.clone());
    gateway = gateway.env("DOORWARD_TOKEN", &token).env("DOORWARD_URL", &url);
    let run = async |line: &str| gateway.run(&format!("service-accounts {line}").split(' ').collect::<Vec<_>>()).await;
    let made: Value = serde_json::from_str(&run("create ci --role operator --json").await.stdout).unwrap();
    run("create-token ci nightly --scope app:read").await.expect(0, "shown only now");
    run("tokens ci").await.expect(0, "nightly");
    run("show ci").await.expect(0, made["secrets"][0]["id"].as_str().unwrap());
    run("create CI").await.expect(1, "lower-case");
    run("list").await.expect(0, "service:ci");

    let tab = browser.open(&gateway.endpoint("/admin/service-accounts")).await;
    tab.submit(&[("username", ADMIN), ("password", PASSWORD)]).await;
    tab.send(&[("name", "deploy")], "Create", "Copy the secret now").await;
    tab.inspect("service-accounts", "deploy").await;
    tab.press("deploy").await;
    tab.send(&[], "Add a secret", "Copy the secret now").await;
    tab.send(&[("name", "job"), ("scopes", "app:read")], "Create token", "Copy your new token").await;
    tab.inspect("service-account", "service:deploy").await;
    tab.send(&[], "Revoke job", "The token is revoked").await;
    tab.send(&[], "Disable deploy", "Disabled").await;
    tab.send(&[("confirm", "service:deploy")], "Delete", "Create one").await;
    assert_eq!(browser.faults().await, [""; 0]);

    gateway.run(&["backup", "file"]).await.expect(0, "Backed up");
    let copy = Gateway::new(&format!("secret = '{}'\n{ROLES}{LOCAL}", crate::support::SECRET));
    copy.run(&["restore", gateway.dir().join("file").to_str().unwrap()]).await.expect(0, "Restored");
    grant(&copy.started().await, made["client_secret"].as_str().unwrap(), "").await.expect(200);
}
