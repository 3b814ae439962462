//! Signing in, with one factor or two.

use serde_json::{Value, json};

use super::{Held, Outcome, World};
use crate::model::events::Which;
use crate::model::rules::Must;
use crate::model::{Kind, User};
use crate::support::{Client, PASSWORD, Reply};

pub fn password(number: usize) -> String {
    if number == 0 { PASSWORD.into() } else { format!("password number {number}") }
}

impl World {
    /// Their password; or, if they have none, the last one that they had.
    pub(super) fn password_of(&self, user: User) -> String {
        password(self.model.account(user).password.unwrap_or(self.passwords[user as usize]))
    }

    /// The provider and the username.
    fn login_of(user: User) -> (&'static str, &'static str) {
        user.id().split_once(':').unwrap_or(("local", user.id()))
    }

    /// An unused code of the user's enrolment; or if they have none, of the newest that there has been.
    pub(super) fn recovery_code(&mut self, user: User) -> Option<String> {
        let phone = self.model.account(user).factor.or(self.phones.len().checked_sub(1))?;
        self.phones[phone].recovery_codes.pop()
    }

    /// Gives Doorward's answer if it is a yes.
    async fn give_first_factor(&mut self, user: User, browser: &Client) -> Outcome<Option<Reply>> {
        let reply = match user {
            User::Bot => return Ok(None),
            User::Cy if !self.model.is_at_provider() => return Ok(None),
            User::Cy => {
                let callback = self.servers.oidc.authorize(browser, "/_auth/login/company?rd=/", "cy").await;
                browser.visit(&callback).await
            }
            User::Ana | User::Bo | User::Di | User::Ed => {
                let (provider, username) = Self::login_of(user);
                let form = [("provider", provider), ("username", username), ("password", &self.password_of(user))];
                browser.post("/_auth/login").form(&form).await
            }
        };
        let must = self.model.give_first_factor(user);
        if !self.compare(&format!("the sign-in of {user:?}"), must, &reply)? {
            return Ok(None);
        }
        let is_enough = self.model.account(user).factor.is_none();
        self.compare("the first factor alone", Must::be_in(is_enough), &browser.get("/_auth/user").await)?;
        Ok(Some(reply))
    }

    pub(super) async fn sign_in(&mut self, user: User) -> Outcome {
        let browser = self.servers.gateway.client();
        let Some(reply) = self.give_first_factor(user, &browser).await? else { return Ok(()) };
        if self.model.account(user).factor.is_some() {
            let Some(code) = self.recovery_code(user) else { return Ok(()) };
            let reply = browser.post(&reply.location()).form(&[("code", &code)]).await;
            self.compare("the second factor", Must::BeIn, &reply)?;
        }
        self.keep_sign_in(Kind::Cookie, user, Held::secret(browser.cookie_header("/"))).await
    }

    pub(super) async fn sign_in_for_pair(&mut self, user: User) -> Outcome {
        let has_factor = self.model.account(user).factor.is_some();
        let code = if has_factor { self.recovery_code(user) } else { None };
        if matches!(user, User::Cy | User::Bot) || (has_factor && code.is_none()) {
            return Ok(());
        }
        let (provider, username) = Self::login_of(user);
        let body =
            json!({ "provider": provider, "username": username, "password": self.password_of(user), "code": code });
        let reply = self.client.post("/_auth/session").json(&body).await;
        let must = self.model.give_first_factor(user);
        if self.compare(&format!("the sign-in of {user:?}"), must, &reply)? {
            self.keep_sign_in(Kind::Pair, user, Held::tokens(&reply)).await?;
        }
        Ok(())
    }

    pub(super) async fn get_ticket(&mut self) -> Outcome {
        self.servers.realm.kinit("ed").await;
        self.held.push(Held::default());
        let at = self.model.add(Kind::Ticket, User::Ed);
        self.try_one(at).await
    }

    pub(super) async fn start_sign_in(&mut self, user: User) -> Outcome {
        if self.model.account(user).factor.is_none() || user == User::Cy {
            return Ok(());
        }
        let browser = self.servers.gateway.client();
        if let Some(reply) = self.give_first_factor(user, &browser).await? {
            let form = reply.location();
            self.held.push(Held { id: form.clone(), ..Held::secret(browser.cookie_header(&form)) });
            self.model.add_waiting_sign_in(user);
        }
        Ok(())
    }

    /// It is also tried on sign-ins that have been withdrawn.
    pub(super) async fn finish_sign_in(&mut self, which: Which) -> Outcome {
        let Some(at) = self.model.pick_where(which, |at| self.model.is_waiting(at)) else { return Ok(()) };
        let user = self.model.credentials[at].owner;
        let Some(code) = self.recovery_code(user) else { return Ok(()) };
        let browser = self.servers.gateway.client();
        let reply = self.send(at, browser.post(&self.held[at].id).form(&[("code", &code)])).await;
        self.compare("the last step of a sign-in", Must::Either, &reply)?;
        let must = self.model.must(at).and_if(self.model.account(user).factor.is_some());
        if self.compare(&format!("the sign-in that waited as {at}"), must, &browser.get("/_auth/user").await)? {
            self.model.withdraw(at);
            self.keep_sign_in(Kind::Cookie, user, Held::secret(browser.cookie_header("/"))).await?;
        }
        Ok(())
    }

    async fn keep_sign_in(&mut self, kind: Kind, user: User, held: Held) -> Outcome {
        let at = self.model.add(kind, user);
        if self.model.account(user).factor.is_some() {
            self.model.strengthen(at);
        }
        self.keep_session(held).await
    }

    /// Keeps the model's newest credential, and asks Doorward for its session's id.
    pub(super) async fn keep_session(&mut self, held: Held) -> Outcome {
        let at = self.held.len();
        self.held.push(held);
        let session = self.call(at, "GET /_auth/session", Value::Null).await;
        self.compare(&format!("the new {}", self.describe(at)), Must::BeIn, &session)?;
        self.held[at].id = session.string("id");
        Ok(())
    }
}
