//! An imported config lets in nobody whom oauth2-proxy kept out, unless a warning says so.

use serde_json::json;

use super::{Imported, Moved, holding, import, move_in, refusal};
use crate::mocks::github::{App, CLIENT_ID, CLIENT_SECRET, GitHub};
use crate::support::{Backend, Gateway};

const ANY: &str = "client_id = 'app'\nclient_secret = 's'\nemail_domains = '*'\nupstreams = 'http://127.0.0.1:3000'\n";
const OIDC: &str = "provider = 'oidc'\noidc_issuer_url = 'https://id.example.com'\n";

#[tokio::test]
async fn a_rule_that_cannot_be_carried_over_stops_the_import() {
    for (options, named) in [
        ("provider = 'github'\ngithub_repo = 'acme/app'", "github_repo"),
        ("provider = 'github'\ngithub_team = 'acme'", "github_team"),
        ("provider = 'github'\ngithub_org = 'acme'\nallowed_groups = 'acme:ops'", "allowed_groups"),
        ("provider = 'github'\ngithub-org = 'acme'", "github-org"),
        ("provider = 'github'\ngithub_users = ['']", "github_users"),
        ("provider = 'gitlab'\ngitlab_projects = 'acme/app=30'", "gitlab_projects"),
        ("google_groups = 'ops@example.com'", "google_groups"),
        ("google_group = 'ops@example.com'", "google_group"),
        ("allowed_groups = ','", "allowed_groups"),
        ("allowed_roles = 'ops'", "allowed_roles"),
        ("entra_id_allowed_tenants = 'one'", "entra_id_allowed_tenants"),
        ("alpha_config = 'alpha.yaml'", "alpha_config"),
        ("[access]\nallowed_groups = 'ops'", "access"),
        ("provider = 'azure'\nazure_tenant = 'one'\noidc_issuer_url = 'https://id.example.com/common'", "azure_tenant"),
    ] {
        let message = refusal(&holding(format!("{ANY}{options}")), &["old.cfg"]).await;
        assert!(message.contains(named), "{options}: {message}");
    }
}

#[tokio::test]
async fn no_part_of_a_file_is_passed_over() {
    let variables = "OAUTH2_PROXY_CLIENT_ID=app\nOAUTH2_PROXY_EMAIL_DOMAINS=*\n";
    for line in [
        "oauth2-proxy --allowed-group=ops",
        "OPTIONS=\"--allowed-group=ops\"",
        "OAUTH2_PROXY_SCOPE=openid OAUTH2_PROXY_ALLOWED_GROUPS=ops",
        "OAUTH2_PROXY_ALLOWED_GROUPS: ops",
    ] {
        let message = refusal(&holding(format!("{variables}{line}\n")), &["old.cfg"]).await;
        assert!(message.contains("old.cfg:3"), "{line}: {message}");
    }
    let gateway = holding(ANY).file("rules.cfg", "allowed_groups = 'ops'");
    assert!(refusal(&gateway, &["old.cfg", "--config=rules.cfg"]).await.contains("rules.cfg"));
    assert!(refusal(&gateway, &["old.cfg", "--reverse-proxy", "rules.cfg"]).await.contains("reverse_proxy"));
}

