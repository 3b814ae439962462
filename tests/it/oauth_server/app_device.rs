//! The device flow of a listed client.

use jsonwebtoken::Algorithm;

use super::apis::{BILLING, ORDERS};
use super::client_keys::{Publisher, assertion, proof};
use super::*;
use crate::mocks::keys::Key;
use crate::mocks::server::Server;
use crate::support::{Nats, links_on};

const DEVICE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";
const KUBE: &str = "[clients.kube]\ndevice_flow = true\n";

impl App {
    pub async fn open_device(&self, changes: Pairs<'_>) -> Terminal {
        Terminal(self.post("device", &[("scope", "openid")], changes).await.expect(200))
    }

    pub fn poll(&self, terminal: &Terminal, changes: Pairs<'_>) -> Request {
        self.post("token", &[("grant_type", DEVICE_GRANT), ("device_code", &terminal.0.string("device_code"))], changes)
    }

    pub(super) async fn sign_in_by_device(&self, browser: &Client, changes: Pairs<'_>) -> Reply {
        let terminal = self.open_device(changes).await;
        terminal.allow(browser, &[]).await;
        self.poll(&terminal, &[]).await.expect(200)
    }
}

/// The tokens of a public client, for `scope`.
pub async fn tokens_by_device(gateway: &Gateway, client: &str, user: &str, scope: &str) -> Reply {
    App::public(gateway, client, "").sign_in_by_device(&gateway.signed_in(user).await, &[("scope", scope)]).await
}

#[tokio::test]
async fn the_client_gets_its_own_grant_with_an_id_token_and_other_names_still_get_a_terminal() {
    let more = format!("{KUBE}title = 'Cluster'\ndefault_scopes = ['groups']\nclaims.tenant.value = 'acme'");
    let scene = Scene::start("", &more).await;
    let kube = App::public(&scene, "kube", "");
    let terminal = kube.open_device(&[("scope", "openid email offline_access"), ("nonce", "n")]).await;
    expect_error(kube.poll(&terminal, &[]).await, 400, "authorization_pending");
    let page = terminal.page(&scene.browser).await.text();
    assert!(["Cluster", "email address, groups and roles"].iter().all(|fact| page.contains(fact)), "{page}");
    terminal.allow(&scene.browser, &[]).await;
    let offline = kube.poll(&terminal, &[]).await.expect(200);
    expect_error(kube.poll(&terminal, &[]).await, 400, "invalid_grant");
    let found = claims(&offline);
    let expected = ["kube", "ada@example.com", "user", "acme", "n"];
    assert_eq!([&found["aud"], &found["email"], &found["roles"][0], &found["tenant"], &found["nonce"]], expected);
    assert_eq!(kube.userinfo(&offline).await.expect(200).json()["sub"], found["sub"]);

    let other = Terminal::open(&scene, &[("scope", "openid")]).await;
    other.allow(&scene.browser, &[]).await;
    let pair = other.collect(&scene, &[]).await.expect(200);
    assert_eq!(pair.json().get("id_token"), None);
    scene.get("/").bearer(&pair.string("access_token")).await.expect(200);

    let online = kube.sign_in_by_device(&scene.browser, &[]).await;
    let late = kube.open_device(&[]).await;
    late.allow(&scene.browser, &[]).await;
    expect_error(late.collect(&scene, &[]).await, 400, "expired_token");
    scene.browser.delete("/_auth/session").await.expect(204);
    expect_error(kube.poll(&late, &[]).await, 400, "invalid_grant");
    kube.userinfo(&online).await.expect(401);
    let next = kube.refresh(&offline.string("refresh_token")).await.expect(200);
    assert_eq!(claims(&next)["sub"], found["sub"]);
    admin(&scene, "PATCH /users/ada", json!({ "disabled": true })).await.expect(200);
    kube.userinfo(&next).await.expect(401);
}

