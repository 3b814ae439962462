//! Does each event to the real Doorward and to the model, and compares their answers.

use std::cell::Cell;

use serde_json::{Value, json};

use super::rules::{Kind, Model, Must};
use super::{Event, Role, User};
use crate::backends::{ISSUER, jwt};
use crate::factors::Phone;
use crate::mocks::keys::epoch;
use crate::oauth_server::{App, answer, wiki};
use crate::support::{
    ADMIN, Client, EVERYONE, Gateway, LOCAL, Nats, Oidc, PASSWORD, Reply, Request, eventually, sleep,
};

const TOKEN_LIFETIME: f64 = 2.0;
const SETTINGS: &str = "roles.helpdesk = ['admin:users']\n\
    session = { token_lifetime = '2s', refresh_grace = '0s' }\n\
    limits = { login_attempts = 1000, sign_in_rate = '100000/1m', api_rate = '100000/1m', bad_credential_rate = '100000/1m' }\n";

const ROUTES: &str = "[upstreams.app]\nservers = ['builtin:whoami']\n\
                      [[routes]]\npath = '/strong'\nupstream = 'app'\nrequire = 'second_factor'\n[[routes]]\nupstream = 'app'";

type Outcome<T = ()> = Result<T, String>;

enum Secret {
    Cookie(String),
    Pair {
        access: String,
        refresh: String,
    },
    /// An app's. Without a refresh token, it works for one token lifetime at most.
    Grant {
        access: String,
        refresh: Option<String>,
    },
    Token {
        id: String,
        text: String,
    },
}

pub struct World {
    gateway: Gateway,
    nats: Nats,
    oidc: Oidc,
    /// It never holds a cookie.
    client: Client,
    /// The token of an admin to whom nothing happens.
    operator: String,
    model: Model,
    /// In the order of the model's.
    secrets: Vec<Secret>,
    links: Vec<String>,
    jwts: [(User, String); 2],
    /// The last that each user has had.
    passwords: [usize; 3],
    /// One for each enrolment.
    phones: Vec<Phone>,
    pub compared: Cell<usize>,
}

impl User {
    fn id(self) -> &'static str {
        ["ana", "bo", "company:cy"][self as usize]
    }
}

fn password(number: usize) -> String {
    if number == 0 { PASSWORD.into() } else { format!("password number {number}") }
}

fn pair(reply: &Reply) -> Secret {
    Secret::Pair { access: reply.string("access_token"), refresh: reply.string("refresh_token") }
}

fn grant(reply: &Reply) -> Secret {
    Secret::Grant {
        access: reply.string("access_token"),
        refresh: reply.json()["refresh_token"].as_str().map(Into::into),
    }
}

impl World {
    pub async fn start() -> Self {
        let mut gateway = Gateway::unconfigured();
        if let Some(program) = std::env::var_os("MODEL_PROGRAM") {
            gateway = gateway.program(program.into());
        }
        let origins = [gateway.origin.as_str()];
        let (nats, oidc) = tokio::join!(Nats::start(), Oidc::start(&origins));
        let providers = format!("{LOCAL}{}{EVERYONE}{ISSUER}user_prefix = ''", oidc.config("company"));
        gateway.configure(&format!("{}{SETTINGS}{providers}\n{ROUTES}{}", nats.config(), wiki()));
        gateway.restart().await;
        oidc.account("cy", json!({})).await;
        let mut world = Self {
            operator: gateway.signed_in(ADMIN).await.create_token().await,
            jwts: [User::Ana, User::Bo]
                .map(|user| (user, jwt(json!({ "sub": user.id(), "iat": epoch(-5), "exp": epoch(7200) })))),
            client: gateway.client(),
            model: Model::new(),
            secrets: Vec::new(),
            links: Vec::new(),
            passwords: [0; 3],
            phones: Vec::new(),
            compared: Cell::new(0),
            gateway,
            nats,
            oidc,
        };
        for user in [User::Ana, User::Bo] {
            world.operate("POST", "/users", json!({ "username": user.id(), "password": PASSWORD })).await;
        }
        let helpdesk = |user| Event::SetRole(user, Role::Helpdesk);
        for event in [Event::SignIn(User::Cy), helpdesk(User::Ana), helpdesk(User::Cy), Event::BackUp] {
            world.apply(event).await.unwrap();
        }
        world
    }

    async fn operate(&self, method: &str, path: &str, body: Value) -> Reply {
        let request = self.client.request(method, &self.gateway.endpoint(path)).bearer(&self.operator);
        let reply = if body.is_null() { request.await } else { request.json(&body).await };
        assert!(reply.status < 300, "{reply:?}");
        reply
    }

