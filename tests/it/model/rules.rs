//! The model: what the store should hold, and what follows from that for each credential. It does no I/O.

use std::collections::BTreeSet;

use super::{Role, User};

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
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Cookie,
    Terminal,
    /// With the browser's session that it ends with, unless it is offline.
    Grant(Option<usize>),
    Token {
        ancestors: Vec<usize>,
    },
}

#[derive(Clone, Debug)]
pub struct Credential {
    pub owner: User,
    pub kind: Kind,
    epoch: u32,
    /// A restore into an empty store may have given it a spent refresh token.
    is_wound_back: bool,
}

impl Credential {
    pub fn is_token(&self) -> bool {
        matches!(self.kind, Kind::Token { .. })
    }

    fn rotates(&self) -> bool {
        matches!(self.kind, Kind::Terminal | Kind::Grant(_)) || (self.kind == Kind::Cookie && self.owner == User::Cy)
    }
}

#[derive(Debug)]
pub struct Link {
    pub subject: User,
    epoch: u32,
    /// The credential that made it, and its owner's epoch. `None` for the operator, who never changes.
    maker: Option<(usize, u32)>,
}

#[derive(Clone)]
pub struct Account {
    pub role: Role,
    pub is_disabled: bool,
    /// Which of the passwords that there have been.
    pub password: Option<usize>,
    /// Which of the enrolments that there have been.
    pub factor: Option<usize>,
    epoch: u32,
    compromised_before: u32,
}

#[derive(Clone)]
struct Stored {
    accounts: [Account; 3],
    credentials: BTreeSet<usize>,
    /// Tokens that were revoked with all that came of them.
    cut: BTreeSet<usize>,
    /// Credentials that rest on a second factor.
    strong: BTreeSet<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum AtProvider {
    Known,
    Removed,
    /// Added again, or restored. Tokens may be paused until the next sign-in.
    Unsure,
}

pub struct Model {
    pub credentials: Vec<Credential>,
    pub links: Vec<Link>,
    stored: Stored,
    backup: Stored,
    provider: AtProvider,
    pub is_at_provider: bool,
    /// A restore can bring back a token whose grant is gone. Only `confirm_within` then stops it.
    may_lack_grant: bool,
}

impl Model {
    pub fn new() -> Self {
        let account = |role| Account {
            role,
            is_disabled: false,
            password: Some(0),
            factor: None,
            epoch: 0,
            compromised_before: 0,
        };
        let accounts = [Role::Helpdesk, Role::None, Role::Helpdesk].map(account);
        let stored = Stored { accounts, credentials: BTreeSet::new(), cut: BTreeSet::new(), strong: BTreeSet::new() };
        let (credentials, links, backup) = (Vec::new(), Vec::new(), stored.clone());
        Self {
            credentials,
            links,
            stored,
            backup,
            provider: AtProvider::Known,
            is_at_provider: true,
            may_lack_grant: false,
        }
    }

    pub fn account(&self, user: User) -> &Account {
        &self.stored.accounts[user as usize]
    }

    pub fn account_mut(&mut self, user: User) -> &mut Account {
        &mut self.stored.accounts[user as usize]
    }

    pub fn is_stored(&self, at: usize) -> bool {
        self.stored.credentials.contains(&at)
    }

    pub fn may_sign_in(&self, user: User) -> bool {
        let account = self.account(user);
        !account.is_disabled && if user == User::Cy { self.is_at_provider } else { account.password.is_some() }
    }

    pub fn credential(&self, at: usize) -> Must {
        let (credential, account) = (&self.credentials[at], self.account(self.credentials[at].owner));
        let is_current = credential.is_token() || credential.epoch >= account.epoch;
        let by_provider = match self.provider {
            _ if credential.owner != User::Cy => Must::BeIn,
            AtProvider::Known => Must::BeIn,
            AtProvider::Removed if credential.kind == Kind::Cookie || !self.may_lack_grant => Must::BeOut,
            _ => Must::Either,
        };
        let by_browser =
            if let Kind::Grant(Some(browser)) = credential.kind { self.credential(browser) } else { Must::BeIn };
        let by_restore = if credential.is_wound_back { Must::Either } else { Must::BeIn };
        Must::be_in(self.is_stored(at) && is_current && !account.is_disabled)
            .and(by_provider)
            .and(by_restore)
            .and(by_browser)
    }

    pub fn is_strong(&self, at: usize) -> bool {
        self.stored.strong.contains(&at)
    }

    pub fn strengthen(&mut self, at: usize) {
        self.stored.strong.insert(at);
    }

    /// The newest credential is as strong as the one that made it.
    pub fn inherit(&mut self, from: usize) {
        self.stored.strong.extend(self.is_strong(from).then_some(self.credentials.len() - 1));
    }

    /// A session from before its user's factor can neither be handed on nor change factors.
    pub fn lacks_factor(&self, at: usize) -> bool {
        !self.is_strong(at) && self.account(self.credentials[at].owner).factor.is_some()
    }

    pub fn reset_factors(&mut self, user: User) {
        self.account_mut(user).factor = None;
        self.end_sessions(user, 0);
    }

    /// A bearer JWT from before the first event.
    pub fn jwt(&self, user: User) -> Must {
        Must::be_in(!self.account(user).is_disabled && self.account(user).compromised_before == 0)
    }

    pub fn may_manage(&self, maker: User, subject: User) -> bool {
        self.account(maker).role >= self.account(subject).role.max(Role::Helpdesk)
    }

