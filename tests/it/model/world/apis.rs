//! Tokens for the API: exchanging a credential for one, and using one. Forward-auth shows what the API is told.

use serde_json::json;

use super::probes::roles_with;
use super::servers::{API, OTHER_HOST, TOKEN_LIFETIME};
use super::{Held, Outcome, World};
use crate::model::Kind;
use crate::model::events::Which;
use crate::model::rules::Must;
use crate::oauth_server::App;
use crate::support::Reply;

impl World {
    /// The client that holds an app's grant or an exchanged token.
    pub(super) fn client_of(&self, kind: Kind, is_for_api: bool) -> App {
        let wiki = App::wiki(&self.servers.gateway);
        match kind {
            Kind::Exchanged => wiki.named("backend"),
            _ if is_for_api => wiki.named("shop"),
            _ => wiki,
        }
    }

    async fn ask_about(&mut self, at: usize) -> Reply {
        let host = if self.model.credentials[at].kind == Kind::HostCookie { OTHER_HOST } else { "127.0.0.1" };
        let request = self.client.get("/_auth/verify").header("x-forwarded-method", "GET");
        let request = request.header("x-forwarded-host", format!("{host}:{}", self.servers.gateway.port));
        self.send(at, request.header("x-forwarded-uri", "/api")).await
    }

    /// The API is called with a credential, and exchanges the assertion that it gets.
    pub(super) async fn exchange(&mut self, which: Which) -> Outcome {
        let Some(with) = self.model.pick_where(which, |at| self.model.can_be_exchanged(at)) else { return Ok(()) };
        // The new token expires with a pair's access token, and one that has expired would show nothing.
        let is_pair = matches!(self.model.credentials[with].kind, Kind::Pair | Kind::Terminal);
        if is_pair {
            self.servers.set_token_lifetime(3600).await;
            self.refresh_pair(with).await;
            self.servers.set_token_lifetime(TOKEN_LIFETIME).await;
        }
        let what = format!("exchanging {}", self.describe(with));
        let asked = self.ask_about(with).await;
        if !self.compare(&what, self.model.must(with), &asked)? {
            return Ok(());
        }
        let form = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
            ("subject_token", asked.header("x-assertion").unwrap()),
            ("audience", API),
        ];
        let reply = self.client_of(Kind::Exchanged, true).post("token", &form, &[]).await;
        if self.compare(&what, self.model.may_exchange(with), &reply)? {
            self.held.push(Held::tokens(&reply));
            self.model.add_for_api(Kind::Exchanged, self.model.session_of(with));
        }
        Ok(())
    }

    /// Its access token lasts as long as the test.
    pub(super) async fn try_api_token(&mut self, at: usize) -> Outcome {
        let what = self.describe(at);
        let must = self.model.must(at);
        let reply = self.send(at, self.client.get("/_auth/user")).await;
        self.compare(&format!("{what}, at Doorward's own API,"), Must::BeOut, &reply)?;
        let reply = self.ask_about(at).await;
        if !self.compare(&what, must, &reply)? {
            return Ok(());
        }
        let credential = self.model.credentials[at];
        let actor = (credential.kind == Kind::Exchanged).then_some("backend");
        let expected = json!([credential.owner.id(), roles_with(self.model.role_of(at)), actor]);
        let mut roles: Vec<_> = reply.header("x-forwarded-roles").unwrap_or_default().split(',').collect();
        roles.sort_unstable();
        let found = json!([reply.header("x-forwarded-user"), roles, reply.header("x-forwarded-actor")]);
        self.compare_values(&format!("the caller with {what}"), &expected, &found)?;
        self.try_where_a_factor_is_needed(at).await
    }
}
