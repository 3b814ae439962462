//! Signing in with GitHub, and staying signed in, against a mock of its API.

use serde_json::json;

use crate::mocks::github::{App, CLIENT_ID, CLIENT_SECRET, GitHub, Trouble};
use crate::support::{Backend, Client, Echo, Gateway, Reply, eventually, wait_for};

const MEMBERS: &str = r#"
admit = { groups = ["acme"] }
roles = { admin = ["acme/platform"] }
"#;
const STAFF_EMAIL: &str = r#"admit = { email_domains = ["example.com"] }"#;
const EVERY_APP: [App; 3] = [App::Lasting, App::Expiring, App::Installed { may_read_email: true }];

struct Setup {
    github: GitHub,
    gateway: Gateway,
    backend: Backend,
    browser: Client,
}

impl Setup {
    /// Sessions are refreshed after a second. `$GITHUB` in `rules` is the mock's address.
    async fn start(app: App, rules: &str) -> Self {
        let (github, backend) = (GitHub::start(app).await, Backend::start().await);
        let config = format!(
            r#"
            session.token_lifetime = "1s"
            {upstream}
            [providers.github]
            kind = "github"
            url = "$GITHUB"
            client_id = "{CLIENT_ID}"
            client_secret = "{CLIENT_SECRET}"
            {rules}
            "#,
            upstream = backend.upstream(),
        );
        let gateway = Gateway::start(&config.replace("$GITHUB", github.url())).await;
        Self { browser: gateway.client(), github, gateway, backend }
    }

    async fn sign_in(&self) -> Reply {
        self.browser.navigate("/report?year=2026").await
    }

    async fn seen_by_backend(&self) -> Echo {
        self.browser.get("/").await.echo()
    }

    async fn first_refusal(&self) -> Reply {
        wait_for("the session is refused", async || Some(self.browser.get("/").await).filter(|r| r.status != 200)).await
    }

    /// Waits out an outage, in which the only allowed answer is 503.
    async fn recovered(&self) -> Echo {
        let reply = async || Some(self.browser.get("/").await).filter(|reply| reply.status != 503);
        wait_for("the session works again", reply).await.echo()
    }
}

fn list<'a>(echo: &'a Echo, header: &str) -> Vec<&'a str> {
    let mut items: Vec<_> = echo.header(header).map_or(Vec::new(), |value| value.split(',').collect());
    items.sort_unstable();
    items
}

#[tokio::test]
async fn a_member_lands_on_their_page_with_id_private_email_groups_and_roles() {
    for app in EVERY_APP {
        let setup = Setup::start(app, MEMBERS).await;
        setup.github.state().orgs.push("teamless".into());
        let echo = setup.sign_in().await.echo();
        assert_eq!(echo.target, "/report?year=2026", "{app:?}");
        assert_eq!(echo.header("x-forwarded-user"), Some("github:4711"), "{app:?}");
        assert_eq!(echo.header("x-forwarded-preferred-username"), Some("ada"), "{app:?}");
        assert_eq!(echo.header("x-forwarded-email"), Some("ada@example.com"), "{app:?}");
        assert_eq!(list(&echo, "x-forwarded-groups"), ["acme", "acme/platform", "teamless"], "{app:?}");
        assert_eq!(list(&echo, "x-forwarded-roles"), ["admin", "user"], "{app:?}");
    }
}

#[tokio::test]
async fn every_page_of_teams_and_organisations_is_read() {
    let setup = Setup::start(App::Lasting, MEMBERS).await;
    setup.github.state().teams.splice(..0, (0..249).map(|n| format!("acme/t{n}")));
    setup.github.state().orgs.splice(..0, (0..120).map(|n| format!("o{n}")));
    let echo = setup.sign_in().await.echo();
    assert_eq!(list(&echo, "x-forwarded-groups").len(), 250 + 121);
    assert_eq!(list(&echo, "x-forwarded-roles"), ["admin", "user"]);
}

#[tokio::test]
async fn the_api_can_be_somewhere_other_than_under_the_url() {
    let setup = Setup::start(App::Lasting, &format!("api_url = \"$GITHUB/elsewhere/\"\n{MEMBERS}")).await;
    setup.github.state().api_path = "/elsewhere";
    assert_eq!(setup.sign_in().await.echo().header("x-forwarded-user"), Some("github:4711"));
}

