//! The sessions of apps and agents. Each comes of a browser's session, and names its client and what it may reach.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BY_USER, Holder, Session, SessionId, Sessions, ended};
use crate::identity::authority::{CallerSnapshot, UserKey};
use crate::identity::credentials::Kind;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::UnverifiedJwt;
use crate::policy::{AuthMethod, Caller, Delegation, Resource, Scope};

/// For each user. Past it, the client that has the most loses its oldest.
const MAX_GRANTS: usize = 200;

#[derive(Clone, Serialize, Deserialize)]
pub struct AppGrant {
    pub client: String,
    /// What the user knows the client as.
    pub title: String,
    /// Whether the config names the client.
    pub is_listed: bool,
    pub resource: Option<Resource>,
    /// OpenID's, and the resource's permissions.
    pub scopes: Vec<Scope>,
    /// Whether it outlasts the browser's session.
    pub is_offline: bool,
    /// Tells one install of an agent from another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

impl AppGrant {
    pub fn kind(&self) -> Kind {
        if self.is_offline { Kind::OfflineApp } else { Kind::App }
    }

    pub fn is_for_mcp(&self) -> bool {
        self.resource.as_ref().is_some_and(Resource::is_mcp)
    }

    pub fn delegation(&self) -> Delegation {
        Delegation::new(self.client.clone(), self.resource.clone())
    }

    pub fn has_scope(&self, name: &str) -> bool {
        self.scopes.iter().any(|scope| scope.as_str() == name)
    }

    pub fn scope_text(&self) -> String {
        self.scopes.iter().map(Scope::as_str).collect::<Vec<_>>().join(" ")
    }

    pub fn is_for_same(&self, other: &Self) -> bool {
        (&self.client, &self.resource) == (&other.client, &other.resource)
    }
}

impl Session {
    pub fn is_for_same_app(&self, other: &Self) -> bool {
        self.holder.grant().zip(other.holder.grant()).is_some_and(|(own, other)| own.is_for_same(other))
    }

    /// These are one row on the account page, and are revoked together.
    pub fn is_for_same_install(&self, other: &Self) -> bool {
        self.is_for_same_app(other) && self.holder.name() == other.holder.name()
    }
}

impl Sessions {
    /// Who a grant speaks for now, if its client and its user are both still let in.
    pub async fn check_grant(
        self: &Arc<Self>,
        session: &Session,
        counts_age: bool,
        now: Time,
    ) -> Result<CallerSnapshot, Refusal> {
        let Holder::App { grant, browser, .. } = &session.holder else { return Err(ended()) };
        let browser_due_at =
            if session.has_long_token() { self.recheck_browser(browser, now).await? } else { Time::NEVER };
        let due_at = self.recheck_user(&session.user, now).await?.min(browser_due_at);
        let mut snapshot = self.authority.snapshot(session.owner(), now).await?;
        snapshot.fresh_until = snapshot.fresh_until.min(self.deadline(session)).min(due_at);
        if !grant.is_offline {
            snapshot.stamps.push(self.records.stamp::<Session>(browser.as_str()));
            snapshot.fresh_until = snapshot.fresh_until.min(self.deadline(&self.get(browser, now).await?));
        }
        let caller = &mut snapshot.caller;
        (caller.authenticated_at, caller.assurance) =
            (Some(session.authenticated_at()), session.assurance.clone().unwrap_or_default());
        caller.owes_second_factor = self.config.second_factor.is_owed_by(caller);
        self.admit_grant(grant, caller, counts_age.then_some(now))
            .map_err(|no| Refusal { cause: no.cause, ..Reason::AuthInvalid.says(no.detail) })?;
        snapshot.versions.push(self.config.oauth.version_of(&grant.client, grant.is_listed));
        caller.method = AuthMethod::OAuth;
        session.limits().apply(caller);
        Ok(snapshot)
    }

