//! Which forms ask before they act, and what they ask. It is decided when the form is sent, since its page may be old.

use super::forms::{amendment, role_changes, set_disabled};
use super::service_accounts;
use crate::identity::actions::factors::ResetFactors;
use crate::identity::actions::sessions::EndAllSessions;
use crate::identity::actions::tokens::RevokeAllTokens;
use crate::identity::authority::User;
use crate::platform::base::refusal::Refusal;
use crate::portal::pages::Fields;
use crate::portal::pages::console::Question;
use crate::portal::{Call, Services};

/// A form that will be refused gets no question: sending it on gives the reason.
pub async fn about(
    call: &Call,
    services: &Services,
    form: &Fields,
    user: Option<&User>,
) -> Result<Option<Question>, Refusal> {
    match Box::pin(find(call, services, form, user)).await {
        Err(refusal) if !refusal.is_fault() => Ok(None),
        found => found,
    }
}

fn ask(title: impl Into<String>, text: &str, button: &'static str) -> Option<Question> {
    Some(Question { title: title.into(), text: text.into(), button })
}

async fn find(
    call: &Call,
    services: &Services,
    form: &Fields,
    user: Option<&User>,
) -> Result<Option<Question>, Refusal> {
    let id = form.text("id");
    let is_own = call.caller_name() == Some(id);
    let name = user.and_then(|user| user.identity.username()).unwrap_or(id);
    let whose = if is_own { "your".into() } else { format!("of {name}’s") };
    Ok(match form.kind() {
        "remove-factor" => last_factor(call, services, id).await?,
        "remove-secret" => last_secret(call, services, id).await?,
        "edit-user" if is_own => call.try_out(amendment(form)).await.map(|()| own_roles(form))?,
        "disable-user" if is_own => {
            call.try_out(set_disabled(id.into(), true)).await?;
            let text = "You will be signed out at once, and only another admin can let you in again.";
            ask("Disable your own account?", text, "Disable my account")
        }
        "revoke-tokens" => {
            call.try_out(RevokeAllTokens(id.into())).await?;
            let text = match user.is_some_and(User::is_service_account) {
                true => {
                    "This cannot be undone. Its client secrets, and the access tokens that they get, go on working."
                }
                false => "Every script that uses one stops working. This cannot be undone.",
            };
            ask(format!("Revoke all {whose} tokens?"), text, "Revoke all tokens")
        }
        "end-sessions" => {
            call.try_out(EndAllSessions(id.into())).await?;
            let title = format!("End all {whose} sessions?");
            ask(title, "Every browser, terminal and agent must then sign in again.", "End all sessions")
        }
        "reset-factors" => {
            call.try_out(ResetFactors(id.into())).await?;
            let title = format!("Remove all {whose} second factors?");
            let text = "The recovery codes go too, and the account’s sessions end. This cannot be undone.";
            ask(title, text, "Reset second factors")
        }
        _ => None,
    })
}

async fn last_factor(call: &Call, services: &Services, id: &str) -> Result<Option<Question>, Refusal> {
    let account = call.account("account:write").await?;
    let factors = services.authority.factors(&account.user).await?;
    let is_last = matches!(factors.all.as_slice(), [only] if only.id == id);
    if !is_last || call.config.second_factor.is_required_of(&account.who.caller) {
        return Ok(None);
    }
    let text = "You will no longer be asked for one when you sign in, and your recovery codes will stop working.";
    Ok(ask("Remove your last second factor?", text, "Remove the factor"))
}

async fn last_secret(call: &Call, services: &Services, id: &str) -> Result<Option<Question>, Refusal> {
    let accounts = &services.authority.builtin()?.services;
    let account = service_accounts::view(call, accounts, &call.query("name").unwrap_or_default()).await?;
    if !matches!(account.secrets.as_slice(), [only] if only.id == id) {
        return Ok(None);
    }
    let text =
        "Its access tokens end at once, and it can get no new one until you add a secret. This cannot be undone.";
    Ok(ask(format!("Remove the last secret of {}?", account.name), text, "Remove the secret"))
}

fn own_roles(form: &Fields) -> Option<Question> {
    let (_, taken) = role_changes(form)?;
    let noun = match taken.len() {
        0 => return None,
        1 => "role",
        _ => "roles",
    };
    let title = format!("Give up your own {noun} {}?", taken.join(", "));
    ask(title, "This takes effect at once, and you may need another admin to undo it.", "Save")
}