#[tokio::test]
async fn the_clients_rules_hold_for_the_page_its_form_and_the_tokens() {
    let more = format!("{KUBE}roles = ['operator']\n[clients.bank]\ndevice_flow = true\nrequire = 'second_factor'");
    let mut scene = Scene::start("", &more).await;
    let [kube, bank] = ["kube", "bank"].map(|id| App::public(&scene, id, ""));
    let answer = |terminal: &Terminal, decision| {
        let form = [("user_code", &*terminal.0.string("user_code")), ("decision", decision)];
        scene.browser.post("/_auth/device").form(&form)
    };
    let terminal = kube.open_device(&[]).await;
    let page = scene.browser.navigate(&terminal.0.string("verification_uri_complete")).await.expect(403);
    assert!(links_on(&page).iter().any(|(label, _)| label == "Use another account"), "{page:?}");
    answer(&terminal, "allow").await.expect(403);
    expect_error(kube.poll(&terminal, &[]).await, 400, "authorization_pending");
    answer(&terminal, "deny").await.expect(200);
    expect_error(kube.poll(&terminal, &[]).await, 400, "access_denied");

    let terminal = bank.open_device(&[]).await;
    answer(&terminal, "allow").await.expect_problem(401, "step_up_required");
    let onward = scene.browser.visit(&terminal.0.string("verification_uri_complete")).await.location();
    assert!(onward.contains("/step-up?") && onward.contains(&terminal.0.string("user_code")), "{onward}");

    let set_roles = async |scene: &Scene, roles: &[&str]| {
        admin(scene, "PATCH /users/ada", json!({ "roles": roles })).await.expect(200);
    };
    set_roles(&scene, &["operator"]).await;
    let [first, second] = [kube.open_device(&[]).await, kube.open_device(&[]).await];
    let page = first.page(&scene.browser).await;
    let again = press(&scene.browser, &page, "allow", &[("shown_scopes", "other")]).await.expect(200);
    assert!(again.text().contains("Nothing was allowed"));
    first.allow(&scene.browser, &[]).await;
    second.allow(&scene.browser, &[]).await;
    set_roles(&scene, &[]).await;
    expect_error(kube.poll(&first, &[]).await, 400, "invalid_grant");

    // With the client gone, its name is free for a terminal.
    let config = Scene::config(&scene.backend, "", "");
    crate::operations::reconfigure(&mut scene.gateway, &config).await;
    expect_error(kube.poll(&second, &[]).await, 400, "invalid_grant");
}

#[tokio::test]
async fn a_confidential_client_authenticates_to_open_and_to_collect() {
    let key = Key::new(Algorithm::ES256);
    let publisher = Server::start(Publisher::of(&key), None).await;
    let scene = Scene::start("", &format!("device_flow = true\n{KUBE}jwks_url = '{}/keys'", publisher.origin)).await;
    let wiki = scene.wiki();
    let kube = App::public(&scene, "kube", "");
    for app in [&wiki, &kube] {
        expect_error(app.post("device", &[], &[("client_secret", "")]).await, 401, "invalid_client");
    }

    let in_header = |request: Request| request.header("authorization", basic("wiki", SECRET));
    let nothing = [("client_id", ""), ("client_secret", "")];
    let terminal = Terminal(in_header(wiki.post("device", &[("scope", "openid")], &nothing)).await.expect(200));
    terminal.allow(&scene.browser, &[]).await;
    expect_error(wiki.poll(&terminal, &[("client_secret", "")]).await, 401, "invalid_client");
    assert_eq!(claims(&in_header(wiki.poll(&terminal, &nothing)).await.expect(200))["aud"], "wiki");

    let terminal = kube.open_device(&proof(&assertion(&kube, &key))).await;
    terminal.allow(&scene.browser, &[]).await;
    expect_error(kube.poll(&terminal, &[]).await, 401, "invalid_client");
    assert_eq!(claims(&kube.poll(&terminal, &proof(&assertion(&kube, &key))).await.expect(200))["aud"], "kube");
}

#[tokio::test]
async fn it_can_ask_for_one_of_its_own_apis() {
    let backend = Backend::start().await;
    let gateway = Gateway::start(&format!(
        "{}\n{KUBE}audiences = ['{ORDERS}']\naccess_token_format = 'jwt'",
        apis::config(&backend)
    ))
    .await;
    let browser = gateway.signed_in(ADMIN).await;
    let kube = App::public(&gateway, "kube", "");
    for name in ["resource", "audience"] {
        expect_error(kube.post("device", &[(name, BILLING)], &[]).await, 400, "invalid_target");
        let token = kube.sign_in_by_device(&browser, &[(name, ORDERS)]).await.string("access_token");
        assert_eq!(part(&token, 1)["aud"], ORDERS);
        gateway.get("/orders/1").bearer(&token).await.expect(200);
        gateway.get("/billing/1").bearer(&token).await.expect(401);
    }
    expect_error(kube.post("device", &[("scope", &"x".repeat(4000))], &[]).await, 400, "invalid_request");
}

#[tokio::test]
async fn the_last_release_gives_nothing_of_use_for_such_a_clients_code() {
    let nats = Nats::start().await;
    let scene = Scene::start(&nats.config(), "device_flow = true").await;
    let top = format!("public_url = '{}'\n{}", scene.origin, nats.config());
    let older = Gateway::new(&Scene::config(&scene.backend, &top, "")).previous().started().await;
    let terminal = scene.wiki().open_device(&[]).await;
    terminal.allow(&scene.browser, &[]).await;
    let token = terminal.collect(&older, &[("client_id", "wiki")]).await.expect(200).string("access_token");
    for gateway in [&scene.gateway, &older] {
        gateway.get("/").bearer(&token).await.expect(403);
    }
}
