//! Which buttons a user's or a service account's page has. Each action is tried out, so the rules that decide are its own.

use super::forms::set_disabled;
use crate::identity::actions::Triable;
use crate::identity::actions::factors::ResetFactors;
use crate::identity::actions::service_accounts::{AddSecret, CreateServiceToken, RemoveSecret, RevokeServiceToken};
use crate::identity::actions::sessions::EndAllSessions;
use crate::identity::actions::tokens::{CreateToken, RevokeAllTokens};
use crate::identity::actions::users::{AmendUser, DeleteUser, EditUser, ResetAsCompromised, SendPasswordLink};
use crate::identity::authority::{NewToken, UserChange};
use crate::platform::base::refusal::{Input, Reason};
use crate::portal::Call;
use crate::portal::pages::console::Offers;
use crate::portal::pages::views::{ServiceAccountView, TokenList, UserView};

struct Trials<'a> {
    call: &'a Call,
    offers: Offers,
}

impl<'a> Trials<'a> {
    /// With what users and service accounts have in common.
    async fn start(call: &'a Call, id: &str, is_disabled: bool) -> Self {
        let mut trials = Self { call, offers: Offers::default() };
        trials.add("revoke-tokens", RevokeAllTokens(id.into())).await;
        if let Err(refusal) = call.try_out(EditUser { id: id.into(), change: UserChange::default() }).await {
            trials.offers.obstacle = Some(match refusal.input {
                Some(Input::Roles) => {
                    "You cannot edit this account, because it has a role that you do not have.".into()
                }
                _ => refusal.detail.into_owned(),
            });
            return trials;
        }
        trials.offers.forms.push("edit-user");
        match call.try_out(set_disabled(id.into(), !is_disabled)).await {
            Ok(()) => trials.offers.forms.push(if is_disabled { "enable-user" } else { "disable-user" }),
            Err(refusal) => trials.offers.is_last_admin = refusal.reason == Reason::Conflict,
        }
        trials.add("delete-user", DeleteUser(id.into())).await;
        trials
    }

    async fn add(&mut self, form: &'static str, action: impl Triable) {
        if self.call.try_out(action).await.is_ok() {
            self.offers.forms.push(form);
        }
    }
}

pub async fn for_user(call: &Call, user: &UserView) -> Offers {
    let id = || user.id.clone();
    let mut trials = Trials::start(call, &user.id, user.disabled).await;
    trials.add("end-sessions", EndAllSessions(id())).await;
    // These would meet the same obstacle, and each would wait anew for a provider that is down.
    if trials.offers.obstacle.is_none() {
        trials.add("reset-user", SendPasswordLink(id())).await;
        if user.provider.is_none() && !user.email_verified {
            let change = UserChange { email_verified: Some(true), ..UserChange::default() };
            trials.add("verify-email", EditUser { id: id(), change }).await;
        }
        trials.add("reset-factors", ResetFactors(id())).await;
        trials.add("reset-compromised", ResetAsCompromised(id())).await;
    }
    trials.offers
}

pub async fn for_service_account(call: &Call, account: &ServiceAccountView, list: &TokenList) -> Offers {
    let name = || account.name.clone();
    let mut trials = Trials::start(call, &account.id, account.disabled).await;
    let new = NewToken { name: String::new(), scopes: Vec::new(), expires_at: None };
    let token = CreateToken { new, message: Default::default() };
    trials.add("create-service-token", CreateServiceToken(name(), token)).await;
    trials.add("add-secret", AddSecret { account: name(), name: String::new() }).await;
    if let Some(secret) = account.secrets.first() {
        trials.add("remove-secret", RemoveSecret { account: name(), id: secret.id.clone() }).await;
    }
    if let Some(token) = list.tokens.first() {
        trials.add("revoke-service-token", RevokeServiceToken { account: name(), id: token.id.clone() }).await;
    }
    trials.offers
}

/// Of the roles that the reader can give to others, those that they can give themselves, or give up.
pub async fn own_roles(call: &Call, me: &UserView, givable: Vec<String>) -> Vec<String> {
    let mut roles = Vec::new();
    for role in givable {
        let (take, give) = [role.clone()].into_iter().partition(|role| me.assigned_roles.contains(role));
        let edit = EditUser { id: me.id.clone(), change: UserChange::default() };
        if call.try_out(AmendUser { edit, give, take }).await.is_ok() {
            roles.push(role);
        }
    }
    roles
}
