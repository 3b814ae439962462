//! A client's own claims and default scopes.

use super::*;
use crate::ldap::servers::Directory;
use crate::recipes::Recipe;
use crate::support::{EVERYONE, Folder, Site, eventually, free_port};

const CLAIMS: &str = "[clients.wiki.claims]
    tenant = { value = 'acme' }
    'https://wiki.example.com/quota' = { value = [5, true] }
    team = { claim = 'org.team' }
    level = { by_role = { operator = 'high', helpdesk = 'middle', user = 'low' } }
    desk = { by_role = { helpdesk = 1 } }
    all = { by_role = { operator = ['a', 'b'], helpdesk = 'b', user = 'c' }, list = true }
";

#[tokio::test]
async fn claims_by_role_follow_the_order_written_and_the_users_roles_now() {
    let scene = Scene::start("", &format!("default_scopes = ['groups']\n{CLAIMS}")).await;
    let app = scene.wiki();
    let tokens = app.sign_in(&scene.browser, &[]).await;
    let told = claims(&tokens);
    assert_eq!(tokens.string("scope"), "openid groups");
    assert_eq!(
        json!([told["tenant"], told["https://wiki.example.com/quota"], told["level"], told["all"], told["roles"]]),
        json!(["acme", [5, true], "low", ["c"], ["user"]])
    );
    assert!(told.get("team").is_none() && told.get("desk").is_none(), "{told}");

    admin(&scene, "PATCH /users/ada", json!({ "roles": ["helpdesk", "operator"] })).await.expect(200);
    let told = app.userinfo(&tokens).await.expect(200).json();
    assert_eq!(json!([told["level"], told["desk"], told["all"]]), json!(["high", 1, ["a", "b", "c"]]));
}

#[tokio::test]
async fn a_providers_claim_reaches_only_the_client_that_names_it() {
    let clients = wiki().replace("clients.wiki", "clients.blog") + &wiki();
    let site = Site::start(ROLES, &format!("{EVERYONE}{clients}[clients.wiki.claims]\nkin.claim = 'groups'")).await;
    site.oidc.account("alice", json!({ "groups": ["red"] })).await;
    let browser = site.sign_in("alice").await;
    let wiki = App::wiki(&site.gateway);
    let blog = App { id: "blog".into(), ..wiki.clone() };
    assert_eq!(claims(&wiki.sign_in(&browser, &[]).await)["kin"], json!(["red"]));
    assert_eq!(claims(&blog.sign_in(&browser, &[]).await).get("kin"), None);
}

#[tokio::test]
async fn an_ldap_user_has_the_standard_profile_claims() {
    let directory = Directory::openldap().await;
    let names = "cn: Grace Hopper\ngivenName: Grace\nsn: Hopper\npreferredLanguage: en-US, fr;q=0.5";
    directory.apply(&crate::ldap::servers::person("grace").replace("cn: X\nsn: X", names)).await;
    let gateway = Gateway::start(&format!("{}{EVERYONE}{}", directory.config(&[&directory.urls[1]]), wiki())).await;
    let browser = gateway.signed_in("grace").await;
    let told = claims(&App::wiki(&gateway).sign_in(&browser, &[("scope", "openid profile")]).await);
    assert_eq!(
        ["name", "given_name", "family_name", "locale"].map(|name| told[name].clone()),
        ["Grace Hopper", "Grace", "Hopper", "en-US"]
    );
}

