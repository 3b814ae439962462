//! `/second-factor`: the last step of a browser's sign-in, which asks for a factor or has the user add their first.

use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use http::header::SET_COOKIE;

use crate::identity::actions::factors::AddFirstFactor;
use crate::identity::authority::builtin::factors::SecondFactors;
use crate::identity::authority::builtin::users::Users;
use crate::identity::sign_in::{FactorAnswer, Proof, SignIn, Unfinished, WaitingSignIn};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::ReturnAddress;
use crate::portal::pages::{self, FormError};
use crate::portal::sign_in::browser::{go_on_if_signed_in, open_session, return_address, start_browser_session};
use crate::portal::sign_in::factor_forms::{Forms, Submitted};
use crate::portal::{Answer, Call, Services, Use};

pub async fn ask(call: &Call, sign_in: &SignIn, unfinished: Unfinished, to: &ReturnAddress) -> Answer {
    let (secret, cookie) = sign_in.wait_for_factor(unfinished, to.clone(), call.request(), call.now).await?;
    // The return address is for when this page is opened again, and the sign-in is gone.
    let page = format!("{}/second-factor?attempt={secret}", call.config.site.prefix);
    let page = form_urlencoded::Serializer::for_suffix(page, 0).append_pair("rd", to.as_str()).finish();
    Ok(([(SET_COOKIE, cookie)], pages::redirect(StatusCode::SEE_OTHER, &page)).into_response())
}

pub async fn page(
    call: Call,
    services: State<Services>,
    users: Use<Users>,
    second_factors: Use<SecondFactors>,
) -> Answer {
    let site = &call.config.site;
    let sign_in = &services.sign_in;
    let secret = call.query("attempt").unwrap_or_default();
    let form = Submitted::of(&call)?;
    let waiting = match sign_in.waiting(&secret, call.request(), call.now).await {
        Ok(waiting) => waiting,
        Err(fault) if fault.is_fault() => return Err(fault),
        Err(refusal) => {
            let to = return_address(&call);
            let is_gone = refusal.reason == Reason::BadRequest;
            let onward = if is_gone { go_on_if_signed_in(&call, &to).await } else { None };
            return onward.ok_or_else(|| refusal.with(pages::sign_in_link(site, to.as_str())));
        }
    };
    let key = waiting.user().clone();
    let to = waiting.return_to.clone();
    let user = users.user(&key).await?;
    let factors = second_factors.of(&key).await?;
    let name = user.identity.username().unwrap_or(user.identity.display_name());
    let cancel = pages::sign_in_address(site, None, to.as_str(), waiting.profile(), true);
    let forms = Forms {
        call: &call,
        services: &services,
        user: &key,
        name,
        factors: &factors,
        require: None,
        viewer: &secret,
        cancel: &cancel,
    };
    let finish = async |waiting: WaitingSignIn, answer| {
        let attempt = call.attempt(call.config.choose_profile(waiting.profile())?);
        sign_in.advance(attempt, Proof::SecondFactor(Box::new(waiting), answer), call.now).await?.into_result()
    };

    if !factors.is_empty() {
        let Some((form, answer)) = form.as_ref().and_then(|form| Some((form, form.answer()?))) else {
            return Ok(forms.prove(FormError::default())?.show());
        };
        return match finish(waiting, answer).await {
            Ok(who) => start_browser_session(&call, sign_in, who, &to).await,
            Err(fault) if fault.is_fault() => Err(fault),
            Err(refusal) => Ok(forms.prove(form.blame(refusal))?.show()),
        };
    }
    const INTRO: &str = "Your account needs one before you can sign in.";
    let Some(form) = &form else { return Ok(forms.offer(&second_factors, INTRO, None).await?.show()) };
    let add = async { call.act_as_visitor(AddFirstFactor(waiting.provenance(), forms.addition(form)?)).await };
    let enrolled = match add.await {
        Err(refusal) if refusal.reason == Reason::BadRequest => {
            return Ok(forms.offer(&second_factors, INTRO, Some((form, refusal))).await?.show());
        }
        added => added?,
    };
    forms.forget_offer(&second_factors).await;
    let proof = enrolled.proof.ok_or_else(|| Refusal::internal("a first factor came with no proof"))?;
    let who = finish(waiting, FactorAnswer::Enrolled(proof)).await?;
    let (cookie, next) = open_session(&call, sign_in, who, &to).await?;
    Ok(([(SET_COOKIE, cookie)], pages::recovery_codes(site, name, &enrolled.recovery_codes, &next)).into_response())
}