#[tokio::test]
async fn options_combine_as_they_did() {
    let gateway = holding(format!("{ANY}{OIDC}allowed_groups = ['ops']"));
    let gateway = gateway.env("OAUTH2_PROXY_ALLOWED_GROUPS", "").env("OAUTH2_PROXY_allowed_groups", "all");
    let admit = async |arguments: &[&str]| Imported::by(&gateway, arguments).await.get("providers.oidc.admit");
    assert_eq!(admit(&["old.cfg"]).await, json!({ "groups": ["ops"], "claims": { "email_verified": true } }));
    let quoted = r#"--allowed-group="cn=ops,staff,dc=x",dev"#;
    assert_eq!(admit(&["old.cfg", quoted]).await["groups"], json!(["cn=ops,staff,dc=x", "dev"]));

    let flags = ["old.cfg", "--provider=github", "--github-org=acme", "--github-team=all", "--github-team=ops"];
    assert_eq!(Imported::by(&holding(ANY), &flags).await.get("providers.github.admit.groups"), json!(["acme:ops"]));

    let bearer = "allowed_groups = 'ops'\noidc_groups_claim = 'teams'\nskip_jwt_bearer_tokens = true\n\
        extra_jwt_issuers = 'https://ci.example.com=api'";
    let imported = import(&format!("{ANY}{OIDC}{bearer}")).await;
    for (issuer, claim) in [("bearer1", "teams"), ("bearer2", "groups")] {
        assert_eq!(imported.get(&format!("issuers.{issuer}.groups_claim")), claim);
        assert_eq!(imported.get(&format!("issuers.{issuer}.admit")), json!({ "groups": ["ops"] }));
    }
}

#[tokio::test]
async fn whatever_lets_more_in_has_a_warning() {
    for (options, warning) in [
        ("skip_jwt_bearer_tokens = true", "unverified now get in"),
        ("", "personal access tokens"),
        ("allowed_groups = 'ops, dev'", "spaces"),
        ("skip_auth_routes = '!=^/admin'", "opens every path"),
        ("skip_auth_regex = '/static/'", "matches anywhere"),
        ("skip_auth_routes = 'GET=^/feed$'", "HEAD"),
    ] {
        import(&format!("{ANY}{OIDC}{options}")).await.expect_note(&[warning]);
    }
}

#[tokio::test]
async fn only_the_paths_that_were_open_are_open() {
    let (mut gateway, backend) = (Gateway::unconfigured(), Backend::start().await);
    let rules = r"skip_auth_routes = ['^/health$', 'POST=^/hook$', '^/public/', '^/doc', '^/a\.txt$', '^//', '^/b//',
        'PUT!=^/admin', '^/(x|y)$']";
    let base = ANY.replace("http://127.0.0.1:3000", &backend.url);
    let behind = "reverse_proxy = true\ntrusted_ips = '10.0.0.0/8'";
    let imported = move_in(&mut gateway, &format!("{base}provider = 'github'\n{rules}\n{behind}")).await;
    for (method, path) in [
        ("GET", "/health"),
        ("POST", "/hook"),
        ("GET", "/public/a"),
        ("GET", "/doc/a"),
        ("GET", "/a.txt"),
        ("GET", "/y"),
        ("PUT", "/z"),
    ] {
        gateway.request(method, path).await.echo();
    }
    for path in ["/", "/health/x", "/healthy", "/hook", "/publicity", "/admin", "/admin?/health", "/b/x", "/c/x"] {
        gateway.get(path).await.expect(401);
    }
    // An ingress that was set up for oauth2-proxy overwrites X-Real-IP, and may pass on the client's own for the rest.
    let asked = gateway.get("/oauth2/auth").header("x-real-ip", "203.0.113.9").header("x-forwarded-for", "10.0.0.1");
    asked.header("x-forwarded-uri", "/admin").await.expect(401);
    gateway.get("/oauth2/auth").header("x-real-ip", "10.0.0.1").await.expect(202);
    for path in ["/admin", "/ADMIN", "/%61dmin"] {
        gateway.request("PUT", path).await.expect(401);
    }
    imported.expect_note(&["X-Real-IP", "must always set"]);

    for (addresses, status) in [("127.0.0.1", 200), ("10.0.0.0/8", 401)] {
        move_in(&mut gateway, &format!("{base}provider = 'github'\ntrusted_ips = '{addresses}'")).await;
        gateway.get("/").await.expect(status);
    }
}

