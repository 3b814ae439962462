//! The forms of the account and admin pages: which action each runs, and what the page then says.

use super::{try_it, users};
use crate::identity::actions::factors::{RemoveFactor, ResetFactors};
use crate::identity::actions::passwords::ChangePassword;
use crate::identity::actions::service_accounts::{
    AddSecret, CreateServiceAccount, CreateServiceToken, RemoveSecret, RevokeServiceToken,
};
use crate::identity::actions::sessions::{EndAllSessions, EndSession, RevokeApp};
use crate::identity::actions::tokens::{CreateToken, RevokeAllTokens, RevokeToken, SetTokenActive};
use crate::identity::actions::users::{
    AmendUser, CreateUser, DeleteUser, EditUser, ResetAsCompromised, SendPasswordLink, WithLink,
};
use crate::identity::authority::{NewUser, ServiceAccount, User, UserChange};
use crate::identity::session::SessionId;
use crate::platform::base::refusal::{Input, Reason, Refusal};
use crate::policy::{Scope, Username};
use crate::portal::account::tokens;
use crate::portal::pages::{Fields, Outcome};
use crate::portal::{Call, Services};

fn bad(input: Input, detail: impl Into<String>) -> Refusal {
    Reason::BadRequest.says(detail.into()).about(input)
}

/// The roles that were ticked, and those that were unticked. `None` if the form does not say what its page showed.
pub fn role_changes(form: &Fields) -> Option<(Vec<String>, Vec<String>)> {
    form.get("was_roles")?;
    let before = form.words("was_roles");
    let after = form.all("roles");
    let only_in = |one: &[String], other: &[String]| one.iter().filter(|role| !other.contains(role)).cloned().collect();
    Some((only_in(&after, &before), only_in(&before, &after)))
}

/// Only what the admin has changed on the page, so that an old page undoes nothing.
pub fn amendment(form: &Fields) -> AmendUser {
    let email = form.get("email").map(str::trim).filter(|email| form.get("was_email") != Some(*email));
    let changes = role_changes(form);
    let roles = changes.is_none().then(|| form.all("roles"));
    let change = UserChange { roles, email: email.map(Into::into), ..UserChange::default() };
    let (give, take) = changes.unwrap_or_default();
    AmendUser { edit: EditUser { id: form.text("id").into(), change }, give, take }
}

pub fn set_disabled(id: String, disabled: bool) -> EditUser {
    EditUser { id, change: UserChange { disabled: Some(disabled), ..UserChange::default() } }
}

fn new_token(call: &Call, form: &Fields) -> Result<CreateToken, Refusal> {
    let scopes: Result<_, String> = form.words("scopes").into_iter().map(Scope::try_from).collect();
    let scopes = scopes.map_err(|detail| bad(Input::Scopes, detail))?;
    let expires_in = form.filled("expires_in").into();
    let token = tokens::Request { name: form.text("name").into(), scopes, expires_in }.check(call)?;
    form.get("scopes")
        .map(|_| token)
        .ok_or_else(|| bad(Input::Scopes, "Tick at least one thing that the token may do."))
}

fn new_user(form: &Fields) -> Result<CreateUser, Refusal> {
    let username = Username::try_from(form.text("username").trim().to_owned());
    let username = username.map_err(|detail| bad(Input::Username, detail))?;
    Ok(CreateUser(NewUser { username, password: None, email: form.filled("email"), roles: form.all("roles") }))
}

fn with_link(call: &Call, made: WithLink, emailed: &str) -> Outcome {
    let user = users::with_link(call, made);
    let pass_on = format!("Pass this link on to {}. It lets them choose a password, once.", user.id);
    let email = user.email.unwrap_or(user.id);
    let outcome = if user.email_failed {
        Outcome::done(format!("Sending the email to {email} failed. Doorward’s log says why. {pass_on}"))
            .needing_attention()
    } else if user.link.is_some() {
        Outcome::done(pass_on)
    } else {
        Outcome::done(format!("{emailed} {email}."))
    };
    outcome.with_secret("Link", user.link).with_warnings(user.warnings)
}

fn with_secret(call: &Call, (account, secret): (ServiceAccount, String)) -> Outcome {
    Outcome::done("Copy the secret now. It cannot be looked up later.")
        .with_secret("Client id", account.client_id())
        .with_secret("Client secret", secret)
        .with_secret("Token URL", call.config.site.url("/oauth/token"))
}

