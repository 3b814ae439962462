//! What goes by an emailed link: a forgotten password and an invitation. Each takes a form or JSON.

use axum::response::IntoResponse;
use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::identity::actions::passwords::UseLink;
use crate::identity::authority::LinkProof;
use crate::identity::authority::builtin::links::Links;
use crate::identity::authority::builtin::users::Users;
use crate::identity::sign_in::SignIn;
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::mail::Mailer;
use crate::platform::store::Records;
use crate::platform::web::ReturnAddress;
use crate::portal::pages::{self, Form, FormError, Heading, Message};
use crate::portal::sign_in::browser::{finish_link, return_address, signed_in};
use crate::portal::{Answer, Call, Use, done};

fn require_mail(call: &Call, users: &Users) -> Result<(), Refusal> {
    users.password_settings()?;
    let none = || Reason::NotFound.says("No email is sent from here. Ask an administrator for a link.");
    call.config.smtp.as_ref().map(drop).ok_or_else(none)
}

/// Runs what depends on whether an account exists after the answer, so that neither that nor its timing tells.
/// `form_at` is the endpoint that has the form.
pub(super) fn accept(
    call: &Call,
    work: impl Future<Output = Result<(), Refusal>> + Send + 'static,
    text: &str,
    form_at: &str,
) -> Answer {
    call.background.spawn(async move {
        if let Err(refusal) = work.await {
            tracing::error!(reason = refusal.to_string(), "an email could not be prepared");
        }
    });
    if !call.is_form() {
        return Ok(StatusCode::ACCEPTED.into_response());
    }
    let site = &call.config.site;
    let to = return_address(call);
    let sign_in = ("Back to sign in", pages::link_unless_root(site, "/login", &to));
    let again = ("No email? Try again", pages::link_unless_root(site, form_at, &to));
    Ok(Message::new(site, Heading::MailSent, text, sign_in).or([again]).show())
}

/// A browser is signed in. A program signs in for itself.
pub(super) async fn finish(call: &Call, sign_in: &SignIn, proof: LinkProof, to: &ReturnAddress) -> Answer {
    if call.is_form() { finish_link(call, sign_in, proof, to).await } else { done() }
}

/// What is known of a link that may no longer be good.
pub(super) struct EmailedLink {
    /// A username.
    pub owner: Option<String>,
    pub to: ReturnAddress,
    /// The endpoint whose form sends a new one.
    pub renew_at: Option<&'static str>,
}

impl EmailedLink {
    /// Its owner goes on if they are signed in, as they are when they have used it and pressed Back.
    pub async fn refuse(&self, call: &Call, refusal: Refusal) -> Answer {
        let site = &call.config.site;
        if refusal.is_fault() {
            return Err(refusal);
        }
        if signed_in(call).await.is_some_and(|who| who.caller.name() == self.owner.as_deref()) {
            return Ok(pages::redirect(StatusCode::SEE_OTHER, self.to.as_str()));
        }
        Err(refusal.with(match self.renew_at {
            Some(form) => Remedy::Link("Ask for a new link", pages::link_unless_root(site, form, &self.to).into()),
            None => pages::sign_in_link(site, self.to.as_str()),
        }))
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

pub async fn forgot_page(call: Call, users: Use<Users>) -> Answer {
    require_mail(&call, &users).map(|()| Form::forgot(&call.config, "", &return_address(&call)).show())
}

/// Email a reset link, if there is such an account
#[utoipa::path(post, path = "/password/forgot", operation_id = "forgotPassword", security(()), request_body = Forgotten, responses((status = 202)))]
pub async fn forgot(call: Call, links: Use<Links>, records: Use<Records>, mailer: Use<Mailer>) -> Answer {
    call.limit_sign_ins().and_then(|()| call.require_same_origin())?;
    let given = call.form_or_json::<Forgotten>()?;
    let to = return_address(&call);
    let login = match given.email.or(given.username) {
        Some(login) if login.len() <= 254 => login,
        typed if call.is_form() => {
            let refusal = Reason::BadRequest.says("Enter a username or an email, of up to 254 characters.");
            let typed = typed.unwrap_or_default();
            return Ok(Form::forgot(&call.config, &typed, &to).again(FormError::at("username", refusal)));
        }
        _ => return Err(Reason::BadRequest.says("Give `username` or `email`, of at most 254 bytes.")),
    };
    records.store.check_live()?;
    let moved = call.clone();
    let work = async move {
        if moved.config.smtp.is_some()
            && let Some(event) = links.mail_reset_link(login.trim(), &to, &mailer, moved.now).await?
        {
            moved.audit.record(event.from(&moved.client));
        }
        Ok(())
    };
    accept(
        &call,
        work,
        "If there is such an account, and it has an email, a link is on its way there.",
        "/password/forgot",
    )
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ByLink {
    /// From the link.
    pub token: String,
    #[serde(alias = "new")]
    #[schema(min_length = 8, max_length = 1024)]
    pub password: String,
    /// Ignored. The form has it for password managers.
    #[serde(rename = "username")]
    _username: Option<String>,
}

fn read_link(call: &Call, users: &Users, links: &Links, token: &str) -> EmailedLink {
    // One that has expired may never have been used, which its owner must be told.
    let owner = links.open(token, call.now).ok().map(|link| link.username);
    let to = links.read(token).and_then(|link| link.return_to);
    let to = ReturnAddress::new(to.as_deref(), &call.config.site);
    EmailedLink { owner, to, renew_at: require_mail(call, users).is_ok().then_some("/password/forgot") }
}

pub async fn reset_page(call: Call, users: Use<Users>, links: Use<Links>) -> Answer {
    call.limit_sign_ins()?;
    let token = call.query("token").unwrap_or_default();
    match call.actions.open_link(&links, &token, call.now).await {
        Ok(good) => Ok(Form::reset(&call.config, &token, &good.username).show()),
        Err(refusal) => read_link(&call, &users, &links, &token).refuse(&call, refusal).await,
    }
}

/// Choose a password with a link's token, which ends all of the user's sessions
#[utoipa::path(post, path = "/password/reset", operation_id = "resetPassword", security(()), request_body = ByLink, responses((status = 204)))]
pub async fn reset(call: Call, users: Use<Users>, links: Use<Links>, sign_in: Use<SignIn>) -> Answer {
    call.limit_sign_ins().and_then(|()| call.require_same_origin())?;
    let ByLink { token, password, .. } = call.form_or_json()?;
    let link = read_link(&call, &users, &links, &token);
    let refusal = match call.act_as_visitor(UseLink { token: token.clone(), password }).await {
        Ok(chosen) => return finish(&call, &sign_in, chosen.proof, &link.to).await,
        Err(refusal) if refusal.is_fault() || !call.is_form() => return Err(refusal),
        Err(refusal) => refusal,
    };
    match call.actions.open_link(&links, &token, call.now).await {
        Ok(good) => Ok(Form::reset(&call.config, &token, &good.username).again(FormError::at("password", refusal))),
        Err(dead) => link.refuse(&call, dead).await,
    }
}
