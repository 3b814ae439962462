//! What each change takes away. A withdrawal names every credential that it concerns, even one that the store does not
//! have at the moment, since a restore may bring that back.

use super::{Credential, Model, Must, kinds};
use crate::model::events::{Change, Which};
use crate::model::{Kind, Role, User};

impl Model {
    /// Finds the credential that a change names. `None` if there is nothing to change.
    pub fn aim(&self, change: Change) -> Option<Change<usize>> {
        let has_living_line = |at: usize| {
            let is_living = |own: usize| self.is_held(own);
            self.credentials[at].kind == Kind::Token && self.with_descendants(&[at]).into_iter().any(is_living)
        };
        let token = |which: Which| self.pick(which, |kind| kind == Kind::Token);
        let account = |user: User| Some(user).filter(|user| !self.account(*user).is_deleted);
        Some(match change {
            Change::EndSession(which) => {
                Change::EndSession(self.pick(which, |kind| matches!(kind, Kind::Cookie | Kind::Pair | Kind::Terminal))?)
            }
            Change::Revoke(which) => Change::Revoke(token(which)?),
            Change::RevokeWithDescendants(which) => {
                Change::RevokeWithDescendants(self.pick_where(which, has_living_line)?)
            }
            Change::Deactivate(which) => Change::Deactivate(token(which)?),
            Change::DeactivateWithDescendants(which) => Change::DeactivateWithDescendants(token(which)?),
            Change::Activate(which) => Change::Activate(self.pick_where(which, |at| !self.is_active(at))?),
            Change::RemoveSecret(which) => Change::RemoveSecret(self.pick(which, |kind| kind == Kind::ClientSecret)?),
            Change::EndSessions(user) => Change::EndSessions(account(user)?),
            Change::RevokeTokens(user) => Change::RevokeTokens(account(user)?),
            Change::ResetFactors(user) => Change::ResetFactors(account(user)?),
            Change::ResetCompromised(user) => Change::ResetCompromised(account(user)?),
            Change::SetRole(user, role) => Change::SetRole(account(user)?, role),
            Change::Disable(user) => Change::Disable(account(user)?),
            Change::Enable(user) => Change::Enable(account(user)?),
            Change::Delete(user) => Change::Delete(account(user)?),
            Change::CreateAdmin => Change::CreateAdmin,
            Change::ImportUsers => Change::ImportUsers,
        })
    }

    /// Whether Doorward must find what the change names.
    pub fn finds(&self, change: Change<usize>) -> Must {
        match change {
            // A session ends by itself when its provider refuses it.
            Change::EndSession(at) if self.is_held(at) && self.must(at) != Must::BeIn => Must::Either,
            Change::EndSession(at)
            | Change::Revoke(at)
            | Change::Deactivate(at)
            | Change::DeactivateWithDescendants(at)
            | Change::Activate(at)
            | Change::RemoveSecret(at) => self.is_listed(at),
            _ => Must::BeIn,
        }
    }

    /// Whether the change alters something that the audit trail must show.
    pub fn is_audited(&self, change: Change<usize>) -> bool {
        let is_listed = |at: usize| self.is_listed(at) == Must::BeIn;
        match change {
            Change::EndSession(at) => self.must(at) == Must::BeIn,
            Change::Revoke(at) | Change::RevokeWithDescendants(at) | Change::RemoveSecret(at) => is_listed(at),
            Change::Deactivate(at) | Change::DeactivateWithDescendants(at) => is_listed(at) && self.is_active(at),
            Change::Activate(at) => is_listed(at) && !self.is_active(at),
            Change::RevokeTokens(user) => self.tokens_of(user).into_iter().any(is_listed),
            Change::ResetFactors(user) => self.account(user).factor.is_some(),
            Change::SetRole(user, role) => self.account(user).role != role,
            Change::Disable(user) => !self.account(user).is_disabled,
            Change::Enable(user) => self.account(user).is_disabled,
            Change::EndSessions(_) | Change::ResetCompromised(_) | Change::Delete(_) => true,
            Change::CreateAdmin | Change::ImportUsers => true,
        }
    }

    pub fn change(&mut self, change: Change<usize>) {
        match change {
            Change::EndSession(at) | Change::Revoke(at) | Change::RemoveSecret(at) => self.withdraw(at),
            Change::RevokeWithDescendants(at) => self.withdraw_with_descendants(&[at]),
            Change::Deactivate(at) => self.stored.pauses.extend([(at, self.stored.pauses.len())]),
            Change::DeactivateWithDescendants(at) => self.deactivate_with_descendants(at),
            Change::Activate(at) => self.activate(at),
            Change::EndSessions(user) => self.end_sessions(user, None),
            Change::RevokeTokens(user) => self.withdraw_with_descendants(&self.tokens_of(user)),
            Change::ResetFactors(user) => self.reset_factors(user),
            Change::ResetCompromised(user) => self.reset_compromised(user),
            Change::SetRole(user, role) => self.account_mut(user).role = role,
            Change::Disable(user) => self.disable(user),
            Change::Enable(user) => self.account_mut(user).is_disabled = false,
            Change::Delete(user) => self.delete(user),
            Change::CreateAdmin | Change::ImportUsers => {}
        }
    }

