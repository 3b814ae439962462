//! A session proves more, or again: `/session/step-up` for programs, and the pages `/step-up` and `/factors/new`.

use std::time::Duration;

use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::identity::authority::builtin::factors::SecondFactors;
use crate::identity::providers::Provider;
use crate::identity::session::SessionId;
use crate::identity::sign_in::{FactorAnswer, SignIn};
use crate::platform::base::refusal::{Demand, Reason, Refusal, Requirement};
use crate::portal::account::factors::{self, account_name, session_holder};
use crate::portal::pages::{self, FormError, ProvePage};
use crate::portal::sign_in::browser::return_address;
use crate::portal::sign_in::factor_forms::{Forms, Submitted};
use crate::portal::{Answer, Call, Services, Use, done};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct StepUp {
    /// From an authenticator app, or a recovery code.
    code: Option<String>,
    password: Option<String>,
}

async fn prove(
    call: &Call,
    sign_in: &SignIn,
    id: &SessionId,
    password: Option<&str>,
    factor: Option<FactorAnswer<'_>>,
) -> Result<(), Refusal> {
    if password.is_none() && factor.is_none() {
        return Err(Reason::BadRequest.says("Give `code`, `password` or both."));
    }
    // A 401 would tell a client that its session is gone.
    sign_in.step_up(id, password, factor, &call.client, call.now).await.map_err(|refusal| match refusal.reason {
        Reason::AuthInvalid => Refusal { reason: Reason::Forbidden, ..refusal },
        _ => refusal,
    })
}

/// Give this session a fresh proof, for a route's `require` or `max_age`
#[utoipa::path(post, path = "/session/step-up", operation_id = "stepUp", request_body = StepUp, responses((status = 204)))]
pub async fn with_json(call: Call, sign_in: Use<SignIn>) -> Answer {
    let ((_, id), StepUp { code, password }) = (session_holder(&call).await?, call.json()?);
    call.limit_sign_ins()?;
    prove(&call, &sign_in, &id, password.as_deref(), code.as_deref().map(FactorAnswer::Code))
        .await
        .and_then(|()| done())
}

/// It only says what the page asks for. The route checks again.
fn demand(call: &Call) -> Result<Demand, Refusal> {
    #[derive(Deserialize)]
    struct Query {
        require: Option<Requirement>,
        max_age: Option<u32>,
    }
    let Query { require, max_age } = call.parameters()?;
    Ok(Demand { require, max_age: max_age.map(|seconds| Duration::from_secs(seconds.into())) })
}

/// The return address, for use from another host. A host with a cookie of its own is handed the session again.
fn from_elsewhere(call: &Call) -> String {
    let site = &call.config.site;
    let host = &call.target.host;
    let to = return_address(call);
    let asked = || {
        format!(
            "{}://{}",
            if site.is_https { "https" } else { "http" },
            call.target.authority.to_str().unwrap_or_default()
        )
    };
    let origin = site.origin_of(host).filter(|_| !site.follows_host).map_or_else(asked, Into::into);
    match to.as_str() {
        url if !url.starts_with('/') => url.into(),
        path if site.has_own_cookie(host) => format!("{origin}{}", pages::link(site, "/login", path)),
        path => format!("{origin}{path}"),
    }
}

/// A link to a new sign-in, at which the provider asks who the user is.
fn sign_in_again(call: &Call, provider: Option<&Provider>, profile: Option<&str>) -> (String, String) {
    let provider = provider.filter(|provider| provider.redirect().is_some());
    let address = pages::sign_in_address(
        &call.config.site,
        provider.map(|provider| &*provider.name),
        return_address(call).as_str(),
        profile,
        true,
    );
    (provider.map_or("Sign in again".into(), |provider| format!("Sign in again with {}", provider.label)), address)
}

/// The page that made the demand would only make it again.
fn launcher(call: &Call) -> String {
    format!("{}/apps", call.config.site.prefix)
}

fn reports_second_factor(provider: &&Provider) -> bool {
    provider.openid().is_some_and(|openid| openid.reports_second_factor())
}