    /// Says whether the reply is a yes. No fault may stand in for a no.
    fn compare(&self, what: &str, must: Must, reply: &Reply) -> Outcome<bool> {
        self.compared.set(self.compared.get() + usize::from(must != Must::Either));
        match (must, reply.status) {
            (Must::BeIn | Must::Either, 200..400) => Ok(true),
            (Must::BeOut | Must::Either, 400 | 401 | 403 | 409) => Ok(false),
            _ => Err(format!("{what} must {must:?}, and got {} {:.200}", reply.status, reply.text().trim())),
        }
    }

    /// Sends a request with a credential. A terminal refreshes its access token when that is refused, as a client does.
    async fn send(&mut self, at: usize, request: Request) -> Reply {
        let (access, refresh) = match &self.secrets[at] {
            Secret::Cookie(cookie) => {
                return request.header("cookie", cookie).header("sec-fetch-site", "same-origin").await;
            }
            Secret::Token { text, .. } => return request.bearer(text).await,
            Secret::Grant { access, .. } => return request.bearer(access).await,
            Secret::Pair { access, refresh } => (access.clone(), refresh.clone()),
        };
        let mut reply = request.clone().bearer(&access).await;
        // A token that lasts two whole seconds can run out on its way, on a busy machine.
        let mut refresh = refresh;
        for _ in 0..3 {
            if reply.status != 401 {
                break;
            }
            let next = self.client.post("/_auth/session/refresh").json(&json!({ "refresh_token": refresh })).await;
            if next.status != 200 {
                return next;
            }
            (self.secrets[at], refresh) = (pair(&next), next.string("refresh_token"));
            reply = request.clone().bearer(&next.string("access_token")).await;
        }
        reply
    }

    pub async fn try_everything(&mut self) -> Outcome {
        for at in 0..self.secrets.len() {
            if matches!(self.secrets[at], Secret::Grant { .. }) {
                self.try_grant(at).await?;
                continue;
            }
            let (reply, credential) =
                (self.send(at, self.client.get("/_auth/user")).await, &self.model.credentials[at]);
            let role = self.model.account(credential.owner).role;
            let expected = json!([credential.owner.id(), role == Role::Helpdesk, role == Role::Admin]);
            let has = |role: &str| reply.json()["roles"].as_array().unwrap().contains(&json!(role));
            if self.compare(
                &format!("{:?} {at} of {:?}", credential.kind, credential.owner),
                self.model.credential(at),
                &reply,
            )? && json!([reply.string("id"), has("helpdesk"), has("admin")]) != expected
            {
                return Err(format!("credential {at} must be {expected}, and is {}", reply.text()));
            }
        }
        for at in 0..if self.phones.is_empty() { 0 } else { self.secrets.len() } {
            let (reply, must) = (
                self.send(at, self.client.get("/strong")).await,
                Must::be_in(self.model.is_strong(at) && !matches!(self.secrets[at], Secret::Grant { .. })),
            );
            self.compare(
                &format!("credential {at}, where a factor is needed,"),
                self.model.credential(at).and(must),
                &reply,
            )?;
        }
        for (at, link) in self.links.iter().enumerate() {
            self.compare(&format!("{:?}", self.model.links[at]), self.model.link(at), &self.client.get(link).await)?;
        }
        for (user, jwt) in &self.jwts {
            self.compare(
                &format!("the JWT of {user:?}"),
                self.model.jwt(*user),
                &self.client.get("/").bearer(jwt).await,
            )?;
        }
        Ok(())
    }

    /// Among the stored credentials of some kinds.
    fn pick(&self, number: usize, is_wanted: impl Fn(&Kind) -> bool) -> Option<usize> {
        let all = (0..self.secrets.len())
            .rev()
            .filter(|at| self.model.is_stored(*at) && is_wanted(&self.model.credentials[*at].kind));
        all.collect::<Vec<_>>().into_iter().cycle().nth(number)
    }

