//! People making their own accounts, which exist once an emailed link is used. Each step takes a form or JSON.

use serde::Deserialize;
use utoipa::ToSchema;

use crate::identity::actions::passwords::ConfirmRegistration;
use crate::identity::authority::builtin::users::Users;
use crate::identity::authority::{NewUser, User};
use crate::identity::sign_in::SignIn;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::mail::Mailer;
use crate::platform::web::ReturnAddress;
use crate::policy::{Username, check_email};
use crate::portal::pages::{Form, FormError};
use crate::portal::sign_in::browser::return_address;
use crate::portal::sign_in::links::{ByLink, EmailedLink, accept, finish};
use crate::portal::{Answer, Call, Use};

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

impl Registration {
    /// A refusal comes with the field that it is about.
    async fn prepare(&self, call: &Call, users: &Users) -> Result<User, (&'static str, Refusal)> {
        let bad = |field: &'static str| move |detail: String| (field, Reason::BadRequest.says(detail));
        let username = Username::try_from(self.username.trim().to_owned()).map_err(bad("username"))?;
        let email = self.email.trim();
        check_email(email).map_err(bad("email"))?;
        users.check_domain(email).map_err(|refusal| ("email", refusal))?;
        let settings = users.password_settings().map_err(|refusal| ("password", refusal))?;
        settings.policy.check(&self.password).map_err(bad("password"))?;
        let password = Some(self.password.clone());
        let new = NewUser { username, password, email: Some(email.into()), roles: Vec::new() };
        users.prepare_registration(new, call.now).await.map_err(|refusal| ("username", refusal))
    }
}

pub async fn register_page(call: Call, users: Use<Users>) -> Answer {
    users.registration_domains()?;
    Ok(Form::register(&call.config, "", "", &return_address(&call)).show())
}

/// Ask for an account, if registration is on. It exists once the emailed link is used
#[utoipa::path(post, path = "/register", operation_id = "register", security(()), request_body = Registration, responses((status = 202)))]
pub async fn register(call: Call, users: Use<Users>, mailer: Use<Mailer>) -> Answer {
    call.limit_sign_ins().and_then(|()| call.require_same_origin())?;
    users.registration_domains()?;
    let given = call.form_or_json::<Registration>()?;
    let to = return_address(&call);
    let user = match given.prepare(&call, &users).await {
        Ok(user) => user,
        Err((field, refusal)) if call.is_form() && !refusal.is_fault() => {
            let form = Form::register(&call.config, &given.username, &given.email, &to);
            return Ok(form.again(FormError::at(field, refusal)));
        }
        Err((_, refusal)) => return Err(refusal),
    };
    let now = call.now;
    let work = async move { users.mail_registration(user, &to, &mailer, now).await };
    accept(&call, work, "An email is on its way. Follow its link to finish.", "/register")
}

/// Whom a link is for, and where they were going. It says so even of a link that has been used.
fn read_link(call: &Call, users: &Users, token: &str) -> EmailedLink {
    let (owner, to) = users.read_registration(token).unzip();
    let to = ReturnAddress::new(to.flatten().as_deref(), &call.config.site);
    EmailedLink { owner, to, renew_at: users.registration_domains().is_ok().then_some("/register") }
}

pub async fn confirm_page(call: Call, users: Use<Users>) -> Answer {
    call.limit_sign_ins()?;
    let token = call.query("token").unwrap_or_default();
    let link = read_link(&call, &users, &token);
    match users.registration_owner(&token, call.now).await {
        Ok(username) => Ok(Form::confirm(&call.config, &token, &username, &link.to).show()),
        Err(refusal) => link.refuse(&call, refusal).await,
    }
}

/// Finish a registration, with the link's token and the password again
#[utoipa::path(post, path = "/register/confirm", operation_id = "confirmRegistration", security(()), request_body = ByLink, responses((status = 204)))]
pub async fn confirm(call: Call, users: Use<Users>, sign_in: Use<SignIn>) -> Answer {
    call.limit_sign_ins().and_then(|()| call.require_same_origin())?;
    let ByLink { token, password, .. } = call.form_or_json()?;
    let link = read_link(&call, &users, &token);
    let refusal = match call.act_as_visitor(ConfirmRegistration { token: token.clone(), password }).await {
        Ok(chosen) => return finish(&call, &sign_in, chosen.proof, &link.to).await,
        Err(refusal) if refusal.is_fault() || !call.is_form() => return Err(refusal),
        Err(refusal) => refusal,
    };
    match users.registration_owner(&token, call.now).await {
        Ok(username) => {
            Ok(Form::confirm(&call.config, &token, &username, &link.to).again(FormError::at("password", refusal)))
        }
        Err(dead) => link.refuse(&call, dead).await,
    }
}
