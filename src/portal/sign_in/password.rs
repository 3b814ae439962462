//! Signing in with a password, changing it, and creating the first admin.

use serde::Deserialize;
use utoipa::ToSchema;

use crate::identity::actions::passwords::{ChangePassword, ReplacePassword, SetUp};
use crate::identity::authority::Authority;
use crate::identity::authority::PasskeyAnswer;
use crate::identity::authority::builtin::users::Users;
use crate::identity::sign_in::{Challenge, Proof, SignIn, Step};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::{ResponseFormat, ReturnAddress};
use crate::policy::Username;
use crate::portal::pages::{self, Form, FormError};
use crate::portal::sign_in::browser::{self as sign_in, go_on_if_signed_in, start_browser_session};
use crate::portal::sign_in::{realm, second_factor};
use crate::portal::{Answer, Call, Use, done};

#[derive(Deserialize)]
struct Submitted {
    #[serde(default)]
    username: String,
    #[serde(default)]
    password: String,
    provider: Option<String>,
    profile: Option<String>,
    /// Set when the form that replaces an expired password is sent.
    new: Option<String>,
    rd: Option<String>,
    token: Option<String>,
    /// With `credential`, a passkey's answer.
    challenge: Option<String>,
    credential: Option<String>,
}

pub async fn sign_in(call: Call, authority: Use<Authority>, sign_in: Use<SignIn>) -> Answer {
    let within_rate = call.limit_sign_ins();
    call.require_same_origin()?;
    let config = &call.config;
    let form = call.form::<Submitted>()?;
    let username = &*form.username;
    let password = &*form.password;
    let return_to = ReturnAddress::new(form.rd.as_deref(), &config.site);
    let profile = config.choose_profile(form.profile.as_deref())?;
    let passkey = form.challenge.as_deref().zip(form.credential.as_deref());
    let proof = match (&form.new, passkey) {
        (_, Some((challenge, credential))) => Proof::Passkey(PasskeyAnswer { challenge, credential }),
        (Some(new), _) => Proof::NewPassword { username, current: password, new },
        _ if username.is_empty() && password.is_empty() => Proof::Address,
        _ => Proof::Password { provider: form.provider.as_deref(), username, password },
    };
    let ask_for_new = |error| {
        let profile = profile.map_or("", |profile| &profile.name);
        Ok(Form::expired_password(config, username, &return_to, profile).again(error))
    };
    let advance = async {
        within_rate?;
        sign_in.advance(call.attempt(profile), proof, call.now).await
    };
    let step = match advance.await {
        // After an outage or too many requests, a person gets their form back.
        Err(refusal) if ResponseFormat::of(&call.headers) == ResponseFormat::Navigation => Step::Denied(refusal),
        step => step?,
    };
    let remember = |response| realm::remember(&call, form.provider.as_deref(), response);
    match step {
        Step::Complete(who) => start_browser_session(&call, &sign_in, who, &return_to).await.map(remember),
        Step::Continue(Challenge::SecondFactor(rest, _)) => {
            second_factor::ask(&call, &sign_in, *rest, &return_to).await.map(remember)
        }
        Step::Continue(Challenge::NewPassword(refusal)) => ask_for_new(FormError::general(refusal)),
        Step::Denied(refusal) if form.new.is_some() => {
            let field = if refusal.reason == Reason::BadRequest { "new" } else { "password" };
            ask_for_new(FormError::at(field, refusal))
        }
        Step::Denied(refusal) | Step::Continue(Challenge::Credentials(refusal)) => {
            let mut page = sign_in::page(&call, &authority, return_to, profile).await?;
            if let Some(chosen) = &form.provider {
                page.realm.clone_from(chosen);
            }
            Ok(page.again(username, refusal))
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct PasswordChange {
    #[schema(max_length = 1024)]
    current: String,
    #[schema(min_length = 8, max_length = 1024)]
    new: String,
    /// In place of a credential, for someone whose password has expired.
    username: Option<String>,
}

/// Change one's password, which ends one's other sessions
#[utoipa::path(post, path = "/password", operation_id = "changePassword", security((), ("bearer" = []), ("cookie" = [])), request_body = PasswordChange, responses((status = 204)))]
pub async fn change(call: Call) -> Answer {
    call.require_same_origin()?;
    call.limit_sign_ins()?;
    match (call.json::<PasswordChange>(), call.credential()?) {
        (Ok(PasswordChange { current, new, username: Some(username) }), None) => {
            call.act_as_visitor(ReplacePassword(username, ChangePassword { current, new })).await?;
        }
        (given, _) => call.act_on(given.map(|given| ChangePassword { current: given.current, new: given.new })).await?,
    }
    done()
}

pub async fn setup_page(call: Call, users: Use<Users>) -> Answer {
    let token = call.query("token").unwrap_or_default();
    call.limit_sign_ins()?;
    match users.check_setup_link(&token, call.now).await {
        Ok(()) => Ok(Form::setup(&call.config, &token, "").show()),
        Err(refusal) => after_setup(&call, refusal).await,
    }
}

pub async fn setup(call: Call, users: Use<Users>, sign_in: Use<SignIn>) -> Answer {
    call.require_same_origin()?;
    let config = &call.config;
    let form = call.form::<Submitted>()?;
    let token = form.token.unwrap_or_default();
    call.limit_sign_ins()?;
    if let Err(refusal) = users.check_setup_link(&token, call.now).await {
        return after_setup(&call, refusal).await;
    }
    let username = form.username.trim().to_owned();
    let is_good_name = Username::try_from(username.clone()).is_ok();
    let error = match call.act_as_visitor(SetUp { token: token.clone(), username, password: form.password }).await {
        Ok(chosen) => {
            return sign_in::finish_link(&call, &sign_in, chosen.proof, &ReturnAddress::new(None, &config.site)).await;
        }
        Err(fault) if fault.is_fault() => return Err(fault),
        Err(refusal) if !is_good_name || refusal.reason == Reason::Conflict => FormError::at("username", refusal),
        Err(refusal) if refusal.reason == Reason::BadRequest => FormError::at("password", refusal),
        Err(refusal) => FormError::general(refusal),
    };
    Ok(Form::setup(config, &token, &form.username).again(error))
}

/// Answers a setup link that is refused.
async fn after_setup(call: &Call, refusal: Refusal) -> Answer {
    if refusal.is_fault() {
        return Err(refusal);
    }
    let site = &call.config.site;
    let onward = go_on_if_signed_in(call, &ReturnAddress::new(None, site)).await;
    onward.ok_or_else(|| refusal.with(pages::sign_in_link(site, "/")))
}
