//! oauth2-proxy's endpoints.

use std::sync::Arc;

use axum::Extension;
use http::StatusCode;
use http::header::LOCATION;
use serde_json::json;
use url::Url;

use crate::config::Oauth2Proxy;
use crate::identity::authority::Authority;
use crate::identity::session::Sessions;
use crate::identity::sign_in::SignIn;
use crate::platform::base::refusal::Refusal;
use crate::platform::store::Records;
use crate::platform::web::ReturnAddress;
use crate::platform::web::is_in_domain;
use crate::portal::{Answer, Call, Use, json, sign_in::browser as sign_in, sign_in::logout};

type Settings = Extension<Arc<Oauth2Proxy>>;

/// A page, never a redirect: ingresses show it in place of the app's own, under a status of their choosing.
pub async fn sign_in_page(call: Call, settings: Settings, authority: Use<Authority>, sign_in: Use<SignIn>) -> Answer {
    if settings.skip_provider_button {
        return start(call, authority, sign_in).await;
    }
    let page = sign_in::page(&call, &authority, sign_in::return_address(&call), None).await?;
    Ok(if page.only_provider().is_some() { page.moving_on() } else { page.show() })
}

pub async fn start(call: Call, authority: Use<Authority>, sign_in: Use<SignIn>) -> Answer {
    sign_in::begin(call, authority, sign_in).await
}

/// Its sign-out is a plain link. One on another site could sign visitors out, so that gets a page that asks.
pub async fn sign_out(call: Call, settings: Settings, sessions: Use<Sessions>, records: Use<Records>) -> Answer {
    let site = &call.config.site;
    if call.headers.get("sec-fetch-site").is_some_and(|from| from == "cross-site") {
        return Ok(logout::ask(call).await);
    }
    let rd = sign_in::wanted_address(&call);
    let (ended, mut response) = logout::end_and_leave(&call, &sessions).await?;
    let id_token = ended.and_then(|session| session.state.grant?.id_token).unwrap_or_default();
    let elsewhere = rd.as_ref().and_then(|rd| Url::parse(&rd.replace("{id_token}", &id_token)).ok()).filter(|url| {
        let authority = url.authority();
        matches!(url.scheme(), "http" | "https")
            && !authority.contains('@')
            && settings.sign_out_hosts.iter().any(|domain| is_in_domain(authority, &domain.to_lowercase()))
    });
    match (elsewhere, rd) {
        // As a rule, that is the provider's own sign-out.
        (Some(url), _) => {
            _ = response.headers_mut().insert(LOCATION, crate::platform::web::headers::value(url.as_str()))
        }
        (None, Some(rd)) => {
            logout::go_on_to(&call, &records, &mut response, ReturnAddress::new(Some(&rd), site).as_str())?
        }
        (None, None) => {}
    }
    *response.status_mut() = StatusCode::FOUND;
    Ok(response)
}

pub async fn userinfo(call: Call) -> Answer {
    let who = call
        .caller("account:read")
        .await
        .map_err(|refusal| refusal.with(crate::platform::base::refusal::Remedy::None))?;
    let caller = &who.caller;
    let mut info = json!({ "user": caller.user, "email": caller.email.as_deref().unwrap_or_default() });
    if let Some(info) = info.as_object_mut() {
        info.extend((!caller.groups.is_empty()).then(|| ("groups".into(), json!(caller.groups))));
        info.extend(caller.username.as_ref().map(|name| ("preferredUsername".into(), json!(name))));
    }
    json(StatusCode::OK, &info)
}

pub async fn ping() -> &'static str {
    "OK"
}

pub async fn ready(call: Call, authority: Use<Authority>, records: Use<Records>) -> Result<&'static str, Refusal> {
    crate::portal::public::readiness(call, authority, records).await.map(|_| "OK")
}

pub async fn robots() -> &'static str {
    "User-agent: *\nDisallow: /\n"
}