#[tokio::test]
async fn an_outsider_with_only_an_invitation_is_refused_by_name_and_offered_another_account() {
    let setup = Setup::start(App::Lasting, MEMBERS).await;
    {
        let mut github = setup.github.state();
        github.orgs = vec!["acme-fans".into()];
        github.teams = vec!["acme-fans/acme".into()];
        github.invited_to = vec!["acme".into()];
    }
    let page = setup.sign_in().await.expect(403).text();
    assert!(page.contains("ada") && page.contains("Use another account"), "{page}");
    setup.browser.get("/").await.expect_problem(401, "auth_required");
    assert_eq!(setup.backend.hits(), 0);
}

#[tokio::test]
async fn only_the_verified_primary_email_satisfies_an_email_rule() {
    let setup = Setup::start(App::Lasting, STAFF_EMAIL).await;
    setup.github.state().public_email = Some("ada@example.com");
    for emails in [
        vec![("ada@example.com", true, false)],
        vec![("ada@example.com", false, false), ("ada@example.org", true, true)],
        vec![],
    ] {
        setup.github.state().emails = emails;
        setup.sign_in().await.expect(403);
    }
    setup.github.state().emails = vec![("ada@example.com", true, true)];
    assert_eq!(setup.sign_in().await.echo().header("x-forwarded-email"), Some("ada@example.com"));
}

#[tokio::test]
async fn a_github_app_that_may_not_read_emails_signs_users_in_without_one() {
    let setup = Setup::start(App::Installed { may_read_email: false }, MEMBERS).await;
    assert_eq!(setup.sign_in().await.echo().header("x-forwarded-email"), None);
}

#[tokio::test]
async fn a_login_that_changes_hands_does_not_bring_the_old_owners_tokens() {
    let setup = Setup::start(App::Lasting, MEMBERS).await;
    setup.sign_in().await.expect(200);
    let create = setup.browser.post("/_auth/tokens").header("sec-fetch-site", "same-origin");
    create.json(&json!({"name": "ci", "scopes": ["*"]})).await.expect(201);

    for (id, login, tokens) in [(9999, "ada", 0), (4711, "countess", 1)] {
        setup.github.state().id = id;
        setup.github.state().login = login;
        let browser = setup.gateway.client();
        assert_eq!(browser.navigate("/").await.echo().header("x-forwarded-user"), Some(&*format!("github:{id}")));
        assert_eq!(browser.get("/_auth/tokens").await.json()["tokens"].as_array().unwrap().len(), tokens, "{login}");
    }
}

#[tokio::test]
async fn a_token_error_with_status_200_signs_no_one_in_and_is_logged() {
    let setup = Setup::start(App::Lasting, "admit = { everyone = true }").await;
    for (error, status) in [("bad_verification_code", 400), ("incorrect_client_credentials", 503)] {
        setup.github.state().token_error = Some(error);
        setup.sign_in().await.expect(status);
        setup.gateway.log_line(&[error]).await;
        setup.browser.get("/").await.expect_problem(401, "auth_required");
    }
}

#[tokio::test]
async fn a_refresh_asks_github_again_for_roles_and_for_admission() {
    for app in EVERY_APP {
        let setup = Setup::start(app, MEMBERS).await;
        assert_eq!(list(&setup.sign_in().await.echo(), "x-forwarded-roles"), ["admin", "user"]);
        setup.github.state().teams.clear();
        eventually("the role is gone", async || list(&setup.seen_by_backend().await, "x-forwarded-roles") == ["user"])
            .await;

        setup.github.state().orgs.clear();
        setup.first_refusal().await.expect(401);
        setup.github.state().orgs.push("acme".into());
        setup.browser.get("/").await.expect(401);
    }
}

#[tokio::test]
async fn an_expiring_token_is_rotated_again_and_again_unseen_by_the_user() {
    let setup = Setup::start(App::Expiring, MEMBERS).await;
    setup.github.state().expires_in = 1;
    setup.sign_in().await.expect(200);
    eventually("the token was rotated twice", async || {
        setup.browser.get("/").await.expect(200);
        setup.github.state().grants.refreshes >= 2
    })
    .await;
}

#[tokio::test]
async fn revoking_the_users_token_at_github_ends_the_session() {
    for app in [App::Lasting, App::Expiring] {
        let setup = Setup::start(app, MEMBERS).await;
        setup.github.state().expires_in = 1;
        setup.sign_in().await.expect(200);
        setup.github.state().grants.revoke_all();
        setup.first_refusal().await.expect(401);
        setup.browser.visit("/").await.expect(302);
    }
}

