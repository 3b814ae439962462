//! Uses each kind of credential as its holder would.

use serde_json::{Value, json};

use super::servers::OTHER_HOST;
use super::{Held, Outcome, World};
use crate::model::rules::{Must, kinds};
use crate::model::{Kind, Role};
use crate::oauth_server::App;
use crate::support::{ADMIN, PASSWORD, Reply, Request};

/// Doorward says that a token has expired only if it is good in all else.
fn unless_only_expired(mut reply: Reply) -> Reply {
    if reply.status == 401 && reply.json()["code"] == "auth_expired" {
        reply.status = 204;
    }
    reply
}

/// The roles that a view of a user must list, in order.
pub fn roles_with(role: Role) -> Value {
    let mut names = vec![role.name(), Role::None.name()];
    names.dedup();
    json!(names)
}

pub fn roles_in(view: &Value) -> Value {
    let mut names: Vec<_> = view["roles"].as_array().into_iter().flatten().filter_map(Value::as_str).collect();
    names.sort_unstable();
    json!(names)
}

impl World {
    pub(super) async fn try_everything(&mut self) -> Outcome {
        for at in self.first_tried..self.held.len() {
            // Only its last step uses a sign-in that waits.
            if !self.model.is_waiting(at) {
                self.try_one(at).await?;
            }
        }
        for (user, jwt) in &self.jwts {
            let reply = self.client.get("/").bearer(jwt).await;
            self.compare(&format!("the JWT of {user:?}"), self.model.jwt(*user), &reply)?;
        }
        Ok(())
    }

    pub(super) async fn try_one(&mut self, at: usize) -> Outcome {
        match self.model.credentials[at].kind {
            Kind::Cookie | Kind::HostCookie | Kind::Pair | Kind::Terminal | Kind::Token | Kind::ServiceToken => {
                self.try_at_the_api(at).await
            }
            Kind::App | Kind::OfflineApp if !self.model.credentials[at].is_for_api => self.try_app(at).await,
            Kind::App | Kind::OfflineApp | Kind::Exchanged => self.try_api_token(at).await,
            Kind::ClientSecret => self.try_secret(at).await,
            Kind::PasswordLink => {
                let reply = self.client.get(&self.held[at].secret).await;
                self.compare(&self.describe(at), self.model.must(at), &reply).map(drop)
            }
            Kind::Ticket => self.try_at_the_api(at).await,
        }
    }

    async fn try_at_the_api(&mut self, at: usize) -> Outcome {
        let must = self.model.must(at);
        let reply = self.call(at, "GET /_auth/user", Value::Null).await;
        if !self.compare(&self.describe(at), must, &reply)? {
            return Ok(());
        }
        self.compare_caller(at, &reply)?;
        self.try_where_a_factor_is_needed(at).await
    }

    pub(super) async fn try_where_a_factor_is_needed(&mut self, at: usize) -> Outcome {
        if !self.phones.is_empty() {
            let reply = self.call(at, "GET /strong", Value::Null).await;
            let what = format!("{}, where a factor is needed,", self.describe(at));
            self.compare(&what, self.model.must(at).and_if(self.model.is_strong(at)), &reply)?;
        }
        Ok(())
    }

    fn compare_caller(&self, at: usize, reply: &Reply) -> Outcome {
        let expected = json!([self.model.credentials[at].owner.id(), roles_with(self.model.role_of(at))]);
        let found = json!([reply.string("id"), roles_in(&reply.json())]);
        self.compare_values(&format!("the caller with {}", self.describe(at)), &expected, &found)
    }

    async fn try_app(&mut self, at: usize) -> Outcome {
        let what = self.describe(at);
        let reply = self.call(at, "GET /_auth/user", Value::Null).await;
        self.compare(&format!("{what}, at the API,"), Must::BeOut, &reply)?;
        let reply = self.call(at, "GET /_auth/oauth/userinfo", Value::Null).await;
        let reply = match &self.held[at].refresh_token {
            Some(token) if reply.status == 401 => {
                let refreshed = App::wiki(&self.servers.gateway).refresh(token).await;
                if refreshed.status == 200 {
                    self.held[at] = Held::tokens(&refreshed);
                }
                refreshed
            }
            _ => unless_only_expired(reply),
        };
        self.compare(&what, self.model.must(at), &reply).map(drop)
    }

