//! Signing in with a password, changing it, and creating the first admin.

use serde::Deserialize;
use utoipa::ToSchema;

use super::prove::{self, audited};
use super::sign_in::{self, start_browser_session};
use super::{Answer, Call, done};
use crate::audit::{Event, EventKind};
use crate::authority::Subject;
use crate::base::refusal::{Reason, Refusal};
use crate::pages::{self, Form};
use crate::policy::Username;
use crate::session::SessionId;
use crate::web::ReturnAddress;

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
}

pub async fn sign_in(call: Call) -> Answer {
    call.limit_sign_ins().and_then(|()| call.require_same_origin())?;
    let (config, form) = (&call.app.config, call.form::<Submitted>()?);
    let return_to = ReturnAddress::new(form.rd.as_deref(), &config.site);
    let profile = prove::profile(&call, form.profile.as_deref())?;
    let checked = async {
        let sign_in = match &form.new {
            Some(new) => call.sign_in(replace(&call, &form.username, (&form.password, new), None).await?, None),
            None if form.username.is_empty() && form.password.is_empty() => prove::by_address(&call, profile)?,
            None => prove::by_password(&call, form.provider.as_deref(), &form.username, &form.password).await?,
        };
        prove::bind(&call, sign_in, profile).await
    };
    match checked.await {
        Ok(sign_in) => start_browser_session(&call, sign_in, &return_to).await,
        Err(refusal) if refusal.is_fault() => Err(refusal),
        Err(refusal) if refusal.reason == Reason::PasswordExpired || form.new.is_some() => {
            let profile = profile.map_or("", |profile| &profile.name);
            Ok(Form::expired_password(config, &form.username, &return_to, profile).show(Some(refusal)))
        }
        Err(refusal) => Ok(sign_in::page(&call, return_to, profile).await?.again(&form.username, refusal)),
    }
}

/// Changes a password, and ends all the user's sessions but `spared`.
async fn replace(
    call: &Call,
    login: &str,
    passwords: (&str, &str),
    spared: Option<&SessionId>,
) -> Result<Subject, Refusal> {
    call.limit_sign_ins()?;
    let (builtin, sessions) = (call.app.authority.builtin()?, &call.app.sessions);
    let change = audited(call, builtin.prepare_change(login.trim(), passwords, call.client.address).await)?;
    if let Some(id) = spared {
        sessions.keep_through_epoch(id, change.epoch).await?;
    }
    let (subject, username) = builtin.change_password(&change, call.now).await?;
    call.app.base.audit.record(Event::new(EventKind::PasswordChanged).by(&username).from(&call.client));
    sessions.end_for_user(&subject.user, spared, "the password was changed").await.map(|()| subject)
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
    match (call.json::<PasswordChange>(), call.credential()?) {
        (Ok(PasswordChange { current, new, username: Some(username) }), None) => {
            drop(replace(&call, &username, (&current, &new), None).await?)
        }
        (given, _) => {
            call.account("account:write").await?;
            let given = given?;
            change_own(&call, &given.current, &given.new).await?;
        }
    }
    done()
}

pub async fn change_own(call: &Call, current: &str, new: &str) -> Result<(), Refusal> {
    let account = call.account("account:write").await?;
    let user = call.app.authority.builtin()?.user(&account.user).await?;
    if user.provider.is_some() {
        return Err(Reason::BadRequest.says("Your password is kept by your provider. Change it there."));
    }
    let replaced = replace(call, &user.identity.subject, (current, new), account.who.session_id()).await;
    // A 401 would tell a client that its session is gone.
    replaced.map(drop).map_err(|refusal| match refusal.reason {
        Reason::AuthInvalid => {
            Refusal { reason: Reason::Forbidden, detail: "The current password is wrong.".into(), ..refusal }
        }
        _ => refusal,
    })
}

pub async fn setup_page(call: Call) -> Answer {
    let token = call.query("token").unwrap_or_default();
    check_link(&call, &token).await?;
    Ok(Form::setup(&call.app.config, &token, "").show(None))
}

pub async fn setup(call: Call) -> Answer {
    call.require_same_origin()?;
    let (config, form) = (&call.app.config, call.form::<Submitted>()?);
    let token = form.token.unwrap_or_default();
    check_link(&call, &token).await?;
    let created = match Username::try_from(form.username.trim().to_owned()) {
        Ok(username) => call.app.authority.builtin()?.create_first_admin(username, &form.password, call.now).await,
        Err(detail) => Err(Reason::BadRequest.says(detail)),
    };
    match created {
        Ok(subject) => {
            start_browser_session(&call, call.sign_in(subject, None), &ReturnAddress::new(None, &config.site)).await
        }
        Err(refusal) => Form::setup(config, &token, &form.username).again(refusal),
    }
}

async fn check_link(call: &Call, token: &str) -> Result<(), Refusal> {
    call.limit_sign_ins()?;
    let checked = call.app.authority.builtin()?.check_setup_link(token, call.now).await;
    checked.map_err(|refusal| refusal.with(pages::sign_in_link(&call.app.config.site)))
}