    pub async fn apply(&mut self, event: Event) -> Outcome {
        let (is_cookie, is_token) =
            (|kind: &Kind| *kind == Kind::Cookie, |kind: &Kind| matches!(kind, Kind::Token { .. }));
        let is_grant = |kind: &Kind| matches!(kind, Kind::Grant(_));
        match event {
            Event::SignIn(user) => self.sign_in(user).await?,
            Event::SignOut(number) => {
                let Some(at) = self.pick(number, is_cookie) else { return Ok(()) };
                self.send(at, self.client.delete("/_auth/session")).await;
                self.model.remove(at);
            }
            Event::Token(number) => {
                self.make_token(self.pick(number, |kind| matches!(kind, Kind::Cookie | Kind::Terminal))).await?
            }
            Event::Child(number) => self.make_token(self.pick(number, is_token)).await?,
            Event::Terminal(number) => self.make_terminal(self.pick(number, is_cookie)).await?,
            Event::Grant(number, is_offline) => self.make_grant(self.pick(number, is_cookie), is_offline).await?,
            Event::RevokeGrant(number) => {
                let Some(at) = self.pick(number, is_grant) else { return Ok(()) };
                let Secret::Grant { access, .. } = &self.secrets[at] else { unreachable!() };
                App::wiki(&self.gateway).post("revoke", &[("token", access)], &[]).await.expect(200);
                self.model.remove(at);
            }
            Event::Link(number, subject) => self.make_link(self.pick(number, |kind| !is_grant(kind)), subject).await?,
            Event::UseLink(number) => self.use_link((0..self.links.len()).rev().cycle().nth(number)).await?,
            Event::Revoke { token, descendants } => {
                let Some(at) = self.pick(token, is_token) else { return Ok(()) };
                let Secret::Token { id, .. } = &self.secrets[at] else { unreachable!() };
                self.operate("DELETE", &format!("/tokens/{id}?descendants={descendants}"), Value::Null).await;
                if descendants { self.model.revoke_with_descendants(at) } else { self.model.remove(at) }
            }
            Event::RevokeAll(user) => {
                self.operate("DELETE", &format!("/users/{}/tokens", user.id()), Value::Null).await;
                self.model.revoke_all(user);
            }
            Event::SetRole(user, role) => {
                let name = ["user", "helpdesk", "admin"][role as usize];
                self.change(user, json!({ "roles": [name] })).await;
                self.model.account_mut(user).role = role;
            }
            Event::Disable(user) => {
                self.change(user, json!({ "disabled": true })).await;
                self.model.disable(user);
            }
            Event::Enable(user) => {
                self.change(user, json!({ "disabled": false })).await;
                self.model.account_mut(user).is_disabled = false;
            }
            Event::ResetCompromised(user) => {
                let reset =
                    self.operate("POST", &format!("/users/{}/reset", user.id()), json!({ "compromised": true })).await;
                self.model.reset_compromised(user);
                if user != User::Cy {
                    self.links.push(reset.string("link"));
                    self.model.add_link(user, None);
                    self.sign_in(user).await?;
                }
            }
            Event::Enrol(number) => self.enrol(self.pick(number, |kind| !is_grant(kind))).await?,
            Event::StepUp(number) => self.step_up(self.pick(number, is_cookie)).await?,
            Event::ResetFactors(user) => {
                self.operate("DELETE", &format!("/users/{}/factors", user.id()), Value::Null).await;
                self.model.reset_factors(user);
            }
            Event::RemoveAtProvider if self.model.is_at_provider => {
                self.oidc.account("cy", Value::Null).await;
                self.model.set_at_provider(false);
                sleep(TOKEN_LIFETIME + 0.1).await;
            }
            Event::RemoveAtProvider => {}
            Event::AddAtProvider => {
                self.oidc.account("cy", json!({})).await;
                self.model.set_at_provider(true);
            }
            Event::RotateKeys { revoke } => self.rotate_keys(revoke).await?,
            Event::Reload => self.gateway.reload().await,
            Event::BackUp => {
                self.gateway.run(&["backup", "file"]).await.expect(0, "Backed up");
                self.model.back_up();
            }
            Event::Restore { sign_out } => self.restore(false, sign_out).await,
            Event::LoseAndRestore { purge, sign_out } => {
                self.lose_store(purge).await?;
                self.restore(true, sign_out).await;
            }
        }
        Ok(())
    }

    async fn change(&self, user: User, change: Value) {
        self.operate("PATCH", &format!("/users/{}", user.id()), change).await;
    }