/// The form names its account by id, so the username only has to show that the admin means this one.
fn names_account(typed: &str, id: &str, user: Option<&User>) -> bool {
    let username = user.filter(|user| !user.is_service_account()).and_then(|user| user.identity.username());
    typed.trim() == id || Some(typed.trim()) == username
}

async fn reset_compromised(call: &Call, form: &Fields, id: String, user: Option<&User>) -> Result<Outcome, Refusal> {
    if !names_account(form.text("confirm_reset"), &id, user) {
        call.try_out(ResetAsCompromised(id)).await?;
        return Err(bad(Input::Confirmation, "To reset the account, type its name."));
    }
    if call.caller_name() == Some(&id) {
        let detail =
            "That would end this session before it could show you the link. Ask another admin, or use the command.";
        return Err(Reason::BadRequest.says(detail));
    }
    let WithLink { user, link, .. } = call.act(ResetAsCompromised(id.clone())).await?;
    let next = if user.disabled { " They are still disabled, so enable them when it is safe." } else { "" };
    let text = match link {
        Some(_) => format!("Their password, sessions, tokens and links are void. Pass this link on to {id}.{next}"),
        None => format!("Their sessions, tokens and links are void.{next}"),
    };
    Ok(Outcome::done(text).with_secret("Link", link))
}

async fn change_password(call: &Call, form: &Fields) -> Result<Outcome, Refusal> {
    call.limit_sign_ins()?;
    let change = ChangePassword { current: form.text("current").into(), new: form.text("new").into() };
    call.act(change).await.map_err(|refusal| match refusal.reason {
        Reason::BadRequest => refusal.about(Input::NewPassword),
        Reason::Forbidden => refusal.about(Input::CurrentPassword),
        _ => refusal,
    })?;
    Ok(Outcome::done("Your password is changed, and your other sessions have ended."))
}

/// Whether this is the session of an app that signs its users in with Doorward, and cannot be told when that ends.
async fn app_may_stay_signed_in(call: &Call, services: &Services, id: &str) -> Result<bool, Refusal> {
    let Some(id) = SessionId::parse(id) else { return Ok(false) };
    let session = services.sessions.find(&id, call.now).await?;
    let Some(grant) = session.as_ref().and_then(|session| session.holder.grant()) else { return Ok(false) };
    let signs_in = !grant.is_for_mcp() || (grant.is_listed && grant.has_scope("openid"));
    let is_told = call.config.oauth.client(&grant.client).is_some_and(|client| client.backchannel_logout.is_some());
    Ok(signs_in && !is_told)
}

async fn end_session(call: &Call, services: &Services, form: &Fields, id: String) -> Result<Outcome, Refusal> {
    let may_stay = app_may_stay_signed_in(call, services, &id).await?;
    let text = match form.kind() {
        "revoke-app" => call.act(RevokeApp(id)).await.map(|()| "The app no longer has access.")?,
        _ => call.act(EndSession(id)).await.map(|()| "The session has ended.")?,
    };
    let untold = "The app’s tokens are revoked, but Doorward cannot tell it so. Its own sign-in may go on until you \
                  sign out in the app.";
    Ok(if may_stay { Outcome::done(untold).needing_attention() } else { Outcome::done(text) })
}

/// `user` is the one whom the form's `id` names.
pub async fn submit(call: &Call, services: &Services, form: &Fields, user: Option<&User>) -> Result<Outcome, Refusal> {
    let id = form.text("id").to_owned();
    let account = call.query("name").unwrap_or_default();
    Ok(match form.kind() {
        "create-token" => try_it::new_token(call, &services.authority, call.act_on(new_token(call, form)).await?).await,
        "create-service-token" => {
            let create = new_token(call, form).map(|token| CreateServiceToken(account, token));
            try_it::new_token(call, &services.authority, call.act_on(create).await?).await
        }
        "create-user" => with_link(call, call.act_on(new_user(form)).await?, "An invitation was sent to"),
        "reset-user" => with_link(call, call.act(SendPasswordLink(id)).await?, "A link was sent to"),
        "reset-compromised" => reset_compromised(call, form, id, user).await?,
        "create-service-account" => {
            let create = CreateServiceAccount { name: form.text("name").trim().into(), roles: form.all("roles") };
            with_secret(call, call.act(create).await?)
        }
        "add-secret" => {
            with_secret(call, call.act(AddSecret { account, name: form.text("secret_name").into() }).await?)
        }
        "verify-email" => verify_email(call, id, user, form.text("shown_email")).await?,
        "change-password" => change_password(call, form).await?,
        "end-session" | "revoke-app" => end_session(call, services, form, id).await?,
        "disable-user" | "enable-user" | "delete-user" | "end-sessions" | "revoke-tokens" | "reset-factors" => {
            Outcome::done(Box::pin(submit_for_account(call, form, id, user)).await?)
        }
        _ => Outcome::done(Box::pin(submit_plain(call, form, id, account)).await?),
    })
}

