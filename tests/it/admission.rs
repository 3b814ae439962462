//! Who an OpenID provider's users are to Doorward: admit rules, groups and roles.

use serde_json::{Value, json};

use crate::support::{COOKIE, EVERYONE, Oidc, Site};

async fn admits(site: &Site, sub: &str, claims: &Value) -> bool {
    site.oidc.account(sub, claims.clone()).await;
    let (client, page) = site.try_sign_in(sub).await;
    assert!(page.status == 200 || page.status == 403, "{page:?}");
    assert_eq!(client.cookie(COOKIE).is_some(), page.status == 200);
    page.status == 200
}

#[tokio::test]
async fn any_listed_email_domain_group_or_subject_admits() {
    let admit =
        r#"emails = ["guest@other.test"], email_domains = ["example.com"], groups = ["ops"], subjects = ["bot-*"]"#;
    let site = Site::start("", &format!("admit = {{ {admit} }}")).await;

    for (sub, claims, admitted) in [
        ("a", json!({ "email": "a@example.com", "email_verified": true }), true),
        ("b", json!({ "email": "B@EXAMPLE.COM", "email_verified": true }), true),
        ("c", json!({ "email": "c@example.com", "xms_edov": true }), true),
        ("d", json!({ "email": "guest@other.test", "email_verified": true }), true),
        ("e", json!({ "groups": ["dev", "ops"] }), true),
        ("bot-7", json!({}), true),
        ("f", json!({ "email": "f@example.com", "email_verified": false }), false),
        ("g", json!({ "email": "g@example.com" }), false),
        ("h", json!({ "email": "h@notexample.com", "email_verified": true }), false),
        ("i", json!({ "email": "i@example.com.evil.test", "email_verified": true }), false),
        ("j", json!({ "email": "j@example.com@evil.test", "email_verified": true }), false),
        ("k", json!({ "groups": ["ops-2"] }), false),
        ("robot-7", json!({}), false),
    ] {
        assert_eq!(admits(&site, sub, &claims).await, admitted, "{sub}: {claims}");
    }
}

#[tokio::test]
async fn required_claims_narrow_the_other_rules() {
    let site = Site::start("", r#"admit = { groups = ["ops"], claims = { department = "it" } }"#).await;

    for (claims, admitted) in [
        (json!({ "groups": ["ops"], "department": "it" }), true),
        (json!({ "groups": ["ops"], "department": "sales" }), false),
        (json!({ "groups": ["ops"] }), false),
        (json!({ "department": "it" }), false),
    ] {
        assert_eq!(admits(&site, "carol", &claims).await, admitted, "{claims}");
    }
}

#[tokio::test]
async fn the_refusal_page_escapes_the_name() {
    let site = Site::start("", r#"admit = { groups = ["ops"] }"#).await;
    site.oidc.account("eve", json!({ "preferred_username": "<script>evelyn</script>" })).await;

    let page = site.try_sign_in("eve").await.1.expect(403).text();

    assert!(page.contains("evelyn") && !page.contains("<script>evelyn"), "{page}");
}

#[tokio::test]
async fn an_unverified_email_is_not_forwarded() {
    let site = Site::start("", EVERYONE).await;
    site.oidc.account("eve", json!({ "email": "boss@example.com", "email_verified": false })).await;

    assert_eq!(site.try_sign_in("eve").await.1.echo().header("x-forwarded-email"), None);
}

#[tokio::test]
async fn groups_map_to_roles_when_nested_a_single_string_or_only_in_userinfo() {
    let rest = r#"
        groups_claim = ["groups", "realm_access.roles"]
        roles = { analyst = ["finance"] }
        [roles]
        analyst = ["reports:read"]
        [[routes]]
        path = "/reports"
        permission = "reports:read"
        upstream = "app"
        [[routes]]
        upstream = "app"
    "#;
    let site = Site::start("", &format!("{EVERYONE}{rest}")).await;

    for (claims_in, claims) in [
        ("id_token", json!({ "groups": ["finance"] })),
        ("userinfo", json!({ "groups": ["finance"] })),
        ("both", json!({ "groups": "finance" })),
        ("both", json!({ "realm_access": { "roles": ["finance"] } })),
    ] {
        site.oidc.set(json!({ "claims_in": claims_in })).await;
        site.oidc.account("carol", claims.clone()).await;
        let echo = site.sign_in("carol").await.get("/reports").await.echo();
        assert_eq!(echo.header("x-forwarded-groups"), Some("finance"), "{claims} in {claims_in}");
        assert!(echo.header("x-forwarded-roles").unwrap().split(',').any(|role| role == "analyst"), "{echo:?}");
    }

    // A group that merely has a role's name grants nothing.
    site.oidc.account("eve", json!({ "groups": ["analyst", "admin"] })).await;
    site.sign_in("eve").await.get("/reports").await.expect_problem(403, "auth_forbidden");
}

#[tokio::test]
async fn groups_that_entra_left_out_give_a_message_and_no_session() {
    let site = Site::start("", &format!("{EVERYONE}roles = {{ admin = [\"ops\"] }}")).await;

    for claims in [json!({ "_claim_names": { "groups": "src1" } }), json!({ "hasgroups": true })] {
        site.oidc.set(json!({ "id_token": { "claims": claims } })).await;
        let (client, page) = site.try_sign_in("alice").await;
        assert!(page.text().contains("too many"), "{page:?}");
        assert_eq!(client.cookie(COOKIE), None);
    }
}

#[tokio::test]
async fn a_user_is_their_subject_not_their_name_or_email() {
    let site = Site::start("", EVERYONE).await;
    let id = async |sub| site.sign_in(sub).await.get("/_auth/user").await.expect(200).string("id");
    let alice = id("alice").await;

    let claims = json!({ "preferred_username": "alice", "email": "alice@example.com", "email_verified": true });
    site.oidc.account("successor", claims).await;
    site.oidc.account("alice", json!({ "preferred_username": "renamed" })).await;

    assert_eq!(id("alice").await, alice);
    assert_ne!(id("successor").await, alice);
}

#[tokio::test]
async fn the_same_subject_at_a_providers_new_issuer_inherits_no_session_or_token() {
    let mut site = Site::start("", EVERYONE).await;
    let before = site.sign_in("alice").await;
    let token = before.create_token().await;
    site.gateway.get("/").bearer(&token).await.expect(200);

    site.oidc = Oidc::start(&[&site.gateway.origin]).await;
    site.configure("", EVERYONE);
    site.gateway.restart().await;
    let after = site.sign_in("alice").await;

    site.gateway.get("/").bearer(&token).await.expect(401);
    before.get("/").await.expect(401);
    assert_eq!(after.get("/_auth/tokens").await.expect(200).json()["tokens"], json!([]));
}
