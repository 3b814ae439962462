//! The endpoints that k8shell's own clients call, and the sign-in that Identity runs.

use std::sync::Arc;

use async_trait::async_trait;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Extension, Router};
use http::header::SET_COOKIE;
use http::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;

use super::{K8shell, handover, web_flow};
use crate::gateway::proxy::HeaderAdapter;
use crate::identity::actions::Actor;
use crate::identity::authority::Authority;
use crate::identity::session::Sessions;
use crate::identity::sign_in::{PendingSignIn, SignIn};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{OnRestore, Owner, Record};
use crate::platform::web::{ResponseFormat, ReturnAddress, Site};
use crate::portal::pages;
use crate::portal::{
    Adapter, Answer, Call, Problem, Services, Use, done, json, sign_in::browser as sign_in, sign_in::logout,
};

/// Where k8shell has providers send browsers back to, and so what is already registered with them.
const CALLBACK: &str = "/auth/callback";

pub type Identity = Extension<Arc<K8shell>>;

/// Identity chooses the `state`, so the attempt cannot travel in it, and waits in the store under its hash.
#[derive(Serialize, Deserialize)]
pub struct Waiting {
    attempt: PendingSignIn,
    pub cli_state: Option<String>,
}

impl Record for Waiting {
    const KIND: &'static str = "k8shell-attempt";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Session;

    fn expires_at(&self) -> Option<Time> {
        Some(self.attempt.expires_at)
    }
}

impl K8shell {
    pub async fn waiting(&self, state: &str) -> Result<Option<Waiting>, Refusal> {
        Ok(self.records.get(&keys::fingerprint(&[state])).await?)
    }
}

impl HeaderAdapter for K8shell {}

#[async_trait]
impl Adapter for K8shell {
    fn routes(self: Arc<Self>) -> Router<Services> {
        Router::new()
            .route("/k8shell/providers", get(providers))
            .route("/k8shell/login", get(login))
            .route("/k8shell/confirm", get(handover::ask).post(handover::answer))
            .route("/k8shell/token", get(handover::poll))
            .route("/k8shell/logout", get(logout::ask).post(log_out))
            .route("/k8shell/profile", get(profile))
            .route_layer(Extension(self))
    }

    fn alias(&self, method: &Method, path: &str) -> Option<&'static str> {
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

    fn is_for_every_host(&self, endpoint: &str) -> bool {
        endpoint.starts_with("/k8shell/") && endpoint != "/k8shell/confirm"
    }

    async fn start_sign_in(&self, call: &Call, provider: &str) -> Option<Answer> {
        Some(start(call, self, provider, None).await)
    }

    async fn find_sign_in(
        &self,
        state: &str,
        site: &Site,
    ) -> Result<Option<(PendingSignIn, Option<ReturnAddress>)>, Refusal> {
        let page =
            |cli_state: String| format!("{}/k8shell/confirm?id={}", site.prefix, keys::fingerprint(&[&cli_state]));
        let detour = |cli_state| ReturnAddress::new(Some(&page(cli_state)), site);
        Ok(self.waiting(state).await?.map(|waiting| (waiting.attempt, waiting.cli_state.map(detour))))
    }

    /// Its clients read `status` and `msg`.
    fn error_body(&self, mut problem: Problem<'_>, is_under_prefix: bool) -> Option<(&'static str, Value)> {
        problem.msg = Some(problem.detail);
        Some(match is_under_prefix {
            true => ("application/problem+json", json!(problem)),
            false => ("application/json", json!({ "status": problem.status, "msg": problem.msg })),
        })
    }
}

async fn providers(call: Call, identity: Identity) -> Answer {
    call.limit_sign_ins()?;
    let all = web_flow::providers(&identity.client).await?.into_iter();
    json(
        StatusCode::OK,
        &all.map(|(name, capabilities)| json!({ "name": name, "capabilities": capabilities })).collect::<Vec<_>>(),
    )
}

async fn profile(call: Call, identity: Identity) -> Answer {
    // No scope is needed: the CLI tests any token with this call, and Identity would refuse a scope of Doorward's.
    let account = Actor::of(call.identify().await?)?;
    json(StatusCode::OK, &identity.profile(&account.who.caller.user).await?)
}

async fn log_out(call: Call, sessions: Use<Sessions>) -> Answer {
    if ResponseFormat::of(&call.headers) == ResponseFormat::Navigation {
        return logout::log_out(call, sessions).await;
    }
    logout::end_own(&call).await?;
    Ok(logout::forget_cookie(&call, done()?))
}

async fn login(call: Call, identity: Identity, authority: Use<Authority>, sign_in: Use<SignIn>) -> Answer {
    let cli_state =
        (call.query("createPAT").as_deref() == Some("true")).then(|| handover::cli_state(&call)).transpose()?;
    match (call.query("provider").filter(|name| !name.is_empty()), cli_state) {
        (Some(provider), cli_state) => start(&call, &identity, &provider, cli_state).await,
        (None, None) => sign_in::choose(call, authority, sign_in).await,
        (None, Some(_)) => Err(Reason::BadRequest.says("`provider` is missing.")),
    }
}

async fn start(call: &Call, identity: &K8shell, provider: &str, cli_state: Option<String>) -> Answer {
    call.limit_sign_ins()?;
    let site = &call.config.site;
    let origin = call.config.site.origin.as_str();
    if let Some(moved) = sign_in::move_to_main_host(call) {
        return Ok(moved);
    }
    // The code goes to this address, so a client may choose only among the ones that Doorward itself answers.
    let chosen = call.query("redirect_uri").and_then(|text| Url::parse(&text).ok()).filter(|url| {
        let endpoint = identity.alias(&Method::GET, url.path()).or(site.own_path(url.path()));
        url.origin().ascii_serialization() == origin && endpoint == Some("/callback") && url.as_str().len() <= 2048
    });
    let inner =
        chosen.iter().flat_map(Url::query_pairs).find(|(name, _)| name == "redirect").map(|(_, to)| to.into_owned());
    let return_to = ReturnAddress::new(call.query("rd").or(call.query("redirect")).or(inner).as_deref(), site);
    let redirect_uri = chosen.map_or_else(|| format!("{origin}{CALLBACK}"), String::from);
    let (url, state) = identity.start_flow(provider, &redirect_uri, cli_state.as_deref()).await?;
    let profile = sign_in::chosen_profile(call)?;
    let (attempt, cookie) = PendingSignIn::start(provider, origin, return_to, profile, &call.headers, site, call.now);
    identity.records.put(&keys::fingerprint(&[&state]), &Waiting { attempt, cli_state }).await?;
    Ok(([(SET_COOKIE, cookie)], pages::redirect(StatusCode::FOUND, url.as_str())).into_response())
}