#[tokio::test]
async fn no_config_sets_a_claim_that_doorward_does_and_a_bad_claim_is_named() {
    let scene = Scene::start("", "").await;
    let scopes = [("scope", "openid email groups"), ("nonce", "n")];
    let own = claims(&scene.wiki().sign_in(&scene.browser, &scopes).await);
    let others = ["Sub", "azp", "act", "scope", "client_id", "active", "email_verified", "preferred_username"];
    let names = own.as_object().unwrap().keys().map(String::as_str).chain(others);
    let mut cases: Vec<_> = names.map(|name| (format!("claims.{name}.value = 'x'"), "only Doorward sets it")).collect();
    cases.push((format!("claims.a.value = '{}'", "x".repeat(3000)), "over 2048 bytes"));
    let malformed = [
        ("claims.'ſub'.value = 'x'", "cannot be a claim's name"),
        ("claims.a = {}", "exactly one of"),
        ("claims.a = { value = 'x', claim = 'y' }", "exactly one of"),
        ("claims.a = { claim = 'y', list = true }", "only for `by_role`"),
        ("claims.a.value = { env = 'HOME' }", "cannot be a claim's value"),
        ("claims.a.value = [nan]", "cannot be a claim's value"),
        ("claims.a.by_role.usr = 'x'", "clients.wiki.claims.a.by_role.usr"),
        ("default_scopes = ['group']", "groups"),
    ];
    cases.extend(malformed.map(|(keys, cause)| (keys.to_owned(), cause)));
    for (keys, cause) in cases {
        Gateway::new(&format!("{LOCAL}{}{keys}", wiki())).run(&["check"]).await.expect(2, cause);
    }
}

#[tokio::test]
async fn an_included_client_reads_only_what_all_apps_get_and_keeps_to_the_main_files_lifetimes() {
    let main = format!("include = ['wiki.toml']\nheaders.X-Team = 'org.team'\n{LOCAL}");
    for (keys, code, words) in [
        ("claims = { a.claim = 'org.team', b.claim = 'given_name', c.claim = 'email' }", 0, ""),
        ("claims.a.claim = 'org'", 2, "can read only"),
        ("claims.a.claim = 'groups'", 2, "can read only"),
        ("token_lifetime = '30m'\nrefresh_lifetime = '7d'", 0, ""),
        ("token_lifetime = '31m'", 2, "longer than `session.token_lifetime`"),
        ("refresh_lifetime = '8d'", 2, "longer than `session.lifetime`"),
    ] {
        Gateway::new(&main).file("wiki.toml", wiki() + keys).run(&["check"]).await.expect(code, words);
    }
}

#[tokio::test]
async fn minio_gives_each_user_the_policy_of_their_role() {
    let folder = Folder::new();
    let port = free_port();
    let mut gateway = Gateway::unconfigured().env("MINIO_SECRET", SECRET);
    let minio = format!("http://127.0.0.1:{port}");
    let addresses = [("https://auth.example.com", &*gateway.origin), ("https://minio.example.com", &minio)];
    let recipe = Recipe::in_page("guides/openid-provider.md", "\n### MinIO", &addresses);
    gateway.configure(&format!("{}{LOCAL}", recipe.block("toml", 0)));
    gateway.restart().await;
    gateway.add_user("writer", &["storage"]).await;
    gateway.add_user("reader", &[]).await;
    let variables = recipe.block("sh", 0).replace("export ", "").replace("\"$MINIO_SECRET\"", &format!("'{SECRET}'"));
    let line = format!("{variables} MINIO_BROWSER=off MINIO_UPDATE=off minio server --address 127.0.0.1:{port} data");
    let _minio = folder.serve(&line, port).await;

    let app = App { id: "minio".into(), redirect_uri: format!("{minio}/oauth_callback"), ..App::wiki(&gateway) };
    for (user, status) in [("reader", "403"), ("writer", "200")] {
        let token = app.sign_in(&gateway.signed_in(user).await, &[]).await.string("id_token");
        let form = [("Action", "AssumeRoleWithWebIdentity"), ("Version", "2011-06-15"), ("WebIdentityToken", &token)];
        let mut answer = String::new();
        eventually("MinIO has started", async || {
            let reply = Client::new().post(&minio).form(&form).await;
            answer = reply.text();
            reply.status < 500
        })
        .await;
        let field = |name: &str| {
            let (_, rest) = answer.split_once(&format!("<{name}>")).unwrap_or_else(|| panic!("{answer}"));
            rest.split('<').next().unwrap()
        };
        let make_bucket = format!(
            "curl -s -o /dev/null -w %{{http_code}} -X PUT --aws-sigv4 aws:amz:us-east-1:s3 -u '{}:{}' \
             -H 'x-amz-security-token: {}' -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' {minio}/photos",
            field("AccessKeyId"),
            field("SecretAccessKey"),
            field("SessionToken")
        );
        assert_eq!(folder.run(&make_bucket).await.stdout.trim(), status, "{user}");
    }
}
