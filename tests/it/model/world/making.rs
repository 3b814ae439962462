//! Makes one credential with another.

use serde_json::{Value, json};

use super::servers::TOKEN_LIFETIME;
use super::{Held, Outcome, World};
use crate::model::events::Which;
use crate::model::rules::{Must, kinds};
use crate::model::{Kind, User};
use crate::oauth_server::answer;
use crate::support::{PASSWORD, Reply};

fn new_token() -> Value {
    json!({ "name": "x", "scopes": ["*"] })
}

fn token(reply: &Reply) -> Held {
    Held { id: reply.string("id"), ..Held::secret(reply.string("token")) }
}

/// A browser that is refused may be sent to sign in. So only a redirect to an address with `mark` in it is a yes.
fn only_if_sent_to(mark: &str, mut reply: Reply) -> Reply {
    if reply.is_redirect() && !reply.location().contains(mark) {
        reply.status = 401;
    }
    reply
}

impl World {
    fn compare_making(&self, what: &str, with: usize, must: Must, reply: &Reply) -> Outcome<bool> {
        self.compare(&format!("making {what} with {}", self.describe(with)), must, reply)
    }

    fn pick_browser(&self, which: Which) -> Option<usize> {
        self.model.pick(which, |kind| kind == Kind::Cookie).filter(|at| self.model.must(*at) != Must::Either)
    }

    /// A credential to manage this account with, unless the account is deleted.
    fn pick_manager(&self, which: Which, subject: User) -> Option<usize> {
        self.model.pick(which, kinds::opens_the_api).filter(|_| !self.model.account(subject).is_deleted)
    }

    pub(super) async fn make_host_cookie(&mut self, which: Which) -> Outcome {
        let Some(with) = self.pick_browser(which) else { return Ok(()) };
        let browser = self.servers.gateway.client();
        let handoff = browser.visit(&self.on_other_host("/_auth/login")).await.location();
        let reply = only_if_sent_to("/handoff/finish", self.send(with, self.client.get(&handoff)).await);
        if self.compare_making("a host's cookie", with, self.model.may_make_own(with), &reply)? {
            self.compare("the end of a handoff", Must::BeIn, &browser.visit(&reply.location()).await)?;
            self.held.push(Held::secret(browser.cookie_header(&self.on_other_host("/"))));
            self.model.add_own(Kind::HostCookie, with);
        }
        Ok(())
    }

    pub(super) async fn make_terminal(&mut self, which: Which) -> Outcome {
        let Some(with) = self.pick_browser(which) else { return Ok(()) };
        let flow = self.client.post("/_auth/oauth/device").form(&[("client_id", "model")]).await.expect(200);
        let allow = self.client.post(&flow.string("verification_uri_complete")).form(&[("decision", "allow")]);
        let reply = self.send(with, allow).await;
        if self.compare_making("a terminal", with, self.model.may_make_own(with), &reply)? {
            let grant_type = "urn:ietf:params:oauth:grant-type:device_code";
            let form =
                [("grant_type", grant_type), ("device_code", &flow.string("device_code")), ("client_id", "model")];
            let tokens = self.client.post("/_auth/oauth/token").form(&form).await.expect(200);
            self.model.add_own(Kind::Terminal, with);
            self.keep_session(Held::tokens(&tokens)).await?;
        }
        Ok(())
    }

    pub(super) async fn make_app(&mut self, which: Which, kind: Kind, api: Option<&str>) -> Outcome {
        let Some(with) = self.pick_browser(which) else { return Ok(()) };
        let app = self.client_of(kind, api.is_some());
        let scope = if kind == Kind::OfflineApp { "openid offline_access" } else { "openid" };
        // Every other grant of the wiki's comes by the device flow.
        if api.is_none() && self.held.len().is_multiple_of(2) {
            let device = app.open_device(&[("scope", scope)]).await;
            let allow = self.client.post(&device.0.string("verification_uri_complete")).form(&[("decision", "allow")]);
            let reply = self.send(with, allow).await;
            if self.compare_making("a device's grant", with, self.model.may_make_own(with), &reply)? {
                self.held.push(Held::tokens(&app.poll(&device, &[]).await.expect(200)));
                self.model.add_own(kind, with);
            }
            return Ok(());
        }
        let url = app.url(&[("scope", scope), ("resource", api.unwrap_or_default())]);
        let reply = only_if_sent_to("code=", self.send(with, self.client.get(&url)).await);
        if self.compare_making("an app's grant", with, self.model.may_make_own(with), &reply)? {
            self.held.push(Held::tokens(&app.redeem(&answer(&reply)["code"], &[]).await.expect(200)));
            match api {
                Some(_) => self.model.add_for_api(kind, with),
                None => self.model.add_own(kind, with),
            }
        }
        Ok(())
    }

