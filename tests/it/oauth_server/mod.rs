//! Doorward as the sign-in for apps, agents and service accounts.

mod api_recipes;
mod api_upgrade;
mod apis;
mod app_device;
mod basic_op;
mod client_claims;
mod client_keys;
mod common_apps;
mod consent;
mod doors;
mod exchange;
mod form_post;
mod habits;
mod lifetimes;
mod listing;
mod logout;
mod mcp;
mod mcp_clients;
mod mcp_habits;
mod mcp_sdks;
mod outside_apis;
mod reloads;
mod relying_parties;
mod rfc9700;
mod service_accounts;
mod users;
mod vault;
mod verified_email;

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use url::Url;

pub use app_device::tokens_by_device;

use crate::support::{ADMIN, Backend, Client, Gateway, LOCAL, PASSWORD, Reply, Request};

const SECRET: &str = "a+secret:with%odd characters";
const CALLBACK: &str = "https://wiki.example.com/callback";
/// The pair in RFC 7636, appendix B.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";
const ROLES: &str =
    "roles = { user = ['login', 'tools:use'], operator = ['tools:admin'], helpdesk = ['admin:users'] }\n";
const ROUTES: &str = "[[routes]]\npath = '/mcp'\nupstream = 'app'\nmcp = true\ntools = { 'delete_*' = 'tools:admin', '*' = 'tools:use' }\n\
    [[routes]]\npath = '/other/*'\nupstream = 'app'\nmcp = true\n\
    [[routes]]\npath = '/public'\nupstream = 'app'\nallow = ['anyone']\n\
    [[routes]]\npath = '/passes'\nupstream = 'app'\npass_authorization = true\n\
    [[routes]]\npath = '/'\nupstream = 'app'\n";

type Pairs<'a> = &'a [(&'a str, &'a str)];

/// More of its keys can follow.
pub fn wiki() -> String {
    format!("\n[clients.wiki]\nsecret = '{SECRET}'\nredirect_uris = ['{CALLBACK}']\n")
}

/// A gateway with two MCP servers, the app `wiki`, and a browser that is signed in as `ada`.
struct Scene {
    gateway: Gateway,
    backend: Backend,
    browser: Client,
}

impl std::ops::Deref for Scene {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}

impl Scene {
    /// `top` has top-level keys. `more` continues the client's table.
    async fn start(top: &str, more: &str) -> Self {
        Self::before(Backend::start().await, Gateway::unconfigured(), top, more).await
    }

    async fn before(backend: Backend, mut gateway: Gateway, top: &str, more: &str) -> Self {
        gateway.configure(&Self::config(&backend, top, more));
        gateway.restart().await;
        let ada = json!({ "username": "ada", "password": PASSWORD, "email": "ada@example.com" });
        admin(&gateway, "POST /users", ada).await.expect(201);
        Self { browser: gateway.signed_in("ada").await, gateway, backend }
    }

    fn config(backend: &Backend, top: &str, more: &str) -> String {
        format!("{ROLES}limits.sign_in_rate = '1000/1m'\n{top}\n{LOCAL}{}{ROUTES}{}{more}", backend.upstream(), wiki())
    }

    fn wiki(&self) -> App {
        App::wiki(self)
    }

    /// A registered agent's tokens for `/mcp`.
    async fn agent(&self) -> (App, Reply) {
        let agent = App::register(self, "/mcp").await;
        let tokens = agent.sign_in(&self.browser, &[]).await;
        (agent, tokens)
    }
}

async fn admin(gateway: &Gateway, line: &str, body: Value) -> Reply {
    let (method, path) = line.split_once(' ').unwrap();
    gateway.request(method, &gateway.endpoint(path)).bearer(&gateway.access_token(ADMIN).await).json(&body).await
}

/// An OAuth client. In each call, `changes` replace its usual parameters, and an empty value leaves one out.
#[derive(Clone)]
pub struct App {
    http: Client,
    issuer: String,
    id: String,
    secret: String,
    redirect_uri: String,
    resource: String,
}

