//! GitHub's web application flow and the REST calls about the signed-in user, laid out as on Enterprise Server.

use std::collections::BTreeMap;

use http::Method;
use parking_lot::MutexGuard;
use serde_json::{Value, json};

use super::oauth::Grants;
use super::server::{Answer, Call, Server, Site, json, text};

pub const CLIENT_ID: &str = "Ov23liDoorward";
pub const CLIENT_SECRET: &str = "the-github-client-secret";

pub struct GitHub(Server<State>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum App {
    /// An OAuth app whose tokens never expire.
    Lasting,
    /// An OAuth app whose tokens expire, and come with a refresh token.
    Expiring,
    /// A GitHub App: expiring tokens, permissions in place of scopes.
    Installed { may_read_email: bool },
}

#[derive(Clone, Copy, Debug)]
pub enum Trouble {
    PrimaryLimit(u16),
    SecondaryLimit(u16),
    Outage,
}

/// The app's settings, and the one user who is signed in to GitHub.
pub struct State {
    pub app: App,
    pub client_secret: &'static str,
    pub api_path: &'static str,
    /// Seconds that an expiring token is said to last.
    pub expires_in: u64,
    /// An error that every request for a token gets.
    pub token_error: Option<&'static str>,
    /// What happens to API calls whose path ends with the given text.
    pub trouble: Option<(&'static str, Trouble)>,
    pub grants: Grants,
    pub id: u64,
    pub login: &'static str,
    pub public_email: Option<&'static str>,
    /// The address, whether it is primary, and whether it is verified.
    pub emails: Vec<(&'static str, bool, bool)>,
    pub orgs: Vec<String>,
    pub invited_to: Vec<String>,
    /// Each as `org/slug`.
    pub teams: Vec<String>,
}

impl GitHub {
    pub async fn start(app: App) -> Self {
        let state = State {
            app,
            client_secret: CLIENT_SECRET,
            api_path: "/api/v3",
            expires_in: 8 * 3600,
            token_error: None,
            trouble: None,
            grants: Grants::default(),
            id: 4711,
            login: "ada",
            public_email: None,
            emails: vec![("old@example.org", false, true), ("ada@example.com", true, true)],
            orgs: vec!["acme".into()],
            invited_to: Vec::new(),
            teams: vec!["acme/platform".into()],
        };
        Self(Server::start(state, None).await)
    }

    pub fn url(&self) -> &str {
        &self.0.origin
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.site.lock()
    }
}

impl Site for State {
    fn answer(&mut self, call: &Call) -> Answer {
        match (&call.method, call.path.as_str(), call.path.strip_prefix(self.api_path)) {
            (&Method::GET, "/login/oauth/authorize", _) if call.param("client_id") == CLIENT_ID => {
                self.grants.authorize(call, &[("iss", &format!("{}/login/oauth", call.origin))])
            }
            (&Method::POST, "/login/oauth/access_token", _) => self.token_reply(call),
            (&Method::GET, _, Some(path)) => self.api(call, path),
            _ => text(404, "Not Found"),
        }
    }
}

impl State {
    /// Errors have status 200 too, and the reply is a form unless JSON was asked for.
    fn token_reply(&mut self, call: &Call) -> Answer {
        let reply = self.token(call).unwrap_or_else(|error| BTreeMap::from([("error", json!(error))]));
        if call.header("accept").contains("application/json") {
            json(200, json!(reply))
        } else {
            text(200, serde_urlencoded::to_string(reply).unwrap())
        }
    }

    fn token(&mut self, call: &Call) -> Result<BTreeMap<&'static str, Value>, &'static str> {
        if (call.param("client_id"), call.param("client_secret")) != (CLIENT_ID, self.client_secret) {
            return Err("incorrect_client_credentials");
        }
        if let Some(error) = self.token_error {
            return Err(error);
        }
        let pair = match call.param("grant_type") {
            "refresh_token" => self.grants.refresh(call).ok_or("bad_refresh_token")?,
            _ => self.grants.redeem(call).ok_or("bad_verification_code")?,
        };
        let mut reply = BTreeMap::from([
            ("access_token", json!(pair.access)),
            ("token_type", json!("bearer")),
            ("scope", json!(pair.grant.scope.replace(' ', ","))),
        ]);
        if self.app != App::Lasting {
            reply.insert("expires_in", json!(self.expires_in));
            reply.insert("refresh_token", json!(pair.refresh));
            reply.insert("refresh_token_expires_in", json!(180 * 86_400));
        }
        Ok(reply)
    }

    fn api(&self, call: &Call, path: &str) -> Answer {
        if call.header("user-agent").is_empty() {
            return text(403, "A User-Agent header is required.");
        }
        let Some(grant) = self.grants.of_bearer(call) else {
            return error(401, "Bad credentials");
        };
        if let Some((_, trouble)) = self.trouble.filter(|(ending, _)| path.ends_with(ending)) {
            return trouble.answer();
        }
        let installed = matches!(self.app, App::Installed { .. });
        let may_read_orgs = installed || grant.has_scope("read:org");
        match path {
            "/user" => json(200, json!({"id": self.id, "login": self.login, "name": null, "email": self.public_email})),
            "/user/emails" if self.app == (App::Installed { may_read_email: false }) => {
                error(403, "Resource not accessible by integration")
            }
            "/user/emails" if installed || grant.has_scope("user:email") => {
                let emails = self.emails.iter().map(|(email, primary, verified)| {
                    json!({"email": email, "primary": primary, "verified": verified, "visibility": null})
                });
                page(call, emails.collect())
            }
            "/user/orgs" if installed => page(call, Vec::new()),
            "/user/orgs" if may_read_orgs => page(call, self.orgs.iter().map(|org| json!({"login": org})).collect()),
            "/user/memberships/orgs" if may_read_orgs => {
                let all = [("active", &self.orgs), ("pending", &self.invited_to)].into_iter();
                let asked = all.filter(|(state, _)| ["", state].contains(&call.param("state")));
                let memberships = asked.flat_map(|(state, orgs)| {
                    orgs.iter()
                        .map(move |org| json!({"state": state, "role": "member", "organization": {"login": org}}))
                });
                page(call, memberships.collect())
            }
            "/user/teams" if may_read_orgs => {
                let teams = self.teams.iter().map(|team| team.split_once('/').unwrap()).map(|(org, slug)| {
                    json!({"name": format!("The {slug} team"), "slug": slug, "organization": {"login": org}})
                });
                page(call, teams.collect())
            }
            _ => error(404, "Not Found"),
        }
    }
}

impl Trouble {
    fn answer(self) -> Answer {
        let (mut answer, remaining) = match self {
            Self::PrimaryLimit(status) => (error(status, "API rate limit exceeded"), 0),
            Self::SecondaryLimit(status) => (error(status, "You have exceeded a secondary rate limit"), 4000),
            Self::Outage => return text(502, "<html>Server Error</html>"),
        };
        answer.headers_mut().insert("x-ratelimit-remaining", remaining.into());
        answer
    }
}

fn error(status: u16, message: &str) -> Answer {
    json(status, json!({"message": message, "status": status.to_string()}))
}

/// Thirty items a page unless more are asked for, a hundred at most, and `Link` to the other pages.
fn page(call: &Call, items: Vec<Value>) -> Answer {
    let size = call.param("per_page").parse().unwrap_or(30).min(100);
    let number: usize = call.param("page").parse().unwrap_or(1);
    let last = items.len().div_ceil(size);
    let mut links = Vec::new();
    if number > 1 {
        links.extend([("prev", number - 1), ("first", 1)]);
    }
    if number < last {
        links.extend([("next", number + 1), ("last", last)]);
    }
    let state = if call.param("state").is_empty() { String::new() } else { format!("state={}&", call.param("state")) };
    let base = format!("{}{}?{state}per_page={size}", call.origin, call.path);
    let links: Vec<_> = links.iter().map(|(rel, number)| format!("<{base}&page={number}>; rel=\"{rel}\"")).collect();
    let mut answer = json(200, items.into_iter().skip((number - 1) * size).take(size).collect());
    if !links.is_empty() {
        answer.headers_mut().insert("link", links.join(", ").parse().unwrap());
    }
    answer
}
