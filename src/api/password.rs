//! The forms that take a password: signing in, and creating the first admin.

use serde::Deserialize;

use super::sign_in::{self, enter};
use super::{Answer, Call};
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

pub async fn check(call: &Call, provider: Option<&str>, username: &str, password: &str) -> Result<SignIn, Refusal> {
    call.limit_sign_ins()?;
    match call.app.config.password_provider() {
        None if call.app.config.k8shell.is_none() => {
            return Err(Reason::BadRequest.says("There are no password accounts here."));
        }
        Some((own, _)) if provider.is_some_and(|name| name != own.name) => {
            return Err(
                Reason::BadRequest.says(format!("`provider` must be {:?}, the one that takes passwords.", own.name))
            );
        }
        _ => {}
    }
    Ok(call.sign_in(call.app.authority.check_password(username, password, call.client.address).await?, None))
}

pub async fn sign_in(call: Call) -> Answer {
    call.require_same_origin()?;
    let (config, form) = (&call.app.config, call.form::<Form>()?);
    let return_to = ReturnAddress::new(form.rd.as_deref(), &config.site);
    match check(&call, None, &form.username, &form.password).await {
        Ok(sign_in) => enter(&call, sign_in, &return_to).await,
        Err(refusal) if refusal.is_fault() => Err(refusal),
        Err(refusal) => Ok(sign_in::page(&call, return_to).await?.again(&form.username, refusal)),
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
    let builtin = call.app.authority.builtin()?;
    let created = match Username::try_from(form.username.trim().to_owned()) {
        Ok(username) => builtin.create_first_admin(username, &form.password, call.now).await,
        Err(detail) => Err(Reason::BadRequest.says(detail)),
    };
    match created {
        Ok(user) => enter(&call, call.sign_in(builtin.by_password(user), None), &ReturnAddress::new(None, site)).await,
        Err(refusal) if refusal.is_fault() => Err(refusal),
        Err(refusal) => Ok(pages::setup(site, &token, &form.username, Some(refusal))),
    }
}

async fn check_link(call: &Call, token: &str) -> Result<(), Refusal> {
    call.limit_sign_ins()?;
    let checked = call.app.authority.builtin()?.check_setup_link(token, call.now).await;
    checked.map_err(|refusal| refusal.with(pages::sign_in_link(&call.app.config.site)))
}
