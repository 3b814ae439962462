//! The sign-in's first step: from a proof to the account that it is for.

use super::PasswordWish;
use super::{Attempt, Callback, PendingSignIn, Proof, SignIn};
use crate::identity::authority::{Authority, Subject};
use crate::identity::changes::Change;
use crate::identity::credentials::{Kind, Maker, Wanted};
use crate::identity::providers::{AcceptedTicket, ProviderState};
use crate::identity::session::{Derived, NewSession, SessionId};
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::base::time::Time;
use crate::platform::store::Spent;
use crate::platform::web::check_local;

impl SignIn {
    pub(super) async fn verify(
        &self,
        attempt: Attempt<'_>,
        proof: Proof<'_>,
        now: Time,
    ) -> Result<NewSession, Refusal> {
        let client = attempt.request.client;
        let plain = |subject| NewSession::new(subject, ProviderState::default());
        match proof {
            Proof::Password { provider, username, password } => {
                self.verify_password(provider, username.trim(), password, client.address, now).await
            }
            Proof::NewPassword { username, current, new } => {
                let mut change = Change::new(None, Some(client), now);
                let wish = PasswordWish { login: username, current, new, spared: None };
                let subject = self.plan_new_password(wish, client, &mut change, now).await?;
                self.changes.commit(change, None).await.map(|()| plain(subject).by("pwd"))
            }
            Proof::Ticket(ticket) => Ok(self.verify_ticket(ticket, now).await?.0),
            Proof::Callback(pending, callback) => self.verify_callback(attempt, pending, callback, now).await,
            Proof::Link(proof) => Ok(plain(proof.into_subject()).by("pwd")),
            Proof::Passkey(answer) => self.verify_passkey(answer, client, now).await,
            Proof::SecondFactor(waiting, answer) => self.finish_waiting(*waiting, answer, client, now).await,
            Proof::Approval(browser, grant) => {
                let wanted = Wanted {
                    scopes: grant.scopes().cloned(),
                    delegation: grant.delegation(),
                    ..Wanted::new(Kind::Terminal)
                };
                self.mint_session(browser, wanted, Derived::Terminal(grant), now).await
            }
            Proof::Authorization(browser, id, grant) => {
                let scopes = Some(grant.scopes.clone());
                let wanted = Wanted { scopes, delegation: Some(grant.delegation()), ..Wanted::new(grant.kind()) };
                self.mint_session(browser, wanted, Derived::App(id, *grant), now).await
            }
            Proof::Address => self.verify_address(attempt).map(plain),
        }
    }

    async fn mint_session(
        &self,
        from: SessionId,
        wanted: Wanted,
        derived: Derived,
        now: Time,
    ) -> Result<NewSession, Refusal> {
        let browser = self.sessions.get(&from, now).await?;
        let minted = self.authority.minter.mint(&Maker::for_itself(browser.provenance(&from)), wanted, now).await?;
        Ok(NewSession::derived(minted, (from, browser), derived))
    }

    /// Uses the ticket up for all replicas. Also returns when it ends.
    pub(super) async fn verify_ticket(&self, ticket: &str, now: Time) -> Result<(NewSession, Time), Refusal> {
        let all = || self.config.providers.iter().filter_map(|provider| Some((provider, provider.negotiate()?)));
        let (_, any) = all().next().ok_or_else(|| Reason::AuthInvalid.says("Kerberos is not offered here."))?;
        let service = any.service_of(ticket)?;
        let (provider, flow) = all().find(|(_, flow)| flow.service() == service).ok_or_else(|| {
            let known: Vec<_> = all().map(|(_, flow)| flow.service()).collect();
            let cause = format!("the ticket is for {service:?}, and the config has {known:?}");
            Reason::AuthInvalid.says("This Kerberos ticket is for another service or realm.").because(cause)
        })?;
        let AcceptedTicket { identity, state, replay_id, replayable_until } = flow.accept(ticket, now)?;
        if !self.records.create(&replay_id, &Spent(replayable_until)).await? {
            return Err(Reason::AuthInvalid.says("This Kerberos ticket has been presented before (a replay)."));
        }
        let subject = self.sessions.confirm_user(&provider.name, identity, now).await?;
        let (_, ends_at) = provider.lifetime(&state, now);
        Ok((NewSession::new(subject, state).by("wia"), ends_at))
    }

    async fn verify_callback(
        &self,
        attempt: Attempt<'_>,
        pending: Option<&PendingSignIn>,
        callback: &Callback,
        now: Time,
    ) -> Result<NewSession, Refusal> {
        let stale = || Reason::BadRequest.says("This sign-in link is no longer valid.");
        let pending = pending
            .ok_or_else(|| stale().because("the callback's `state` is missing, or Doorward did not issue it"))?;
        self.config.choose_profile(pending.profile.as_deref())?;
        pending.claim(attempt.request.headers, &self.config.site, &self.records, now).await?;
        if let Some((error, text)) = &callback.error {
            let cause =
                format!("providers.{}: the provider answered \"{error:.100}\": \"{text:.300}\"", pending.provider);
            return Err(match error.as_str() {
                "server_error" | "temporarily_unavailable" => Refusal::provider_unavailable(cause),
                _ => Reason::Forbidden.says(format!("The provider did not sign you in ({error:.100}).")).because(cause),
            });
        }
        let code = callback.code.as_ref().ok_or_else(|| stale().because("the callback has no `code`"))?;
        if let Some(external) = self.authority.external() {
            return Ok(NewSession::new(
                external.finish_redirect(&callback.state, code, now).await?,
                ProviderState::default(),
            ));
        }
        let flow =
            self.config.provider(&pending.provider).and_then(|provider| provider.redirect()).ok_or_else(stale)?;
        let finished = flow.finish(&pending.request(), code, callback.issuer.as_deref(), now).await;
        // A code that the provider refuses is a bad link, and no bad credential.
        let as_bad_link = |no: Refusal| if no.is_fault() { no } else { Refusal { reason: Reason::BadRequest, ..no } };
        let (identity, grant) = finished.map_err(as_bad_link)?;
        let subject = self.sessions.confirm_user(&pending.provider, identity, now).await?;
        Ok(NewSession::new(subject, ProviderState { grant: Some(grant), ticket: None }))
    }

    fn verify_address(&self, attempt: Attempt<'_>) -> Result<Subject, Refusal> {
        let remedy = if self.config.takes_tickets() { Remedy::Negotiate } else { Remedy::None };
        let reason =
            if remedy == Remedy::None && attempt.profile.is_none() { Reason::BadRequest } else { Reason::AuthRequired };
        let unproven = || reason.says("Give `username` and `password`.").with(remedy.clone());
        let profile = attempt.profile.ok_or_else(unproven)?;
        check_local(&profile.networks, attempt.request, &self.config.site)
            .map_err(|why| unproven().because(format!("profiles.{}: the request is not local: {why}", profile.name)))?;
        let user = Authority::anonymous_user(&profile.name);
        Ok(Subject { user, provider: "network".into(), epoch: 0, account: None, jwt: None })
    }
}
