//! What the holder of a credential does with it, other than making another.

use serde_json::{Value, json};

use super::sign_ins::password;
use super::{Outcome, World};
use crate::factors::Phone;
use crate::model::Kind;
use crate::model::events::Which;
use crate::model::rules::{Must, kinds};

fn is_own_session(kind: Kind) -> bool {
    kinds::is_session(kind) && kinds::opens_the_api(kind)
}

impl World {
    pub(super) async fn sign_out(&mut self, which: Which) -> Outcome {
        let Some(at) = self.model.pick(which, is_own_session) else { return Ok(()) };
        let must = self.model.must(at);
        let reply = self.call(at, "DELETE /_auth/session", Value::Null).await;
        // A session that is refused for now may be ended all the same.
        let must = if self.model.is_held(at) && must == Must::BeOut { Must::Either } else { must };
        if self.compare(&format!("signing out with {}", self.describe(at)), must, &reply)? {
            self.model.withdraw(self.model.session_of(at));
        }
        Ok(())
    }

    pub(super) async fn revoke_as_client(&mut self, which: Which) -> Outcome {
        let is_oauth =
            |kind| matches!(kind, Kind::Terminal | Kind::App | Kind::OfflineApp | Kind::ServiceToken | Kind::Exchanged);
        // The answer is 200 for any token, so it would not tell whether one in doubt was revoked.
        let Some(at) = self.model.pick(which, is_oauth).filter(|at| self.model.must(*at) == Must::BeIn) else {
            return Ok(());
        };
        let credential = self.model.credentials[at];
        let held = &self.held[at];
        let token = ("token", held.refresh_token.as_ref().unwrap_or(&held.secret).as_str());
        let request = match credential.kind {
            Kind::ServiceToken => self.as_service(credential.source.unwrap(), "revoke", token),
            Kind::Terminal => self.client.post("/_auth/oauth/revoke").form(&[token]),
            kind => self.client_of(kind, credential.is_for_api).post("revoke", &[token], &[]),
        };
        self.compare(&format!("revoking {}", self.describe(at)), Must::BeIn, &request.await)?;
        self.model.withdraw(at);
        Ok(())
    }

    fn unused_password(&self) -> usize {
        self.passwords.iter().max().unwrap() + 1
    }

    /// It is also tried on links that have been withdrawn.
    pub(super) async fn use_link(&mut self, which: Which) -> Outcome {
        let is_link = |at: usize| self.model.credentials[at].kind == Kind::PasswordLink;
        let Some(at) = self.model.pick_where(which, is_link) else { return Ok(()) };
        let subject = self.model.credentials[at].owner;
        let number = self.unused_password();
        let token = self.held[at].secret.split_once("token=").unwrap().1;
        let body = json!({ "token": token, "password": password(number) });
        let reply = self.client.post("/_auth/password/reset").json(&body).await;
        if self.compare(&format!("using {}", self.describe(at)), self.model.must(at), &reply)? {
            self.passwords[subject as usize] = number;
            self.model.set_password(subject, number, None);
        }
        Ok(())
    }

    pub(super) async fn change_password(&mut self, which: Which) -> Outcome {
        let Some(with) = self.model.pick(which, is_own_session) else { return Ok(()) };
        let user = self.model.credentials[with].owner;
        let number = self.unused_password();
        let body = json!({ "current": self.password_of(user), "new": password(number) });
        let reply = self.call(with, "POST /_auth/password", body).await;
        let has_password = user.has_password() && self.model.account(user).password.is_some();
        let must = self.model.must(with).and_if(has_password && !self.model.lacks_factor(with));
        if self.compare(&format!("changing the password with {}", self.describe(with)), must, &reply)? {
            self.passwords[user as usize] = number;
            self.model.set_password(user, number, Some(self.model.session_of(with)));
        }
        Ok(())
    }

    pub(super) async fn enrol(&mut self, which: Which) -> Outcome {
        let Some(with) = self.model.pick(which, kinds::opens_the_api) else { return Ok(()) };
        let credential = self.model.credentials[with];
        let is_sign_in = matches!(credential.kind, Kind::Cookie | Kind::HostCookie | Kind::Pair);
        let must = self.model.must(with).and_if(is_sign_in && !self.model.lacks_factor(with));
        let new = self.call(with, "POST /_auth/factors/totp", Value::Null).await;
        let is_allowed = self.compare(&format!("adding a factor with {}", self.describe(with)), must, &new)?;
        if !is_allowed || self.model.account(credential.owner).factor.is_some() {
            return Ok(());
        }
        let mut phone = Phone::with(&new.string("secret"));
        let confirm = format!("POST /_auth/factors/totp/{}/confirm", new.string("id"));
        let confirmed = self.call(with, &confirm, json!({ "code": phone.code().await })).await;
        if self.compare("confirming a factor", must, &confirmed)? {
            phone.recovery_codes = serde_json::from_value(confirmed.json()["recovery_codes"].take()).unwrap();
            self.model.account_mut(credential.owner).factor = Some(self.phones.len());
            self.model.strengthen(with);
            self.phones.push(phone);
        }
        Ok(())
    }

    pub(super) async fn step_up(&mut self, which: Which) -> Outcome {
        let is_sign_in = |kind| matches!(kind, Kind::Cookie | Kind::HostCookie | Kind::Pair);
        let Some(with) = self.model.pick(which, is_sign_in) else { return Ok(()) };
        let user = self.model.credentials[with].owner;
        let Some(code) = self.recovery_code(user) else { return Ok(()) };
        let reply = self.call(with, "POST /_auth/session/step-up", json!({ "code": code })).await;
        let must = self.model.must(with).and_if(self.model.account(user).factor.is_some());
        if self.compare(&format!("stepping up with {}", self.describe(with)), must, &reply)? {
            self.model.strengthen(with);
        }
        Ok(())
    }
}