async fn verify_email(call: &Call, id: String, user: Option<&User>, shown: &str) -> Result<Outcome, Refusal> {
    if user.is_some_and(|user| user.identity.email() != Some(shown)) {
        // Only someone who may edit the user learns whether a guess was right.
        call.try_out(EditUser { id, change: UserChange::default() }).await?;
        return Err(Reason::Conflict.says("The email has changed since you opened this page. Check the new one."));
    }
    let change = UserChange { email: Some(shown.into()), email_verified: Some(true), ..UserChange::default() };
    call.act(EditUser { id, change }).await?;
    Ok(Outcome::done("Apps are now told that the email is verified."))
}

/// The forms that act on a whole account. What is true afterwards depends on whether that is a person's.
async fn submit_for_account(
    call: &Call,
    form: &Fields,
    id: String,
    user: Option<&User>,
) -> Result<&'static str, Refusal> {
    let is_service = user.is_some_and(User::is_service_account);
    let say = |of_person, of_service| if is_service { of_service } else { of_person };
    const NO_SESSIONS: &str = "A service account has no sessions or second factors. Its secrets and tokens still work.";
    Ok(match form.kind() {
        "disable-user" => {
            call.act(set_disabled(id, true)).await?;
            say("The user is disabled.", "The service account is disabled, so its secrets and tokens do not work.")
        }
        "enable-user" => {
            call.act(set_disabled(id, false)).await?;
            say("The user is enabled.", "The service account is enabled.")
        }
        "delete-user" if !names_account(form.text("confirm"), &id, user) => {
            call.try_out(DeleteUser(id)).await?;
            let detail = say("To delete the user, type their name.", "To delete the service account, type its id.");
            return Err(bad(Input::Confirmation, detail));
        }
        "delete-user" => {
            call.act(DeleteUser(id)).await?;
            say("The user is deleted.", "The service account is deleted.")
        }
        "end-sessions" => {
            call.act(EndAllSessions(id)).await?;
            say("All their sessions have ended.", NO_SESSIONS)
        }
        "reset-factors" => {
            call.act(ResetFactors(id)).await?;
            say("Their second factors are removed, and their sessions have ended.", NO_SESSIONS)
        }
        _ => {
            call.act(RevokeAllTokens(id)).await?;
            let of_service = "Its fixed tokens are revoked. The client secrets that it has left, and their access \
                              tokens, still work. To stop those, remove the secrets or disable the account.";
            say("All the tokens are revoked.", of_service)
        }
    })
}

/// The other forms whose whole result is one sentence.
async fn submit_plain(call: &Call, form: &Fields, id: String, account: String) -> Result<&'static str, Refusal> {
    match form.kind() {
        "edit-user" => call.act(amendment(form)).await.map(|_| "Saved."),
        "remove-factor" => call.act(RemoveFactor(id)).await.map(|()| "The factor is removed."),
        "revoke-token" => {
            let revoked = call.act(RevokeToken { id, descendants: true }).await;
            revoked.map(|()| "The token is revoked. So is anything that was made with it.")
        }
        "deactivate-token" => {
            call.act(SetTokenActive { id, active: false, descendants: true }).await.map(|_| "The token is deactivated.")
        }
        "activate-token" => call
            .act(SetTokenActive { id, active: true, descendants: false })
            .await
            .map(|_| "The token is active again."),
        "remove-secret" => call.act(RemoveSecret { account, id }).await.map(|()| "The secret is removed."),
        "revoke-service-token" => call.act(RevokeServiceToken { account, id }).await.map(|()| "The token is revoked."),
        _ => Err(Reason::BadRequest.says("This form is not known.")),
    }
}
