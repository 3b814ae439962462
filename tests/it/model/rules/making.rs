//! Who may make what, and what the new credential takes from the one that made it.

use super::accounts::AtProvider;
use super::{Credential, Model, Must, kinds};
use crate::model::{Kind, Role, User};

const MAX_SECRETS: usize = 2;
const MAX_ACTORS: usize = 10;

impl Model {
    /// It is from before its user's second factor.
    pub fn lacks_factor(&self, at: usize) -> bool {
        !self.is_strong(at) && self.account(self.credentials[at].owner).factor.is_some()
    }

    fn may_manage(&self, with: usize, subject: User) -> bool {
        self.role_of(with) >= self.account(subject).role.max(Role::Helpdesk)
    }

    /// What holds for anything that hands access on. `gives_power` is for access that can manage users, or is a service
    /// account's: a token from before its user's factor may hand on any other.
    fn may_hand_on(&self, with: usize, gives_power: bool) -> Must {
        let kind = self.credentials[with].kind;
        let needs_factor = kinds::is_session(kind) || gives_power;
        self.must(with).and_if(kind != Kind::ServiceToken && !(needs_factor && self.lacks_factor(with)))
    }

    /// A credential for the owner of `with`.
    pub fn may_make_own(&self, with: usize) -> Must {
        self.may_hand_on(with, false)
    }

    /// Whether it can get the API an assertion. A provider's user keeps their short token pairs, which the test could
    /// lengthen only by asking the provider less often.
    pub fn can_be_exchanged(&self, at: usize) -> bool {
        let Credential { kind, owner, is_for_api, is_waiting, .. } = self.credentials[at];
        let is_short = matches!(kind, Kind::Pair | Kind::Terminal) && owner.has_provider();
        (is_for_api || kinds::opens_the_api(kind)) && self.is_held(at) && !is_waiting && !is_short
    }

    pub fn may_exchange(&self, with: usize) -> Must {
        let kind = self.credentials[with].kind;
        let actors = self.line(with).filter(|at| self.credentials[*at].kind == Kind::Exchanged).count();
        let lacks_factor = kinds::is_session(kind) && self.lacks_factor(with);
        self.must(with).and_if(kind != Kind::Ticket && !lacks_factor && actors < MAX_ACTORS)
    }

    pub fn may_make_link(&self, with: usize, subject: User) -> Must {
        let account = self.account(subject);
        self.may_hand_on(with, account.role != Role::None).and_if(self.may_manage(with, subject) && account.is_usable())
    }

    pub fn may_make_admin(&self, with: usize) -> Must {
        self.may_hand_on(with, true).and_if(self.role_of(with) == Role::Admin)
    }

    pub fn may_make_fixed_token(&self, with: usize) -> Must {
        self.may_hand_on(with, true).and_if(self.may_manage(with, User::Bot) && self.account(User::Bot).is_usable())
    }

    pub fn may_make_secret(&self, with: usize) -> Must {
        let secrets = self.select(|at, own| own.kind == Kind::ClientSecret && self.is_held(at));
        let sure = secrets.iter().filter(|at| self.is_listed(**at) == Must::BeIn).count();
        let by_room = match secrets.len() {
            ..MAX_SECRETS => Must::BeIn,
            _ if sure < MAX_SECRETS => Must::Either,
            _ => Must::BeOut,
        };
        self.may_hand_on(with, true).and(by_room).and_if(self.may_manage(with, User::Bot))
    }

    /// Adds a credential that no other made, and gives its place.
    pub fn add(&mut self, kind: Kind, owner: User) -> usize {
        if (kind, owner) == (Kind::Cookie, User::Cy) {
            self.provider = AtProvider::default();
        }
        self.push(Credential { kind, owner, source: None, is_for_api: false, is_limited: false, is_waiting: false })
    }

    pub fn add_waiting_sign_in(&mut self, owner: User) {
        self.push(Credential {
            kind: Kind::Cookie,
            owner,
            source: None,
            is_for_api: false,
            is_limited: false,
            is_waiting: true,
        });
    }

    /// It has the owner, the limit and the second factor of its source.
    pub fn add_own(&mut self, kind: Kind, with: usize) {
        let at = self.push(Credential { kind, source: Some(with), ..self.credentials[with] });
        if self.is_strong(with) {
            self.strengthen(at);
        }
    }

    pub fn add_for_api(&mut self, kind: Kind, with: usize) {
        self.add_own(kind, with);
        self.credentials.last_mut().unwrap().is_for_api = true;
    }

    /// For an account that the owner of `with` manages.
    pub fn add_for(&mut self, owner: User, kind: Kind, with: usize) {
        let maker = &self.credentials[with];
        let is_limited = if maker.owner == owner { maker.is_limited } else { self.role_of(with) != Role::Admin };
        self.push(Credential { kind, owner, source: Some(with), is_for_api: false, is_limited, is_waiting: false });
    }

    fn push(&mut self, credential: Credential) -> usize {
        let at = self.credentials.len();
        self.credentials.push(credential);
        self.stored.known.insert(at);
        at
    }
}
