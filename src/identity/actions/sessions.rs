//! Ending sessions, and what else a session's holder can do with it.

use super::{Action, Actor, Context};
use crate::identity::callers::Credential;
use crate::identity::changes::{Change, Step};
use crate::identity::credentials::{Kind, Wanted};
use crate::identity::session::device::{Approval, DeviceRequest, Stage, UserCode};
use crate::identity::session::{AppGrant, Session, SessionId};
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::keys;

pub fn not_a_session() -> Refusal {
    Reason::Forbidden.says("This needs a session: the cookie, or an access token.")
}

/// Whoever holds a session may end it. The outcome is the session, if it had not ended already.
pub enum SignOut {
    /// It is not refreshed first, so this works with the provider down.
    Cookie(Credential),
    Caller,
    /// Either token of a pair, and the app that has authenticated.
    Pair {
        token: String,
        client: Option<String>,
    },
}

impl Action for SignOut {
    type Actor = ();
    type Context = Context;
    type Outcome = Option<(SessionId, Session)>;

    fn authorize(_: &Context) -> Result<Self::Actor, Refusal> {
        Ok(())
    }

    async fn plan(self, (): Self::Actor, cx: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let id = match &self {
            Self::Cookie(cookie) => Some(cx.sessions.id_of(cookie.secret(), cookie.host.as_deref()).await?),
            Self::Caller => Some(cx.who()?.session_id().ok_or_else(not_a_session)?.clone()),
            Self::Pair { token, .. } => cx.actions.credentials.session_of_pair(token, cx.now).await?,
        };
        let Some(id) = id else { return Ok(None) };
        let Some(session) = cx.sessions.find(&id, cx.now).await? else {
            // It may only seem to be gone. Anyone can make cookies up, so past a limit only the delete is written.
            match cx.actions.unknown_cookies.take("") {
                Ok(()) => change.withdraw(cx.sessions.withdrawal(&id, None, cx.now), ""),
                Err(_) => cx.sessions.remove(&id, cx.now).await?,
            }
            return Ok(None);
        };
        if let Self::Pair { client, .. } = &self
            && session.holder.grant().map(|grant| &grant.client) != client.as_ref()
        {
            return Err(Reason::AuthInvalid.says("This token is another client's."));
        }
        change.made_by(&session.name);
        change.withdraw(cx.sessions.withdrawal(&id, Some(&session), cx.now), "");
        change.audit(EventKind::Logout, format!("session {}", id.as_str()), "");
        Ok(Some((id, session)))
    }
}

/// A client that has authenticated gives back an access token that has no session. False if that is another's.
pub struct GiveUpAccessToken {
    pub holder: String,
    pub token: String,
}

impl Action for GiveUpAccessToken {
    type Actor = ();
    type Context = Context;
    type Outcome = bool;

    fn authorize(_: &Context) -> Result<Self::Actor, Refusal> {
        Ok(())
    }

    async fn plan(self, (): Self::Actor, cx: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let Some(token) = cx.actions.credentials.find_issued(&self.token).await? else { return Ok(true) };
        let is_own = token.holder() == self.holder;
        if let Some(withdrawal) = token.withdrawal().filter(|_| is_own) {
            change.made_by(&self.holder);
            change.withdraw(withdrawal, "");
            change.audit(EventKind::Logout, token.name, "an access token was given up");
        }
        Ok(is_own)
    }
}

pub(super) fn end(id: &SessionId, session: &Session, cx: &Context, change: &mut Change) {
    change.withdraw(cx.sessions.withdrawal(id, Some(session), cx.now), "");
    change.audit(EventKind::SessionEnded, &session.name, format!("session {}", id.as_str()));
}

pub struct EndSession(pub String);

impl Action for EndSession {
    type Actor = Option<Actor>;
    type Context = Context;
    type Outcome = ();

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.own_or_all("account:write", "admin:sessions")
    }

    async fn plan(self, only: Self::Actor, cx: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let missing = || Reason::NotFound.says("You have no such session.");
        let id = SessionId::parse(&self.0).ok_or_else(missing)?;
        let session = cx.sessions.find(&id, cx.now).await?;
        let session = session.filter(|session| only.is_none_or(|actor| actor.user == session.user));
        end(&id, &session.ok_or_else(missing)?, cx, change);
        Ok(())
    }
}

/// It names their user.
pub struct EndAllSessions(pub String);

impl Action for EndAllSessions {
    type Actor = ();
    type Context = Context;
    type Outcome = ();

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.caller("admin:sessions").map(drop)
    }

    async fn plan(self, (): Self::Actor, cx: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        change.end_sessions(&cx.authority.key_of(&self.0).await?, None, "an admin ended all of the user's sessions");
        change.audit(EventKind::SessionEnded, &self.0, "all sessions");
        Ok(())
    }
}

/// Ends all of the actor's sessions for the same app, or the same install of an agent, as this one.
pub struct RevokeApp(pub String);

impl Action for RevokeApp {
    type Actor = Actor;
    type Context = Context;
    type Outcome = ();

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.actor("account:write")
    }

    async fn plan(self, actor: Self::Actor, cx: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let grants = cx.sessions.grants_of(&actor.user).await?;
        let chosen = grants.iter().find(|(id, _)| id.as_str() == self.0);
        let (_, chosen) = chosen.ok_or_else(|| Reason::NotFound.says("You have no such app."))?;
        for (id, session) in grants.iter().filter(|(_, session)| session.is_for_same_install(chosen)) {
            end(id, session, cx, change);
        }
        Ok(())
    }
}

/// An agent's public key, as PEM. It replaces any other.
pub struct BindKey(pub String);

impl Action for BindKey {
    type Actor = SessionId;
    type Context = Context;
    type Outcome = ();

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        let who = cx.caller("account:write")?;
        let id = who.session_id().ok_or_else(not_a_session)?;
        cx.require_recent(&who).map(|()| id.clone())
    }

    async fn plan(self, id: Self::Actor, _: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        let key = keys::check_agent_key(&self.0).map_err(|detail| Reason::BadRequest.says(detail))?;
        let mark = format!("{:.16}", keys::fingerprint(&[&key]));
        change.audit(EventKind::SessionKeyBound, format!("session {}", id.as_str()), mark);
        change.decide(Step::BindKey { id, key });
        Ok(())
    }
}

pub struct AnswerTerminal {
    pub code: UserCode,
    pub request: DeviceRequest,
    pub is_yes: bool,
    pub name: String,
    /// For a yes to a listed client.
    pub grant: Option<AppGrant>,
}

impl Action for AnswerTerminal {
    type Actor = Actor;
    type Context = Context;
    type Outcome = ();

    fn authorize(cx: &Context) -> Result<Self::Actor, Refusal> {
        cx.recent_actor("account:write")
    }

    async fn plan(self, actor: Self::Actor, cx: &Context, change: &mut Change) -> Result<Self::Outcome, Refusal> {
        if self.is_yes {
            // The terminal's session is minted again when it is collected.
            cx.mint(&actor, Wanted::new(self.grant.as_ref().map_or(Kind::Terminal, AppGrant::kind))).await?;
        }
        let by = actor.who.session_id().ok_or_else(not_a_session)?.clone();
        let approval = Approval { user: actor.user, by, name: Some(self.name), grant: self.grant.map(Box::new) };
        let answer = if self.is_yes { Stage::Approved(approval) } else { Stage::Denied };
        change.decide(Step::AnswerTerminal(self.code, answer));
        if self.is_yes {
            change.audit(
                EventKind::TerminalApproved,
                &self.request.client,
                format!("asked from {}", self.request.address),
            );
        }
        Ok(())
    }
}
