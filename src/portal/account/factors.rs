//! `/factors`: a user's own second factors, and an admin's reset of them.

use axum::extract::State;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::identity::actions::Actor;
use crate::identity::actions::factors::{
    AddFactor, Enrolment, Owner, RemoveFactor, RenewRecoveryCodes, ResetFactors, session_of,
};
use crate::identity::authority::NewTotp;
use crate::identity::authority::builtin::factors::SecondFactors;
use crate::identity::session::{SessionId, Sessions};
use crate::platform::base::refusal::Refusal;
use crate::platform::store::Records;
use crate::platform::web::ResponseFormat;
use crate::policy::Caller;
use crate::portal::admin::resume;
use crate::portal::pages::{self, Fields, views::FactorList};
use crate::portal::{Answer, Call, Named, Services, Use, done, json};

/// A session of a user, even one who still owes a second factor.
pub async fn session_holder(call: &Call) -> Result<(Actor, SessionId), Refusal> {
    let who = call.identify().await?;
    let id = session_of(&who)?.clone();
    Ok((Actor::of(who)?, id))
}

/// For offering a new factor, which only its user's recent session may add.
pub async fn owner(
    call: &Call,
    factors: &SecondFactors,
    sessions: &Sessions,
    account: &Actor,
) -> Result<Owner, Refusal> {
    Owner::check(&account.who, &call.config, factors, sessions, call.now).await
}

/// As the user knows their account.
pub fn account_name(caller: &Caller) -> &str {
    caller.username.as_deref().or(caller.email.as_deref()).unwrap_or(&caller.user)
}

/// One's own second factors
#[utoipa::path(get, path = "/factors", operation_id = "listFactors", responses((status = 200, body = FactorList)))]
pub async fn list(call: Call, factors: Use<SecondFactors>) -> Answer {
    let account = call.account("account:read").await?;
    json(StatusCode::OK, &FactorList::from(factors.of(&account.user).await?))
}

#[derive(Serialize, ToSchema)]
struct TotpEnrolment<'a> {
    id: &'a str,
    /// In base32.
    secret: &'a str,
    uri: String,
}

/// Start to add an authenticator app. It counts once it is confirmed
#[utoipa::path(post, path = "/factors/totp", operation_id = "createTotp", responses((status = 201, body = TotpEnrolment)))]
pub async fn create_totp(
    call: Call,
    factors: Use<SecondFactors>,
    sessions: Use<Sessions>,
    records: Use<Records>,
) -> Answer {
    let (account, _) = session_holder(&call).await?;
    owner(&call, &factors, &sessions, &account).await?;
    call.limit_sign_ins()?;
    let new = NewTotp::new(&account.user, call.now);
    records.put(&new.id, &new).await?;
    let uri = new.secret.uri(&call.config.site.name, account_name(&account.who.caller));
    json(StatusCode::CREATED, &TotpEnrolment { id: &new.id, secret: new.secret.expose(), uri })
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TotpConfirmation {
    code: String,
    #[serde(default)]
    #[schema(max_length = 64)]
    name: String,
}

#[derive(Serialize, ToSchema)]
struct RecoveryCodes {
    /// They are shown once. A confirmation has them only for the first factor.
    recovery_codes: Vec<String>,
}

/// Confirm an authenticator app with one of its codes
#[utoipa::path(post, path = "/factors/totp/{id}/confirm", operation_id = "confirmTotp", params(("id" = String, Path)), request_body = TotpConfirmation, responses((status = 200, body = RecoveryCodes)))]
pub async fn confirm_totp(call: Call, Named(id): Named) -> Answer {
    let given = call.json().and_then(|given| call.limit_sign_ins().map(|()| given));
    let add = given.map(|TotpConfirmation { code, name }| AddFactor {
        enrolment: Enrolment::StoredTotp { id, code },
        name,
        ends_other_sessions: false,
    });
    json(StatusCode::OK, &RecoveryCodes { recovery_codes: call.act_on(add).await?.recovery_codes })
}

/// Replace one's recovery codes
#[utoipa::path(post, path = "/factors/recovery-codes", operation_id = "renewRecoveryCodes", responses((status = 200, body = RecoveryCodes)))]
pub async fn renew_recovery_codes(call: Call, services: State<Services>) -> Answer {
    let replaces = form_urlencoded::parse(call.bytes()).find(|(name, _)| name == "replaces");
    let replaces = replaces.map(|(_, mark)| mark.into_owned());
    let site = &call.config.site;
    let account = format!("{}/account", site.prefix);
    let recovery_codes = match call.act(RenewRecoveryCodes { replaces }).await {
        Ok(codes) => codes,
        Err(refusal) => return resume::after_step_up(&call, &services, refusal, &account, Fields::default()).await,
    };
    match ResponseFormat::of(&call.headers) {
        ResponseFormat::Navigation => {
            let who = call.identify().await?;
            Ok(pages::recovery_codes(site, account_name(&who.caller), &recovery_codes, &account))
        }
        _ => json(StatusCode::OK, &RecoveryCodes { recovery_codes }),
    }
}

/// For a browser that loads the address of its new recovery codes again. Their form is on the account page.
pub async fn back_to_account(call: Call) -> Answer {
    Ok(pages::redirect(StatusCode::SEE_OTHER, &format!("{}/account", call.config.site.prefix)))
}

/// Remove one of one's own factors
#[utoipa::path(delete, path = "/factors/{id}", operation_id = "deleteFactor", params(("id" = String, Path)), responses((status = 204)))]
pub async fn delete(call: Call, Named(id): Named) -> Answer {
    call.act(RemoveFactor(id)).await.and_then(|()| done())
}

/// Remove all of a user's factors, and end their sessions
#[utoipa::path(delete, path = "/users/{id}/factors", operation_id = "resetFactors", params(("id" = String, Path)), responses((status = 204)))]
pub async fn reset_users(call: Call, Named(id): Named) -> Answer {
    call.act(ResetFactors(id)).await.and_then(|()| done())
}
