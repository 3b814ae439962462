//! The forms that take a password: signing in, and creating the first admin.

use serde::Deserialize;

use super::sign_in::enter;
use super::{Answer, Call};
use crate::authority::UserKey;
use crate::login::ReturnAddress;
use crate::pages;
use crate::policy::Username;
use crate::refusal::{Reason, Refusal};
use crate::session::SignIn;

#[derive(Deserialize)]
struct Form {
    username: String,
    password: String,
    rd: Option<String>,
    token: Option<String>,
}

fn no_passwords() -> Refusal {
    Reason::BadRequest.says("There are no password accounts here.")
}

async fn as_sign_in(call: &Call, user: UserKey) -> Result<SignIn, Refusal> {
    let (provider, _) = call.app.config.password_provider().ok_or_else(no_passwords)?;
    call.sign_in(user, &provider.name, None).await
}

pub async fn check(call: &Call, provider: Option<&str>, username: &str, password: &str) -> Result<SignIn, Refusal> {
    call.limit_sign_ins()?;
    let (own, _) = call.app.config.password_provider().ok_or_else(no_passwords)?;
    if provider.is_some_and(|name| name != own.name) {
        return Err(
            Reason::BadRequest.says(format!("`provider` must be {:?}, the one that takes passwords.", own.name))
        );
    }
    as_sign_in(call, call.app.authority.check_password(username, password, call.client.address).await?).await
}

pub async fn sign_in(call: Call) -> Answer {
    call.require_same_origin()?;
    let (config, form) = (&call.app.config, call.form::<Form>()?);
    let return_to = ReturnAddress::new(form.rd.as_deref(), &config.site);
    match check(&call, None, &form.username, &form.password).await {
        Ok(sign_in) => enter(&call, sign_in, &return_to).await,
        Err(refusal) if refusal.is_fault() => Err(refusal),
        Err(refusal) => Ok(pages::SignIn::new(config, return_to, false).again(&form.username, refusal)),
    }
}

pub async fn setup_page(call: Call) -> Answer {
    let token = call.query("token").unwrap_or_default();
    check_link(&call, &token).await?;
    Ok(pages::setup(&call.app.config.site, &token, "", None))
}

pub async fn setup(call: Call) -> Answer {
    call.require_same_origin()?;
    let (site, form) = (&call.app.config.site, call.form::<Form>()?);
    let token = form.token.unwrap_or_default();
    check_link(&call, &token).await?;
    let created = match Username::try_from(form.username.trim().to_owned()) {
        Ok(username) => call.app.authority.create_first_admin(username, &form.password, call.now).await,
        Err(detail) => Err(Reason::BadRequest.says(detail)),
    };
    match created {
        Ok(user) => enter(&call, as_sign_in(&call, user).await?, &ReturnAddress::new(None, site)).await,
        Err(refusal) if refusal.is_fault() => Err(refusal),
        Err(refusal) => Ok(pages::setup(site, &token, &form.username, Some(refusal))),
    }
}

async fn check_link(call: &Call, token: &str) -> Result<(), Refusal> {
    call.limit_sign_ins()?;
    let checked = call.app.authority.check_setup_link(token, call.now).await;
    checked.map_err(|refusal| refusal.with(pages::sign_in_link(&call.app.config.site)))
}