pub async fn page(call: Call, services: State<Services>) -> Answer {
    let site = &call.config.site;
    let host = &call.target.host;
    let demand = demand(&call)?;
    let go = |to: &str| Ok(pages::redirect(StatusCode::SEE_OTHER, to));
    let go_to = |origin: &str, endpoint| {
        go(&format!("{origin}{}", pages::demand_link(site, endpoint, demand, &from_elsewhere(&call))))
    };
    // Passkeys belong to the main host.
    if !site.is_main(host) && !site.follows_host && (site.has_own_cookie(host) || site.shares_cookie(host)) {
        return go_to(&site.origin, "/step-up");
    }
    let (account, id) = session_holder(&call).await?;
    let caller = &account.who.caller;
    let form = Submitted::of(&call)?;
    let mut refusal = None;
    if let Some(form) = &form {
        refusal = prove(&call, &services.sign_in, &id, form.password.as_deref(), form.answer()).await.err();
        refusal.clone().filter(Refusal::is_fault).map_or(Ok(()), Err)?;
    }
    if refusal.is_none() && (form.is_some() || caller.meet(demand, call.now).is_ok()) {
        return go(return_address(&call).as_str());
    }

    let factors = services.authority.factors(&account.user).await?;
    match demand.require {
        Some(Requirement::SecondFactor) if factors.is_empty() => return go_to(&call.api_origin(), "/factors/new"),
        Some(Requirement::Passkey) if !factors.has_passkey() => return go_to(&call.api_origin(), "/factors/new"),
        _ => {}
    }
    let provider = call.config.provider(&services.sessions.get(&id, call.now).await?.provider);
    let takes_password = factors.is_empty() && provider.is_some_and(Provider::takes_passwords);
    let cancel = launcher(&call);
    let forms = Forms {
        call: &call,
        services: &services,
        user: &account.user,
        name: account_name(caller),
        factors: &factors,
        require: demand.require,
        viewer: id.as_str(),
        cancel: &cancel,
    };
    let other_way = if demand.require == Some(Requirement::Passkey) && forms.check_passkeys().is_ok() {
        // For a user whose passkey is on another device. That page first asks for one of their other factors.
        let address = pages::demand_link(site, "/factors/new", demand, &from_elsewhere(&call));
        Some(("Add a passkey on this device".to_owned(), format!("{}{address}", call.api_origin())))
    } else {
        (factors.is_empty() && !takes_password).then(|| sign_in_again(&call, provider, caller.profile.as_deref()))
    };
    let error = form.zip(refusal).map_or_else(FormError::default, |(form, refusal)| form.blame(refusal));
    Ok(ProvePage { takes_password, other_way, ..forms.prove(error)? }.show())
}

pub async fn new_factor(call: Call, services: State<Services>, second_factors: Use<SecondFactors>) -> Answer {
    let (demand, to, (account, id)) = (demand(&call)?, return_address(&call), session_holder(&call).await?);
    let caller = &account.who.caller;
    let form = Submitted::of(&call)?;
    if form.is_none() && demand.require.is_some() && caller.meet(demand, call.now).is_ok() {
        return Ok(pages::redirect(StatusCode::SEE_OTHER, to.as_str()));
    }
    let owner = factors::owner(&call, &second_factors, &services.sessions, &account).await?;
    let cancel = if demand.require.is_some() { launcher(&call) } else { to.as_str().into() };
    let forms = Forms {
        call: &call,
        services: &services,
        user: &account.user,
        name: account_name(caller),
        factors: &owner.factors,
        require: demand.require,
        viewer: id.as_str(),
        cancel: &cancel,
    };
    let mut failed = None;
    if let Some(form) = &form {
        match call.act_on(forms.addition(form)).await {
            Err(refusal) if matches!(refusal.reason, Reason::BadRequest | Reason::Conflict) => {
                failed = Some((form, refusal))
            }
            added => {
                let added = added?;
                forms.forget_offer(&second_factors).await;
                return Ok(match added.recovery_codes.as_slice() {
                    [] => pages::redirect(StatusCode::SEE_OTHER, to.as_str()),
                    codes => pages::recovery_codes(&call.config.site, forms.name, codes, to.as_str()),
                });
            }
        }
    }
    let intro = match demand.require {
        Some(Requirement::Passkey) => "The page that you asked for needs a passkey.",
        Some(Requirement::SecondFactor) => "The page that you asked for needs one.",
        None => "You will then be asked for one each time that you sign in.",
    };
    let provider = call.config.provider(&services.sessions.get(&id, call.now).await?.provider);
    let provider = provider.filter(reports_second_factor).filter(|_| demand.require == Some(Requirement::SecondFactor));
    let other_way = provider.map(|_| sign_in_again(&call, provider, caller.profile.as_deref()));
    Ok(pages::NewFactorPage { other_way, ..forms.offer(&second_factors, intro, failed).await? }.show())
}
