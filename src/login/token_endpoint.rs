//! Calls a token endpoint, and tells a no about the user from a fault.

use std::time::Duration;

use http::Method;
use secrecy::ExposeSecret;
use serde::Deserialize;
use serde_json::Value;

use super::{Grant, refused};
use crate::config::OAuth;
use crate::refusal::Refusal;
use crate::remote::Remote;

/// OAuth's, then Entra's for a user who must sign in again, then GitHub's.
const ABOUT_THE_USER: [&str; 6] = [
    "invalid_grant",
    "interaction_required",
    "consent_required",
    "bad_verification_code",
    "bad_refresh_token",
    "unverified_user_email",
];

pub(super) type Form<'a> = [(&'a str, &'a str)];

/// Where the client secret goes.
#[derive(PartialEq)]
pub(super) enum ClientAuth {
    Basic,
    Body,
}

#[derive(Deserialize)]
pub(super) struct Tokens {
    access_token: String,
    refresh_token: Option<String>,
    id_token: Option<String>,
    /// A number, or with some providers a number in quotes.
    #[serde(default)]
    expires_in: Value,
}

impl Tokens {
    /// The ID token comes apart, because it is not verified yet.
    pub fn into_grant(self) -> (Grant, Option<String>) {
        let seconds = self.expires_in.as_u64().or_else(|| self.expires_in.as_str()?.parse().ok());
        let grant = Grant {
            access_token: self.access_token,
            refresh_token: self.refresh_token.filter(|token| !token.is_empty()),
            id_token: None,
            sid: None,
            from_userinfo: Vec::new(),
            expires_in: seconds.filter(|seconds| *seconds > 0).map(Duration::from_secs),
        };
        (grant, self.id_token)
    }
}

#[derive(Deserialize)]
struct Failure {
    error: String,
    error_description: Option<String>,
}

pub(super) async fn call(
    remote: &Remote,
    url: &str,
    client: &OAuth,
    auth: ClientAuth,
    form: &Form<'_>,
) -> Result<Tokens, Refusal> {
    let mut request = remote.request(Method::POST, url)?;
    let mut fields = form.to_vec();
    match client.client_secret.as_ref().map(ExposeSecret::expose_secret) {
        Some(secret) if auth == ClientAuth::Basic => {
            let encode = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
            request = request.basic_auth(encode(&client.client_id), Some(encode(secret)));
        }
        secret => {
            fields.extend([("client_id", &*client.client_id)].into_iter().chain(secret.map(|x| ("client_secret", x))))
        }
    }
    // Giving up on a refresh throws away the only copy of the next refresh token, so it gets much longer.
    if form.contains(&("grant_type", "refresh_token")) {
        request = request.timeout(remote.timeout * 6);
    }
    let reply = remote.send(request.form(&fields)).await?;
    // GitHub reports errors with status 200, so the body is looked at first.
    let Ok(Failure { error, error_description }) = serde_json::from_slice(&reply.body) else { return reply.json() };
    let mut said = format!("{error}: {}", error_description.unwrap_or_default());
    // Some providers quote the token that they refuse.
    for (_, secret) in fields.iter().filter(|(name, _)| matches!(*name, "code" | "refresh_token" | "client_secret")) {
        said = said.replace(secret, "(hidden)");
    }
    let said: String = said.chars().take(300).collect();
    let is_an_answer = matches!(reply.status.as_u16(), 200 | 400 | 401 | 403);
    if is_an_answer && ABOUT_THE_USER.contains(&error.as_str()) {
        return Err(refused(format!("{}: the provider answered {said:?}", remote.section)));
    }
    let hint = if error.contains("client") { "; check `client_id` and `client_secret`" } else { "" };
    Err(remote.fault(format!("the token endpoint answered {} with {said:?}{hint}", reply.status)))
}