#[tokio::test]
async fn both_the_email_rule_and_the_group_rule_must_hold() {
    let mut moved = Moved::start("email_domains = '*'").await;
    std::fs::write(moved.gateway.dir().join("emails"), "\u{feff}# guests\r\n\"Guest@example.net\",Gus\r\n").unwrap();
    moved
        .import("email_domains = 'example.com'\nauthenticated_emails_file = 'emails'\nallowed_groups = 'ops,dev'")
        .await;
    for (at, (email, is_verified, group, status)) in [
        ("bob@example.com", true, "dev", 200),
        ("guest@example.net", true, "ops", 200),
        ("bob@example.com", true, "sales", 403),
        ("guest@example.net", true, "sales", 403),
        ("bob@example.com", false, "ops", 403),
        ("bob@example.net", true, "ops", 403),
        ("bob@eu.example.com", true, "ops", 403),
    ]
    .into_iter()
    .enumerate()
    {
        let account = format!("case-{at}");
        moved.account(&account, email, is_verified, &[group]).await;
        assert_eq!(moved.try_sign_in(&account).await.1.status, status, "{email} in {group}");
    }
}

#[tokio::test]
async fn github_admits_as_before_and_backends_see_the_login() {
    let (github, backend) = (GitHub::start(App::Lasting).await, Backend::start().await);
    let (mut gateway, url) = (Gateway::unconfigured(), github.url());
    let base = format!(
        "provider = 'github'\nclient_id = '{CLIENT_ID}'\nclient_secret = '{CLIENT_SECRET}'\nupstreams = '{}'\n\
         login_url = '{url}/login/oauth/authorize'\nvalidate_url = '{url}/api/v3'\n",
        backend.url
    );
    for (domains, rules, status) in [
        ("*", "github_org = 'acme'\ngithub_team = 'sales'", 403),
        ("*", "github_users = 'bob'\ngithub_team = 'acme:platform'", 403),
        ("example.org", "github_org = 'acme'", 403),
        ("example.com", "github_org = 'other'", 403),
        ("example.com", "github_users = 'bob'", 403),
        ("example.com", "github_users = 'bob,ada'", 200),
        ("*", "github_org = 'other'\ngithub_users = 'ada'", 200),
        ("*", "github_org = 'acme'\ngithub_team = 'sales,platform'", 200),
    ] {
        let imported = move_in(&mut gateway, &format!("{base}email_domains = '{domains}'\n{rules}")).await;
        imported.expect_note(&["GitHub", "change hands"]);
        assert_eq!(gateway.client().navigate("/").await.status, status, "{domains}, {rules}");
    }
    let seen = backend.last();
    assert_eq!(seen.header("x-forwarded-user"), Some("ada"));
    assert_eq!(seen.header("x-forwarded-groups"), Some("acme,acme:platform"));

    github.state().emails = vec![("ada@example.com", true, false)];
    gateway.client().navigate("/").await.expect(403);
}

#[tokio::test]
async fn an_auth_request_is_open_only_if_the_request_that_it_is_about_is() {
    let routes = "[[routes]]\npath = '/'\nname = 'app'\nallow = ['anyone']\n\
                  [[routes]]\npath = '/docs/*'\nname = 'app'\nallow = ['anyone']\nmethods = ['GET']\nwebsockets = false\n\
                  [[routes]]\nname = 'app'\nbasic_challenge = true";
    for (trusted, open) in [("127.0.0.1", 202), ("10.0.0.1", 401)] {
        let config = format!(
            "trusted_proxies = ['{trusted}']\n[oauth2_proxy]\nstatic_status = 202\ntrust_forwarded_uri = true\n{routes}"
        );
        let gateway = Gateway::start(&config).await;
        let ask = |at: &str, about: &str| gateway.get(at).header("x-forwarded-uri", about);
        gateway.get("/").await.expect(401);
        gateway.get("/docs/a").await.expect(202);
        ask("/docs/a", "/secret").await.expect(401);
        ask("/", "/docs/a").await.expect(open);
        ask("/", "/docs/a").header("sec-websocket-key", "x").await.expect(401);
    }
}
