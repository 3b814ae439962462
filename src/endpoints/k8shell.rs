//! The endpoints that k8shell's own clients call, and the sign-in that Identity runs.

use std::time::Duration;

use axum::response::Response;
use http::header::SET_COOKIE;
use http::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;

use super::sign_in::{self, Redeemed};
use super::{Answer, Call, done, json, logout, no_such_endpoint};
use crate::authority::{K8shell, UserKey};
use crate::base::refusal::{Reason, Refusal};
use crate::base::time::Time;
use crate::providers::Attempt;
use crate::store::Record;
use crate::web::{ResponseFormat, ReturnAddress};
use crate::{keys, pages};

/// Where k8shell has providers send browsers back to, and so what is already registered with them.
const CALLBACK: &str = "/auth/callback";
const HANDOVER_LIFE: Duration = Duration::from_secs(10 * 60);
const MAX_STATE: usize = 256;

/// The endpoint that one of k8shell's paths stands for.
pub fn alias(method: &Method, path: &str) -> Option<&'static str> {
    Some(match path {
        "/api/v1/auth/providers" => "/k8shell/providers",
        "/api/v1/auth/login" => "/k8shell/login",
        "/api/v1/auth/callback" | CALLBACK => "/callback",
        "/api/v1/auth/logout" => "/k8shell/logout",
        "/api/v1/auth/token" => "/k8shell/token",
        "/api/v1/me/profile" if method == Method::GET => "/k8shell/profile",
        _ => return None,
    })
}

fn identity(call: &Call) -> Result<&K8shell, Refusal> {
    call.app.authority.k8shell().ok_or_else(no_such_endpoint)
}

/// Identity chooses the `state`, so the attempt cannot travel in it, and waits in the store under its hash.
#[derive(Serialize, Deserialize)]
struct Waiting {
    attempt: Attempt,
    cli_state: Option<String>,
}

impl Record for Waiting {
    const KIND: &'static str = "k8shell-attempt";

    fn expires_at(&self) -> Option<Time> {
        Some(self.attempt.expires_at)
    }
}

