//! What earlier releases store in place of lineages and withdrawals. It is read here into today's types, and still
//! written, so that a replica of such a release can run beside this one. No other module needs to know of it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Factors;
use super::builtin::users::SERVICE;
use crate::config::Settings;
use crate::identity::credentials::{
    Account, CredentialId, Hop, Issued, Kind, Limits, Lineage, Place, Provenance, UserKey,
};
use crate::identity::providers::ProviderState;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::{self, Sealer};
use crate::platform::store::{OnRestore, Owner, Record, Records, Spent, Stamp};
use crate::policy::{Delegation, Resource, Scope};

/// An earlier release has no use for more, since an account has at most this many tokens.
const MAX_RELATIVES: usize = 500;

/// The lineage of a session that an earlier release has made or rewritten. `browser` is the session that let it in.
pub fn session_lineage(user: &UserKey, browser: Option<CredentialId>, created_at: Time) -> Lineage {
    Lineage::of(user, browser, created_at)
}

/// When a session's user proved who they are, if its record does not say. That of a terminal is not known.
pub fn authenticated_at(browser: Option<CredentialId>, created_at: Time) -> Time {
    if browser.is_some() { Time::default() } else { created_at }
}

/// Whether a session that records no proof owes one. Release 0.1.0 asks for no second factor, even if its user has one.
pub fn owes_factor(factors: &Factors, created_at: Time) -> bool {
    factors.all.iter().any(|factor| factor.created_at <= created_at)
}

/// Release 0.1.0 neither says whether a session's grant is offline, nor keeps one for its user's tokens.
pub fn may_have_unkept_grant(state: &ProviderState) -> bool {
    state.grant.as_ref().is_some_and(|grant| grant.access.is_none())
}

/// Other accounts' tokens that a credential came of, each with its owner. The nearest is last.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Makers(Vec<(UserKey, String)>);

impl Makers {
    pub fn of(credential: &Provenance) -> Self {
        let others = credential.lineage.all().filter(|(user, _)| **user != credential.account.user);
        let tokens = others.filter_map(|(user, id)| Some((user.clone(), id.as_token()?.to_owned())));
        let mut all: Vec<_> = tokens.take(MAX_RELATIVES).collect();
        all.reverse();
        Self(all)
    }
}

/// A lineage as release 0.2.0 has it. Release 0.1.0 has none.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ancestry {
    /// The parent, and then the account's own tokens that it came of.
    ancestors: Vec<String>,
    #[serde(default)]
    makers: Makers,
}

impl Ancestry {
    pub fn of(credential: &Provenance) -> Self {
        let all = credential.lineage.all().enumerate();
        let own = all.filter(|(at, (user, _))| *at == 0 || **user == credential.account.user);
        let ancestors = own.filter_map(|(_, (_, id))| id.as_token().map(Into::into)).take(MAX_RELATIVES).collect();
        Self { ancestors, makers: Makers::of(credential) }
    }

    pub fn of_secret(makers: &Makers) -> Self {
        Self { ancestors: Vec::new(), makers: makers.clone() }
    }

    pub fn into_lineage(self, user: &UserKey, created_at: Time) -> Lineage {
        let Makers(makers) = self.makers;
        let own = self.ancestors.into_iter().filter(|id| makers.iter().all(|(_, other)| other != id));
        let all: Vec<_> = own.map(|id| (user.clone(), id)).chain(makers.iter().rev().cloned()).collect();
        let hop = |tokens: &[(UserKey, String)]| {
            let credentials = tokens.iter().map(|(_, id)| CredentialId::token(id)).collect();
            Some(Hop { user: tokens.first()?.0.clone(), seen: created_at, credentials })
        };
        let sources = all.chunk_by(|one, next| one.0 == next.0).filter_map(hop).collect();
        Lineage { seen: created_at, sources, ..Lineage::default() }
    }
}

/// The lineage of a password link that has none stored. A link says when it ends, and not when it was made.
pub fn link_lineage(maker: &UserKey, token: Option<&str>, made_at: Time) -> Lineage {
    let credentials = token.map(CredentialId::token).into_iter().collect();
    let sources = vec![Hop { user: maker.clone(), seen: made_at, credentials }];
    Lineage { seen: Time::NEVER, sources, ..Lineage::default() }
}

/// What has happened to an account that its own record does not say. Release 0.1.0 would drop new fields from that.
#[derive(Default, Serialize, Deserialize)]
pub struct History {
    /// The user's epoch after their last reset as compromised, and its time, as release 0.2.0 reads and writes them.
    pub compromised_before_epoch: u32,
    pub compromised_at: Option<Time>,
    pub deleted_at: Option<Time>,
    /// Links of release 0.1.0 name neither their maker nor their account, so a promotion or a restore voids them.
    are_old_links_void: bool,
}

impl Record for History {
    const KIND: &'static str = "user-history";
    const RESTORE: OnRestore<Self> = OnRestore::KeepLive;
    const OWNER: Owner = Owner::Installation;
}

/// No account has an empty name.
fn everyone() -> UserKey {
    UserKey::local("")
}

impl History {
    pub async fn of(records: &Records, user: &UserKey) -> Result<Self, Refusal> {
        Ok(records.get(user.as_str()).await?.unwrap_or_default())
    }

    async fn change(records: &Records, user: &UserKey, change: impl Fn(Self) -> Self) -> Result<(), Refusal> {
        records.upsert(user.as_str(), |old| change(old.unwrap_or_default())).await.map(drop)
    }