    pub fn link(&self, at: usize) -> Must {
        let (link, subject) = (&self.links[at], self.account(self.links[at].subject));
        let by_maker = link.maker.map_or(Must::BeIn, |(with, epoch)| {
            let maker = self.credentials[with].owner;
            let is_good = !self.account(maker).is_disabled
                && self.may_manage(maker, link.subject)
                && epoch >= self.account(maker).compromised_before
                && !self.stored.cut.contains(&with);
            let by_provider = match self.provider {
                _ if maker != User::Cy => Must::BeIn,
                AtProvider::Known => Must::BeIn,
                AtProvider::Removed if !self.may_lack_grant => Must::BeOut,
                _ => Must::Either,
            };
            Must::be_in(is_good).and(by_provider)
        });
        Must::be_in(link.epoch == subject.epoch && !subject.is_disabled).and(by_maker)
    }

    pub fn add(&mut self, owner: User, kind: Kind) {
        if (owner, &kind) == (User::Cy, &Kind::Cookie) {
            (self.provider, self.may_lack_grant) = (AtProvider::Known, false);
        }
        self.stored.credentials.insert(self.credentials.len());
        self.credentials.push(Credential { owner, kind, epoch: self.account(owner).epoch, is_wound_back: false });
    }

    pub fn add_token(&mut self, with: usize) {
        let ancestors = match &self.credentials[with].kind {
            Kind::Token { ancestors } => {
                ancestors.iter().copied().filter(|at| self.is_stored(*at)).chain([with]).collect()
            }
            _ => Vec::new(),
        };
        self.add(self.credentials[with].owner, Kind::Token { ancestors });
        self.inherit(with);
    }

    pub fn add_link(&mut self, subject: User, with: Option<usize>) {
        let maker = with.map(|with| (with, self.account(self.credentials[with].owner).epoch));
        self.links.push(Link { subject, epoch: self.account(subject).epoch, maker });
    }

    pub fn remove(&mut self, at: usize) {
        self.remove_where(|own_at, own| own_at == at || own.kind == Kind::Grant(Some(at)));
    }

    fn remove_where(&mut self, is_doomed: impl Fn(usize, &Credential) -> bool) -> Vec<usize> {
        self.stored.credentials.extract_if(.., |at| is_doomed(*at, &self.credentials[*at])).collect()
    }

    pub fn revoke_with_descendants(&mut self, root: usize) {
        let cut = self.remove_where(|at, own| {
            at == root || matches!(&own.kind, Kind::Token { ancestors } if ancestors.contains(&root))
        });
        self.stored.cut.extend(cut);
    }

    pub fn revoke_all(&mut self, user: User) {
        let cut = self.remove_where(|_, own| own.owner == user && own.is_token());
        self.stored.cut.extend(cut);
    }

    fn end_sessions(&mut self, user: User, epochs: u32) {
        self.account_mut(user).epoch += epochs;
        self.remove_where(|_, own| own.owner == user && !own.is_token());
    }

    pub fn disable(&mut self, user: User) {
        let was_disabled = std::mem::replace(&mut self.account_mut(user).is_disabled, true);
        self.end_sessions(user, (!was_disabled).into());
    }

    pub fn set_password(&mut self, user: User, password: usize) {
        self.account_mut(user).password = Some(password);
        self.end_sessions(user, 1);
    }

    pub fn reset_compromised(&mut self, user: User) {
        self.revoke_all(user);
        self.end_sessions(user, 2);
        let account = self.account_mut(user);
        (account.password, account.factor, account.compromised_before) = (None, None, account.epoch);
    }

    pub fn set_at_provider(&mut self, is_there: bool) {
        if std::mem::replace(&mut self.is_at_provider, is_there) == is_there {
            return;
        }
        self.provider = if is_there { AtProvider::Unsure } else { AtProvider::Removed };
        if !is_there {
            // Each is tried before the next event, and ends when the provider refuses it.
            self.remove_where(|_, own| own.owner == User::Cy && own.kind == Kind::Cookie);
        }
    }

    pub fn back_up(&mut self) {
        self.backup = self.stored.clone();
    }

    pub fn restore(&mut self, was_lost: bool, sign_out: bool) {
        let (live, mut next) = (self.stored.clone(), self.backup.clone());
        let credentials = &mut self.credentials;
        next.credentials
            .retain(|at| credentials[*at].is_token() || !(sign_out || (credentials[*at].rotates() && !was_lost)));
        if was_lost {
            next.credentials.iter().for_each(|at| credentials[*at].is_wound_back |= credentials[*at].rotates());
            self.provider = if self.is_at_provider { AtProvider::Unsure } else { AtProvider::Removed };
        } else {
            next.strong.extend(live.strong.intersection(&live.credentials));
            let was_reset = [0, 1, 2].map(|at| live.accounts[at].compromised_before > next.accounts[at].epoch);
            next.credentials.retain(|at| !(credentials[*at].is_token() && was_reset[credentials[*at].owner as usize]));
            next.credentials.extend(live.credentials);
            next.cut.extend(live.cut);
            for (restored, live) in next.accounts.iter_mut().zip(live.accounts) {
                restored.factor = live.factor;
                if live.compromised_before > restored.epoch {
                    restored.password = live.password;
                }
                (restored.epoch, restored.compromised_before) =
                    (restored.epoch.max(live.epoch), live.compromised_before);
            }
        }
        (self.stored, self.may_lack_grant) = (next, true);
    }
}
