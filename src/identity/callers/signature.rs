//! Signatures to and from a token's holder.

use http::HeaderMap;

use super::{CredentialSource, Credentials, VerifiedCredential};
use crate::identity::authority::invalid_token;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::webhook::{SigningSecret, TOLERANCE, VerifiedSignature};
use crate::platform::store::Spent;

pub fn has_signature(headers: &HeaderMap) -> bool {
    headers.contains_key("webhook-signature")
}

impl Credentials {
    /// Checks the signature on a token's request, and uses it up.
    pub async fn check_signature(
        &self,
        who: &VerifiedCredential,
        headers: &HeaderMap,
        body: &[u8],
        now: Time,
    ) -> Result<VerifiedSignature, Refusal> {
        let (CredentialSource::Token { signing_secret: Some(secret), .. }, Some(id)) =
            (&who.source, &who.caller.token_id)
        else {
            return Err(Reason::Forbidden.says("This needs a signature, and this token has no signing secret."));
        };
        let tokens = &self.authority.builtin()?.tokens;
        let token = tokens.record(id).await?.ok_or_else(invalid_token)?;
        let required = tokens.provenance(&token).await?.limits.signing;
        let signature = required.as_ref().unwrap_or(secret).verify(headers, body, now).map_err(|detail| {
            Reason::AuthInvalid.says(match secret.verify(headers, body, now) {
                Ok(_) => {
                    "This token was made with another token, in a request that was not signed. Sign with the secret \
                     that the other token's requests need, or make this token again in a signed request."
                }
                Err(_) => detail,
            })
        })?;
        let used = "This signature has been used. Sign each attempt with a new timestamp or id.";
        // A replay is judged at the time of its head, and its body may come this much later.
        let spent = Spent(now + 3 * TOLERANCE + self.config.limits.header_timeout.0);
        let is_first_use = self.records.create(signature.replay_id(), &spent).await?;
        is_first_use.then_some(signature).ok_or_else(|| Reason::AuthInvalid.says(used))
    }

    /// For signing a callback to a token's holder, which is done only while the token itself would be let in.
    pub async fn callback_secret(&self, token_id: &str, now: Time) -> Result<Option<SigningSecret>, Refusal> {
        let tokens = &self.authority.builtin()?.tokens;
        let Some(token) = tokens.get(token_id).await? else { return Ok(None) };
        match self.validate_token(tokens, token, now).await {
            Ok(good) => Ok(good.signing_secret),
            Err(fault) if fault.is_fault() => Err(fault),
            Err(_) => Ok(None),
        }
    }
}