fn merged<'a>(usual: Pairs<'a>, changes: Pairs<'a>) -> Vec<(&'a str, &'a str)> {
    let kept = usual.iter().filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
    kept.chain(changes).copied().filter(|(_, value)| !value.is_empty()).collect()
}

impl App {
    pub fn wiki(gateway: &Gateway) -> Self {
        let (http, issuer) = (gateway.client(), gateway.endpoint(""));
        Self {
            http,
            issuer,
            id: "wiki".into(),
            secret: SECRET.into(),
            redirect_uri: CALLBACK.into(),
            resource: String::new(),
        }
    }

    /// Another client, with the same secret and redirect URI.
    pub fn named(self, id: &str) -> Self {
        Self { id: id.into(), ..self }
    }

    fn public(gateway: &Gateway, id: &str, resource: &str) -> Self {
        let (id, redirect_uri, resource) = (id.into(), "http://127.0.0.1:4000/cb".into(), resource.into());
        Self { id, secret: String::new(), redirect_uri, resource, ..Self::wiki(gateway) }
    }

    /// `server` is a path or a URL.
    pub async fn register(gateway: &Gateway, server: &str) -> Self {
        let metadata = json!({ "client_name": "Agent <b>", "redirect_uris": ["http://127.0.0.1/cb"], "token_endpoint_auth_method": "none" });
        let id = gateway.post("/_auth/oauth/register").json(&metadata).await.expect(201).string("client_id");
        Self::public(gateway, &id, Url::parse(&gateway.origin).unwrap().join(server).unwrap().as_str())
    }

    pub fn url(&self, changes: Pairs<'_>) -> String {
        let usual = [
            ("response_type", "code"),
            ("client_id", &self.id),
            ("redirect_uri", &self.redirect_uri),
            ("scope", "openid"),
            ("state", "a b&c"),
            ("code_challenge", CHALLENGE),
            ("code_challenge_method", "S256"),
            ("resource", &self.resource),
        ];
        Url::parse_with_params(&format!("{}/oauth/authorize", self.issuer), merged(&usual, changes)).unwrap().into()
    }

    /// Follows redirects until one leads back to the app, or to a page.
    async fn follow(&self, browser: &Client, mut reply: Reply) -> Reply {
        while reply.is_redirect() && reply.location().contains("/_auth/") {
            reply = browser.visit(&reply.location()).await;
        }
        reply
    }

    async fn ask(&self, browser: &Client, changes: Pairs<'_>) -> Reply {
        self.follow(browser, browser.visit(&self.url(changes)).await).await
    }

    async fn code(&self, browser: &Client, changes: Pairs<'_>) -> String {
        let mut reply = self.ask(browser, changes).await;
        if reply.text().contains("value=\"allow\"") {
            reply = browser.post(reply.url.as_str()).form(&[("decision", "allow")]).await;
        }
        answer(&reply).remove("code").unwrap_or_else(|| panic!("no code: {reply:?}"))
    }

    pub fn post(&self, endpoint: &str, usual: Pairs<'_>, changes: Pairs<'_>) -> Request {
        let own = [("client_id", &*self.id), ("client_secret", &self.secret)];
        let usual = merged(&own, usual);
        self.http.post(&format!("{}/oauth/{endpoint}", self.issuer)).form(&merged(&usual, changes))
    }

    pub fn redeem(&self, code: &str, changes: Pairs<'_>) -> Request {
        let usual = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &self.redirect_uri),
            ("code_verifier", VERIFIER),
        ];
        self.post("token", &usual, changes)
    }

    pub fn refresh(&self, token: &str) -> Request {
        self.post("token", &[("grant_type", "refresh_token"), ("refresh_token", token)], &[])
    }

    pub async fn sign_in(&self, browser: &Client, changes: Pairs<'_>) -> Reply {
        self.redeem(&self.code(browser, changes).await, &[]).await.expect(200)
    }

    async fn userinfo(&self, tokens: &Reply) -> Reply {
        self.http.get(&format!("{}/oauth/userinfo", self.issuer)).bearer(&tokens.string("access_token")).await
    }
}

