//! What goes by an emailed link: a forgotten password, an invitation, a registration. Each takes a form or JSON.

use axum::response::IntoResponse;
use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;

use super::sign_in::start_browser_session;
use super::{Answer, Call, done};
use crate::audit::{Event, EventKind};
use crate::authority::{NewUser, Subject};
use crate::base::refusal::{Reason, Refusal};
use crate::mail::Email;
use crate::pages::{self, Form};
use crate::web::ReturnAddress;

fn require_mail(call: &Call) -> Result<(), Refusal> {
    call.app.authority.builtin()?.password_settings()?;
    let none = || Reason::NotFound.says("No email is sent from here. Ask an administrator for a link.");
    call.app.config.smtp.as_ref().map(drop).ok_or_else(none)
}

/// Runs what depends on whether an account exists after the answer, so that neither that nor its timing tells.
fn accept(call: &Call, work: impl Future<Output = Result<(), Refusal>> + Send + 'static, text: &str) -> Answer {
    call.app.base.background.spawn(async move {
        if let Err(refusal) = work.await {
            tracing::error!(reason = refusal.to_string(), "an email could not be prepared");
        }
    });
    Ok(if call.is_form() {
        pages::notice(&call.app.config.site, "Check your email", text)
    } else {
        StatusCode::ACCEPTED.into_response()
    })
}