    /// With their password; or, if they have none, with the last one that they had.
    async fn sign_in(&mut self, user: User) -> Outcome {
        let browser = self.gateway.client();
        let reply = match user {
            User::Cy if !self.model.is_at_provider => return Ok(()),
            User::Cy => browser.visit(&self.oidc.authorize(&browser, "/_auth/login/company?rd=/", "cy").await).await,
            _ => {
                let password = password(self.model.account(user).password.unwrap_or(self.passwords[user as usize]));
                browser.post("/_auth/login").form(&[("username", user.id()), ("password", &password)]).await
            }
        };
        if self.compare("the sign-in", Must::be_in(self.model.may_sign_in(user)), &reply)? {
            let factor = self.model.account(user).factor;
            self.compare("the first factor alone", Must::be_in(factor.is_none()), &browser.get("/_auth/user").await)?;
            if let Some(factor) = factor {
                let Some(code) = self.phones[factor].recovery_codes.pop() else { return Ok(()) };
                self.compare(
                    "the second factor",
                    Must::BeIn,
                    &browser.post(&reply.location()).form(&[("code", &code)]).await,
                )?;
            }
            self.secrets.push(Secret::Cookie(browser.cookie_header("/")));
            self.model.add(user, Kind::Cookie);
            factor.inspect(|_| self.model.strengthen(self.secrets.len() - 1));
        }
        Ok(())
    }

    async fn enrol(&mut self, with: Option<usize>) -> Outcome {
        let Some(with) = with else { return Ok(()) };
        let (user, is_cookie) = (self.model.credentials[with].owner, self.model.credentials[with].kind == Kind::Cookie);
        let must = self.model.credential(with).and(Must::be_in(is_cookie && !self.model.lacks_factor(with)));
        let new = self.send(with, self.client.post("/_auth/factors/totp")).await;
        if self.compare("adding a factor", must, &new)? && self.model.account(user).factor.is_none() {
            let (mut phone, confirm) =
                (Phone::with(&new.string("secret")), format!("/_auth/factors/totp/{}/confirm", new.string("id")));
            let confirmed = self
                .send(with, self.client.post(&confirm).json(&json!({ "code": phone.code().await })))
                .await
                .expect(200);
            phone.recovery_codes = serde_json::from_value(confirmed.json()["recovery_codes"].take()).unwrap();
            self.model.account_mut(user).factor = Some(self.phones.len());
            self.model.strengthen(with);
            self.phones.push(phone);
        }
        Ok(())
    }

    /// With an unused code of the user's enrolment; or if they have none, of the newest that there has been.
    async fn step_up(&mut self, with: Option<usize>) -> Outcome {
        let Some(with) = with else { return Ok(()) };
        let factor = self.model.account(self.model.credentials[with].owner).factor;
        let phone = factor.or(self.phones.len().checked_sub(1));
        let Some(code) = phone.and_then(|at| self.phones[at].recovery_codes.pop()) else { return Ok(()) };
        let reply = self.send(with, self.client.post("/_auth/session/step-up").json(&json!({ "code": code }))).await;
        if self.compare("stepping up", self.model.credential(with).and(Must::be_in(factor.is_some())), &reply)? {
            self.model.strengthen(with);
        }
        Ok(())
    }

    async fn make_token(&mut self, with: Option<usize>) -> Outcome {
        let Some(with) = with else { return Ok(()) };
        let reply =
            self.send(with, self.client.post("/_auth/tokens").json(&json!({ "name": "x", "scopes": ["*"] }))).await;
        if self.compare("making a token", self.model.credential(with), &reply)? {
            self.secrets.push(Secret::Token { id: reply.string("id"), text: reply.string("token") });
            self.model.add_token(with);
        }
        Ok(())
    }

    async fn make_terminal(&mut self, with: Option<usize>) -> Outcome {
        let Some(with) = with.filter(|with| self.model.credential(*with) != Must::Either) else { return Ok(()) };
        let flow = self.client.post("/_auth/oauth/device").form(&[("client_id", "model")]).await.expect(200);
        let allow = self.client.post(&flow.string("verification_uri_complete")).form(&[("decision", "allow")]);
        let reply = self.send(with, allow).await;
        if self.compare(
            "allowing a terminal",
            self.model.credential(with).and(Must::be_in(!self.model.lacks_factor(with))),
            &reply,
        )? {
            let (grant, code) = ("urn:ietf:params:oauth:grant-type:device_code", flow.string("device_code"));
            let form = [("grant_type", grant), ("device_code", &code), ("client_id", "model")];
            self.secrets.push(pair(&self.client.post("/_auth/oauth/token").form(&form).await.expect(200)));
            self.model.add(self.model.credentials[with].owner, Kind::Terminal);
            self.model.inherit(with);
        }
        Ok(())
    }

