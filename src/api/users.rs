//! `/user`, `/users` and `/roles`.

use http::StatusCode;
use serde_json::Value;

use super::{Answer, Call, json};
use crate::authority::NewUser;
use crate::policy::Caller;

fn view(caller: &Caller) -> Value {
    serde_json::json!({
        "id": caller.user,
        "username": caller.username,
        "email": caller.email,
        "roles": caller.roles,
        "permissions": caller.permissions,
    })
}

pub async fn me(call: Call) -> Answer {
    json(StatusCode::OK, &view(&call.caller("account:read").await?.caller))
}

pub async fn roles(call: Call) -> Answer {
    call.caller("account:read").await?;
    json(StatusCode::OK, &call.app.config.roles)
}

pub async fn create(call: Call) -> Answer {
    let creator = &call.account("admin:users").await?.who.caller;
    let new = call.json::<NewUser>()?;
    creator.may_give(&new.roles, &call.app.config.roles)?;
    let user = call.app.authority.builtin()?.create_user(new, call.now).await?;
    json(StatusCode::CREATED, &view(&user.caller(&call.app.config)?))
}