    async fn try_secret(&mut self, at: usize) -> Outcome {
        let granted = self.as_service(at, "token", ("grant_type", "client_credentials")).await;
        if !self.compare(&self.describe(at), self.model.must(at), &granted)? {
            return Ok(());
        }
        let reply = unless_only_expired(self.client.get("/_auth/user").bearer(&granted.string("access_token")).await);
        self.compare(&format!("a new token from {}", self.describe(at)), Must::BeIn, &reply)?;
        if reply.status == 200 { self.compare_caller(at, &reply) } else { Ok(()) }
    }

    /// A request to an OAuth endpoint, with a client secret.
    pub(super) fn as_service(&self, secret: usize, endpoint: &str, field: (&str, &str)) -> Request {
        let form = [("client_id", "service.bot"), ("client_secret", &self.held[secret].secret), field];
        self.client.post(&format!("/_auth/oauth/{endpoint}")).form(&form)
    }

    pub(super) fn on_other_host(&self, path: &str) -> String {
        format!("http://{OTHER_HOST}:{}{path}", self.servers.gateway.port)
    }

    /// Sends a line such as `GET /` with a credential, to the host that the credential is for.
    pub(super) async fn call(&mut self, at: usize, line: &str, body: Value) -> Reply {
        let (method, path) = line.split_once(' ').unwrap();
        let url =
            if self.model.credentials[at].kind == Kind::HostCookie { self.on_other_host(path) } else { path.into() };
        let request = self.client.request(method, &url);
        self.send(at, if body.is_null() { request } else { request.json(&body) }).await
    }

    pub(super) async fn send(&mut self, at: usize, request: Request) -> Reply {
        let secret = &self.held[at].secret;
        match self.model.credentials[at].kind {
            Kind::Cookie | Kind::HostCookie => {
                request.header("cookie", secret).header("sec-fetch-site", "same-origin").await
            }
            Kind::Pair | Kind::Terminal => self.send_with_pair(at, request).await,
            Kind::App | Kind::OfflineApp | Kind::Token | Kind::ServiceToken | Kind::Exchanged => {
                request.bearer(secret).await
            }
            Kind::Ticket => self.send_with_ticket(at, request).await,
            Kind::ClientSecret | Kind::PasswordLink => unreachable!("it is not sent in a header"),
        }
    }

    /// A header is good only once, so curl makes a new one from the ticket.
    async fn send_with_ticket(&mut self, at: usize, request: Request) -> Reply {
        let reply = request.header("authorization", &self.servers.realm.negotiate().await).await;
        if reply.status != 503 {
            self.model.give_first_factor(self.model.credentials[at].owner);
        }
        reply
    }

    /// Refreshes the access token when that is refused, as a client does.
    async fn send_with_pair(&mut self, at: usize, request: Request) -> Reply {
        let mut reply = request.clone().bearer(&self.held[at].secret).await;
        // A token that lasts two whole seconds can run out on its way, on a busy machine.
        for _ in 0..3 {
            if reply.status != 401 || reply.json()["code"] == "step_up_required" {
                break;
            }
            let refreshed = self.refresh_pair(at).await;
            if refreshed.status != 200 {
                return refreshed;
            }
            reply = request.clone().bearer(&self.held[at].secret).await;
        }
        reply
    }

    pub(super) async fn refresh_pair(&mut self, at: usize) -> Reply {
        let body = json!({ "refresh_token": self.held[at].refresh_token });
        let refreshed = self.client.post("/_auth/session/refresh").json(&body).await;
        if refreshed.status == 200 {
            self.held[at] = Held { id: self.held[at].id.clone(), ..Held::tokens(&refreshed) };
        }
        refreshed
    }

    /// While the store is lost, nobody is let in and nobody is told that their credential is bad.
    pub(super) async fn expect_outage(&mut self) -> Outcome {
        let mut replies = vec![self.operate("GET /user").await, self.client.get("/").bearer(&self.jwts[0].1).await];
        let sign_in = json!({ "provider": "local", "username": ADMIN, "password": PASSWORD });
        replies.push(self.client.post("/_auth/session").json(&sign_in).await);
        for at in self.first_tried..self.held.len() {
            let kind = self.model.credentials[at].kind;
            if (kinds::is_session(kind) || matches!(kind, Kind::Token | Kind::Exchanged | Kind::Ticket))
                && !self.model.is_waiting(at)
            {
                replies.push(self.call(at, "GET /", Value::Null).await);
            }
        }
        for reply in replies {
            let what = format!("with the store lost, the status of {:.200}", reply.text().trim());
            self.compare_values(&what, &json!(503), &json!(reply.status))?;
        }
        Ok(())
    }
}