/// Where the link with this label leads.
#[track_caller]
fn link(page: &Reply, label: &str) -> Url {
    let text = page.text();
    let Some((before, _)) = text.split_once(&format!(">{label}</a>")) else { panic!("no link {label}: {page:?}") };
    let address = before.rsplit_once("href=\"").unwrap().1.split('"').next().unwrap();
    page.url.join(&address.replace("&#38;", "&")).unwrap()
}

/// The error that the "No access" page's link takes back to the app.
#[track_caller]
fn error_behind(page: Reply) -> String {
    let back = link(&page.expect(403), "Back to the app");
    back.query_pairs().find(|(name, _)| name == "error").unwrap().1.into()
}

/// Presses a button of a consent page. `typed` replaces what its fields hold.
fn press(browser: &Client, page: &Reply, decision: &str, typed: Pairs<'_>) -> Request {
    let input = regex_lite::Regex::new(r#"<input [^>]*name="([^"]*)" value="([^"]*)""#).unwrap();
    let text = page.text();
    let values: Vec<[String; 2]> = input
        .captures_iter(&text)
        .map(|field| [field[1].into(), field[2].replace("&#60;", "<").replace("&#62;", ">")])
        .collect();
    let mut fields: Vec<_> = values.iter().map(|[name, value]| (name.as_str(), value.as_str())).collect();
    fields.push(("decision", decision));
    browser.post(page.url.as_str()).navigation().header("sec-fetch-site", "same-origin").form(&merged(&fields, typed))
}

/// A device flow that has been opened.
pub struct Terminal(pub Reply);

impl Terminal {
    pub async fn open(gateway: &Gateway, more: Pairs<'_>) -> Self {
        Self(gateway.post("/_auth/oauth/device").form(&merged(&[("client_id", "cli")], more)).await.expect(200))
    }

    async fn page(&self, browser: &Client) -> Reply {
        browser.navigate(&self.0.string("verification_uri_complete")).await.expect(200)
    }

    pub async fn collect(&self, gateway: &Gateway, more: Pairs<'_>) -> Reply {
        let code = self.0.string("device_code");
        let grant = "urn:ietf:params:oauth:grant-type:device_code";
        let usual = [("grant_type", grant), ("device_code", &code), ("client_id", "cli")];
        gateway.post("/_auth/oauth/token").form(&merged(&usual, more)).await
    }

    async fn allow(&self, browser: &Client, typed: Pairs<'_>) {
        press(browser, &self.page(browser).await, "allow", typed).await.expect(200);
    }
}

/// The query of a redirect.
#[track_caller]
pub fn answer(reply: &Reply) -> HashMap<String, String> {
    Url::parse(&reply.location()).unwrap().query_pairs().into_owned().collect()
}

#[track_caller]
fn expect_error(reply: Reply, status: u16, code: &str) {
    assert_eq!(reply.expect(status).string("error"), code);
}

/// A JWT's header (0) or claims (1), unverified.
fn part(jwt: &str, index: usize) -> Value {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(jwt.split('.').nth(index).unwrap()).unwrap()).unwrap()
}

fn claims(tokens: &Reply) -> Value {
    part(&tokens.string("id_token"), 1)
}

fn basic(id: &str, secret: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("{id}:{secret}")))
}

fn tool_call(tool: &str) -> Value {
    json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": tool, "arguments": { "x": "secret-argument" } } })
}

/// Sends the password form of the page that the browser is on.
async fn give_password(app: &App, browser: &Client, page: &Reply, username: &str) -> Reply {
    let back =
        page.url.query_pairs().find(|(name, _)| name == "rd").unwrap_or_else(|| panic!("no sign-in: {page:?}")).1;
    app.follow(
        browser,
        browser.post("/_auth/login").form(&[("username", username), ("password", PASSWORD), ("rd", &back)]).await,
    )
    .await
}
