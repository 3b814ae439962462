//! `/oauth/logout`: an app asks that its user be signed out (OpenID Connect RP-Initiated Logout).

use axum::extract::State;
use http::Method;
use serde::Deserialize;

use super::{ask_with_cookie, require_on};
use crate::identity::callers::CredentialForm;
use crate::identity::oauth::Hint;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::RedirectUri;
use crate::portal::pages;
use crate::portal::{Answer, Call, Services, sign_in::logout};

/// An ID token with hundreds of groups fits.
const MAX_QUERY: usize = 32_000;

#[derive(Deserialize)]
struct Request {
    id_token_hint: Option<String>,
    client_id: Option<String>,
    post_logout_redirect_uri: Option<String>,
    state: Option<String>,
}

impl Request {
    /// An address is ignored if nothing says whose it is.
    fn address(&self, call: &Call, hint: Option<&Hint>) -> Result<Option<String>, Refusal> {
        let hinted = hint.map(|hint| hint.client.as_str());
        let named = self.client_id.as_deref();
        if hinted.zip(named).is_some_and(|(hinted, named)| hinted != named) {
            return Err(Reason::BadRequest.says("The app's `id_token_hint` is another client's."));
        }
        let Some((id, given)) = hinted.or(named).zip(self.post_logout_redirect_uri.as_deref()) else { return Ok(None) };
        let found = call
            .config
            .oauth
            .client(id)
            .and_then(|client| RedirectUri::among(&client.post_logout_redirect_uris, given));
        let uri = found.ok_or_else(|| {
            Reason::BadRequest
                .says("The app asked to have you back at an address that is not one of its `post_logout_redirect_uris`. You are still signed in.")
                .because(format!("the client \"{id:.100}\" has no post_logout_redirect_uri \"{given:.300}\""))
                .with(crate::platform::base::refusal::Remedy::Link("Sign out", format!("{}/logout", call.config.site.prefix).into()))
        })?;
        Ok(Some(uri.with_query(self.state.as_deref().map(|state| ("state", state)))))
    }
}

/// Any site can link here. So the user is asked, unless the hint shows a listed app that this session signed in to.
async fn must_ask(call: &Call, services: &Services, hint: Option<&Hint>) -> Result<bool, Refusal> {
    let Some(cookie) = call.credential()?.filter(|credential| credential.kind == CredentialForm::Cookie) else {
        return Ok(false);
    };
    let find = async |id| services.sessions.find(id, call.now).await;
    let id = services.sessions.id_of(cookie.secret(), cookie.host.as_deref()).await?;
    let Some(session) = find(&id).await? else { return Ok(false) };
    let Some(hint) = hint.filter(|hint| call.config.oauth.client(&hint.client).is_some()) else { return Ok(true) };
    // An app may revoke its tokens first.
    let is_this_session = find(&hint.grant)
        .await?
        .map_or(hint.issued_at.seconds() >= session.created_at.seconds(), |grant| grant.holder.browser() == Some(&id));
    Ok(!is_this_session || hint.subject != services.oauth.subject(&session.user).await?)
}

pub async fn log_out(call: Call, services: State<Services>) -> Answer {
    require_on(&call)?;
    if let Some(again) = ask_with_cookie(&call, MAX_QUERY)? {
        return Ok(again);
    }
    let site = &call.config.site;
    let request = call.parameters::<Request>()?;
    let hint = services.oauth.read_hint(request.id_token_hint.as_deref().unwrap_or_default()).await?;
    let address = request.address(&call, hint.as_ref())?;
    if call.target.method == Method::POST {
        call.require_same_origin()?;
    } else if must_ask(&call, &services, hint.as_ref()).await? {
        let here = call.target.uri.path_and_query().map(|here| here.as_str());
        return Ok(pages::sign_out(site, here, &logout::came_from(&call)));
    }
    let (_, mut response) = logout::end_and_leave(&call, &services.sessions).await?;
    address.map_or(Ok(()), |address| logout::go_on_to(&call, &services.records, &mut response, &address))?;
    Ok(response)
}
