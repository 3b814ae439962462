//! `/user-lookup`: the id of the user who has a name. Paths take only ids, so the commands ask this first.

use http::StatusCode;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::identity::authority::{Authority, Lookup, User};
use crate::platform::base::refusal::Refusal;
use crate::policy::{Caller, MANAGE_USERS, authorize_endpoint};
use crate::portal::{Answer, Call, Use, json};

/// Each of these lets someone list users, or filter by one.
const PERMISSIONS: [&str; 4] = [MANAGE_USERS, "admin:sessions", "admin:tokens", "admin:audit"];

fn may_look_up(caller: &Caller) -> bool {
    PERMISSIONS.iter().any(|permission| authorize_endpoint(caller, permission).is_ok())
}

/// For a page or a form. A caller who may not know who exists finds nobody, so no answer to them depends on it.
pub async fn find_user(call: &Call, authority: &Authority, id: &str) -> Result<Option<User>, Refusal> {
    let Ok(builtin) = authority.builtin() else { return Ok(None) };
    if id.is_empty() || !may_look_up(&call.identify().await?.caller) {
        return Ok(None);
    }
    match builtin.users.find(id).await {
        Err(fault) if fault.is_fault() => Err(fault),
        found => Ok(found.ok().map(|(_, user)| user)),
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Wanted {
    /// An id, a username, an email or an app's `sub`.
    #[serde(default)]
    name: String,
}

/// Find the id of the user who has a name. Anyone but an admin finds only themselves
#[utoipa::path(get, path = "/user-lookup", operation_id = "lookUpUser", params(Wanted), responses((status = 200, body = Lookup)))]
pub async fn look_up(call: Call, authority: Use<Authority>) -> Answer {
    let who = call.identify().await?;
    let caller = &who.caller;
    let Wanted { name } = call.parameters()?;
    if may_look_up(caller) {
        return json(StatusCode::OK, &authority.look_up(&name, call.now).await?);
    }
    authorize_endpoint(caller, "tokens:write")?;
    let is_own = [&caller.username, &caller.email].into_iter().flatten().any(|own| own.eq_ignore_ascii_case(&name));
    json(StatusCode::OK, &Lookup::unchanged(if is_own { &caller.user } else { &name }))
}
