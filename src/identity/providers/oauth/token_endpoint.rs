//! Calls a token endpoint, and tells a no about the user from a fault.

use std::time::Duration;

use http::{Method, StatusCode};
use secrecy::ExposeSecret;
use serde::Deserialize;
use serde_json::Value;

use super::OAuthClient;
use super::OAuthServer;
use crate::identity::providers::{Grant, GrantAccess};
use crate::platform::base::refusal::Refusal;
use crate::platform::web::client::Reply;

/// Whether an error will never change for this code or refresh token. Servers seldom keep to `invalid_grant`: Dex says
/// `invalid_request`, Entra `interaction_required`, GitHub `bad_refresh_token` with status 200, and Glewlwyd nothing.
/// So those errors are listed that are about the client or the server.
fn is_about_the_grant(status: StatusCode, error: &str) -> bool {
    const OTHERS: [&str; 10] = [
        "client",
        "server",
        "internal",
        "temporar",
        "slow_down",
        "too_many",
        "limit",
        "unsupported_grant",
        "scope",
        "redirect_uri",
    ];
    match status.as_u16() {
        401 => matches!(error, "invalid_grant" | "invalid_token"),
        200 | 400 | 403 => !OTHERS.iter().any(|word| error.contains(word)),
        _ => false,
    }
}

const GITEA_DEAD_GRANT: [&str; 3] =
    ["client is not authorized", "unable to parse refresh token", "token was already used"];

/// Where the client secret goes.
#[derive(Clone, Copy, PartialEq, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ClientAuth {
    Basic,
    Post,
}

#[derive(Deserialize)]
pub struct TokenResponse {
    access_token: String,
    refresh_token: Option<String>,
    id_token: Option<String>,
    /// A number, or with some providers a number in quotes.
    #[serde(default)]
    expires_in: Value,
    #[serde(default)]
    scope: Value,
    /// Keycloak's. It is above zero for a refresh token that ends with the browser's session there.
    #[serde(default)]
    refresh_expires_in: Value,
    /// Only Entra sends this, and it leaves `offline_access` out of `scope` even when it has granted it.
    #[serde(default)]
    ext_expires_in: Value,
}

impl TokenResponse {
    /// For an OpenID provider that gives offline grants by the scope `offline_access`.
    pub fn access(&self, was_asked_for: bool) -> GrantAccess {
        let is_granted = self.scope.as_str().map(|scope| scope.split(' ').any(|name| name == "offline_access"));
        match is_granted {
            _ if self.refresh_token.as_ref().is_none_or(String::is_empty) => GrantAccess::Online,
            Some(true) => GrantAccess::Offline,
            _ if !was_asked_for || self.refresh_expires_in.as_u64().is_some_and(|seconds| seconds > 0) => {
                GrantAccess::Online
            }
            Some(false) if self.ext_expires_in.is_null() => GrantAccess::Unconfirmed,
            // An answer with no `scope` grants what was asked for.
            _ => GrantAccess::Offline,
        }
    }

    /// Whether it says that its refresh token ends with the browser's session at the provider.
    pub fn ends_with_browser_session(&self) -> bool {
        self.refresh_expires_in.as_u64().is_some_and(|seconds| seconds > 0) && self.access(true) != GrantAccess::Offline
    }

    /// The ID token comes apart, because it is not verified yet.
    pub fn into_grant(self) -> (Grant, Option<String>) {
        let seconds = self.expires_in.as_u64().or_else(|| self.expires_in.as_str()?.parse().ok());
        let grant = Grant {
            access_token: self.access_token,
            refresh_token: self.refresh_token.filter(|token| !token.is_empty()),
            expires_in: seconds.filter(|seconds| *seconds > 0).map(Duration::from_secs),
            ..Grant::default()
        };
        (grant, self.id_token)
    }
}

#[derive(Deserialize)]
struct Failure {
    error: String,
    error_description: Option<String>,
}

impl Failure {
    /// A server that reads the client only from the body may call a request that has none there malformed.
    fn may_be_about_the_client(&self) -> bool {
        let description = self.error_description.as_deref().unwrap_or_default().to_lowercase().replace(' ', "_");
        self.error.contains("client")
            || (self.error == "invalid_request"
                && ["client_id", "client_secret"].iter().any(|name| description.contains(name)))
    }
}

/// Discovery says which ways the provider knows, and not which one this client is registered for. A request whose client
/// is refused uses up no code or refresh token, so until one way has worked the next can be tried.
pub(super) async fn call(server: &impl OAuthServer, form: &[(&str, &str)]) -> Result<TokenResponse, Refusal> {
    let (client, (url, offered)) = (server.client(), server.token_endpoint().await?);
    let mut ways = client.auth.get().map_or(offered, std::slice::from_ref).iter().copied();
    let mut way = ways.next().unwrap_or(ClientAuth::Basic);
    loop {
        let (reply, fields) = send(client, &url, way, form).await?;
        let failure = serde_json::from_slice::<Failure>(&reply.body).ok();
        let names_client = failure.as_ref().is_some_and(Failure::may_be_about_the_client);
        match ways
            .next()
            .filter(|_| client.secret.is_some() && (names_client || reply.status == StatusCode::UNAUTHORIZED))
        {
            Some(next) => way = next,
            None => return read(client, &reply, failure, &fields).inspect(|_| _ = client.auth.set(way)),
        }
    }
}

