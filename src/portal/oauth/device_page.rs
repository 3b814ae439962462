//! `/device`: the page where a user enters a terminal's code, and allows or denies it.

use axum::extract::State;
use http::StatusCode;

use super::app_device;
use super::device::require_device_flow;
use crate::identity::actions::Actor;
use crate::identity::actions::sessions::AnswerTerminal;
use crate::identity::credentials::Kind;
use crate::identity::session::device::{DeviceRequest, Stage, UserCode};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::rate::address_key;
use crate::platform::web::ResponseFormat;
use crate::portal::pages::{self, Consent, Decision, Question};
use crate::portal::{Answer, Call, Services};

pub async fn ask(call: Call, services: State<Services>) -> Answer {
    require_device_flow(&call)?;
    let (account, _) = call.browser_session().await?;
    call.check_may_make(&account.who, Kind::Terminal).await?;
    match call.query("user_code") {
        Some(typed) => take_code(&call, &services, &account, &typed, None, false).await,
        None => Ok(pages::device_code(&call.config.site, "", None)),
    }
}

pub async fn answer(call: Call, services: State<Services>) -> Answer {
    require_device_flow(&call)?;
    let decision = call.form::<Decision>();
    let in_form = decision.as_ref().ok().and_then(|decision| decision.user_code.clone());
    let typed = in_form.or(call.query("user_code")).unwrap_or_default();
    let outdated = call.page_of_outdated_form().await;
    // A no holds whoever is signed in by now.
    let decision = decision.map(|decision| (outdated.is_none() || !decision.is_yes()).then_some(decision));
    let call = outdated.unwrap_or(call);
    let answered = match (call.browser_session().await, decision) {
        (Ok((account, _)), Ok(decision)) => take_code(&call, &services, &account, &typed, decision, true).await,
        (Err(refusal), _) | (_, Err(refusal)) => Err(refusal),
    };
    let is_navigation = ResponseFormat::of(&call.headers) == ResponseFormat::Navigation;
    match answered {
        // The page itself leads through the sign-in or the step-up, and then asks again.
        Err(refusal) if is_navigation && refusal.reason.status() == StatusCode::UNAUTHORIZED => {
            Ok(pages::redirect(StatusCode::SEE_OTHER, &address(&call, UserCode::parse(&typed).as_ref())))
        }
        answered => answered,
    }
}

fn address(call: &Call, code: Option<&UserCode>) -> String {
    let query = code.map(|code| format!("?user_code={code}")).unwrap_or_default();
    format!("{}/device{query}", call.config.site.prefix)
}

/// Codes are short, so wrong guesses are few.
async fn find(
    call: &Call,
    services: &Services,
    account: &Actor,
    typed: &str,
) -> Result<(UserCode, DeviceRequest), Refusal> {
    call.rates.device_guesses.take(account.user.as_str())?;
    call.rates.device_guesses.take(&address_key(call.client.address))?;
    let unknown = || Reason::NotFound.says("That code is not known, or has expired. Check the terminal.");
    let code = UserCode::parse(typed).ok_or_else(unknown)?;
    let request = DeviceRequest::find(&services.records, &code).await?.ok_or_else(unknown)?;
    Ok((code, request))
}

/// Records the decision, if there is one and it can be taken. Otherwise it shows how the code stands.
async fn take_code(
    call: &Call,
    services: &Services,
    account: &Actor,
    typed: &str,
    decision: Option<Decision>,
    is_asked_again: bool,
) -> Answer {
    let site = &call.config.site;
    let (code, request) = match find(call, services, account, typed).await {
        Ok(found) => found,
        Err(fault) if fault.is_fault() => return Err(fault),
        Err(refusal) => return Ok(pages::device_code(site, typed, Some(refusal))),
    };
    let earlier_answer = match request.stage {
        Stage::Waiting => None,
        Stage::Approved(_) | Stage::Collected => Some(true),
        Stage::Denied => Some(false),
    };
    if let Some(is_allowed) = earlier_answer {
        let differs = decision.is_some_and(|decision| decision.is_yes() != is_allowed);
        let refusal = differs.then(|| Reason::NotFound.says("This code has already been answered."));
        return Ok(pages::answered_before(site, is_allowed, refusal));
    }
    let grant = match decision.as_ref().is_none_or(Decision::is_yes) {
        true => app_device::grant_by(call, services, &account.who, &request).await?,
        false => None,
    };
    let decision =
        decision.filter(|it| !grant.as_ref().is_some_and(|grant| it.is_for_other_scopes(&grant.scope_text())));
    let suggested = services.sessions.name_for_terminal(&account.user, &request.client).await?;
    let name = decision.as_ref().and_then(Decision::name).unwrap_or(suggested);
    let Some(decision) = decision else {
        let question =
            Question { name: grant.is_none().then_some(name), here: address(call, Some(&code)), is_asked_again };
        let asked = (&request, grant.as_ref());
        let page = Consent::for_device(&call.config, &account.who.caller, &code, asked, question);
        return Ok(page.show());
    };
    call.act(AnswerTerminal { code, request, is_yes: decision.is_yes(), name, grant }).await?;
    Ok(pages::consent_given(site, decision.is_yes()))
}