    pub(super) async fn make_token(&mut self, which: Which, is_source: impl Fn(Kind) -> bool) -> Outcome {
        let Some(with) = self.model.pick(which, is_source) else { return Ok(()) };
        let reply = self.call(with, "POST /_auth/tokens", new_token()).await;
        if self.compare_making("a token", with, self.model.may_make_own(with), &reply)? {
            self.held.push(token(&reply));
            self.model.add_own(Kind::Token, with);
        }
        Ok(())
    }

    pub(super) async fn make_fixed_token(&mut self, which: Which) -> Outcome {
        let Some(with) = self.pick_manager(which, User::Bot) else { return Ok(()) };
        let reply = self.call(with, "POST /_auth/service-accounts/bot/tokens", new_token()).await;
        if self.compare_making("a fixed token", with, self.model.may_make_fixed_token(with), &reply)? {
            self.held.push(token(&reply));
            self.model.add_for(User::Bot, Kind::Token, with);
        }
        Ok(())
    }

    pub(super) async fn make_secret(&mut self, which: Which) -> Outcome {
        let Some(with) = self.pick_manager(which, User::Bot) else { return Ok(()) };
        let reply = self.call(with, "POST /_auth/service-accounts/bot/secrets", Value::Null).await;
        if self.compare_making("a client secret", with, self.model.may_make_secret(with), &reply)? {
            let account = reply.json();
            let newest = account["secrets"].as_array().unwrap().last().unwrap();
            let id = newest["id"].as_str().unwrap().into();
            self.held.push(Held { id, ..Held::secret(reply.string("client_secret")) });
            self.model.add_for(User::Bot, Kind::ClientSecret, with);
        }
        Ok(())
    }

    pub(super) async fn make_service_token(&mut self, which: Which) -> Outcome {
        let Some(with) = self.model.pick(which, |kind| kind == Kind::ClientSecret) else { return Ok(()) };
        // It cannot be refreshed, and one that has expired would show nothing.
        self.servers.set_token_lifetime(3600).await;
        let reply = self.as_service(with, "token", ("grant_type", "client_credentials")).await;
        self.servers.set_token_lifetime(TOKEN_LIFETIME).await;
        if self.compare_making("an access token", with, self.model.must(with), &reply)? {
            self.held.push(Held::tokens(&reply));
            self.model.add_own(Kind::ServiceToken, with);
        }
        Ok(())
    }

    pub(super) async fn make_link(&mut self, which: Which, subject: User) -> Outcome {
        let Some(with) = self.pick_manager(which, subject) else { return Ok(()) };
        let reply = self.call(with, &format!("POST /_auth/users/{}/reset", subject.id()), Value::Null).await;
        if self.compare_making("a link", with, self.model.may_make_link(with, subject), &reply)? {
            self.held.push(Held::secret(reply.string("link")));
            self.model.add_for(subject, Kind::PasswordLink, with);
        }
        Ok(())
    }

    pub(super) async fn make_admin(&mut self, which: Which) -> Outcome {
        let Some(with) = self.model.pick(which, kinds::opens_the_api) else { return Ok(()) };
        let admin = json!({ "username": self.new_name(), "password": PASSWORD, "roles": ["admin"] });
        let reply = self.call(with, "POST /_auth/users", admin).await;
        self.compare_making("an admin", with, self.model.may_make_admin(with), &reply).map(drop)
    }
}
