//! The only way to make a credential with another. It runs every guard, and what it makes is never the stronger.

use std::sync::Arc;

use async_trait::async_trait;

use super::kind::{NeedsFactor, Tie};
use super::{Account, CredentialId, Hop, Kind, Limits, Lineage, Power, Provenance, Standing, UserKey, Withdrawals};
use crate::config::Settings;
use crate::config::parser::Period;
use crate::platform::base::refusal::{Input, Reason, Refusal, Requirement};
use crate::platform::base::time::Time;
use crate::policy::{ADMIN, Assurance, Caller, Delegation, MANAGE_USERS, Scope};

/// How many credentials may come one of another.
const MAX_GENERATIONS: usize = 10_000;

#[async_trait]
pub trait SecondFactorLookup: Send + Sync {
    async fn has_second_factor(&self, user: &UserKey) -> Result<bool, Refusal>;
}

/// A credential that has been verified, and who it speaks for.
pub struct Maker {
    pub provenance: Provenance,
    pub caller: Caller,
}

impl Maker {
    /// For making something for its own account, where no role counts.
    pub fn for_itself(provenance: Provenance) -> Self {
        Self { caller: Caller { assurance: provenance.limits.proof.clone(), ..Caller::default() }, provenance }
    }
}

/// An account that something is made for, by someone who manages it.
pub struct Recipient {
    pub account: Account,
    /// All that it has, or is about to have.
    pub roles: Vec<String>,
    pub is_service_account: bool,
}

/// What is left out is as the maker's.
pub struct Wanted {
    pub kind: Kind,
    pub recipient: Option<Recipient>,
    pub scopes: Option<Vec<Scope>>,
    pub until: Option<Time>,
    pub delegation: Option<Delegation>,
    /// Whether the request was signed, which shows that its sender has the maker's signing secret too.
    pub is_signed: bool,
}

impl Wanted {
    pub fn new(kind: Kind) -> Self {
        Self { kind, recipient: None, scopes: None, until: None, delegation: None, is_signed: false }
    }

    pub fn for_other(kind: Kind, recipient: Recipient) -> Self {
        Self { recipient: Some(recipient), ..Self::new(kind) }
    }
}

/// Only [`Minter::mint`] makes one, and each kind's record is made from one.
pub struct Minted(Provenance);

impl Minted {
    pub fn provenance(&self) -> &Provenance {
        &self.0
    }

    pub fn into_provenance(self) -> Provenance {
        self.0
    }
}

pub struct Minter {
    pub config: Arc<Settings>,
    pub withdrawals: Arc<Withdrawals>,
    /// `None` where users can have none.
    pub factors: Option<Arc<dyn SecondFactorLookup>>,
}

impl Minter {
    /// A withdrawal of the maker that comes while this runs holds for the new credential too, by its lineage.
    pub async fn mint(&self, maker: &Maker, wanted: Wanted, now: Time) -> Result<Minted, Refusal> {
        let source = &maker.provenance;
        if !source.kind.rules().may_make.contains(&wanted.kind) {
            return Err(may_not(source.kind));
        }
        let is_for_service = wanted.recipient.as_ref().is_some_and(|recipient| recipient.is_service_account);
        let roles = wanted.recipient.as_ref().map_or(&[][..], |recipient| &recipient.roles);
        let standing = self.guard(maker, roles, is_for_service).await?;
        let limits = self.narrow(maker, &wanted, now)?;
        let sources = sources_of(source, wanted.kind, standing.seen)?;
        let account = wanted.recipient.map_or_else(|| source.account.clone(), |recipient| recipient.account);
        let seen = match account.user == source.account.user {
            true => standing.seen,
            false => self.withdrawals.of_account(&account.user).await?.latest(),
        };
        let lineage = Lineage { seen, sources, pauses: standing.pauses };
        Ok(Minted(Provenance { kind: wanted.kind, id: None, account, lineage, limits }))
    }

    /// Giving power passes the same guards as making a credential. `roles` are those of the account that gets it.
    pub async fn give(&self, maker: &Maker, power: Power, roles: &[String]) -> Result<(), Refusal> {
        if !maker.provenance.kind.rules().may_give.contains(&power) {
            return Err(may_not(maker.provenance.kind));
        }
        self.guard(maker, roles, power == Power::FactorReset).await.map(drop)
    }