/// A browser is signed in. A program signs in for itself.
async fn finish(call: &Call, subject: Subject) -> Answer {
    if call.is_form() {
        start_browser_session(call, call.sign_in(subject, None), &ReturnAddress::new(None, &call.app.config.site)).await
    } else {
        done()
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Forgotten {
    /// Give this or `email`.
    #[schema(max_length = 254)]
    username: Option<String>,
    #[schema(max_length = 254)]
    email: Option<String>,
}

pub async fn forgot_page(call: Call) -> Answer {
    require_mail(&call).map(|()| Form::forgot(&call.app.config).show(None))
}

/// Email a reset link, if there is such an account
#[utoipa::path(post, path = "/password/forgot", operation_id = "forgotPassword", security(()), request_body = Forgotten, responses((status = 202)))]
pub async fn forgot(call: Call) -> Answer {
    call.limit_sign_ins().and_then(|()| call.require_same_origin())?;
    let given = call.form_or_json::<Forgotten>()?;
    let login = given.email.or(given.username).filter(|login| login.len() <= 254);
    let login = login.ok_or_else(|| Reason::BadRequest.says("Give `username` or `email`, of at most 254 bytes."))?;
    call.app.records.store.check_live()?;
    let own = call.clone();
    let work = async move {
        let (app, audit) = (&own.app, &own.app.base.audit);
        if app.config.smtp.is_some()
            && let Some(username) = app.authority.builtin()?.mail_reset_link(login.trim(), &app.mailer, own.now).await?
        {
            audit.record(Event::new(EventKind::PasswordResetRequested).on(username).from(&own.client));
        }
        Ok(())
    };
    accept(&call, work, "If there is such an account, and it has an email, a link is on its way there.")
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ByLink {
    /// From the link.
    token: String,
    #[serde(alias = "new")]
    #[schema(min_length = 8, max_length = 1024)]
    password: String,
    /// Ignored. The form has it for password managers.
    username: Option<String>,
}

/// A link is good only while its maker is, so their provider is asked about them if that is due.
async fn confirm_maker(call: &Call, token: &str) -> Result<(), Refusal> {
    let Some(maker) = call.app.authority.builtin()?.maker_of_link(token, call.now) else { return Ok(()) };
    call.app.sessions.recheck_user(&maker).await.err().filter(Refusal::is_fault).map_or(Ok(()), Err)
}

pub async fn reset_page(call: Call) -> Answer {
    call.limit_sign_ins()?;
    let token = call.query("token").unwrap_or_default();
    confirm_maker(&call, &token).await?;
    let owner = call.app.authority.builtin()?.link_owner(&token, call.now).await;
    Ok(Form::reset(
        &call.app.config,
        &token,
        &owner.map_err(|refusal| refusal.with(pages::sign_in_link(&call.app.config.site)))?,
    )
    .show(None))
}

/// Choose a password with a link's token, which ends all of the user's sessions
#[utoipa::path(post, path = "/password/reset", operation_id = "resetPassword", security(()), request_body = ByLink, responses((status = 204)))]
pub async fn reset(call: Call) -> Answer {
    call.limit_sign_ins().and_then(|()| call.require_same_origin())?;
    let given = call.form_or_json::<ByLink>()?;
    confirm_maker(&call, &given.token).await?;
    let reset = match call
        .app
        .authority
        .builtin()?
        .reset_password(&given.token, &given.password, call.client.address, call.now)
        .await
    {
        Ok(reset) => reset,
        Err(refusal) if call.is_form() => {
            return Form::reset(&call.app.config, &given.token, &given.username.unwrap_or_default()).again(refusal);
        }
        Err(refusal) => return Err(refusal),
    };
    let kind = if reset.is_recovery { EventKind::AdminRecovered } else { EventKind::PasswordReset };
    call.app.base.audit.record(Event::new(kind).by(&reset.username).from(&call.client));
    call.app.sessions.end_for_user(&reset.subject.user, None, "the password was reset").await?;
    finish(&call, reset.subject).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Registration {
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9._+@-]{0,63}$")]
    username: String,
    #[schema(format = Email, max_length = 254)]
    email: String,
    #[schema(min_length = 8, max_length = 1024)]
    password: String,
}

pub async fn register_page(call: Call) -> Answer {
    call.app.authority.builtin()?.registration_domains()?;
    Ok(Form::register(&call.app.config, "", "").show(None))
}

/// Ask for an account, if registration is on. It exists once the emailed link is used
#[utoipa::path(post, path = "/register", operation_id = "register", security(()), request_body = Registration, responses((status = 202)))]
pub async fn register(call: Call) -> Answer {
    call.limit_sign_ins().and_then(|()| call.require_same_origin())?;
    let builtin = call.app.authority.builtin()?;
    builtin.registration_domains()?;
    let Registration { username, email, password } = call.form_or_json()?;
    let prepared = async {
        let username =
            username.trim().to_owned().try_into().map_err(|detail: String| Reason::BadRequest.says(detail))?;
        builtin
            .prepare_registration(
                NewUser { username, password: Some(password), email: Some(email.trim().into()), roles: Vec::new() },
                call.now,
            )
            .await
    };
    let user = match prepared.await {
        Ok(user) => user,
        Err(refusal) if call.is_form() => return Form::register(&call.app.config, &username, &email).again(refusal),
        Err(refusal) => return Err(refusal),
    };
    let own = call.clone();
    let work = async move { own.app.authority.builtin()?.mail_registration(user, &own.app.mailer, own.now).await };
    accept(&call, work, "An email is on its way. Follow its link to finish.")
}

pub async fn confirm_page(call: Call) -> Answer {
    call.limit_sign_ins()?;
    let token = call.query("token").unwrap_or_default();
    Ok(Form::confirm(
        &call.app.config,
        &token,
        &call.app.authority.builtin()?.registration_owner(&token, call.now).await?,
    )
    .show(None))
}

/// Finish a registration, with the link's token and the password again
#[utoipa::path(post, path = "/register/confirm", operation_id = "confirmRegistration", security(()), request_body = ByLink, responses((status = 204)))]
pub async fn confirm(call: Call) -> Answer {
    call.limit_sign_ins().and_then(|()| call.require_same_origin())?;
    let (builtin, given) = (call.app.authority.builtin()?, call.form_or_json::<ByLink>()?);
    let (key, user) = match builtin.confirm_registration(&given.token, &given.password, call.now).await {
        Ok(created) => created,
        Err(refusal) if call.is_form() => {
            return Form::confirm(&call.app.config, &given.token, &given.username.unwrap_or_default()).again(refusal);
        }
        Err(refusal) => return Err(refusal),
    };
    let username = &user.identity.subject;
    call.app.base.audit.record(
        Event::new(EventKind::UserCreated).by(username).on(username).detail("by registration").from(&call.client),
    );
    call.app.mailer.post(user.identity.email().unwrap_or_default(), &Email::Welcome { username });
    finish(&call, builtin.subject(key, &user)).await
}
