//! The model: what the store should hold, and what follows from that for each credential. It does no I/O.
//!
//! A credential is known by its place among all that were ever made.

mod accounts;
pub mod kinds;
mod making;
mod restore;
mod withdrawals;

use std::collections::BTreeSet;

use super::events::Which;
use super::{Kind, Role, User};
use accounts::{Account, AtProvider};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Must {
    BeIn,
    BeOut,
    /// The docs promise neither, as for a refresh token that a restore has wound back.
    Either,
}

impl Must {
    pub fn be_in(condition: bool) -> Self {
        if condition { Self::BeIn } else { Self::BeOut }
    }

    pub fn and(self, other: Self) -> Self {
        [Self::BeOut, Self::Either].into_iter().find(|own| [self, other].contains(own)).unwrap_or(Self::BeIn)
    }

    pub fn and_if(self, condition: bool) -> Self {
        self.and(Self::be_in(condition))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Credential {
    pub kind: Kind,
    /// For a link, the user whose password it sets.
    pub owner: User,
    /// The credential that made it. `None` after a sign-in, and for what the operator made.
    pub source: Option<usize>,
    /// It opens the API behind Doorward, and not Doorward's own.
    pub is_for_api: bool,
    /// A helpdesk made it for another account, or made what it came of. It never gives the role `admin`.
    is_limited: bool,
    /// It is a sign-in that has not given its second factor yet.
    is_waiting: bool,
}

/// All that a backup copies.
#[derive(Clone, Default)]
struct Stored {
    accounts: [Account; User::ALL.len()],
    /// Credentials that this store has had, withdrawn or not.
    known: BTreeSet<usize>,
    withdrawn: BTreeSet<usize>,
    /// Tokens that were deactivated, each with the number of that change. No restore rolls these back.
    pauses: BTreeSet<(usize, usize)>,
    /// Those of `pauses` that an activation has ended.
    ended_pauses: BTreeSet<(usize, usize)>,
    /// Credentials that rest on a second factor.
    strong: BTreeSet<usize>,
    /// Credentials that need not work, though nothing has withdrawn them.
    unsure: BTreeSet<usize>,
    /// Enrolments that were reset.
    removed_factors: BTreeSet<usize>,
}

#[derive(Default)]
pub struct Model {
    pub credentials: Vec<Credential>,
    stored: Stored,
    backup: Stored,
    provider: AtProvider,
}

impl Model {
    pub fn must(&self, at: usize) -> Must {
        let Credential { kind, owner, source, .. } = self.credentials[at];
        let account = self.account(owner);
        if kind == Kind::Ticket {
            // Each use is a sign-in with one factor, which gives a deleted user a new account.
            return Must::be_in(account.factor.is_none() && (account.is_deleted || !account.is_disabled));
        }
        let is_paused = kind == Kind::Token && account.is_paused;
        let is_good = self.is_held(at) && self.is_active(at) && account.is_usable() && !is_paused;
        let by_source = match source {
            Some(source) if kinds::needs_its_source(kind) => self.must(source),
            Some(source) if kind == Kind::PasswordLink => self.by_maker_of_link(&self.credentials[at], source),
            _ => Must::BeIn,
        };
        let by_restore = if self.stored.unsure.contains(&at) { Must::Either } else { Must::BeIn };
        self.by_provider(owner, kind).and(by_source).and(by_restore).and_if(is_good)
    }

    /// A link works while its maker could make it again, even if the credential that they used has ended.
    fn by_maker_of_link(&self, link: &Credential, source: usize) -> Must {
        let maker = self.credentials[source].owner;
        let account = self.account(maker);
        let role = self.account(link.owner).role;
        let may_manage = account.role >= role.max(Role::Helpdesk) && !(link.is_limited && role == Role::Admin);
        let is_good = account.is_usable() && !account.is_paused && may_manage;
        let by_token = match (self.is_active(source), self.is_held(source)) {
            (true, _) => Must::BeIn,
            (false, true) => Must::BeOut,
            // Its token was deactivated, and then revoked without descendants.
            (false, false) => Must::Either,
        };
        self.by_provider(maker, Kind::PasswordLink).and(by_token).and_if(is_good)
    }

    /// A bearer JWT from before the first event.
    pub fn jwt(&self, user: User) -> Must {
        let account = self.account(user);
        Must::be_in(account.is_usable() && account.compromises == 0)
    }

    /// The role that a backend must see.
    pub fn role_of(&self, at: usize) -> Role {
        let credential = &self.credentials[at];
        match self.account(credential.owner).role {
            Role::Admin if credential.is_limited => Role::None,
            role => role,
        }
    }

    /// Whether the store has it, and nothing has withdrawn it. Nothing here can take a ticket away.
    pub fn is_held(&self, at: usize) -> bool {
        let is_stored = self.stored.known.contains(&at) && !self.stored.withdrawn.contains(&at);
        is_stored || self.credentials[at].kind == Kind::Ticket
    }

    /// Whether an admin can find it by its id.
    pub fn is_listed(&self, at: usize) -> Must {
        let is_there = self.is_held(at) && !self.account(self.credentials[at].owner).is_deleted;
        let by_restore = if self.stored.unsure.contains(&at) { Must::Either } else { Must::BeIn };
        by_restore.and_if(is_there)
    }

    pub fn is_active(&self, at: usize) -> bool {
        let mut pauses = self.stored.pauses.difference(&self.stored.ended_pauses);
        !pauses.any(|(token, _)| *token == at)
    }

    pub fn is_waiting(&self, at: usize) -> bool {
        self.credentials[at].is_waiting
    }

    /// A host's cookie stands for the session of the main host. Any other credential stands for itself.
    pub fn session_of(&self, at: usize) -> usize {
        let credential = &self.credentials[at];
        credential.source.filter(|_| credential.kind == Kind::HostCookie).unwrap_or(at)
    }

    pub fn is_strong(&self, at: usize) -> bool {
        self.stored.strong.contains(&self.session_of(at))
    }

    pub fn strengthen(&mut self, at: usize) {
        self.stored.strong.insert(self.session_of(at));
    }

    /// Among the credentials of some kinds that nothing has withdrawn.
    pub fn pick(&self, which: Which, is_wanted: impl Fn(Kind) -> bool) -> Option<usize> {
        self.pick_where(which, |at| self.is_held(at) && !self.is_waiting(at) && is_wanted(self.credentials[at].kind))
    }

    /// Among all that this store has had.
    pub fn pick_where(&self, which: Which, is_wanted: impl Fn(usize) -> bool) -> Option<usize> {
        match which {
            Which::Made(at) => Some(at),
            Which::Newest(kind, owner) => self.select(|_, own| (own.kind, own.owner) == (kind, owner)).pop(),
            Which::Recent(number) => {
                let suitable: Vec<_> = self.stored.known.iter().copied().filter(|at| is_wanted(*at)).collect();
                suitable.into_iter().rev().cycle().nth(number)
            }
        }
    }

    fn select(&self, is_wanted: impl Fn(usize, &Credential) -> bool) -> Vec<usize> {
        (0..self.credentials.len()).filter(|at| is_wanted(*at, &self.credentials[*at])).collect()
    }
}