/// A token on its way to the CLI, under the hash of the CLI's `state`.
#[derive(Serialize, Deserialize)]
struct Handover {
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

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

pub async fn providers(call: Call) -> Answer {
    call.limit_sign_ins()?;
    let all = identity(&call)?.providers().await?.into_iter();
    json(
        StatusCode::OK,
        &all.map(|(name, capabilities)| json!({ "name": name, "capabilities": capabilities })).collect::<Vec<_>>(),
    )
}

pub async fn profile(call: Call) -> Answer {
    // No scope is needed: the CLI tests any token with this call, and Identity would refuse a scope of Doorward's.
    let account = Call::account_of(call.identify().await?)?;
    json(StatusCode::OK, &identity(&call)?.profile(&account.who.caller.user).await?)
}

pub async fn log_out(call: Call) -> Answer {
    if ResponseFormat::of(&call.headers) == ResponseFormat::Navigation {
        return logout::log_out(call).await;
    }
    logout::end_own(&call).await?;
    Ok(logout::forget_cookie(&call, done()?))
}

fn cli_state(call: &Call) -> Result<String, Refusal> {
    let state = call.query("state").filter(|state| (1..=MAX_STATE).contains(&state.len()));
    state.ok_or_else(|| Reason::BadRequest.says("`state` must have 1 to 256 bytes."))
}

pub async fn login(call: Call) -> Answer {
    let cli_state = (call.query("createPAT").as_deref() == Some("true")).then(|| cli_state(&call)).transpose()?;
    match (call.query("provider").filter(|name| !name.is_empty()), cli_state) {
        (Some(provider), cli_state) => start(&call, identity(&call)?, &provider, cli_state).await,
        (None, None) => sign_in::choose(call).await,
        (None, Some(_)) => Err(Reason::BadRequest.says("`provider` is missing.")),
    }
}

pub async fn start(call: &Call, identity: &K8shell, provider: &str, cli_state: Option<String>) -> Answer {
    call.limit_sign_ins()?;
    let site = &call.app.config.site;
    let origin = match sign_in::own_origin(call) {
        Ok(origin) => origin,
        Err(moved) => return Ok(*moved),
    };
    // The code goes to this address, so a client may choose only among the ones that Doorward itself answers.
    let chosen = call.query("redirect_uri").and_then(|text| Url::parse(&text).ok()).filter(|url| {
        let endpoint = alias(&Method::GET, url.path()).or(site.own_path(url.path()));
        url.origin().ascii_serialization() == origin && endpoint == Some("/callback") && url.as_str().len() <= 2048
    });
    let inner =
        chosen.iter().flat_map(Url::query_pairs).find(|(name, _)| name == "redirect").map(|(_, to)| to.into_owned());
    let return_to = ReturnAddress::new(call.query("rd").or(call.query("redirect")).or(inner).as_deref(), site);
    let redirect_uri = chosen.map_or_else(|| format!("{origin}{CALLBACK}"), String::from);
    let (url, state) = identity.start_flow(provider, &redirect_uri, cli_state.as_deref()).await?;
    let (attempt, binding) = Attempt::start(
        provider,
        origin,
        (return_to, sign_in::chosen_profile(call)?.map(|own| own.name.clone())),
        (&call.headers, site),
        call.now,
    );
    call.app.records.put(&keys::fingerprint(&[&state]), &Waiting { attempt, cli_state }).await?;
    let mut response = pages::redirect(StatusCode::FOUND, url.as_str());
    response.headers_mut().append(SET_COOKIE, binding);
    Ok(response)
}

/// The attempt that a callback's `state` belongs to, and the CLI's `state` if the CLI started it.
pub async fn waiting(call: &Call, state: &str) -> Result<Option<(Attempt, Option<String>)>, Refusal> {
    let waiting = call.app.records.get::<Waiting>(&keys::fingerprint(&[state])).await?;
    Ok(waiting.map(|waiting| (waiting.attempt, waiting.cli_state)))
}

pub async fn redeem(call: &Call, (state, code): (&str, &str), cli_state: Option<String>) -> Result<Redeemed, Refusal> {
    let finished = identity(call)?.finish_flow(state, code).await?;
    let mut detour = None;
    if let Some(cli_state) = cli_state {
        let id = keys::fingerprint(&[&cli_state]);
        let refused = |why| Stage::Refused(format!("Identity made no token. {why:.300}"));
        let stage = finished.cli_token.map_or_else(refused, Stage::Asking);
        let handover = Handover {
            user: finished.subject.user.clone(),
            username: finished.username,
            stage,
            until: call.now + HANDOVER_LIFE,
        };
        if !call.app.records.create(&id, &handover).await? {
            return Err(
                Reason::Conflict.says("This terminal sign-in has already been answered. Start a new one there.")
            );
        }
        let site = &call.app.config.site;
        detour = Some(ReturnAddress::new(Some(&format!("{}/k8shell/confirm?id={id}", site.prefix)), site));
    }
    Ok(Redeemed { sign_in: call.sign_in(finished.subject, None), detour })
}

/// The handover that this page is about, if it is the signed-in user's.
async fn own_handover(call: &Call) -> Result<(String, Handover), Refusal> {
    let (account, _) = call.browser_session().await?;
    let gone = || Reason::NotFound.says("This terminal sign-in has expired. Start a new one there.");
    let id = call.query("id").filter(|id| keys::is_hex(id, 64)).ok_or_else(gone)?;
    let handover = call.app.records.get::<Handover>(&id).await?.filter(|handover| handover.user == account.user);
    Ok((id, handover.ok_or_else(gone)?))
}

fn show(call: &Call, handover: &Handover) -> Response {
    let site = &call.app.config.site;
    match &handover.stage {
        Stage::Asking(_) => pages::Consent::for_cli(site, &handover.username).show(),
        Stage::Released(_) | Stage::Collected => pages::consent_given(site, true),
        Stage::Refused(why) => pages::notice(site, "The terminal is not signed in", why),
    }
}

/// Whoever chose the CLI's `state` collects the token, and that may be someone who sent the user a link.
pub async fn ask(call: Call) -> Answer {
    Ok(show(&call, &own_handover(&call).await?.1))
}

pub async fn answer(call: Call) -> Answer {
    let ((id, _), is_yes) = (own_handover(&call).await?, call.form::<pages::Decision>()?.is_yes());
    let decide = |handover: &mut Handover| {
        let Stage::Asking(token) = handover.stage.clone() else { return false };
        handover.stage = if is_yes { Stage::Released(token) } else { Stage::Refused("The sign-in was denied.".into()) };
        true
    };
    Ok(show(&call, &call.app.records.update(&id, decide).await?.ok_or_else(no_such_endpoint)?))
}

pub async fn poll(call: Call) -> Answer {
    identity(&call)?;
    call.limit_sign_ins()?;
    let mut token = None;
    let collect = |handover: &mut Handover| {
        token = if let Stage::Released(token) = &handover.stage { Some(token.clone()) } else { None };
        token.as_ref().map(|_| handover.stage = Stage::Collected).is_some()
    };
    match (call.app.records.update(&keys::fingerprint(&[&cli_state(&call)?]), collect).await?, token) {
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
