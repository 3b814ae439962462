//! Signing in with a self-managed GitLab, under a path and with a private CA, against a mock of its endpoints.

use crate::mocks::gitlab::{CLIENT_ID, CLIENT_SECRET, GitLab};
use crate::support::{Backend, Client, Gateway, Reply, eventually, wait_for};

const MEMBERS: &str = r#"
ca = "ca.pem"
admit = { groups = ["acme"] }
roles = { admin = ["acme/platform"] }
"#;

struct Setup {
    gitlab: GitLab,
    gateway: Gateway,
    backend: Backend,
    browser: Client,
}

impl Setup {
    /// Sessions are refreshed after a second. `$GITLAB` in `rules` is the mock's address.
    async fn start(rules: &str) -> Self {
        let (gitlab, backend) = (GitLab::start().await, Backend::start().await);
        let config = format!(
            r#"
            session.token_lifetime = "1s"
            {upstream}
            [providers.gitlab]
            kind = "gitlab"
            url = "$GITLAB/"
            client_id = "{CLIENT_ID}"
            client_secret = "{CLIENT_SECRET}"
            {rules}
            "#,
            upstream = backend.upstream(),
        );
        let gateway = Gateway::new(&config.replace("$GITLAB", &gitlab.url()));
        let gateway = gateway.file("ca.pem", &gitlab.ca_pem).trusting(&gitlab.ca_pem).started().await;
        Self { browser: gateway.client(), gitlab, gateway, backend }
    }

    async fn signed_in(rules: &str) -> Self {
        let setup = Self::start(rules).await;
        setup.browser.navigate("/").await.expect(200);
        setup
    }

    async fn first_reply_other_than(&self, status: u16) -> Reply {
        let reply = async || Some(self.browser.get("/").await).filter(|reply| reply.status != status);
        wait_for(&format!("the answer is not {status}"), reply).await
    }

    async fn is_admin(&self) -> bool {
        self.browser.get("/").await.echo().header("x-forwarded-roles").unwrap().split(',').any(|role| role == "admin")
    }
}

#[tokio::test]
async fn a_member_signs_in_with_the_groups_that_only_userinfo_has() {
    let setup = Setup::start(MEMBERS).await;
    let echo = setup.browser.navigate("/report?year=2026").await.echo();
    assert_eq!(echo.target, "/report?year=2026");
    assert_eq!(echo.header("x-forwarded-user"), Some("gitlab:42"));
    assert_eq!(echo.header("x-forwarded-preferred-username"), Some("grace"));
    assert_eq!(echo.header("x-forwarded-email"), Some("grace@example.com"));
    assert_eq!(echo.header("x-forwarded-groups"), Some("acme,acme/platform"));
    assert!(setup.is_admin().await);
}

#[tokio::test]
async fn a_private_ca_that_is_not_configured_is_not_trusted_and_the_log_says_so() {
    let setup = Setup::start("admit = { everyone = true }").await;
    setup.browser.navigate("/").await.expect(503);
    setup.gateway.log_line(&["provider_unavailable", "certificate"]).await;
    assert_eq!(setup.backend.hits(), 0);
}

#[tokio::test]
async fn groups_can_come_from_direct_memberships_or_from_a_claim_named_by_a_url() {
    for (claim, groups) in [("groups_direct", "acme"), ("https://gitlab.org/claims/groups/owner", "acme/platform")] {
        let rules = format!("ca = \"ca.pem\"\nadmit = {{ everyone = true }}\ngroups_claim = \"{claim}\"");
        let setup = Setup::signed_in(&rules).await;
        assert_eq!(setup.browser.get("/").await.echo().header("x-forwarded-groups"), Some(groups));
    }
}

#[tokio::test]
async fn an_unconfirmed_email_is_refused_and_the_offer_of_another_account_works() {
    let setup = Setup::start("ca = \"ca.pem\"\nadmit = { email_domains = [\"example.com\"] }").await;
    setup.gitlab.state().email_verified = false;
    let page = setup.browser.navigate("/report").await.expect(403).text();
    assert!(page.contains("grace"), "{page}");

    let (before_label, _) = page.split_once("Use another account").unwrap();
    let link = before_label.rsplit_once("href=\"").unwrap().1.split('"').next().unwrap();
    setup.gitlab.state().email_verified = true;
    let echo = setup.browser.navigate(&link.replace("&amp;", "&").replace("&#38;", "&")).await.echo();
    assert_eq!(echo.target, "/report");
}

#[tokio::test]
async fn each_refresh_uses_the_newest_token_and_asks_for_the_groups_again() {
    let setup = Setup::signed_in(MEMBERS).await;
    setup.gitlab.state().groups = vec!["acme"];
    eventually("the role is gone", async || !setup.is_admin().await).await;
    setup.gitlab.state().groups = vec!["acme", "acme/platform"];
    eventually("the role is back", async || setup.is_admin().await).await;
    assert!(setup.gitlab.state().grants.refreshes >= 2);

    setup.gitlab.state().groups.clear();
    setup.first_reply_other_than(200).await.expect(401);
}

#[tokio::test]
async fn revoking_the_application_at_gitlab_ends_the_session() {
    let setup = Setup::signed_in(MEMBERS).await;
    setup.gitlab.state().grants.revoke_all();
    setup.first_reply_other_than(200).await.expect(401);
}

#[tokio::test]
async fn blocking_the_user_at_gitlab_ends_the_session_for_good() {
    let setup = Setup::signed_in(MEMBERS).await;
    setup.gitlab.state().blocked = true;
    setup.first_reply_other_than(200).await.expect(401);
    setup.gitlab.state().blocked = false;
    setup.browser.get("/").await.expect(401);
}

#[tokio::test]
async fn a_rate_limit_after_the_token_was_rotated_is_a_503_that_keeps_the_session() {
    let setup = Setup::signed_in(MEMBERS).await;
    setup.gitlab.state().userinfo_status = Some(429);
    setup.first_reply_other_than(200).await.expect_problem(503, "provider_unavailable");
    assert!(setup.gitlab.state().grants.refreshes >= 1);
    setup.gitlab.state().userinfo_status = None;
    assert_eq!(setup.first_reply_other_than(503).await.echo().header("x-forwarded-groups"), Some("acme,acme/platform"));
}

#[tokio::test]
async fn a_renewed_client_secret_is_a_503_that_keeps_the_session() {
    let setup = Setup::signed_in(MEMBERS).await;
    setup.gitlab.state().client_secret = "gloas-0e3e";
    setup.first_reply_other_than(200).await.expect_problem(503, "provider_unavailable");
    setup.gateway.log_line(&["invalid_client"]).await;
    setup.gitlab.state().client_secret = CLIENT_SECRET;
    setup.first_reply_other_than(503).await.expect(200);
}

#[tokio::test]
async fn the_id_token_of_a_sign_in_is_no_bearer_token_even_where_its_issuer_is_trusted() {
    let issuer = r#"
        [issuers.jobs]
        issuer = "$GITLAB"
        audience = "api"
        ca = "ca.pem"
        admit = { everyone = true }
    "#;
    let setup = Setup::signed_in(&format!("{MEMBERS}{issuer}")).await;
    let id_token = setup.gitlab.state().last_id_token.clone();
    setup.gateway.get("/").bearer(&id_token).await.expect_problem(401, "auth_invalid");
    setup.gateway.log_line(&["auth_invalid", CLIENT_ID]).await;
}
