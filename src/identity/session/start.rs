//! Starting a session.

use std::sync::Arc;

use http::header::USER_AGENT;

use super::{AppGrant, Holder, Pair, Session, SessionId, Sessions, TerminalGrant, TokenPair};
use crate::identity::authority::FactorProof;
use crate::identity::authority::{Jwt, Subject};
use crate::identity::credentials::{Account, Kind, Limits, Lineage, Minted, Provenance};
use crate::identity::providers::ProviderState;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::web::RequestInfo;
use crate::policy::Assurance;

const MAX_USER_AGENT: usize = 256;

#[derive(serde::Serialize, serde::Deserialize)]
pub struct NewSession {
    pub subject: Subject,
    /// The user's id, as backends see it.
    pub name: String,
    pub state: ProviderState,
    pub profile: Option<String>,
    /// For a terminal or an app, with the id that its session is to have.
    #[serde(skip)]
    derived: Option<(SessionId, Holder)>,
    /// That of a sign-in is set when the user is first admitted.
    pub lineage: Option<Lineage>,
    /// When the user proved who they are, if that was not just now.
    pub authenticated_at: Option<Time>,
    pub assurance: Assurance,
    /// Whether the user has given one of their factors here. A provider's does not stand in for that.
    pub has_own_factor: bool,
    /// When the provider confirmed the user, if the sign-in has waited since.
    pub confirmed_at: Option<Time>,
}

/// A session that a browser's session has allowed.
pub enum Derived {
    Terminal(TerminalGrant),
    /// With the id that its session is to have.
    App(SessionId, AppGrant),
}

impl NewSession {
    pub fn new(subject: Subject, state: ProviderState) -> Self {
        let authenticated_at = state.grant.as_ref().and_then(|grant| grant.authenticated_at);
        let assurance = state.grant.as_ref().map(|grant| grant.assurance.clone()).unwrap_or_default();
        Self {
            subject,
            name: String::new(),
            state,
            profile: None,
            derived: None,
            lineage: None,
            authenticated_at,
            assurance,
            has_own_factor: false,
            confirmed_at: None,
        }
    }

    /// It has proved what the browser's session has, and no more.
    pub fn derived(minted: Minted, (from, browser): (SessionId, Session), derived: Derived) -> Self {
        let Provenance { lineage, limits, .. } = minted.into_provenance();
        let pair = Pair::default();
        let derived = match derived {
            Derived::App(id, grant) => {
                let grant = AppGrant { scopes: limits.scopes.unwrap_or_default(), ..grant };
                (id, Holder::App { pair, browser: from, grant })
            }
            Derived::Terminal(grant) => {
                let grant = grant.with_scopes(limits.scopes);
                (SessionId::random(), Holder::Terminal { pair, browser: from, grant })
            }
        };
        let authenticated_at = Some(browser.authenticated_at());
        let Session { user, provider, epoch, account, .. } = browser;
        Self {
            derived: Some(derived),
            lineage: Some(lineage),
            authenticated_at,
            has_own_factor: limits.proof.has_second_factor(),
            assurance: limits.proof,
            ..Self::new(Subject { user, provider, epoch, account, jwt: None }, ProviderState::default())
        }
    }

    /// A sign-in that is under way is withdrawn as the session that it would become.
    pub fn provenance(&self) -> Provenance {
        let Subject { user, epoch, account, .. } = &self.subject;
        Provenance {
            kind: Kind::Cookie,
            id: None,
            account: Account { user: user.clone(), created_at: *account, epoch: Some(*epoch) },
            lineage: self.lineage.clone().unwrap_or_else(|| Lineage::of(user, None, Time::NEVER)),
            limits: Limits::default(),
        }
    }

    /// `method` is its name in RFC 8176.
    pub fn by(self, method: &str) -> Self {
        Self { assurance: Assurance::by(method), ..self }
    }

    pub fn with_factor(mut self, proof: &FactorProof) -> Result<Self, Refusal> {
        self.assurance.add(proof.assurance_of(&self.subject.user)?);
        Ok(Self { has_own_factor: true, ..self })
    }
}

/// There is one for each `Sessions`, and the sign-in keeps it to itself. So nothing else can start a session.
pub struct SessionStarter(pub(super) Arc<Sessions>);

impl SessionStarter {
    pub fn sessions(&self) -> Arc<Sessions> {
        self.0.clone()
    }

    /// Returns the cookie's value. `old` is the session that the browser has had, which ends.
    pub async fn with_cookie(
        &self,
        new: NewSession,
        old: Option<&SessionId>,
        request: RequestInfo<'_>,
        now: Time,
    ) -> Result<String, Refusal> {
        let cookie = keys::random_secret();
        let id = SessionId::of_cookie(&cookie);
        let session = self.0.draft(&id, Holder::Browser, new, request, now).await?;
        self.0.store_new(&id, session, old, request.client).await.map(|()| cookie)
    }

    pub async fn with_pair(
        &self,
        mut new: NewSession,
        request: RequestInfo<'_>,
        now: Time,
    ) -> Result<TokenPair, Refusal> {
        let (id, holder) =
            new.derived.take().unwrap_or_else(|| (SessionId::random(), Holder::Program(Pair::default())));
        let mut session = self.0.draft(&id, holder, new, request, now).await?;
        self.0.give_pair(&id, &mut session, Pair::new(keys::random_secret(), now), now).await?;
        let tokens = session.tokens(&id, now)?;
        self.0.store_new(&id, session, None, request.client).await.map(|()| tokens)
    }
}

impl Sessions {
    async fn draft(
        &self,
        id: &SessionId,
        holder: Holder,
        new: NewSession,
        request: RequestInfo<'_>,
        now: Time,
    ) -> Result<Session, Refusal> {
        let Subject { user, provider, epoch, account, jwt } = new.subject;
        let limit =
            self.config.provider(&provider).map_or(Time::NEVER, |provider| provider.lifetime(&new.state, now).1);
        let agent = request.headers.get(USER_AGENT).map(|agent| String::from_utf8_lossy(agent.as_bytes()));
        let mut session = Session {
            user,
            name: new.name,
            epoch,
            account,
            provider,
            jwt: String::new(),
            jwt_expires_at: now,
            state: new.state,
            holder,
            lineage: new.lineage,
            lease: None,
            failed_refreshes: 0,
            address: request.client.address,
            user_agent: agent.unwrap_or_default().chars().take(MAX_USER_AGENT).collect(),
            created_at: now,
            last_used_at: now,
            idle_at: now,
            ends_at: limit,
            profile: new.profile,
            key: None,
            authenticated_at: new.authenticated_at.map(|at| at.min(now)),
            assurance: Some(new.assurance),
            grant_needed_until: None,
        };
        session.ends_at = self.final_end(&session);
        session.mark_used(now, self.idle(&session));
        Jwt { text: session.jwt, expires_at: session.jwt_expires_at } = match jwt {
            Some(jwt) => jwt,
            None => self.issue(id, &session, now).await?,
        };
        if let Some(at) = new.confirmed_at {
            session.jwt_expires_at = session.jwt_expires_at.min(at + self.jwt_life(&session, now));
        }
        Ok(session)
    }
}
