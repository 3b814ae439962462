//! What a page says of a new token: its secrets, a command that works with it, and what may be wrong with it.

use http::{Method, Uri};

use crate::identity::authority::{Authority, TokenInfo, TokenSecrets};
use crate::platform::base::refusal::Refusal;
use crate::platform::web::parse_host;
use crate::policy::{Action, AuthMethod, Authorized, Caller, MANAGE_USERS, OWN_PERMISSIONS, authorize_endpoint};
use crate::portal::Call;
use crate::portal::pages::Outcome;

const BEARER: &str = "Authorization: Bearer";

/// Doorward's own endpoints that only read, each with its permission.
const ENDPOINTS: [(&str, &str); 7] = [
    ("account:read", "/user"),
    ("tokens:read", "/tokens"),
    (MANAGE_USERS, "/users"),
    ("admin:sessions", "/sessions?all=true"),
    ("admin:tokens", "/tokens?all=true"),
    ("admin:audit", "/audit"),
    ("admin:keys", "/keys"),
];

pub async fn new_token(call: &Call, authority: &Authority, (token, secrets): (TokenInfo, TokenSecrets)) -> Outcome {
    let config = &call.config;
    let known: Vec<_> = config.routes.all().iter().flat_map(|route| route.scopes()).chain(OWN_PERMISSIONS).collect();
    let unknown = token.scopes.iter().filter(|scope| !known.iter().any(|needed| scope.allows(needed, true)));
    let warnings = unknown.map(|scope| format!("The scope {scope} matches nothing here, so it allows nothing."));
    let warnings = warnings.collect();

    // The token exists by now, so a failure here must not cost its owner the secret.
    let holder = holder_of(call, authority, &token).await.ok().flatten();
    let request = holder.and_then(|holder| open_route(call, &holder).or_else(|| open_endpoint(call, &holder)));
    let command = request
        .and_then(|(header, url)| shlex::try_join(["curl", "-H", &format!("{header} {}", secrets.token), &url]).ok());
    let signing_secret = secrets.signing_secret.filter(|_| config.uses_signatures());
    Outcome::done("Copy your new token now. It cannot be looked up later.")
        .with_secret("Token", secrets.token)
        .with_secret("Try it", command)
        .with_secret("Signing secret", signing_secret.map(|secret| secret.expose().to_owned()))
        .with_warnings(warnings)
}

/// The caller of a request with this token. Asking does not count as a use.
async fn holder_of(call: &Call, authority: &Authority, token: &TokenInfo) -> Result<Option<Caller>, Refusal> {
    let Ok(builtin) = authority.builtin() else {
        let owner = call.identify().await?.caller.clone();
        let scopes = Some(token.scopes.clone());
        return Ok(Some(Caller { method: AuthMethod::Token, scopes, authenticated_at: None, profile: None, ..owner }));
    };
    let Some(stored) = builtin.tokens.get(&token.id).await? else { return Ok(None) };
    Ok(Some(builtin.tokens.validate(stored, call.now).await?.snapshot.caller))
}

/// A header and a URL. Each route is asked as the command would ask, since an earlier route may take that request.
fn open_route(call: &Call, holder: &Caller) -> Option<(&'static str, String)> {
    let config = &call.config;
    config.routes.all().iter().find_map(|route| {
        let address = config.address_of(route, holder)?;
        let uri = address.parse::<Uri>().ok()?;
        let matched = config.routes.find(&uri.host().and_then(parse_host)?, &Method::GET, uri.path()).ok()?;
        let from = call.client.known_address();
        let Authorized::Now(permit) = matched.authorize(Some(holder), from, Action::Read, call.now).ok()? else {
            return None;
        };
        let route = permit.route();
        let shows_that_it_works = !route.is_public() && route.mcp.is_none() && !route.signs_out;
        shows_that_it_works.then_some((if route.pass_authorization { "X-API-Key:" } else { BEARER }, address))
    })
}

fn open_endpoint(call: &Call, holder: &Caller) -> Option<(&'static str, String)> {
    let (_, path) = ENDPOINTS.iter().find(|(permission, _)| authorize_endpoint(holder, permission).is_ok())?;
    Some((BEARER, format!("{}{}{path}", call.api_origin(), call.config.site.prefix)))
}