    /// One credential, with those that work only while it does.
    pub fn withdraw(&mut self, root: usize) {
        let needed =
            |at: &usize| self.credentials[*at].source.filter(|_| kinds::needs_its_source(self.credentials[*at].kind));
        let doomed = self.select(|at, _| std::iter::successors(Some(at), needed).any(|own| own == root));
        self.stored.withdrawn.extend(doomed);
    }

    /// `spared` is the session that changes the password.
    pub fn set_password(&mut self, user: User, password: usize, spared: Option<usize>) {
        self.account_mut(user).password = Some(password);
        self.end_sessions(user, spared);
        self.withdraw_where(|_, own| own.owner == user && own.kind == Kind::PasswordLink);
    }

    pub fn rotate_secret(&mut self) {
        self.withdraw_where(|_, own| own.kind == Kind::PasswordLink);
        let waiting = self.select(|_, own| own.is_waiting);
        self.stored.unsure.extend(waiting);
    }

    pub(super) fn end_sessions(&mut self, user: User, spared: Option<usize>) {
        let sessions = self
            .select(|at, own| own.owner == user && kinds::is_session(own.kind) && Some(self.session_of(at)) != spared);
        self.stored.withdrawn.extend(sessions);
    }

    fn withdraw_where(&mut self, is_doomed: impl Fn(usize, &Credential) -> bool) {
        let doomed = self.select(is_doomed);
        self.stored.withdrawn.extend(doomed);
    }

    fn tokens_of(&self, user: User) -> Vec<usize> {
        self.select(|_, own| own.owner == user && own.kind == Kind::Token)
    }

    /// This credential, the one that made it, and so on.
    pub(super) fn line(&self, at: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(at), |at| self.credentials[*at].source)
    }

    /// These credentials, and all that came of them at any depth.
    fn with_descendants(&self, roots: &[usize]) -> Vec<usize> {
        self.select(|at, _| self.line(at).any(|ancestor| roots.contains(&ancestor)))
    }

    fn withdraw_with_descendants(&mut self, roots: &[usize]) {
        let doomed = self.with_descendants(roots);
        self.stored.withdrawn.extend(doomed);
    }

    fn deactivate_with_descendants(&mut self, root: usize) {
        let number = self.stored.pauses.len();
        for at in self.with_descendants(&[root]) {
            match self.credentials[at].kind {
                Kind::Token => self.stored.pauses.insert((at, number)),
                // It is out while its source is, and may come back with it.
                Kind::Exchanged => self.stored.unsure.insert(at),
                _ => self.stored.withdrawn.insert(at),
            };
        }
    }

    fn activate(&mut self, at: usize) {
        self.stored.ended_pauses.extend(self.stored.pauses.iter().filter(|(token, _)| *token == at));
    }

    fn reset_factors(&mut self, user: User) {
        let factor = self.account_mut(user).factor.take();
        self.stored.removed_factors.extend(factor);
        self.end_sessions(user, None);
    }

    fn links_made_by(&self, user: User) -> Vec<usize> {
        let is_users = |source: usize| self.credentials[source].owner == user;
        self.select(|_, own| own.kind == Kind::PasswordLink && own.source.is_some_and(is_users))
    }

    fn reset_compromised(&mut self, user: User) {
        self.withdraw_with_descendants(&self.tokens_of(user));
        self.withdraw_where(|_, own| own.owner == user);
        self.stored.withdrawn.extend(self.links_made_by(user));
        self.reset_factors(user);
        let account = self.account_mut(user);
        account.password = None;
        account.compromises += 1;
    }

    fn disable(&mut self, user: User) {
        // The link from a reset as compromised is for a disabled account, so disabling that again leaves it.
        if !self.account(user).is_disabled {
            self.withdraw_where(|_, own| own.owner == user && kinds::ends_when_disabled(own.kind));
        }
        self.end_sessions(user, None);
        self.account_mut(user).is_disabled = true;
    }

    fn delete(&mut self, user: User) {
        self.withdraw_where(|_, own| own.owner == user && kinds::ends_when_disabled(own.kind));
        if user.has_provider() {
            self.withdraw_where(|_, own| own.owner == user);
            self.stored.unsure.extend(self.links_made_by(user));
            self.provider.may_lack_grant |= user == User::Cy;
        }
        let account = self.account_mut(user);
        account.is_deleted = true;
        account.role = Role::None;
        account.password = None;
        account.factor = None;
    }
}
