//! The steps that write what only the built-in authority keeps.

use serde::{Deserialize, Serialize};

use super::{Change, Changes, Step};
use crate::identity::authority::Builtin;
use crate::identity::authority::builtin::factors::FactorChange;
use crate::identity::authority::builtin::service_accounts::NewSecret;
use crate::identity::authority::builtin::tokens::NewToken;
use crate::identity::authority::builtin::users::{Edit, NewPassword, Revision, User};
use crate::identity::credentials::{Reach, UserKey};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::mail::Email;
use crate::platform::store::{Owner, Spent};

#[derive(Serialize, Deserialize)]
pub enum BuiltinStep {
    /// All of them, or none.
    CreateUsers(Vec<User>),
    CreateFirstAdmin(Box<User>),
    CreateServiceAccount(Box<User>),
    CreateUserIfAbsent(Box<User>),
    EditUser(Edit),
    ReviseUser(Box<Revision>),
    EraseUser(Box<User>),
    SetPassword(NewPassword),
    VoidPassword {
        user: UserKey,
        epoch: u32,
    },
    ChangeFactors(UserKey, FactorChange),
    MailFactorNotice {
        user: UserKey,
        what: String,
    },
    StoreToken(Box<NewToken>),
    SetTokenActive {
        id: String,
        active: bool,
    },
    StoreSecret(Box<NewSecret>),
}

impl From<BuiltinStep> for Step {
    fn from(step: BuiltinStep) -> Self {
        Self::Builtin(step)
    }
}

impl Changes {
    pub(super) async fn take_builtin(
        &self,
        builtin: &Builtin,
        step: &BuiltinStep,
        of: &Change,
        mark: &str,
        now: Time,
    ) -> Result<(), Refusal> {
        match step {
            BuiltinStep::CreateUsers(users) => builtin.users.insert_all(users, mark).await,
            BuiltinStep::CreateFirstAdmin(user) => builtin.users.insert_first_admin(user, mark, now).await,
            BuiltinStep::CreateServiceAccount(user) => builtin.services.insert(user, mark).await,
            BuiltinStep::CreateUserIfAbsent(user) => builtin.users.create_once(user, mark).await.map(drop),
            BuiltinStep::EditUser(edit) => builtin.users.edit(edit, mark, now).await,
            BuiltinStep::ReviseUser(revision) => builtin.users.make_revision(revision, mark, of.is_resumed).await,
            BuiltinStep::EraseUser(user) => self.erase(builtin, user, mark, now).await,
            BuiltinStep::SetPassword(new) => builtin.users.set_password(new, mark, now).await,
            BuiltinStep::VoidPassword { user, epoch } => builtin.users.void_password(user, *epoch, mark, now).await,
            BuiltinStep::ChangeFactors(user, what) => builtin.factors.change(user, what, mark).await,
            BuiltinStep::MailFactorNotice { user, what } => {
                let user = builtin.users.user(user).await?;
                let id = user.id(&self.config);
                let notice = Email::FactorsChanged { username: user.identity.username().unwrap_or(&id), what };
                if let Some(email) = user.identity.email()
                    && self.records.create(&keys::fingerprint(&[mark]), &Spent(self.waits_until(of))).await?
                {
                    self.mailer.post(email, &notice);
                }
                Ok(())
            }
            BuiltinStep::StoreToken(new) => builtin.tokens.store(new, now).await,
            BuiltinStep::SetTokenActive { id, active } => builtin.tokens.set_active(id, *active, mark).await,
            BuiltinStep::StoreSecret(new) => builtin.services.store_secret(new, now).await,
        }
    }

    /// Each token leaves its owner's name, so that what came of it can still be revoked.
    async fn erase(&self, builtin: &Builtin, user: &User, change: &str, now: Time) -> Result<(), Refusal> {
        let key = user.key();
        for judged in builtin.tokens.stored_for(&key).await? {
            self.authority.withdrawals.record(&judged.token.withdrawal(Reach::Nothing), change, now).await?;
            builtin.tokens.remove(&judged.token, Reach::Nothing, now).await?;
        }
        for judged in builtin.services.stored_secrets(&key).await? {
            builtin.services.remove_secret(&key, &judged.secret.id).await?;
        }
        for kind in self.kinds.iter().filter(|kind| kind.owner == Owner::User).collect::<Vec<_>>() {
            self.records.erase(kind, key.as_str()).await?;
        }
        if user.is_service_account() {
            builtin.services.unlist(&key).await;
        }
        builtin.users.erase(user, now).await
    }
}