    /// For an ID token of our own that has been verified as a bearer JWT. It is good only while its grant is.
    pub async fn hold_to_grant(
        self: &Arc<Self>,
        id_token: &UnverifiedJwt<'_>,
        snapshot: &mut CallerSnapshot,
        now: Time,
    ) -> Result<(), Refusal> {
        let sid = id_token.unverified_claims().get("sid").and_then(|sid| SessionId::parse(sid.as_str()?));
        let (session, stamps) = self.verify(&sid.ok_or_else(ended)?, now).await?;
        let grant = self.check_grant(&session, false, now).await?;
        snapshot.stamps.extend(stamps.into_iter().chain(grant.stamps));
        snapshot.fresh_until = snapshot.fresh_until.min(grant.fresh_until);
        snapshot.versions.extend(grant.versions);
        Ok(())
    }

    /// A client's `max_age` is about signing in to it, and so does not count here. A route's does, for a renewal.
    fn admit_grant(&self, grant: &AppGrant, user: &Caller, age_at: Option<Time>) -> Result<(), Refusal> {
        match self.config.oauth.client(&grant.client).filter(|_| grant.is_listed) {
            Some(client) => match grant.resource.as_ref().filter(|resource| !resource.is_mcp()) {
                // Each of its routes judges the user at each use.
                Some(api) => return client.admit_for(api, user),
                None => client.rules.admit(user, None)?,
            },
            None if self.config.oauth.is_open && !grant.is_listed => {
                crate::policy::Route::default().admit(user, None)?
            }
            None => return Err(Reason::AuthInvalid.says("This app is no longer allowed here.")),
        }
        let Some(resource) = grant.resource.as_ref().filter(|_| age_at.is_some()) else { return Ok(()) };
        let mut outcomes = self.config.routes_of(resource).map(|route| route.admit(user, age_at));
        let first = outcomes.next().unwrap_or_else(|| Err(Refusal::other_audience()));
        outcomes.fold(first, Result::or)
    }

    /// Oldest first. One that has ended with its browser's session is left out.
    pub async fn grants_of(&self, user: &UserKey) -> Result<Vec<(SessionId, Session)>, Refusal> {
        let all = self.stored(&BY_USER, user.as_str()).await?;
        let (mut grants, others): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|(_, session)| session.holder.grant().is_some());
        let has_browser = |session: &Session| others.iter().any(|(id, _)| session.holder.browser() == Some(id));
        grants.retain(|(_, session)| !session.holder.kind().ends_with_its_source() || has_browser(session));
        self.keep_good(grants).await
    }

    pub(super) async fn limit_grants(&self, user: &UserKey, now: Time) -> Result<(), Refusal> {
        let mut grants = self.grants_of(user).await?;
        let surplus = grants.len().saturating_sub(MAX_GRANTS);
        if surplus > 0 {
            let all = grants.clone();
            grants.sort_by_cached_key(|(_, one)| {
                Reverse(all.iter().filter(|(_, other)| one.is_for_same_app(other)).count())
            });
        }
        grants.truncate(surplus);
        self.end_with_reason(&grants, "the user has too many apps signed in", now).await
    }

    pub(super) async fn grants_from(
        &self,
        browsers: &HashSet<SessionId>,
        user: &UserKey,
    ) -> Result<Vec<(SessionId, Session)>, Refusal> {
        if !self.config.oauth.is_on || browsers.is_empty() {
            return Ok(Vec::new());
        }
        let mut all = self.stored(&BY_USER, user.as_str()).await?;
        all.retain(|(_, session)| matches!(&session.holder, Holder::App { browser, .. } if browsers.contains(browser)));
        Ok(all)
    }

    /// From a browser's session to the one that replaces it.
    /// They stay where they are if `to` has ended.
    pub(super) async fn move_apps(
        &self,
        user: &UserKey,
        from: &SessionId,
        to: &SessionId,
        now: Time,
    ) -> Result<(), Refusal> {
        let grants = self.grants_from(&[from.clone()].into(), user).await?;
        if grants.is_empty() || self.find(to, now).await?.is_none() {
            return Ok(());
        }
        for (id, _) in grants {
            self.records.update(id.as_str(), |grant: &mut Session| grant.move_to(to)).await?;
        }
        Ok(())
    }
}
