//! oauth2-proxy's endpoints, so that links, ingress rules and backends written for it keep working.

use http::StatusCode;
use http::header::LOCATION;
use serde_json::json;
use url::Url;

use super::{Answer, Call, json, logout, no_such_endpoint, sign_in};
use crate::compat::oauth2_proxy::headers::is_in_domain;
use crate::config::{Config, Oauth2Proxy};
use crate::pages;
use crate::web::ReturnAddress;

/// The endpoint that one of its paths outside the prefix stands for.
pub fn alias(config: &Config, path: &str) -> Option<&'static str> {
    let settings = config.oauth2_proxy.as_ref()?;
    [(&settings.ping_path, "/healthz"), (&settings.ready_path, "/readyz")]
        .into_iter()
        .find(|(own, _)| *own == path)
        .map(|(_, ours)| ours)
}

fn settings(call: &Call) -> Result<&Oauth2Proxy, crate::base::refusal::Refusal> {
    call.app.config.oauth2_proxy.as_ref().ok_or_else(no_such_endpoint)
}

/// Where its clients say that the browser wants to go, in its order of preference.
pub fn wanted(call: &Call) -> Option<String> {
    let header = |name| call.headers.get(name).and_then(|value| value.to_str().ok()).map(str::to_owned);
    let forwarded = || {
        header("x-forwarded-uri")
            .filter(|uri| call.client.via_trusted_proxy && call.app.config.site.own_path(uri).is_none())
    };
    settings(call).ok().and_then(|_| header("x-auth-request-redirect").or_else(forwarded))
}

/// A page, never a redirect: ingresses show it in place of the app's own, under a status of their choosing.
pub async fn sign_in_page(call: Call) -> Answer {
    if settings(&call)?.skip_provider_button {
        return start(call).await;
    }
    let page = sign_in::page(&call, sign_in::return_address(&call), None).await?;
    Ok(if page.only_provider().is_some() { page.moving_on() } else { page.show() })
}

pub async fn start(call: Call) -> Answer {
    settings(&call)?;
    sign_in::begin(call, false).await
}

/// Its sign-out is a plain link. One on another site could sign visitors out, so that gets a page that asks.
pub async fn sign_out(call: Call) -> Answer {
    let (settings, site) = (settings(&call)?, &call.app.config.site);
    if call.headers.get("sec-fetch-site").is_some_and(|from| from == "cross-site") {
        return Ok(pages::sign_out(site));
    }
    let rd = call.query("rd").or_else(|| wanted(&call));
    let (ended, mut response) = logout::end_and_leave(&call).await?;
    let id_token = ended.and_then(|session| session.grant?.id_token).unwrap_or_default();
    let elsewhere = rd.as_ref().and_then(|rd| Url::parse(&rd.replace("{id_token}", &id_token)).ok()).filter(|url| {
        let authority = &url[url::Position::BeforeUsername..url::Position::AfterPort];
        matches!(url.scheme(), "http" | "https")
            && settings.sign_out_hosts.iter().any(|own| is_in_domain(authority, &own.to_lowercase()))
    });
    if let Some(rd) = rd {
        let next = elsewhere.map_or_else(|| ReturnAddress::new(Some(&rd), site).as_str().into(), String::from);
        response.headers_mut().insert(LOCATION, crate::web::headers::value(next));
    }
    *response.status_mut() = StatusCode::FOUND;
    Ok(response)
}

pub async fn userinfo(call: Call) -> Answer {
    settings(&call)?;
    let who = call.caller("account:read").await.map_err(|refusal| refusal.with(crate::base::refusal::Remedy::None))?;
    let caller = &who.caller;
    let mut info = json!({ "user": caller.user, "email": caller.email.as_deref().unwrap_or_default() });
    if let Some(info) = info.as_object_mut() {
        info.extend((!caller.groups.is_empty()).then(|| ("groups".into(), json!(caller.groups))));
        info.extend(caller.username.as_ref().map(|name| ("preferredUsername".into(), json!(name))));
    }
    json(StatusCode::OK, &info)
}