    pub async fn note_deletion(records: &Records, user: &UserKey, at: Time) -> Result<(), Refusal> {
        Self::change(records, user, |old| Self { deleted_at: Some(at), ..old }).await
    }

    /// Someone who `had_role` may have made any link that names no maker.
    pub async fn note_reset(
        records: &Records,
        user: &UserKey,
        epoch: u32,
        at: Time,
        had_role: bool,
    ) -> Result<(), Refusal> {
        let note = |old: Self| Self {
            compromised_before_epoch: old.compromised_before_epoch.max(epoch),
            compromised_at: old.compromised_at.max(Some(at)),
            ..old
        };
        Self::change(records, user, note).await?;
        if had_role { void_unnamed_links(records, &everyone()).await } else { Ok(()) }
    }
}

/// Ends this user's password links that name no maker and no account.
pub async fn void_unnamed_links(records: &Records, user: &UserKey) -> Result<(), Refusal> {
    History::change(records, user, |old| History { are_old_links_void: true, ..old }).await
}

pub async fn are_unnamed_links_void(records: &Records, user: &UserKey) -> Result<bool, Refusal> {
    Ok(History::of(records, user).await?.are_old_links_void
        || History::of(records, &everyone()).await?.are_old_links_void)
}

fn links_id(token: &str) -> String {
    keys::fingerprint(&["links of a token", token])
}

/// How release 0.2.0 marks that a token was revoked with the links that it made.
pub async fn end_links_of(records: &Records, config: &Settings, token: &str, now: Time) -> Result<(), Refusal> {
    let Some((_, settings)) = config.password_provider() else { return Ok(()) };
    let until = now + settings.invitation_lifetime.max(settings.reset_lifetime) + Duration::from_secs(120);
    records.put(&links_id(token), &Spent(until)).await
}

/// Whether release 0.2.0 has withdrawn the links that this user made at this epoch, with this token.
pub async fn has_ended_links(
    records: &Records,
    maker: &UserKey,
    epoch: u32,
    token: Option<&str>,
) -> Result<bool, Refusal> {
    let is_token_revoked = match token {
        Some(token) => records.get::<Spent>(&links_id(token)).await?.is_some(),
        None => false,
    };
    Ok(is_token_revoked || epoch < History::of(records, maker).await?.compromised_before_epoch)
}

/// Release 0.2.0 stores nothing for a service account's access token, and reads this from its text.
#[derive(Serialize, Deserialize)]
struct ServiceToken {
    name: String,
    secret: String,
    epoch: u32,
    scopes: Vec<Scope>,
    resource: Option<Resource>,
    expires_at: Time,
}

const SERVICE_TOKEN: &str = "purpose:client-credentials";

/// What follows the prefix. `name` is its account's.
pub fn service_token_text(sealer: &Sealer, name: &str, token: &Provenance) -> Result<String, Refusal> {
    let Provenance { account, lineage, limits, .. } = token;
    let token = ServiceToken {
        name: name.into(),
        secret: lineage.parent().map(CredentialId::within_place).unwrap_or_default().into(),
        epoch: account.epoch.unwrap_or_default(),
        scopes: limits.scopes.clone().unwrap_or_default(),
        resource: limits.delegation.clone().and_then(|delegation| delegation.resource),
        expires_at: limits.until.unwrap_or_default(),
    };
    sealer.seal_text(SERVICE_TOKEN, &token)
}

/// For one that has no record. Its secret is judged with it, so no withdrawal of its account need concern it.
pub fn service_token(sealer: &Sealer, text: &str, config: &Settings) -> Option<Issued> {
    let token: ServiceToken = sealer.open_text(SERVICE_TOKEN, text.strip_prefix("dws.")?)?;
    let user = UserKey::service(&token.name);
    let client = format!("{SERVICE}.{}", token.name);
    let provenance = Provenance {
        kind: Kind::ServiceToken,
        id: None,
        lineage: Lineage::of(&user, Some(CredentialId::new(Place::Secret, &token.secret)), Time::NEVER),
        account: Account { user, created_at: None, epoch: Some(token.epoch) },
        limits: Limits {
            scopes: Some(token.scopes),
            until: Some(token.expires_at),
            delegation: token.resource.map(|resource| Delegation::new(client, Some(resource))),
            ..Limits::default()
        },
    };
    Some(Issued::new(provenance, text, format!("{SERVICE}:{}", token.name), config))
}

/// How release 0.2.0 marks that an access token is revoked.
pub async fn end_issued(records: &Records, id: &CredentialId, until: Time) -> Result<(), Refusal> {
    records.put(id.within_place(), &Spent(until)).await
}

/// Also returns what the answer rests on.
pub async fn has_ended_issued(records: &Records, id: &CredentialId) -> Result<(bool, Stamp), Refusal> {
    let stamp = records.stamp::<Spent>(id.within_place());
    Ok((records.get::<Spent>(id.within_place()).await?.is_some(), stamp))
}

/// Whether a reset by release 0.2.0 has ended a token or a secret. That release only deleted their records, so this is
/// asked of those that a restore brings back.
pub async fn was_reset_since(records: &Records, credential: &Provenance, created_at: Time) -> Result<bool, Refusal> {
    let makers = credential.lineage.sources.iter().map(|hop| &hop.user);
    for user in makers.chain([&credential.account.user]).collect::<Vec<_>>() {
        if History::of(records, user).await?.compromised_at.is_some_and(|at| created_at <= at) {
            return Ok(true);
        }
    }
    Ok(false)
}
