//! What apps are told about a user, in ID tokens and at `userinfo`.

use serde_json::{Value, json};

use super::{OAuthServer, PROFILE_CLAIMS};
use crate::identity::authority::UserKey;
use crate::identity::session::SessionId;
use crate::platform::base::refusal::{Refusal, Requirement};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, Claims, UnverifiedJwt};
use crate::policy::Caller;

const ID_TOKEN: &str = "JWT";

/// An ID token of ours that an app has sent back. It may have expired.
pub struct Hint {
    pub client: String,
    pub subject: String,
    pub grant: SessionId,
    pub issued_at: Time,
}

impl OAuthServer {
    pub async fn subject(&self, key: &UserKey) -> Result<String, Refusal> {
        let builtin = self.authority.builtin()?;
        builtin.users.subject_for_apps(key, &builtin.users.user(key).await?).await
    }

    /// `caller` is a grant's, and so has its scopes.
    pub async fn user_claims(&self, key: &UserKey, caller: &Caller) -> Result<Claims, Refusal> {
        let builtin = self.authority.builtin()?;
        let user = builtin.users.user(key).await?;
        let mut claims = Claims::from_iter([("sub".into(), builtin.users.subject_for_apps(key, &user).await?.into())]);
        let mut add = |name: &str, value: Value| _ = claims.insert(name.into(), value);
        let has = |name: &str| caller.scopes.iter().flatten().any(|scope| scope.as_str() == name);
        if has("profile") {
            let username = caller.username.as_deref().unwrap_or(&caller.user);
            add("preferred_username", username.into());
            add("name", username.into());
            for name in PROFILE_CLAIMS {
                user.identity
                    .claims
                    .get(name)
                    .filter(|value| value.is_string())
                    .inspect(|value| add(name, (*value).clone()));
            }
        }
        if let Some(email) = caller.email.as_deref().filter(|_| has("email")) {
            add("email", email.into());
            // Of an address that an admin typed, nothing is known either way.
            if user.provider.is_some() || user.identity.verified_email().is_some() {
                add("email_verified", user.identity.verified_email().is_some().into());
            }
        }
        if has("groups") {
            // They are not mixed, or a provider's group could pass for the role of the same name.
            add("groups", json!(if user.provider.is_some() { &caller.groups } else { &caller.roles }));
            add("roles", json!(caller.roles));
        }
        let client = caller.delegation.as_ref().and_then(|delegation| self.config.oauth.client(&delegation.client));
        claims.extend(client.into_iter().flat_map(|client| client.tokens.claims.of(caller, &user.identity.claims)));
        Ok(claims)
    }

    /// `None` for a grant without `openid`.
    pub async fn id_token(
        &self,
        id: &SessionId,
        access_token: &str,
        nonce: Option<&str>,
        now: Time,
    ) -> Result<Option<String>, Refusal> {
        let session = self.sessions.get(id, now).await?;
        let caller = self.sessions.check_grant(&session, false, now).await?.caller;
        let Some(grant) = session.holder.grant().filter(|grant| grant.has_scope("openid")) else { return Ok(None) };
        let algorithm = self.config.oauth.client(&grant.client).map(|client| client.algorithm).unwrap_or_default();
        let own = [
            ("iss", json!(self.issuer())),
            ("aud", json!(grant.client)),
            ("iat", json!(now.seconds())),
            ("exp", json!(self.sessions.token_expiry(&session, now).await?.seconds())),
            ("jti", json!(keys::encode(keys::random::<16>()))),
            ("sid", json!(id)),
            ("nonce", json!(nonce)),
            ("at_hash", json!(keys::sha256(access_token).first_chunk::<16>().map(keys::encode))),
        ];
        let mut claims = self.user_claims(&session.user, &caller).await?;
        claims.extend(present(own).chain(proof_claims(&caller)));
        self.authority.id_signer(algorithm).keys().await?.sign(ID_TOKEN, &claims, now).map(Some)
    }

    /// `None` for one that is not ours, or whose key has been retired.
    pub async fn read_hint(&self, text: &str) -> Result<Option<Hint>, Refusal> {
        let Ok(jwt) = UnverifiedJwt::parse(text) else { return Ok(None) };
        for signer in self.authority.id_signers(&self.config.oauth).collect::<Vec<_>>() {
            if let Some(token) = signer.keys().await?.verify(&jwt).ok().filter(|token| token.typ() == Some(ID_TOKEN)) {
                let read = || {
                    Some(Hint {
                        client: token.text("aud")?.into(),
                        subject: token.text("sub")?.into(),
                        grant: SessionId::parse(token.text("sid")?)?,
                        issued_at: token.time("iat").ok()??,
                    })
                };
                return Ok(read());
            }
        }
        Ok(None)
    }
}

/// Leaves out those that are null.
pub(super) fn present<const N: usize>(claims: [(&str, Value); N]) -> impl Iterator<Item = (String, Value)> {
    claims.into_iter().filter(|(_, value)| !value.is_null()).map(|(name, value)| (name.into(), value))
}

/// When and how the user proved who they are. A token that comes of no sign-in has none of these.
pub(super) fn proof_claims(caller: &Caller) -> impl Iterator<Item = (String, Value)> {
    let class = match (caller.assurance.passkey_at, caller.assurance.second_factor_at) {
        (Some(_), _) => Requirement::Passkey.as_str(),
        (None, Some(_)) => Requirement::SecondFactor.as_str(),
        (None, None) => "single_factor",
    };
    present([
        ("auth_time", json!(caller.authenticated_at.map(Time::seconds))),
        ("acr", json!(caller.authenticated_at.map(|_| class))),
        ("amr", json!(Some(&caller.assurance.amr).filter(|methods| !methods.is_empty()))),
    ])
}