    async fn guard(&self, maker: &Maker, roles: &[String], is_admin_right: bool) -> Result<Standing, Refusal> {
        let source = &maker.provenance;
        maker.caller.may_give(roles, &self.config.roles)?;
        let manages_users = || self.config.roles.permissions(roles).iter().any(|it| it.allows(MANAGE_USERS, false));
        let needs_factor = match source.kind.rules().needs_factor {
            NeedsFactor::Always => true,
            NeedsFactor::ToGiveAdminRights => is_admin_right || manages_users(),
            NeedsFactor::Never => false,
        };
        if let Some(factors) =
            self.factors.as_ref().filter(|_| needs_factor && !source.limits.proof.has_second_factor())
            && factors.has_second_factor(&source.account.user).await?
        {
            maker.caller.meet_requirement(Some(Requirement::SecondFactor))?;
        }
        let standing = self.withdrawals.check(source).await?;
        match standing.is_good() {
            true => Ok(standing),
            false => Err(Reason::AuthInvalid.says("This credential has just been withdrawn.")),
        }
    }

    fn narrow(&self, maker: &Maker, wanted: &Wanted, now: Time) -> Result<Limits, Refusal> {
        let held = &maker.provenance.limits;
        if let Some(earlier) = &held.delegation
            && !wanted.delegation.as_ref().is_some_and(|next| next.follows(earlier))
        {
            return Err(Refusal::other_audience());
        }
        let is_held = |wanted: &Scope| held.scopes.as_ref().is_none_or(|all| all.iter().any(|it| it.covers(wanted)));
        if let Some(wider) = wanted.scopes.iter().flatten().find(|wanted| !is_held(wanted)) {
            let detail = format!("This token cannot create one with the wider scope {wider}.");
            return Err(Reason::InsufficientScope.says(detail));
        }
        let is_own = wanted.recipient.as_ref().is_none_or(|to| to.account.user == maker.provenance.account.user);
        let keeps_proof = is_own && (wanted.kind != Kind::Token || held.proof.has_second_factor());
        Ok(Limits {
            scopes: wanted.scopes.clone().or_else(|| held.scopes.clone()),
            until: self.end_of(held, wanted, now)?,
            roles: if is_own { held.roles.clone() } else { self.givable_roles(&maker.caller) },
            proof: if keeps_proof { held.proof.clone() } else { Assurance::default() },
            signing: held.signing.clone().filter(|_| !wanted.is_signed),
            delegation: wanted.delegation.clone(),
        })
    }

    fn end_of(&self, held: &Limits, wanted: &Wanted, now: Time) -> Result<Option<Time>, Refusal> {
        let longest = self.config.max_token_lifetime.filter(|_| wanted.kind == Kind::Token);
        if let Some(life) = longest.filter(|life| wanted.until.is_some_and(|end| end > now + *life)) {
            let detail = format!("A token can last {} at most here. Shorten `expires_in`.", Period(life));
            return Err(Reason::BadRequest.says(detail).about(Input::Lifetime));
        }
        match held.until {
            Some(end) if end <= now => {
                Err(Reason::Forbidden
                    .says("This token's expiry is not known, so it cannot create another. Use a session."))
            }
            Some(end) if wanted.until.is_some_and(|wanted| wanted > end) => Err(Reason::Forbidden
                .says(format!("This token expires at {end}, and cannot create one that lives longer."))),
            end => Ok(wanted.until.or(end).or(longest.map(|life| now + life))),
        }
    }

    /// `None` for someone who can give every role.
    fn givable_roles(&self, maker: &Caller) -> Option<Vec<String>> {
        let roles = &self.config.roles;
        let may_give = |role: &&str| maker.may_give(&[(*role).into()], roles).is_ok();
        (!may_give(&ADMIN)).then(|| roles.names().filter(may_give).map(Into::into).collect())
    }
}

fn sources_of(source: &Provenance, kind: Kind, seen: Time) -> Result<Vec<Hop>, Refusal> {
    if kind.rules().tie == Tie::ResetOfToken && source.id.as_ref().and_then(CredentialId::as_token).is_none() {
        return Ok(Vec::new());
    }
    if kind.rules().tie == Tie::Lifelong {
        return Ok(Lineage::of(&source.account.user, source.id.clone(), seen).sources);
    }
    if source.lineage.all().count() >= MAX_GENERATIONS {
        let detail = format!("This token comes of {MAX_GENERATIONS} others, which is the most. Use a session.");
        return Err(Reason::Conflict.says(detail));
    }
    let mut sources = source.lineage.sources.clone();
    let mut nearest = Hop { user: source.account.user.clone(), seen, credentials: source.id.iter().cloned().collect() };
    if sources.first().is_some_and(|hop| hop.user == nearest.user) {
        nearest.credentials.extend(sources.remove(0).credentials);
    }
    sources.insert(0, nearest);
    Ok(sources)
}

fn may_not(kind: Kind) -> Refusal {
    Reason::Forbidden.says(match kind {
        Kind::ServiceToken => {
            "This token ends with its client secret, so it cannot create a token, secret or link that lasts. \
             Use one of the service account's own tokens."
        }
        _ => "This needs a browser that is signed in.",
    })
}
