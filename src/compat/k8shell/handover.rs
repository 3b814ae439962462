//! Hands k8shell's CLI its token, once the user has allowed that.

use std::time::Duration;

use axum::response::Response;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::endpoints::Identity;
use super::{K8shell, user_key};
use crate::identity::authority::UserKey;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{OnRestore, Owner, Record};
use crate::portal::pages;
use crate::portal::{Answer, Call, json, no_such_endpoint};

const HANDOVER_LIFE: Duration = Duration::from_secs(10 * 60);
const MAX_STATE: usize = 256;

/// A token on its way to the CLI, under the hash of the CLI's `state`.
#[derive(Serialize, Deserialize)]
pub struct Handover {
    user: UserKey,
    username: String,
    stage: Stage,
    until: Time,
}

#[derive(Clone, Serialize, Deserialize)]
enum Stage {
    Asking(String),
    Released(String),
    Refused(String),
    Collected,
}

impl Record for Handover {
    const KIND: &'static str = "k8shell-handover";
    /// Its last stage says that the token has been collected.
    const RESTORE: OnRestore<Self> = OnRestore::KeepStored;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

impl K8shell {
    /// The error says why Identity made no token.
    pub async fn hand_over(
        &self,
        cli_state: &str,
        username: &str,
        token: Result<String, String>,
        now: Time,
    ) -> Result<(), Refusal> {
        let stage =
            token.map_or_else(|why| Stage::Refused(format!("Identity made no token. {why:.300}")), Stage::Asking);
        let user = user_key(username);
        let until = now + HANDOVER_LIFE;
        let handover = Handover { user, username: username.into(), stage, until };
        let is_first = self.records.create(&keys::fingerprint(&[cli_state]), &handover).await?;
        let answered = "This terminal sign-in has already been answered. Start a new one there.";
        is_first.then_some(()).ok_or_else(|| Reason::Conflict.says(answered))
    }
}

pub fn cli_state(call: &Call) -> Result<String, Refusal> {
    let state = call.query("state").filter(|state| (1..=MAX_STATE).contains(&state.len()));
    state.ok_or_else(|| Reason::BadRequest.says("`state` must have 1 to 256 bytes."))
}

fn gone() -> Refusal {
    Reason::NotFound.says("This terminal sign-in has expired. Start a new one there.")
}

fn handover_id(call: &Call) -> Result<String, Refusal> {
    call.query("id").filter(|id| keys::is_hex(id, 64)).ok_or_else(gone)
}

/// The handover that this page is about, if it is the signed-in user's.
async fn own_handover(call: &Call, identity: &K8shell) -> Result<(String, Handover), Refusal> {
    let (account, _) = call.browser_session().await?;
    let id = handover_id(call)?;
    let handover = identity.records.get::<Handover>(&id).await?.filter(|handover| handover.user == account.user);
    Ok((id, handover.ok_or_else(gone)?))
}

fn show(call: &Call, handover: &Handover) -> Response {
    let site = &call.config.site;
    match &handover.stage {
        Stage::Asking(_) => pages::Consent::for_cli(site, &handover.username).show(),
        Stage::Released(_) | Stage::Collected => pages::consent_given(site, true),
        Stage::Refused(why) => pages::terminal_refused(site, why),
    }
}

/// Whoever chose the CLI's `state` collects the token, and that may be someone who sent the user a link.
pub async fn ask(call: Call, identity: Identity) -> Answer {
    Ok(show(&call, &own_handover(&call, &identity).await?.1))
}

pub async fn answer(call: Call, identity: Identity) -> Answer {
    let is_yes = call.form::<pages::Decision>()?.is_yes();
    // A no holds whoever is signed in by now.
    let is_late_no = !is_yes && call.page_of_outdated_form().await.is_some();
    let id = if is_late_no { handover_id(&call)? } else { own_handover(&call, &identity).await?.0 };
    let decide = |handover: &mut Handover| {
        let Stage::Asking(token) = handover.stage.clone() else { return false };
        handover.stage = if is_yes { Stage::Released(token) } else { Stage::Refused("The sign-in was denied.".into()) };
        true
    };
    Ok(show(&call, &identity.records.update(&id, decide).await?.ok_or_else(no_such_endpoint)?))
}

pub async fn poll(call: Call, identity: Identity) -> Answer {
    call.limit_sign_ins()?;
    let mut token = None;
    let collect = |handover: &mut Handover| {
        token = if let Stage::Released(token) = &handover.stage { Some(token.clone()) } else { None };
        token.as_ref().map(|_| handover.stage = Stage::Collected).is_some()
    };
    match (identity.records.update(&keys::fingerprint(&[&cli_state(&call)?]), collect).await?, token) {
        (Some(handover), Some(token)) => {
            json(StatusCode::OK, &json!({ "username": handover.username, "token": token }))
        }
        (Some(Handover { stage: Stage::Refused(why), .. }), _) => Err(Reason::Forbidden.says(why)),
        (Some(Handover { stage: Stage::Collected, .. }), _) => {
            Err(Reason::NotFound.says("This token has been collected."))
        }
        // The CLI starts asking before the browser has arrived.
        _ => json(StatusCode::ACCEPTED, &json!({ "status": 202, "msg": "Waiting for the sign-in." })),
    }
}