/// Also returns the form as it was sent.
async fn send<'a>(
    client: &'a OAuthClient,
    url: &str,
    auth: ClientAuth,
    form: &[(&'a str, &'a str)],
) -> Result<(Reply<'a>, Vec<(&'a str, &'a str)>), Refusal> {
    let http = &client.http;
    let mut request = http.request(Method::POST, url)?;
    let mut fields = form.to_vec();
    match client.secret.as_ref().map(ExposeSecret::expose_secret) {
        Some(secret) if auth == ClientAuth::Basic => {
            let encode = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
            request = request.basic_auth(encode(&client.id), Some(encode(secret)));
        }
        secret => fields.extend([("client_id", &*client.id)].into_iter().chain(secret.map(|x| ("client_secret", x)))),
    }
    // Giving up on a refresh throws away the only copy of the next refresh token, so it gets much longer.
    if form.contains(&("grant_type", "refresh_token")) {
        request = request.timeout(http.timeout * 6);
    }
    Ok((http.send(request.form(&fields)).await?, fields))
}

fn read(
    client: &OAuthClient,
    reply: &Reply<'_>,
    failure: Option<Failure>,
    fields: &[(&str, &str)],
) -> Result<TokenResponse, Refusal> {
    if reply.status == StatusCode::BAD_REQUEST && reply.body.is_empty() {
        return Err(client.refused("the provider answered 400, with no reason"));
    }
    // GitHub reports errors with status 200, so the body is looked at first.
    let Some(Failure { error, error_description }) = failure else { return reply.json() };
    let mut said = format!("{error}: {}", error_description.unwrap_or_default());
    // Some providers quote the token that they refuse.
    for (_, secret) in fields.iter().filter(|(name, _)| matches!(*name, "code" | "refresh_token" | "client_secret")) {
        said = said.replace(secret, "(hidden)");
    }
    let said: String = said.chars().take(300).collect();
    // Gitea blames the client for a dead code or refresh token too, and differs only in its words.
    let is_giteas = error == "unauthorized_client" && GITEA_DEAD_GRANT.iter().any(|words| said.ends_with(words));
    if is_giteas || is_about_the_grant(reply.status, &error) {
        return Err(client.refused(format!("the provider answered {said:?}")));
    }
    let hint = if error.contains("client") { "; check `client_id`, `client_secret` and `client_auth`" } else { "" };
    Err(client.http.fault(format!("the token endpoint answered {} with {said:?}{hint}", reply.status)))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_error_ends_a_session_only_if_it_is_about_the_grant() {
        for (status, error, expected) in [
            (400, "invalid_grant", true),
            (400, "invalid_request", true),
            (400, "interaction_required", true),
            (200, "bad_refresh_token", true),
            (403, "invalid_code", true),
            (403, "access_denied", true),
            (400, "invalid_client", false),
            (403, "unauthorized_client", false),
            (200, "incorrect_client_credentials", false),
            (401, "invalid_token", true),
            (401, "access_denied", false),
            (400, "temporarily_unavailable", false),
            (403, "rate_limit_exceeded", false),
            (429, "invalid_grant", false),
            (500, "invalid_grant", false),
        ] {
            assert_eq!(is_about_the_grant(status.try_into().unwrap(), error), expected, "{status} {error}");
        }
    }

    #[test]
    fn a_grant_is_offline_as_its_provider_says() {
        let cases = [
            (json!({ "scope": "openid offline_access", "refresh_expires_in": 0 }), true, GrantAccess::Offline),
            (json!({ "scope": "openid offline_access", "refresh_expires_in": 5_184_000 }), false, GrantAccess::Offline),
            (json!({ "scope": "openid email", "refresh_expires_in": 1800 }), true, GrantAccess::Online),
            (json!({ "scope": "openid email" }), false, GrantAccess::Online),
            (json!({ "scope": "openid email" }), true, GrantAccess::Unconfirmed),
            (json!({ "scope": "openid email", "ext_expires_in": 3600 }), true, GrantAccess::Offline),
            (json!({}), true, GrantAccess::Offline),
            (json!({ "scope": "offline_access", "refresh_token": null }), true, GrantAccess::Online),
        ];
        for (more, was_asked_for, expected) in cases {
            let mut answer = json!({ "access_token": "a", "refresh_token": "r" });
            answer.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
            assert_eq!(
                serde_json::from_value::<TokenResponse>(answer).unwrap().access(was_asked_for),
                expected,
                "{more}"
            );
        }
    }
}
