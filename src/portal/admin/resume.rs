//! A form that a step-up interrupts. It comes back in the return address, so that its page can show it as it was filled
//! in and say that it must be sent again. It is never sent unasked, since a link must change nothing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::platform::base::time::Time;
use crate::platform::web::ResponseFormat;
use crate::portal::pages::console::RESUME;
use crate::portal::pages::{self, Fields, Heading, Message};
use crate::portal::{Answer, Call, Services};

const CONTEXT: &str = "purpose:interrupted-form";
const LIFE: Duration = Duration::from_secs(3600);
/// A return address has 4,096 bytes at most. A longer form comes back empty.
const MAX_SEALED: usize = 2048;

#[derive(Serialize, Deserialize)]
struct Interrupted {
    user: String,
    form: Fields,
    until: Time,
}

/// Answers a browser whose form on `page` needs a step-up. Any other refusal is passed on.
pub async fn after_step_up(call: &Call, services: &Services, refusal: Refusal, page: &str, form: Fields) -> Answer {
    if refusal.reason != Reason::StepUpRequired || ResponseFormat::of(&call.headers) != ResponseFormat::Navigation {
        return Err(refusal);
    }
    let who = call.identify().await?;
    if who.session_id().is_none() {
        return Err(refusal);
    }
    let seal = |form| {
        let interrupted = Interrupted { user: who.caller.user.clone(), form, until: call.now + LIFE };
        services.records.sealer().seal_text(CONTEXT, &interrupted)
    };
    let mut sealed = seal(form.without_passwords())?;
    if sealed.len() > MAX_SEALED {
        sealed = seal(Fields::default())?;
    }
    let site = &call.config.site;
    let return_to = format!("{page}{}{RESUME}={sealed}", if page.contains('?') { '&' } else { '?' });
    let onward = match refusal.remedy {
        Remedy::StepUp(demand) => ("Continue", pages::demand_link(site, "/step-up", demand, &return_to)),
        _ => ("Sign in again", pages::sign_in_address(site, None, &return_to, call.caller_profile(), true)),
    };
    let need = refusal.detail.split_inclusive(". ").next().unwrap_or_default().trim_end();
    let text = format!("{need} Nothing has changed yet. You will come back to the page that you were on.");
    let message = Message::new(site, Heading::FormInterrupted, &text, onward).or([("Cancel", page.into())]);
    let mut response = message.show();
    *response.status_mut() = refusal.reason.status();
    response.extensions_mut().insert(refusal);
    Ok(response)
}

/// The form that this request brings back. Someone who has signed in as another user gets none.
pub fn form(call: &Call, services: &Services) -> Option<Fields> {
    let Interrupted { user, form, until } = services.records.sealer().open_text(CONTEXT, &call.query(RESUME)?)?;
    (call.caller_name() == Some(user.as_str()) && call.now < until).then_some(form)
}
