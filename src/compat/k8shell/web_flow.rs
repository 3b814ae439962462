//! Signing in: Identity checks passwords, and runs the OAuth flows.

use async_trait::async_trait;
use tonic::Code;
use url::Url;

use super::client::{Client, fault, wire};
use super::{K8shell, is_active, is_deactivated, source, user_key};
use crate::identity::authority::{ExternalSignIn, Jwt, Subject};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;

/// Each provider's name and capabilities.
pub async fn providers(client: &Client) -> Result<Vec<(String, Vec<String>)>, Refusal> {
    let call =
        client.call(wire::Nothing {}, async |mut stub, request| stub.get_available_identity_providers(request).await);
    let all = call.await.map_err(|status| fault("GetAvailableIdentityProviders", &status))?.providers;
    Ok(all.into_iter().map(|provider| (provider.name, provider.capabilities)).collect())
}

fn subject(username: &str, provider: &str, jwt: Jwt) -> Subject {
    Subject { user: user_key(username), provider: provider.into(), epoch: 0, account: None, jwt: Some(jwt) }
}

impl K8shell {
    /// Returns where to send the browser, and the `state` that it will come back with.
    pub async fn start_flow(
        &self,
        provider: &str,
        redirect_uri: &str,
        cli_state: Option<&str>,
    ) -> Result<(Url, String), Refusal> {
        let start = wire::FlowStart {
            provider: provider.into(),
            redirect_uri: redirect_uri.into(),
            cli_state: cli_state.unwrap_or_default().into(),
            create_pat: cli_state.is_some(),
        };
        let started =
            self.client.call(start, async |mut stub, request| stub.onboard_user_web_flow(request).await).await;
        let started = started.map_err(|status| match status.code() {
            Code::NotFound | Code::InvalidArgument | Code::Unimplemented => {
                Reason::NotFound.says("There is no such provider.").because(fault("OnboardUserWebFlow", &status))
            }
            _ => fault("OnboardUserWebFlow", &status),
        })?;
        let url = Url::parse(&started.auth_url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| Refusal::provider_unavailable("Identity's auth_url is not a web address"))?;
        let state =
            url.query_pairs().find(|(name, _)| name == "state").map_or(started.state, |(_, state)| state.into());
        Ok((url, state))
    }
}

#[async_trait]
impl ExternalSignIn for K8shell {
    fn provider_kind(&self) -> &'static str {
        "k8shell"
    }

    /// One that lists no capabilities is given the benefit of the doubt.
    async fn web_providers(&self) -> Result<Vec<String>, Refusal> {
        let is_web = |all: &[String]| all.is_empty() || all.iter().any(|name| name.to_lowercase().contains("web"));
        Ok(providers(&self.client).await?.into_iter().filter(|(_, all)| is_web(all)).map(|(name, _)| name).collect())
    }

    fn has_password_form(&self) -> bool {
        self.settings.password_form
    }

    async fn check_password(&self, username: &str, password: &str) -> Result<Result<Subject, String>, Refusal> {
        let given = wire::Password { username: username.into(), password: password.into() };
        let call = self.client.call(given, async |mut stub, request| stub.auth_user_password(request).await);
        let checked = match call.await {
            Ok(checked) => checked,
            Err(status) if status.code() == Code::NotFound => Default::default(),
            Err(status) => return Err(fault("AuthUserPassword", &status)),
        };
        let Some(user) = checked.user.filter(|user| checked.valid && !checked.locked && is_active(user)) else {
            return Ok(Err(if checked.locked { "Identity has locked the account" } else { "Identity says no" }.into()));
        };
        match self.locks.check(&user.username, Time::NEVER).await {
            Err(refusal) if !refusal.is_fault() => return Ok(Err(refusal.to_string())),
            other => other?,
        };
        Ok(Ok(subject(&user.username, &user.source, self.issue(&user.username, &user.source).await?)))
    }

    async fn finish_redirect(&self, state: &str, code: &str, now: Time) -> Result<Subject, Refusal> {
        let end = wire::FlowEnd { state: state.into(), code: code.into() };
        let ended = self.client.call(end, async |mut stub, request| stub.complete_user_web_flow(request).await).await;
        let ended = ended.map_err(|status| {
            let fault = fault("CompleteUserWebFlow", &status);
            match status.code() {
                Code::InvalidArgument => {
                    Reason::BadRequest.says("This sign-in link is no longer valid.").because(fault)
                }
                Code::PermissionDenied | Code::NotFound => {
                    Reason::Forbidden.says("That account has no access here.").because(fault)
                }
                Code::FailedPrecondition if status.message().contains("waitlist") => Reason::Forbidden
                    .says("Your account is on the waiting list. Sign in again once an administrator has approved it.")
                    .because(fault),
                Code::AlreadyExists => Reason::Forbidden
                    .says("Your username or email belongs to a user of another provider. Sign in with that one.")
                    .because(fault),
                _ if is_deactivated(&status) => Reason::Forbidden.says("That account is deactivated.").because(fault),
                _ => fault,
            }
        })?;
        let (identity, jwt) = self.accept(ended.user_token, None)?;
        let unlocked = async {
            self.locks.check(&identity.subject, Time::NEVER).await?;
            self.active_user(&identity.subject).await
        };
        unlocked.await.map_err(|refusal| match refusal.is_fault() {
            true => refusal,
            false => Reason::Forbidden
                .says(format!("You signed in as {}, and that account is locked.", identity.subject))
                .because(format!("the account of {} is locked", identity.subject)),
        })?;
        if let Some(cli_state) = self.waiting(state).await?.and_then(|waiting| waiting.cli_state) {
            let token = if ended.pat.is_empty() { Err(ended.pat_error) } else { Ok(ended.pat) };
            self.hand_over(&cli_state, &identity.subject, token, now).await?;
        }
        Ok(subject(&identity.subject, source(&identity), jwt))
    }
}