    async fn make_grant(&mut self, with: Option<usize>, is_offline: bool) -> Outcome {
        let Some(with) = with.filter(|with| self.model.credential(*with) == Must::BeIn) else { return Ok(()) };
        let (app, scope) = (App::wiki(&self.gateway), if is_offline { "openid offline_access" } else { "openid" });
        let reply = self.send(with, self.client.get(&app.url(&[("scope", scope)]))).await;
        if self.compare("allowing an app", Must::be_in(!self.model.lacks_factor(with)), &reply)? {
            self.secrets.push(grant(&app.redeem(&answer(&reply)["code"], &[]).await.expect(200)));
            self.model.add(self.model.credentials[with].owner, Kind::Grant((!is_offline).then_some(with)));
        }
        Ok(())
    }

    /// Only a token that is good in all else is told that it has expired.
    async fn try_grant(&mut self, at: usize) -> Outcome {
        let what = format!("{:?} {at}", self.model.credentials[at].kind);
        let reply = self.send(at, self.client.get("/_auth/user")).await;
        self.compare(&format!("{what}, at the API,"), Must::BeOut, &reply)?;
        let mut reply = self.send(at, self.client.get("/_auth/oauth/userinfo")).await;
        match &self.secrets[at] {
            Secret::Grant { refresh: Some(token), .. } if reply.status == 401 => {
                reply = App::wiki(&self.gateway).refresh(token).await;
                if reply.status == 200 {
                    self.secrets[at] = grant(&reply);
                }
            }
            _ if reply.json()["code"] == "auth_expired" => reply.status = 200,
            _ => {}
        }
        self.compare(&what, self.model.credential(at), &reply).map(drop)
    }

    async fn make_link(&mut self, with: Option<usize>, subject: User) -> Outcome {
        let Some(with) = with else { return Ok(()) };
        let may = self.model.may_manage(self.model.credentials[with].owner, subject)
            && !self.model.account(subject).is_disabled;
        let reply = self.send(with, self.client.post(&format!("/_auth/users/{}/reset", subject.id()))).await;
        if self.compare("making a link", self.model.credential(with).and(Must::be_in(may)), &reply)? {
            self.links.push(reply.string("link"));
            self.model.add_link(subject, Some(with));
        }
        Ok(())
    }

    async fn use_link(&mut self, at: Option<usize>) -> Outcome {
        let Some(at) = at else { return Ok(()) };
        let (subject, number) = (self.model.links[at].subject, self.passwords.iter().max().unwrap() + 1);
        let body = json!({ "token": self.links[at].split_once("token=").unwrap().1, "password": password(number) });
        if self.compare(
            "using a link",
            self.model.link(at),
            &self.client.post("/_auth/password/reset").json(&body).await,
        )? {
            self.passwords[subject as usize] = number;
            self.model.set_password(subject, number);
        }
        Ok(())
    }

    async fn rotate_keys(&mut self, revoke: bool) -> Outcome {
        self.operate("POST", "/keys/rotate", json!({ "revoke": revoke })).await;
        for secret in self.secrets.iter().filter(|_| revoke) {
            if let Secret::Pair { access, .. } = secret {
                self.compare("what a revoked key signed", Must::BeOut, &self.client.get("/").bearer(access).await)?;
            }
        }
        Ok(())
    }

    async fn lose_store(&mut self, purge: bool) -> Outcome {
        self.nats.lose_bucket(purge).await;
        // A replica looks at its store once a second.
        sleep(1.5).await;
        let sign_in = self.client.post("/_auth/session").json(&json!({ "username": ADMIN, "password": PASSWORD }));
        let mut replies = vec![sign_in.await, self.client.get("/").bearer(&self.jwts[0].1).await];
        for at in 0..self.secrets.len() {
            replies.push(self.send(at, self.client.get("/")).await);
        }
        self.compared.set(self.compared.get() + replies.len());
        if let Some(reply) = replies.iter().find(|reply| reply.status != 503) {
            return Err(format!(
                "with the store lost, all must get 503, and one got {} {:.200}",
                reply.status,
                reply.text().trim()
            ));
        }
        self.gateway.run(&["backup", "file"]).await.expect(1, "nothing was backed up");
        Ok(())
    }

    async fn restore(&mut self, was_lost: bool, sign_out: bool) {
        let arguments = ["restore", "file", "--sign-out"];
        self.gateway.run(&arguments[..2 + usize::from(sign_out)]).await.expect(0, "Restored");
        self.model.restore(was_lost, sign_out);
        // Its own write comes back after the restore's, so the replica has then heard of them all.
        let write = self.client.request("PATCH", "/_auth/users/admin").bearer(&self.operator).json(&json!({}));
        eventually("the store is back", async || write.clone().await.status == 200).await;
    }
}