/// With an expiring token the pair has been rotated by the time the API refuses, so the new pair must be kept.
#[tokio::test]
async fn a_rate_limit_or_an_outage_is_a_503_that_keeps_the_session_and_its_roles() {
    let cases = [
        (App::Lasting, "/user", Trouble::PrimaryLimit(403)),
        (App::Lasting, "/emails", Trouble::SecondaryLimit(403)),
        (App::Lasting, "/emails", Trouble::PrimaryLimit(403)),
        (App::Lasting, "/orgs", Trouble::PrimaryLimit(429)),
        (App::Lasting, "/teams", Trouble::SecondaryLimit(403)),
        (App::Expiring, "/user", Trouble::Outage),
        (App::Expiring, "/teams", Trouble::SecondaryLimit(429)),
    ];
    let runs = cases.map(async |(app, path, trouble)| {
        let setup = Setup::start(app, MEMBERS).await;
        setup.github.state().expires_in = 1;
        setup.sign_in().await.expect(200);
        setup.github.state().trouble = Some((path, trouble));
        let refusal = setup.first_refusal().await.expect_problem(503, "provider_unavailable");
        assert_eq!(refusal.header("set-cookie"), None, "{path} {trouble:?}");
        setup.github.state().trouble = None;
        assert_eq!(list(&setup.recovered().await, "x-forwarded-roles"), ["admin", "user"], "{path} {trouble:?}");
    });
    futures_util::future::join_all(runs).await;
}

#[tokio::test]
async fn our_own_expired_client_secret_is_a_503_that_keeps_the_session() {
    let setup = Setup::start(App::Expiring, MEMBERS).await;
    setup.github.state().expires_in = 1;
    setup.sign_in().await.expect(200);
    setup.github.state().client_secret = "replaced";
    setup.first_refusal().await.expect_problem(503, "provider_unavailable");
    setup.github.state().client_secret = CLIENT_SECRET;
    assert_eq!(setup.recovered().await.header("x-forwarded-user"), Some("github:4711"));
}

#[tokio::test]
async fn a_users_tokens_pause_when_github_refuses_them_and_work_again_after_a_sign_in() {
    let setup = Setup::start(App::Lasting, MEMBERS).await;
    setup.sign_in().await.expect(200);
    let create = setup.browser.post("/_auth/tokens").header("sec-fetch-site", "same-origin");
    let token = create.json(&json!({"name": "ci", "scopes": ["*"]})).await.expect(201).string("token");
    let call = || setup.gateway.get("/").bearer(&token);
    assert_eq!(call().await.echo().header("x-forwarded-user"), Some("github:4711"));

    setup.github.state().orgs.clear();
    setup.github.state().teams.clear();
    setup.first_refusal().await.expect(401);
    call().await.expect(401);

    setup.github.state().orgs.push("acme".into());
    setup.sign_in().await.expect(200);
    assert_eq!(list(&call().await.echo(), "x-forwarded-roles"), ["user"]);
}

#[tokio::test]
async fn github_is_asked_about_a_tokens_user_after_they_have_signed_out() {
    let setup = Setup::start(App::Lasting, &format!("confirm_within = \"2s\"\n{MEMBERS}")).await;
    setup.sign_in().await.expect(200);
    let call = setup.gateway.get("/").bearer(&setup.browser.create_token().await);
    setup.browser.delete("/_auth/session").header("sec-fetch-site", "same-origin").await.expect(204);
    crate::support::sleep(2.5).await;
    call.clone().await.expect(200);

    setup.github.state().orgs.clear();
    setup.github.state().teams.clear();

    eventually("the token pauses", async || call.clone().await.status == 401).await;
}

#[tokio::test]
async fn githubs_tokens_reach_no_page_backend_log_or_file() {
    let setup = Setup::start(App::Expiring, MEMBERS).await;
    let mut shown = setup.sign_in().await.expect(200).text();
    let mut secrets = setup.github.state().grants.live_tokens();
    assert_eq!(secrets.len(), 2);
    secrets.push(CLIENT_SECRET.into());
    for path in ["/_auth/user", "/_auth/session", "/_auth/sessions", "/_auth/providers"] {
        shown += &format!("{:?}", setup.browser.get(path).await.expect(200));
    }
    setup.gateway.stop().await;
    shown += &setup.gateway.stderr();
    shown += &String::from_utf8_lossy(&std::fs::read(setup.gateway.dir().join("data/doorward.redb")).unwrap());
    for secret in secrets {
        assert!(!shown.contains(&secret), "{secret} was given away");
    }
}
